"""One collection against 1, 2 and 4 shards on a local Ray. Run it through `make bench-shards`."""

import argparse
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import ray

from benchmarks import datasets
from benchmarks.measure import report, seconds, take_turns, wait_until_linked
from lvqstore import BaseCollection, Collection
from lvqstore.distributed import ShardedCollection

BATCH = 1_000


def ask(store: BaseCollection, queries: np.ndarray) -> list[list[int]]:
    return [[int(hit.id) for hit in store.search(query)] for query in queries]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("set", nargs="?", default="text-256", help="a name, .npy or .fvecs")
    parser.add_argument("--size", type=int, help="rows to use")
    arguments = parser.parse_args()
    data = datasets.load(arguments.set, arguments.size)
    ray.init(address="local", include_dashboard=False, object_store_memory=2**28)
    with tempfile.TemporaryDirectory() as home:
        stores: dict[str, BaseCollection] = {
            "one collection": Collection(Path(home, "0"), metric=data.metric)
        }
        for count in (1, 2, 4):
            stores[f"{count} shard" + "s" * (count > 1)] = ShardedCollection(
                Path(home, str(count)), shards=count, metric=data.metric
            )
        batch_seconds = {}
        for name, store in stores.items():  # One by one: background work would mix them up.
            batches = np.array_split(np.arange(len(data.base)), len(data.base) // BATCH)
            taken = sum(seconds(partial(store.upsert, rows, data.base[rows])) for rows in batches)
            taken += seconds(partial(wait_until_linked, store))
            batch_seconds[name] = taken / len(batches)
            ask(store, data.learn[:500])
            store.consolidate()
        time.sleep(2)
        latency = take_turns(
            {name: partial(ask, s, data.query[:200]) for name, s in stores.items()}, 5
        )
        rows = []
        for name, store in stores.items():
            stats = store.stats()
            largest = max(shard["index_bytes"] for shard in stats.get("shards", [stats]))
            recall = datasets.recall(ask(store, data.query), data.truth)
            figures = (
                1e3 * latency[name] / 200,
                1e3 * batch_seconds[name],
                largest / 1e6,
                stats["disk_bytes"] / 1e6,
            )
            rows.append([name, f"{recall:.4f}", *(f"{figure:,.2f}" for figure in figures)])
            store.shutdown() if isinstance(store, ShardedCollection) else store.close()
    header = ["recall", "query ms", f"batch of {BATCH:,}, ms", "index MB a shard", "disk MB"]
    report(f"shards-{data.name}", [f"{data.name}, {len(data.base):,} rows", *header], rows)


if __name__ == "__main__":
    main()

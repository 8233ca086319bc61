"""One collection as it grows tenfold: costs per call, memory, opening, and filtered recall."""

import argparse
import resource
import statistics
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import datasets, targets
from benchmarks.measure import (
    in_fresh_process,
    report,
    resident_megabytes,
    seconds,
    take_turns,
    wait_until_linked,
)
from lvqstore import Collection
from lvqstore._collection import handle_of

BATCH = 1_000
RATES = (0.0001, 0.01, 0.1, 0.5, 0.99)


def ranks(data: datasets.Dataset) -> dict[str, np.ndarray]:
    """Each row's place at random and by topic, so that `< n` matches n rows either way."""
    shuffled = np.random.default_rng(0).permutation(len(data.base))
    return {"random": shuffled, "topic": np.lexsort((shuffled, data.labels)).argsort()}


def ingest(source: str, folder: Path, size: int) -> dict[str, float]:
    data = datasets.load(source)
    places, texts = ranks(data), data.texts
    before = resident_megabytes()
    Path("/proc/self/clear_refs").write_text("5")  # Forgets the peak so far.
    start = time.perf_counter()
    with Collection(folder) as store:
        for first in range(0, size, BATCH):
            rows = range(first, min(size, first + BATCH))
            metadatas = [{name: int(place[row]) for name, place in places.items()} for row in rows]
            store.upsert(rows, data.base[first : rows.stop], texts[first : rows.stop], metadatas)
        wait_until_linked(store)
        rate = size / (time.perf_counter() - start)
        targets.wait_until_tuned(store)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
        return {"rate": rate, "peak": peak - before, "final": resident_megabytes() - before}


def open_and_ask(folder: Path, query: np.ndarray) -> float:
    stores = []
    taken = seconds(lambda: stores.append(Collection(folder)) or stores[0].search(query))  # type: ignore[func-returns-value]
    stores[0].close()
    return taken


def read_snapshot(folder: Path) -> float:
    return seconds((folder / "index.lvq").read_bytes)


def costs_per_call(stores: dict[int, Collection], data: datasets.Dataset) -> dict[Any, float]:
    turns = {size: iter(np.array_split(np.arange(1_000), 10)) for size in stores}
    added: dict[int, list[str]] = {}

    def add(size: int) -> None:
        rows = next(turns[size])
        added[size] = [f"extra{row}" for row in rows]
        stores[size].upsert(added[size], data.learn[rows], [data.texts[row] for row in rows])

    def delete(size: int) -> None:
        if stores[size].delete(added[size]) != len(added[size]):
            raise RuntimeError("a delete was timed with nothing to delete")

    def query(size: int) -> None:
        handle_of(stores[size]).store.view.index.search(data.learn, 10, 64)

    jobs = {
        (job.__name__, size): partial(job, size) for job in (add, delete, query) for size in stores
    }
    rounds = [take_turns(jobs, 1) for _ in range(10)]  # Each delete needs the add before it.
    return {name: statistics.median(taken[name] for taken in rounds) for name in jobs}


def filtered_recall(store: Collection, data: datasets.Dataset) -> None:
    queries, rows = data.query[:300], []
    for name, place in ranks(data).items():
        store.count({name: 0})  # Loads the column.
        cells = []
        for rate in RATES:
            bound = max(10, round(rate * len(place)))
            matching = np.flatnonzero(place < bound)
            truth = matching[datasets.exact_top(data.base[matching], queries, 10)]
            found, times = [], []
            for query in queries:
                start = time.perf_counter()
                found.append(
                    [int(h.id) for h in store.search(query, filter={name: {"$lt": bound}})]
                )
                times.append(time.perf_counter() - start)
            cells.append(
                f"{datasets.recall(found, truth):.3f} ({1e3 * statistics.median(times):.2f} ms)"
            )
        rows.append([name, *cells])
    report(f"filters-{data.name}", [data.name, *(f"{100 * rate:g}%" for rate in RATES)], rows)


def run(source: str, home: Path) -> None:
    data = datasets.load(source)
    sizes = (len(data.base) // 10, len(data.base))
    folders = {size: home / str(size) for size in sizes}
    ingested = {size: in_fresh_process(ingest, source, folders[size], size) for size in sizes}
    opening = {
        size: np.median(
            [
                (
                    in_fresh_process(open_and_ask, folder, data.query[0]),
                    in_fresh_process(read_snapshot, folder),
                )
                for _ in range(5)
            ],
            axis=0,
        )
        for size, folder in folders.items()
    }
    with Collection(folders[sizes[0]]) as small, Collection(folders[sizes[1]]) as large:
        for store in (small, large):
            targets.wait_until_tuned(store)
        print("recall at k = 1, 10, 100:", *targets.recalls(large, data, data.truth))
        filtered_recall(large, data)
        costs = costs_per_call({sizes[0]: small, sizes[1]: large}, data)
    header = ["ingest/s", "add 100, ms", "delete 100, ms", "query at window 64, µs"]
    report(
        f"scale-{data.name}",
        [data.name, *header, "peak MB", "final MB", "open and ask, ms", "read the snapshot, ms"],
        [
            [f"{size:,}", f"{ingested[size]['rate']:,.0f}"]
            + [f"{1e3 * costs[job, size]:.1f}" for job in ("add", "delete", "query")]
            + [f"{ingested[size][when]:.0f}" for when in ("peak", "final")]
            + [f"{1e3 * taken:.0f}" for taken in opening[size]]
            for size in sizes
        ],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=["gloss-384"], help="sets that have texts")
    for source in parser.parse_args().sets:
        with tempfile.TemporaryDirectory() as home:
            run(source, Path(home))


if __name__ == "__main__":
    main()

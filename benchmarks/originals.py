"""What narrow originals save and cost: disk, recall and time; and the rivals' disk beside them."""

import argparse
import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from benchmarks import datasets
from benchmarks.measure import (
    disk_megabytes,
    in_fresh_process,
    keep_from_learning,
    report,
    take_turns,
)
from benchmarks.records import Records
from benchmarks.rival_contenders import RIVALS, Setup
from benchmarks.rivals import Workload
from lvqstore import Collection

KINDS = ("float32", "float16", "int8")
_TUNING_QUERIES, _QUERIES, _TIMED_QUERIES = 250, 2_000, 500


def _tuned(folder: Path, data: datasets.Dataset) -> Collection:
    store = Collection(folder)
    store.search_many(data.learn[:_TUNING_QUERIES])
    keep_from_learning(store)
    store.consolidate()
    return store


def _recall(store: Collection, data: datasets.Dataset) -> str:
    found = [[int(hit.id) for hit in store.search(query)] for query in data.query[:_QUERIES]]
    return f"{datasets.recall(found, data.truth[:_QUERIES]):.3f}"


def _ask(store: Collection, data: datasets.Dataset) -> None:
    for query in data.query[:_TIMED_QUERIES]:
        store.search(query)


def measure(workload: Workload, home: Path) -> list[list[str]]:
    """Each kind gets a store of whole records, and a bare one of ids and vectors."""
    data, batches, rows = workload.records.data, list(workload.batches()), {}
    for kind in KINDS:
        bare, whole = home / f"bare {kind}", home / kind
        for folder, parts in ((bare, 2), (whole, 4)):
            with Collection(folder, metric=data.metric, originals=kind) as store:
                for batch in batches:
                    store.upsert(*batch[:parts])  # type: ignore[arg-type]
        share = 1e6 * disk_megabytes(bare) / data.base.nbytes
        with _tuned(bare, data) as store:
            first = _recall(store, data)
        (bare / "index.lvq").unlink()
        with _tuned(bare, data) as store:
            rebuilt = _recall(store, data)
        rows[kind] = [
            data.name,
            kind,
            f"{share:.3f}",
            f"{disk_megabytes(whole):.0f}",
            first,
            rebuilt,
        ]
    for prefix in ("bare ", ""):
        with ExitStack() as stack:
            stores = {k: stack.enter_context(_tuned(home / f"{prefix}{k}", data)) for k in KINDS}
            times = take_turns({k: partial(_ask, store, data) for k, store in stores.items()}, 31)
        for kind in KINDS:
            rows[kind].append(f"{times[kind] / times[KINDS[0]]:.2f}")
    return list(rows.values())


def rival_size(workload: Workload, name: str, setup: Setup) -> str:
    batches = list(workload.batches())
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as home:
        store = RIVALS[name](Path(home, name), batches[0], (), setup)
        for batch in batches:
            store.add(batch)
        store.finish()
        return f"{disk_megabytes(Path(home)):.0f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=["wikiqa-768", "questions-384"])
    parser.add_argument("--size", type=int, default=100_000)
    parser.add_argument("--rivals", nargs="*", default=list(RIVALS)[1:], help="on the first set")
    arguments = parser.parse_args()
    workloads = [Workload(Records(arguments.size, source=name), []) for name in arguments.sets]
    rows = []
    for workload in workloads:
        with tempfile.TemporaryDirectory() as home:
            rows += measure(workload, Path(home))
    header = ["set", "originals", "bare folder over raw vectors", "whole records, MB", "recall"]
    report("originals", [*header, "rebuilt", "a search's time, bare", "whole"], rows)
    if arguments.rivals:
        report(
            "originals-rivals",
            [f"{arguments.sets[0]}, MB", *(setup.value for setup in Setup)],
            [
                [name, *(in_fresh_process(rival_size, workloads[0], name, each) for each in Setup)]
                for name in arguments.rivals
            ],
        )


if __name__ == "__main__":
    main()

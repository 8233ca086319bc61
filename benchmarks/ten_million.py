"""One collection at 100,000, one million and ten million records: what each step costs."""

import argparse
import json
import statistics
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks import curves, datasets, manuals, targets
from benchmarks.measure import (
    cache,
    disk_megabytes,
    in_fresh_process,
    keep_from_learning,
    own_megabytes,
    report,
    sampling_memory,
    seconds,
    take_turns,
    wait_until_linked,
)
from benchmarks.scale import open_and_ask
from lvqstore import Collection
from lvqstore._collection import handle_of
from lvqstore._upkeep import _tasks

_BATCH, _BUCKETS, _K = 1_000, 100, 10
_SCORED_AT_ONCE = 100_000
_EQUAL_RECALL = 0.95

Figures = dict[str, float]  # By the row of the table.


def _write(store: Collection, data: manuals.Manuals, chosen: np.ndarray) -> None:
    """Upsert these rows, and wait until they are linked."""
    for start in range(0, len(chosen), _BATCH):
        rows = chosen[start : start + _BATCH]
        pairs = zip(rows.tolist(), data.packages(rows), strict=True)
        metadatas = [{"source": package, "bucket": row % _BUCKETS} for row, package in pairs]
        store.upsert(rows.tolist(), data.vectors(rows), data.texts(rows), metadatas)
    wait_until_linked(store)


@contextmanager
def _watched(name: str, figures: Figures) -> Iterator[None]:
    """Note the most own memory that the block adds, and print where upkeep's time went."""
    run, taken = _tasks.run, Counter[str]()

    def timed(store: Any, task: Any, *others: Any) -> None:
        taken[task.name] += round(1e3 * seconds(partial(run, store, task, *others)))

    with sampling_memory() as samples, patch.object(_tasks, "run", timed):
        yield
    figures[name] = max(samples)
    print("upkeep, ms:", dict(taken.most_common()), flush=True)


def ingest(folder: Path, size: int) -> Figures:
    data, figures = manuals.Manuals(), Figures()
    with _watched("the writer's peak own memory, MB", figures), Collection(folder) as store:
        taken = seconds(partial(_write, store, data, np.arange(size)))
        figures["ingest until linked, µs a record"] = 1e6 * taken / size
        figures["the rest of upkeep, s"] = seconds(partial(targets.wait_until_tuned, store))
        handle = handle_of(store)
        with handle.upkeep.on_this_thread(handle.access, with_folder=True):
            assert handle.store.snapshot is not None
            figures["a save, s"] = seconds(partial(handle.store.snapshot.write, handle.store.view))
    figures["the snapshot, MB"] = (folder / "index.lvq").stat().st_size / 1e6
    return figures | {"the folder, MB": disk_megabytes(folder)}


def exact_answers(sizes: list[int]) -> dict[int, np.ndarray]:
    """By size, the best rows for each query: among all, and in the bucket that the query names."""
    data, queries, answers = manuals.Manuals(), manuals.queries(), {}
    best, scores = np.zeros((2, manuals.QUERIES, _K), int), np.full((2, manuals.QUERIES, _K), -2.0)
    for start in range(0, max(sizes), _SCORED_AT_ONCE):
        rows = np.arange(start, start + _SCORED_AT_ONCE)
        for query, found in enumerate(queries @ data.vectors(rows).T):
            for kind, among in enumerate((slice(None), slice(query % _BUCKETS, None, _BUCKETS))):
                is_better = found[among] > scores[kind, query].min()
                all_rows = np.concatenate([best[kind, query], rows[among][is_better]])
                all_scores = np.concatenate([scores[kind, query], found[among][is_better]])
                kept = np.argpartition(-all_scores, _K - 1)[:_K]
                best[kind, query], scores[kind, query] = all_rows[kept], all_scores[kept]
        answers[start + _SCORED_AT_ONCE] = best.copy()
    return {size: answers[size] for size in sizes}


def _ask(store: Collection, queries: np.ndarray, is_filtered: bool) -> list[list[int]]:
    filters = [{"bucket": n % _BUCKETS} if is_filtered else None for n in range(len(queries))]
    pairs = zip(queries, filters, strict=True)
    return [[int(hit.id) for hit in store.search(query, _K, filter=f)] for query, f in pairs]


def _worker(folder: Path) -> Collection:
    keep_from_learning(store := Collection(folder, read_only=True))
    return store


def serve(folder: Path) -> Figures:
    queries, before = manuals.queries(), own_megabytes()
    with _worker(folder) as store:
        _ask(store, queries, False)
        figures = {"a worker's own memory, MB": own_megabytes() - before}
        figures["the first filter on a field, s"] = seconds(partial(_ask, store, queries[:1], True))
        _ask(store, queries, True)
        return figures | {"a worker's own memory after filters, MB": own_megabytes() - before}


def _walk(store: Collection, queries: np.ndarray, window: int) -> np.ndarray:
    """Until a record is replaced, its key is one more than its row."""
    return np.asarray(handle_of(store).store.view.index.search(queries, _K, window)[0] - 1)


def search(folders: dict[int, Path], truths: dict[int, np.ndarray]) -> dict[int, Figures]:
    """The sizes take turns."""
    queries, figures = manuals.queries(), {size: Figures() for size in folders}
    with ExitStack() as stack:
        stores = {size: stack.enter_context(_worker(folder)) for size, folder in folders.items()}
        for is_filtered, name in ((False, "a search"), (True, "with a 1% filter")):
            jobs = {n: partial(_ask, store, queries, is_filtered) for n, store in stores.items()}
            recalls = {n: datasets.recall(jobs[n](), truths[n][int(is_filtered)]) for n in jobs}
            for size, taken in take_turns(jobs, 9).items():
                figures[size][f"{name}, µs"] = 1e6 * taken / len(queries)
                figures[size][f"{name}: recall"] = recalls[size]
        walks = {size: partial(_walk, store, queries) for size, store in stores.items()}
        plain = {size: truths[size][0] for size in stores}
        for size, rate in curves.rates_against(_EQUAL_RECALL, walks, plain, 9).items():
            figures[size][f"the index alone at recall {_EQUAL_RECALL}, µs"] = 1e6 / rate
    return figures


def turn_over(folder: Path, size: int, truth: np.ndarray) -> Figures:
    """A random tenth of the records is replaced by themselves, so the right answers stay."""
    data, figures = manuals.Manuals(), Figures()
    chosen = np.random.default_rng(0).choice(size, size // 10, replace=False)
    with _watched("peak own memory in both, MB", figures), Collection(folder) as store:
        keep_from_learning(store)
        taken = seconds(partial(_write, store, data, chosen))
        figures["replacing a tenth, µs a record"] = 1e6 * taken / len(chosen)
        figures["then `consolidate()`, s"] = seconds(store.consolidate)
        found = _ask(store, manuals.queries(), False)
        figures["recall after both"] = datasets.recall(found, truth)
    return figures


def _ingested(folder: Path, size: int) -> Figures:
    record = folder.with_suffix(".json")
    if not record.exists():
        record.write_text(json.dumps(in_fresh_process(ingest, folder, size)))
    return dict(json.loads(record.read_text()))


def _cells(amounts: list[float]) -> Iterable[str]:
    yield from (f"{amount:,.0f}" if amount >= 100 else f"{amount:.3g}" for amount in amounts)
    yield f"{amounts[-1] / amounts[-2]:.2f}"


def run(sizes: list[int], home: Path, *, turns_over: bool) -> None:
    folders, truths = {size: home / str(size) for size in sizes}, exact_answers(sizes)
    figures = {size: _ingested(folder, size) for size, folder in folders.items()}
    for folder in folders.values():
        cache(folder)
    opening = [
        {
            n: in_fresh_process(open_and_ask, folder, manuals.queries()[0])
            for n, folder in folders.items()
        }
        for _ in range(7)
    ]
    searches = in_fresh_process(search, folders, truths)
    for size, folder in folders.items():
        figures[size]["open and answer, ms"] = 1e3 * statistics.median(t[size] for t in opening)
        figures[size] |= in_fresh_process(serve, folder) | searches[size]
    for size, folder in folders.items() if turns_over else ():
        figures[size] |= in_fresh_process(turn_over, folder, size, truths[size][0])
    report(
        "ten-million",
        ["records", *(f"{size:,}" for size in sizes), "last over the one before"],
        [[name, *_cells([figures[size][name] for size in sizes])] for name in figures[sizes[0]]],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", type=int, default=[10**5, 10**6, manuals.SIZE])
    parser.add_argument("--keep", type=Path, help="use this folder's stores, and change none")
    arguments = parser.parse_args()
    sizes = sorted(arguments.sizes)
    if len(sizes) < 2 or any(n % _SCORED_AT_ONCE or not 0 < n <= manuals.SIZE for n in sizes):
        parser.error(f"give two or more multiples of {_SCORED_AT_ONCE}, up to {manuals.SIZE}")
    with tempfile.TemporaryDirectory(dir=datasets.DATA) as home:
        run(sizes, arguments.keep or Path(home), turns_over=arguments.keep is None)


if __name__ == "__main__":
    main()

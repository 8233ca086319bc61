"""The strongest embedded stores on real records: ingest, disk, and searches under filters."""

import argparse
import statistics
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.measure import (
    cache,
    disk_megabytes,
    forget_matches,
    in_fresh_process,
    keep_from_learning,
    report,
    seconds,
)
from benchmarks.records import Records
from benchmarks.rival_contenders import RIVALS, Batch, Equals, K, Lvqstore, Rival, Setup

_BATCH, _TUNING_QUERIES, _QUERIES = 1_000, 250, 300
_LEAST_RECALL = 0.97
_TURN_SECONDS = 0.5  # A slow store answers only so many of the queries in each turn.

# By a search's name, the field that it filters on and how many values that has.
_SCATTERED = {"0.1%": ("thousandth", 1_000), "1%": ("hundredth", 100)}
_SCATTERED |= {"10%": ("tenth", 10), "50%": ("half", 2)}
_ANEW = "1%, worked out anew"
_SCATTERED[_ANEW] = _SCATTERED["1%"]
_CLUSTERED = {"far 1%": ("district", 100), "far 10%": ("region", 10)}


class Questions(NamedTuple):
    vectors: np.ndarray
    filters: list[Equals]
    truth: list[set[int]]


class Cost(NamedTuple):
    amount: float
    recall: float | None = None


Costs = dict[str, dict[str, Cost]]  # By what was measured, and then by store.


class Workload:
    """A scattered field's values are random. A clustered one's gather vectors that are alike."""

    def __init__(self, records: Records, searches: list[str]) -> None:
        self.records, self.base = records, records.data.base
        random, self.fields, self._centres = np.random.default_rng(0), {}, {}
        for field, count in dict(_SCATTERED[n] for n in searches if n in _SCATTERED).items():
            self.fields[field] = random.integers(count, size=len(self.base))
        for field, count in (_CLUSTERED[name] for name in searches if name in _CLUSTERED):
            centres = self.base[random.choice(len(self.base), count, replace=False)]
            for _ in range(5):
                nearest = (self.base @ centres.T).argmax(axis=1)
                centres = np.array([self.base[nearest == c].sum(axis=0) for c in range(count)])
                centres /= np.linalg.norm(centres, axis=1, keepdims=True)
            self.fields[field], self._centres[field] = nearest, centres

    def batches(self) -> Iterator[Batch]:
        for start in range(0, len(self.base), _BATCH):
            rows = list(range(start, min(start + _BATCH, len(self.base))))
            metadatas = [
                self.records.loader_metadata(row) | {f: int(v[row]) for f, v in self.fields.items()}
                for row in rows
            ]
            yield Batch(rows, self.base[rows], list(map(self.records.text, rows)), metadatas)

    def questions(self, search: str, vectors: np.ndarray) -> Questions:
        """Under a clustered field, each asks for the cluster that lies farthest from it."""
        scores, filters = vectors @ self.base.T, list[Equals]([None] * len(vectors))
        if search != "plain":
            field, count = (_SCATTERED | _CLUSTERED)[search]
            values = np.arange(len(vectors)) % count
            if search in _CLUSTERED:
                values = (vectors @ self._centres[field].T).argmin(axis=1)
            scores[self.fields[field] != values[:, None]] = -np.inf
            filters = [(field, value) for value in values.tolist()]
        best = np.argpartition(-scores, K, axis=1)[:, :K]
        truth = [
            set(rows[np.isfinite(row[rows])].tolist())
            for rows, row in zip(best, scores, strict=True)
        ]
        return Questions(vectors, filters, truth)


def _recall(store: Rival, effort: int, asked: Questions) -> float:
    found = (store.search(v, effort, f) for v, f in zip(asked.vectors, asked.filters, strict=True))
    return statistics.mean(
        len(t & set(ids)) / len(t) for ids, t in zip(found, asked.truth, strict=True)
    )


def _least_effort(store: Rival, asked: Questions) -> int:
    low, high = 0, len(store.efforts) - 1
    while low < high:
        middle = (low + high) // 2
        is_enough = _recall(store, store.efforts[middle], asked) >= _LEAST_RECALL
        low, high = (low, middle) if is_enough else (middle + 1, high)
    return store.efforts[low]


def _turn(store: Rival, effort: int, asked: Questions, *, anew: bool) -> float:
    """Give the median seconds of a search."""
    times, end = [], time.perf_counter() + _TURN_SECONDS
    for vector, equals in zip(asked.vectors, asked.filters, strict=True):
        if anew and isinstance(store, Lvqstore):
            forget_matches(store.store)
        start = time.perf_counter()
        store.search(vector, effort, equals)
        times.append(time.perf_counter() - start)
        if start > end:
            break
    return statistics.median(times)


def _ingest(
    name: str, folder: Path, batches: list[Batch], fields: list[str]
) -> tuple[Rival, float]:
    start = time.perf_counter()
    store = RIVALS[name](folder, batches[0], fields, Setup.FAST)
    for batch in batches:
        store.add(batch)
    store.finish()
    return store, time.perf_counter() - start


def _settle(ours: Lvqstore, learn: np.ndarray) -> float:
    """It tunes itself on the questions that the others' efforts are chosen on. Gives the seconds
    that the rest of its upkeep took: indexing words, calibrating and saving.
    """
    taken = seconds(ours.store.consolidate)
    for vector in learn:
        ours.search(vector, 0, None)
    keep_from_learning(ours.store)
    ours.store.consolidate()
    return taken


def measure(workload: Workload, searches: list[str], names: list[str], rounds: int) -> Costs:
    data, batches = workload.records.data, list(workload.batches())
    learn, stores, costs = data.learn[:_TUNING_QUERIES], {}, defaultdict[str, dict[str, Cost]](dict)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as home:
        for name in names:
            folder = Path(home, name)
            stores[name], taken = _ingest(name, folder, batches, list(workload.fields))
            later = _settle(ours, learn) if isinstance(ours := stores[name], Lvqstore) else 0
            cache(folder)
            costs["ingest until indexed, s"][name] = Cost(taken)
            costs["until all upkeep is done, s"][name] = Cost(taken + later)
        for name in names:
            costs["disk, MB"][name] = Cost(disk_megabytes(Path(home, name)))
        for search in searches:
            tuning, asked = (workload.questions(search, v) for v in (learn, data.query[:_QUERIES]))
            efforts = {name: _least_effort(store, tuning) for name, store in stores.items()}
            recalls = {n: _recall(stores[n], efforts[n], asked) for n in names}
            turns = [
                {n: _turn(stores[n], efforts[n], asked, anew=search == _ANEW) for n in names}
                for _ in range(rounds)
            ]
            for name in names:
                taken = statistics.median(turn[name] for turn in turns)
                costs[f"{search}, µs"][name] = Cost(1e6 * taken, recalls[name])
    return costs


def _cell(runs: list[dict[str, Cost]], name: str, first: str) -> str:
    """Each figure is a median over the runs. A ratio is taken within each run first."""
    amount = statistics.median(run[name].amount for run in runs)
    cell = f"{amount:,.{int(amount < 90)}f}"
    if recalls := [recall for run in runs if (recall := run[name].recall) is not None]:
        cell += f" ({statistics.median(recalls):.3f})"
    ratio = statistics.median(run[name].amount / run[first].amount for run in runs)
    return cell if name == first else f"{cell}; {ratio:.1f}x"


def compare(source: str, arguments: argparse.Namespace) -> None:
    """Each indexed field slows the others' ingest, so that is reported with only one."""
    names, has_all = arguments.stores, arguments.filters
    searches = [*_SCATTERED, *_CLUSTERED] if has_all else ["plain", "1%", _ANEW]
    workload = Workload(Records(arguments.size, source=source), searches)
    job = measure, workload, searches, names, arguments.rounds
    runs = [in_fresh_process(*job) for _ in range(arguments.runs)]
    report(
        f"rivals-{'filters-' * has_all}{source}",
        [f"{source}, {len(workload.base):,} records", *names],
        [
            [what, *(_cell([run[what] for run in runs], name, names[0]) for name in names)]
            for what in runs[0]
            if not has_all or what.endswith("µs")
        ],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=["wikiqa-768", "questions-384"])
    parser.add_argument("--size", type=int, default=100_000)
    parser.add_argument("--stores", nargs="*", default=list(RIVALS), choices=list(RIVALS))
    parser.add_argument("--runs", type=int, default=3, help="each builds the stores anew")
    parser.add_argument("--rounds", type=int, default=7, help="turns of searches in each run")
    parser.add_argument("--filters", action="store_true", help="search under many kinds of filter")
    arguments = parser.parse_args()
    for source in arguments.sets:
        compare(source, arguments)


if __name__ == "__main__":
    main()

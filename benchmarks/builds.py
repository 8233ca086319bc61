"""Two builds of lvqstore in turns, such as a wheel and a local one: `builds NAME OTHER_PYTHON`.

The other Python needs only lvqstore and psutil.
"""

import json
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks import datasets
from benchmarks.measure import report, seconds
from benchmarks.records import Records
from lvqstore import Collection, Index

SIZE, BATCH, QUERIES = 50_000, 1_000, 1_000
INGEST_TURNS, SEARCH_TURNS = 2, 15


class Build:
    """Each method gives seconds, and a recall."""

    def __init__(self, home: Path) -> None:
        self.home, self.records = home, Records(SIZE)
        self.data = self.records.data
        self.store: Collection | None = None
        self.index: Index | None = None

    def ingest(self) -> tuple[float, float]:
        rows = range(SIZE)
        columns: list[Any] = [rows, self.data.base, [*map(self.records.text, rows)]]
        columns.append([*map(self.records.metadata, rows)])
        self.folder, start = Path(tempfile.mkdtemp(dir=self.home)), time.perf_counter()
        with Collection(self.folder) as store:
            for first in rows[::BATCH]:
                store.upsert(*(column[first : first + BATCH] for column in columns))
        return time.perf_counter() - start, 0

    def search(self) -> tuple[float, float]:
        if self.store is None:
            with Collection(self.folder) as store:
                for query in self.data.learn[:250]:
                    store.search(query)
                store.consolidate()
            self.store = Collection(self.folder, read_only=True)
        start = time.perf_counter()
        hits = list(map(self.store.search, self.data.query[:QUERIES]))
        taken = time.perf_counter() - start
        return taken, self._recall([[int(hit.id) for hit in found] for found in hits])

    def walk(self) -> tuple[float, float]:
        if self.index is None:
            self.index = Index(self.data.base.shape[1])
            self.index.add(self.data.base, range(SIZE))
        search = partial(self.index.search, self.data.query[:QUERIES], 10, window=48, threads=1)
        return seconds(search), self._recall(search()[0])

    def _recall(self, found: Any) -> float:
        return datasets.recall(found, self.data.truth[:QUERIES])


def serve() -> None:
    with tempfile.TemporaryDirectory() as home:
        build = Build(Path(home))
        for line in sys.stdin:
            print(json.dumps(getattr(build, line.strip())()), flush=True)


def ask(worker: subprocess.Popen[str], what: str) -> Any:
    assert worker.stdin is not None
    assert worker.stdout is not None
    print(what, file=worker.stdin, flush=True)
    return json.loads(worker.stdout.readline())


def compare(name: str, other: str) -> None:
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    workers = [subprocess.Popen([p, "-m", __spec__.name], **pipes) for p in (sys.executable, other)]
    rows = []
    for label, what, count, turns in (
        ("Records ingested a second", "ingest", SIZE, INGEST_TURNS),
        ("A collection's searches", "search", QUERIES, SEARCH_TURNS),
        ("An index's, in one batch", "walk", QUERIES, SEARCH_TURNS),
    ):
        results: list[list[Any]] = [[], []]
        for turn in range(turns):
            for side in (turn % 2, 1 - turn % 2):
                results[side].append(ask(workers[side], what))
        rates = [count / statistics.median(taken for taken, _ in side) for side in results]
        recalls = [f" ({side[-1][1]:.3f})" * bool(side[-1][1]) for side in results]
        cells = [f"{rate:,.0f}{recall}" for rate, recall in zip(rates, recalls, strict=True)]
        rows.append([label, *cells, f"{rates[1] / rates[0]:.2f}"])
    for worker in workers:
        worker.communicate()
    report(f"builds-{name}", [f"{SIZE:,} real records", "local", name, "ratio"], rows)


if __name__ == "__main__":
    compare(*sys.argv[1:]) if sys.argv[1:] else serve()

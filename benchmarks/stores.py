"""Whole stores through LangChain or LlamaIndex: ingest, search, filter, delete, open and size.

Each store lives in a process of its own. They ingest one after another, then take turns to search.
"""

import argparse
import gc
import itertools
import multiprocessing
import statistics
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import datasets, targets
from benchmarks.measure import (
    cache,
    in_fresh_process,
    report,
    resident_megabytes,
    seconds,
    wait_until_linked,
)
from benchmarks.records import Records
from benchmarks.store_contenders import STORES, LangChainLvq, Where

BATCH = 1_000
ROUNDS = 4
TURN_SECONDS, TURN_QUERIES = 0.4, 100
LARGEST_IN_MEMORY = 10_000  # The frameworks' own stores scan in Python.


class Worker:
    """The state of one store's process."""

    current: "Worker"

    def __init__(self, framework: str, name: str, folder: Path, size: int, short: bool) -> None:
        self.records = Records(size, short=short)
        self.data = data = self.records.data
        self.contender = STORES[framework][name](folder, data.base.shape[1])
        self.columns = {"bucket": np.arange(len(data.base)) % 100, "topic": data.labels}
        self.topics = np.argsort(-np.bincount(data.labels))[:5].tolist()  # About 10% each.
        self.extra_rows = itertools.count(len(data.base))
        self.asked: defaultdict[str, list[tuple[int, Where, list[int], float]]] = defaultdict(list)
        self.is_ours = name == "lvqstore"
        Worker.current = self

    def _adder(self, rows: range, vectors: np.ndarray) -> Callable[[], object]:
        texts, metadatas = [*map(self.records.text, rows)], [*map(self.records.metadata, rows)]
        return self.contender.adder(rows, texts, vectors.tolist(), metadatas)

    def _add_all(self, adders: list[Callable[[], object]]) -> None:
        for add in adders:
            add()
        if self.is_ours:
            wait_until_linked(self.contender.store.collection)

    def _settle(self) -> None:
        """No store may still be working during another's turn."""
        if self.is_ours:
            self.contender.store.collection.reconfigure()  # It returns when upkeep is done.
            targets.wait_until_tuned(self.contender.store.collection)

    def ingest(self) -> list[str]:
        base = self.data.base
        self.records.text(0)  # Reads the texts, before memory is counted.
        before = resident_megabytes()
        self.contender.store = self.contender.create()
        batches = (range(at, min(len(base), at + BATCH)) for at in range(0, len(base), BATCH))
        adders = [self._adder(rows, base[rows.start : rows.stop]) for rows in batches]
        gc.freeze()  # Or collections would spend their time on the batches that wait.
        taken = seconds(partial(self._add_all, adders)) + seconds(self.contender.save)
        del adders
        gc.unfreeze()
        self._settle()
        for query in self.data.learn[:250] if self.is_ours else self.data.learn[:3]:
            self.contender.search(query.tolist(), None)  # Warms up; lvqstore tunes on these.
        self._settle()
        disk = sum(f.stat().st_size for f in Path(self.contender.folder).rglob("*") if f.is_file())
        return [
            f"{len(base) / taken:,.0f}",
            f"{resident_megabytes() - before:.0f}",
            f"{disk / 1e6:.0f}",
        ]

    def turn(self, kind: str) -> None:
        """A filtered search has a new value each time, and follows a write."""
        cache(Path(self.contender.folder))  # The system may have dropped what lay idle.
        asked, start = self.asked[kind], time.perf_counter()
        for _ in range(TURN_QUERIES):
            number, where = len(asked), None
            vector = self.data.query[number].tolist()
            if kind in self.columns:
                where = kind, number % 100 if kind == "bucket" else self.topics[number % 5]
                row = next(self.extra_rows)
                self._adder(range(row, row + 1), self.data.learn[row % 1_000][None])()
            begun = time.perf_counter()
            try:
                found = self._search(kind, number, vector, where)
            except (ValueError, NotImplementedError):
                return  # It cannot filter.
            asked.append((number, where, found, time.perf_counter() - begun))
            if begun - start > TURN_SECONDS:
                break
        self._settle()

    def _search(self, kind: str, number: int, vector: list[float], where: Where) -> list[int]:
        if kind != "hybrid":
            return self.contender.search(vector, where)
        if not isinstance(self.contender, LangChainLvq):
            raise NotImplementedError
        definition = self.data.texts[number].split(": ", 1)[1].split(";")[0]
        self.contender.hybrid(vector, f"what is the word for {definition}?")
        return []

    def summary(self, kind: str) -> str:
        if not (asked := self.asked[kind]):
            return "-"
        milliseconds = f"{1e3 * statistics.median(taken for *_, taken in asked):,.2f}"
        if kind == "hybrid":
            return milliseconds
        scores = self.data.query[: len(asked)] @ self.data.base.T
        for number, where, *_ in asked:
            if where is not None:
                scores[number, self.columns[where[0]] != where[1]] = -np.inf
        truth = np.argpartition(-scores, 10, axis=1)
        return f"{milliseconds} ({datasets.recall([found for _, _, found, _ in asked], truth):.3f})"

    def delete(self) -> str:
        batches = [[str(row) for row in range(start, start + 100)] for start in range(0, 500, 100)]
        try:
            times = [seconds(partial(self.contender.delete, ids)) for ids in batches]
        except NotImplementedError:
            return "-"
        except ValueError:  # LanceDB's LlamaIndex adapter writes SQL that LanceDB rejects.
            return "fails"
        return f"{1e3 * statistics.median(times):.3g}"


def call(method: str, *arguments: Any) -> Any:
    return getattr(Worker.current, method)(*arguments)


def open_and_ask(framework: str, name: str, folder: Path, query: list[float]) -> str:
    contender = STORES[framework][name](folder, len(query))
    cache(folder)
    start = time.perf_counter()
    contender.store = contender.reopen()
    contender.search(query, None)
    return f"{1e3 * (time.perf_counter() - start):,.0f}"


def compare(framework: str, size: int, short: bool, names: list[str], home: Path) -> None:
    spawn, pools, rows = multiprocessing.get_context("spawn"), {}, {}
    for name in names:
        (home / name).mkdir()
        pools[name] = ProcessPoolExecutor(
            1, spawn, Worker, (framework, name, home / name, size, short)
        )
        rows[name] = [name, *pools[name].submit(call, "ingest").result()]
        print(*rows[name], flush=True)
    kinds = ("plain", "hybrid", "bucket", "topic")
    for kind, _, pool in itertools.product(kinds, range(ROUNDS), pools.values()):
        pool.submit(call, "turn", kind).result()
    query = Records(1, short=short).data.query[0].tolist()
    for name, pool in pools.items():
        rows[name] += [pool.submit(call, "summary", kind).result() for kind in kinds]
        rows[name].append(pool.submit(call, "delete").result())
        pool.shutdown()
        rows[name].append(in_fresh_process(open_and_ask, framework, name, home / name, query))
    header = ["ingest/s", "memory MB", "disk MB", "plain ms", "hybrid ms", "1% filter ms"]
    header += ["topic filter ms", "delete 100, ms", "open and ask, ms"]
    report(
        f"stores-{framework}-{'short-' if short else ''}{size}", [framework, *header], rows.values()
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("frameworks", nargs="+", choices=list(STORES))
    parser.add_argument("--size", type=int, default=30_000, help="how many records")
    parser.add_argument("--short", action="store_true", help="384 dimensions, and a line of text")
    parser.add_argument("--stores", nargs="*", choices=list(STORES["langchain"]))
    arguments = parser.parse_args()
    is_small = arguments.size <= LARGEST_IN_MEMORY
    for framework in arguments.frameworks:
        names = arguments.stores or [n for n in STORES[framework] if n != "in-memory" or is_small]
        with tempfile.TemporaryDirectory() as home:
            compare(framework, arguments.size, arguments.short, names, Path(home))


if __name__ == "__main__":
    main()

"""The index on each level of kernels that this processor runs, in turns."""

import argparse
import multiprocessing
import os
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import ExitStack
from functools import cache, partial
from typing import Any

from benchmarks import curves, datasets
from benchmarks.contenders import Lvqstore
from benchmarks.measure import report
from lvqstore import InvalidArgumentError, simd_level

LEVELS = ("avx2", "avx-vnni", "avx512", "neon", "neon-dot")
TARGETS = (0.95, 0.99)


def _take_level(level: str) -> bool:
    """A process chooses its level once. False if the processor lacks this one."""
    os.environ["LVQSTORE_SIMD"] = level
    try:
        return simd_level() == level
    except InvalidArgumentError:
        return False


@cache
def _built(source: str) -> tuple[Lvqstore, datasets.Dataset]:
    data = datasets.load(source)
    index = Lvqstore(data.base.shape[1], data.metric)
    index.build(data.base)
    return index, data


def _search(source: str, window: int) -> Any:
    index, data = _built(source)
    return index.search(data.query, 10, window, threads=1)


def _search_in(worker: Executor, source: str, window: int) -> Any:
    return worker.submit(_search, source, window).result()


def compare(source: str, workers: dict[str, Executor], rounds: int) -> list[list[str]]:
    searches = {name: partial(_search_in, worker, source) for name, worker in workers.items()}
    truth, first = datasets.load(source).truth, next(iter(workers))
    speeds = [curves.rates_at(target, searches, truth, rounds) for target in TARGETS]
    return [
        [source, name, *(f"{speed[name] / speed[first]:.2f}" for speed in speeds)]
        for name in list(workers)[1:]
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=["wikiqa-768", "questions-384"])
    parser.add_argument("--rounds", type=int, default=41)
    arguments = parser.parse_args()
    with ExitStack() as stack:
        workers: dict[str, Executor] = {}
        for level in LEVELS:
            worker = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
            if stack.enter_context(worker).submit(_take_level, level).result():
                workers[level] = worker
        rows = [row for name in arguments.sets for row in compare(name, workers, arguments.rounds)]
    header = [
        f"queries over {next(iter(workers))}'s",
        "level",
        *(f"at recall {target}" for target in TARGETS),
    ]
    report("levels", header, rows)


if __name__ == "__main__":
    main()

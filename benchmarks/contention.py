"""Searches from Python threads, and adding in small batches."""

import argparse
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from benchmarks import datasets
from benchmarks.measure import report, seconds, take_turns
from lvqstore import Index


def threads_and_batches(data: datasets.Dataset) -> None:
    whole, piecemeal = (Index(data.base.shape[1], metric=data.metric) for _ in range(2))
    ids = np.arange(len(data.base))
    at_once = seconds(lambda: whole.add(data.base, ids))
    pieces = np.array_split(ids, len(ids) // 100)
    in_pieces = sum(seconds(partial(piecemeal.add, data.base[rows], rows)) for rows in pieces)

    def ask(queries: np.ndarray, size: int) -> None:
        for start in range(0, len(queries), size):
            whole.search(queries[start : start + size], 10, window=32, threads=1)

    with ThreadPoolExecutor(2) as pool:
        jobs = {
            (size, count): lambda size=size, count=count: list(
                pool.map(ask, np.array_split(data.query, count), [size] * count)
            )
            for size in (1, 100)
            for count in (1, 2)
        }
        taken = take_turns(jobs, 15)
    report(
        f"threads-{data.name}",
        [data.name, "ratio"],
        [
            ["two Python threads over one, a query a call", f"{taken[1, 1] / taken[1, 2]:.2f}"],
            ["the same, 100 queries a call", f"{taken[100, 1] / taken[100, 2]:.2f}"],
            ["adding in batches of 100, over one batch", f"{at_once / in_pieces:.2f}"],
        ],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("set", nargs="?", default="gloss-384")
    data = datasets.load(parser.parse_args().set)
    threads_and_batches(data)


if __name__ == "__main__":
    main()

"""Searches beside writes, searches from Python threads, and small batches."""

import argparse
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from benchmarks import datasets, targets
from benchmarks.measure import report, seconds, take_turns
from lvqstore import Collection, Index

PACE = 0.002  # Seconds between searches.


def latencies(store: Collection, queries: np.ndarray, done: threading.Event) -> list[str]:
    """Searches fall due at a fixed pace, so a stall counts against all that it holds up."""
    served: list[float] = []
    start, waited = time.perf_counter(), []
    while not done.is_set():
        due = start + PACE * len(served)
        time.sleep(max(0, due - time.perf_counter()))
        served.append(seconds(lambda: store.search(queries[len(served) % len(queries)])))
        waited.append(time.perf_counter() - due)
    figures = [*np.percentile(served, [50, 99, 100]), np.percentile(waited, 99)]
    return [f"{len(served):,}", *(f"{1e3 * figure:.2f}" for figure in figures)]


def searches_beside_writes(data: datasets.Dataset) -> None:
    half, rows = len(data.base) // 2, []
    with tempfile.TemporaryDirectory() as folder, Collection(folder) as store:

        def write(first: int, last: int) -> None:
            for start in range(first, last, 1_000):
                ids = range(start, min(last, start + 1_000))
                store.upsert(
                    ids,
                    data.base[start : ids.stop],
                    data.texts[start : ids.stop],
                    [{"n": i} for i in ids],
                )
                if first:
                    store.delete(range(start - half, start - half + 500))
                    if (start - first) % 10_000 == 9_000:
                        store.consolidate()

        write(0, half)
        targets.wait_until_tuned(store)
        for label, work in [
            ("idle", lambda: time.sleep(3)),
            ("writing", lambda: write(half, 2 * half)),
        ]:
            done = threading.Event()
            with ThreadPoolExecutor(1) as pool:
                job = pool.submit(work)
                job.add_done_callback(lambda _, done=done: done.set())  # type: ignore[misc]
                rows.append([label, *latencies(store, data.query, done)])
                job.result()
    header = [data.name, "searches", "median ms", "p99 ms", "worst ms", "p99 from when due, ms"]
    report(f"contention-{data.name}", header, rows)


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
    parser.add_argument("set", nargs="?", default="gloss-384", help="a set that has texts")
    data = datasets.load(parser.parse_args().set)
    searches_beside_writes(data)
    threads_and_batches(data)


if __name__ == "__main__":
    main()

"""What a handle costs: opened in each request, and a thousand stores at once."""

import argparse
import os
import random
import resource
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from benchmarks.measure import report, resident_megabytes, seconds, take_turns
from lvqstore import Collection

_REQUESTS = 1_000


def per_request(size: int, dim: int) -> None:
    random_numbers = np.random.default_rng(0)
    vectors = random_numbers.normal(size=(size, 32)) @ random_numbers.normal(size=(32, dim))
    queries = vectors[:_REQUESTS].astype(np.float32)
    with tempfile.TemporaryDirectory() as folder, Collection(folder, sync=False) as store:
        store.upsert(range(size), vectors, [f"{row:010} " * 91 for row in range(size)])
        for query in queries:
            store.search(query)
        store.consolidate()
        jobs = {
            "search": lambda: [len(store.search(query)) for query in queries],
            "open, search, drop": lambda: [len(Collection(folder).search(q)) for q in queries],
        }
        take_turns(jobs, 1)
        before = resident_megabytes()
        times = take_turns(jobs, 9)
        growth = resident_megabytes() - before
    rows = [[name, f"{1000 * taken / _REQUESTS:.3f}"] for name, taken in times.items()]
    report("handles", ["a request", "ms"], [*rows, ["MB more after all rounds", f"{growth:z.1f}"]])


def tenants(count: int) -> None:
    resource.setrlimit(resource.RLIMIT_NOFILE, (1024, 1024))
    vectors = np.random.default_rng(0).normal(size=(20, 384))
    with tempfile.TemporaryDirectory() as parent:
        before = resident_megabytes()
        stores = [Collection(f"{parent}/{number}", sync=False) for number in range(count)]
        for store in stores:
            store.upsert(range(len(vectors)), vectors)
            store.consolidate()

        def request(store: Collection) -> tuple[int, int]:
            store.search(vectors[0])
            is_counted = random.random() < 0.02  # Counting takes longer than searching.
            return len(os.listdir("/dev/fd")) if is_counted else 0, threading.active_count()

        asked = random.Random(0).choices(stores, k=10 * count)
        seen: list[tuple[int, int]] = []
        with ThreadPoolExecutor(16) as pool:
            taken = seconds(lambda: seen.extend(pool.map(request, asked)))
        row = [count, f"{len(asked) / taken:,.0f}", *np.max(seen, axis=0)]
        row.append(f"{resident_megabytes() - before:.0f}")
        for store in stores:
            store.close()
    report("tenants", ["stores", "searches/s", "most descriptors", "threads", "MB"], [row])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=10_000)
    parser.add_argument("--dim", type=int, default=768)
    parser.add_argument("--stores", type=int, default=1_000)
    arguments = parser.parse_args()
    per_request(arguments.size, arguments.dim)
    tenants(arguments.stores)

"""A store that is already on disk, as new processes meet it: opening, first filters, memory, size.

The stores are built once, through LangChain, and kept in benchmarks/data/workers.
"""

import argparse
import json
import multiprocessing
import os
import shutil
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from benchmarks import datasets
from benchmarks.measure import (
    cache,
    in_fresh_process,
    keep_from_learning,
    report,
    resident_megabytes,
    seconds,
)
from benchmarks.records import Records
from benchmarks.store_contenders import STORES, Store, Where

BATCH = 1_000
ROUNDS = 7
WORKERS = 4
WORKER_SECONDS, WORKER_QUERIES = 3.0, 1_000
SHAPES = {"records": "gloss-1536", "text-256": "text-256"}


def contender(name: str, folder: Path, dim: int) -> Store:
    return STORES["langchain"][name](folder, dim)


def build(name: str, folder: Path, records: Records) -> None:
    """Ingest, filter once on `bucket`, and close."""
    base = records.data.base
    store = contender(name, folder, base.shape[1])
    store.store = store.create()
    for start in range(0, len(base), BATCH):
        rows = range(start, min(len(base), start + BATCH))
        texts, metadatas = list(map(records.text, rows)), list(map(records.metadata, rows))
        store.adder(rows, texts, base[start : rows.stop].tolist(), metadatas)()
    store.search(records.data.learn[0].tolist(), ("bucket", 0))
    if name == "lvqstore":
        store.store.collection.close()
    if name == "lancedb":  # As it advises, after many small writes.
        store.store.get_table().optimize(cleanup_older_than=timedelta(0))


def built(name: str, shape: str, size: int, records: Records) -> Path:
    folder = datasets.DATA / "workers" / f"{shape}-{size}-{name}"
    if not folder.exists():
        unfinished = folder.with_name(f"{folder.name}.unfinished")
        shutil.rmtree(unfinished, ignore_errors=True)
        unfinished.mkdir(parents=True)
        in_fresh_process(build, name, unfinished, records)
        unfinished.rename(folder)
    return folder


def first_answers(name: str, folder: Path, query: list[float], where: Where) -> tuple[float, float]:
    """Give the time to open and answer, and then that of a filter on a field never filtered on."""
    store = contender(name, folder, len(query))
    start = time.perf_counter()
    # Read-only, or the new field would be kept, and not be new next time.
    store.store = store.reopen_to_read()
    store.search(query, where)
    return time.perf_counter() - start, seconds(partial(store.search, query, ("topic", 1)))


def read_whole(file: Path) -> float:
    return seconds(file.read_bytes)


class Worker:
    """One process of a service."""

    current: "Worker"

    def __init__(self, name: str, folder: Path, queries: np.ndarray) -> None:
        self.queries = queries
        self.store = contender(name, folder, queries.shape[1])
        self.before = Worker.megabytes()
        Worker.current = self

    @staticmethod
    def megabytes() -> np.ndarray:
        """Its own memory, and its proportional set size."""
        resident_megabytes()
        memory = psutil.Process().memory_full_info()
        return np.array([memory.uss / 1e6, memory.pss / 1e6])

    @staticmethod
    def serve() -> tuple[list[list[int]], float]:
        """Every tenth search has a filter. Give the others' results, and their median seconds."""
        store, found, times = Worker.current.store, [], []
        store.store = store.store or store.reopen_to_read()
        if collection := getattr(store.store, "collection", None):
            keep_from_learning(collection)
        for number, query in enumerate(Worker.current.queries.tolist()):
            start = time.perf_counter()
            found.append(store.search(query, None))
            times.append(time.perf_counter() - start)
            if number % 10 == 0:
                store.search(query, ("bucket", number % 100))
            if sum(times) > WORKER_SECONDS and number >= 20:
                break
        return found, statistics.median(times)

    @staticmethod
    def growth() -> np.ndarray:
        return np.asarray(Worker.megabytes() - Worker.current.before)

    @staticmethod
    def start_counting() -> None:
        Worker.current.before = Worker.megabytes()


def service(stack: ExitStack, count: int, *arguments: Any) -> list[ProcessPoolExecutor]:
    spawn = multiprocessing.get_context("spawn")
    pools = [
        stack.enter_context(ProcessPoolExecutor(1, spawn, Worker, arguments)) for _ in range(count)
    ]
    for _ in range(2):  # The second time, all have started, and share their libraries' pages.
        for pool in pools:
            pool.submit(Worker.start_counting).result()
    return pools


def memory_of(count: int, *arguments: Any) -> tuple[float, float]:
    """Give how much a worker's own memory grew, and all their proportional set sizes."""
    with ExitStack() as stack:
        pools = service(stack, count, *arguments)
        for pool in pools:
            pool.submit(Worker.serve).result()
        own, proportional = np.transpose([pool.submit(Worker.growth).result() for pool in pools])
    return float(own.mean()), float(proportional.sum())


def raw_bytes(records: Records) -> int:
    rows = range(0, len(records.data.base), 50)
    sizes = [len(records.text(r).encode()) + len(json.dumps(records.metadata(r))) for r in rows]
    return round(records.data.base.nbytes + statistics.mean(sizes) * len(records.data.base))


def compare(shape: str, size: int, folders: dict[str, Path], records: Records) -> None:
    data = records.data
    queries = data.query[:WORKER_QUERIES]
    times: dict[tuple[str, str], list[float]] = {}
    for turn in range(ROUNDS):
        for name, folder in folders.items():
            cache(folder)
            ask = partial(in_fresh_process, first_answers, name, folder, queries[turn].tolist())
            plain, filtered = ask(None), ask(("bucket", turn))
            taken = {"plain": plain[0], "filtered": filtered[0], "new field": plain[1]}
            if name == "lvqstore":
                taken["read"] = in_fresh_process(read_whole, folder / "index.lvq")
            for kind in taken:
                times.setdefault((name, kind), []).append(taken[kind])
    rows = []
    for name, folder in folders.items():
        row = [name]
        for kind in ("plain", "read", "filtered", "new field"):
            turns = times.get((name, kind))
            row.append(f"{1e3 * statistics.median(turns):,.1f}" if turns else "-")
        (_, one), (own, all_) = (memory_of(n, name, folder, queries) for n in (1, WORKERS))
        disk = sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())
        row += [
            f"{own:,.0f} ({own * 1e6 / data.base.nbytes:.2f})",
            f"{all_:,.0f} ({all_ / one:.2f})",
        ]
        rows.append([*row, f"{disk / 1e6:,.0f} ({disk / raw_bytes(records):.2f})"])
    header = ["open and answer, ms", "read the snapshot, ms", "with a filter, ms"]
    header += ["a new field, ms", "own MB (of the vectors)", "four workers, MB (over one)"]
    report(f"workers-{shape}-{size}", [f"{shape}, {size:,}", *header, "disk MB (over raw)"], rows)


def limit_memory(group: Path, limit: int, folder: Path) -> None:
    """Join a cgroup, and drop the store's files from the page cache, so that it pays for them."""
    [file] = (f for f in (group / "memory.max", group / "memory.limit_in_bytes") if f.exists())
    file.write_text(str(limit))
    (group / "cgroup.procs").write_text(str(os.getpid()))
    for path in folder.iterdir():
        with path.open("rb") as opened:
            os.posix_fadvise(opened.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def compare_loadings(name: str, folder: Path, data: datasets.Dataset, group: Path | None) -> None:
    """One worker's searches, with the snapshot mapped and read; and with memory for half of it."""
    arguments = ("lvqstore", folder, data.query[:WORKER_QUERIES])
    results: dict[str, list[tuple[list[list[int]], float]]] = {}
    cache(folder)
    with ExitStack() as stack:
        pools = {}
        for label, value in (("mapped", "map"), ("read", "read")):
            os.environ["LVQSTORE_SNAPSHOT"] = value
            [pools[label]] = service(stack, 1, *arguments)
        del os.environ["LVQSTORE_SNAPSHOT"]
        for _ in range(ROUNDS):
            for label, pool in pools.items():
                results.setdefault(label, []).append(pool.submit(Worker.serve).result())
    if group is not None:
        with ExitStack() as stack:
            [pool] = service(stack, 1, *arguments)
            half = (folder / "index.lvq").stat().st_size // 2
            pool.submit(limit_memory, group, half, folder).result()
            results["mapped, with memory for half"] = [
                pool.submit(Worker.serve).result() for _ in range(3)
            ]
    asked = min(len(turns[-1][0]) for turns in results.values())
    rows = [
        [
            label,
            f"{1e3 * statistics.median(taken for _, taken in turns):.2f}",
            f"{datasets.recall(turns[-1][0][:asked], data.truth[:asked]):.3f}",
        ]
        for label, turns in results.items()
    ]
    report(f"loading-{name}", ["the snapshot", "a search, ms", f"recall of {asked:,}"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shape", choices=list(SHAPES))
    parser.add_argument("sizes", type=int, nargs="+")
    parser.add_argument("--stores", nargs="*", default=["lvqstore", "chroma", "lancedb"])
    parser.add_argument("--cgroup", type=Path, help="an empty memory cgroup that may be written")
    parser.add_argument("--build-only", action="store_true")
    arguments = parser.parse_args()
    shape = arguments.shape
    for size in arguments.sizes:
        records = Records(size, short=shape != "records", source=SHAPES[shape])
        folders = {name: built(name, shape, size, records) for name in arguments.stores}
        if not arguments.build_only:
            compare(shape, size, folders, records)
            compare_loadings(f"{shape}-{size}", folders["lvqstore"], records.data, arguments.cgroup)


if __name__ == "__main__":
    main()

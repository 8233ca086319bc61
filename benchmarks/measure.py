"""What every benchmark shares: taking turns, memory, and tables."""

import ctypes
import gc
import multiprocessing
import statistics
import threading
import time
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import psutil

from benchmarks.datasets import RESULTS

K = TypeVar("K", bound=Hashable)
T = TypeVar("T")

_SHORT_SECONDS = 0.15


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def wait_until_linked(store: Any) -> None:
    """A write of lvqstore's returns before its vectors are linked. Ingest times include that."""
    while store.stats().get("unlinked"):  # Earlier releases link as they write.
        time.sleep(0.01)


def take_turns(jobs: Mapping[K, Callable[[], object]], rounds: int) -> dict[K, float]:
    """Give each job's median seconds. Turns expose all of them to the same noise.

    A long job averages the noise by itself, and sits out some rounds: it runs three times or more.
    """
    times: dict[K, list[float]] = {name: [] for name in jobs}
    for turn in range(rounds):
        for name, job in jobs.items():
            period = min(rounds // 3, int(times[name][0] / _SHORT_SECONDS)) if turn else 1
            if turn % max(1, period) == 0:
                times[name].append(seconds(job))
    return {name: statistics.median(taken) for name, taken in times.items()}


def keep_from_learning(collection: Any) -> None:
    """Hide its queries from calibration, so that a store is not tuned on the test."""
    from lvqstore._collection import handle_of

    handle_of(collection).store.queries.add = lambda vectors: False  # type: ignore[method-assign]


def forget_matches(collection: Any) -> None:
    """Drop what it has kept of recent filters' matches, as any write does."""
    from lvqstore._collection import handle_of

    view = handle_of(collection).store.view
    view._plans = view._new_plans()


def resident_megabytes() -> float:
    """Resident memory, once freed memory has gone back to the system."""
    gc.collect()
    with suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
    return float(psutil.Process().memory_info().rss / 1e6)


def own_megabytes(pid: int | None = None) -> float:
    """Resident memory that no file backs; by default, this process's."""
    memory = psutil.Process(pid).memory_info()
    return float(memory.rss - memory.shared) / 1e6


@contextmanager
def sampling_memory() -> Iterator[list[float]]:
    """Give a list that gets the megabytes of own memory gained so far, 20 times a second."""
    before, done, samples = own_megabytes(), threading.Event(), [0.0]

    def sample() -> None:
        while not done.wait(0.05):
            samples.append(own_megabytes() - before)

    (sampler := threading.Thread(target=sample)).start()
    try:
        yield samples
    finally:
        done.set()
        sampler.join()


def disk_megabytes(folder: Path) -> float:
    """By the blocks in use, so a sparse file's holes do not count."""
    return 512e-6 * sum(file.stat().st_blocks for file in folder.rglob("*"))


def cache(folder: Path) -> None:
    """Bring a store into the page cache."""
    buffer = bytearray(2**24)
    for path in filter(Path.is_file, folder.rglob("*")):
        with path.open("rb", buffering=0) as file:
            while file.readinto(buffer):
                pass


def in_fresh_process(function: Callable[..., T], *arguments: Any) -> T:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def report(name: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, and keep it in benchmarks/results."""
    lines = [header, ["---"] * len(header), *rows]
    table = "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / f"{name}.md").write_text(table)
    print(f"\n{name}\n\n{table}", flush=True)


def figure(columns: int = 1, rows: int = 1) -> tuple[Any, Any]:
    """Give a figure and a flat array of its axes. Needs no screen."""
    from matplotlib.figure import Figure

    canvas = Figure(figsize=(5 * columns, 3.6 * rows), dpi=90, layout="constrained")
    axes = canvas.subplots(rows, columns, squeeze=False).ravel()
    for panel in axes:
        panel.grid(alpha=0.3, which="both")
    return canvas, axes

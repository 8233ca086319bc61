"""A worker's searches while a writer replaces the store's records as fast as it can.

The worker asks plain and filtered searches by turns, or hybrid ones, at a fixed pace. A search's
time counts from when it was due, so a stall is charged to every search that it delays. Each store
is built once, and kept in benchmarks/data/beside.
"""

import argparse
import gc
import json
import multiprocessing
import os
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks import datasets
from benchmarks.measure import cache, own_megabytes, report
from benchmarks.records import Records
from benchmarks.sharing_contenders import STORES, Batch, K, Lance, Lvq

KINDS = ("plain", "filtered", "hybrid")
# The hybrid worker is read-only. The thread shares its process with the writer.
WORKERS = ("read-only", "hybrid", "writable", "thread", "none")
SETTLING_SECONDS, PAUSE_SECONDS = 8, 25
DISTINCT_CHUNKS = 120_000
JUDGED_SEARCHES = 200  # Of each kind.
PROBE_PERIOD = 31  # One search in so many looks for the record that was committed last.


class Case(NamedTuple):
    source: str
    size: int
    store: str
    label: str
    worker: str
    batch: int
    seconds: float


class Stream:
    """An endless series of records. Serial number `n` replaces number `n - size`."""

    def __init__(self, case: Case) -> None:
        self.records, self.size = Records(None, source=case.source), case.size
        self.data = self.records.data
        # Made beforehand, so that the writer's time and its hold on the GIL are the store's own.
        rows = range(min(DISTINCT_CHUNKS, len(self.data.base)))
        self.texts = list(map(self.records.text, rows))
        self.metadatas = list(map(self.records.metadata, rows))

    def vectors(self, start: int, stop: int) -> np.ndarray:
        """Past the set's end each row is mixed with another, since a copy is cheap to link."""
        base = self.data.base
        laps, rows = np.divmod(np.arange(start, stop), len(base))
        weights = np.float32(0.4) * (laps > 0)[:, None]
        mixed = base[rows] + weights * base[(rows + 7_919 * laps) % len(base)]
        return np.asarray(mixed / np.linalg.norm(mixed, axis=1, keepdims=True))

    def batch(self, start: int, stop: int) -> Batch:
        serials, count = range(start, stop), len(self.texts)
        metadatas = [self.metadatas[n % count] | {"serial": n, "bucket": n % 100} for n in serials]
        ids, texts = [n % self.size for n in serials], [self.texts[n % count] for n in serials]
        return Batch(ids, self.vectors(start, stop), texts, metadatas)


class Search(NamedTuple):
    number: int
    kind: str
    delay: float
    found: list[int]
    written: tuple[int, int]  # Serial numbers used so far: before it, and after.


def built(case: Case, stream: Stream) -> tuple[Path, int]:
    """Give the store's folder, and the least effort at which it passes a recall of 0.97."""
    home = datasets.DATA / "beside" / f"{case.source}-{case.size}-{case.label}"
    folder, note, kind = home / "store", home / "effort", STORES[case.store]
    if not note.exists():
        shutil.rmtree(home, ignore_errors=True)
        folder.mkdir(parents=True)
        store, queries = kind(folder), stream.data.learn[:300]
        for start in range(0, case.size, 5_000):
            store.add(stream.batch(start, min(case.size, start + 5_000)))
        store.make_ready(queries)
        store.close()
        truth = datasets.exact_top(stream.vectors(0, case.size), queries, K)
        for effort in kind.efforts:
            store = kind(folder, read_only=True, effort=effort)
            if datasets.recall(list(map(store.search, queries)), truth) >= 0.97:
                break
        store.close()
        note.write_text(str(effort))
    return folder, int(note.read_text())


def write(case: Case, folder: Path, shared: dict[str, Any], stream: Stream | None = None) -> None:
    """Its rate counts until all that it wrote is indexed. It then stays open, and idle."""
    stream, store, written = stream or Stream(case), STORES[case.store](folder), shared["written"]
    gc.freeze()  # Or the collector's passes over the data set would count against the store.
    shared["is_writing"].set()
    began = time.monotonic()
    while time.monotonic() < began + case.seconds:
        store.replace(stream.batch(written.value, written.value + case.batch))
        written.value += case.batch
    store.wait_until_indexed()
    shared["rate"].value = (written.value - case.size) / (time.monotonic() - began)
    shared["may_close"].wait()
    store.close()


def serve(
    case: Case,
    store: Lvq | Lance,
    stream: Stream,
    written: Any,
    goes_on: Callable[[float], bool],
    log: Path = Path(os.devnull),
) -> float:
    """Give the share of a core that this process took. The searches are listed in `log`."""
    began, cpu, number = time.monotonic(), time.process_time(), 0
    queries, texts = stream.data.query, stream.data.texts
    kinds = KINDS[2:] if case.worker == "hybrid" else KINDS[:2]
    with log.open("w") as file:
        while goes_on(time.monotonic() - began):
            kind = "probe" if number % PROBE_PERIOD == 0 else kinds[number % len(kinds)]
            text = " ".join(texts[number % len(texts)].split()[:8]) if kind == "hybrid" else None
            due = began + store.period * number
            time.sleep(max(0, due - time.monotonic()))
            before = written.value
            vector = queries[number % len(queries)]
            if kind == "probe":
                [vector] = stream.vectors(before - 1, before)
            found = store.search(vector, number // 2 % 100 if kind == "filtered" else None, text)
            search = Search(number, kind, time.monotonic() - due, found, (before, written.value))
            print(json.dumps(search), file=file)
            number += 1
    return (time.process_time() - cpu) / (time.monotonic() - began)


def recall(case: Case, stream: Stream, vectors: np.ndarray, searches: list[Search]) -> float:
    """Judge each search by the state, of those that it may have seen, that fits it best."""
    shares = []
    for search in searches[:: max(1, len(searches) // JUDGED_SEARCHES)]:
        first, last = search.written[0] - case.size, search.written[1] + case.batch
        serials = np.arange(first, min(last, len(vectors)))
        scores = vectors[first:last] @ stream.data.query[search.number % len(stream.data.query)]
        if search.kind == "filtered":
            scores[serials % 100 != search.number // 2 % 100] = -np.inf
        best = np.argpartition(-scores, 500)[:500]
        ranked = serials[best[np.argsort(-scores[best])]]
        truths = (
            ranked[(ranked >= end - case.size) & (ranked < end)][:K]
            for end in range(search.written[0], last + 1, case.batch)
        )
        shares.append(max(len(set(truth) & set(search.found)) / K for truth in truths))
    return float(np.mean(shares))


def run(case: Case) -> list[str]:
    stream, context = Stream(case), multiprocessing.get_context("spawn")
    original, effort = built(case, stream)
    written, rate = context.RawValue("q", case.size), context.RawValue("d", 0)
    shared = {"written": written, "rate": rate}
    shared |= {"is_writing": context.Event(), "may_close": context.Event()}
    with tempfile.TemporaryDirectory(dir=original.parent) as home:
        folder = Path(shutil.copytree(original, Path(home) / "store"))
        os.sync()
        cache(folder)
        if case.worker == "none":
            shared["may_close"].set()
            write(case, folder, shared, stream)
            return [*"-" * 7, f"{rate.value:,.0f}", "-"]
        store = STORES[case.store](folder, read_only=case.worker in WORKERS[:2], effort=effort)
        serve(case, store, stream, written, lambda seconds: seconds < SETTLING_SECONDS)
        gc.freeze()
        quiet_megabytes = own_megabytes()
        writer: Any = context.Process(target=write, args=(case, folder, shared))
        if case.worker == "thread":
            writer = threading.Thread(target=write, args=(case, folder, shared, stream))
        writer.start()
        shared["is_writing"].wait()
        log = Path(home) / "searches"
        cpu = serve(case, store, stream, written, lambda _: writer.is_alive() > rate.value, log)
        serve(case, store, stream, written, lambda seconds: seconds < PAUSE_SECONDS)
        growth = own_megabytes() - quiet_megabytes
        shared["may_close"].set()
        writer.join()
        store.close()
        searches = [Search(*json.loads(line)) for line in log.read_text().splitlines()]
    of_kind = {kind: [s for s in searches if s.kind == kind] for kind in (*KINDS, "probe")}
    times = [[1e3 * s.delay for s in of_kind[kind]] for kind in KINDS]
    vectors = stream.vectors(0, written.value)
    recalls = [recall(case, stream, vectors, of_kind[kind]) for kind in KINDS[:2] if of_kind[kind]]
    is_found = [s.written[0] - 1 in s.found for s in of_kind["probe"]]
    is_apart = case.worker != "thread"
    return [
        *(f"{np.median(t):,.1f} / {np.quantile(t, 0.99):,.0f}" if t else "-" for t in times),
        f"{1e3 * max(s.delay for s in searches):,.0f}",
        f"{cpu:.2f}" if is_apart else "-",
        " / ".join(f"{share:.3f}" for share in recalls) or "-",
        f"{np.mean(is_found):.3f}",
        f"{rate.value:,.0f}",
        f"{growth:+,.0f}" if is_apart else "-",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", help="a data set with texts")
    parser.add_argument("size", type=int)
    parser.add_argument("--stores", nargs="*", default=list(STORES), choices=list(STORES))
    parser.add_argument("--other", nargs=2, metavar=("NAME", "PYTHON"), help="another build")
    parser.add_argument("--workers", nargs="*", default=WORKERS, choices=WORKERS)
    parser.add_argument("--batches", nargs="*", type=int, default=[1_000, 100])
    parser.add_argument("--seconds", type=float, default=60)
    arguments = parser.parse_args()
    contenders = [(store, store, sys.executable) for store in arguments.stores]
    if arguments.other:
        contenders.append(("lvqstore", arguments.other[0], arguments.other[1]))
    rows = []
    for worker in arguments.workers:
        for batch in arguments.batches[: None if worker == "read-only" else 1]:
            for store, label, python in contenders:
                if worker in WORKERS[:2] or store == "lvqstore":
                    sizes = arguments.source, arguments.size
                    case = json.dumps([*sizes, store, label, worker, batch, arguments.seconds])
                    cells = subprocess.check_output([python, "-m", __spec__.name, "--run", case])
                    rows.append([label, worker, f"{batch:,}", *json.loads(cells)])
                    print(*rows[-1], sep=" | ", flush=True)
    header = [f"{arguments.source}, {arguments.size:,}", "worker", "records a write"]
    header += [*(f"{kind}, ms" for kind in KINDS), "worst, ms", "share of a core"]
    header += ["recall, plain / filtered", "newest found", "records written a second"]
    report(f"beside-{arguments.source}", [*header, "own MB gained"], rows)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--run"]:
        print(json.dumps(run(Case(*json.loads(sys.argv[2])))))
    else:
        main()

"""Real processes on one folder for half an hour: a writer, two readers, and short jobs.

The writer and the jobs are killed, or end without `close()`. It fails if a write is lost, if a
program prints or has a status not its own, or if memory, descriptors or the folder keep growing.
"""

import argparse
import itertools
import mmap
import os
import random
import subprocess
import sys
import tempfile
import time
from collections import Counter, defaultdict
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from benchmarks import datasets
from benchmarks.measure import own_megabytes, report
from benchmarks.records import Records
from lvqstore import Collection

SOURCE, SIZE, BATCH, JOB_RECORDS = "gloss-384", 50_000, 100, 3
OWN_STATUS, KILLED = 7, -9
READERS = ("read-only", "writable")
PERIODS = 10  # Rows of the report.
_WRITE_SECONDS, _SEARCH_SECONDS = 0.1, 0.02


class Run:
    """What the programs share. Serial number `n` replaces number `n - SIZE`."""

    def __init__(self, home: Path) -> None:
        self.home, self.folder = home, home / "store"
        self.records = Records(None, source=SOURCE)
        # Mapped, so that it does not count as a program's own memory.
        self.records.data.base = np.load(datasets.DATA / SOURCE / "base.npy", mmap_mode="r")
        with (home / "counters").open("r+b") as file:  # A mapped file outlives a kill.
            counters = np.frombuffer(mmap.mmap(file.fileno(), 0), np.int64)
        self.acknowledged, self.is_over = counters[:1], counters[1:]

    def vectors(self, serials: range) -> np.ndarray:
        base = self.records.data.base
        return np.take(base, serials, axis=0, mode="wrap")

    def write_next(self, store: Collection, count: int) -> None:
        serials = range(int(self.acknowledged[0]), int(self.acknowledged[0]) + count)
        metadatas = [self.records.metadata(n % SIZE) | {"serial": n} for n in serials]
        texts = map(self.records.text, serials)
        store.upsert([n % SIZE for n in serials], self.vectors(serials), texts, metadatas)
        self.acknowledged[0] = serials.stop

    def ask(self, store: Collection, number: int, kinds: int) -> None:
        """Plain and filtered searches by turns; with three kinds, hybrid ones too."""
        data, kind = self.records.data, number % kinds
        text = " ".join(data.texts[number % len(data.texts)].split()[:8]) if kind == 2 else None
        where = {"bucket": number % 100} if kind == 1 else None
        hits = store.search(data.query[number % len(data.query)], 10, text=text, filter=where)
        assert len({hit.id for hit in hits}) == 10
        assert all(a.score >= b.score for a, b in itertools.pairwise(hits))
        assert all((where or {}).items() <= hit.metadata.items() for hit in hits)


def writer(run: Run, store: Collection, seed: int) -> None:
    """It writes in bursts, so that the store is sometimes idle."""
    choose, end = random.Random(seed), time.monotonic() + random.Random(seed).uniform(20, 200)
    while time.monotonic() < end and not run.is_over[0]:
        run.write_next(store, BATCH)
        time.sleep(choose.uniform(2, 8) if choose.random() < 0.005 else _WRITE_SECONDS)


def reader(run: Run, store: Collection, name: str) -> None:
    """A search's time counts from when it was due. The writable reader also asks hybrid ones."""
    began = time.monotonic()
    with (run.home / name).open("w") as log:
        for number in itertools.takewhile(lambda _: not run.is_over[0], itertools.count()):
            time.sleep(max(0, (due := began + number * _SEARCH_SECONDS) - time.monotonic()))
            run.ask(store, number, 2 + (name == "writable"))
            print(due, time.monotonic() - due, file=log)
            if number % 50 == 0:
                newest = int(run.acknowledged[0]) - 1
                [record] = store.get([newest % SIZE])
                assert record.metadata["serial"] >= newest, "an acknowledged write is not seen"


def job(run: Run, store: Collection, number: int) -> None:
    ids = [f"job {number} {n}" for n in range(JOB_RECORDS)]
    vectors = run.records.data.learn[np.arange(number, number + JOB_RECORDS) % 1_000]
    store.upsert(ids, vectors, metadatas=[{"job": number}] * JOB_RECORDS)
    (run.home / f"acknowledged-{number}").touch()
    run.ask(store, number, 3)
    if number % 60 == 20:
        store.consolidate()
    elif number % 60 == 50:
        store.backup(run.home / "backup", overwrite=True)


def act(home: Path, role: str, number: int) -> None:
    run = Run(home)
    store = Collection(run.folder, read_only=role == "read-only")
    if role in READERS:
        reader(run, store, role)
    else:
        {"writer": writer, "job": job}[role](run, store, number)
    if number % 3 == 1:
        store.close()
    sys.exit(OWN_STATUS)


class Supervisor:
    def __init__(self, run: Run) -> None:
        self.run, self.choose = run, random.Random(0)
        self.running: dict[str, tuple[psutil.Popen, float]] = {}  # With when to kill each.
        self.started: Counter[str] = Counter()
        self.endings: Counter[str] = Counter()
        self.peaks: dict[str, list[float]] = defaultdict(lambda: [0.0] * PERIODS)

    def start(self, role: str) -> None:
        self.started[role] += 1
        command = [sys.executable, "-m", __spec__.name, "--act", self.run.home, role]
        with (self.run.home / "output").open("a") as output:
            program = psutil.Popen(
                [*command, str(self.started[role])], stdout=output, stderr=output
            )
        lifetime = {"writer": self.choose.uniform(5, 200), "job": self.choose.uniform(0.3, 3)}
        is_doomed = role in lifetime and self.choose.random() < 0.4
        self.running[role] = program, time.monotonic() + (lifetime[role] if is_doomed else np.inf)

    def attend(self) -> None:
        """Kill those whose time has come, and judge those that have ended."""
        for role, (program, kill_at) in list(self.running.items()):
            if is_doomed := time.monotonic() >= kill_at:
                with suppress(psutil.NoSuchProcess):
                    program.kill()
            if (status := program.poll()) is not None:
                assert not (printed := (self.run.home / "output").read_text()), printed
                assert status == OWN_STATUS or (is_doomed and status == KILLED), (role, status)
                self.endings[f"{role} {'killed' if status == KILLED else 'ended'}"] += 1
                del self.running[role]
                if role == "writer":
                    self.check_records()

    def check_records(self) -> None:
        """Before later writes can hide a loss. A write under way is whole or absent."""
        with Collection(self.run.folder, read_only=True) as store:
            acknowledged = {int(f.name.split("-")[1]) for f in self.run.home.glob("acknowledged-*")}
            jobs = Counter(r.metadata["job"] for r in store.get(filter={"job": {"$gte": 0}}))
            serials = sorted(r.metadata.get("serial", -1) for r in store.iterate())[-SIZE:]
        end = serials[-1] + 1
        assert end - self.run.acknowledged[0] in (0, BATCH), "the writer's last write is lost"
        assert serials == list(range(end - SIZE, end)), "a write of the writer's is lost"
        assert acknowledged <= jobs.keys(), "a job's write is lost"
        assert set(jobs.values()) <= {JOB_RECORDS}, "a job's write is torn"

    def measure(self, period: int) -> None:
        readings = {}
        for role, (program, _) in self.running.items():
            with suppress(psutil.Error):
                if role == "job" or time.time() < program.create_time() + 3:  # Still loading.
                    continue
                readings[f"{role}: own MB"] = own_megabytes(program.pid)
                readings[f"{role}: descriptors"] = program.num_fds()
        with suppress(FileNotFoundError):
            readings["folder: MB"] = sum(f.stat().st_size for f in self.run.folder.iterdir()) / 1e6
        for name, value in readings.items():
            self.peaks[name][period] = max(self.peaks[name][period], value)

    def supervise(self, seconds: float) -> None:
        began, job_at = time.monotonic(), 0.0
        for role in READERS:
            self.start(role)
        while (elapsed := time.monotonic() - began) < seconds:
            if "writer" not in self.running:
                self.start("writer")
            if "job" not in self.running and elapsed >= job_at:
                job_at = elapsed + self.choose.uniform(2, 10)
                self.start("job")
            self.measure(int(PERIODS * elapsed / seconds))
            time.sleep(0.2)
            self.attend()
        self.run.is_over[0] = 1
        while self.running:
            assert time.monotonic() < began + seconds + 120, f"{list(self.running)} do not end"
            time.sleep(0.2)
            self.attend()
        self.check_records()


def delays_by_period(log: Path, began: float, seconds: float) -> list[str]:
    due, delays = np.loadtxt(log, unpack=True)
    periods = (PERIODS * (due - began) / seconds).astype(int)
    chosen = (1e3 * delays[periods == period] for period in range(PERIODS))
    return [f"{np.median(each):,.1f} / {np.quantile(each, 0.99):,.0f}" for each in chosen]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=30)
    seconds = 60 * parser.parse_args().minutes
    with tempfile.TemporaryDirectory(dir=datasets.DATA) as name:
        (Path(name) / "counters").write_bytes(bytes(16))
        supervisor = Supervisor(run := Run(Path(name)))
        with Collection(run.folder) as store:
            run.write_next(store, SIZE)
        os.sync()
        began = time.monotonic()
        try:
            supervisor.supervise(seconds)
        finally:
            for program, _ in supervisor.running.values():
                with suppress(psutil.NoSuchProcess):
                    program.kill()
        subprocess.run([sys.executable, "-m", "lvqstore", "check", run.folder], check=True)
        columns = {f"{r}: ms": delays_by_period(run.home / r, began, seconds) for r in READERS}
        print(f"{run.acknowledged[0] - SIZE:,} records replaced; {dict(supervisor.endings)}")
    peaks = supervisor.peaks
    columns |= {name: [f"{peak:,.0f}" for peak in each] for name, each in peaks.items()}
    minutes = [f"{seconds / 60 * (period + 1) / PERIODS:g}" for period in range(PERIODS)]
    report("soak", ["to minute", *columns], zip(minutes, *columns.values(), strict=True))
    growing = [n for n, each in peaks.items() if np.median(each[-3:]) > 1.05 * max(each[:5])]
    assert not growing, f"these do not level off: {growing}"


if __name__ == "__main__":
    if sys.argv[1:2] == ["--act"]:
        act(Path(sys.argv[2]), sys.argv[3], int(sys.argv[4]))
    else:
        main()

"""Data and oracles that the tests share."""

import hashlib
import multiprocessing
import os
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import numpy as np

from lvqstore import Collection, _process
from lvqstore._collection import handle_of
from lvqstore._system._waiting import Clock
from lvqstore._upkeep import Occasion, Task, _tasks

ROOT = Path(__file__).parent.parent
SOAK = bool(os.environ.get("LVQSTORE_SOAK"))
METRICS = ["cosine", "dot", "l2"]
ENCODINGS = ["lvq4x8", "lvq4x4", "lvq4", "lvq8", "lvq8x8", "float32"]
WINDOWS = sys.platform == "win32"
PROCESSES = multiprocessing.get_context("spawn" if WINDOWS else "fork")
other_processes = []  # Made by `apart`, and closed after each test.


def embeddings(count, dim=48, seed=0, topics=20):
    """Vectors shaped as a model's are: topics, few degrees of freedom, and an offset."""
    model = np.random.default_rng(dim)
    mixing, centres = model.normal(size=(12, dim)), model.normal(size=(topics, 12))
    random = np.random.default_rng(seed)
    latent = centres[random.integers(topics, size=count)] + 0.7 * random.normal(size=(count, 12))
    noise = 0.5 * random.normal(size=(count, dim))
    return (latent @ mixing + noise + model.normal(size=dim)).astype(np.float32)


def unit(rows):
    norms = np.linalg.norm(rows, axis=-1, keepdims=True)
    return rows / np.where(norms == 0, 1, norms)


def true_scores(base, queries, metric):
    base, queries = np.asarray(base, float), np.atleast_2d(np.asarray(queries, float))
    if metric == "cosine":
        return unit(queries) @ unit(base).T
    if metric == "dot":
        return queries @ base.T
    squared = (queries**2).sum(1)[:, None] + (base**2).sum(1) - 2 * queries @ base.T
    return -np.sqrt(np.maximum(squared, 0))


def recall(found, base, queries, metric="cosine", live=None, k=10):
    """The share of each query's true top k, among the `live` rows of base, that was found."""
    live = np.arange(len(base)) if live is None else np.asarray(live)
    truth = live[np.argsort(-true_scores(base[live], queries, metric), axis=1)[:, :k]]
    hits = [len({int(i) for i in row} & set(best)) for row, best in zip(found, truth, strict=True)]
    return np.mean(hits) / truth.shape[1]


def ids_of(items):
    return [item.id for item in items]


def search_all(collection, queries, k=10, **options):
    return [ids_of(collection.search(query, k, **options)) for query in queries]


class SteppedClock(Clock):
    """Time that passes only when something sleeps."""

    def __init__(self):
        self.time = 0.0

    def now(self):
        return self.time

    def sleep(self, seconds):
        self.time += seconds


def set_limits(**limits):
    """For the stores that this process opens from now on."""
    process = _process.current()
    process.limits = process.limits._replace(**limits)


def owner(collection):
    return handle_of(collection).store


def upkeep(collection):
    return handle_of(collection).upkeep


def view_of(collection):
    return owner(collection).view


def core(collection):
    return view_of(collection).index


def apart(path, **options):
    """Open a store in a process of its own, which is played within this one."""
    own = _process.current()
    other_processes.append(_process.Process(own.limits, own.clock, background=own.background))
    try:
        _process.switch_to(other_processes[-1])
        return Collection(path, **options)
    finally:
        _process.switch_to(own)


def process_of(collection):
    [process] = (
        p for p in (_process.current(), *other_processes) if owner(collection) in p.upkeeps
    )
    return process


def writing(collection):
    """A block that is a write transaction, with every lock that one holds."""
    return handle_of(collection).transaction()


def running_a_task(collection):
    handle = handle_of(collection)
    return handle.upkeep.on_this_thread(handle.access)


def step_upkeep(collection, idle_times=0):
    """Let so long pass on a stepped clock, and run background tasks until there is none to run."""
    store, tasks = owner(collection), []
    if idle_times:
        store.clock.sleep(idle_times * store.limits.idle_seconds)
    while (task := upkeep(collection).run_next_task()) not in (None, Task.WAIT):
        tasks.append(task)
        assert len(tasks) < 200, tasks
    return tasks


def run_tasks(collection, *tasks):
    """Run these tasks, due or not."""
    handle = handle_of(collection)
    with handle.upkeep.on_this_thread(handle.access, with_folder=not handle.access.read_only):
        for task in tasks:
            handle.enter().current()
            _tasks.run(handle.store, task, Occasion.FINISHING, handle.access)


def save_snapshot(collection):
    run_tasks(collection, Task.LINK, Task.INDEX_WORDS, Task.SAVE, Task.RECORD)


def wait_for_upkeep(collection):
    wait_until(lambda: upkeep(collection).is_at_rest)


def mappings_of(path):
    """Of the files under a path."""
    if WINDOWS:
        import psutil

        tail = os.path.join(*path.parts[-2:])
        return [m.path for m in psutil.Process().memory_maps() if tail in m.path]
    return [line for line in Path("/proc/self/maps").read_text().splitlines() if str(path) in line]


def digest(folder):
    return {f.name: hashlib.sha256(f.read_bytes()).digest() for f in Path(folder).iterdir()}


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never came true"
        time.sleep(0.01)


def run_python(code, *arguments, **environment):
    """Run code in a fresh interpreter, and give what it printed."""
    paths = os.pathsep.join([str(ROOT / "tests"), os.environ.get("PYTHONPATH", "")])
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(code), *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": paths, "PYTHONIOENCODING": "utf-8"} | environment,
        capture_output=True,
        encoding="utf-8",
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def started(function, *arguments):
    """Give a running process that has this one's fixtures, whether it is forked or spawned."""
    own = _process.current()
    arguments = own.limits, own.background, function, *arguments
    process = PROCESSES.Process(target=_with_fixtures, args=arguments)
    process.start()
    return process


def _with_fixtures(limits, background, function, *arguments):
    _process.current().limits, _process.current().background = limits, background
    function(*arguments)


def run_spawned(function, *arguments):
    """In a process that has none of this one's descriptors."""
    run_forked(function, *arguments, context=multiprocessing.get_context("spawn"))


def run_forked(function, *arguments, context=PROCESSES):
    child = context.Process(target=function, args=arguments)
    child.start()
    child.join(120)
    child.kill()
    assert child.exitcode == 0


def vectors_in(store):
    return np.array([record.vector for record in store.get(vectors=True)])

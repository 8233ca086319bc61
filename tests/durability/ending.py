"""A whole program that ends in a given way, at a given moment of a task.

Arguments: the store's folder, the task, the ending, the seconds into the task.
At that moment it prints whether the task is still under way, and the time.
"""

import asyncio
import atexit
import itertools
import os
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

TASKS = [
    "calibrate",
    "consolidate",
    "snapshot",
    "re-encode",
    "link",
    "words",
    "catch up",
    "vacuum",
    "backup",
    "write",
    "load",
]
ENDINGS = [
    "return",
    "exit",
    "exception",
    "ctrl-c",
    "daemon threads",
    "blocked daemon",
    "executor",
    "event loop",
    "forked child",
    "late users",
]
RECORDS, DIM = 4000, 64


def vectors(count, seed):
    return np.random.default_rng(seed).normal(size=(count, DIM))


def fill(store):
    store.upsert(range(RECORDS), vectors(RECORDS, 0), [f"text {i} " * 100 for i in range(RECORDS)])


def in_daemon(work):
    threading.Thread(target=work, daemon=True).start()


def for_ever(work):
    return lambda: [work(turn) for turn in itertools.count()]


def watch(owner, name, task=None):
    """Give an event that is set while the function runs; with this task, if one is given."""
    running, real = threading.Event(), getattr(owner, name)

    def watched(*arguments, **options):
        if task is not None and task not in arguments:
            return real(*arguments, **options)
        running.set()
        try:
            return real(*arguments, **options)
        finally:
            running.clear()

    setattr(owner, name, watched)
    return running


def begin(task, folder):
    """Give the store, what is set during the task, and work that the program must do for it."""
    from lvqstore import Collection
    from lvqstore._handle import Handle
    from lvqstore._records import check_rows
    from lvqstore._storage import _sqlite
    from lvqstore._store import OpenStore, View, _copies
    from lvqstore._upkeep import Task, _tasks
    from lvqstore._vectors import _snapshots
    from support import apart, set_limits, writing

    set_limits(idle_seconds=0.02)
    store = Collection(folder)
    store.upsert(["acknowledged"], vectors(1, 1))
    if task == "calibrate":
        running = watch(_tasks, "run", Task.CALIBRATE)
        for query in vectors(200, 2):
            store.search(query)
        return store, running, None
    if task == "consolidate":
        running = watch(_tasks, "run", Task.CONSOLIDATE)
        store.delete(range(0, RECORDS, 3))
        return store, running, None
    if task == "snapshot":
        running = watch(_tasks, "run", Task.SAVE)
        store.upsert(range(100), vectors(100, 3))
        return store, running, None
    if task == "re-encode":
        running = watch(OpenStore, "build")
        with writing(store) as transaction:
            transaction.reconfigure({"encoding": "lvq8"})
        return store, running, None
    if task in ("link", "words"):
        running = watch(_tasks, "run", Task.LINK if task == "link" else Task.INDEX_WORDS)
        store.upsert(range(1500), vectors(1500, 4), [f"文字{i} {i}x " * 50 for i in range(1500)])
        return store, running, None
    if task == "catch up":
        other = apart(folder)
        with writing(other) as transaction:
            transaction.upsert(check_rows(range(1500), vectors(1500, 4)))
            running = watch(View, "apply")
        return store, running, None
    if task == "vacuum":
        return store, watch(_sqlite, "vacuum"), lambda n: (store.delete([n]), store.consolidate())
    if task == "backup":
        running = watch(_copies, "back_up")
        return store, running, lambda _: store.backup(f"{folder}-copy", overwrite=True)
    if task == "write":
        return store, watch(Handle, "upsert"), lambda n: store.upsert(range(999), vectors(999, n))
    return store, watch(_snapshots, "load"), lambda _: apart(folder).close()


def block_in_a_write(store, inside):
    from support import owner, writing

    with writing(store), owner(store).read_view():
        inside.set()
        time.sleep(600)


class ClosesWhenCollected:
    def __init__(self, store):
        self.store = store

    def __del__(self):
        self.store.close()


def main(folder, task, ending, seconds):
    global kept
    late = []
    atexit.register(lambda: [work() for work in late])  # Runs after the store's own handler.
    store, running, work = begin(task, folder)
    query = vectors(1, 5)[0]

    def await_the_moment():
        running.wait(2)
        time.sleep(seconds)
        print(int(running.is_set()), time.time(), flush=True)

    if ending == "ctrl-c":
        in_daemon(lambda: (await_the_moment(), os.kill(os.getpid(), signal.SIGINT)))
        for_ever(work or (lambda _: store.search(query)))()
    if work is not None:
        in_daemon(for_ever(work))
    if ending == "daemon threads":
        in_daemon(for_ever(lambda _: store.search(query, text="text", filter={"a": {"$ne": 1}})))
        in_daemon(for_ever(lambda n: store.upsert([f"d{n}"], query[None])))
        in_daemon(for_ever(lambda _: type(store)(folder).count()))
    if ending == "executor":
        pool = ThreadPoolExecutor(4)
        for _ in range(50):
            pool.submit(store.search, query)
    if ending == "event loop":

        async def serve():
            tasks = [asyncio.create_task(asyncio.to_thread(store.search, query)) for _ in range(50)]
            await asyncio.to_thread(await_the_moment)
            return tasks

        asyncio.run(serve())
        return
    await_the_moment()
    if ending == "blocked daemon":  # In a write, with every lock that a call can hold.
        inside = threading.Event()
        in_daemon(lambda: block_in_a_write(store, inside))
        inside.wait(1)
    if ending in ("blocked daemon", "late users"):
        kept = ClosesWhenCollected(store)
    if ending == "late users":
        late.append(lambda: store.upsert(["late"], query[None]))
    if ending == "forked child" and (child := os.fork()) != 0:
        assert os.waitpid(child, 0)[1] == 0
    elif ending == "forked child":
        store.upsert(["late"], query[None])
    if ending == "exit":
        sys.exit(3)
    if ending == "exception":
        raise RuntimeError


if __name__ == "__main__":
    sys.excepthook = lambda kind, *_: print(kind.__name__)  # So that stderr is the store's alone.
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    main(*sys.argv[1:4], float(sys.argv[4]))

"""However a program ends, and in whatever task, it exits promptly and silently."""

import ast
import collections
import itertools
import os
import random
import shutil
import signal
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import ending
import pytest

from lvqstore import Collection
from support import ROOT, SOAK, WINDOWS, run_python

EXIT_CODES = {"exit": 3, "exception": 1, "ctrl-c": -signal.SIGINT}
LONGEST_PAUSE = {"snapshot": 0.004, "load": 0.002, "backup": 0.02, "vacuum": 0.04}


def test_programs_that_end_at_random_moments_of_each_task(tmp_path):
    with Collection(tmp_path / "seed") as seed:
        ending.fill(seed)
        seed.consolidate()

    def run(number, case):
        task, how = case
        folder = shutil.copytree(tmp_path / "seed", tmp_path / str(number) / "store")
        pause = random.Random(number).uniform(0, LONGEST_PAUSE.get(task, 0.08))
        done = subprocess.run(
            [
                sys.executable,
                "-W",
                "ignore:This process",
                ending.__file__,
                folder,
                *case,
                str(pause),
            ],
            env=os.environ | {"PYTHONPATH": str(ROOT / "tests")},
            capture_output=True,
            text=True,
            timeout=120,
        )
        exited_at = time.time()
        assert (done.stderr, done.returncode) == ("", EXIT_CODES.get(how, 0)), (case, done.stdout)
        with Collection(folder, read_only=True) as store:
            assert store.get(["acknowledged"])
            assert len(store.get(["late"])) == (how in ("late users", "forked child"))
        shutil.rmtree(folder.parent)
        was_in_task, ended_at = done.stdout.split()[:2]
        return task, int(was_in_task), exited_at - float(ended_at)

    endings = [e for e in ending.ENDINGS if not (WINDOWS and e in ("ctrl-c", "forked child"))]
    cases = list(itertools.product(ending.TASKS, endings))
    cases = list(itertools.islice(itertools.cycle(cases), 1000)) if SOAK else cases[::3]
    with warnings.catch_warnings(action="error"), ThreadPoolExecutor(2) as pool:
        results = list(pool.map(run, itertools.count(), cases))
    inside = collections.Counter(task for task, was_in_task, _ in results if was_in_task)
    delays = sorted(delay for _, _, delay in results)
    print(f"\n{len(results)} endings, of which inside the task: {dict(inside)}")
    print(f"seconds to exit: median {delays[len(delays) // 2]:.2f}, worst {delays[-1]:.2f}")
    assert set(inside) == set(ending.TASKS) if SOAK else inside


@pytest.mark.parametrize(
    "lock",
    [
        "_process.current()._lock",
        "_process.current()._thread._lock",
        "_pool._process.lock",
        "_pool._process._creation",
        "owner(store)._task_lock",
        "owner(store)._view_lock",
        "owner(store).writer._lock",
        "owner(store).connections.pool.members[0].lock",
    ],
)
def test_exit_needs_no_lock_that_a_daemon_thread_holds(folder, lock):
    code = f"""
        import sys, threading, time, lvqstore
        from lvqstore import _process
        from lvqstore._storage import _pool
        from support import owner, set_limits
        set_limits(exit_seconds=0.2)
        store = lvqstore.Collection(sys.argv[1])
        store.upsert(["a"], [[1.0]])
        held = threading.Event()
        source = "with lock: held.set(); sleep(600)"  # Its frame must not keep the store alive.
        names = dict(lock={lock}, held=held, sleep=time.sleep)
        threading.Thread(target=exec, args=(source, names), daemon=True).start()
        held.wait()
    """
    run_python(code, folder)
    assert Collection(folder).count() == 1


@pytest.mark.parametrize("path", ["sys.argv[1]", "None"])
def test_a_finaliser_that_uses_a_store_that_daemon_threads_were_using(folder, path):
    code = f"""
        import sys, threading, time, lvqstore
        class Flusher:
            def __init__(self, store):
                self.store, self.refusal = store, lvqstore.ClosedError
            def __del__(self):
                try:
                    self.store.upsert(["b"], [[1.0]], metadatas=[dict(n=1)])
                    self.store.count(dict(n=1))
                except self.refusal:
                    pass
        flusher = Flusher(lvqstore.Collection({path}))
        flusher.store.upsert(range(500), [[1.0]] * 500, metadatas=[dict(n=1)] * 500)
        source = "while True: store.search([1.0], filter=dict(n=1))"
        for _ in range(4):
            arguments = source, dict(store=flusher.store)
            threading.Thread(target=exec, args=arguments, daemon=True).start()
        time.sleep(0.1)
    """
    assert run_python(code, folder) == ""


@pytest.mark.parametrize(
    "call",
    [
        "index.ids()",  # Makes an array.
        "index.slots_of(narrow)",  # Converts one.
        "index.search(rows[::2], 1, 0)",
        "index.search(rows[:, :1], 1, 0)",  # Raises.
    ],
)
def test_daemon_threads_that_are_handing_arrays_to_native_code(call):
    code = f"""
        import contextlib, threading, time, numpy as np
        from lvqstore import InvalidArgumentError, _native
        index = _native.Index(_native.Options(8, 0, 4, 8, 1, 16, 32, 10**6), 1)
        rows, narrow = np.ones((1000, 8), np.float32), np.arange(50_000, dtype=np.int32)
        batch = _native.Batch(index)
        index.stage(batch, rows)
        index.publish(batch, np.arange(1000), np.arange(0), (1, 1))
        def work():
            while True:
                with contextlib.suppress(InvalidArgumentError):
                    {call}
        for _ in range(8):
            threading.Thread(target=work, daemon=True).start()
        time.sleep(0.02)
    """
    for _ in range(40 if SOAK else 4):
        assert run_python(code) == ""


def may_call_blas(node):
    if isinstance(node, ast.Call) and ".linalg." in (name := ast.unparse(node.func)):
        return not (name.endswith(".norm") and any(k.arg == "axis" for k in node.keywords))
    products = {"dot", "vdot", "vecdot", "inner", "matmul", "matvec", "vecmat", "tensordot"}
    built_on_them = {"cov", "corrcoef", "polyfit", "convolve", "correlate"}
    is_named = isinstance(node, ast.Attribute) and node.attr in products | built_on_them
    return is_named or isinstance(node, ast.MatMult)


def test_the_source_never_calls_blas():
    """OpenBLAS frees its state at exit. A daemon thread in it then crashes, once in thousands."""
    for sample in ("a @ b", "a.dot(b)", "np.linalg.norm(a)"):
        assert any(map(may_call_blas, ast.walk(ast.parse(sample))))
    for file in [*(ROOT / "engine").rglob("*.py"), *(ROOT / "integrations").rglob("*.py")]:
        assert not any(map(may_call_blas, ast.walk(ast.parse(file.read_bytes())))), file


def test_exit_ends_the_log_and_saves_a_dropped_store(folder):
    code = """
        import sys, lvqstore, support
        lvqstore.Collection(sys.argv[1]).upsert(range(3000), support.embeddings(3000))
    """
    run_python(code, folder)
    assert sorted(file.name for file in folder.iterdir()) == ["index.lvq", "records.sqlite"]

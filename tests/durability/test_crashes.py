"""Kills, interrupts, power cuts and failing disks."""

import collections
import errno
import json
import random
import signal
import subprocess
import time
import warnings

import pytest
from workload import advanced, apply, state_of, step

from lvqstore import Collection, _native
from lvqstore._cli._check import find_problems
from lvqstore._storage import _commits
from support import PROCESSES, ROOT, SOAK, WINDOWS, run_python, started, wait_until

PHASES = ["open", "upsert", "delete", "consolidate", "close"]


def work_until_killed(folder, done, phase):
    while True:
        phase.value = 0
        store = Collection(folder)
        for _ in range(6):
            phase.value = PHASES.index(step(done.value)[0])
            apply(store, done.value)
            done.value += 1
        phase.value = 4
        store.close()


def test_kills_lose_no_acknowledged_write_and_tear_no_batch(folder, graph, eager_upkeep, mapping):
    Collection(folder).close()
    done, phase = PROCESSES.RawValue("q", 0), PROCESSES.RawValue("q", 0)
    chance, model, known, hit = random.Random(0), {}, 0, collections.Counter()
    for _ in range(1000 if SOAK else 40):
        phase.value = -1
        worker = started(work_until_killed, folder, done, phase)
        wait_until(lambda: phase.value >= 0)
        time.sleep(chance.uniform(0, 0.5 if WINDOWS else 0.15))
        worker.kill()
        worker.join()
        assert worker.exitcode < 0
        hit[PHASES[phase.value]] += 1
        for number in range(known, done.value):
            model = advanced(model, number)
        known = done.value
        # Read-only, so that the recovery is left for the next worker to be killed in.
        with warnings.catch_warnings(action="error"), Collection(folder, read_only=True) as store:
            assert state_of(store) in (model, advanced(model, known))
    print(f"\nkills by phase: {dict(hit)}; {known} calls acknowledged")
    assert known > 0
    assert find_problems(folder) == []
    with Collection(folder) as store:
        store.consolidate()
    assert sorted(file.name for file in folder.iterdir()) == ["index.lvq", "records.sqlite"]


@pytest.mark.parametrize("in_memory", [False, True])
@pytest.mark.posix("timer signals")
def test_interrupts_at_random_moments(folder, graph, in_memory):
    store, chance = Collection(None if in_memory else folder), random.Random(0)
    model, interrupted, kept = {}, 0, []
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        for number in range(2000 if SOAK else 120):
            after = advanced(model, number)
            try:
                signal.setitimer(signal.ITIMER_REAL, chance.uniform(1e-5, 0.008))
                apply(store, number)
                signal.setitimer(signal.ITIMER_REAL, 0)
            except KeyboardInterrupt as interrupt:
                kept.append(interrupt)  # As a notebook keeps the traceback, and its frames.
                interrupted += 1
                allowed = (model, after)
            else:
                allowed = (after,)
            model = state_of(store)
            assert model in allowed
            assert store.count({"step": {"$gte": 0}}) == len(model)
    finally:
        signal.signal(signal.SIGALRM, previous)
    assert interrupted > 0
    store.close()


@pytest.mark.parametrize("number", [0, 1, 2, 3, 4, 5])
@pytest.mark.parametrize("fault", ["before the commit", "after the commit"])
def test_running_out_of_memory_never_parts_the_database_from_the_index(
    folder, graph, monkeypatch, fault, number
):
    store, model = Collection(folder), {}
    for earlier in range(number):
        apply(store, earlier)
        model = advanced(model, earlier)
    store.count({"step": 0})

    def fail(*_):
        raise MemoryError

    target = (
        (_commits, "append_commit") if fault == "before the commit" else (_native.Index, "publish")
    )
    with monkeypatch.context() as patch:
        patch.setattr(*target, fail)
        with pytest.raises(MemoryError):
            apply(store, 0)
    expected = model if fault == "before the commit" else advanced(model, 0)
    assert state_of(store) == expected
    assert store.count({"step": 0}) == list(expected.values()).count(0)


@pytest.fixture(scope="module")
def on_faulty_disk(tmp_path_factory):
    """Runs code that has `disk` (tests/native/faulty_disk.cpp), `folder` and the workload."""
    library = tmp_path_factory.mktemp("disk") / "faulty_disk.so"
    source = ROOT / "tests/native/faulty_disk.cpp"
    subprocess.run(
        ["c++", "-std=c++20", "-shared", "-fPIC", "-o", library, source, "-ldl"], check=True
    )
    preamble = f"""
        import ctypes, json, os, sys, warnings
        sys.path.insert(0, {str(ROOT / "tests/durability")!r})
        from workload import *
        from support import save_snapshot, set_limits
        import lvqstore
        set_limits(exact_below=0, most_scanned=0)
        lvqstore._process.current().background = False
        warnings.simplefilter("error", RuntimeWarning)
        disk, folder, *rest = ctypes.CDLL(None), *sys.argv[1:]
        names = [os.fsencode(name) for name in (folder, *rest)] + [None]
        os.mkdir(folder)
        disk.disk_watch(*names[:2])
    """
    return lambda code, *paths: json.loads(
        run_python(
            preamble + code + "\n        disk.disk_watch(None, None)",
            *paths,
            LD_PRELOAD=str(library),
        )
    )


@pytest.mark.parametrize("error", [errno.EIO, errno.ENOSPC])
@pytest.mark.posix("LD_PRELOAD")
def test_a_failure_at_each_file_operation(on_faulty_disk, folder, error):
    # EIO fails one operation. ENOSPC fails all from there on, until there is room again.
    count = 1 if error == errno.EIO else 10**6
    failures = on_faulty_disk(
        f"""
        store, model, failures = lvqstore.Collection(folder), {{}}, {{}}
        writes = (number for number in range(10**6) if step(number)[0] == "upsert")
        for name in ("upsert", "snapshot", "consolidate")[: 2 + {SOAK}]:
            for spared in range(10**6):
                number = next(writes)
                after = advanced(model, number)
                if name != "upsert":
                    apply(store, number)
                    model = after
                disk.disk_fail(spared, {count}, {error})
                try:
                    if name == "upsert":
                        apply(store, number)
                    else:
                        save_snapshot(store) if name == "snapshot" else store.consolidate()
                    allowed = [after]
                except lvqstore.StorageError:
                    allowed = [model, after]
                if disk.disk_fail(0, 0, 0) == {count}:
                    failures[name], model = spared, after
                    break
                model = state_of(store)
                assert model in allowed
                store.close()
                store = lvqstore.Collection(folder)
                model = state_of(store)
                assert model in allowed
        print(json.dumps(failures))
        """,
        folder,
    )
    print(f"\noperations failed in turn with {errno.errorcode[error]}: {failures}")
    assert min(failures.values()) >= 10
    assert find_problems(folder) == []


@pytest.mark.posix("LD_PRELOAD")
def test_a_full_disk_is_an_error_and_writes_work_once_there_is_room(on_faulty_disk, folder):
    message = on_faulty_disk(
        f"""
        store = lvqstore.Collection(folder)
        apply(store, 0)
        disk.disk_fail(0, 10**6, {errno.ENOSPC})
        try:
            store.upsert(["more"], POOL[:1])
        except lvqstore.StorageError as error:
            print(json.dumps(str(error)))
        assert state_of(store) == advanced({{}}, 0)
        disk.disk_fail(0, 0, 0)
        lvqstore._storage._pool.retire_idle()
        disk.disk_fail(0, 10**6, {errno.ENOSPC})
        assert state_of(store) == advanced({{}}, 0)  # Though there is no room to start a log.
        try:
            store.clear()
        except lvqstore.StorageError as error:
            assert error.errno == {errno.ENOSPC}
        disk.disk_fail(0, 0, 0)
        assert store.count()
        store.upsert(["more"], POOL[:1])
        assert store.get(["more"])
        """,
        folder,
    )
    assert "full" in message


@pytest.mark.posix("LD_PRELOAD")
def test_a_kill_at_each_step_of_an_upgrade(on_faulty_disk, folder):
    """Recovery may not link again what the old snapshot holds."""
    old = ROOT / "tests/formats/1/store"
    kills = on_faulty_disk(
        f"""
        import multiprocessing, pathlib, shutil, unittest.mock
        from lvqstore._cli._check import find_problems
        @unittest.mock.patch.object(lvqstore._store.OpenStore, "build", None)
        def contents(**options):
            with lvqstore.Collection(folder, **options) as store:
                records = store.get(vectors=True)
                assert len(store.search(records[5].vector, 99)) == len(records)
                assert len(store.search(text="cafe", k=99)) == 37
                return [(r.id, r.text, r.metadata, r.vector.tolist()) for r in records]
        def upgrade(spared):
            disk.disk_fail(spared, 1, -{signal.SIGKILL:d})
            with lvqstore.Collection(folder) as store:
                store.upsert(["new"], [[1.0] * 9])
                store.consolidate()
        for spared in range(10**6):
            shutil.rmtree(folder)
            shutil.copytree({str(old)!r}, folder)
            before = contents(read_only=True)
            child = multiprocessing.get_context("fork").Process(target=upgrade, args=(spared,))
            child.start()
            child.join()
            after = contents(read_only=True)
            assert after in (before, [*before, ("new", None, {{}}, [1.0] * 9)])
            assert contents() == after and find_problems(pathlib.Path(folder)) == []
            if child.exitcode == 0:
                break
            assert child.exitcode == -{signal.SIGKILL:d}
        print(spared)
        """,
        folder,
    )
    print(f"\nan upgrade killed at each of {kills} file operations")
    assert kills >= 30
    assert (folder / "index.lvq").read_bytes()[8] == 3
    assert (folder / "records.sqlite").read_bytes()[60:64] == bytes([0, 0, 0, 3])


def folders_after_power_cuts(journal):
    """Yield (sync number, {name: bytes}) with only synced data, and with either names."""
    contents, synced_names = {}, {}
    for number in range(1, len(list(journal.glob("*.names"))) + 1):
        lines = (journal / f"{number}.names").read_text().splitlines()
        names = {name: inode for inode, name in (line.split(" ", 1) for line in lines)}
        if (journal / f"{number}.data").exists():
            inode, data = (journal / f"{number}.data").read_bytes().split(b"\n", 1)
            contents[inode.decode()] = data
        else:
            synced_names = names
        for kept in (synced_names, names):
            yield number, {name: contents.get(inode, b"") for name, inode in kept.items()}


@pytest.mark.parametrize("sync", [True, False])
@pytest.mark.posix("LD_PRELOAD")
def test_a_power_cut_after_any_sync(on_faulty_disk, folder, tmp_path, graph, sync):
    steps = 150 if SOAK else 20
    (tmp_path / "journal").mkdir()
    syncs_at_return = on_faulty_disk(
        f"""
        store, syncs = lvqstore.Collection(folder, sync={sync}), []
        for number in range({steps}):
            apply(store, number)
            syncs.append(disk.disk_syncs())
            if number % 5 == 0:
                save_snapshot(store)
            if number % 8 == 7:
                store.close()
                store = lvqstore.Collection(folder, sync={sync})
        print(json.dumps(syncs))
        """,
        folder,
        tmp_path / "journal",
    )
    models = [{}]
    for number in range(steps):
        models.append(advanced(models[-1], number))
    lost = cuts = 0
    for cuts, (number, files) in enumerate(folders_after_power_cuts(tmp_path / "journal"), 1):
        survivor = tmp_path / f"cut{cuts}"
        survivor.mkdir()
        for name, data in files.items():
            (survivor / name).write_bytes(data)
        acknowledged = sum(syncs <= number for syncs in syncs_at_return)
        with (
            warnings.catch_warnings(action="error" if sync else "ignore"),
            Collection(survivor) as store,
        ):
            state = state_of(store)
        assert state in models[: acknowledged + 2]
        lost += state not in models[acknowledged:]
    print(f"\n{cuts} power cuts with sync={sync}: {lost} lost an acknowledged write")
    assert cuts > steps
    assert lost == 0 if sync else lost > 0  # The second shows that the simulation can see a loss.

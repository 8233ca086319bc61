"""No acknowledged write is lost to what the rest of the program, or another process, does."""

import collections
import ctypes
import itertools
import os
import random
import shutil
import signal
import sqlite3
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import apsw
import pytest
from workload import POOL, advanced, apply, state_of

import lvqstore
from lvqstore import Collection, _native
from lvqstore._cli._check import find_problems
from lvqstore._storage import _database_file, _pool, _transactions
from support import (
    PROCESSES,
    SOAK,
    apart,
    ids_of,
    owner,
    run_forked,
    run_python,
    wait_for_upkeep,
    writing,
)

VISIT = """
    import sys, lvqstore
    with lvqstore.Collection(sys.argv[1]) as store:
        store.upsert(["visit"], [[1]])
"""


def read_files(folder):
    for file in list(folder.iterdir()):
        with suppress(FileNotFoundError):
            file.read_bytes()


def read_with_another_sqlite(folder):
    with closing(sqlite3.connect(folder / "records.sqlite")) as connection:
        connection.execute("SELECT count(*) FROM records").fetchall()


@pytest.mark.parametrize("meddle", [read_files, read_with_another_sqlite])
def test_the_program_reads_its_own_store_and_another_process_visits(folder, meddle):
    store = Collection(folder)
    store.upsert(["before"], [[1]])
    meddle(folder)
    run_python(VISIT, folder)
    store.upsert(["after"], [[1]])
    found = "import sys, lvqstore; print(*(r.id for r in lvqstore.Collection(sys.argv[1]).get()))"
    assert run_python(found, folder) == "before visit after"


def test_reading_the_files_in_the_middle_of_a_write_keeps_other_writers_out(folder):
    store = Collection(folder)
    store.upsert(["a"], [[1]])
    rival = """
        import sys, lvqstore
        try:
            lvqstore.Collection(sys.argv[1], timeout=0.05).clear()
        except lvqstore.LockTimeoutError:
            print("kept out")
    """
    with writing(store):
        read_files(folder)
        assert run_python(rival, folder) == "kept out"


@pytest.mark.posix("/proc")
def test_other_databases_keep_their_own_kind_of_lock(tmp_path, folder):
    Collection(folder).upsert(["a"], [[1]])
    with closing(apsw.Connection(str(tmp_path / "theirs"))) as theirs, open("/proc/locks") as table:
        theirs.execute("CREATE TABLE t (a); BEGIN IMMEDIATE")
        locks = [line.split() for line in table]
    for file, kind in [(tmp_path / "theirs", "POSIX"), (folder / "records.sqlite", "OFDLCK")]:
        assert {lock[1] for lock in locks if lock[5].endswith(f":{file.stat().st_ino}")} == {kind}


@pytest.mark.posix("fork")
def test_children_forked_without_pythons_handlers_take_turns(folder):
    code = """
        import ctypes, os, sys, lvqstore, support
        store = lvqstore.Collection(sys.argv[1])
        store.upsert(["parent"], [[1]])
        support.wait_for_upkeep(store)
        children = []
        for name in "ab":
            if (child := ctypes.PyDLL(None).fork()) == 0:  # As uWSGI does.
                for number in range(150):
                    store.upsert([f"{name}{number}"], [[1]])
                os._exit(0)
            children.append(child)
        store.close()
        assert [os.waitpid(child, 0)[1] for child in children] == [0, 0]
    """
    run_python(code, folder)
    assert (Collection(folder).count(), find_problems(folder)) == (301, [])


@pytest.mark.posix("fork")
def test_a_child_forked_that_way_does_not_keep_a_dead_parents_lock(folder):
    code = """
        import ctypes, os, sys, time, lvqstore, support
        store = lvqstore.Collection(sys.argv[1])
        store.upsert(["a"], [[1]])
        support.wait_for_upkeep(store)
        if (child := ctypes.PyDLL(None).fork()) == 0:
            os.closerange(1, 3)
            time.sleep(60)
        print(child, flush=True)
        with support.writing(store):
            os._exit(0)
    """
    child = int(run_python(code, folder))
    try:
        assert Collection(folder, timeout=0).delete(["a"]) == 1
    finally:
        os.kill(child, signal.SIGKILL)


@pytest.mark.posix("fork")
def test_a_child_forked_inside_a_call_is_refused_and_the_parent_goes_on(folder):
    store = Collection(folder)
    store.upsert(["a"], [[1]])

    def child():
        with ThreadPoolExecutor(1) as pool:
            assert "forked in the middle" in str(pool.submit(store.count).exception())

    with writing(store) as transaction:
        run_forked(child)
        transaction.clear()
    assert store.count() == 0


def test_the_applications_own_apsw_connection_opens_the_file_first(folder):
    Collection(folder).close()
    with closing(apsw.Connection(str(folder / "records.sqlite"))) as theirs:
        list(theirs.execute("SELECT * FROM commits"))
        store = Collection(folder)
        read_files(folder)
        run_python(VISIT, folder)
        store.upsert(["after"], [[1]])
        assert ids_of(store.get()) == ["visit", "after"]


@pytest.mark.posix("to move or remove open files")
def test_a_store_opened_under_its_new_name_leaves_its_successor_alone(folder, tmp_path):
    old = Collection(folder)
    old.upsert(["old"], [[1]])
    folder.rename(tmp_path / "archive")
    archive, new = Collection(tmp_path / "archive"), Collection(folder)
    new.upsert(["before"], [[1]])
    old.close()
    archive.close()
    run_python(VISIT, folder)
    new.upsert(["after"], [[1]])
    assert ids_of(new.get()) == ["before", "visit", "after"]


@pytest.mark.posix("to move or remove open files")
def test_a_write_to_a_removed_log_is_not_acknowledged(folder, no_upkeep):
    store = Collection(folder)
    store.upsert(["before"], [[1]])
    (folder / "records.sqlite-wal").unlink()
    with pytest.raises(lvqstore.StorageError, match="-wal was removed"):
        store.upsert(["refused"], [[1]])
    store.upsert(["after"], [[1]])
    assert ids_of(apart(folder).get(["before", "after"])) == ["before", "after"]


@pytest.mark.posix("fork")
def test_a_checkpoint_that_another_process_overtakes(folder, no_upkeep):
    """SQLite's WAL-reset bug: the log is reset just after a checkpoint has read its header."""
    store, acknowledged = Collection(folder, dim=1), ["big"]
    ours, theirs = PROCESSES.Pipe()

    def write_on_request():
        other = Collection(folder)
        for name in iter(theirs.recv, None):
            theirs.send(other.upsert([name], [[1]]))

    rival = PROCESSES.Process(target=write_on_request)
    rival.start()
    pointer = ctypes.c_void_p
    lock_type = ctypes.CFUNCTYPE(ctypes.c_int, pointer, *[ctypes.c_int] * 3)
    unfetch_type = ctypes.CFUNCTYPE(ctypes.c_int, pointer, ctypes.c_int64, pointer)
    shm_lock, unfetch = 14, 18  # Their places in sqlite3_io_methods.
    file = pointer()
    owner(store).connections.run(
        lambda c: c.file_control("main", apsw.SQLITE_FCNTL_FILE_POINTER, ctypes.addressof(file))
    )
    methods_of_file = pointer.from_address(file.value)
    original = methods_of_file.value
    methods = (pointer * 19).from_buffer_copy(
        ctypes.string_at(original, 19 * ctypes.sizeof(pointer))
    )

    def overtaken_before(place, kind, applies):
        real = kind(methods[place])

        @kind
        def call(*arguments):
            if applies(*arguments[1:]):
                acknowledged.append(f"rival{len(acknowledged)}")
                ours.send(acknowledged[-1])
                ours.recv()
            return real(*arguments)

        methods[place] = ctypes.cast(call, pointer)
        return call

    checkpoint_lock = (1, 1, apsw.SQLITE_SHM_LOCK | apsw.SQLITE_SHM_EXCLUSIVE)
    hooks = [
        overtaken_before(
            shm_lock, lock_type, lambda *a: a == checkpoint_lock and len(acknowledged) == 1
        ),
        overtaken_before(unfetch, unfetch_type, lambda *_: len(acknowledged) == 2),
    ]
    methods_of_file.value = ctypes.addressof(methods)
    try:
        store.upsert(["big"], [[1]], payloads=[bytes(_transactions.WAL_BYTES + 2**20)])
    finally:
        methods_of_file.value = original
        ours.send(None)
    rival.join()
    assert len(acknowledged) == 1 + len(hooks)
    for number in range(20):
        store.upsert([number], [[1]])
        acknowledged.append(str(number))
    store.close()
    assert ids_of(Collection(folder).get(acknowledged)) == acknowledged


def test_a_sqlite_with_that_bug_is_refused(folder, monkeypatch):
    monkeypatch.setattr(apsw, "sqlite_lib_version", lambda: "3.51.2")
    with pytest.raises(lvqstore.StorageError, match=r"3\.51\.2.*lose commits"):
        Collection(folder)


def test_consolidate_waits_out_other_checkpoints(folder, monkeypatch):
    monkeypatch.setattr(_transactions, "WAL_BYTES", 0)  # Every write checkpoints.
    store, rival, done = Collection(folder), apart(folder), threading.Event()
    store.upsert(range(60), POOL[:60], payloads=[bytes(50_000)] * 60)

    def keep_writing():
        while not done.wait(0.001):
            rival.upsert(["rival"], POOL[:1])

    with ThreadPoolExecutor(1) as pool:
        writing = pool.submit(keep_writing)
        try:
            for number in range(30):
                store.delete([number])
                store.consolidate()
        finally:
            done.set()
        writing.result()
    assert store.count() == 31


@pytest.mark.posix("/proc")
def test_the_copy_that_consolidate_makes_is_on_the_stores_disk(folder, tmp_path):
    (tmp_path / "system").mkdir()
    code = """
        import os, sys, lvqstore
        from lvqstore._storage import _database_file, _sqlite, _transactions
        from lvqstore._system import _waiting
        _sqlite._STEPS_BETWEEN_POLLS = 100
        _database_file._READING_CACHE_KIB = _transactions._WRITING_CACHE_KIB = 100
        store, seen = lvqstore.Collection(sys.argv[1], sync=False), set()
        store.upsert(range(2000), [[1]] * 2000, payloads=[bytes(2000)] * 2000)
        store.delete([0])
        links = lambda: [f"/proc/self/fd/{number}" for number in os.listdir("/proc/self/fd")]
        with _waiting.cancellable(lambda: seen.update(map(os.path.realpath, links()))):
            store.consolidate()
        print(*{os.path.dirname(name) for name in seen if name.endswith("(deleted)")})
    """
    assert run_python(code, folder, SQLITE_TMPDIR=str(tmp_path / "system")) == str(folder)
    assert sorted(os.listdir(folder)) == ["index.lvq", "records.sqlite"]


@pytest.mark.posix("symbolic links")
def test_a_database_behind_a_symbolic_link(folder, tmp_path, monkeypatch):
    for module in (_database_file, _transactions):
        monkeypatch.setattr(module, "WAL_BYTES", 2**20)
    Collection(folder).close()
    (folder / "records.sqlite").rename(tmp_path / "real")
    (folder / "records.sqlite").symlink_to(tmp_path / "real")
    reader, writer = apart(folder, read_only=True), Collection(folder, sync=False)
    for number in range(30):
        writer.upsert(["a"], [[1]], metadatas=[{"n": number}], payloads=[os.urandom(2**18)])
        assert reader.get()[0].metadata == {"n": number}
    assert (tmp_path / "real-wal").stat().st_size < min(2**22, writer.stats()["disk_bytes"])
    (tmp_path / "real").unlink()
    with pytest.raises(lvqstore.StorageError, match="link to a file that is missing"):
        Collection(folder)


def contents(folder):
    """A connection that is opening as the folder changes may start a log there, and add nothing."""
    with suppress(FileNotFoundError):
        assert (folder / "records.sqlite-wal").read_bytes() == b""
    return [(folder / name).read_bytes() for name in ("records.sqlite", "index.lvq")]


@pytest.mark.parametrize("read_only", [False, True])
@pytest.mark.parametrize("change", ["removed", "renamed", "rebuilt", "swapped", "relinked"])
@pytest.mark.posix("to move or remove open files")
def test_a_folder_that_changes_under_a_handle(tmp_path, eager_upkeep, caplog, change, read_only):
    path, old, new = tmp_path / "current", tmp_path / "old", tmp_path / "new"
    for place, name in [(old, "withdrawn"), (new, "fresh")]:
        with Collection(place) as store:
            store.upsert([name], [[1]], [name])
    path.symlink_to(old) if change == "relinked" else old.rename(path)
    store = Collection(path, read_only=read_only)
    calls = [
        lambda: store.search([1]),
        lambda: store.search(text="withdrawn"),
        lambda: store.upsert(["a"], [[1]]),
        lambda: store.backup(tmp_path / "copy"),
        *(store.get, store.count, store.stats, store.clear, store.consolidate),
    ]
    with ThreadPoolExecutor(1) as used_before, ThreadPoolExecutor(1) as never_used:
        assert used_before.submit(store.count).result() == 1
        if change in ("removed", "rebuilt"):
            shutil.rmtree(path)
        else:
            path.rename(tmp_path / "away")
        if change == "rebuilt":
            shutil.copytree(new, path)
        elif change in ("swapped", "relinked"):
            new.rename(path) if change == "swapped" else path.symlink_to(new)
        before = path.exists() and contents(path)
        for pool, call in itertools.product((used_before, never_used), calls):
            with pytest.raises(lvqstore.StorageError, match="removed or replaced while open"):
                pool.submit(call).result()
    if before:
        with Collection(path, read_only=True) as again:
            assert ids_of(again.search([1])) == ["fresh"]
    store.close()
    assert (path.exists() and contents(path), caplog.text) == (before, "")


@pytest.mark.posix("to move or remove open files")
def test_a_new_store_that_gets_the_old_ones_inode_is_still_told_apart(folder):
    old, file = Collection(folder), folder / "records.sqlite"
    old.upsert(["old"], [[1]])
    wait_for_upkeep(old)
    _pool.retire_idle()
    if not _native.file_generation(os.fsencode(file)):
        pytest.skip("this file system has no generation numbers")
    shutil.rmtree(folder)
    new = Collection(folder)
    new.upsert(["new"], [[1]])
    owner(old).connections.file._identity = owner(
        new
    ).connections.file._identity  # As ext4 often has it by itself.
    with pytest.raises(lvqstore.StorageError, match="removed or replaced"):
        old.clear()
    assert ids_of(new.get()) == ["new"]


@pytest.mark.posix("to move or remove open files")
def test_a_renamed_folder_keeps_its_writes(folder, tmp_path):
    store = Collection(folder)
    apply(store, 0)
    folder.rename(tmp_path / "moved")
    with Collection(tmp_path / "moved") as moved:
        apply(moved, 1)
    store.close()
    assert state_of(Collection(tmp_path / "moved")) == advanced(advanced({}, 0), 1)


def write_amid_faults(folder, seed, done, faults):
    """Write without end, while another thread does what programs do to their own folder."""
    store, chance = Collection(folder), random.Random(seed)

    def checkpoint():
        mode = chance.choice(["PASSIVE", "RESTART", "TRUNCATE"])
        with owner(store).connections.lending() as member:
            _transactions._checkpoint(member, mode, 0.01)

    def meddle():
        kinds = [lambda: read_files(folder), checkpoint, _pool.retire_idle]
        while True:
            time.sleep(chance.uniform(0, 0.03))
            kind = chance.randrange(len(kinds))
            kinds[kind]()
            faults[kind] += 1

    threading.excepthook = lambda _: os._exit(1)
    threading.Thread(target=meddle, daemon=True).start()
    while True:
        store.upsert([f"owner{done.value}"], POOL[done.value % 4000][None], ["text " * 200])
        done.value += 1
        time.sleep(0.004)


def visit(folder, name):
    with Collection(folder) as store:
        store.upsert([name], POOL[:1])


@pytest.mark.posix("fork")
def test_nothing_is_lost_amid_reads_of_the_folder_visitors_checkpoints_and_kills(
    folder, eager_upkeep, monkeypatch
):
    monkeypatch.setattr(_transactions, "WAL_BYTES", 2**18)
    Collection(folder).close()
    done, own = PROCESSES.RawValue("q", 0), PROCESSES.RawArray("q", 3)
    chance, visits, kills = random.Random(0), [], 0
    while sum(own) + len(visits) + kills < (10_000 if SOAK else 250):
        writer = PROCESSES.Process(target=write_amid_faults, args=(folder, kills, done, own))
        writer.start()
        for _ in range(chance.randrange(1, 12)):
            visits.append(f"visitor{len(visits)}")
            visitor = PROCESSES.Process(target=visit, args=(folder, visits[-1]))
            visitor.start()
            visitor.join()
            assert visitor.exitcode == 0
        assert writer.is_alive()
        writer.kill()
        writer.join()
        kills += 1
        acknowledged = [f"owner{number}" for number in range(done.value)] + visits
        with warnings.catch_warnings(action="error"), Collection(folder, read_only=True) as store:
            assert ids_of(store.get(acknowledged)) == acknowledged
    kinds = dict(zip(["folder reads", "checkpoints", "reconnections"], own, strict=True))
    counts = collections.Counter(kinds, visitors=len(visits), kills=kills)
    print(f"\n{counts.total()} faults: {dict(counts)}; {len(acknowledged)} writes acknowledged")
    assert min(counts.values()) > 0
    assert find_problems(folder) == []

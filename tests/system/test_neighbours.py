"""A store in a process that is not ours, and in a folder that others look after."""

import os
import shutil
import stat
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest

from lvqstore import Collection, InvalidArgumentError, StorageError
from lvqstore._cli._check import find_problems
from lvqstore._keywords import _stemmers
from lvqstore._storage import _named_collections, _schema, _settings, _store_folder
from lvqstore._system import _platform
from lvqstore.adapters import open_collection
from support import ROOT, apart, embeddings, ids_of, run_python, step_upkeep, writing

X = embeddings(3000, 16)


def pragmas(folder, *names):
    with closing(_store_folder.connect(folder, read_only=True)) as connections:
        return connections.run(lambda c: [c.pragma(name) for name in names])


def test_apsws_hooks_and_defaults_reach_their_connections_and_not_ours(folder, tmp_path):
    code = """
        import sys, apsw, apsw.bestpractice, lvqstore
        apsw.bestpractice.apply((apsw.bestpractice.connection_wal,))
        apsw.connection_hooks.append(lambda connection: print("hooked"))
        class Refusing(apsw.VFS):
            def xOpen(self, name, flags):
                raise apsw.CantOpenError
        layer, hooks = Refusing("refusing", "", makedefault=True), apsw.connection_hooks
        with lvqstore.Collection(sys.argv[1]) as store:
            store.upsert(["a"], [[1]])
            store.backup(sys.argv[2])
        assert apsw.connection_hooks is hooks
        apsw.Connection(":memory:")
    """
    assert run_python(code, folder, tmp_path / "copy") == "hooked"
    assert pragmas(folder, "page_size", "auto_vacuum") == [16_384, 2]


def test_numpy_may_be_told_to_raise(folder):
    with np.errstate(all="raise"), Collection(folder) as store:
        store.upsert(range(3000), X * 1e-30, ["owls"] * 3000, [{"n": 1e300}] * 3000)
        store.upsert(["tiny"], [[1e-300] * 15 + [1]])
        store.consolidate()
        for how in ({"text": "owls"}, {"mmr": 0.5}, {"filter": {"n": {"$gt": 1}}}):
            assert len(store.search(X[0], 3, **how)) == 3


def test_a_progress_bar_leaves_the_start_method_open():
    code = """
        import multiprocessing, lvqstore
        lvqstore.Collection().copy_from(lvqstore.Collection())
        print(multiprocessing.get_start_method(allow_none=True))
    """
    assert run_python(code).strip() == "None"


def test_a_store_that_was_made_under_those_hooks_is_mended(folder, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(_schema, "_SCHEMA", f"PRAGMA user_version = 0; {_schema._SCHEMA}")
        store = Collection(folder)
    assert pragmas(folder, "page_size", "auto_vacuum") == [4_096, 0]
    store.upsert(range(3000), X, ["t" * 2000] * 3000)
    store.delete(range(100, 3000))
    store.consolidate()
    assert (pragmas(folder, "auto_vacuum"), store.stats()["disk_bytes"] < 10**6) == ([2], True)
    other = Collection(tmp_path / "other")
    store.backup(other.path, overwrite=True)
    other.delete(["0"])
    other.backup(folder, overwrite=True)
    assert store.count() == other.count() == 99
    assert not list(folder.glob(".*"))


@pytest.mark.posix("SQLite's classic locks")
def test_an_applications_database_with_our_name_is_left_alone(tmp_path):
    code = """
        import sys, apsw
        early = apsw.Connection(sys.argv[1])
        early.execute("CREATE TABLE t (a); INSERT INTO t VALUES (1), (2)")
        import lvqstore
        late = apsw.Connection(sys.argv[1])
        for read in [connection.execute("SELECT a FROM t") for connection in (early, late)]:
            read.fetchall()
        print(late.execute("INSERT INTO t VALUES (3); SELECT count(*) FROM t").get)
    """
    assert run_python(code, tmp_path / "records.sqlite") == "3"


@pytest.mark.skipif(sys.platform != "linux", reason="needs LD_PRELOAD and /proc")
def test_without_lasting_locks_sqlite_keeps_its_own(folder, tmp_path):
    source = """
        #include <errno.h>
        #include <sys/syscall.h>
        #include <unistd.h>
        int fcntl(int file, int command, void* argument) {
          if (command < 36 || command > 38) return syscall(SYS_fcntl, file, command, argument);
          errno = EINVAL;
          return -1;
        }
        int fcntl64(int file, int command, void* rest) { return fcntl(file, command, rest); }
    """
    library = tmp_path / "old_kernel.so"
    subprocess.run(
        ["cc", "-shared", "-fPIC", "-xc", "-", "-o", library], input=source.encode(), check=True
    )
    code = """
        import os, sys, threading, lvqstore, support
        reader, inode = lvqstore.Collection(sys.argv[1], read_only=True), sys.argv[2]
        with support.owner(reader).connections.reading():  # This connection outlasts the change.
            thread = threading.Thread(target=lambda: lvqstore.Collection(sys.argv[1]).clear())
            thread.start(), thread.join()
            with open("/proc/locks") as table:
                own = [line for line in table if f" {os.getpid()} " in line]
            print({line.split()[1] for line in own if inode in line})
    """
    store = Collection(folder)
    store.upsert(["a"], [[1]])
    inode = f":{(folder / 'records.sqlite').stat().st_ino} "
    assert run_python(code, folder, inode, LD_PRELOAD=str(library)) == "{'POSIX'}"


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_under_an_address_limit_a_mapping_sets_nothing_aside(folder):
    with Collection(folder, encoding="float32", keywords=False) as store:
        store.upsert(range(3000), np.tile(X, 128))
    code = """
        import resource, sys, psutil, lvqstore, support
        from lvqstore import _process
        _process.current().background = False
        resource.setrlimit(resource.RLIMIT_AS, (int(sys.argv[2]), int(sys.argv[2])))
        before = psutil.Process().memory_info().vms
        store = lvqstore.Collection(sys.argv[1], threads=1, sync=False)
        assert support.view_of(store).mapped_file
        print(psutil.Process().memory_info().vms - before)
        store.upsert(["new"], [[1] * 2048])
        assert store.search([1] * 2048, 1)[0].id == "new"
    """
    size = (folder / "index.lvq").stat().st_size
    assert int(run_python(code, folder, 2**40)) < 2 * size < int(run_python(code, folder, -1))


@pytest.mark.posix("to copy the files of an open store")
def test_a_process_that_only_searches_leaves_no_log(folder, tmp_path, stepped):
    code = """
        import os, sys, lvqstore, support
        store = lvqstore.Collection(sys.argv[1] + "/collections/" + sys.argv[2])
        store.upsert(range(3000), support.embeddings(3000, 16))
        with support.owner(store).connections.lending() as member:
            member.connection.wal_checkpoint(mode=3)
        os._exit(0)
    """
    place = _named_collections.folder_of(folder, "Live")
    run_python(code, folder, place.name)
    service = open_collection(folder, None, {"embedding_model": "m"}, name="Live")
    for _ in range(5):
        assert service.search(X[0])
        step_upkeep(service, idle_times=1)
    assert ((place / "index.lvq").exists(), (place / "records.sqlite-wal").stat().st_size) == (
        True,
        0,
    )
    shutil.copytree(place, left := tmp_path / "left by a kill")
    with apart(tmp_path / "new") as build:
        build.upsert(range(50), X[:50])
    shutil.copytree(tmp_path / "new", left, dirs_exist_ok=True)
    assert len(apart(left).get()) == 50


@pytest.mark.posix("permissions")
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o666])
def test_every_file_is_as_private_as_the_database(folder, tmp_path, mode):
    Collection(folder).close()
    (folder / "records.sqlite").chmod(mode)
    with Collection(folder) as store, open_collection(folder, None, {}, name="inner") as inner:
        for each in (store, inner):
            each.upsert(["a"], [[1]], ["secret"])
        store.consolidate()
        for _ in range(2):
            store.backup(tmp_path / "backup", overwrite=True)
        subprocess.run(
            [sys.executable, "-m", "lvqstore", "export", folder, tmp_path / "export"], check=True
        )
        modes = {
            file: stat.S_IMODE(file.stat().st_mode)
            for file in tmp_path.rglob("*")
            if file.is_file()
        }
    assert len(modes) >= 9
    assert modes == dict.fromkeys(modes, mode)


@pytest.mark.posix("a layer of SQLite's without shared memory")
def test_a_volume_without_a_log_is_refused_by_name(folder, tmp_path, monkeypatch):
    store = Collection(tmp_path / "local")
    store.upsert(["a"], [[1]])
    monkeypatch.setattr(_platform, "SQLITE_LAYER", "unix-dotfile")
    for make in (Collection, store.backup):
        with pytest.raises(StorageError, match="network volume"):
            make(folder)
        assert os.listdir(folder) == []
    monkeypatch.undo()


@pytest.mark.parametrize("name", ["RECORDS.sqlite", "Records.SQLite-WAL", "../link"])
def test_an_export_is_kept_off_the_stores_files_under_any_spelling(folder, name):
    Collection(folder).close()
    os.link(folder / "records.sqlite", folder.parent / "link")
    with pytest.raises(InvalidArgumentError, match="own files"):
        _store_folder.refuse_own_file(folder, folder / name)


def test_stemmers_that_give_one_version_are_told_apart(tmp_path, monkeypatch):
    versions = []
    monkeypatch.setattr(_stemmers.Stemmer, "version", lambda: "2.0.1")
    for package in ("PyStemmer-2.2.0.3.dist-info", "pystemmer-3.0.0.dist-info"):
        (tmp_path / package / package).mkdir(parents=True)
        monkeypatch.setattr(_stemmers.Stemmer, "__file__", str(tmp_path / package / "Stemmer.so"))
        versions.append(_stemmers.version.__wrapped__())
    assert versions == ["2.2.0.3", "3.0.0"]


def test_a_language_that_the_stemmer_lacks_is_no_damage(folder):
    with Collection(folder) as store:
        store.upsert(["a"], [[1, 0]], ["Stare domy"])
        with writing(store) as transaction:
            _settings.write_value(transaction.connection, "language", "later")
    with Collection(folder) as store:
        assert ids_of(store.search([1, 0])) == ["a"]
        with pytest.warns(UserWarning, match="PyStemmer .* later"):
            assert ids_of(store.search(text="domy")) == ["a"]
    assert find_problems(folder) == []
    with pytest.raises(InvalidArgumentError, match="with PyStemmer"):
        Collection(folder, language="later")


def run_cmake(*arguments):
    cmake = shutil.which("cmake", path=f"{os.path.dirname(sys.executable)}:{os.environ['PATH']}")
    if cmake is None:
        pytest.skip("needs CMake")
    return subprocess.run([cmake, *arguments], capture_output=True, text=True)


@pytest.mark.skipif(sys.platform != "linux", reason="configures a build")
@pytest.mark.parametrize(
    ("architectures", "outcome"),
    [("arm64", "neon.cpp"), ("x86_64", "avx2.cpp"), ("arm64;x86_64", None)],
)
def test_a_macs_kernels_follow_the_architecture_that_is_asked_for(tmp_path, architectures, outcome):
    (tmp_path / "mac.cmake").write_text(
        f'set(APPLE 1)\nset(CMAKE_OSX_ARCHITECTURES "{architectures}")'
    )
    options = ["-DLVQ_PYTHON=OFF", f"-DCMAKE_PROJECT_INCLUDE={tmp_path / 'mac.cmake'}"]
    done = run_cmake("-S", ROOT, "-B", tmp_path, *options)
    if outcome is None:
        assert "one architecture at a time" in done.stderr
    else:
        commands = (tmp_path / "compile_commands.json").read_text()
        assert [name for name in ("neon.cpp", "avx2.cpp") if name in commands] == [outcome]


@pytest.mark.skipif(sys.platform != "linux", reason="runs a stand-in for Python")
@pytest.mark.parametrize("platform", ["win-arm64", "win32", "win-amd64"])
def test_only_the_64_bit_x86_python_builds_on_windows(tmp_path, platform):
    (python := tmp_path / "python").write_text(f"#!/bin/sh\nprintf {platform}\n")
    python.chmod(0o700)
    done = run_cmake(f"-DPython_EXECUTABLE={python}", "-P", ROOT / "platforms/zig.cmake")
    assert (f"x86 Python, not {platform}" in done.stderr) == (platform != "win-amd64")


def test_a_long_loop_gives_way_only_where_another_thread_may_search():
    code = """
import queue, threading
from lvqstore._system import _threads
answers, done = queue.Queue(), threading.Event()
def report():
    answers.put(_threads.may_others_search())
    done.wait()
for start in (lambda: _threads.Thread(report, "own"), threading.Thread(target=report).start):
    start()
    print(answers.get(), _threads.may_others_search())
done.set()
"""
    assert run_python(code).split() == ["True", "False", "True", "True"]

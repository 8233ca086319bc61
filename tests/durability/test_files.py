"""Damaged, foreign, read-only and vanished files; closing, copying and backups."""

import copy
import gc
import os
import pickle
import shutil
import sqlite3
import tempfile
import threading
import warnings
import weakref
from contextlib import closing
from pathlib import Path

import pytest
from workload import POOL, advanced, apply, state_of

import lvqstore
from lvqstore import Collection
from lvqstore._cli._check import find_problems
from support import (
    apart,
    core,
    digest,
    ids_of,
    run_forked,
    run_python,
    wait_for_upkeep,
    wait_until,
)


def fill(path, steps, opener=Collection):
    with opener(path) as store:
        for number in steps:
            apply(store, number)
        store.consolidate()
        return state_of(store)


@pytest.mark.parametrize(
    "fault", ["truncated", "altered", "empty", "missing", "foreign", "older", "newer", "forked"]
)
def test_an_unusable_snapshot_is_noticed_and_rebuilt(folder, tmp_path, either_path, fault):
    snapshot, other = folder / "index.lvq", tmp_path / "other"
    fill(folder, range(3))
    shutil.copytree(folder, other)
    expected = fill(folder, range(3, 6))
    whole = snapshot.read_bytes()
    if fault == "foreign":
        shutil.rmtree(other)
    if fault in ("foreign", "newer", "forked"):
        fill(other, {"foreign": range(6), "newer": range(3, 12), "forked": range(5, 2, -1)}[fault])
    damaged = {
        "truncated": whole[:-100],
        "altered": whole[:900] + b"?!" + whole[902:],
        "empty": b"",
    }
    snapshot.write_bytes(damaged.get(fault, (other / "index.lvq").read_bytes()))
    if fault == "missing":
        snapshot.unlink()
    with pytest.warns(RuntimeWarning, match="rebuilding"), Collection(folder) as store:
        assert state_of(store) == expected
    with warnings.catch_warnings(action="error"), Collection(folder) as store:
        assert state_of(store) == expected


@pytest.mark.parametrize("fault", ["garbage", "empty", "another database", "truncated", "newer"])
def test_an_unusable_database_is_refused_and_left_alone(folder, fault):
    fill(folder, range(3))
    file = folder / "records.sqlite"
    whole = file.read_bytes()
    file.write_bytes(
        {"garbage": b"junk" * 9999, "truncated": whole[:40_000], "newer": whole}.get(fault, b"")
    )
    if fault in ("another database", "newer"):
        with closing(sqlite3.connect(file)) as connection:
            connection.execute("PRAGMA user_version = 4")
    before = digest(folder)
    error = lvqstore.FormatVersionError if fault == "newer" else lvqstore.CorruptionError
    with pytest.raises(error, match="format 4" if fault == "newer" else r"records\.sqlite"):
        Collection(folder)
    assert digest(folder) == before


def test_what_is_not_a_store_is_left_alone(tmp_path):
    (tmp_path / "thesis.tex").write_text("years of work")
    for path, message in [
        (tmp_path, r"not a store.*thesis\.tex"),
        (tmp_path / "thesis.tex", "is a file"),
        ("", "path"),
    ]:
        with pytest.raises(lvqstore.InvalidArgumentError, match=message):
            Collection(path)
    with pytest.raises(lvqstore.StorageError, match="no store"):
        Collection(tmp_path / "absent", read_only=True)
    assert [file.name for file in tmp_path.iterdir()] == ["thesis.tex"]


@pytest.mark.parametrize("opener", [Collection, apart])
def test_read_only_writes_nothing_and_still_sees_later_commits(
    folder, either_path, eager_upkeep, opener
):
    model = fill(folder, range(4))
    (folder / "index.lvq").unlink()
    before = digest(folder), folder.stat().st_mtime_ns
    with pytest.warns(RuntimeWarning):
        reader = Collection(folder, read_only=True)
    assert state_of(reader) == model
    for write in (reader.clear, lambda: reader.delete(["1"]), lambda: apply(reader, 0)):
        with pytest.raises(lvqstore.StorageError, match="read_only"):
            write()
    wait_for_upkeep(reader)
    assert (digest(folder), folder.stat().st_mtime_ns) == before

    with pytest.warns(RuntimeWarning):
        model = fill(folder, range(4, 6), apart)  # A writer that came and went.
    assert state_of(reader) == model
    with opener(folder) as writer:
        for number in range(6, 12):
            apply(writer, number)
            model = advanced(model, number)
            assert state_of(reader) == model


@pytest.mark.posix("setuid")
def test_a_folder_that_cannot_be_written():
    with tempfile.TemporaryDirectory() as name:
        model = fill(name, range(3))
        for path in (*Path(name).iterdir(), Path(name)):
            path.chmod(0o555)

        def as_an_ordinary_user():
            if os.geteuid() == 0:
                os.setuid(65534)
            with Collection(name, read_only=True) as store:
                with pytest.raises(lvqstore.StorageError, match="read_only=True"):
                    Collection(name)
                assert state_of(store) == model
            with pytest.raises(lvqstore.StorageError, match="read_only=True"):
                Collection(name).clear()

        run_forked(as_an_ordinary_user)


@pytest.mark.posix("setuid")
def test_another_users_reads_do_not_shut_the_owner_out():
    with tempfile.TemporaryDirectory() as name:
        model = fill(name, range(3))
        Path(name).chmod(0o777)
        (Path(name) / "records.sqlite").chmod(0o444)

        def as_another_user():
            if os.geteuid() == 0:
                os.setuid(65534)
            with Collection(name) as store:
                assert state_of(store) == model
                with pytest.raises(lvqstore.StorageError, match="Permission denied"):
                    store.clear()

        run_forked(as_another_user)
        assert sorted(os.listdir(name)) == ["index.lvq", "records.sqlite"]


@pytest.mark.posix("symbolic links")
def test_a_snapshot_behind_a_symbolic_link_is_written_through(folder, tmp_path):
    fill(folder, range(3))
    (folder / "index.lvq").rename(tmp_path / "real")
    (folder / "index.lvq").symlink_to(tmp_path / "real")
    before = (tmp_path / "real").read_bytes()
    fill(folder, range(3, 6))
    assert (folder / "index.lvq").is_symlink()
    assert (tmp_path / "real").read_bytes() != before


def test_a_backup_can_overwrite_a_store_that_is_in_use(folder, either_path):
    target = Collection(folder, metric="l2")
    target.upsert(["old"], [[1, 2]])
    source = Collection()
    apply(source, 0)
    with warnings.catch_warnings(action="error"):
        source.backup(folder, overwrite=True)
        target.backup(folder, overwrite=True)  # Onto itself: nothing to do.
        assert (state_of(target), target.metric) == (advanced({}, 0), "cosine")
        Collection().backup(folder, overwrite=True)
        target.upsert(["new"], [[1, 2, 3]])
        assert ids_of(apart(folder).search([1, 2, 3])) == ["new"]


def test_a_store_that_is_never_closed(folder):
    code = """
        import sys, lvqstore, support
        store = lvqstore.Collection(sys.argv[1])
        store.upsert(range(3000), support.embeddings(3000))
    """
    run_python(code, folder)
    assert (folder / "index.lvq").exists()
    assert Collection(folder).count() == 3000


def test_a_dropped_store_is_freed(folder, eager_upkeep):
    store = Collection(folder)
    apply(store, 0)
    index = weakref.ref(core(store))
    del store
    wait_until(lambda: gc.collect() >= 0 and index() is None)
    assert find_problems(folder) == []


def test_closing_twice_and_use_after_close(store):
    apply(store, 0)
    store.close()
    store.close()
    for call in (
        store.count,
        store.get,
        store.stats,
        store.clear,
        store.consolidate,
        lambda: store.search(POOL[0]),
        lambda: apply(store, 0),
    ):
        with pytest.raises(lvqstore.ClosedError):
            call()


@pytest.mark.posix("to move or remove open files")
def test_a_folder_removed_and_made_again(folder, no_upkeep):
    old = Collection(folder)
    apply(old, 0)
    shutil.rmtree(folder)
    with Collection(folder) as new:
        assert new.count() == 0
        new.upsert(["a"], [[1, 2]])
        with pytest.raises(lvqstore.StorageError, match="removed"):
            apply(old, 0)
        old.close()
        assert find_problems(folder) == []
    assert ids_of(Collection(folder).search([1, 2])) == ["a"]


def test_a_change_of_directory_does_not_move_the_store(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    store = Collection("relative")
    monkeypatch.chdir("/")
    apply(store, 0)
    store.close()
    assert (tmp_path / "relative/index.lvq").exists()


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_copies_reopen_a_folder(store, duplicate):
    twin = duplicate(store)
    apply(store, 0)
    assert state_of(twin) == advanced({}, 0)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_of_a_store_in_memory_is_whole_and_independent(either_path, no_upkeep, duplicate):
    original, model = Collection(metric="cosine", embedding_model="m"), {}
    assert duplicate(Collection(metric="dot")).stats()["metric"] == "dot"
    for number in range(4):
        apply(original, number)
        model = advanced(model, number)
    twin = duplicate(original)
    assert twin.stats()["unlinked"] == core(twin).stats().edits == 0  # Nothing is linked again.
    assert (state_of(twin), twin.stats()["embedding_model"]) == (model, "m")
    apply(twin, 4)
    twin.consolidate()
    assert (state_of(twin), state_of(original)) == (advanced(model, 4), model)


@pytest.mark.parametrize("in_memory", [False, True])
def test_backups_are_consistent_while_writes_go_on(folder, tmp_path, graph, in_memory):
    store = Collection(None if in_memory else folder)
    store.backup(tmp_path / "empty")
    models = [{}]
    for number in range(60):
        models.append(advanced(models[-1], number))
    writer = threading.Thread(target=lambda: [apply(store, number) for number in range(60)])
    writer.start()
    for turn in range(6):
        store.backup(tmp_path / f"copy{turn}")
    writer.join()
    for path in (tmp_path / "empty", *tmp_path.glob("copy*")):
        assert find_problems(path) == []
        with warnings.catch_warnings(action="error"), Collection(path) as restored:
            assert state_of(restored) in models
    with pytest.raises(lvqstore.InvalidArgumentError, match="in use"):
        store.backup(tmp_path / "empty")

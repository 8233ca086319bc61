"""What every system must give: locks, replacing a file in use, and letting go of a folder."""

import errno
import gc
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from mmap import ACCESS_READ, mmap
from unittest import mock

import pytest

from lvqstore import Collection, StorageError, _native
from lvqstore._system import _files, _platform
from lvqstore._system._folder_lock import Flag, FolderLock
from lvqstore._system._waiting import Clock
from support import WINDOWS, embeddings, ids_of, mappings_of, wait_until


@pytest.fixture(params=["flags", pytest.param("flock", marks=pytest.mark.posix("flock"))])
def locks(request, tmp_path):
    """Two parties' sides of one lock, on a system with or without locks on ranges."""
    pair = FolderLock(tmp_path, Clock()), FolderLock(tmp_path, Clock())
    refusal = mock.patch("fcntl.fcntl", side_effect=OSError(errno.EINVAL, "unknown command"))
    with refusal if request.param == "flock" else nullcontext():
        yield pair
        for lock in pair:
            lock.close()


def test_a_lock_keeps_others_out_until_it_is_let_go(tmp_path, locks):
    first, second = locks
    second.follow(True)
    assert (first.try_acquire(), second.try_acquire(), first.is_held) == (True, False, True)
    assert second.is_raised_elsewhere(Flag.HELD)
    first.release()
    assert (second.try_acquire(), first.acquire(deadline=0)) == (True, False)
    second.release()
    assert (first.try_acquire(), os.listdir(tmp_path)) == (True, [])
    with pytest.raises(StorageError, match="cannot lock"):
        FolderLock(tmp_path / "missing", Clock()).try_acquire()


def test_the_holder_sees_who_follows_and_who_waits(tmp_path):
    holder, other = FolderLock(tmp_path, Clock()), FolderLock(tmp_path, Clock())
    assert holder.try_acquire()
    assert not any(map(holder.is_raised_elsewhere, Flag))
    other.follow(True)
    assert holder.is_raised_elsewhere(Flag.FOLLOWED)
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(other.acquire)
        wait_until(lambda: holder.is_raised_elsewhere(Flag.WANTED))
        holder.release()
        assert waiting.result(60)
    other.close()
    assert not any(map(holder.is_raised_elsewhere, Flag))


def test_a_file_is_replaced_under_its_reader(folder):
    folder.mkdir()
    path = folder / "file"
    path.write_bytes(b"old")
    with _platform.open_replaceable(path) as reader:
        before = _files.version(path)
        _files.write_whole(path, lambda descriptor: os.write(descriptor, b"new\n"))
        assert (reader.read(), path.read_bytes()) == (b"old", b"new\n")
        assert _files.version_of(reader.fileno()) == before != _files.version(path)
    assert os.listdir(folder) == ["file"]


def test_a_mapped_file_is_removed(tmp_path):
    path = tmp_path / "file"
    path.write_bytes(b"old")
    with (
        _platform.open_replaceable(path) as file,
        mmap(file.fileno(), 0, access=ACCESS_READ) as view,
    ):
        for _ in range(2):
            _platform.remove(path)
        path.write_bytes(b"new")
        assert view[:] == b"old"
    assert os.listdir(tmp_path) == ["file"]


@pytest.mark.skipif(not WINDOWS, reason="only Windows has drives")
def test_a_missing_drive_is_named():
    with pytest.raises(StorageError, match="Q:"):
        Collection("Q:/store")


def test_a_closed_store_holds_nothing_of_its_folder(folder, mapping):
    vectors = embeddings(3000, 256)
    with Collection(folder) as store:
        texts = [f"word {row} " + " ".join(map(str, range(row, row + 40))) for row in range(3000)]
        store.upsert(range(3000), vectors, texts, [{"n": row} for row in range(3000)])
        store.count({"n": 1})
    gc.disable()  # Nothing may wait for a collection of cycles.
    try:
        with Collection(folder) as store:
            assert ids_of(store.search(vectors[7], text="word", filter={"n": 7})) == ["7"]
            assert mappings_of(folder / "index.lvq")
            store.delete([7])
            store.consolidate()
        assert mappings_of(folder) == []
    finally:
        gc.enable()
    assert sorted(os.listdir(folder)) == ["index.lvq", "records.sqlite"]
    shutil.rmtree(folder)


def test_the_machine_is_measured():
    assert 2**28 < _platform.usable_memory() < 2**50
    assert _platform.usable_cpus() >= 1
    assert _native.file_identity(b"no such file") is None

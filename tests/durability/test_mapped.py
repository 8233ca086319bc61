"""A snapshot that is mapped: sharing it, damage found late, and processes that take turns."""

import os
import shutil
import threading
import warnings

import numpy as np
import pytest

import lvqstore
from lvqstore import Collection, _native
from lvqstore._cli._check import find_problems
from lvqstore._system import _files, _platform
from lvqstore._system._folder_lock import holding_folder
from lvqstore._upkeep import Task, _tasks
from support import (
    apart,
    core,
    embeddings,
    ids_of,
    mappings_of,
    owner,
    recall,
    run_forked,
    run_python,
    save_snapshot,
    search_all,
    set_limits,
    step_upkeep,
    upkeep,
    view_of,
    wait_for_upkeep,
    wait_until,
)

SIZE = 3000
X, QUERIES = embeddings(9 * SIZE, 128), embeddings(250, 128, seed=1)

pytestmark = pytest.mark.usefixtures("mapping")


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("original")
    with Collection(path) as store:
        store.upsert(range(SIZE), X[:SIZE], metadatas=[{"n": i} for i in range(SIZE)])
        store.count({"n": 1})
        store.consolidate()
    return path


@pytest.fixture
def snapshot(original, folder):
    shutil.copytree(original, folder)
    return folder / "index.lvq"


def mapped_file(store):
    return view_of(store).mapped_file


def is_on_newest(store):
    store.count()
    return (file := mapped_file(store)) and file.inode == (store.path / "index.lvq").stat().st_ino


def test_mapped_and_read_agree_and_the_file_never_changes(snapshot, no_upkeep, monkeypatch):
    set_limits(most_scanned=len(X))
    before = snapshot.read_bytes()
    mapped = Collection(snapshot.parent)
    assert mappings_of(snapshot)
    monkeypatch.setenv("LVQSTORE_SNAPSHOT", "read")
    read = apart(snapshot.parent, read_only=True)
    assert mapped_file(read) is None
    for start, stop in ((0, 10), (SIZE, SIZE + 500), (SIZE + 500, len(X))):  # The last outgrows it.
        assert [mapped.search(q) for q in QUERIES[:30]] == [read.search(q) for q in QUERIES[:30]]
        mapped.upsert(range(start, stop), X[start:stop])
        for store in (mapped, read):
            store.stats()
            core(store).update_guide()
            core(store).link(len(X))
    assert recall(search_all(mapped, QUERIES[:50]), X, QUERIES[:50]) >= 0.98
    core(mapped).check()
    assert snapshot.read_bytes() == before


def test_an_unknown_way_of_loading_is_refused(snapshot, monkeypatch):
    monkeypatch.setenv("LVQSTORE_SNAPSHOT", "mmap")
    with pytest.raises(lvqstore.InvalidArgumentError, match="LVQSTORE_SNAPSHOT must be one of"):
        Collection(snapshot.parent)


def test_it_is_read_where_it_cannot_be_mapped(snapshot, monkeypatch):
    load = _native.Index.load

    def refuse_to_map(descriptor, loading, threads):
        if loading:
            raise OSError("no such device")
        return load(descriptor, loading, threads)

    monkeypatch.setattr(_native.Index, "load", refuse_to_map)
    with warnings.catch_warnings(action="error"), Collection(snapshot.parent) as store:
        assert (ids_of(store.search(X[5], 1)), mapped_file(store)) == (["5"], None)


CALLS = {
    "search": lambda store: len(store.search(X[0], SIZE, filter={"n": {"$gte": 0}})) == SIZE,
    "upsert": lambda store: store.upsert(range(0, SIZE, 2), X[:SIZE:2]) is None,
    "delete": lambda store: store.delete(range(SIZE - 100, SIZE)) == 100,
    "consolidate": lambda store: store.consolidate() is None,
    "backup": lambda store: store.backup(f"{store.path}-copy") is None,
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("place", [0.005, 0.1, 0.3, 0.6, 0.75, 0.99])
def test_damage_found_late_is_mended_and_never_shows(snapshot, no_upkeep, call, place):
    data = bytearray(snapshot.read_bytes())
    start = int(place * len(data))
    assert any(data[start : start + 256]), "padding, which is never read"
    data[start : start + 64] = b"\xff" * 64
    snapshot.write_bytes(data)
    with pytest.warns(RuntimeWarning, match="rebuilding"), Collection(snapshot.parent) as store:  # noqa: PT031
        assert mapped_file(store)
        assert CALLS[call](store)
        for row in range(0, SIZE - 100, 29):
            [hit] = store.search(X[row], 1)
            assert (hit.id, hit.score) == (str(row), pytest.approx(1, abs=1e-3))
        store.consolidate()
    assert find_problems(snapshot.parent) == []


def test_damage_met_while_catching_up_on_opening_is_mended(snapshot, no_upkeep):
    data = bytearray(snapshot.read_bytes())
    with Collection(snapshot.parent) as store:
        store.delete(["0"])
    data[data.index(np.arange(1_500, 1_508).tobytes())] ^= 1  # Among the records' keys.
    snapshot.write_bytes(data)
    with pytest.warns(RuntimeWarning, match="rebuilding"), Collection(snapshot.parent) as store:
        assert ids_of(store.search(X[1], 1)) == ["1"]


def test_threads_that_meet_damage_together_all_get_answers(snapshot, no_upkeep):
    with snapshot.open("r+b") as file:
        file.seek(snapshot.stat().st_size // 2)
        file.write(bytes(99))
    store, counts = Collection(snapshot.parent, read_only=True), []
    threads = [
        threading.Thread(target=lambda: counts.append(len(store.search(X[0], SIZE))))
        for _ in range(6)
    ]
    with pytest.warns(RuntimeWarning, match="rebuilding") as warned:
        [step() for step in [t.start for t in threads] + [t.join for t in threads]]
    assert (counts, len(warned)) == ([SIZE] * 6, 1)


@pytest.mark.parametrize("how", ["cut", "written over", "touched", "removed"])
@pytest.mark.posix("to change a mapped file")
def test_a_file_changed_between_calls(snapshot, no_upkeep, how):
    def use():
        store = Collection(snapshot.parent)
        assert ids_of(store.search(X[1], 1)) == ["1"]
        {
            "cut": lambda: os.truncate(snapshot, 100),
            "written over": lambda: snapshot.write_bytes(os.urandom(snapshot.stat().st_size)),
            "touched": lambda: os.utime(snapshot, (1, 1)),
            "removed": snapshot.unlink,
        }[how]()
        with warnings.catch_warnings(record=True, action="always") as warned:
            assert search_all(store, X[:50], 1) == [[str(row)] for row in range(50)]
        assert len(warned) == (how in ("cut", "written over"))

    run_forked(use)


def test_a_process_moves_to_a_newer_snapshot_and_lets_the_old_go(snapshot, eager_upkeep):
    reader, writer = Collection(snapshot.parent, read_only=True), apart(snapshot.parent)
    assert reader.count({"n": {"$lt": 10}}) == 10
    first = mapped_file(reader)
    writer.upsert(range(5, 600), X[SIZE:][:595], metadatas=[{"n": -1}] * 595)
    wait_until(lambda: mapped_file(reader) != first)  # Though it makes no call.
    wait_for_upkeep(writer)
    wait_until(lambda: is_on_newest(reader) and is_on_newest(writer))
    assert view_of(reader).columns.loaded == {"n"}
    assert reader.count({"n": {"$lt": 10}}) == 600
    wait_until(lambda: not any("deleted" in line for line in mappings_of(snapshot)))


@pytest.mark.posix("to remove a mapped file")
def test_a_snapshot_that_is_removed_is_saved_again(snapshot, eager_upkeep):
    store = Collection(snapshot.parent)
    wait_for_upkeep(store)
    snapshot.unlink()
    assert store.count() == SIZE
    wait_until(snapshot.exists)


def test_of_several_processes_one_calibrates(snapshot, stepped):
    stores = [apart(snapshot.parent) for _ in range(3)]
    for query in QUERIES:
        for store in stores:
            store.search(query)
    for _ in range(9):
        for store in stores:
            step_upkeep(store, idle_times=1)
    assert all(view_of(store).tuning.real_queries and is_on_newest(store) for store in stores)
    assert sum(upkeep(store).done[Task.CALIBRATE] for store in stores) == 1


@pytest.mark.parametrize("read_only", [False, True])
def test_upkeep_waits_for_its_turn(snapshot, stepped, read_only):
    store, writer = Collection(snapshot.parent, read_only=read_only), apart(snapshot.parent)
    with holding_folder(snapshot.parent):
        writer.delete(range(500))
        assert [step_upkeep(store, idle_times=9) for _ in range(3)] == [[]] * 3
        assert store.stats()["deleted"] == 500
    for _ in range(2):
        step_upkeep(store, idle_times=9)
    assert (store.stats()["deleted"], store.stats()["background_error"]) == (0, None)


def test_a_damaged_or_worse_snapshot_is_not_adopted(snapshot, no_upkeep):
    store, old = Collection(snapshot.parent), snapshot.read_bytes()
    store.reconfigure(encoding="lvq8")
    for data in (old, old[:-9]):
        with _files.replacing(snapshot) as temporary:
            temporary.write_bytes(data)
        with warnings.catch_warnings(action="error"):
            index = core(store)
            assert Task.ADOPT in step_upkeep(store)
        assert core(store) is index
    store.close()
    assert find_problems(snapshot.parent) == []


def test_a_snapshot_is_adopted_though_its_encoding_is_news_to_the_view(snapshot, no_upkeep):
    reader = Collection(snapshot.parent, read_only=True)
    apart(snapshot.parent).reconfigure(encoding="lvq8")
    _tasks.adopt(owner(reader))
    assert is_on_newest(reader)


def test_a_snapshot_that_is_removed_before_it_is_adopted_is_no_failure(snapshot, no_upkeep):
    index = core(store := Collection(snapshot.parent))
    _platform.remove(snapshot)
    _tasks.adopt(owner(store))
    assert core(store) is index


def test_a_process_keeps_its_better_tuning(snapshot, no_upkeep):
    reader, writer = Collection(snapshot.parent, read_only=True), apart(snapshot.parent)
    search_all(reader, QUERIES)
    reader.consolidate()
    writer.upsert(["new"], X[-1:])
    save_snapshot(writer)
    step_upkeep(reader)
    assert is_on_newest(reader)
    assert view_of(reader).tuning.real_queries == len(QUERIES)


@pytest.mark.parametrize("ending", ["", "store.close()"])
def test_a_script_that_ingests_and_ends_leaves_a_tuned_store(folder, stepped, ending):
    """On vectors so hard that the untuned window falls short."""
    code = f"""
        import sys, numpy, lvqstore
        lvqstore._process.current().background = False
        store = lvqstore.Collection(sys.argv[1], target_recall=0.995)
        store.upsert(range(12_000), numpy.random.default_rng(0).normal(size=(12_000, 96)))
        {ending}
    """
    run_python(code, folder)
    base, queries = (
        np.random.default_rng(s).normal(size=(n, 96)) for s, n in ((0, 12_000), (1, 150))
    )
    with Collection(folder) as store:
        assert store.stats()["estimated_recall"] >= 0.995
        assert recall(search_all(store, queries), base, queries) >= 0.99
        untuned, _ = core(store).search(queries.astype("f4"), 10, 148)
        assert recall(untuned - 1, base, queries) < 0.99
        assert step_upkeep(store) + step_upkeep(store, idle_times=99) == []
        assert upkeep(store).is_at_rest


def test_at_exit_other_work_gives_way_to_saving(folder, process, no_upkeep):
    set_limits(exit_seconds=-0.5)
    store = Collection(folder)
    store.upsert(range(SIZE), X[:SIZE])
    process.exit()
    with apart(folder, read_only=True) as store:
        assert mapped_file(store)
        assert store.stats()["estimated_recall"] is None


def test_exit_has_as_long_for_a_view_that_was_dropped_as_for_a_loaded_one(snapshot, no_upkeep):
    store = Collection(snapshot.parent)
    before = owner(store).index_bytes
    owner(store)._distrust_snapshot()
    assert not view_of(store).is_loaded
    assert owner(store).index_bytes > 0.9 * before

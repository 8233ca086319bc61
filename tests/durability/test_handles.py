"""Handles share one open store; connections, descriptors and threads stay bounded."""

import errno
import gc
import os
import random
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from unittest import mock

import psutil
import pytest
from workload import POOL, advanced, apply, state_of

import lvqstore
from lvqstore import Collection, _process
from lvqstore._collection import handle_of
from lvqstore._storage import _pool
from support import (
    SOAK,
    WINDOWS,
    apart,
    core,
    ids_of,
    owner,
    run_forked,
    run_spawned,
    running_a_task,
    set_limits,
    upkeep,
    view_of,
    wait_for_upkeep,
    wait_until,
    writing,
)


def limit_descriptors(count):
    psutil.Process().rlimit(psutil.RLIMIT_NOFILE, (count, count))


def descriptors_under(folder):
    if WINDOWS:  # A file that is open cannot be renamed.
        with suppress(PermissionError):
            (folder / "records.sqlite").rename(folder / "free").rename(folder / "records.sqlite")
            return []
        return ["records.sqlite"]
    names = []
    for number in os.listdir("/proc/self/fd"):
        with suppress(OSError):
            names.append(os.readlink(f"/proc/self/fd/{number}"))
    return [name for name in names if name.startswith(str(folder))]


@pytest.mark.posix("symbolic links")
def test_every_path_to_a_folder_shares_one_index(folder, tmp_path):
    first = Collection(folder)
    apply(first, 0)
    (tmp_path / "link").symlink_to(folder)
    for path in (folder, tmp_path / "link", folder / ".." / folder.name):
        assert core(Collection(path, read_only=True)) is core(first)


def test_each_handle_keeps_its_own_options_and_closes_alone(folder):
    with Collection(folder) as seed:
        apply(seed, 0)
    reader = Collection(folder, read_only=True)
    quick, safe = Collection(folder, sync=False, threads=1), Collection(folder, threads=2)
    with pytest.raises(lvqstore.StorageError, match="read_only"):
        reader.clear()
    for handle, level, threads in [(quick, 1, 1), (safe, 2, 2), (quick, 1, 1)]:
        levels = []
        handle_of(handle).access.guard = lambda c, seen=levels: seen.append(c.pragma("synchronous"))
        apply(handle, 0)
        assert (levels, core(handle).threads) == ([level], threads)
    quick.close()
    with pytest.raises(lvqstore.ClosedError):
        quick.count()
    apply(safe, 1)
    safe.close()
    assert state_of(reader) == advanced(advanced({}, 0), 1)
    assert sorted(os.listdir(folder)) == ["index.lvq", "records.sqlite"]
    reader.close()
    assert descriptors_under(folder) == []


def test_a_refused_opening_leaves_the_other_handles_alone(folder):
    store = Collection(folder)
    with pytest.raises(lvqstore.InvalidArgumentError, match="metric"):
        Collection(folder, metric="l2")
    apply(store, 0)
    store.close()
    assert descriptors_under(folder) == []


def test_a_handle_times_out_on_another_but_not_on_itself(folder):
    slow, hasty = Collection(folder, timeout=0), Collection(folder, timeout=0)
    slow.upsert(["a"], POOL[:1])
    with ThreadPoolExecutor(2) as pool:
        with writing(slow):
            own = pool.submit(slow.upsert, ["b"], POOL[:1])
            with pytest.raises(lvqstore.LockTimeoutError):
                pool.submit(hasty.upsert, ["c"], POOL[:1]).result()
        own.result()
    assert ids_of(hasty.get()) == ["a", "b"]


def test_a_store_opened_and_dropped_in_each_request_is_loaded_once(folder):
    with Collection(folder) as store:
        apply(store, 0)
    set_limits(linger_seconds=1e6)
    first = core(Collection(folder))
    for _ in range(200):
        assert Collection(folder).search(POOL[0])
    last = Collection(folder)
    assert core(last) is first
    last.close()
    assert descriptors_under(folder) == []


def test_dropped_stores_do_not_pile_up(tmp_path, monkeypatch):
    set_limits(linger_seconds=1e6)
    monkeypatch.setattr(_process, "_LINGERING_STORES", 3)
    indexes = []
    for number in range(20):
        store = Collection(tmp_path / str(number) if number % 2 else None, sync=False)
        store.upsert(["a"], POOL[:1])
        indexes.append(weakref.ref(core(store)))
        del store
    gc.collect()
    assert sum(index() is not None for index in indexes) <= 4


def test_idle_connections_are_closed_and_come_back(folder, monkeypatch):
    monkeypatch.setattr(_process, "IDLE_CONNECTION_SECONDS", 0.01)
    store = Collection(folder)
    apply(store, 0)
    wait_until(lambda: descriptors_under(folder) == [])
    apply(store, 1)
    assert state_of(store) == advanced(advanced({}, 0), 1)


@pytest.mark.posix("/proc")
def test_many_threads_share_a_few_connections(folder):
    store = Collection(folder)
    apply(store, 0)

    def ask(_):
        store.count(lambda _: True)  # Keeps its connection for a while.
        return len(descriptors_under(folder))

    with ThreadPoolExecutor(100) as pool:
        assert max(pool.map(ask, range(400))) <= 2 * _pool.MOST_PER_POOL + 5


def serve_many_stores(tmp_path, count, limit):
    set_limits(idle_seconds=0.02)
    limit_descriptors(limit)
    stores = [Collection(tmp_path / str(number), sync=False) for number in range(count)]
    for number, store in enumerate(stores):
        store.upsert([number], [[1, 0]])

    def request(turn):
        number = random.Random(turn).randrange(count)
        if turn % 5 == 0:
            stores[number].upsert([f"turn{turn}"], [[0, 1]])
        assert ids_of(stores[number].search([1, 0], 1)) == [str(number)]
        return len(os.listdir("/proc/self/fd"))

    with ThreadPoolExecutor(16) as pool:
        print(f"\nmost descriptors: {max(pool.map(request, range(10 * count)))} of {limit}")
    for store in stores:
        wait_for_upkeep(store)
    assert [t.name for t in threading.enumerate()].count("lvqstore-upkeep") == 1
    assert sum(store.count() for store in stores) == 3 * count
    assert not any(store.stats()["background_error"] for store in stores)


@pytest.mark.posix("a limit on descriptors")
def test_many_stores_from_many_threads_under_a_descriptor_limit(tmp_path):
    run_spawned(serve_many_stores, tmp_path, *((1000, 1024) if SOAK else (150, 128)))


def open_while_starved(folder):
    _process.current().background = False
    limit_descriptors(100)
    taken = []
    with suppress(OSError):
        while True:
            taken.append(os.open(os.devnull, os.O_RDONLY))
    failures = []
    while True:  # One more descriptor each time, so that each file is the one to fail.
        try:
            with Collection(folder) as store:
                apply(store, 1)
            break
        except lvqstore.StorageError as error:
            failures.append((error.errno, "read_only" in str(error)))
        os.close(taken.pop())
    assert failures == [(errno.EMFILE, False)] * len(failures)
    assert len(failures) >= 3


@pytest.mark.posix("a limit on descriptors")
def test_running_out_of_descriptors_is_named_and_passes(folder):
    with Collection(folder) as store:
        apply(store, 0)
    run_spawned(open_while_starved, folder)
    assert state_of(Collection(folder)) == advanced(advanced({}, 0), 1)


def test_one_locked_store_does_not_hold_up_the_upkeep_of_others(tmp_path, eager_upkeep):
    stuck, other = Collection(tmp_path / "stuck"), Collection(tmp_path / "other")
    stuck.upsert(["a"], POOL[:1])
    with writing(stuck), owner(stuck).read_view():
        view_of(stuck).commit = view_of(stuck).commit._replace(token=0)  # It must catch up.
        upkeep(stuck).wake()
        other.upsert(["a"], POOL[:1])
        wait_until((tmp_path / "other/index.lvq").exists)
    wait_for_upkeep(stuck)
    assert stuck.stats()["background_error"] is None


def test_closing_the_writer_does_not_wait_for_a_readers_backup(folder):
    set_limits(linger_seconds=0)
    writer, reader = Collection(folder), Collection(folder, read_only=True)
    apply(writer, 0)
    with ThreadPoolExecutor(1) as pool, running_a_task(reader):
        pool.submit(writer.close).result(60)
    wait_until(lambda: sorted(os.listdir(folder)) == ["index.lvq", "records.sqlite"])


def test_the_log_is_ended_though_a_reader_came_first(folder):
    elsewhere = apart(folder)
    apply(elsewhere, 0)
    reader, writer = Collection(folder, read_only=True), apart(folder)
    apply(writer, 1)
    elsewhere.close()
    assert reader.count()
    reader.close()
    writer.close()
    assert sorted(os.listdir(folder)) == ["index.lvq", "records.sqlite"]


def test_a_finaliser_in_a_cycle_can_still_use_its_store(folder):
    class Cache:
        def __init__(self):
            self.store, self.cycle = Collection(), self
            self.store.upsert(["a"], POOL[:1])

        def __del__(self):
            Collection(folder).copy_from(self.store)

    Cache()
    gc.collect()
    assert Collection(folder).count() == 1


@pytest.mark.posix("fork")
def test_upkeep_starts_once_a_thread_can(folder, eager_upkeep):
    def child():
        with mock.patch.object(threading.Thread, "start", side_effect=RuntimeError("no threads")):
            store = Collection(folder)
            apply(store, 0)
            assert "no threads" in store.stats()["background_error"]
        apply(store, 1)
        wait_until((folder / "index.lvq").exists)

    run_forked(child)

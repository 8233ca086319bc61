"""Threads, handles, processes and forks on one store."""

import itertools
import sqlite3
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest
from workload import POOL, advanced, apply, state_of

import lvqstore
from lvqstore import Collection
from lvqstore._cli._check import find_problems
from lvqstore._storage import _schema
from lvqstore._system._folder_lock import holding_folder
from lvqstore._vectors import _snapshots
from support import (
    PROCESSES,
    SOAK,
    apart,
    core,
    embeddings,
    ids_of,
    owner,
    run_forked,
    running_a_task,
    save_snapshot,
    set_limits,
    started,
    writing,
)


def write_group(store, group, version):
    """All twenty records of a group always carry one version."""
    vectors = POOL[np.random.default_rng(version).choice(len(POOL), 20)]
    ids = [f"{group}-{i}" for i in range(20)]
    store.upsert(
        ids, vectors, [str(9000 + group)] * 20, [{"group": group, "version": version}] * 20
    )


def assert_group_is_whole(store, group):
    for found in (
        [hit for hit in store.search(POOL[0], 9999) if hit.metadata.get("group") == group],
        store.search(POOL[0], 50, filter={"group": group}),
        store.search(POOL[0], 50, filter=lambda metadata: metadata.get("group") == group),
        store.search(text=str(9000 + group), k=50),
        store.get(filter={"group": group}),
    ):
        assert len(found) == len(set(ids_of(found))) == 20
        assert len({item.metadata["version"] for item in found}) == 1


@pytest.mark.parametrize("kind", ["one handle", "in memory", "two handles", "two indexes"])
def test_searches_see_each_batch_whole(folder, either_path, eager_upkeep, mapping, kind):
    store = Collection(None if kind == "in memory" else folder, sync=False)
    reader = {"two handles": Collection, "two indexes": apart}.get(kind, lambda _: store)(folder)
    for group in range(2):
        write_group(store, group, 0)
    done = threading.Event()

    def write(group):
        for version in range(1, 600 if SOAK else 40):
            write_group(store, group, version)
            store.upsert([f"extra{version}"], POOL[version : version + 1])
            store.delete([f"extra{version - 3}"])

    def repeat(work):
        for turn in itertools.count():
            work(turn)
            if done.is_set():
                return

    with ThreadPoolExecutor(6) as pool:
        loops = [
            pool.submit(repeat, lambda turn: assert_group_is_whole(reader, 0)),
            pool.submit(repeat, lambda turn: assert_group_is_whole(reader, 1)),
            pool.submit(repeat, lambda turn: store.consolidate() or done.wait(0.02)),
            pool.submit(
                repeat, lambda turn: store.reconfigure(means=1 + turn % 2) or done.wait(0.02)
            ),
        ]
        try:
            list(pool.map(write, range(2)))
        finally:
            done.set()
        for loop in loops:
            loop.result()
    assert store.stats()["background_error"] is reader.stats()["background_error"] is None


def test_a_search_runs_while_another_is_under_way(store):
    write_group(store, 0, 0)
    both_inside = threading.Barrier(2, timeout=30)

    def search(_):
        return store.search(POOL[0], 1, filter=lambda m: m.id != "0-0" or both_inside.wait() >= 0)

    with ThreadPoolExecutor(2) as pool:
        assert [len(hits) for hits in pool.map(search, range(2))] == [1, 1]


def test_two_handles_see_each_others_commits(folder, either_path):
    handles, model = [Collection(folder), apart(folder)], {}
    for number in range(25):
        apply(handles[number % 3 % 2], number)
        model = advanced(model, number)
        assert state_of(handles[number % 2]) == model


def test_an_error_is_never_about_an_old_state(folder):
    first, second = Collection(folder, keywords=False), apart(folder)
    first.upsert(["a"], [[1.0]], ["word"])
    first.reconfigure(keywords=True)
    assert ids_of(second.search(text="word")) == ["a"]


def test_a_write_from_inside_a_call_raises_and_a_close_does_not_hang(folder):
    store = Collection(folder)
    apply(store, 0)
    with pytest.raises(lvqstore.InvalidArgumentError, match="inside another call"), writing(store):
        store.clear()
    with pytest.raises(SystemExit), writing(store) as transaction:  # noqa: PT012
        transaction.clear()
        store.close()  # What a SIGTERM handler does.
        sys.exit()
    with Collection(folder, timeout=0) as again:
        assert state_of(again) == advanced({}, 0)
        with running_a_task(again):
            again.close()


@pytest.mark.parametrize("closing_down", [False, True])
def test_another_handle_does_not_put_erased_vectors_back(folder, no_upkeep, closing_down):
    first, second = Collection(folder), apart(folder)
    second.upsert(range(50), POOL[:50])
    first.delete([7])
    first.consolidate()
    secret = core(second).reconstruct(np.array([8])).tobytes()
    second.upsert(["more"], POOL[50:51])
    second.close() if closing_down else save_snapshot(second)
    assert secret not in (folder / "index.lvq").read_bytes()


def test_a_snapshot_replaced_while_it_loads(folder, no_upkeep, monkeypatch):
    writer, load = Collection(folder), _snapshots.load
    apply(writer, 0)
    writer.consolidate()

    def load_slowly(*arguments, **options):
        monkeypatch.setattr(_snapshots, "load", load)
        loaded = load(*arguments, **options)
        writer.upsert(["late"], POOL[:1])
        writer.consolidate()
        return loaded

    monkeypatch.setattr(_snapshots, "load", load_slowly)
    with warnings.catch_warnings(action="error"), ThreadPoolExecutor(1) as pool:
        assert pool.submit(apart, folder).result().get(["late"])


def test_an_index_built_before_the_dimension_was_known_is_not_adopted(folder):
    store = Collection(folder)
    early = owner(store).build({})
    apply(store, 0)
    assert not owner(store).adopt(early)


@pytest.mark.posix("fork")
def test_a_fork_waits_for_a_store_being_created(folder, monkeypatch):
    inside, create, order = threading.Event(), _schema.create, []

    def create_slowly(*arguments):
        inside.set()
        time.sleep(0.1)
        create(*arguments)
        order.append("created")

    monkeypatch.setattr(_schema, "create", create_slowly)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(Collection, folder)
        inside.wait(60)
        run_forked(lambda: sys.exit(order != ["created"]))


def test_two_handles_race_to_set_the_dimension(folder):
    first, second = Collection(folder), apart(folder)
    first.upsert(["a"], [[1.0]])
    with pytest.raises(lvqstore.InvalidArgumentError, match="2 dimensions"):
        second.upsert(["b"], [[1.0, 2.0]])
    second.upsert(["b"], [[-1.0]])
    assert ids_of(first.search([1.0])) == ids_of(second.search([1.0])) == ["a", "b"]


@pytest.mark.parametrize("forgotten", [False, True])
def test_a_handle_far_behind_loads_the_newer_snapshot(folder, no_upkeep, forgotten):
    set_limits(most_scanned=10**6 if forgotten else 2000, least_published=0)
    writer, reader = Collection(folder), apart(folder)
    writer.upsert(["first"], POOL[:1])
    assert len(reader.search(POOL[0])) == 1
    writer.upsert(range(3000), POOL[:3000])
    for _ in range(1 + forgotten):
        save_snapshot(writer)
    with warnings.catch_warnings(action="error"):
        assert ids_of(reader.search(POOL[7], 1)) == ["7"]
    assert reader.stats()["unlinked"] == 0  # So it neither replayed the commits nor rebuilt.


def test_a_writer_times_out_clearly_while_readers_go_on(folder):
    store = Collection(folder, timeout=0.05)
    apply(store, 0)
    with closing(sqlite3.connect(store.path / "records.sqlite")) as rival:
        rival.execute("BEGIN IMMEDIATE")
        with pytest.raises(lvqstore.LockTimeoutError, match=r"another writer.*0\.05 s"):
            store.upsert(["late"], POOL[:1])
        assert state_of(store) == advanced({}, 0)
    store.upsert(["late"], POOL[:1])


def hold_everything(store, holding):
    with holding_folder(store.path), writing(store):
        holding.set()
        time.sleep(600)


def test_locks_die_with_their_process(folder):
    store, holding = Collection(folder), PROCESSES.Event()
    apply(store, 0)
    child = started(hold_everything, store, holding)
    assert holding.wait(60)
    child.kill()
    child.join()
    store.clear()
    store.consolidate()
    assert store.count() == 0


@pytest.mark.parametrize("in_memory", [False, True])
@pytest.mark.posix("fork")
def test_fork_after_use_and_a_large_batch_in_the_child(folder, in_memory):
    vectors = embeddings(9000, 12)
    store = Collection(None if in_memory else folder)
    store.upsert(range(3000), vectors[:3000], metadatas=[{"n": 1}] * 3000)
    done = threading.Event()

    def keep_busy():
        while not done.is_set():
            store.upsert(range(50), vectors[:50], metadatas=[{"n": 1}] * 50)
            store.search(vectors[0], filter={"n": 1})

    def child():
        if not in_memory:  # SQLite's rule: no connection may cross a fork.
            assert all(
                member.connection is None for member in owner(store).connections.pool.members
            )
        store.upsert(range(3000, 9000), vectors[3000:])
        store.consolidate()
        assert ids_of(store.search(vectors[8000], 1)) == ["8000"]
        assert store.count({"n": 1}) == 3000

    with ThreadPoolExecutor(1) as pool:
        busy = pool.submit(keep_busy)
        try:
            run_forked(child)
        finally:
            done.set()
        busy.result()
    assert store.stats()["count"] == (3000 if in_memory else 9000)
    core(store).check()


def member(folder, group, finished, results):
    seconds = 60 if SOAK else 3
    warnings.simplefilter("error", RuntimeWarning)
    store, deadline, version = Collection(folder), time.monotonic() + seconds, 0
    try:
        while time.monotonic() < deadline:
            version += 1
            write_group(store, group, version)
            write_group(store, 9, 4 * version + group)
            store.upsert([f"own{group}-{version}"], POOL[version % 4000][None])
            assert store.delete([f"own{group}-{version - 5}"]) == (version > 5)
            assert_group_is_whole(store, 9)
        assert store.stats()["background_error"] is None
    except BaseException:
        finished.abort()
        raise
    finished.wait(300)
    seen = sorted((hit.id, hit.metadata.get("version")) for hit in store.search(POOL[0], 9999))
    results.put((group, version, seen))


def test_four_processes_end_up_agreeing(folder, graph, eager_upkeep, mapping):
    finished, results = PROCESSES.Barrier(4), PROCESSES.Queue()

    members = [started(member, folder, group, finished, results) for group in range(4)]
    reports = [results.get(timeout=400) for _ in members]
    for process in members:
        process.join()
    assert [process.exitcode for process in members] == [0] * 4
    print(f"\nrounds of four writes by each process: {[version for _, version, _ in reports]}")
    for group, version, seen in reports:
        assert seen == reports[0][2]
        assert (f"{group}-0", version) in seen
    assert find_problems(folder) == []

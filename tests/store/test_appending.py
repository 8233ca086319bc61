"""A write appends its vectors to the index, and searches scan them until they are linked."""

import traceback
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from lvqstore import Collection, InvalidArgumentError
from lvqstore._collection import handle_of
from lvqstore._records import check_rows
from lvqstore._upkeep import Task
from support import (
    METRICS,
    apart,
    core,
    embeddings,
    recall,
    run_tasks,
    running_a_task,
    search_all,
    writing,
)

BASE = embeddings(3000)


@pytest.fixture
def store(folder):
    with Collection(folder, threads=2) as collection:
        yield collection


def assert_holds(store, rows):
    assert store.count() == core(store).stats().live == len(rows)
    for row in rows[:: len(rows) // 20]:
        assert store.search(BASE[row], 1)[0].id == str(row)
    core(store).check()


@pytest.mark.parametrize("size", [31, 32, 512, 513, 3000])
def test_every_row_gets_its_own_vector(store, size):
    store.upsert(range(size), BASE[:size])
    assert_holds(store, range(size))


def test_a_bad_vector_is_named_by_its_row_in_the_whole_batch(store):
    vectors = BASE[:1000].copy()
    vectors[900, 1] = np.nan
    with pytest.raises(InvalidArgumentError, match="vector 900 contains NaN"):
        store.upsert(range(1000), vectors)
    assert store.count() == 0


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("linked", [0, 1, 300, 1000])
def test_searches_are_right_however_much_is_linked(no_upkeep, metric, linked):
    base, queries = embeddings(4000), embeddings(100, seed=1)
    store = Collection(metric=metric)
    store.upsert(range(3000), base[:3000], metadatas=[{"n": i % 4} for i in range(3000)])
    store.consolidate()
    store.upsert(range(3000, 4000), base[3000:], metadatas=[{"n": i % 4} for i in range(1000)])
    store.delete(range(2900, 3100))
    core(store).link(linked)
    assert store.stats()["unlinked"] == 1000 - linked
    live = np.r_[:2900, 3100:4000]
    found = search_all(store, queries)
    assert all(len(set(ids)) == 10 for ids in found)
    assert recall(found, base, queries, metric, live) >= 0.98
    found = search_all(store, queries, filter={"n": {"$ne": 0}})
    assert recall(found, base, queries, metric, live[live % 4 != 0]) >= 0.98
    assert core(store).stats().walks > 100
    core(store).check()


def test_a_snapshot_keeps_what_is_unlinked_and_zero_vectors_apart(folder, no_upkeep):
    store = Collection(folder)
    store.upsert(range(3000), np.abs(BASE))
    store.consolidate()
    store.upsert(["zero", "new", "gone"], [np.zeros(48), np.ones(48), np.ones(48)])
    store.delete(["gone"])
    run_tasks(store, Task.SAVE, Task.RECORD)
    with apart(folder, read_only=True) as again:
        assert again.stats()["unlinked"] == 1
        assert [search_all(again, [sign * np.ones(48)], 1) for sign in (1, -1)] == [
            [["new"]],
            [["zero"]],
        ]
        core(again).check()


def test_a_write_and_a_search_do_not_wait_for_a_task(store):
    store.upsert(range(2500), BASE[:2500])
    with running_a_task(store), ThreadPoolExecutor(1) as pool:
        pool.submit(store.upsert, range(2500, 3000), BASE[2500:]).result(60)
        assert pool.submit(store.search, BASE[2999], 1).result(60)[0].id == "2999"


def test_a_search_does_not_wait_for_a_write(store):
    store.upsert(range(100), BASE[:100], metadatas=[{"n": 1}] * 100)
    with writing(store) as transaction, ThreadPoolExecutor(1) as pool:
        transaction.clear()
        assert len(pool.submit(store.search, BASE[0], 200, filter={"n": 1}).result(60)) == 100


def test_a_failed_transaction_leaves_nothing_in_the_index(store):
    store.upsert(range(20), BASE[:20])
    with pytest.raises(ZeroDivisionError), writing(store) as transaction:  # noqa: PT012
        transaction.upsert(check_rows(range(20, 900), BASE[20:900]))
        raise ZeroDivisionError
    assert_holds(store, range(20))
    assert core(store).stats().slots == 20


def test_a_write_is_a_few_frames_deep(store):
    depths = []

    def note_depth(_, statement, __):
        if statement.startswith("INSERT INTO records"):
            names = [frame.name for frame in traceback.extract_stack()[:-1]]
            depths.append(len(names) - names.index("upsert"))
        return True

    store.upsert([0], BASE[:1])
    handle_of(store).access.guard = lambda connection: connection.set_exec_trace(note_depth)
    store.upsert([1], BASE[1:2])
    assert 0 < max(depths) <= 12

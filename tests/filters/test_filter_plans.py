"""A large store filters without a pass over its slots. Here 8,000 records count as large."""

import numpy as np
import pytest

from lvqstore import Collection
from lvqstore._filters import _column, _matching
from lvqstore._filters._column import Column
from lvqstore._store import _sides
from lvqstore._upkeep import Task
from support import core, embeddings, ids_of, recall, run_tasks, search_all, unit, view_of

SIZE = 8_000
X, QUERIES = embeddings(SIZE, 32), embeddings(40, 32, seed=1)


def metadata(n):
    return {"n": n, "name": f"{n:05}", "group": n % 200, "tags": [n % 300, "all"]}


@pytest.fixture
def large(monkeypatch, graph, no_upkeep):
    """Gives the store, and the number that each row's metadata is made from."""
    monkeypatch.setattr(_matching, "_LEAST_LISTED", 0)
    monkeypatch.setattr(_column, "_USES_BEFORE_SORTING", 0)
    monkeypatch.setattr(_sides, "_LEAST_PROBED_STORE", 0)
    monkeypatch.setattr(_sides, "_SLOTS_PER_PROBE", 10)
    numbers = np.random.default_rng(0).permutation(SIZE)
    with Collection() as store:
        store.upsert(range(SIZE), X, ["word"] * SIZE, map(metadata, numbers.tolist()))
        yield store, numbers


@pytest.fixture
def passes(monkeypatch):
    """Gets an entry for each column that is read whole."""
    made, codes_at = [], Column.codes_at

    def noting(column, slots):
        if isinstance(slots, slice) or len(slots) > SIZE // 4:
            made.append(column)
        return codes_at(column, slots)

    monkeypatch.setattr(Column, "codes_at", noting)
    return made


def recall_under(store, filter, rows):
    found = search_all(store, QUERIES, filter=filter)
    assert {len(ids) for ids in found} == {10}
    assert {int(id_) for ids in found for id_ in ids} <= set(rows.tolist())
    return recall(found, X, QUERIES, live=rows)


NARROW = [
    ({"group": 7}, lambda n: n % 200 == 7),
    ({"n": list(range(0, SIZE, 100))}, lambda n: n % 100 == 0),
    ({"n": {"$gt": SIZE - 50}}, lambda n: n > SIZE - 50),
    ({"n": {"$between": [4000, 4100]}}, lambda n: (n >= 4000) & (n <= 4100)),
    ({"name": {"$gte": "04000", "$lt": "041"}}, lambda n: (n >= 4000) & (n < 4100)),
    ({"tags": {"$all": ["all", 3]}}, lambda n: n % 300 == 3),
    (
        {"group": [1, 2], "n": {"$not": {"$lt": 900}}},
        lambda n: np.isin(n % 200, [1, 2]) & (n >= 900),
    ),
    ({"$or": [{"group": 3}, {"n": {"$lte": 60}}]}, lambda n: (n % 200 == 3) | (n <= 60)),
]


def test_narrow_filters_stay_right_through_writes(large, passes):
    store, numbers = large
    random = np.random.default_rng(1)
    for written in (0, 30, 30, 600, 30):  # 600 is enough to merge the postings.
        rows = random.choice(SIZE, written, replace=False)
        numbers[rows] = random.integers(0, SIZE, written)
        store.delete(rows.tolist())
        core(store).consolidate()  # Their slots are now reused.
        store.upsert(rows.tolist(), X[rows], metadatas=map(metadata, numbers[rows].tolist()))
        for filter, oracle in NARROW:
            expected = np.flatnonzero(oracle(numbers))
            assert sorted(map(int, ids_of(store.get(filter=filter)))) == expected.tolist()
            assert store.count(filter) == len(expected)
            assert recall_under(store, filter, expected) >= 0.98
    assert store.delete(filter={"group": 7}) == np.sum(numbers % 200 == 7)
    assert not passes


@pytest.mark.parametrize("share", [0.2, 0.5, 0.99])
def test_broad_filters_are_tried_on_the_nearest(large, passes, share):
    store, numbers = large
    filter = {"n": {"$lt": share * SIZE}}
    assert recall_under(store, filter, np.flatnonzero(numbers < share * SIZE)) >= 0.98
    hits = store.search(QUERIES[0], text="word", filter=filter)
    assert [hit.metadata["n"] < share * SIZE for hit in hits] == [True] * 10
    assert not passes


def test_many_matches_that_all_lie_far_away_are_still_found(large, passes):
    store, _ = large
    farthest_first = np.argsort(unit(X) @ QUERIES[0])
    best = farthest_first[2_500:2_000:-50]  # Well apart, so that rounding cannot reorder them.
    far = np.concatenate([farthest_first[:2_000], best])
    found = store.search(QUERIES[0], filter={"$id": far.tolist()})
    assert ids_of(found) == [str(row) for row in best]
    assert passes


def test_a_new_view_has_its_postings_before_a_search_asks(large, passes, monkeypatch):
    store, numbers = large
    for filter, _ in NARROW[:2]:
        store.count(filter)
    monkeypatch.setattr(_column, "_USES_BEFORE_SORTING", 8)
    run_tasks(store, Task.REENCODE)
    for filter, oracle in NARROW[:2]:
        assert sorted(map(int, ids_of(store.get(filter=filter)))) == [
            *np.flatnonzero(oracle(numbers))
        ]
    assert not any(column is view_of(store).columns[f] for column in passes for f in ("group", "n"))


def test_postings_that_go_unused_do_not_grow_without_end(large):
    store, _ = large
    store.count({"n": 1})
    column = view_of(store).columns["n"]
    assert column._postings
    for _ in range(3):
        column.assign(np.arange(SIZE), list(range(SIZE)), np.arange(SIZE))
    assert not column._postings

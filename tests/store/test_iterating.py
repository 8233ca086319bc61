"""Walking a whole store."""

import random

import pytest

from lvqstore import ClosedError, Collection
from lvqstore._storage import _record_table
from support import apart, embeddings, ids_of, set_limits

X = embeddings(2500, 8)


def test_iterating_gives_what_get_gives(store):
    assert list(store.iterate()) == []
    store.upsert(range(2500), X, metadatas=[{"n": i % 1200} for i in range(2500)])
    store.delete(range(0, 2500, 7))
    for filter in (None, {"n": 1100}, {"n": -1}, lambda metadata: metadata["n"] % 2):
        assert list(store.iterate(filter=filter)) == store.get(filter=filter)
    assert all((r.vector == X[int(r.id)]).all() for r in store.iterate(vectors=True))
    for offset in (0, 3, 2000, 9999):
        assert store.get(limit=5, offset=offset) == store.get()[offset : offset + 5]


def test_a_loop_that_upserts_visits_each_record_once(store):
    store.upsert(range(2500), X)
    visited = []
    for record in store.iterate():
        visited.append(record.id)
        if len(visited) % 250 == 0:
            store.upsert(visited[-250:], X[:250], ["rewritten"] * 250)
    assert sorted(visited, key=int) == [str(i) for i in range(2500)]


@pytest.mark.parametrize("seed", range(5))
def test_records_that_others_replace_ahead_of_the_walk_are_not_missed(folder, seed):
    set_limits(iterated_at_once=7)
    store, other, chance = (
        Collection(folder, sync=False),
        apart(folder, sync=False),
        random.Random(seed),
    )
    store.upsert(range(100), X[:100])
    throughout, visited = set(ids_of(store.get())), []
    for record in store.iterate():
        visited.append(record.id)
        other.upsert([chance.randrange(120) for _ in range(3)], X[:3])
        if chance.random() < 0.2:
            other.delete([victim := str(chance.randrange(120))])
            throughout.discard(victim)
    assert len(visited) == len(set(visited))
    assert throughout <= set(visited)


def test_a_loop_that_adds_a_record_for_each_ends_and_reads_each_page_once(monkeypatch):
    set_limits(iterated_at_once=10)
    store, read, keys_between = Collection(), [], _record_table.keys_between
    monkeypatch.setattr(
        _record_table, "keys_between", lambda *a: read.append(a[1]) or keys_between(*a)
    )
    store.upsert(range(50), X[:50])
    for record in store.iterate():
        store.upsert([record.id, f"copy of {record.id}"], X[:2])
    assert (store.count(), read) == (100, [0, 10, 20, 30, 40])
    records = store.iterate()
    store.close()
    with pytest.raises(ClosedError):
        next(records)

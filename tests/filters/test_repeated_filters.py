"""A filter that comes again is neither parsed nor worked out again, and still gives the truth."""

import datetime

import numpy as np

from lvqstore import Collection
from lvqstore._filters import _dialect
from support import apart, embeddings, ids_of, recall, search_all, view_of

X, QUERIES = embeddings(6000, 16), embeddings(100, 16, seed=1)


def test_filters_that_look_alike_stay_apart(store):
    values = [1, True, "1", [1], "2024-01-01T00:00:00", 97, "a"]
    store.upsert(range(7), X[:7], metadatas=[{"v": value} for value in values])
    cases = [(1, "0"), (True, "1"), (1.0, "0"), ("1", "2"), (np.True_, "1"), (np.int8(1), "0")]
    cases += [({"$eq": [1]}, "3"), ([1], "0"), (datetime.date(2024, 1, 1), "4"), ("2024-01-01", "")]
    cases += [(np.int32(97), "5"), (np.str_("a"), "6")]
    for value, expected in cases * 3:
        assert ids_of(store.search(X[0], filter={"v": value})) == list(expected), value


def test_a_filter_that_is_changed_in_place(store):
    store.upsert(range(3), X[:3], metadatas=[{"v": n} for n in range(3)])
    filter = {"v": {"$in": [0]}}
    assert store.count(filter) == 1
    filter["v"]["$in"].append(1)
    assert (store.count(filter), store.count({"v": {"$in": [0]}})) == (2, 1)


def test_kept_matches_follow_every_kind_of_write(folder, either_path):
    writer, model = Collection(folder, sync=False), {str(n): n % 100 for n in range(1000)}
    writer.upsert(list(model), X[:1000], metadatas=[{"v": v} for v in model.values()])
    reader = apart(folder, read_only=True)
    for turn in range(20):  # From the ninth, the matches are looked up in a sorted column.
        writer.upsert([1000 + turn], X[1000 + turn], metadatas=[{"v": 7}])
        writer.update([7 + 100 * (turn % 10)], metadata={"v": 7 if turn >= 10 else "other"})
        writer.delete([998 + turn])
        model |= {str(1000 + turn): 7, str(7 + 100 * (turn % 10)): 7 if turn >= 10 else "other"}
        del model[str(998 + turn)]
        for each in (writer, reader, writer, reader):
            found = each.search(X[0], 99, filter={"v": 7})
            assert sorted(ids_of(found)) == sorted(id_ for id_, v in model.items() if v == 7)
            assert each.search(X[0], filter={"v": "absent"}) == []


def test_only_few_and_small_filters_are_kept():
    (collection := Collection()).upsert(range(3), X[:3])
    assert collection.count({"$id": list(map(str, range(5000)))}) == 3
    assert view_of(collection).plans()._selections == {}
    for value in range(600):
        collection.count({"v": value})
    assert 0 < len(view_of(collection).plans()._selections) <= 256 >= len(_dialect._parsed)


def test_a_filtered_walk_keeps_its_recall_with_a_narrower_window(graph):
    collection = Collection(target_recall=0.995)
    collection.upsert(range(len(X)), X, metadatas=[{"half": n % 2} for n in range(len(X))])
    collection.consolidate()
    before = view_of(collection).index.stats().walks
    found = search_all(collection, QUERIES, filter={"half": 0})
    assert recall(found, X, QUERIES, live=range(0, len(X), 2)) >= 0.98
    assert view_of(collection).index.stats().walks > before

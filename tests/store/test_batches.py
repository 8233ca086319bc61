"""`search_many` and `distinct`. Tests that take only `store` also run on shards."""

from collections import Counter

import numpy as np
import pytest

from lvqstore import Collection, InvalidArgumentError
from lvqstore._store import _sides
from support import apart, embeddings, ids_of, recall

X = embeddings(1500, 24)
QUERIES = embeddings(12, 24, seed=1)
ASKED = ["ant", "bee cat", "nothing", "", *(f"w{n}" for n in range(8))]


def fill(store):
    texts = [f"{['ant', 'bee', 'cat'][n % 3]} w{n % 50} " + "x " * (n % 31) for n in range(len(X))]
    metadatas = [{"n": n, "file": n % 40, "tags": [n % 2]} for n in range(len(X))]
    store.upsert(range(len(X)), X, texts, metadatas)
    store.consolidate()


@pytest.mark.parametrize(
    ("how", "options"),
    [
        *(
            (how, options)
            for how in ("vector", "text", "both")
            for options in (
                {},
                {"filter": {"n": {"$gt": 1400}}},
                {"filter": lambda record: record["n"] % 7 == 0},
                {"group_by": "file", "group_size": 2},
            )
        ),
        ("vector", {"mmr": 0.4, "fetch_k": 15}),
        ("both", {"alpha": 0.8, "fetch_k": 12, "text_k": 3}),
    ],
)
def test_a_batch_equals_a_loop(store, how, options):
    fill(store)
    vectors, texts = None if how == "text" else QUERIES, None if how == "vector" else ASKED
    batch = store.search_many(vectors, 5, texts=texts, **options)
    for row, hits in enumerate(batch):
        vector, text = (None if each is None else each[row] for each in (vectors, texts))
        assert hits == store.search(vector, 5, text=text, **options)
    assert [bool(hits) for hits in batch] == [how != "text" or n not in (2, 3) for n in range(12)]


def test_a_batch_against_numpy(store):
    fill(store)
    assert recall(list(map(ids_of, store.search_many(QUERIES.tolist()))), X, QUERIES) >= 0.97


def test_no_queries_and_no_records(store):
    assert store.search_many(QUERIES[:2], texts=["a", "b"]) == [[], []]
    fill(store)
    for vectors, texts in (([], None), (None, []), ([], []), (QUERIES[:0], None), (iter([]), ())):
        assert store.search_many(vectors, texts=texts) == []
        assert store.search_many(vectors, texts=texts, group_by="file", group_size=2) == []


def test_hits_share_nothing(store):
    fill(store)
    [first], [second] = store.search_many(X[[7, 7]], 1, with_vectors=True)
    first.metadata["tags"].append(2)
    first.vector[:] = 0
    assert second.metadata["tags"] == [1]
    assert np.array_equal(second.vector, X[7])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "needs vectors, texts, or both"),
        ({"texts": "ant"}, "texts must be a list"),
        ({"texts": ["ant", None]}, "text 1 must be a string"),
        ({"vectors": ["ant"]}, "pass texts="),
        ({"vectors": X[:3], "texts": ["a", "b"]}, "got 3 vectors but 2 texts"),
        ({"vectors": [X[0], X[1], X[2] * np.nan]}, "query 2 contains NaN"),
        ({"vectors": [X[0], X[1] * np.nan], "texts": ["a", "b"]}, "query 1 contains NaN"),
        ({"vectors": [[1.0] * 24, [1.0]]}, "query 1 has 1 dimensions"),
    ],
)
def test_bad_batches(store, arguments, message):
    store.upsert([0], X[:1])
    with pytest.raises(InvalidArgumentError, match=message):
        store.search_many(**arguments)


def test_a_batch_sees_one_state(folder, either_path, monkeypatch):
    """Every try is overtaken by a write, after its search and before its reading."""
    fill(reader := Collection(folder))
    writer, best, turns = apart(folder), _sides.VectorSide.best, iter(range(1000))

    def overtaken(*arguments):
        found = best(*arguments)
        if (turn := next(turns)) < 2:
            writer.update(filter={"n": {"$gte": 0}}, metadata={"turn": turn})
            writer.delete([turn])
        return found

    monkeypatch.setattr(_sides.VectorSide, "best", overtaken)
    batch = reader.search_many(X[:4], 3)
    assert [len(hits) for hits in batch] == [3] * 4
    assert {hit.metadata["turn"] for hits in batch for hit in hits} == {1}


def test_distinct_against_a_counter(store):
    assert store.distinct("file") == []
    fill(store)
    store.delete(filter={"file": 3})
    store.update(filter={"file": 4}, metadata={"file": 5})
    for filter in (None, {"n": {"$lt": 30}}, lambda record: record["n"] % 7 == 0):
        counts = Counter(record.metadata["file"] for record in store.get(filter=filter))
        expected = sorted(counts.items(), key=lambda pair: (-pair[1], pair[0]))
        assert store.distinct("file", filter=filter) == expected
        assert not {3, 4} & counts.keys()
    assert len(store.distinct("$id")) == len(store.distinct("n")) == store.count()
    assert store.distinct("$source") == store.distinct("absent") == []


def test_distinct_values_and_their_order(store):
    values = [
        ["a", "a"],
        [],
        None,
        "a",
        1,
        1.0,
        True,
        "1",
        0.5,
        {"x": 1},
        {"x": 1.0},
        {"b": [None]},
    ]
    values += [[[2, "z"], [2, 3], 1], "東", False]
    metadatas = [{"v": value} for value in values] + [{}]
    store.upsert(range(len(metadatas)), X[: len(metadatas)], metadatas=metadatas)
    once = [None, False, True, 0.5, "1", "東", [2, 3], [2, "z"], {"b": [None]}]
    expected = [(1, 3), ("a", 2), ({"x": 1}, 2), *((value, 1) for value in once)]
    found = store.distinct("v")
    assert found == expected
    assert [type(value) for value, _ in found[3:]] == list(map(type, once))
    found[2][0].clear()
    assert store.distinct("v") == expected
    with pytest.raises(InvalidArgumentError, match="field must name one field"):
        store.distinct(None)

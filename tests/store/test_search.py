"""Search by vector, and the arguments of every search."""

import numpy as np
import pytest

from lvqstore import Collection, InvalidArgumentError
from lvqstore._store import _sides
from support import (
    ENCODINGS,
    METRICS,
    apart,
    core,
    embeddings,
    ids_of,
    recall,
    search_all,
    unit,
)

X, QUERIES = embeddings(1000), embeddings(50, seed=1)


def test_an_empty_store_and_a_large_k(store):
    assert store.search(X[0]) == store.search(text="a") == store.search(X[0], mmr=0.5) == []
    store.upsert(range(3), X[:3])
    assert sorted(ids_of(store.search(X[0], 10**9))) == ["0", "1", "2"]
    assert store.search(X[0], 0) == []


@pytest.mark.parametrize("vectors", [False, True])
@pytest.mark.parametrize("k", [3, 700])
def test_a_search_that_a_write_overtakes_is_repeated(folder, either_path, monkeypatch, k, vectors):
    owner, name = (_sides.VectorSide, "best") if vectors else (_sides, "nearest")
    nearest = getattr(owner, name)

    def overtaken(*arguments):
        found = nearest(*arguments)
        monkeypatch.setattr(owner, name, nearest)
        with apart(folder) as other:
            other.delete([0])
        return found

    monkeypatch.setattr(owner, name, overtaken)
    with Collection(folder) as store:
        store.upsert(range(1000), X)
        found = ids_of(store.search(X[0], k, vectors=vectors))
    assert len(found) == k
    assert "0" not in found


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "a vector, a text, or both"),
        ({"vector": "words"}, "text="),
        ({"vector": X[:2]}, "one vector"),
        ({"vector": X[0, :3]}, "3 dimensions"),
        ({"vector": X[0] * np.nan}, "NaN"),
        ({"vector": X[0], "k": 2.5}, "k must be an integer"),
        ({"vector": X[0], "k": 10**10}, "k must be from"),
        ({"vector": X[0], "mmr": 2}, "mmr must be"),
        ({"text": "a", "mmr": 0.5}, "mmr needs a vector"),
        ({"vector": X[0], "text": "a", "alpha": -1}, "alpha must be"),
    ],
)
def test_bad_searches(store, arguments, message):
    store.upsert(range(3), X[:3])
    with pytest.raises(InvalidArgumentError, match=message):
        store.search(**arguments)


@pytest.mark.parametrize("filter", [{"tenant": "B"}, lambda metadata: metadata["tenant"] == "B"])
def test_far_matches_are_all_found(store, filter):
    vectors = np.vstack([X[0] + 0.1 * X, -X[0] + 0.1 * X[:5]])
    store.upsert(range(1005), vectors, metadatas=[{"tenant": t} for t in "A" * 1000 + "B" * 5])
    for k in (5, 9):
        assert sorted(ids_of(store.search(X[0], k, filter=filter))) == [
            str(i) for i in range(1000, 1005)
        ]


def test_filtered_recall_by_walk_and_by_scan(graph):
    base = embeddings(20_000, 24)
    queries = embeddings(60, 24, seed=1)
    ranks = {
        "random": np.random.default_rng(0).permutation(20_000),
        "topic": base[:, 0].argsort().argsort(),
    }
    store = Collection()
    store.upsert(
        range(20_000), base, metadatas=[{n: r[i] for n, r in ranks.items()} for i in range(20_000)]
    )
    store.consolidate()
    for name, rank in ranks.items():
        for matches in (2, 200, 2_000, 10_000, 19_800):
            before = core(store).stats()
            found = search_all(store, queries, filter={name: {"$lt": matches}})
            assert recall(found, base, queries, live=np.flatnonzero(rank < matches)) >= 0.97
            if matches <= 200:
                assert core(store).stats().walks == before.walks
            if matches >= 10_000:
                assert core(store).stats().walks > before.walks


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_every_encoding_reaches_the_target(graph, encoding):
    store = Collection(encoding=encoding, means=4)
    store.upsert(range(1000), X)
    assert recall(search_all(store, QUERIES), X, QUERIES) >= 0.98


@pytest.mark.parametrize("length", [1e-3, 1, 1e3])
@pytest.mark.parametrize("metric", METRICS)
def test_relevance_stays_in_range_and_follows_the_rank(either_path, metric, length):
    store = Collection(metric=metric)
    store.upsert(["same", "across", "opposite"], length * np.array([[1, 0], [0, 1], [-1, 0]]))
    hits = store.search([length, 0])
    relevances = [store.relevance(hit.score) for hit in hits]
    assert ids_of(hits) == ["same", "across", "opposite"]
    assert 1 >= relevances[0] > relevances[1] > relevances[2] >= 0


@pytest.mark.parametrize("weight", [0, 0.3, 0.8, 1])
def test_mmr_agrees_with_its_definition(store, weight):
    store.upsert(range(300), X[:300], metadatas=[{"odd": i % 2} for i in range(300)])
    query, rows = unit(QUERIES[0]), unit(X)
    pool = [int(hit.id) for hit in store.search(query, 30, filter={"odd": 1})]
    picked = [pool.pop(0)]
    while len(picked) < 6:
        gains = [
            weight * rows[i] @ query - (1 - weight) * max(rows[picked] @ rows[i]) for i in pool
        ]
        picked.append(pool.pop(np.argmax(gains)))
    hits = store.search(query, 6, mmr=weight, fetch_k=30, filter={"odd": 1})
    assert ids_of(hits) == [str(i) for i in picked]
    assert len(store.search(query, 6, mmr=weight, fetch_k=2)) == 6

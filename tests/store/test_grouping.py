"""Grouped search, against grouping a full ranking. Those with only `store` also run on shards."""

import numpy as np
import pytest

from lvqstore import Collection, InvalidArgumentError
from lvqstore._filters import _matching
from support import embeddings, ids_of, true_scores

X = embeddings(2400, 24)
QUERIES = embeddings(20, 24, seed=1)
WORDS = ["ant", "bee", "cat", "dog", "eel"]
TEXTS = [" ".join([WORDS[n % 5]] * (1 + n % 7) + ["filler"] * (n % 97)) for n in range(len(X))]


def fill(store):
    metadatas = [{"file": f"f{n % 200}", "n": n} if n % 11 else {"n": n} for n in range(len(X))]
    store.upsert(range(len(X)), X, TEXTS, metadatas, sources=[f"s{n // 40}" for n in range(len(X))])
    return metadatas


def group_of(hit):
    return hit.metadata.get("file", hit.id)


def grouped(ranking, name_of, k, size):
    groups = {}
    for item in ranking:
        groups.setdefault(name_of(item), []).append(item)
    return [item for group in list(groups.values())[:k] for item in group[:size]]


def require_contiguous_and_ordered(hits, name_of):
    assert hits == grouped(hits, name_of, len(hits), len(hits))
    leaders = [hit.score for hit in grouped(hits, name_of, len(hits), 1)]
    assert leaders == sorted(leaders, reverse=True)


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("filter", [None, {"n": {"$lt": 900}}, lambda record: record["n"] < 900])
def test_by_vector_against_numpy(store, size, filter):
    metadatas, recalls = fill(store), []
    for query in QUERIES:
        order = np.argsort(-true_scores(X[: 900 if filter else None], query, "cosine")[0])
        truth = grouped(order, lambda n: metadatas[n].get("file", n), 8, size)
        hits = store.search(query, 8, filter=filter, group_by="file", group_size=size)
        assert len(set(map(group_of, hits))) == 8
        assert not filter or all(hit.metadata["n"] < 900 for hit in hits)
        require_contiguous_and_ordered(hits, group_of)
        recalls.append(len(set(ids_of(hits)) & set(map(str, truth))) / len(truth))
    assert np.mean(recalls) >= 0.97


@pytest.mark.parametrize("filter", [None, {"n": {"$lt": 900}}])
def test_by_keyword_gives_the_scores_of_the_full_ranking(store, filter):
    fill(store)
    ranking = store.search(text="ant", k=9999, filter=filter)
    hits = store.search(text="ant", k=6, filter=filter, group_by="$source", group_size=4)
    require_contiguous_and_ordered(hits, lambda hit: hit.source)
    leaders = [[hit.score for hit in grouped(h, lambda x: x.source, 6, 1)] for h in (hits, ranking)]
    assert leaders[0] == leaders[1]
    for source in {hit.source for hit in hits}:
        own, best = ([h.score for h in each if h.source == source] for each in (hits, ranking))
        assert own == best[:4]


def test_hybrid_keeps_its_scores_and_fills_beyond_fetch_k(store):
    fill(store)
    asked = {"vector": QUERIES[0], "text": "bee"}
    scores = {hit.id: hit.score for hit in store.search(**asked, k=9999)}
    hits = store.search(**asked, k=30, fetch_k=2, text_k=2, group_by="$source", group_size=3)
    assert (len(hits), len({hit.source for hit in hits})) == (90, 30)
    assert [hit.score for hit in hits] == pytest.approx([scores[hit.id] for hit in hits], abs=1e-4)
    assert hits[0].id == next(iter(scores))
    require_contiguous_and_ordered(hits, lambda hit: hit.source)


@pytest.mark.parametrize("how", ["vector", "text", "both"])
def test_k_is_filled_when_one_document_holds_the_nearest_thousand(store, how):
    near = QUERIES[0] + 0.05 * np.random.default_rng(0).normal(size=(1000, 24))
    store.upsert(range(1000), near, ["owl owl"] * 1000, [{"file": "big", "ok": 1}] * 1000)
    others = [{"file": f"f{n % 10}", "ok": n % 3} for n in range(1000)]
    store.upsert(range(1000, 2000), X[:1000], ["owl in a wood"] * 1000, others)
    asked = {
        "vector": None if how == "text" else QUERIES[0],
        "text": "owl" * (how != "vector") or None,
    }
    hits = store.search(**asked, k=5, filter={"ok": 1}, group_by="file", group_size=3)
    assert [hit.metadata["ok"] for hit in hits] == [1] * 15
    assert (len(set(map(group_of, hits))), group_of(hits[2])) == (5, "big")
    assert len(store.search(**asked, k=99, group_by="file")) == 11


def test_a_group_is_filled_with_its_farthest_records(store):
    order = np.argsort(-true_scores(X, QUERIES[0], "cosine")[0]).tolist()
    files = {order[0]: "a", order[-1]: "a", order[-3]: "a", order[1]: "b", order[-2]: "b"}
    files[order[-4]] = "b"
    store.upsert(range(len(X)), X, metadatas=[{"file": files.get(n, n)} for n in range(len(X))])
    hits = store.search(QUERIES[0], 2, group_by="file", group_size=3)
    assert sorted(ids_of(hits)) == sorted(map(str, files))


def test_groups_follow_the_equality_of_filters(store):
    values = [
        1,
        1.0,
        True,
        "1",
        None,
        None,
        [1, 2],
        [1.0, 2],
        [2, 1],
        {"a": 1},
        {"a": 1.0},
        0,
        False,
    ]
    metadatas = [{"v": {"w": value}} for value in values] + [{}, {}]
    store.upsert(range(15), np.ones((15, 24)), metadatas=metadatas)  # All tie.
    assert len(store.search(QUERIES[0], 99, group_by="v.w")) == 11
    order = [int(hit.id) for hit in store.search(QUERIES[0], 99, group_by=("v", "w"), group_size=2)]
    assert sorted(order) == list(range(15))
    for first, second in ((0, 1), (4, 5), (6, 7), (9, 10)):
        assert abs(order.index(first) - order.index(second)) == 1


def test_by_id_or_by_an_absent_field_it_is_a_plain_search(store):
    assert store.search(QUERIES[0], group_by="file") == []
    fill(store)
    plain = store.search(QUERIES[0], 7)
    assert store.search(QUERIES[0], 7, group_by="$id", group_size=3) == plain
    assert ids_of(store.search(QUERIES[0], 3, group_by="absent", group_size=3)) == ids_of(plain)[:3]
    assert store.search(QUERIES[0], 0, group_by="file", group_size=2) == []


def test_updates_and_deletes_move_records_between_groups(store):
    store.upsert(range(9), X[:9], metadatas=[{"file": n % 3} for n in range(9)])
    for _ in range(12):  # By then, groups are found through sorted lists.
        assert len(store.search(X[0], 1, group_by="file", group_size=9)) == 3
    store.update([1], metadata={"file": 0})
    store.update([6], remove=["file"])
    store.delete([3])
    assert ids_of(store.search(X[0], 1, group_by="file", group_size=9)) == ["0", "1"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"group_by": "file", "mmr": 0.5}, "mmr and group_by"),
        ({"group_size": 2}, "group_size needs group_by"),
        ({"group_by": "file", "group_size": 0}, "group_size must be from 1"),
        ({"group_by": ["a", "b"]}, "group_by must name one field"),
        ({"group_by": "$file"}, "group_by takes a key"),
    ],
)
def test_bad_arguments(store, arguments, message):
    with pytest.raises(InvalidArgumentError, match=message):
        store.search(X[0], **arguments)


def test_with_a_filter_that_lists_its_few_matches(graph, monkeypatch):
    monkeypatch.setattr(_matching, "_LEAST_LISTED", 0)
    fill(collection := Collection())
    ranking = collection.search(QUERIES[0], 99, filter={"n": {"$lt": 45}})
    for _ in range(12):
        hits = collection.search(QUERIES[0], 2, filter={"n": {"$lt": 45}}, group_by="$source")
        assert hits == grouped(ranking, lambda hit: hit.source, 2, 1)

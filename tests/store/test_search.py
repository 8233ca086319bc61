"""Vector, keyword and hybrid search."""

import math

import numpy as np
import pytest

from lvqstore import Collection, InvalidArgumentError
from lvqstore._keywords import _analysis, _scoring
from lvqstore._storage import _keyword_table
from lvqstore._store import _search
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
    nearest = _search._nearest

    def overtaken(*arguments):
        found = nearest(*arguments)
        monkeypatch.setattr(_search, "_nearest", nearest)
        with apart(folder) as other:
            other.delete([0])
        return found

    monkeypatch.setattr(_search, "_nearest", overtaken)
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


def test_a_rare_part_number_is_found_until_it_is_deleted(store):
    texts = [f"the valve of pump XK-{i} and its seal" for i in range(1000)]
    store.upsert(range(1000), X, texts)
    store.upsert(["rare"], [-X[0]], ["replace the gasket XK-4471-B"], [{"kind": "note"}])
    assert store.search(text="XK-4471-B")[0].id == "rare"
    for alpha in (None, 0.4):
        assert "rare" in ids_of(store.search(X[0], 3, text="what is xk-4471-b?", alpha=alpha))
    assert ids_of(store.search(text="the XK", filter={"kind": "note"})) == ["rare"]
    assert "rare" not in ids_of(store.search(text="4471 valve", filter={"kind": {"$ne": "note"}}))
    store.delete(["rare"])
    assert store.search(text="4471") == []
    assert "rare" not in ids_of(store.search(X[0], text="XK-4471-B"))


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ('"unclosed', ["syntax"]),
        ("uncl*", []),
        ("-unclosed", ["syntax"]),
        ("AND", ["syntax"]),
        ("NOT near", ["syntax"]),
        ("text:unclosed", ["syntax"]),
        ("NEAR(a b) ^ {x} '; --", ["syntax"]),
        ("* ? ( \0", []),
        ("", []),
        ("CAFE", ["accents"]),
        ("creme\u0301", ["accents"]),
        ("STRASSE", ["accents"]),
        ("finance", ["accents"]),
        ("ΟΔΟΣ", ["accents"]),
        ("数据库", ["chinese"]),
        ("哪个数据库最快", ["chinese"]),
        ("库", ["chinese"]),
        ("東京", ["japanese"]),
        ("タワー", ["japanese"]),
        ("京都", []),
        ("서울", ["korean"]),
        ("running", ["syntax"]),
    ],
)
def test_query_text_is_plain_words(query, expected):
    texts = {
        "syntax": "an unclosed quote runs near here and there",
        "accents": "Café crème, Straße, ﬁnance, οδός",
        "chinese": "这是一个向量数据库",
        "japanese": "東京タワーは高いです",
        "korean": "서울에서 만나요",
    }
    store = Collection()
    store.upsert(list(texts), X[:5], texts.values())
    assert ids_of(store.search(text=query)) == expected


def bm25(texts, words):
    documents = [text.split() for text in texts]
    average = np.mean([len(document) for document in documents])
    scores = np.zeros(len(texts))
    for word in words:
        counts = np.array([document.count(word) for document in documents])
        held = np.count_nonzero(counts)
        rarity = max(1e-6, math.log((len(texts) - held + 0.5) / (held + 0.5)))
        lengths = np.array([len(document) for document in documents]) / average
        scores += rarity * counts * 2.2 / (counts + 1.2 * (0.25 + 0.75 * lengths))
    return scores


@pytest.fixture
def wordy():
    random = np.random.default_rng(0)
    texts = [" ".join(f"w{n}" for n in random.zipf(1.3, random.integers(3, 30))) for _ in X]
    store = Collection()
    store.upsert(range(1000), X, ["to be replaced w7"] * 1000)
    store.upsert(range(1000), X, texts)
    return store, texts


def test_keyword_scores_are_bm25(wordy):
    store, texts = wordy
    expected = bm25(texts, ["w7", "w30", "w55"])
    hits = store.search(text="w7 w30 w55", k=20)
    assert [hit.score for hit in hits] == pytest.approx(sorted(expected, reverse=True)[:20])
    assert [hit.score for hit in hits] == pytest.approx([expected[int(hit.id)] for hit in hits])


def test_common_words_add_to_scores_and_fill_up_short_results(wordy, monkeypatch):
    store, texts = wordy
    monkeypatch.setattr(_scoring, "_NOMINATIONS", 40)
    monkeypatch.setattr(_scoring, "_WORTHLESS_SHARE", 0.5)
    expected = bm25(texts, ["w1", "w7", "w55"])
    hits = store.search(text="w1 w7 w55", k=5)
    assert [hit.score for hit in hits] == pytest.approx(
        sorted(expected, reverse=True)[:5], abs=1e-4
    )
    assert len(store.search(text="w1 w7 w55", k=1000)) == np.count_nonzero(expected)


def test_fusion(wordy):
    store, _ = wordy
    by_vector, by_text = store.search(X[0], 20), store.search(text="w7 w30", k=20)
    assert ids_of(store.search(X[0], text="w7 w30", alpha=1)) == ids_of(by_vector[:10])
    assert ids_of(store.search(X[0], text="w7 w30", alpha=0)) == ids_of(by_text[:10])
    for hit in store.search(X[0], text="w7 w30"):
        ranks = [
            ids_of(side).index(hit.id) + 1
            for side in (by_vector, by_text)
            if hit.id in ids_of(side)
        ]
        assert hit.score == pytest.approx(sum(30.5 / (60 + rank) for rank in ranks))


def test_the_keyword_index_can_be_left_out_and_added(folder):
    with Collection(folder, keywords=False) as store:
        store.upsert(["a"], X[:1], ["word"])
        with pytest.raises(InvalidArgumentError, match="keywords=True"):
            store.search(text="word")
        store.reconfigure(keywords=True)
        assert ids_of(store.search(text="word")) == ["a"]


def test_a_sqlite_without_fts5(folder, monkeypatch, tmp_path):
    with Collection(folder) as store:
        store.upsert(["a"], X[:1], ["old"])
    with monkeypatch.context() as patch:
        patch.setattr(_keyword_table, "available", lambda: False)
        for path in (folder, tmp_path / "new"):
            with Collection(path) as store:
                store.upsert(["a", "b"], X[:2], ["new", "new"])
                store.consolidate()
                assert ids_of(store.search(X[1], 1)) == ["b"]
                with pytest.raises(InvalidArgumentError, match="FTS5"):
                    store.search(text="new")
    with Collection(folder) as store:
        assert (store.search(text="old"), ids_of(store.search(text="new"))) == ([], ["a", "b"])


def test_a_keyword_query_is_read_only_as_far_as_its_limits(monkeypatch):
    store, lengths, fold = Collection(), [], _analysis._fold
    store.upsert(["early", "late"], X[:2], ["w255", "w256"])
    monkeypatch.setattr(_analysis, "_fold", lambda text: lengths.append(len(text)) or fold(text))
    assert ids_of(store.search(text=" ".join(f"w{i}" for i in range(200_000)))) == ["early"]
    assert ids_of(store.search(text="w255 " * 200_000)) == ["early"]
    assert lengths == [65_536] * 2

"""Hybrid scores against the rule in _ranking/_fusion.py, and what the rule is for."""

import math

import numpy as np
import pytest

from lvqstore import Collection, InvalidArgumentError
from support import METRICS, apart, embeddings, ids_of, save_snapshot, unit

X = embeddings(1000) * np.random.default_rng(0).uniform(0.7, 1.4, (1000, 1)).astype("f4")
QUERY = X[0] + X[1] / 2


def word(number):
    """Letters alone, so that it is one term."""
    return f"q{str(number).translate(str.maketrans('0123456789', 'bcdfgkmpvw'))}q"


def words(*numbers):
    return " ".join(map(word, numbers))


_random = np.random.default_rng(0)
TEXTS = [words(*_random.zipf(1.3, _random.integers(3, 30))) for _ in X]


def fill(store, count=1000):
    store.upsert(range(count), X[:count], TEXTS[:count], [{"n": n} for n in range(count)])
    return store


def scores_of(hits):
    return {hit.id: hit.score for hit in hits}


def by_the_rule(store, text, alpha=0.5):
    """Every record's score, with all the records as the background."""
    vectors, query = X[: store.count()].astype(float), QUERY.astype(float)
    if store.metric == "cosine":
        vectors, query = unit(vectors), query / np.linalg.norm(query)
    distances, lengths = ((vectors - query) ** 2).sum(axis=1), np.linalg.norm(vectors, axis=1)
    perfect = (np.linalg.norm(query) - math.sqrt((lengths**2).mean())) ** 2
    if store.metric == "dot":
        distances = -vectors @ query
        perfect = -math.sqrt(query @ query * (lengths**2).mean())
        perfect *= 1 + 40 * lengths.var() / lengths.mean() ** 2
    others = distances[distances > distances.min() + (distances.max() - perfect) * 2e-4]
    quartile, median = np.quantile(others, [0.25, 0.5])
    deviation = math.hypot((median - quartile) / 0.6745, (median - perfect) * 0.08)
    others = others[others <= median + 4 * deviation]
    z = (others.mean() - distances) / math.hypot(others.std(), (others.mean() - perfect) * 0.08)
    bm25 = scores_of(store.search(text=text, k=len(X)))
    b = np.array([bm25.get(str(n), 0) for n in range(len(vectors))])
    holders = [len(store.search(text=each, k=len(X))) for each in text.split()]
    unique, *rarities = (math.log(1 + (len(b) - n + 0.5) / (n + 0.5)) for n in (1, *holders))
    bonus = (4 / len(holders)) ** 3 * np.minimum(1, b / sum(rarities))
    unit_bm25 = max(unique, sum(rarities) / 8)
    z = (z + np.sqrt(z * z + 0.1)) / 2
    evidence = alpha * (z / 3.7) ** 3 + (1 - alpha) * b / unit_bm25 / 2 * (1 + bonus)
    return evidence / (1 + evidence)


@pytest.mark.parametrize(("count", "tolerance"), [(400, 0.005), (1000, 0.04)])
@pytest.mark.parametrize("metric", METRICS)
def test_scores_follow_the_rule(either_path, metric, count, tolerance):
    """From 512 records the background is a sample."""
    store = fill(Collection(metric=metric), count)
    for text, alpha in (
        (words(7, 30), 0.5),
        (words(*range(20, 50)), 0.5),
        (words(5, 6, 8), 0.9),
    ):
        expected = by_the_rule(store, text, alpha)
        hits = store.search(QUERY, text=text, alpha=alpha)
        found = [hit.score for hit in hits]
        assert found == pytest.approx([expected[int(hit.id)] for hit in hits], abs=tolerance)
        named = {int(hit.id) for hit in store.search(QUERY) + store.search(text=text)}
        best = sorted(expected[list(named)], reverse=True)[:10]
        assert found == pytest.approx(best, abs=tolerance)


@pytest.mark.parametrize("count", [9, 1000])
def test_the_ends_of_alpha_give_one_side_alone(store, count):
    fill(store, count)
    by_vector, by_text = store.search(QUERY), store.search(text=words(2, 30))
    assert ids_of(store.search(QUERY, text=words(2, 30), alpha=1)) == ids_of(by_vector)
    assert ids_of(store.search(QUERY, text="absent")) == ids_of(by_vector)
    alone = store.search(QUERY, text=words(2, 30), alpha=0)
    assert [scores_of(by_text)[hit.id] for hit in alone] == [hit.score for hit in by_text]
    assert store.search(QUERY, text="absent", alpha=0) == []


@pytest.mark.parametrize("encoding", ["lvq4x8", "lvq4", "float32"])
def test_a_score_depends_neither_on_the_filter_nor_on_the_side_that_found_it(graph, encoding):
    store = fill(Collection(encoding=encoding))
    whole = scores_of(store.search(QUERY, 1000, text=words(7, 30)))
    for how in ({}, {"filter": {"n": 500}}, {"fetch_k": 0, "text_k": 5}, {"text_k": 0}):
        some = scores_of(store.search(QUERY, text=words(7, 30), **how))
        assert some
        assert some == pytest.approx({id_: whole[id_] for id_ in some}, abs=1e-5)


def test_processes_agree_however_they_came_to_a_state(folder, either_path):
    with Collection(folder, sync=False) as store:
        for count in (3, 1000, 700):
            fill(store, count).search(QUERY, text=words(7))
            store.delete(range(2, count, 3))
            save_snapshot(store)
            store.upsert(["new"], X[5:6], [words(7)])
            with apart(folder, read_only=True) as other:
                ours, theirs = (scores_of(s.search(QUERY, text=words(7))) for s in (store, other))
            assert ours == pytest.approx(theirs, abs=1e-6)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("query", [[1, 0], [0, 0], [-1e-30, 0], [1e14, -1e14]])
@pytest.mark.parametrize("rows", [[[1, 0]], [[1, 0]] * 3, [[0, 0]] * 2, [[1e14, 0], [1e-30, 0]]])
def test_odd_stores_give_scores_in_range(either_path, metric, query, rows):
    store = Collection(metric=metric)
    store.upsert(range(len(rows)), rows, ["owl"] + [None] * (len(rows) - 1))
    for text in ("owl", "absent", ""):
        scores = scores_of(store.search(query, text=text))
        assert len(scores) == len(rows)
        assert all(0 <= score <= 1 for score in scores.values())
        assert text != "owl" or scores["0"] > 0.5


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("count", [1, 2, 5, 300])
def test_a_match_by_meaning_passes_a_half_and_a_function_word_does_not(metric, count):
    vectors = unit(np.random.default_rng(1).normal(size=(count + 1, 384)))
    store = Collection(metric=metric)
    store.upsert(range(count), vectors[:-1], ["password", "the canteen", *TEXTS][:count])
    near = store.search(unit(vectors[:1] + vectors[-1])[0], text="I forgot the login credentials")
    assert [hit.id for hit in near if hit.score > 0.5] == ["0"]
    assert store.search(vectors[-1], text="I forgot the login credentials")[0].score < 0.25


@pytest.mark.parametrize("rare", ["INV583920", "zeugma", "冰川洞"])
def test_every_holder_of_a_rare_word_leads(store, rare):
    fill(store)
    store.upsert(["short", "long"], -X[:2], [rare, f"{rare} {words(*[1] * 30)}"])
    assert ids_of(store.search(QUERY, 2, text=rare)) == ["short", "long"]


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("rows", [[0, 0, 0, 1, 2], [0, 0]])
def test_copies_of_a_match_do_not_hide_it(either_path, metric, rows):
    """They differ by rounding, as a model's do from one batch to the next."""
    vectors = np.random.default_rng(1).normal(size=(9, 384))
    store = Collection(metric=metric)
    store.upsert(range(len(rows)), vectors[rows] + 1e-6 * vectors[-len(rows) :])
    scores = [hit.score for hit in store.search(vectors[0] + vectors[3] / 2, text="")]
    assert [score > 0.5 for score in scores] == [row == 0 for row in rows]


def crowded(count):
    """Unit vectors whose cosines average 0.8, as some models' do; and a query near the first."""
    vectors = unit(np.random.default_rng(1).normal(size=(count + 1, 384)) + 2)
    return vectors[1:], unit(vectors[:1] + 2 * vectors[1:2])[0]


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("strays", [1, 10, 100])
def test_zero_vectors_do_not_hide_a_match(either_path, metric, strays):
    (vectors, query), store = crowded(300), Collection(metric=metric)
    store.upsert(range(300), vectors)
    [before] = store.search(query, 1, text="")
    store.upsert(range(300, 300 + strays), np.zeros((strays, 384)))
    [after] = store.search(query, 1, text="")
    assert (after.id, after.score) == (before.id, pytest.approx(before.score, abs=0.02))


@pytest.mark.parametrize("metric", METRICS)
def test_among_vectors_of_one_length_a_querys_length_changes_no_score(metric):
    (vectors, query), store = crowded(300), Collection(metric=metric)
    store.upsert(range(300), vectors, TEXTS[:300])
    scores = [scores_of(store.search(query * n, text=words(7, 30))) for n in (1, 0.1, 20)]
    assert scores[1:] == [pytest.approx(scores[0], abs=0.01)] * 2


@pytest.mark.parametrize(
    ("language", "text", "query"),
    [
        ("english", "I park my bike", "my login"),
        ("english", "I park my bike", "I forgot"),
        ("english", "Это столовая", "это пароль"),
        ("german", "Kantine für die Gäste", "für die Zugangsdaten"),
        ("french", "Où est la cantine", "où la clé"),
    ],
)
def test_in_a_small_store_a_function_word_does_not_beat_the_meaning(language, text, query):
    store = Collection(language=language)
    vectors = [[0.5, 0, 0, 0.866], [0, 1, 0, 0], [0, 0, 1, 0], [0.15, 0, 0.99, 0]]
    store.upsert(range(4), vectors, [words(1, 2, 3), text, words(4, 5, 6), words(7, 8, 9)])
    assert ids_of(store.search([1, 0, 0, 0], 2, text=query)) == ["0", "1"]


def test_a_store_remembers_its_alpha(folder):
    def ask(store, **how):
        return scores_of(store.search(QUERY, text=words(7, 30), **how))

    with fill(Collection(folder)) as store, apart(folder, read_only=True) as reader:
        assert (ask(store), store.stats()["alpha"]) == (ask(store, alpha=0.5), None)
        with pytest.raises(InvalidArgumentError, match="pass it to the search"):
            Collection(folder, alpha=0, read_only=True)
        Collection(folder, alpha=0).close()
        assert ask(reader) == ask(store, alpha=0) != ask(reader, alpha=1)
        for other in (0.7, "auto"):
            with pytest.raises(InvalidArgumentError, match="reconfigure"):
                Collection(folder, alpha=other)
        for bad in (2, "best", math.nan):
            with pytest.raises(InvalidArgumentError, match="alpha"):
                store.reconfigure(alpha=bad)
        store.reconfigure(target_recall=0.9)
        assert reader.stats()["alpha"] == 0
        store.reconfigure(alpha="auto")
        assert (ask(reader), reader.stats()["alpha"]) == (ask(store, alpha=0.5), None)

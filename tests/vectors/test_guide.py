"""Wide vectors, whose walks read codes of a learnt projection, against numpy."""

import numpy as np
import pytest

from lvqstore import Collection, Index
from support import METRICS, core, embeddings, recall, search_all, true_scores, unit

N, DIM = 2000, 640
BASE, QUERIES = embeddings(N, DIM), embeddings(100, DIM, seed=1)


def build(base=BASE, **options):
    index = Index(base.shape[1], **{"exact_below": 0, "build_window": 40} | options)
    index.add(base, range(len(base)))
    return index


def components(index):
    return index._core.stats().components


def walk(index, queries=QUERIES, window=40):
    """Give the ids found and the vectors scored, making sure that no scan answered."""
    before = index._core.stats()
    ids, _ = index.search(queries, 10, window=window)
    after = index._core.stats()
    assert after.scans == before.scans
    return ids, after.scored - before.scored


def spanning(count, directions, dim, seed):
    """Vectors in a subspace that the seed picks."""
    basis = np.random.default_rng(seed).normal(size=(directions, dim))
    return np.random.default_rng(seed).normal(size=(count, directions)) @ basis


@pytest.mark.parametrize(("directions", "expected"), [(60, 104), (230, 232), (1024, 0)])
def test_the_width_follows_the_spectrum(directions, expected):
    random = np.random.default_rng(0)
    rows = random.normal(size=(1500, directions)) @ random.normal(size=(directions, 1024))
    if directions == 1024:
        rows = random.normal(size=rows.shape)
    assert components(build(rows, degree=8, build_window=8)) == expected


@pytest.mark.parametrize(
    ("dim", "encoding", "has_guide"),
    [(384, "lvq4x8", False), (512, "lvq4x8", True), (784, "lvq4x8", True), (768, "lvq4x4", False)],
)
def test_which_indexes_have_room_for_one(dim, encoding, has_guide):
    index = build(embeddings(1100, dim), encoding=encoding, degree=8, build_window=8)
    assert (components(index) > 0) == has_guide


@pytest.mark.parametrize("means", [1, 16])
@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("dim", [DIM, 1000])
def test_it_answers_without_a_second_walk(dim, metric, means):
    base, queries = embeddings(N, dim), embeddings(100, dim, seed=1)
    index = build(base, metric=metric, means=means)
    found, cost = walk(index, queries)
    _, unguided_cost = walk(build(base, metric=metric, means=means, encoding="lvq4x4"), queries)
    assert components(index) > 0
    assert recall(found, base, queries, metric) >= 0.98
    assert cost < 1.5 * unguided_cost


def test_scores_have_the_full_precision():
    ids, scores = build().search(QUERIES, 10)
    exact = np.take_along_axis(true_scores(BASE, QUERIES, "cosine"), ids, 1)
    np.testing.assert_allclose(scores, exact, atol=1e-4)


def test_a_loaded_index_walks_as_the_saved_one_did(tmp_path):
    index = build(means=4)
    index.save(tmp_path / "index")
    loaded = Index.load(tmp_path / "index")
    np.testing.assert_equal(walk(loaded), walk(index))
    loaded.add(QUERIES, range(N, N + 100))
    assert walk(loaded)[0][:, 0].tolist() == list(range(N, N + 100))


def test_it_does_not_depend_on_the_number_of_threads(tmp_path):
    for threads in (1, 3):
        build(threads=threads).save(tmp_path / str(threads))
    assert (tmp_path / "1").read_bytes() == (tmp_path / "3").read_bytes()


def test_reused_slots_get_new_codes():
    index, fresh = build(), embeddings(N // 2, DIM, seed=2)
    index.delete(range(N // 2))
    assert recall(walk(index)[0], BASE, QUERIES, live=np.arange(N // 2, N)) >= 0.98
    index.consolidate()
    index.add(fresh, range(N // 2))
    assert recall(walk(index)[0], np.vstack([fresh, BASE[N // 2 :]]), QUERIES) >= 0.98


def test_an_index_that_began_too_small_gets_one_as_it_grows():
    index = build(BASE[:10])
    for row in range(10, N, 10):
        index.add(BASE[row : row + 10], range(row, row + 10))
    assert components(index) > 0
    assert recall(walk(index)[0], BASE, QUERIES) >= 0.98


@pytest.mark.parametrize("metric", METRICS)
def test_recall_holds_throughout_a_drift_to_other_directions(metric):
    old, (queries, new) = spanning(5000, 120, DIM, 0), np.split(spanning(5100, 120, DIM, 1), [100])
    base = np.vstack([old, new])
    index = build(old, metric=metric)
    assert components(index) == 104
    for end in range(len(old) + 1000, len(base) + 1, 1000):
        index.add(base[end - 1000 : end], range(end - 1000, end))
        found, _ = walk(index, queries, 300)
        assert recall(found, base[:end], queries, metric) >= 0.97
    index._core.update_guide()
    assert recall(walk(index, queries, 300)[0], base, queries, metric) >= 0.98
    assert components(index) == 232


@pytest.mark.parametrize("metric", METRICS)
def test_queries_that_lie_outside_the_projection(metric):
    """What tells the answers apart is mostly noise, which no projection keeps."""
    queries = BASE.mean(0) + 8 * np.random.default_rng(0).normal(size=(100, DIM))
    directions = np.linalg.svd(BASE - BASE.mean(0), full_matrices=False)[2][:12]
    queries -= 0.9 * (queries - BASE.mean(0)) @ directions.T @ directions
    guided, plain = (
        recall(build(metric=metric, encoding=e).search(queries, 10)[0], BASE, queries, metric)
        for e in ("lvq4x8", "lvq8x8")
    )
    assert guided >= plain - 0.02


def test_vectors_that_differ_only_outside_the_projection_are_no_twins():
    random = np.random.default_rng(0)
    base = spanning(N, 90, DIM, 0)
    index = build(base, metric="l2")
    directions = np.linalg.svd(index.reconstruct(range(N)), full_matrices=False)[2]
    cluster = index.reconstruct([0]) + random.normal(size=(400, 20)) @ directions[-20:] * 20
    index.add(cluster, range(N, N + 400))
    assert index._core.stats().twins == 0
    queries = cluster[:50] + random.normal(size=(50, 20)) @ directions[-20:] * 10
    assert recall(walk(index, queries)[0], np.vstack([base, cluster]), queries, "l2") >= 0.98


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize(
    "shape",
    [
        "dominant dimensions",
        "tight clusters",
        "sparse",
        "tiny",
        "huge",
        "copies",
        "three dimensions",
    ],
)
def test_awkward_data(shape, metric):
    random = np.random.default_rng(0)
    rows = np.vstack([QUERIES, BASE])
    if shape == "dominant dimensions":
        rows[:, :3] *= 20
    elif shape == "tight clusters":
        rows += 8 * random.normal(size=(10, DIM))[random.integers(10, size=len(rows))]
    elif shape == "sparse":
        rows = np.maximum(rows - 4, 0)
    elif shape == "copies":
        rows[-500:] = rows[100:-500].mean(0)
    elif shape == "three dimensions":
        rows = random.normal(size=(len(rows), 3)) @ random.normal(size=(3, DIM))
    else:
        rows *= 1e-12 if shape == "tiny" else 1e12
    queries, base = rows[:100], rows[100:]
    index = build(base, metric=metric)
    decoded = index.reconstruct(range(N))
    assert recall(index.search(queries, 10)[0], decoded, queries, metric) >= 0.985


def test_a_store_of_nothing_but_copies():
    with Collection() as store:
        store.upsert(range(2100), np.tile(unit(BASE[:1]), (2100, 1)))
        assert core(store).stats().components == 0
        assert [len(found) for found in search_all(store, QUERIES[:3])] == [10] * 3


@pytest.mark.parametrize("offset", [0, 1.5])
def test_queries_between_the_learnt_kind_and_a_new_one_keep_their_recall(offset):
    """The new kind is too rare for the guide to be learnt again. Fewer dimensions get no guide."""
    random = np.random.default_rng(0)
    old, new = (
        unit(unit(spanning(count, 40, 448, seed)) + offset * unit(random.normal(size=448)))
        for count, seed in ((5200, 1), (1000, 2))
    )
    base, queries = np.vstack([old[100:], new[100:]]), old[:100] + 1.1 * new[:100]
    recalls = {}
    for padding in (0, 320):
        rows, asked = (np.pad(each, [(0, 0), (0, padding)]) for each in (base, queries))
        index = build(rows[:5100])
        index.add(rows[5100:], range(5100, len(rows)))
        recalls[components(index)] = recall(walk(index, asked)[0], base, queries)
    assert recalls[104] > recalls[0] - 0.05

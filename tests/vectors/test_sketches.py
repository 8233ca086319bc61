"""Wide vectors, whose walks read two-bit sketches, against numpy."""

import numpy as np
import pytest

from lvqstore import Index
from support import METRICS, embeddings, recall, true_scores

N, DIM = 2000, 640
BASE, QUERIES = embeddings(N, DIM), embeddings(100, DIM, seed=1)


def build(base=BASE, **options):
    index = Index(base.shape[1], exact_below=0, build_window=40, **options)
    index.add(base, range(len(base)))
    return index


def walk(index, queries=QUERIES, window=40):
    """Give the ids found and the vectors scored, making sure that no scan answered."""
    before = index._core.stats()
    ids, _ = index.search(queries, 10, window=window)
    after = index._core.stats()
    assert after.scans == before.scans
    return ids, after.scored - before.scored


@pytest.mark.parametrize(
    ("dim", "sketched"), [(512, False), (625, True), (768, True), (784, False), (1000, True)]
)
def test_which_widths_are_sketched(dim, sketched):
    width = -(-dim // 128) * 128
    default, plain = (
        build(embeddings(10, dim), encoding=encoding)._core.stats().bytes // 10
        for encoding in ("lvq4x8", "lvq4")
    )
    assert default - plain - width == (width // 4 + 16 if sketched else 0)


@pytest.mark.parametrize("means", [1, 16])
@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("dim", [DIM, 1000])
def test_sketches_answer_without_a_second_walk(dim, metric, means):
    base, queries = embeddings(N, dim), embeddings(100, dim, seed=1)
    found, cost = walk(build(base, metric=metric, means=means), queries)
    _, unsketched_cost = walk(build(base, metric=metric, means=means, encoding="lvq4x4"), queries)
    assert recall(found, base, queries, metric) >= 0.98
    assert cost < 1.5 * unsketched_cost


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


def test_reused_slots_get_new_sketches():
    index, fresh = build(), embeddings(N // 2, DIM, seed=2)
    index.delete(range(N // 2))
    assert recall(walk(index)[0], BASE, QUERIES, live=np.arange(N // 2, N)) >= 0.98
    index.consolidate()
    index.add(fresh, range(N // 2))
    assert recall(walk(index)[0], np.vstack([fresh, BASE[N // 2 :]]), QUERIES) >= 0.98


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize(
    "shape", ["dominant dimensions", "tight clusters", "sparse", "tiny", "huge", "copies"]
)
def test_data_that_sketches_blur(shape, metric):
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
    else:
        rows *= 1e-12 if shape == "tiny" else 1e12
    queries, base = rows[:100], rows[100:]
    index = build(base, metric=metric)
    decoded = index.reconstruct(range(N))
    assert recall(index.search(queries, 10)[0], decoded, queries, metric) >= 0.985

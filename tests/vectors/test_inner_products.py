"""The graph under `dot`, where vectors differ in length, against numpy."""

import numpy as np
import pytest

from lvqstore import Index
from support import recall, unit

N = 6000


def data(deviation, dim=128):
    random = np.random.default_rng(0)
    rows = unit(random.normal(size=(N + 100, 48)) @ random.normal(size=(48, dim)))
    return (rows[100:] * random.lognormal(0, deviation, (N, 1))).astype("f4"), rows[:100].astype(
        "f4"
    )


def build(base, **options):
    index = Index(base.shape[1], metric="dot", **options)
    index.add(base, range(len(base)))
    return index


def walk(index, queries, window=60):
    before = index._core.stats().scans
    found = index.search(queries, 10, window=window)[0]
    assert index._core.stats().scans == before
    return found


@pytest.mark.parametrize(
    ("deviation", "dim", "encoding"),
    [
        (0.2, 128, "lvq4x8"),
        (0.5, 128, "lvq4x8"),
        (2, 128, "lvq4x8"),
        (0.5, 128, "float32"),
        (0.5, 640, "lvq4x8"),
    ],
)
def test_a_walk_finds_the_long_vectors(deviation, dim, encoding):
    base, queries = data(deviation, dim)
    assert recall(walk(build(base, encoding=encoding), queries), base, queries, "dot") >= 0.97


@pytest.mark.parametrize("share", [0.1, 0.5, 0.9])
def test_a_filter_that_leaves_only_the_short_ones(share):
    base, queries = data(0.5)
    lengths = np.linalg.norm(base, axis=1)
    allowed = lengths < np.quantile(lengths, share)
    found = build(base)._core.search(queries, 10, 100, mask=allowed)[0]
    assert recall(found, base, queries, "dot", live=np.flatnonzero(allowed)) >= 0.97


def test_deleting_the_long_ones_and_adding_longer_to_a_loaded_index(tmp_path):
    base, queries = data(0.5)
    order = np.argsort(np.linalg.norm(base, axis=1))
    short, long = np.split(order, 2)
    build(base).save(tmp_path / "index")
    index = Index.load(tmp_path / "index")
    index.delete(long)
    index.consolidate()
    assert recall(walk(index, queries, 100), base, queries, "dot", live=short) >= 0.97
    index.add(base[long], long)
    assert recall(walk(index, queries, 100), base, queries, "dot") >= 0.97


def test_zero_and_tiny_vectors_win_among_negative_products():
    base, queries = data(0.5)
    base = np.abs(base)
    base[:3], base[3:8] = 0, base[3:8] * 1e-25
    assert recall(build(base).search(-np.abs(queries), 10)[0], base, -np.abs(queries), "dot") > 0.97

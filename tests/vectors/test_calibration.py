"""What calibration takes for the truth in a very large index."""

import numpy as np
import pytest

from lvqstore import Index, InvalidArgumentError
from lvqstore._vectors import _calibration
from support import embeddings, recall


def noise(count, dim, seed=0):
    return np.random.default_rng(seed).normal(size=(count, dim)).astype("f4")


@pytest.mark.parametrize(("make", "dim", "is_walked"), [(embeddings, 32, True), (noise, 96, False)])
def test_a_wide_walk_is_the_truth_only_where_a_scan_agrees(make, dim, is_walked, monkeypatch):
    monkeypatch.setattr(_calibration, "_LEAST_FOR_WALKED_TRUTH", 1_000)
    base, queries = make(10_000, dim), make(300, dim, seed=1)
    index = Index(dim, degree=32 if is_walked else 8)
    index.add(base, np.arange(len(base)))
    measured = index.calibrate(0.95, queries=queries)
    assert (index._core.stats().scans < len(queries)) == is_walked
    assert recall(index.search(queries, 10)[0], base, queries, "cosine") == pytest.approx(
        measured, abs=0.015
    )


def test_a_bad_query_is_refused_also_without_a_graph():
    with pytest.raises(InvalidArgumentError, match="dimensions"):
        Index(2).calibrate(0.9, [[1, 2, 3]])

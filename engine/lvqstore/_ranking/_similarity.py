"""Arithmetic on vectors' scores: exact ones, diversity, and relevance in [0, 1]."""

import numpy as np
from numpy.typing import NDArray

from lvqstore._records import Floats

# Added to a length. It keeps a zero vector zero, and is too small to change any other's.
_LEAST_LENGTH = 1e-300


def _unit(rows: Floats) -> NDArray[np.float64]:
    wide = rows.astype(np.float64)
    lengths = np.sqrt(np.einsum("...i,...i", wide, wide))
    return np.asarray(wide / (lengths + _LEAST_LENGTH)[..., None])


def _dots(rows: NDArray[np.float64], vector: NDArray[np.floating]) -> NDArray[np.float64]:
    """Not `@`: OpenBLAS frees its state at exit, which crashes a daemon thread that is using it."""
    return np.asarray(np.einsum("ij,j->i", rows, vector))


def exact_scores(query: Floats, vectors: Floats, metric: str) -> NDArray[np.float64]:
    if metric == "cosine":
        return _dots(_unit(vectors), _unit(query)).clip(-1, 1)
    wide = vectors.astype(np.float64)
    return _dots(wide, query) if metric == "dot" else 0 - np.linalg.norm(wide - query, axis=1)


def maximal_marginal_relevance(query: Floats, vectors: Floats, k: int, weight: float) -> list[int]:
    """Pick rows in turn, trading cosine to the query (weight 1) against cosine to earlier picks.

    The rows must come best first. The best is always picked, and at weight 1 their order stands.
    """
    count = min(k, len(vectors))
    if weight == 1 or count == 0:
        return list(range(count))
    rows = _unit(vectors)
    gain = weight * _dots(rows, _unit(query))
    redundancy = np.full(len(rows), -np.inf)
    picked = [0]
    while len(picked) < count:
        gain[picked[-1]] = -np.inf
        redundancy = np.maximum(redundancy, _dots(rows, rows[picked[-1]]))
        picked.append(int(np.argmax(gain - (1 - weight) * redundancy)))
    return picked


def relevance(score: float, metric: str) -> float:
    """Map a vector score into [0, 1], keeping the order."""
    if metric == "cosine":
        return min(1.0, max(0.0, (1 + score) / 2))
    if metric == "dot":
        return 0.5 + 0.5 * score / (1 + abs(score))
    return 1 / (1 + max(0.0, -score))

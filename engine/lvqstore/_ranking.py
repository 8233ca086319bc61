"""Arithmetic on ranked lists: exact scores, diversity, fusion and relevance."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from lvqstore._arguments import Floats

K = TypeVar("K", bound=Hashable)

_RANK_OFFSET = 60  # The usual constant of reciprocal rank fusion.


def _unit(rows: Floats) -> NDArray[np.float64]:
    wide = rows.astype(np.float64)
    norms = np.linalg.norm(wide, axis=-1, keepdims=True)
    return np.asarray(wide / np.where(norms == 0, 1, norms))


def exact_scores(query: Floats, vectors: Floats, metric: str) -> NDArray[np.float64]:
    if metric == "cosine":
        return np.clip(_unit(vectors) @ _unit(query), -1, 1)
    wide = vectors.astype(np.float64)
    return np.asarray(wide @ query if metric == "dot" else 0 - np.linalg.norm(wide - query, axis=1))


def maximal_marginal_relevance(query: Floats, vectors: Floats, k: int, weight: float) -> list[int]:
    """Pick rows in turn, trading cosine to the query (weight 1) against cosine to earlier picks.

    The rows must come best first. The best is always picked, and at weight 1 their order stands.
    """
    count = min(k, len(vectors))
    if weight == 1 or count == 0:
        return list(range(count))
    rows = _unit(vectors)
    gain = weight * (rows @ _unit(query))
    redundancy = np.full(len(rows), -np.inf)
    picked = [0]
    while len(picked) < count:
        gain[picked[-1]] = -np.inf
        redundancy = np.maximum(redundancy, rows @ rows[picked[-1]])
        picked.append(int(np.argmax(gain - (1 - weight) * redundancy)))
    return picked


def fuse(
    by_vector: Sequence[tuple[K, float]], by_text: Sequence[tuple[K, float]], alpha: float | None
) -> list[tuple[K, float]]:
    """Merge two ranked lists into one with scores in [0, 1].

    With no `alpha`, by reciprocal rank. Otherwise by min-max scaled scores, where `alpha` is the
    vectors' weight. Keyword hits win ties.
    """
    totals: defaultdict[K, float] = defaultdict(float)
    vector_weight = 0.5 if alpha is None else alpha
    for ranked, weight in ((by_text, 1 - vector_weight), (by_vector, vector_weight)):
        if not ranked or weight == 0:
            continue
        high, low = ranked[0][1], ranked[-1][1]
        for rank, (key, score) in enumerate(ranked, 1):
            if alpha is None:
                totals[key] += weight * (_RANK_OFFSET + 1) / (_RANK_OFFSET + rank)
            else:
                totals[key] += weight * ((score - low) / (high - low) if high > low else 1)
    return sorted(totals.items(), key=lambda item: -item[1])


def relevance(score: float, metric: str) -> float:
    """Map a vector score into [0, 1], keeping the order."""
    if metric == "cosine":
        return min(1.0, max(0.0, (1 + score) / 2))
    if metric == "dot":
        return 0.5 + 0.5 * score / (1 + abs(score))
    return 1 / (1 + max(0.0, -score))

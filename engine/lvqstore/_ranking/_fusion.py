"""Merges the vector ranking and the keyword ranking of a hybrid search."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import TypeVar

K = TypeVar("K", bound=Hashable)

_RANK_OFFSET = 60  # The usual constant of reciprocal rank fusion.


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

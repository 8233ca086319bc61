"""The score of a hybrid search. docs/keywords.md measures it.

Each side is measured against the whole store and never against the other hits. So a side that has
found nothing special adds little, and a record's score does not depend on the filter or on `k`.

The score is e / (1 + e), where

    e = alpha * (z / 3.7)**3 + (1 - alpha) * b / (2 * u) * (1 + m * (4 / w)**3)

z   By how many standard deviations the record is nearer than the mean of a sample of the others
    (`_background.py`). (z + sqrt(z**2 + 0.1)) / 2 then stands for it, so that it is positive.
b   The record's BM25.
S   The BM25 of a text of average length that has each of the query's terms once.
u   The BM25 of a word that one text alone has; or an eighth of S, if that is more.
m   The share of the query that the record matches: b / S, and at most 1.
w   The query's length in words. One that has more than four terms, as a Chinese sentence does,
    counts once for every four.
"""

import math
from collections.abc import Iterable

from lvqstore._keywords import TermCounts, WeighedQuery
from lvqstore._ranking._background import Background

_DEFAULT_ALPHA = 0.5

# The vectors' part.
_TELLING_DEVIATIONS = 3.7  # So far above the typical record counts as 1.
_SMOOTHING = 0.1  # Keeps records that are worse than the typical one in their order.

# The keywords' part. A unique word is one that a single text has.
_TELLING_WORDS = 2  # So many unique words count as 1.
_MOST_WORDS = 8  # A query that outweighs so many is scaled down, or any text would match it well.
_SHORT_QUERY_WORDS = 4  # A full match of a query this long counts double; of one word, 65 times.


class Fusion:
    """For one query. The background and the counts are of the whole store."""

    def __init__(
        self,
        alpha: float | None,
        metric: str,
        background: Background,
        query: WeighedQuery,
        counts: TermCounts,
    ) -> None:
        self._metric = metric
        self._mean, spread = background.mean_and_spread()
        self._per_distance = 1 / spread if spread > 0 else 0
        share = _DEFAULT_ALPHA if alpha is None else alpha
        self._per_cube = share / _TELLING_DEVIATIONS**3
        self._whole_query = counts.bm25_of(query.terms) or 1
        unit = max(counts.rarity(1), self._whole_query / _MOST_WORDS)
        self._per_bm25 = (1 - share) / (_TELLING_WORDS * unit)
        self._shortness = (_SHORT_QUERY_WORDS / max(1, query.words)) ** 3

    def scores(self, similarities: Iterable[float], bm25s: Iterable[float]) -> list[float]:
        """Each is in [0, 1], and rises with both of its parts."""
        mean, per_distance, per_cube = self._mean, self._per_distance, self._per_cube / 8
        per_bm25, whole, shortness, fused = self._per_bm25, self._whole_query, self._shortness, []
        for distance, bm25 in zip(self._distances(similarities), bm25s, strict=True):
            deviations = (mean - distance) * per_distance
            twice_above = deviations + math.sqrt(deviations * deviations + _SMOOTHING)
            matched = bm25 / whole if bm25 < whole else 1
            evidence = per_cube * twice_above**3 + per_bm25 * bm25 * (1 + shortness * matched)
            fused.append(evidence / (1 + evidence))
        return fused

    def _distances(self, similarities: Iterable[float]) -> list[float]:
        if self._metric == "cosine":
            return [2 - 2 * score for score in similarities]
        return [-score if self._metric == "dot" else score * score for score in similarities]

"""The score of a hybrid search. docs/keywords.md explains the rule, and how it was fitted.

Each side is measured against the whole store and never against the other hits. So a side that has
found nothing special adds little, and a record's score does not depend on the filter or on `k`.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

_DEFAULT_ALPHA = 0.5

# Deviations above the typical record, and words that one text alone has, that count as much.
_TELLING_DEVIATIONS, _TELLING_WORDS = 3.5, 2
_SHORT_QUERY_WORDS = 3.5  # At this length keywords count double, and for one word 44 times.
_LEAST_SPREAD = 0.1  # A share of the way from the typical record to a perfect match.
_SMOOTHING = 0.1  # Keeps records that are worse than the typical one in their order.


class Background(NamedTuple):
    """A query's distances to a sample of the records. native/index/background.h has the fields."""

    live: int
    sampled: int
    total: float
    squares: float
    least: float
    perfect: float
    unrelated: float

    @classmethod
    def pooled(cls, shards: Iterable["Background"]) -> "Background":
        parts = [part for part in shards if part.sampled]
        live, sampled = sum(p.live for p in parts), sum(p.sampled for p in parts)
        return cls(
            live,
            sampled,
            sum(p.total / p.sampled * p.live / live for p in parts) * sampled,
            sum(p.squares / p.sampled * p.live / live for p in parts) * sampled,
            min((p.least for p in parts), default=0),
            sum(p.perfect * p.live / live for p in parts),
            sum(p.unrelated * p.live / live for p in parts),
        )

    def mean_and_spread(self) -> tuple[float, float]:
        """The nearest is left out: in a small store, a true match would hide itself."""
        mean, variance = self.unrelated, 0.0
        if (others := self.sampled - 1) > 0:
            mean = (self.total - self.least) / others
            variance = max(0, (self.squares - self.least**2) / others - mean**2)
        return mean, math.sqrt(variance + (_LEAST_SPREAD * (mean - self.perfect)) ** 2)


class Fusion:
    """For one query.

    Args:
        texts: How many the store has.
        words: The query's length.
    """

    def __init__(
        self, alpha: float | None, metric: str, background: Background, texts: int, words: float
    ) -> None:
        self._metric = metric
        self._mean, spread = background.mean_and_spread()
        self._per_distance = 1 / spread if spread > 0 else 0
        share = _DEFAULT_ALPHA if alpha is None else alpha
        self._per_cube = share / _TELLING_DEVIATIONS**3
        unique_word = math.log1p((max(1, texts) - 0.5) / 1.5)  # Its BM25 in an average text.
        shortness = 1 + (_SHORT_QUERY_WORDS / max(1, words)) ** 3
        self._per_bm25 = (1 - share) * shortness / (_TELLING_WORDS * unique_word)

    def scores(self, similarities: Iterable[float], bm25s: Iterable[float]) -> list[float]:
        """Each is in [0, 1], and rises with both of its parts."""
        mean, per_distance = self._mean, self._per_distance
        per_cube, per_bm25, fused = self._per_cube / 8, self._per_bm25, []
        for distance, bm25 in zip(self._distances(similarities), bm25s, strict=True):
            deviations = (mean - distance) * per_distance
            twice_above = deviations + math.sqrt(deviations * deviations + _SMOOTHING)
            evidence = per_cube * twice_above**3 + per_bm25 * bm25
            fused.append(evidence / (1 + evidence))
        return fused

    def _distances(self, similarities: Iterable[float]) -> list[float]:
        if self._metric == "cosine":
            return [2 - 2 * score for score in similarities]
        return [-score if self._metric == "dot" else score * score for score in similarities]

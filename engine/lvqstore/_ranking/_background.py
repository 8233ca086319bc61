"""How far a query is from the typical record, which tells whether a near one stands out."""

import math
from statistics import fmean
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lvqstore._records import Floats

_LEAST_SPREAD = 0.08  # A share of the way from the typical record to a perfect match.
_UNEVENNESS_WEIGHT = 40  # Under dot, a long vector stands out whatever the query.
_COPY_SHARE = 2e-4  # Of the way from the farthest record to a perfect match. Covers rounding.
_OUTLIER_DEVIATIONS = 4
_QUARTILE_DEVIATIONS = 0.6745  # Of a normal distribution, from its median.


class Background(NamedTuple):
    """A query's distances to a sample of the records. native/index/background.h has the fields."""

    distances: Floats
    perfect: float
    unrelated: float
    unevenness: float

    @classmethod
    def pooled(cls, shards: list["Background"]) -> "Background":
        """Ids fall on shards at random, so each sample is one of the whole collection."""
        if not any(sizes := [len(shard.distances) for shard in shards]):
            return shards[0]
        distances, *others = zip(*shards, strict=True)
        return cls(np.concatenate(distances), *(fmean(each, sizes) for each in others))

    def mean_and_spread(self) -> tuple[float, float]:
        perfect = self.perfect * (1 + _UNEVENNESS_WEIGHT * self.unevenness)
        mean, variance = self.unrelated, 0.0
        if count := len(typical := _typical(self.distances, perfect)):
            mean = float(np.add.reduce(typical)) / count
            typical -= mean
            variance = float(np.add.reduce(typical * typical)) / count
        return mean, math.sqrt(variance + (_LEAST_SPREAD * (mean - perfect)) ** 2)


def _typical(distances: Floats, perfect: float) -> NDArray[np.float64]:
    """Leave out the nearest with its copies: in a small store, a match would hide itself.

    Also leave out what lies far beyond the rest, as zero vectors may: that would hide every match.
    """
    (kept := distances.astype(np.float64)).sort()
    if len(kept):
        last_copy = kept.item(0) + _COPY_SHARE * abs(kept.item(-1) - perfect)
        kept = kept[kept.searchsorted(last_copy, "right") :]
    if count := len(kept):
        quartile, median = kept.item(count // 4), kept.item(count // 2)
        spread = math.hypot(
            (median - quartile) / _QUARTILE_DEVIATIONS, _LEAST_SPREAD * (median - perfect)
        )
        kept = kept[: kept.searchsorted(median + _OUTLIER_DEVIATIONS * spread, "right")]
    return kept

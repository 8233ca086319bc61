"""Whether the means that an index has learnt still fit its vectors."""

import json
from typing import NamedTuple

import numpy as np

from lvqstore import _native
from lvqstore._records import Floats, _parsing

HELD_OUT = 1_000
_GAIN = 4  # Re-encode when fresh means would cut the error by this factor: a bit's worth.
_EQUAL_LENGTHS = 0.05  # As a deviation, over the mean.


class Drift(NamedTuple):
    """When drift from the means was last measured, the error then, and whether to re-encode."""

    changes: int
    records: int
    error: float
    is_too_far: bool = False  # The vectors should be encoded and linked afresh.

    @classmethod
    def from_bytes(cls, data: bytes) -> "Drift":
        with _parsing.snapshot_part("drift"):
            changes, records, error, *verdict = json.loads(data)
            return cls(_parsing.count(changes), _parsing.count(records), float(error), any(verdict))


def measure(index: _native.Index, sample: Floats, changes: int, records: int) -> Drift:
    """Compare the means with fresh ones, on a held-out part of a sample of the originals."""
    held_out, training = np.split(sample, [min(HELD_OUT, len(sample) // 3)])
    error = index.quantization_error(held_out)
    least = index.quantization_error(held_out, training) if len(held_out) >= 100 else error
    is_too_far = error > _GAIN * least
    # A snapshot of version 1 has Euclidean edges, which serve `dot` only at equal lengths.
    if index.stats().has_plain_edges and len(sample):
        lengths = np.linalg.norm(sample.astype(np.float64), axis=1)
        is_too_far |= bool(lengths.std() > _EQUAL_LENGTHS * lengths.mean())
    return Drift(changes, records, error, is_too_far)

"""A column's slots in the order of their values, so that a few matches are found without a pass."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Slots: TypeAlias = NDArray[np.uint32]
# Gives the slots' sort keys, and which slots have one.
KeysOf: TypeAlias = Callable[[Slots], tuple[NDArray[Any], NDArray[np.bool_]]]


def distinct(slots: Slots) -> Slots:
    """As `np.unique`, which hashes, and takes many times as long."""
    slots = np.sort(slots)
    return np.concatenate([slots[:1], slots[1:][slots[1:] != slots[:-1]]])


class Postings:
    """Slots sorted by value, once. Slots written since are listed apart, and may match anything."""

    def __init__(self, slots: Slots, keys: NDArray[Any], *, do_runs_ascend: bool) -> None:
        self.slots = slots
        self._do_runs_ascend = do_runs_ascend  # Whether the slots of each key are in order.
        self._keys = keys
        self._written = bytearray()

    @classmethod
    def of(cls, slots: Slots, keys_of: KeysOf) -> "Postings":
        """`slots` must ascend."""
        keys, keyed = keys_of(slots)
        slots, keys = slots[keyed], keys[keyed]
        order = np.argsort(keys, kind="stable")
        return cls(slots[order], keys[order], do_runs_ascend=True)

    @property
    def written(self) -> Slots:
        return np.frombuffer(bytes(self._written), np.uint32)

    @property
    def backlog(self) -> int:
        return len(self._written) // 4

    def add_written(self, slots: Slots) -> None:
        self._written += slots.tobytes()

    def refreshed(self, size: int, keys_of: KeysOf) -> "Postings":
        """Give these postings, or new ones with the written slots merged in.

        A merge is a pass, and each written slot costs every look-up a test. Merging after about
        the square root of `size` writes keeps both small.
        """
        if self.backlog <= 4 * math.isqrt(size):
            return self
        written = distinct(self.written)
        fresh = self.of(written, keys_of)
        unwritten = np.ones(size, bool)
        unwritten[written] = False
        kept = unwritten.take(self.slots)
        slots, keys = self.slots[kept], self._keys[kept]
        places = keys.searchsorted(fresh._keys, "right")
        slots, keys = np.insert(slots, places, fresh.slots), np.insert(keys, places, fresh._keys)
        return Postings(slots, keys, do_runs_ascend=False)

    def with_key(self, key: int) -> Slots:
        """Give the sorted part's slots with this whole number, in order. Do not change them."""
        keys: Any = self._keys.data  # For one key, a call of numpy's costs more than the search.
        start = bisect_left(keys, key)
        slots = self.slots[start : bisect_right(keys, key, start)]
        return slots if self._do_runs_ascend else np.sort(slots)

    def between(self, lows: ArrayLike, highs: ArrayLike) -> "Runs":
        """Find the slots whose key is in any of these closed intervals."""
        starts = self._keys.searchsorted(np.asarray(lows, self._keys.dtype), "left")
        stops = self._keys.searchsorted(np.asarray(highs, self._keys.dtype), "right")
        return Runs(self, starts, np.maximum(starts, stops))


class Runs(NamedTuple):
    """Stretches of the sorted slots. With the written ones, they include every match."""

    postings: Postings
    starts: NDArray[np.intp]
    stops: NDArray[np.intp]

    @property
    def size(self) -> int:
        return int((self.stops - self.starts).sum())

    def overlap(self, other: "Runs") -> "Runs":
        """Both must be a single run of the same postings."""
        starts = np.maximum(self.starts, other.starts)
        return Runs(self.postings, starts, np.maximum(starts, np.minimum(self.stops, other.stops)))

    def pieces(self) -> list[Slots]:
        slots = self.postings.slots
        bounds = zip(self.starts.tolist(), self.stops.tolist(), strict=True)
        return [slots[start:stop] for start, stop in bounds]

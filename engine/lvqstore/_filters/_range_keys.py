"""Compares a column's distinct values with a bound: as numbers, strings, days or instants."""

import datetime
import math
import re
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Mask: TypeAlias = NDArray[np.bool_]
Codes: TypeAlias = NDArray[np.int32]  # Places in the list of distinct values.
Scale: TypeAlias = Callable[[Any], Any]
Comparison: TypeAlias = Callable[[Any, Any], Any]

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_PREFIX = 32  # Bytes of a string that its key keeps.


def _as_datetime(value: Any) -> datetime.date | None:
    if isinstance(value, str) and _ISO_DATE.match(value):
        try:
            return datetime.datetime.fromisoformat(value)
        except ValueError:
            return None
    return value if isinstance(value, datetime.date) else None


def _day(value: Any) -> int | None:
    moment = _as_datetime(value)
    return None if moment is None else moment.toordinal()


def _microseconds(value: Any) -> int | None:
    """A time without a zone counts as UTC."""
    moment = _as_datetime(value)
    if not isinstance(moment, datetime.datetime):
        return None
    aware = moment.replace(tzinfo=moment.tzinfo or datetime.UTC)
    return (aware - _EPOCH) // datetime.timedelta(microseconds=1)


def _number(value: Any) -> int | float | None:
    return value if type(value) in (int, float) else None


def _string(value: Any) -> bytes | None:
    return value.encode(errors="surrogatepass") if type(value) is str else None


def scale_for(operand: Any) -> Scale:
    """Give the function that puts values on the operand's scale; it gives None for a mismatch."""
    if isinstance(operand, datetime.date):
        return _microseconds if isinstance(operand, datetime.datetime) else _day
    return _string if isinstance(operand, str) else _number


def grown(array: NDArray[Any], size: int) -> NDArray[Any]:
    if size <= len(array):
        return array
    larger = np.zeros(size + size // 2, array.dtype)
    larger[: len(array)] = array
    return larger


class Ordering:
    """Gives each value a key: its place on one scale, rounded to fit an array.

    Only equal keys need the exact values. `values` is shared, and may grow between calls.
    """

    def __init__(self, scale: Scale, values: list[Any]) -> None:
        self._scale = scale
        self._values = values
        self._keys = np.zeros(0, f"S{_PREFIX}" if scale is _string else np.float64)
        self._comparable = np.zeros(0, bool)
        self._size = 0
        self.extremes = (b"", b"\xff") if scale is _string else (-math.inf, math.inf)

    def key_of(self, operand: Any) -> Any:
        return self._round(self._scale(operand))

    def keys_of(self, codes: Codes | slice) -> tuple[NDArray[Any], Mask]:
        """Give the values' keys, and which of them are on the scale at all."""
        size = len(self._values)
        if self._size < size:
            fresh = [self._scale(value) for value in self._values[self._size :]]
            self._keys = grown(self._keys, size)
            self._comparable = grown(self._comparable, size)
            self._keys[self._size : size] = [self._round(exact) for exact in fresh]
            self._comparable[self._size : size] = [exact is not None for exact in fresh]
            self._size = size
        return self._keys[:size][codes], self._comparable[:size][codes]

    def decide(self, compare: Comparison, operand: Any, codes: Codes | None = None) -> Mask:
        """Give `compare(value, operand)` for these values, or for all."""
        keys, comparable = self.keys_of(slice(None) if codes is None else codes)
        bound, key = self._scale(operand), self.key_of(operand)
        verdicts: Mask = compare(keys, key) & comparable
        ties = np.flatnonzero((keys == key) & comparable)
        if len(ties):
            tied, places = np.unique(ties if codes is None else codes[ties], return_inverse=True)
            exact = [compare(self._scale(self._values[code]), bound) for code in tied.tolist()]
            verdicts[ties] = np.array(exact)[places]
        return verdicts

    def _round(self, exact: Any) -> Any:
        if self._scale is _string:
            return (exact or b"")[:_PREFIX]
        try:
            return float(exact or 0)
        except OverflowError:
            return math.inf if exact > 0 else -math.inf

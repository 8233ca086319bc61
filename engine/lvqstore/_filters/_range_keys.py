"""Compares a column's distinct values with a bound: as numbers, strings, days or instants."""

import datetime
import math
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from lvqstore._filters._values import Values

Mask: TypeAlias = NDArray[np.bool_]
Codes: TypeAlias = NDArray[np.int32]  # Places in the list of distinct values.
Scale: TypeAlias = Callable[[Any], Any]
Placed: TypeAlias = tuple[NDArray[Any], Mask]  # Keys on a scale, and which values have one.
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


SCALES = {"number": _number, "string": _string, "day": _day, "instant": _microseconds}


def scale_for(operand: Any) -> Scale:
    """Give the function that puts values on the operand's scale; it gives None for a mismatch."""
    if isinstance(operand, datetime.date):
        return _microseconds if isinstance(operand, datetime.datetime) else _day
    return _string if isinstance(operand, str) else _number


def key_type(scale: Scale) -> np.dtype[Any]:
    return np.dtype(f"S{_PREFIX}" if scale is _string else np.float64)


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

    def __init__(self, scale: Scale, values: Values, known: Placed | None = None) -> None:
        self.scale = scale
        self._values = values
        placed: Placed = known or (np.zeros(0, key_type(scale)), np.zeros(0, bool))
        self._keys, self._comparable = placed
        self._size = len(self._keys)
        self.extremes = (b"", b"\xff") if scale is _string else (-math.inf, math.inf)

    def key_of(self, operand: Any) -> Any:
        return self._round(self.scale(operand))

    def keys_of(self, codes: Codes | slice) -> Placed:
        """Give the values' keys, and which of them are on the scale at all."""
        size = len(self._values)
        if self._size < size:
            keys, comparable = self._place(self._values.since(self._size))
            self._keys, self._comparable = grown(self._keys, size), grown(self._comparable, size)
            self._keys[self._size : size], self._comparable[self._size : size] = keys, comparable
            self._size = size
        return self._keys[:size][codes], self._comparable[:size][codes]

    def _place(self, values: list[Any]) -> tuple[Any, Any]:
        if self.scale is _number and {int, float}.issuperset(map(type, values[1:])):
            with suppress(OverflowError):  # The usual case, in one step. The first may be missing.
                first = self.scale(values[0])
                keys = np.array([first or 0, *values[1:]], np.float64)
                return keys, np.arange(len(values)) >= (first is None)
        exact = list(map(self.scale, values))
        return list(map(self._round, exact)), [value is not None for value in exact]

    def decide(self, compare: Comparison, operand: Any, codes: Codes | None = None) -> Mask:
        """Give `compare(value, operand)` for these values, or for all."""
        keys, comparable = self.keys_of(slice(None) if codes is None else codes)
        bound, key = self.scale(operand), self.key_of(operand)
        verdicts: Mask = compare(keys, key) & comparable
        ties = np.flatnonzero((keys == key) & comparable)
        if len(ties):
            tied, places = np.unique(ties if codes is None else codes[ties], return_inverse=True)
            exact = [compare(self.scale(self._values[code]), bound) for code in tied.tolist()]
            verdicts[ties] = np.array(exact)[places]
        return verdicts

    def _round(self, exact: Any) -> Any:
        if self.scale is _string:
            return (exact or b"")[:_PREFIX]
        try:
            return float(exact or 0)
        except OverflowError:
            return math.inf if exact > 0 else -math.inf

"""One field of every record, dictionary-encoded by slot.

A condition is decided once per distinct value, and then spread over the slots.
"""

import copy
import datetime
import math
import operator
import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from lvqstore._arguments import Keys
from lvqstore._filters import Condition

Mask: TypeAlias = NDArray[np.bool_]

MISSING: Any = object()

_COMPARISONS = {"$gt": operator.gt, "$gte": operator.ge, "$lt": operator.lt, "$lte": operator.le}
_FEW_CODES = 6  # Up to here, comparing every slot with each code beats a table look-up.
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)


def _identity(value: Any) -> Hashable:
    """Equal for equal JSON values: 1 is 1.0, but not true."""
    kind = type(value)
    if kind is bool:
        return bool, value
    if kind is list:
        return list, *map(_identity, value)
    if kind is dict:
        return frozenset((key, _identity(item)) for key, item in value.items())
    return value  # type: ignore[no-any-return]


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


def _scale_for(operand: Any) -> Callable[[Any], Any]:
    """Give the function that puts values on the operand's scale; it gives None for a mismatch."""
    if isinstance(operand, datetime.date):
        return _microseconds if isinstance(operand, datetime.datetime) else _day
    return _string if isinstance(operand, str) else _number


def _grown(array: NDArray[Any], size: int) -> NDArray[Any]:
    if size <= len(array):
        return array
    larger = np.zeros(size + size // 2, array.dtype)
    larger[: len(array)] = array
    return larger


class _Ordering:
    """Distinct values on one scale, rounded to fit an array. Only ties need the exact value."""

    def __init__(self, scale: Callable[[Any], Any]) -> None:
        self._scale = scale
        self._rounded = np.zeros(0, "S32" if scale is _string else np.float64)
        self._comparable = np.zeros(0, bool)
        self._size = 0

    def _round(self, exact: Any) -> Any:
        if self._scale is _string:
            return (exact or b"")[:32]
        try:
            return float(exact or 0)
        except OverflowError:
            return math.inf if exact > 0 else -math.inf

    def select(self, values: list[Any], compare: Callable[[Any, Any], Any], operand: Any) -> Mask:
        size = len(values)
        if self._size < size:
            fresh = [self._scale(value) for value in values[self._size :]]
            self._rounded = _grown(self._rounded, size)
            self._comparable = _grown(self._comparable, size)
            self._rounded[self._size : size] = [self._round(exact) for exact in fresh]
            self._comparable[self._size : size] = [exact is not None for exact in fresh]
            self._size = size
        bound = self._scale(operand)
        rounded, comparable = self._rounded[:size], self._comparable[:size]
        table: Mask = compare(rounded, self._round(bound)) & comparable
        for code in np.flatnonzero((rounded == self._round(bound)) & comparable):
            table[code] = compare(self._scale(values[code]), bound)
        return table


class Column:
    """Not thread-safe. Code 0 means missing; a deleted slot keeps its code until it is reused."""

    def __init__(self) -> None:
        self._codes: NDArray[np.int32] = np.zeros(0, np.int32)
        self._values: list[Any] = [MISSING]
        self._code_of: dict[Hashable, int] = {MISSING: 0}
        self._strings: list[int] = []
        self._holders: defaultdict[Hashable, list[int]] = defaultdict(list)  # By list item.
        self._orderings: dict[Callable[[Any], Any], _Ordering] = {}

    @property
    def distinct(self) -> int:
        return len(self._values)

    def assign(self, slots: Keys, values: Iterable[Any]) -> None:
        codes = [self._code_of.get(_identity(value)) or self._intern(value) for value in values]
        if len(slots):
            self._codes = _grown(self._codes, int(slots.max()) + 1)
            self._codes[slots] = codes

    def _intern(self, value: Any) -> int:
        if value is MISSING:
            return 0
        code = len(self._values)
        self._values.append(value)
        self._code_of[_identity(value)] = code
        if type(value) is str:
            self._strings.append(code)
        elif type(value) in (list, dict):
            for item in value:
                self._holders[_identity(item)].append(code)
        return code

    def select(self, condition: Condition, size: int) -> Mask:
        """Give a fresh mask over the first `size` slots."""
        self._codes = _grown(self._codes, size)
        codes = self._codes[:size]
        if condition.test == "$exists":
            return np.not_equal(codes, 0)
        if condition.test in _COMPARISONS:
            return self._compare(_COMPARISONS[condition.test], condition.operand).take(codes)
        matching = self._matching_codes(condition)
        if 0 < len(matching) <= _FEW_CODES:
            mask: Mask = codes == matching[0]
            for code in matching[1:]:
                mask |= codes == code
            return mask
        table = np.zeros(len(self._values), bool)
        table[matching] = True
        return table.take(codes)

    def _compare(self, compare: Callable[[Any, Any], Any], operand: Any) -> Mask:
        scale = _scale_for(operand)
        if scale not in self._orderings:
            self._orderings[scale] = _Ordering(scale)
        return self._orderings[scale].select(self._values, compare, operand)

    def _matching_codes(self, condition: Condition) -> list[int]:
        values, operand = self._values, condition.operand
        if condition.test == "call":
            return [c for c in range(1, len(values)) if operand(copy.deepcopy(values[c]))]
        if condition.test == "$in" and set(map(type, operand)) <= {str, int, float}:
            return list(filter(None, map(self._code_of.get, operand)))
        find = self._equal_to if condition.test == "$in" else self._containing
        return [code for item in operand for code in find(item)]

    def _equal_to(self, item: Any) -> list[int]:
        if isinstance(item, datetime.date):
            return list(np.flatnonzero(self._compare(operator.eq, item)))
        code = self._code_of.get(_identity(item))
        return [code] if code else []

    def _containing(self, item: Any) -> list[int]:
        """A list contains its items, a dict its keys, and a string its substrings."""
        if isinstance(item, datetime.date):
            scale = _scale_for(item)
            same = [held for held in self._holders if scale(held) == scale(item)]
            return [code for held in same for code in self._holders[held]]
        codes = self._holders.get(_identity(item), [])
        if type(item) is str:
            return codes + [code for code in self._strings if item in self._values[code]]
        return codes

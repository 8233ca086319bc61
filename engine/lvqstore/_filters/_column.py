"""One field of every record, dictionary-encoded by slot, and the conditions on it."""

import copy
import datetime
import operator
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lvqstore._filters._posting_lists import Postings, Runs, Slots
from lvqstore._filters._range_keys import Codes, Comparison, Mask, Ordering, Scale, grown, scale_for
from lvqstore._filters._tree import Condition
from lvqstore._records import Keys

MISSING: Any = object()

_COMPARISONS = {"$gt": operator.gt, "$gte": operator.ge, "$lt": operator.lt, "$lte": operator.le}
_FEW_CODES = 6  # Up to here, comparing every slot with each code beats a table look-up.


class Test(NamedTuple):
    """A condition, ready to be asked of one column."""

    passes: Callable[[Codes], Mask]
    locate: Callable[[], Runs]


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


class Column:
    """Not thread-safe. Code 0 means missing; a deleted slot keeps its code until it is reused."""

    def __init__(self) -> None:
        self._codes: Codes = np.zeros(1, np.int32)
        self._values: list[Any] = [MISSING]
        self._code_of: dict[Hashable, int] = {MISSING: 0}
        self._strings: list[int] = []
        self._holders: defaultdict[Hashable, list[int]] = defaultdict(list)  # By list item.
        self._orderings: dict[Scale, Ordering] = {}
        self._postings: dict[Ordering | None, Postings] = {}  # None orders by code.

    @property
    def distinct(self) -> int:
        return len(self._values)

    def assign(self, slots: Keys, values: Iterable[Any]) -> None:
        codes = [self._code_of.get(_identity(value)) or self._intern(value) for value in values]
        if not len(slots):
            return
        self._codes = grown(self._codes, int(slots.max()) + 1)
        self._codes[slots] = codes
        for ordering, postings in list(self._postings.items()):
            postings.add_written(slots.astype(np.uint32))
            if postings.backlog > len(self._codes):  # Sorting anew is now as cheap as merging.
                del self._postings[ordering]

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

    def codes_at(self, slots: NDArray[Any] | slice) -> Codes:
        """A slot that was never assigned gets any code."""
        if isinstance(slots, slice):
            self._codes = grown(self._codes, slots.stop)
            return self._codes[slots]
        return self._codes.take(slots, mode="clip")

    def test(self, condition: Condition, live: Keys | None = None) -> Test:
        """A function is called only on the values in the `live` slots, if those are given."""
        name, operand = condition.test, condition.operand
        if name == "$exists":
            return Test(partial(np.not_equal, 0), lambda: self._locate(None, [1], [self.distinct]))
        if name in _COMPARISONS:
            return self._comparison(_COMPARISONS[name], operand)
        if name == "$in" and len(operand) == 1 and isinstance(operand[0], datetime.date):
            return self._comparison(operator.eq, operand[0])
        matching = np.array(self._matching_codes(condition, live), np.int32)
        return Test(partial(self._among, matching), partial(self._locate, None, matching, matching))

    def _covers_most_values(self, codes: Codes) -> bool:
        """True if deciding every distinct value once is cheaper than deciding these."""
        return 4 * len(codes) > self.distinct

    def _among(self, matching: Codes, codes: Codes) -> Mask:
        if 0 < len(matching) <= _FEW_CODES:
            mask: Mask = codes == matching[0]
            for code in matching[1:]:
                mask |= codes == code
            return mask
        if not self._covers_most_values(codes):
            return np.isin(codes, matching)
        table = np.zeros(self.distinct, bool)
        table[matching] = True
        return table.take(codes)

    def _comparison(self, compare: Comparison, operand: Any) -> Test:
        ordering = self._ordering(operand)

        def passes(codes: Codes) -> Mask:
            if self._covers_most_values(codes):
                return ordering.decide(compare, operand).take(codes)
            return ordering.decide(compare, operand, codes)

        key, (least, greatest) = ordering.key_of(operand), ordering.extremes
        low = least if compare in (operator.lt, operator.le) else key
        high = greatest if compare in (operator.gt, operator.ge) else key
        return Test(passes, partial(self._locate, ordering, [low], [high]))

    def _ordering(self, operand: Any) -> Ordering:
        scale = scale_for(operand)
        if scale not in self._orderings:
            self._orderings[scale] = Ordering(scale, self._values)
        return self._orderings[scale]

    def _locate(self, ordering: Ordering | None, lows: ArrayLike, highs: ArrayLike) -> Runs:
        def keys_of(slots: Slots) -> tuple[NDArray[Any], Mask]:
            codes = self._codes[slots]
            return (codes, codes != 0) if ordering is None else ordering.keys_of(codes)

        size = len(self._codes)
        if ordering in self._postings:
            self._postings[ordering] = self._postings[ordering].refreshed(size, keys_of)
        else:
            self._postings[ordering] = Postings.of(np.arange(size, dtype=np.uint32), keys_of)
        return self._postings[ordering].between(lows, highs)

    def _matching_codes(self, condition: Condition, live: Keys | None) -> list[int]:
        values, operand = self._values, condition.operand
        if condition.test in ("call", "match"):
            codes = np.arange(len(values)) if live is None else np.unique(self.codes_at(live))
            return [
                code for code in codes.tolist() if code and operand(copy.deepcopy(values[code]))
            ]
        if condition.test == "$in" and set(map(type, operand)) <= {str, int, float}:
            return list(filter(None, map(self._code_of.get, operand)))
        find = self._equal_to if condition.test == "$in" else self._containing
        return [code for item in operand for code in find(item)]

    def _equal_to(self, item: Any) -> list[int]:
        if isinstance(item, datetime.date):
            return list(np.flatnonzero(self._ordering(item).decide(operator.eq, item)))
        code = self._code_of.get(_identity(item))
        return [code] if code else []

    def _containing(self, item: Any) -> list[int]:
        """A list contains its items, a dict its keys, and a string its substrings."""
        if isinstance(item, datetime.date):
            scale = scale_for(item)
            same = [held for held in self._holders if scale(held) == scale(item)]
            return [code for held in same for code in self._holders[held]]
        codes = self._holders.get(_identity(item), [])
        if type(item) is str:
            return codes + [code for code in self._strings if item in self._values[code]]
        return codes

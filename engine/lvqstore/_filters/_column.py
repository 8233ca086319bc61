"""One field of every record, dictionary-encoded by slot, and the conditions on it."""

import datetime
import operator
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lvqstore._filters._posting_lists import Postings, Runs, Slots, distinct
from lvqstore._filters._range_keys import (
    Codes,
    Comparison,
    Mask,
    Ordering,
    Placed,
    Scale,
    grown,
    scale_for,
)
from lvqstore._filters._tree import Condition
from lvqstore._filters._values import Values, identity
from lvqstore._records import Keys

_COMPARISONS = {"$gt": operator.gt, "$gte": operator.ge, "$lt": operator.lt, "$lte": operator.le}
_FEW_CODES = 6  # Up to here, comparing every slot with each code beats a table look-up.
_USES_BEFORE_SORTING = 8  # Sorting costs as much as so many passes, or more.


class Test(NamedTuple):
    """A condition, ready to be asked of one column."""

    passes: Callable[[Codes], Mask]
    locate: Callable[[], Runs | None]  # None while a pass is the cheaper way.


class Frozen(NamedTuple):
    """What a snapshot keeps of a column. Later writes do not disturb it."""

    codes: Codes  # By the snapshot's slots.
    values: Values
    keys: dict[Scale, Placed]
    last_key: int
    updates: int


class Column:
    """Not thread-safe. Code 0 means missing; a deleted slot keeps its code until it is reused."""

    def __init__(
        self,
        codes: Codes,
        values: Values,
        orderings: dict[Scale, Ordering],
        last_key: int,
        updates: int,
    ) -> None:
        self.last_key = last_key  # It has every live record up to this key,
        self.updates = updates  # and every update up to this one.
        self._codes = codes if len(codes) else np.zeros(1, np.int32)
        self._values = values
        self._orderings = orderings
        self._postings: dict[Ordering | None, Postings] = {}  # None orders by code.
        self._unsorted_uses: Counter[Ordering | None] = Counter()
        self._strings: list[tuple[int, str]] = []
        self._holders: defaultdict[Hashable, list[int]] = defaultdict(list)  # By list item.
        self._sorted_out = 0  # The codes below this are in those two.

    @classmethod
    def empty(cls) -> "Column":
        return cls(np.zeros(0, np.int32), Values(), {}, 0, 0)

    @property
    def distinct(self) -> int:
        return len(self._values)

    def assign(self, slots: Keys, values: list[Any], places: NDArray[np.intp]) -> None:
        """Give `slots[i]` the value `values[places[i]]`. A slot of -1 is passed over."""
        codes = np.array(self._values.codes_of(values, adding=True), np.int32)[places]
        slots, codes = slots[slots >= 0], codes[slots >= 0]
        if not len(slots):
            return
        self._codes = np.require(grown(self._codes, int(slots.max()) + 1), requirements="W")
        self._codes[slots] = codes
        for ordering, postings in list(self._postings.items()):
            postings.add_written(slots.astype(np.uint32))
            if postings.backlog > len(self._codes):  # Sorting anew is now as cheap as merging.
                del self._postings[ordering]

    def frozen(self, slots: Slots, keys: Keys) -> Frozen:
        """`keys` are those of the slots' records when the snapshot was begun, or -1."""
        last_key = min(self.last_key, int(keys.max(initial=0)))
        codes = np.where((keys >= 0) & (keys <= last_key), self.codes_at(slots), 0)
        placed = {scale: order.keys_of(slice(None)) for scale, order in self._orderings.items()}
        return Frozen(codes, self._values, placed, last_key, self.updates)

    def codes_at(self, slots: NDArray[Any] | slice) -> Codes:
        """A slot that was never assigned gets any code."""
        if isinstance(slots, slice):
            self._codes = grown(self._codes, slots.stop)
            return self._codes[slots]
        return np.asarray(self._codes.take(slots, mode="clip"))

    def values_at(self, slots: Keys) -> dict[int, Any]:
        """Give the distinct values in these slots, by their codes."""
        values = self._values.since(0)
        return {code: values[code] for code in np.unique(self.codes_at(slots)).tolist() if code}

    def codes_of(self, values: list[Any]) -> list[int]:
        """A value that no record has had gives 0."""
        return self._values.codes_of(values)

    def slots_with(self, codes: list[int], size: int) -> Slots:
        """Give, in ascending order, the slots below `size` that have any of these codes."""
        test = self.test_for(codes)
        if (runs := test.locate()) is None:
            return np.flatnonzero(test.passes(self.codes_at(slice(size)))).astype(np.uint32)
        slots = distinct(np.concatenate([runs.postings.written, *runs.pieces()]))
        return slots[test.passes(self.codes_at(slots)) & (slots < size)]

    def slots_equal_to(self, value: str | int, most: float) -> Slots | None:
        """The short way for the commonest filter. None if there are more, or no postings yet."""
        if (postings := self._postings_for(None)) is None:
            return None
        [code] = self._values.codes_of([value])
        if len(slots := postings.with_key(code)) > most:
            return None
        is_whole = not (code and postings.backlog)
        return slots if is_whole else self.slots_with([code], len(self._codes))

    def counts_at(self, slots: Keys) -> tuple[list[Any], list[int]]:
        """Give the distinct values in these slots, and how many slots have each."""
        counts = np.bincount(self.codes_at(slots))
        codes = np.flatnonzero(counts[1:]) + 1
        values = self._values.since(0) if self._covers_most_values(codes) else self._values
        return [values[code] for code in codes.tolist()], counts[codes].tolist()

    def test(self, condition: Condition) -> Test:
        """Not for a user's function: see `test_for`."""
        name, operand = condition.test, condition.operand
        if name == "$exists":
            return Test(partial(np.not_equal, 0), lambda: self._locate(None, [1], [self.distinct]))
        if name in _COMPARISONS:
            return self._comparison(_COMPARISONS[name], operand)
        if name == "$in" and len(operand) == 1 and isinstance(operand[0], datetime.date):
            return self._comparison(operator.eq, operand[0])
        return self.test_for(self._matching_codes(condition))

    def test_for(self, codes: list[int]) -> Test:
        matching = np.array(codes, np.int32)
        return Test(partial(self._among, matching), partial(self._locate, None, matching, matching))

    def _covers_most_values(self, codes: NDArray[Any]) -> bool:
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

    def sort_like(self, other: "Column") -> None:
        """Make the postings that another column of the field has, so that no search has to."""
        for theirs in list(other._postings):
            if theirs is None or theirs.scale in self._orderings:
                self._sort(theirs and self._orderings[theirs.scale])

    def _sort(self, ordering: Ordering | None) -> None:
        slots = np.arange(len(self._codes), dtype=np.uint32)
        self._postings[ordering] = Postings.of(slots, partial(self._sort_keys, ordering))

    def _sort_keys(self, ordering: Ordering | None, slots: Slots) -> tuple[NDArray[Any], Mask]:
        codes = self._codes[slots]
        return (codes, codes != 0) if ordering is None else ordering.keys_of(codes)

    def _locate(self, ordering: Ordering | None, lows: ArrayLike, highs: ArrayLike) -> Runs | None:
        postings = self._postings_for(ordering)
        return None if postings is None else postings.between(lows, highs)

    def _postings_for(self, ordering: Ordering | None) -> Postings | None:
        if ordering in self._postings:
            keys_of = partial(self._sort_keys, ordering)
            self._postings[ordering] = self._postings[ordering].refreshed(len(self._codes), keys_of)
        elif self._unsorted_uses[ordering] < _USES_BEFORE_SORTING:
            self._unsorted_uses[ordering] += 1
            return None
        else:
            self._sort(ordering)
        return self._postings[ordering]

    def _matching_codes(self, condition: Condition) -> list[int]:
        operand = condition.operand
        if condition.test == "match":
            return [
                code for code, value in enumerate(self._values.since(0)) if code and operand(value)
            ]
        if condition.test != "$in":
            return [code for item in operand for code in self._containing(item)]
        dates = [item for item in operand if isinstance(item, datetime.date)]
        others = [i for i in operand if not isinstance(i, datetime.date)] if dates else operand
        found = list(filter(None, self._values.codes_of(others)))
        for date in dates:
            found += np.flatnonzero(self._ordering(date).decide(operator.eq, date)).tolist()
        return found

    def _containing(self, item: Any) -> list[int]:
        """A list contains its items, a dict its keys, and a string its substrings."""
        for code, value in enumerate(self._values.since(self._sorted_out), self._sorted_out):
            if type(value) is str:
                self._strings.append((code, value))
            elif type(value) in (list, dict):
                for held in value:
                    self._holders[identity(held)].append(code)
        self._sorted_out = len(self._values)
        if isinstance(item, datetime.date):
            scale = scale_for(item)
            same = [held for held in self._holders if scale(held) == scale(item)]
            return [code for held in same for code in self._holders[held]]
        codes = self._holders.get(identity(item), [])
        if type(item) is str:
            return codes + [code for code, text in self._strings if item in text]
        return codes

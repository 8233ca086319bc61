"""Works out which of the index's slots a filter lets through."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from lvqstore._filters._column import Column, Test
from lvqstore._filters._column_cache import Columns
from lvqstore._filters._posting_lists import Postings, Runs, Slots, distinct
from lvqstore._filters._range_keys import Mask
from lvqstore._filters._tree import (
    All,
    Condition,
    Node,
    Not,
    Predicate,
    functions_in,
    has_predicate,
)
from lvqstore._filters._verdicts import Verdicts
from lvqstore._records import Keys
from lvqstore._storage import Connections

# A pass over the slots is cheaper than a list of the matches in a store smaller than this, and
# for a greater share of any store.
_LEAST_LISTED = 32_768
_LISTED_SHARE = 1 / 32

_UNTRIED, _PASSED, _FAILED = range(3)


class Selection:
    """One filter, at one commit. Its answers hold for live slots only; the index skips the rest.

    Its methods may raise `MissingColumn`.
    """

    def __init__(
        self, connections: Connections, columns: Columns, filter: Node, verdicts: Verdicts | None
    ) -> None:
        """`verdicts` is None if the filter has no user's function."""
        self._connections = connections
        self._index = index = columns.index
        self._columns = columns
        self._filter = filter
        self._verdicts = verdicts
        self.size = index.stats().slots
        self.has_predicate = verdicts is not None and has_predicate(filter)
        # By the identity of the node, whose operand may not be hashable.
        self._tests: dict[int, tuple[Column, Test]] = {}
        self._outcomes: dict[int, NDArray[np.int8]] = {}
        self._unjudged: list[Keys] = []  # Slots that a function could not be asked about.
        # Not by `cached_property`, which in Python 3.11 takes one lock for all instances.
        self._few: tuple[Slots | None] | None = None
        self._matches: Slots | Mask | None = None
        self._count: int | None = None
        for node in functions_in(filter) if verdicts else ():
            if isinstance(node, Condition):
                self._judge_values(node)

    def _judge_values(self, condition: Condition) -> None:
        """A column keeps deleted records' values, which a user's function must not see."""
        assert self._verdicts is not None
        column = self._columns[condition.field]
        last_key, keys = column.last_key, self._index.ids()
        with self._columns.locked():
            slots = self._index.slots_of(keys[keys <= last_key])
            values = column.values_at(slots := slots[slots >= 0])
            codes = column.codes_at(slots)
        said = {code: self._verdicts.on_value(condition, value) for code, value in values.items()}
        self._tests[id(condition)] = column, column.test_for([code for code in said if said[code]])
        if unjudged := [code for code in said if said[code] is None]:
            self._unjudged.append(slots[np.isin(codes, unjudged)])

    def admits(self, keys: list[int]) -> Mask:
        """Tell which keys are live and match."""
        slots = self._index.slots_of(np.array(keys, np.int64))
        return (slots >= 0) & self.matches_at(slots)

    def matches_at(self, slots: NDArray[Any] | slice) -> Mask:
        """Give a new mask of which of these slots match."""
        mask = self._passes(self._filter, slots)
        if self._unjudged:
            listed = np.arange(slots.stop) if isinstance(slots, slice) else slots
            mask &= ~np.isin(listed, np.concatenate(self._unjudged))
        return mask

    @property
    def few(self) -> Slots | None:
        """The matches in ascending order, if the posting lists narrow them down to few."""
        self._few = self._few or (self._listed(),)
        return self._few[0]

    def _listed(self) -> Slots | None:
        node = self._filter
        if isinstance(node, Condition) and _is_simple_equality(node):
            with self._columns.locked():
                column = self._columns[node.field]
                return column.slots_equal_to(node.operand[0], _LISTED_SHARE * self.size)
        if self.size < _LEAST_LISTED:
            return None
        with self._columns.locked():
            pieces = self._candidates()
        if pieces is None:
            return None
        slots = distinct(np.concatenate([np.zeros(0, np.uint32), *pieces]))
        return slots[self.matches_at(slots)]

    def _candidates(self) -> list[Slots] | None:
        cover = self._cover(self._filter, True)
        if cover is None or _size(cover) > _LISTED_SHARE * self.size:
            return None
        written = [postings.written for postings in {runs.postings for runs in cover}]
        return written + [piece for runs in cover for piece in runs.pieces()]

    def matches(self) -> Slots | Mask:
        """Give a list of slots or a mask, either of which the index takes. Do not change it."""
        if self._matches is None:
            few = self.few
            self._matches = self.matches_at(slice(self.size)) if few is None else few
        return self._matches

    @property
    def count(self) -> int:
        """About how many match: some may have been deleted."""
        if self._count is None:
            self._count = count_of(self.matches())
        return self._count

    def _test(self, condition: Condition) -> tuple[Column, Test]:
        if id(condition) not in self._tests:
            column = self._columns[condition.field]
            self._tests[id(condition)] = column, column.test(condition)
        return self._tests[id(condition)]

    def _passes(self, node: Node, slots: NDArray[Any] | slice) -> Mask:
        """Give a new mask, which the caller may change, of the slots where the node holds."""
        if isinstance(node, Condition):
            with self._columns.locked():
                column, test = self._test(node)
                return test.passes(column.codes_at(slots))
        if isinstance(node, Not):
            mask = self._passes(node.part, slots)
            return np.logical_not(mask, out=mask)
        if isinstance(node, Predicate):
            return self._satisfies(
                node, np.arange(slots.stop) if isinstance(slots, slice) else slots
            )
        if not node.parts:
            return np.ones(slots.stop if isinstance(slots, slice) else len(slots), bool)
        first, *rest = sorted(node.parts, key=has_predicate) if self.has_predicate else node.parts
        mask = self._passes(first, slots)
        for part in rest:
            if self.has_predicate and has_predicate(part):  # Call it only on what is left.
                left = np.flatnonzero(mask)
                mask[left] = self._passes(part, left if isinstance(slots, slice) else slots[left])
            else:
                mask &= self._passes(part, slots)
        return mask

    def _satisfies(self, predicate: Predicate, slots: NDArray[Any]) -> Mask:
        assert self._verdicts is not None
        if id(predicate) not in self._outcomes:
            self._outcomes[id(predicate)] = np.zeros(self.size + 1, np.int8)
        outcomes, spare = self._outcomes[id(predicate)], self.size  # The spare stands for no slot.
        places = np.where((slots >= 0) & (slots < spare), slots, spare)
        outcomes[spare] = _FAILED
        untried = distinct(places[outcomes[places] == _UNTRIED].astype(np.uint32))
        outcomes[untried] = _FAILED
        keys = np.sort(self._index.ids(untried))
        passing, unjudged = self._verdicts.on_records(predicate, self._connections, keys)
        passed = self._index.slots_of(passing)
        outcomes[passed[(passed >= 0) & (passed < spare)]] = _PASSED
        if len(unjudged):
            self._unjudged.append(self._index.slots_of(unjudged))
        return np.asarray(outcomes[places] == _PASSED)

    def _cover(self, node: Node, outcome: bool) -> list[Runs] | None:
        """Give runs that hold every slot where the node has this outcome; None if any slot may."""
        if isinstance(node, Not):
            return self._cover(node.part, not outcome)
        if isinstance(node, Condition) and outcome:
            runs = self._test(node)[1].locate()
            return None if runs is None else [runs]
        if not isinstance(node, All):
            return None
        covers = [self._cover(part, outcome) for part in node.parts]
        known = [cover for cover in covers if cover is not None]
        if not outcome:  # Any one part may fail.
            return None if len(known) < len(covers) else [runs for part in known for runs in part]
        # The two ends of a range each match many, and together few.
        overlaps: dict[Postings, Runs] = {}
        for runs in (cover[0] for cover in known if len(cover) == 1 == len(cover[0].starts)):
            overlaps[runs.postings] = runs.overlap(overlaps.get(runs.postings, runs))
        return min([[runs] for runs in overlaps.values()] + known, key=_size, default=None)


def count_of(matches: Slots | Mask) -> int:
    return int(np.count_nonzero(matches)) if matches.dtype == bool else len(matches)


def _is_simple_equality(condition: Condition) -> bool:
    operand = condition.operand
    return condition.test == "$in" and len(operand) == 1 and type(operand[0]) in (str, int)


def _size(cover: list[Runs]) -> int:
    return sum(runs.size for runs in cover)

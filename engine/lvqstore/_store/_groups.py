"""Grouped search: the best hits of each of the best groups.

It first finds the groups, searching again without those found until there are enough. Then it fills
each group that has too few hits by a search of that group alone.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from lvqstore._filters import Mask, Selection, Slots
from lvqstore._ranking import Grouping
from lvqstore._records import MAX_K
from lvqstore._store._sides import Ranking, Side
from lvqstore._store._view import View

# By the code of the field's value; or for a record without the field, by minus its key.
Groups: TypeAlias = dict[int, Ranking]

_HITS_PER_GROUP = 3  # The first search asks for so many times k, and each further one for more.


class GroupedSearch:
    def __init__(
        self, view: View, side: Side, selection: Selection | None, grouping: Grouping
    ) -> None:
        self._index, self._columns = view.index, view.columns
        self._column = view.columns[grouping.field]
        self._side, self._selection, self._grouping = side, selection, grouping
        self._slots = view.index.stats().slots if selection is None else selection.size

    def best(self, rows: Sequence[int], k: int) -> list[Ranking]:
        """Give for each query one flat ranking, group after group."""
        wanted = min(_HITS_PER_GROUP * k, MAX_K)
        first = self._side.best(rows, wanted, self._selection)
        return [
            self._best_of(row, k, found, wanted) for row, found in zip(rows, first, strict=True)
        ]

    def _best_of(self, row: int, k: int, found: Ranking, wanted: int) -> Ranking:
        groups, is_all = self._by_group(found), len(found) < wanted
        while len(groups) < k and len(found) == wanted:
            wanted = min(2 * wanted, MAX_K)
            [found] = self._side.best([row], wanted, self._outside(groups))
            groups = groups | self._by_group(found)
        chosen = dict(list(groups.items())[:k])
        if self._grouping.also is not None:
            with self._columns.locked():
                codes = self._column.codes_of(self._grouping.also[row])
            chosen |= {code: groups.get(code, []) for code in codes if code}
        size = self._grouping.size
        if not is_all and (
            short := [g for g, hits in chosen.items() if g > 0 and len(hits) < size]
        ):
            for code, slots in self._members(short):
                [chosen[code]] = self._side.best([row], size, slots)
        ranked = sorted(filter(None, chosen.values()), key=lambda hits: -hits[0][1])
        return [hit for hits in ranked for hit in hits[:size]]

    def _by_group(self, ranking: Ranking) -> Groups:
        slots = self._index.slots_of(np.array([key for key, _ in ranking], np.int64))
        with self._columns.locked():
            codes = self._column.codes_at(slots).tolist()
        groups: Groups = {}
        for hit, code in zip(ranking, codes, strict=True):
            groups.setdefault(code or -hit[0], []).append(hit)
        return groups

    def _outside(self, groups: Groups) -> Mask | Slots:
        """Give the records that match, and are in none of these groups."""
        single = self._index.slots_of(np.array([-g for g in groups if g < 0], np.int64))
        taken = np.concatenate([self._slots_with([g for g in groups if g > 0]), single])
        taken = taken[(taken >= 0) & (taken < self._slots)]
        if self._selection is None:
            mask = np.ones(self._slots, bool)
        elif (few := self._selection.few) is not None:
            return few[~np.isin(few, taken)]
        else:
            mask = np.array(self._selection.matches(), bool)
        mask[taken] = False
        return mask

    def _members(self, codes: list[int]) -> list[tuple[int, Slots]]:
        """Give each group's records that match."""
        slots = self._slots_with(codes)
        if self._selection is not None:
            slots = slots[self._selection.matches_at(slots)]
        with self._columns.locked():
            held = self._column.codes_at(slots)
        order = held.argsort(kind="stable")
        slots, held = slots[order], held[order]
        starts, stops = (
            held.searchsorted(codes).tolist(),
            held.searchsorted(codes, "right").tolist(),
        )
        return [(code, slots[a:b]) for code, a, b in zip(codes, starts, stops, strict=True)]

    def _slots_with(self, codes: list[int]) -> Slots:
        with self._columns.locked():
            return self._column.slots_with(codes, self._slots)

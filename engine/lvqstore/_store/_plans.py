"""What searches work out before they ask the index, kept for as long as it holds."""

from typing import TypeAlias

from lvqstore._filters import Columns, Node, Selection, _dialect
from lvqstore._storage import Commit, Connections
from lvqstore._vectors import Tuning

SearchLimits: TypeAlias = tuple[int, int, int, int]  # k, window, capacity and prefetch depth.

_MOST_KEPT = 256
_MOST_MASK_BYTES = 2**24


class Plans:
    """For one view, at one commit and with one tuning. Threads share it without a lock."""

    def __init__(
        self,
        connections: Connections,
        columns: Columns,
        commit: Commit,
        tuning: Tuning,
        is_tuning_stale: bool,
    ) -> None:
        self.commit, self.tuning = commit, tuning
        self._connections, self._columns, self._is_stale = connections, columns, is_tuning_stale
        self._limits: dict[tuple[int, int | None], SearchLimits] = {}
        self._selections: dict[int, Selection] = {}  # By the `id` of a filter that each holds.

    def limits(self, k: int, matches: int | None) -> SearchLimits:
        """For a search among so many records, or among all."""
        if (limits := self._limits.get((k, matches))) is None:
            records = self.commit.records
            share = 1 if matches is None else matches / max(1, records)
            window, capacity = self.tuning.safe_limits(
                max(1, min(k, records)), self._is_stale, share
            )
            if len(self._limits) >= _MOST_KEPT:
                self._limits.clear()
            limits = self._limits[k, matches] = (
                min(k, records),
                window,
                capacity,
                self.tuning.prefetch,
            )
        return limits

    def selection(self, filter: Node) -> Selection:
        """For a filter without a user's function."""
        if (selection := self._selections.get(id(filter))) is None:
            selection = Selection(self._connections, self._columns, filter, None)
            if _dialect.is_kept(filter):
                most = min(_MOST_KEPT, _MOST_MASK_BYTES // max(1, selection.size))
                if len(self._selections) >= most:
                    self._selections.clear()
                self._selections[id(filter)] = selection
        return selection

"""Calls the user's functions in a filter, and remembers what they said for the length of a call.

A verdict on a record holds, however often the read is repeated, until that record is updated.
"""

import copy
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from lvqstore._filters._tree import Condition, Predicate
from lvqstore._filters._values import identity
from lvqstore._records import NO_KEYS, Keys, _metadata, from_stored
from lvqstore._storage import Connections, _record_table, _update_table
from lvqstore._system import _waiting

_ROWS_AT_ONCE = 2_000
_CHASING_SECONDS = 2.0  # How long a read may keep asking about a stream of new records.


class Candidate(dict[str, Any]):
    """What a filter function gets: the metadata, which also passes for a LangChain Document."""

    __slots__ = ("id", "page_content", "text")

    def __init__(self, id_: Any, text: Any, metadata: Any) -> None:
        super().__init__(_metadata.loads(metadata))
        self.id: str = from_stored(id_)
        self.text: str | None = from_stored(text)
        self.page_content = self.text or ""

    @property
    def metadata(self) -> dict[str, Any]:
        return self


class Verdicts:
    """A node is known by its identity, since its function may not be hashable."""

    def __init__(self) -> None:
        self.has_gaps = False  # Something has stayed unjudged.
        self._may_call = True
        self._updates = 0  # The verdicts know of so many.
        self._deadline: float | None = None
        self._of_values: dict[tuple[int, Hashable], bool] = {}
        self._of_records: dict[int, tuple[Keys, Keys]] = {}  # Those judged, and those that passed.

    def forget_updated(self, connections: Connections, updates: int) -> None:
        """Call it before each try, with the view's count of updates."""
        if self._of_records and updates > self._updates:
            updated = connections.run(_update_table.all_between, self._updates, updates)
            self._of_records = {
                name: (np.setdiff1d(judged, updated), np.setdiff1d(passed, updated))
                for name, (judged, passed) in self._of_records.items()
                if updated is not None
            }
        self._updates = updates

    def has_time(self) -> bool:
        """Whether to go on chasing new records. The time runs from when this is first asked."""
        self._deadline = self._deadline or _waiting.clock().now() + _CHASING_SECONDS
        return _waiting.clock().now() < self._deadline

    @contextmanager
    def without_calls(self) -> Iterator[None]:
        """For work under a lock. What has not been judged stays so, and does not match."""
        try:
            self._may_call = self.has_gaps = False
            yield
        finally:
            self._may_call = True

    def on_value(self, condition: Condition, value: Any) -> bool | None:
        """None if it is unjudged."""
        name = id(condition), identity(value)
        if name not in self._of_values and self._may_call:
            self._of_values[name] = bool(condition.operand(copy.deepcopy(value)))
        self.has_gaps |= name not in self._of_values
        return self._of_values.get(name)

    def on_records(
        self, predicate: Predicate, connections: Connections, keys: Keys
    ) -> tuple[Keys, Keys]:
        """Give the keys that pass, and those that are unjudged."""
        judged, passed = self._of_records.get(id(predicate), (NO_KEYS, NO_KEYS))
        new = keys[~np.isin(keys, judged)] if len(judged) else keys
        known = keys[np.isin(keys, passed)] if len(passed) else NO_KEYS
        if not self._may_call:
            self.has_gaps |= len(new) > 0
            return known, new
        listed: list[int] = []
        for start in range(0, len(new), _ROWS_AT_ONCE):
            chunk = new[start : start + _ROWS_AT_ONCE].tolist()
            rows = connections.run(_record_table.rows_of, chunk)
            listed += [
                key
                for key, (id_, _, text, metadata, _) in rows.items()
                if predicate.function(Candidate(id_, text, metadata))
            ]
        passing = np.array(listed, np.int64)
        self._of_records[id(predicate)] = np.append(judged, new), np.append(passed, passing)
        return np.append(known, passing), NO_KEYS

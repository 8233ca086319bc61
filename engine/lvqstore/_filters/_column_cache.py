"""Loads the fields that filters ask about, and keeps them in step with the index."""

import threading
from collections.abc import Callable, Iterable
from itertools import compress
from typing import Any, TypeVar

import numpy as np

from lvqstore import _native
from lvqstore._filters._column import MISSING, Column
from lvqstore._filters._tree import ID, SOURCE, Field
from lvqstore._records import Keys, _metadata, from_stored
from lvqstore._storage import Connection, _record_table
from lvqstore._system import _forks, _waiting

T = TypeVar("T")

_MAX_COLUMNS = 64


class MissingColumn(Exception):
    """The filter needs a column that must first be loaded or caught up, with writes held off."""


def _value(field: Field, id_: Any, source: Any, metadata: dict[str, Any]) -> Any:
    if field == ID:
        return from_stored(id_)
    if field == SOURCE:
        return MISSING if source is None else from_stored(source)
    if isinstance(field, str):
        if field in metadata or "." not in field:
            return metadata.get(field, MISSING)
        field = tuple(field.split("."))
    value: Any = metadata
    for key in field:
        value = value.get(key, MISSING) if type(value) is dict else MISSING
    return value


class Columns:
    """The fields filtered on so far. Each is loaded on first use, and then kept up by writes."""

    def __init__(self, index: _native.Index) -> None:
        self.index = index
        self._columns: dict[Field, Column] = {}
        self.after_fork()
        _forks.track(self)

    def after_fork(self) -> None:
        self._lock = threading.RLock()

    def locked(self, work: Callable[[], T]) -> T:
        """Any use of a column goes through this."""
        return _waiting.holding(self._lock, work)

    def __getitem__(self, field: Field) -> Column:
        try:
            return self._columns[field]
        except KeyError:
            raise MissingColumn from None

    def clear(self) -> None:
        self._columns = {}

    def load(self, connection: Connection, fields: set[Field]) -> None:
        """The connection must see the state that the index holds, and keep seeing it."""
        fresh = {field: Column() for field in fields - self._columns.keys()}
        if fresh:
            self._fill_from(connection, 0, fresh)
            self.locked(lambda: self._admit(fresh, fields))

    def _admit(self, fresh: dict[Field, Column], needed: set[Field]) -> None:
        if len(self._columns) + len(fresh) > _MAX_COLUMNS:
            self._columns = {f: c for f, c in self._columns.items() if f in needed}
        self._columns |= fresh

    def catch_up(self, connection: Connection, after_key: int) -> None:
        if self._columns:
            self._fill_from(connection, after_key, self._columns)

    def add(self, keys: Keys, records: Iterable[tuple[Any, Any, dict[str, Any]]]) -> None:
        """Take in the (id, source, metadata) of records that the index has just published."""
        if self._columns:
            self._fill(keys, list(records), self._columns)

    def _fill_from(
        self, connection: Connection, after_key: int, columns: dict[Field, Column]
    ) -> None:
        wanted = "id, source, NULL" if columns.keys() <= {ID, SOURCE} else "id, source, metadata"
        for rows in _record_table.scan(connection, wanted, after_key):
            records = [(i, s, _metadata.loads(from_stored(m))) for _, i, s, m in rows]
            self._fill(np.array([row[0] for row in rows], np.int64), records, columns)

    def _fill(self, keys: Keys, records: list[Any], columns: dict[Field, Column]) -> None:
        slots = self.index.slots_of(keys)
        # A record whose vector is lost has no slot.
        slots, records = slots[slots >= 0], list(compress(records, slots >= 0))
        most = 2 * self.index.stats().live + 1_024

        def assign() -> None:
            for field, column in list(columns.items()):
                column.assign(slots, (_value(field, *record) for record in records))
                if column.distinct > most:  # Mostly deleted records' values: load it anew.
                    del columns[field]

        self.locked(assign)

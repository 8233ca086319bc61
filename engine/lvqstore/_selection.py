"""Turns a filter tree into a mask over the index's slots."""

import os
import sqlite3
import threading
import weakref
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from lvqstore import _database, _metadata, _native
from lvqstore._arguments import Keys
from lvqstore._column import MISSING, Column, Mask
from lvqstore._filters import ID, SOURCE, All, Condition, Field, Node, Not
from lvqstore._records import from_stored

_MAX_COLUMNS = 64


class Candidate(dict[str, Any]):
    """What a filter function gets: the metadata, which also passes for a LangChain Document."""

    __slots__ = ("id", "page_content", "text")

    def __init__(self, id_: Any, text: Any, metadata: Any) -> None:
        super().__init__(_metadata.loads(from_stored(metadata)))
        self.id: str = from_stored(id_)
        self.text: str | None = from_stored(text)
        self.page_content = self.text or ""

    @property
    def metadata(self) -> dict[str, Any]:
        return self


class MissingColumn(Exception):
    """The filter needs a column that must first be loaded, with writes held off."""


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
        self._index = index
        self._columns: dict[Field, Column] = {}
        self._lock = threading.RLock()
        _instances.add(self)

    def clear(self) -> None:
        self._columns = {}

    def load(self, connection: sqlite3.Connection, fields: set[Field]) -> None:
        """The connection must see the state that the index holds, and keep seeing it."""
        fresh = {field: Column() for field in fields - self._columns.keys()}
        if fresh:
            self._fill_from(connection, 0, fresh)
            with self._lock:
                if len(self._columns) + len(fresh) > _MAX_COLUMNS:
                    self._columns = {f: c for f, c in self._columns.items() if f in fields}
                self._columns |= fresh

    def catch_up(self, connection: sqlite3.Connection, after_key: int) -> None:
        if self._columns:
            self._fill_from(connection, after_key, self._columns)

    def add(self, keys: Keys, records: Iterable[tuple[Any, Any, dict[str, Any]]]) -> None:
        """Take in the (id, source, metadata) of records that the index has just published."""
        if self._columns:
            self._fill(keys, list(records), self._columns)

    def _fill_from(
        self, connection: sqlite3.Connection, after_key: int, columns: dict[Field, Column]
    ) -> None:
        wanted = "id, source, NULL" if columns.keys() <= {ID, SOURCE} else "id, source, metadata"
        for rows in _database.scan(connection, wanted, after_key):
            records = [(i, s, _metadata.loads(from_stored(m))) for _, i, s, m in rows]
            self._fill(np.array([row[0] for row in rows], np.int64), records, columns)

    def _fill(self, keys: Keys, records: list[Any], columns: dict[Field, Column]) -> None:
        slots = self._index.slots_of(keys)
        most = 2 * self._index.stats().live + 1_024
        with self._lock:
            for field, column in list(columns.items()):
                column.assign(slots, (_value(field, *record) for record in records))
                if column.distinct > most:  # Mostly deleted records' values: load it anew.
                    del columns[field]

    def select(self, node: Node, run: Callable[[Callable[[sqlite3.Connection], Any]], Any]) -> Mask:
        """Give a mask that is right for the live slots. The index ignores the others."""
        size = self._index.stats().slots

        def evaluate(node: Node) -> Mask:
            if isinstance(node, Condition):
                with self._lock:
                    if node.field not in self._columns:
                        raise MissingColumn
                    return self._columns[node.field].select(node, size)
            if isinstance(node, Not):
                mask = evaluate(node.part)
                return np.logical_not(mask, out=mask)
            if isinstance(node, All):
                mask = evaluate(node.parts[0]) if node.parts else np.ones(size, bool)
                for part in node.parts[1:]:
                    mask &= evaluate(part)
                return mask
            function = node.function
            keys = run(lambda connection: _keys_passing(connection, function))
            slots = self._index.slots_of(np.array(keys, np.int64))
            mask = np.zeros(size, bool)
            mask[slots[(slots >= 0) & (slots < size)]] = True
            return mask

        return evaluate(node)

    def admits(self, mask: Mask | None, keys: list[int]) -> Mask:
        """Tell which keys are live and, if there is a mask, in it."""
        slots = self._index.slots_of(np.array(keys, np.int64))
        admitted = slots >= 0
        if mask is not None:
            admitted &= slots < len(mask)
            admitted[admitted] = mask[slots[admitted]]
        return admitted


def _keys_passing(connection: sqlite3.Connection, function: Callable[[Any], object]) -> list[int]:
    chunks = _database.scan(connection, "id, text, metadata")
    return [row[0] for rows in chunks for row in rows if function(Candidate(*row[1:]))]


_instances: weakref.WeakSet[Columns] = weakref.WeakSet()


def _unlock_in_child() -> None:
    """A thread of the parent may have been evaluating a filter."""
    for columns in _instances:
        columns._lock = threading.RLock()


os.register_at_fork(after_in_child=_unlock_in_child)

"""Loads the fields that filters ask about, and keeps them in step with the index."""

from collections.abc import Iterable, Iterator, Mapping, Set
from typing import TypeAlias

import numpy as np

from lvqstore import _native
from lvqstore._filters import _fields, _saved_columns
from lvqstore._filters._column import Column
from lvqstore._filters._posting_lists import Slots
from lvqstore._filters._tree import Field
from lvqstore._records import Keys, Rows
from lvqstore._storage import Commit, Connections, _commits, _update_table
from lvqstore._system import _forks, _threads, _waiting

Drafts: TypeAlias = dict[Field, Column]  # Columns that writes do not keep up yet.

MAX_COLUMNS = 64


class MissingColumn(Exception):
    """The filter needs a column that must first be loaded or caught up."""


class Columns:
    """The fields filtered on so far. Each is loaded on first use, and then kept up by writes.

    A `commit` argument is one that the index has reached.
    """

    def __init__(
        self,
        connections: Connections,
        index: _native.Index,
        attachments: Mapping[bytes, _native.Attachment],
    ) -> None:
        self.index = index
        self._connections = connections
        self._columns: dict[Field, Column] = {}
        self._saved = _saved_columns.among(attachments)
        self._kept = dict.fromkeys(self._saved)  # What snapshots are to hold; the newest last.
        self.after_fork()
        _forks.track(self)

    def after_fork(self) -> None:
        self._lock = _threads.RLock()

    def locked(self) -> "_native.Scope[None]":
        """Any use of a loaded column is made in this block. No connection is awaited in it."""
        return _waiting.holding(self._lock)

    def __getitem__(self, field: Field) -> Column:
        try:
            return self._columns[field]
        except KeyError:
            raise MissingColumn from None

    @property
    def loaded(self) -> set[Field]:
        return set(self._columns)

    @property
    def kept(self) -> frozenset[Field]:
        """The fields whose columns a snapshot would hold."""
        return frozenset(self._kept)

    def clear(self) -> None:
        self._columns = {}

    def keep_those_of(self, other: "Columns") -> None:
        self._keep(other._kept)

    def _keep(self, fields: Iterable[Field]) -> None:
        self._kept = dict.fromkeys(list(self._kept | dict.fromkeys(fields))[-MAX_COLUMNS:])

    def draft(self, fields: Set[Field], commit: Commit) -> Drafts:
        """Do the slow part of loading those that are not loaded. Writes may go on meanwhile."""
        return {field: self._draft(field, commit) for field in fields - self.loaded}

    def draft_from(self, other: "Columns", commit: Commit) -> Drafts:
        """As `draft`, for those that another index of the same records has loaded.

        What the snapshot lacks is copied from there, which is far quicker than reading it again.
        """
        drafts: Drafts = {}
        for field, column in list(other._columns.items()):
            if field not in self._saved:
                keys, live = np.full(self.index.stats().slots, -1), self.index.ids()
                live = live[live <= column.last_key]
                keys[self.index.slots_of(live)] = live
                slots = other.index.slots_of(keys).astype(np.uint32)
                with other.locked():
                    frozen = column.frozen(slots, keys)
                copied = np.frombuffer(_saved_columns.encode(frozen), np.uint8)
                drafts[field] = _saved_columns.decode(copied)
                self._fill(field, drafts[field], commit)
        drafts |= self.draft(other.loaded - drafts.keys(), commit)
        for field, column in list(other._columns.items()):
            if field in drafts:
                drafts[field].sort_like(column)
        return drafts

    def _draft(self, field: Field, commit: Commit) -> Column:
        self._fill(field, column := self._saved_column(field), commit)
        return column

    def _saved_column(self, field: Field) -> Column:
        saved = self._saved.get(field)
        return Column.empty() if saved is None else _saved_columns.decode(saved.read())

    def load(self, fields: Set[Field], commit: Commit, drafts: Drafts | None = None) -> None:
        """The index must stay at `last_key` meanwhile."""
        fresh = {f: column for f, column in (drafts or {}).items() if f not in self._columns}
        fresh |= self.draft(fields - fresh.keys(), commit)
        for field, column in fresh.items():
            self._fill(field, column, commit)
        with self.locked():
            if len(self._columns) + len(fresh) > MAX_COLUMNS:
                self._columns = {f: c for f, c in self._columns.items() if f in fields}
            self._columns |= fresh
            self._keep(fresh)

    def catch_up(self, commit: Commit) -> None:
        for field, column in list(self._columns.items()):
            self._fill(field, column, commit)
        self._drop_bloated()

    def add(self, keys: Keys, rows: Rows) -> None:
        """Take in records that the index has just published."""
        if not self._columns:
            return
        slots, places = self.index.slots_of(keys), np.arange(len(keys))
        listed = [(r.id, r.source, m) for r, m in zip(rows.rows, rows.metadatas, strict=True)]
        for field, column in list(self._columns.items()):
            values = _fields.values_in(field, listed)
            with self.locked():
                column.assign(slots, values, places)
            column.last_key = int(keys.max())
        self._drop_bloated()

    def _fill(self, field: Field, column: Column, commit: Commit) -> None:
        """Outside a transaction it may read later values. Their updates have it read them again."""
        names = _fields.names_of(field)
        while names and column.last_key and column.updates < commit.updates:
            updated = self._connections.run(
                _update_table.next_between, column.updates, commit.updates, names
            )
            if updated is None:
                self._read(field, column, 0, column.last_key)
                break
            if len(updated.keys):
                self._read(
                    field, column, 0, min(column.last_key, updated.keys.item(-1)), updated.keys
                )
            column.updates = updated.reached
        column.updates = max(column.updates, commit.updates)
        self._read(field, column, column.last_key, commit.last_key)
        column.last_key = max(column.last_key, commit.last_key)

    def _read(
        self, field: Field, column: Column, after: int, last: int, among: Keys | None = None
    ) -> None:
        for keys, places, values in _fields.stored(self._connections, field, after, last, among):
            slots = self.index.slots_of(keys)
            with self.locked():
                column.assign(slots, values, places)

    def _drop_bloated(self) -> None:
        """A column of mostly outdated values is loaded anew."""
        most = 2 * self.index.stats().live + 1_024
        for field, column in list(self._columns.items()):
            if column.distinct > most:
                self._saved.pop(field, None)
                self._columns.pop(field, None)

    def attachments(
        self, slots: Slots, keys: Keys, commit: Commit, loaded: set[Field]
    ) -> Iterator[tuple[bytes, bytes]]:
        """Yield the kept columns for a snapshot of these slots, which have these keys or -1.

        `loaded` are the fields that were loaded before the slots were listed.
        """
        for field in list(self._kept):
            known = keys
            if field not in loaded or (column := self._columns.get(field)) is None:
                column = self._draft(field, commit)
                # Filling misses records deleted since. Their slots may have held erased values.
                missed = self._connections.run(_commits.removed_after, commit.sequence)
                known = np.where(np.isin(keys, missed), -1, keys)
            with self.locked():
                frozen = column.frozen(slots, known)
            frozen = frozen._replace(updates=min(frozen.updates, commit.updates))
            yield _saved_columns.name_of(field), _saved_columns.encode(frozen)

"""The changes that a transaction can make. They touch the database alone, never the index."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from lvqstore._records import NO_KEYS, Rows, Update
from lvqstore._storage import (
    Commit,
    Connection,
    Settings,
    _commits,
    _moves,
    _record_table,
    _schema,
    _settings,
    _update_table,
)
from lvqstore._store._view import Written
from lvqstore._vectors import _originals

_UPDATED_AT_ONCE = 512


class Transaction:
    """Each change to the records or the settings adds a commit to the list that views replay."""

    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self.has_committed = False
        self.added = self.touched = 0  # Records. The second counts every kind of change.
        self.written: Written | None = None

    @cached_property
    def settings(self) -> Settings:
        return _settings.read(self.connection)

    def upsert(self, batch: Rows, also_remove: list[int] | None = None) -> None:
        if not batch.rows:
            self.remove(also_remove or [])
            return
        _settings.require_width(self.settings.dim, batch.vectors.shape[1])
        if batch.move is not None:
            _moves.require_only(self.connection, batch.move)
        if self.settings.dim is None:
            self._store(replace(self.settings, dim=batch.vectors.shape[1]))
        self.settings.index_options(self.settings.dim or 1).check(batch.vectors)
        originals = self.settings.originals
        batch = replace(batch, vectors=_originals.narrowed(batch.vectors, originals))
        last_rows = {row.id: position for position, row in enumerate(batch.rows)}
        if len(last_rows) < len(batch.rows):
            batch = batch.take(list(last_rows.values()))
        replaced = _record_table.keys_of(self.connection, list(last_rows))
        removed = list(dict.fromkeys(replaced + also_remove)) if also_remove else replaced
        if batch.model is not None:
            self.note_model(batch.model, len(removed))
        _record_table.remove(self.connection, removed)
        commit = self._commit(len(batch.rows), removed)
        keys = list(range(commit.last_key - len(batch.rows) + 1, commit.last_key + 1))
        _record_table.insert(self.connection, keys, batch.rows, batch.vectors, originals)
        if batch.move is not None:
            _moves.write_note(self.connection, batch.move)
        self.written = Written(commit, batch)

    def note_model(self, model: str, leaving: int = 0) -> None:
        """A store takes the name if it is empty, but for the records that are `leaving`.

        A new one keeps what it was told, rather than none.
        """
        if (name := model or None) != self.settings.embedding_model:
            head = _commits.head(self.connection)
            if head.records == leaving and (name or head.last_key > leaving):
                self.reconfigure({"embedding_model": name})

    def remove(self, keys: list[int]) -> int:
        """The keys must be distinct, and of records that exist."""
        if keys:
            _record_table.remove(self.connection, keys)
            self._commit(0, keys)
        return len(keys)

    def update(self, keys: list[int], update: Update) -> int:
        """The keys must be distinct, and of records that exist. An unchanged one is not written."""
        updated: list[int] = []
        keys = sorted(keys)
        for start in range(0, len(keys), _UPDATED_AT_ONCE):
            rows = _record_table.metadata_of(
                self.connection, keys[start : start + _UPDATED_AT_ONCE]
            )
            changed = [
                (new, key) for key, id_, old in rows if (new := update.applied(id_, old)) != old
            ]
            _record_table.set_metadata(self.connection, changed)
            updated += [key for _, key in changed]
        if updated:
            earlier = self._commit(0, [], len(updated)).updates - len(updated)
            _update_table.append(self.connection, earlier, update.names, updated)
        return len(keys)

    def clear(self) -> None:
        if keys := _record_table.key_page(self.connection):
            _record_table.remove_all(self.connection)
            self._commit(0, keys)

    def reconfigure(self, changes: dict[str, Any]) -> None:
        if "dim" in changes:  # Another handle may just have set it.
            _settings.require_agreement(self.settings, {"dim": changes["dim"]})
        old, new = self.settings, self.settings.changed(changes)
        if new.originals != old.originals and (head := _commits.head(self.connection)).records:
            _settings.refuse_widening(old, changes)
            _settings.write_value(self.connection, _schema.UNPACKED, head.last_key)
        self._store(new)
        self._commit(0, [])

    def restart(self, settings: Settings) -> None:
        """Take any settings, and have every view made anew. The store must have no records."""
        self._store(settings)
        _settings.set_undecided(self.connection, False)
        _commits.forget_commits_before(self.connection, self._commit(0, []).sequence)
        _settings.write_value(self.connection, "snapshot", None)

    def _store(self, settings: Settings) -> None:
        _settings.write(self.connection, settings)
        self.settings = settings

    def _commit(self, added: int, removed: list[int], updated: int = 0) -> Commit:
        self.has_committed = True
        self.added += added
        self.touched += added + len(removed) + updated
        keys = np.array(removed, np.int64) if removed else NO_KEYS
        head = _commits.head(self.connection)
        return _commits.append_commit(self.connection, head, added, keys, updated)

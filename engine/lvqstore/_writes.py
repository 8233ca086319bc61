"""The changes to a store. Each is one transaction, and then one step of the index."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from lvqstore import _database, _files, _keywords, _native, _settings
from lvqstore._arguments import NO_KEYS, Keys
from lvqstore._connections import Access
from lvqstore._database import Commit
from lvqstore._errors import InvalidArgumentError
from lvqstore._filters import Node
from lvqstore._records import Rows, Stored
from lvqstore._replica import SNAPSHOT_NOTE, Replica
from lvqstore._searching import select_keys
from lvqstore._settings import Settings
from lvqstore._sqlite import Connection
from lvqstore._view import View

_RESTAGINGS = 2


def _remove(connection: Connection, settings: Settings, keys: list[int]) -> Keys:
    if settings.keywords and keys:
        _keywords.remove(connection, _database.texts_of(connection, keys))
    _database.remove(connection, keys)
    return np.array(keys, np.int64)


def _store(
    connection: Connection, settings: Settings, last: Commit, batch: Rows
) -> tuple[Commit, Keys, Keys]:
    """Give the commit, a key per row, and the keys removed. Rows of one id share a key."""
    dim = batch.vectors.shape[1]
    if settings.dim is None:
        _settings.set_note(connection, "dim", dim)
    elif dim != settings.dim:
        raise InvalidArgumentError(
            f"vector 0 has {dim} dimensions, but the stored vectors have {settings.dim}"
        )
    winners = {row.id: position for position, row in enumerate(batch.rows)}
    keys = list(range(last.last_key + 1, last.last_key + 1 + len(winners)))
    row_keys = keys
    if len(winners) < len(batch.rows):
        key_of = dict(zip(winners, keys, strict=True))
        row_keys = [key_of[row.id] for row in batch.rows]
        batch = batch.take(list(winners.values()))
    removed = _remove(connection, settings, _database.keys_of(connection, list(winners)))
    _database.insert(connection, keys, batch.rows, batch.vectors)
    if settings.keywords:
        _keywords.add(connection, zip(keys, (row.text for row in batch.rows), strict=True))
    commit = _database.append_commit(connection, last, len(keys), removed)
    return commit, np.array(row_keys, np.int64), removed


def upsert(replica: Replica, access: Access, batch: Rows) -> None:
    access.require_writable()
    if not batch.rows:
        return

    def stage(view: View) -> tuple[View, _native.Batch]:
        replica.use_threads(access.threads)
        if view.settings.dim is None:
            view = View.empty(view.settings, batch.vectors.shape[1], replica.threads)
        staged = _native.Batch(view.index)
        view.index.stage(staged, batch.vectors)
        return view, staged

    def write(connection: Connection, view: View) -> bool:
        target, staged = prepared
        if target is not view and (view is not origin or view.settings.dim is not None):
            if attempt < _RESTAGINGS:
                return False
            target, staged = stage(view)
        commit, keys, removed = _store(connection, view.settings, view.commit, batch)
        connection.execute("COMMIT")
        target.index.publish(staged, keys, removed, commit.stamp)
        pairs = zip(batch.rows, batch.metadatas, strict=True)
        target.columns.add(keys, ((row.id, row.source, metadata) for row, metadata in pairs))
        if target is not view:
            target.settings = replace(view.settings, dim=target.index.options.dim)
        target.commit = commit
        replica.view = target
        return True

    # The slow part comes first, so that other writers wait only for SQLite. It is repeated if the
    # index is replaced meanwhile.
    for attempt in range(_RESTAGINGS + 1):  # noqa: B007
        origin = replica.current()
        prepared = stage(origin)
        if replica.write(access, write):
            return


def upsert_stream(replica: Replica, access: Access, batches: Iterable[Rows]) -> int:
    """Store batches of valid vectors as one transaction, holding one in memory at a time."""

    def write(connection: Connection, view: View) -> int:
        commit, count = view.commit, 0
        for batch in batches:
            commit, _, _ = _store(connection, _settings.read(connection), commit, batch)
            count += len(batch.rows)
        return count

    return replica.write(access, write)


def _finish_removal(connection: Connection, view: View, removed: Keys) -> int:
    if len(removed):
        commit = _database.append_commit(connection, view.commit, 0, removed)
        connection.execute("COMMIT")
        view.index.publish(None, NO_KEYS, removed, commit.stamp)
        view.commit = commit
    return len(removed)


def delete(
    replica: Replica,
    access: Access,
    ids: list[Stored] | None,
    sources: list[Stored] | None,
    filter: Node | None,
) -> int:
    """Delete the records that meet every condition given."""

    def write(connection: Connection, view: View) -> int:
        keys = select_keys(replica.connections, view, ids, sources, filter)
        return _finish_removal(connection, view, _remove(connection, view.settings, keys))

    return replica.write(access, write, filter)


def _remove_all(connection: Connection, settings: Settings) -> None:
    _database.remove_all(connection)
    if settings.keywords:
        _keywords.rebuild(connection)


def clear(replica: Replica, access: Access) -> None:
    def write(connection: Connection, view: View) -> None:
        _remove_all(connection, view.settings)
        _finish_removal(connection, view, view.index.ids())

    replica.write(access, write)


def reset(replica: Replica, access: Access, *, metric: str | None = None) -> None:
    """Delete every record, and forget the dimension and the model.

    With `metric`, change that instead, unless the store has been given a dimension.
    """

    def write(connection: Connection, view: View) -> None:
        if metric is not None and view.settings.dim is not None:
            return
        changes: dict[str, Any] = {"metric": metric} if metric else {"embedding_model": None}
        _remove_all(connection, view.settings)
        _settings.write(connection, replace(view.settings, dim=None, **changes))
        commit = _database.append_commit(connection, view.commit, 0, view.index.ids())
        _database.forget_commits_before(connection, commit.sequence)  # Every index starts afresh.
        _settings.set_note(connection, SNAPSHOT_NOTE, None)
        connection.execute("COMMIT")
        if replica.snapshot is not None:
            replica.snapshot.resolve().unlink(missing_ok=True)

    access.require_writable()
    if replica.snapshot is None:
        replica.write(access, write)
    else:
        with _files.reporting(f"reset {replica.snapshot.parent}"):
            _files.in_turn(replica.snapshot.parent, lambda: replica.write(access, write))
    replica.current()


def reconfigure(replica: Replica, access: Access, changes: dict[str, Any]) -> None:
    """Store new settings. The commit makes every other handle read them."""

    def write(connection: Connection, view: View) -> None:
        settings = replace(view.settings, **changes)
        if view.settings.dim not in (None, settings.dim):  # Another handle fixed it just now.
            _settings.require_agreement(view.settings, {"dim": settings.dim})
        _settings.write(connection, settings)
        if not settings.keywords:
            _keywords.drop(connection)
        elif not view.settings.keywords or _keywords.is_stale(connection):
            _keywords.rebuild(connection)
        _database.append_commit(connection, view.commit)

    replica.write(access, write)

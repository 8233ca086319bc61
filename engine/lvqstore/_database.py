"""The tables that hold the truth, and the queries on them. docs/format.md describes them.

A record's key is never reused and its row never changes: an upsert removes one key and adds
another. So what a commit added is a range of keys, and only removals have to be listed.
"""

import secrets
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from lvqstore import _keywords, _settings
from lvqstore._arguments import NO_KEYS, Floats, Keys
from lvqstore._errors import CorruptionError, FormatVersionError
from lvqstore._records import Row, Stored
from lvqstore._settings import Settings
from lvqstore._sqlite import Connection

FORMAT_VERSION = 1
_APPLICATION_ID = int.from_bytes(b"LVQS")
_CHUNK = 500  # Values in one IN list.
_COLUMNS = "id, source, text, metadata, payload"
_COMMITS = "SELECT sequence, token, last_key, count FROM commits"

_SCHEMA = f"""
PRAGMA page_size = 16384;
PRAGMA auto_vacuum = INCREMENTAL;
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
BEGIN;
CREATE TABLE settings (name TEXT PRIMARY KEY, value) WITHOUT ROWID;
CREATE TABLE records (key INTEGER PRIMARY KEY, id NOT NULL UNIQUE, source, metadata, text, payload);
CREATE INDEX records_by_source ON records (source) WHERE source IS NOT NULL;
CREATE TABLE vectors (key INTEGER PRIMARY KEY, vector BLOB NOT NULL);
CREATE TABLE commits (
    sequence INTEGER PRIMARY KEY, token INTEGER NOT NULL,
    last_key INTEGER NOT NULL, count INTEGER NOT NULL, removed BLOB NOT NULL
);
"""


class Commit(NamedTuple):
    sequence: int
    token: int  # Random, so that a commit of another store or history is never taken for this one.
    last_key: int
    records: int

    @property
    def stamp(self) -> tuple[int, int]:
        return self.sequence, self.token

    @property
    def removed(self) -> int:
        """Records removed since the store began."""
        return self.last_key - self.records

    @property
    def changes(self) -> int:
        """Records added and records removed, since the store began."""
        return self.last_key + self.removed


def create(connection: Connection, settings: Settings) -> None:
    connection.execute(_SCHEMA)
    _settings.write(connection, settings)
    if settings.keywords:
        _keywords.rebuild(connection)
    append_commit(connection, Commit(0, 0, 0, 0))
    connection.execute("COMMIT")


def check_format(connection: Connection, where: object) -> None:
    [(application,)] = connection.execute("PRAGMA application_id")
    [(version,)] = connection.execute("PRAGMA user_version")
    if application != _APPLICATION_ID:
        raise CorruptionError(f"{where} is not an lvqstore database")
    if version > FORMAT_VERSION:
        raise FormatVersionError(
            f"{where} has store format {version}, and this lvqstore reads up to {FORMAT_VERSION}"
        )


def head(connection: Connection) -> Commit:
    rows = list(connection.execute(f"{_COMMITS} ORDER BY sequence DESC LIMIT 1"))
    if not rows:
        raise CorruptionError("the store's list of changes is empty")
    return Commit(*rows[0])


def commit_at(connection: Connection, sequence: int | None) -> Commit | None:
    rows = list(connection.execute(f"{_COMMITS} WHERE sequence = ?", (sequence,)))
    return Commit(*rows[0]) if rows else None


def commit_with(connection: Connection, stamp: tuple[int, int]) -> Commit | None:
    """None if the stamp is of another history, or older than the list of changes."""
    commit = commit_at(connection, stamp[0]) if stamp[0] < 2**63 else None
    return commit if commit is not None and commit.stamp == stamp else None


def append_commit(
    connection: Connection, last: Commit, added: int = 0, removed: Keys = NO_KEYS
) -> Commit:
    commit = Commit(
        last.sequence + 1,
        secrets.randbits(63),
        last.last_key + added,
        last.records + added - len(removed),
    )
    listed = removed.astype("<i8").tobytes()
    connection.execute("INSERT INTO commits VALUES (?, ?, ?, ?, ?)", (*commit, listed))
    return commit


def removed_after(connection: Connection, sequence: int) -> Keys:
    rows = list(connection.execute("SELECT removed FROM commits WHERE sequence > ?", (sequence,)))
    return np.frombuffer(b"".join(listed for (listed,) in rows), "<i8").copy()


def forget_commits_before(connection: Connection, sequence: int) -> None:
    connection.execute("DELETE FROM commits WHERE sequence < ?", (sequence,))


def insert(connection: Connection, keys: list[int], rows: Sequence[Row], vectors: Floats) -> None:
    connection.executemany(
        f"INSERT INTO records (key, {_COLUMNS}) VALUES (?, ?, ?, ?, ?, ?)",
        [(key, *row) for key, row in zip(keys, rows, strict=True)],
    )
    connection.executemany(
        "INSERT INTO vectors VALUES (?, ?)",
        zip(keys, map(np.ndarray.tobytes, vectors), strict=True),
    )


def remove(connection: Connection, keys: list[int]) -> None:
    for table in ("records", "vectors"):
        _where_in(connection, f"DELETE FROM {table} WHERE key", keys)


def remove_all(connection: Connection) -> None:
    connection.execute("DELETE FROM records")
    connection.execute("DELETE FROM vectors")


def _where_in(connection: Connection, statement: str, values: Sequence[Any]) -> list[Any]:
    rows: list[Any] = []
    for start in range(0, len(values), _CHUNK):
        chunk = values[start : start + _CHUNK]
        rows += connection.execute(f"{statement} IN ({'?,' * (len(chunk) - 1)}?)", chunk)
    return rows


def keys_of(connection: Connection, ids: Sequence[Stored]) -> list[int]:
    """Give the keys of the known ids, once each, in the order asked."""
    found = dict(_where_in(connection, "SELECT id, key FROM records WHERE id", ids))
    return [found[id_] for id_ in dict.fromkeys(ids) if id_ in found]


def keys_from_sources(connection: Connection, sources: Sequence[Stored]) -> set[int]:
    """A record without a source counts as its own."""
    rows = _where_in(connection, "SELECT key FROM records WHERE source", sources)
    rows += _where_in(connection, "SELECT key FROM records WHERE +source IS NULL AND id", sources)
    return {key for (key,) in rows}


def key_page(connection: Connection, limit: int = -1, offset: int = 0) -> list[int]:
    statement = "SELECT key FROM records ORDER BY key LIMIT ? OFFSET ?"
    return [key for (key,) in connection.execute(statement, (limit, offset))]


def keys_between(connection: Connection, after: int, last: int, limit: int) -> list[int]:
    statement = "SELECT key FROM records WHERE key > ? AND key <= ? ORDER BY key LIMIT ?"
    return [key for (key,) in connection.execute(statement, (after, last, limit))]


def count_after(connection: Connection, key: int) -> int:
    [(count,)] = connection.execute("SELECT count(*) FROM records WHERE key > ?", (key,))
    return int(count)


def rows_of(
    connection: Connection, keys: Sequence[int]
) -> tuple[dict[int, tuple[Any, ...]], int | None]:
    """Give the columns of `Row` for the keys that exist, and the last commit's token by then.

    The token spares a search a second transaction. It is None if no key is asked for.
    """
    rows = {}
    for start in range(0, len(keys), _CHUNK):
        chunk = keys[start : start + _CHUNK]
        for row in connection.execute(_rows_statement(len(chunk)), chunk):
            rows[row[0]] = row[1:]
    return rows, rows.pop(0)[0] if keys else None


@cache
def _rows_statement(count: int) -> str:
    """Every search ends in this. For an IN list, SQLite would first build an index of the keys."""
    asked = ",".join(["(?)"] * count)
    token = "SELECT token FROM commits ORDER BY sequence DESC LIMIT 1"
    return (
        f"SELECT key, {_COLUMNS} FROM (VALUES {asked}) CROSS JOIN records ON key = column1 "
        f"UNION ALL SELECT 0, ({token}), NULL, NULL, NULL, NULL"  # No record has key 0.
    )


def texts_of(connection: Connection, keys: Sequence[int]) -> list[tuple[int, Any]]:
    return _where_in(connection, "SELECT key, text FROM records WHERE key", keys)


def vectors_of(connection: Connection, keys: Sequence[int], dim: int) -> tuple[Keys, Floats]:
    """Give the keys that exist, in no set order, and their original vectors."""
    return _stack(_where_in(connection, "SELECT key, vector FROM vectors WHERE key", keys), dim)


def vectors_between(connection: Connection, after: int, last: int, dim: int) -> tuple[Keys, Floats]:
    """Give the next few megabytes of vectors with keys in (after, last]."""
    statement = "SELECT key, vector FROM vectors WHERE key > ? AND key <= ? ORDER BY key LIMIT ?"
    return _stack(list(connection.execute(statement, (after, last, max(256, 2**20 // dim)))), dim)


def _stack(rows: list[Any], dim: int) -> tuple[Keys, Floats]:
    for key, vector in rows:
        if type(vector) is not bytes or len(vector) != 4 * dim:
            raise CorruptionError(f"the stored vector with key {key} is damaged")
    vectors = np.frombuffer(bytearray().join(vector for _, vector in rows), np.float32)
    return np.array([key for key, _ in rows], np.int64), vectors.reshape(len(rows), dim)


def scan(connection: Connection, columns: str, after: int = 0) -> Iterator[list[Any]]:
    """Yield chunks of (key, *columns) for the keys past `after`, in order."""
    statement = f"SELECT key, {columns} FROM records WHERE key > ? ORDER BY key LIMIT 4096"
    while rows := list(connection.execute(statement, (after,))):
        yield rows
        after = rows[-1][0]

"""The SQL for records and their original vectors."""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np

from lvqstore._errors import CorruptionError
from lvqstore._records import Floats, Keys, Row, Stored
from lvqstore._storage._sqlite import Connection

_CHUNK = 500  # Values in one IN list.
_COLUMNS = "id, source, text, metadata, payload"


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


def vectors_in_order(connection: Connection, keys: list[int], dim: int) -> Floats:
    """Give one original vector per key; zeros for a key that has just been removed."""
    found, vectors = vectors_of(connection, keys, dim)
    place = {key: position for position, key in enumerate(keys)}
    ordered = np.zeros((len(keys), dim), np.float32)
    ordered[[place[key] for key in found.tolist()]] = vectors
    return ordered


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

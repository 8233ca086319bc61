"""The SQL for records."""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

from lvqstore._records import Floats, Keys, Row, Stored
from lvqstore._storage import _vector_table
from lvqstore._storage._sqlite import MOST_VALUES, Connection, first_column, where_in

_COLUMNS = "id, source, text, metadata, payload"
_TEXTS_AT_ONCE, _TEXT_BYTES_AT_ONCE = 4_096, 2**20


def insert(
    connection: Connection, keys: list[int], rows: Sequence[Row], vectors: Floats, originals: str
) -> None:
    connection.executemany(
        f"INSERT INTO records (key, {_COLUMNS}) VALUES (?, ?, ?, ?, ?, ?)",
        [(key, *row) for key, row in zip(keys, rows, strict=True)],
    )
    _vector_table.insert(connection, keys, vectors, originals)


def remove(connection: Connection, keys: list[int]) -> None:
    where_in(connection, "DELETE FROM records WHERE key", keys)
    _vector_table.remove(connection, keys)


def remove_all(connection: Connection) -> None:
    connection.execute("DELETE FROM records")
    _vector_table.remove_all(connection)


def metadata_of(connection: Connection, keys: Sequence[int]) -> list[tuple[int, Stored, Any]]:
    """Give the key, the id and the stored metadata of the records that exist."""
    return where_in(connection, "SELECT key, id, metadata FROM records WHERE key", keys)


def set_metadata(connection: Connection, changed: list[tuple[Stored | None, int]]) -> None:
    """Each pair is the stored metadata, and its record's key."""
    connection.executemany("UPDATE records SET metadata = ? WHERE key = ?", changed)


def keys_by_id(connection: Connection, ids: Sequence[Stored]) -> dict[Stored, int]:
    return dict(where_in(connection, "SELECT id, key FROM records WHERE id", ids))


def keys_of(connection: Connection, ids: Sequence[Stored]) -> list[int]:
    """Give the keys of the known ids, once each, in the order asked."""
    found = keys_by_id(connection, ids)
    return [found[id_] for id_ in dict.fromkeys(ids) if id_ in found]


def keys_from_sources(connection: Connection, sources: Sequence[Stored]) -> set[int]:
    """A record without a source counts as its own."""
    rows = where_in(connection, "SELECT key FROM records WHERE source", sources)
    rows += where_in(connection, "SELECT key FROM records WHERE +source IS NULL AND id", sources)
    return {key for (key,) in rows}


def existing(connection: Connection, keys: Sequence[int]) -> list[int]:
    return [key for (key,) in where_in(connection, "SELECT key FROM records WHERE key", keys)]


def newest_of_source(connection: Connection, source: Stored) -> int | None:
    return max(keys_from_sources(connection, [source]), default=None)


def key_page(connection: Connection, limit: int = -1, offset: int = 0) -> list[int]:
    statement = "SELECT key FROM records ORDER BY key LIMIT ? OFFSET ?"
    return first_column(connection, statement, (limit, offset))


def keys_between(connection: Connection, after: int, last: int, limit: int) -> list[int]:
    statement = "SELECT key FROM records WHERE key > ? AND key <= ? ORDER BY key LIMIT ?"
    return first_column(connection, statement, (after, last, limit))


def count_after(connection: Connection, key: int) -> int:
    [(count,)] = connection.execute("SELECT count(*) FROM records WHERE key > ?", (key,))
    return int(count)


def rows_of(connection: Connection, keys: Sequence[int]) -> dict[int, tuple[Any, ...]]:
    """Give the columns of `Row` for the keys that exist."""
    return {row[0]: row[1:] for row in keyed_rows(connection, keys)[0]}


def keyed_rows(connection: Connection, keys: Sequence[int]) -> tuple[list[Any], int | None]:
    """Give each key that exists with its columns, in order; and the last commit's token by then.

    The token spares a search a second transaction. It is None if no key is asked for.
    """
    rows: list[Any] = []
    token = None
    for start in range(0, len(keys), MOST_VALUES):
        chunk = keys[start : start + MOST_VALUES]
        rows += connection.execute(_rows_statement(len(chunk)), chunk)
        token = rows.pop()[1]
    return rows, token


@cache
def _rows_statement(count: int) -> str:
    """Every search ends in this. For an IN list, SQLite would first build an index of the keys."""
    asked = ",".join(["(?)"] * count)
    token = "SELECT token FROM commits ORDER BY sequence DESC LIMIT 1"
    return (
        f"SELECT key, {_COLUMNS} FROM (VALUES {asked}) CROSS JOIN records ON key = column1 "
        f"UNION ALL SELECT 0, ({token}), NULL, NULL, NULL, NULL"  # No record has key 0.
    )


def within(after: int, last: int, among: Keys | None) -> tuple[str, tuple[Any, ...]]:
    """Give the condition for keys in (after, last], and its values. `among` narrows them down."""
    if among is None:
        return "key > ?1 AND key <= ?2", (after, last)
    listed = among[(among > after) & (among <= last)].tolist()
    return "key IN (SELECT value FROM json_each(?))", (str(listed),)


def texts_between(
    connection: Connection, after: int, last: int, among: Keys | None
) -> tuple[list[int], list[bytes], int]:
    """Give the next records' keys in (after, last], their texts, and the key that it came to.

    Those without text are left out. It takes few steps of SQLite, since each waits for the GIL.
    """
    condition, values = within(after, last, among)
    sizes = f"""SELECT group_concat(key || ',' || size) FROM (
        SELECT key, ifnull(octet_length(text), 0) AS size FROM records
        WHERE {condition} ORDER BY key LIMIT {_TEXTS_AT_ONCE})"""
    [(listed,)] = connection.execute(sizes, values)
    if listed is None:
        return [], [], last
    keys, lengths = np.fromstring(listed, np.int64, sep=",").reshape(-1, 2).T
    reached = int(keys[: 1 + lengths.cumsum().searchsorted(_TEXT_BYTES_AT_ONCE)].max())
    condition, values = within(after, reached, among)
    statement = f"""SELECT group_concat(key || ',' || octet_length(text)),
        CAST(group_concat(text, '') AS BLOB) FROM records
        WHERE {condition} AND octet_length(text) > 0"""
    [(listed, joined)] = connection.execute(statement, values)
    keys, lengths = np.fromstring(listed or "", np.int64, sep=",").reshape(-1, 2).T
    ends = [0, *lengths.cumsum().tolist()]
    return keys.tolist(), [joined[start:end] for start, end in pairwise(ends)], reached


def scan(connection: Connection, columns: str, after: int = 0) -> Iterator[list[Any]]:
    """Yield chunks of (key, *columns) for the keys past `after`, in order."""
    statement = f"SELECT key, {columns} FROM records WHERE key > ? ORDER BY key LIMIT 4096"
    while rows := list(connection.execute(statement, (after,))):
        yield rows
        after = rows[-1][0]

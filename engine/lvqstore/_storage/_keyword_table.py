"""The SQL for the keyword index: a contentless FTS5 table, written with the records."""

import itertools
from collections.abc import Callable, Iterable
from contextlib import closing
from typing import Any

import apsw

from lvqstore._keywords import indexed_text
from lvqstore._records import from_stored
from lvqstore._storage import _settings, _sqlite
from lvqstore._storage._sqlite import Connection

_STALE = "keywords_stale"  # Set by a write from a SQLite that lacks FTS5.


def available() -> bool:
    return "ENABLE_FTS5" in apsw.compile_options


def _indexed(entries: Iterable[tuple[int, Any]]) -> list[tuple[int, str]]:
    return [(key, indexed_text(from_stored(text))) for key, text in entries if text]


def _writable(connection: Connection) -> bool:
    if not available():
        _settings.write_value(connection, _STALE, 1)
    return available() and not is_stale(connection)


def is_stale(connection: Connection) -> bool:
    return bool(_settings.read_value(connection, _STALE))


def add(connection: Connection, entries: Iterable[tuple[int, Any]]) -> None:
    if _writable(connection):
        connection.executemany("INSERT INTO words (rowid, text) VALUES (?, ?)", _indexed(entries))


def remove(connection: Connection, entries: Iterable[tuple[int, Any]]) -> None:
    if _writable(connection):
        statement = "INSERT INTO words (words, rowid, text) VALUES ('delete', ?, ?)"
        connection.executemany(statement, _indexed(sorted(entries)))  # FTS5 is slow out of order.


def drop(connection: Connection) -> None:
    if available():
        connection.execute("DROP TABLE IF EXISTS words")


def rebuild(connection: Connection) -> None:
    """Index the records that there are now."""
    _settings.write_value(connection, _STALE, int(not available()))
    if available():
        drop(connection)
        connection.execute(
            "CREATE VIRTUAL TABLE words USING fts5(text, content='', tokenize='porter unicode61')"
        )
        with closing(connection.execute("SELECT key, text FROM records ORDER BY key")) as cursor:
            while entries := list(itertools.islice(cursor, 4096)):
                add(connection, entries)


def purge(connection: Connection) -> None:
    """Merge away the words of deleted records."""
    if _writable(connection):
        _sqlite.interruptible(connection, "INSERT INTO words (words) VALUES ('optimize')")


def count(connection: Connection, term: str, limit: int) -> int:
    statement = "SELECT count(*) FROM (SELECT 1 FROM words WHERE words MATCH ? LIMIT ?)"
    [(count,)] = connection.execute(statement, (term, limit))
    return int(count)


def top(
    connection: Connection, k: int, admitted: Callable[[list[int]], Iterable[bool]], query: str
) -> dict[int, float]:
    statement = "SELECT rowid, -bm25(words) FROM words WHERE words MATCH ? ORDER BY 2 DESC, 1"
    found: list[tuple[int, float]] = []
    with closing(connection.execute(statement, (query,))) as cursor:
        size = min(k, 4096)
        while len(found) < k and (rows := list(itertools.islice(cursor, size))):
            found += itertools.compress(rows, admitted([key for key, _ in rows]))
            size = min(4 * size, 4096)
    return dict(found[:k])

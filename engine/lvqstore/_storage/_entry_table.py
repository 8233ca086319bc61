"""The SQL for entries: the keys and values that are kept beside the records, in named spaces."""

import time
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import Any, NamedTuple

from lvqstore._records import from_stored, to_stored
from lvqstore._storage import _schema, _settings
from lvqstore._storage._sqlite import MOST_VALUES, Connection

_COLUMNS = "key, value, tag, time, follows_record"
_HAS_RECORD = "EXISTS (SELECT 1 FROM records WHERE id IN (CAST(entries.key AS TEXT), entries.key))"
_STANDS = f"(NOT follows_record OR {_HAS_RECORD})"
_PAST_ALL = b"\xff"  # No UTF-8 has this byte.
_CLOCK, _WRITES, _RUN = "clock", "entry_writes", "run "
_TICK = 1e-6


class Entry(NamedTuple):
    key: str
    value: bytes = b""
    tag: str | float | None = None  # Entries can be looked up by it.
    time: float | None = None
    follows_record: bool = False  # It is absent whenever no record has its key for an id.


def _raw(key: str) -> bytes:
    return key.encode(errors="surrogatepass")


def _stored(tag: Any) -> Any:
    return to_stored(tag) if isinstance(tag, str) else tag


def _entry(row: Sequence[Any]) -> Entry:
    return Entry(from_stored(row[0]), row[1], from_stored(row[2]), row[3], bool(row[4]))


def _select(connection: Connection, statement: str, values: Sequence[Any] = ()) -> list[Any]:
    if _schema.version(connection) == 1:
        return []
    return list(connection.execute(statement, values))


def _chunks(values: Sequence[Any]) -> Iterator[tuple[str, Sequence[Any]]]:
    for start in range(0, len(values), MOST_VALUES):
        chunk = values[start : start + MOST_VALUES]
        yield ",".join("?" * len(chunk)), chunk


def get(connection: Connection, space: str, keys: Sequence[str]) -> list[Entry | None]:
    found, raw = {}, list(map(_raw, keys))
    for marks, chunk in _chunks(raw):
        where = f"space = ? AND key IN ({marks}) AND {_STANDS}"
        statement = f"SELECT {_COLUMNS} FROM entries WHERE {where}"
        for row in _select(connection, statement, (to_stored(space), *chunk)):
            found[row[0]] = _entry(row)
    return list(map(found.get, raw))


def put(connection: Connection, space: str, entries: Iterable[Entry]) -> None:
    name = to_stored(space)
    connection.executemany(
        f"""INSERT INTO entries (space, {_COLUMNS}) VALUES (?, ?, ?, ?, ?, ?)
        ON CONFLICT DO UPDATE SET value = ?3, tag = ?4, time = ?5, follows_record = ?6""",
        [(name, _raw(key), value, _stored(tag), *rest) for key, value, tag, *rest in entries],
    )
    _count_write(connection)


def put_copies(connection: Connection, entries: list[tuple[str, Entry]]) -> None:
    """For another store's entries, each with its space. The clock moves past their times."""
    for space, pairs in groupby(entries, lambda pair: pair[0]):
        put(connection, space, [entry for _, entry in pairs])
    tick(connection, at_least=max(entry.time or 0 for _, entry in entries))


def retag(connection: Connection, space: str, entries: Iterable[Entry]) -> None:
    """Set the tags of those that still have the same time."""
    connection.executemany(
        "UPDATE entries SET tag = ? WHERE space = ? AND key = ? AND time = ?",
        [(_stored(e.tag), to_stored(space), _raw(e.key), e.time) for e in entries],
    )


def delete(connection: Connection, space: str, keys: Sequence[str] | None) -> int:
    """With None, all of the space. Gives how many there were."""
    statement, before = "DELETE FROM entries WHERE space = ?", connection.total_changes()
    if keys is None:
        connection.execute(statement, (to_stored(space),))
    for marks, chunk in _chunks(list(map(_raw, keys or ()))):
        connection.execute(f"{statement} AND key IN ({marks})", (to_stored(space), *chunk))
    if count := connection.total_changes() - before:
        _count_write(connection)
    return count


def delete_those_without_records(connection: Connection) -> None:
    connection.execute(f"DELETE FROM entries WHERE NOT {_STANDS}")


def keys_from(connection: Connection, space: str, prefix: str, least: str, limit: int) -> list[str]:
    """Give the first keys that have this prefix and are not below `least`, in order."""
    statement = f"""SELECT key FROM entries WHERE space = ? AND key >= ? AND key < ? AND {_STANDS}
        ORDER BY key LIMIT ?"""
    bounds = _raw(max(prefix, least)), _raw(prefix) + _PAST_ALL
    rows = _select(connection, statement, (to_stored(space), *bounds, limit))
    return [from_stored(key) for (key,) in rows]


def newest_keys(connection: Connection, space: str, prefix: str, limit: int) -> list[str]:
    statement = f"""SELECT key FROM entries WHERE space = ? AND key >= ? AND key < ? AND {_STANDS}
        ORDER BY time DESC LIMIT ?"""
    values = to_stored(space), _raw(prefix), _raw(prefix) + _PAST_ALL, limit
    return [from_stored(key) for (key,) in _select(connection, statement, values)]


def keys_between(
    connection: Connection,
    space: str,
    times: tuple[float, float],
    tags: Sequence[str] | None,
    limit: int,
) -> list[str]:
    """Give up to `limit` keys whose time is strictly between these, and whose tag is listed."""
    where, keys = f"space = ? AND time > ? AND time < ? AND {_STANDS}", list[str]()
    for marks, chunk in _chunks(list(map(_stored, dict.fromkeys(tags)))) if tags else [("", [])]:
        source = (
            f"entries INDEXED BY entries_by_tag WHERE tag IN ({marks}) AND"
            if tags
            else "entries WHERE"
        )
        values = *chunk, to_stored(space), *times, limit - len(keys)
        rows = _select(connection, f"SELECT key FROM {source} {where} LIMIT ?", values)
        keys += (from_stored(key) for (key,) in rows)
    return keys


def keys_tagged_below(connection: Connection, space: str, bound: float, limit: int) -> list[str]:
    statement = "SELECT key FROM entries WHERE space = ? AND tag < ? LIMIT ?"
    return [
        from_stored(k) for (k,) in _select(connection, statement, (to_stored(space), bound, limit))
    ]


def scan(connection: Connection, space: str | None = None) -> Iterator[tuple[str, Entry]]:
    """Yield a space's entries, or all, oldest first. It needs a transaction."""
    where, values = ("", ()) if space is None else ("space = ? AND", (to_stored(space),))
    listing = f"SELECT rowid FROM entries WHERE {where} {_STANDS} ORDER BY rowid"
    # No statement runs between yields: a generator that is left half read would keep it running.
    for marks, chunk in _chunks([rowid for (rowid,) in _select(connection, listing, values)]):
        statement = f"SELECT space, {_COLUMNS} FROM entries WHERE rowid IN ({marks}) ORDER BY rowid"
        for row in _select(connection, statement, chunk):
            yield from_stored(row[0]), _entry(row[1:])


def spaces(connection: Connection, prefix: str) -> list[str]:
    """Give those in use that have this prefix, at the cost of one look-up each."""
    statement = """WITH RECURSIVE used (space) AS (
            SELECT min(space) FROM entries WHERE space >= ?1
            UNION ALL SELECT (SELECT min(space) FROM entries WHERE space > used.space)
            FROM used WHERE substr(space, 1, length(?1)) = ?1
        ) SELECT space FROM used WHERE substr(space, 1, length(?1)) = ?1"""
    kinds = prefix, _raw(prefix)  # A name with a lone surrogate is a blob.
    return [from_stored(s) for kind in kinds for (s,) in _select(connection, statement, (kind,))]


def note_run(connection: Connection, space: str, last_key: int) -> None:
    _settings.write_value(connection, _RUN + _raw(space).hex(), last_key)


def start_of_run(connection: Connection, space: str) -> int | None:
    last_key = _settings.read_value(connection, _RUN + _raw(space).hex())
    return None if last_key is None else int(last_key)


def has_run_elsewhere(connection: Connection, space: str) -> bool:
    statement = "SELECT 1 FROM settings WHERE name GLOB ? AND name != ? LIMIT 1"
    return bool(_select(connection, statement, (f"{_RUN}*", _RUN + _raw(space).hex())))


def counts(connection: Connection) -> dict[str, int]:
    """By space."""
    statement = f"SELECT space, count(*) FROM entries WHERE {_STANDS} GROUP BY space"
    return {from_stored(space): count for space, count in _select(connection, statement)}


def count_unreadable(connection: Connection) -> int:
    statement = "SELECT 1 FROM entries WHERE typeof(key) != 'blob' OR typeof(value) != 'blob'"
    return len(_select(connection, statement))


def next_time(connection: Connection) -> float:
    """Give the time of day, unless the store's clock has already reached that."""
    return max(time.time(), float(_settings.read_value(connection, _CLOCK) or 0) + _TICK)


def tick(connection: Connection, count: int = 1, at_least: float = 0) -> list[float]:
    """Give times that follow all that the store has given before."""
    start = max(next_time(connection), at_least)
    times = [start + _TICK * step for step in range(max(1, count))]
    _settings.write_value(connection, _CLOCK, times[-1])
    return times[:count]


def write_count(connection: Connection) -> int:
    """Grows whenever a value may have been replaced or deleted."""
    return int(_settings.read_value(connection, _WRITES) or 0)


def _count_write(connection: Connection) -> None:
    _settings.write_value(connection, _WRITES, write_count(connection) + 1)

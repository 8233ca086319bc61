"""The SQL that checks, copies and shrinks a whole database."""

import math
from pathlib import Path

from lvqstore._errors import CorruptionError
from lvqstore._records import to_record
from lvqstore._storage import (
    _commits,
    _entry_table,
    _record_table,
    _schema,
    _settings,
    _sqlite,
    _vector_table,
)
from lvqstore._storage._sqlite import Connection
from lvqstore._system import _waiting

_ENTRIES_SCRUBBED = "entry_writes_scrubbed"
_SCRUBBED = ("scrubbed", "updates_scrubbed", _ENTRIES_SCRUBBED)
_MOST_LISTED = 20
_PAGES_BETWEEN_POLLS = 1_024


def find_damage(connection: Connection) -> list[str]:
    report = list(_sqlite.interruptible(connection, f"PRAGMA integrity_check({_MOST_LISTED})"))
    if report != [("ok",)]:
        return [f"the database is damaged: {line}" for (line,) in report]
    settings, head = _settings.read(connection), _commits.head(connection)
    counts = {
        "records have no vector": "records WHERE key NOT IN (SELECT key FROM vectors)",
        "vectors have no record": "vectors WHERE key NOT IN (SELECT key FROM records)",
        "records are in no commit": f"records WHERE key > {head.last_key}",
    }
    problems = []
    for fault, source in counts.items():
        [(count,)] = connection.execute(f"SELECT count(*) FROM {source}")
        if count:
            problems.append(f"{count:,} {fault}")
    if unreadable := _entry_table.count_unreadable(connection):
        problems.append(f"{unreadable:,} entries of side stores are unreadable")
    seen = 0
    for rows in _record_table.scan(connection, "id, source, text, metadata, payload"):
        _waiting.poll()
        seen += len(rows)
        for row in rows:
            try:
                to_record(row[1:])
            except (CorruptionError, ValueError):
                problems.append(f"record {row[1]!r} is unreadable")
    after = 0
    try:
        dim = settings.dim or 1
        while len(keys := _vector_table.between(connection, after, head.last_key, dim)[0]):
            _waiting.poll()
            after = int(keys[-1])
    except CorruptionError as error:
        problems.append(str(error))
    if seen != head.records:
        problems.append(f"there are {seen:,} records, but the last commit counts {head.records:,}")
    return problems[:_MOST_LISTED]


def require_sound(connection: Connection, file: Path | None) -> None:
    if problems := find_damage(connection):
        raise CorruptionError(f"{file} is damaged, or is not a store's database: {problems[0]}")


def copy(source: Connection, target: Connection, file: Path | None) -> None:
    """Copy over the target, whose `file` errors name. Outside a transaction, writes restart it."""
    _commits.head(source)
    try:
        with target.backup("main", source, "main") as backup:
            while not backup.step(_PAGES_BETWEEN_POLLS):
                _waiting.poll()
    except _sqlite.FAILURES as error:
        raise _sqlite.translate(error, file, target) from error


def batches_of_free_pages(connection: Connection, spare: int) -> int:
    """Give how often to call `release_some_free_pages`, to leave free a quarter, and `spare`."""
    if not _sqlite.can_release_pages(connection):
        return 0
    [(free,)] = connection.execute("PRAGMA freelist_count")
    [(pages,)] = connection.execute("PRAGMA page_count")
    return math.ceil(max(0, int(free) - spare - int(pages) / 4) / 0.75 / _PAGES_BETWEEN_POLLS)


def release_some_free_pages(connection: Connection) -> None:
    list(connection.execute(f"PRAGMA incremental_vacuum({_PAGES_BETWEEN_POLLS})"))


def scrubbing_marks(connection: Connection) -> list[int]:
    """Count what leaves old bytes behind: records removed and updated, and writes to entries."""
    head = _commits.head(connection)
    return [head.removed, head.updates, _entry_table.write_count(connection)]


def _marks_scrubbed(connection: Connection) -> list[int]:
    return [_settings.read_value(connection, name) or 0 for name in _SCRUBBED]


def outdated_when_scrubbed(connection: Connection) -> int:
    """Give `Commit.outdated` as it was when the files were last rewritten."""
    return sum(_marks_scrubbed(connection)[:2])


def is_scrubbed(connection: Connection, marks: list[int]) -> bool:
    is_sound = _vector_table.is_packed(connection) and _sqlite.can_release_pages(connection)
    return _marks_scrubbed(connection) == marks and is_sound


def mark_scrubbed(connection: Connection, marks: list[int]) -> None:
    for name, mark in zip(_SCRUBBED, marks, strict=True):
        _settings.write_value(connection, name, mark)
    _settings.write_value(connection, _schema.UNPACKED, None)


def mark_unscrubbed(connection: Connection) -> None:
    _settings.write_value(connection, _ENTRIES_SCRUBBED, -1)

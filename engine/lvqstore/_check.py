"""Looks for damage in a store, changing nothing."""

from contextlib import closing
from pathlib import Path

import numpy as np

from lvqstore import _database, _folder, _keywords, _native, _options, _settings, _snapshots
from lvqstore._errors import CorruptionError, StorageError
from lvqstore._records import to_record
from lvqstore._replica import SNAPSHOT_NOTE
from lvqstore._sqlite import Connection
from lvqstore._view import Progress, no_progress

_MOST_LISTED = 20


def find_problems(folder: Path, progress: Progress = no_progress) -> list[str]:
    """Check the database, the snapshot's checksums and graph, and that the two agree."""
    try:
        connections = _folder.connect(folder, read_only=True)
        with closing(connections):
            # The snapshot is read first: the database is then never older than it.
            index, problems = _load_index(folder / _folder.SNAPSHOT)
            return problems + connections.pinned(
                lambda c: _check_tables(c) or _check_index(c, index, bool(problems), progress)
            )
    except CorruptionError as error:
        return [str(error)]


def _load_index(path: Path) -> tuple[_native.Index | None, list[str]]:
    if not path.exists():
        return None, []
    try:
        index, _ = _snapshots.load(path, _options.thread_count(None))
        index.check()
    except (CorruptionError, StorageError) as error:
        return None, [f"the snapshot is damaged (`rebuild` mends it): {error}"]
    return index, []


def _check_tables(connection: Connection) -> list[str]:
    report = list(connection.execute(f"PRAGMA integrity_check({_MOST_LISTED})"))
    if report != [("ok",)]:
        return [f"the database is damaged: {line}" for (line,) in report]
    settings, head = _settings.read(connection), _database.head(connection)
    counts = {
        "records have no vector": "records WHERE key NOT IN (SELECT key FROM vectors)",
        "vectors have no record": "vectors WHERE key NOT IN (SELECT key FROM records)",
        "vectors have the wrong size": f"vectors WHERE length(vector) != {4 * (settings.dim or 0)}",
        "records are in no commit": f"records WHERE key > {head.last_key}",
    }
    if settings.keywords and not _keywords.is_stale(connection):
        counts["texts are not in the keyword index"] = (
            "records WHERE text != '' AND key NOT IN (SELECT id FROM words_docsize)"
        )
        counts["keyword entries have no record"] = (
            "words_docsize WHERE id NOT IN (SELECT key FROM records)"
        )
    problems = []
    for fault, source in counts.items():
        [(count,)] = connection.execute(f"SELECT count(*) FROM {source}")
        if count:
            problems.append(f"{count:,} {fault}")
    seen = 0
    for rows in _database.scan(connection, "id, source, text, metadata, payload"):
        seen += len(rows)
        for row in rows:
            try:
                to_record(row[1:])
            except (CorruptionError, ValueError):
                problems.append(f"record {row[1]!r} is unreadable")
    if seen != head.records:
        problems.append(f"there are {seen:,} records, but the last commit counts {head.records:,}")
    return problems[:_MOST_LISTED]


def _check_index(
    connection: Connection, index: _native.Index | None, reported: bool, progress: Progress
) -> list[str]:
    if index is None:
        expected = _settings.note(connection, SNAPSHOT_NOTE) is not None and not reported
        return ["the snapshot is missing (`rebuild` mends it)"] if expected else []
    held = _database.commit_with(connection, index.stamp())
    if held is None:
        return ["the snapshot is from another store or history (`rebuild` mends it)"]
    indexed = np.setdiff1d(index.ids(), _database.removed_after(connection, held.sequence))
    stored = np.array(_database.key_page(connection), np.int64)
    if differing := len(np.setxor1d(indexed, stored[stored <= held.last_key])):
        return [f"{differing:,} records are in only one of the database and the snapshot"]
    after = done = astray = 0
    while done < len(indexed):
        keys, vectors = _database.vectors_between(
            connection, after, held.last_key, index.options.dim
        )
        astray += int(np.count_nonzero(~index.agrees(keys, vectors)))
        after, done = int(keys[-1]), done + len(keys)
        progress(done, len(indexed))
    return [f"{astray:,} stored vectors differ from their codes in the snapshot"] if astray else []

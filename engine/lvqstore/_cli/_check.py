"""Looks for damage in a store, changing nothing."""

from contextlib import closing
from pathlib import Path

import numpy as np

from lvqstore._errors import CorruptionError, StorageError
from lvqstore._storage import (
    Connection,
    _commits,
    _maintenance,
    _record_table,
    _settings,
    _store_folder,
    _vector_table,
)
from lvqstore._store import Progress, _view, no_progress
from lvqstore._vectors import Snapshot, _index_options, _snapshots


def find_problems(folder: Path, progress: Progress = no_progress) -> list[str]:
    """Check the database, the snapshot's checksums and graph, and that the two agree."""
    try:
        connections = _store_folder.connect(folder, read_only=True)
        with closing(connections):
            # The snapshot is read first: the database is then never older than it.
            snapshot, problems = _load_snapshot(folder / _store_folder.SNAPSHOT)
            connections.file.require_present()  # The snapshot of an erased store is not missing.
            return problems + connections.read(
                lambda c: (
                    _maintenance.find_damage(c)
                    or _check_index(c, folder, snapshot, bool(problems), progress)
                )
            )
    except CorruptionError as error:
        return [str(error)]


def _remedy(folder: Path) -> str:
    return f"(`rebuild` repairs it, if given {folder})"


def _load_snapshot(path: Path) -> tuple[Snapshot | None, list[str]]:
    if not path.exists():
        return None, []
    try:
        snapshot = _snapshots.load(path, _index_options.thread_count(None))
        snapshot.core.check()
    except (CorruptionError, StorageError) as error:
        return None, [f"the snapshot is damaged {_remedy(path.parent)}: {error}"]
    return snapshot, []


def _check_index(
    connection: Connection,
    folder: Path,
    snapshot: Snapshot | None,
    reported: bool,
    progress: Progress,
) -> list[str]:
    if snapshot is None:
        expected = _settings.snapshot_sequence(connection) is not None and not reported
        return [f"the snapshot is missing {_remedy(folder)}"] if expected else []
    index = snapshot.core
    held = _commits.commit_with(connection, index.stamp())
    if held is None:
        return [f"the snapshot is from another store or history {_remedy(folder)}"]
    indexed = np.setdiff1d(index.ids(), _commits.removed_after(connection, held.sequence))
    stored = np.array(_record_table.key_page(connection), np.int64)
    if differing := len(np.setxor1d(indexed, stored[stored <= held.last_key])):
        return [f"{differing:,} records are in only one of the database and the snapshot"]
    if _view.encoded_from(snapshot) != _settings.read(connection).originals:
        return []  # The store has been narrowed since, and upkeep will encode it again.
    after = done = astray = 0
    while done < len(indexed):
        keys, vectors = _vector_table.between(connection, after, held.last_key, index.options.dim)
        astray += int(np.count_nonzero(~index.agrees(keys, vectors)))
        after, done = int(keys[-1]), done + len(keys)
        progress(done, len(indexed))
    return [f"{astray:,} stored vectors differ from their codes in the snapshot"] if astray else []

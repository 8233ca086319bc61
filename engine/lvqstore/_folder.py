"""A store's folder: creating, opening and copying it."""

import sqlite3
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path

from lvqstore import _database, _files, _settings, _snapshots
from lvqstore._connections import Connections, holding_off_forks
from lvqstore._errors import InvalidArgumentError, LockTimeoutError, StorageError
from lvqstore._replica import SNAPSHOT_NOTE, Replica
from lvqstore._settings import Settings

DATABASE = "records.sqlite"
SNAPSHOT = "index.lvq"


def open_store(
    folder: Path | None, settings: Settings, *, read_only: bool, sync: bool, timeout: float
) -> Connections:
    """Connect to the store, first creating it with `settings` if there is none."""
    if folder is None:
        if read_only:
            raise InvalidArgumentError("read_only=True needs a path")
        connections = Connections(None)
        connections.run(lambda connection: _database.create(connection, settings))
        return connections
    file = folder / DATABASE
    with _files.reporting(f"open a store at {folder}"):
        if read_only:
            require_store(folder)
        if not file.exists():
            _create(folder, settings)
        connections = Connections(file, read_only=read_only, sync=sync, timeout=timeout)
    try:
        connections.run(lambda connection: _database.check_format(connection, file))
    except BaseException:
        connections.close()
        raise
    return connections


def require_store(folder: Path) -> None:
    if not (folder / DATABASE).exists():
        raise StorageError(f"there is no store at {folder}")


def foreign_names(folder: Path) -> list[str]:
    """What is in the folder, apart from what systems and tools leave in any."""
    names = (entry.name for entry in folder.iterdir())
    return sorted(name for name in names if not name.startswith(".") and name != "lost+found")


def _create(folder: Path, settings: Settings) -> None:
    if folder.exists() and not folder.is_dir():
        raise InvalidArgumentError(f"{folder} is a file, and a store is a folder")
    _files.make_folder(folder)
    with _files.exclusive(folder, wait=True):
        if (folder / DATABASE).exists():
            return
        if names := foreign_names(folder):
            raise InvalidArgumentError(
                f"{folder} is not a store: it has no {DATABASE}, but holds {names[0]!r}; "
                "give a new or empty folder"
            )
        with _files.replacing(folder / DATABASE) as temporary:
            _write_database(temporary, lambda connection: _database.create(connection, settings))


def _write_database(file: Path, fill: Callable[[sqlite3.Connection], None]) -> None:
    """The caller syncs the file, and discards it on failure."""

    def write() -> None:
        with closing(sqlite3.connect(file, isolation_level=None)) as connection:
            connection.executescript("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF")
            fill(connection)
            connection.executescript("PRAGMA journal_mode = WAL")

    try:
        holding_off_forks(write)
    except sqlite3.Error as error:
        raise StorageError(f"cannot write a database in {file.parent}: {error}") from error


def size(folder: Path) -> int:
    total = 0
    for name in (DATABASE, f"{DATABASE}-wal", SNAPSHOT):
        with suppress(FileNotFoundError):
            total += (folder / name).stat().st_size
    return total


def remove_leftovers(folder: Path) -> None:
    """Delete what killed processes left half written. The caller holds the folder's lock."""
    for leftover in folder.glob(f".*{_files.TEMPORARY_SUFFIX}*"):
        if leftover.is_file():
            leftover.unlink(missing_ok=True)


def back_up(replica: Replica, target: Path, overwrite: bool) -> None:
    """Copy the store as of one commit. The records appear, or are replaced, whole or not at all."""
    source, file = replica.connections, target / DATABASE
    source.require_open()
    with _files.reporting(f"write a backup at {target}"):
        if overwrite and file.exists():
            if source.file is not None and file.samefile(source.file):
                return
        elif target.exists() and (not target.is_dir() or foreign_names(target)):
            raise InvalidArgumentError(f"{target} is in use; a backup needs a new or empty folder")
        _files.make_folder(target)
        view = replica.current()
        with _files.exclusive(target, wait=True), _files.replacing(target / SNAPSHOT) as snapshot:
            sequence, _ = _snapshots.save(snapshot, view.index, view.tuning)

            def fill(copy: sqlite3.Connection) -> None:
                source.run(lambda connection: connection.backup(copy, progress=_fail_if_busy))
                _settings.set_note(copy, SNAPSHOT_NOTE, sequence)

            if file.exists():
                existing = open_store(target, Settings(), read_only=False, sync=True, timeout=30)
                with closing(existing):
                    existing.run(fill)
            else:
                with _files.replacing(file) as temporary:
                    _write_database(temporary, fill)


def _fail_if_busy(status: int, *_: int) -> None:
    """Python would otherwise try again for ever."""
    if status in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED):
        raise LockTimeoutError("another writer is holding the store to be overwritten")

"""Whole copies of a store: backups in a folder, and bytes for pickling one in memory."""

from contextlib import closing, suppress
from pathlib import Path

from lvqstore._errors import CorruptionError, InvalidArgumentError
from lvqstore._storage import (
    Connection,
    _commits,
    _maintenance,
    _named_collections,
    _schema,
    _settings,
    _sqlite,
    _store_folder,
)
from lvqstore._store._open_store import OpenStore
from lvqstore._store._snapshot_file import write_view
from lvqstore._store._view import View
from lvqstore._system import _files, _platform
from lvqstore._system._folder_lock import holding_folder
from lvqstore._vectors import _snapshots


def back_up(store: OpenStore, target: Path, overwrite: bool) -> None:
    """Copy the store as of one commit. The records appear, or are replaced, whole or not at all.

    A damaged store may be copied, so as to rescue it, but never over another.
    """
    source, file = store.connections.file.path, target / _store_folder.DATABASE
    store.connections.require_open()
    with _files.reporting(f"write a backup at {target}"):
        require_usable(target, overwrite)
        if file.exists():
            if source is not None and file.samefile(source):
                return
            store.connections.read(_maintenance.require_sound, source)
        _files.make_folder(target)
        with holding_folder(target):
            _write_backup(store.current(), target)


def require_usable(target: Path, overwrite: bool) -> None:
    if overwrite and _is_replaceable(target):
        return
    if target.exists() and not (target.is_dir() and _store_folder.is_empty(target)):
        hint = ". To replace the store there, pass overwrite=True, or --overwrite to the command"
        raise InvalidArgumentError(
            f"{target} already holds files. A backup needs a new or empty folder, not one in use"
            + hint * _is_replaceable(target)
        )


def _is_replaceable(target: Path) -> bool:
    """An unfinished backup may hold no store yet."""
    return (target / _store_folder.UNFINISHED_BACKUP).exists() or _store_folder.holds_stores(target)


def _write_backup(view: View, target: Path) -> None:
    file, snapshot = target / _store_folder.DATABASE, target / _store_folder.SNAPSHOT
    is_restore, leads_on = file.exists(), [True]
    like = file if is_restore else view.connections.file.path
    name = target.name
    if is_restore:  # A named collection keeps its own name, not that of its source.
        with suppress(CorruptionError):
            name = _named_collections.name_of(target)
    _store_folder.remove_leftovers(target)
    with _files.replacing(snapshot) as temporary:
        stamp = write_view(view, temporary, like).commit.stamp

        def fill(copy: Connection) -> None:
            view.connections.read(_copy_over if is_restore else _maintenance.copy, copy, file)
            # Another process may have forgotten the commits since, if it saved twice meanwhile.
            leads_on[0] = _commits.commit_with(copy, stamp) is not None
            _settings.write_value(copy, "snapshot", stamp[0] if leads_on[0] else None)
            if is_restore:  # The file and its log still hold the records that were replaced.
                _maintenance.mark_unscrubbed(copy)
                if _named_collections.lacks_name(copy, target, name):
                    _named_collections.store_name(copy, name)

        if is_restore:
            with closing(_store_folder.connect(target, read_only=False)) as existing:
                existing.run(fill)
        else:
            with _files.replacing(file) as database:
                _store_folder.write_database(database, fill, like)
    if not leads_on[0]:
        _platform.remove(snapshot)


def _copy_over(source: Connection, target: Connection, file: Path | None) -> None:
    """A database with a log keeps its page size, which APSW's hooks once chose for some stores."""
    if file is None or (size := _sqlite.page_size(target)) == _sqlite.page_size(source):
        _maintenance.copy(source, target, file)
        return

    def convert(between: Connection) -> None:
        _maintenance.copy(source, between, file)
        list(between.execute(f"PRAGMA journal_mode = OFF; PRAGMA page_size = {size}"))
        _sqlite.vacuum(between, file)
        _maintenance.copy(between, target, file)

    temporary = _files.temporary_beside(file)
    try:
        _store_folder.write_database(temporary, convert, file)
    finally:
        temporary.unlink(missing_ok=True)


def to_bytes(store: OpenStore) -> dict[str, bytes]:
    """No task may run meanwhile: it could forget the commits that lead on from the snapshot."""
    snapshot, _ = store.current().write(None)
    return {"snapshot": snapshot, "database": store.connections.run(Connection.serialize, "main")}


def from_bytes(store: OpenStore, image: dict[str, bytes]) -> None:
    """Replace the contents of a new store in memory."""

    def copy(target: Connection) -> None:
        # Not straight into the target: a deserialised database cannot grow past a gigabyte.
        with closing(_sqlite.connect(None, "", "", _sqlite.BusyWait())) as source:
            source.deserialize("main", image["database"])
            _schema.check_format(source, "the pickled collection")
            _maintenance.copy(source, target, None)

    store.connections.run(copy)
    snapshot = _snapshots.from_bytes(image["snapshot"], store.threads)
    if view := View.of(store.connections, snapshot, store.limits):
        store.adopt(view)
    store.current()
    store.on_change()

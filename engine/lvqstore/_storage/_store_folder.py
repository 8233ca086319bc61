"""A store's folder: the names of its files, and finding or creating it."""

import errno
import os
import shutil
import stat
from collections.abc import Callable, Iterable
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

from lvqstore import _native
from lvqstore._errors import InvalidArgumentError, LVQStoreError, StorageError
from lvqstore._storage import _commits, _entry_table, _schema, _settings, _sqlite
from lvqstore._storage._connections import Connections
from lvqstore._storage._pool import holding_off_forks
from lvqstore._storage._settings import Settings
from lvqstore._storage._sqlite import Connection
from lvqstore._system import _files, _platform
from lvqstore._system._folder_lock import holding_folder

DATABASE = "records.sqlite"
SNAPSHOT = "index.lvq"
SHARD_LAYOUT = "layout.json"
UNFINISHED_BACKUP = ".unfinished-backup"
COLLECTIONS = "collections"  # Holds a folder for each named collection.
_LONGEST_FILE_NAME = 255  # In bytes.


class Location(NamedTuple):
    """Equal for all the paths that lead to one store, and new when the store is replaced."""

    folder: Path
    file: Path
    identity: tuple[int, int] | None
    generation: int

    def require_writable(self) -> None:
        if not (_platform.is_writable(self.file) and _platform.is_writable(self.file.parent)):
            raise _sqlite.failure_of_system(errno.EACCES, self.file)


def has_database(folder: Path) -> bool:
    return (folder / DATABASE).exists()


def locate(folder: Path) -> Location:
    """Find the store in a folder, or raise."""
    with _files.reporting(f"open a store at {folder}"):
        require_store(folder)
        real = folder.resolve()
        file = (real / DATABASE).resolve() if (real / DATABASE).is_symlink() else real / DATABASE
        return Location(
            real, file, _files.identity(file), _native.file_generation(os.fsencode(file))
        )


def connect(folder: Path, *, read_only: bool) -> Connections:
    """Connect to an existing store apart from the process's handles, as another process would."""
    connections = Connections(locate(folder).file, read_only=read_only)
    try:
        connections.run(_schema.check_format, connections.file.path)
    except BaseException:
        connections.close()
        raise
    return connections


def inner_stores(folder: Path) -> dict[str, Path]:
    """Give the named collections at any depth, by their folders' names joined with slashes."""
    with _files.reporting(f"list the collections in {folder}"):
        return {name: at for name, at in inner_folders(folder).items() if has_database(at)}


def inner_folders(folder: Path) -> dict[str, Path]:
    """As `inner_stores`, but also those that hold no database."""
    found: dict[str, Path] = {}
    seen, pending = {folder.resolve()}, [("", folder)]
    with _files.reporting(f"list the collections in {folder}"):
        while pending:
            outer, parent = pending.pop()
            for inner in _listed_collections(parent):
                if inner.is_dir() and inner.resolve() not in seen:
                    seen.add(inner.resolve())
                    pending.append((f"{outer}{inner.name}/", inner))
                    found[outer + inner.name] = inner
    return dict(sorted(found.items()))


def _listed_collections(folder: Path) -> list[Path]:
    try:
        return list((folder / COLLECTIONS).iterdir())
    except (FileNotFoundError, NotADirectoryError):
        return []


def inner_folder(folder: Path, name: str) -> Path:
    """Give where `inner_stores` would find this name, or for "" the folder itself."""
    for part in name.split("/") if name else ():
        if not _is_file_name(part):
            raise InvalidArgumentError(f"{name!r:.80} cannot name a collection's folder")
        folder = folder / COLLECTIONS / part
    return folder


def _is_file_name(name: str) -> bool:
    try:
        fits = len(os.fsencode(name)) <= _LONGEST_FILE_NAME
    except UnicodeError:
        return False
    return fits and bool(name.strip(". ")) and not set(name) & set("\\:\0")


def is_erased(name: str, folder: Path | None) -> bool:
    """Whether a named collection that `all_stores` listed has gone since, or is going."""
    return bool(name) and folder is not None and not has_database(folder)


def all_stores(folder: Path) -> dict[str, Path]:
    """As `inner_stores`, after the folder's own under "" if it has one. Raises if there is none."""
    inner = inner_stores(folder)
    if not inner:
        require_store(folder)
    return ({"": folder} if has_database(folder) else {}) | inner


def has_options(folder: Path) -> bool:
    """False if there is no store, or a side store made it and it has been given none yet."""
    if not has_database(folder):
        return False
    with closing(connect(folder, read_only=True)) as connections:
        return not connections.run(_settings.is_undecided)


def require_options(folder: Path) -> None:
    """For a store of vectors that must exist. A side store may have made its folder anew."""
    require_store(folder)
    if not has_options(folder):
        raise StorageError(
            f"there is no store of vectors at {folder}: it was deleted, or has only side stores"
        )


def require_store(folder: Path) -> None:
    if not has_database(folder):
        only_named = f", only named collections, whose folders are in {folder / COLLECTIONS}"
        advice = only_named if holds_stores(folder) else _chroma_advice(folder)
        raise StorageError(f"there is no store at {folder}{advice}")


def holds_stores(folder: Path) -> bool:
    """Its own, or else named collections and nothing more."""
    if has_database(folder):
        return True
    return bool(inner_stores(folder)) and foreign_names(folder) == [COLLECTIONS]


def refuse_own_file(folder: Path, target: Path) -> None:
    """By identity, not by spelling: a disk may ignore case."""
    file, real = (folder / DATABASE).resolve(), Path(os.path.realpath(target))
    for own in (file, Path(f"{file}-wal"), Path(f"{file}-shm"), (folder / SNAPSHOT).resolve()):
        # One that is absent now may be made later.
        is_named_so = real.name.casefold() == own.name.casefold()
        if _is_same(real, own) or (is_named_so and _is_same(real.parent, own.parent)):
            raise InvalidArgumentError(f"{target} is one of the store's own files")


def _is_same(path: Path, other: Path) -> bool:
    try:
        return path.samefile(other)
    except OSError:
        return False


def most_private(folders: Iterable[Path]) -> Path | None:
    """Give the database that the fewest may read, as the model for a file that holds them all."""
    readers = {}
    for file in (folder / DATABASE for folder in folders):
        with suppress(FileNotFoundError):  # It was erased since it was listed.
            readers[file] = (file.stat().st_mode & 0o044).bit_count()
    return min(readers, key=readers.__getitem__, default=None)


def refuse_shards(folder: Path) -> None:
    if (folder / SHARD_LAYOUT).exists():
        raise InvalidArgumentError(
            f"{folder} is not a store: it holds shards, which only ShardedCollection opens. "
            "Side stores do not work on shards: give them a folder of their own"
        )


def refuse_chroma(folder: Path) -> None:
    if advice := _chroma_advice(folder):
        raise InvalidArgumentError(f"{folder} is not a store{advice}")


def _chroma_advice(folder: Path) -> str:
    if not any(
        (folder / name).exists() for name in ("chroma.sqlite3", "chroma-embeddings.parquet")
    ):
        return ""
    return (
        ": it holds a Chroma database. Open that with LangChain's Chroma, and copy it once with "
        "langchain_lvq.LVQVectorStore.from_store(chroma, path=NEW_FOLDER, collection_name=NAME). "
        "Leave the name out only if your script gives none"
    )


def foreign_names(folder: Path) -> list[str]:
    """What is in the folder, apart from what systems and tools leave in any."""
    names = (entry.name for entry in folder.iterdir())
    return sorted(name for name in names if not name.startswith(".") and name != "lost+found")


def is_empty(folder: Path) -> bool:
    """A folder whose last named collection was erased is empty too."""
    return not any(
        name != COLLECTIONS or not (folder / name).is_dir() or foreign_names(folder / name)
        for name in foreign_names(folder)
    )


def create_if_missing(folder: Path, settings: Settings | None) -> None:
    with _files.reporting(f"open a store at {folder}"):
        if has_database(folder):
            return
        if folder.exists() and not folder.is_dir():
            raise InvalidArgumentError(f"{folder} is a file, and a store is a folder")
        _files.make_folder(folder)
        with holding_folder(folder):
            if not has_database(folder):
                _create(folder, settings)


def _create(folder: Path, settings: Settings | None) -> None:
    if (folder / DATABASE).is_symlink():
        raise StorageError(f"{folder / DATABASE} is a link to a file that is missing")
    refuse_chroma(folder)
    refuse_shards(folder)
    if names := [name for name in foreign_names(folder) if name != COLLECTIONS]:
        if inner := [name for name in names if has_database(folder / name)]:
            raise InvalidArgumentError(
                f"{folder} is not a store, but {folder / inner[0]} is; give that, or a new or "
                "empty folder"
            )
        raise InvalidArgumentError(
            f"{folder} is not a store: it has no {DATABASE}, but holds {names[0]!r}; "
            "give a new or empty folder"
        )
    outer = folder.parent.parent / DATABASE if folder.parent.name == COLLECTIONS else None
    with _files.replacing(folder / DATABASE) as temporary:
        write_database(temporary, lambda connection: _schema.create(connection, settings), outer)


def write_database(file: Path, fill: Callable[[Connection], None], like: Path | None) -> None:
    """Make one as private as `like`. The caller syncs the file, and discards it on failure."""
    _files.create(file, lambda _: None, like, also=stat.S_IWUSR)

    def run(work: Callable[[Connection], None]) -> None:
        setup = "PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF"
        with closing(_sqlite.connect(file, "mode=rwc", setup, _sqlite.BusyWait())) as connection:
            try:
                work(connection)
                [(mode,)] = connection.execute("PRAGMA journal_mode = WAL")
            except _sqlite.FAILURES as error:
                raise _sqlite.translate(error, file.parent, connection) from error
        if mode != "wal":
            raise StorageError(
                f"SQLite cannot keep its log in {file.parent}, as on a network volume; use a "
                "local disk, and move a backup there once it is written"
            )

    holding_off_forks(lambda: run(lambda _: None))  # A copy would fail halfway, and obscurely.
    os.truncate(file, 0)
    holding_off_forks(lambda: run(fill))


def remove_if_unused(folder: Path) -> None:
    """Remove a store that holds nothing, unless another process is connected to it."""
    aside, file = _files.temporary_beside(folder), folder / DATABASE
    alone = "PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE"  # Fails beside any other connection.
    with suppress(LVQStoreError, OSError):
        with closing(_sqlite.connect(file, "mode=rw", alone, _sqlite.BusyWait(0))) as connection:
            has_data = _commits.head(connection).records or _entry_table.counts(connection)
            if has_data or inner_stores(folder):
                return
            with suppress(PermissionError):  # Windows moves it only once nobody has it open.
                folder.rename(aside)
        shutil.rmtree(aside if aside.exists() else folder.rename(aside))


def size(folder: Path) -> int:
    file = (folder / DATABASE).resolve()
    versions = map(_files.version, (file, Path(f"{file}-wal"), folder / SNAPSHOT))
    return sum(version.size for version in versions if version)


def remove_leftovers(folder: Path) -> None:
    """Delete what killed processes left half written. The caller holds the folder's lock."""
    for leftover in folder.glob(f".*{_files.TEMPORARY_SUFFIX}*"):
        with suppress(FileNotFoundError, PermissionError):  # On Windows, it may still be mapped.
            if leftover.is_file():
                leftover.unlink()

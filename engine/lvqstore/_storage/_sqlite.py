"""Opening SQLite connections, and naming the causes of their errors.

SQLite comes from APSW, not the standard library. Its wheels carry a current SQLite, free of the
WAL-reset bug of 3.7.0 to 3.51.2, and it lets us replace system calls.

The database is never mapped. That would make a search up to 1.4 times as fast, but a failing disk
would then kill the process rather than raise.
"""

import errno
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeAlias, TypeVar
from urllib.parse import quote

import apsw

from lvqstore import _native
from lvqstore._errors import CorruptionError, LockTimeoutError, LVQStoreError, StorageError
from lvqstore._storage import _hooks
from lvqstore._system import _platform, _waiting

T = TypeVar("T")
Connection: TypeAlias = apsw.Connection

FAILURES = (apsw.Error, UnicodeDecodeError)  # APSW raises the latter for damaged text.
OUT_OF_DESCRIPTORS = (errno.EMFILE, errno.ENFILE)
OUT_OF_SPACE = (errno.ENOSPC, errno.EDQUOT)
MOST_VALUES = 500  # In one statement's list.
READ_PATIENCE = 30.0  # Seconds. Readers wait only while another process recovers or ends the log.

_FIRST_SAFE_VERSION = (3, 51, 3)  # Before it, a checkpoint that races a writer can lose commits.
_STEPS_BETWEEN_POLLS = 20_000  # Not fewer, since each poll waits for the GIL.

_platform.replace_sqlite_calls()


class BusyWait:
    """A busy handler. SQLite's own backs off so far that a busy writer starves the others."""

    def __init__(self, seconds: float = READ_PATIENCE) -> None:
        self.seconds = seconds
        self._began = 0.0

    def __call__(self, earlier_calls: int) -> bool:
        if earlier_calls == 0:
            self._began = _waiting.clock().now()
        _waiting.poll()
        _waiting.clock().sleep(0.001)
        return _waiting.clock().now() - self._began < self.seconds


def connect(file: Path | None, parameters: str, setup: str, wait: BusyWait) -> Connection:
    """Open a database with these URI parameters, and run `setup`, which must read it."""
    _require_safe_version()
    flags = apsw.SQLITE_OPEN_READWRITE | apsw.SQLITE_OPEN_CREATE | apsw.SQLITE_OPEN_URI
    # The cache, the layer and mmap_size are all given, since others may have set their defaults.
    flags |= apsw.SQLITE_OPEN_PRIVATECACHE
    uri = f"file:{quote(os.fsencode(file), safe='')}?{parameters}" if file else ":memory:"
    connection = None

    def open_and_set_up() -> Connection:
        nonlocal connection
        connection = _hooks.connect_without_hooks(uri, flags, _platform.SQLITE_LAYER)
        connection.set_busy_handler(wait)
        list(connection.execute(f"PRAGMA temp_store = MEMORY; PRAGMA mmap_size = 0; {setup}"))
        return connection

    try:
        if file is None:
            return open_and_set_up()
        return _as_store_files(file, open_and_set_up, lambda: connection)
    except BaseException:
        if connection is not None:
            connection.close(True)
        raise


def _require_safe_version() -> None:
    version = apsw.sqlite_lib_version()
    if tuple(map(int, version.split("."))) < _FIRST_SAFE_VERSION:
        raise StorageError(
            f"APSW is using SQLite {version}, which can lose commits; install apsw from PyPI"
        )


def _as_store_files(
    file: Path, work: Callable[[], T], connection: Callable[[], Connection | None]
) -> T:
    """Run work that opens files: they get lasting locks, and temporary ones lie beside `file`."""
    try:
        _native.begin_store_files(os.fsencode(file.parent))
        result = work()
    except FAILURES as error:
        raise translate(error, file, connection(), _native.end_store_files()) from error
    finally:
        cause = _native.end_store_files()
    if cause in OUT_OF_DESCRIPTORS:  # SQLite may have fallen back to opening it read-only.
        raise failure_of_system(cause, file)
    return result


def first_column(connection: Connection, statement: str, values: Sequence[Any]) -> list[Any]:
    """Never loop over a cursor in Python: after Ctrl-C, a traceback would keep it running."""
    return [row[0] for row in list(connection.execute(statement, values))]


def where_in(connection: Connection, statement: str, values: Sequence[Any]) -> list[Any]:
    """Run a statement that ends where `IN (values)` would follow, and give all its rows."""
    rows: list[Any] = []
    for start in range(0, len(values), MOST_VALUES):
        chunk = values[start : start + MOST_VALUES]
        rows += connection.execute(f"{statement} IN ({'?,' * (len(chunk) - 1)}?)", chunk)
    return rows


def interruptible(connection: Connection, statement: str) -> list[Any]:
    """Run a long statement so that Ctrl-C, closing and exit can stop it."""
    try:
        connection.set_progress_handler(lambda: bool(_waiting.poll()), _STEPS_BETWEEN_POLLS)  # type: ignore[func-returns-value]
        return list(connection.execute(statement))
    finally:
        connection.set_progress_handler(None)


def vacuum(connection: Connection, file: Path | None) -> None:
    """Rewrite the database, through a copy on its own disk."""
    list(connection.execute("PRAGMA auto_vacuum = INCREMENTAL"))  # See `can_release_pages`.
    if file is None:
        interruptible(connection, "VACUUM")
        return
    try:
        connection.execute("PRAGMA temp_store = FILE")
        _as_store_files(file, lambda: interruptible(connection, "VACUUM"), lambda: connection)
    finally:
        connection.execute("PRAGMA temp_store = MEMORY")


def can_release_pages(connection: Connection) -> bool:
    """False in a store that an earlier release made under APSW's hooks, until it is vacuumed."""
    return list(connection.execute("PRAGMA auto_vacuum")) != [(0,)]


def page_size(connection: Connection) -> int:
    [(size,)] = connection.execute("PRAGMA page_size")
    return int(size)


def translate(
    error: Exception, file: Path | None, connection: Connection | None, open_error: int = 0
) -> LVQStoreError:
    """`open_error` is the errno of a file that could not be opened, if that is known."""
    where = file or "the database in memory"
    if isinstance(error, apsw.BusyError):
        return LockTimeoutError(f"another process kept {where} locked; try again")
    if isinstance(error, apsw.CorruptError | apsw.NotADBError | UnicodeDecodeError):
        return CorruptionError(f"{where} is damaged, or is not a store's database: {error}")
    if isinstance(error, apsw.FullError):
        return failure_of_system(errno.ENOSPC, where)
    if isinstance(error, apsw.ReadOnlyError):
        names = (Path(f"{where}{suffix}") for suffix in ("", "-wal", "-shm"))
        refusing = (name for name in names if name.exists() and not _platform.is_writable(name))
        return failure_of_system(open_error or errno.EACCES, next(refusing, where))
    if isinstance(error, apsw.IOError | apsw.CantOpenError):
        cause = open_error or (
            0 if connection is None else _platform.errno_of(connection.system_errno)
        )
        if cause:
            return failure_of_system(cause, where)
    return StorageError(f"cannot use {where}: {error}")


def failure_of_system(number: int, where: object) -> StorageError:
    advice = ""
    if number in OUT_OF_DESCRIPTORS:
        advice = "; the process needs more file descriptors (ulimit -n)"
    elif number in OUT_OF_SPACE:
        advice = "; its disk is full"
    elif number in (errno.EACCES, errno.EPERM, errno.EROFS) and os.access(str(where), os.R_OK):
        advice = "; to read a store that you may not write, pass read_only=True"
    return StorageError(number, f"cannot use {where}: {os.strerror(number)}{advice}")

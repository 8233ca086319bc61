"""Hands each thread a SQLite connection, and keeps connections from crossing a fork.

Work is passed in as a function rather than run in a `with` block: Ctrl-C can land inside a
Python-level context manager, and would leave its lock or transaction held.

Lock order across the engine: a thread's link, the write turn, the replica, its columns.
"""

import os
import sqlite3
import sys
import threading
import time
import weakref
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from lvqstore import _files
from lvqstore._errors import (
    ClosedError,
    CorruptionError,
    InvalidArgumentError,
    LockTimeoutError,
    LVQStoreError,
    StorageError,
)

T = TypeVar("T")

WAL_BYTES = 16 * 2**20  # A longer log is checkpointed, and then cut back to this.

# Each thread has its own page cache, so only one that connects while it is alone gets a large one.
_SOLE_CACHE_KIB, _OTHER_CACHE_KIB = 32 * 1024, 8 * 1024


def is_held_here(lock: Any) -> bool:
    """Whether this thread holds an RLock."""
    return bool(lock._is_owned())


def holding_off_forks(work: Callable[[], T]) -> T:
    """Run work that opens and closes a connection of its own."""
    link = _Link(survives_fork=False)
    with link.lock:
        return work()


class _FileChanged(Exception):
    """A writer touched a file that was being read as immutable."""


class _Link:
    """One connection, opened on demand and used only under its lock."""

    def __init__(self, *, survives_fork: bool) -> None:
        self.lock = threading.RLock()
        self.connection: sqlite3.Connection | None = None
        self.survives_fork = survives_fork
        self.fingerprint: tuple[int, ...] | None = None  # Of the file, if opened as immutable.
        with _registry_lock:
            _links.add(self)

    def close(self) -> None:
        connection, self.connection, self.fingerprint = self.connection, None, None
        if connection is not None:
            connection.close()

    def __del__(self) -> None:
        # Never during a fork. At exit a stopped daemon thread may hold the lock for good.
        if self.connection is not None and _registry_lock.acquire(not sys.is_finalizing()):
            try:
                self.close()
            finally:
                _registry_lock.release()


class Connections:
    """Connections to one database file, or the single one of a database in memory."""

    def __init__(
        self, file: Path | None, *, read_only: bool = False, sync: bool = True, timeout: float = 30
    ) -> None:
        self.file, self.read_only, self.timeout = file, read_only, timeout
        self._sync = sync
        self._inode = None if file is None else file.stat().st_ino
        self._shared = _Link(survives_fork=True) if file is None else None
        self._local = threading.local()
        self._mine = weakref.WeakSet([self._shared] if self._shared else [])
        self._write_turn = threading.Lock()
        self._writer: sqlite3.Connection | None = None
        self._closed = False

    def run(self, work: Callable[[sqlite3.Connection], T]) -> T:
        """Run `work` on this thread's connection. Calls may nest, and `work` may be repeated."""
        link = self._shared or getattr(self._local, "link", None) or self._new_link()
        with link.lock:
            try:
                self.require_open()
                connection = link.connection or self._connect(link)
                if link.fingerprint is None or connection.in_transaction:
                    return work(connection)
                return self._run_on_immutable(link, connection, work)
            except sqlite3.Error as error:
                raise self._translate(error) from error

    def pinned(self, work: Callable[[sqlite3.Connection], T]) -> T:
        """As `run`, seeing throughout the state that its first statement saw."""

        def in_transaction(connection: sqlite3.Connection) -> T:
            if connection.in_transaction:
                return work(connection)
            try:
                connection.execute("BEGIN")
                return work(connection)
            finally:
                connection.rollback()

        return self.run(in_transaction)

    def write(self, work: Callable[[sqlite3.Connection], T], timeout: float | None = None) -> T:
        """Run `work` as one transaction, in turn with all other writers. It may commit early."""
        self.require_writable()
        if self.is_inside_a_call():
            raise InvalidArgumentError(
                "cannot write from inside another call on the store, as a filter function or a "
                "signal handler is"
            )
        deadline = time.monotonic() + (self.timeout if timeout is None else timeout)

        def in_transaction(connection: sqlite3.Connection) -> T:
            with self._write_turn:
                try:
                    self._begin(connection, deadline)
                    self._writer = connection
                    result = work(connection)
                    connection.commit()
                finally:
                    self._writer = None
                    connection.rollback()
                self._bound_log(connection)
                return result

        return self.run(in_transaction)

    def maintain(self, script: str) -> None:
        """Run statements that may not be inside a transaction, in turn with all other writers."""
        self.write(lambda connection: connection.executescript(script))

    def empty_log(self) -> None:
        """Move the whole log into the database, once readers of older states have finished."""
        [(busy, _, _)] = self.run(lambda c: c.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall())
        if busy:
            raise self._timed_out()

    def renew(self, connection: sqlite3.Connection) -> None:
        """Let a pinned run see the latest commit. A writer does already."""
        self.confirm_reads()
        if self._writer is not connection:
            connection.rollback()
            connection.execute("BEGIN")

    def confirm_reads(self) -> None:
        """Call before acting on what a pinned run has read. Restarts the run if that is unsafe."""
        link = getattr(self._local, "link", None)
        if link is not None and link.fingerprint not in (None, self._fingerprint()):
            raise _FileChanged

    def is_inside_a_call(self) -> bool:
        """True if this thread is further up its stack in `run`, and may hold the other locks."""
        link = self._shared or getattr(self._local, "link", None)
        return link is not None and is_held_here(link.lock)

    def require_open(self) -> None:
        if self._closed:
            raise ClosedError("the collection is closed")

    def require_writable(self) -> None:
        self.require_open()
        if self.read_only:
            raise StorageError("the collection was opened with read_only=True")
        self._require_present()

    def is_present(self) -> bool:
        """False once the file was removed or replaced: writes to it would be lost."""
        try:
            return self.file is None or self.file.stat().st_ino == self._inode
        except FileNotFoundError:
            return False

    def close(self) -> None:
        """Wait for the calls under way, and refuse all later ones."""
        self._closed = True
        if self.is_inside_a_call():
            return  # The others may be waiting for that call. They close when collected.
        with _registry_lock:
            links = list(self._mine)
        for link in links:
            with link.lock:
                link.close()

    def _require_present(self) -> None:
        if not self.is_present():
            raise StorageError(f"{self.file} was removed or replaced while open; open it again")

    def _new_link(self) -> _Link:
        link = self._local.link = _Link(survives_fork=False)
        with _registry_lock:
            self._mine.add(link)
        return link

    def _connect(self, link: _Link) -> sqlite3.Connection:
        self._require_present()
        target, fingerprint = ":memory:", None
        if self.file is not None:
            target = f"{self.file.as_uri()}?mode={'ro' if self.read_only else 'rw'}"
            # With no log there is no writer, and a plain read-only connection would create one.
            if self.read_only and (fingerprint := self._fingerprint()) is not None:
                target += "&immutable=1"
        cache_kib = _SOLE_CACHE_KIB if len(self._mine) == 1 else _OTHER_CACHE_KIB
        connection = sqlite3.connect(
            target, max(self.timeout, 5), isolation_level=None, check_same_thread=False, uri=True
        )
        try:
            connection.executescript(
                f"""PRAGMA synchronous = {"FULL" if self._sync else "NORMAL"};
                PRAGMA fullfsync = {int(self._sync)}; PRAGMA checkpoint_fullfsync = 1;
                PRAGMA wal_autocheckpoint = 0; PRAGMA journal_size_limit = {WAL_BYTES};
                PRAGMA secure_delete = 0; PRAGMA cache_size = -{cache_kib}"""
            )
        except BaseException:
            connection.close()
            raise
        link.fingerprint, link.connection = fingerprint, connection
        return connection

    def _fingerprint(self) -> tuple[int, ...] | None:
        """Something that changes with the file; None while it has a log."""
        if self.file is None or os.path.exists(f"{self.file}-wal"):
            return None
        return _files.version(self.file)

    def _run_on_immutable(
        self, link: _Link, connection: sqlite3.Connection, work: Callable[[sqlite3.Connection], T]
    ) -> T:
        try:
            self.confirm_reads()
            result = work(connection)
            self.confirm_reads()
        except Exception:
            if link.connection is connection and link.fingerprint == self._fingerprint():
                raise
            link.close()
            return self.run(work)
        return result

    def _begin(self, connection: sqlite3.Connection, deadline: float) -> None:
        # SQLite's own wait backs off so far that a busy writer can starve this one.
        while not self._briefly(connection, "BEGIN IMMEDIATE", 2):
            if time.monotonic() >= deadline:
                raise self._timed_out()

    def _briefly(self, connection: sqlite3.Connection, statement: str, milliseconds: int) -> bool:
        """Run a statement unless the database stays locked for that long."""
        try:
            connection.execute(f"PRAGMA busy_timeout = {milliseconds}").fetchall()
            connection.execute(statement).fetchall()
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode & 255 != sqlite3.SQLITE_BUSY:
                raise
            return False
        finally:
            connection.execute(
                f"PRAGMA busy_timeout = {max(self.timeout, 5) * 1000:.0f}"
            ).fetchall()
        return True

    def _bound_log(self, connection: sqlite3.Connection) -> None:
        """Checkpoint here rather than in COMMIT, which searches may be waiting for."""
        # The write is durable by now, so a failure is not its caller's.
        with suppress(OSError, sqlite3.OperationalError):
            size = 0 if self.file is None else os.stat(f"{self.file}-wal").st_size
            if size > WAL_BYTES:
                mode = "TRUNCATE" if size > 4 * WAL_BYTES else "PASSIVE"
                self._briefly(connection, f"PRAGMA wal_checkpoint({mode})", 50)

    def _timed_out(self) -> LockTimeoutError:
        return LockTimeoutError(
            f"another writer held {self.file} for more than {self.timeout:g} s; "
            "try again, or open the collection with a longer timeout"
        )

    def _translate(self, error: sqlite3.Error) -> LVQStoreError:
        code = getattr(error, "sqlite_errorcode", 0) & 255
        where = self.file or "the database in memory"
        if code == sqlite3.SQLITE_BUSY:
            return self._timed_out()
        if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB) or "decode" in str(error):
            return CorruptionError(f"{where} is damaged, or is not a store's database: {error}")
        if code in (sqlite3.SQLITE_READONLY, sqlite3.SQLITE_CANTOPEN) and not self.read_only:
            return StorageError(f"cannot write {where} ({error}); to read it, pass read_only=True")
        return StorageError(f"cannot use {where}: {error}")


# SQLite keeps lock state per process, so a child must inherit no open connection to a file.
_registry_lock = threading.RLock()
_links: weakref.WeakSet[_Link] = weakref.WeakSet()
_held_for_fork: list[_Link] = []


def _before_fork() -> None:
    while True:
        _registry_lock.acquire()
        for link in list(_links):
            if not link.lock.acquire(timeout=0.2):
                break
            _held_for_fork.append(link)
        else:
            break
        _after_fork()  # Its holder may be waiting for one of the others.
        time.sleep(0.001)
    for link in _held_for_fork:
        if not link.survives_fork:
            link.close()


def _after_fork() -> None:
    while _held_for_fork:
        _held_for_fork.pop().lock.release()
    _registry_lock.release()


os.register_at_fork(before=_before_fork, after_in_parent=_after_fork, after_in_child=_after_fork)

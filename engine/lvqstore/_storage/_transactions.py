"""Writes to one database, a transaction at a time, and keeps its log short."""

import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import apsw

from lvqstore._errors import ClosedError, InvalidArgumentError, LockTimeoutError, StorageError
from lvqstore._storage import _schema, _sqlite
from lvqstore._storage._connections import Connections
from lvqstore._storage._database_file import WAL_BYTES
from lvqstore._storage._pool import Pooled
from lvqstore._storage._sqlite import Connection
from lvqstore._system import _files, _forks, _threads, _waiting

# Each connection has its own page cache. A large one pays for a writer's indexes; for a reader it
# only repeats, in each process, what the system caches for all.
_WRITING_CACHE_KIB = 32 * 1024


@dataclass(eq=False)
class Access:
    """What one handle, or upkeep, may do and how it writes."""

    read_only: bool = False
    sync: bool = True
    timeout: float = 30.0
    threads: int = 1
    is_upkeep: bool = False  # Its writes are brief: this process's threads outwait them.
    # Its writes are no user's, so it empties a log that it found empty. A process that only
    # searches then leaves none, which would be replayed onto files that were copied over the store.
    is_incidental: bool = False
    is_closed: bool = False
    guard: Callable[[Connection], None] | None = None  # May raise to refuse a transaction.

    def require_open(self) -> None:
        if self.is_closed:
            raise ClosedError("the collection is closed")

    def require_writable(self) -> None:
        self.require_open()
        if self.read_only:
            raise StorageError("the collection was opened with read_only=True")


class Writer:
    def __init__(self, connections: Connections) -> None:
        self._connections, self._file = connections, connections.file
        self._last_access: Access | None = None
        self.after_fork()
        _forks.track(self)

    def after_fork(self) -> None:
        self._lock = _threads.RLock()

    def is_writing_here(self) -> bool:
        return _waiting.is_held_here(self._lock)

    def require_outside_a_call(self) -> None:
        if self.is_writing_here() or self._connections.pool.held() is not None:
            raise InvalidArgumentError(
                "cannot write from inside another call on the store, as from a signal handler; "
                "set a flag there, and write once that call has returned"
            )

    @_waiting.scope
    def transaction(self, access: Access) -> Iterator[Connection]:
        """Commits if the block ends without an error."""
        with self._writing(access) as connection:
            try:
                connection.execute("BEGIN IMMEDIATE")
                log = access.is_incidental and _files.version(self._file.log)
                _schema.upgrade(connection, self._file.path)
                if access.guard is not None:
                    access.guard(connection)
                yield connection
                connection.execute("COMMIT")
            finally:
                if connection.in_transaction:
                    connection.execute("ROLLBACK")
            if log and not log.size:
                with suppress(StorageError), self._connections.lending() as member:
                    _checkpoint(member, "TRUNCATE", 1)

    def vacuum(self, access: Access) -> None:
        with self._writing(access) as connection:
            _sqlite.vacuum(connection, self._file.path)

    def empty_log(self, access: Access) -> None:
        """Move the whole log into the database, once readers of older states have finished."""
        deadline = _waiting.clock().now() + max(access.timeout, 5)
        # SQLite does not wait for another process's checkpoint, and holds off writers as it waits
        # for readers: hence many short tries.
        while _waiting.clock().now() < deadline:
            with self._writing(access), self._connections.lending() as member:
                if _checkpoint(member, "TRUNCATE", 0.2):
                    return
            _waiting.poll()
            _waiting.clock().sleep(0.01)
        raise self._timed_out(access, "another reader or writer")

    @_waiting.scope
    def _writing(self, access: Access) -> Iterator[Connection]:
        access.require_writable()
        self.require_outside_a_call()
        deadline = _waiting.clock().now() + access.timeout

        def on_wait() -> None:
            _waiting.keep_waiting()
            holder = self._last_access
            is_rival = holder not in (None, access) and not (holder and holder.is_upkeep)
            if is_rival and _waiting.clock().now() >= deadline:
                raise self._timed_out(access)

        with _waiting.holding(self._lock, on_wait):
            self._last_access = access
            with self._connections.lending(to_write=True) as member:
                access.require_open()
                self._file.require_present()
                connection = self._set_up(member, access)
                try:
                    member.wait.seconds = max(
                        deadline - _waiting.clock().now(), min(access.timeout, 1)
                    )
                    yield connection
                except apsw.BusyError as error:
                    raise self._timed_out(access) from error
                finally:
                    member.wait.seconds = _sqlite.READ_PATIENCE
                if self._file.path is not None:
                    self._confirm_write(member)

    def _set_up(self, member: Pooled, access: Access) -> Connection:
        connection = member.connection
        assert connection is not None
        if member.sync != access.sync:
            member.sync = None
            level = "FULL" if access.sync else "NORMAL"
            connection.execute(f"PRAGMA synchronous = {level}; PRAGMA fullfsync = {access.sync}")
            member.sync = access.sync
        is_first = member is self._connections.pool.members[0]
        if is_first and not (member.has_large_cache or access.is_upkeep):
            connection.execute(f"PRAGMA cache_size = -{_WRITING_CACHE_KIB}")
            member.has_large_cache = True
        return connection

    def _confirm_write(self, member: Pooled) -> None:
        """Raise if the database or its log was removed meanwhile; checkpoint a long log."""
        file = self._file
        if not file.is_present():
            raise StorageError(
                f"{file.path} was removed or replaced while open, during a write that may be in "
                "the old file; open the store again"
            )
        if file.log_identities() != member.log_identities:
            member.disconnect()
            self._connections.pool.retire_idle()
            raise StorageError(
                f"{file.log} was removed while in use, or the -shm file was; leave them be"
            )
        with suppress(OSError, apsw.Error):  # The write is durable: this is not its failure.
            if (size := os.stat(file.log).st_size) > WAL_BYTES:
                _checkpoint(member, "TRUNCATE" if size > 4 * WAL_BYTES else "PASSIVE", 0.05)

    def _timed_out(self, access: Access, holder: str = "another writer") -> LockTimeoutError:
        return LockTimeoutError(
            f"{holder} held {self._file.path} for more than {access.timeout:g} s; "
            "try again, or open the collection with a longer timeout"
        )


def _checkpoint(member: Pooled, mode: str, patience: float) -> bool:
    assert member.connection is not None
    try:
        member.wait.seconds = patience
        [(busy, _, _)] = member.connection.execute(f"PRAGMA wal_checkpoint({mode})")
    finally:
        member.wait.seconds = _sqlite.READ_PATIENCE
    return not busy

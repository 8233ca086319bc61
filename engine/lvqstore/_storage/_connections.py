"""Lends the connections to one database to any thread, and runs reads on them."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, TypeVarTuple

from lvqstore._errors import ClosedError, InvalidArgumentError, StorageError
from lvqstore._storage import _sqlite
from lvqstore._storage._database_file import DatabaseFile
from lvqstore._storage._pool import Pool, Pooled
from lvqstore._storage._sqlite import Connection
from lvqstore._system import _forks, _threads, _waiting

T = TypeVar("T")
A = TypeVarTuple("A")


class FileChanged(Exception):
    """A writer touched a file that was being read as immutable. The read must start again."""


class Connections:
    """Connections to one database file, or the single one of a database in memory."""

    def __init__(self, path: Path | None, *, read_only: bool = False) -> None:
        self.file = DatabaseFile(path)
        self.read_only = read_only  # May change: connections follow on their next use.
        self.pool = Pool(in_memory=path is None)
        self._closed = self._forked_in_use = False
        _forks.track(self)

    def after_fork(self) -> None:
        self._forked_in_use |= any(s.user is not None or s.is_abandoned for s in self.pool.members)
        self.pool.after_fork()

    def run(self, work: Callable[[Connection, *A], T], *arguments: *A) -> T:
        """Run `work` on a connection. A nested call gets the same one. `work` may be repeated."""
        # What `lending` does in the usual case. Its generators would take a tenth of a search.
        if (member := self.pool.first_if_free()) is not None:
            try:
                if member.lock.acquire(False) and self._is_ready(member):
                    try:
                        member.user = _threads.current_id()
                        return work(member.connection, *arguments)  # type: ignore[arg-type]
                    except _sqlite.FAILURES as error:
                        raise self._translated(error, member) from error
                    finally:
                        member.user = None
                        member.used_at = _waiting.clock().now()
            finally:
                try:  # noqa: SIM105 - Any call before the release would let Ctrl-C in.
                    member.lock.release()
                except RuntimeError:
                    pass
        while True:
            try:
                with self.lending() as member:
                    assert member.connection is not None
                    return work(member.connection, *arguments)
            except FileChanged:
                if self.pool.held() is not None:
                    raise

    def read(self, work: Callable[[Connection, *A], T], *arguments: *A) -> T:
        """As `run`, seeing throughout the state that its first statement saw."""

        def in_transaction(_: Connection) -> T:
            with self.reading() as connection:
                return work(connection, *arguments)

        return self.run(in_transaction)

    @_waiting.scope
    def reading(self) -> Iterator[Connection]:
        """As `read`, but its caller must start again after `FileChanged`."""
        with self.lending() as member:
            connection = member.connection
            assert connection is not None
            is_outermost = not connection.in_transaction
            try:
                if is_outermost:
                    connection.execute("BEGIN")
                yield connection
            finally:
                if is_outermost and connection.in_transaction:
                    connection.execute("ROLLBACK")

    @_waiting.scope
    def lending(self, *, to_write: bool = False) -> Iterator[Pooled]:
        """Give this thread a connected member, or the one that it has further up its stack."""
        if (member := self.pool.held()) is not None:
            if member.connection is None:
                raise InvalidArgumentError("cannot use the store from a signal handler just now")
            yield from self._watching(member)
            return
        while True:
            self.require_open()
            member = self.pool.pick()
            try:
                # Another thread, or a fork, may have taken it since it was picked.
                if member.lock.acquire(True, 0.002) and not member.is_retired:
                    try:
                        member.user = _threads.current_id()
                        if (
                            member.connection is None
                            or member.read_only != self.read_only
                            or (member.fingerprint and (to_write or self._has_changed(member)))
                        ):
                            self.require_open()
                            self.file.connect(member, self.read_only, to_write=to_write)
                        yield from self._watching(member)
                        return
                    finally:
                        member.user = None
                        member.used_at = _waiting.clock().now()
            finally:
                try:  # noqa: SIM105 - Any call before the release would let Ctrl-C in.
                    member.lock.release()
                except RuntimeError:
                    pass
            _waiting.keep_waiting()

    def _watching(self, member: Pooled) -> Iterator[Pooled]:
        """Turn SQLite's errors into ours, and discard what was read from a file that changed."""
        try:
            yield member
        except Exception as error:
            self._require_unchanged(member)
            if isinstance(error, _sqlite.FAILURES):
                raise self._translated(error, member) from error
            raise
        if member.fingerprint:
            self._require_unchanged(member)

    def _is_ready(self, member: Pooled) -> bool:
        """Whether it is connected as it should be, and to a file that is not read as immutable."""
        is_unusual = member.fingerprint or self._closed or self._forked_in_use
        return (
            member.connection is not None and member.read_only == self.read_only and not is_unusual
        )

    def _translated(self, error: Any, member: Pooled) -> Exception:
        self.file.require_present()
        return _sqlite.translate(error, self.file.path, member.connection)

    def _require_unchanged(self, member: Pooled) -> None:
        if self._has_changed(member):
            self.file.has_writers = True
            raise FileChanged from None

    def _has_changed(self, member: Pooled) -> bool:
        held = member.fingerprint
        return held is not None and held != self.file.fingerprint(self.read_only)

    def require_open(self) -> None:
        if self._closed:
            raise ClosedError("the collection is closed")
        if self._forked_in_use:
            raise StorageError(
                "this process was forked in the middle of a call on the store, and cannot use it "
                "safely; open the store after forking (with uWSGI, use lazy-apps)"
            )

    def close(self) -> None:
        """Wait for the calls under way, and refuse all later ones."""
        self._closed = True
        self.pool.retire_all()

"""Bounds the process's SQLite connections, closes idle ones, and keeps them from crossing a fork.

Nothing is checked out or handed back: a connection belongs to whoever holds its lock, so that
Ctrl-C at any point loses none.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

import apsw

from lvqstore import _native
from lvqstore._storage._sqlite import BusyWait, Connection
from lvqstore._system import _forks, _platform, _threads, _waiting
from lvqstore._system._weak import WeakSet

T = TypeVar("T")

MOST_PER_POOL = 16
_MOST_IN_ALL = 256
_DESCRIPTORS_EACH = 16  # A connection uses up to five; the rest are left to the application.
_OVERDRAFT_SECONDS = 1.0


class Pooled:
    """One connection, opened on demand and used only under the lock."""

    def __init__(self, *, in_memory: bool = False) -> None:
        self.lock = _threads.RLock()
        self.user: int | None = None  # The thread that holds the lock for a call.
        self.used_at = _waiting.clock().now()
        self.is_retired = False  # Its pool has let it go: pick another.
        self.is_abandoned = False  # It was in use when this process was forked.
        self.in_memory = in_memory
        self.wait = BusyWait()
        self.connection: Connection | None = None
        # What the connection was opened as.
        self.read_only = False
        self.sync: bool | None = None
        self.has_large_cache = False
        self.log_identities: object = None
        self.fingerprint: tuple[int, ...] | None = None  # Set if opened with immutable=1.

    def disconnect(self) -> None:
        connection, self.connection, self.fingerprint, self.sync = self.connection, None, None, None
        self.has_large_cache = False
        if connection is not None:
            connection.close(True)


class Pool:
    """The connections of one database. One in memory has a single one, never closed as idle."""

    def __init__(self, *, in_memory: bool) -> None:
        self.members: tuple[Pooled, ...] = (_process.new_member(True),) if in_memory else ()
        self._in_memory = in_memory
        self._queue = _threads.RLock()  # Only the first of the waiting threads polls.

    def held(self) -> Pooled | None:
        """Give the connection that this thread is using further up its stack."""
        me = _threads.current_id()
        for member in self.members:
            if member.user == me:
                return member
        return None

    def first_if_free(self) -> Pooled | None:
        """Give the first connection, if it was free a moment ago and this thread has no other."""
        members = self.members
        if members and members[0].user is None and (len(members) == 1 or self.held() is None):
            return members[0]
        return None

    def pick(self) -> Pooled:
        """Give a connection that was free a moment ago. Waits if the pool may not grow."""
        for member in self.members:
            if member.user is None:
                return member
        if self._in_memory:
            with _waiting.holding(self.members[0].lock):
                return self.members[0]
        if grown := _process.grow(self):
            return grown
        with _waiting.holding(self._queue):
            return self._wait_for_member()

    def _wait_for_member(self) -> Pooled:
        # After a wait, a store with no connection may exceed the process's limit. That avoids a
        # deadlock, since the threads that hold the connections may be waiting for this one.
        overdraft_at = _waiting.clock().now() + _OVERDRAFT_SECONDS
        while True:
            free = (member for member in self.members if member.user is None)
            overdraw = not self.members and _waiting.clock().now() > overdraft_at
            if member := next(free, None) or _process.grow(self, overdraw=overdraw):
                return member
            _waiting.keep_waiting()
            _waiting.clock().sleep(0.0005)

    def retire(self, member: Pooled) -> None:
        """Close the connection for good. The caller holds its lock."""
        member.disconnect()
        with _waiting.holding(_process.lock):
            others = tuple(other for other in self.members if other is not member)
            if not others:
                _process.charges.pop(self, None)
            self.members, member.is_retired = others, True

    def retire_idle(self, unused_since: float = float("inf")) -> None:
        for member in () if self._in_memory else self.members:
            if member.user is None and member.used_at < unused_since:
                with _waiting.if_free(member.lock) as is_free:
                    if is_free:
                        self.retire(member)

    def retire_all(self) -> None:
        """Waits for the calls under way."""
        for member in self.members:
            with _waiting.holding(member.lock):
                self.retire(member)

    def after_fork(self) -> None:
        self._queue = _threads.RLock()


class _Process:
    """All connections of the process."""

    def __init__(self) -> None:
        self._creation = _threads.RLock()  # Held to make a connection, and by fork. Taken first.
        self.lock = _threads.RLock()  # Guards the charges and each pool's list of connections.
        # SQLite keeps a closed connection's descriptor until the database's last one closes, so a
        # pool is charged for the most connections it has had since it had none.
        self.charges: dict[Pool, int] = {}
        self._members: WeakSet[Pooled] = WeakSet()
        self._held_for_fork: list[_threads.RLock] = []
        self._abandoned: list[Connection | None] = []

    def new_member(self, in_memory: bool = False) -> Pooled:
        member = Pooled(in_memory=in_memory)
        with _waiting.holding(self._creation):
            self._members.add(member)
        return member

    def grow(self, pool: Pool, *, overdraw: bool = False) -> Pooled | None:
        """Add a connection, closing the least recently used idle pool for room. None if full."""
        most = min(_MOST_IN_ALL, max(4, _platform.descriptor_limit() // _DESCRIPTORS_EACH))

        while len(pool.members) < MOST_PER_POOL:
            with _waiting.holding(self._creation), _waiting.holding(self.lock):
                size, charge = len(pool.members), self.charges.get(pool, 0)
                is_paid = size < charge or sum(self.charges.copy().values()) < most
                if size < MOST_PER_POOL and (is_paid or overdraw):
                    member = self.new_member()
                    pool.members += (member,)
                    self.charges[pool] = max(charge, size + 1)
                    return member
            idle = [p for p in self.charges.copy() if all(m.user is None for m in p.members)]
            victim = min(idle, key=_last_use, default=None)
            if victim is None or victim is pool:
                break
            victim.retire_idle()
            if victim in self.charges:
                break
        return None

    def before_fork(self) -> None:
        """SQLite keeps lock state per process, so a child must inherit no connection to a file."""
        while not self._hold_all():
            self.release_all()  # A connection's holder may be waiting for one of the others.
            _threads.sleep(0.001)

    def _hold_all(self) -> bool:
        self._creation.acquire()
        members = self._members.items()
        if any(_waiting.is_held_here(member.lock) for member in members):
            return True  # From inside a call, which the other threads may be waiting for.
        for member in members:
            self._held_for_fork.append(member.lock)
            if not member.lock.acquire(timeout=0.2):
                return False
        for member in members:
            if not member.in_memory:
                member.disconnect()
        return True

    def release_all(self) -> None:
        if _waiting.is_held_here(self._creation):  # Only its holder may touch the list.
            while self._held_for_fork:
                with suppress(RuntimeError):  # The last lock may not have been acquired.
                    self._held_for_fork.pop().release()
            self._creation.release()

    def after_fork(self) -> None:
        """Let go of the connections that crossed a fork which could not be prepared for."""
        self._creation, self.lock, self._held_for_fork = _threads.RLock(), _threads.RLock(), []
        for member in self._members.items():
            if member.user == _threads.current_id():
                continue
            if member.user is not None:  # In the middle of a call, so it cannot even be closed.
                self._abandoned.append(member.connection)
                member.connection, member.is_abandoned = None, True
            elif member.connection is not None and not member.in_memory:
                with suppress(apsw.Error):
                    member.connection.config(apsw.SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, 1)
                member.disconnect()
            member.lock, member.user = _threads.RLock(), None


def _last_use(pool: Pool) -> float:
    return max((member.used_at for member in pool.members), default=0)


_process = _Process()
_forks.track(_process)
_platform.on_fork(_process.before_fork, _process.release_all, _forks.notice)


def retire_idle(seconds: float = 0) -> None:
    """Close every connection to a file that has gone unused for this long."""
    pools = list(_process.charges)
    count = sum(len(pool.members) for pool in pools)
    for pool in pools:
        pool.retire_idle(_waiting.clock().now() - seconds)
    if seconds and sum(len(pool.members) for pool in pools) < count:
        _native.release_free_memory()  # Their page caches.


def is_busy_here() -> bool:
    """True in a finaliser or a signal handler that interrupted this module."""
    return _waiting.is_held_here(_process.lock)


def holding_off_forks(work: Callable[[], T]) -> T:
    """Run work that opens and closes a connection of its own."""
    member = _process.new_member()
    with member.lock:
        return work()

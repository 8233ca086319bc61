"""Bounds the process's SQLite connections, closes idle ones, and keeps them from crossing a fork.

Nothing is checked out or handed back: a connection belongs to whoever holds its seat's lock, so
that Ctrl-C at any point loses none.
"""

import threading
import time
import weakref
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TypeVar

import apsw

from lvqstore import _forks, _platform, _waiting
from lvqstore._sqlite import BusyWait, Connection

T = TypeVar("T")

SEATS_PER_POOL = 16
_MOST_SEATS = 256
_DESCRIPTORS_PER_SEAT = 16  # A seat uses up to five; the rest are left to the application.
_OVERDRAFT_SECONDS = 1.0


class Seat:
    """One connection, opened on demand and used only under the lock."""

    def __init__(self, *, in_memory: bool = False) -> None:
        self.lock = threading.RLock()
        self.user: int | None = None  # The thread that holds the lock for a call.
        self.used_at = time.monotonic()
        self.is_retired = False  # Its pool has let it go: pick another.
        self.is_abandoned = False  # It was in use when this process was forked.
        self.in_memory = in_memory
        self.wait = BusyWait()
        self.connection: Connection | None = None
        # What the connection was opened as.
        self.read_only = False
        self.sync: bool | None = None
        self.log_identities: object = None
        self.fingerprint: tuple[int, ...] | None = None  # Of the file, if taken as immutable.

    def disconnect(self) -> None:
        connection, self.connection, self.fingerprint, self.sync = self.connection, None, None, None
        if connection is not None:
            connection.close(True)


class Pool:
    """The seats of one database. One in memory has a single seat, which is never given up."""

    def __init__(self, *, in_memory: bool) -> None:
        self.seats: tuple[Seat, ...] = (_process.new_seat(in_memory=True),) if in_memory else ()
        self._in_memory = in_memory
        self._queue = threading.RLock()  # Only the first of the waiting threads polls.

    def held(self) -> Seat | None:
        """Give the seat that this thread is using further up its stack."""
        me = threading.get_ident()
        for seat in self.seats:
            if seat.user == me:
                return seat
        return None

    def pick(self) -> Seat:
        """Give a seat that was free a moment ago, waiting for one if the pool may not grow."""
        for seat in self.seats:
            if seat.user is None:
                return seat
        if self._in_memory:
            return _waiting.holding(self.seats[0].lock, lambda: self.seats[0])
        return _process.grow(self) or _waiting.holding(self._queue, self._wait_for_seat)

    def _wait_for_seat(self) -> Seat:
        # The seats' holders may be waiting for this thread, so a pool that has none gets one.
        overdraft_at = time.monotonic() + _OVERDRAFT_SECONDS
        while True:
            free = (seat for seat in self.seats if seat.user is None)
            overdraw = not self.seats and time.monotonic() > overdraft_at
            if seat := next(free, None) or _process.grow(self, overdraw=overdraw):
                return seat
            _waiting.keep_waiting()
            time.sleep(0.0005)

    def retire(self, seat: Seat) -> None:
        """Close the connection for good. The caller holds the seat's lock."""
        seat.disconnect()
        _waiting.holding(_process.lock, lambda: self._remove(seat))

    def _remove(self, seat: Seat) -> None:
        others = tuple(other for other in self.seats if other is not seat)
        if not others:
            _process.charges.pop(self, None)
        self.seats, seat.is_retired = others, True

    def retire_idle(self, unused_since: float = float("inf")) -> None:
        for seat in () if self._in_memory else self.seats:
            if seat.user is None and seat.used_at < unused_since:
                _waiting.if_free(seat.lock, partial(self.retire, seat))

    def retire_all(self) -> None:
        """Waits for the calls under way."""
        for seat in self.seats:
            _waiting.holding(seat.lock, partial(self.retire, seat))

    def after_fork(self) -> None:
        self._queue = threading.RLock()


class _Process:
    """All seats of the process."""

    def __init__(self) -> None:
        self._creation = threading.RLock()  # Held to make a seat, and by fork. Taken first.
        self.lock = threading.RLock()  # Guards the charges and each pool's list of seats.
        # SQLite keeps a closed connection's descriptor until the database's last one closes, so a
        # pool is charged for the most seats it has had since it had none.
        self.charges: dict[Pool, int] = {}
        self._seats: weakref.WeakSet[Seat] = weakref.WeakSet()
        self._held_for_fork: list[threading.RLock] = []
        self._abandoned: list[Connection | None] = []

    def new_seat(self, *, in_memory: bool = False) -> Seat:
        seat = Seat(in_memory=in_memory)
        _waiting.holding(self._creation, lambda: self._seats.add(seat))
        return seat

    def grow(self, pool: Pool, *, overdraw: bool = False) -> Seat | None:
        """Add a seat, at the cost of the idle pool that was used longest ago. None if none can."""
        most = min(_MOST_SEATS, max(4, _platform.descriptor_limit() // _DESCRIPTORS_PER_SEAT))

        def add() -> Seat | None:
            size, charge = len(pool.seats), self.charges.get(pool, 0)
            is_paid = size < charge or sum(self.charges.copy().values()) < most
            if size >= SEATS_PER_POOL or not (is_paid or overdraw):
                return None
            seat = self.new_seat()
            pool.seats += (seat,)
            self.charges[pool] = max(charge, size + 1)
            return seat

        while len(pool.seats) < SEATS_PER_POOL:
            if seat := _waiting.holding(self._creation, lambda: _waiting.holding(self.lock, add)):
                return seat
            idle = [p for p in self.charges.copy() if all(seat.user is None for seat in p.seats)]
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
            self.release_all()  # A seat's holder may be waiting for one of the others.
            time.sleep(0.001)

    def _hold_all(self) -> bool:
        self._creation.acquire()
        seats = list(self._seats)
        if any(_waiting.is_held_here(seat.lock) for seat in seats):
            return True  # From inside a call, which the other threads may be waiting for.
        for seat in seats:
            self._held_for_fork.append(seat.lock)
            if not seat.lock.acquire(timeout=0.2):
                return False
        for seat in seats:
            if not seat.in_memory:
                seat.disconnect()
        return True

    def release_all(self) -> None:
        if _waiting.is_held_here(self._creation):  # It guards the list.
            while self._held_for_fork:
                with suppress(RuntimeError):  # The last may not have been won.
                    self._held_for_fork.pop().release()
            self._creation.release()

    def after_fork(self) -> None:
        """Let go of the connections that crossed a fork which could not be prepared for."""
        self._creation, self.lock, self._held_for_fork = threading.RLock(), threading.RLock(), []
        for seat in list(self._seats):
            if seat.user == threading.get_ident():
                continue
            if seat.user is not None:  # In the middle of a call, so it cannot even be closed.
                self._abandoned.append(seat.connection)
                seat.connection, seat.is_abandoned = None, True
            elif seat.connection is not None and not seat.in_memory:
                with suppress(apsw.Error):
                    seat.connection.config(apsw.SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, 1)
                seat.disconnect()
            seat.lock, seat.user = threading.RLock(), None


def _last_use(pool: Pool) -> float:
    return max((seat.used_at for seat in pool.seats), default=0)


_process = _Process()
_forks.track(_process)
_platform.on_fork(_process.before_fork, _process.release_all, _forks.notice)


def retire_idle(seconds: float = 0) -> None:
    """Close every connection to a file that has gone unused for this long."""
    for pool in list(_process.charges):
        pool.retire_idle(time.monotonic() - seconds)


def is_busy_here() -> bool:
    """True in a finaliser or a signal handler that interrupted this module."""
    return _waiting.is_held_here(_process.lock)


def holding_off_forks(work: Callable[[], T]) -> T:
    """Run work that opens and closes a connection of its own."""
    seat = _process.new_seat()
    with seat.lock:
        return work()

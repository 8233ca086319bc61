"""A process's open stores: one for each folder, for as long as it has handles; and their exit.

No code runs when a handle is collected: it is only put on a list, which the upkeep thread and the
next opening read. Its store then lingers a little, for programs that open one in each request.
"""

import atexit
import math
import sys
import weakref
from collections import deque
from contextlib import suppress

import numpy as np

from lvqstore._storage import Access, Location, _pool
from lvqstore._store import Limits, OpenStore
from lvqstore._system import _forks, _threads, _waiting
from lvqstore._upkeep import TURN_SECONDS, Upkeep, UpkeepThread

IDLE_CONNECTION_SECONDS = 10.0
_LINGERING_STORES = 32
_LINGERING_BYTES = 256 * 2**20  # Of their indexes; checked before another store loads.
_SAVING_SECONDS = 2.0  # What exit may spend on saving, once its time for other work is up.
_EXIT_BYTES_PER_SECOND = 20 * 2**20  # Both times grow by a second for each so much of the indexes.


class Lease(weakref.ref[object]):
    """One handle's hold on a store."""

    __slots__ = ("access", "store", "upkeep")
    __hash__ = object.__hash__
    __eq__ = object.__eq__

    access: Access
    store: OpenStore
    upkeep: Upkeep


class Process:
    """Two of these share nothing but the files, so a test can play several processes in one.

    Without `background`, upkeep runs only in calls, in `tick`, and in `Upkeep.run_next_task`.
    """

    def __init__(
        self,
        limits: Limits | None = None,
        clock: _waiting.Clock | None = None,
        *,
        background: bool = True,
    ) -> None:
        self.limits, self.clock = limits or Limits(), clock or _waiting.Clock()
        self.background = background
        self.upkeeps: dict[OpenStore, Upkeep] = {}  # Has every store until it is closed.
        self._leases: dict[OpenStore, set[Lease]] = {}  # Those that are not being closed.
        self._by_location: dict[Location, OpenStore] = {}
        self._dropped: deque[Lease] = deque()
        self._lingering: dict[OpenStore, float] = {}  # When each last lost a handle; oldest first.
        self._thread = UpkeepThread(self.tick)
        self._watched_at = 0.0
        self.after_fork()
        _forks.track(self)

    def after_fork(self) -> None:
        self._lock = _threads.RLock()  # Guards the tables. Never held while waiting.
        self._is_exit_arranged = False

    def acquire(self, location: Location | None, access: Access) -> tuple[Lease, object]:
        """Lease the store at this location, or with None a new one in memory.

        The lease lasts until it is released, or until the second result is freed.
        """
        if location not in self._by_location:
            self._settle_lingering(make_room=True)
            # Disconnect from a renamed file's old path, or SQLite would remove the -shm file there.
            for other, moved in self._by_location.copy().items():
                if location and other.identity == location.identity and not moved.is_in_use_here():
                    moved.connections.pool.retire_all()
        # Watch a token, not the handle: the cycle collector clears weak references before it runs
        # finalisers, which may still use the handle, but frees an array only after them.
        token = np.empty(0)
        lease = Lease(token, self._dropped.append)
        with _waiting.holding(self._lock):
            self._collect_dropped()
            store = self._by_location.get(location) if location else None
            is_new = store is None or (store.connections.read_only and not access.read_only)
            if store is None:
                store = OpenStore(location, access, self.limits, self.clock)
                self.upkeeps[store] = Upkeep(store, self._wake)
            elif is_new and location:
                location.require_writable()  # Before the shared connections switch to writing.
            lease.access, lease.upkeep, lease.store = access, self.upkeeps[store], store
            self._leases.setdefault(store, set()).add(lease)
            if location:
                self._by_location[location] = store
            store.connections.read_only &= access.read_only
            store.is_used = True
        if is_new:
            lease.upkeep.wake()
        return lease, token

    def release(self, lease: Lease) -> None:
        """Close a handle; and its store, at once, if no other has it."""
        was_closed, lease.access.is_closed = lease.access.is_closed, True
        if was_closed or sys.is_finalizing():
            return
        self._dropped.append(lease)
        # From a signal handler or a finaliser, waiting could be waiting for this very thread.
        is_reentered = _waiting.is_held_here(self._lock) or _pool.is_busy_here()
        if not (is_reentered or lease.store.is_in_use_here()):
            self._settle(lease.store, lease.access.timeout)
            self._wake()

    def _wake(self) -> str | None:
        if not self._is_exit_arranged:
            self._is_exit_arranged = True
            _forks.at_worker_exit(self.exit)
        return self._thread.wake() if self.background else None

    def _collect_dropped(self) -> None:
        while self._dropped:
            lease = self._dropped.popleft()
            leases = self._leases.get(getattr(lease, "store", None), set())  # type: ignore[arg-type]
            if lease in leases:
                leases.discard(lease)
                self._lingering.pop(lease.store, None)
                self._lingering[lease.store] = self.clock.now()

    def _settle(self, store: OpenStore, patience: float = 0) -> None:
        """Close a store that has no handle, and stop writing to one that has only readers."""

        def has_writer() -> bool:
            return any(not lease.access.read_only for lease in self._leases.get(store, ()))

        def make_read_only() -> None:
            with _waiting.holding(self._lock):
                store.connections.read_only = not has_writer()
            store.connections.pool.retire_idle()

        def close() -> None:
            store.close()
            del self.upkeeps[store]

        with _waiting.holding(self._lock):
            self._collect_dropped()
            self._lingering.pop(store, None)
            is_unused = not self._leases.get(store)
            is_settled = not is_unused and (has_writer() or store.connections.read_only)
            if is_settled or store not in self._leases:
                return
            upkeep = self.upkeeps[store]
            if is_unused:
                del self._leases[store]
                if store.location and self._by_location.get(store.location) is store:
                    del self._by_location[store.location]
        then = close if is_unused else make_read_only
        if not upkeep.close(then, patience, math.inf, is_last=is_unused):
            self._lingering[store] = self.clock.now()

    def _settle_lingering(self, *, make_room: bool = False) -> None:
        with _waiting.holding(self._lock):
            self._collect_dropped()
        count = size = 0
        for store, dropped_at in reversed(self._lingering.copy().items()):
            if self._thread.is_stopping or (make_room and self._leases.get(store)):
                continue
            count, size = count + 1, size + store.view.index.stats().bytes
            # Closing would do a backlog in one go, while all the other stores wait for their turns.
            has_backlog = (upkeep := self.upkeeps.get(store)) and upkeep.due_at <= self.clock.now()
            is_due = not has_backlog and self.clock.now() - dropped_at >= self.limits.linger_seconds
            is_excess = make_room and (count > _LINGERING_STORES or size > _LINGERING_BYTES)
            if (is_due or is_excess or store.location is None) and not store.is_in_use_here():
                self._settle(store)

    def tick(self) -> float | None:
        """Do the background work that is due. Gives the seconds until it should be called again."""
        if is_watching := self.clock.now() - self._watched_at >= min(1, self.limits.idle_seconds):
            self._watched_at = self.clock.now()
            _pool.retire_idle(IDLE_CONNECTION_SECONDS)
        upkeeps = [upkeep for store, upkeep in self.upkeeps.copy().items() if store in self._leases]
        for upkeep in upkeeps:
            _waiting.poll()
            if is_watching:
                upkeep.watch()
            if upkeep.due_at <= self.clock.now():
                with _waiting.cancellable(patience=TURN_SECONDS):
                    upkeep.take_turn()
        self._settle_lingering()
        if (pause := min([1, *(upkeep.due_at - self.clock.now() for upkeep in upkeeps)])) > 0:
            pause = max(pause, min(1, self.limits.idle_seconds / 8))  # So one tick serves many.
        return max(0, pause) if self._leases else None

    def exit(self) -> None:
        """End the upkeep thread, and finish the stores' work on this one, for a bounded time."""
        with suppress(KeyboardInterrupt, _waiting.Cancelled):
            _forks.notice()
            self._thread.stop()
            sizes = {store: store.index_bytes for store in self.upkeeps.copy()}
            now, total = self.clock.now, sum(sizes.values())
            deadline = now() + self.limits.exit_seconds + total / _EXIT_BYTES_PER_SECOND
            end = deadline + _SAVING_SECONDS + total / _EXIT_BYTES_PER_SECOND
            with _waiting.cancelled_when(lambda: now() > end):
                # First those whose lock it holds, for which another process may be waiting.
                for store in sorted(sizes, key=lambda s: (not s.holds_folder, -sizes[s])):
                    # Past the deadline only a store with a graph is saved: the rest load quickly.
                    upkeep = self.upkeeps.get(store)
                    if upkeep and (now() < deadline or store.view.index.stats().has_graph):
                        upkeep.close(lambda: None, self.limits.exit_seconds, deadline, is_last=True)
                _pool.retire_idle()

    def close(self) -> None:
        """Close every handle."""
        for store, leases in self._leases.copy().items():
            for lease in leases.copy():
                self.release(lease)
            self._settle(store)


_current = Process()


def current() -> Process:
    return _current


def switch_to(process: Process) -> Process:
    """Have stores opened from now on belong to this process. Gives the one before."""
    global _current
    earlier, _current = _current, process
    return earlier


atexit.register(lambda: _current.exit())

"""Runs a store's chores on a background thread, which exists only while there may be some."""

import atexit
import logging
import os
import threading
import time
import weakref
from collections.abc import Callable
from typing import TypeVar

from lvqstore._chores import Chores
from lvqstore._connections import is_held_here
from lvqstore._errors import ClosedError, LockTimeoutError, LVQStoreError
from lvqstore._replica import Replica

T = TypeVar("T")

IDLE_SECONDS = 1.0  # Without a write for this long, a store counts as idle.
_RETRY_SECONDS = 30.0

logger = logging.getLogger("lvqstore")


class Upkeep:
    def __init__(self, replica: Replica) -> None:
        self._replica = replica
        self._stopping = stopping = threading.Event()

        def poll() -> None:
            if stopping.is_set():
                raise ClosedError("the collection is closed")

        self.chores = Chores(replica, poll)
        self.error: str | None = None  # Of the last round of chores, if it failed.
        self._reset()
        # Weakly, so that a collection that is dropped unclosed is freed at once.
        wake = weakref.WeakMethod(self.wake)
        replica.on_change = lambda: (wake() or (lambda: None))()
        _instances.add(self)

    def _reset(self) -> None:
        self._turn = threading.RLock()  # Held while chores run.
        self._state = threading.RLock()
        self._thread: threading.Thread | None = None
        self._changed_at = 0.0

    def wake(self) -> None:
        """Note a change, and see that chores follow."""
        with self._state:
            self._changed_at = time.monotonic()
            if self._stopping.is_set() or (self._thread is not None and self._thread.is_alive()):
                return
            self._thread = threading.Thread(target=self._run, name="lvqstore-upkeep", daemon=True)
            try:
                self._thread.start()
            except RuntimeError as error:  # Out of threads, or the interpreter is exiting.
                self.error = f"cannot start background work: {error}"

    def now(self, work: Callable[[Chores], T]) -> T:
        """Run chores on the caller's thread, in turn with the background one."""
        with self._turn:
            return work(self.chores)

    def stop(self) -> None:
        """Cancel the chores, and save the index if that spares the next opening real work."""
        if self._stopping.is_set():
            return
        self._stopping.set()
        if is_held_here(self._turn) or self._replica.connections.is_inside_a_call():
            return  # From a signal handler: waiting would be waiting for ourselves.
        with self._turn:
            try:
                if self._replica.connections.is_present():
                    self.chores.save_if_due("closing")
            except LockTimeoutError:
                pass  # The snapshot is written; only the note of it is not.
            except LVQStoreError as error:
                logger.warning("the index was not saved, but no record is lost: %s", error)

    def _run(self) -> None:
        pause = IDLE_SECONDS / 4
        while not self._stopping.wait(pause) and self._replica.connections.is_present():
            changed_at = self._changed_at
            idle = time.monotonic() - changed_at >= IDLE_SECONDS
            done = self._round("idle" if idle else "busy")
            pause = IDLE_SECONDS / 4 if done else _RETRY_SECONDS
            with self._state:
                if done and idle and self._changed_at == changed_at:
                    self._thread = None
                    return

    def _round(self, mood: str) -> bool:
        try:
            with self._turn:
                if not self._stopping.is_set():
                    self.chores.run_due(mood)
        except Exception as error:
            if not self._stopping.is_set() and self._replica.connections.is_present():
                self.error = f"{type(error).__name__}: {error}"
                logger.exception("background upkeep failed, and will be tried again")
            return False
        if mood == "idle":
            self.error = None
        return True


_instances: weakref.WeakSet[Upkeep] = weakref.WeakSet()


def _reset_in_child() -> None:
    for upkeep in _instances:
        stopped = upkeep._stopping.is_set()
        threading.Event.__init__(upkeep._stopping)  # Its lock may have been held.
        if stopped:
            upkeep._stopping.set()
        upkeep._reset()


@atexit.register
def _stop_all() -> None:
    for upkeep in list(_instances):
        upkeep.stop()


os.register_at_fork(after_in_child=_reset_in_child)

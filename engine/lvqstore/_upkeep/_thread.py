"""A process's one upkeep thread, which runs while any store is open."""

import logging
import queue
from collections.abc import Callable
from contextlib import suppress

from lvqstore import _native
from lvqstore._system import _forks, _threads, _waiting
from lvqstore._system._waiting import Cancelled

_NAME = "lvqstore-upkeep"

logger = logging.getLogger("lvqstore")


class UpkeepThread:
    def __init__(self, tick: Callable[[], float | None]) -> None:
        """`tick` does what is due, and gives the seconds until its next call; None for never."""
        self.is_stopping = False
        self._tick = tick
        self.after_fork()
        _forks.track(self)

    def after_fork(self) -> None:
        self._lock = _threads.RLock()
        self._signals: _threads.SimpleQueue[None] = _threads.SimpleQueue()
        self._thread: _threads.Thread | None = None

    def wake(self) -> str | None:
        """Have `tick` called soon. Gives the reason if that cannot be."""
        if self.is_stopping or self._is_current():
            return None
        if self._signals.empty():
            self._signals.put(None)
        with self._lock:
            if self._thread is None or not self._thread.is_alive:
                try:
                    self._thread = _threads.Thread(self._run, _NAME)
                except RuntimeError as error:  # Out of threads, or the interpreter is exiting.
                    return f"cannot start background work: {error}"
        return None

    def stop(self) -> None:
        """Wait until the thread has ended, for good. Its task is cancelled."""
        self.is_stopping = True
        if (thread := self._thread) is not None:
            self._signals.put(None)
            thread.join()

    def _is_current(self) -> bool:
        return (thread := self._thread) is not None and thread.is_current

    def _run(self) -> None:
        _native.mark_thread_as_background()
        pause: float | None = 0
        with suppress(Cancelled), _waiting.cancelled_when(lambda: self.is_stopping):
            with _waiting.holding(self._lock):  # Until `wake` has noted this thread.
                pass
            while self._is_current():
                with suppress(queue.Empty):
                    self._signals.get(timeout=pause)
                try:
                    _waiting.poll()
                    pause = self._tick()
                except Exception:
                    _waiting.poll()
                    logger.exception("background upkeep failed, and will be tried again")
                    pause = 30
                with _waiting.holding(self._lock):
                    if pause is None and self._signals.empty():
                        self._thread = None

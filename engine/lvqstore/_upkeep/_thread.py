"""The process's one upkeep thread, which runs while any store is open, and how it ends at exit."""

import atexit
import logging
import queue
import threading
from collections.abc import Callable
from contextlib import suppress

from lvqstore._system import _forks

logger = logging.getLogger("lvqstore")


class UpkeepThread:
    """Exit takes no lock: it tells the thread to finish, and waits a bounded time for that.

    Args:
        tick: Does what is due. Gives the seconds until the next call, or None if none is needed.
        finish: The last work before exit.
        exit_seconds: How long exit may wait for that.
    """

    def __init__(
        self,
        tick: Callable[[], float | None],
        finish: Callable[[], None],
        exit_seconds: Callable[[], float],
    ) -> None:
        self.is_exiting = False
        self._tick, self._finish, self._exit_seconds = tick, finish, exit_seconds
        self.after_fork()
        _forks.track(self)
        atexit.register(self._exit)

    def after_fork(self) -> None:
        self._lock = threading.RLock()
        self._signals: queue.SimpleQueue[None] = queue.SimpleQueue()
        self._thread: threading.Thread | None = None

    def wake(self) -> str | None:
        """Have `tick` called soon. Gives the reason if that cannot be."""
        if self.is_exiting:
            return None
        if self._signals.empty():
            self._signals.put(None)
        with self._lock:
            if self._thread is None or not self._thread.is_alive():
                self._thread = threading.Thread(
                    target=self._run, name="lvqstore-upkeep", daemon=True
                )
                try:
                    self._thread.start()
                except RuntimeError as error:  # Out of threads, or the interpreter is exiting.
                    return f"cannot start background work: {error}"
        return None

    def _run(self) -> None:
        pause: float | None = 0
        while self._thread is threading.current_thread():
            with suppress(queue.Empty):
                self._signals.get(timeout=pause)
            if self.is_exiting:
                with suppress(Exception):
                    self._finish()
                return
            try:
                pause = self._tick()
            except Exception:
                logger.exception("background upkeep failed, and will be tried again")
                pause = 30
            if pause is None:
                with self._lock:
                    if self._signals.empty():
                        self._thread = None

    def _exit(self) -> None:
        self.is_exiting = True
        with suppress(KeyboardInterrupt, RuntimeError):  # Joining an unstarted thread raises.
            _forks.notice()
            if (thread := self._thread) is not None:
                self._signals.put(None)
                thread.join(self._exit_seconds())

"""Writes that a framework makes on an event loop, where they must not wait for another writer."""

import logging
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress

from lvqstore._errors import LockTimeoutError
from lvqstore._system import _forks, _waiting

_PATIENCE_SECONDS = 0.02

logger = logging.getLogger("lvqstore")


def is_on_event_loop() -> bool:
    asyncio = sys.modules.get("asyncio")
    return asyncio is not None and asyncio._get_running_loop() is not None


class LateWrites:
    """One handle's. They are made in order, on a thread that the interpreter's exit waits for."""

    def __init__(self) -> None:
        self.after_fork()
        _forks.track(self)

    def after_fork(self) -> None:
        self._executor = ThreadPoolExecutor(1, "lvqstore-late-writes")
        self._last: Future[None] | None = None
        self._worker: threading.Thread | None = None

    def write(self, work: Callable[[], object]) -> None:
        """Run one transaction: now if that takes no waiting, and otherwise as soon as it can."""
        if self._last is None or self._last.done():
            now = _waiting.clock().now
            end = now() + _PATIENCE_SECONDS
            is_late = _waiting.cancelled_when(lambda: now() > end)
            with suppress(_waiting.Cancelled, LockTimeoutError), is_late:
                work()
                return
        self._last = self._executor.submit(self._run, work)

    def finish(self, timeout: float) -> None:
        last = self._last
        is_awaited = last is not None and threading.current_thread() is not self._worker
        if last is not None and is_awaited and wait([last], timeout).not_done:
            raise LockTimeoutError(f"another writer has held the store for more than {timeout:g} s")

    def _run(self, work: Callable[[], object]) -> None:
        self._worker = threading.current_thread()
        while True:
            try:
                work()
            except Exception as error:
                if isinstance(error, LockTimeoutError) and threading.main_thread().is_alive():
                    continue
                logger.error("a write that async code left for later has failed: %s", error)
            return

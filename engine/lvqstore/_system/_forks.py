"""Makes the engine usable in a forked child, which has none of its parent's other threads."""

import os
import sys
from collections.abc import Callable
from typing import Protocol

from lvqstore._system import _platform, _threads
from lvqstore._system._weak import WeakSet


class Inherited(Protocol):
    def after_fork(self) -> None:
        """Replace the locks that the parent's other threads may have held. May not use others."""


_inherited: WeakSet[Inherited] = WeakSet()
_process = os.getpid()
_locks: dict[int, _threads.RLock] = {}  # By process, so that none is inherited while held.


def track(item: Inherited) -> None:
    _inherited.add(item)


def notice() -> None:
    """Call on entering the engine: some servers fork without running Python's fork handlers."""
    global _process
    if _process == os.getpid():
        return
    with _locks.setdefault(os.getpid(), _threads.RLock()):
        if _process != os.getpid():
            _platform.drop_inherited_locks()
            for item in _inherited.items():
                item.after_fork()
            _process = os.getpid()


def at_worker_exit(function: Callable[[], None]) -> None:
    """In a forked `multiprocessing` worker, which ends without the calls that `atexit` makes."""
    if (multiprocessing := sys.modules.get("multiprocessing")) and multiprocessing.parent_process():
        from multiprocessing.util import Finalize

        Finalize(None, function, exitpriority=0)

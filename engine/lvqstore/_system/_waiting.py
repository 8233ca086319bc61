"""Waiting for locks and doing long work, in ways that closing and exit can cut short.

Work is passed in as a function rather than run in a `with` block: Ctrl-C can land inside a
Python-level context manager, and would leave its lock held.
"""

import math
import sys
import threading
from collections.abc import Callable
from typing import Any, TypeVar

from lvqstore._errors import ClosedError, LockTimeoutError

T = TypeVar("T")

_SLICE_SECONDS = 0.05


class _Thread(threading.local):
    cancel: Callable[[], None] | None = None
    patience = math.inf


_thread = _Thread()


def cancellable(work: Callable[[], T], cancel: Callable[[], None], patience: float = math.inf) -> T:
    """Run `work`, whose every `poll` on this thread calls `cancel`. That may raise.

    It waits no longer than `patience` seconds for any one lock.
    """
    outer = _thread.cancel, _thread.patience
    try:
        _thread.cancel, _thread.patience = cancel, patience
        return work()
    finally:
        _thread.cancel, _thread.patience = outer


def poll() -> None:
    """Call now and then in long work. Raises if that should stop."""
    if _thread.cancel is not None:
        _thread.cancel()


def keep_waiting() -> None:
    """Call now and then while waiting for another thread. Raises if that is in vain."""
    poll()
    if sys.is_finalizing():  # Python has stopped the other threads, wherever they were.
        raise ClosedError("the interpreter is exiting, and a daemon thread was using the store")


def is_held_here(lock: Any) -> bool:
    """Whether this thread holds an RLock."""
    return bool(lock._is_owned())


def holding(lock: Any, work: Callable[[], T], on_wait: Callable[[], None] = keep_waiting) -> T:
    """Run `work` under an RLock. While that is taken, `on_wait` is called, and may raise."""
    waited = 0.0
    try:
        while not lock.acquire(True, _SLICE_SECONDS):
            on_wait()
            if (waited := waited + _SLICE_SECONDS) > _thread.patience:
                raise LockTimeoutError("another thread is holding the store")
        return work()
    finally:
        try:  # noqa: SIM105 - Any call before the release would let Ctrl-C in.
            lock.release()
        except RuntimeError:
            pass


def if_free(lock: Any, work: Callable[[], object]) -> bool:
    """Run `work` under an RLock, unless any thread holds that. Give whether it ran."""
    if is_held_here(lock):
        return False
    try:
        if not lock.acquire(False):
            return False
        work()
        return True
    finally:
        try:  # noqa: SIM105
            lock.release()
        except RuntimeError:
            pass

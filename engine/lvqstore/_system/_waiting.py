"""Waiting for locks and doing long work, in ways that closing and exit can cut short."""

import functools
import math
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ParamSpec, TypeVar

from lvqstore import _native
from lvqstore._errors import ClosedError, LockTimeoutError
from lvqstore._system import _threads

T = TypeVar("T")
P = ParamSpec("P")

_SLICE_SECONDS = 0.05
_GIL_SECONDS = 0.0002


class Clock:
    """The time that upkeep and waits go by. A test may give its own to a process, and a thread."""

    def now(self) -> float:
        return time.monotonic()

    def sleep(self, seconds: float) -> None:
        _threads.sleep(seconds)

    def acquire(self, lock: Any, seconds: float) -> bool:
        return bool(lock.acquire(True, seconds))


class _Thread(_threads.Local):
    cancel: Callable[[], None] | None = None
    patience = math.inf
    clock = Clock()


_thread = _Thread()


def clock() -> Clock:
    """Give the one that this thread's waits go by."""
    return _thread.clock


def set_clock(clock: Clock) -> None:
    _thread.clock = clock


def scope(generator: Callable[P, Iterator[T]]) -> Callable[P, "_native.Scope[T]"]:
    """As `contextlib.contextmanager`, but Ctrl-C cannot make it skip its `finally`."""

    @functools.wraps(generator)
    def begin(*arguments: P.args, **options: P.kwargs) -> "_native.Scope[T]":
        return _native.Scope(generator(*arguments, **options))

    return begin


@scope
def cancellable(
    cancel: Callable[[], None] = lambda: None, patience: float = math.inf
) -> Iterator[None]:
    """Have every `poll` on this thread also call `cancel`, which may raise.

    The block waits no longer than `patience` seconds for any one lock.
    """
    outer, outer_patience = _thread.cancel, _thread.patience

    def both() -> None:
        if outer is not None:
            outer()
        cancel()

    try:
        _thread.cancel, _thread.patience = both, min(patience, outer_patience)
        yield
    finally:
        _thread.cancel, _thread.patience = outer, outer_patience


class Cancelled(Exception):
    """Work was cut short, by closing, exit or lack of time. What it has done so far stands."""


def cancelled_when(should_stop: Callable[[], bool]) -> "_native.Scope[None]":
    """As `cancellable`. Once `should_stop` is true, `poll` raises `Cancelled`."""

    def cancel() -> None:
        if should_stop():
            raise Cancelled

    return cancellable(cancel)


def poll() -> None:
    """Call now and then in long work. Raises if that should stop."""
    if _thread.cancel is not None:
        _thread.cancel()


def keep_waiting() -> None:
    """Call now and then while waiting for another thread. Raises if that is in vain."""
    poll()
    if sys.is_finalizing():  # Python has stopped the other threads, wherever they were.
        raise ClosedError("the interpreter is exiting, and a daemon thread was using the store")


def giving_way(items: Iterable[T]) -> Iterator[T]:
    """For a long loop in Python. Now and then it lets go of the GIL, if another thread may search.

    A search lets go of the GIL a dozen times, and could wait 5 ms to get it back each time.
    """
    return _with_pauses(items) if _threads.may_others_search() else iter(items)


def _with_pauses(items: Iterable[T]) -> Iterator[T]:
    resumed_at = time.perf_counter()
    for item in items:
        if time.perf_counter() - resumed_at > _GIL_SECONDS:
            _threads.sleep(0.00001)
            resumed_at = time.perf_counter()
        yield item


def is_held_here(lock: Any) -> bool:
    """Whether this thread holds an RLock."""
    return bool(lock._is_owned())


@scope
def holding(lock: Any, on_wait: Callable[[], None] = keep_waiting) -> Iterator[None]:
    """Hold an RLock. While another thread has it, `on_wait` is called, and may raise."""
    waited = 0.0
    try:
        while not (lock.acquire(False) or _thread.clock.acquire(lock, _SLICE_SECONDS)):
            on_wait()
            if (waited := waited + _SLICE_SECONDS) > _thread.patience:
                raise LockTimeoutError("another thread is holding the store")
        yield
    finally:
        try:  # noqa: SIM105 - Any call before the release would let Ctrl-C in.
            lock.release()
        except RuntimeError:
            pass


@scope
def if_free(lock: Any) -> Iterator[bool]:
    """Hold an RLock, unless any thread has it already. Gives whether it does."""
    if is_held_here(lock):
        yield False
        return
    try:
        yield lock.acquire(False)
    finally:
        try:  # noqa: SIM105
            lock.release()
        except RuntimeError:
            pass

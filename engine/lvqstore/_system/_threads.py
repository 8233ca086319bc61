"""The system's own threads, locks and sleep, even where gevent or eventlet has replaced Python's.

Those may patch before the engine is imported, or after a store is open, and a mixture of the two
kinds deadlocks. With these a call never yields to another greenlet, and upkeep never stalls one.
"""

import _thread
import importlib.util
import threading
from collections.abc import Callable
from importlib.machinery import BuiltinImporter
from typing import TYPE_CHECKING, Any


def _unpatched(name: str) -> Any:
    spec = BuiltinImporter.find_spec(name)
    assert spec is not None
    BuiltinImporter.exec_module(module := importlib.util.module_from_spec(spec))
    return module


_system = _unpatched("_thread")
current_id: Callable[[], int] = _system.get_ident
sleep: Callable[[float], None] = _unpatched("time").sleep

if TYPE_CHECKING:
    from _thread import RLock
    from queue import SimpleQueue
    from threading import local as Local
else:
    from _queue import SimpleQueue

    Local, RLock = _system._local, _system.RLock

__all__ = ["Local", "RLock", "SimpleQueue", "Thread", "current_id", "may_others_search", "sleep"]


_own_ids: set[int] = set()  # Of the engine's threads that are running.


def may_others_search() -> bool:
    """Whether the application has a thread besides this one. The count leaves out the main one."""
    return current_id() in _own_ids or bool(_system._count() > len(_own_ids))


class _Listed(threading.Thread):
    def _delete(self) -> None:
        """Python's own asks for the thread's id, which a later patch would give wrongly."""
        getattr(threading, "_active", {}).pop(self.ident, None)


class Thread:
    """A daemon thread that starts at once. Raises RuntimeError if it cannot."""

    def __init__(self, work: Callable[[], None], name: str) -> None:
        self._id: int | None = None
        self._running = _system.allocate_lock()
        self._running.acquire()
        if _thread.get_ident.__module__ == "_thread":  # So that debuggers and logs know its name.
            _Listed(target=self._run, args=(work,), name=name, daemon=True).start()
        else:
            _system.start_new_thread(self._run, (work,))

    @property
    def is_current(self) -> bool:
        return self._id == current_id()

    @property
    def is_alive(self) -> bool:
        return bool(self._running.locked())

    def join(self) -> None:
        with self._running:
            pass

    def _run(self, work: Callable[[], None]) -> None:
        try:
            self._id = current_id()
            _own_ids.add(self._id)
            work()
        finally:
            _own_ids.discard(current_id())
            self._id = None
            self._running.release()

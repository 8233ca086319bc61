"""Keeps the hooks that other code has given APSW, for the whole process, off our connections."""

from collections import UserList
from collections.abc import Iterator
from typing import Any

import apsw

from lvqstore._system import _threads, _waiting

# A fork waits for every connection that is being opened, so no child inherits this held.
_lock = _threads.RLock()


class _ForOtherThreads(UserList[Any]):
    """Stands for the list of hooks. The thread that made it finds it empty."""

    def __init__(self, hooks: list[Any]) -> None:
        self.data, self._maker = hooks, _threads.current_id()

    def __iter__(self) -> Iterator[Any]:
        return iter(() if _threads.current_id() == self._maker else self.data)


def connect_without_hooks(uri: str, flags: int, layer: str) -> apsw.Connection:
    module: Any = apsw  # It has no other way to skip them.
    with _waiting.holding(_lock):
        stand_in = _ForOtherThreads(module.connection_hooks)
        try:
            module.connection_hooks = stand_in
            return apsw.Connection(uri, flags, layer)
        finally:
            if module.connection_hooks is stand_in:
                module.connection_hooks = stand_in.data

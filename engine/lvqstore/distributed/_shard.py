"""The actor that serves one shard: an ordinary store in a folder of its node."""

import threading
from pathlib import Path
from typing import Any

from lvqstore._errors import InvalidArgumentError, ShardUnavailableError
from lvqstore._handle import Handle
from lvqstore._storage import _settings
from lvqstore.distributed import _layout
from lvqstore.distributed._fencing import Gate, Ticket
from lvqstore.distributed._layout import Layout


class Shard:
    """Every call but `write` is harmless to repeat. The store opens on first use."""

    def __init__(self, path: Path, layout: Layout, number: int, options: dict[str, Any]) -> None:
        self._path, self._layout, self._number, self._options = path, layout, number, options
        self._handle: Handle | None = None
        self._opening, self._backing_up = threading.Lock(), threading.Lock()
        self._gate = Gate()

    def _open(self) -> Handle:
        with self._opening:
            if self._handle is None or not self._handle.store.connections.file.is_present():
                folder = _layout.shard_folder(self._path, self._number)
                if not _layout.holds(self._path, self._layout, self._number):
                    raise ShardUnavailableError(
                        f"shard {self._number} is missing: {folder} is gone, or is another shard's"
                    )
                self._handle = Handle(
                    folder, _settings.Settings(), guard=self._gate.guard, **self._options
                )
            return self._handle

    def ping(self) -> None:
        pass

    def call(self, method: str, *arguments: Any) -> Any:
        return getattr(self if hasattr(self, method) else self._open(), method)(*arguments)

    def write(self, ticket: Ticket, method: str, *arguments: Any) -> Any:
        return self._gate.admit(ticket, lambda: self.call(method, *arguments))

    def back_up(self, path: Path, layout: Layout) -> None:
        if _layout.propose(path, layout).uid != layout.uid:
            raise InvalidArgumentError(
                f"{path} already holds files. A backup needs a new or empty folder, not one in use"
            )
        with self._backing_up:  # A call that was sent twice must not change a finished backup.
            if not _layout.holds(path, layout, self._number):
                self._open().back_up(_layout.shard_folder(path, self._number), overwrite=True)
                _layout.claim(path, layout, self._number)

    def stop(self) -> None:
        with self._opening:
            if self._handle is not None:
                self._handle.close()
                self._handle = None

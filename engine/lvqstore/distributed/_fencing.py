"""Keeps a write whose fate a client could not learn from landing after later ones.

Each write carries a number, its fence. A shard stores the highest that it has committed, and
refuses lower ones in the write's own transaction. A client raises its fence whenever a write goes
unanswered, so its next commit shuts that write out, even in a process that Ray took for dead.
"""

import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from lvqstore._storage import Connection, _settings

_FENCE = "fence"
_REMEMBERED_RESULTS = 4_096


@dataclass
class Ticket:
    """Goes with a write each time that it is sent. Only the fence changes."""

    fence: int = 0
    name: str = field(default_factory=lambda: uuid.uuid4().hex)


@dataclass
class Refusal:
    """The answer to a write that was not applied, and should be sent again with this fence."""

    fence: int


class _Answered(Exception):
    """Rolls a write back. The argument is the answer to give."""


class Gate:
    """A shard's side."""

    def __init__(self) -> None:
        self._thread = threading.local()
        self._results: OrderedDict[str, Any] = OrderedDict()

    def admit(self, ticket: Ticket, write: Callable[[], Any]) -> Any:
        """Give the write's result, its result from an earlier sending, or a `Refusal`."""
        try:
            self._thread.ticket = ticket
            result = self._results[ticket.name] = write()
        except _Answered as answered:
            return answered.args[0]
        finally:
            self._thread.ticket = None
        if len(self._results) > _REMEMBERED_RESULTS:
            self._results.popitem(last=False)
        return result

    def guard(self, connection: Connection) -> None:
        """Must run first in each of the shard's transactions."""
        if (ticket := getattr(self._thread, "ticket", None)) is None:
            return
        stored = _settings.read_value(connection, _FENCE) or 0
        with suppress(KeyError):
            raise _Answered(self._results[ticket.name])
        if ticket.fence < stored:
            raise _Answered(Refusal(stored))
        if ticket.fence > stored:
            _settings.write_value(connection, _FENCE, ticket.fence)

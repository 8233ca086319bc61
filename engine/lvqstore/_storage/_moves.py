"""What the target of a move to a new model remembers of it, so that the move can be run again.

A move deletes from its target what the old store lacks. So it must know that nothing else has
written there: each of its writes notes how far the store's keys and updates have come.
"""

import hashlib
import json

from lvqstore._errors import InvalidArgumentError
from lvqstore._storage import _commits, _settings
from lvqstore._storage._sqlite import Connection

_NOTE, _REACHED, _ENTRIES = "move", "move_reached", "move_entries"
_DIGEST_BYTES = 8


def _reached(connection: Connection) -> int:
    head = _commits.head(connection)
    return head.last_key + head.updates


def note(connection: Connection) -> str | None:
    """Give the description of the move that wrote all the records; None if there are none."""
    if not _commits.head(connection).records:
        return None
    if _settings.read_value(connection, _REACHED) != _reached(connection):
        raise foreign_records()
    return str(_settings.read_value(connection, _NOTE))


def require_only(connection: Connection, move: str) -> None:
    if note(connection) not in (None, move):
        raise foreign_records()


def write_note(connection: Connection, move: str) -> None:
    _settings.write_value(connection, _NOTE, move)
    _settings.write_value(connection, _REACHED, _reached(connection))


def foreign_records() -> InvalidArgumentError:
    return InvalidArgumentError(
        "the target holds records that this move did not write, or that were changed there since; "
        "give a new folder. To use a store whose move is finished, open it"
    )


def copied_entries(connection: Connection) -> set[bytes]:
    """Give the digests of the names of the entries that the move has copied."""
    joined = _settings.read_value(connection, _ENTRIES) or b""
    return {joined[at : at + _DIGEST_BYTES] for at in range(0, len(joined), _DIGEST_BYTES)}


def note_copied_entries(connection: Connection, digests: set[bytes]) -> None:
    _settings.write_value(connection, _ENTRIES, b"".join(sorted(digests)))


def digest_of(space: str, key: str) -> bytes:
    return hashlib.blake2b(json.dumps([space, key]).encode(), digest_size=_DIGEST_BYTES).digest()

"""What the target of a move to a new model remembers of it, so that the move can be run again.

A move deletes from its target what the old store lacks. So it must know that nothing else has
written there: each of its writes notes how many writes the store has then seen.
"""

import hashlib
import json

from lvqstore._errors import InvalidArgumentError
from lvqstore._storage import _commits, _settings
from lvqstore._storage._entry_table import Entry
from lvqstore._storage._sqlite import Connection

_NOTE, _REACHED, _FINISHED, _ENTRIES = "move", "move_reached", "move_finished", "move_entries"
_DIGEST_BYTES = 8


def note(connection: Connection) -> str | None:
    """Give the description of the move that wrote all the records; None if there are none."""
    if not _commits.head(connection).records:
        return None
    if _settings.read_value(connection, _REACHED) != _commits.head(connection).writes:
        raise foreign_records()
    return str(_settings.read_value(connection, _NOTE))


def require_only(connection: Connection, move: str) -> None:
    if note(connection) not in (None, move):
        raise foreign_records()


def write_note(connection: Connection, move: str) -> None:
    _settings.write_value(connection, _NOTE, move)
    _settings.write_value(connection, _REACHED, _commits.head(connection).writes)
    _settings.write_value(connection, _FINISHED, False)


def is_unfinished(connection: Connection) -> bool:
    """Whether a move has stopped halfway, and nothing else has written since."""
    reached = _settings.read_value(connection, _REACHED)
    if reached is None or _settings.read_value(connection, _FINISHED):
        return False
    return bool(reached == _commits.head(connection).writes)


def finish(connection: Connection) -> None:
    _settings.write_value(connection, _FINISHED, True)


def foreign_records() -> InvalidArgumentError:
    return InvalidArgumentError(
        "the target holds records that this move did not write, or has been changed since; "
        "give a new folder. To use a store whose move is finished, open it"
    )


def copied_entries(connection: Connection) -> dict[bytes, bytes]:
    """Give the `digests_of` the entries that the move has copied, as they were then."""
    joined = _settings.read_value(connection, _ENTRIES) or b""
    digests = [joined[at : at + _DIGEST_BYTES] for at in range(0, len(joined), _DIGEST_BYTES)]
    return dict(zip(digests[::2], digests[1::2], strict=False))


def note_copied_entries(connection: Connection, digests: dict[bytes, bytes]) -> None:
    _settings.write_value(connection, _ENTRIES, b"".join(map(b"".join, digests.items())))


def digests_of(space: str, entry: Entry) -> tuple[bytes, bytes]:
    """Of its name, and of its contents."""
    name, details = json.dumps([space, entry.key]), json.dumps([entry.tag, entry.time])
    return _digest(name.encode()), _digest(details.encode() + entry.value)


def _digest(data: bytes) -> bytes:
    return hashlib.blake2b(data, digest_size=_DIGEST_BYTES).digest()

"""Reading what the engine wrote itself. A checksum says nothing of whether the writer was right."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from lvqstore._errors import SnapshotDamageError
from lvqstore._records import _numbers

_MALFORMED = (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError)


@contextmanager
def snapshot_part(name: str) -> Iterator[None]:
    """Report any failure to parse in the block as damage to that part."""
    try:
        yield
    except _MALFORMED as error:
        raise SnapshotDamageError(f"the snapshot's {name} cannot be read: {error}") from None


def count(value: Any, most: int = 2**63 - 1) -> int:
    return _numbers.integer("a count", value, 0, most)


def share(value: Any) -> float:
    return _numbers.number("a share", value, 0, 1)

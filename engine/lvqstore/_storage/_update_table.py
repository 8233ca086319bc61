"""The list of updates: which records' metadata changed, and under which of its keys.

Updates are numbered from 1, one for each record changed. Whatever copies metadata remembers the
last number that it has seen, and reads the listed records again. Rows are forgotten with commits.

An update keeps the record's key. A new key would mean copying the vector's row, renaming its slot,
and indexing all its text again.
"""

import json
from collections.abc import Set
from typing import NamedTuple

import numpy as np

from lvqstore._records import Keys
from lvqstore._storage._sqlite import Connection

_KEYS_IN_A_ROW, _KEYS_AT_ONCE = 1_024, 4_096


class Updated(NamedTuple):
    keys: Keys  # Distinct and ascending. Their records may have been removed since.
    reached: int  # The number of the last update that was looked at.


def append(connection: Connection, after: int, names: list[str], keys: list[int]) -> None:
    """`after` is the number of the last update so far. The keys must be distinct."""
    listed, fields = np.array(keys, "<i8"), json.dumps(names)
    for start in range(0, len(keys), _KEYS_IN_A_ROW):
        part = listed[start : start + _KEYS_IN_A_ROW]
        row = after + start + len(part), fields, part.tobytes()
        connection.execute("INSERT INTO updates VALUES (?, ?, ?)", row)


def next_between(
    connection: Connection, after: int, last: int, names: Set[str] | None
) -> Updated | None:
    """Give the next of the updates in (after, last] that touch any of these names, or any at all.

    None if they are no longer listed.
    """
    statement = "SELECT last, fields, keys FROM updates WHERE last > ? AND last <= ? ORDER BY last"
    rows = list(connection.execute(statement, (after, min(last, after + _KEYS_AT_ONCE))))
    if not rows or rows[0][0] - len(rows[0][2]) // 8 != after:
        return None
    touching = (
        keys
        for _, fields, keys in rows
        if names is None or not names.isdisjoint(json.loads(fields))
    )
    return Updated(np.unique(np.frombuffer(b"".join(touching), "<i8")), rows[-1][0])


def all_between(connection: Connection, after: int, last: int) -> Keys | None:
    """Give the keys of all updates in (after, last]. None if they are no longer listed."""
    parts = [np.zeros(0, np.int64)]
    while after < last:
        if (updated := next_between(connection, after, last, None)) is None:
            return None
        parts.append(updated.keys)
        after = updated.reached
    return np.concatenate(parts)

"""The list of commits, which indexes replay to catch up.

A record's key is never reused: an upsert removes one key and adds another. So what a commit added
is a range of keys, and only removals have to be listed. An update changes metadata under the same
key; a commit counts those, and `_update_table` lists them.
"""

import math
import secrets
from typing import Any, NamedTuple

import numpy as np

from lvqstore._errors import CorruptionError
from lvqstore._records import NO_KEYS, Keys
from lvqstore._storage import _settings
from lvqstore._storage._sqlite import Connection

# The join gives 0 updates for formats 1 and 2, which have no such column.
_COMMITS = """SELECT sequence, token, last_key, count, updates
    FROM commits NATURAL LEFT JOIN (SELECT 0 AS updates)"""


class Commit(NamedTuple):
    sequence: int
    token: int  # Random, so that a commit of another store or history is never taken for this one.
    last_key: int
    records: int
    updates: int = 0  # How often a record's metadata has been changed, since the store began.

    @property
    def stamp(self) -> tuple[int, int]:
        return self.sequence, self.token

    @property
    def removed(self) -> int:
        """Records removed since the store began."""
        return self.last_key - self.records

    @property
    def changes(self) -> int:
        """Records added and records removed, since the store began."""
        return self.last_key + self.removed

    @property
    def writes(self) -> int:
        """Records added, removed and updated, since the store began."""
        return self.changes + self.updates

    @property
    def outdated(self) -> int:
        """Records removed and updated, since the store began. Each leaves old bytes behind."""
        return self.removed + self.updates


def head(connection: Connection) -> Commit:
    rows = list(connection.execute(f"{_COMMITS} ORDER BY sequence DESC LIMIT 1"))
    if not rows:
        raise CorruptionError("the store's list of changes is empty")
    return Commit(*rows[0])


def commit_at(connection: Connection, sequence: int | None) -> Commit | None:
    rows = list(connection.execute(f"{_COMMITS} WHERE sequence = ?", (sequence,)))
    return Commit(*rows[0]) if rows else None


def in_snapshot(connection: Connection) -> Commit | None:
    """Give the commit that the snapshot file holds, if it is known and still listed."""
    return commit_at(connection, _settings.snapshot_sequence(connection))


def commit_with(connection: Connection, stamp: tuple[int, int]) -> Commit | None:
    """None if the stamp is of another history, or older than the list of changes."""
    commit = commit_at(connection, stamp[0]) if stamp[0] < 2**63 else None
    return commit if commit is not None and commit.stamp == stamp else None


def append_commit(
    connection: Connection, last: Commit, added: int = 0, removed: Keys = NO_KEYS, updated: int = 0
) -> Commit:
    commit = Commit(
        last.sequence + 1,
        secrets.randbits(63),
        last.last_key + added,
        last.records + added - len(removed),
        last.updates + updated,
    )
    listed = removed.astype("<i8").tobytes()
    connection.execute("INSERT INTO commits VALUES (?, ?, ?, ?, ?, ?)", (*commit, listed))
    return commit


def removed_after(connection: Connection, sequence: int) -> Keys:
    rows = list(connection.execute("SELECT removed FROM commits WHERE sequence > ?", (sequence,)))
    return _keys_in(rows)


def removed_between(connection: Connection, after: int, last: int) -> Keys | None:
    """Of the commits with sequences in (after, last]. None if some are no longer listed."""
    statement = "SELECT removed FROM commits WHERE sequence > ? AND sequence <= ?"
    rows = list(connection.execute(statement, (after, last)))
    return _keys_in(rows) if len(rows) == last - after else None


def _keys_in(rows: list[tuple[Any, ...]]) -> Keys:
    return np.frombuffer(b"".join(listed for (listed,) in rows), "<i8").copy()


def forget_commits_before(connection: Connection, sequence: int, writes: float = math.inf) -> None:
    """Keep those, too, by which the store had seen this many writes."""
    statement = "DELETE FROM commits WHERE sequence < ? AND 2 * last_key - count + updates < ?"
    connection.execute(statement, (sequence, writes))
    connection.execute("DELETE FROM updates WHERE last <= (SELECT min(updates) FROM commits)")

"""The SQL for the original vectors, which are packed, and cut to fill whole pages."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from lvqstore import _native
from lvqstore._errors import CorruptionError
from lvqstore._records import Floats, Keys
from lvqstore._storage import _schema, _settings
from lvqstore._storage._sqlite import Connection, first_column, where_in
from lvqstore._vectors import _originals

# SQLite's figures for 16 KiB pages.
_LEAF_BYTES = 16_376
_CELL_BYTES = 17  # At most, beside the blob.
_OVERFLOW_BYTES = 16_380
_LEAST_IN_LEAF = 2_030  # Of a row that overflows.


def _leaf_share(size: int) -> float:
    return _LEAF_BYTES / (_LEAF_BYTES // (size + _CELL_BYTES))


@lru_cache(64)
def _head_size(size: int) -> int | None:
    """Give how much of a blob of this size stays in its row; None if cutting saves nothing."""
    in_leaf = size - max(0, size - _LEAST_IN_LEAF) // _OVERFLOW_BYTES * _OVERFLOW_BYTES
    if not (fitting := _LEAF_BYTES // (in_leaf + _CELL_BYTES)):
        return None
    head = _LEAF_BYTES // (fitting + 1) - _CELL_BYTES
    saved = _leaf_share(in_leaf) - _leaf_share(head) - _leaf_share(in_leaf - head)
    return size - in_leaf + head if saved > 0.01 * size else None


def insert(connection: Connection, keys: list[int], vectors: Floats, kind: str) -> None:
    """The vectors must be `narrowed` to that kind of originals."""
    heads, tails, dim = [], [], vectors.shape[1]
    for key, packed in zip(keys, _originals.packed(vectors, kind), strict=True):
        # By the size that such vectors have: a mixture of cut and whole ones would fill no page.
        size = _head_size(_native.usual_packed_size(packed, dim)) or len(packed)
        heads.append((key, packed[:size]))
        if size < len(packed):
            tails.append((key, packed[size:]))
    connection.executemany("INSERT INTO vectors VALUES (?, ?)", heads)
    connection.executemany("INSERT INTO vector_tails VALUES (?, ?)", tails)


def remove(connection: Connection, keys: list[int]) -> None:
    for table in ("vectors", "vector_tails"):
        where_in(connection, f"DELETE FROM {table} WHERE key", keys)


def remove_all(connection: Connection) -> None:
    connection.execute("DELETE FROM vectors; DELETE FROM vector_tails")


def _select(connection: Connection) -> str:
    """Needs a transaction: another process may upgrade the store."""
    if _schema.version(connection) == 1:
        return "SELECT key, vector, NULL FROM vectors"
    return "SELECT key, vector, tail FROM vectors LEFT JOIN vector_tails USING (key)"


def vectors_of(connection: Connection, keys: Sequence[int], dim: int) -> tuple[Keys, Floats]:
    """Give the keys that exist, in no set order, and their vectors."""
    with connection:
        rows = where_in(connection, f"{_select(connection)} WHERE key", keys)
        kind = _kind_on_reading(connection)
    return _stack(rows, dim, kind)


def in_order(connection: Connection, keys: list[int], dim: int) -> Floats:
    """Give one vector per key; zeros for a key that has just been removed."""
    found, vectors = vectors_of(connection, keys, dim)
    place = {key: position for position, key in enumerate(keys)}
    ordered = np.zeros((len(keys), dim), np.float32)
    ordered[[place[key] for key in found.tolist()]] = vectors
    return ordered


def between(connection: Connection, after: int, last: int, dim: int) -> tuple[Keys, Floats]:
    """Give the next few megabytes of vectors with keys in (after, last]."""
    with connection:
        statement = f"{_select(connection)} WHERE key > ? AND key <= ? ORDER BY key LIMIT ?"
        rows = list(connection.execute(statement, (after, last, _chunk_rows(dim))))
        kind = _kind_on_reading(connection)
    return _stack(rows, dim, kind)


def _chunk_rows(dim: int) -> int:
    return max(256, 2**20 // dim)


def _kind_on_reading(connection: Connection) -> str:
    """Rows that await narrowing are narrowed as they are read, so it takes effect in one commit."""
    is_under_way = _settings.read_value(connection, _schema.UNPACKED)
    return _settings.read(connection).originals if is_under_way else "float32"


def _stack(rows: list[Any], dim: int, kind: str) -> tuple[Keys, Floats]:
    packed = [
        head + (tail or b"") if type(head) is type(tail or b"") is bytes else b""
        for _, head, tail in rows
    ]
    vectors = np.empty((len(rows), dim), np.float32)
    if (damaged := _native.unpack_vectors(packed, vectors)) is not None:
        key = rows[damaged][0]
        raise CorruptionError(f"the stored vector with key {key} is damaged: it has the wrong size")
    return np.array([row[0] for row in rows], np.int64), _originals.narrowed(vectors, kind)


def is_packed(connection: Connection) -> bool:
    """False after an upgrade from format 1 or a narrowing, until the file has been rewritten."""
    is_old = _schema.version(connection) == 1
    return not is_old and _settings.read_value(connection, _schema.UNPACKED) is None


def pack_some(connection: Connection) -> bool:
    """Pack the newest of the vectors that await it. False once none is left."""
    if not (last := _settings.read_value(connection, _schema.UNPACKED)):
        return False
    settings = _settings.read(connection)
    dim = settings.dim or 1
    statement = "SELECT key FROM vectors WHERE key <= ? ORDER BY key DESC LIMIT ?"
    chosen = first_column(connection, statement, (last, _chunk_rows(dim)))
    keys, vectors = vectors_of(connection, chosen, dim)
    remove(connection, chosen)
    insert(connection, keys.tolist(), vectors, settings.originals)
    _settings.write_value(connection, _schema.UNPACKED, min(chosen, default=1) - 1)
    return True

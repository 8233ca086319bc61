"""Records as users give and get them, and as SQLite stores them."""

import numbers
import uuid
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from functools import partial
from itertools import repeat
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from lvqstore._errors import InvalidArgumentError
from lvqstore._native import make_object
from lvqstore._records import _metadata
from lvqstore._records._numbers import Floats, matrix
from lvqstore._system._waiting import giving_way

Id: TypeAlias = str | int | uuid.UUID
Stored: TypeAlias = str | bytes  # A string as SQLite holds it.

UNNAMED_MODEL = ""
MAX_ID_LENGTH = 8_192
MAX_FIELD_LENGTH = 64 * 2**20


@dataclass(slots=True)
class Record:
    """A stored record. `vector` is the original, and is None unless it was asked for."""

    id: str
    text: str | None
    metadata: dict[str, Any]
    vector: Floats | None = None
    source: str | None = None
    payload: bytes | None = None


@dataclass(slots=True)
class Hit:
    """A search result. A higher score is always closer."""

    id: str
    score: float
    text: str | None
    metadata: dict[str, Any]
    vector: Floats | None = None
    source: str | None = None
    payload: bytes | None = None


_make_hit = partial(make_object, Hit, tuple(field.name for field in fields(Hit)))


class Row(NamedTuple):
    """A record's columns in SQLite."""

    id: Stored
    source: Stored | None
    text: Stored | None
    metadata: Stored | None
    payload: bytes | None


@dataclass
class Rows:
    """A checked batch, with one vector and one converted metadata dict per row."""

    rows: list[Row]
    vectors: Floats
    metadatas: list[dict[str, Any]]
    model: str | None = None  # The name of what made the vectors. None says nothing of it.
    move: str | None = None  # Describes the move to a new model that writes them, if one does.

    def take(self, positions: list[int]) -> "Rows":
        rows, metadatas = [self.rows[i] for i in positions], [self.metadatas[i] for i in positions]
        return Rows(rows, self.vectors[positions], metadatas, self.model, self.move)


def to_stored(text: str) -> Stored:
    """SQLite text must be valid UTF-8, so a string with a lone surrogate goes in as a blob."""
    if not text.isascii():
        try:
            text.encode()
        except UnicodeEncodeError:
            return text.encode(errors="surrogatepass")
    return text


def from_stored(value: Any) -> Any:
    return value.decode(errors="surrogatepass") if type(value) is bytes else value


def to_record(row: tuple[Any, ...], vector: Floats | None = None) -> Record:
    id_, source, text, metadata, payload = row
    return Record(
        from_stored(id_),
        from_stored(text),
        _metadata.loads(metadata),
        vector,
        from_stored(source),
        payload,
    )


def to_hits(rows: list[tuple[Any, ...]], scores: Iterable[float]) -> list[Hit]:
    """Each row is a key, and then the columns of `Row`. This goes by column, which is quicker."""
    if not rows:
        return []
    _, ids, sources, texts, metadatas, payloads = zip(*rows, strict=True)
    if bytes in map(type, ids + sources + texts):
        ids, sources, texts = (tuple(map(from_stored, each)) for each in (ids, sources, texts))
    parsed = _metadata.loads_all(metadatas)
    return list(map(_make_hit, ids, scores, texts, parsed, repeat(None), sources, payloads))


def as_list(name: str, values: Any) -> list[Any]:
    if isinstance(values, str | bytes | Mapping) or not isinstance(values, Iterable):
        raise InvalidArgumentError(f"{name} must be a list, not a single {type(values).__name__}")
    if hasattr(values, "columns"):  # It would yield its labels.
        raise InvalidArgumentError(f"{name} must be a list, not a table: give one column, or rows")
    return list(values)


def id_text(value: Any, noun: str, row: int) -> str:
    if isinstance(value, str):
        value = str.__str__(value)
    elif isinstance(value, numbers.Integral | uuid.UUID) and not isinstance(value, bool):
        value = str(value)
    else:
        raise InvalidArgumentError(f"{noun} {row} must be a string, integer or UUID, not {value!r}")
    if len(value) > MAX_ID_LENGTH:
        raise InvalidArgumentError(f"{noun} {row} is longer than {MAX_ID_LENGTH:,} characters")
    return str(value)


def stored_ids(ids: Iterable[Id], noun: str = "id") -> list[Stored]:
    values = as_list(f"{noun}s", ids)
    return [to_stored(id_text(value, noun, row)) for row, value in enumerate(values)]


def matching_vectors(vectors: ArrayLike, count: int) -> Floats:
    array = matrix(vectors)
    if len(array) != count:
        raise InvalidArgumentError(f"got {count} ids but {len(array)} vectors")
    return array


def check_rows(
    ids: Iterable[Id],
    vectors: ArrayLike,
    texts: Iterable[str | None] | None = None,
    metadatas: Iterable[Mapping[str, Any] | None] | None = None,
    sources: Iterable[Id | None] | None = None,
    payloads: Iterable[bytes | None] | None = None,
) -> Rows:
    """Check and convert a batch, naming the row at fault. The index checks the vectors' values."""
    names = stored_ids(ids)
    array = matching_vectors(vectors, len(names))

    def column(name: str, values: Any) -> list[Any]:
        listed = [None] * len(names) if values is None else as_list(name, values)
        if len(listed) != len(names):
            raise InvalidArgumentError(f"got {len(names)} ids but {len(listed)} {name}")
        return listed

    batch = Rows([], array, [])
    given = {"texts": texts, "metadatas": metadatas, "sources": sources, "payloads": payloads}
    records = zip(names, *map(column, given, given.values()), strict=True)
    for row, (name, text, metadata, source, payload) in enumerate(giving_way(records)):
        if metadata is not None and not isinstance(metadata, (dict, Mapping)):
            raise InvalidArgumentError(f"metadata {row} must be a dict, not {metadata!r:.80}")
        converted = _metadata.convert(metadata or {}, f"metadata {row}")
        serialised = _field("metadata", row, _metadata.dumps(converted), str)
        batch.metadatas.append(converted)
        batch.rows.append(
            Row(
                name,
                None if source is None else to_stored(id_text(source, "source", row)),
                _field("text", row, text, str),
                serialised,
                _field("payload", row, payload, bytes),
            )
        )
    return batch


def check_records(records: list[Record], vectors: Any = None) -> Rows:
    """As `check_rows`. Without `vectors`, the batch has vectors of no dimensions."""
    return check_rows(
        [record.id for record in records],
        np.empty((len(records), 0), np.float32) if vectors is None else vectors,
        [record.text for record in records],
        [record.metadata for record in records],
        [record.source for record in records],
        [record.payload for record in records],
    )


def _field(noun: str, row: int, value: Any, kind: type[str] | type[bytes]) -> Any:
    if value is None:
        return None
    if not isinstance(value, kind):
        raise InvalidArgumentError(
            f"{noun} {row} must be {kind.__name__}, not {type(value).__name__}"
        )
    if len(value) > MAX_FIELD_LENGTH:
        raise InvalidArgumentError(f"{noun} {row} is longer than the limit of {MAX_FIELD_LENGTH:,}")
    return to_stored(value) if isinstance(value, str) else value

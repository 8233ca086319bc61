"""Reads one field: out of a record in hand, or out of all the stored ones."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lvqstore import _native
from lvqstore._errors import CorruptionError
from lvqstore._filters._tree import ID, SOURCE, SOURCE_OR, Field
from lvqstore._filters._values import MISSING
from lvqstore._records import Keys, _metadata, from_stored
from lvqstore._storage import Connection, Connections, _field_scan, _record_table
from lvqstore._system import _waiting


class Chunk(NamedTuple):
    """The record with `keys[i]` has `values[places[i]]`."""

    keys: Keys
    places: NDArray[np.intp]
    values: list[Any]


def _prefers_source(field: Field) -> bool:
    return isinstance(field, str) and field.startswith(SOURCE_OR)


def _paths(field: Field) -> list[tuple[str, ...]]:
    """The first of these that a record has is the field."""
    if not isinstance(field, str):
        return [field]
    if _prefers_source(field):
        return [(field.removeprefix(SOURCE_OR),)]
    return [(field,), tuple(field.split("."))] if "." in field else [(field,)]


def names_of(field: Field) -> set[str]:
    """Give the top-level keys of the metadata on which the field depends."""
    return set() if field in (ID, SOURCE) else {key for path in _paths(field) for key in path[:1]}


def values_in(field: Field, records: list[tuple[Any, Any, dict[str, Any]]]) -> list[Any]:
    """Each record is its stored id, its stored source, and its metadata."""
    if field in (ID, SOURCE):
        own = [record[field == SOURCE] for record in records]
        return [MISSING if value is None else from_stored(value) for value in own]
    paths = _paths(field)

    def value_in(metadata: dict[str, Any]) -> Any:
        for path in paths:
            value: Any = metadata
            for key in path:
                value = value.get(key, MISSING) if type(value) is dict else MISSING
            if value is not MISSING:
                return value
        return MISSING

    if _prefers_source(field):
        return [value_in(m) if source is None else from_stored(source) for _, source, m in records]
    return [value_in(metadata) for _, _, metadata in records]


def stored(
    connections: Connections, field: Field, after: int, last: int, among: Keys | None = None
) -> Iterator[Chunk]:
    """Yield the field of the records with keys in (after, last]. It needs no transaction.

    `among` narrows them down to a few thousand.
    """
    while after < last and len((chunk := connections.run(_read, field, after, last, among)).keys):
        yield chunk
        after = int(chunk.keys[-1])
        _waiting.poll()


def _read(connection: Connection, field: Field, after: int, last: int, among: Keys | None) -> Chunk:
    if _prefers_source(field):
        keys, places, values = _read(connection, SOURCE, after, last, among)
        rest = _read(connection, _paths(field)[0], after, last, keys[places == 0])
        places[keys.searchsorted(rest.keys)] = len(values) + rest.places
        return Chunk(keys, places, values + rest.values)
    column = {ID: "id", SOURCE: "source"}.get(field, "metadata")  # type: ignore[arg-type]
    keys, texts = _field_scan.json_texts(connection, column, after, last, among)
    paths = _paths(field) if column == "metadata" else [()]
    places, distinct = _native.json_fields(texts, [list(map(_metadata.text_of, p)) for p in paths])
    if len(places) != len(keys):
        raise CorruptionError("a record's stored metadata is damaged")
    values = [MISSING, *_metadata.value_of(distinct)]
    undecided = keys[places < 0].tolist()
    places[places < 0] = 0  # It may have been deleted since.
    rows = _record_table.rows_of(connection, undecided)
    records = [(i, s, _metadata.loads(m)) for i, s, _, m, _ in rows.values()]
    places[keys.searchsorted(list(rows))] = len(values) + np.arange(len(rows))
    return Chunk(keys, places, values + values_in(field, records))

"""Decides which of a file's columns hold which parts of a record. docs/command.md has the rules."""

import json
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import pyarrow as pa

from lvqstore._cli._parquet import HEADER_KEY, ColumnNames, _values
from lvqstore._errors import InvalidArgumentError

_UNNAMED_INDEX = re.compile(r"__index_level_\d+__")  # As pandas calls it.


class Layout(NamedTuple):
    parts: dict[str, str]  # By a field of a JSON line, such as "id", the column that holds it.
    others: list[str]  # Each of these columns becomes a key of the metadata.
    ranges: dict[str, range]  # The columns that pandas describes, and does not store.


def header_in(schema: Any) -> dict[str, Any]:
    """Give the header of a file that `export` wrote; of any other, an empty one."""
    return _note(schema, HEADER_KEY)


def layout_of(schema: Any, given: ColumnNames, skipped: Sequence[str]) -> Layout:
    ranges = _range_indexes(schema)
    names = [*schema.names, *ranges]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InvalidArgumentError(f"two columns are named {repeated[0]!r}")
    chosen = {part: name for part, name in given._asdict().items() if name is not None}
    for name in (*chosen.values(), *skipped):
        if name not in names:
            raise InvalidArgumentError(f"there is no column {name!r}; {_listing(names)}")
    free = [name for name in names if name not in (*skipped, *chosen.values())]
    usual = _usual_names(schema, free)
    parts = {part: name for part, name in usual.items() if name in free} | chosen
    for part in ("id", "vector"):
        if part not in parts:
            raise InvalidArgumentError(
                f"name the column of each record's {part} with --{part}-column; {_listing(names)}"
            )
    _require_numbers(schema, parts["vector"])
    taken = {*skipped, *parts.values()} - {chosen.get("source")}
    others = [name for name in names if name not in taken and not _UNNAMED_INDEX.fullmatch(name)]
    return Layout(parts, others, ranges)


def _usual_names(schema: Any, free: list[str]) -> dict[str, str]:
    usual = {part: part for part in ("id", "vector", "text", "metadata")}
    items = {field.name: _values.item_type(field.type) for field in schema if field.name in free}
    floats = [name for name, item in items.items() if pa.types.is_floating(item)]
    if "vector" not in free and len(floats) == 1:
        usual["vector"] = floats[0]
    if "metadata" in free:  # It is laid out as an export is. Otherwise these are common keys.
        usual |= {"source": "source", "payload": "payload"}
    renamed = header_in(schema).get("columns")
    return (
        usual | {p: n for p, n in renamed.items() if p in usual} if type(renamed) is dict else usual
    )


def _require_numbers(schema: Any, name: str) -> None:
    kind = schema.field(name).type if name in schema.names else pa.int64()
    if not (pa.types.is_floating(item := _values.item_type(kind)) or pa.types.is_integer(item)):
        raise InvalidArgumentError(f"the column {name!r} holds {kind}, not lists of numbers")


def _range_indexes(schema: Any) -> dict[str, range]:
    return {
        index["name"]: range(index["start"], index["stop"], index["step"])
        for index in _note(schema, b"pandas").get("index_columns", ())
        if isinstance(index, dict) and index.get("name") not in (None, *schema.names)
    }


def _note(schema: Any, key: bytes) -> dict[str, Any]:
    try:
        return dict(json.loads((schema.metadata or {}).get(key, b"{}")))
    except (ValueError, TypeError) as error:
        raise InvalidArgumentError(f"its {key.decode()} metadata is damaged: {error}") from None


def _listing(names: list[str]) -> str:
    return f"the columns are {', '.join(map(repr, names)):.400}"

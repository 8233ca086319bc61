"""Decides which of a file's columns hold which parts of a record. docs/command.md has the rules."""

import json
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import pyarrow as pa

from lvqstore._cli._parquet import HEADER_KEY, ColumnNames, _values
from lvqstore._errors import InvalidArgumentError
from lvqstore._system import _warnings

_UNNAMED_INDEX = re.compile(r"__index_level_\d+__")  # As pandas calls it.
# pandas writes a column that has only None as the last of these.
_PAYLOAD_TYPES = (pa.binary(), pa.large_binary(), pa.binary_view(), pa.null())


class Layout(NamedTuple):
    parts: dict[str, str]  # By a field of a JSON line, such as "id", the column that holds it.
    others: list[str]  # Each of these columns becomes a key of the metadata.
    ranges: dict[str, range]  # The columns that pandas describes, and does not store.
    pandas_types: dict[str, str]  # By column, also of those that only the folders' names hold.


def header_in(schema: Any) -> dict[str, Any]:
    """Give the header of a file that `export` wrote; of any other, an empty one."""
    return _note(schema, HEADER_KEY)


def layout_of(
    schema: Any, rows: int, given: ColumnNames, skipped: Sequence[str], *, has_ids: bool
) -> Layout:
    pandas = _note(schema, b"pandas")
    ranges = _range_indexes(pandas, schema, rows)
    names = [*schema.names, *ranges]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InvalidArgumentError(f"two columns are named {repeated[0]!r}")
    parts = _parts_of(schema, names, given, skipped, has_ids=has_ids)
    taken = {name for part, name in parts.items() if part != "source" or _is_export(schema)}
    taken.update(skipped)
    others = [n for n in names if n not in taken and not _UNNAMED_INDEX.fullmatch(n)]
    if "text" not in (*parts, *skipped):
        _warn_of_no_text([f.name for f in schema if f.name in others and _values.is_string(f.type)])
    return Layout(parts, others, ranges, _pandas_types(pandas))


def _parts_of(
    schema: Any, names: list[str], given: ColumnNames, skipped: Sequence[str], *, has_ids: bool
) -> dict[str, str]:
    """Take the columns that the user named, and for the other parts those with the usual names."""
    chosen = {part: name for part, name in given._asdict().items() if name is not None}
    for name in chosen.values():
        require_column(name, names)
    used = {name for part, name in chosen.items() if part != "source"}  # That may have two uses.
    free = [name for name in names if name not in used and name not in skipped]
    usual = _usual_names(schema, free)
    parts = {p: n for p, n in usual.items() if n in free and (has_ids or p != "id")} | chosen
    if "vector" not in parts or (has_ids and "id" not in parts):
        advice = "id with --id-column, or number the rows with --id-prefix"
        advice = advice if "vector" in parts else "vector with --vector-column"
        raise InvalidArgumentError(f"name the column of each record's {advice}; {_listing(names)}")
    _require_numbers(schema, parts["vector"])
    return parts


def _pandas_types(pandas: dict[str, Any]) -> dict[str, str]:
    described = (column for column in pandas.get("columns", ()) if isinstance(column, dict))
    return {column.get("field_name", ""): str(column.get("numpy_type")) for column in described}


def _warn_of_no_text(candidates: list[str]) -> None:
    if candidates:
        _warnings.warn(
            "no column is named 'text', so the records have none; --text-column may name one of "
            f"{', '.join(map(repr, candidates)):.400}"
        )


def require_column(name: str, names: list[str]) -> None:
    if name not in names:
        raise InvalidArgumentError(f"there is no column {name!r}; {_listing(names)}")


def _is_export(schema: Any) -> bool:
    """Also if another tool has rewritten it, and dropped the header."""
    has_payloads = "payload" in schema.names and schema.field("payload").type in _PAYLOAD_TYPES
    return has_payloads and "metadata" in schema.names


def _usual_names(schema: Any, free: list[str]) -> dict[str, str]:
    usual = {part: part for part in ("id", "vector", "text", "metadata")}
    items = {field.name: _values.item_type(field.type) for field in schema if field.name in free}
    floats = [name for name, item in items.items() if pa.types.is_floating(item)]
    if "vector" not in free and len(floats) == 1:
        usual["vector"] = floats[0]
    if _is_export(schema):  # In any other file these are common keys of the metadata.
        usual |= {"source": "source", "payload": "payload"}
    renamed = header_in(schema).get("columns")
    return (
        usual | {p: n for p, n in renamed.items() if p in usual} if type(renamed) is dict else usual
    )


def _require_numbers(schema: Any, name: str) -> None:
    kind = schema.field(name).type if name in schema.names else pa.int64()
    numbers = (pa.types.is_floating, pa.types.is_integer, pa.types.is_decimal)
    if not any(is_kind(_values.item_type(kind)) for is_kind in numbers):
        raise InvalidArgumentError(f"the column {name!r} holds {kind}, not lists of numbers")


def _range_indexes(pandas: dict[str, Any], schema: Any, rows: int) -> dict[str, range]:
    """Each file that is cut from a frame describes the whole frame's range, which is of no use."""
    ranges = {}
    for index in pandas.get("index_columns", ()):
        if isinstance(index, dict) and index.get("name") not in (None, *schema.names):
            name, values = str(index["name"]), range(index["start"], index["stop"], index["step"])
            if len(values) == rows:
                ranges[name] = values
            else:
                _warnings.warn(
                    f"the pandas index {name!r} is left out, since the file has only part of its "
                    "frame; call reset_index() before writing"
                )
    return ranges


def _note(schema: Any, key: bytes) -> dict[str, Any]:
    try:
        return dict(json.loads((schema.metadata or {}).get(key, b"{}")))
    except (ValueError, TypeError) as error:
        raise InvalidArgumentError(f"its {key.decode()} metadata is damaged: {error}") from None


def _listing(names: list[str]) -> str:
    return f"the columns are {', '.join(map(repr, names)):.400}"

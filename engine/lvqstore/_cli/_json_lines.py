"""The lines of an export: a header for each store, then its records and entries.

docs/command.md and docs/format.md describe them.
"""

import base64
import binascii
import io
import json
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lvqstore._errors import FormatVersionError, InvalidArgumentError
from lvqstore._records import Record, Rows, check_rows
from lvqstore._storage import Entry, _settings

_VERSIONS = (1, 2, 3)
# Version 3 added these options. Their defaults are left out.
_UNSAID = {"keyword_fields": (), "alpha": None, "originals": "float32"}
_FIELDS = ("id", "vector", "text", "metadata", "source", "payload")
_ENTRY_FIELDS: dict[str, Any] = {
    "space": str,
    "key": str,
    "value": str,
    "tag": str | float | None,
    "time": float | None,
    "follows_record": bool | None,
}

Line = tuple[str, dict[str, Any]]  # Its place, such as "line 7", and its object.

_GZIP = b"\x1f\x8b"  # How such a file starts.


class Header(NamedTuple):
    options: dict[str, Any]
    records: int | None = None  # How many are promised.
    entries: int = 0
    collections: int = 0  # In the first header: how many more follow.
    name: str = ""  # In those: the folder's.
    own_name: str = ""  # The one that it is opened by, if that is another.
    is_erased: bool = False  # It was erased during the export, so nothing follows.


def header_line(header: Header) -> dict[str, Any]:
    """It names the earliest version that can hold the store."""
    more = {"entries": header.entries, "collections": header.collections, "collection": header.name}
    more |= {"name": header.own_name, "erased": header.is_erased}
    more = {key: value for key, value in more.items() if value}
    options = dict(item for item in header.options.items() if item not in _UNSAID.items())
    return {
        "lvqstore": 3 if header.own_name or options.keys() & _UNSAID else 2 if more else 1,
        "options": options,
        "count": header.records,
        **more,
    }


def record_line(record: Record, vector: Any) -> dict[str, Any]:
    payload = None if record.payload is None else base64.b64encode(record.payload).decode()
    values = (record.id, vector.tolist(), record.text, record.metadata, record.source, payload)
    return {name: value for name, value in zip(_FIELDS, values, strict=True) if value is not None}


def entry_line(space: str, entry: Entry) -> dict[str, Any]:
    fields = entry._asdict() | {"value": base64.b64encode(entry.value).decode()}
    return {"space": space} | {k: v for k, v in fields.items() if v is not None and v is not False}


def read_lines(file: io.BufferedReader) -> Iterator[Line]:
    """Parse UTF-8, UTF-16 or UTF-32, with any line ends. Blank lines are passed over."""
    if file.peek(2).startswith(_GZIP):
        raise InvalidArgumentError("the file is compressed; pipe it through gunzip")
    encoding = json.detect_encoding(file.peek(4)[:4])
    errors = "surrogateescape" if encoding.startswith("utf-8") else "strict"
    number = 0
    try:
        with io.TextIOWrapper(file, encoding, errors) as texts:
            for number, text in enumerate(texts, 1):
                if text := text.strip().lstrip("\ufeff"):
                    yield f"line {number}", _parse(number, text)
    except UnicodeError as error:
        raise InvalidArgumentError(f"past line {number}: not valid {encoding}: {error}") from None


def _parse(number: int, text: str) -> dict[str, Any]:
    try:
        line = json.loads(text.encode())
    except UnicodeError:
        raise InvalidArgumentError(f"line {number} is not UTF-8; save the file as UTF-8") from None
    except (ValueError, RecursionError) as error:
        reason = getattr(error, "msg", error)
        raise InvalidArgumentError(f"line {number} is not valid JSON: {reason}") from None
    if not isinstance(line, dict):
        raise InvalidArgumentError(f"line {number} is not a JSON object")
    return line


def header_of(place: str, line: dict[str, Any]) -> Header:
    if line["lvqstore"] not in _VERSIONS:
        raise FormatVersionError(
            f"{place} names export format {line['lvqstore']!r}; this reads {_VERSIONS[-1]}"
        )
    line = {field: value for field, value in line.items() if value is not None}  # Null is absent.
    try:
        options = _settings.checked(**line.get("options", {}))
    except (KeyError, TypeError, InvalidArgumentError) as error:
        raise InvalidArgumentError(f"{place} has a bad option: {error}") from None
    counts = [line.get(name) for name in ("count", "entries", "collections")]
    records, entries, collections = (n if isinstance(n, int) else None for n in counts)
    name, own_name = (str(line.get(field, "")) for field in ("collection", "name"))
    is_erased = line.get("erased") is True
    return Header(options, records, entries or 0, collections or 0, name, own_name, is_erased)


def row_of(line: dict[str, Any]) -> Rows:
    """A line made from Parquet has an array for its vector, and bytes for its payload."""
    if unknown := sorted(line.keys() - _FIELDS):
        raise InvalidArgumentError(f"unknown field {unknown[0]!r}; known are {', '.join(_FIELDS)}")
    if "id" not in line or not isinstance(line.get("vector"), list | np.ndarray):
        raise InvalidArgumentError('a record needs an "id" and a "vector" that is a list')
    if not isinstance(payload := line.get("payload"), bytes | None):
        payload = _bytes_of(payload, "payload")
    id_, vector, text, metadata, source = ([line.get(name)] for name in _FIELDS[:5])
    return check_rows(id_, vector, text, metadata, source, [payload])  # type: ignore[arg-type]


def entry_of(line: dict[str, Any]) -> tuple[str, Entry]:
    if unknown := sorted(line.keys() - _ENTRY_FIELDS):
        raise InvalidArgumentError(f"unknown field {unknown[0]!r} in an entry")
    for name, kind in _ENTRY_FIELDS.items():
        if not isinstance(line.get(name), kind):
            raise InvalidArgumentError(f"an entry's {name!r} cannot be {line.get(name)!r:.80}")
    value, follows = _bytes_of(line["value"], "value"), bool(line.get("follows_record"))
    return line["space"], Entry(line["key"], value, line.get("tag"), line.get("time"), follows)


def _bytes_of(text: Any, noun: str) -> bytes:
    try:
        return base64.b64decode(text, validate=True)
    except (binascii.Error, TypeError, ValueError):
        raise InvalidArgumentError(f"the {noun} is not base64") from None

"""The one rule by which metadata becomes JSON. docs/collection.md states it."""

import datetime
import enum
import json
import math
import uuid
from collections.abc import Mapping, Set
from pathlib import PurePath
from typing import Any

import numpy as np

from lvqstore._errors import CorruptionError, InvalidArgumentError

MAX_NESTING = 64

_PLAIN = frozenset({str, int, bool, type(None)})
_encode = json.JSONEncoder(ensure_ascii=False, separators=(",", ":"), check_circular=False).encode
_decode = json.JSONDecoder().raw_decode


def convert(value: Any, where: str, depth: int = 0) -> Any:
    """Give a copy made of JSON types alone. `where` names the value in errors."""
    if type(value) in _PLAIN:
        return value
    if isinstance(value, float | np.floating):
        return float(value) if math.isfinite(value) else None
    if depth > MAX_NESTING:
        raise InvalidArgumentError(f"{where:.80} is nested more than {MAX_NESTING} levels deep")
    if isinstance(value, Mapping):
        return {
            _key(key, where): item
            if type(item) in _PLAIN
            else convert(item, f"{where}[{key!r}]", depth + 1)
            for key, item in value.items()
        }
    if isinstance(value, list | tuple):
        return [convert(item, where, depth + 1) for item in value]
    if isinstance(value, Set):
        items = [convert(item, where, depth + 1) for item in value]
        try:
            return sorted(items)
        except TypeError:
            return sorted(items, key=_encode)
    return convert(_simplify(value, where), where, depth + 1)


def _key(key: Any, where: str) -> str:
    if not isinstance(key, str):
        raise InvalidArgumentError(f"{where} has the key {key!r}, which is not a string")
    return str.__str__(key)


def _simplify(value: Any, where: str) -> Any:
    if isinstance(value, enum.Enum):
        return value.value
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat() if value == value else None  # pandas' NaT differs from itself.
    if isinstance(value, np.datetime64 | np.ndarray) and value.dtype == "datetime64[ns]":
        return value.astype("datetime64[us]").tolist()  # Nanoseconds would become an integer.
    if isinstance(value, np.generic | np.ndarray) and value.dtype.kind not in "cm":
        return value.tolist()
    if isinstance(value, PurePath | uuid.UUID):
        return str(value)
    if isinstance(value, str):
        return str.__str__(value)
    if isinstance(value, int):
        return int(value)
    raise InvalidArgumentError(f"{where} is a {type(value).__name__}, which cannot be stored")


def dumps(metadata: dict[str, Any]) -> str | None:
    """Serialise converted metadata; empty metadata is stored as NULL."""
    try:
        return _encode(metadata) if metadata else None
    except ValueError as error:  # An integer of thousands of digits.
        raise InvalidArgumentError(f"metadata cannot be stored: {error}") from None


def loads(stored: str | None) -> dict[str, Any]:
    try:
        return {} if stored is None else _decode(stored)[0]
    except (ValueError, TypeError) as error:
        raise CorruptionError(f"a record's stored metadata is damaged: {error}") from None

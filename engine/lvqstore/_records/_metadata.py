"""The one rule by which metadata becomes JSON. docs/collection.md states it."""

import datetime
import decimal
import enum
import json
import math
import numbers
import sys
import uuid
from collections import Counter
from collections.abc import Mapping, Sequence, Set
from contextlib import suppress
from pathlib import PurePath
from typing import Any, cast

import msgspec
import numpy as np

from lvqstore._errors import CorruptionError, InvalidArgumentError

MAX_NESTING = 64

_PLAIN = frozenset({str, int, bool, type(None)})
_TEXT = frozenset({str})
_encode = json.JSONEncoder(ensure_ascii=False, separators=(",", ":"), check_circular=False).encode
_decode = json.JSONDecoder().raw_decode
_decode_quickly = msgspec.json.Decoder().decode


def convert(value: Any, where: str, depth: int = 0) -> Any:
    """Give a copy made of JSON types alone. `where` names the value in errors."""
    if type(value) in _PLAIN:
        return value
    if type(value) is dict and depth == 0 and _is_flat(value):
        return value.copy()
    if isinstance(value, float | np.floating):
        return float(value) if math.isfinite(value) else None
    if depth > MAX_NESTING:
        raise InvalidArgumentError(f"{where:.80} is nested more than {MAX_NESTING} levels deep")
    if isinstance(value, Mapping):
        converted = {
            key if type(key) is str else key_text(key, where): item
            if type(item) in _PLAIN
            else convert(item, f"{where}[{key!r}]", depth + 1)
            for key, item in value.items()
        }
        if len(converted) < len(value):
            [(key, _)] = Counter(key_text(key, where) for key in value).most_common(1)
            raise InvalidArgumentError(f"{where} has two keys that both become {key!r}")
        return converted
    if isinstance(value, list | tuple):
        return [convert(item, where, depth + 1) for item in value]
    if isinstance(value, Set):
        items = [convert(item, where, depth + 1) for item in value]
        try:
            return sorted(items)
        except TypeError:
            return sorted(items, key=_encode)
    return convert(_simplify(value, where), where, depth + 1)


def _is_flat(mapping: dict[Any, Any]) -> bool:
    return _TEXT.issuperset(map(type, mapping)) and _PLAIN.issuperset(map(type, mapping.values()))


def key_text(key: Any, where: str) -> str:
    """A key is converted as a value is, and a number is then written out."""
    if isinstance(key, str):
        return str.__str__(key)
    with suppress(InvalidArgumentError):
        plain = convert(key, where)
        if type(plain) in (str, int, float):
            return str(int(plain) if type(plain) is float and plain.is_integer() else plain)
    raise InvalidArgumentError(
        f"{where} has the key {key!r:.80}, which is not a string or a number"
    )


def _simplify(value: Any, where: str) -> Any:
    if isinstance(value, enum.Enum):
        return value.value
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat() if value == value else None  # pandas' NaT differs from itself.
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if isinstance(value, np.generic | np.ndarray) and value.dtype.kind != "c":
        return _from_numpy(value, where)
    if isinstance(value, PurePath | uuid.UUID):
        return str(value)
    if isinstance(value, str):
        return str.__str__(value)
    if isinstance(value, numbers.Real | decimal.Decimal):
        return _from_real(value, where)
    if pandas := sys.modules.get("pandas"):  # No pandas value exists unless it is imported.
        if value is pandas.NA:
            return None
        if isinstance(value, pandas.Period | pandas.Interval):
            return str(value)
        if isinstance(value, pandas.Series | pandas.Index | pandas.api.extensions.ExtensionArray):
            return value.tolist()
    raise InvalidArgumentError(f"{where} is a {type(value).__name__}, which cannot be stored")


def _from_numpy(value: Any, where: str) -> Any:
    if value.dtype.kind == "m":
        if np.datetime_data(value.dtype)[0] in ("Y", "M"):
            raise InvalidArgumentError(f"{where} is in months or years, which have no fixed length")
        return (value / np.timedelta64(1, "s")).tolist()
    if value.dtype == "datetime64[ns]":
        return value.astype("datetime64[us]").tolist()  # Nanoseconds would become an integer.
    return value.tolist()


def _from_real(value: Any, where: str) -> int | float | None:
    """A whole number stays exact; any other becomes the nearest float."""
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, decimal.Decimal) and not value.is_finite():
        return None
    try:
        nearest = float(value)
    except OverflowError:
        nearest = math.inf
    if math.isinf(nearest):
        raise InvalidArgumentError(f"{where} is too large a number to be stored")
    return int(value) if nearest.is_integer() and value == int(value) else nearest


def dumps(metadata: dict[str, Any]) -> str | None:
    """Serialise converted metadata; empty metadata is stored as NULL."""
    try:
        return _encode(metadata) if metadata else None
    except ValueError as error:  # An integer of thousands of digits.
        raise InvalidArgumentError(f"metadata cannot be stored: {error}") from None


def loads(stored: str | bytes | None, noun: str = "a record's stored metadata") -> dict[str, Any]:
    """Bytes are UTF-8, with any lone surrogates passed through."""
    try:
        return {} if stored is None else _decode_quickly(stored)
    except (ValueError, TypeError, RecursionError):  # It refuses lone surrogates.
        pass
    try:
        text = stored.decode(errors="surrogatepass") if type(stored) is bytes else stored
        return _decode(cast(str, text))[0]  # type: ignore[no-any-return]
    except (ValueError, TypeError, RecursionError) as error:
        raise CorruptionError(f"{noun} is damaged: {error}") from None


def loads_all(stored: Sequence[Any]) -> list[dict[str, Any]]:
    try:
        return list(map(_decode_quickly, stored))
    except (ValueError, TypeError, RecursionError):
        return list(map(loads, stored))


def text_of(value: Any) -> bytes:
    """Serialise one converted value."""
    return (str(value) if type(value) is int else _encode(value)).encode(errors="surrogatepass")


def value_of(text: bytes) -> Any:
    return loads(text)

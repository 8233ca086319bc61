"""Turns an Arrow array into Python values, which are then converted as all metadata is."""

import json
from importlib import import_module
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lvqstore._errors import InvalidArgumentError

_LISTS = (
    pa.ListType,
    pa.LargeListType,
    pa.FixedSizeListType,
    pa.ListViewType,
    pa.LargeListViewType,
)


def item_type(kind: Any) -> Any:
    """Give the type of a list's items, also inside an extension type; Arrow's null for no list."""
    kind = getattr(kind, "storage_type", kind)
    return kind.value_type if isinstance(kind, _LISTS) else pa.null()


def is_string(kind: Any) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def vectors_of(array: Any) -> list[Any]:
    """The array must be of lists of numbers."""
    array = getattr(array, "storage", array)
    flat = array.flatten()
    if array.null_count or flat.null_count:
        raise InvalidArgumentError("it is null" if array.null_count else "it has a null value")
    ends = pc.list_value_length(array).to_numpy().cumsum()
    numbers = flat.cast(pa.float64()) if pa.types.is_decimal(flat.type) else flat
    return np.split(numbers.to_numpy(), ends[:-1])


def values_of(array: Any) -> list[Any]:
    """A null becomes None, but a struct leaves out its null fields. Nothing here needs pandas."""
    kind = array.type
    if isinstance(kind, pa.DictionaryType):
        return values_of(array.dictionary_decode())
    if isinstance(kind, pa.JsonType):
        return [None if text is None else json.loads(text) for text in array.storage.to_pylist()]
    if isinstance(kind, pa.StructType):
        return _structs(array)
    if isinstance(kind, pa.MapType):
        pairs = array.cast(pa.list_(pa.struct([kind.key_field, kind.item_field])))
        keys, items = map(values_of, pairs.flatten().flatten())
        return list(map(_dict_of, _lists(pairs, zip(keys, items, strict=True))))
    if item_type(kind) != pa.null():
        array = getattr(array, "storage", array)
        return _lists(array, values_of(array.flatten()))
    if getattr(kind, "unit", None) == "ns":
        return _from_nanoseconds(array)
    return list(array.to_pylist())


def pandas_values_of(pandas_type: str, array: Any) -> list[Any]:
    """For periods and intervals, which the file holds as plain numbers."""
    try:
        pandas = import_module("pandas")
    except ModuleNotFoundError:
        raise InvalidArgumentError(f"install pandas to read {pandas_type}") from None
    values = pandas.api.types.pandas_dtype(pandas_type).__from_arrow__(array)
    return [None if pandas.isna(value) else value for value in values]


def _structs(array: Any) -> list[Any]:
    rows: list[Any] = [{} if is_valid else None for is_valid in array.is_valid().to_pylist()]
    for field, child in zip(array.type, array.flatten(), strict=True):
        for row, value in zip(rows, values_of(child), strict=True):
            if value is not None:
                row[field.name] = value
    return rows


def _lists(array: Any, flat: Any) -> list[Any]:
    remaining, lengths = iter(flat), pc.list_value_length(array).to_pylist()
    return [None if length is None else list(islice(remaining, length)) for length in lengths]


def _dict_of(pairs: list[tuple[Any, Any]] | None) -> dict[Any, Any] | None:
    if pairs is None:
        return None
    if len(mapping := dict(pairs)) < len(pairs):
        raise InvalidArgumentError("a map has the same key twice")
    return mapping


def _from_nanoseconds(array: Any) -> list[Any]:
    """Times keep their microseconds, as numpy's do. Durations become seconds."""
    kind, counts = array.type, array.cast(pa.int64()).to_pylist()
    if isinstance(kind, pa.DurationType):
        return [None if count is None else count / 10**9 for count in counts]
    coarser = pa.timestamp("us", kind.tz) if isinstance(kind, pa.TimestampType) else pa.time64("us")
    microseconds = [None if count is None else count // 1_000 for count in counts]
    return list(pa.array(microseconds, coarser).to_pylist())

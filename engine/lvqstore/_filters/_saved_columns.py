"""Columns as a snapshot's attachments; docs/format.md gives the bytes."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lvqstore import _native
from lvqstore._filters._column import Column, Frozen
from lvqstore._filters._range_keys import SCALES, Ordering, key_type
from lvqstore._filters._tree import Field
from lvqstore._filters._values import SavedValues, Values
from lvqstore._records import _parsing

_PREFIX = b"column "
_ALIGNMENT = 8
_TYPES = {"codes": "<i4", "digests": "<u4", "starts": "<i8", "texts": "|u1"}
_TYPES |= {name: key_type(scale).str for name, scale in SCALES.items()}
_TYPES |= {f"is {name}": "|b1" for name in SCALES}


def name_of(field: Field) -> bytes:
    return _PREFIX + json.dumps(field, ensure_ascii=False).encode(errors="surrogatepass")


def among(attachments: Mapping[bytes, _native.Attachment]) -> dict[Field, _native.Attachment]:
    found: dict[Field, _native.Attachment] = {}
    for name, attachment in attachments.items():
        if name.startswith(_PREFIX):
            with _parsing.snapshot_part("names of columns"):
                field = json.loads(name.removeprefix(_PREFIX))
                found[field if isinstance(field, str) else tuple(map(str, field))] = attachment
    return found


def encode(column: Frozen) -> bytes:
    """Only the values that a slot has are kept, so that those of deleted records leave the file."""
    used = np.flatnonzero(np.bincount(column.codes)[1:]) + 1
    values, old_codes = column.values.to_saved(used)
    old_codes = np.concatenate([[0], old_codes])
    new_codes = np.zeros(old_codes.max() + 1, np.int32)
    new_codes[old_codes] = np.arange(len(old_codes))
    arrays: dict[str, NDArray[Any]] = {"codes": new_codes[column.codes], **values._asdict()}
    for name, scale in SCALES.items():
        if scale in column.keys:
            keys, comparable = column.keys[scale]
            arrays |= {name: keys[old_codes], f"is {name}": comparable[old_codes]}
    shapes = [(name, array.dtype.str, len(array)) for name, array in arrays.items()]
    header = json.dumps(
        {"last_key": column.last_key, "updates": column.updates, "arrays": shapes}
    ).encode()
    parts = [len(header).to_bytes(_ALIGNMENT, "little"), header]
    parts += [array.tobytes() for array in arrays.values()]
    return b"".join(part + bytes(-len(part) % _ALIGNMENT) for part in parts)


def decode(data: NDArray[np.uint8]) -> Column:
    """The column's arrays are the given memory, until they change."""
    with _parsing.snapshot_part("filter column"):
        end = _ALIGNMENT + int.from_bytes(data[:_ALIGNMENT], "little")
        header, arrays = json.loads(data[_ALIGNMENT:end].tobytes()), {}
        for name, _, length in header["arrays"]:
            end += -end % _ALIGNMENT
            arrays[name] = np.frombuffer(data, _TYPES[name], _parsing.count(length), end)
            end += arrays[name].nbytes
        codes, saved = arrays["codes"], SavedValues(*(arrays[n] for n in SavedValues._fields))
        values = Values(saved)
        orderings: dict[Any, Ordering] = {}
        for name, scale in SCALES.items():
            if name in arrays:
                orderings[scale] = Ordering(scale, values, (arrays[name], arrays[f"is {name}"]))
        per_value = (a for name, a in arrays.items() if name not in ("codes", "digests", "texts"))
        if any(len(array) != len(values) for array in per_value):
            raise ValueError("its arrays differ in length")
        if codes.view(np.uint32).max(initial=0) >= len(values):
            raise ValueError("a code has no value")
        last_key, updates = map(_parsing.count, (header["last_key"], header.get("updates", 0)))
        return Column(codes, values, orderings, last_key, updates)

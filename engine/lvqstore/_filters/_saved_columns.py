"""Columns as a snapshot's attachments; docs/format.md gives the bytes."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lvqstore import _native
from lvqstore._errors import SnapshotDamageError
from lvqstore._filters._column import Column, Frozen
from lvqstore._filters._range_keys import SCALES, Ordering
from lvqstore._filters._tree import Field
from lvqstore._filters._values import SavedValues, Values

_PREFIX = b"column "
_ALIGNMENT = 8


def name_of(field: Field) -> bytes:
    return _PREFIX + json.dumps(field, ensure_ascii=False).encode(errors="surrogatepass")


def among(attachments: Mapping[bytes, _native.Attachment]) -> dict[Field, _native.Attachment]:
    found: dict[Field, _native.Attachment] = {}
    for name, attachment in attachments.items():
        if name.startswith(_PREFIX):
            field = json.loads(name.removeprefix(_PREFIX))
            found[field if isinstance(field, str) else tuple(field)] = attachment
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
    header = json.dumps({"last_key": column.last_key, "arrays": shapes}).encode()
    parts = [len(header).to_bytes(_ALIGNMENT, "little"), header]
    parts += [array.tobytes() for array in arrays.values()]
    return b"".join(part + bytes(-len(part) % _ALIGNMENT) for part in parts)


def decode(data: NDArray[np.uint8]) -> Column:
    """The column's arrays are the given memory, until they change."""
    try:
        end = _ALIGNMENT + int.from_bytes(data[:_ALIGNMENT], "little")
        header, arrays = json.loads(data[_ALIGNMENT:end].tobytes()), {}
        for name, kind, length in header["arrays"]:
            end += -end % _ALIGNMENT
            arrays[name] = np.frombuffer(data, kind, length, end)
            end += arrays[name].nbytes
        values = Values(SavedValues(*(arrays[name] for name in SavedValues._fields)))
        orderings: dict[Any, Ordering] = {
            scale: Ordering(scale, values, (arrays[name], arrays[f"is {name}"]))
            for name, scale in SCALES.items()
            if name in arrays
        }
        return Column(arrays["codes"], values, orderings, header["last_key"])
    except (ValueError, TypeError, KeyError) as error:
        raise SnapshotDamageError(f"a filter column is unreadable: {error}") from None

"""Entries' values and records' payloads as JSON."""

import json
from typing import Any

from lvqstore._errors import InvalidArgumentError
from lvqstore._records import _metadata

_encode = json.JSONEncoder(
    ensure_ascii=False, separators=(",", ":"), default=lambda v: _metadata.convert(v, "a value")
).encode


def to_json(value: Any) -> bytes:
    """What JSON lacks is converted as in metadata."""
    try:
        return _encode(value).encode(errors="surrogatepass")
    except (TypeError, ValueError, RecursionError) as error:
        raise InvalidArgumentError(f"cannot store the value as JSON: {error}") from None


def from_json(stored: bytes) -> Any:
    return _metadata.loads(stored, "a stored value")

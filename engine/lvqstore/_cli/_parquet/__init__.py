"""Parquet files, through pyarrow. Only the modules inside this one import that."""

import io
from importlib.util import find_spec
from typing import NamedTuple

from lvqstore._errors import InvalidArgumentError

HEADER_KEY = b"lvqstore"  # In an export's schema: its header, as in JSON Lines.


class ColumnNames(NamedTuple):
    """Which column holds each part of a record, where the user has said."""

    id: str | None = None
    vector: str | None = None
    text: str | None = None
    source: str | None = None


def begins(file: io.BufferedReader) -> bool:
    return file.peek(4)[:4] == b"PAR1"


def require_pyarrow() -> None:
    if find_spec("pyarrow") is None:
        raise InvalidArgumentError("Parquet needs pyarrow: install lvqstore's [parquet] extra")

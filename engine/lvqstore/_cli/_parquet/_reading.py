"""Reads a Parquet file, or a folder of them, as the lines that JSON Lines would give."""

import json
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from lvqstore._cli import _json_lines
from lvqstore._cli._json_lines import Header, Line
from lvqstore._cli._parquet import ColumnNames, _layout, _values
from lvqstore._cli._parquet._layout import Layout
from lvqstore._errors import InvalidArgumentError

_BATCH = 1_000
_BUFFER_BYTES = 2**20  # Without a buffer, pyarrow reads a row group's whole column at once.
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_BAD_VALUE = (ValueError, TypeError, OverflowError, RecursionError, pa.ArrowException)


class _Part(NamedTuple):
    file: Path | IO[bytes]
    name: str = ""  # Within its folder.

    @property
    def partition(self) -> dict[str, str]:
        """What the names of its folders, such as `year=2024`, say of all its rows."""
        pairs = (folder.partition("=") for folder in Path(self.name).parts[:-1])
        return {unquote(k): unquote(v) for k, equals, v in pairs if equals and v != _NULL_PARTITION}

    def place(self, row: int) -> str:
        return f"row {row}" + f" of {self.name}" * bool(self.name)


def read(
    source: Path | IO[bytes], names: ColumnNames, skipped: Sequence[str]
) -> tuple[Header, Iterator[Line]]:
    """A path must be a folder's. Every file's columns are checked before any row is read."""
    if not (isinstance(source, Path) or source.seekable()):
        raise InvalidArgumentError("Parquet cannot be read from a pipe; save it to a file first")
    parts = _parts_in(source) if isinstance(source, Path) else [_Part(source)]
    layouts, options, total = [], {}, 0
    for part in parts:
        with _opened(part) as file:
            schema, partition = file.schema_arrow, part.partition
            layouts.append(
                _layout.layout_of(schema, names, [n for n in skipped if n not in partition])
            )
            if header := _layout.header_in(schema):
                options = _json_lines.header_of("its header", {"lvqstore": None} | header).options
            total += file.metadata.num_rows
    pairs = zip(parts, layouts, strict=True)
    lines = (line for part, layout in pairs for line in _lines(part, layout, skipped))
    return Header(options, total), lines


def _parts_in(folder: Path) -> list[_Part]:
    """Names that start with `_` or `.` are a writer's own notes, such as `_SUCCESS`."""

    def files_in(parent: Path) -> Iterator[Path]:
        for name in sorted(os.listdir(parent)):
            if "=" in name or not name.startswith(("_", ".")):
                yield from files_in(parent / name) if (parent / name).is_dir() else [parent / name]

    parts = [_Part(file, file.relative_to(folder).as_posix()) for file in files_in(folder)]
    if not parts:
        raise InvalidArgumentError(f"there are no Parquet files in {folder}")
    return parts


@contextmanager
def _opened(part: _Part) -> Iterator[Any]:
    """Python opens the file: pyarrow would take some names for URLs."""
    prefix = f"{part.name}: " * bool(part.name)
    stream = part.file.open("rb") if isinstance(part.file, Path) else part.file
    try:
        yield pq.ParquetFile(
            stream, buffer_size=_BUFFER_BYTES, pre_buffer=False, page_checksum_verification=True
        )
    except InvalidArgumentError as error:
        raise InvalidArgumentError(f"{prefix}{error}") from None
    except (pa.ArrowException, OSError, UnicodeError) as error:
        if getattr(error, "errno", None):  # The system's, not the parser's.
            raise
        raise InvalidArgumentError(f"{prefix}not a whole Parquet file: {error}") from None
    finally:
        if stream is not part.file:
            stream.close()


def _batches(part: _Part, layout: Layout) -> Iterator[Any]:
    wanted = {*layout.parts.values(), *layout.others}
    with _opened(part) as file:
        # Given the name "a", pyarrow also reads a column named "a.b"; but it misses none.
        columns = [name for name in file.schema_arrow.names if name in wanted]
        for group in range(file.num_row_groups):
            yield from file.iter_batches(_BATCH, [group], columns, use_threads=False)


def _lines(part: _Part, layout: Layout, skipped: Sequence[str]) -> Iterator[Line]:
    done, partition = 0, {k: v for k, v in part.partition.items() if k not in skipped}
    for batch in _batches(part, layout):
        columns = {}
        for name in dict.fromkeys([*layout.parts.values(), *layout.others]):
            if name in layout.ranges:
                columns[name] = _from_range(layout.ranges[name], name, done, len(batch))
            else:
                convert = (
                    _values.vectors_of if name == layout.parts["vector"] else _values.values_of
                )
                columns[name] = _converted(batch.column(name), convert, name, part, done)
        for row in zip(*columns.values(), strict=True):
            cells, place = dict(zip(columns, row, strict=True)), part.place(done := done + 1)
            line = {field: cells[name] for field, name in layout.parts.items()}
            more = partition | {n: cells[n] for n in layout.others if cells[n] is not None}
            yield place, line | {"metadata": _merged(line.get("metadata"), more, place)}


def _from_range(values: range, name: str, start: int, count: int) -> list[Any]:
    if len(values) < start + count:
        raise InvalidArgumentError(f"the pandas index {name!r} is shorter than the file")
    return list(values[start : start + count])


def _converted(
    array: Any, convert: Callable[[Any], list[Any]], name: str, part: _Part, done: int
) -> list[Any]:
    """If the array has a bad value, halve it until that one is found."""
    try:
        return convert(array)
    except _BAD_VALUE as error:
        if (half := len(array) // 2) == 0:
            raise InvalidArgumentError(
                f"{part.place(done + 1)}, column {name!r}: {error}"
            ) from None
    first = _converted(array[:half], convert, name, part, done)
    return first + _converted(array[half:], convert, name, part, done + half)


def _merged(own: Any, more: dict[str, Any], place: str) -> dict[str, Any]:
    """`own` is from the column of metadata: a struct, a map, or JSON."""
    try:
        own = json.loads(own) if isinstance(own, str) else own
    except (ValueError, RecursionError) as error:
        raise InvalidArgumentError(f"{place}: the metadata is not valid JSON: {error}") from None
    if not isinstance(own := {} if own is None else own, dict):
        raise InvalidArgumentError(f"{place}: the metadata must be an object, not {own!r:.80}")
    if differing := [key for key in more if key in own and own[key] != more[key]]:
        raise InvalidArgumentError(
            f"{place}: the metadata and a column give {differing[0]!r} different values; "
            "leave one out with --skip-column"
        )
    return more | own

"""Reads a Parquet file, or a folder of them, as the lines that JSON Lines would give."""

import json
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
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
from lvqstore._records import _metadata

_BATCH = 1_000
_BUFFER_BYTES = 2**20  # Without a buffer, pyarrow reads a row group's whole column at once.
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_JSON_SCALAR = re.compile(r"(u?int|float)\d+|bool(ean)?", re.IGNORECASE)  # As pandas names them.
_BAD_VALUE = (ValueError, TypeError, KeyError, OverflowError, RecursionError, pa.ArrowException)


class _Part(NamedTuple):
    file: Path | IO[bytes]
    name: str = ""  # Within its folder.

    @property
    def partition(self) -> dict[str, str | None]:
        """What the names of its folders, such as `year=2024`, say of all its rows."""
        pairs = (folder.partition("=") for folder in Path(self.name).parts[:-1])
        return {
            unquote(k): None if v == _NULL_PARTITION else unquote(v) for k, eq, v in pairs if eq
        }

    def place(self, row: int) -> str:
        return f"row {row}" + f" of {self.name}" * bool(self.name)


def read(
    source: Path | IO[bytes],
    names: ColumnNames,
    skipped: Sequence[str],
    id_prefix: str | None = None,
) -> tuple[Header, Iterator[Line]]:
    """A path must be a folder's. Every file's columns are checked before any row is read."""
    if not (isinstance(source, Path) or source.seekable()):
        raise InvalidArgumentError("Parquet cannot be read from a pipe; save it to a file first")
    if id_prefix is not None and names.id is not None:
        raise InvalidArgumentError("give --id-column or --id-prefix, not both")
    parts = _parts_in(source) if isinstance(source, Path) else [_Part(source)]
    header, layouts = _survey(parts, names, skipped, has_ids=id_prefix is None)
    pairs = zip(parts, layouts, strict=True)
    lines = (line for part, layout in pairs for line in _lines(part, layout, skipped, names.source))
    if id_prefix is not None:
        lines = ((at, line | {"id": f"{id_prefix}{n}"}) for n, (at, line) in enumerate(lines, 1))
    return header, lines


def _survey(
    parts: list[_Part], names: ColumnNames, skipped: Sequence[str], *, has_ids: bool
) -> tuple[Header, list[Layout]]:
    """Read only the files' footers. Give what they say of the whole, and each one's layout."""
    layouts, known, options, total = [], dict[str, None](), dict[str, Any](), 0
    for part in parts:
        with _opened(part) as file:
            schema, rows = file.schema_arrow, file.metadata.num_rows
            columns = names._replace(source=None) if names.source in part.partition else names
            layouts.append(_layout.layout_of(schema, rows, columns, skipped, has_ids=has_ids))
            known |= dict.fromkeys([*schema.names, *layouts[-1].ranges, *part.partition])
            options, total = _agreed_options(options, _layout.header_in(schema)), total + rows
    for name in skipped:
        _layout.require_column(name, list(known))
    return Header(options, total), layouts


def _agreed_options(earlier: dict[str, Any], header: dict[str, Any]) -> dict[str, Any]:
    if not header:
        return earlier
    own = _json_lines.header_of("its header", {"lvqstore": None} | header).options
    if earlier and (differing := [n for n in earlier | own if earlier.get(n) != own.get(n)]):
        raise InvalidArgumentError(
            f"it is from a store with another {differing[0]} than the files before it; "
            "import them one at a time"
        )
    return own


def _parts_in(folder: Path) -> list[_Part]:
    """Hidden names are left out, and so are a writer's notes, such as `_SUCCESS`."""

    def files_in(parent: Path) -> Iterator[Path]:
        for name in sorted(os.listdir(parent)):
            if not name.startswith("." if "=" in name else (".", "_")):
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
            stream,
            buffer_size=_BUFFER_BYTES,
            pre_buffer=False,
            page_checksum_verification=True,
            coerce_int96_timestamp_unit="us",  # As nanoseconds, Spark's far dates would wrap round.
        )
    except InvalidArgumentError as error:
        raise InvalidArgumentError(f"{prefix}{error}") from None
    except pa.ArrowNotImplementedError as error:
        raise InvalidArgumentError(
            f"{prefix}pyarrow cannot read a column's type: {error}"
        ) from None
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


def _lines(
    part: _Part, layout: Layout, skipped: Sequence[str], source: str | None
) -> Iterator[Line]:
    done, partition = 0, _typed_partition(part, layout, skipped)
    shared = {"source": part.partition[source]} if source in part.partition else {}
    for batch in _batches(part, layout):
        columns = {
            name: list(layout.ranges[name][done : done + len(batch)])
            if name in layout.ranges
            else _converted(batch.column(name), _converter(name, layout), name, part, done)
            for name in dict.fromkeys([*layout.parts.values(), *layout.others])
        }
        for row in zip(*columns.values(), strict=True):
            cells, place = dict(zip(columns, row, strict=True)), part.place(done := done + 1)
            line = shared | {field: cells[name] for field, name in layout.parts.items()}
            more = partition | {n: cells[n] for n in layout.others if cells[n] is not None}
            metadata = _merged(line.get("metadata"), more, place)
            yield place, {"source": _document_of(metadata)} | line | {"metadata": metadata}


def _typed_partition(part: _Part, layout: Layout, skipped: Sequence[str]) -> dict[str, Any]:
    """A value stays a string, unless pandas has noted that it was a number or a boolean."""
    values: dict[str, Any] = {
        k: v for k, v in part.partition.items() if v is not None and k not in skipped
    }
    for name, text in values.items():
        if _JSON_SCALAR.fullmatch(layout.pandas_types.get(name, "")):
            with suppress(ValueError):
                values[name] = json.loads(text)
    return values


def _converter(name: str, layout: Layout) -> Callable[[Any], list[Any]]:
    if name == layout.parts["vector"]:
        return _values.vectors_of
    if (pandas_type := layout.pandas_types.get(name, "")).startswith(("period[", "interval[")):
        return partial(_values.pandas_values_of, pandas_type)
    return _values.values_of


def _document_of(metadata: dict[str, Any]) -> Any:
    """LlamaIndex's other stores flatten a node into its metadata, with its document's id."""
    document = metadata.get("ref_doc_id") if "_node_content" in metadata else None
    return None if document == "None" else document


def _converted(
    array: Any, convert: Callable[[Any], list[Any]], name: str, part: _Part, done: int
) -> list[Any]:
    """If the array has a bad value, halve it until that one is found."""
    try:
        return convert(array)
    except _BAD_VALUE as error:
        if (half := len(array) // 2) == 0:
            reason = f"unknown name {error}" if isinstance(error, KeyError) else error  # A zone's.
            raise InvalidArgumentError(
                f"{part.place(done + 1)}, column {name!r}: {reason}"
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
    if differing := [key for key in more if key in own and not _is_same(own[key], more[key])]:
        raise InvalidArgumentError(
            f"{place}: the metadata and a column give {differing[0]!r} different values; "
            "leave one out with --skip-column"
        )
    return more | own


def _is_same(value: Any, other: Any) -> bool:
    """As they would be stored."""
    with suppress(InvalidArgumentError):
        return bool(_metadata.convert(value, "") == _metadata.convert(other, ""))
    return False

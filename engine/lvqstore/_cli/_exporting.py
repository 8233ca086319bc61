"""Writes a folder's stores as JSON Lines, or one as Parquet; each as of one commit."""

import json
import os
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from typing import IO, Any

from lvqstore._cli import _json_lines
from lvqstore._cli._json_lines import Header
from lvqstore._cli._parquet import ColumnNames
from lvqstore._errors import InvalidArgumentError, LVQStoreError
from lvqstore._records import Floats, Record, to_record
from lvqstore._storage import (
    Connection,
    Connections,
    Settings,
    _commits,
    _entry_table,
    _named_collections,
    _record_table,
    _settings,
    _store_folder,
    _vector_table,
)
from lvqstore._store import Progress
from lvqstore._system import _warnings


def export(stores: dict[str, Path], out: IO[str], progress: Progress) -> None:
    def write(lines: Iterable[dict[str, Any]]) -> None:
        out.writelines(json.dumps(line, separators=(",", ":")) + "\n" for line in lines)

    def write_store(connection: Connection, header: Header) -> None:
        write(_lines(connection, header, progress))

    first = Header({}, 0, collections=len(stores.keys() - {""}))
    if "" not in stores:
        write([_json_lines.header_line(first)])
    for name, folder in stores.items():
        try:
            header, source = _inner_header(name, folder) if name else first, _connect(folder)
        except LVQStoreError:
            if not _store_folder.is_erased(name, folder):
                raise
            # The first header has counted it, so it still needs a header of its own.
            write([_json_lines.header_line(Header({}, name=name, is_erased=True))])
            continue
        with closing(source):
            source.read(write_store, header)


def export_parquet(
    stores: dict[str, Path], out: IO[bytes], names: ColumnNames, progress: Progress
) -> None:
    """Write the records of the folder's own store, and warn of all else that the folder holds."""
    from lvqstore._cli._parquet import _writing

    left_out = [f"the collection at {folder}" for name, folder in stores.items() if name]

    def write_store(connection: Connection) -> None:
        _writing.write(out, _described(connection, Header({})), _pages(connection, progress), names)
        left_out.extend(f"the side store {space!r}" for space in _entry_table.counts(connection))

    if "" not in stores:
        raise InvalidArgumentError(
            "a Parquet file holds one collection: give --collection, or export JSON Lines. "
            f"The folder has {'; '.join(left_out):.500}"
        )
    with closing(_connect(stores[""])) as source:
        source.read(write_store)
    if left_out:
        _warnings.warn(f"only JSON Lines holds what this file leaves out: {'; '.join(left_out)}")


def _connect(folder: Path) -> Connections:
    """A read-only connection restarts its work when a writer appears, which a stream cannot do."""
    return _store_folder.connect(folder, read_only=not os.access(folder, os.W_OK))


def _inner_header(name: str, folder: Path) -> Header:
    own_name = _named_collections.name_of(folder)
    return Header({}, name=name, own_name="" if own_name == folder.name else own_name)


def _described(connection: Connection, header: Header) -> Header:
    options, records = asdict(_settings.read(connection)), _commits.head(connection).records
    if _settings.is_undecided(connection):  # It has only those that `reconfigure` gave it.
        options = dict(item for item in options.items() if item not in asdict(Settings()).items())
    return header._replace(options=options, records=records)


def _pages(connection: Connection, progress: Progress) -> Iterator[tuple[list[Record], Floats]]:
    dim, done, total = _settings.read(connection).dim or 1, 0, _commits.head(connection).records
    for rows in _record_table.scan(connection, "id, source, text, metadata, payload"):
        vectors = _vector_table.in_order(connection, [row[0] for row in rows], dim)
        yield [to_record(row[1:]) for row in rows], vectors
        progress(done := done + len(rows), total)


def _lines(connection: Connection, header: Header, progress: Progress) -> Iterator[dict[str, Any]]:
    entries = sum(_entry_table.counts(connection).values())
    yield _json_lines.header_line(_described(connection, header)._replace(entries=entries))
    for records, vectors in _pages(connection, progress):
        yield from map(_json_lines.record_line, records, vectors)
    for space, entry in _entry_table.scan(connection):
        yield _json_lines.entry_line(space, entry)

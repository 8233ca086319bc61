"""Writes a folder's stores as JSON Lines, each as of one commit."""

import json
import os
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import IO, Any

from lvqstore._cli import _json_lines
from lvqstore._cli._json_lines import Header
from lvqstore._storage import (
    Connection,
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


def export(stores: dict[str, Path], out: IO[str], progress: Progress) -> None:
    def write(lines: Iterable[dict[str, Any]]) -> None:
        out.writelines(json.dumps(line, separators=(",", ":")) + "\n" for line in lines)

    def write_store(header: Header, connection: Connection) -> None:
        write(_lines(connection, header, progress))

    first = Header({}, 0, collections=len(stores.keys() - {""}))
    if "" not in stores:
        write([_json_lines.header_line(first)])
    for name, folder in stores.items():
        # A read-only connection restarts its work when a writer appears, which a stream cannot do.
        read_only = not os.access(folder, os.W_OK)
        with closing(_store_folder.connect(folder, read_only=read_only)) as source:
            source.read(partial(write_store, _inner_header(name, folder) if name else first))


def _inner_header(name: str, folder: Path) -> Header:
    own_name = _named_collections.name_of(folder)
    return Header({}, name=name, own_name="" if own_name == folder.name else own_name)


def _lines(connection: Connection, header: Header, progress: Progress) -> Iterator[dict[str, Any]]:
    settings, total = _settings.read(connection), _commits.head(connection).records
    options = asdict(settings)
    if _settings.is_undecided(connection):  # It has only those that `reconfigure` gave it.
        options = dict(item for item in options.items() if item not in asdict(Settings()).items())
    entries = sum(_entry_table.counts(connection).values())
    yield _json_lines.header_line(header._replace(options=options, records=total, entries=entries))
    done = 0
    for rows in _record_table.scan(connection, "id, source, text, metadata, payload"):
        vectors = _vector_table.in_order(connection, [row[0] for row in rows], settings.dim or 1)
        yield from map(_json_lines.record_line, (row[1:] for row in rows), vectors)
        progress(done := done + len(rows), total)
    for space, entry in _entry_table.scan(connection):
        yield _json_lines.entry_line(space, entry)

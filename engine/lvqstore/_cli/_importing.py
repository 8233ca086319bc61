"""Stores what an export holds. A bad line anywhere stores nothing."""

import json
import re
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import closing
from itertools import chain, groupby, islice
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from lvqstore._cli import _json_lines
from lvqstore._cli._json_lines import Header, Line
from lvqstore._errors import InvalidArgumentError
from lvqstore._handle import Handle
from lvqstore._records import Rows
from lvqstore._storage import (
    Entry,
    Settings,
    _commits,
    _entry_table,
    _named_collections,
    _record_table,
    _settings,
    _store_folder,
)
from lvqstore._store import Progress
from lvqstore._system import _files, _warnings

_BATCH = 1_000
_ROW_NUMBER = re.compile(r"^(\w+) 0\b")  # As in "vector 0 has…": each line is checked as row 0.

Section = tuple[Header, Iterator[Line]]  # One store's.
Batch = tuple[list[Rows], list[tuple[str, Entry]]]  # Records; and entries, with their spaces.


def import_lines(
    lines: Iterator[Line], folder: Path, given: dict[str, Any], progress: Progress
) -> tuple[int, int]:
    """Give the counts of records and of entries. Each store must take the `given` options."""
    first = list(islice(lines, 1))
    has_header = first and "lvqstore" in first[0][1]
    header = _json_lines.header_of(*first[0]) if has_header else Header({})
    if not header.collections:
        rest = lines if has_header else chain(first, lines)
        counts = import_store(header, rest, folder, given, progress)
        if header.name and header.name.rpartition("/")[2] != folder.name:
            _warnings.warn(
                f"the header names the collection {header.own_name or header.name!r:.80}, but its "
                f"records went into {folder}: for a file of one collection, --collection decides"
            )
        return counts
    # Each store has its own transaction, so all the lines are checked before the first begins.
    beside = next(parent for parent in (folder, *folder.parents) if parent.is_dir())
    with (
        _files.reporting(f"import into {folder}"),
        tempfile.TemporaryFile("w+", encoding="ascii", dir=beside, prefix=".") as copy,
    ):

        def copied(line: Line) -> Line:
            copy.write(json.dumps(line) + "\n")
            return line

        _check_all(_sections(map(copied, chain(first, lines))), folder, given, header.collections)
        copy.seek(0)
        return _import_each(_sections(map(json.loads, copy)), folder, given, progress)


def _import_each(
    sections: Iterable[Section], folder: Path, given: dict[str, Any], progress: Progress
) -> tuple[int, int]:
    counts: dict[Path, tuple[int, int]] = {}
    try:
        for header, lines in sections:
            first = list(islice(lines, 1))
            if first or header.options or (header.name and not header.is_erased):
                target = _store_folder.inner_folder(folder, header.name)
                counts[target] = import_store(header, chain(first, lines), target, given, progress)
    except BaseException:
        if counts:
            _warnings.warn(
                f"only {len(counts):,} of the file's collections were imported, up to "
                f"{list(counts)[-1]}; repeat the import for the rest"
            )
        raise
    return sum(records for records, _ in counts.values()), sum(n for _, n in counts.values())


def _sections(lines: Iterable[Line]) -> Iterator[Section]:
    start = ""

    def start_of(line: Line) -> str:
        nonlocal start
        start = line[0] if "lvqstore" in line[1] else start
        return start

    for _, part in groupby(lines, start_of):
        yield _json_lines.header_of(*next(part)), part  # noqa: B031


def _check_all(
    sections: Iterable[Section], folder: Path, given: dict[str, Any], promised: int
) -> None:
    names: set[str] = set()
    for header, lines in sections:
        if header.name in names:
            raise InvalidArgumentError(f"two headers name the collection {header.name!r}")
        names.add(header.name)
        target = _store_folder.inner_folder(folder, header.name)
        own_folder = _named_collections.folder_name_for(header.own_name)
        if header.own_name and own_folder != target.name:
            raise InvalidArgumentError(
                f'a header has "name": {header.own_name!r:.80}, so its "collection" must be '
                f"{own_folder!r}, not {header.name!r:.80}"
            )
        options = _options_for(target, header, given)
        settings = Settings(**options)
        if _store_folder.has_options(target):
            with closing(_store_folder.connect(target, read_only=True)) as connections:
                settings = connections.run(_settings.read)
            _settings.require_agreement(settings, options)
        for _ in _batches(lines, settings, header):
            pass
    _require_all("collections", promised, len(names - {""}), "collections")


def _options_for(folder: Path, header: Header, given: dict[str, Any]) -> dict[str, Any]:
    """An existing store keeps its encoding."""
    if _store_folder.has_options(folder):
        kept = {k: v for k, v in header.options.items() if k in ("metric", "embedding_model")}
        return kept | given
    encoding = Settings().changed(header.options).changed(given).encoding
    return options | {"encoding": encoding} if (options := header.options | given) else {}


def import_store(
    header: Header, lines: Iterator[Line], folder: Path, given: dict[str, Any], progress: Progress
) -> tuple[int, int]:
    """As `import_lines`, for the lines of one store."""
    is_new, options = not folder.exists(), _options_for(folder, header, given)
    try:
        with Handle(folder, Settings(**options) if options else None) as handle:
            shown = tqdm(
                lines, "reading", header.records, unit=" records", disable=None, leave=False
            )
            batches = _batches(shown, handle.agree_on(options), header)
            counts = _store_batches(handle, folder, header.own_name, batches, progress)
    except BaseException:
        if is_new:
            _store_folder.remove_if_unused(folder)
        raise
    if _named_collections.is_unreachable(folder):
        _warnings.warn(
            f"no collection's name leads to {folder}; to fill the collection {folder.name!r}, "
            "give the outer folder and --collection"
        )
    return counts


def _store_batches(
    handle: Handle, folder: Path, name: str, batches: Iterable[Batch], progress: Progress
) -> tuple[int, int]:
    read = entries = 0
    with handle.transaction(progress) as transaction:
        last_key = _commits.head(connection := transaction.connection).last_key
        if _named_collections.lacks_name(connection, folder, name):
            _named_collections.store_name(connection, name)
        for rows, listed in batches:
            if rows:
                transaction.upsert(_joined(rows, handle.model))
            if listed:
                _entry_table.put_copies(connection, listed)
            read, entries = read + len(rows), entries + len(listed)
        records = _record_table.count_after(connection, last_key)
    if records < read:
        _warnings.warn(
            f"{read - records:,} of the {read:,} records repeat an id; the last of each is kept"
        )
    return records, entries


def _batches(lines: Iterable[Line], settings: Settings, header: Header) -> Iterator[Batch]:
    """Check each line by itself, so that an error names it; and yield records and entries."""
    remaining, options, counts = iter(lines), None, [0, 0]
    while batch := list(islice(remaining, _BATCH)):
        rows, entries = [], []
        for place, line in batch:
            try:
                if "space" in line:
                    entries.append(_json_lines.entry_of(line))
                else:
                    rows.append(row := _json_lines.row_of(line))
                    options = options or settings.index_options(
                        settings.dim or row.vectors.shape[1]
                    )
                    options.check(row.vectors)
            except InvalidArgumentError as error:
                reason = _ROW_NUMBER.sub(r"\1", str(error))
                raise InvalidArgumentError(f"{place}: {reason}") from None
        counts = [counts[0] + len(rows), counts[1] + len(entries)]
        yield rows, entries
    _require_all("records", header.records or 0, counts[0], "count")
    _require_all("entries", header.entries, counts[1], "entries")


def _require_all(noun: str, promised: int, count: int, field: str) -> None:
    if count < promised:
        raise InvalidArgumentError(
            f"the file is cut short: its header counts {promised:,} {noun}, but {count:,} "
            f'follow. If you removed some on purpose, change "{field}" in that line'
        )


def _joined(singles: list[Rows], model: str | None) -> Rows:
    return Rows(
        [single.rows[0] for single in singles],
        np.vstack([single.vectors for single in singles]),
        [single.metadatas[0] for single in singles],
        model,
    )

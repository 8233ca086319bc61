"""The arguments of `export` and `import`, and the files and formats that they name."""

import argparse
import io
import sys
from pathlib import Path
from typing import IO, Any, cast

from lvqstore._cli import _exporting, _importing, _json_lines, _parquet
from lvqstore._cli._parquet import ColumnNames
from lvqstore._errors import InvalidArgumentError, StorageError
from lvqstore._handle import Handle
from lvqstore._storage import _named_collections, _settings, _store_folder
from lvqstore._store import Progress, _whole_folder
from lvqstore._system import _files
from lvqstore._vectors import _index_options, _originals


def add_export_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", nargs="?", default="-", help="or standard output")
    parser.add_argument(
        "--format", choices=("jsonl", "parquet"), metavar="F", help="%(choices)s; or by FILE's name"
    )
    _add_collection(parser)
    _add_column_names(parser)


def add_import_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        metavar="FILE",
        nargs="?",
        default="-",
        help="or a folder of Parquet files, or standard input",
    )
    parser.add_argument("--metric", choices=_index_options.METRICS, metavar="M", help="%(choices)s")
    parser.add_argument("--originals", choices=_originals.KINDS, metavar="O", help="%(choices)s")
    parser.add_argument("--language", metavar="L", help="of the texts, for keyword search")
    _add_collection(parser)
    columns = _add_column_names(parser)
    columns.add_argument(
        "--skip-column", action="append", default=[], metavar="C", help="leave this one out"
    )
    columns.add_argument("--id-prefix", metavar="P", help="number the rows for ids: P1, P2, ...")


def _add_collection(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--collection", metavar="NAME", help="a named collection in the folder")


def _folder(arguments: argparse.Namespace) -> Path:
    return _named_collections.folder_of(arguments.store, arguments.collection)


def _add_column_names(parser: argparse.ArgumentParser) -> "argparse._ArgumentGroup":
    group = parser.add_argument_group("Parquet's columns")
    for part in ColumnNames._fields:
        group.add_argument(f"--{part}-column", metavar="C", help=f"has each record's {part}")
    return group


def _column_names(arguments: argparse.Namespace, is_parquet: bool) -> ColumnNames:
    names = ColumnNames(*(getattr(arguments, f"{part}_column") for part in ColumnNames._fields))
    has_others = vars(arguments).get("skip_column") or vars(arguments).get("id_prefix") is not None
    if is_parquet:
        _parquet.require_pyarrow()
    elif names != ColumnNames() or has_others:
        raise InvalidArgumentError("only Parquet has columns to name, and this is JSON Lines")
    return names


def export(arguments: argparse.Namespace, progress: Progress) -> None:
    stores = _store_folder.all_stores(source := _folder(arguments))
    is_named_so = arguments.file.lower().endswith((".parquet", ".pq"))
    is_parquet = arguments.format == "parquet" if arguments.format else is_named_so
    names = _column_names(arguments, is_parquet)
    if not is_parquet:  # JSON Lines stands for the whole folder.
        _whole_folder.raise_any(_whole_folder.find_problems(source))

    def write(descriptor: int) -> None:
        if is_parquet:
            with open(descriptor, "wb", closefd=False) as binary:
                _exporting.export_parquet(stores, binary, names, progress)
        else:
            with open(descriptor, "w", encoding="ascii", newline="\n", closefd=False) as out:
                _exporting.export(stores, out, progress)

    if arguments.file != "-":
        target = _files.absolute(arguments.file)
        for folder in _store_folder.all_stores(arguments.store).values():
            _store_folder.refuse_own_file(folder, target)
        _files.write_for_user(target, write, _store_folder.most_private(stores.values()))
        return
    if sys.stdout is None:
        raise StorageError("cannot write to standard output: it is closed")
    with _files.reporting("write to standard output"):
        if is_parquet:
            _exporting.export_parquet(stores, sys.stdout.buffer, names, progress)
        else:
            if isinstance(sys.stdout, io.TextIOWrapper):
                sys.stdout.reconfigure(newline="\n")
            _exporting.export(stores, sys.stdout, progress)
        sys.stdout.flush()


def load(arguments: argparse.Namespace, progress: Progress) -> tuple[int, int]:
    """Give the counts of records and of entries."""
    counts, folder = _load(arguments, progress), _folder(arguments)
    if arguments.collection and _store_folder.has_options(folder):
        with Handle(folder) as handle:
            handle.note_name(arguments.collection)
    return counts


def _load(arguments: argparse.Namespace, progress: Progress) -> tuple[int, int]:
    """A file's first bytes tell its format."""
    path, is_piped = Path(arguments.file), arguments.file == "-"
    if not is_piped and path.is_dir():
        return _load_parquet(path, arguments, progress)
    with _files.reporting(f"read {arguments.file}"):
        file = cast(io.BufferedReader, sys.stdin.buffer if is_piped else path.open("rb"))
    with file:
        if _parquet.begins(file):
            return _load_parquet(file, arguments, progress)
        _column_names(arguments, is_parquet=False)
        lines = _json_lines.read_lines(file)
        return _importing.import_lines(lines, _folder(arguments), _options(arguments), progress)


def _load_parquet(
    source: Path | IO[bytes], arguments: argparse.Namespace, progress: Progress
) -> tuple[int, int]:
    names = _column_names(arguments, is_parquet=True)
    from lvqstore._cli._parquet import _reading

    header, lines = _reading.read(source, names, arguments.skip_column, arguments.id_prefix)
    return _importing.import_store(header, lines, _folder(arguments), _options(arguments), progress)


def _options(arguments: argparse.Namespace) -> dict[str, Any]:
    return _settings.checked(
        metric=arguments.metric, originals=arguments.originals, language=arguments.language
    )

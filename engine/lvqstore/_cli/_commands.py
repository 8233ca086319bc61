"""The `lvqstore` command: one function for each subcommand, and their parser."""

import argparse
import errno
import io
import json
import os
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple, TextIO, cast

from tqdm import tqdm

from lvqstore._cli import _check, _looking, _transfer
from lvqstore._errors import CorruptionError, LVQStoreError
from lvqstore._handle import Handle
from lvqstore._storage import _named_collections, _settings, _store_folder
from lvqstore._store import Progress, _whole_folder
from lvqstore._system import _files, _waiting
from lvqstore._vectors import _index_options, _originals

DAMAGED, FAILED = 1, 2  # Exit codes.


class _Outcome(NamedTuple):
    report: str | None  # Printed once the work is done, so that a failure to print spoils nothing.
    code: int = 0


@contextmanager
def _bar(label: str, *, counts: bool = True) -> Iterator[Progress]:
    """Shown on a terminal only. Without `counts`, it shows the time passing."""
    layout = None if counts else "{desc}: {elapsed}"
    with tqdm(desc=label, unit=" records", disable=None, leave=False, bar_format=layout) as bar:

        def show(done: int, total: int) -> None:
            bar.total = total or None
            bar.update(done - bar.n)

        yield show


@contextmanager
def _ticking(label: str) -> Iterator[None]:
    with _bar(label, counts=False) as tick, _waiting.cancellable(lambda: tick(0, 0)):
        yield


def _stats(arguments: argparse.Namespace) -> _Outcome:
    inner: dict[str, dict[str, Any]] = {}
    code = 0

    def describe(key: str, folder: Path) -> None:
        with Handle(folder, read_only=True) as handle:
            name = {"name": _named_collections.name_of(folder)} if key else {}
            inner[key] = name | handle.stats(measure=True)

    try:
        _whole_folder.for_each(_store_folder.all_stores(arguments.store), describe)
    except CorruptionError as error:
        if not inner:
            raise
        _complain(error)
        code = FAILED
    size = sum(stats["disk_bytes"] for stats in inner.values())
    own = inner.pop("", {}) | {"folder_bytes": size}
    for stats in (own, *inner.values()):
        stats.pop("collections", None)
    if arguments.json:
        return _Outcome(json.dumps(own | {"collections": inner}), code)
    lines = _stats_lines(own)
    for name, stats in inner.items():
        lines += ["", *_stats_lines({"collection": name} | stats)]
    return _Outcome("\n".join(lines), code)


def _stats_lines(stats: dict[str, Any]) -> list[str]:
    lines: list[str] = []
    for name, value in stats.items():
        if name == "entries":
            lines += (f"{name:<20}{count:,} in {space}" for space, count in value.items())
        else:
            shown = {int: "{:,}", float: "{:.4g}", type(None): "-"}.get(type(value), "{}")
            lines.append(f"{name.replace('_', ' '):<20}{shown.format(value)}")
    return lines


def _run_check(arguments: argparse.Namespace) -> _Outcome:
    problems = _whole_folder.find_problems(arguments.store)

    def check(name: str, folder: Path) -> None:
        with _bar(f"checking {name}".strip()) as progress:
            found = _check.find_problems(folder, progress)
        problems.extend(f"collection {name}: {problem}" if name else problem for problem in found)

    _whole_folder.for_each(_store_folder.all_stores(arguments.store), check)
    as_json = json.dumps({"ok": not problems, "problems": problems})
    return _Outcome(
        as_json if arguments.json else "\n".join(problems) or "ok", DAMAGED if problems else 0
    )


def _rebuild(arguments: argparse.Namespace) -> _Outcome:
    changes = _settings.checked(
        encoding=arguments.encoding, means=arguments.means, originals=arguments.originals
    )
    with Handle(arguments.store, create=False) as handle, _bar("indexing") as progress:
        handle.rebuild(changes, progress)
        return _Outcome(f"rebuilt the index of {handle.count(None):,} records")


def _consolidate(arguments: argparse.Namespace) -> _Outcome:
    stores = _store_folder.all_stores(arguments.store)
    sizes = {"bytes_before": 0, "bytes_after": 0}

    def consolidate(name: str, folder: Path) -> None:
        with Handle(folder, create=False) as handle, _ticking(f"consolidating {name}".strip()):
            sizes["bytes_before"] += _store_folder.size(folder)
            handle.consolidate()
        sizes["bytes_after"] += _store_folder.size(folder)

    _whole_folder.for_each(stores, consolidate)
    summary = "consolidated: {bytes_before:,} bytes before, {bytes_after:,} after".format(**sizes)
    return _Outcome(json.dumps(sizes) if arguments.json else summary)


def _backup(arguments: argparse.Namespace) -> _Outcome:
    stores, target = _store_folder.all_stores(arguments.store), _files.absolute(arguments.target)

    def copy(source: Path, folder: Path) -> None:
        with Handle(source, read_only=True) as handle, _ticking("copying"):
            handle.back_up(folder, arguments.overwrite)

    _whole_folder.back_up(arguments.store, stores, copy, target, arguments.overwrite)
    return _Outcome(f"copied to {arguments.target}")


def _export(arguments: argparse.Namespace) -> _Outcome:
    with _bar("exporting") as progress:
        _transfer.export(arguments, progress)
    return _Outcome(None)


def _import(arguments: argparse.Namespace) -> _Outcome:
    with _bar("indexing") as progress:
        records, entries = _transfer.load(arguments, progress)
    return _Outcome(f"imported {records:,} records" + f" and {entries:,} entries" * bool(entries))


def _path(text: str) -> Path:
    try:
        return _files.absolute(text)
    except LVQStoreError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _add_looking(command: Callable[..., Any]) -> None:
    def looking(name: str, show: Callable[[argparse.Namespace], str | None], summary: str) -> Any:
        sub = command(name, lambda arguments: _Outcome(show(arguments)), summary)
        sub.add_argument("--filter", type=_looking.filter_of, metavar="JSON", help="as in Python")
        sub.add_argument("--collection", metavar="NAME", help="a named collection in the folder")
        sub.add_argument("--json", action="store_true", help="print one JSON list")
        return sub

    get = looking("get", _looking.get, "print records: those with these ids, or all")
    get.add_argument("ids", metavar="ID", nargs="*")
    get.add_argument("--limit", type=int, metavar="N", help="print at most so many")
    search = looking("search", _looking.search, "search by keywords, or for records like another")
    search.add_argument("words", metavar="WORD", nargs="*")
    search.add_argument("--like", metavar="ID", help="search by this record's vector instead")
    search.add_argument("-k", type=int, default=10, help="how many hits; 10 by default")
    distinct = looking("distinct", _looking.distinct, "count the records for each value of a field")
    distinct.add_argument("field", metavar="FIELD", help="named as in filters")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="lvqstore", description="Look after an lvqstore folder.")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, run: Callable[[argparse.Namespace], _Outcome], summary: str) -> Any:
        sub = commands.add_parser(name, help=summary, description=summary)
        sub.add_argument("store", metavar="STORE", type=_path, help="the store's folder")
        sub.set_defaults(run=run)
        return sub

    for sub in (
        command("stats", _stats, "print the store's options, size and health"),
        command("check", _run_check, "look for damage, and exit with 1 if there is any"),
        command("consolidate", _consolidate, "erase deleted records and reclaim their room"),
    ):
        sub.add_argument("--json", action="store_true", help="print one JSON object")
    _add_looking(command)
    rebuild = command("rebuild", _rebuild, "build the index anew from the records")
    rebuild.add_argument(
        "--encoding", choices=_index_options.ENCODINGS, metavar="E", help="%(choices)s"
    )
    rebuild.add_argument("--means", type=int, metavar="M", help="the new number of means")
    rebuild.add_argument(
        "--originals", choices=_originals.KINDS, metavar="O", help="narrow them: float16 or int8"
    )
    backup = command("backup", _backup, "copy the store while it is in use")
    backup.add_argument("target", metavar="TARGET", help="a new or empty folder")
    backup.add_argument("--overwrite", action="store_true", help="replace a store in TARGET")
    _transfer.add_export_arguments(command("export", _export, "write JSON Lines or Parquet"))
    _transfer.add_import_arguments(
        command(
            "import",
            _import,
            "upsert from JSON Lines or Parquet, each collection whole or not at all",
        )
    )
    parser.set_defaults(commands=commands.choices)
    return parser


def _parse(argv: list[str]) -> argparse.Namespace:
    parser = _parser()
    # Parsed as a subcommand, its list of ids or words could not follow an option.
    if argv[:1] in (["get"], ["search"]) and "--" not in argv:
        command: argparse.ArgumentParser = parser.get_default("commands")[argv[0]]
        return command.parse_intermixed_args(argv[1:])
    return parser.parse_args(argv)


def _print(stream: TextIO | None, text: str | None) -> OSError | None:
    """Give the error, if it fails. Whatever is left unwritten is then dropped."""
    if stream is None:
        return None
    try:
        if text is not None:
            encoding = stream.encoding or "ascii"
            print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream)
        stream.flush()
    except OSError as error:
        with suppress(OSError), open(os.devnull, "wb") as nowhere:  # Or Python would exit with 120.
            os.dup2(nowhere.fileno(), stream.fileno())
        return error
    return None


def _complain(problem: object) -> None:
    _print(sys.stderr, f"lvqstore: {getattr(problem, 'strerror', None) or problem}")


def _run(arguments: argparse.Namespace) -> _Outcome:
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_: _complain(text)
            return cast(_Outcome, arguments.run(arguments))
    except (LVQStoreError, OSError) as error:
        if getattr(error, "errno", None) == errno.EPIPE:  # The reader, `head` perhaps, has enough.
            return _Outcome(None)
        _complain(error)
    except Exception:  # Python's own exit code would say that the store is damaged.
        _complain(traceback.format_exc())
    except KeyboardInterrupt:
        return _Outcome(None, 130)
    return _Outcome(None, FAILED)


def main(argv: Sequence[str] | None = None) -> int:
    sys.stderr = sys.stderr or io.StringIO()
    report, code = _run(_parse(list(sys.argv[1:] if argv is None else argv)))
    failure = _print(sys.stdout, report)
    if failure is None or failure.errno == errno.EPIPE or report is None:
        return code
    _complain(f"cannot write to standard output: {failure.strerror}")
    return code or FAILED

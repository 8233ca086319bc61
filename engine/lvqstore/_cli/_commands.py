"""The `lvqstore` command: one function for each subcommand, and their parser."""

import argparse
import errno
import io
import itertools
import json
import os
import shutil
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple, TextIO, cast

from tqdm import tqdm

from lvqstore._cli import _check, _json_lines
from lvqstore._collection import Collection
from lvqstore._errors import LVQStoreError, StorageError
from lvqstore._storage import Access, _settings, _store_folder
from lvqstore._store import Progress, Replica, _view, _writes
from lvqstore._system import _files, _waiting
from lvqstore._upkeep import Chores, RecentQueries
from lvqstore._vectors import _index_options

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
def _replica_of(folder: Path, access: Access) -> Iterator[Replica]:
    """Open a store without loading its index."""
    with closing(_store_folder.connect(folder, read_only=False)) as connections:
        yield Replica(connections, folder / _store_folder.SNAPSHOT, access.threads)


def _run_all_chores(replica: Replica, access: Access, label: str) -> None:
    with _bar(label, counts=False) as tick:
        _waiting.cancellable(Chores(replica, access, RecentQueries()).run_all, lambda: tick(0, 0))


def _stats(arguments: argparse.Namespace) -> _Outcome:
    with Collection(arguments.store, read_only=True) as collection:
        collection._upkeep.now(Chores.measure, collection._access)
        stats = collection.stats()
    if arguments.json:
        return _Outcome(json.dumps(stats))
    lines = []
    for name, value in stats.items():
        shown = {int: "{:,}", float: "{:.4g}", type(None): "-"}.get(type(value), "{}")
        lines.append(f"{name.replace('_', ' '):<20}{shown.format(value)}")
    return _Outcome("\n".join(lines))


def _run_check(arguments: argparse.Namespace) -> _Outcome:
    with _bar("checking") as progress:
        problems = _check.find_problems(arguments.store, progress)
    as_json = json.dumps({"ok": not problems, "problems": problems})
    return _Outcome(
        as_json if arguments.json else "\n".join(problems) or "ok", DAMAGED if problems else 0
    )


def _rebuild(arguments: argparse.Namespace) -> _Outcome:
    access = Access(threads=_index_options.thread_count(None))
    with _replica_of(arguments.store, access) as replica:
        connections = replica.connections
        changes = _settings.checked(encoding=arguments.encoding, means=arguments.means)
        with _bar("indexing") as progress:
            while not replica.adopt(_view.build(connections, replica.threads, progress, changes)):
                pass
        if changes:
            _writes.reconfigure(replica, access, changes)
        _run_all_chores(replica, access, "tuning and saving")
    return _Outcome(f"rebuilt the index of {replica.view.commit.records:,} records")


def _consolidate(arguments: argparse.Namespace) -> _Outcome:
    access = Access(threads=_index_options.thread_count(None))
    with _replica_of(arguments.store, access) as replica:
        before = _store_folder.size(arguments.store)
        _run_all_chores(replica, access, "consolidating")
    sizes = {"bytes_before": before, "bytes_after": _store_folder.size(arguments.store)}
    summary = "consolidated: {bytes_before:,} bytes before, {bytes_after:,} after".format(**sizes)
    return _Outcome(json.dumps(sizes) if arguments.json else summary)


def _backup(arguments: argparse.Namespace) -> _Outcome:
    with Collection(arguments.store, read_only=True) as source, _bar("copying", counts=False):
        source.backup(arguments.target)
    return _Outcome(f"copied to {arguments.target}")


def _export(arguments: argparse.Namespace) -> _Outcome:
    # A read-only connection restarts its work when a writer appears, which a stream cannot do.
    read_only = not os.access(arguments.store, os.W_OK)
    with (
        closing(_store_folder.connect(arguments.store, read_only=read_only)) as source,
        _bar("exporting") as bar,
    ):

        def write(descriptor: int) -> None:
            with open(descriptor, "w", encoding="ascii", newline="\n", closefd=False) as out:
                _json_lines.export(source, out, bar)

        if arguments.file != "-":
            target = _files.absolute(arguments.file)
            _store_folder.refuse_own_file(arguments.store, target)
            _files.write_for_user(target, write)
        elif sys.stdout is None:
            raise StorageError("cannot write to standard output: it is closed")
        else:
            with _files.reporting("write to standard output"):
                _json_lines.export(source, sys.stdout, bar)
                sys.stdout.flush()
    return _Outcome(None)


def _import(arguments: argparse.Namespace) -> _Outcome:
    is_new = not arguments.store.exists()
    with _files.reporting(f"read {arguments.file}"):
        file = sys.stdin.buffer if arguments.file == "-" else Path(arguments.file).open("rb")  # noqa: SIM115
    with file:
        lines = _json_lines.read_lines(cast(io.BufferedReader, file))
        first = list(itertools.islice(lines, 1))
        options = _json_lines.options_in(first[0]) if first else None
        promised = None if options is None else first[0][1].get("count")
        records = lines if options is not None else itertools.chain(first, lines)
        options = options or {}
        if (
            arguments.store / _store_folder.DATABASE
        ).exists():  # An existing store keeps its encoding.
            options = {k: v for k, v in options.items() if k in ("metric", "embedding_model")}
        with Collection(arguments.store, **options) as collection:
            replica = collection._replica
            shown = tqdm(records, "reading", promised, unit=" records", disable=None, leave=False)
            try:
                batches = _json_lines.batches(shown, replica.view.settings, promised)
                count = _writes.upsert_stream(replica, collection._access, batches)
            except BaseException:
                if is_new and collection.count() == 0:
                    collection.close()
                    shutil.rmtree(arguments.store)
                raise
            try:
                with _bar("indexing") as replica.progress:
                    replica.current()
            finally:
                replica.progress = _view.no_progress
    return _Outcome(f"imported {count:,} records")


def _path(text: str) -> Path:
    try:
        return _files.absolute(text)
    except LVQStoreError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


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
    rebuild = command("rebuild", _rebuild, "build the index anew from the records")
    rebuild.add_argument(
        "--encoding", choices=_index_options.ENCODINGS, metavar="E", help="%(choices)s"
    )
    rebuild.add_argument("--means", type=int, metavar="M", help="the new number of means")
    backup = command("backup", _backup, "copy the store while it is in use")
    backup.add_argument("target", metavar="TARGET", help="a new or empty folder")
    export = command("export", _export, "write every record as JSON Lines")
    export.add_argument("file", metavar="FILE", nargs="?", default="-", help="or standard output")
    load = command("import", _import, "upsert records from JSON Lines: all of them or none")
    load.add_argument("file", metavar="FILE", nargs="?", default="-", help="or standard input")
    return parser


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
    report, code = _run(_parser().parse_args(argv))
    failure = _print(sys.stdout, report)
    if failure is None or failure.errno == errno.EPIPE or report is None:
        return code
    _complain(f"cannot write to standard output: {failure.strerror}")
    return code or FAILED

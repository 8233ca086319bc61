"""The `lvqstore` command."""

import argparse
import io
import itertools
import json
import os
import shutil
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, cast

from tqdm import tqdm

from lvqstore import (
    _check,
    _files,
    _folder,
    _options,
    _settings,
    _transfer,
    _view,
    _waiting,
    _writes,
)
from lvqstore._chores import Chores, RecentQueries
from lvqstore._collection import Collection
from lvqstore._connections import Access
from lvqstore._errors import LVQStoreError
from lvqstore._replica import Replica
from lvqstore._view import Progress

DAMAGED, FAILED = 1, 2  # Exit codes.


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
    with closing(_folder.connect(folder, read_only=False)) as connections:
        yield Replica(connections, folder / _folder.SNAPSHOT, access.threads)


def _run_all_chores(replica: Replica, access: Access, label: str) -> None:
    with _bar(label, counts=False) as tick:
        _waiting.cancellable(Chores(replica, access, RecentQueries()).run_all, lambda: tick(0, 0))


def _stats(arguments: argparse.Namespace) -> int:
    with Collection(arguments.store, read_only=True) as collection:
        collection._upkeep.now(Chores.measure, collection._access)
        stats = collection.stats()
    if arguments.json:
        print(json.dumps(stats))
        return 0
    for name, value in stats.items():
        shown = {int: "{:,}", float: "{:.4g}", type(None): "-"}.get(type(value), "{}")
        print(f"{name.replace('_', ' '):<20}{shown.format(value)}")
    return 0


def _run_check(arguments: argparse.Namespace) -> int:
    with _bar("checking") as progress:
        problems = _check.find_problems(arguments.store, progress)
    if arguments.json:
        print(json.dumps({"ok": not problems, "problems": problems}))
    else:
        print("\n".join(problems) or "ok")
    return DAMAGED if problems else 0


def _rebuild(arguments: argparse.Namespace) -> int:
    access = Access(threads=_options.thread_count(None))
    with _replica_of(arguments.store, access) as replica:
        connections = replica.connections
        changes = _settings.checked(encoding=arguments.encoding, means=arguments.means)
        with _bar("indexing") as progress:
            while not replica.adopt(_view.build(connections, replica.threads, progress, changes)):
                pass
        if changes:
            _writes.reconfigure(replica, access, changes)
        _run_all_chores(replica, access, "tuning and saving")
        print(f"rebuilt the index of {replica.view.commit.records:,} records")
    return 0


def _consolidate(arguments: argparse.Namespace) -> int:
    access = Access(threads=_options.thread_count(None))
    with _replica_of(arguments.store, access) as replica:
        before = _folder.size(arguments.store)
        _run_all_chores(replica, access, "consolidating")
    sizes = {"bytes_before": before, "bytes_after": _folder.size(arguments.store)}
    summary = "consolidated: {bytes_before:,} bytes before, {bytes_after:,} after".format(**sizes)
    print(json.dumps(sizes) if arguments.json else summary)
    return 0


def _backup(arguments: argparse.Namespace) -> int:
    with Collection(arguments.store, read_only=True) as source, _bar("copying", counts=False):
        source.backup(arguments.target)
    print(f"copied to {arguments.target}")
    return 0


def _export(arguments: argparse.Namespace) -> int:
    # A read-only connection restarts its work when a writer appears, which a stream cannot do.
    read_only = not os.access(arguments.store, os.W_OK)
    with (
        closing(_folder.connect(arguments.store, read_only=read_only)) as source,
        _bar("exporting") as bar,
    ):
        if arguments.file == "-":
            _transfer.export(source, sys.stdout, bar)
            return 0
        target = _files.absolute(arguments.file)
        with (
            _files.reporting(f"write {target}"),
            _files.replacing(target) as temporary,
            temporary.open("x", encoding="ascii", newline="\n") as out,
        ):
            _transfer.export(source, out, bar)
    return 0


def _import(arguments: argparse.Namespace) -> int:
    is_new = not arguments.store.exists()
    with _files.reporting(f"read {arguments.file}"):
        file = sys.stdin.buffer if arguments.file == "-" else Path(arguments.file).open("rb")  # noqa: SIM115
    with file:
        lines = _transfer.read_lines(cast(io.BufferedReader, file))
        first = list(itertools.islice(lines, 1))
        options = _transfer.options_in(first[0]) if first else None
        promised = None if options is None else first[0][1].get("count")
        records = lines if options is not None else itertools.chain(first, lines)
        options = options or {}
        if (arguments.store / _folder.DATABASE).exists():  # It keeps its own way of indexing.
            options = {k: v for k, v in options.items() if k in ("metric", "embedding_model")}
        with Collection(arguments.store, **options) as collection:
            replica = collection._replica
            shown = tqdm(records, "reading", promised, unit=" records", disable=None, leave=False)
            try:
                batches = _transfer.batches(shown, replica.view.settings, promised)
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
    print(f"imported {count:,} records")
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="lvqstore", description="Look after an lvqstore folder.")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, run: Callable[[argparse.Namespace], int], summary: str) -> Any:
        sub = commands.add_parser(name, help=summary, description=summary)
        sub.add_argument("store", type=_files.absolute, help="the store's folder")
        sub.set_defaults(run=run)
        return sub

    for sub in (
        command("stats", _stats, "print the store's options, size and health"),
        command("check", _run_check, "look for damage, and exit with 1 if there is any"),
        command("consolidate", _consolidate, "erase deleted records and reclaim their room"),
    ):
        sub.add_argument("--json", action="store_true", help="print one JSON object")
    rebuild = command("rebuild", _rebuild, "build the index anew from the records")
    rebuild.add_argument("--encoding", choices=_options.ENCODINGS, help="change the encoding")
    rebuild.add_argument("--means", type=int, help="change the number of means")
    backup = command("backup", _backup, "copy the store while it is in use")
    backup.add_argument("target", help="a new or empty folder")
    export = command("export", _export, "write every record as JSON Lines")
    export.add_argument("file", nargs="?", default="-", help="by default, standard output")
    load = command("import", _import, "upsert records from JSON Lines: all of them or none")
    load.add_argument("file", nargs="?", default="-", help="by default, standard input")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_: print(f"lvqstore: {text}", file=sys.stderr)
            return int(arguments.run(arguments))
    except LVQStoreError as error:
        print(f"lvqstore: {getattr(error, 'strerror', None) or error}", file=sys.stderr)
        return FAILED
    except BrokenPipeError:  # The reader, `head` perhaps, has seen enough.
        sys.stdout = None
        return 0
    except KeyboardInterrupt:
        return 130

"""Takes a store's side stores along when it moves to a new model. Run again, it follows changes."""

from collections import defaultdict
from dataclasses import asdict, replace
from itertools import islice
from pathlib import Path

from lvqstore._base import BaseCollection
from lvqstore._collection import Collection, handle_of
from lvqstore._handle import Handle
from lvqstore._records import UNNAMED_MODEL, check_records
from lvqstore._storage import Connection, _entry_table, _moves, _settings, _store_folder
from lvqstore._system import _warnings
from lvqstore.adapters._items import MEMORIES

_CACHE = "llamaindex/cache/"  # Its values hold the old model's vectors.
_AT_ONCE = 1_000
_NOTE = "memories"


def check(old: BaseCollection | None, folder: Path | None, given: BaseCollection | None) -> None:
    """Raise or warn of what `copy` would not do. The target is `given`, or else at `folder`."""
    if not isinstance(old, Collection):
        return
    inner, is_sharded = handle_of(old).inner_stores(), not isinstance(given, Collection | None)
    left = []
    if is_sharded and any(not space.startswith(_CACHE) for space in old.stats()["entries"]):
        left.append("the side stores, which do not work on shards")
    if inner.pop(MEMORIES, None):
        if folder is None or is_sharded:
            left.append("the memories, which need a folder")
        elif _store_folder.has_options(theirs := _store_folder.inner_folder(folder, MEMORIES)):
            with Handle(theirs, read_only=True) as memories:
                memories.move_notes()
    target = folder and folder.resolve()
    if names := [
        n for n, at in inner.items() if not (target and at.resolve().is_relative_to(target))
    ]:
        left.append(f"the named collections, which are moved one by one ({', '.join(names):.200})")
    if left:
        _warnings.warn(f"this move leaves behind {'; and '.join(left)}")


def copy(old: BaseCollection | None, target: BaseCollection) -> None:
    if not (isinstance(old, Collection) and isinstance(target, Collection)):
        return
    _copy_entries(handle_of(old), handle_of(target))
    if target.path is not None and (folder := handle_of(old).inner_stores().get(MEMORIES)):
        with Collection(folder, read_only=True) as memories:
            settings = handle_of(memories).read(_settings.read)
            theirs = _store_folder.inner_folder(target.path, MEMORIES)
            options = {} if _store_folder.has_options(theirs) else asdict(settings)
            with Collection(theirs, **options, **handle_of(target).options) as copied:
                _copy_records(memories, copied, settings.embedding_model or UNNAMED_MODEL)
                _copy_entries(handle_of(memories), handle_of(copied))


def _copy_records(old: Collection, target: Collection, model: str) -> None:
    """Memories have a model of their own, and keep their vectors."""
    gone, remaining = {record.id for record in target.iterate()}, old.iterate(vectors=True)
    while records := list(islice(remaining, _AT_ONCE)):
        rows = check_records(records, [record.vector for record in records])
        handle_of(target).upsert(replace(rows, model=model, move=_NOTE))
        gone.difference_update(record.id for record in records)
    target.delete(list(gone))


def _copy_entries(old: Handle, target: Handle) -> None:
    """In one transaction. Of the target's other entries, only those of an earlier copy go."""

    def copy_all(source: Connection) -> None:
        remaining = (pair for pair in _entry_table.scan(source) if not pair[0].startswith(_CACHE))
        with target.transaction() as transaction:
            connection, copied = transaction.connection, set[bytes]()
            while entries := list(islice(remaining, _AT_ONCE)):
                _entry_table.put_copies(connection, entries)
                copied.update(_moves.digest_of(space, entry.key) for space, entry in entries)
            if gone := _moves.copied_entries(connection) - copied:
                _delete_entries(connection, gone)
            _moves.note_copied_entries(connection, copied)

    old.read(copy_all)


def _delete_entries(connection: Connection, digests: set[bytes]) -> None:
    keys = defaultdict(list)
    for space, entry in _entry_table.scan(connection):
        if _moves.digest_of(space, entry.key) in digests:
            keys[space].append(entry.key)
    for space, listed in keys.items():
        _entry_table.delete(connection, space, listed)

"""Takes a store's side stores along when it moves to a new model. Run again, it follows changes."""

import re
from collections.abc import Iterator
from dataclasses import asdict, replace
from itertools import islice
from pathlib import Path

from lvqstore._base import BaseCollection
from lvqstore._collection import Collection, handle_of
from lvqstore._handle import Handle
from lvqstore._records import UNNAMED_MODEL, check_records, stored_ids
from lvqstore._storage import (
    Connection,
    Entry,
    _entry_table,
    _moves,
    _named_collections,
    _settings,
    _store_folder,
)
from lvqstore._storage._named_collections import MEMORIES
from lvqstore._system import _warnings
from lvqstore.adapters._json import from_json, to_json

_CACHE, _NODES = "llamaindex/cache/", re.compile("llamaindex/docstore/.*/data", re.DOTALL)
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
    others = (at for at in inner.values() if not (target and at.resolve().is_relative_to(target)))
    if names := ", ".join(_named_collections.name_of(at) for at in others if at.name != MEMORIES):
        left.append(f"the named collections, which are moved one by one ({names:.200})")
    if left:
        _warnings.warn(f"this move leaves behind {'; and '.join(left)}")


def copy(old: BaseCollection | None, target: BaseCollection) -> None:
    if not (isinstance(old, Collection) and isinstance(target, Collection)):
        return
    if target.path is not None and (folder := handle_of(old).inner_stores().get(MEMORIES)):
        with Collection(folder, read_only=True) as memories:
            settings = handle_of(memories).read(_settings.read)
            theirs = _store_folder.inner_folder(target.path, MEMORIES)
            options = {} if _store_folder.has_options(theirs) else asdict(settings)
            with Collection(theirs, **options, **handle_of(target).options) as copied:
                _copy_records(memories, copied, settings.embedding_model or UNNAMED_MODEL)
                _copy_entries(handle_of(memories), handle_of(copied))
    _copy_entries(handle_of(old), handle_of(target))


def _copy_records(old: Collection, target: Collection, model: str) -> None:
    """Memories have a model of their own, and keep their vectors."""
    gone, remaining = {record.id for record in target.iterate()}, old.iterate(vectors=True)
    while records := list(islice(remaining, _AT_ONCE)):
        rows = check_records(records, [record.vector for record in records])
        handle_of(target).upsert(replace(rows, model=model, move=_NOTE))
        gone.difference_update(record.id for record in records)
    if gone:
        handle_of(target).delete_moved(stored_ids(gone), _NOTE)


def _copy_entries(old: Handle, target: Handle) -> None:
    """In one transaction. An entry that was written or deleted in the target stays as it is."""

    def copy_all(source: Connection) -> int:
        with target.transaction() as transaction:
            return _follow(_entries_to_copy(source), transaction.connection)

    if kept := old.read(copy_all):
        _warnings.warn(
            f"the target keeps its own version of {kept:,} entries of the side stores, "
            "which the old store also has"
        )


def _follow(entries: Iterator[tuple[str, Entry]], target: Connection) -> int:
    """Give how many of the entries were not taken, because the target has changed them."""
    earlier, copied, kept = _moves.copied_entries(target), dict[bytes, bytes](), 0
    held, names = dict[bytes, bytes](), dict[bytes, tuple[str, str]]()
    for space, entry in _entry_table.scan(target):
        name, contents = _moves.digests_of(space, entry)
        held[name], names[name] = contents, (space, entry.key)
    while batch := list(islice(entries, _AT_ONCE)):
        taken = []
        for space, entry in batch:
            name, contents = _moves.digests_of(space, entry)
            if held.get(name) in (earlier.get(name), contents):
                copied[name] = contents
                taken += [(space, entry)] * (held.get(name) != contents)
            else:
                copied[name], kept = earlier.get(name, contents), kept + 1
        if taken:
            _entry_table.put_copies(target, taken)
    for name in earlier.keys() - copied.keys():
        if held.get(name) == earlier[name]:
            _entry_table.delete(target, names[name][0], [names[name][1]])
    _moves.note_copied_entries(target, copied)
    return kept


def _entries_to_copy(source: Connection) -> Iterator[tuple[str, Entry]]:
    """Leave out the old model's vectors: LlamaIndex's cache, and those of its docstore's nodes."""
    for space, entry in _entry_table.scan(source):
        if _NODES.fullmatch(space) and isinstance(node := from_json(entry.value), dict):
            fields = node.get("__data__")
            if isinstance(fields, dict) and fields.get("embedding"):
                value = to_json(node | {"__data__": fields | {"embedding": None}})
                entry = entry._replace(value=value)
        if not space.startswith(_CACHE):
            yield space, entry

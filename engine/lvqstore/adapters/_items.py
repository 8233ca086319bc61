"""Entries that each have any number of vectors, and rank by the best of them."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from lvqstore._collection import Collection, handle_of
from lvqstore._errors import InvalidArgumentError
from lvqstore._filters import Filter
from lvqstore._records import MAX_K, check_rows, stored_ids, to_stored
from lvqstore._storage import Connection, Entry, _entry_table, _record_table, _store_folder
from lvqstore._storage._named_collections import MEMORIES
from lvqstore._system import _files
from lvqstore.adapters._key_values import KeyValues
from lvqstore.adapters._opening import introduce_model

_SPACE = "items"
_AT_ONCE = 500

Accept = Callable[[Entry], bool]


class NewItem(NamedTuple):
    # Gives the value and the tag, from the entry that is being replaced and the time.
    make: Callable[[Entry | None, float], tuple[bytes, float | None]]
    vectors: Sequence[Sequence[float]]
    metadata: dict[str, Any]  # What filters see of its vectors.


class Items:
    """They live in a collection of their own, so that one transaction has entries and vectors."""

    _model: str | None = None

    def __init__(self, collection: Collection, model: str | None = None) -> None:
        self.collection = collection
        self._entries = KeyValues(collection)
        self._model = introduce_model(collection, model, is_own=True)

    @classmethod
    def open(cls, path: _files.PathLike | None, model: str | None, **options: Any) -> Self:
        folder = None if path is None else _folder_in(path)
        return cls(Collection(folder, keywords=False, **options), model)

    @property
    def read_only(self) -> bool:
        return self._entries.read_only

    def require_writable(self, keys: Sequence[str]) -> None:
        """Raise what a write of these keys would, before their vectors are paid for."""
        handle_of(self.collection).require_writable()
        stored_ids([_record_id(key, 2**32) for key in keys], "key")

    def get(self, keys: Sequence[str]) -> list[Entry | None]:
        return self._entries.get(_SPACE, keys)

    def write(self, changes: Mapping[str, NewItem | None]) -> None:
        """None deletes."""
        new = {key: item for key, item in changes.items() if item is not None}
        rows = [(key, n, item) for key, item in new.items() for n in range(len(item.vectors))]
        batch = check_rows(
            [_record_id(key, number) for key, number, _ in rows],
            [item.vectors[number] for _, number, item in rows] or np.empty((0, 1)),
            metadatas=[item.metadata for _, _, item in rows],
            sources=[key for key, _, _ in rows],
        )
        if rows:
            self._require_width(batch.vectors.shape[1])
        with handle_of(self.collection).transaction() as transaction:
            connection = transaction.connection
            olds = _entry_table.get(connection, _SPACE, list(new))
            times = _entry_table.tick(connection, len(new))
            entries = [
                Entry(key, *item.make(old, time), time)
                for (key, item), old, time in zip(new.items(), olds, times, strict=True)
            ]
            _entry_table.put(connection, _SPACE, entries)
            _entry_table.delete(connection, _SPACE, [key for key in changes if key not in new])
            transaction.upsert(
                replace(batch, model=self._model), also_remove=_vector_keys(connection, changes)
            )

    def _require_width(self, width: int) -> None:
        """The collection's own error would advise a move, which keeps memories' vectors."""
        if (dim := handle_of(self.collection).enter().current().settings.dim) not in (None, width):
            raise InvalidArgumentError(
                f"the model gives {width} dimensions, but the stored memories have {dim}; "
                "to change their model, put them into a new folder"
            )

    def retag(self, entries: Sequence[Entry]) -> None:
        self._entries.retag(_SPACE, entries)

    def delete_tagged_below(self, bound: float) -> int:
        count = 0
        while self._entries.has_tag_below(_SPACE, bound):
            with handle_of(self.collection).transaction() as transaction:
                connection = transaction.connection
                gone = _entry_table.keys_tagged_below(connection, _SPACE, bound, 10 * _AT_ONCE)
                _entry_table.delete(connection, _SPACE, gone)
                transaction.remove(_vector_keys(connection, gone))
            count += len(gone)
        return count

    def first_key(self, prefix: str, least: str) -> str | None:
        return self._entries.first_key(_SPACE, prefix, least)

    def with_prefix(self, prefix: str) -> Iterator[Entry]:
        return self._entries_of(self._entries.keys(_SPACE, prefix))

    def newest(self, prefix: str, count: int, accept: Accept | None) -> list[Entry]:
        def read() -> list[Entry]:
            keys = self._entries.newest_keys(_SPACE, prefix, count if accept is None else -1)
            return list(islice(filter(accept, self._entries_of(iter(keys))), count))

        return self._entries.consistently(read)

    def _entries_of(self, keys: Iterator[str]) -> Iterator[Entry]:
        size = 16
        while some := list(islice(keys, size)):
            yield from filter(None, self.get(some))
            size = min(_AT_ONCE, 2 * size)

    def nearest(
        self, vector: Sequence[float], count: int, narrowing: Filter | None, accept: Accept | None
    ) -> list[tuple[Entry, float]]:
        """Give the best of those whose metadata passes `narrowing`, and which are accepted."""
        self._require_width(len(vector))
        found: dict[str, Entry | None] = {}
        k = min(count, MAX_K)
        while True:
            hits = self.collection.search(vector, k, filter=narrowing)
            scores: dict[str, float] = {}
            for hit in hits:
                scores.setdefault(hit.source or "", hit.score)
            unseen = [key for key in scores if key not in found]
            for key, entry in zip(unseen, self.get(unseen), strict=True):
                found[key] = entry if entry and (accept is None or accept(entry)) else None
            best = [(entry, score) for key, score in scores.items() if (entry := found[key])]
            if len(best) >= count or len(hits) < k or k == MAX_K:
                return best[:count]
            k = min(MAX_K, 2 * k * min(8, -(-count // max(1, len(best)))))


def _folder_in(path: _files.PathLike) -> Path:
    parent = _files.absolute(path)
    folder = _store_folder.inner_folder(parent, MEMORIES)
    if not _store_folder.has_database(folder):
        _store_folder.refuse_chroma(parent)
        _store_folder.refuse_shards(parent)
    return folder


def _vector_keys(connection: Connection, keys: Iterable[str]) -> list[int]:
    return sorted(_record_table.keys_from_sources(connection, list(map(to_stored, keys))))


def _record_id(key: str, number: int) -> str:
    return f"{number} {key}"

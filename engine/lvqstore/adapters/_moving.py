"""Moves a store to a new model. It can be killed and run again.

It keeps no list of what is done. Each run compares the old store with the target, and embeds only
the texts that the target lacks.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from lvqstore._base import BaseCollection, backend_of
from lvqstore._collection import Collection, handle_of
from lvqstore._errors import InvalidArgumentError
from lvqstore._records import (
    UNNAMED_MODEL,
    Floats,
    Record,
    check_records,
    matching_vectors,
    stored_ids,
)
from lvqstore._storage import _moves, _named_collections, _settings, _store_folder
from lvqstore._system import _files
from lvqstore._system._progress import progress_bar
from lvqstore.adapters import _moving_checks, _moving_sides, _opening

_COMPARED_AT_ONCE = 1_000
_MOST_NAMED = 10
_MOST_DEVIATION = 0.15  # Between two vectors of one text by one model, as a share of their length.
_TAKEN = (
    "encoding",
    "means",
    "originals",
    "target_recall",
    "keywords",
    "language",
    "keyword_fields",
)


class _HasCollection(Protocol):
    @property
    def collection(self) -> BaseCollection: ...


Adapter = TypeVar("Adapter", bound=_HasCollection)


class Model(NamedTuple):
    maker: object  # The framework's embedder.
    name: str | None
    embed: Callable[[list[str]], Sequence[Any]]
    batch_size: int
    text_of: Callable[[Record], str | None]  # What is embedded. Empty if the record has nothing.


class Source(NamedTuple):
    metric: str
    records: Callable[[], Iterator[Record]]  # Without vectors. Each call reads them anew.
    folder: Path | None = None
    collection: BaseCollection | None = None  # None for a store of another kind.

    @classmethod
    def of(cls, collection: BaseCollection) -> "Source":
        return cls(collection.metric, collection.iterate, collection.path, collection)


class _Page(NamedTuple):
    """The old store's next records, by what the target has of them."""

    ids: list[str]
    known: int  # How many of those the target has.
    unembedded: list[Record]
    outdated: list[Record]  # Only the vector is right.


class Move:
    """Making one raises all that can be known before the target is opened or a text is embedded.

    `options` are the adapter's: the target is their `collection`, or at their `path` under their
    `collection_name`.
    """

    def __init__(self, source: Source, model: Model, options: Mapping[str, Any]) -> None:
        self._source, self._model, self._options = source, model, options
        given: BaseCollection | None = options.get("collection")
        vouched = handle_of(given).model if isinstance(given, Collection) else None
        name = options.get("embedding_model") or vouched or model.name
        self._name = _settings.checked(embedding_model=name).get("embedding_model")
        self._run = _moving_checks.Run.of(source.folder, source.collection, self._name, model.maker)
        folder = given.path if given is not None else _folder_in(options)
        _moving_checks.require_apart(source.collection, given, folder, options)
        with ExitStack() as stack:
            if given is None and folder is not None and _store_folder.has_options(folder):
                given = stack.enter_context(Collection(folder, read_only=True))
            notes = set() if given is None else backend_of(given).move_notes()
            self._first = self._run.first_among(notes)
            self._unembedded = self._survey(given if notes else None)
        _moving_sides.check(source.collection, folder, options.get("collection"))

    def _survey(self, target: BaseCollection | None) -> int:
        """Give how many texts are to be embedded."""
        lacking, unembedded, known, total = list[str](), 0, 0, 0
        for page in self._pages(target):
            lacking += (r.id for r in page.unembedded if not self._model.text_of(r))
            unembedded += len(page.unembedded)
            known, total = known + page.known, total + len(page.ids)
        if target is not None:
            self._run.require_same_source(self._first, target.count(), known, total - unembedded)
        _require_texts(lacking)
        return unembedded

    def _pages(self, target: BaseCollection | None) -> Iterator[_Page]:
        remaining, text_of = self._source.records(), self._model.text_of
        while records := list(islice(remaining, _COMPARED_AT_ONCE)):
            ids, rows = [record.id for record in records], check_records(records).rows
            stored = [] if target is None else target.get(ids)
            page = _Page(ids, len(stored), [], [])
            held = {
                r.id: (r, row) for r, row in zip(stored, check_records(stored).rows, strict=True)
            }
            for record, row in zip(records, rows, strict=True):
                if record.id not in held:
                    page.unembedded.append(record)
                elif row != held[record.id][1]:
                    is_same = text_of(record) == text_of(held[record.id][0])
                    (page.outdated if is_same else page.unembedded).append(record)
            yield page

    def into(self, open_target: Callable[..., Adapter]) -> Adapter:
        """`open_target` is given the options that the target takes from the old store."""
        has_metric = "collection" in self._options or "metric" in self._options
        with _opening.expecting_unfinished_move():
            adapter = open_target() if has_metric else open_target(metric=self._source.metric)
        self._fill(target := adapter.collection)
        if isinstance(target, Collection):
            with handle_of(target).transaction() as transaction:
                _moves.finish(transaction.connection)
        return adapter

    def _fill(self, target: BaseCollection) -> None:
        old, was_empty = self._source.collection, not target.count()
        if old is not None and "collection" not in self._options:
            _opening.take_options(target, old, _TAKEN, self._options)
        is_in_doubt = self._unembedded or self._run.maker != self._first.maker
        if is_in_doubt and self._name is None and not was_empty:
            self._require_same_vectors(target)
        seen: set[str] = set()
        remaining = self._unembedded_records(target, seen)
        # A first text alone shows a wrong width, before a batch is paid for.
        size = self._model.batch_size if target.stats()["dim"] is None else 1
        with progress_bar("embedding", "texts", self._unembedded) as bar:
            while records := list(islice(remaining, size)):
                self._write(target, records, self._embed(records))
                bar.update(len(records))
                size = self._model.batch_size
        if not was_empty and (gone := [r.id for r in target.iterate() if r.id not in seen]):
            backend_of(target).delete_moved(stored_ids(gone), self._first.note)
        _moving_sides.copy(old, target)

    def _unembedded_records(self, target: BaseCollection, seen: set[str]) -> Iterator[Record]:
        """On the way, it writes those whose vectors can be kept, and notes all ids in `seen`."""
        for page in self._pages(target):
            seen.update(page.ids)
            if page.outdated:
                kept = target.get([record.id for record in page.outdated], vectors=True)
                self._write(target, page.outdated, [record.vector for record in kept])
            yield from page.unembedded

    def _embed(self, records: list[Record]) -> Floats:
        texts = [self._model.text_of(record) or "" for record in records]
        _require_texts([r.id for r, text in zip(records, texts, strict=True) if not text])
        return matching_vectors(self._model.embed(texts), len(texts))

    def _write(self, target: BaseCollection, records: list[Record], vectors: Any) -> None:
        rows = check_records(records, vectors)
        backend_of(target).upsert(
            replace(rows, model=self._name or UNNAMED_MODEL, move=self._first.note)
        )

    def _require_same_vectors(self, target: BaseCollection) -> None:
        """A model without a name can only be told by embedding one text again."""
        for record in target.get(limit=1, vectors=True):
            [again], stored = self._embed([record]), np.asarray(record.vector)
            if again.shape != stored.shape or not (
                math.dist(again, stored) <= _MOST_DEVIATION * math.hypot(*stored)
            ):
                raise _moving_checks.another_model(
                    f"one that gave {record.id!r:.80} another vector"
                )


def _folder_in(options: Mapping[str, Any]) -> Path | None:
    if (path := options.get("path")) is None:
        return None
    return _named_collections.folder_of(_files.absolute(path), options.get("collection_name"))


def _require_texts(lacking: list[str]) -> None:
    if lacking:
        named = ", ".join(f"{id_!r:.80}" for id_ in lacking[:_MOST_NAMED])
        more = f" and {len(lacking) - _MOST_NAMED:,} more" * (len(lacking) > _MOST_NAMED)
        raise InvalidArgumentError(
            f"these records have no text to embed: {named}{more}. Give them one, or delete them, "
            "in the old store or a copy of it"
        )

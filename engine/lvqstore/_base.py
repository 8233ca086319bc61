"""The methods that plain and sharded collections share, and the checking of their arguments."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any, Literal, Protocol, Self

from numpy.typing import ArrayLike

from lvqstore._errors import InvalidArgumentError
from lvqstore._filters import Field, Filter, Node, _dialect, _distinct
from lvqstore._ranking import Grouping, Queries, _query, _similarity
from lvqstore._records import (
    MAX_K,
    Floats,
    Hit,
    Id,
    Record,
    Rows,
    Stored,
    Update,
    _numbers,
    check_records,
    check_rows,
    check_update,
    stored_ids,
)
from lvqstore._storage import _settings
from lvqstore._store import Choice
from lvqstore._system import _files
from lvqstore._system._progress import progress_bar

_COPY_BATCH = 2_000


class Backend(Protocol):
    """What does a collection's work: a handle on one store, or shards. Arguments are checked."""

    def require_writable(self) -> None: ...
    def upsert(self, batch: Rows) -> None: ...
    def delete(self, choice: Choice) -> int: ...
    def update(self, choice: Choice, update: Update) -> int: ...
    def delete_moved(self, ids: list[Stored], move: str) -> int:
        """Delete as a part of the move that has this `Rows.move`."""

    def move_notes(self) -> set[str]:
        """Give the `Rows.move` of all the records. Raise if anything else has written one."""

    def clear(self) -> None: ...
    def reset(self) -> None:
        """As `clear`, but where that is possible also forget the dimension and the model."""

    def reconfigure(self, changes: dict[str, Any]) -> None: ...
    def get(
        self, ids: list[Stored] | None, node: Node | None, start: int, count: int, vectors: bool
    ) -> list[Record]: ...
    def iterate(self, node: Node | None, vectors: bool) -> Iterator[Record]: ...
    def count(self, node: Node | None) -> int: ...
    def distinct(self, field: Field, node: Node | None) -> list[tuple[Any, int]]:
        """In no set order."""

    def nearest(self, vector: Floats, k: int, node: Node | None) -> list[Hit]:
        """As `search`, for one vector and no other option."""

    def search(self, queries: Queries, node: Node | None, vectors: bool) -> list[list[Hit]]: ...


def backend_of(collection: "BaseCollection") -> Backend:
    return collection._backend


def _check_choice(
    call: str,
    hint: str,
    ids: Iterable[Id] | None,
    filter: Filter | None,
    sources: Iterable[Id] | None,
) -> Choice:
    """A write must not reach every record by accident."""
    if (node := _dialect.parse(filter)) is None and ids is None and sources is None:
        raise InvalidArgumentError(f"{call} needs ids or a filter that is not empty; {hint}")
    names = None if ids is None else stored_ids(ids)
    return Choice(names, None if sources is None else stored_ids(sources, "source"), node)


def _check_grouping(group_by: Field | None, group_size: int | None) -> Grouping | None:
    if group_by is not None:
        size = 1 if group_size is None else _numbers.integer("group_size", group_size, 1, MAX_K)
        return Grouping(_dialect.parse_field("group_by", group_by), size)
    if group_size is not None:
        raise InvalidArgumentError("group_size needs group_by")
    return None


class BaseCollection(ABC):
    """What `Collection` and `ShardedCollection` have in common, and what the adapters take.

    It is a type to annotate with, not one to subclass: its private parts may change.

    Ids may be strings, integers or UUIDs, and come back as strings. Each method names the errors
    that are its own. Besides those, any call may raise these:

    Raises:
        ClosedError: It came after `close`.
        StorageError: The disk failed or is full, the folder was removed or replaced, or a write
            went to a read-only handle. Its `errno` has the system's cause.
        LockTimeoutError: A write waited longer than `timeout` for another.
        CorruptionError: The database is damaged.
    """

    _backend: Backend

    @property
    @abstractmethod
    def path(self) -> Path | None:
        """The store's folder, as an absolute path; None in memory."""

    @property
    @abstractmethod
    def metric(self) -> str:
        """`cosine`, `dot` or `l2`."""

    def upsert(
        self,
        ids: Iterable[Id],
        vectors: ArrayLike,
        texts: Iterable[str | None] | None = None,
        metadatas: Iterable[Mapping[str, Any] | None] | None = None,
        *,
        sources: Iterable[Id | None] | None = None,
        payloads: Iterable[bytes | None] | None = None,
    ) -> None:
        """Store one record per id in one transaction, wholly replacing a known one.

        The last of a repeated id wins. If any row is refused, nothing is stored.

        Args:
            ids: Up to 8,192 characters each.
            vectors: One row per id. Values must be finite, and up to 1e15 under `dot` and `l2`.
            texts: What keyword search reads. Up to 2**26 characters each.
            metadatas: What filters read. Each is stored as JSON of up to 2**26 characters, nested
                up to 64 levels.
            sources: The ids of the documents that the records were cut from.
            payloads: Bytes that the store never reads. Up to 2**26 each.

        Raises:
            InvalidArgumentError: The lists differ in length, a vector has the wrong dimension, or a
                value cannot be stored. The message names the row.
        """
        self._backend.upsert(check_rows(ids, vectors, texts, metadatas, sources, payloads))

    def delete(
        self,
        ids: Iterable[Id] | None = None,
        *,
        filter: Filter | None = None,
        sources: Iterable[Id] | None = None,
    ) -> int:
        """Delete the records that meet every condition given, and return how many there were.

        For `sources`, a record without a source counts as its own.

        Raises:
            InvalidArgumentError: The filter is not valid; or it is missing or empty, and neither
                `ids` nor `sources` is given. To delete everything, call `clear`.
        """
        everything = "to delete everything, call the collection's clear()"
        return self._backend.delete(_check_choice("delete", everything, ids, filter, sources))

    def update(
        self,
        ids: Iterable[Id] | None = None,
        *,
        filter: Filter | None = None,
        sources: Iterable[Id] | None = None,
        metadata: Mapping[str, Any] | None = None,
        remove: Iterable[str] | None = None,
    ) -> int:
        """Change the metadata of the records that meet every condition given, and count them.

        This is one transaction, and leaves the vectors, the texts and the records' order alone. The
        count includes records that already had those values. To update every record, pass
        `filter={"$id": {"$exists": True}}`.

        Args:
            metadata: Whole top-level keys to set. `{"a": {"x": 1}}` replaces all of `a`, and
                `"a.x"` is a key with a dot in its name. None is stored like any other value.
            remove: Top-level keys to take out.

        Raises:
            InvalidArgumentError: As for `delete`; or a value cannot be stored. Nothing then
                changes.
        """
        everything = 'to update everything, pass filter={"$id": {"$exists": True}}'
        choice = _check_choice("update", everything, ids, filter, sources)
        return self._backend.update(choice, check_update(metadata, remove))

    def get(
        self,
        ids: Iterable[Id] | None = None,
        *,
        filter: Filter | None = None,
        limit: int | None = None,
        offset: int = 0,
        vectors: bool = False,
    ) -> list[Record]:
        """Return records in the order of `ids`, skipping unknown ones; or else oldest first.

        Do not page with `offset`; use `iterate`. Each page costs a pass over the store, a delete
        shifts the offsets, and an upsert makes its record the newest.

        With `vectors`, each record has its vector as float32, rounded if the store's `originals`
        are.

        Raises:
            InvalidArgumentError: An id, the filter, `limit` or `offset` is not valid.
        """
        node = _dialect.parse(filter)
        names = None if ids is None else stored_ids(ids)
        start = _numbers.integer("offset", offset, 0, 2**62)
        count = 2**62 - 1 if limit is None else _numbers.integer("limit", limit, 0, 2**62 - 1)
        return self._backend.get(names, node, start, count, vectors)

    def iterate(self, *, filter: Filter | None = None, vectors: bool = False) -> Iterator[Record]:
        """Yield the records oldest first, reading a page at a time. Writes may go on meanwhile.

        A record that is stored throughout comes exactly once, even if it is replaced. One that is
        added or deleted meanwhile comes at most once. For that, the ids yielded are kept in memory.

        Raises:
            InvalidArgumentError: The filter is not valid.
        """
        return self._backend.iterate(_dialect.parse(filter), vectors)

    def count(self, filter: Filter | None = None) -> int:
        """Count the records that pass the filter; or all.

        Raises:
            InvalidArgumentError: The filter is not valid.
        """
        return self._backend.count(_dialect.parse(filter))

    def distinct(self, field: Field, *, filter: Filter | None = None) -> list[tuple[Any, int]]:
        """Return each value of a field and how many records have it, the most frequent first.

        The field is named as in filters, so `"$source"` lists the source documents. A list counts
        by its items, each once for a record. Values are equal as in filters: 1 is 1.0, but not True
        or "1". Ties come in this order, each kind ascending: None, booleans, numbers, strings,
        lists, dicts.

        Raises:
            InvalidArgumentError: The field's name or the filter is not valid.
        """
        name = _dialect.parse_field("field", field)
        return _distinct.ordered(self._backend.distinct(name, _dialect.parse(filter)))

    def search(
        self,
        vector: ArrayLike | None = None,
        k: int = 10,
        *,
        text: str | None = None,
        filter: Filter | None = None,
        alpha: float | None = None,
        mmr: float | None = None,
        fetch_k: int | None = None,
        text_k: int | None = None,
        group_by: Field | None = None,
        group_size: int | None = None,
        vectors: bool = False,
    ) -> list[Hit]:
        """Return the k best records that pass the filter: by `vector`, by `text`, or both.

        There are always min(k, matches) hits, best first, unless only keywords count. A higher
        score is always closer. With a vector it is the metric's, and with a text it is BM25. With
        both, the search is hybrid, and scores are in [0, 1].

        Args:
            alpha: With both, the vectors' weight from 0 to 1. By default the store's, or else 0.5.
            mmr: Pick for diversity, with this weight on relevance from 0 to 1. Hits then come in
                the order picked.
            fetch_k: How many candidates each side of a hybrid search names, by default max(k, 10);
                or how many `mmr` chooses from, by default max(2k, 20).
            text_k: How many keyword candidates, if not `fetch_k`.
            group_by: A field, named as in filters. Records with equal values form a group, which
                ranks by its best hit. `k` then counts groups, and their hits come in one flat list.
                A whole list is one value, and so is None. Each record without the field is a group
                of its own, so a misspelt field gives a plain search. No score changes.
            group_size: How many hits each group gives at most; by default 1.
            vectors: Also return the stored vectors.

        Raises:
            InvalidArgumentError: There is neither a vector nor a text; the vector has the wrong
                dimension; the filter is not valid; `mmr` comes with `text` or `group_by`; or `text`
                is given to a store with `keywords=False`.
        """
        is_by_vector = text is None and alpha is None and mmr is None
        if is_by_vector and group_by is None and group_size is None and not vectors:
            row, k = _query.check_vector(vector), _numbers.integer("k", k, 0, MAX_K)
            return self._backend.nearest(row, k, _dialect.parse(filter))
        asked, grouping = _query.check_one(vector, text), _check_grouping(group_by, group_size)
        queries = _query.check_options(asked, k, alpha, mmr, fetch_k, text_k, grouping)
        return self._backend.search(queries, _dialect.parse(filter), vectors)[0]

    def search_many(
        self,
        vectors: ArrayLike | None = None,
        k: int = 10,
        *,
        texts: Iterable[str] | None = None,
        filter: Filter | None = None,
        alpha: float | None = None,
        mmr: float | None = None,
        fetch_k: int | None = None,
        text_k: int | None = None,
        group_by: Field | None = None,
        group_size: int | None = None,
        with_vectors: bool = False,
    ) -> list[list[Hit]]:
        """Return for each query what `search` would, from one state of the store, on all threads.

        A query is a row of `vectors`, one of `texts`, or both. `with_vectors` is `search`'s
        `vectors`.

        Raises:
            InvalidArgumentError: As for `search`; or the vectors and the texts differ in number.
        """
        asked, grouping = _query.check_many(vectors, texts), _check_grouping(group_by, group_size)
        queries = _query.check_options(asked, k, alpha, mmr, fetch_k, text_k, grouping)
        return self._backend.search(queries, _dialect.parse(filter), with_vectors)

    def relevance(self, score: float) -> float:
        """Map a vector search's score s into [0, 1], keeping the order.

        Under `cosine` that is `(1 + s) / 2`, under `l2` it is `1 / (1 + distance)`, and under `dot`
        it is `1/2 + s / (2 + 2 * abs(s))`.
        """
        return _similarity.relevance(float(score), self.metric)

    def copy_from(self, source: "BaseCollection") -> None:
        """Upsert all of another collection, in batches. It may be written to meanwhile.

        Raises:
            InvalidArgumentError: The source is this collection, or has another dimension.
        """
        if source is self or (self.path is not None and source.path == self.path):
            raise InvalidArgumentError("a collection cannot be copied into itself")
        model = source.stats()["embedding_model"]
        with progress_bar("copying", "records", source.count()) as bar:
            remaining = source.iterate(vectors=True)
            while records := list(islice(remaining, _COPY_BATCH)):
                batch = check_records(records, [record.vector for record in records])
                self._backend.upsert(replace(batch, model=model))
                bar.update(len(records))

    def reconfigure(
        self,
        *,
        encoding: str | None = None,
        means: int | None = None,
        originals: str | None = None,
        target_recall: float | None = None,
        keywords: bool | None = None,
        language: str | None = None,
        keyword_fields: Iterable[str] | None = None,
        alpha: float | Literal["auto"] | None = None,
        embedding_model: str | None = None,
    ) -> None:
        """Change stored options, and return when they are in effect. Searches and writes go on.

        Nothing is embedded again. `alpha="auto"` and `keyword_fields=()` clear those options.

        `originals` narrows the stored vectors in one commit, rebuilds the index, and runs
        `consolidate` to give the space back. If that is cut short, call this again. Going to `int8`
        also changes `lvq4x8` to `lvq4x4`, unless you give `encoding`. Vectors that were float16 are
        rounded a second time, so the two errors add up.

        Raises:
            InvalidArgumentError: A value is not valid, or `originals` would be widened while there
                are records.
        """
        changes = _settings.checked(
            encoding=encoding,
            means=means,
            originals=originals,
            target_recall=target_recall,
            keywords=keywords,
            language=language,
            keyword_fields=keyword_fields,
            alpha=alpha,
            embedding_model=embedding_model,
        )
        self._backend.reconfigure(changes)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def clear(self) -> None:
        """Delete every record. The options, the dimension and the side stores stay."""
        self._backend.clear()

    @abstractmethod
    def stats(self) -> dict[str, Any]:
        """Return the store's options and health. `Collection.stats` lists the keys."""

    @abstractmethod
    def consolidate(self) -> None:
        """Do all upkeep now, and erase what was deleted from the files."""

    @abstractmethod
    def backup(self, path: _files.PathLike) -> None:
        """Copy the store to a new or empty folder, while writes go on."""

    @abstractmethod
    def close(self) -> None:
        """Let go of the store. Leaving a `with` block does the same."""

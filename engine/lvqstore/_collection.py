"""The store."""

import warnings
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, Self

from numpy.typing import ArrayLike

from lvqstore import (
    _database,
    _files,
    _filters,
    _folder,
    _keywords,
    _native,
    _options,
    _ranking,
    _searching,
    _settings,
    _writes,
)
from lvqstore._arguments import integer, number
from lvqstore._chores import Chores
from lvqstore._errors import InvalidArgumentError
from lvqstore._filters import Filter
from lvqstore._query import check_query
from lvqstore._records import Hit, Id, Record, check_rows, stored_ids
from lvqstore._replica import Replica
from lvqstore._upkeep import Upkeep
from lvqstore._view import View


class Collection:
    """Records with string ids, text, metadata and a vector, in a folder or in memory.

    A write is atomic, and durable once it returns. Any number of threads and processes may use one
    folder. Consolidation, tuning and snapshots happen in the background.

    The options from `dim` to `embedding_model` are stored. Left out, they take the stored value;
    one that contradicts it raises, and `reconfigure` changes it.

    Args:
        path: The store's folder, created if need be. None keeps the store in memory.
        dim: The vectors' dimension. By default the first write sets it.
        metric: `cosine` (the default), `dot` or `l2`.
        encoding: `lvq4x8` (the default), `lvq4x4`, `lvq4`, `lvq8`, `lvq8x8` or `float32`.
        means: How many centres LVQ codes are relative to; 1 by default.
        target_recall: The recall that searches are tuned to; 0.98 by default.
        keywords: Whether to keep a keyword index; by default, if SQLite has FTS5.
        embedding_model: The name of what made the vectors. Another name later gives a warning.
        read_only: Open an existing store, and write nothing.
        sync: False makes writes faster; the latest then survive a crash but not a power cut.
        timeout: Seconds to wait for another process's write.
        threads: For indexing. By default, the CPUs this process may use.
    """

    def __init__(
        self,
        path: _files.PathLike | None = None,
        *,
        dim: int | None = None,
        metric: str | None = None,
        encoding: str | None = None,
        means: int | None = None,
        target_recall: float | None = None,
        keywords: bool | None = None,
        embedding_model: str | None = None,
        read_only: bool = False,
        sync: bool = True,
        timeout: float = 30.0,
        threads: int | None = None,
    ) -> None:
        given = _settings.checked(
            dim=dim,
            metric=metric,
            encoding=encoding,
            means=means,
            target_recall=target_recall,
            keywords=keywords,
            embedding_model=embedding_model,
        )
        thread_count = _options.thread_count(threads)
        self._path = None if path is None else _files.absolute(path)
        self._handle_options: dict[str, Any] = {
            "read_only": bool(read_only),
            "sync": bool(sync),
            "timeout": number("timeout", timeout, 0, 1e6),
        }
        initial = _settings.Settings(**{"keywords": _keywords.available(), **given})
        self._connections = _folder.open_store(self._path, initial, **self._handle_options)
        self._handle_options["threads"] = threads
        try:
            self._start(given, thread_count)
        except BaseException:
            self._connections.close()
            raise

    def _start(self, given: dict[str, Any], threads: int) -> None:
        stored = self._connections.run(_settings.read)
        _settings.require_agreement(stored, given)
        if stored.embedding_model not in (
            None,
            given.get("embedding_model", stored.embedding_model),
        ):
            warnings.warn(
                f"this store was embedded by {stored.embedding_model!r}, but is opened with "
                f"{given['embedding_model']!r}; vectors of different models do not compare",
                stacklevel=3,
            )
        snapshot = None if self._path is None else self._path / _folder.SNAPSHOT
        self._replica = Replica(self._connections, snapshot, threads)
        self._replica.current()
        if not self._connections.read_only:
            unset = {name: value for name, value in given.items() if getattr(stored, name) is None}
            if unset or (_keywords.available() and stored.keywords and self._keywords_are_stale()):
                _writes.reconfigure(self._replica, unset)
        self._upkeep = Upkeep(self._replica)
        self._upkeep.wake()

    def _keywords_are_stale(self) -> bool:
        return self._connections.run(_keywords.is_stale)

    @property
    def path(self) -> Path | None:
        return self._path

    @property
    def metric(self) -> str:
        return self._replica.view.settings.metric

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
        """Store one record per id, wholly replacing a known one. The last of a repeated id wins.

        `sources` name the documents that the records were cut from. `payloads` are kept as they
        are, apart from the metadata. If any row is refused, nothing is stored.
        """
        _writes.upsert(self._replica, check_rows(ids, vectors, texts, metadatas, sources, payloads))

    def delete(
        self,
        ids: Iterable[Id] | None = None,
        *,
        filter: Filter | None = None,
        sources: Iterable[Id] | None = None,
    ) -> int:
        """Delete the records that meet every condition given, and return how many there were.

        For `sources`, a record without a source counts as its own.
        """
        node = _filters.parse_for_delete(filter, has_other=ids is not None or sources is not None)
        return _writes.delete(
            self._replica,
            None if ids is None else stored_ids(ids),
            None if sources is None else stored_ids(sources, "source"),
            node,
        )

    def clear(self) -> None:
        """Delete every record. The store keeps its options and its dimension."""
        _writes.clear(self._replica)

    def get(
        self,
        ids: Iterable[Id] | None = None,
        *,
        filter: Filter | None = None,
        limit: int | None = None,
        offset: int = 0,
        vectors: bool = False,
    ) -> list[Record]:
        """Return records in the order of `ids`, skipping unknown ones; or else oldest first."""
        node = _filters.parse(filter)
        names = None if ids is None else stored_ids(ids)
        start = integer("offset", offset, 0, 2**62)
        count = 2**62 - 1 if limit is None else integer("limit", limit, 0, 2**62 - 1)

        def read(view: View) -> list[Record]:
            if names is None and node is None:
                keys = self._connections.run(lambda c: _database.key_page(c, count, start))
            else:
                keys = _searching.select_keys(self._connections, view, names, None, node)
                keys = keys[start : start + count]
            return _searching.records(
                self._connections, keys, view.settings.dim if vectors else None
            )

        return self._replica.read(read, node)

    def count(self, filter: Filter | None = None) -> int:
        node = _filters.parse(filter)
        if node is None:
            return self._connections.run(_database.head).records
        return self._replica.read(
            lambda view: len(view.index.ids(view.columns.select(node, self._connections.run))), node
        )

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
        vectors: bool = False,
    ) -> list[Hit]:
        """Return the k best records that pass the filter: by `vector`, by `text` (BM25), or both.

        Args:
            alpha: With both, the vectors' weight from 0 to 1. By default ranks are fused instead.
            mmr: Pick for diversity, with this weight on relevance from 0 to 1. Hits then come in
                the order picked.
            fetch_k: How many candidates fusion and `mmr` choose from; by default max(2k, 20).
            text_k: How many keyword candidates, if not `fetch_k`.
            vectors: Also return the original vectors.
        """
        query = check_query(vector, k, text, alpha, mmr, fetch_k, text_k)
        node = _filters.parse(filter)
        hits = self._replica.read(
            lambda view: _searching.search(self._connections, view, query, node, vectors), node
        )
        if hits and query.vector is not None and self._upkeep.chores.note_query(query.vector):
            self._upkeep.wake()
        return hits

    def relevance(self, score: float) -> float:
        """Map a vector search's score into [0, 1], keeping the order."""
        return _ranking.relevance(float(score), self.metric)

    def stats(self) -> dict[str, Any]:
        """Return the store's options and health; docs/collection.md lists the keys."""
        view = self._replica.current()
        index, settings = view.index.stats(), view.settings
        measured = None if view.tuning_is_stale else view.tuning.recall
        return {
            "count": index.live,
            "dim": settings.dim,
            "metric": settings.metric,
            "encoding": settings.encoding,
            "means": settings.means,
            "keywords": settings.keywords,
            "embedding_model": settings.embedding_model,
            "target_recall": settings.target_recall,
            "estimated_recall": measured if index.has_graph else 1.0,
            "quantization_error": view.quantization_error if index.means else 0.0,
            "deleted": index.deleted,
            "deleted_share": index.deleted / max(1, index.live + index.deleted),
            "graph": index.has_graph,
            "index_bytes": index.bytes,
            "disk_bytes": 0 if self._path is None else _folder.size(self._path),
            "simd": _native.simd_level(),
            "background_error": self._upkeep.error,
        }

    def consolidate(self) -> None:
        """Do all upkeep now, and erase deleted records from the files. Searches go on."""
        self._upkeep.now(Chores.run_all)

    def reconfigure(
        self,
        *,
        encoding: str | None = None,
        means: int | None = None,
        target_recall: float | None = None,
        keywords: bool | None = None,
        embedding_model: str | None = None,
    ) -> None:
        """Change stored options, and return when they are in effect. Searches and writes go on."""
        changes = _settings.checked(
            encoding=encoding,
            means=means,
            target_recall=target_recall,
            keywords=keywords,
            embedding_model=embedding_model,
        )
        _writes.reconfigure(self._replica, changes)
        self._upkeep.now(lambda chores: chores.run_due("idle"))

    def backup(self, path: _files.PathLike) -> None:
        """Write a consistent copy of the store to a new or empty folder, while writes go on."""
        target = _files.absolute(path)
        self._upkeep.now(lambda _: _folder.back_up(self._replica, target))

    def close(self) -> None:
        """Stop background work and release the files. Optional: every write is durable already."""
        try:
            self._upkeep.stop()
        finally:
            self._connections.close()
            self._replica.release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        if self._path is None:
            raise InvalidArgumentError(
                "a collection in memory cannot be pickled or copied; save it with backup(path)"
            )
        return partial(type(self), self._path, **self._handle_options), ()

    def __repr__(self) -> str:
        return f"Collection({None if self._path is None else str(self._path)!r})"

"""One user's access to an open store. `Collection`, the adapters, the command and shards use it."""

import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Self, TypeVar, TypeVarTuple

from lvqstore import _native, _process
from lvqstore._errors import InvalidArgumentError, LockTimeoutError
from lvqstore._filters import Field, Node
from lvqstore._ranking import Queries, Statistics
from lvqstore._records import Floats, Hit, Record, Rows, Stored, Update, _numbers
from lvqstore._storage import (
    Access,
    Connection,
    Settings,
    _commits,
    _entry_table,
    _moves,
    _named_collections,
    _record_table,
    _schema,
    _settings,
    _store_folder,
    _vector_table,
)
from lvqstore._store import (
    Choice,
    OpenStore,
    Progress,
    Transaction,
    _choosing,
    _copies,
    _iteration,
    _reads,
    _search,
    no_progress,
)
from lvqstore._system import _files, _forks, _platform, _warnings
from lvqstore._system._late_writes import LateWrites
from lvqstore._upkeep import Occasion, _tasks
from lvqstore._vectors import _index_options

T = TypeVar("T")
A = TypeVarTuple("A")


class Handle:
    """Its methods take checked arguments. Opening one does not load the index.

    Args:
        initial: The settings of a store that has to be created. None leaves them to a later handle.
        create: Whether to create a store that is missing. A read-only handle never does.
        guard: Runs first in each of its transactions, and may raise to refuse it.
    """

    def __init__(
        self,
        path: _files.PathLike | None,
        initial: Settings | None = None,
        *,
        read_only: bool = False,
        sync: bool = True,
        timeout: float = 30.0,
        threads: int | None = None,
        create: bool = True,
        guard: Callable[[Connection], None] | None = None,
    ) -> None:
        timeout = _numbers.number("timeout", timeout, 0, 1e6)
        count = _index_options.thread_count(threads)
        self.access = Access(bool(read_only), bool(sync), timeout, count, guard=guard)
        self.options: dict[str, Any] = {"read_only": bool(read_only), "sync": bool(sync)}
        self.options |= {"timeout": timeout, "threads": threads}
        self.model: str | None = None  # The user's name for what makes its vectors.
        self.late_writes: LateWrites | None = None  # Made on first use.
        self._warnings = _warnings.Once()
        self.path = None if path is None else _files.absolute(path)
        self._file = os.fsencode(self.path / _store_folder.DATABASE) if self.path else b""
        self._surroundings = b""  # As they were when `enter` last checked them.
        if self.path is None and read_only:
            raise InvalidArgumentError("read_only=True needs a path")
        _forks.notice()
        if self.path is not None and create and not read_only:
            _store_folder.create_if_missing(self.path, initial)
        location = _store_folder.locate(self.path) if self.path else None
        self._process = _process.current()
        self._lease, self._token = self._process.acquire(location, self.access)
        self.store, self.upkeep = self._lease.store, self._lease.upkeep
        self._snapshot_file = os.fsencode(self.store.snapshot.path if self.store.snapshot else "")
        try:
            if location is None:
                self.store.connections.run(_schema.create, initial)
            self.store.connections.run(_schema.check_format, self.store.connections.file.path)
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        _forks.notice()
        try:
            if self.late_writes is not None and not self.access.is_closed:
                with suppress(LockTimeoutError):  # Each is logged as it fails.
                    self.late_writes.finish(self.access.timeout)
        finally:
            self._process.release(self._lease)

    def enter(self) -> OpenStore:
        """Every call starts here, so that none answers from a store that has left its folder."""
        now = _native.surroundings(self._file, self._snapshot_file)
        if now == self._surroundings and not self.access.is_closed:
            return self.store
        self.access.require_open()
        _forks.notice()
        self.store.connections.file.require_present(self._file)
        self.store.watch_snapshot()
        if not self.store.is_used:
            self.store.is_used = True
            self.upkeep.wake()
        self._surroundings = now
        return self.store

    def transaction(
        self, progress: Progress = no_progress, **unusual: Any
    ) -> "_native.Scope[Transaction]":
        """`unusual` are fields of `Access` that differ for this one."""
        store = self.enter()
        return store.transaction(
            replace(self.access, **unusual) if unusual else self.access, progress
        )

    def read(self, work: Callable[[Connection, *A], T], *arguments: *A) -> T:
        """Read the database alone, as of one commit."""
        return self.enter().connections.read(work, *arguments)

    def require_writable(self) -> None:
        self.enter()
        self.access.require_writable()

    def agree_on(self, given: dict[str, Any]) -> Settings:
        """Check options against the stored ones, store those that have no value yet, and load."""
        if (given or self.access.read_only) and self.read(_settings.is_undecided):
            if self.access.read_only:
                given = {}
                _settings.warn_of_no_vectors(self.path)
            else:
                with self.transaction(is_incidental=True) as transaction:
                    if _settings.is_undecided(transaction.connection):
                        transaction.restart(transaction.settings.changed(given))
        stored = self.read(_settings.read)
        _settings.require_agreement(stored, given)
        unset = {n: v for n, v in given.items() if v is not None and getattr(stored, n) is None}
        if "alpha" in unset and self.access.read_only:
            raise InvalidArgumentError(
                "the store has no alpha, and read_only=True cannot store one; pass it to the search"
            )
        if unset and not self.access.read_only:
            with self.transaction(is_incidental=True) as transaction:
                transaction.reconfigure(unset)
        settings = self.store.current().settings
        self.model = given.get("embedding_model")
        self._compare_model(settings, self.model)
        return settings

    def note_name(self, name: str) -> None:
        """Store a named collection's own name, if its folder's differs and it may write."""
        if self.path is None or self.access.read_only:
            return
        if self.read(_named_collections.lacks_name, self.path, name):
            with self.transaction(is_incidental=True) as transaction:
                _named_collections.store_name(transaction.connection, name)

    def meet_model(self, model: str) -> None:
        """For a name that the user has not vouched for: only an empty store takes it."""
        settings = self.read(_settings.read)
        if settings.embedding_model != model and not (self.access.read_only or self.count(None)):
            with self.transaction(is_incidental=True) as transaction:
                transaction.note_model(model)
                settings = transaction.settings
        self._compare_model(settings, model)

    def _compare_model(self, settings: Settings, model: str | None) -> None:
        if message := _settings.mismatch_of_models(settings.embedding_model, model):
            self._warnings.warn(message, message)

    def upsert(self, batch: Rows) -> None:
        self.require_writable()
        if batch.rows:
            model = self.model if batch.model is None else batch.model
            with self.store.transaction(self.access) as transaction:
                transaction.upsert(replace(batch, model=model))
            self._compare_model(transaction.settings, model)

    def delete(self, choice: Choice) -> int:
        self.require_writable()
        return _choosing.change(self.store, self.access, choice, Transaction.remove)

    def update(self, choice: Choice, update: Update) -> int:
        self.require_writable()
        act = partial(Transaction.update, update=update)
        return _choosing.change(self.store, self.access, choice, act)

    def delete_moved(self, ids: list[Stored], move: str) -> int:
        with self.transaction() as transaction:
            _moves.require_only(connection := transaction.connection, move)
            count = transaction.remove(_record_table.keys_of(connection, ids))
            _moves.write_note(connection, move)
            return count

    def move_notes(self) -> set[str]:
        return set() if (note := self.read(_moves.note)) is None else {note}

    def clear(self) -> None:
        with self.transaction() as transaction:
            transaction.clear()

    def reset(self, *, metric: str | None = None) -> None:
        """Delete every record, and forget the dimension and the model.

        With `metric`: set that and keep the model, but do nothing if the store has a dimension.
        """
        self.require_writable()
        changes: dict[str, Any] = {"metric": metric} if metric else {"embedding_model": None}
        with self.upkeep.on_this_thread(self.access, with_folder=True):
            with self.transaction() as transaction:
                if metric is not None and transaction.settings.dim is not None:
                    return
                transaction.clear()
                transaction.restart(replace(transaction.settings, dim=None, **changes))
            if (snapshot := self.store.snapshot) is not None:
                with _files.reporting(f"reset {self.path}"):
                    _platform.remove(snapshot.path.resolve())

    def reconfigure(self, changes: dict[str, Any]) -> None:
        self.require_writable()
        with self.upkeep.on_this_thread(self.access, with_folder=True):
            if self.count(None):  # Before anything is published.
                _settings.refuse_widening(self.read(_settings.read), changes)
            self.store.retrying(_tasks.publish_words, self.store, changes)
            self._store_changes(changes)
            self.model = changes.get("embedding_model", self.model)
            must_rewrite = "originals" in changes and not self.read(_vector_table.is_packed)
            self.upkeep.finish(
                Occasion.ERASING if must_rewrite else Occasion.FINISHING, self.access
            )

    def _store_changes(self, changes: dict[str, Any]) -> None:
        with self.transaction() as transaction:
            transaction.reconfigure(changes)

    def get(
        self, ids: list[Stored] | None, node: Node | None, start: int, count: int, vectors: bool
    ) -> list[Record]:
        return self.enter().read(node, _reads.get, ids, start, count, vectors)

    def iterate(self, node: Node | None, vectors: bool) -> Iterator[Record]:
        self.enter()
        return _iteration.walk(lambda place: self.page(place, node, vectors))

    def page(self, place: _iteration.Place, node: Node | None, vectors: bool) -> _iteration.Page:
        return self.enter().read(node, _iteration.read_page, place, vectors)

    def count(self, node: Node | None) -> int:
        if node is None:
            return self.enter().connections.run(_commits.head).records
        return self.enter().read(node, _reads.count)

    def distinct(self, field: Field, node: Node | None) -> list[tuple[Any, int]]:
        return self.enter().read(node, _reads.distinct, field, field=field)

    def nearest(self, vector: Floats, k: int, node: Node | None) -> list[Hit]:
        store = self.enter()
        if (hits := store.read(node, _search.nearest, vector, k)) and store.queries.add(vector):
            self.upkeep.wake()
        return hits

    def search(self, queries: Queries, node: Node | None, vectors: bool) -> list[list[Hit]]:
        words, threads = queries.texts is not None and any(queries.texts), self.access.threads
        field = None if queries.grouping is None else queries.grouping.field
        hits = self.enter().read(
            node, _search.search, queries, vectors, threads, words=words, field=field
        )
        if words:
            _settings.warn_of_missing_stemmer(self.store.view.settings)
        if any(hits) and queries.vectors is not None and self.store.queries.add(queries.vectors):
            self.upkeep.wake()
        return hits

    def statistics(self, queries: Queries) -> list[Statistics]:
        return self.enter().read(None, _search.statistics, queries, words=True)

    def stats(self, *, measure: bool = False) -> dict[str, Any]:
        """With `measure`, work out the quantisation error if that is not known."""
        view = self.enter().current()
        index, settings = view.index.stats(), view.settings
        if measure and index.means and view.is_drift_stale():
            with self.upkeep.on_this_thread(self.access):
                self.store.retrying(lambda: self.store.current().measure_drift())
            return self.stats()
        measured = None if view.tuning_is_stale else view.tuning.recall
        return {
            "count": index.live,
            "dim": settings.dim,
            "metric": settings.metric,
            "encoding": settings.encoding,
            "means": settings.means,
            "originals": settings.originals,
            "keywords": settings.keywords,
            "language": settings.language,
            "keyword_fields": list(settings.keyword_fields),
            "alpha": settings.alpha,
            "embedding_model": settings.embedding_model,
            "target_recall": settings.target_recall,
            "estimated_recall": measured if index.has_graph else 1.0,
            "quantization_error": (view.drift and view.drift.error) if index.means else 0.0,
            "deleted": index.deleted,
            "deleted_share": index.deleted / max(1, index.live + index.deleted),
            "unlinked": min(index.unlinked, index.live),
            "graph": index.has_graph,
            "index_bytes": index.bytes,
            "disk_bytes": 0 if self.path is None else _store_folder.size(self.path),
            "entries": self.read(_entry_table.counts),
            "collections": [] if self.path is None else _named_collections.names_in(self.path),
            "simd": _native.simd_level(),
            "background_error": self.upkeep.error,
        }

    def inner_stores(self) -> dict[str, Path]:
        return {} if self.path is None else _store_folder.inner_stores(self.path)

    def consolidate(self) -> None:
        """For this store alone, not the named collections inside it. Likewise `back_up`."""
        self.enter().threads = self.store.view.index.threads = self.access.threads
        self.upkeep.finish(Occasion.ERASING, self.access)

    def rebuild(self, changes: dict[str, Any], progress: Progress) -> None:
        """Index the records anew, whatever the snapshot holds, and then store the changes."""
        store = self.enter()
        with self.upkeep.on_this_thread(self.access, with_folder=True):
            if store.snapshot is not None:
                store.snapshot.examined = store.snapshot.version()
            if "originals" in changes:  # The codes must be made from what is kept.
                self._store_changes(changes)
                changes = {}
            _tasks.reencode(store, changes, progress)
            if changes:
                self._store_changes(changes)
            self.upkeep.finish(Occasion.ERASING, self.access)

    def back_up(self, target: Path, overwrite: bool) -> None:
        store = self.enter()
        with self.upkeep.on_this_thread(self.access):
            if store.folder_lock is not None:
                store.folder_lock.release()  # Two backups into each other's folder would deadlock.
            store.retrying(_tasks.prepare_to_write, store)
            store.retrying(_copies.back_up, store, target, overwrite)

    def to_bytes(self) -> dict[str, bytes]:
        return self._copy(_copies.to_bytes)

    def load_bytes(self, image: dict[str, bytes]) -> None:
        self._copy(_copies.from_bytes, image)

    def _copy(self, work: Callable[[OpenStore, *A], T], *arguments: *A) -> T:
        store = self.enter()
        with self.upkeep.on_this_thread(self.access):
            return store.retrying(work, store, *arguments)

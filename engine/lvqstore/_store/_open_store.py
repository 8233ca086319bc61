"""The owner of an open store, which keeps this process's view in step with the database.

The database always commits first. So if its last commit after a read is the one the view held
before the read, the two agreed throughout: reads need no lock, and are repeated if they lose.
docs/architecture.md lists every lock, in the order that they are taken.
"""

import math
from collections.abc import Callable, Iterator, Set
from contextlib import nullcontext, suppress
from typing import Any, TypeAlias, TypeVar, TypeVarTuple, cast

from lvqstore import _native
from lvqstore._errors import LVQStoreError, SnapshotDamageError
from lvqstore._filters import (
    Field,
    MissingColumn,
    Node,
    Selection,
    Verdicts,
    fields_of,
    functions_in,
)
from lvqstore._records import NO_KEYS
from lvqstore._storage import (
    Access,
    Commit,
    Connections,
    FileChanged,
    Location,
    Settings,
    Writer,
    _commits,
    _record_table,
    _settings,
    _update_table,
)
from lvqstore._store._limits import Limits
from lvqstore._store._snapshot_file import SnapshotFile
from lvqstore._store._view import Progress, View, Written, no_progress
from lvqstore._store._writes import Transaction
from lvqstore._system import _forks, _threads, _waiting
from lvqstore._system._folder_lock import FolderLock
from lvqstore._vectors import RecentQueries

T = TypeVar("T")
A = TypeVarTuple("A")
Work: TypeAlias = Callable[[View, Selection | None, *A], tuple[T, int | None]]

_FEW_TEXTS = 50


class OpenStore:
    """What all of a process's handles on one folder share. The first read loads the view."""

    def __init__(
        self, location: Location | None, access: Access, limits: Limits, clock: _waiting.Clock
    ) -> None:
        self.location, self.limits, self.clock = location, limits, clock
        self.connections = Connections(location and location.file, read_only=access.read_only)
        self.writer = Writer(self.connections)
        self.snapshot = location and SnapshotFile(location, self.connections, self.writer, limits)
        self.folder_lock = location and FolderLock(location.folder, clock)
        self.threads = access.threads
        self.view = View.empty(self.connections, Settings(), limits, self.threads)
        self.changed_at = clock.now()  # When the view last met a new commit.
        self.queries, self.tuned_at = RecentQueries(), -math.inf
        self._written: Written | None = None  # For whichever thread first meets its commit.
        self.on_change: Callable[[], None] = lambda: None  # Upkeep may have something to do.
        self.on_write: Callable[[int], None] = lambda added: None  # It may hold the writer back.
        self.after_fork()
        _forks.track(self)

    def after_fork(self) -> None:
        self.is_used = False  # By this process. One that only inherited it owes it no upkeep.
        self.own_changes = 0  # Records that this process has written since upkeep was at rest.
        self._task_lock = _threads.RLock()  # Held by the thread that runs a task, or copies.
        self._column_lock = _threads.RLock()  # So that threads do not all load one column.
        self._view_lock = _threads.RLock()  # Held to move or replace the view.

    @property
    def holds_folder(self) -> bool:
        return self.folder_lock is not None and self.folder_lock.is_held

    @property
    def needs_view(self) -> bool:
        """Whether a call has loaded the view. It may since have been dropped as damaged."""
        return self.view.is_loaded or not (self.snapshot is None or self.snapshot.may_map)

    @property
    def index_bytes(self) -> int:
        """Of the view; or while that waits to be rebuilt, of the damaged snapshot."""
        if self.needs_view and not self.view.is_loaded and self.snapshot is not None:
            return version.size if (version := self.snapshot.version()) else 0
        return self.view.index.stats().bytes

    def has_means_of_the_erased(self) -> bool:
        """Whether another process has erased records, and this one has missed its new means."""
        view, file = self.view, self.snapshot
        if file is None or view.index.stats().means <= 1 or view.saved.file == file.version():
            return False
        return view.removed_at_learning < self.connections.run(_settings.scrubbed_count)

    def is_in_use_here(self) -> bool:
        """True in a signal handler or a finaliser that has interrupted a call on the store."""
        is_reading = self.connections.pool.held() is not None
        return is_reading or self.writer.is_writing_here() or _waiting.is_held_here(self._task_lock)

    def excluding_tasks(
        self, on_wait: Callable[[], None] = _waiting.keep_waiting
    ) -> "_native.Scope[None]":
        return _waiting.holding(self._task_lock, on_wait)

    def if_no_task_runs(self) -> "_native.Scope[bool]":
        return _waiting.if_free(self._task_lock)

    @_waiting.scope
    def transaction(
        self, access: Access, progress: Progress = no_progress
    ) -> Iterator[Transaction]:
        """Make one atomic, durable write; and then apply it, as any other process will."""
        try:
            with self.writer.transaction(access) as connection:
                yield (transaction := Transaction(connection))
                self._written = transaction.written
            if not transaction.has_committed:
                return
            self.own_changes += transaction.touched
            self.threads = self.view.index.threads = access.threads
            with suppress(LVQStoreError):  # The write stands. The next read meets the failure.
                self.current(progress)
        finally:
            self._written = None  # The caller may now change its array.
        self.on_write(transaction.added)

    @_waiting.scope
    def read_view(
        self, fields: Set[Field] = frozenset(), progress: Progress = no_progress
    ) -> Iterator[View]:
        """Give the view, up to date and with these fields' columns. Neither it nor this thread's
        reading of the database moves during the block. Enter it through `retrying`.
        """
        with _waiting.holding(self._view_lock):  # Wait first without taking up a connection.
            pass
        # The lock comes before the first statement, so the reading is never older than the view.
        with self.connections.reading(), _waiting.holding(self._view_lock):
            if self.view.commit != self.connections.run(_commits.head):
                self._catch_up(progress)
            if fields:
                self.view.columns.load(fields, self.view.commit)
            yield self.view

    def retrying(self, work: Callable[[*A], T], *arguments: *A) -> T:
        """Run `work`; and again if a file that it read has changed, or proves damaged."""
        is_mended = False
        while True:
            try:
                return work(*arguments)
            except FileChanged:
                if self.connections.pool.held() is not None:
                    raise
            except SnapshotDamageError:
                if is_mended:
                    raise
                is_mended = True
                self._distrust_snapshot()

    def current(self, progress: Progress = no_progress) -> View:
        """Give the view, holding at least every commit made before this call."""

        def caught_up() -> View:
            with self.read_view(progress=progress) as view:
                return view

        view = self.view
        is_current = self.connections.run(_commits.head) == view.commit
        return view if is_current else self.retrying(caught_up)

    def read(
        self,
        filter: Node | None,
        work: Work[*A, T],
        *arguments: *A,
        words: bool = False,
        field: Field | None = None,
    ) -> T:
        """Give the result of `work` when the view and the database are at one commit.

        `work` may be repeated, and must bear records that vanish under it. Beside its result it
        gives the last commit's token, if its final statement read that. `words` says that it uses
        those, and `field` that it uses a column besides the filter's.
        """
        return self.retrying(self._read, filter, words, field, work, *arguments)

    def _read(
        self,
        filter: Node | None,
        words: bool,
        field: Field | None,
        work: Work[*A, T],
        *arguments: *A,
    ) -> T:
        verdicts = Verdicts() if filter is not None and functions_in(filter) else None

        def select(view: View) -> Selection | None:
            if filter is None or verdicts is None:
                return None if filter is None else view.plans().selection(filter)
            verdicts.forget_updated(self.connections, view.commit.updates)
            return Selection(self.connections, view.columns, filter, verdicts)

        view = self.view if self.view.is_loaded and verdicts is None else self.current()
        while True:
            for _ in range(2):
                before = view.commit
                try:
                    result, token = work(view, select(view), *arguments)
                    if token is None:
                        token = self.connections.run(_commits.head).token
                    if token == before.token:
                        return result
                except MissingColumn:
                    self.load_columns(_fields_needed(filter, field))
                except LVQStoreError as error:  # It may be about an older commit.
                    is_damage = isinstance(error, SnapshotDamageError)
                    if is_damage or self.connections.run(_commits.head) == before:
                        raise
                view = self.current()
            # The last try holds the view still, and so holds up other threads. Before it, index the
            # texts that have come meanwhile, and ask users' functions about those records.
            judged, few = before, _FEW_TEXTS
            while words and view.words and view.words.backlog(view.commit) > few:
                view.words.current(view.commit)
                view, few = self.current(), 2 * few
            while verdicts and (keys := self._written_since(judged, view)) and verdicts.has_time():
                judged = view.commit
                with suppress(MissingColumn):
                    cast(Selection, select(view)).admits(keys)
                view = self.current()
            silenced = verdicts.without_calls() if verdicts else nullcontext()
            with silenced, self.read_view(_fields_needed(filter, field)) as view:
                result = work(view, select(view), *arguments)[0]
                is_inexact = words and view.words and view.words.exact_from > view.commit.sequence
            if not (is_inexact or (verdicts and verdicts.has_gaps and verdicts.has_time())):
                return result

    def _written_since(self, commit: Commit, view: View) -> list[int]:
        """Give the keys added and updated after the commit, as far as that is still known."""
        run, now = self.connections.run, view.commit
        updated = run(_update_table.all_between, commit.updates, now.updates)
        added = run(_record_table.keys_between, commit.last_key, now.last_key, -1)
        return added if updated is None else added + list(updated.tolist())

    def load_columns(self, fields: Set[Field]) -> None:
        """Load these fields' columns while commits go on being applied."""
        if fields <= self.view.columns.loaded or self.is_in_use_here():
            return
        with _waiting.holding(self._column_lock):
            view = self.current()
            drafts = view.columns.draft(fields, view.commit)
            with self.read_view() as now:
                if now is view:
                    view.columns.load(fields, view.commit, drafts)

    def watch_snapshot(self) -> None:
        """Notice a new snapshot file; and a mapped one that was written over, before it is read."""
        if self.snapshot is not None and self.snapshot.has_changed():
            mapped, version = self.view.mapped_file, self.snapshot.version()
            if mapped and version and version.inode == mapped.inode and version != mapped:
                self._distrust_snapshot()
            self.on_change()

    def _distrust_snapshot(self) -> None:
        """Have the next read verify all of the file, and build the view anew if that fails."""
        with _waiting.holding(self._view_lock):
            if self.view.mapped_file is not None:
                self._switch_to(View.empty(self.connections, self.view.settings, self.limits, 1))
            if self.snapshot is not None:  # The damage may be in a view that was being loaded.
                self.snapshot.may_map = False

    def adopt(self, fresh: View, *, warm: bool = False) -> bool:
        """Switch to a view made aside, once it is ready for the searches that the old one served.

        False if it cannot be brought up to date.
        """
        old, read = self.view, self.connections.read
        if warm:
            fresh.index.warm(_waiting.poll)
        if not read(lambda _: fresh.advance()):
            return False
        if fresh.words and old.words:
            fresh.words.take_over_from(old.words, fresh.commit)
        is_related = self.connections.run(_commits.commit_with, old.commit.stamp) is not None
        drafts = fresh.columns.draft_from(old.columns, fresh.commit) if is_related else {}
        fresh.columns.load(set(drafts), fresh.commit, drafts)
        if not read(lambda _: fresh.advance()):  # So that little is left to do under the lock.
            return False
        with self.connections.reading(), _waiting.holding(self._view_lock):
            if has_advanced := fresh.advance():
                self._switch_to(fresh)
        return has_advanced

    def build(
        self,
        changes: dict[str, Any],
        written: Written | None = None,
        progress: Progress = no_progress,
    ) -> View:
        """Make a view of the stored originals, none of them linked. Call `advance` on it.

        Outside a transaction this misses records that later commits remove, which is harmless.
        """
        settings, head = self.connections.read(lambda c: (_settings.read(c), _commits.head(c)))
        view = View.empty(self.connections, settings.changed(changes), self.limits, self.threads)
        view.apply(0, head, NO_KEYS, written, progress)
        view.outdated_at_purge, view.removed_at_learning = head.outdated, head.removed
        return view

    def close(self) -> None:
        self.connections.close()
        self.on_change, self.on_write = lambda: None, lambda added: None
        self.view = View.empty(self.connections, self.view.settings, self.limits, 1)
        if self.folder_lock is not None:
            self.folder_lock.close()

    def _switch_to(self, view: View) -> None:
        view.columns.keep_those_of(self.view.columns)
        self.view = view
        if self.snapshot is not None:
            self.snapshot.may_map = True

    def _catch_up(self, progress: Progress) -> None:
        written, saved = self._written, self.connections.run(_commits.in_snapshot)
        behind = 0 if saved is None else saved.last_key - self.view.commit.last_key
        is_far_behind = behind > max(self.limits.most_scanned, self.limits.least_published)
        # Ask before advancing: a search would take the old view as current, and index every text.
        if self._may_snapshot_have_new_words() and (view := self._load(progress)):
            self._switch_to(view)
        elif is_far_behind or not self.view.advance(written, progress):
            view = self._load(progress) or self.build({}, written, progress)
            view.advance()
            self._switch_to(view)
        self.changed_at = self.clock.now()
        self.on_change()

    def _may_snapshot_have_new_words(self) -> bool:
        """Whoever changes the language or the keyword fields has first saved their words."""
        view, file = self.view, self.snapshot
        if not view.is_loaded or file is None or file.version() == view.saved.file:
            return False
        return self.connections.run(_settings.read).words != view.settings.words

    def _load(self, progress: Progress) -> View | None:
        return None if self.snapshot is None else self.snapshot.load(self.threads, progress)


def _fields_needed(filter: Node | None, field: Field | None) -> set[Field]:
    return (fields_of(filter) if filter else set()) | (set() if field is None else {field})

"""Runs one store's upkeep: gathers the facts, asks the plan, and runs the task that it names."""

import logging
import math
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress

from lvqstore._errors import ClosedError, LockTimeoutError, LVQStoreError
from lvqstore._filters import MAX_COLUMNS
from lvqstore._storage import Access, _settings
from lvqstore._store import OpenStore
from lvqstore._system import _files, _forks, _waiting
from lvqstore._system._folder_lock import Flag
from lvqstore._system._waiting import Cancelled
from lvqstore._upkeep._plan import Facts, Occasion, Task, is_worthwhile, plan, publishing_step
from lvqstore._upkeep._tasks import MOST_DELETED_WORDS, Tasks

_LOCK_SECONDS = 1.0  # All stores share one upkeep thread, so it never waits long for one of them.
_RETRY_IDLE_TIMES = 30
_LEAST_SAVED_FOR_A_COLUMN = 5_000  # Records. Fewer load a column in a few milliseconds.
_WAIT_PER_ROW = 0.002  # Seconds. Linking is quicker, so a writer only outruns a stalled process.
_UNTIMED_TASKS = (Task.ADOPT, Task.SAVE, Task.RECORD, Task.RELEASE)
_WRITERS_TASKS = (Task.CLAIM, Task.LINK, Task.INDEX_WORDS, Task.LEARN_GUIDE, Task.ADOPT)

logger = logging.getLogger("lvqstore")


class Upkeep:
    def __init__(self, store: OpenStore, wake_thread: Callable[[], str | None]) -> None:
        """`wake_thread` sees that `run_if_due` is called, or says why it cannot."""
        self.tasks = Tasks(store)
        self.done: Counter[Task] = Counter()
        self.error: str | None = None  # Of the last failure, until its task succeeds.
        self._store, self._now, self._wake_thread = store, store.clock.now, wake_thread
        self._failures: dict[Task, tuple[int, float]] = {}  # How many in a row; when to try again.
        self._unattended_since: float | None = None
        self._is_followed = False
        self._files: object = None  # The database's and its log's versions, when last looked at.
        store.on_change, store.on_write = self.wake, self.keep_pace
        self.after_fork()
        _forks.track(self)

    def after_fork(self) -> None:
        self.due_at: float | None = None  # None while the store is at rest.
        self._callers: set[object] = set()  # They wait to run tasks; the background stands aside.
        self._is_closing = False

    @property
    def is_at_rest(self) -> bool:
        with self._store.if_no_task_runs() as is_free:
            return is_free and self.due_at is None

    def wake(self, idle_times: float = 0.25) -> None:
        """Have the plan asked again, at the latest after this long."""
        due_at = self._now() + idle_times * self._store.limits.idle_seconds
        if self.due_at is None or due_at < self.due_at:
            failure: str | None = "the upkeep thread was interrupted as it started"
            try:
                self.due_at = due_at
                failure = self._wake_thread()
            finally:
                if failure is not None:  # The next change tries again.
                    self.error, self.due_at = failure, None

    def watch(self) -> None:
        """Notice other processes' commits and snapshots, though no call is made."""
        file = self._store.connections.file
        if file.path is not None and self._store.view.index.stats().has_graph:
            self._store.watch_snapshot()
            files, self._files = self._files, (_files.version(file.path), _files.version(file.log))
            if files != self._files:
                self.wake(0)

    def run_if_due(self, should_stop: Callable[[], bool]) -> None:
        """For the upkeep thread. Gives up as soon as it can once `should_stop` is true."""
        if self.due_at is not None and self.due_at <= self._now():
            with (
                suppress(Cancelled),
                _waiting.cancelled_when(lambda: self._is_closing or should_stop(), _LOCK_SECONDS),
            ):
                self.run_next_task()

    def run_next_task(self, among: tuple[Task, ...] = tuple(Task)) -> Task | None:
        """Do one piece of background work, and give what it was. None if the store is at rest."""
        task: Task | None = Task.WAIT
        with self._store.if_no_task_runs() as is_free:
            self.due_at = None  # Before the facts are read, so that no `wake` is missed.
            try:
                if is_free and not self._callers:
                    task = self._plan_and_run(among)
            finally:
                if task is not None:
                    self.wake(0.25 if task is Task.WAIT else 0)
        return task

    def _plan_and_run(self, among: tuple[Task, ...]) -> Task | None:
        store, now, task = self._store, self._now(), Task.WAIT
        skipped = frozenset(t for t, (_, retry_at) in self._failures.items() if retry_at > now)
        try:
            store.connections.file.require_present()
            if Task.WAIT in skipped or not store.view.is_loaded:  # Loading it will call `wake`.
                return Task.WAIT if store.view.is_loaded else self._rest()
            facts = self.facts(Occasion.BACKGROUND, skipped)
            self._failures.pop(Task.WAIT, None)
            if (planned := plan(facts)) is None:
                return self._rest()
            task = planned if planned in among else Task.WAIT
            self._note_attendance(facts, planned)
            access = Access(not facts.may_write, timeout=_LOCK_SECONDS, is_upkeep=True)
            return task if self._run(task, Occasion.BACKGROUND, access) else Task.WAIT
        except Cancelled:
            raise
        except Exception as error:
            if not store.connections.file.is_present() or isinstance(error, ClosedError):
                return self._rest()
            self._note_failure(task, error)
            return Task.WAIT

    def _rest(self) -> Task | None:
        """Let go of the folder. Gives the next task: none."""
        self._unattended_since, self._store.own_changes = None, 0
        if self._store.folder_lock is not None:
            self._store.folder_lock.close()
        return None

    def _note_attendance(self, facts: Facts, task: Task) -> None:
        if facts.is_held_elsewhere or task in (Task.ADOPT, Task.SAVE):
            self._unattended_since = None
        elif (
            self._unattended_since is None and plan(facts._replace(unattended_for=math.inf)) != task
        ):
            self._unattended_since = self._now()
        if lock := self._store.folder_lock:
            lock.follow(not facts.holds_lock and facts.unlinked > facts.limits.least_published // 5)

    def _note_failure(self, task: Task, error: Exception) -> None:
        """One failure may only mean that the folder is being removed; a timeout, a long write."""
        count = 1 + self._failures.get(task, (0, 0))[0]
        is_grave = count > 1 and not isinstance(error, LockTimeoutError)
        pause = (_RETRY_IDLE_TIMES if is_grave else 1) * self._store.limits.idle_seconds
        self._failures[task] = count, self._now() + pause
        if is_grave:
            self.error = f"{type(error).__name__}: {error}"
        logger.log(
            logging.ERROR if is_grave else logging.INFO,
            "background upkeep failed, and will be tried again: %s",
            error,
            exc_info=None if isinstance(error, LVQStoreError) else error,  # Ours need no traceback.
        )

    def _run(self, task: Task, occasion: Occasion, access: Access) -> bool:
        lock = self._store.folder_lock
        if task is Task.WAIT:
            return False
        if lock is not None and task is Task.CLAIM:
            with _files.reporting("lock the store's folder"):
                return lock.try_acquire()
        if lock is not None and task is Task.RELEASE:
            lock.release()
        elif not self._store.unless_damaged(lambda: self.tasks.run(task, occasion, access)):
            return False
        self.done[task] += 1
        if self._failures.pop(task, None) and not self._failures:
            self.error = None
        return True

    def facts(self, occasion: Occasion, skipped: frozenset[Task] = frozenset()) -> Facts:
        store, now, idle = self._store, self._now(), self._store.limits.idle_seconds
        store.watch_snapshot()
        view, file, lock = store.current(), store.snapshot, store.folder_lock
        commit, saved, words, stats = view.commit, view.saved, view.words, view.index.stats()
        version = file.version() if file else None
        is_saved = version == saved.file and saved.commit.sequence >= 0
        words_key = 0 if words is None else words.last_key
        is_column_new = len(saved.columns) < MAX_COLUMNS and view.columns.kept - saved.columns
        is_tuned = stats.has_graph and stats.live >= 2
        with _files.reporting("lock the store's folder"):
            held, wanted, followed = (bool(lock and lock.is_raised_elsewhere(f)) for f in Flag)
        self._is_followed = followed
        return Facts(
            occasion=occasion,
            limits=store.limits,
            skipped=skipped,
            quiet_for=(now - store.changed_at) / idle,
            records=commit.records,
            index_bytes=stats.bytes,
            unlinked=stats.unlinked,
            deleted=stats.deleted,
            unread_texts=0 if words is None else max(0, commit.last_key - words_key),
            has_bloated_words=words is not None and words.deleted_share > MOST_DELETED_WORDS,
            is_guide_due=view.index.is_guide_due(),
            are_means_due=stats.has_graph and view.is_drift_stale(occasion is Occasion.ERASING),
            is_encoding_wrong=view.is_encoding_wrong,
            may_means_hold_deleted=stats.means > 1 and commit.removed > view.removed_at_learning,
            is_tuning_stale=is_tuned and view.tuning_is_stale,
            has_real_queries=is_tuned
            and not view.tuning.real_queries
            and bool(self.tasks.queries.enough(view.index.options.dim)),
            tuned_for=(now - self.tasks.tuned_at) / idle,
            has_new_snapshot=bool(file and version and version != file.examined),
            could_map_own=bool(
                file and is_saved and version != view.mapped_file and file.can_map(version)
            ),
            unsaved_changes=max(
                commit.changes - saved.commit.changes,
                min(words_key, commit.last_key) - saved.words_key,
            ),
            unsaved_edits=stats.edits - saved.edits,
            has_news=commit.last_key > 0
            and (
                not is_saved
                or view.notes != saved.notes
                or bool(is_column_new and commit.records >= _LEAST_SAVED_FOR_A_COLUMN)
            ),
            is_recorded=not is_saved
            or store.connections.run(_settings.snapshot_sequence) == saved.commit.sequence,
            may_write=not store.connections.read_only,
            own_changes=store.own_changes,
            is_alone=lock is None,
            holds_lock=lock is not None and lock.is_held,
            is_held_elsewhere=held,
            is_wanted=wanted,
            is_followed=followed,
            unattended_for=0
            if self._unattended_since is None
            else (now - self._unattended_since) / idle,
        )

    def keep_pace(self, rows: int) -> None:
        """After a write: while searches have too much to scan, help with the linking, or wait."""
        store, turns = self._store, 0
        deadline = self._now() + rows * _WAIT_PER_ROW
        while rows:
            view = store.view
            stats, most = view.index.stats(), store.limits.most_scanned
            scanned = stats.unlinked + self._is_followed * (stats.edits - view.saved.edits)
            if stats.unlinked > most // 40:
                self.wake(0)
            is_due_for_graph = stats.unlinked and not stats.has_graph
            bound = most and 2 * publishing_step(store.limits, stats.live)
            if not (is_due_for_graph or (stats.unlinked and scanned > bound)):
                return
            if (turns := turns + 1) > len(_WRITERS_TASKS) and self._now() >= deadline:
                return
            if self.run_next_task(_WRITERS_TASKS) in (None, Task.WAIT):
                store.clock.sleep(min(0.005, rows * _WAIT_PER_ROW / len(_WRITERS_TASKS)))

    @_waiting.scope
    def on_this_thread(self, access: Access, *, with_folder: bool = False) -> Iterator[None]:
        """Keep the background from running tasks, until the block ends or the handle is closed."""
        caller, lock = object(), self._store.folder_lock
        try:
            self._callers.add(caller)
            with _waiting.cancellable(access.require_open), self._store.excluding_tasks():
                if with_folder and lock is not None:
                    with _files.reporting("lock the store's folder"):
                        lock.acquire()
                yield
        finally:
            self._callers.discard(caller)
            self.wake()

    def finish(
        self,
        occasion: Occasion,
        access: Access,
        patience: float = math.inf,
        deadline: float = math.inf,
    ) -> None:
        """Give each task that is due one turn, so this ends however others write.

        Call it in `on_this_thread`. It waits `patience` seconds for the folder's lock. Past the
        deadline, all that is left to do is to save.
        """
        skipped: frozenset[Task] = frozenset()
        while task := plan(
            facts := self.facts(occasion, skipped)._replace(may_write=not access.read_only)
        ):
            if task is Task.CLAIM:
                if not self._claim(facts, min(deadline, self._now() + patience)):
                    return
                skipped -= {Task.ADOPT}
                continue
            until = math.inf if task in _UNTIMED_TASKS else deadline
            try:
                with _waiting.cancelled_when(lambda: self._now() > until):  # noqa: B023
                    _waiting.poll()
                    if not self._run(task, occasion, access):
                        skipped = frozenset()  # The view was damaged, and is a new one.
                        continue
            except Cancelled:
                _waiting.poll()  # Raises again, unless it was only the deadline.
            skipped = (skipped | {task}) - ({Task.ADOPT} if task is Task.SAVE else set())
            if task is Task.RELEASE:
                skipped |= set(Task) - {Task.ADOPT}

    def _claim(self, facts: Facts, deadline: float) -> bool:
        """Closing waits for the lock only if its own writes are worth a snapshot."""
        lock = self._store.folder_lock
        assert lock is not None
        if facts.occasion is Occasion.CLOSING and not is_worthwhile(facts, facts.own_changes):
            deadline = -math.inf
        with _files.reporting("lock the store's folder"):
            return lock.acquire(deadline)

    def close(
        self,
        then: Callable[[], None],
        patience: float,
        *,
        deadline: float = math.inf,
        is_last: bool = True,
    ) -> bool:
        """Cancel the background's task, and finish what would otherwise cost the next opener.

        `then` runs before any task can start again. Unless this is for the last handle, it gives
        up, and gives False, rather than wait for another handle's call.
        """

        def on_wait() -> None:
            _waiting.keep_waiting()
            if (self._callers and not is_last) or self._now() > deadline:
                raise Cancelled

        store, file = self._store, self._store.connections.file
        try:
            self._is_closing = True
            with store.excluding_tasks(on_wait):
                try:
                    if (
                        file.path
                        and file.is_present()
                        and store.view.is_loaded
                        and not store.connections.read_only
                    ):
                        self.finish(
                            Occasion.CLOSING,
                            Access(timeout=_LOCK_SECONDS, is_upkeep=True),
                            patience,
                            deadline,
                        )
                except LVQStoreError as error:
                    is_minor = isinstance(error, LockTimeoutError) or deadline < math.inf
                    level = logging.INFO if is_minor or not file.is_present() else logging.WARNING
                    logger.log(level, "the index was not saved, but no record is lost: %s", error)
                finally:
                    self._rest()
                    if sys.exc_info()[0] is not Cancelled:  # Exit goes on with it then.
                        then()
        except Cancelled:
            return False
        finally:
            self._is_closing = False
        return True

"""Runs the tasks that the plan names for one store: in the background, or on a caller's thread."""

import logging
import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress

from lvqstore import _native
from lvqstore._errors import ClosedError, LockTimeoutError, LVQStoreError
from lvqstore._storage import Access
from lvqstore._store import OpenStore
from lvqstore._system import _files, _forks, _tally, _waiting
from lvqstore._system._waiting import Cancelled
from lvqstore._upkeep import _tasks
from lvqstore._upkeep._facts import Occasion, facts_of
from lvqstore._upkeep._plan import Task, is_worthwhile, plan, publishing_step, skipped_after

TURN_SECONDS = 1.0  # All stores share one thread. It works, or waits, for one about this long.
_RETRY_IDLE_TIMES = 30
_WAIT_PER_ROW = 0.002  # Seconds. Linking is quicker, so a writer only outruns a stalled process.
_LEAST_TURNS = 5  # Enough for a writer to take the lock and link, however few rows it wrote.
_TOO_LONG_FOR_A_WRITER = {Task.CONSOLIDATE, Task.REENCODE}
_SAVING = {Task.SAVE, Task.RECORD}

logger = logging.getLogger("lvqstore")


def _access(store: OpenStore) -> Access:
    read_only = store.connections.read_only
    return Access(read_only, timeout=TURN_SECONDS, is_upkeep=True, is_incidental=True)


class Upkeep:
    def __init__(self, store: OpenStore, wake_thread: Callable[[], str | None]) -> None:
        """`wake_thread` sees that `take_turn` is called, or says why it cannot."""
        self.done: Counter[Task] = Counter()
        self.error: str | None = None  # Until the task that failed succeeds, or is needless.
        self._store, self._now, self._wake_thread = store, store.clock.now, wake_thread
        self._failures: dict[Task, tuple[int, float]] = {}  # How many in a row; when to try again.
        self._unattended_since = math.inf
        self._is_followed = False
        self._versions: object = None  # Of the database and its log, when last looked at.
        store.on_change, store.on_write = self.wake, self._keep_pace
        self.after_fork()
        _forks.track(self)

    def after_fork(self) -> None:
        self.due_at = math.inf
        self._callers: set[object] = set()  # They wait to run tasks; the background stands aside.
        self._is_closing = False

    @property
    def is_at_rest(self) -> bool:
        with self._store.if_no_task_runs() as is_free:
            return is_free and self.due_at == math.inf

    def wake(self, idle_times: float = 0.25) -> None:
        """Have the plan asked again, at the latest after this long."""
        if (due_at := self._now() + idle_times * self._store.limits.idle_seconds) < self.due_at:
            failure: str | None = "the upkeep thread was interrupted as it started"
            try:
                self.due_at = due_at
                failure = self._wake_thread()
            finally:
                if failure is not None:  # The next change tries again.
                    self.error, self.due_at = failure, math.inf

    def watch(self) -> None:
        """Notice other processes' commits and snapshots, though no call is made."""
        file = self._store.connections.file
        if file.path is not None and self._store.is_used:
            self._store.watch_snapshot()
            log = _files.version(file.log)  # An empty one comes and goes with the connections.
            versions = _files.version(file.path), log if log and log.size else None
            if versions != self._versions:
                self._versions = versions
                self.wake(0)

    def take_turn(self) -> None:
        """For the upkeep thread, from `due_at` on: run the tasks that are due."""
        end = self._now() + TURN_SECONDS
        with suppress(Cancelled), _waiting.cancelled_when(lambda: self._is_closing):
            while self.run_next_task() not in (None, Task.WAIT) and self._now() < end:
                _waiting.poll()
        with self._store.if_no_task_runs() as is_free:
            if is_free and self._store.folder_lock:
                self._store.folder_lock.close_if_descriptors_are_short()

    def run_next_task(self, skipped: Iterable[Task] = ()) -> Task | None:
        """Do one piece of background work, and give what it was. None if the store is at rest."""
        task: Task | None = Task.WAIT
        with self._store.if_no_task_runs() as is_free:
            self.due_at = math.inf  # Before the facts are read, so that no `wake` is missed.
            try:
                if is_free and not (self._callers or self._is_closing):
                    task = self._step(set(skipped))
            finally:
                if task is not None:
                    self.wake(0.25 if task is Task.WAIT else 0)
        return task

    def _step(self, skipped: set[Task]) -> Task | None:
        store, now = self._store, self._now()
        skipped |= {task for task, (_, retry_at) in self._failures.items() if retry_at > now}
        access = _access(store)
        task: Task = Task.WAIT  # A failure to plan counts as this one's.

        def plan_and_run() -> Task | None:
            nonlocal task
            if (planned := self._plan(skipped)) is None:
                return self._rest()
            task = planned
            return task if self._run(task, Occasion.BACKGROUND, access) else Task.WAIT

        if not store.needs_view:  # Loading it will call `wake`.
            return self._rest()
        try:
            return Task.WAIT if Task.WAIT in skipped else store.retrying(plan_and_run)
        except Cancelled:
            raise
        except Exception as error:
            if isinstance(error, ClosedError) or not store.connections.file.is_present():
                return self._rest()
            self._note_failure(task, error)
            return Task.WAIT

    def _plan(self, skipped: set[Task]) -> Task | None:
        facts = facts_of(self._store, Occasion.BACKGROUND)
        waited = (self._now() - self._unattended_since) / facts.limits.idle_seconds
        task = plan(facts._replace(unattended_for=waited), skipped)
        if facts.is_held_elsewhere or task in (Task.ADOPT, Task.SAVE):
            self._unattended_since = math.inf
        elif plan(facts._replace(unattended_for=math.inf), skipped) != task:
            self._unattended_since = min(self._unattended_since, self._now())
        if lock := self._store.folder_lock:
            lock.follow(not facts.holds_lock and facts.unlinked > facts.limits.least_published // 5)
        self._is_followed = facts.is_followed
        self._note_success(Task.WAIT)
        return task

    def _rest(self) -> Task | None:
        """Let go of the folder. Gives the next task: none."""
        self._unattended_since, self._store.own_changes = math.inf, 0
        self._failures, self.error = {}, None
        if self._store.folder_lock is not None:
            self._store.folder_lock.close()
        return None

    def _run(self, task: Task, occasion: Occasion, access: Access) -> bool:
        lock = self._store.folder_lock
        if task is Task.WAIT or (task is Task.CLAIM and lock and not lock.try_acquire()):
            return False
        index = self._store.view.index
        _tasks.run(self._store, task, occasion, access)
        if occasion is Occasion.BACKGROUND and index is not self._store.view.index:
            self._store.clock.sleep(0.05)  # Searches leave the old index, and this thread frees it.
            del index
            if not self._store.view.index.stats().unlinked:  # The writes have paused.
                _native.release_free_memory()
        self.done[task] += 1
        _tally.work[task.name] += 1
        self._note_success(task)
        return True

    def _note_success(self, task: Task) -> None:
        if self._failures.pop(task, None) and not self._failures:
            self.error = None

    def _note_failure(self, task: Task, error: Exception) -> None:
        """One failure may only mean that the folder is being removed; a timeout, a long write."""
        count = 1 + self._failures.get(task, (0, 0))[0]
        is_grave = count > 1 and not isinstance(error, LockTimeoutError)
        pause = (_RETRY_IDLE_TIMES if is_grave else 1) * self._store.limits.idle_seconds
        self._failures[task] = count, self._now() + pause
        if is_grave:
            self.error = f"{type(error).__name__}: {error}"
        level = logging.ERROR if is_grave else logging.INFO
        trace = None if isinstance(error, LVQStoreError) else error  # Ours need no traceback.
        message = "background upkeep failed, and will be tried again: %s"
        logger.log(level, message, error, exc_info=trace)

    def _keep_pace(self, rows: int) -> None:
        """After a write: while searches have too much to scan, help with the linking, or wait."""
        store, turns, deadline = self._store, 0, self._now() + rows * _WAIT_PER_ROW
        while rows and ((turns := turns + 1) <= _LEAST_TURNS or self._now() < deadline):
            stats, most = store.view.index.stats(), store.limits.most_scanned
            scanned = stats.unlinked
            if self._is_followed:  # Few may be unlinked, or followers would get records in bursts.
                scanned = max(4 * scanned, store.view.unpublished)
            if stats.unlinked > most // 40:
                self.wake(0)
            bound = 2 * publishing_step(store.limits, stats.live) if most and stats.has_graph else 0
            if not stats.unlinked or scanned <= bound:
                return
            store.changed_at = self._now()  # A store whose writer waits is not idle.
            if self.run_next_task(_TOO_LONG_FOR_A_WRITER) in (None, Task.WAIT):
                store.clock.sleep(min(0.005, rows * _WAIT_PER_ROW / _LEAST_TURNS))

    @_waiting.scope
    def on_this_thread(self, access: Access, *, with_folder: bool = False) -> Iterator[None]:
        """Keep the background from running tasks, until the block ends or the handle is closed."""
        caller, lock = object(), self._store.folder_lock if with_folder else None
        try:
            self._callers.add(caller)
            with _waiting.cancellable(access.require_open), self._store.excluding_tasks():
                try:
                    if lock is not None:
                        lock.acquire()
                    yield
                finally:
                    if lock is not None:
                        lock.release()
        finally:
            self._callers.discard(caller)
            self.wake()

    def finish(self, occasion: Occasion, access: Access) -> None:
        """Give each task that is due one turn, so this ends however others write."""
        with self.on_this_thread(access, with_folder=not access.read_only):
            self._store.retrying(self._run_each_once, occasion, access, set())

    def _run_each_once(self, occasion: Occasion, access: Access, skipped: set[Task]) -> None:
        store, may_write, done = self._store, not access.read_only, set(skipped)
        while task := plan(facts_of(store, occasion)._replace(may_write=may_write), done):
            _waiting.poll()
            self._run(task, occasion, access)
            done = skipped_after(task, done, skipped)

    def close(
        self, then: Callable[[], None], patience: float, deadline: float, is_last: bool
    ) -> bool:
        """Cancel the background's task, and finish what would otherwise cost the next opener.

        It waits `patience` seconds for the folder's lock, and past the deadline it only saves.
        `then` runs before any task can start again. Unless this is for the last handle, it gives
        up, and gives False, rather than wait for another handle's call.
        """

        def on_wait() -> None:
            _waiting.keep_waiting()
            if self._callers and not is_last:
                raise Cancelled

        try:
            self._is_closing = True
            with suppress(Cancelled), self._store.excluding_tasks(on_wait):
                try:
                    self._store.retrying(self._wind_down, patience, deadline)
                except (LVQStoreError, MemoryError, Warning) as error:
                    is_minor = isinstance(error, LockTimeoutError) or deadline < math.inf
                    is_grave = not is_minor and self._store.connections.file.is_present()
                    level = logging.WARNING if is_grave else logging.INFO
                    logger.log(level, "the index was not saved, which loses no record: %s", error)
                finally:
                    self._rest()
                    _waiting.poll()  # If exit has cancelled this, the store stays open for it.
                    then()
                return True
            return False
        finally:
            self._is_closing = False

    def _wind_down(self, patience: float, deadline: float) -> None:
        store, lock = self._store, self._store.folder_lock
        if not (lock and store.is_used and store.needs_view) or store.connections.read_only:
            return
        facts = facts_of(store, Occasion.CLOSING)
        # It waits for the lock only if its own writes are worth a snapshot.
        until = min(deadline, self._now() + patience * is_worthwhile(facts, facts.own_changes))
        if plan(facts) and lock.acquire(until):
            access = _access(store)
            with suppress(Cancelled), _waiting.cancelled_when(lambda: self._now() > deadline):
                self._run_each_once(Occasion.CLOSING, access, _SAVING)
            self._run_each_once(Occasion.CLOSING, access, set(Task) - _SAVING - {Task.ADOPT})

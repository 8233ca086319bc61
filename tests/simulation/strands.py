"""Runs the engine's code so that it can be paused, resumed and killed at chosen points.

A strand is one call, or one tick of a process's upkeep. It has a thread for the sake of its stack
and its locks, but only one strand runs at any moment, and the caller of `resume` chooses which.
A point is a poll for cancellation, a wait, or an operation on one of the folder's files or flags.
"""

import sys
import threading

from lvqstore import _process
from lvqstore._system import _waiting

_FILE_CHANGES = ("os.rename", "os.remove")
_LEAST_SLEEP = 0.01  # Longer than the engine's randomised sleeps, which so become repeatable.
_HUNG_SECONDS = 60


class Killed(BaseException):
    """Unwinds the stack of a process that has crashed."""


class _Thread(threading.local):
    strand = None


_thread = _Thread()


class Clock(_waiting.Clock):
    """Time passes only when the simulator says so. A strand that waits is paused."""

    def __init__(self):
        self.time = 0.0

    def now(self):
        return self.time

    def sleep(self, seconds):
        self.time += max(seconds, _LEAST_SLEEP)
        if _thread.strand is not None:
            _thread.strand.wait()

    def acquire(self, lock, seconds):
        self.sleep(_LEAST_SLEEP)
        return lock.acquire(False)


class Strand:
    def __init__(self, name, work, clock, root):
        self.name, self.began = name, clock.now()
        self.points = 0  # Passed while working, as against waiting.
        self.renamed = []  # The files that it has replaced since the list was last emptied.
        self.is_done = self.is_waiting = self.is_killed = False
        self.may_link = False  # In some turn, the folder's lock was free, or its own process's.
        self.result = self.error = None
        self._root, self._budget = str(root), 0
        self._may_run, self._has_paused = threading.Lock(), threading.Lock()
        self._may_run.acquire()
        self._has_paused.acquire()
        threading.Thread(target=self._run, args=(work, clock), daemon=True).start()

    def resume(self, points):
        """Let it run until it has met so many points, or waits, or ends."""
        self._budget = points
        self._may_run.release()
        assert self._has_paused.acquire(timeout=_HUNG_SECONDS), f"{self.name} hangs"

    def kill(self):
        """From now on it can neither rename nor remove a file."""
        self.is_killed = True
        while not self.is_done:
            self.resume(1)

    def wait(self):
        self.is_waiting = True
        self._pause()

    def meet_event(self, event, arguments):
        is_change = event in _FILE_CHANGES
        if event == "fcntl.fcntl" or str(arguments[0]).startswith(self._root):
            if is_change or not self.is_killed:
                self._meet_point()
            if event == "os.rename":
                self.renamed.append(str(arguments[1]))

    def _meet_point(self):
        self.points += not self.is_waiting
        self.is_waiting = False
        self._budget -= 1
        if self._budget <= 0 or self.is_killed:
            self._pause()

    def _pause(self):
        if not self.is_killed:
            process = _process.current()  # A move opens its target as another process.
            self._has_paused.release()
            self._may_run.acquire()
            _process.switch_to(process)
        if self.is_killed:
            raise Killed

    def _run(self, work, clock):
        self._may_run.acquire()
        _thread.strand = self
        _waiting.set_clock(clock)
        try:
            with _waiting.cancellable(self._meet_point):
                self.result = work()
        except BaseException as error:
            self.error = error
        self.is_done = True
        self._has_paused.release()


def _audit(event, arguments):
    if event in {"open", "fcntl.fcntl", *_FILE_CHANGES} and _thread.strand is not None:
        _thread.strand.meet_event(event, arguments)


sys.addaudithook(_audit)

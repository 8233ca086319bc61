"""Checks that each process does its part at its next turn, and not only once the writes stop.

A writer waits for the linking, the folder's holder makes way for a call, and all adopt a snapshot.
"""

from contextlib import contextmanager

from lvqstore._system import _tally
from lvqstore._system._folder_lock import Flag
from lvqstore._upkeep import Task
from lvqstore._upkeep._plan import publishing_step

_WAIT_PER_ROW = 0.002
_WORK = set(Task) - {Task.ADOPT, Task.SAVE, Task.RELEASE, Task.REMAP}


def check_pace(view, rows, seconds):
    """A write has returned. If it leaves searches too much to scan, it must have waited in full."""
    stats = view.index.stats()
    is_behind = stats.has_graph and stats.unlinked > 2 * publishing_step(view.limits, stats.live)
    has_waited = seconds >= rows * _WAIT_PER_ROW
    assert has_waited or not is_behind, f"a writer runs ahead: {stats.unlinked} are unlinked"


@contextmanager
def handing_over(program, strand):
    """Around a turn of background work. If a call waits, only the task under way may go on."""
    locks = [store.folder_lock for store in program.process.upkeeps if store.holds_folder]
    is_wanted = any(lock.is_raised_elsewhere(Flag.WANTED) for lock in locks)
    is_in_background = strand.name in ("tick", "upsert") and program.store is not None
    yield
    if is_wanted and is_in_background:
        done = sum(_tally.work[task.name] for task in _WORK)
        assert done <= 1, f"the folder's holder keeps a call waiting: for {done} tasks"


@contextmanager
def adopting(world, program):
    """Around the start of a tick. If it ends in one turn, it has looked at any new snapshot.

    Upkeep that has just failed, as by a timeout behind a paused call, may take its pause first.
    """
    due = [
        store
        for store, upkeep in program.process.upkeeps.items()
        if upkeep.due_at <= world.clock.now() and store.view.is_loaded and not upkeep._failures
    ]
    is_free = program.store is not None and program.call is None and not world.is_disturbed
    yield
    if is_free and program.upkeep is None:
        assert not any(store.snapshot.is_new() for store in due), "a new snapshot is passed over"

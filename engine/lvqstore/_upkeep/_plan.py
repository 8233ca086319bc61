"""What upkeep does next, as a pure function of plain facts. docs/architecture.md sums it up."""

import math
from collections.abc import Collection, Iterator
from enum import Enum, auto

from lvqstore._store import Limits
from lvqstore._upkeep._facts import Facts, Occasion

_PATIENCE_BYTES = 2**20  # A small change waits one idle time more for each so much of the index.
_RETUNING_IDLE_TIMES = 60  # Under endless writes, how often at most to measure drift and tune.


class Task(Enum):
    ADOPT = auto()  # Move to another process's snapshot.
    CLAIM = auto()  # Try for the folder's lock.
    RELEASE = auto()
    WAIT = auto()  # Something will be due, or is another process's to do.
    REENCODE = auto()
    CONSOLIDATE = auto()
    LEARN_GUIDE = auto()
    INDEX_WORDS = auto()
    LINK = auto()
    MEASURE_DRIFT = auto()
    CALIBRATE = auto()
    SAVE = auto()
    RECORD = auto()  # Note the snapshot in the database, and forget old commits.
    SCRUB = auto()
    REMAP = auto()  # Move to its own snapshot, which gives memory back.


_LOST_UNLESS_SAVED = {
    Task.LEARN_GUIDE,
    Task.LINK,
    Task.MEASURE_DRIFT,
    Task.CALIBRATE,
    Task.INDEX_WORDS,
}


def plan(facts: Facts, skipped: Collection[Task] = ()) -> Task | None:
    """None once the store is at rest. `skipped` have just failed, or had their turn.

    On any occasion but the background, the caller has seen to the folder's lock.
    """
    if facts.has_new_snapshot and Task.ADOPT not in skipped:
        return Task.ADOPT
    task = _first_due(facts, skipped)
    if facts.occasion is not Occasion.BACKGROUND:
        return task
    if facts.holds_lock and facts.is_wanted:
        is_costly = is_worthwhile(facts._replace(occasion=Occasion.CLOSING), facts.unsaved_edits)
        return Task.SAVE if is_costly and Task.SAVE not in skipped else Task.RELEASE
    # A process that writes has first claim on the work. A read-only one does it for itself, last.
    has_claim = facts.own_changes > 0 or facts.unattended_for >= (2 if facts.may_write else 4)
    will_save = (facts.unsaved_edits or facts.has_unsaved_words) and Task.SAVE not in skipped
    if facts.holds_lock and not (will_save or task is Task.RECORD or (task and has_claim)):
        return Task.RELEASE
    if task is None:
        is_pending = facts.has_new_snapshot or _first_due(facts._replace(quiet_for=math.inf), ())
        return Task.WAIT if is_pending else None
    if facts.holds_lock or facts.is_in_memory or task is Task.REMAP:
        return task
    if not has_claim or facts.is_held_elsewhere or facts.is_wanted or Task.CLAIM in skipped:
        return Task.WAIT
    return Task.CLAIM if facts.may_write else task


def skipped_after(task: Task, so_far: set[Task], always: set[Task]) -> set[Task]:
    """Give the tasks to skip once this one has run, in a pass that runs each at most once."""
    if task is Task.REENCODE:  # That makes a new index, which needs the others again.
        return always | {task}
    if task is Task.SAVE:  # What has been written since is left to its writer, who can save it.
        return so_far | _LOST_UNLESS_SAVED | {task}
    return so_far | {task}


def _first_due(facts: Facts, skipped: Collection[Task]) -> Task | None:
    writing = () if facts.may_write else (Task.SAVE, Task.RECORD, Task.SCRUB, Task.INDEX_WORDS)
    return next((task for task in _due(facts) if task not in skipped and task not in writing), None)


def _due(facts: Facts) -> Iterator[Task]:
    """Yield the work that is due, most urgent first."""
    occasion, records, limits = facts.occasion, facts.records, facts.limits
    is_background, is_closing = occasion is Occasion.BACKGROUND, occasion is Occasion.CLOSING
    is_busy, is_erasing = is_background and facts.quiet_for < 1, occasion is Occasion.ERASING
    unsaved = max(facts.unsaved_changes, facts.unsaved_edits)
    left = max(unsaved, facts.unlinked, facts.unread_texts)
    is_faulty = facts.is_tuning_stale or facts.is_encoding_wrong
    if is_closing and not (facts.has_news or is_faulty or is_worthwhile(facts, left)):
        yield from () if facts.is_recorded else (Task.RECORD,)
        return
    if is_background and (facts.holds_lock or facts.is_in_memory) and not facts.is_recorded:
        yield Task.RECORD
    step = publishing_step(limits, records) if facts.is_followed else records // 4
    if is_background and facts.unsaved_links >= max(step, limits.least_published):
        yield Task.SAVE
    if is_background and facts.unsaved_updates >= max(records, limits.least_published):
        yield Task.SAVE  # Or the list of updates would grow for as long as they go on.
    if facts.is_encoding_wrong:
        yield Task.REENCODE
    if facts.deleted > records / (5 if is_background else 10):  # Its cost is mostly for the pass.
        yield Task.CONSOLIDATE
    if facts.is_guide_due:
        yield Task.LEARN_GUIDE
    has_words = facts.unread_texts > (limits.least_busy_texts if is_busy else 0)
    if has_words and is_background and facts.unread_texts > facts.unlinked:
        yield Task.INDEX_WORDS
    if facts.unlinked:
        yield Task.LINK
    if is_erasing or (not is_closing and is_worthwhile(facts, facts.deleted)):
        yield Task.CONSOLIDATE
    may_retune = not is_busy or facts.tuned_for >= _RETUNING_IDLE_TIMES
    if facts.are_means_due and may_retune:
        yield Task.MEASURE_DRIFT
    # A scan finds the unlinked exactly, so many of them would flatter the graph.
    wants_tuning = facts.is_tuning_stale or (facts.has_real_queries and not is_closing)
    if wants_tuning and may_retune and facts.unlinked <= records / 20:
        yield Task.CALIBRATE
    if has_words:
        yield Task.INDEX_WORDS
    if (facts.has_news and not is_busy) or is_worthwhile(facts, unsaved) or is_erasing:
        yield Task.SAVE
    if not (facts.is_recorded or is_busy):
        yield Task.RECORD
    if is_erasing:
        yield Task.SCRUB
    if facts.could_map_own and not (is_busy or is_closing or facts.unsaved_edits):
        yield Task.REMAP


def is_worthwhile(facts: Facts, amount: int) -> bool:
    """Whether so many changed records are worth a pass over the whole index, such as a save."""
    if amount == 0 or facts.occasion in (Occasion.FINISHING, Occasion.ERASING):
        return amount > 0
    if facts.occasion is Occasion.CLOSING:
        is_quick = facts.index_bytes <= facts.limits.quickly_saved_bytes
        return is_quick or amount > facts.records * facts.limits.negligible_share
    is_small = amount <= facts.records / 200
    return facts.quiet_for >= 1 + is_small * facts.index_bytes / _PATIENCE_BYTES


def publishing_step(limits: Limits, records: int) -> int:
    """How many vectors are linked between snapshots, while another process is scanning them.

    It grows with the store, so that saving keeps to a fixed share of the work.
    """
    return max(limits.most_scanned // 2, records // 25)

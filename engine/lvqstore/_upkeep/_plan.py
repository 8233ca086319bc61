"""What upkeep does next, as a pure function of plain facts. docs/architecture.md has the table."""

import math
from collections.abc import Iterator
from enum import Enum, auto
from typing import NamedTuple

from lvqstore._store import Limits

_PATIENCE_BYTES = 2**20  # A small change waits one idle time more for each so much of the index.
_QUICKLY_SAVED_BYTES = 16 * 2**20
_LEAST_BUSY_TEXTS = 1_000
_RETUNING_IDLE_TIMES = 60  # Under endless writes, how often to judge and calibrate at most.


class Task(Enum):
    ADOPT = auto()  # Move to the snapshot file.
    CLAIM = auto()  # Try for the folder's lock.
    RELEASE = auto()
    WAIT = auto()  # Something will be due, or is another process's to do.
    CONSOLIDATE = auto()
    LEARN_GUIDE = auto()
    INDEX_WORDS = auto()
    LINK = auto()
    JUDGE_MEANS = auto()
    REENCODE = auto()
    CALIBRATE = auto()
    SAVE = auto()
    RECORD = auto()  # Note the snapshot in the database, and forget old commits.
    SCRUB = auto()


class Occasion(Enum):
    BACKGROUND = auto()
    CLOSING = auto()  # Also exit.
    FINISHING = auto()  # A call wants all of it done now.
    ERASING = auto()  # Likewise, with no trace left of deleted records.


class Facts(NamedTuple):
    """The defaults are of a writable store at rest. Times are counted in idle times."""

    occasion: Occasion = Occasion.BACKGROUND
    limits: Limits = Limits()
    skipped: frozenset[Task] = frozenset()  # They have just failed, or had their turn.
    quiet_for: float = 0  # Since the last commit.
    # The view.
    records: int = 0
    index_bytes: int = 0
    unlinked: int = 0
    deleted: int = 0
    unread_texts: int = 0
    has_bloated_words: bool = False
    is_guide_due: bool = False
    are_means_due: bool = False
    is_encoding_wrong: bool = False
    may_means_hold_deleted: bool = False
    is_tuning_stale: bool = False
    has_real_queries: bool = False  # Which the tuning has not met.
    tuned_for: float = math.inf
    # The view against the snapshot.
    has_new_snapshot: bool = False
    could_map_own: bool = False
    unsaved_changes: int = 0  # Records added and removed, or texts indexed.
    unsaved_edits: int = 0  # Vectors linked and cut out.
    has_news: bool = False  # Such as tuning; or the file is lost.
    is_recorded: bool = True
    # This process among the others.
    may_write: bool = True
    own_changes: int = 0
    is_alone: bool = False  # In memory.
    holds_lock: bool = False
    is_held_elsewhere: bool = False
    is_wanted: bool = False
    is_followed: bool = False
    unattended_for: float = 0  # While work was due and the lock was free.


def plan(facts: Facts) -> Task | None:
    """None once the store is at rest."""
    if facts.has_new_snapshot and Task.ADOPT not in facts.skipped:
        return Task.ADOPT
    is_background = facts.occasion is Occasion.BACKGROUND
    if facts.holds_lock and facts.is_wanted and is_background:
        is_dear = is_worthwhile(facts._replace(occasion=Occasion.CLOSING), facts.unsaved_edits)
        return Task.SAVE if is_dear and Task.SAVE not in facts.skipped else Task.RELEASE
    if task := _first_due(facts):
        return _claim_or_run(facts, task)
    if facts.holds_lock and not (facts.unsaved_edits and is_background):
        return Task.RELEASE
    is_idle = facts.quiet_for >= 1 if is_background else facts.occasion is not Occasion.CLOSING
    if (
        facts.could_map_own
        and is_idle
        and not facts.unsaved_edits
        and Task.ADOPT not in facts.skipped
    ):
        return Task.ADOPT  # It gives memory back.
    later = facts._replace(quiet_for=math.inf, skipped=frozenset())
    is_pending = facts.could_map_own or facts.has_new_snapshot or _first_due(later)
    return Task.WAIT if is_background and (is_pending or facts.holds_lock) else None


def _claim_or_run(facts: Facts, task: Task) -> Task:
    """A process that writes has first claim on the lock. A read-only one works for itself last."""
    if facts.is_alone or (not facts.may_write and facts.occasion is not Occasion.BACKGROUND):
        return task
    if facts.occasion is not Occasion.BACKGROUND:
        return task if facts.holds_lock else Task.CLAIM
    has_claim = facts.own_changes > 0 or facts.unattended_for >= (2 if facts.may_write else 4)
    if facts.holds_lock:
        return task if has_claim or facts.unsaved_edits or task is Task.RECORD else Task.RELEASE
    if task is Task.CALIBRATE and not facts.is_tuning_stale:  # No other process has these queries.
        return Task.CLAIM if facts.may_write and not facts.is_held_elsewhere else task
    if not has_claim or facts.is_held_elsewhere or facts.is_wanted or Task.CLAIM in facts.skipped:
        return Task.WAIT
    return Task.CLAIM if facts.may_write else task


def _first_due(facts: Facts) -> Task | None:
    writing = () if facts.may_write else (Task.SAVE, Task.RECORD, Task.SCRUB)
    return next((t for t in _due(facts) if t not in facts.skipped and t not in writing), None)


def _due(facts: Facts) -> Iterator[Task]:
    """Yield the work that is due, most urgent first."""
    occasion, records = facts.occasion, facts.records
    is_background, is_closing = occasion is Occasion.BACKGROUND, occasion is Occasion.CLOSING
    is_busy = is_background and facts.quiet_for < 1
    unsaved = max(facts.unsaved_changes, facts.unsaved_edits)
    has_news = facts.has_news or facts.is_tuning_stale
    if is_closing and not (
        has_news or is_worthwhile(facts, max(unsaved, facts.unlinked, facts.unread_texts))
    ):
        yield from () if facts.is_recorded or not facts.holds_lock else (Task.RECORD,)
        return
    if is_background:
        if not facts.is_recorded and facts.holds_lock:
            yield Task.RECORD
        step = publishing_step(facts.limits, records) if facts.is_followed else records // 4
        if facts.unsaved_edits >= max(step, facts.limits.least_published):
            yield Task.SAVE
    may_retune = not is_busy or facts.tuned_for >= _RETUNING_IDLE_TIMES
    is_erasing_means = occasion is Occasion.ERASING and facts.may_means_hold_deleted
    if facts.is_encoding_wrong or is_erasing_means:
        if not is_closing or records <= facts.limits.most_scanned:
            yield Task.REENCODE
    if facts.deleted > records / 10 or (not is_closing and is_worthwhile(facts, facts.deleted)):
        yield Task.CONSOLIDATE
    if facts.is_guide_due:
        yield Task.LEARN_GUIDE
    has_words = facts.may_write and (facts.unread_texts > is_busy * _LEAST_BUSY_TEXTS)
    if (has_words and is_background and facts.unread_texts > facts.unlinked) or (
        facts.has_bloated_words and not is_closing
    ):
        yield Task.INDEX_WORDS
    if facts.unlinked:
        yield Task.LINK
    if facts.are_means_due and may_retune:
        yield Task.JUDGE_MEANS
    # A scan finds the unlinked exactly, so many of them would flatter the graph.
    wants_tuning = facts.is_tuning_stale or (facts.has_real_queries and not is_closing)
    if wants_tuning and may_retune and facts.unlinked <= records / 20:
        yield Task.CALIBRATE
    if has_words:
        yield Task.INDEX_WORDS
    if (facts.has_news and not is_busy) or is_worthwhile(facts, unsaved):
        yield Task.SAVE
    if not (facts.is_recorded or is_busy):
        yield Task.RECORD
    if occasion is Occasion.ERASING:
        yield Task.SCRUB


def is_worthwhile(facts: Facts, amount: int) -> bool:
    """Whether so many changed records are worth a pass over the whole index, such as a save."""
    if amount == 0 or facts.occasion in (Occasion.FINISHING, Occasion.ERASING):
        return amount > 0
    if facts.occasion is Occasion.CLOSING:
        return amount > facts.records / 1_000 or facts.index_bytes <= _QUICKLY_SAVED_BYTES
    is_small = amount <= facts.records / 200
    return facts.quiet_for >= 1 + is_small * facts.index_bytes / _PATIENCE_BYTES


def publishing_step(limits: Limits, records: int) -> int:
    """How many vectors are linked between snapshots, while another process is scanning them.

    It grows with the store, so that saving keeps to a fixed share of the work.
    """
    return max(limits.most_scanned // 2, records // 25)

"""The plain facts that upkeep's plan goes by, and reading them from an open store."""

import math
from enum import Enum, auto
from typing import NamedTuple

from lvqstore._filters import MAX_COLUMNS
from lvqstore._storage import _settings
from lvqstore._store import Limits, OpenStore
from lvqstore._system._folder_lock import Flag


class Occasion(Enum):
    BACKGROUND = auto()
    CLOSING = auto()  # Also exit.
    FINISHING = auto()  # A call wants all of it done now.
    ERASING = auto()  # Likewise, with no trace left of deleted records.


class Facts(NamedTuple):
    """The defaults are of a writable store at rest. Times are counted in idle times."""

    occasion: Occasion = Occasion.BACKGROUND
    limits: Limits = Limits()
    quiet_for: float = 0  # Since the last commit.
    # The view.
    records: int = 0
    index_bytes: int = 0
    unlinked: int = 0
    deleted: int = 0
    unread_texts: int = 0
    is_guide_due: bool = False
    are_means_due: bool = False
    is_encoding_wrong: bool = False
    is_tuning_stale: bool = False
    has_real_queries: bool = False  # To tune on, or to check the tuning by.
    tuned_for: float = math.inf
    # The view against the snapshot.
    has_new_snapshot: bool = False
    could_map_own: bool = False
    unsaved_changes: int = 0  # Records added, removed and updated; or texts indexed.
    unsaved_updates: int = 0
    unsaved_edits: int = 0  # Vectors linked and cut out.
    unsaved_links: int = 0
    has_unsaved_words: bool = False
    has_news: bool = False  # Such as tuning; or the file is lost.
    is_recorded: bool = True
    # This process among the others.
    may_write: bool = True
    own_changes: int = 0
    is_in_memory: bool = False
    holds_lock: bool = False
    is_held_elsewhere: bool = False
    is_wanted: bool = False
    is_followed: bool = False
    unattended_for: float = 0  # While work was due and the lock was free.


def facts_of(store: OpenStore, occasion: Occasion) -> Facts:
    store.connections.file.require_present()
    store.watch_snapshot()
    view, file, lock = store.current(), store.snapshot, store.folder_lock
    commit, saved, words, stats = view.commit, view.saved, view.words, view.index.stats()
    now, idle = store.clock.now(), store.limits.idle_seconds
    version, is_erasing = file.version() if file else None, occasion is Occasion.ERASING
    is_saved = version == saved.file and saved.commit.sequence >= 0
    is_unmapped = is_saved and version != view.mapped_file
    words_key = 0 if words is None else min(words.last_key, commit.last_key)
    saved_words_key = saved.words_key if saved.notes and saved.notes[0] == view.notes[0] else 0
    new_texts = commit.last_key - max(words_key, saved_words_key)
    has_new_column = bool(view.columns.kept - saved.columns) and len(saved.columns) < MAX_COLUMNS
    has_new_column &= commit.records >= store.limits.least_saved_for_a_column
    # Each of several means is near the few vectors that it was learnt from.
    may_means_hold_deleted = stats.means > 1 and commit.removed > view.removed_at_learning
    must_relearn = may_means_hold_deleted and (is_erasing or store.has_means_of_the_erased())
    is_tuned = stats.has_graph and stats.live >= 2
    has_queries = is_tuned and bool(store.queries.enough(view.index.options.dim))
    is_tuning_in_doubt = not view.tuning.real_queries or store.queries.are_due_for_a_check
    recorded = store.connections.run(_settings.snapshot_sequence)
    held, wanted, followed = (bool(lock and lock.is_raised_elsewhere(flag)) for flag in Flag)
    return Facts(
        occasion=occasion,
        limits=store.limits,
        quiet_for=(now - store.changed_at) / idle,
        records=commit.records,
        index_bytes=stats.bytes,
        unlinked=stats.unlinked,
        deleted=stats.deleted,
        unread_texts=0 if words is None else new_texts + words.unread_updates(commit),
        is_guide_due=view.index.is_guide_due(),
        are_means_due=stats.has_graph and view.is_drift_stale(is_erasing),
        is_encoding_wrong=view.is_encoding_wrong or must_relearn,
        is_tuning_stale=is_tuned and view.tuning_is_stale,
        has_real_queries=has_queries and is_tuning_in_doubt,
        tuned_for=(now - store.tuned_at) / idle,
        has_new_snapshot=file is not None and file.is_new(),
        could_map_own=bool(is_unmapped and file and file.can_map(version)),
        unsaved_changes=max(commit.writes - saved.commit.writes, words_key - saved.words_key),
        unsaved_updates=commit.updates - saved.commit.updates,
        unsaved_edits=stats.edits - saved.edits,
        unsaved_links=min(stats.edits - saved.edits, view.unpublished - stats.unlinked),
        has_unsaved_words=words_key > saved.words_key,
        has_news=(commit.last_key > 0 or recorded is not None)
        and (view.notes != saved.notes or has_new_column or not is_saved),
        is_recorded=not is_saved or recorded == saved.commit.sequence,
        may_write=not store.connections.read_only,
        own_changes=store.own_changes,
        is_in_memory=lock is None,
        holds_lock=store.holds_folder,
        is_held_elsewhere=held,
        is_wanted=wanted,
        is_followed=followed,
    )

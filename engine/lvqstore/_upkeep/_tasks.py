"""The work that keeps a store fast and small. Long tasks are cancelled through `_waiting.poll`."""

import copy
import errno
import logging
import sys
from dataclasses import replace
from typing import Any

from lvqstore._errors import CorruptionError, FormatVersionError, StorageError
from lvqstore._storage import Access, _commits, _entry_table, _maintenance, _settings, _vector_table
from lvqstore._store import OpenStore, Progress, View, no_progress
from lvqstore._system import _waiting
from lvqstore._upkeep._facts import Occasion
from lvqstore._upkeep._plan import Task
from lvqstore._vectors import _snapshots, calibrate, falls_short

logger = logging.getLogger("lvqstore")


def run(store: OpenStore, task: Task, occasion: Occasion, access: Access) -> None:
    """The caller holds the task lock. The task works on the view as it is now."""
    view, is_background = store.view, occasion is Occasion.BACKGROUND
    match task:
        case Task.RELEASE if store.folder_lock is not None:
            store.folder_lock.release()
        case Task.ADOPT | Task.REMAP:
            adopt(store)
        case Task.LINK:
            view.link(store.limits.linked_at_once if is_background else view.index.stats().unlinked)
        case Task.INDEX_WORDS if view.words is not None:
            (view.words.add_some if is_background else view.words.current)(view.commit)
        case Task.CONSOLIDATE if access.read_only:  # Its words stay shared.
            view.index.consolidate(_waiting.poll)
        case Task.CONSOLIDATE:
            view.purge()
        case Task.LEARN_GUIDE:
            if view.index.update_guide(_waiting.poll):
                view.tuning = replace(view.tuning, size=0)  # That makes it stale.
        case Task.MEASURE_DRIFT:
            view.measure_drift()
        case Task.REENCODE:
            reencode(store, {}, links=occasion is not Occasion.CLOSING)
        case Task.CALIBRATE:
            _calibrate(store, view, occasion)
        case Task.SAVE:
            _save(store, view, is_background)
        case Task.RECORD:
            _record(store, view, access, is_brief=occasion is Occasion.CLOSING)
        case Task.SCRUB:
            _scrub(store, view, access)


def _save(store: OpenStore, view: View, is_background: bool) -> None:
    commit = view.commit
    if view.words is not None:
        view.words.tidy(commit)
    if store.snapshot is None:  # In memory, old commits are still forgotten.
        view.saved = view.as_saved(commit)._replace(words_key=sys.maxsize)
        return
    if is_background and view.words is not None:  # Or each other process would index them.
        view.words.current(view.commit)
    store.snapshot.write(view)


def adopt(store: OpenStore) -> None:
    """Move to the snapshot file. One that is of no use is turned down, and so gets replaced."""
    assert store.snapshot is not None
    old, version, stats = store.view, store.snapshot.version(), store.view.index.stats()
    is_worth_warming = stats.walks + stats.scans > 0 and _snapshots.fits_in_memory(stats.bytes)
    try:
        snapshot, fresh = store.snapshot.open(store.threads)
        version = snapshot.file
        settings = (fresh or old).settings  # The old view's may be out of date.
        if fresh and (fresh.is_encoded_for(settings) or not old.is_encoded_for(settings)):
            _keep_better_tuning(old, fresh)
            fresh.accept_saved_words()
            store.adopt(fresh, warm=is_worth_warming and snapshot.is_mapped)
    except (CorruptionError, FormatVersionError) as error:
        logger.warning("a new snapshot cannot be used, which in itself loses no record: %s", error)
    except StorageError as error:
        if error.errno != errno.ENOENT:  # One that has just been removed leaves nothing to do.
            raise
    store.snapshot.examined = version
    if store.view is old or store.view.mapped_file is None:
        store.snapshot.unmappable = version


def prepare_to_write(store: OpenStore) -> None:
    """Before the view is written outside the plan. It may hold what has been erased since."""
    if store.snapshot is not None and store.snapshot.is_new():
        adopt(store)
    if store.has_means_of_the_erased():
        reencode(store, {}, links=False)


def _keep_better_tuning(old: View, fresh: View) -> None:
    """This process may have calibrated on queries that the snapshot's writer never saw."""
    met_harder = old.tuning.limits(10)[0] > 1.5 * fresh.tuning.limits(10)[0] > 0
    knows_more = old.tuning.real_queries and (met_harder or not fresh.tuning.real_queries)
    is_alike = old.removed_at_learning == fresh.removed_at_learning and not old.is_encoding_wrong
    if is_alike and not old.tuning_is_stale and (fresh.tuning_is_stale or knows_more):
        fresh.tuning = old.tuning


def reencode(
    store: OpenStore,
    changes: dict[str, Any],
    progress: Progress = no_progress,
    *,
    links: bool = True,
) -> None:
    """Learn the means afresh and link the stored originals, while the old view serves.

    Without `links` it leaves the linking to later tasks, whose work is saved even if cut short.
    """
    view = store.build(changes, None, progress)
    total, done = view.index.stats().unlinked, view.link(1)
    while links and (linked := view.link(store.limits.linked_at_once)):
        view.index.update_guide(_waiting.poll)
        progress(done := done + linked, total)
    if view.index.stats().has_graph:
        view.measure_drift()
        view.drift = view.drift and view.drift._replace(is_too_far=False)
    store.adopt(view)


def publish_words(store: OpenStore, changes: dict[str, Any]) -> None:
    """Before the terms change, save the new words, so that no other process indexes them."""
    wanted = replace((view := store.current()).settings, **changes)
    if not (store.snapshot and view.commit.records) or wanted.words == view.settings.words:
        return
    prepare_to_write(store)
    aside = copy.copy(view := store.current())
    aside.take_settings(wanted)
    if aside.words is not None:
        aside.words.current(view.commit)
        aside.words.current(store.current().commit)  # What was written meanwhile.
        store.snapshot.write(aside)


def _calibrate(store: OpenStore, view: View, occasion: Occasion) -> None:
    last_key, queries = view.commit.last_key, store.queries.distinct(view.index.options.dim)
    is_tuned = view.tuning.real_queries and not view.tuning_is_stale
    if (
        not is_tuned
        or queries is None
        or falls_short(view.index, view.tuning, queries, _waiting.poll)
    ):
        tuning = calibrate(
            view.index,
            view.settings.target_recall,
            queries=queries,
            quick=occasion is Occasion.CLOSING,
            threads=1 if occasion is Occasion.BACKGROUND else store.threads,
            poll=_waiting.poll,
        )
        view.tuning = replace(tuning, last_key=last_key)
    store.queries.note_checked()
    store.tuned_at = store.clock.now()


def _record(store: OpenStore, view: View, access: Access, *, is_brief: bool) -> None:
    saved = view.saved.commit
    with store.writer.transaction(access) as connection:
        # Enough are kept that a process which is a little behind need not load the snapshot.
        recent = saved.writes - store.limits.least_published
        oldest = min(_settings.snapshot_sequence(connection) or 0, saved.sequence)
        _commits.forget_commits_before(connection, oldest, recent)
        _settings.write_value(connection, "snapshot", saved.sequence)
    batches = store.connections.run(_maintenance.batches_of_free_pages, store.limits.spare_pages)
    for _ in range(0 if is_brief else batches):
        _waiting.poll()
        with store.writer.transaction(access) as connection:
            _maintenance.release_some_free_pages(connection)


def _scrub(store: OpenStore, view: View, access: Access) -> None:
    """Rewrite the database, if it may hold what was deleted or has vectors to pack anew."""
    marks = store.connections.run(_maintenance.scrubbing_marks)
    if store.connections.run(_maintenance.is_scrubbed, marks):
        return
    is_packing = True
    while is_packing:
        _waiting.poll()
        with store.writer.transaction(access) as connection:
            is_packing = _vector_table.pack_some(connection)
    with store.writer.transaction(access) as connection:
        _entry_table.delete_those_without_records(connection)
        _commits.forget_commits_before(connection, view.saved.commit.sequence)
    store.writer.vacuum(access)
    store.writer.empty_log(access)
    with store.writer.transaction(access) as connection:
        _maintenance.mark_scrubbed(connection, marks)

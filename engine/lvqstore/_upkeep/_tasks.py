"""The work that keeps a store fast and small. Long tasks are cancelled through `_waiting.poll`."""

import logging
import math
import sys
from collections import deque
from dataclasses import replace
from typing import Any

import numpy as np

from lvqstore._errors import CorruptionError, FormatVersionError
from lvqstore._records import Floats
from lvqstore._storage import Access, _commits, _entry_table, _maintenance, _settings, _vector_table
from lvqstore._store import Drift, OpenStore, Progress, View, _view, no_progress
from lvqstore._system import _waiting
from lvqstore._upkeep._plan import Occasion, Task
from lvqstore._vectors import _snapshots, calibrate

MOST_DELETED_WORDS = 0.2  # As a share of the texts indexed.
_LINKED_AT_ONCE = 2_048  # In the background, before planning again.
_REAL_QUERIES, _LEAST_REAL_QUERIES = 500, 200
_DRIFT_SAMPLE = 1_000
_DRIFT_GAIN = 4  # Re-encode when fresh means would cut the error by this factor: a bit's worth.
_EQUAL_LENGTHS = 0.05  # As a deviation, over the mean.

logger = logging.getLogger("lvqstore")


class RecentQueries:
    """Real queries to calibrate on. They are kept in memory only."""

    def __init__(self) -> None:
        self._queries: deque[bytes] = deque(maxlen=_REAL_QUERIES)
        self._seen = 0

    def add(self, vector: Floats) -> bool:
        """True when there have just become enough."""
        self._queries.append(vector.tobytes())
        self._seen += 1
        return self._seen == _LEAST_REAL_QUERIES

    def enough(self, dim: int) -> list[bytes]:
        """Empty while there are too few."""
        recent = [query for query in self._queries.copy() if len(query) == 4 * dim]
        return recent if len(recent) >= _LEAST_REAL_QUERIES else []


class Tasks:
    """One thread runs them at a time. All but `adopt` work on the view as it is when they begin."""

    def __init__(self, store: OpenStore) -> None:
        self.queries = RecentQueries()
        self.tuned_at = -math.inf
        self._store = store

    def run(self, task: Task, occasion: Occasion, access: Access) -> None:
        view, is_piecemeal = self._store.view, occasion is Occasion.BACKGROUND
        match task:
            case Task.ADOPT:
                self.adopt()
            case Task.LINK:
                most = _LINKED_AT_ONCE if is_piecemeal else view.index.stats().unlinked
                view.index.link(most, _waiting.poll)
            case Task.INDEX_WORDS if view.words is not None:
                (view.words.add_some if is_piecemeal else view.words.current)(view.commit)
                if view.words.deleted_share > MOST_DELETED_WORDS:
                    view.words.compact()
            case Task.CONSOLIDATE:
                view.purge()
            case Task.LEARN_GUIDE:
                if view.index.update_guide(_waiting.poll):
                    view.tuning = replace(view.tuning, size=0)  # That makes it stale.
            case Task.JUDGE_MEANS:
                judge_means(view)
            case Task.REENCODE:
                self.reencode({})
            case Task.CALIBRATE:
                self._calibrate(view, occasion)
            case Task.SAVE:
                self._save(view, is_piecemeal)
            case Task.RECORD:
                self._record(view, access, is_brief=occasion is Occasion.CLOSING)
            case Task.SCRUB:
                self._scrub(view, access)

    def adopt(self) -> None:
        """Move to the snapshot file. One that is of no use is turned down, and so gets replaced."""
        store, old = self._store, self._store.view
        assert store.snapshot is not None
        version, stats = store.snapshot.version(), old.index.stats()
        warm = bool(version and stats.walks + stats.scans) and _snapshots.fits_in_memory(
            stats.bytes
        )
        try:
            snapshot, fresh = store.open_snapshot()
            version = snapshot.file
            if fresh is not None and not _is_worse(fresh, old):
                _keep_what_is_better(old, fresh)
                store.adopt(fresh, warm=warm and snapshot.is_mapped)
        except (CorruptionError, FormatVersionError) as error:
            logger.warning("a new snapshot cannot be used, but no record is lost: %s", error)
        store.snapshot.examined = version
        if store.view is old or store.view.mapped_file is None:
            store.snapshot.unmappable = version

    def reencode(self, changes: dict[str, Any], progress: Progress = no_progress) -> None:
        """Learn the means afresh and link the stored originals, while the old view serves."""
        store = self._store
        view = store.build(changes, None, progress)
        total, done = view.index.stats().unlinked, 0
        view.index.update_guide(_waiting.poll)
        while linked := view.index.link(_LINKED_AT_ONCE, _waiting.poll):
            view.index.update_guide(_waiting.poll)
            progress(done := done + linked, total)
        if view.index.stats().has_graph:
            judge_means(view)
            view.drift = view.drift and view.drift._replace(is_too_far=False)
        store.adopt(view)

    def _calibrate(self, view: View, occasion: Occasion) -> None:
        last_key, dim = view.commit.last_key, view.index.options.dim
        queries = b"".join(dict.fromkeys(self.queries.enough(dim)))
        tuning = calibrate(
            view.index,
            view.settings.target_recall,
            queries=np.frombuffer(queries, np.float32).reshape(-1, dim) if queries else None,
            quick=occasion is Occasion.CLOSING,
            threads=1 if occasion is Occasion.BACKGROUND else self._store.threads,
            poll=_waiting.poll,
        )
        view.tuning, self.tuned_at = replace(tuning, last_key=last_key), self._store.clock.now()

    def _save(self, view: View, with_all_words: bool) -> None:
        if self._store.snapshot is None:  # There is no file, but old commits are still forgotten.
            view.saved = view.as_saved(view.commit, sys.maxsize)
            return
        if with_all_words and view.words is not None:  # Or each other process would index them.
            view.words.current(view.commit)
        self._store.snapshot.write(view)

    def _record(self, view: View, access: Access, *, is_brief: bool) -> None:
        sequence, writer = view.saved.commit.sequence, self._store.writer
        with writer.transaction(access) as connection:
            # Enough are kept that a process which is a little behind need not load the snapshot.
            recent = view.saved.commit.changes - self._store.limits.least_published
            oldest = min(_settings.snapshot_sequence(connection) or 0, sequence)
            _commits.forget_commits_before(connection, oldest, recent)
            _settings.write_value(connection, "snapshot", sequence)
        for _ in range(0 if is_brief else view.connections.run(_maintenance.batches_of_free_pages)):
            _waiting.poll()
            with writer.transaction(access) as connection:
                _maintenance.release_some_free_pages(connection)

    def _scrub(self, view: View, access: Access) -> None:
        """Rewrite the database, if it may hold what was deleted or has vectors of format 1."""
        run, writer = view.connections.run, self._store.writer
        if self._store.snapshot is not None:
            self._store.snapshot.remove_leftovers()
        marks = run(_maintenance.scrubbing_marks)
        if run(_maintenance.is_scrubbed, marks):
            return
        is_packing = True
        while is_packing:
            _waiting.poll()
            with writer.transaction(access) as connection:
                is_packing = _vector_table.pack_some(connection)
        with writer.transaction(access) as connection:
            _entry_table.delete_those_without_records(connection)
            _commits.forget_commits_before(connection, view.saved.commit.sequence)
        writer.vacuum(access)
        writer.empty_log(access)
        with writer.transaction(access) as connection:
            _maintenance.mark_scrubbed(connection, marks)


def judge_means(view: View) -> None:
    """Compare the means with fresh ones, on held-out originals."""
    commit, index = view.commit, view.index
    sample = view.sample(_DRIFT_SAMPLE + _view.training_size(view.settings))
    held_out, training = np.split(sample, [min(_DRIFT_SAMPLE, len(sample) // 3)])
    error = index.quantization_error(held_out)
    is_too_far = len(held_out) >= 100 and error > _DRIFT_GAIN * index.quantization_error(
        held_out, training
    )
    # A snapshot of version 1 has Euclidean edges, which serve `dot` only at equal lengths.
    if index.stats().has_plain_edges and len(sample):
        lengths = np.linalg.norm(sample.astype(np.float64), axis=1)
        is_too_far |= bool(lengths.std() > _EQUAL_LENGTHS * lengths.mean())
    view.drift = Drift(commit.changes, commit.records, error, is_too_far)


def _is_worse(fresh: View, old: View) -> bool:
    """This process may have re-encoded since that snapshot's writer last looked."""
    describes = old.settings.describes
    return (describes(old.index) and not describes(fresh.index)) or (
        fresh.index.stats().has_plain_edges
        and old.index.stats().has_graph
        and not old.index.stats().has_plain_edges
    )


def _keep_what_is_better(old: View, fresh: View) -> None:
    """This process may have calibrated on queries that the snapshot's writer never saw."""
    knows_more = old.tuning.real_queries and not fresh.tuning.real_queries
    is_alike = old.removed_at_learning == fresh.removed_at_learning and (
        old.is_encoding_wrong == fresh.is_encoding_wrong
    )
    if is_alike and not old.tuning_is_stale and (fresh.tuning_is_stale or knows_more):
        fresh.tuning = old.tuning

"""The index of a store as of one commit, and how it is loaded, built and moved forward."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from lvqstore import _database, _native, _options, _settings, _waiting
from lvqstore._arguments import NO_KEYS, Floats, Keys
from lvqstore._columns import Columns
from lvqstore._connections import Connections
from lvqstore._database import Commit
from lvqstore._errors import CorruptionError, InvalidArgumentError
from lvqstore._settings import Settings
from lvqstore._sqlite import Connection
from lvqstore._tuning import SCAN, Tuning

Progress: TypeAlias = Callable[[int, int], None]  # Given (done, total). It may raise to cancel.

_UNSET = Commit(-1, 0, 0, 0)
_STALE_SHARE = 0.3  # Of the size at calibration, added or lost since.
_QUESTION_MARGIN = 24  # Real questions need a wider window than stored vectors do.


def no_progress(done: int, total: int) -> None:
    _waiting.poll()


class View:
    """The index's stamp says what it holds. `commit` is set last, once the columns agree too."""

    def __init__(self, index: _native.Index, settings: Settings, tuning: Tuning) -> None:
        self.index = index
        self.settings = settings
        self.tuning = tuning
        self.columns = Columns(index)
        self.commit = _UNSET
        self.unsaved = False  # It has something that replaying commits would not bring back.
        self.quantization_error: float | None = None
        self.drift_mark: Commit | None = None  # When the means were last judged.
        self.tuned_at = time.monotonic()
        self.purged = 0  # The first this many records ever removed have left no code in the index.
        self._common_counts: tuple[int, dict[str, int]] = (0, {})

    @classmethod
    def empty(cls, settings: Settings, dim: int, threads: int) -> "View":
        return cls(_native.Index(settings.index_options(dim), threads), settings, Tuning())

    @property
    def is_loaded(self) -> bool:
        return self.commit != _UNSET

    @property
    def tuning_is_stale(self) -> bool:
        tuning, commit = self.tuning, self.commit
        changed = max(commit.last_key - tuning.mark, tuning.size - commit.records)
        return tuning.target != self.settings.target_recall or changed > _STALE_SHARE * tuning.size

    def common_counts(self) -> dict[str, int]:
        """Give keyword search's cache, emptied once a twentieth of the store has changed."""
        if self.commit.changes - self._common_counts[0] > self.commit.records // 20:
            self._common_counts = self.commit.changes, {}
        return self._common_counts[1]

    def consolidate(self) -> int:
        removed = self.commit.removed
        freed = self.index.consolidate(_waiting.poll)
        self.purged = removed
        return freed

    def limits(self, k: int) -> tuple[int, int]:
        """Give the window and the rerank capacity, with a margin for what was not measured."""
        window, capacity = self.tuning.limits(k)
        if self.tuning_is_stale:
            window = max(3 * window // 2, Tuning().limits(k)[0])
        elif window != SCAN and not self.tuning.real_queries:
            window += max(_QUESTION_MARGIN, window // 4)
        return window, capacity

    def advance(
        self,
        connections: Connections,
        connection: Connection,
        progress: Progress = no_progress,
    ) -> bool:
        """Apply all later commits as one step. False if they do not lead on from this index.

        The connection must be in a transaction.
        """
        held = _database.commit_with(connection, self.index.stamp())
        settings = _settings.read(connection)
        if held is None or self.index.options.dim != (settings.dim or 1):
            return False
        if held != self.commit:  # New, or interrupted between the index and the columns.
            self.columns.clear()
        head = _database.head(connection)
        self.settings = settings
        if held != head:
            batch, keys = stage_stored(connections, self.index, held.last_key, head, progress)
            removed = _database.removed_after(connection, held.sequence)
            connections.confirm_reads()
            self.index.publish(batch, keys, removed, head.stamp)
            self.columns.catch_up(connection, held.last_key)
        connections.confirm_reads()
        self.commit = head
        return True


def stage_stored(
    connections: Connections,
    index: _native.Index,
    after: int,
    head: Commit,
    progress: Progress = no_progress,
) -> tuple[_native.Batch, Keys]:
    """Stage the stored vectors with keys past `after`, a chunk at a time."""
    batch, staged, done = _native.Batch(index), [NO_KEYS], 0
    total = min(head.records, head.last_key - after)
    while after < head.last_key:
        keys, vectors = connections.run(
            partial(
                _database.vectors_between, after=after, last=head.last_key, dim=index.options.dim
            )
        )
        if not len(keys):
            break
        try:
            index.stage(batch, vectors, partial(progress, done, total))
        except InvalidArgumentError as error:
            raise CorruptionError(f"a stored vector past key {after} is damaged: {error}") from None
        staged.append(keys)
        after, done = int(keys[-1]), done + len(keys)
        progress(done, total)
    return batch, np.concatenate(staged)


def sample_stored(connections: Connections, keys: Keys, count: int, dim: int) -> Floats:
    """Give the original vectors of up to `count` of the keys, in random order."""
    random = np.random.default_rng(len(keys))
    chosen = np.sort(random.choice(keys, min(count, len(keys)), replace=False)).tolist()
    return random.permutation(connections.run(lambda c: _database.vectors_of(c, chosen, dim))[1])


def training_size(settings: Settings) -> int:
    return 2_048 + 32 * settings.means


def build(
    connections: Connections,
    threads: int,
    progress: Progress = no_progress,
    changes: dict[str, Any] | None = None,
) -> View:
    """Index the stored originals from scratch. Call `advance` on the result before using it.

    Outside a transaction this misses records that later commits remove, which is harmless.
    """
    settings, head = connections.pinned(lambda c: (_settings.read(c), _database.head(c)))
    settings = replace(settings, **(changes or {}))
    view = View.empty(settings, settings.dim or 1, threads)
    if head.records >= _options.EXACT_BELOW:
        keys = np.array(connections.run(_database.key_page), np.int64)
        dim = view.index.options.dim
        sample = sample_stored(connections, keys, training_size(settings), dim)
        view.index.train(sample[np.isfinite(sample).all(axis=1)])  # Staging reports the others.
    batch, keys = stage_stored(connections, view.index, 0, head, progress)
    view.index.publish(batch, keys, NO_KEYS, head.stamp)
    view.unsaved = head.last_key > 0
    return view

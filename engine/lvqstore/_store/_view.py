"""The index of a store as of one commit, and the one way that commits are applied to it."""

import json
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import chain
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from lvqstore import _native
from lvqstore._errors import CorruptionError, InvalidArgumentError
from lvqstore._filters import Columns, Field
from lvqstore._records import NO_KEYS, Floats, Keys, Rows, _parsing
from lvqstore._storage import (
    Commit,
    Connections,
    Settings,
    _commits,
    _record_table,
    _settings,
    _vector_table,
)
from lvqstore._store._limits import Limits
from lvqstore._store._plans import Plans
from lvqstore._store._words import SavedWords, Words, name_of, without_versions
from lvqstore._system import _files, _tally, _waiting
from lvqstore._vectors import Snapshot, Tuning, _drift
from lvqstore._vectors._drift import Drift

Progress: TypeAlias = Callable[[int, int], None]  # Given (done, total). It may raise to cancel.

NO_COMMIT = Commit(-1, 0, 0, 0)
_DRIFT, _MARKS, _WORDS = b"drift", b"marks", b"words "  # Names of attachments.
# Coarse encodings, by their two levels' bits, blur the order of near neighbours. About this many
# times k are then rescored from the stored originals.
_RESCORING = {(4, 0): 4, (4, 4): 2, (8, 0): 2}
_STALE_SHARE = 0.3  # Calibrate again once this share of the store has been added or lost.


def no_progress(done: int, total: int) -> None:
    _waiting.poll()


def _marks_of(snapshot: Snapshot) -> Any:
    attached = snapshot.attachments
    return json.loads(attached[_MARKS].read().tobytes()) if _MARKS in attached else {}


def encoded_from(snapshot: Snapshot) -> str:
    with _parsing.snapshot_part("marks"):
        return str(_marks_of(snapshot).get("originals", Settings.originals))


class Written(NamedTuple):
    """The rows of a commit that this process made, which spare reading them back."""

    commit: Commit
    rows: Rows


class Saved(NamedTuple):
    """What a snapshot holds of a view. Another is needed as far as the view has moved on."""

    file: _files.Version | None = None
    commit: Commit = NO_COMMIT
    edits: int = 0
    unlinked: int = 0
    words_key: int = 0
    columns: frozenset[Field] = frozenset()
    notes: tuple[object, ...] | None = None


class View:
    """`commit` moves only once the index and the filter columns have caught up with it."""

    def __init__(
        self,
        connections: Connections,
        index: _native.Index,
        settings: Settings,
        limits: Limits,
        attachments: Mapping[bytes, _native.Attachment],
    ) -> None:
        self.connections = connections
        self.index = index
        self.settings, self.limits = settings, limits
        index.least_guide_sample = limits.least_guide_sample
        self.commit = NO_COMMIT
        self.columns = Columns(connections, index, attachments)
        self.words: Words | None = None
        self._saved_words: dict[str, SavedWords] = {}  # By name.
        self.tuning = Tuning()
        self.encoded_from = settings.originals  # The kind that its oldest codes were made from.
        # Int8 originals are little finer than eight bits of code, so they only settle close calls.
        self.settles_close_calls = settings.originals == "int8" and sum(index.options.bits) == 8
        self.rescoring = 0 if self.settles_close_calls else _RESCORING.get(index.options.bits, 0)
        self._plans = self._new_plans()
        self.drift: Drift | None = None
        self.saved = Saved()
        self.mapped_file: _files.Version | None = None  # The snapshot whose pages it uses.
        # The commit's counts when it last erased what is outdated, and when it learnt its means.
        self.outdated_at_purge = self.removed_at_learning = 0

    @classmethod
    def empty(
        cls, connections: Connections, settings: Settings, limits: Limits, threads: int
    ) -> "View":
        """Until the first write fixes the dimension, the index has a dimension of 1."""
        options = settings.index_options(settings.dim or 1, limits.exact_below)
        return cls(connections, _native.Index(options, threads), settings, limits, {})

    @classmethod
    def of(cls, connections: Connections, snapshot: Snapshot, limits: Limits) -> "View | None":
        """None if the snapshot is of another history. Call `advance` on it before using it."""
        if (commit := connections.run(_commits.commit_with, snapshot.core.stamp())) is None:
            return None
        attached = snapshot.attachments
        view = cls(connections, snapshot.core, connections.run(_settings.read), limits, attached)
        view.commit, view.tuning = commit, snapshot.tuning
        view.mapped_file = snapshot.file if snapshot.is_mapped else None
        if _DRIFT in attached:
            view.drift = Drift.from_bytes(attached[_DRIFT].read().tobytes())
        view.encoded_from = encoded_from(snapshot)
        with _parsing.snapshot_part("marks"):
            marks = _marks_of(snapshot)
            sequence, token = map(_parsing.count, marks.get("upto", commit.stamp))
            view.removed_at_learning = _parsing.count(marks.get("learnt", 0))
            words_key = _parsing.count(marks.get("words", commit.last_key), commit.last_key)
            view._saved_words = {
                name.removeprefix(_WORDS).decode(): SavedWords(attachment, words_key, commit)
                for name, attachment in attached.items()
                if name.startswith(_WORDS)
            }
        if connections.run(_commits.commit_with, (sequence, token)) is None:
            return None
        notes = None if snapshot.is_old else (min(view._saved_words, default=None), *view.notes[1:])
        saved = view.as_saved(commit)
        view.saved = saved._replace(file=snapshot.file, words_key=words_key, notes=notes)
        return view

    def write(self, descriptor: int | None) -> tuple[bytes, Saved]:
        """Write a snapshot, or without a descriptor give its bytes. No task may run meanwhile."""
        writer, loaded = _native.SnapshotWriter(descriptor), self.columns.loaded
        slots, keys, stamp = writer.begin(self.index, self.tuning.to_bytes())
        commit = self.connections.run(_commits.commit_with, stamp) or NO_COMMIT
        words, saved = self.words, self.as_saved(commit)
        if self.drift is not None:
            writer.attach(_DRIFT, json.dumps(self.drift).encode())
        for name, data in self.columns.attachments(slots, keys, commit, loaded):
            writer.attach(name, data)
        if words is not None:
            data, words_key = words.save(keys, commit)
            saved = saved._replace(words_key=min(words_key, commit.last_key))
            writer.attach(_WORDS + words.name.encode(), data)
        marks: dict[str, object] = {"words": saved.words_key, "learnt": self.removed_at_learning}
        marks["originals"] = self.encoded_from
        if (head := self.connections.run(_commits.head)).updates > commit.updates:
            marks["upto"] = head.stamp  # The columns and the words may hold those updates.
        writer.attach(_MARKS, json.dumps(marks).encode())
        return writer.finish(), saved

    def as_saved(self, commit: Commit) -> Saved:
        stats = self.index.stats()
        return Saved(None, commit, stats.edits, stats.unlinked, 0, self.columns.kept, self.notes)

    @property
    def unpublished(self) -> int:
        """About how many vectors a process scans that has the snapshot, and does not link."""
        return self.commit.last_key - self.saved.commit.last_key + self.saved.unlinked

    @property
    def notes(self) -> tuple[object, ...]:
        """The small things that are worth a snapshot whenever they change."""
        return self.words and self.words.name, self.tuning, self.drift

    @property
    def training_size(self) -> int:
        return 2_048 + 32 * self.settings.means

    @property
    def is_loaded(self) -> bool:
        return self.commit != NO_COMMIT

    @property
    def tuning_is_stale(self) -> bool:
        tuning, commit = self.tuning, self.commit
        changed = max(commit.last_key - tuning.last_key, tuning.size - commit.records)
        return tuning.target != self.settings.target_recall or changed > _STALE_SHARE * tuning.size

    @property
    def is_encoding_wrong(self) -> bool:
        return not self.is_encoded_for(self.settings) or bool(self.drift and self.drift.is_too_far)

    def is_encoded_for(self, settings: Settings) -> bool:
        return settings.describes(self.index) and self.encoded_from == settings.originals

    def plans(self) -> Plans:
        """Give what searches have worked out since the last commit or tuning."""
        if (plans := self._plans).commit is not self.commit or plans.tuning is not self.tuning:
            plans = self._plans = self._new_plans()
        return plans

    def _new_plans(self) -> Plans:
        return Plans(self.connections, self.columns, self.commit, self.tuning, self.tuning_is_stale)

    def is_drift_stale(self, by_any_change: bool = False) -> bool:
        drift, share = self.drift, 0 if by_any_change else _STALE_SHARE
        return not drift or self.commit.changes - drift.changes > share * drift.records

    def measure_drift(self) -> None:
        commit, sample = self.commit, self.sample(_drift.HELD_OUT + self.training_size)
        self.drift = _drift.measure(self.index, sample, commit.changes, commit.records)

    def take_settings(self, settings: Settings) -> None:
        """Another language or other fields start other words: the snapshot's, if it has them."""
        if not settings.keywords:
            self.words = None
        elif self.words is None or settings.words != self.settings.words:
            none = SavedWords(None, 0, Commit(*self.index.stamp(), 0, 0))
            start = self._saved_words.get(name_of(settings), none)
            self.words = Words(self.connections, self.index, settings, start)
        self.settings = settings

    def accept_saved_words(self) -> None:
        """Let the snapshot's words stand, though another version of the stemmer made them.

        Or two processes would replace each other's for ever. A search still indexes its own.
        """
        name = name_of(self.settings)
        if self.saved.notes and without_versions(name) in map(without_versions, self._saved_words):
            self.saved = self.saved._replace(notes=(name, *self.saved.notes[1:]))

    def link(self, most: int) -> int:
        edits = self.index.stats().edits
        try:
            return self.index.link(most, _waiting.poll)
        finally:
            _tally.work["vectors linked"] += self.index.stats().edits - edits

    def purge(self) -> None:
        """Erase deleted records from the index, and outdated texts from the words."""
        outdated = self.commit.outdated
        self.index.consolidate(_waiting.poll)
        if self.words is not None:
            self.words.compact(self.commit)
        self.outdated_at_purge = outdated

    def advance(self, written: Written | None = None, progress: Progress = no_progress) -> bool:
        """Apply all later commits as one step. False if they do not lead on from this index.

        This thread must be in a transaction.
        """
        run = self.connections.run
        held, settings = run(_commits.commit_with, self.index.stamp()), run(_settings.read)
        if held is None or self.index.options.dim != (settings.dim or 1):
            return False
        if held != self.commit:  # It was interrupted, so the columns may lag.
            self.columns.clear()
        self.take_settings(settings)
        if held != (head := run(_commits.head)):
            removed = run(_commits.removed_after, held.sequence)
            self.apply(held.last_key, head, removed, written, progress)
        self.commit = head
        return True

    def apply(
        self, after: int, head: Commit, removed: Keys, written: Written | None, progress: Progress
    ) -> None:
        """Encode and append the vectors with keys past `after`, and mark the removed."""
        own = written.rows if written and written.commit == head else None
        last_read = head.last_key - (len(own.rows) if own else 0)
        own_keys = np.arange(last_read, head.last_key) + 1
        chunks = chain(self._stored(after, last_read), [(own_keys, own.vectors)] if own else [])
        total = min(head.records, head.last_key - after)
        batch, staged, done = _native.Batch(self.index), [NO_KEYS], 0
        try:
            is_large = total >= max(self.limits.least_trained_at_once, self.limits.exact_below)
            if is_large and not self.index.stats().has_graph:
                self.index.train(self.sample(self.training_size))
            for keys, vectors in chunks:
                self.index.stage(batch, vectors, partial(progress, done, total))
                staged.append(keys)
                progress(done := done + len(keys), total)
        except InvalidArgumentError as error:
            raise CorruptionError(f"a stored vector past key {after} is damaged: {error}") from None
        self.index.publish(batch, np.concatenate(staged), removed, head.stamp)
        self.columns.catch_up(head._replace(last_key=last_read))
        if own is not None:
            self.columns.add(own_keys, own)
        self.commit = head

    def _stored(self, after: int, last: int) -> Iterator[tuple[Keys, Floats]]:
        run, dim = self.connections.run, self.index.options.dim
        while after < last and len((chunk := run(_vector_table.between, after, last, dim))[0]):
            yield chunk
            after = int(chunk[0][-1])

    def sample(self, count: int) -> Floats:
        """Give the original vectors of up to `count` records, in random order."""
        run, keys = self.connections.run, self.index.ids()
        if len(keys) < count:  # The index may not have them yet.
            keys = np.array(run(_record_table.key_page), np.int64)
        random = np.random.default_rng(len(keys))
        chosen = np.sort(random.choice(keys, min(count, len(keys)), replace=False)).tolist()
        return random.permutation(run(_vector_table.vectors_of, chosen, self.index.options.dim)[1])

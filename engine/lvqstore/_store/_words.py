"""A view's index of words. Writes do not wait for it: it reads their texts when next needed."""

import json
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lvqstore import _native
from lvqstore._filters import _fields
from lvqstore._keywords import analyser_for
from lvqstore._records import NO_KEYS, Keys
from lvqstore._storage import Commit, Connections, Settings, _commits, _update_table
from lvqstore._store import _texts
from lvqstore._system import _forks, _tally, _threads, _waiting

_MOST_OUTDATED = 1 / 3  # As a share of the texts. Updates alone bring no consolidation.


class SavedWords(NamedTuple):
    attachment: _native.Attachment | None
    last_key: int  # It has the texts up to here,
    commit: Commit  # as they were at this commit, or later.


def name_of(settings: Settings) -> str:
    """Words of one name have the same terms. A snapshot keeps them under it."""
    fields = f", {json.dumps(sorted(settings.keyword_fields))}" if settings.keyword_fields else ""
    return analyser_for(settings.language).name + fields


def without_versions(name: str) -> list[str]:
    return name.split(", ")[2:]


@dataclass
class _State:
    core: _native.WordIndex
    last_key: int  # It has the texts up to here,
    updates: int  # with every update up to this one,
    sequence: int  # and none that the commits up to this one removed.

    def is_at(self, other: "_State") -> bool:
        return (self.last_key, self.updates) == (other.last_key, other.updates)


class Words:
    """Of one language and set of fields. A `commit` is one that the vector index has reached."""

    def __init__(
        self, connections: Connections, index: _native.Index, settings: Settings, saved: SavedWords
    ) -> None:
        self.name, self.analyser = name_of(settings), analyser_for(settings.language)
        self._fields = settings.keyword_fields
        self._names: set[str] = set().union(*map(_fields.names_of, self._fields))
        self.is_searched = False
        self.exact_from = 0  # For a commit before this sequence, it may show later changes.
        self._connections, self._index, self._saved = connections, index, saved
        self._state: _State | None = None
        self.after_fork()
        _forks.track(self)

    def after_fork(self) -> None:
        self._lock = _threads.RLock()  # Held to change the state.

    @property
    def last_key(self) -> int:
        return (self._state or self._saved).last_key

    def unread_updates(self, commit: Commit) -> int:
        """Give at most how many of the texts that it has are out of date."""
        if not (self._names and self.last_key):
            return 0
        return max(0, commit.updates - (self._state or self._saved.commit).updates)

    def backlog(self, commit: Commit) -> int:
        return commit.last_key - self.last_key + self.unread_updates(commit)

    def current(self, commit: Commit) -> _native.WordIndex:
        """Give the index, holding at least that commit."""
        while (
            (state := self._state) is None
            or state.last_key < commit.last_key
            or state.sequence < commit.sequence
            or (state.updates < commit.updates and self._names)
        ):
            _waiting.poll()
            self.add_some(commit)
        return state.core

    def add_some(self, commit: Commit) -> None:
        """Take out the texts removed up to the commit, and index a few thousand more at most."""
        state = self._without_removed(commit)
        if (before := replace(state)).updates < commit.updates and self._names:
            self._update_some(state, before, commit)
        elif before.last_key < commit.last_key:
            self._index_some(state, before, before.last_key, commit.last_key, None)

    def _update_some(self, state: _State, before: _State, commit: Commit) -> None:
        updated: _update_table.Updated | None = _update_table.Updated(NO_KEYS, commit.updates)
        if before.last_key:
            updated = self._connections.run(
                _update_table.next_between, before.updates, commit.updates, self._names
            )
        if updated is None:  # Any of the texts may have changed.
            self._state = _State(_native.WordIndex(None), 0, commit.updates, commit.sequence)
            return
        keys, after = updated.keys[updated.keys <= before.last_key], 0
        while after < (last := int(keys.max(initial=0))):
            if (reached := self._index_some(state, before, after, last, keys)) is None:
                return
            after = reached
            _waiting.poll()
        with _waiting.holding(self._lock):
            if state.is_at(before):
                state.updates = updated.reached

    def _index_some(
        self, state: _State, before: _State, after: int, last: int, among: Keys | None
    ) -> int | None:
        """Index about a megabyte of texts: new ones, or again those `among` these keys.

        Gives the key that it came to; or None if another thread has moved the state from `before`.
        """
        listed, texts, reached = _texts.between(self._connections, self._fields, after, last, among)
        may_be_later = self._names or len(listed) < reached - after
        read_at = self._connections.run(_commits.head).sequence if may_be_later else 0
        with _waiting.holding(self._lock):
            if not state.is_at(before):
                return None
            self.exact_from = max(self.exact_from, read_at)
            try:
                keys, split = np.array(listed, np.int64), state.core.split(texts)
                terms = self.analyser.terms_by_line(split.unknown)
                _tally.work["texts analysed"] += len(texts)
                slots = self._index.slots_of(keys) if listed else keys
                if not state.core.add(split, terms, keys, slots):
                    return None
                if among is None:
                    state.last_key = reached
                else:  # These have nothing left to search.
                    state.core.remove(
                        np.setdiff1d(among[(among > after) & (among <= reached)], keys)
                    )
            except MemoryError:  # A text may be half in.
                self._state = None
                raise
        return reached

    def take_over_from(self, old: "Words", commit: Commit) -> None:
        """Mid-stream, keep the old one's vocabulary. If it served searches, get ready for more.

        That lapses with the searches, or one would have this process index every later text.
        """
        if old._state and self.analyser is old.analyser and self.last_key < commit.last_key:
            self._load().core.learn_from(old._state.core)
        if old.is_searched:
            self.current(commit)

    def compact(self, commit: Commit) -> None:
        """Erase the texts outdated by the commit. What searches add meanwhile is added again."""
        self._without_removed(commit)
        state = self._updated(commit)
        if (old := state.core).deleted_share():
            state.core = old.compacted()
            state.core.learn_from(old)
            self._state = state

    def tidy(self, commit: Commit) -> None:
        """Take in the updates while they are still listed, and erase old texts if they are many."""
        if self._names and self._updated(commit).core.deleted_share() > _MOST_OUTDATED:
            self.compact(commit)

    def save(self, keys: Keys, commit: Commit) -> tuple[bytes, int]:
        """Give the words so far, for a snapshot whose slots have these keys; and their last key."""
        state = self._updated(commit)
        return state.core.save(keys), state.last_key

    def _updated(self, commit: Commit) -> _State:
        """Give a copy of the state, once it has the commit's updates."""
        while (state := replace(self._load())).updates < commit.updates and self._names:
            _waiting.poll()
            self.add_some(commit)
        return state

    def _without_removed(self, commit: Commit) -> _State:
        state = self._load()
        if state.sequence < commit.sequence:
            gone = self._connections.run(_commits.removed_between, state.sequence, commit.sequence)
            with _waiting.holding(self._lock):
                keys = state.core.keys() if gone is None else gone
                state.core.remove(keys[self._index.slots_of(keys) < 0])
                state.sequence = max(state.sequence, commit.sequence)
        return state

    def _load(self) -> _State:
        with _waiting.holding(self._lock):
            if self._state is None:
                attachment, last_key, commit = self._saved
                core = _native.WordIndex(attachment)
                self._state = _State(core, last_key, commit.updates, commit.sequence)
            return self._state

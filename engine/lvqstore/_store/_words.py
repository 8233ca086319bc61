"""A view's index of words. Writes do not wait for it: it reads their texts when next needed."""

import json
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from lvqstore import _native
from lvqstore._keywords import analyser_for
from lvqstore._records import Keys
from lvqstore._storage import Commit, Connections, Settings, _commits
from lvqstore._store import _texts
from lvqstore._system import _forks, _tally, _threads, _waiting

SavedWords: TypeAlias = tuple[_native.Attachment | None, int, int]  # Then as in `_State`.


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
    sequence: int  # and none that the commits up to this one removed.


class Words:
    """Of one language and set of fields. A `commit` is one that the vector index has reached."""

    def __init__(
        self, connections: Connections, index: _native.Index, settings: Settings, saved: SavedWords
    ) -> None:
        self.name, self.analyser = name_of(settings), analyser_for(settings.language)
        self._fields = settings.keyword_fields
        self.is_searched = False
        self.exact_from = 0  # For a commit before this sequence, it may lack texts removed since.
        self._connections, self._index, self._saved = connections, index, saved
        self._state: _State | None = None
        self.after_fork()
        _forks.track(self)

    def after_fork(self) -> None:
        self._lock = _threads.RLock()  # Held to change the state.

    @property
    def last_key(self) -> int:
        return self._saved[1] if self._state is None else self._state.last_key

    def current(self, commit: Commit) -> _native.WordIndex:
        """Give the index, holding at least that commit."""
        while (state := self._state) is None or (
            state.last_key < commit.last_key or state.sequence < commit.sequence
        ):
            _waiting.poll()
            self.add_some(commit)
        return state.core

    def add_some(self, commit: Commit) -> None:
        """Take out the texts removed up to the commit, and index about a megabyte more."""
        state = self._without_removed(commit)
        if (after := state.last_key) >= commit.last_key:
            return
        run = self._connections.run
        listed, texts, reached = _texts.between(
            self._connections, self._fields, after, commit.last_key
        )
        read_at = run(_commits.head).sequence if len(listed) < reached - after else 0
        with _waiting.holding(self._lock):
            if state.last_key != after:  # Another thread was quicker.
                return
            self.exact_from = max(self.exact_from, read_at)
            try:
                keys, split = np.array(listed, np.int64), state.core.split(texts)
                terms = self.analyser.terms_by_line(split.unknown)
                _tally.work["texts analysed"] += len(texts)
                slots = self._index.slots_of(keys) if listed else keys
                if state.core.add(split, terms, keys, slots):
                    state.last_key = reached
            except MemoryError:  # A text may be half in.
                self._state = None
                raise

    def take_over_from(self, old: "Words", commit: Commit) -> None:
        """Mid-stream, keep the old one's vocabulary. If it served searches, get ready for more.

        That lapses with the searches, or one would have this process index every later text.
        """
        if old._state and self.analyser is old.analyser and self.last_key < commit.last_key:
            self._load().core.learn_from(old._state.core)
        if old.is_searched:
            self.current(commit)

    def compact(self, commit: Commit) -> None:
        """Erase the texts removed up to the commit. What searches add meanwhile is added again."""
        state = replace(self._without_removed(commit))
        if (old := state.core).deleted_share():
            state.core = old.compacted()
            state.core.learn_from(old)
            self._state = state

    def save(self, keys: Keys) -> tuple[bytes, int]:
        """Give the words so far, for a snapshot whose slots have these keys; and their last key."""
        state = replace(self._load())
        return state.core.save(keys), state.last_key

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
            attachment, last_key, sequence = self._saved
            self._state = self._state or _State(_native.WordIndex(attachment), last_key, sequence)
            return self._state

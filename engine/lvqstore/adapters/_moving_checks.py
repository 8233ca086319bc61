"""Tells whether a run of a move goes on with an earlier one, and so may change its target."""

import hashlib
import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from lvqstore._base import BaseCollection
from lvqstore._collection import Collection, handle_of
from lvqstore._errors import InvalidArgumentError
from lvqstore._storage import _commits, _moves, _named_collections, _store_folder

_COUNTERS = re.compile("count|call|total|embedded|seen|used")  # These change while a model works.


class Run(NamedTuple):
    """The target keeps the first run's."""

    folder: str | None  # The old store's.
    last_key: int  # Likewise. It never falls while that store lives.
    model: str | None
    maker: str  # A digest of the embedder's class and options. Another one calls for a check.

    @classmethod
    def of(
        cls, folder: Path | None, old: BaseCollection | None, model: str | None, maker: object
    ) -> "Run":
        last_key = handle_of(old).read(_commits.head).last_key if isinstance(old, Collection) else 0
        options = sorted(
            (name, value)
            for name, value in getattr(maker, "__dict__", {}).items()
            if type(value) in (str, int) and not _COUNTERS.search(name)
        )
        digest = hashlib.sha256(json.dumps([type(maker).__qualname__, options]).encode())
        return cls(
            None if folder is None else str(folder.resolve()),
            last_key,
            model,
            digest.hexdigest()[:8],
        )

    @property
    def note(self) -> str:
        return json.dumps(self._asdict())

    def first_among(self, notes: set[str]) -> "Run":
        """Give the run that the target remembers, or this one if it is the first."""
        if len(notes) > 1:
            raise _moves.foreign_records()
        first = Run(**json.loads(min(notes))) if notes else self
        if first.model != self.model:
            raise another_model(f"{first.model!r}, and this is {self.model!r}")
        if first.folder != self.folder and None not in (first.folder, self.folder):
            raise _another_source(f"they were moved from {first.folder}")
        return first

    def require_same_source(self, first: "Run", moved: int, known: int, unchanged: int) -> None:
        """Of the records moved so far, the old store has so many ids, and so many texts.

        Following a store that was emptied or replaced would delete the only copy of the records.
        """
        if None in (first.folder, self.folder):  # With no folder to go by, the records must tell.
            is_same = unchanged >= moved / 2
        else:
            is_same = known > 0 and self.last_key >= first.last_key
        if not is_same:
            raise _another_source("the store that they came from is gone, emptied or another")


def require_apart(
    old: BaseCollection | None,
    given: BaseCollection | None,
    folder: Path | None,
    options: Mapping[str, Any],
) -> None:
    """The target is `given`, or else at `folder`."""
    if old is None:
        return
    place, name = folder and folder.resolve(), options.get("collection_name")
    if old is given or (old.path is not None and old.path.resolve() == place):
        raise InvalidArgumentError("the target is the old store itself; give another path=")
    if old.path is None or (namesake := _named_collections.folder_of(old.path, name)) == old.path:
        return
    if namesake.resolve() != place and _store_folder.has_options(namesake):
        raise InvalidArgumentError(
            f"collection_name={name!r:.80} names the target. The old folder has a collection of "
            "that name, but its outer one was given; open the old store with that name too"
        )


def another_model(earlier: str) -> InvalidArgumentError:
    return InvalidArgumentError(
        f"the move into this target was begun with another model: {earlier}. Go on with that "
        "model, or call from_store(..., embed_again=True) with a new folder"
    )


def _another_source(reason: str) -> InvalidArgumentError:
    return InvalidArgumentError(
        f"the target holds records that this move did not write: {reason}. Give a new folder. "
        "To use a store whose move is finished, open it"
    )

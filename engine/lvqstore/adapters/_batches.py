"""Checking records before their embeddings are paid for."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lvqstore._base import BaseCollection, backend_of
from lvqstore._records import Id, _metadata, as_list, check_rows, from_stored, matching_vectors
from lvqstore._system import _warnings


def convert_metadata(metadata: Mapping[Any, Any]) -> dict[str, Any]:
    """Give metadata as it would be stored."""
    return dict(_metadata.convert(metadata, "metadata"))


def warn_of_repeats(ids: list[str]) -> None:
    if len(counts := Counter(ids)) < len(ids):
        [(name, times)] = counts.most_common(1)
        _warnings.warn(
            f"the id {name!r:.80} comes {times} times in one call, and only the last of an id is "
            "kept; give each text an id of its own"
        )


class PendingBatch:
    """An upsert that lacks only its vectors. Making one raises all that can be known without."""

    def __init__(
        self,
        collection: BaseCollection,
        ids: Iterable[Id],
        texts: Iterable[str | None] | None,
        metadatas: Iterable[Mapping[str, Any] | None] | None,
    ) -> None:
        self._backend = backend_of(collection)
        self._backend.require_writable()
        names = as_list("ids", ids)
        self._rows = check_rows(names, np.empty((len(names), 0), np.float32), texts, metadatas)
        warn_of_repeats([from_stored(row.id) for row in self._rows.rows])

    def store(self, vectors: ArrayLike, model: str | None) -> None:
        """`model` is from `introduce_model`."""
        array = matching_vectors(vectors, len(self._rows.rows))
        self._backend.upsert(replace(self._rows, vectors=array, model=model))

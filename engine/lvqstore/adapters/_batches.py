"""Checking records before their embeddings are paid for."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lvqstore._base import BaseCollection, backend_of
from lvqstore._records import Id, _metadata, as_list, check_rows, matching_vectors


def convert_metadata(metadata: Mapping[Any, Any]) -> dict[str, Any]:
    """Give metadata as it would be stored."""
    return dict(_metadata.convert(metadata, "metadata"))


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

    def store(self, vectors: ArrayLike) -> None:
        array = matching_vectors(vectors, len(self._rows.rows))
        self._backend.upsert(replace(self._rows, vectors=array))

"""A search's arguments, checked."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from lvqstore._errors import InvalidArgumentError
from lvqstore._keywords import TermCounts
from lvqstore._ranking import _similarity
from lvqstore._ranking._background import Background
from lvqstore._records import MAX_K, Floats, _numbers, as_list

K = TypeVar("K", bound=Hashable)

_LEAST_FUSED, _LEAST_DIVERSIFIED = 10, 20  # Candidates, by default.


class Statistics(NamedTuple):
    """What a query's scores need to know of the whole collection, so that shards score alike."""

    terms: TermCounts
    background: Background | None

    @classmethod
    def total(cls, shards: list["Statistics"]) -> "Statistics":
        backgrounds = [shard.background for shard in shards if shard.background]
        terms = TermCounts.total(shard.terms for shard in shards)
        return cls(terms, Background.pooled(backgrounds) if backgrounds else None)


class Grouping(NamedTuple):
    field: str | tuple[str, ...]
    size: int
    also: list[list[Any]] | None = None  # For each query: values whose groups a shard must fill.


@dataclass(slots=True)
class Queries:
    """Any number of queries that share their options."""

    vectors: Floats | None  # A row for each.
    texts: list[str] | None
    k: int
    vector_k: int  # Candidates wanted from each side.
    text_k: int
    alpha: float | None
    mmr: float | None
    grouping: Grouping | None = None
    statistics: list[Statistics] | None = None  # Of all the shards, if this is one of them.

    @property
    def count(self) -> int:
        return len(self.texts or ()) if self.vectors is None else len(self.vectors)

    def diversify(
        self, row: int, nearest: list[tuple[K, float]], vectors_of: Callable[[list[K]], Floats]
    ) -> list[tuple[K, float]]:
        """Give one query's final ranking under `mmr`, from its candidates."""
        assert self.mmr is not None
        assert self.vectors is not None
        if not nearest:
            return []
        query, vectors = self.vectors[row], vectors_of([key for key, _ in nearest])
        picks = _similarity.maximal_marginal_relevance(query, vectors, self.k, self.mmr)
        return [nearest[pick] for pick in picks]


def check_vector(vector: Any) -> Floats:
    """Give one query's vector as a row."""
    if type(vector) is np.ndarray and vector.ndim == 1 and len(vector):
        vector = vector[None]
    elif type(vector) is list and vector and type(vector[0]) is float:
        vector = [vector]
    elif vector is None:
        raise InvalidArgumentError("search needs a vector, a text, or both")
    elif isinstance(vector, str):
        raise InvalidArgumentError("the vector is a string; to search by words, pass text=")
    if len(row := _numbers.matrix(vector, "query")) != 1:
        raise InvalidArgumentError(f"search takes one vector, not {len(row)}; see search_many")
    return row


def check_one(vector: Any, text: str | None) -> tuple[Floats | None, list[str] | None]:
    if text is None:
        return check_vector(vector), None
    if not isinstance(text, str):
        raise InvalidArgumentError(f"text must be a string, not {type(text).__name__}")
    return None if vector is None else check_vector(vector), [text]


def check_many(vectors: Any, texts: Iterable[str] | None) -> tuple[Floats | None, list[str] | None]:
    if vectors is None and texts is None:
        raise InvalidArgumentError("search_many needs vectors, texts, or both")
    listed = None if texts is None else as_list("texts", texts)
    for position, text in enumerate(listed or ()):
        if not isinstance(text, str):
            raise InvalidArgumentError(
                f"text {position} must be a string, not {type(text).__name__}"
            )
    if vectors is None:
        return None, listed
    if isinstance(vectors, list | tuple) and any(isinstance(row, str) for row in vectors[:1]):
        raise InvalidArgumentError("the vectors are strings; to search by words, pass texts=")
    rows = _numbers.matrix(vectors, "query")
    if listed is not None and len(listed) != len(rows):
        raise InvalidArgumentError(f"got {len(rows)} vectors but {len(listed)} texts")
    return rows, listed


def check_options(
    asked: tuple[Floats | None, list[str] | None],
    k: int,
    alpha: float | None,
    mmr: float | None,
    fetch_k: int | None,
    text_k: int | None,
    grouping: Grouping | None,
) -> Queries:
    vectors, texts = asked
    k = _numbers.integer("k", k, 0, MAX_K)
    if mmr is not None:
        mmr = _numbers.number("mmr", mmr, 0, 1)
        if vectors is None or texts is not None:
            raise InvalidArgumentError("mmr needs a vector and no text")
        if grouping is not None:
            raise InvalidArgumentError("mmr and group_by cannot be used together; choose one")
    if alpha is not None:
        alpha = _numbers.number("alpha", alpha, 0, 1)
    if grouping is not None and grouping.field == "$id":  # Each record is its own group.
        grouping = None
    if mmr is None and (vectors is None or texts is None):
        return Queries(vectors, texts, k, k, k, None, None, grouping)
    usual = max(k, _LEAST_FUSED) if mmr is None else min(max(2 * k, _LEAST_DIVERSIFIED), MAX_K)
    fetch = usual if fetch_k is None else _numbers.integer("fetch_k", fetch_k, 0, MAX_K)
    if text_k is None:  # One size serves both sides, and must leave room for k results.
        fetch = text_k = max(fetch, k)
    elif mmr is not None:
        fetch = max(fetch, k)
    text_k = _numbers.integer("text_k", text_k, 0, MAX_K)
    return Queries(vectors, texts, k, fetch, text_k, alpha, mmr, grouping)

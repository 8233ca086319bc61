"""A search's arguments, checked."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

from lvqstore._errors import InvalidArgumentError
from lvqstore._keywords import TermCounts
from lvqstore._ranking import _similarity
from lvqstore._ranking._background import Background
from lvqstore._records import MAX_K, Floats, _numbers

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


@dataclass(slots=True)
class Query:
    vector: Floats | None  # One row.
    text: str | None
    k: int
    vector_k: int  # Candidates wanted from each side.
    text_k: int
    alpha: float | None
    mmr: float | None
    statistics: Statistics | None = None  # Of all the shards, if this is one of them.

    def pick(
        self, nearest: list[tuple[K, float]], vectors_of: Callable[[list[K]], Floats]
    ) -> list[tuple[K, float]]:
        """Give the final ranking of a search by vector, from its candidates."""
        if self.mmr is None or self.vector is None or not nearest:
            return nearest[: self.k]
        vectors = vectors_of([key for key, _ in nearest])
        picks = _similarity.maximal_marginal_relevance(self.vector[0], vectors, self.k, self.mmr)
        return [nearest[pick] for pick in picks]


def check_query(
    vector: Any,
    k: int,
    text: str | None,
    alpha: float | None,
    mmr: float | None,
    fetch_k: int | None,
    text_k: int | None,
) -> Query:
    k = _numbers.integer("k", k, 0, MAX_K)
    if vector is None and text is None:
        raise InvalidArgumentError("search needs a vector, a text, or both")
    if text is not None and not isinstance(text, str):
        raise InvalidArgumentError(f"text must be a string, not {type(text).__name__}")
    row = None
    if vector is not None:
        if isinstance(vector, str):
            raise InvalidArgumentError("the vector is a string; to search by words, pass text=")
        is_flat = type(vector) is list and vector and type(vector[0]) is float
        row = _numbers.matrix([vector] if is_flat else vector, "query")
        if len(row) != 1:
            raise InvalidArgumentError(f"search takes one vector, not {len(row)}")
    if mmr is not None:
        mmr = _numbers.number("mmr", mmr, 0, 1)
        if row is None or text is not None:
            raise InvalidArgumentError("mmr needs a vector and no text")
    if alpha is not None:
        alpha = _numbers.number("alpha", alpha, 0, 1)
    if mmr is None and (row is None or text is None):
        return Query(row, text, k, k, k, None, None)
    usual = max(k, _LEAST_FUSED) if mmr is None else min(max(2 * k, _LEAST_DIVERSIFIED), MAX_K)
    fetch = usual if fetch_k is None else _numbers.integer("fetch_k", fetch_k, 0, MAX_K)
    if text_k is None:  # One size serves both sides, and must leave room for k results.
        fetch = text_k = max(fetch, k)
    elif mmr is not None:
        fetch = max(fetch, k)
    return Query(row, text, k, fetch, _numbers.integer("text_k", text_k, 0, MAX_K), alpha, mmr)

"""Warnings for a script that was written for FAISS or Chroma, where it gets another result here."""

from collections.abc import Callable, Mapping, Sequence
from enum import Enum, auto
from typing import Any

import numpy as np

from lvqstore import BaseCollection
from lvqstore.adapters import Once, warn

Relevance = Callable[[float], float]

_HOW_TO_SILENCE = "Once the script allows for that, silence this by passing metric={!r}."
LENGTHS_CHECKED = 100
_BEST_SCORES = {"cosine": 1.0, "l2": 0.0, "hybrid": 1.0}
_SOME_SCORES = {"cosine": (0.1, 0.9), "dot": (0.1, 0.9), "l2": (-0.9, -0.1)}


class Origin(Enum):
    """Which store a script was written for, going by how it opened this one."""

    OURS = auto()
    ANY = auto()  # Such as `from_texts(texts, embedding)`.
    FAISS = auto()
    CHROMA = auto()


class Habits:
    def __init__(
        self, origin: Origin = Origin.OURS, metric: str = "cosine", *, has_metric: bool = True
    ) -> None:
        """`has_metric` says that the script chose the store's metric."""
        self.origin, self._metric, self._has_metric = origin, metric, has_metric
        self._lengths: tuple[float, ...] = ()  # The least and the greatest that it has checked.
        self.is_loaded_copy = False  # By `load_local`.
        self._once = Once()

    def check_scores(self, metric: str) -> None:
        """Before scores are handed to the script."""
        if self.origin is Origin.CHROMA or metric != "dot":
            self._warn("scores", "a higher score is closer here, and {} gives distances.")

    def check_threshold(self, least: float, scale: str) -> None:
        if least > (best := _BEST_SCORES.get(scale, least)):
            hint = "; they are minus the distance" if scale == "l2" else ""
            self._once.warn(
                "unreachable threshold",
                f"score_threshold={least} can never be met: it is the least score to keep, and "
                f"{scale} scores are at most {best:g}{hint}",
            )
        elif self._may_be_for_faiss and scale in ("cosine", "l2"):
            self._warn(
                "score_threshold",
                "score_threshold= is the least score to keep here; in {}, the greatest distance.",
            )

    def check_relevance(self) -> None:
        """Before the store's own relevances are used."""
        self._warn(
            "relevance",
            "relevance scores are on another scale here than in {}, so a threshold on them "
            "needs choosing again.",
        )

    def check_candidates(self, k: Any, fetch_k: Any) -> None:
        if isinstance(k, int) and isinstance(fetch_k, int) and fetch_k < k:
            self._warn("fetch_k", "MMR gives k results here, and only fetch_k in {}.")

    def check_filter(self, filter: Any) -> None:
        if self._may_be_for_faiss and _has_loose_operand(filter):
            self._warn(
                "filter",
                "in a filter here, None does not stand for a missing key, nor True for 1, as they "
                "do in {}; for a missing key, use $exists.",
            )

    def check_lengths(self, vectors: Sequence[Any]) -> None:
        """Of vectors that were just stored. At one length, both metrics rank alike."""
        is_unchosen = not (self._has_metric or self.is_loaded_copy)
        if self._may_be_for_faiss and is_unchosen and len(vectors):
            lengths = [*self._lengths, *np.linalg.norm(vectors[:LENGTHS_CHECKED], axis=1)]
            least, greatest = self._lengths = float(min(lengths)), float(max(lengths))
            if greatest > 1.01 * least:
                self._warn("metric", "these vectors rank by cosine here, and by distance in {}.")

    def check_write(self) -> None:
        if self.is_loaded_copy:
            self._warn("write", "this change is saved at once; {} would wait for save_local.")

    def check_adding(self, collection: BaseCollection, ids: list[Any], metadatas: Any) -> None:
        if self.origin is Origin.CHROMA:
            if any(value is None for each in metadatas or () for value in (each or {}).values()):
                self._warn("None", "a metadata key whose value is None is kept; {} drops it.")
            given = dict(zip(map(str, ids), metadatas or [None] * len(ids), strict=True))
            if any(r.metadata.keys() - (given[r.id] or {}).keys() for r in collection.get(ids)):
                self._warn(
                    "replacing",
                    "adding a known id replaces its metadata here, and {} merges it; "
                    "update_documents does that.",
                )

    def adapted(self, function: Relevance, metric: str) -> Relevance:
        """One that falls as its argument grows expects a distance, so it is given one."""
        if _slope(function, *_SOME_SCORES[metric]) <= 0 and _slope(function, 0.1, 0.9) < 0:
            is_squared = metric == "l2" or (metric == "cosine" and self.origin is not Origin.CHROMA)
            kind = "the squared Euclidean distance" if is_squared else "1 minus the score"
            of_unit_vectors = " of unit vectors" if is_squared and metric == "cosine" else ""
            warn(
                "relevance_score_fn expects a distance, but scores here are similarities; it will "
                f"be given {kind}{of_unit_vectors}"
            )
            return _OfDistance(function, metric, 2 if is_squared else 1)
        self.check_scores(metric)
        return function

    @property
    def _may_be_for_faiss(self) -> bool:
        return self.origin in (Origin.ANY, Origin.FAISS)

    def _warn(self, topic: str, message: str) -> None:
        if self.origin is not Origin.OURS:
            peer = "Chroma" if self.origin is Origin.CHROMA else "FAISS"
            self._once.warn(topic, f"{message.format(peer)} {_HOW_TO_SILENCE.format(self._metric)}")


class _OfDistance:
    def __init__(self, function: Relevance, metric: str, factor: int) -> None:
        self._function, self._metric, self._factor = function, metric, factor

    def __call__(self, score: float) -> float:
        distance = score**2 if self._metric == "l2" else self._factor * (1 - score)
        return self._function(distance if self._metric == "dot" else max(0.0, distance))


def _slope(function: Relevance, low: float, high: float) -> float:
    """0 if it is not defined there."""
    try:
        return float(function(high) - function(low))
    except (ArithmeticError, ValueError, TypeError, AssertionError):
        return 0


def _has_loose_operand(filter: Any, depth: int = 0) -> bool:
    if depth < 8 and isinstance(filter, Mapping):
        operands = (value for name, value in filter.items() if name not in ("$exists", "$is_empty"))
        return any(_has_loose_operand(operand, depth + 1) for operand in operands)
    if depth < 8 and isinstance(filter, list):
        return any(_has_loose_operand(item, depth + 1) for item in filter)
    return depth > 0 and (filter is None or isinstance(filter, bool))

"""The ways to rank one view's records for a batch of queries: by vector, by keyword, by both."""

from collections.abc import Sequence
from itertools import compress
from operator import itemgetter
from typing import Any, Protocol, TypeAlias

import numpy as np

from lvqstore._errors import InvalidArgumentError
from lvqstore._filters import Mask, Selection, Slots
from lvqstore._keywords import TermCounts
from lvqstore._ranking import Background, Fusion, Queries, Statistics, _similarity
from lvqstore._records import Floats
from lvqstore._store import _reads
from lvqstore._store._view import View
from lvqstore._vectors import _index_options

# Coarse encodings, by their two levels' bits, blur the order of near neighbours. About this many
# times k are then rescored from the stored originals.
_RESCORING = {(4, 0): 4, (4, 4): 2, (8, 0): 2}

# A filter function is tried on up to this many of the best before it is run on every record.
_MOST_PROBED = 4_096

# From this size of store, a broad filter is also tried on the nearest first: up to one per so many
# slots, beyond which a pass over the slots is cheaper.
_LEAST_PROBED_STORE = 2**18
_SLOTS_PER_PROBE = 1_024

Ranking: TypeAlias = list[tuple[int, float]]  # (key, score), best first.
Among: TypeAlias = Selection | Mask | Slots | None  # The records that may be found.


class Side(Protocol):
    def best(self, rows: Sequence[int], k: int, among: Among) -> list[Ranking]:
        """Give the k best for each of these queries, whose numbers ascend."""


class VectorSide:
    def __init__(self, view: View, vectors: Floats, threads: int) -> None:
        self._view, self._vectors, self._threads = view, vectors, threads

    def best(self, rows: Sequence[int], k: int, among: Among) -> list[Ranking]:
        if isinstance(among, Selection):
            return _selected(self, rows, k, among)
        view, vectors = self._view, self._vectors
        factor = _RESCORING.get(view.index.options.bits)
        wanted = min(k if factor is None else factor * (k + 2), view.commit.records)
        window, capacity = view.tuning.safe_limits(max(1, wanted), view.tuning_is_stale)
        asked = vectors if len(rows) == len(vectors) else vectors.take(rows, axis=0)
        found, scores = view.index.search(
            asked, wanted, window, capacity, view.tuning.prefetch, self._threads, among
        )
        rankings = []
        for row, keys, near in zip(rows, found.tolist(), scores.tolist(), strict=True):
            if keys and keys[-1] < 0:
                del keys[keys.index(-1) :]
            if factor is None:
                rankings.append(list(zip(keys, near, strict=False)))
            else:
                rankings.append(_ranked(keys, self.scores(row, keys))[:k])
        return rankings

    def scores(self, row: int, keys: list[int]) -> list[float]:
        """Give the scores that `best` would."""
        view, vector, options = self._view, self._vectors[row : row + 1], self._view.index.options
        if options.bits not in _RESCORING:
            return view.index.scores(vector, keys)
        vectors, metric = _reads.originals(view, keys), _index_options.METRICS[options.metric]
        return list(_similarity.exact_scores(vector[0], vectors, metric).tolist())

    def background(self, row: int) -> Background:
        return Background(*self._view.index.background(self._vectors[row : row + 1]))


class KeywordSide:
    """`shared` has the counts to score by, if not the view's own."""

    def __init__(
        self, view: View, texts: list[str], shared: list[Statistics] | None, threads: int
    ) -> None:
        if (words := view.words) is None:
            raise InvalidArgumentError(
                "this store has no keyword index; add one with reconfigure(keywords=True)"
            )
        words.is_searched = True
        self._index, self._words = view.index, words.current(view.commit)
        self._shared, self._threads = shared, threads
        self.queries = list(map(words.analyser.weigh_query, texts))

    def counts(self, row: int) -> TermCounts:
        if self._shared is not None:
            return self._shared[row].terms
        terms = list(self.queries[row].terms)
        texts, length, holders = self._words.counts(terms)
        return TermCounts(texts, length, dict(zip(terms, holders, strict=True)))

    def best(self, rows: Sequence[int], k: int, among: Among) -> list[Ranking]:
        if not any(self.queries[row].terms for row in rows):
            return [[] for _ in rows]
        if isinstance(among, Selection):
            return _selected(self, rows, k, among)
        if among is None or among.dtype == bool:
            return self._search(rows, k, among, None)
        return self._search(rows, k, None, self._index.ids(among))

    def scores(self, row: int, keys: list[int]) -> Ranking:
        """Of those that have any of the terms."""
        return self._search([row], len(keys), None, np.array(keys, np.int64))[0]

    def _search(self, rows: Sequence[int], k: int, mask: Any, keys: Any) -> list[Ranking]:
        asked = []
        for row in rows:
            terms, given = self.queries[row].terms, None
            if self._shared is not None:
                texts, length, holders = self._shared[row].terms
                given = texts, length, [holders.get(term, 0) for term in terms]
            asked.append((terms, given))
        return self._words.search(asked, k, mask, keys, self._threads)


class BothSides:
    """Each side names its best, and scores the other's too."""

    def __init__(
        self, view: View, queries: Queries, vectors: VectorSide, keywords: KeywordSide
    ) -> None:
        self._queries, self._vectors, self._keywords = queries, vectors, keywords
        self._alpha = view.settings.alpha if queries.alpha is None else queries.alpha
        self._fusions = []
        for row, query in enumerate(keywords.queries):
            background = queries.statistics and queries.statistics[row].background
            background, counts = background or vectors.background(row), keywords.counts(row)
            self._fusions.append(
                Fusion(self._alpha, view.settings.metric, background, query, counts)
            )

    def best(self, rows: Sequence[int], k: int, among: Among) -> list[Ranking]:
        vector_k, text_k = self._queries.vector_k, self._queries.text_k
        if self._queries.grouping is not None:  # Groups are filled beyond the candidates asked for.
            vector_k, text_k = vector_k and max(vector_k, k), text_k and max(text_k, k)
        none: list[Ranking] = [[]] * len(rows)
        worded = none if self._alpha == 1 else self._keywords.best(rows, text_k, among)
        nearest = none if self._alpha == 0 else self._vectors.best(rows, vector_k, among)
        return [
            self._fused(row, dict(near), dict(words))[:k]
            for row, near, words in zip(rows, nearest, worded, strict=True)
        ]

    def _fused(self, row: int, by_vector: dict[int, float], by_text: dict[int, float]) -> Ranking:
        if self._alpha != 1 and (keys := [key for key in by_vector if key not in by_text]):
            by_text.update(self._keywords.scores(row, keys))
        if keys := [key for key in by_text if key not in by_vector]:
            by_vector.update(zip(keys, self._vectors.scores(row, keys), strict=True))
        bm25s = [by_text.get(key, 0) for key in by_vector]
        return _ranked(list(by_vector), self._fusions[row].scores(by_vector.values(), bm25s))


def _ranked(keys: list[int], scores: list[float]) -> Ranking:
    return sorted(zip(keys, scores, strict=True), key=itemgetter(1), reverse=True)


def _selected(side: Side, rows: Sequence[int], k: int, selection: Selection) -> list[Ranking]:
    """Where that may pay, first look for k matches among ever more of the best of all records."""
    may_pay = selection.has_predicate or selection.size >= _LEAST_PROBED_STORE
    if not may_pay or selection.few is not None:
        return side.best(rows, k, selection.matches())
    most = _MOST_PROBED if selection.has_predicate else selection.size // _SLOTS_PER_PROBE
    answers: dict[int, Ranking] = {}
    left, wanted = rows, 4 * k + 16
    while left and wanted <= most:
        fewest = k
        for row, found in zip(left, side.best(left, wanted, None), strict=True):
            matches = list(compress(found, selection.admits([key for key, _ in found])))
            if len(matches) >= k or len(found) < wanted:
                answers[row] = matches[:k]
            else:
                fewest = min(fewest, len(matches))
        left = [row for row in left if row not in answers]
        wanted = int(wanted * 2 * k / max(0.5, fewest))  # Twice what the rate so far needs.
    if left:
        answers.update(zip(left, side.best(left, k, selection.matches()), strict=True))
    return [answers[row] for row in rows]

"""The ways to rank one view's records for a batch of queries: by vector, by keyword, by both."""

from collections.abc import Sequence
from itertools import compress
from operator import itemgetter
from typing import Any, Protocol, TypeAlias

import numpy as np

from lvqstore._errors import InvalidArgumentError
from lvqstore._filters import Mask, Selection, Slots, count_of
from lvqstore._keywords import TermCounts
from lvqstore._ranking import Background, Fusion, Queries, Statistics, _similarity
from lvqstore._records import Floats
from lvqstore._store import _reads
from lvqstore._store._view import View
from lvqstore._vectors import _index_options

# A filter function is tried on up to this many of the best before it is run on every record.
_MOST_PROBED = 4_096

# From this size of store, a broad filter is also tried on the nearest first: up to one per so many
# slots, beyond which a pass over the slots is cheaper.
_LEAST_PROBED_STORE = 2**18
_SLOTS_PER_PROBE = 1_024

# Two scores closer than this many of the codes' error bounds may be in the wrong order. It is
# about two standard deviations of their difference.
_CLOSE_CALL = 0.8

Found: TypeAlias = tuple[list[int], list[float]]  # Keys and their scores, best first.
Ranking: TypeAlias = list[tuple[int, float]]  # (key, score), best first.
Among: TypeAlias = Selection | Mask | Slots | None  # The records that may be found.


class Side(Protocol):
    def best(self, rows: Sequence[int], k: int, among: Among) -> list[Ranking]:
        """Give the k best for each of these queries, whose numbers ascend."""


def nearest(view: View, vector: Floats, k: int, selection: Selection | None) -> Found:
    """As `VectorSide.best` for one query, in the form that the index gives."""
    if not view.rescoring and (selection is None or not _may_probe(selection)):
        return _by_codes(view, vector, k, selection, 1)[0]
    [ranking] = VectorSide(view, vector, 1).best([0], k, selection)
    return [key for key, _ in ranking], [score for _, score in ranking]


def _by_codes(view: View, vectors: Floats, k: int, among: Among, threads: int) -> list[Found]:
    """Give the k best with the codes' scores. If those are coarse, originals decide close calls."""
    if not view.settles_close_calls or k == 0:
        return _ask_index(view, vectors, k, among, threads)
    found = _ask_index(view, vectors, k, among, threads, spare=k // 2 + 4)
    return [_settled(view, vector, k, each) for vector, each in zip(vectors, found, strict=True)]


def _settled(view: View, vector: Floats, k: int, found: Found) -> Found:
    """Keep k. Among those too near the k-th place for the codes to tell, go by the originals."""
    keys, scores = found
    if len(keys) <= k:
        return found
    margin = _CLOSE_CALL * view.index.error_bound(keys[-1])
    if view.settings.metric == "dot":
        margin *= float(np.linalg.norm(vector, axis=0))
    if scores[k - 1] - scores[k] >= margin:
        return keys[:k], scores[:k]
    sure = sum(score - scores[k] >= margin for score in scores[:k])
    close = [i for i in range(sure, len(keys)) if scores[k - 1] - scores[i] < margin]
    originals = _reads.originals(view, [keys[i] for i in close])
    exact = _similarity.exact_scores(vector, originals, view.settings.metric).tolist()
    chosen = [*range(sure), *sorted(i for i, _ in _ranked(close, exact)[: k - sure])]
    return [keys[i] for i in chosen], [scores[i] for i in chosen]


def _ask_index(
    view: View, vectors: Floats, k: int, among: Among, threads: int, spare: int = 0
) -> list[Found]:
    """The `spare` results beyond k are the next best that a search for k comes across."""
    if among is None:
        matches, count = None, None
    elif isinstance(among, Selection):
        matches, count = among.matches(), among.count
    else:
        matches, count = among, count_of(among)
    k, window, capacity, prefetch = view.plans().limits(k, count)
    return view.index.nearest(vectors, k + spare, window, capacity, prefetch, threads, matches)


class VectorSide:
    def __init__(self, view: View, vectors: Floats, threads: int) -> None:
        self._view, self._vectors, self._threads = view, vectors, threads

    def best(self, rows: Sequence[int], k: int, among: Among) -> list[Ranking]:
        if isinstance(among, Selection) and _may_probe(among):
            return _probed(self, rows, k, among)
        view, vectors = self._view, self._vectors
        asked = vectors if len(rows) == len(vectors) else vectors.take(rows, axis=0)
        if not view.rescoring:
            found = _by_codes(view, asked, k, among, self._threads)
            return [list(zip(keys, scores, strict=True)) for keys, scores in found]
        found = _ask_index(view, asked, view.rescoring * (k + 2), among, self._threads)
        pairs = zip(rows, found, strict=True)
        return [_ranked(keys, self.scores(row, keys))[:k] for row, (keys, _) in pairs]

    def scores(self, row: int, keys: list[int]) -> list[float]:
        """Give the scores that `best` would."""
        view, vector, options = self._view, self._vectors[row : row + 1], self._view.index.options
        if not view.rescoring:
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
            if _may_probe(among):
                return _probed(self, rows, k, among)
            among = among.matches()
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


def _may_probe(selection: Selection) -> bool:
    may_pay = selection.has_predicate or selection.size >= _LEAST_PROBED_STORE
    return may_pay and selection.few is None


def _probed(side: Side, rows: Sequence[int], k: int, selection: Selection) -> list[Ranking]:
    """First look for k matches among ever more of the best of all records."""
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

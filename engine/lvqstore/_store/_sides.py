"""The two sides of a search, on one view: by vector, and by keyword."""

from collections.abc import Callable
from functools import partial
from itertools import compress
from typing import Any, TypeAlias

import numpy as np

from lvqstore._errors import InvalidArgumentError
from lvqstore._filters import Mask, Selection, Slots
from lvqstore._keywords import TermCounts
from lvqstore._ranking import _similarity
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


def by_vector(view: View, vector: Floats, k: int, selection: Selection | None) -> Ranking:
    if selection is None:
        return _nearest(view, vector, k)
    found = _probe(partial(_nearest, view, vector), k, selection)
    return _nearest(view, vector, k, selection.matches()) if found is None else found


def similarities(view: View, vector: Floats, keys: list[int]) -> list[float]:
    """Give the scores that `by_vector` would."""
    options = view.index.options
    if options.bits not in _RESCORING:
        return view.index.scores(vector, keys)
    vectors, metric = _reads.originals(view, keys), _index_options.METRICS[options.metric]
    return list(_similarity.exact_scores(vector[0], vectors, metric).tolist())


def _nearest(view: View, vector: Floats, k: int, mask: Mask | Slots | None = None) -> Ranking:
    factor = _RESCORING.get(view.index.options.bits)
    wanted = min(k if factor is None else factor * (k + 2), view.commit.records)
    window, capacity = view.tuning.safe_limits(max(1, wanted), view.tuning_is_stale)
    found, scores = view.index.search(
        vector, wanted, window, capacity, view.tuning.prefetch, 1, mask
    )
    keys = found[0].tolist()
    if keys and keys[-1] < 0:
        del keys[keys.index(-1) :]
    if factor is None:
        return list(zip(keys, scores[0].tolist(), strict=False))
    exact = similarities(view, vector, keys)
    return sorted(zip(keys, exact, strict=True), key=lambda pair: -pair[1])[:k]


class KeywordSide:
    """`counts` are those to score by, if not the view's own."""

    def __init__(self, view: View, text: str, counts: TermCounts | None = None) -> None:
        if (words := view.words) is None:
            raise InvalidArgumentError(
                "this store has no keyword index; add one with reconfigure(keywords=True)"
            )
        words.is_searched = True
        self._index, self._words = view.index, words.current(view.commit)
        self.query, self._shared = words.analyser.weigh_query(text), counts
        terms = self.query.terms
        given = counts and (*counts[:2], [counts.holders.get(term, 0) for term in terms])
        self._search = partial(self._words.search, terms, given)

    def counts(self) -> TermCounts:
        if self._shared is not None:
            return self._shared
        texts, length, holders = self._words.counts(list(self.query.terms))
        return TermCounts(texts, length, dict(zip(self.query.terms, holders, strict=True)))

    def best(self, k: int, selection: Selection | None) -> Ranking:
        search = self._search
        if selection is None or not self.query.terms:
            return search(k, None, None)
        if (found := _probe(lambda k: search(k, None, None), k, selection)) is not None:
            return found
        matches: Any = selection.matches()
        if selection.few is None:
            return search(k, matches, None)
        return search(k, None, self._index.ids(matches))

    def scores(self, keys: list[int]) -> Ranking:
        """Of those that have any of the terms."""
        return self._search(len(keys), None, np.array(keys, np.int64))


def _probe(best: Callable[[int], Ranking], k: int, selection: Selection) -> Ranking | None:
    """Look for k matches among ever more of the best records; None if that does not pay."""
    may_pay = selection.has_predicate or selection.size >= _LEAST_PROBED_STORE
    if not may_pay or selection.few is not None:
        return None
    most = _MOST_PROBED if selection.has_predicate else selection.size // _SLOTS_PER_PROBE
    wanted = 4 * k + 16
    while wanted <= most:
        found = best(wanted)
        matches = list(compress(found, selection.admits([key for key, _ in found])))
        if len(matches) >= k or len(found) < wanted:
            return matches[:k]
        wanted = int(wanted * 2 * k / max(0.5, len(matches)))  # Twice what the rate so far needs.
    return None

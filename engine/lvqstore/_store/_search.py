"""A search of one view. `OpenStore.read` runs it, and repeats it if it raced a write."""

from collections.abc import Callable
from functools import partial
from itertools import compress
from typing import Any, TypeAlias

from lvqstore._errors import InvalidArgumentError
from lvqstore._filters import Mask, Selection, Slots
from lvqstore._keywords import TermCounts
from lvqstore._ranking import Query, _similarity
from lvqstore._records import Floats, Hit, to_hit
from lvqstore._storage import _record_table
from lvqstore._store import _reads
from lvqstore._store._view import View
from lvqstore._store._words import Words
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


def search(
    view: View, selection: Selection | None, query: Query, with_vectors: bool
) -> tuple[list[Hit], int | None]:
    """Give the hits, and the last commit's token if it was read with them."""
    if query.text is not None:
        _words_of(view)
    if view.settings.dim is None:
        return [], None
    by_vector = (
        [] if query.vector is None else _by_vector(view, query.vector, query.vector_k, selection)
    )
    by_text = [] if query.text is None else _by_text(view, query.text, query, selection)
    ranking = query.combine(by_vector, by_text, partial(_reads.originals, view))
    return _fetch_hits(view, ranking, with_vectors)


def _by_vector(view: View, vector: Floats, k: int, selection: Selection | None) -> Ranking:
    if selection is None:
        return _nearest(view, vector, k)
    found = _probe(partial(_nearest, view, vector), k, selection)
    return _nearest(view, vector, k, selection.matches()) if found is None else found


def _by_text(view: View, text: str, query: Query, selection: Selection | None) -> Ranking:
    source = _words_of(view)
    words, terms = source.current(view.commit), source.analyser.query_terms(text)
    counts = query.term_counts
    best = partial(
        words.search, terms, counts and (*counts[:2], [counts.holders.get(t, 0) for t in terms])
    )
    if selection is None or not terms:
        return best(query.text_k, None, None)
    if (found := _probe(lambda k: best(k, None, None), query.text_k, selection)) is not None:
        return found
    matches: Any = selection.matches()
    if selection.few is None:
        return best(query.text_k, matches, None)
    return best(query.text_k, None, view.index.ids(matches))


def term_counts(view: View, _: Selection | None, text: str) -> tuple[TermCounts, None]:
    words = _words_of(view)
    terms = list(words.analyser.query_terms(text))
    texts, length, holders = words.current(view.commit).counts(terms)
    return TermCounts(texts, length, dict(zip(terms, holders, strict=True))), None


def _fetch_hits(view: View, ranking: Ranking, with_vectors: bool) -> tuple[list[Hit], int | None]:
    keys = [key for key, _ in ranking]
    vectors = dict(zip(keys, _reads.originals(view, keys), strict=True)) if with_vectors else {}
    rows, token = view.connections.run(_record_table.rows_of, keys)  # Last: it reads the token.
    return [to_hit(rows[k], score, vectors.get(k)) for k, score in ranking if k in rows], token


def _words_of(view: View) -> Words:
    if (words := view.words) is None:
        raise InvalidArgumentError(
            "this store has no keyword index; add one with reconfigure(keywords=True)"
        )
    words.is_searched = True
    return words


def _nearest(view: View, vector: Floats, k: int, mask: Mask | Slots | None = None) -> Ranking:
    options = view.index.options
    factor = _RESCORING.get(options.bits)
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
    vectors = _reads.originals(view, keys)
    exact = _similarity.exact_scores(vector[0], vectors, _index_options.METRICS[options.metric])
    return sorted(zip(keys, exact.tolist(), strict=True), key=lambda pair: -pair[1])[:k]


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

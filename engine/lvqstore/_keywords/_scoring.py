"""Finds the best records by BM25 without scoring all that have a common word."""

import itertools
from collections.abc import Callable

from lvqstore._keywords._analysis import query_terms

# FTS5 scores every record it matches, so only the rarest terms, up to this many records in all,
# nominate records. Commoner terms add to those records' scores, unless nearly worthless.
_NOMINATIONS = 1_000
_WORTHLESS_SHARE = 0.1


def best_matches(
    text: str,
    k: int,
    records: int,
    common_counts: dict[str, int],
    count: Callable[[str, int], int],
    top: Callable[[str], dict[int, float]],
) -> list[tuple[int, float]]:
    """Give the k best (key, score) among `records` records.

    `count` says how many have a term, up to a limit, and `common_counts` caches that for common
    terms. `top` gives the k best for an FTS5 query.
    """
    worthless = max(_NOMINATIONS, int(records * _WORTHLESS_SHARE))
    counts = {
        term: common_counts.get(term) or count(term, 2 * worthless) for term in query_terms(text)
    }
    common_counts.update({term: n for term, n in counts.items() if n > _NOMINATIONS})
    terms = sorted((term for term in counts if counts[term]), key=counts.__getitem__)
    totals = list(itertools.accumulate(counts[term] for term in terms))
    nominating = max(1, sum(total <= _NOMINATIONS for total in totals))
    best: dict[int, float] = {}
    while len(best) < k and nominating <= len(terms):
        rare = " OR ".join(terms[:nominating])
        common = " OR ".join(term for term in terms[nominating:] if counts[term] <= worthless)
        # A record with no common term gets its whole score from the first query, any other from
        # the second.
        best = top(rare)
        if common and best:
            best |= top(f"({rare}) AND ({common})")
        nominating = nominating + 1 if nominating == len(terms) else min(2 * nominating, len(terms))
    return sorted(best.items(), key=lambda item: (-item[1], item[0]))[:k]

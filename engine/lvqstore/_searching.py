"""Reads of one view. Run them under `Replica.read`, which discards a result that raced a write."""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from lvqstore import _database, _keywords, _options, _ranking
from lvqstore._arguments import Floats, Keys
from lvqstore._connections import Connections
from lvqstore._errors import InvalidArgumentError
from lvqstore._filters import EVERYTHING, Node
from lvqstore._ordering import Mask
from lvqstore._postings import Slots
from lvqstore._query import Query
from lvqstore._records import Hit, Record, Stored, to_hit, to_record
from lvqstore._selection import Selection
from lvqstore._view import View

# These encodings blur the order of near neighbours, so this many times k are rescored from the
# stored originals.
_RESCORING = {(4, 0): 4, (4, 4): 2, (8, 0): 2}

# A filter function is tried on up to this many of the nearest before it is run on every record.
_MOST_PROBED = 4_096

# So is a broad filter, from this size of store, while that costs less than a pass over the slots.
_LEAST_PROBED_STORE = 2**18
_SLOTS_PER_PROBE = 1_024


def select_keys(
    connections: Connections,
    view: View,
    ids: list[Stored] | None,
    sources: list[Stored] | None,
    filter: Node | None,
) -> list[int]:
    """Give the keys that meet every condition given: in the order of `ids`, or else of writing."""
    keys = None if ids is None else connections.run(lambda c: _database.keys_of(c, ids))
    if sources is not None:
        sourced = connections.run(lambda c: _database.keys_from_sources(c, sources))
        keys = sorted(sourced) if keys is None else [key for key in keys if key in sourced]
    if keys is None:
        return list(matching_keys(connections, view, filter).tolist())
    return admitted(connections, view, filter, keys)


def matching_keys(connections: Connections, view: View, filter: Node | None) -> Keys:
    """Oldest first."""
    mask = None if filter is None else Selection(connections, view, filter).matches()
    return np.sort(view.index.ids(mask))


def admitted(
    connections: Connections, view: View, filter: Node | None, keys: list[int]
) -> list[int]:
    if filter is None:
        return keys
    return list(compress(keys, Selection(connections, view, filter).admits(keys)))


def originals(connections: Connections, keys: list[int], dim: int) -> Floats:
    """Give one stored vector per key; zeros for a key that has just been removed."""
    found, vectors = connections.run(lambda c: _database.vectors_of(c, keys, dim))
    place = {key: position for position, key in enumerate(keys)}
    ordered = np.zeros((len(keys), dim), np.float32)
    ordered[[place[key] for key in found.tolist()]] = vectors
    return ordered


def fetch(
    connections: Connections, keys: list[int], vector_dim: int | None
) -> list[tuple[int, tuple[Any, ...], Floats | None]]:
    """Give (position in `keys`, row, vector) for the keys that exist; vectors only with a dim."""
    rows, _ = connections.run(lambda c: _database.rows_of(c, keys))
    vectors = None if vector_dim is None else originals(connections, keys, vector_dim)
    return [
        (position, rows[key], None if vectors is None else vectors[position])
        for position, key in enumerate(keys)
        if key in rows
    ]


def records(connections: Connections, keys: list[int], vector_dim: int | None) -> list[Record]:
    return [to_record(row, vector) for _, row, vector in fetch(connections, keys, vector_dim)]


def search(
    connections: Connections, view: View, query: Query, filter: Node | None, with_vectors: bool
) -> tuple[list[Hit], int | None]:
    """Give the hits, and a token for `Replica.read_with_token`."""
    if query.text is not None:
        _require_keywords(connections, view)
    dim = view.settings.dim
    if dim is None:
        return [], None
    selection = None if filter is None else Selection(connections, view, filter)
    by_vector, by_text = None, []
    if (vector := query.vector) is not None:
        nearest = partial(_nearest, connections, view, vector)
        if selection and selection.has_predicate and selection.few is None:
            by_vector = _probe(nearest, query.vector_k, selection.admits, _MOST_PROBED)
        elif selection and selection.size >= _LEAST_PROBED_STORE and selection.few is None:
            most = selection.size // _SLOTS_PER_PROBE
            by_vector = _probe(nearest, query.vector_k, selection.admits, most)
        if by_vector is None:
            by_vector = nearest(query.vector_k, selection.matches() if selection else None)
    if (text := query.text) is not None:
        by_text = connections.run(
            lambda c: _keywords.search(
                c,
                text,
                query.text_k,
                view.commit.records,
                view.common_counts(),
                (selection or Selection(connections, view, EVERYTHING)).admits,
            )
        )
    ranked = query.combine(by_vector or [], by_text, lambda keys: originals(connections, keys, dim))
    keys = [key for key, _ in ranked]
    if with_vectors:
        found = fetch(connections, keys, dim)
        return [to_hit(row, ranked[position][1], vector) for position, row, vector in found], None
    rows, token = connections.run(lambda c: _database.rows_of(c, keys))
    return [to_hit(rows[key], score) for key, score in ranked if key in rows], token


def _require_keywords(connections: Connections, view: View) -> None:
    if not _keywords.available():
        raise InvalidArgumentError("keyword search needs FTS5, which this build of APSW lacks")
    if not view.settings.keywords:
        raise InvalidArgumentError(
            "this store has no keyword index; add one with reconfigure(keywords=True)"
        )
    if connections.run(_keywords.is_stale):
        raise InvalidArgumentError(
            "the keyword index missed writes made without FTS5; reconfigure(keywords=True) mends it"
        )


def _nearest(
    connections: Connections, view: View, vector: Floats, k: int, mask: Mask | Slots | None = None
) -> list[tuple[int, float]]:
    options = view.index.options
    factor = _RESCORING.get(options.bits)
    wanted = min(k if factor is None else factor * (k + 2), view.commit.records)
    window, capacity = view.limits(max(1, wanted))
    found, scores = view.index.search(
        vector, wanted, window, capacity, view.tuning.prefetch, 1, mask
    )
    keys = found[0].tolist()
    if keys and keys[-1] < 0:
        del keys[keys.index(-1) :]
    if factor is None:
        return list(zip(keys, scores[0].tolist(), strict=False))
    vectors = originals(connections, keys, options.dim)
    exact = _ranking.exact_scores(vector[0], vectors, _options.METRICS[options.metric])
    return sorted(zip(keys, exact.tolist(), strict=True), key=lambda pair: -pair[1])[:k]


def _probe(
    nearest: Callable[[int], list[tuple[int, float]]],
    k: int,
    admits: Callable[[list[int]], Iterable[bool]],
    most: int,
) -> list[tuple[int, float]] | None:
    """Look for k matches among ever more of the nearest records; None if it takes over `most`."""
    wanted = 4 * k + 16
    while wanted <= most:
        found = nearest(wanted)
        matches = list(compress(found, admits([key for key, _ in found])))
        if len(matches) >= k or len(found) < wanted:
            return matches[:k]
        wanted = int(wanted * 2 * k / max(0.5, len(matches)))  # Twice what the rate so far needs.
    return None

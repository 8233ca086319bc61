"""Makes one search's answer out of those of the shards."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from itertools import chain, islice
from typing import Any

import numpy as np

from lvqstore._filters import Node, _fields, _values
from lvqstore._ranking import Grouping, Queries, Statistics
from lvqstore._records import Hit


def search(
    ask: Callable[..., list[Any]], shards: int, queries: Queries, node: Node | None, vectors: bool
) -> list[list[Hit]]:
    """`ask` calls a method on every shard, and gives their answers."""

    def best(asked: Queries, with_vectors: bool) -> list[list[Hit]]:
        answers = ask("search", asked, node, with_vectors)
        return [
            sorted(chain.from_iterable(hits[row] for hits in answers), key=lambda hit: -hit.score)
            for row in range(queries.count)
        ]

    if queries.mmr is not None:
        nearest = best(replace(queries, mmr=None, k=queries.vector_k), True)
        return [_diversified(queries, row, hits, vectors) for row, hits in enumerate(nearest)]
    if queries.texts is not None and shards > 1 and (parts := ask("statistics", queries)):
        totals = [Statistics.total(list(each)) for each in zip(*parts, strict=True)]
        queries = replace(queries, statistics=totals)
    if (grouping := queries.grouping) is None:
        return [
            h[: min(queries.k, queries.vector_k + queries.text_k)] for h in best(queries, vectors)
        ]
    if grouping.size > 1 and shards > 1:
        # A group among the best may have hits on a shard where it is not. So its name goes to all,
        # and they answer anew: each then answers from one state.
        leaders = best(replace(queries, grouping=grouping._replace(size=1)), False)
        also = [[value for value, _ in _groups(hits, grouping, queries.k)] for hits in leaders]
        queries = replace(queries, grouping=grouping._replace(also=list(map(_present, also))))
    return [
        [hit for _, group in _groups(hits, grouping, queries.k) for hit in group[: grouping.size]]
        for hits in best(queries, vectors)
    ]


def _diversified(queries: Queries, row: int, nearest: list[Hit], vectors: bool) -> list[Hit]:
    hits = {hit.id: hit for hit in nearest[: queries.vector_k]}
    ranked = [(hit.id, hit.score) for hit in hits.values()]
    picked = queries.diversify(row, ranked, lambda ids: np.array([hits[i].vector for i in ids]))
    return [hits[id_] if vectors else replace(hits[id_], vector=None) for id_, _ in picked]


def _groups(hits: list[Hit], grouping: Grouping, k: int) -> list[tuple[Any, list[Hit]]]:
    """Give the first k groups of these hits, each with its value."""
    values = _fields.values_in(grouping.field, [(h.id, h.source, h.metadata) for h in hits])
    groups: dict[Hashable, tuple[Any, list[Hit]]] = {}
    for hit, value in zip(hits, values, strict=True):
        name = object() if value is _values.MISSING else _values.identity(value)
        groups.setdefault(name, (value, []))[1].append(hit)
    return list(islice(groups.values(), k))


def _present(values: list[Any]) -> list[Any]:
    return [value for value in values if value is not _values.MISSING]

"""Searches of one view. `OpenStore.read` runs them, and repeats them if they raced a write."""

from functools import partial
from operator import itemgetter

from lvqstore._filters import Selection
from lvqstore._ranking import Queries, Statistics
from lvqstore._records import Floats, Hit, to_hits
from lvqstore._storage import _record_table, _settings
from lvqstore._store import _reads, _sides
from lvqstore._store._groups import GroupedSearch
from lvqstore._store._sides import BothSides, KeywordSide, Ranking, Side, VectorSide
from lvqstore._store._view import View


def nearest(
    view: View, selection: Selection | None, vector: Floats, k: int
) -> tuple[list[Hit], int | None]:
    """As `search` for one vector and no options. That is most searches, so it takes a short way."""
    if (dim := view.settings.dim) != vector.shape[1]:
        _settings.require_width(dim, vector.shape[1], "query")
        return [], None
    keys, scores = _sides.nearest(view, vector, k, selection)
    rows, token = view.connections.run(_record_table.keyed_rows, keys)
    if len(rows) < len(keys):
        scores = [scores[keys.index(row[0])] for row in rows]
    return to_hits(rows, scores), token


def search(
    view: View, selection: Selection | None, queries: Queries, with_vectors: bool, threads: int
) -> tuple[list[list[Hit]], int | None]:
    """Give each query's hits, and the last commit's token if it was read with them."""
    rows = range(queries.count)
    if (side := _side_for(view, queries, threads)) is None:
        return [[] for _ in rows], None
    if queries.grouping is not None:
        rankings = GroupedSearch(view, side, selection, queries.grouping).best(rows, queries.k)
    elif queries.mmr is not None:
        candidates = side.best(rows, queries.vector_k, selection)
        originals = partial(_reads.originals, view)
        rankings = [queries.diversify(row, candidates[row], originals) for row in rows]
    else:
        rankings = side.best(rows, queries.k, selection)
    return _fetch_hits(view, rankings, with_vectors)


def _side_for(view: View, queries: Queries, threads: int) -> Side | None:
    """None if the store has never had a record."""
    keywords = None
    if queries.texts is not None:
        keywords = KeywordSide(view, queries.texts, queries.statistics, threads)
    if view.settings.dim is None:
        return None
    if (vectors := _vector_side(view, queries, threads)) is None:
        return keywords
    return vectors if keywords is None else BothSides(view, queries, vectors, keywords)


def _vector_side(view: View, queries: Queries, threads: int) -> VectorSide | None:
    if queries.vectors is None or view.settings.dim is None:
        return None
    count, width = queries.vectors.shape
    if count:
        _settings.require_width(view.settings.dim, width, "query")
    if count > 1:  # Later steps see only some, and would misnumber a bad one.
        view.index.options.check(queries.vectors, "query")
    return VectorSide(view, queries.vectors, threads)


def statistics(view: View, _: Selection | None, queries: Queries) -> tuple[list[Statistics], None]:
    """Give this shard's part of what all must score by."""
    keywords = KeywordSide(view, queries.texts or [], None, 1)
    vectors, rows = _vector_side(view, queries, 1), range(queries.count)
    backgrounds = [None if vectors is None else vectors.background(row) for row in rows]
    return [Statistics(keywords.counts(row), backgrounds[row]) for row in rows], None


def _fetch_hits(
    view: View, rankings: list[Ranking], with_vectors: bool
) -> tuple[list[list[Hit]], int | None]:
    keys = sorted({key for ranking in rankings for key, _ in ranking})  # Neighbours share a page.
    vectors = dict(zip(keys, _reads.originals(view, keys), strict=True)) if with_vectors else {}
    listed, token = view.connections.run(_record_table.keyed_rows, keys)  # Last: it has the token.
    rows = {row[0]: row for row in listed}
    if len(rows) < len(keys):
        rankings = [[hit for hit in ranking if hit[0] in rows] for ranking in rankings]
    found = [to_hits([rows[key] for key, _ in each], map(itemgetter(1), each)) for each in rankings]
    for ranking, hits in zip(rankings, found, strict=True) if vectors else ():
        for (key, _), hit in zip(ranking, hits, strict=True):
            hit.vector = vectors[key].copy()
    return found, token

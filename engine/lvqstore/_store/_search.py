"""A search of one view. `OpenStore.read` runs it, and repeats it if it raced a write."""

from functools import partial
from operator import itemgetter

from lvqstore._filters import Selection
from lvqstore._ranking import Background, Fusion, Query, Statistics
from lvqstore._records import Floats, Hit, to_hit
from lvqstore._storage import _record_table
from lvqstore._store import _reads, _sides
from lvqstore._store._sides import KeywordSide, Ranking
from lvqstore._store._view import View


def search(
    view: View, selection: Selection | None, query: Query, with_vectors: bool
) -> tuple[list[Hit], int | None]:
    """Give the hits, and the last commit's token if it was read with them."""
    keywords = None
    if query.text is not None:
        keywords = KeywordSide(view, query.text, query.statistics and query.statistics.terms)
    if view.settings.dim is None:
        return [], None
    if query.vector is None:
        ranking = [] if keywords is None else keywords.best(query.k, selection)
    elif keywords is None:
        nearest = _sides.by_vector(view, query.vector, query.vector_k, selection)
        ranking = query.pick(nearest, partial(_reads.originals, view))
    else:
        ranking = _hybrid(view, selection, query, query.vector, keywords)
    return _fetch_hits(view, ranking, with_vectors)


def _hybrid(
    view: View, selection: Selection | None, query: Query, vector: Floats, keywords: KeywordSide
) -> Ranking:
    """Each side names its best, and scores the other's too."""
    alpha = view.settings.alpha if query.alpha is None else query.alpha
    background = query.statistics and query.statistics.background
    background = background or Background(*view.index.background(vector))
    by_text = dict([] if alpha == 1 else keywords.best(query.text_k, selection))
    nearest = [] if alpha == 0 else _sides.by_vector(view, vector, query.vector_k, selection)
    by_vector = dict(nearest)
    if alpha != 1 and (keys := [key for key in by_vector if key not in by_text]):
        by_text.update(keywords.scores(keys))
    if keys := [key for key in by_text if key not in by_vector]:
        by_vector.update(zip(keys, _sides.similarities(view, vector, keys), strict=True))
    fusion = Fusion(alpha, view.settings.metric, background, keywords.query, keywords.counts())
    scores = fusion.scores(by_vector.values(), [by_text.get(key, 0) for key in by_vector])
    return sorted(zip(by_vector, scores, strict=True), key=itemgetter(1), reverse=True)[: query.k]


def statistics(
    view: View, _: Selection | None, text: str, vector: Floats | None
) -> tuple[Statistics, None]:
    """Give this shard's part of what all must score by."""
    background = None
    if vector is not None and view.settings.dim is not None:
        background = Background(*view.index.background(vector))
    return Statistics(KeywordSide(view, text).counts(), background), None


def _fetch_hits(view: View, ranking: Ranking, with_vectors: bool) -> tuple[list[Hit], int | None]:
    keys = [key for key, _ in ranking]
    vectors = dict(zip(keys, _reads.originals(view, keys), strict=True)) if with_vectors else {}
    rows, token = view.connections.run(_record_table.rows_of, keys)  # Last: it reads the token.
    return [to_hit(rows[k], score, vectors.get(k)) for k, score in ranking if k in rows], token

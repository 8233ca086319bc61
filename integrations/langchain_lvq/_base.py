"""What the writes and the searches of the LangChain vector store share."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from langchain_core.embeddings import Embeddings
from langchain_core.vectorstores import VectorStore

from langchain_lvq._documents import Vector
from langchain_lvq._habits import Habits
from lvqstore import BaseCollection, Filter, Hit, InvalidArgumentError
from lvqstore.adapters import KeywordReader, all_of

# What LangChain's own retrievers pass, whatever the call.
_SEARCH_KEYWORDS = ("score_threshold", "fetch_k", "lambda_mult", "verbose")
_GROUPING = ("group_by", "group_size")


class StoreBase(VectorStore):
    """`LVQVectorStore` sets the fields."""

    _embedding: Embeddings
    _model: str | None
    _records: BaseCollection
    _keywords: KeywordReader
    _habits: Habits
    _relevance_score_fn: Callable[[float], float] | None

    def _searcher(
        self, k: int, filter: Filter | None, keywords: Mapping[str, Any], **how: Any
    ) -> Callable[[Vector | None], list[Hit]]:
        options, least = self._options(k, filter, keywords, how)
        search: Callable[[Vector | None], list[Hit]] = partial(self._records.search, **options)
        if least is None:
            return search
        return lambda vector: [hit for hit in search(vector) if hit.score >= least]

    def _options(
        self, k: int, filter: Filter | None, keywords: Mapping[str, Any], how: dict[str, Any]
    ) -> tuple[dict[str, Any], float | None]:
        """Give the collection's arguments for a search, and the least score to keep."""
        self._habits.check_filter(filter)
        if "mmr" in how:
            self._habits.check_candidates(k, how["fetch_k"])
        options = {"k": k, "filter": filter, **how}
        if keywords:
            known = _SEARCH_KEYWORDS + _GROUPING
            restriction = self._keywords.restriction(self._records, keywords, known)
            options["filter"] = all_of(filter, restriction)
            options |= {name: keywords[name] for name in _GROUPING if name in keywords}
        if (least := keywords.get("score_threshold")) is not None:
            if isinstance(least, str):
                raise InvalidArgumentError(f"score_threshold must be a number, not {least!r:.80}")
            scale = "hybrid" if "alpha" in how else "bm25" if "text" in how else None
            self._habits.check_threshold(least, scale or self._records.metric)
        return options, least

"""The searches of the LangChain vector store."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

from langchain_core.documents import Document
from langchain_core.embeddings import Embeddings
from langchain_core.runnables.config import run_in_executor
from langchain_core.vectorstores import VectorStore

from langchain_lvq._documents import to_document
from langchain_lvq._habits import Habits
from langchain_lvq._retriever import LVQRetriever
from lvqstore import BaseCollection, Filter, Hit, InvalidArgumentError
from lvqstore.adapters import KeywordReader, all_of

Scored = list[tuple[Document, float]]
Vector = Sequence[float]

# What LangChain's own retrievers pass, whatever the call.
_SEARCH_KEYWORDS = ("score_threshold", "fetch_k", "lambda_mult", "verbose")
_GROUPING = ("group_by", "group_size")

_are_scores_hidden = ContextVar("are_scores_hidden", default=False)


def _documents(hits: list[Hit]) -> list[Document]:
    return [to_document(hit) for hit in hits]


def _with_scores(hits: list[Hit]) -> Scored:
    return [(to_document(hit), hit.score) for hit in hits]


@contextmanager
def _hiding_scores() -> Iterator[None]:
    """For a call that goes through a scored one, which subclasses override, but shows no score."""
    token = _are_scores_hidden.set(True)
    try:
        yield
    finally:
        _are_scores_hidden.reset(token)


class Searches(VectorStore):
    """The async forms embed with `aembed_query`, and search on a worker thread."""

    _embedding: Embeddings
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

    def _batch_searcher(
        self, search_type: str, /, k: int = 4, filter: Filter | None = None, **keywords: Any
    ) -> Callable[[list[str], list[Vector] | None], list[list[Document]]]:
        """For a retriever: give what answers many queries, each as its search type's call would."""
        how: dict[str, Any] = {"text": None} if search_type in ("hybrid", "keyword") else {}
        scale: Callable[[float], float] = float
        if search_type == "hybrid":
            how |= {name: keywords.pop(name, None) for name in ("alpha", "fetch_k")}
        elif search_type == "mmr":
            how = {"mmr": keywords.pop("lambda_mult", 0.5), "fetch_k": keywords.pop("fetch_k", 20)}
        if search_type == "similarity_score_threshold":
            least, scale = keywords.pop("score_threshold", None), self._select_relevance_score_fn()
            options, _ = self._options(k, filter, keywords, how)
        else:
            options, least = self._options(k, filter, keywords, how)
        options.pop("text", None)

        def search(queries: list[str], vectors: list[Vector] | None) -> list[list[Document]]:
            texts = queries if "text" in how else None
            return [
                _documents([hit for hit in hits if least is None or scale(hit.score) >= least])
                for hits in self._records.search_many(vectors, texts=texts, **options)
            ]

        return search

    def _has_own_searches(self) -> bool:
        """Whether a subclass or a patch has changed a search. A batch must not pass that by."""
        return any(
            name in vars(self) or getattr(type(self), name) is not getattr(Searches, name)
            for name in dir(Searches)
            if "search" in name
        )

    def _scored(self, hits: list[Hit]) -> Scored:
        if not _are_scores_hidden.get():
            self._habits.check_scores(self._records.metric)
        return _with_scores(hits)

    def _select_relevance_score_fn(self) -> Callable[[float], float]:
        if self._relevance_score_fn is None:
            self._habits.check_relevance()
        return self._relevance_score_fn or self._records.relevance

    def _similarity_search_with_relevance_scores(
        self, query: str, k: int = 4, **kwargs: Any
    ) -> Scored:
        with _hiding_scores():
            return super()._similarity_search_with_relevance_scores(query, k, **kwargs)

    async def _asimilarity_search_with_relevance_scores(
        self, query: str, k: int = 4, **kwargs: Any
    ) -> Scored:
        with _hiding_scores():
            return await super()._asimilarity_search_with_relevance_scores(query, k, **kwargs)

    def as_retriever(self, **kwargs: Any) -> LVQRetriever:
        """As LangChain's, with the types `hybrid` and `keyword`. It takes `k=` and `filter=`."""
        tags = kwargs.pop("tags", None) or self._get_retriever_tags()
        return LVQRetriever(vectorstore=self, tags=tags, **kwargs)

    def search(self, query: str, search_type: str, **kwargs: Any) -> list[Document]:
        if search_type == "hybrid":
            return self.hybrid_search(query, **kwargs)
        if search_type == "keyword":
            return self.keyword_search(query, **kwargs)
        return super().search(query, search_type, **kwargs)

    async def asearch(self, query: str, search_type: str, **kwargs: Any) -> list[Document]:
        if search_type == "hybrid":
            return await self.ahybrid_search(query, **kwargs)
        if search_type == "keyword":
            return await self.akeyword_search(query, **kwargs)
        return await super().asearch(query, search_type, **kwargs)

    def similarity_search(
        self, query: str, k: int = 4, filter: Filter | None = None, **kwargs: Any
    ) -> list[Document]:
        with _hiding_scores():
            return [d for d, _ in self.similarity_search_with_score(query, k, filter, **kwargs)]

    async def asimilarity_search(
        self, query: str, k: int = 4, filter: Filter | None = None, **kwargs: Any
    ) -> list[Document]:
        with _hiding_scores():
            return [
                d for d, _ in await self.asimilarity_search_with_score(query, k, filter, **kwargs)
            ]

    def similarity_search_with_score(
        self, query: str, k: int = 4, filter: Filter | None = None, **kwargs: Any
    ) -> Scored:
        return self._scored(self._searcher(k, filter, kwargs)(self._embedding.embed_query(query)))

    async def asimilarity_search_with_score(
        self, query: str, k: int = 4, filter: Filter | None = None, **kwargs: Any
    ) -> Scored:
        vector = await self._embedding.aembed_query(query)
        return await self.asimilarity_search_with_score_by_vector(vector, k, filter, **kwargs)

    def similarity_search_by_vector(
        self, embedding: Vector, k: int = 4, filter: Filter | None = None, **kwargs: Any
    ) -> list[Document]:
        return _documents(self._searcher(k, filter, kwargs)(embedding))

    async def asimilarity_search_by_vector(
        self, embedding: Vector, k: int = 4, filter: Filter | None = None, **kwargs: Any
    ) -> list[Document]:
        search = self.similarity_search_by_vector
        return await run_in_executor(None, partial(search, embedding, k, filter, **kwargs))

    def similarity_search_with_score_by_vector(
        self, embedding: Vector, k: int = 4, filter: Filter | None = None, **kwargs: Any
    ) -> Scored:
        return self._scored(self._searcher(k, filter, kwargs)(embedding))

    async def asimilarity_search_with_score_by_vector(
        self, embedding: Vector, k: int = 4, filter: Filter | None = None, **kwargs: Any
    ) -> Scored:
        search = self.similarity_search_with_score_by_vector
        return await run_in_executor(None, partial(search, embedding, k, filter, **kwargs))

    def max_marginal_relevance_search(
        self,
        query: str,
        k: int = 4,
        fetch_k: int = 20,
        lambda_mult: float = 0.5,
        filter: Filter | None = None,
        **kwargs: Any,
    ) -> list[Document]:
        vector = self._embedding.embed_query(query)
        return self.max_marginal_relevance_search_by_vector(
            vector, k, fetch_k, lambda_mult, filter, **kwargs
        )

    async def amax_marginal_relevance_search(
        self,
        query: str,
        k: int = 4,
        fetch_k: int = 20,
        lambda_mult: float = 0.5,
        filter: Filter | None = None,
        **kwargs: Any,
    ) -> list[Document]:
        vector = await self._embedding.aembed_query(query)
        return await self.amax_marginal_relevance_search_by_vector(
            vector, k, fetch_k, lambda_mult, filter, **kwargs
        )

    def max_marginal_relevance_search_by_vector(
        self,
        embedding: Vector,
        k: int = 4,
        fetch_k: int = 20,
        lambda_mult: float = 0.5,
        filter: Filter | None = None,
        **kwargs: Any,
    ) -> list[Document]:
        search = self._searcher(k, filter, kwargs, mmr=lambda_mult, fetch_k=fetch_k)
        return _documents(search(embedding))

    async def amax_marginal_relevance_search_by_vector(
        self,
        embedding: Vector,
        k: int = 4,
        fetch_k: int = 20,
        lambda_mult: float = 0.5,
        filter: Filter | None = None,
        **kwargs: Any,
    ) -> list[Document]:
        search = partial(self.max_marginal_relevance_search_by_vector, **kwargs)
        return await run_in_executor(None, search, embedding, k, fetch_k, lambda_mult, filter)

    def max_marginal_relevance_search_with_score_by_vector(
        self,
        embedding: Vector,
        k: int = 4,
        fetch_k: int = 20,
        lambda_mult: float = 0.5,
        filter: Filter | None = None,
        **kwargs: Any,
    ) -> Scored:
        """Results come in the order picked, with their ordinary scores."""
        return self._scored(
            self._searcher(k, filter, kwargs, mmr=lambda_mult, fetch_k=fetch_k)(embedding)
        )

    async def amax_marginal_relevance_search_with_score_by_vector(
        self,
        embedding: Vector,
        k: int = 4,
        fetch_k: int = 20,
        lambda_mult: float = 0.5,
        filter: Filter | None = None,
        **kwargs: Any,
    ) -> Scored:
        search = partial(self.max_marginal_relevance_search_with_score_by_vector, **kwargs)
        return await run_in_executor(None, search, embedding, k, fetch_k, lambda_mult, filter)

    def hybrid_search(
        self,
        query: str,
        k: int = 4,
        filter: Filter | None = None,
        *,
        alpha: float | None = None,
        fetch_k: int | None = None,
        **kwargs: Any,
    ) -> list[Document]:
        """Search by meaning and by keyword at once.

        `alpha` is the vectors' weight from 0 to 1; by default the store's, or else 0.5.
        """
        return _documents(self._hybrid_hits(query, k, filter, kwargs, alpha=alpha, fetch_k=fetch_k))

    async def ahybrid_search(
        self,
        query: str,
        k: int = 4,
        filter: Filter | None = None,
        *,
        alpha: float | None = None,
        fetch_k: int | None = None,
        **kwargs: Any,
    ) -> list[Document]:
        hits = self._ahybrid_hits(query, k, filter, kwargs, alpha=alpha, fetch_k=fetch_k)
        return _documents(await hits)

    def hybrid_search_with_score(
        self,
        query: str,
        k: int = 4,
        filter: Filter | None = None,
        *,
        alpha: float | None = None,
        fetch_k: int | None = None,
        **kwargs: Any,
    ) -> Scored:
        """Scores are in [0, 1]. Most hits that are off the topic score below 0.5."""
        hits = self._hybrid_hits(query, k, filter, kwargs, alpha=alpha, fetch_k=fetch_k)
        return _with_scores(hits)

    async def ahybrid_search_with_score(
        self,
        query: str,
        k: int = 4,
        filter: Filter | None = None,
        *,
        alpha: float | None = None,
        fetch_k: int | None = None,
        **kwargs: Any,
    ) -> Scored:
        hits = self._ahybrid_hits(query, k, filter, kwargs, alpha=alpha, fetch_k=fetch_k)
        return _with_scores(await hits)

    # No public form calls another, since a subclass may have built either on the other.

    def _hybrid_hits(
        self, query: str, k: int, filter: Filter | None, keywords: dict[str, Any], **how: Any
    ) -> list[Hit]:
        search = self._searcher(k, filter, keywords, text=query, **how)
        return search(self._embedding.embed_query(query))

    async def _ahybrid_hits(
        self, query: str, k: int, filter: Filter | None, keywords: dict[str, Any], **how: Any
    ) -> list[Hit]:
        prepare = partial(self._searcher, k, filter, keywords, text=query, **how)
        search = await run_in_executor(None, prepare)
        return await run_in_executor(None, search, await self._embedding.aembed_query(query))

    def keyword_search(
        self, query: str, k: int = 4, filter: Filter | None = None, **kwargs: Any
    ) -> list[Document]:
        """Search by BM25 alone. Nothing is embedded."""
        return _documents(self._searcher(k, filter, kwargs, text=query)(None))

    async def akeyword_search(
        self, query: str, k: int = 4, filter: Filter | None = None, **kwargs: Any
    ) -> list[Document]:
        return await run_in_executor(None, partial(self.keyword_search, query, k, filter, **kwargs))

    def keyword_search_with_score(
        self, query: str, k: int = 4, filter: Filter | None = None, **kwargs: Any
    ) -> Scored:
        """Scores are BM25's: positive, and without an upper bound."""
        return _with_scores(self._searcher(k, filter, kwargs, text=query)(None))

    async def akeyword_search_with_score(
        self, query: str, k: int = 4, filter: Filter | None = None, **kwargs: Any
    ) -> Scored:
        search = self.keyword_search_with_score
        return await run_in_executor(None, partial(search, query, k, filter, **kwargs))

    # Chroma's own.

    def similarity_search_by_vector_with_relevance_scores(
        self, embedding: Vector, k: int = 4, filter: Filter | None = None, **kwargs: Any
    ) -> Scored:
        """The scores, and `score_threshold`, are relevances in [0, 1]. Chroma's are distances."""
        least, relevance = kwargs.pop("score_threshold", None), self._select_relevance_score_fn()
        scored = self.similarity_search_with_score_by_vector(embedding, k, filter, **kwargs)
        rated = [(document, relevance(score)) for document, score in scored]
        return [pair for pair in rated if least is None or pair[1] >= least]

    def similarity_search_with_vectors(
        self, query: str, k: int = 4, filter: Filter | None = None, **kwargs: Any
    ) -> list[tuple[Document, Any]]:
        hits = self._searcher(k, filter, kwargs, vectors=True)(self._embedding.embed_query(query))
        return [(to_document(hit), hit.vector) for hit in hits]

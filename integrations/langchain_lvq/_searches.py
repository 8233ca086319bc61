"""The vector searches of the LangChain vector store, and what its retrievers call."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

from langchain_core.documents import Document
from langchain_core.runnables.config import run_in_executor

from langchain_lvq._documents import Scored, Vector, to_document, to_documents, with_scores
from langchain_lvq._keyword_searches import KeywordSearches
from langchain_lvq._retriever import LVQRetriever
from lvqstore import Filter, Hit

_are_scores_hidden = ContextVar("are_scores_hidden", default=False)


@contextmanager
def _hiding_scores() -> Iterator[None]:
    """For a call that goes through a scored one, which subclasses override, but shows no score."""
    token = _are_scores_hidden.set(True)
    try:
        yield
    finally:
        _are_scores_hidden.reset(token)


class Searches(KeywordSearches):
    """The async forms embed with `aembed_query`, and search on a worker thread."""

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
                to_documents([hit for hit in hits if least is None or scale(hit.score) >= least])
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
        return with_scores(hits)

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
        """As LangChain's, with the types `hybrid` and `keyword`. It takes `k=` and `filter=`.

        Raises:
            ValueError: The search type is unknown, or a keyword contradicts `search_kwargs`.
        """
        tags = kwargs.pop("tags", None) or self._get_retriever_tags()
        return LVQRetriever(vectorstore=self, tags=tags, **kwargs)

    def search(self, query: str, search_type: str, **kwargs: Any) -> list[Document]:
        """Run the search of that type, as a retriever would.

        Raises:
            ValueError: The type is unknown. Also as for the search itself.
        """
        if search_type == "hybrid":
            return self.hybrid_search(query, **kwargs)
        if search_type == "keyword":
            return self.keyword_search(query, **kwargs)
        return super().search(query, search_type, **kwargs)

    async def asearch(self, query: str, search_type: str, **kwargs: Any) -> list[Document]:
        """The async form of `search`."""
        if search_type == "hybrid":
            return await self.ahybrid_search(query, **kwargs)
        if search_type == "keyword":
            return await self.akeyword_search(query, **kwargs)
        return await super().asearch(query, search_type, **kwargs)

    def similarity_search(
        self, query: str, k: int = 4, filter: Filter | None = None, **kwargs: Any
    ) -> list[Document]:
        """Return the k documents nearest in meaning that pass the filter, best first.

        It also takes `score_threshold`, `group_by` and `group_size`. `fetch_k` has no effect, since
        filtering comes first.

        Raises:
            InvalidArgumentError: The filter is not valid, a keyword would restrict the search in
                another store, or the model's vector has another dimension than the stored ones.
        """
        token = _are_scores_hidden.set(True)  # As `_hiding_scores`, which takes 5% of a search.
        try:
            return [d for d, _ in self.similarity_search_with_score(query, k, filter, **kwargs)]
        finally:
            _are_scores_hidden.reset(token)

    async def asimilarity_search(
        self, query: str, k: int = 4, filter: Filter | None = None, **kwargs: Any
    ) -> list[Document]:
        """The async form of `similarity_search`."""
        with _hiding_scores():
            return [
                d for d, _ in await self.asimilarity_search_with_score(query, k, filter, **kwargs)
            ]

    def similarity_search_with_score(
        self, query: str, k: int = 4, filter: Filter | None = None, **kwargs: Any
    ) -> Scored:
        """As `similarity_search`, with each document's score. Higher is closer."""
        return self._scored(self._searcher(k, filter, kwargs)(self._embedding.embed_query(query)))

    async def asimilarity_search_with_score(
        self, query: str, k: int = 4, filter: Filter | None = None, **kwargs: Any
    ) -> Scored:
        """The async form of `similarity_search_with_score`."""
        vector = await self._embedding.aembed_query(query)
        return await self.asimilarity_search_with_score_by_vector(vector, k, filter, **kwargs)

    def similarity_search_by_vector(
        self, embedding: Vector, k: int = 4, filter: Filter | None = None, **kwargs: Any
    ) -> list[Document]:
        """As `similarity_search`, for a query that is embedded already."""
        return to_documents(self._searcher(k, filter, kwargs)(embedding))

    async def asimilarity_search_by_vector(
        self, embedding: Vector, k: int = 4, filter: Filter | None = None, **kwargs: Any
    ) -> list[Document]:
        """The async form of `similarity_search_by_vector`."""
        search = self.similarity_search_by_vector
        return await run_in_executor(None, partial(search, embedding, k, filter, **kwargs))

    def similarity_search_with_score_by_vector(
        self, embedding: Vector, k: int = 4, filter: Filter | None = None, **kwargs: Any
    ) -> Scored:
        """As `similarity_search_by_vector`, with each document's score."""
        return self._scored(self._searcher(k, filter, kwargs)(embedding))

    async def asimilarity_search_with_score_by_vector(
        self, embedding: Vector, k: int = 4, filter: Filter | None = None, **kwargs: Any
    ) -> Scored:
        """The async form of `similarity_search_with_score_by_vector`."""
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
        """Pick k diverse documents among the `fetch_k` nearest, and give them in that order.

        `lambda_mult` is the weight of relevance, from 0 to 1.

        Raises:
            InvalidArgumentError: As for `similarity_search`; or `group_by` is given.
        """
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
        """The async form of `max_marginal_relevance_search`."""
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
        """As `max_marginal_relevance_search`, for a query that is embedded already."""
        search = self._searcher(k, filter, kwargs, mmr=lambda_mult, fetch_k=fetch_k)
        return to_documents(search(embedding))

    async def amax_marginal_relevance_search_by_vector(
        self,
        embedding: Vector,
        k: int = 4,
        fetch_k: int = 20,
        lambda_mult: float = 0.5,
        filter: Filter | None = None,
        **kwargs: Any,
    ) -> list[Document]:
        """The async form of `max_marginal_relevance_search_by_vector`."""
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
        """As `max_marginal_relevance_search_by_vector`, with the documents' ordinary scores."""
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
        """The async form of `max_marginal_relevance_search_with_score_by_vector`."""
        search = partial(self.max_marginal_relevance_search_with_score_by_vector, **kwargs)
        return await run_in_executor(None, search, embedding, k, fetch_k, lambda_mult, filter)

    # Chroma's own.

    def similarity_search_by_vector_with_relevance_scores(
        self, embedding: Vector, k: int = 4, filter: Filter | None = None, **kwargs: Any
    ) -> Scored:
        """As `similarity_search_by_vector`, with relevances in [0, 1]. Chroma gives distances.

        `score_threshold` is a relevance too.
        """
        least, relevance = kwargs.pop("score_threshold", None), self._select_relevance_score_fn()
        scored = self.similarity_search_with_score_by_vector(embedding, k, filter, **kwargs)
        rated = [(document, relevance(score)) for document, score in scored]
        return [pair for pair in rated if least is None or pair[1] >= least]

    def similarity_search_with_vectors(
        self, query: str, k: int = 4, filter: Filter | None = None, **kwargs: Any
    ) -> list[tuple[Document, Any]]:
        """As `similarity_search`, with each document's stored vector."""
        hits = self._searcher(k, filter, kwargs, vectors=True)(self._embedding.embed_query(query))
        return [(to_document(hit), hit.vector) for hit in hits]

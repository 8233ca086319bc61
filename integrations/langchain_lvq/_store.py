"""The LangChain store's searches."""

from collections.abc import Callable, Sequence
from typing import Any

from langchain_core.documents import Document
from langchain_core.runnables.config import run_in_executor

from langchain_lvq._base import refuse_foreign_filters, to_document
from langchain_lvq._moving_in import MovingIn
from langchain_lvq._retriever import LVQRetriever
from lvqstore import Filter

Scored = list[tuple[Document, float]]


def _documents(scored: Scored) -> list[Document]:
    return [document for document, _ in scored]


class LVQVectorStore(MovingIn):
    """A LangChain vector store in a folder, or in memory.

    ```python
    store = LVQVectorStore(embeddings, path="my-store")
    store.add_texts(["Owls hunt at night."], [{"year": 2024}], ids=["owls"])
    store.similarity_search("nocturnal birds", k=1, filter={"year": {"$gte": 2020}})
    store.as_retriever(search_type="hybrid").invoke("owls")
    store.delete(["owls"])
    ```

    Writes are durable when they return, and every method is thread-safe. A higher score is always
    closer. On a search, `score_threshold=` is the least score to keep.

    Args:
        embedding: The model that embeds texts and queries.
        path: The store's folder, created if need be. None keeps the store in memory.
        collection: An open collection to use instead of a path.
        relevance_score_fn: Replaces the mapping from scores to relevance in [0, 1].
        **options: For `lvqstore.Collection`: `metric`, `encoding`, `read_only` and the rest.
    """

    def _scored(
        self, vector: Any, k: int, filter: Filter | None, extra: dict[str, Any], **how: Any
    ) -> Scored:
        if extra:
            refuse_foreign_filters(extra)
        hits = self._collection.search(vector, k, filter=filter, **how)
        least = extra.get("score_threshold")
        return [
            (to_document(hit), hit.score) for hit in hits if least is None or hit.score >= least
        ]

    def _select_relevance_score_fn(self) -> Callable[[float], float]:
        return self._relevance_score_fn or self._collection.relevance

    def as_retriever(self, **kwargs: Any) -> LVQRetriever:
        """As LangChain's, with `search_type="hybrid"` besides, and `k=` as a shorthand."""
        tags = kwargs.pop("tags", None) or self._get_retriever_tags()
        return LVQRetriever(vectorstore=self, tags=tags, **kwargs)

    def similarity_search_with_score_by_vector(
        self, embedding: Sequence[float], k: int = 4, filter: Filter | None = None, **kwargs: Any
    ) -> Scored:
        return self._scored(embedding, k, filter, kwargs)

    def similarity_search_by_vector(
        self, embedding: Sequence[float], k: int = 4, filter: Filter | None = None, **kwargs: Any
    ) -> list[Document]:
        return _documents(self._scored(embedding, k, filter, kwargs))

    def similarity_search_with_score(
        self, query: str, k: int = 4, filter: Filter | None = None, **kwargs: Any
    ) -> Scored:
        return self._scored(self._embedding.embed_query(query), k, filter, kwargs)

    def similarity_search(
        self, query: str, k: int = 4, filter: Filter | None = None, **kwargs: Any
    ) -> list[Document]:
        return _documents(self.similarity_search_with_score(query, k, filter, **kwargs))

    def max_marginal_relevance_search_with_score_by_vector(
        self,
        embedding: Sequence[float],
        k: int = 4,
        fetch_k: int = 20,
        lambda_mult: float = 0.5,
        filter: Filter | None = None,
        **kwargs: Any,
    ) -> Scored:
        """Results come in the order picked, with their ordinary scores."""
        return self._scored(embedding, k, filter, kwargs, mmr=lambda_mult, fetch_k=fetch_k)

    def max_marginal_relevance_search_by_vector(
        self,
        embedding: Sequence[float],
        k: int = 4,
        fetch_k: int = 20,
        lambda_mult: float = 0.5,
        filter: Filter | None = None,
        **kwargs: Any,
    ) -> list[Document]:
        return _documents(
            self._scored(embedding, k, filter, kwargs, mmr=lambda_mult, fetch_k=fetch_k)
        )

    def max_marginal_relevance_search(
        self,
        query: str,
        k: int = 4,
        fetch_k: int = 20,
        lambda_mult: float = 0.5,
        filter: Filter | None = None,
        **kwargs: Any,
    ) -> list[Document]:
        return self.max_marginal_relevance_search_by_vector(
            self._embedding.embed_query(query), k, fetch_k, lambda_mult, filter, **kwargs
        )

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

        `alpha` is the vectors' weight from 0 to 1; by default the two rankings are fused by rank.
        """
        vector = self._embedding.embed_query(query)
        return _documents(
            self._scored(vector, k, filter, kwargs, text=query, alpha=alpha, fetch_k=fetch_k)
        )

    # The async forms embed with aembed_query, and search on a worker thread.

    async def asimilarity_search_with_score_by_vector(self, *args: Any, **kwargs: Any) -> Scored:
        search = self.similarity_search_with_score_by_vector
        return await run_in_executor(None, search, *args, **kwargs)

    async def asimilarity_search_by_vector(self, *args: Any, **kwargs: Any) -> list[Document]:
        return await run_in_executor(None, self.similarity_search_by_vector, *args, **kwargs)

    async def asimilarity_search_with_score(self, query: str, *args: Any, **kwargs: Any) -> Scored:
        vector = await self._embedding.aembed_query(query)
        return await self.asimilarity_search_with_score_by_vector(vector, *args, **kwargs)

    async def asimilarity_search(self, query: str, *args: Any, **kwargs: Any) -> list[Document]:
        return _documents(await self.asimilarity_search_with_score(query, *args, **kwargs))

    async def amax_marginal_relevance_search_with_score_by_vector(
        self, *args: Any, **kwargs: Any
    ) -> Scored:
        search = self.max_marginal_relevance_search_with_score_by_vector
        return await run_in_executor(None, search, *args, **kwargs)

    async def amax_marginal_relevance_search_by_vector(
        self, *args: Any, **kwargs: Any
    ) -> list[Document]:
        search = self.max_marginal_relevance_search_by_vector
        return await run_in_executor(None, search, *args, **kwargs)

    async def amax_marginal_relevance_search(
        self, query: str, *args: Any, **kwargs: Any
    ) -> list[Document]:
        vector = await self._embedding.aembed_query(query)
        return await self.amax_marginal_relevance_search_by_vector(vector, *args, **kwargs)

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
        vector = await self._embedding.aembed_query(query)
        how = {"text": query, "alpha": alpha, "fetch_k": fetch_k}
        return _documents(
            await run_in_executor(None, self._scored, vector, k, filter, kwargs, **how)
        )

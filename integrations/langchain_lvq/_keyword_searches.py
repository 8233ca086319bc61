"""The hybrid and keyword searches of the LangChain vector store."""

from functools import partial
from typing import Any

from langchain_core.documents import Document
from langchain_core.runnables.config import run_in_executor

from langchain_lvq._base import StoreBase
from langchain_lvq._documents import Scored, to_documents, with_scores
from lvqstore import Filter, Hit


class KeywordSearches(StoreBase):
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

        Raises:
            InvalidArgumentError: As for `keyword_search`; or `alpha` is not from 0 to 1.
        """
        return to_documents(
            self._hybrid_hits(query, k, filter, kwargs, alpha=alpha, fetch_k=fetch_k)
        )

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
        """The async form of `hybrid_search`."""
        hits = self._ahybrid_hits(query, k, filter, kwargs, alpha=alpha, fetch_k=fetch_k)
        return to_documents(await hits)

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
        """As `hybrid_search`, with scores in [0, 1]. Most hits off the topic score below 0.5."""
        hits = self._hybrid_hits(query, k, filter, kwargs, alpha=alpha, fetch_k=fetch_k)
        return with_scores(hits)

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
        """The async form of `hybrid_search_with_score`."""
        hits = self._ahybrid_hits(query, k, filter, kwargs, alpha=alpha, fetch_k=fetch_k)
        return with_scores(await hits)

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
        """Search by BM25 alone. Nothing is embedded.

        Raises:
            InvalidArgumentError: The store has `keywords=False`, or a filter or a keyword is
                refused.
        """
        return to_documents(self._searcher(k, filter, kwargs, text=query)(None))

    async def akeyword_search(
        self, query: str, k: int = 4, filter: Filter | None = None, **kwargs: Any
    ) -> list[Document]:
        """The async form of `keyword_search`."""
        return await run_in_executor(None, partial(self.keyword_search, query, k, filter, **kwargs))

    def keyword_search_with_score(
        self, query: str, k: int = 4, filter: Filter | None = None, **kwargs: Any
    ) -> Scored:
        """As `keyword_search`, with BM25's scores: positive, and without an upper bound."""
        return with_scores(self._searcher(k, filter, kwargs, text=query)(None))

    async def akeyword_search_with_score(
        self, query: str, k: int = 4, filter: Filter | None = None, **kwargs: Any
    ) -> Scored:
        """The async form of `keyword_search_with_score`."""
        search = self.keyword_search_with_score
        return await run_in_executor(None, partial(search, query, k, filter, **kwargs))

"""LangChain's vector-store retriever, with a hybrid search type."""

from collections.abc import Collection
from typing import Any, ClassVar

from langchain_core.callbacks import (
    AsyncCallbackManagerForRetrieverRun,
    CallbackManagerForRetrieverRun,
)
from langchain_core.documents import Document
from langchain_core.vectorstores import VectorStoreRetriever


class LVQRetriever(VectorStoreRetriever):
    """What `LVQVectorStore.as_retriever` returns. `k=` is short for `search_kwargs={"k": ...}`."""

    allowed_search_types: ClassVar[Collection[str]] = (
        *VectorStoreRetriever.allowed_search_types,
        "hybrid",
    )

    def __init__(self, *, k: int | None = None, **fields: Any) -> None:
        if k is not None:
            fields["search_kwargs"] = {**fields.get("search_kwargs", {}), "k": k}
        super().__init__(**fields)

    def _get_relevant_documents(
        self, query: str, *, run_manager: CallbackManagerForRetrieverRun, **kwargs: Any
    ) -> list[Document]:
        if self.search_type != "hybrid":
            return super()._get_relevant_documents(query, run_manager=run_manager, **kwargs)
        store: Any = self.vectorstore
        return list(store.hybrid_search(query, **(self.search_kwargs | kwargs)))

    async def _aget_relevant_documents(
        self, query: str, *, run_manager: AsyncCallbackManagerForRetrieverRun, **kwargs: Any
    ) -> list[Document]:
        if self.search_type != "hybrid":
            return await super()._aget_relevant_documents(query, run_manager=run_manager, **kwargs)
        store: Any = self.vectorstore
        return list(await store.ahybrid_search(query, **(self.search_kwargs | kwargs)))

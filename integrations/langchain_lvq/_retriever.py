"""LangChain's vector-store retriever, with hybrid and keyword search types."""

from collections.abc import Collection
from typing import Any, ClassVar

from langchain_core.callbacks import (
    AsyncCallbackManagerForRetrieverRun,
    CallbackManagerForRetrieverRun,
)
from langchain_core.documents import Document
from langchain_core.vectorstores import VectorStoreRetriever

from lvqstore import InvalidArgumentError
from lvqstore.adapters import all_of

_OWN_TYPES = ("hybrid", "keyword")
_OPTIONAL = ("k", "filter", "fetch_k", "lambda_mult", "alpha", "score_threshold")


class LVQRetriever(VectorStoreRetriever):
    """What `LVQVectorStore.as_retriever` returns.

    A keyword that is not one of its fields, such as `k=` or `filter=`, goes into `search_kwargs`.
    """

    allowed_search_types: ClassVar[Collection[str]] = (
        *VectorStoreRetriever.allowed_search_types,
        *_OWN_TYPES,
    )

    def __init__(self, **fields: Any) -> None:
        loose = {name: fields.pop(name) for name in fields.keys() - type(self).model_fields.keys()}
        stated = fields.get("search_kwargs", {})
        # A None that adds nothing is still passed on, since it may be meant for a field.
        unset = {name for name, value in loose.items() if value is None} & {*stated, *_OPTIONAL}
        if given := {name: value for name, value in loose.items() if name not in unset}:
            for name in given.keys() & stated.keys():
                if name in ("filter", "where"):
                    given[name] = all_of(stated[name], given[name])
                elif name != "k" and given[name] != stated[name]:
                    raise InvalidArgumentError(f"{name}= is also in search_kwargs; give it once")
            fields["search_kwargs"] = stated | given
        super().__init__(**fields)

    def _get_relevant_documents(
        self, query: str, *, run_manager: CallbackManagerForRetrieverRun, **kwargs: Any
    ) -> list[Document]:
        if self.search_type not in _OWN_TYPES:
            return super()._get_relevant_documents(query, run_manager=run_manager, **kwargs)
        search = getattr(self.vectorstore, f"{self.search_type}_search")
        return list(search(query, **(self.search_kwargs | kwargs)))

    async def _aget_relevant_documents(
        self, query: str, *, run_manager: AsyncCallbackManagerForRetrieverRun, **kwargs: Any
    ) -> list[Document]:
        if self.search_type not in _OWN_TYPES:
            return await super()._aget_relevant_documents(query, run_manager=run_manager, **kwargs)
        search = getattr(self.vectorstore, f"a{self.search_type}_search")
        return list(await search(query, **(self.search_kwargs | kwargs)))

"""LangChain's vector-store retriever, with hybrid and keyword search types."""

from collections.abc import Collection
from typing import Any, ClassVar

from langchain_core.callbacks import (
    AsyncCallbackManagerForRetrieverRun,
    CallbackManagerForRetrieverRun,
)
from langchain_core.documents import Document
from langchain_core.runnables import RunnableConfig, get_config_list
from langchain_core.vectorstores import VectorStoreRetriever

from langchain_lvq import _batches
from lvqstore import InvalidArgumentError
from lvqstore.adapters import all_of

_OWN_TYPES = ("hybrid", "keyword")
_OPTIONAL = (
    "k",
    "filter",
    "fetch_k",
    "lambda_mult",
    "alpha",
    "score_threshold",
    "group_by",
    "group_size",
)
_ONE_BY_ONE = ("invoke", "ainvoke", "_get_relevant_documents", "_aget_relevant_documents")

Configs = RunnableConfig | list[RunnableConfig] | None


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

    def batch(
        self,
        inputs: list[str],
        config: Configs = None,
        *,
        return_exceptions: bool = False,
        **kwargs: Any,
    ) -> list[list[Document]]:
        """Give what `invoke` would for each input, from one search on all the store's threads.

        Queries are embedded up to `max_concurrency` at a time. Each input keeps its own config,
        callbacks and error. If a subclass overrides a search, it is asked one query at a time.

        Raises:
            InvalidArgumentError: As for the search itself, unless `return_exceptions` is true.
        """
        if not self._can_search_together(inputs):
            return super().batch(inputs, config, return_exceptions=return_exceptions, **kwargs)
        outcomes = _batches.run(self, inputs, get_config_list(config, len(inputs)), kwargs)
        return _results(outcomes, return_exceptions)

    async def abatch(
        self,
        inputs: list[str],
        config: Configs = None,
        *,
        return_exceptions: bool = False,
        **kwargs: Any,
    ) -> list[list[Document]]:
        """The async form of `batch`."""
        if not self._can_search_together(inputs):
            return await super().abatch(
                inputs, config, return_exceptions=return_exceptions, **kwargs
            )
        outcomes = await _batches.arun(self, inputs, get_config_list(config, len(inputs)), kwargs)
        return _results(outcomes, return_exceptions)

    def _can_search_together(self, inputs: list[str]) -> bool:
        """Not where a subclass has a search of its own, which that would pass by."""
        store: Any = self.vectorstore
        return (
            len(inputs) > 1
            and self.search_type in LVQRetriever.allowed_search_types
            and all(getattr(type(self), n) is getattr(LVQRetriever, n) for n in _ONE_BY_ONE)
            and hasattr(store, "_has_own_searches")
            and not store._has_own_searches()
        )


def _results(outcomes: list[Any], return_exceptions: bool) -> list[list[Document]]:
    for outcome in () if return_exceptions else outcomes:
        if isinstance(outcome, Exception):
            raise outcome
    return outcomes

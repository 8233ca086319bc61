"""A retriever's `batch`: each query is embedded by itself, and all are searched together.

Each input gets the callbacks and the error that `invoke` would give it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from langchain_core.callbacks import AsyncCallbackManager, CallbackManager
from langchain_core.documents import Document
from langchain_core.runnables import RunnableConfig
from langchain_core.runnables.config import get_executor_for_config, run_in_executor
from langchain_core.runnables.utils import gather_with_concurrency

T = TypeVar("T")
Search = Callable[[list[str], Any], list[list[Document]]]
Outcome = list[Document] | Exception


def run(
    retriever: Any, queries: list[str], configs: list[RunnableConfig], keywords: dict[str, Any]
) -> list[Outcome]:
    runs = [
        _start(CallbackManager, retriever, query, config, keywords)
        for query, config in zip(queries, configs, strict=True)
    ]
    search, vectors = _attempt(_prepare, retriever, keywords), None
    if _needs_vectors(retriever, search):
        embed = partial(_attempt, retriever.vectorstore._embedding.embed_query)
        with get_executor_for_config(configs[0]) as executor:
            vectors = list(executor.map(embed, queries))
    outcomes = _search_all(search, queries, vectors)
    for each, outcome in zip(runs, outcomes, strict=True):
        _end(each, outcome)
    return outcomes


async def arun(
    retriever: Any, queries: list[str], configs: list[RunnableConfig], keywords: dict[str, Any]
) -> list[Outcome]:
    async def embed(query: str) -> Any:
        try:
            return await retriever.vectorstore._embedding.aembed_query(query)
        except Exception as error:
            return error

    runs = [
        await _start(AsyncCallbackManager, retriever, query, config, keywords)
        for query, config in zip(queries, configs, strict=True)
    ]
    search, vectors = await run_in_executor(None, _attempt, _prepare, retriever, keywords), None
    if _needs_vectors(retriever, search):
        limit = configs[0].get("max_concurrency")
        vectors = await gather_with_concurrency(limit, *map(embed, queries))
    outcomes = await run_in_executor(None, _search_all, search, queries, vectors)
    for each, outcome in zip(runs, outcomes, strict=True):
        await _end(each, outcome)
    return outcomes


def _attempt(work: Callable[..., T], *arguments: Any) -> T | Exception:
    try:
        return work(*arguments)
    except Exception as error:
        return error


def _prepare(retriever: Any, keywords: dict[str, Any]) -> Search:
    asked = retriever.search_kwargs | {n: v for n, v in keywords.items() if n != "run_id"}
    search: Search = retriever.vectorstore._batch_searcher(retriever.search_type, **asked)
    return search


def _needs_vectors(retriever: Any, search: Search | Exception) -> bool:
    return retriever.search_type != "keyword" and not isinstance(search, Exception)


def _search_all(
    search: Search | Exception, queries: list[str], vectors: list[Any] | None
) -> list[Outcome]:
    """A vector may be the error that embedding its query gave."""
    if isinstance(search, Exception):
        return [search] * len(queries)

    def answer(rows: list[int]) -> list[Outcome]:
        found = _attempt(search, [queries[n] for n in rows], vectors and [vectors[n] for n in rows])
        if not isinstance(found, Exception):
            return list(found)
        # One bad query spoils a whole search, so each is then asked alone.
        return [found] if len(rows) == 1 else [answer([row])[0] for row in rows]

    outcomes = {
        row: error for row, error in enumerate(vectors or ()) if isinstance(error, Exception)
    }
    sound = [row for row in range(len(queries)) if row not in outcomes]
    answers = dict(zip(sound, answer(sound), strict=True))
    return [outcomes[row] if row in outcomes else answers[row] for row in range(len(queries))]


def _start(
    kind: Any, retriever: Any, query: str, config: RunnableConfig, keywords: dict[str, Any]
) -> Any:
    """Give the run's manager; or for an async `kind`, what awaits it."""
    manager = kind.configure(
        inheritable_callbacks=config.get("callbacks"),
        verbose=keywords.get("verbose", False),
        inheritable_tags=config.get("tags"),
        local_tags=retriever.tags,
        inheritable_metadata=(config.get("metadata") or {}) | retriever._get_ls_params(**keywords),
        local_metadata=retriever.metadata,
    )
    name = config.get("run_name") or retriever.get_name()
    return manager.on_retriever_start(None, query, name=name, run_id=keywords.get("run_id"))


def _end(run: Any, outcome: Outcome) -> Any:
    is_error = isinstance(outcome, Exception)
    return run.on_retriever_error(outcome) if is_error else run.on_retriever_end(outcome)

"""Reads other LangChain stores, vectors included."""

import os
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

from langchain_core.vectorstores import InMemoryVectorStore, VectorStore

from langchain_lvq._chroma import METRICS, space_of
from lvqstore import InvalidArgumentError, Record
from lvqstore.adapters import Source, progress_bar

_BATCH = 2_000


class _Source(NamedTuple):
    metric: str
    size: int
    read: Callable[[int, int], tuple[Any, Any, Any, Any]]  # (ids, texts, metadatas, vectors)


def _faiss(store: Any) -> _Source:
    """The index tells the metric: the wrapper's own label is lost on reloading."""
    metric = {0: "dot", 1: "l2"}.get(store.index.metric_type)
    if metric is None:
        raise InvalidArgumentError("only Euclidean and inner-product FAISS indexes can be copied")
    if store.index.ntotal != len(store.index_to_docstore_id):
        raise InvalidArgumentError(
            f"the FAISS store has {store.index.ntotal} vectors but "
            f"{len(store.index_to_docstore_id)} ids; a failed add leaves it so"
        )

    def read(start: int, count: int) -> tuple[Any, Any, Any, Any]:
        ids = [store.index_to_docstore_id[row] for row in range(start, start + count)]
        documents = [store.docstore.search(id_) for id_ in ids]
        texts, metadatas = [d.page_content for d in documents], [d.metadata for d in documents]
        return ids, texts, metadatas, store.index.reconstruct_n(start, count)

    return _Source("cosine" if store._normalize_L2 else metric, store.index.ntotal, read)


def _chroma(store: Any) -> _Source:
    collection = store._collection
    space = space_of(getattr(collection, "configuration", None), collection.metadata)
    all_ids = cache(lambda: collection.get(include=[])["ids"])  # Offsets take ever longer.

    def read(start: int, count: int) -> tuple[Any, Any, Any, Any]:
        ids = all_ids()[start : start + count]
        if not ids:  # Some were deleted since the count.
            return [], [], [], []
        page = collection.get(ids, include=["documents", "metadatas", "embeddings"])
        return (
            page["ids"],
            [t or "" for t in page["documents"]],
            page["metadatas"],
            page["embeddings"],
        )

    return _Source(METRICS[space or "l2"], collection.count(), read)


def _in_memory(store: InMemoryVectorStore) -> _Source:
    entries = list(store.store.values())

    def read(start: int, count: int) -> Any:
        page = entries[start : start + count]
        return [[entry[name] for entry in page] for name in ("id", "text", "metadata", "vector")]

    return _Source("cosine", len(entries), read)


def _source(store: VectorStore) -> _Source:
    """By shape, so that none of those packages is imported here."""
    if isinstance(store, InMemoryVectorStore):
        return _in_memory(store)
    if hasattr(store, "index_to_docstore_id") and hasattr(store, "_normalize_L2"):
        return _faiss(store)
    if any(kind.__name__ == "Chroma" for kind in type(store).__mro__):
        return _chroma(store)
    if isinstance(store, str | os.PathLike):
        raise InvalidArgumentError("from_store takes a store, not its folder; open it first")
    raise InvalidArgumentError(
        f"cannot copy from a {type(store).__name__}: only from FAISS, Chroma, InMemoryVectorStore "
        "and LVQVectorStore. For another, read its vectors and call add_embeddings, "
        "or save it as Parquet for `lvqstore import`"
    )


def metric_of(store: VectorStore) -> str:
    return _source(store).metric


def batches(store: VectorStore) -> Iterator[tuple[Any, Any, Any, Any]]:
    """Yield (ids, texts, metadatas, vectors)."""
    source = _source(store)
    with progress_bar("copying", "documents", source.size) as bar:
        for start in range(0, source.size, _BATCH):
            count = min(_BATCH, source.size - start)
            yield source.read(start, count)
            bar.update(count)


def for_embedding_again(store: VectorStore) -> Source:
    def records() -> Iterator[Record]:
        source = _source(store)
        for start in range(0, source.size, _BATCH):
            ids, texts, metadatas, _ = source.read(start, min(_BATCH, source.size - start))
            for id_, text, metadata in zip(ids, texts, metadatas, strict=True):
                yield Record(str(id_), text, metadata or {})

    return Source(metric_of(store), records)

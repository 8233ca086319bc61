"""Copying from other LangChain stores, and the FAISS wrapper's habits."""

import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

from langchain_core.embeddings import Embeddings
from langchain_core.vectorstores import InMemoryVectorStore, VectorStore
from tqdm import tqdm

from langchain_lvq._base import Metadatas, StoreBase
from lvqstore import Collection, InvalidArgumentError, StorageError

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
    settings = getattr(collection, "configuration", None) or {}
    space = (settings.get("hnsw") or settings.get("spann") or {}).get("space")
    space = space or (collection.metadata or {}).get("hnsw:space", "l2")

    def read(start: int, count: int) -> tuple[Any, Any, Any, Any]:
        page = collection.get(
            limit=count, offset=start, include=["documents", "metadatas", "embeddings"]
        )
        return (
            page["ids"],
            [t or "" for t in page["documents"]],
            page["metadatas"],
            page["embeddings"],
        )

    return _Source("dot" if space == "ip" else space, collection.count(), read)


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
    raise InvalidArgumentError(
        f"cannot copy from a {type(store).__name__}: only from FAISS, Chroma, InMemoryVectorStore "
        "and LVQVectorStore. For another, read its vectors and call add_embeddings"
    )


def _saved_at(folder_path: str | os.PathLike[str], index_name: str) -> Path:
    return Path(folder_path) / f"{index_name}.lvqstore"


class MovingIn(StoreBase):
    @classmethod
    def from_store(
        cls, other: VectorStore, *, embedding: Embeddings | None = None, **kwargs: Any
    ) -> Self:
        """Copy a FAISS, Chroma or in-memory store, with its metric and without embedding again.

        Other keywords, such as `path`, go to the constructor. If it is cut short, run it again.
        """
        metric = other.collection.metric if isinstance(other, StoreBase) else _source(other).metric
        embedding = embedding or other.embeddings
        if embedding is None:
            raise InvalidArgumentError("the other store has no Embeddings; pass embedding=")
        store = cls(
            embedding, **(kwargs if "collection" in kwargs else {"metric": metric, **kwargs})
        )
        store.merge_from(other)
        return store

    def merge_from(self, target: VectorStore) -> None:
        """Upsert all of another store, which is left as it is."""
        if isinstance(target, StoreBase):
            self._collection.copy_from(target.collection)
            return
        source = _source(target)
        with tqdm(desc="copying", total=source.size, unit=" documents", disable=None) as bar:
            for start in range(0, source.size, _BATCH):
                ids, texts, metadatas, vectors = source.read(
                    start, min(_BATCH, source.size - start)
                )
                self.add_embeddings(zip(texts, vectors, strict=True), metadatas, ids)
                bar.update(len(ids))

    @classmethod
    def from_embeddings(
        cls,
        text_embeddings: Iterable[tuple[str, Sequence[float]]],
        embedding: Embeddings,
        metadatas: Metadatas | None = None,
        ids: Iterable[Any] | None = None,
        **kwargs: Any,
    ) -> Self:
        """Open or create a store, and add (text, vector) pairs without embedding."""
        store = cls(embedding, **kwargs)
        store.add_embeddings(text_embeddings, metadatas, ids)
        return store

    def save_local(self, folder_path: str | os.PathLike[str], index_name: str = "index") -> None:
        """Save a copy for `load_local`, replacing an earlier one."""
        if not isinstance(self._collection, Collection):
            raise InvalidArgumentError("a sharded store is saved with collection.backup(path)")
        self._collection.backup(_saved_at(folder_path, index_name), overwrite=True)

    @classmethod
    def load_local(
        cls,
        folder_path: str | os.PathLike[str],
        embeddings: Embeddings,
        index_name: str = "index",
        *,
        allow_dangerous_deserialization: bool = False,
        io_flags: int = 0,
        **kwargs: Any,
    ) -> Self:
        """Open what `save_local` wrote, in place: later writes are saved at once.

        Nothing is unpickled, so FAISS's two flags are accepted and have no effect.
        """
        path = _saved_at(folder_path, index_name)
        if not path.is_dir() or not any(path.iterdir()):
            is_faiss = path.with_suffix(".faiss").exists()
            hint = "; it holds a FAISS index: load that with FAISS, and copy it with from_store"
            raise StorageError(f"{folder_path} has no store named {index_name!r}{hint * is_faiss}")
        return cls(embeddings, path=path, **kwargs)

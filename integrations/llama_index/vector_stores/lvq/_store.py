"""The LlamaIndex store."""

import asyncio
import copy
import itertools
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from llama_index.core import StorageContext, VectorStoreIndex
from llama_index.core.embeddings import BaseEmbedding
from llama_index.core.ingestion import IngestionCache
from llama_index.core.schema import BaseNode
from llama_index.core.vector_stores import SimpleVectorStore
from llama_index.core.vector_stores.types import (
    BasePydanticVectorStore,
    MetadataFilters,
    VectorStoreQuery,
    VectorStoreQueryMode,
    VectorStoreQueryResult,
)
from llama_index.vector_stores.lvq import _filters, _moving_in, _nodes, _persistence, _tracked_ids
from llama_index.vector_stores.lvq._cache import Cache
from llama_index.vector_stores.lvq._docstore import DocumentStore
from llama_index.vector_stores.lvq._key_values import IndexStore, KVStore
from pydantic import PrivateAttr

from lvqstore import BaseCollection, Filter, InvalidArgumentError
from lvqstore.adapters import (
    KeyValues,
    KeywordReader,
    Move,
    all_of,
    as_list,
    expect_store,
    introduce_model,
    open_collection,
    warn_of_repeats,
)

_TEXT_MODES = (VectorStoreQueryMode.TEXT_SEARCH, VectorStoreQueryMode.SPARSE)
_MODES = (
    VectorStoreQueryMode.DEFAULT,
    VectorStoreQueryMode.MMR,
    VectorStoreQueryMode.HYBRID,
    *_TEXT_MODES,
)
_QUERY_KEYWORDS = ("mmr_threshold", "mmr_prefetch_k", "mmr_prefetch_factor", *_filters.GROUPING)


class LVQVectorStore(BasePydanticVectorStore):
    """A LlamaIndex vector store in a folder, or in memory.

    ::

        store = LVQVectorStore(path="my-store")
        index = VectorStoreIndex([], storage_context=store.storage_context())
        index.refresh_ref_docs(documents)  # A later run embeds only what has changed.

    It keeps whole nodes. Writes are durable when they return, and every method is thread-safe.
    Records written through LangChain come back as `TextNode` objects. Every method may raise what
    `lvqstore.BaseCollection` lists.

    Args:
        path: The store's folder, created if need be. None keeps the store in memory.
        collection_name: One of several collections in that folder, such as one for each tenant.
        collection: An open collection to use instead of a path.
        **options: For `lvqstore.Collection`: `metric`, `encoding`, `read_only` and the rest.

    Raises:
        InvalidArgumentError: `collection` comes with a path or options. Also as for
            `lvqstore.Collection`.
    """

    stores_text: bool = True
    path: str | None = None

    _collection: BaseCollection = PrivateAttr()
    _keywords: KeywordReader = PrivateAttr(default_factory=KeywordReader)

    def __init__(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        collection_name: str | None = None,
        collection: BaseCollection | None = None,
        stores_text: bool = True,
        is_embedding_query: bool = True,
        **options: Any,
    ) -> None:
        is_own = collection is None
        if (fields := options.get("keyword_fields")) is not None:
            options["keyword_fields"] = _filters.with_source_field(
                as_list("keyword_fields", fields)
            )
        collection = open_collection(path, collection, options, name=collection_name)
        super().__init__(stores_text=stores_text, is_embedding_query=is_embedding_query)
        self.path = None if collection.path is None else str(collection.path)
        self._collection = collection
        introduce_model(collection, None, is_own=is_own)

    @classmethod
    def class_name(cls) -> str:
        """The name under which LlamaIndex serialises this class."""
        return "LVQVectorStore"

    @classmethod
    def from_dict(cls, data: dict[str, Any], **kwargs: Any) -> Self:
        """Open the store that `to_dict` or `to_json` described.

        Raises:
            StorageError: That store is gone.
        """
        if "class_name" in data and "path" not in kwargs and data.get("path") is not None:
            expect_store(data["path"])
        return super().from_dict(data, **kwargs)

    @property
    def collection(self) -> BaseCollection:
        """The collection that holds the records: for `stats`, `distinct`, `backup` and the rest."""
        return self._collection

    @property
    def client(self) -> BaseCollection:
        """The same as `collection`."""
        return self._collection

    def storage_context(self, *, namespace: str = "default") -> StorageContext:
        """Return a context with this store, and a docstore and an index store in its folder.

        None of them needs `persist`. Each `namespace` has its own docstore and index store.

        The docstore finds a node by id in the vector store, so its text is kept only once. `docs`
        and `get_all_ref_doc_info` list only what the docstore itself holds, and deleting from it
        leaves the vector store alone.

        A document's hash is checked against its records. One that has lost all its chunks, or whose
        storing was cut short, is ingested again. A `DocumentSummaryIndex` is not checked so.
        `get_document_hash` on an unknown document makes a small write, unless the store is
        read-only.

        LlamaIndex's async code writes to these stores by plain calls. If another writer is in the
        way, such a write is made in the background, and a later read waits for it. `close()` and
        exit wait for it up to `timeout`, and log an error if that passes. A kill may lose it.

        Raises:
            InvalidArgumentError: The collection is sharded.
        """
        key_values = KVStore(KeyValues(self._collection))
        return StorageContext.from_defaults(
            vector_store=self,
            docstore=DocumentStore(key_values, f"docstore/{namespace}"),
            index_store=IndexStore(key_values, f"index_store/{namespace}"),
        )

    def ingestion_cache(self, *, namespace: str = "default") -> IngestionCache:
        """Return a cache for an `IngestionPipeline`, in this store's folder.

        It never evicts: call its `clear()`. Embeddings serve any node with the same content.
        Another step's result comes back only for the same documents under the same ids. So give
        documents lasting ids, as with `filename_as_id=True`, or a costly extractor runs again.

        The cache reads those ids from the call stack. If a later LlamaIndex keeps them elsewhere,
        steps run again, but no result is wrong.

        Raises:
            InvalidArgumentError: The collection is sharded.
        """
        entries = KeyValues(self._collection, is_cache=True)
        return Cache(cache=KVStore(entries), collection=f"cache/{namespace}")

    def add(self, nodes: Sequence[BaseNode], **kwargs: Any) -> list[str]:
        """Store embedded nodes in one transaction. A known node id is replaced.

        Raises:
            InvalidArgumentError: A node has no embedding or one of the wrong dimension, or its
                metadata cannot be stored. Nothing is stored.
        """
        nodes = list(nodes)
        for row, node in enumerate(nodes):
            if node.embedding is None:
                raise InvalidArgumentError(f"node {row} ({node.node_id}) has no embedding")
        ids = [node.node_id for node in nodes]
        warn_of_repeats(ids)
        self._collection.upsert(
            ids,
            [node.get_embedding() for node in nodes],
            map(_nodes.text_of, nodes),
            [node.metadata for node in nodes],
            sources=[node.ref_doc_id for node in nodes],
            payloads=map(_nodes.payload_of, nodes),
        )
        return ids

    def delete(self, ref_doc_id: str, **delete_kwargs: Any) -> None:
        """Delete every node cut from a document, or the document if it was stored whole.

        Raises:
            InvalidArgumentError: A keyword would restrict the call in another store.
        """
        restriction = self._restriction(delete_kwargs)
        self._collection.delete(sources=[ref_doc_id], filter=restriction)

    def delete_nodes(
        self,
        node_ids: list[str] | None = None,
        filters: MetadataFilters | None = None,
        **delete_kwargs: Any,
    ) -> None:
        """Delete the nodes that meet both conditions.

        Raises:
            InvalidArgumentError: Neither is given: use `clear`. Or a filter or a keyword is
                refused.
        """
        restriction = all_of(_filters.translate(filters), self._restriction(delete_kwargs))
        self._collection.delete(node_ids, filter=restriction)

    def update_metadata(
        self,
        ids: Iterable[str] | None = None,
        metadata: Mapping[str, Any] | None = None,
        *,
        filter: MetadataFilters | Filter | None = None,
        remove: Iterable[str] | None = None,
        **kwargs: Any,
    ) -> int:
        """Set the keys of `metadata` and take out those in `remove`, and count the nodes.

        It concerns the nodes that meet every condition. Nothing is embedded, so their vectors still
        reflect the old metadata.

        `refresh_ref_docs` still skips their documents. A copy of a node in a docstore is not
        changed, and neither is what its neighbours' relationships say of it. In the node's own
        relationships, values that equalled its own follow the change.

        Raises:
            InvalidArgumentError: There are neither ids nor a filter, or a value cannot be stored.
        """
        translated = [_filters.translate(kwargs.pop("filters", None)) or None]
        if isinstance(filter, MetadataFilters):
            translated, filter = [*translated, _filters.translate(filter)], None
        chosen = self._keywords.for_update(self._collection, {"filter": filter, **kwargs})
        filter = all_of(*translated, _filters.with_source_keys(chosen, itertools.count()))
        return self._collection.update(ids, filter=filter, metadata=metadata, remove=remove)

    def _restriction(self, keywords: dict[str, Any], known: Sequence[str] = ()) -> Any:
        return _filters.with_source_keys(
            self._keywords.restriction(self._collection, keywords, known), itertools.count()
        )

    def clear(self) -> None:
        """Delete every node. The side stores stay."""
        self._collection.clear()

    def get_nodes(
        self, node_ids: list[str] | None = None, filters: MetadataFilters | None = None
    ) -> list[BaseNode]:
        """Return the nodes that meet both conditions, with their embeddings, in the order asked.

        Raises:
            InvalidArgumentError: A filter is not valid.
        """
        found = self._collection.get(node_ids, filter=_filters.translate(filters), vectors=True)
        return [_nodes.to_node(record) for record in found]

    def query(self, query: VectorStoreQuery, **kwargs: Any) -> VectorStoreQueryResult:
        """Answer in the default, `mmr`, `text_search`, `sparse` or `hybrid` mode.

        The keywords `filter`, `where`, `where_document` and `ids` narrow it further. With
        `group_by` and `group_size`, the top k counts groups.

        `filters`, `node_ids` and `doc_ids` must all hold, and an empty list restricts nothing.
        An empty question lists the matches, with score 1.

        default
            Gives `similarity_top_k` nodes, with the metric's scores.
        mmr
            Reads the keywords `mmr_threshold`, and `mmr_prefetch_k` or `mmr_prefetch_factor`.
        text_search, sparse
            Give `sparse_top_k` nodes, or else `similarity_top_k`, by BM25.
        hybrid
            `alpha` is the vectors' weight. `similarity_top_k` counts the vectors' candidates,
            `sparse_top_k` the keywords', and `hybrid_top_k` the results. Given alone,
            `similarity_top_k` counts the results. Scores are in [0, 1].

        Raises:
            InvalidArgumentError: The mode is another; the default mode gets a text but no
                embedding; or a filter or a keyword is refused.
        """
        query = _tracked_ids.marked(query)
        if query.mode not in _MODES:
            names = ", ".join(mode.value for mode in _MODES)
            raise InvalidArgumentError(f"query mode {query.mode!r} is not one of {names}")
        filter = all_of(
            _filters.translate(query.filters) or None,
            _on_node_ids(query.node_ids),
            _filters.from_sources(query.doc_ids) if query.doc_ids else None,
            self._restriction(kwargs, _QUERY_KEYWORDS) if kwargs else None,
        )
        k = query.similarity_top_k or self._collection.count()
        how = _search_arguments(query, k, kwargs)
        grouping = _filters.grouping(kwargs) if kwargs else {}
        if how["vector"] is None and not how.get("text"):  # A question that is only a filter.
            if grouping:
                raise InvalidArgumentError("group_by needs a query with an embedding or a text")
            listed = self._collection.get(filter=filter, limit=how["k"])
            nodes, scores = [_nodes.to_node(record) for record in listed], [1.0] * len(listed)
        else:
            hits = self._collection.search(filter=filter, **how, **grouping)
            nodes, scores = [_nodes.to_node(hit) for hit in hits], [hit.score for hit in hits]
            if query.mode == VectorStoreQueryMode.HYBRID and "text" not in how:
                scores = list(map(self._collection.relevance, scores))  # In [0, 1] all the same.
        return VectorStoreQueryResult(nodes, scores, [node.node_id for node in nodes])

    def persist(self, persist_path: str, fs: Any = None) -> None:
        """Write a pointer to the store's folder. One in memory is copied beside `persist_path`.

        Put the store's folder inside the persist folder to move the two together. Loading a context
        without `vector_store=` then fails with a `JSONDecodeError`, on purpose: the alternative is
        a silently empty store.

        Raises:
            InvalidArgumentError: `fs` is not the local file system.
        """
        _persistence.write(self._collection, persist_path, fs)

    @classmethod
    def from_persist_path(cls, persist_path: str, fs: Any = None, **options: Any) -> Self:
        """Open the store that `persist` saved. From then on each write is saved at once.

        Raises:
            StorageError: No store was persisted there, or its folder is gone.
            CorruptionError: Another kind of vector store wrote the file.
        """
        return cls(_persistence.read(persist_path, fs), **options)

    @classmethod
    def from_persist_dir(
        cls,
        persist_dir: str | os.PathLike[str] = "./storage",
        fs: Any = None,
        *,
        namespace: str = "default",
        **options: Any,
    ) -> Self:
        """Open the store that `StorageContext.persist(persist_dir)` saved.

        Raises:
            StorageError: No store was persisted there, or its folder is gone.
            CorruptionError: Another kind of vector store wrote the file.
        """
        pointer = Path(persist_dir) / f"{namespace}{_persistence.FILE_SUFFIX}"
        return cls.from_persist_path(str(pointer), fs, **options)

    @classmethod
    def from_namespaced_persist_dir(
        cls, persist_dir: str | os.PathLike[str] = "./storage", fs: Any = None, **options: Any
    ) -> dict[str, BasePydanticVectorStore]:
        """Open every vector store saved there, for `StorageContext.from_defaults(vector_stores=)`.

        LlamaIndex's own, such as the one for images, come back as `SimpleVectorStore` objects.

        Raises:
            StorageError: No store was persisted there.
        """
        return {
            namespace: cls.from_persist_path(str(file), **options)
            if _persistence.is_pointer(file)
            else SimpleVectorStore.from_persist_path(str(file))
            for namespace, file in _persistence.namespaces(persist_dir, fs).items()
        }

    @classmethod
    def from_store(
        cls,
        other: "str | os.PathLike[str] | StorageContext | VectorStoreIndex | LVQVectorStore",
        *,
        path: str | os.PathLike[str] | None = None,
        embed_model: BaseEmbedding | None = None,
        embed_again: bool = False,
        **options: Any,
    ) -> Self:
        """Copy a default index's nodes and embeddings: from its persist folder, or from itself.

        With `embed_again`, the nodes are embedded by `embed_model` instead. It then also takes an
        LVQVectorStore, its folder or its index, and copies the side stores too. A second run
        follows what has changed, and embeds nothing else.

        A node is embedded as on insertion, with its metadata that is not excluded. A kill costs
        at most one of the model's batches. The ingestion cache is not copied.

        Raises:
            InvalidArgumentError: `other` is of another kind, or `embed_model` comes without
                `embed_again`. A move is also refused where
                `langchain_lvq.LVQVectorStore.from_store` refuses it.
        """
        if embed_again:
            model = _moving_in.model_of(embed_model)
            with _moving_in.for_embedding_again(other) as source:
                move = Move(source, model, options | {"path": path})
                return move.into(lambda **taken: cls(path, **options, **taken))
        if embed_model is not None:
            raise InvalidArgumentError("embed_model= is only used with embed_again=True")
        context = _moving_in.storage_of(other)
        store = cls(
            path, **(options if "collection" in options else {"metric": "cosine", **options})
        )
        for nodes in _moving_in.embedded_nodes(context):
            store.add(nodes)
        return store

    # The base class's async methods would run on the event loop.

    async def async_add(self, nodes: Sequence[BaseNode], **kwargs: Any) -> list[str]:
        """The async form of `add`."""
        return await asyncio.to_thread(self.add, nodes, **kwargs)

    async def adelete(self, ref_doc_id: str, **delete_kwargs: Any) -> None:
        """The async form of `delete`."""
        await asyncio.to_thread(self.delete, ref_doc_id, **delete_kwargs)

    async def adelete_nodes(
        self,
        node_ids: list[str] | None = None,
        filters: MetadataFilters | None = None,
        **delete_kwargs: Any,
    ) -> None:
        """The async form of `delete_nodes`."""
        await asyncio.to_thread(self.delete_nodes, node_ids, filters, **delete_kwargs)

    async def aupdate_metadata(
        self,
        ids: Iterable[str] | None = None,
        metadata: Mapping[str, Any] | None = None,
        **kwargs: Any,
    ) -> int:
        """The async form of `update_metadata`."""
        return await asyncio.to_thread(self.update_metadata, ids, metadata, **kwargs)

    @classmethod
    async def afrom_store(cls, other: Any, **options: Any) -> Self:
        """The async form of `from_store`."""
        return await asyncio.to_thread(cls.from_store, other, **options)

    async def aclear(self) -> None:
        """The async form of `clear`."""
        await asyncio.to_thread(self.clear)

    async def aget_nodes(
        self, node_ids: list[str] | None = None, filters: MetadataFilters | None = None
    ) -> list[BaseNode]:
        """The async form of `get_nodes`."""
        return await asyncio.to_thread(self.get_nodes, node_ids, filters)

    async def aquery(self, query: VectorStoreQuery, **kwargs: Any) -> VectorStoreQueryResult:
        """The async form of `query`."""
        return await asyncio.to_thread(self.query, _tracked_ids.marked(query), **kwargs)

    # The base class would drop the collection silently; the collection knows how to be copied.

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (type(self), self._collection, self.stores_text, self.is_embedding_query)

    def __deepcopy__(self, memo: dict[int, Any] | None = None) -> Self:
        collection = copy.deepcopy(self._collection, memo)
        return _restore(type(self), collection, self.stores_text, self.is_embedding_query)  # type: ignore[no-any-return]


def _restore(
    kind: Any, collection: BaseCollection, stores_text: bool, is_embedding_query: bool
) -> Any:
    return kind(
        collection=collection, stores_text=stores_text, is_embedding_query=is_embedding_query
    )


def _on_node_ids(node_ids: list[str] | None) -> Filter | None:
    if isinstance(node_ids, _tracked_ids.TrackedIds) and node_ids.stands_for_all():
        return {"$id": {"$nin": node_ids.later}} if node_ids.later else None
    return {"$id": {"$in": node_ids}} if node_ids else None  # Retrievers pass [] for all.


def _search_arguments(query: VectorStoreQuery, k: int, extra: dict[str, Any]) -> dict[str, Any]:
    vector, text = query.query_embedding, (query.query_str or "").strip()
    if query.mode in _TEXT_MODES:
        return {"vector": None, "text": text, "k": query.sparse_top_k or k}
    if query.mode == VectorStoreQueryMode.HYBRID:
        how: dict[str, Any] = {"vector": vector, "k": query.hybrid_top_k or k}
        if text:
            how |= {"text": text, "alpha": query.alpha}
        if text and (query.sparse_top_k or query.hybrid_top_k):  # Then k is the vectors' share.
            how |= {"fetch_k": k, "text_k": query.sparse_top_k or k}
        return how
    if query.mode == VectorStoreQueryMode.MMR:
        weights = (extra.get("mmr_threshold"), query.mmr_threshold, 0.5)
        fetch = extra.get("mmr_prefetch_k") or int(k * (extra.get("mmr_prefetch_factor") or 4))
        weight = next(weight for weight in weights if weight is not None)
        return {"vector": vector, "k": k, "mmr": weight, "fetch_k": fetch}
    if vector is None and text:
        raise InvalidArgumentError("the query has text but no embedding; use mode text_search")
    return {"vector": vector, "k": k}

"""The LangChain vector store: the ways to make one, and the calls of FAISS and Chroma."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, Self

from langchain_core.documents import Document
from langchain_core.embeddings import Embeddings
from langchain_core.runnables.config import run_in_executor
from langchain_core.vectorstores import VectorStore

from langchain_lvq import _chroma, _embedding, _faiss, _moving_in
from langchain_lvq._documents import (
    Metadatas,
    Vector,
    listed,
    read_documents,
    read_texts,
    to_document,
)
from langchain_lvq._habits import LENGTHS_CHECKED, Habits, Origin
from langchain_lvq._searches import Searches
from langchain_lvq._writes import Writes
from lvqstore import BaseCollection, Collection, InvalidArgumentError
from lvqstore.adapters import (
    HOW_TO_MOVE,
    KeywordReader,
    Move,
    PendingBatch,
    Source,
    delete_collection,
    introduce_model,
    open_collection,
    reset_collection,
    take_options,
    warn,
)

Folder = str | os.PathLike[str]

_KEYWORD_OPTIONS = ("language", "keyword_fields", "alpha")


def _is_ours(options: Mapping[str, Any]) -> bool:
    """Whether they were written for this store: neither FAISS nor Chroma takes these."""
    return any(options.get(name) is not None for name in ("path", "collection", "metric"))


class LVQVectorStore(Writes, Searches):
    """A LangChain vector store in a folder, or in memory.

    ::

        store = LVQVectorStore(embeddings, path="my-store")
        store.add_texts(["Owls hunt at night."], [{"year": 2024}], ids=["owls"])
        store.similarity_search("nocturnal birds", k=1, filter={"year": {"$gte": 2020}})
        store.as_retriever(search_type="hybrid").invoke("owls")
        store.delete(["owls"])

    Writes are durable when they return, and every method is thread-safe. A higher score is always
    closer. On a search, `score_threshold=` is the least score to keep. Searches and deletes also
    take `where=`, `where_document=` and `ids=`; other stores' restricting keywords raise.
    Async forms embed with `aembed_query` or `aembed_documents`, and work off the event loop.

    An empty store takes the model's name from its `model_name`, `model` or `model_id`. Opening a
    filled one with another model gives a warning.

    Every method may raise what `lvqstore.BaseCollection` lists, and whatever the model raises.

    Args:
        embedding: The model that embeds texts and queries. Or, as for Chroma, a collection's name.
        embedding_function: Chroma's name for `embedding`. With it, or any other of Chroma's
            arguments, a new store's metric is `l2`, as there.
        persist_directory: Chroma's name for `path`.
        path: The store's folder, created if need be. None keeps the store in memory.
        collection: An open collection to use instead of a path.
        relevance_score_fn: Replaces the mapping from scores to relevance in [0, 1]. One that falls
            as its argument grows is given a distance, with a warning.
        **options: For `lvqstore.Collection`: `metric`, `encoding`, `read_only` and the rest. Also
            Chroma's `collection_name` and `collection_metadata`, and FAISS's `distance_strategy`.
            Of `collection_metadata` and `collection_configuration` only the space is read, and of
            `client_settings` only the folder. FAISS's `normalize_L2` gives `cosine`.

    Raises:
        InvalidArgumentError: There is no model, and no argument of Chroma's; two arguments name the
            same thing; or one is for a Chroma server. Also as for `lvqstore.Collection`.
        StorageError: `create_collection_if_not_exists` is false, and there is no such collection.
    """

    def __init__(
        self,
        embedding: Embeddings | str | None = None,
        embedding_function: Embeddings | None = None,
        persist_directory: Folder | None = None,
        *,
        path: Folder | None = None,
        collection: BaseCollection | None = None,
        relevance_score_fn: Callable[[float], float] | None = None,
        **options: Any,
    ) -> None:
        if isinstance(embedding, str) and embedding_function is not None:
            embedding, options = None, {"collection_name": embedding, **options}
        if embedding is not None and embedding_function is not None:
            raise InvalidArgumentError("give embedding= or embedding_function=; not both")
        model: Any = embedding_function if embedding is None else embedding
        is_ours = _is_ours(options | {"path": path, "collection": collection})
        is_faiss = _faiss.take_options(options, warns=not is_ours)
        chroma = _chroma.take_options(options, persist_directory)
        if not hasattr(model, "embed_query") and not (model is None and chroma.is_asked):
            raise InvalidArgumentError(f"embedding must be an Embeddings, not {model!r:.80}")
        if path is not None and chroma.path is not None:
            raise InvalidArgumentError("give path= or persist_directory=; not both")
        is_chroma = chroma.is_asked or embedding_function is not None
        self._embedding: Embeddings = _embedding.NoModel() if model is None else model
        self._name = chroma.name
        self._records = open_collection(
            chroma.path if path is None else path,
            collection,
            options,
            name=chroma.name,
            new_metric="l2" if is_chroma else None,
            create=chroma.create,
        )
        name = _embedding.model_name(model)
        self._model = introduce_model(self._records, name, is_own=collection is None)
        self._keywords = KeywordReader()
        peer = Origin.CHROMA if is_chroma else Origin.FAISS if is_faiss else Origin.OURS
        origin = Origin.OURS if is_ours else peer
        self._habits = Habits(origin, self._records.metric, has_metric="metric" in options)
        if self._habits.origin is Origin.CHROMA and self._records.path is None:
            _chroma.note_in_memory(chroma.name)
        self._relevance_score_fn = relevance_score_fn and self._habits.adapted(
            relevance_score_fn, self._records.metric
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        later = {"_name": None, "_model": None, "_keywords": KeywordReader(), "_habits": Habits()}
        self.__dict__.update(later | state)
        if "_collection" in state:  # Its name in pickles of the first release.
            self._records = self.__dict__.pop("_collection")

    @classmethod
    def _create(cls, embedding: Embeddings, options: dict[str, Any]) -> Self:
        """For the factories, which every store has."""
        store = cls(embedding, **options)
        if store._habits.origin is Origin.OURS and not _is_ours(options):
            store._habits.origin = Origin.ANY
        return store

    @property
    def embeddings(self) -> Embeddings:
        """The model that embeds texts and queries."""
        return self._embedding

    @property
    def collection(self) -> BaseCollection:
        """The collection that holds the records: for `stats`, `distinct`, `backup` and the rest."""
        return self._records

    # Creating a store with its contents. Other keywords go to the constructor.

    @classmethod
    def from_texts(
        cls,
        texts: Iterable[str],
        embedding: Embeddings,
        metadatas: Metadatas | None = None,
        ids: Iterable[Any] | None = None,
        **kwargs: Any,
    ) -> Self:
        """Open or create a store, and add the texts. Other keywords go to the constructor.

        Raises:
            InvalidArgumentError: As for the constructor, and for `add_texts`.
        """
        store = cls._create(embedding, kwargs)
        store.add_texts(texts, metadatas, ids=ids)
        return store

    @classmethod
    async def afrom_texts(
        cls,
        texts: Iterable[str],
        embedding: Embeddings,
        metadatas: Metadatas | None = None,
        ids: Iterable[Any] | None = None,
        **kwargs: Any,
    ) -> Self:
        """The async form of `from_texts`."""
        store = await run_in_executor(None, lambda: cls._create(embedding, kwargs))
        await store.aadd_texts(texts, metadatas, ids=ids)
        return store

    @classmethod
    def from_documents(
        cls,
        documents: Iterable[Document],
        embedding: Embeddings,
        ids: Iterable[Any] | None = None,
        **kwargs: Any,
    ) -> Self:
        """As `from_texts`, for documents.

        Raises:
            InvalidArgumentError: As for the constructor, and for `add_texts`.
        """
        texts, metadatas, ids = read_documents(documents, ids)
        return cls.from_texts(texts, embedding, metadatas, ids=ids, **kwargs)

    @classmethod
    async def afrom_documents(
        cls,
        documents: Iterable[Document],
        embedding: Embeddings,
        ids: Iterable[Any] | None = None,
        **kwargs: Any,
    ) -> Self:
        """The async form of `from_documents`."""
        texts, metadatas, ids = read_documents(documents, ids)
        return await cls.afrom_texts(texts, embedding, metadatas, ids=ids, **kwargs)

    @classmethod
    def from_embeddings(
        cls,
        text_embeddings: Iterable[tuple[str, Vector]],
        embedding: Embeddings,
        metadatas: Metadatas | None = None,
        ids: Iterable[Any] | None = None,
        **kwargs: Any,
    ) -> Self:
        """Open or create a store, and add (text, vector) pairs without embedding.

        Raises:
            InvalidArgumentError: As for the constructor, and for `add_texts`.
        """
        store = cls._create(embedding, kwargs)
        store.add_embeddings(text_embeddings, metadatas, ids)
        return store

    @classmethod
    async def afrom_embeddings(
        cls,
        text_embeddings: Iterable[tuple[str, Vector]],
        embedding: Embeddings,
        metadatas: Metadatas | None = None,
        ids: Iterable[Any] | None = None,
        **kwargs: Any,
    ) -> Self:
        """The async form of `from_embeddings`."""
        create = partial(cls.from_embeddings, text_embeddings, embedding, metadatas, ids, **kwargs)
        return await run_in_executor(None, create)

    @classmethod
    def from_store(
        cls,
        other: VectorStore,
        *,
        embedding: Embeddings | None = None,
        embed_again: bool = False,
        **kwargs: Any,
    ) -> Self:
        """Copy a FAISS, Chroma, in-memory or other lvqstore store, with its metric and vectors.

        If it is cut short, run it again. Another lvqstore also gives its options for keywords.

        With `embed_again`, the texts are embedded by `embedding` instead, and another lvqstore
        gives its side stores too. A second run follows what has changed, and embeds nothing else.

        A kill costs at most one batch of 128 texts. Options that you leave out are the old
        store's, but for its dimension, its model's name and its `alpha`. If the model has no
        name, a second run may embed one stored text again to recognise it; `embedding_model=`
        spares that.

        Raises:
            InvalidArgumentError: The other store is of another kind. With `embed_again`, before
                anything is embedded: a record has no text; the target is the old store, or holds
                records that this move did not write; the old store has been emptied or replaced
                since the last run; or that run had another model.
        """
        if embed_again:
            return cls._moved(other, embedding, kwargs)
        if isinstance(other, LVQVectorStore):
            metric = other.collection.metric
        else:
            metric = _moving_in.metric_of(other)
        embedding = embedding or other.embeddings
        if embedding is None:
            raise InvalidArgumentError("the other store has no Embeddings; pass embedding=")
        store = cls(
            embedding, **(kwargs if "collection" in kwargs else {"metric": metric, **kwargs})
        )
        if isinstance(other, LVQVectorStore) and "collection" not in kwargs:
            take_options(store.collection, other.collection, _KEYWORD_OPTIONS, kwargs)
        store.merge_from(other)
        return store

    @classmethod
    async def afrom_store(cls, other: VectorStore, **kwargs: Any) -> Self:
        """The async form of `from_store`."""
        return await run_in_executor(None, partial(cls.from_store, other, **kwargs))

    @classmethod
    def _moved(cls, old: VectorStore, embedding: Embeddings | None, kwargs: dict[str, Any]) -> Self:
        if isinstance(old, LVQVectorStore):
            source = Source.of(old.collection)
        else:
            source = _moving_in.for_embedding_again(old)
        place = {"path": kwargs.get("path") or kwargs.get("persist_directory")}
        move = Move(source, _embedding.for_moving(embedding), kwargs | place)
        return move.into(partial(cls, embedding, **kwargs))

    def merge_from(self, target: VectorStore) -> None:
        """Upsert all of another store, which is left as it is. Another model gives a warning.

        Raises:
            InvalidArgumentError: The other store is of a kind that `from_store` does not take, or
                has another dimension.
        """
        self._habits.check_write()
        made_by = _embedding.model_name(getattr(target, "embeddings", None))
        if isinstance(target, LVQVectorStore):
            made_by = target.collection.stats()["embedding_model"]
        if made_by and self._model and made_by != self._model:
            warn(
                f"the copied vectors were made by {made_by!r}, but this store embeds with "
                f"{self._model!r}; vectors of different models do not compare. {HOW_TO_MOVE}"
            )
        if isinstance(target, LVQVectorStore):
            self._records.copy_from(target.collection)
            copied = target.collection.get(limit=LENGTHS_CHECKED, vectors=True)
            self._habits.check_lengths([record.vector for record in copied])
        else:
            for ids, texts, metadatas, vectors in _moving_in.batches(target):
                batch = read_texts(texts, metadatas, ids)
                pending = PendingBatch(self._records, batch.ids, batch.texts, batch.metadatas)
                pending.store(vectors, made_by or self._model)
                self._habits.check_lengths(vectors)

    def get_by_ids(self, ids: Sequence[str], /) -> list[Document]:
        """Return the documents in the order asked, skipping unknown ids.

        Raises:
            InvalidArgumentError: `ids` is not a list of ids.
        """
        return [to_document(record) for record in self._records.get(listed("ids", ids))]

    # FAISS's habits.

    def save_local(self, folder_path: Folder, index_name: str = "index") -> None:
        """Save a copy at `folder_path/index_name.lvqstore`, replacing an earlier one.

        Raises:
            InvalidArgumentError: The store is sharded.
        """
        if not isinstance(self._records, Collection):
            raise InvalidArgumentError("a sharded store is saved with collection.backup(path)")
        self._records.backup(_faiss.saved_at(folder_path, index_name), overwrite=True)

    @classmethod
    def load_local(
        cls,
        folder_path: Folder,
        embeddings: Embeddings,
        index_name: str = "index",
        *,
        allow_dangerous_deserialization: bool = False,
        io_flags: int = 0,
        **kwargs: Any,
    ) -> Self:
        """Open what `save_local` wrote, in place: later writes are saved at once.

        Nothing is unpickled, so FAISS's two flags are accepted and have no effect.

        It does not read FAISS's own files: use `from_store` for those.

        Raises:
            StorageError: Nothing was saved there under that name.
        """
        store = cls(embeddings, path=_faiss.find_saved(folder_path, index_name), **kwargs)
        if not _is_ours(kwargs):
            store._habits.origin, store._habits.is_loaded_copy = Origin.FAISS, True
        return store

    # Chroma's habits.

    @property
    def _collection(self) -> _chroma.CollectionView:
        return _chroma.CollectionView(self._records, self._name, self._keywords)

    def get(
        self,
        ids: str | Iterable[str] | None = None,
        where: Mapping[str, Any] | None = None,
        limit: int | None = None,
        offset: int | None = None,
        where_document: Mapping[str, Any] | None = None,
        include: Iterable[str] | None = None,
        **kwargs: Any,
    ) -> dict[str, Any]:
        """Return lists of `ids`, `documents` and `metadatas`; or of what `include` names.

        This is Chroma's call. Records come in the order of `ids`, or else of their last write.
        `ids=[]` finds none.

        Raises:
            InvalidArgumentError: A condition, or a name in `include`, is not valid.
        """
        return self._collection.get(ids, where, limit, offset, where_document, include, **kwargs)

    def update_document(self, document_id: str, document: Document) -> None:
        """As `update_documents`, for one."""
        self.update_documents([document_id], [document])

    def update_documents(self, ids: Iterable[str], documents: Iterable[Document]) -> None:
        """Replace the texts, and merge the metadata in. None removes a key.

        Only texts that change are embedded, and an unknown id gives a warning. This reads and then
        writes, so of two updates at once, one wins whole. `update_metadata` keeps both.

        Raises:
            InvalidArgumentError: As for `add_documents`.
        """
        batch, vectors = _chroma.updated(self._records, read_documents(documents, ids))
        pending = PendingBatch(self._records, batch.ids, batch.texts, batch.metadatas)
        pending.store(self._completed(batch.texts, vectors), self._model)

    def reset_collection(self) -> None:
        """Delete every document. The next ones may come from another model, of any dimension."""
        reset_collection(self._records)

    def delete_collection(self) -> None:
        """As `reset_collection`, and the next to open it may choose its options anew.

        The folder stays, and so this store can still be used.

        A sharded store is only cleared.
        """
        delete_collection(self._records)
        if self._records.path is None:
            _chroma.forget_in_memory(self._name)

    def persist(self) -> None:
        """For scripts from before Chroma saved by itself. Every write is saved already."""

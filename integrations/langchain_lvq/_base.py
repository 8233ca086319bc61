"""The state of a LangChain store, and its writes and look-ups."""

import os
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self

from langchain_core.documents import Document
from langchain_core.embeddings import Embeddings
from langchain_core.runnables.config import run_in_executor
from langchain_core.vectorstores import VectorStore

from lvqstore import BaseCollection, Collection, Filter, Hit, InvalidArgumentError, Record

Metadatas = Iterable[Mapping[str, Any] | None]


_STRATEGIES = {
    "COSINE": "cosine",
    "EUCLIDEAN_DISTANCE": "l2",
    "MAX_INNER_PRODUCT": "dot",
    "DOT_PRODUCT": "dot",
}


_BLANK_DOCUMENT = Document("", id="", metadata={}).__getstate__()


def to_document(record: Record | Hit) -> Document:
    """Made as unpickling makes one: the fields are valid, and checking them again is slow."""
    fields = {"id": record.id, "metadata": record.metadata, "page_content": record.text or ""}
    state = _BLANK_DOCUMENT.copy()
    state["__dict__"] = state["__dict__"] | fields
    state["__pydantic_fields_set__"] = set(fields)
    document = Document.__new__(Document)
    document.__setstate__(state)
    return document


def refuse_foreign_filters(keywords: Mapping[str, Any]) -> None:
    """Unknown keywords must be tolerated, but ignoring another store's filter would leak data."""
    for name in ("where", "where_document", "filters", "pre_filter"):
        if keywords.get(name):
            raise InvalidArgumentError(f"{name}= is another store's keyword; here it is filter=")


def _listed(name: str, values: Iterable[Any], length: int | None = None) -> list[Any]:
    if isinstance(values, str | bytes | Mapping | Document) or not isinstance(values, Iterable):
        raise InvalidArgumentError(f"{name} must be a list, not a single {type(values).__name__}")
    listed = list(values)
    if length is not None and len(listed) != length:
        raise InvalidArgumentError(f"got {length} texts but {len(listed)} {name}")
    return listed


class _Batch:
    """Texts read once, with their lengths checked before any embedding is paid for."""

    def __init__(
        self, texts: Iterable[str], metadatas: Metadatas | None, ids: Iterable[Any] | None
    ) -> None:
        self.texts = _listed("texts", texts)
        count = len(self.texts)
        for row, text in enumerate(self.texts):
            if not isinstance(text, str):
                raise InvalidArgumentError(f"text {row} must be str, not {type(text).__name__}")
        self.metadatas = None if metadatas is None else _listed("metadatas", metadatas, count)
        given = [None] * count if ids is None else _listed("ids", ids, count)
        self.ids = [uuid.uuid4() if id_ is None or id_ == "" else id_ for id_ in given]

    @classmethod
    def of(cls, documents: Iterable[Document], ids: Iterable[Any] | None) -> "_Batch":
        listed = _listed("documents", documents)
        given = [None] * len(listed) if ids is None else _listed("ids", ids, len(listed))
        return cls(
            [document.page_content for document in listed],
            [document.metadata for document in listed],
            [d.id if id_ is None else id_ for d, id_ in zip(listed, given, strict=True)],
        )

    def store(self, collection: BaseCollection, vectors: Any) -> list[str]:
        collection.upsert(self.ids, vectors, self.texts, self.metadatas)
        return [id_ if isinstance(id_, str) else str(id_) for id_ in self.ids]


def _model_name(embedding: Embeddings) -> str | None:
    inner = getattr(embedding, "underlying_embeddings", embedding)  # Looks through a cache.
    names = (getattr(inner, attribute, None) for attribute in ("model_name", "model", "model_id"))
    return next((name for name in names if isinstance(name, str) and name), None)


def _with_faiss_options(options: dict[str, Any]) -> dict[str, Any]:
    """Turn `distance_strategy` and `normalize_L2` into a metric."""
    strategy, normalized = (
        options.pop("distance_strategy", None),
        options.pop("normalize_L2", False),
    )
    if strategy is None and not normalized:
        return options
    name = str(getattr(strategy, "value", strategy or "COSINE")).upper()
    if name not in _STRATEGIES:
        raise InvalidArgumentError(f"distance_strategy must be one of {', '.join(_STRATEGIES)}")
    metric = "cosine" if normalized else _STRATEGIES[name]
    if options.setdefault("metric", metric) != metric:
        raise InvalidArgumentError(f"metric={options['metric']!r} contradicts {name}")
    return options


class StoreBase(VectorStore):
    def __init__(
        self,
        embedding: Embeddings,
        *,
        path: str | os.PathLike[str] | None = None,
        collection: BaseCollection | None = None,
        relevance_score_fn: Callable[[float], float] | None = None,
        **options: Any,
    ) -> None:
        if not hasattr(embedding, "embed_query"):
            raise InvalidArgumentError(f"embedding must be an Embeddings, not {embedding!r:.80}")
        options = _with_faiss_options(options)
        if collection is None:
            collection = Collection(path, **{"embedding_model": _model_name(embedding), **options})
        elif path is not None or options:
            raise InvalidArgumentError("give either collection=, or a path and options; not both")
        self._embedding = embedding
        self._collection = collection
        self._relevance_score_fn = relevance_score_fn

    @property
    def embeddings(self) -> Embeddings:
        return self._embedding

    @property
    def collection(self) -> BaseCollection:
        return self._collection

    @classmethod
    def from_texts(
        cls,
        texts: Iterable[str],
        embedding: Embeddings,
        metadatas: Metadatas | None = None,
        *,
        ids: Iterable[Any] | None = None,
        **kwargs: Any,
    ) -> Self:
        """Open or create a store, and add the texts. Other keywords go to the constructor."""
        store = cls(embedding, **kwargs)
        store.add_texts(texts, metadatas, ids=ids)
        return store

    @classmethod
    async def afrom_texts(
        cls,
        texts: Iterable[str],
        embedding: Embeddings,
        metadatas: Metadatas | None = None,
        *,
        ids: Iterable[Any] | None = None,
        **kwargs: Any,
    ) -> Self:
        store = await run_in_executor(None, lambda: cls(embedding, **kwargs))
        await store.aadd_texts(texts, metadatas, ids=ids)
        return store

    @classmethod
    def from_documents(
        cls, documents: Iterable[Document], embedding: Embeddings, **kwargs: Any
    ) -> Self:
        batch = _Batch.of(documents, kwargs.pop("ids", None))
        return cls.from_texts(batch.texts, embedding, batch.metadatas, ids=batch.ids, **kwargs)

    @classmethod
    async def afrom_documents(
        cls, documents: Iterable[Document], embedding: Embeddings, **kwargs: Any
    ) -> Self:
        batch = _Batch.of(documents, kwargs.pop("ids", None))
        return await cls.afrom_texts(
            batch.texts, embedding, batch.metadatas, ids=batch.ids, **kwargs
        )

    def add_texts(
        self,
        texts: Iterable[str],
        metadatas: Metadatas | None = None,
        *,
        ids: Iterable[Any] | None = None,
        **kwargs: Any,
    ) -> list[str]:
        """Embed and store texts in one transaction. A known id is replaced; a missing one made."""
        return self._add(_Batch(texts, metadatas, ids))

    async def aadd_texts(
        self,
        texts: Iterable[str],
        metadatas: Metadatas | None = None,
        *,
        ids: Iterable[Any] | None = None,
        **kwargs: Any,
    ) -> list[str]:
        return await self._aadd(_Batch(texts, metadatas, ids))

    def add_documents(self, documents: Iterable[Document], **kwargs: Any) -> list[str]:
        """As `add_texts`. An id comes from `ids=`, or else the document, or else is made."""
        return self._add(_Batch.of(documents, kwargs.get("ids")))

    async def aadd_documents(self, documents: Iterable[Document], **kwargs: Any) -> list[str]:
        return await self._aadd(_Batch.of(documents, kwargs.get("ids")))

    def add_embeddings(
        self,
        text_embeddings: Iterable[tuple[str, Sequence[float]]],
        metadatas: Metadatas | None = None,
        ids: Iterable[Any] | None = None,
        **kwargs: Any,
    ) -> list[str]:
        """Store (text, vector) pairs without embedding."""
        pairs = _listed("text_embeddings", text_embeddings)
        batch = _Batch([text for text, _ in pairs], metadatas, ids)
        return batch.store(self._collection, [vector for _, vector in pairs])

    def _add(self, batch: _Batch) -> list[str]:
        vectors = self._embedding.embed_documents(batch.texts) if batch.texts else []
        return batch.store(self._collection, vectors)

    async def _aadd(self, batch: _Batch) -> list[str]:
        vectors = await self._embedding.aembed_documents(batch.texts) if batch.texts else []
        return await run_in_executor(None, batch.store, self._collection, vectors)

    def delete(
        self, ids: Iterable[Any] | None = None, *, filter: Filter | None = None, **kwargs: Any
    ) -> bool:
        """Delete by id, by filter, or what meets both. With neither it raises."""
        refuse_foreign_filters(kwargs)
        self._collection.delete(ids, filter=filter)
        return True

    def get_by_ids(self, ids: Sequence[str], /) -> list[Document]:
        """Return the documents in the order asked, skipping unknown ids."""
        return [to_document(record) for record in self._collection.get(_listed("ids", ids))]

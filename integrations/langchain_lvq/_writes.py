"""The writes of the LangChain vector store."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

from langchain_core.documents import Document
from langchain_core.runnables.config import run_in_executor

from langchain_lvq import _embedding
from langchain_lvq._base import StoreBase
from langchain_lvq._documents import Metadatas, Texts, Vector, listed, read_documents, read_texts
from lvqstore import Filter, InvalidArgumentError
from lvqstore.adapters import PendingBatch, all_of, is_width_in_doubt, require_width

_ADD_KEYWORDS = ("batch_size", "current_time")  # LangChain's indexing and retrievers pass these.


class Writes(StoreBase):
    _is_width_known = False  # Its model has given vectors that the store took.

    def add_texts(
        self,
        texts: Iterable[str],
        metadatas: Metadatas | None = None,
        ids: Iterable[Any] | None = None,
        **kwargs: Any,
    ) -> list[str]:
        """Embed and store texts in one transaction, and return their ids.

        A known id is replaced, and a missing one is generated. An id that comes twice gives a
        warning, and the last is kept. The ids and the metadata are checked before anything is
        embedded. On a terminal, 200 texts or more show a progress bar.

        Raises:
            InvalidArgumentError: An id or a metadata value is refused, the lists differ in length,
                or the model's vectors have another dimension than the stored ones. Nothing is
                stored.
        """
        return self._add(read_texts(texts, metadatas, ids), kwargs)

    async def aadd_texts(
        self,
        texts: Iterable[str],
        metadatas: Metadatas | None = None,
        ids: Iterable[Any] | None = None,
        **kwargs: Any,
    ) -> list[str]:
        """The async form of `add_texts`."""
        return await self._aadd(read_texts(texts, metadatas, ids), kwargs)

    def add_documents(
        self, documents: Iterable[Document], *, ids: Iterable[Any] | None = None, **kwargs: Any
    ) -> list[str]:
        """As `add_texts`. An id comes from `ids=`, or else the document, or else is made.

        Raises:
            InvalidArgumentError: As for `add_texts`; or an item is not a Document.
        """
        return self._add(read_documents(documents, ids), kwargs)

    async def aadd_documents(
        self, documents: Iterable[Document], *, ids: Iterable[Any] | None = None, **kwargs: Any
    ) -> list[str]:
        """The async form of `add_documents`."""
        return await self._aadd(read_documents(documents, ids), kwargs)

    def add_embeddings(
        self,
        text_embeddings: Iterable[tuple[str, Vector]] | None = None,
        metadatas: Metadatas | None = None,
        ids: Iterable[Any] | None = None,
        *,
        embeddings: Iterable[Vector | None] | None = None,
        texts: Iterable[str] | None = None,
        **kwargs: Any,
    ) -> list[str]:
        """Store (text, vector) pairs without embedding; or `embeddings`, with or without `texts`.

        In the second form, which is mem0's, a text defaults to the metadata's `data`, and one whose
        vector is None is embedded.

        Raises:
            InvalidArgumentError: As for `add_texts`; or both forms are given, or neither.
        """
        if text_embeddings is not None and embeddings is None and texts is None:
            pairs = listed("text_embeddings", text_embeddings)
            texts, vectors = [text for text, _ in pairs], [vector for _, vector in pairs]
        elif text_embeddings is None and embeddings is not None:
            vectors = listed("embeddings", embeddings)
        else:
            raise InvalidArgumentError("give (text, vector) pairs, or embeddings=; one of the two")
        if texts is None:
            metadatas = (
                [None] * len(vectors) if metadatas is None else listed("metadatas", metadatas)
            )
            texts = [str(m.get("data", "")) if isinstance(m, Mapping) else "" for m in metadatas]
        batch = read_texts(texts, metadatas, ids)
        pending = self._checked(batch, kwargs)
        if embeddings is not None:
            vectors = self._completed(batch.texts, listed("embeddings", vectors, len(batch.texts)))
        return self._stored(batch, pending, vectors)

    def _completed(self, texts: list[str], vectors: list[Any]) -> list[Any]:
        """Embed the texts whose vector is None."""
        made = iter(self._embed([t for t, row in zip(texts, vectors, strict=True) if row is None]))
        return [next(made) if row is None else row for row in vectors]

    def _embed(self, texts: list[str]) -> list[list[float]]:
        first = _embedding.embed(self._embedding, texts[: self._trial_size(texts)])
        self._require_width(first)
        return first + _embedding.embed(self._embedding, texts[len(first) :])

    async def _aembed(self, texts: list[str]) -> list[list[float]]:
        size = await run_in_executor(None, self._trial_size, texts)
        if first := await _embedding.aembed(self._embedding, texts[:size]):
            await run_in_executor(None, self._require_width, first)
        return first + await _embedding.aembed(self._embedding, texts[size:])

    def _trial_size(self, texts: list[str]) -> int:
        """Give how many texts to embed first: one shows a wrong width before all are paid for."""
        may_try = len(texts) > 1 and not self._is_width_known
        return int(may_try and is_width_in_doubt(self._records, self._model))

    def _require_width(self, vectors: list[list[float]]) -> None:
        if vectors:
            require_width(self._records, len(vectors[0]))

    def _checked(self, batch: Texts, keywords: Mapping[str, Any]) -> PendingBatch:
        self._keywords.ignore(keywords, _ADD_KEYWORDS)
        pending = PendingBatch(self._records, batch.ids, batch.texts, batch.metadatas)
        self._habits.check_write()
        self._habits.check_adding(self._records, batch.names, batch.metadatas)
        return pending

    def _stored(self, batch: Texts, pending: PendingBatch, vectors: list[Any]) -> list[str]:
        pending.store(vectors, self._model)
        self._habits.check_lengths(vectors)
        return batch.names

    def _add(self, batch: Texts, keywords: Mapping[str, Any]) -> list[str]:
        pending = self._checked(batch, keywords)
        ids = self._stored(batch, pending, self._embed(batch.texts))
        self._is_width_known |= bool(ids)
        return ids

    async def _aadd(self, batch: Texts, keywords: Mapping[str, Any]) -> list[str]:
        pending = await run_in_executor(None, self._checked, batch, keywords)
        vectors = await self._aembed(batch.texts)
        ids = await run_in_executor(None, self._stored, batch, pending, vectors)
        self._is_width_known |= bool(ids)
        return ids

    def update_metadata(
        self,
        ids: Iterable[Any] | None = None,
        metadata: Mapping[str, Any] | None = None,
        *,
        filter: Filter | None = None,
        remove: Iterable[str] | None = None,
        **kwargs: Any,
    ) -> int:
        """Set the keys of `metadata` and take out those in `remove`, without embedding.

        It chooses documents as `delete` does, and returns how many there were.

        `index()` still skips those documents afterwards.

        Raises:
            InvalidArgumentError: As for `delete`; or a value cannot be stored.
        """
        self._habits.check_write()
        filter = all_of(filter, self._keywords.for_update(self._records, kwargs))
        return self._records.update(ids, filter=filter, metadata=metadata, remove=remove)

    async def aupdate_metadata(
        self,
        ids: Iterable[Any] | None = None,
        metadata: Mapping[str, Any] | None = None,
        **kwargs: Any,
    ) -> int:
        """The async form of `update_metadata`."""
        return await run_in_executor(None, partial(self.update_metadata, ids, metadata, **kwargs))

    def delete(
        self, ids: Iterable[Any] | None = None, *, filter: Filter | None = None, **kwargs: Any
    ) -> bool:
        """Delete by id, by filter, or what meets both. Unknown ids are ignored.

        Raises:
            InvalidArgumentError: There are neither ids nor a filter: use `collection.clear()`. Or a
                filter or a keyword is refused.
        """
        self._habits.check_write()
        self._records.delete(
            ids, filter=all_of(filter, self._keywords.restriction(self._records, kwargs))
        )
        return True

"""Documents to records and back."""

import uuid
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from langchain_core.documents import Document

from lvqstore import Hit, InvalidArgumentError, Record
from lvqstore.adapters import ModelMaker, as_list

Metadatas = Iterable[Mapping[str, Any] | None]
Scored = list[tuple[Document, float]]
Vector = Sequence[float]

_make_document = ModelMaker(Document("")).make


def to_document(record: Record | Hit) -> Document:
    return _make_document(
        {"id": record.id, "metadata": record.metadata, "page_content": record.text or ""}
    )


def to_documents(hits: list[Hit]) -> list[Document]:
    return [to_document(hit) for hit in hits]


def with_scores(hits: list[Hit]) -> Scored:
    return [(to_document(hit), hit.score) for hit in hits]


def listed(name: str, values: Iterable[Any], length: int | None = None) -> list[Any]:
    if isinstance(values, Document):
        raise InvalidArgumentError(f"{name} must be a list, not a single Document")
    items = as_list(name, values)
    if length is not None and len(items) != length:
        raise InvalidArgumentError(f"got {length} texts but {len(items)} {name}")
    return items


class Texts(NamedTuple):
    """Lists of equal length, read once, with an id for every text."""

    texts: list[str]
    metadatas: list[Any] | None
    ids: list[Any]

    @property
    def names(self) -> list[str]:
        return [id_ if isinstance(id_, str) else str(id_) for id_ in self.ids]


def read_texts(
    texts: Iterable[str], metadatas: Metadatas | None, ids: Iterable[Any] | None
) -> Texts:
    contents = listed("texts", texts)
    for row, text in enumerate(contents):
        if not isinstance(text, str):
            raise InvalidArgumentError(f"text {row} must be str, not {type(text).__name__}")
    given = [None] * len(contents) if ids is None else listed("ids", ids, len(contents))
    return Texts(
        contents,
        None if metadatas is None else listed("metadatas", metadatas, len(contents)),
        [
            uuid.uuid4() if id_ is None or (isinstance(id_, str) and not id_) else id_
            for id_ in given
        ],
    )


def read_documents(documents: Iterable[Document], ids: Iterable[Any] | None) -> Texts:
    items = listed("documents", documents)
    if strays := [row for row, item in enumerate(items) if not hasattr(item, "page_content")]:
        raise InvalidArgumentError(f"document {strays[0]} is not a Document; for text, add_texts")
    given = [None] * len(items) if ids is None else listed("ids", ids, len(items))
    return read_texts(
        [document.page_content for document in items],
        [document.metadata for document in items],
        [d.id if id_ is None else id_ for d, id_ in zip(items, given, strict=True)],
    )

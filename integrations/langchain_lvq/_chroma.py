"""Chroma's habits: its constructor's arguments, and the shape of what `get` returns."""

import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from langchain_lvq._documents import Texts
from lvqstore import BaseCollection, InvalidArgumentError
from lvqstore.adapters import DEFAULT_NAME, KeywordReader, convert_metadata, warn

METRICS = {"l2": "l2", "cosine": "cosine", "ip": "dot"}

_OPTIONS = (
    "collection_name",
    "collection_metadata",
    "collection_configuration",
    "client_settings",
    "create_collection_if_not_exists",
)
_OF_A_SERVER = (
    "client",
    "host",
    "port",
    "ssl",
    "headers",
    "chroma_cloud_api_key",
    "tenant",
    "database",
)
_PARTS = ("metadatas", "documents", "embeddings", "uris", "data")

_names_in_memory: set[str | None] = set()  # Chroma keeps those until they are deleted.


class Opening(NamedTuple):
    path: str | os.PathLike[str] | None
    name: str | None
    create: bool
    is_asked: bool  # Whether any of Chroma's options was given.


def take_options(options: dict[str, Any], persist_directory: Any) -> Opening:
    """Remove Chroma's own from the options, and put its space there as the metric."""
    given = {name: options.pop(name, None) for name in (*_OPTIONS, *_OF_A_SERVER)}
    settings = given["client_settings"]
    remote = [name for name in _OF_A_SERVER if given[name] not in (None, False)]
    if remote or getattr(settings, "chroma_server_host", None):
        raise InvalidArgumentError(
            f"{(remote or ['client_settings'])[0]}= is for a Chroma client, and lvqstore has none; "
            "give persist_directory=, and copy a Chroma collection with from_store"
        )
    if persist_directory is None and getattr(settings, "is_persistent", False):
        persist_directory = getattr(settings, "persist_directory", None)
    if space := space_of(given["collection_configuration"], given["collection_metadata"]):
        if space not in METRICS:
            raise InvalidArgumentError(f"the space must be one of {', '.join(METRICS)}: {space!r}")
        if options.setdefault("metric", METRICS[space]) != METRICS[space]:
            raise InvalidArgumentError(f"metric={options['metric']!r} contradicts {space!r}")
    name = given["collection_name"]
    return Opening(
        persist_directory,
        None if name == DEFAULT_NAME else name,
        given["create_collection_if_not_exists"] is not False,
        persist_directory is not None or any(value is not None for value in given.values()),
    )


def note_in_memory(name: str | None) -> None:
    if name in _names_in_memory:
        warn(
            f"another store in memory was also named {name or DEFAULT_NAME!r}; in Chroma they "
            "would share their records, but this one is new. Give both a persist_directory=."
        )
    _names_in_memory.add(name)


def forget_in_memory(name: str | None) -> None:
    _names_in_memory.discard(name)


def space_of(configuration: Any, metadata: Any) -> str | None:
    index = (configuration or {}).get("hnsw") or (configuration or {}).get("spann") or {}
    space: str | None = index.get("space") or (metadata or {}).get("hnsw:space")
    return space


def updated(collection: BaseCollection, changes: Texts) -> tuple[Texts, list[Any]]:
    """Chroma's update: new metadata is merged in, None removes a key, and no record is created.

    Also gives each record's stored vector, or None if its text changes.
    """
    stored = {record.id: record for record in collection.get(changes.ids, vectors=True)}
    texts, metadatas, ids, vectors = [], [], [], []
    for text, metadata, id_ in zip(
        changes.texts, changes.metadatas or (), changes.names, strict=True
    ):
        if (record := stored.get(id_)) is None:
            warn(f"there is no document with the id {id_!r} to update")
            continue
        merged = record.metadata | convert_metadata(metadata)
        metadatas.append({k: v for k, v in merged.items() if metadata.get(k, ...) is not None})
        texts.append(text)
        ids.append(id_)
        vectors.append(record.vector if text == record.text else None)
    return Texts(texts, metadatas, ids), vectors


class CollectionView:
    """The part of Chroma's collection that its users, mem0 among them, reach as `_collection`."""

    def __init__(self, collection: BaseCollection, name: str | None, reader: KeywordReader) -> None:
        self.name = name or DEFAULT_NAME
        self._collection = collection
        self._reader = reader

    def count(self) -> int:
        return self._collection.count()

    def peek(self, limit: int = 10) -> dict[str, Any]:
        return self.get(limit=limit, include=_PARTS[:3])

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
        included = list(_PARTS[:2] if include is None else include)
        if unknown := [part for part in included if part not in _PARTS]:
            raise InvalidArgumentError(f"include takes {', '.join(_PARTS)}; not {unknown[0]!r}")
        records = self._collection.get(
            [ids] if isinstance(ids, str) else ids,
            filter=self._reader.restriction(
                self._collection, {"where": where, "where_document": where_document, **kwargs}
            ),
            limit=limit,
            offset=offset or 0,
            vectors="embeddings" in included,
        )
        parts: dict[str, Callable[[], object]] = {
            "metadatas": lambda: [record.metadata or None for record in records],
            "documents": lambda: [record.text for record in records],
            "embeddings": lambda: np.array([record.vector for record in records], np.float64),
            "uris": lambda: [None] * len(records),
            "data": lambda: None,
        }
        found = {name: part() if name in included else None for name, part in parts.items()}
        return {"ids": [record.id for record in records], **found, "included": included}

    def delete(self, ids: str | Iterable[str] | None = None, **kwargs: Any) -> None:
        names = [ids] if isinstance(ids, str) else ids
        self._collection.delete(names, filter=self._reader.restriction(self._collection, kwargs))

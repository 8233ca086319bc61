"""Reads the store that `from_store` is given: mostly a SimpleVectorStore beside a docstore."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from llama_index.core import StorageContext
from llama_index.core.embeddings import BaseEmbedding
from llama_index.core.schema import BaseNode
from llama_index.core.vector_stores import SimpleVectorStore
from llama_index.vector_stores.lvq import _nodes

from lvqstore import BaseCollection, Collection, InvalidArgumentError, Record
from lvqstore.adapters import Model, Source, convert_metadata, holds_vectors, progress_bar

_BATCH = 2_000


def storage_of(other: Any) -> StorageContext:
    if isinstance(other, str | os.PathLike):
        if not (Path(other) / "docstore.json").is_file():
            raise InvalidArgumentError(
                f"{other} holds no persisted index: it has no docstore.json. "
                "For a named collection, give LVQVectorStore(path, collection_name=...)"
            )
        other = StorageContext.from_defaults(persist_dir=os.fspath(other))
    context = getattr(other, "storage_context", other)
    if not isinstance(context, StorageContext) or not isinstance(
        context.vector_stores.get("default"), SimpleVectorStore
    ):
        raise InvalidArgumentError(
            "from_store takes a persist folder, an index or a StorageContext whose vectors are in "
            "the default SimpleVectorStore; a vector store alone lacks the nodes' text. With "
            "embed_again=True it also takes an LVQVectorStore. Save any other store as Parquet, "
            "for `lvqstore import`"
        )
    return context


def embedded_nodes(context: StorageContext) -> Iterator[list[BaseNode]]:
    source: Any = context.vector_store
    embeddings = source.data.embedding_dict
    ids = list(embeddings)
    with progress_bar("copying", "nodes", len(ids)) as bar:
        for start in range(0, len(ids), _BATCH):
            nodes = context.docstore.get_nodes(ids[start : start + _BATCH])
            yield [
                node.model_copy(update={"embedding": embeddings[node.node_id]}) for node in nodes
            ]
            bar.update(len(nodes))


def model_of(embed_model: Any) -> Model:
    if not isinstance(embed_model, BaseEmbedding):
        raise InvalidArgumentError(
            f"embed_again=True needs the new model as embed_model=, not {embed_model!r:.80}"
        )
    name = None if embed_model.model_name in ("", "unknown") else embed_model.model_name
    size = embed_model.embed_batch_size
    return Model(
        embed_model, name, embed_model.get_text_embedding_batch, size, _nodes.embedded_text
    )


@contextmanager
def for_embedding_again(other: Any) -> Iterator[Source]:
    """Besides what `storage_of` takes, it takes an LVQVectorStore, its folder, or its index."""
    if isinstance(other, str | os.PathLike) and holds_vectors(Path(other)):
        with Collection(other, read_only=True) as opened:
            yield _own_source(opened)
        return
    store = getattr(getattr(other, "storage_context", other), "vector_store", other)
    if isinstance(collection := getattr(store, "collection", store), BaseCollection):
        yield _own_source(collection)
        return
    context = storage_of(other)

    def records() -> Iterator[Record]:
        source: Any = context.vector_store
        for node in map(context.docstore.get_node, list(source.data.embedding_dict)):
            text, metadata = _nodes.text_of(node), convert_metadata(node.metadata)
            record = Record(
                node.node_id, text, metadata, None, node.ref_doc_id, _nodes.payload_of(node)
            )
            yield _nodes.without_embeddings(record)

    yield Source("cosine", records, Path(other) if isinstance(other, str | os.PathLike) else None)


def _own_source(collection: BaseCollection) -> Source:
    def records() -> Iterator[Record]:
        return map(_nodes.without_embeddings, collection.iterate())

    return Source.of(collection)._replace(records=records)

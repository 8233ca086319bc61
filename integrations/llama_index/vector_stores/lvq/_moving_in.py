"""Reads the nodes of a default LlamaIndex index: a SimpleVectorStore beside a docstore."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from llama_index.core import StorageContext
from llama_index.core.schema import BaseNode
from llama_index.core.vector_stores import SimpleVectorStore

from lvqstore import InvalidArgumentError
from lvqstore.adapters import progress_bar

_BATCH = 2_000


def storage_of(other: Any) -> StorageContext:
    if isinstance(other, str | os.PathLike):
        if not (Path(other) / "docstore.json").is_file():
            raise InvalidArgumentError(f"{other} holds no persisted index: it has no docstore.json")
        other = StorageContext.from_defaults(persist_dir=os.fspath(other))
    context = getattr(other, "storage_context", other)
    if not isinstance(context, StorageContext) or not isinstance(
        context.vector_stores.get("default"), SimpleVectorStore
    ):
        raise InvalidArgumentError(
            "from_store takes a persist folder, an index or a StorageContext whose vectors are in "
            "the default SimpleVectorStore; a vector store alone lacks the nodes' text"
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

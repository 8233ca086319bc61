"""An ingestion cache that never gives one document what was made of another.

LlamaIndex's key covers a step and its input's text, but not whose text that is. The pipeline does
not pass that input, so it is read from the callers' frames, and believed only if it gives the key.
"""

import hashlib
import sys
from collections.abc import Sequence
from contextvars import ContextVar
from itertools import islice
from traceback import walk_stack
from types import FrameType
from typing import Any

from llama_index.core.base.embeddings.base import BaseEmbedding
from llama_index.core.ingestion import IngestionCache
from llama_index.core.ingestion.pipeline import get_transformation_hash
from llama_index.core.schema import BaseNode, MetadataMode, TransformComponent
from llama_index.vector_stores.lvq._key_values import KVStore

from lvqstore.adapters import to_json

_FRAMES = 8  # Leaves room for subclasses and tracing between the pipeline and the cache.

# LlamaIndex's key of this task's last miss, and the key under which its result belongs.
_missed: ContextVar[tuple[str, str]] = ContextVar("missed", default=("", ""))


class Cache(IngestionCache):
    cache: KVStore

    def get(self, key: str, collection: str | None = None) -> Sequence[BaseNode] | None:
        caller, place = sys._getframe(1), self._place(collection)
        if (found := _step_and_input(caller, key)) is None:
            is_pipeline = str(caller.f_globals.get("__name__")).startswith("llama_index.core")
            return None if is_pipeline else super().get(key, place)
        step, given = found
        if isinstance(step, BaseEmbedding):
            return _with_embeddings(given, super().get(key, place))
        _missed.set((key, own_key := f"{key} {_identity(given)}"))
        if (cached := super().get(own_key, place)) is not None:
            return cached
        cached = super().get(key, place)  # From an earlier release.
        return cached if cached and _origins(cached) == _origins(given) else None

    def put(self, key: str, nodes: Sequence[BaseNode], collection: str | None = None) -> None:
        missed, own_key = _missed.get()
        super().put(own_key if key == missed else key, nodes, self._place(collection))

    def clear(self, collection: str | None = None) -> None:
        self.cache.clear(self._place(collection))

    def persist(self, persist_path: str, fs: Any = None) -> None:
        """It is on disk already."""

    def _place(self, collection: str | None) -> str:
        """A pipeline's `cache_collection` lies within the namespace."""
        if not collection or collection == self.collection:
            return self.collection
        is_default = self.collection == "cache/default" and "/" not in collection
        return collection if is_default else f"caches/{to_json([self.collection, collection])!r}"


def _step_and_input(
    caller: FrameType, key: str
) -> tuple[TransformComponent, list[BaseNode]] | None:
    for frame, _ in islice(walk_stack(caller), _FRAMES):
        step, nodes = frame.f_locals.get("transform"), frame.f_locals.get("nodes")
        if isinstance(step, TransformComponent) and isinstance(nodes, list | tuple):
            is_input = all(isinstance(node, BaseNode) for node in nodes)
            if is_input and get_transformation_hash(nodes, step) == key:
                return step, list(nodes)
    return None


def _identity(nodes: Sequence[BaseNode]) -> str:
    described = [(node.node_id, node.ref_doc_id, node.hash) for node in nodes]
    return hashlib.sha256(to_json(described)).hexdigest()


def _origins(nodes: Sequence[BaseNode]) -> list[tuple[str, str | None]]:
    """The documents that they are, or were cut from, in order."""
    origins = (node.source_node or node for node in nodes)
    return list(dict.fromkeys((origin.node_id, origin.hash) for origin in origins))


def _with_embeddings(
    given: Sequence[BaseNode], cached: Sequence[BaseNode] | None
) -> Sequence[BaseNode] | None:
    """An embedding depends on the content alone, so it serves any node that has the same."""

    def contents(nodes: Sequence[BaseNode]) -> list[tuple[str, str]]:
        return [(node.hash, node.get_content(MetadataMode.EMBED)) for node in nodes]

    if cached is None or contents(given) != contents(cached):
        return None
    pairs = zip(given, cached, strict=True)
    return [node.model_copy(update={"embedding": known.embedding}) for node, known in pairs]

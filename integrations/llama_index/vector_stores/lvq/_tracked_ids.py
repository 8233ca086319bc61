"""Tells the node ids that `index.as_retriever()` adds by itself from those that a user gave.

It passes the ids that the index tracks, meaning all of its nodes. But for a store that keeps text
the index tracks only `IndexNode`s and `ImageNode`s, so obeying the list would hide all the text.
The query does not say where its list came from. Only the retriever up the stack does.
"""

import inspect
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

from llama_index.core.schema import ImageNode, IndexNode
from llama_index.core.storage.docstore import BaseDocumentStore
from llama_index.core.vector_stores.types import VectorStoreQuery

_FRAMES = 8  # Leaves room for subclasses and tracing between the retriever and the store.

# For each docstore, the ids that it is known to hold as one of those two kinds.
_known: WeakKeyDictionary[BaseDocumentStore, set[str]] = WeakKeyDictionary()


class TrackedIds(list[str]):
    """May stand for every node but those that the index began to track `later`."""

    later: list[str]
    docstore: BaseDocumentStore

    def stands_for_all(self) -> bool:
        """An index that lists any other node lists all of its own, as after `store_nodes_override`.

        LlamaIndex does not save that flag, so the nodes have to tell.
        """
        known = _known.setdefault(self.docstore, set())
        for node_id in (node_id for node_id in self if node_id not in known):
            node = self.docstore.get_document(node_id, raise_error=False)
            if isinstance(node, IndexNode | ImageNode):
                known.add(node_id)
            elif node is not None:
                return False
        return not known.isdisjoint(self)


def marked(query: VectorStoreQuery) -> VectorStoreQuery:
    """Call on the retriever's own thread. In any doubt, the ids stay a restriction."""
    ids = query.node_ids
    if not ids or isinstance(ids, TrackedIds) or (retriever := _retriever_with(ids)) is None:
        return query
    index = getattr(retriever, "_index", None)
    if (
        index is None
        or getattr(index, "_store_nodes_override", True)
        or not index.vector_store.stores_text
        # A retriever that a user builds has a callback manager of its own.
        or retriever.callback_manager is not index._callback_manager
    ):
        return query
    tracked = list(index.index_struct.nodes_dict.values())
    if tracked[: len(ids)] != ids:
        return query
    marked_ids = TrackedIds(ids)
    marked_ids.later, marked_ids.docstore = tracked[len(ids) :], index.docstore
    return replace(query, node_ids=marked_ids)


def _retriever_with(ids: list[str]) -> Any:
    frame = inspect.currentframe()
    for _ in range(_FRAMES):
        if frame is None or (frame := frame.f_back) is None:
            break
        if getattr(frame.f_locals.get("self"), "_node_ids", None) is ids:
            return frame.f_locals["self"]
    return None

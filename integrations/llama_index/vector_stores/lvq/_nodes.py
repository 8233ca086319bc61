"""Nodes to records and back. docs/format.md describes the payload."""

import json
import operator
from collections.abc import Callable
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from typing import Any

from llama_index.core.schema import (
    BaseNode,
    Document,
    ImageDocument,
    ImageNode,
    IndexNode,
    MetadataMode,
    Node,
    NodeRelationship,
    RelatedNodeInfo,
    TextNode,
)
from llama_index.core.vector_stores.utils import metadata_dict_to_node
from pydantic_core import to_jsonable_python

from lvqstore import Hit, Record
from lvqstore.adapters import ModelMaker, from_json

# Subclasses before their bases.
_KINDS: dict[str, type[BaseNode]] = {
    kind.class_name(): kind
    for kind in (ImageDocument, Document, Node, ImageNode, IndexNode, TextNode)
}
_HELD_ELSEWHERE = {"id_", "embedding", "metadata", "text", "relationships"}
_FLATTENED = {"_node_content", "_node_type", "doc_id", "document_id", "ref_doc_id"}
_RESOURCES = {f"{kind}_resource" for kind in ("text", "image", "audio", "video")}
_CONTAINERS = frozenset({list, dict})
_RELATIONS = {relation.value: relation for relation in NodeRelationship}
_TEXT_NODES = ModelMaker(TextNode())
_make_related = ModelMaker(RelatedNodeInfo(node_id="")).make


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else to_jsonable_python(value, fallback=str)


_encode = json.JSONEncoder(separators=(",", ":"), default=_plain).encode


def text_of(node: BaseNode) -> str | None:
    if isinstance(node, Node):
        return None if node.text_resource is None else node.text_resource.text
    return node.get_content()


def payload_of(node: BaseNode) -> bytes:
    """Give all of the node that the record's id, text, metadata and vector do not hold."""
    fields = node.model_dump(mode="json", exclude=_HELD_ELSEWHERE, exclude_defaults=True)
    fields.pop("text", None)  # A Document adds it whatever is excluded.
    fields.get("text_resource", {}).pop("text", None)
    fields["class_name"] = next(
        (name for name, kind in _KINDS.items() if isinstance(node, kind)), "TextNode"
    )
    if node.relationships:
        fields["relationships"] = {
            relation.value: [_pack(one, node) for one in related]
            if isinstance(related, list)
            else _pack(related, node)
            for relation, related in node.relationships.items()
        }
    # A node without a source is its own document, whose hash must outlast `update_metadata`.
    own = {"hash": node.hash} if node.source_node is None else {}
    return _encode({"llama_index": fields, **own}).encode()


def document_hash(record: Record) -> str | None:
    """Give the hash that the record's document had when it was stored."""
    if (node := to_node(record)).source_node is not None:
        return node.source_node.hash
    return str(_payload(record).get("hash") or node.hash)


def has_document_hash(record: Record) -> bool:
    """False where `document_hash` has to guess from the metadata, which may have been updated."""
    return record.source is not None or "hash" in _payload(record)


def embedded_text(record: Record) -> str | None:
    """Give what an index embeds on inserting the node; None if it is an image or has no text."""
    node = to_node(record)
    if record.text is None or not (record.text or type(node) in (TextNode, IndexNode)):
        return None
    return node.get_content(metadata_mode=MetadataMode.EMBED)


def without_embeddings(record: Record) -> Record:
    """Some kinds of node keep further vectors among their fields."""
    if b"embedding" not in (record.payload or b"") or not (payload := _payload(record)):
        return record
    fields = payload["llama_index"]
    fields.pop("text_embedding", None)
    for name in fields.keys() & _RESOURCES:
        fields[name].pop("embeddings", None)
    return replace(record, payload=_encode(payload).encode())


def _is_same(value: Any, other: Any) -> bool:
    try:
        return value is other or (type(value) is type(other) and bool(value == other))
    except ValueError:  # Arrays.
        return False


def _pack(related: RelatedNodeInfo, node: BaseNode) -> dict[str, Any]:
    """A neighbour's metadata mostly repeats the node's own, so only the difference is kept."""
    own, theirs = node.metadata, related.metadata
    if list(own) == list(theirs) and all(map(operator.is_, own.values(), theirs.values())):
        shared, theirs = list(own), {}
    else:
        shared = [key for key in theirs if key in own and _is_same(theirs[key], own[key])]
    packed = {
        "node_id": related.node_id,
        "node_type": getattr(related.node_type, "value", related.node_type),
        "hash": related.hash,
        "shared": True if shared and len(shared) == len(own) else shared,
        "metadata": {key: value for key, value in theirs.items() if key not in shared},
    }
    return {name: value for name, value in packed.items() if value or name == "node_id"}


def _unpack(packed: Any, own: dict[str, Any], copy: Callable[[Any], Any]) -> Any:
    if isinstance(packed, list):
        return [_unpack(one, own, copy) for one in packed]
    shared = packed.pop("shared", ())
    metadata = copy(own if shared is True else {key: own[key] for key in shared if key in own})
    metadata.update(packed.get("metadata", ()))
    packed["metadata"] = metadata
    return _make_related(packed)


def _payload(record: Record | Hit) -> dict[str, Any]:
    """Empty for a record that was written by other means."""
    if record.payload is not None and record.payload.startswith(b'{"llama_index":'):
        return from_json(record.payload)  # type: ignore[no-any-return]
    return {}


def _fields(record: Record | Hit) -> dict[str, Any]:
    """A record written by other means becomes a plain TextNode."""
    if payload := _payload(record):
        return payload["llama_index"]  # type: ignore[no-any-return]
    return {} if record.source is None else {"relationships": {"1": {"node_id": record.source}}}


def _from_flattened(record: Record | Hit) -> BaseNode:
    """For a record that was imported from another of LlamaIndex's stores."""
    node = metadata_dict_to_node(record.metadata, record.text)
    node.id_ = record.id
    node.metadata = {key: value for key, value in record.metadata.items() if key not in _FLATTENED}
    node.embedding = None if record.vector is None else record.vector.tolist()
    return node


def to_node(record: Record | Hit) -> BaseNode:
    if record.payload is None and "_node_content" in record.metadata:
        with suppress(ValueError, TypeError, AttributeError):  # The key may be a user's own.
            return _from_flattened(record)
    fields = _fields(record)
    kind = _KINDS.get(fields.pop("class_name", ""), TextNode)
    fields.update(id_=record.id, metadata=record.metadata)
    if not issubclass(kind, Node):
        fields["text"] = record.text or ""
    elif record.text is not None:
        fields["text_resource"] = {**fields.get("text_resource", {}), "text": record.text}
    if record.vector is not None:
        fields["embedding"] = record.vector.tolist()
    if "relationships" in fields:
        copy = (
            dict.copy if _CONTAINERS.isdisjoint(map(type, record.metadata.values())) else deepcopy
        )
        fields["relationships"] = {
            _RELATIONS[relation]: _unpack(packed, record.metadata, copy)
            for relation, packed in fields["relationships"].items()
        }
    if kind is TextNode and _TEXT_NODES.knows(fields):
        return _TEXT_NODES.make(fields)
    return kind.from_dict(fields)

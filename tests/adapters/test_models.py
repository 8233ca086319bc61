"""Documents and nodes that are made without validation, against those that pydantic makes."""

import copy
import pickle

from langchain_core.documents import Document
from llama_index.core import schema
from llama_index.core.node_parser import TokenTextSplitter
from llama_index.vector_stores.lvq import LVQVectorStore

from langchain_lvq._documents import to_document
from lvqstore import Record


def assert_alike(made, validated):
    assert made.model_dump_json() == validated.model_dump_json()
    assert repr(made) == repr(validated)
    assert made == validated == copy.deepcopy(made) == pickle.loads(pickle.dumps(made))


def test_a_document():
    made = to_document(Record("a", "text", {"n": [1]}))
    assert_alike(made, Document("text", id="a", metadata={"n": [1]}))


def test_a_splitters_nodes_come_back_as_validation_makes_them_and_share_nothing():
    source = schema.Document(
        text="one two three four " * 40, metadata={"file": "a.md", "tags": ["a"]}
    )
    splitter = TokenTextSplitter(chunk_size=60, chunk_overlap=0, tokenizer=str.split)
    nodes = splitter.get_nodes_from_documents([source])
    for node in nodes:
        node.embedding = [1.0, 2.0]
    store = LVQVectorStore()
    store.add(nodes)
    first, second, *_ = found = store.get_nodes([node.node_id for node in nodes])
    for made, node in zip(found, nodes, strict=True):
        assert_alike(made, schema.TextNode.from_dict(node.to_dict()))
    first.excluded_llm_metadata_keys.append("file")
    first.metadata["more"] = 1
    first.metadata["tags"].append("b")
    assert (second.excluded_llm_metadata_keys, first.source_node.metadata) == ([], source.metadata)

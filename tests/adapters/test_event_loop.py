"""The plain calls that LlamaIndex makes from async code, while another process is writing."""

import asyncio
import threading
from contextlib import asynccontextmanager

import pytest
from fakes import WordEmbedding
from llama_index.core import Document, VectorStoreIndex, load_index_from_storage
from llama_index.core.ingestion import IngestionPipeline
from llama_index.core.schema import TextNode
from llama_index.vector_stores.lvq import LVQVectorStore

from support import apart, writing


@asynccontextmanager
async def another_writer(folder):
    """Only the loop can end its transaction, so a call that waited on the loop would time out."""
    other, has_begun, may_end = apart(folder), threading.Event(), threading.Event()

    def write():
        with writing(other):
            has_begun.set()
            may_end.wait()

    (thread := threading.Thread(target=write)).start()
    has_begun.wait()
    try:
        yield
    finally:
        may_end.set()
        await asyncio.to_thread(thread.join)


async def test_a_cache_leaves_the_loop_free_and_closing_waits_for_it(folder):
    store = LVQVectorStore(folder, timeout=5)
    pipeline = IngestionPipeline(transformations=[WordEmbedding()], cache=store.ingestion_cache())
    async with another_writer(folder):
        for text in ("owls", "pumps"):
            assert len(await pipeline.arun(documents=[Document(text=text)])) == 1
    store.collection.close()
    assert apart(folder).stats()["entries"] == {"llamaindex/cache/default": 2}


@pytest.mark.parametrize("is_held", [True, False])
async def test_an_indexs_structure_is_saved_in_order(folder, is_held):
    context = LVQVectorStore(folder, timeout=5).storage_context()
    how = {"embed_model": WordEmbedding(), "store_nodes_override": True}
    struct = VectorStoreIndex([], storage_context=context, **how).index_struct

    def add_each():
        for name in "abc":
            struct.add_node(node := TextNode(id_=name))
            context.docstore.add_documents([node])
            context.index_store.add_index_struct(struct)

    if is_held:
        async with another_writer(folder):
            add_each()
    else:
        add_each()
        context = LVQVectorStore(collection=apart(folder)).storage_context()
    loaded = await asyncio.to_thread(load_index_from_storage, context, **how)
    assert list(loaded.index_struct.nodes_dict) == list(context.docstore.docs) == list("abc")

"""Writes that the frameworks make in passing: in async code, or in a process that searches."""

import asyncio
import threading
from contextlib import asynccontextmanager

import pytest
from fakes import WordEmbedding
from llama_index.core import Document, VectorStoreIndex, load_index_from_storage
from llama_index.core.ingestion import IngestionPipeline
from llama_index.core.schema import TextNode
from llama_index.vector_stores.lvq import LVQVectorStore

from langchain_lvq.memory import LVQMemoryStore
from lvqstore import LockTimeoutError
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


async def test_a_docstore_reads_its_own_late_write_and_still_refuses_a_known_id(folder):
    docstore = LVQVectorStore(folder, timeout=5).storage_context().docstore
    async with another_writer(folder):
        docstore.add_documents([TextNode(id_="a")])
    assert docstore.document_exists("a")
    impatient = LVQVectorStore(folder, timeout=0).storage_context().docstore
    async with another_writer(folder):
        with pytest.raises(LockTimeoutError):
            impatient.add_documents([TextNode(id_="a")], allow_update=False)


def test_what_a_searcher_writes_in_passing_leaves_no_log(folder):
    with LVQMemoryStore(folder) as memory:
        memory.put(("ada",), "drink", {}, ttl=60)
    context, memory = LVQVectorStore(folder).storage_context(), LVQMemoryStore(folder)
    VectorStoreIndex([], storage_context=context, embed_model=WordEmbedding()).set_index_id("main")
    assert memory.search(("ada",))
    assert [log.stat().st_size for log in folder.rglob("*-wal")] == [0, 0]

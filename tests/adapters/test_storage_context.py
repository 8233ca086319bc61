"""LlamaIndex's docstore, index store and cache in the store's folder."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
from fakes import WordEmbedding, Words
from llama_index.core import (
    Document,
    MockEmbedding,
    SummaryIndex,
    VectorStoreIndex,
    load_index_from_storage,
)
from llama_index.core.ingestion import IngestionPipeline
from llama_index.core.schema import NodeRelationship, RelatedNodeInfo, TextNode
from llama_index.vector_stores.lvq import LVQVectorStore

from lvqstore._storage import _entry_table
from support import owner

MODEL = WordEmbedding()
DOCUMENTS = [Document(id_=f"d{n}", text=f"text {n}") for n in range(3)]


def chunk(name):
    source = {NodeRelationship.SOURCE: RelatedNodeInfo(node_id="source")}
    return TextNode(id_=name, text=name, relationships=source)


def test_the_index_loads_however_often_it_was_made(folder):
    for _ in range(3):
        index = VectorStoreIndex(
            [], storage_context=LVQVectorStore(folder).storage_context(), embed_model=MODEL
        )
        index.refresh_ref_docs(DOCUMENTS)
    context = LVQVectorStore(folder, read_only=True).storage_context()
    for loaded in (
        load_index_from_storage(context, embed_model=MODEL),
        load_index_from_storage(context, index.index_id, embed_model=MODEL),
        VectorStoreIndex([], storage_context=context, embed_model=MODEL),
    ):
        assert len(loaded.as_retriever(similarity_top_k=9).retrieve("text")) == 3


@pytest.mark.parametrize("in_memory", [False, True])
async def test_hashes_follow_the_records(folder, in_memory):
    store = LVQVectorStore(None if in_memory else folder)
    index = VectorStoreIndex.from_documents(DOCUMENTS, store.storage_context(), embed_model=MODEL)
    assert await index.arefresh_ref_docs(DOCUMENTS) == [False] * 3
    index.delete_ref_doc("d1")
    assert index.refresh_ref_docs(DOCUMENTS) == [False, True, False]
    store.clear()
    assert index.refresh_ref_docs(DOCUMENTS) == [True] * 3
    assert store.collection.count() == 3


def test_a_store_filled_without_a_docstore_is_not_embedded_again(folder):
    store = LVQVectorStore(folder)
    VectorStoreIndex.from_vector_store(store, MODEL).refresh_ref_docs(DOCUMENTS)
    index = VectorStoreIndex([], storage_context=store.storage_context(), embed_model=MODEL)
    changed = [*DOCUMENTS[:2], Document(id_="d2", text="new")]
    assert (index.refresh_ref_docs(changed), store.collection.count()) == ([False, False, True], 3)


def test_writers_lose_none_of_a_sources_nodes(folder):
    def add(name):
        LVQVectorStore(folder, sync=False).storage_context().docstore.add_documents([chunk(name)])

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(add, map(str, range(60))))
    docstore = LVQVectorStore(folder).storage_context().docstore
    assert len(docstore.get_ref_doc_info("source").node_ids) == 60
    assert LVQVectorStore(folder).storage_context(namespace="other").docstore.docs == {}


async def test_a_change_to_the_docstore_is_one_transaction(folder, monkeypatch):
    docstore, put = LVQVectorStore(folder).storage_context().docstore, _entry_table.put
    await docstore.async_add_documents([chunk("a"), chunk("b")])
    docstore.set_document_hash("mine", "any text")
    with monkeypatch.context() as patch:
        patch.setattr(_entry_table, "put", lambda *a: 1 / 0 if "ref_doc" in a[1] else put(*a))
        with pytest.raises(ZeroDivisionError):
            docstore.add_documents([chunk("c")])
    await docstore.adelete_document("a")
    copy = pickle.loads(pickle.dumps(docstore))
    assert (list(copy.docs), copy.get_ref_doc_info("source").node_ids) == (["b"], ["b"])
    assert copy.get_document_hash("mine") == "any text"
    with pytest.raises(ValueError, match="not found"):
        docstore.delete_document("a")


def test_the_cache_is_written_by_worker_processes(folder, tmp_path, capsys):
    cache = LVQVectorStore(folder).ingestion_cache()
    pipeline = IngestionPipeline(transformations=[Words(), MockEmbedding(embed_dim=4)], cache=cache)
    runs = [
        pipeline.run(documents=DOCUMENTS[:2], num_workers=2),
        pipeline.run(documents=DOCUMENTS[:1]),
    ]
    assert runs[0][: len(runs[1])] == runs[1] != []
    pipeline.persist(tmp_path / "unused")
    assert capsys.readouterr().out == ""
    cache.clear()
    assert LVQVectorStore(folder).collection.stats()["entries"] == {}


@pytest.mark.parametrize("names", [["a", "b", "b"], ["a", "ab", "b"]])
def test_the_cache_never_gives_a_document_the_chunks_of_its_copy(folder, names):
    store = LVQVectorStore(folder)
    for ids in names:
        IngestionPipeline(
            transformations=[Words(), MockEmbedding(embed_dim=4)],
            vector_store=store,
            docstore=store.storage_context().docstore,
            docstore_strategy="upserts_and_delete",
            cache=store.ingestion_cache(),
        ).run(documents=[Document(id_=name, text="same") for name in ids])
        assert sorted(node.ref_doc_id for node in store.get_nodes()) == list(ids)


@pytest.mark.parametrize("order", [1, -1])
def test_two_indexes_of_one_document_refresh_apart(folder, order):
    store, how = LVQVectorStore(folder), {"embed_model": MockEmbedding(embed_dim=4)}
    indexes = [
        VectorStoreIndex([], storage_context=store.storage_context(), **how),
        SummaryIndex([], storage_context=store.storage_context(namespace="summary")),
    ]
    for text in ("old", "new", "newer"):
        for index in indexes[::order]:
            changed = [index.refresh_ref_docs([Document(id_="a", text=text)]) for _ in range(2)]
            assert changed == [[True], [False]]
            assert [found.text for found in index.as_retriever().retrieve("any")] == [text]


def test_chunks_kept_in_both_stores_come_back_after_a_clear(folder):
    store, how = LVQVectorStore(folder), {"embed_model": MockEmbedding(embed_dim=4)}
    index = VectorStoreIndex.from_documents(
        DOCUMENTS[:1], store.storage_context(), store_nodes_override=True, **how
    )
    assert index.refresh_ref_docs(DOCUMENTS[:1]) == [False]
    store.clear()
    assert index.refresh_ref_docs(DOCUMENTS[:1]) == [True]


def test_a_nodes_own_methods_run_outside_the_write_lock():
    store, was_writing = LVQVectorStore(), []

    class Watched(TextNode):
        def to_dict(self, **options):
            was_writing.append(owner(store.collection).writer.is_writing_here())
            return super().to_dict(**options)

    docstore = store.storage_context().docstore
    docstore.add_documents([Watched(id_="a", text="Owls")])
    assert (was_writing, docstore.get_node("a").text) == ([False], "Owls")

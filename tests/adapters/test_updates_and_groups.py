"""`update_metadata`, `group_by` and the docstore's look-ups, through the frameworks."""

import copy

import pytest
from fakes import WordEmbedding, WordEmbeddings, Words, embed
from langchain_core.documents import Document
from langchain_core.indexing import index
from llama_index.core import Document as LlamaDocument
from llama_index.core import SummaryIndex, VectorStoreIndex
from llama_index.core.ingestion import IngestionPipeline
from llama_index.core.postprocessor import PrevNextNodePostprocessor
from llama_index.core.schema import TextNode
from llama_index.core.vector_stores import MetadataFilter, MetadataFilters, VectorStoreQuery
from llama_index.vector_stores.lvq import LVQVectorStore as LlamaStore

from langchain_lvq import LVQRecordManager, LVQVectorStore
from lvqstore import InvalidArgumentError
from support import ids_of

TEXTS = {"owls": "owls hunt mice quietly", "cats": "cats hunt birds daily"}


def documents():
    return [LlamaDocument(id_=n, text=text, metadata={"team": "a"}) for n, text in TEXTS.items()]


def llama_index_on(store):
    how = {"embed_model": WordEmbedding(), "transformations": [Words()]}
    made = VectorStoreIndex([], storage_context=store.storage_context(), **how)
    made.refresh_ref_docs(documents())
    return made


async def test_langchain_updates_metadata_without_embedding(folder):
    store = LVQVectorStore(model := WordEmbeddings(), path=folder)
    given = [Document(text, metadata={"source": name, "old": 1}) for name, text in TEXTS.items()]
    how = {"cleanup": "incremental", "source_id_key": "source", "key_encoder": "sha256"}
    index(given, manager := LVQRecordManager(folder), store, **how)
    model.calls.clear()
    assert (
        store.update_metadata(filter={"source": "owls"}, metadata={"x": None}, remove=["old"]) == 1
    )
    assert await store.aupdate_metadata(store.get()["ids"], {"y": 2}, where={"old": 1}) == 1
    assert index(given, manager, store, **how)["num_skipped"] == 2
    expected = [{"source": "owls", "x": None}, {"source": "cats", "old": 1, "y": 2}]
    assert (store.get()["metadatas"], model.calls) == (expected, [])
    everything = {"filter": {"$id": {"$exists": True}}}
    for keywords in (
        {},
        {"filter": {}},
        everything | {"sources": []},
        everything | {"drop": ["y"]},
    ):
        with pytest.raises(InvalidArgumentError, match=r"needs ids|has no keyword"):
            store.update_metadata(metadata={"z": 1}, **keywords)


def test_update_documents_embeds_only_changed_texts(monkeypatch):
    store = LVQVectorStore(model := WordEmbeddings())
    store.add_embeddings(
        [("same", [1.0] * 64), ("old", [2.0] * 64)], [{"a": 1, "b": 2}] * 2, [1, 2]
    )
    seen = []
    monkeypatch.setattr(
        model, "embed_documents", lambda texts: seen.extend(texts) or [embed("new")]
    )
    store.update_documents(["1", "2"], [Document("same", metadata={"a": None}), Document("new")])
    same, changed = store.collection.get(["1", "2"], vectors=True)
    assert (seen, same.metadata, same.vector.tolist()) == (["new"], {"b": 2}, [1.0] * 64)
    assert changed.vector == pytest.approx(embed("new"))


async def test_a_node_comes_back_with_its_new_metadata(folder):
    made = llama_index_on(store := LlamaStore(folder))
    before = store.get_nodes()
    owls = MetadataFilters(filters=[MetadataFilter(key="ref_doc_id", value="owls")])
    assert store.update_metadata(filter=owls, metadata={"team": "b"}) == 4
    assert store.update_metadata(filters=owls, metadata={"team": "b"}, where={"team": "a"}) == 0
    assert await store.aupdate_metadata([before[0].node_id], remove=["team"]) == 1
    after = store.get_nodes()
    assert [node.metadata.get("team") for node in after] == [None, *"bbbaaaa"]
    assert [node.embedding for node in after] == [node.embedding for node in before]
    assert after[1].prev_node.metadata == {"team": "b"}
    only_b = MetadataFilters(filters=[MetadataFilter(key="team", value="b")])
    found = made.as_retriever(similarity_top_k=9, filters=only_b).retrieve("hunt")
    assert [node.metadata for node in found] == [{"team": "b"}] * 3
    assert made.refresh_ref_docs(documents()) == [False, False]
    store.delete_nodes([after[3].node_id])  # As if its storing had been cut short.
    store.update_metadata([after[0].node_id], {"team": "c"})
    assert made.refresh_ref_docs(documents()) == [True, False]
    with pytest.raises(InvalidArgumentError, match="needs ids or a filter"):
        store.update_metadata(metadata={"x": 1}, filter=MetadataFilters(filters=[]))


@pytest.mark.parametrize("is_of_an_earlier_release", [False, True])
def test_a_whole_document_is_still_skipped_after_an_update(folder, is_of_an_earlier_release):
    store = LlamaStore(folder)
    how = {"vector_store": store, "docstore": store.storage_context().docstore}
    pipeline = IngestionPipeline(transformations=[WordEmbedding()], disable_cache=True, **how)
    assert len(pipeline.run(documents=documents())) == 2
    if is_of_an_earlier_release:  # Its payload has no hash.
        [old] = store.collection.get(["owls"], vectors=True)
        payload = old.payload[: old.payload.index(b',"hash"')] + b"}"
        store.collection.upsert(
            [old.id], [old.vector], [old.text], [old.metadata], payloads=[payload]
        )
    store.update_metadata(["owls"], {"team": "b"})
    assert len(pipeline.run(documents=documents())) == 0
    assert store.get_nodes(["owls"])[0].metadata == {"team": "b"}


@pytest.mark.parametrize("search_type", ["similarity", "hybrid", "keyword"])
async def test_langchain_groups(either_path, search_type):
    texts = [f"owl {'filler ' * n}w{n}" for n in range(300)]
    metadatas = [{"file": "big" if n < 290 else n % 3, "n": n} for n in range(300)]
    store = LVQVectorStore.from_texts(texts, WordEmbeddings(), metadatas, metric="cosine")
    asked = {"k": 2, "group_by": "file", "group_size": 3, "filter": {"n": {"$ne": 1}}}
    retriever = store.as_retriever(search_type=search_type, search_kwargs=asked)
    found = retriever.invoke("owl")
    files = [document.metadata["file"] for document in found]
    assert files == ["big"] * 3 + [files[3]] * 3
    assert files[3] != "big"
    assert await retriever.ainvoke("owl") == found


def test_a_threshold_drops_single_hits_of_a_group():
    store = LVQVectorStore.from_texts(
        ["owl", "cat"], WordEmbeddings(), [{"f": 1}] * 2, metric="cosine"
    )
    found = store.similarity_search("owl", 1, group_by="f", group_size=2, score_threshold=0.9)
    assert [document.page_content for document in found] == ["owl"]
    with pytest.raises(InvalidArgumentError, match="mmr and group_by"):
        store.max_marginal_relevance_search("owl", group_by="f")
    with pytest.raises(InvalidArgumentError, match="group_size needs group_by"):
        store.keyword_search("owl", group_size=2)


@pytest.mark.parametrize("key", ["ref_doc_id", "doc_id", "document_id"])
@pytest.mark.parametrize("mode", ["default", "hybrid"])
async def test_llama_index_groups_by_the_source_document(either_path, key, mode):
    made = llama_index_on(store := LlamaStore())
    asked = {"similarity_top_k": 2, "vector_store_query_mode": mode}
    retriever = made.as_retriever(vector_store_kwargs={"group_by": key, "group_size": 3}, **asked)
    found = await retriever.aretrieve("owls")
    assert [hit.node.ref_doc_id for hit in found] == ["owls"] * 3 + ["cats"] * 3
    # As in filters, the key of the metadata counts for a node without a source.
    store.add([TextNode(id_="loose", text="owls", metadata={key: "cats"}, embedding=embed("x"))])
    for _ in range(2):
        query = VectorStoreQuery(embed("x"), 1)
        assert len(store.query(query, group_by=key, group_size=9).ids) == 5
        store.update_metadata(["loose"], {key: "owls"})
        store = LlamaStore(collection=copy.deepcopy(store.collection))
    with pytest.raises(InvalidArgumentError, match="group_by needs a query"):
        store.query(VectorStoreQuery(), group_by=key)


async def test_the_docstore_finds_nodes_among_the_records(folder):
    made = llama_index_on(store := LlamaStore(folder))
    docstore, chunks = (
        LlamaStore(folder, read_only=True).storage_context().docstore,
        store.get_nodes()[:4],
    )
    found = made.as_retriever(similarity_top_k=1).retrieve("mice")
    around = PrevNextNodePostprocessor(docstore=docstore, mode="both").postprocess_nodes(found)
    assert [hit.text for hit in around] == ["hunt", "mice", "quietly"]
    info = docstore.get_ref_doc_info("owls")
    assert (info.node_ids, info.metadata) == ([node.node_id for node in chunks], {"team": "a"})
    assert await docstore.aget_ref_doc_info("owls") == info
    assert [node.text for node in await docstore.aget_nodes(info.node_ids)] == TEXTS["owls"].split()
    assert await docstore.adocument_exists(info.node_ids[0])
    assert await docstore.aref_doc_exists("owls")
    assert docstore.docs == {}
    made.docstore.delete_ref_doc("owls")
    made.docstore.delete_document(info.node_ids[0])
    assert store.collection.count() == 8
    made.delete_ref_doc("owls")
    assert docstore.get_ref_doc_info("owls") is docstore.get_node(chunks[0].node_id, False) is None
    with pytest.raises(ValueError, match="not found"):
        docstore.get_node(chunks[0].node_id)


def test_another_index_in_the_docstore_keeps_its_own_chunks(folder):
    llama_index_on(store := LlamaStore(folder))
    summary = SummaryIndex(Words()(documents()), storage_context=store.storage_context())
    own = summary.ref_doc_info["owls"].node_ids
    assert (len(own), ids_of(store.collection.get(own))) == (4, [])
    summary.delete_ref_doc("owls", delete_from_docstore=True)
    assert (list(summary.ref_doc_info), store.collection.count()) == (["cats"], 8)

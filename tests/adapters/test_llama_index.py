"""LlamaIndex's contract, through its real indexes, pipelines, engines and memories."""

import asyncio
import copy
import json
import pickle
import shutil
import threading

import fsspec
import pytest
from fakes import WordEmbedding, WordEmbeddings, embed
from hypothesis import given, settings
from hypothesis import strategies as st
from llama_index.core import Settings, StorageContext, VectorStoreIndex, load_index_from_storage
from llama_index.core.ingestion import DocstoreStrategy, IngestionPipeline
from llama_index.core.llms import ChatMessage, MockLLM
from llama_index.core.memory import VectorMemory
from llama_index.core.node_parser import SentenceSplitter
from llama_index.core.schema import (
    Document,
    ImageNode,
    IndexNode,
    MediaResource,
    Node,
    NodeRelationship,
    RelatedNodeInfo,
    TextNode,
)
from llama_index.core.storage.docstore import SimpleDocumentStore
from llama_index.core.vector_stores import (
    FilterOperator,
    MetadataFilter,
    MetadataFilters,
    SimpleVectorStore,
    VectorStoreQuery,
)
from llama_index.vector_stores.lvq import LVQVectorStore

import langchain_lvq
from lvqstore import Collection, InvalidArgumentError, StorageError


@pytest.fixture(autouse=True)
def _models():
    Settings.embed_model, Settings.llm = WordEmbedding(), MockLLM()


def node(id_, text, source=None, **metadata):
    related = {NodeRelationship.SOURCE: RelatedNodeInfo(node_id=source)} if source else {}
    return TextNode(
        id_=id_, text=text, metadata=metadata, relationships=related, embedding=embed(text)
    )


def where(key, value, operator="=="):
    return MetadataFilters(filters=[MetadataFilter(key=key, value=value, operator=operator)])


def node_ids(nodes):
    return [found.node_id for found in nodes]


@pytest.fixture
def vectors(store):
    made = LVQVectorStore(collection=store)
    made.add(
        [
            node("owl", "owls hunt at night", "birds", n=1),
            node("owl2", "owls hunt at night too", "birds", n=2),
            node("bat", "bats fly at night", "mammals", n=3),
            node("pump", "pump XK-42 leaks", n=4),
        ]
    )
    return made


def ask(store, text="owls hunt at night", k=9, **fields):
    fields.setdefault("query_embedding", embed(text))
    result = store.query(VectorStoreQuery(similarity_top_k=k, query_str=text, **fields))
    assert node_ids(result.nodes) == result.ids
    assert len(result.similarities) == len(result.ids)
    return result.ids


def test_insert_retrieve_delete_and_reopen(folder, either_path):
    context = StorageContext.from_defaults(vector_store=LVQVectorStore(path=folder))
    index = VectorStoreIndex.from_documents(
        [Document(id_="a", text="owls hunt")], storage_context=context
    )
    index.insert(Document(id_="b", text="pumps leak"))
    assert index.as_retriever().retrieve("pumps")[0].node.ref_doc_id == "b"
    index.delete_ref_doc("b")
    index.vector_store.collection.close()
    again = VectorStoreIndex.from_vector_store(LVQVectorStore(path=folder))
    assert [found.text for found in again.as_retriever().retrieve("pumps")] == ["owls hunt"]


def test_nodes_come_back_whole_and_nothing_is_stored_twice(store):
    document = Document(
        text="Xylophones ring. " * 99,
        metadata={"author": "Zebulon", "doc_id": [1]},
        excluded_llm_metadata_keys=["author"],
    )
    nodes = SentenceSplitter(chunk_size=120, chunk_overlap=0)([document])
    nodes[1].metadata["only here"] = True
    nodes[2].relationships[NodeRelationship.CHILD] = [
        RelatedNodeInfo(node_id="c", metadata={"x": 1})
    ]
    nodes += [
        document,
        ImageNode(text="Xylophones", image_url="file:///x.png"),
        IndexNode(text="Xylophones", index_id="other"),
        Node(text_resource=MediaResource(text="Xylophones", mimetype="text/x")),
        Node(),
    ]
    for each in nodes:
        each.embedding = [1.0, 0.5]
    before = copy.deepcopy(nodes)
    vectors = LVQVectorStore(collection=store)
    assert vectors.get_nodes(vectors.add(nodes)) == nodes == before
    for record in store.get():
        assert b"Xylophones" not in record.payload
        assert b"Zebulon" not in record.payload


def test_restrictions_combine(vectors):
    assert (
        ask(vectors, node_ids=[], doc_ids=[]) == ask(vectors, k=0) == ["owl", "owl2", "bat", "pump"]
    )
    assert ask(vectors, node_ids=["bat", "owl2", "unknown"]) == ["owl2", "bat"]
    assert ask(vectors, doc_ids=["mammals", "pump", "owl"]) == ["bat", "pump"]
    assert ask(
        vectors, doc_ids=["birds"], node_ids=["owl2", "bat"], filters=where("n", 1, ">")
    ) == ["owl2"]
    assert ask(vectors, filters=where("ref_doc_id", "birds", "!=")) == ["bat", "pump"]
    assert ask(vectors, "", query_embedding=None, filters=where("n", 3)) == ["bat"]


def test_hybrid_mode_gives_the_collections_scores(vectors):
    vector = embed("bats fly")
    query = VectorStoreQuery(vector, 2, query_str="night", mode="hybrid")
    for alpha in ("auto", 0, 0.9):
        vectors.collection.reconfigure(alpha=alpha)
        scores = [hit.score for hit in vectors.collection.search(vector, 2, text="night")]
        assert vectors.query(query).similarities == scores
        assert min(scores) > 0
    blank = vectors.query(VectorStoreQuery(vector, 9, query_str=" ", mode="hybrid"))
    hits = vectors.collection.search(vector, 9)
    assert blank.similarities == [vectors.collection.relevance(hit.score) for hit in hits]


def test_modes(vectors):
    assert ask(vectors, "xk-42", mode="text_search", query_embedding=None) == ["pump"]
    assert len(ask(vectors, "night", mode="sparse", query_embedding=None, sparse_top_k=2)) == 2
    hybrid = {"mode": "hybrid", "query_embedding": embed("bats fly"), "text": "XK-42", "k": 1}
    assert (ask(vectors, alpha=0, **hybrid), ask(vectors, alpha=1, **hybrid)) == (["pump"], ["bat"])
    assert ask(vectors, hybrid_top_k=2, **hybrid) == ["pump", "bat"]
    assert ask(vectors, k=2, mode="mmr", mmr_threshold=0) == ["owl", "pump"]
    retriever = VectorStoreIndex.from_vector_store(vectors).as_retriever(
        vector_store_query_mode="mmr", vector_store_kwargs={"mmr_threshold": 1}
    )
    assert node_ids(retriever.retrieve("owls hunt at night")) == ["owl", "owl2"]
    with pytest.raises(InvalidArgumentError, match="hybrid"):
        ask(vectors, mode="svm")


def test_getting_and_deleting_nodes(vectors):
    assert vectors.get_nodes([]) == []
    assert node_ids(vectors.get_nodes(["bat", "x", "owl2", "owl"], where("n", 1, ">"))) == [
        "bat",
        "owl2",
    ]
    for everything in (None, MetadataFilters(filters=[])):
        with pytest.raises(InvalidArgumentError, match="clear"):
            vectors.delete_nodes(filters=everything)
    vectors.delete_nodes([])
    vectors.delete_nodes(["owl", "bat"], where("n", 3))
    vectors.delete("owl")  # A node's id is not its document's.
    vectors.delete("pump")
    assert sorted(node_ids(vectors.get_nodes())) == ["owl", "owl2"]
    vectors.clear()
    assert ask(vectors) == []


SCALARS = st.sampled_from([0, 1, 2, 2.5, "", "a", "ab", "Ab"])
STORED = (
    SCALARS
    | st.sampled_from([None, True, False, {}, {"a": 1}])
    | st.lists(SCALARS | st.booleans(), max_size=2)
)
OPERANDS = (
    st.none()
    | SCALARS
    | st.lists(st.integers(0, 2), max_size=2)
    | st.lists(st.sampled_from(["a", "b"]), max_size=2)
)
KEYS = st.sampled_from(["k", "k.a", "$k"])
CONDITIONS = st.builds(
    MetadataFilter,
    key=KEYS | st.just("doc_id"),
    value=OPERANDS,
    operator=st.sampled_from(FilterOperator),
)


@settings(max_examples=60)
@given(
    st.lists(st.dictionaries(KEYS, STORED, min_size=1), min_size=3, max_size=8),
    st.lists(
        st.tuples(st.lists(CONDITIONS, max_size=2), st.sampled_from(["and", "or", "not"])),
        min_size=6,
        max_size=12,
    ),
)
def test_filters_agree_with_simple_vector_store(metadatas, filters):
    nodes = [node(str(i), "text", "ab"[i % 2], **metadata) for i, metadata in enumerate(metadatas)]
    ours = LVQVectorStore()
    ours.add(nodes)
    for conditions, condition in filters:
        query = VectorStoreQuery(
            embed("text"), 99, filters=MetadataFilters(filters=conditions, condition=condition)
        )
        found = ours.query(query).ids
        for each in nodes:  # One at a time, so that a value it cannot judge hides no other.
            reference = SimpleVectorStore()
            reference.add([each])
            try:
                expected = bool(reference.query(query).ids)
            except TypeError:
                continue
            assert (each.node_id in found) == expected, (each.metadata, conditions, condition)
    ours.collection.close()


def test_nested_filters(vectors):
    either = MetadataFilters(filters=[where("n", 1), where("n", 3, ">=")], condition="or")
    none_of = MetadataFilters(
        filters=[where("n", [4], "in"), where("n", "text", ">")], condition="not"
    )
    assert ask(vectors, filters=MetadataFilters(filters=[either, none_of])) == ["owl", "bat"]


def test_ingestion_pipeline_upserts(store):
    pipeline = IngestionPipeline(
        transformations=[SentenceSplitter(), WordEmbedding()],
        vector_store=LVQVectorStore(collection=store),
        docstore=SimpleDocumentStore(),
        docstore_strategy=DocstoreStrategy.UPSERTS_AND_DELETE,
    )
    pipeline.run(documents=[Document(id_=name, text=f"{name} one") for name in "abc"])
    changed = pipeline.run(
        documents=[Document(id_="a", text="a one"), Document(id_="b", text="b two")]
    )
    assert len(changed) == 1
    assert sorted(record.text for record in store.get()) == ["a one", "b two"]


@pytest.mark.parametrize("place", ["in memory", "elsewhere", "inside", "the same folder"])
def test_persisting_and_refreshing_across_restarts(tmp_path, place):
    home = tmp_path / "storage"
    path = {
        "in memory": None,
        "elsewhere": tmp_path / "v",
        "inside": home / "v",
        "the same folder": home,
    }[place]
    documents = [Document(id_="a", text="owls hunt"), Document(id_="b", text="pumps leak")]
    context = StorageContext.from_defaults(vector_store=LVQVectorStore(path=path))
    VectorStoreIndex.from_documents(documents, storage_context=context)
    context.persist(home)
    context.persist(home)
    assert len(list(home.glob("*.lvq-copy"))) == (path is None)
    context.vector_store.collection.close()
    moved = shutil.move(home, tmp_path / "moved")
    for expected in ([False, True], [False, False]):
        context = StorageContext.from_defaults(
            vector_store=LVQVectorStore.from_persist_dir(moved), persist_dir=moved
        )
        index = load_index_from_storage(context)
        assert (
            index.refresh_ref_docs([documents[0], Document(id_="b", text="seals wear")]) == expected
        )
        assert sorted(n.text for n in index.as_retriever(similarity_top_k=9).retrieve("x")) == [
            "owls hunt",
            "seals wear",
        ]
        context.persist(moved)
    with pytest.raises(json.JSONDecodeError):  # Not silently an empty SimpleVectorStore.
        StorageContext.from_defaults(persist_dir=moved)


def test_persisting_refuses_what_it_cannot_do(vectors, tmp_path):
    pointer = str(tmp_path / "out/default__vector_store.json")
    with pytest.raises(InvalidArgumentError, match="local folder"):
        vectors.persist(pointer, fsspec.filesystem("memory"))
    vectors.persist(pointer)
    vectors.collection.close()
    shutil.rmtree(vectors.path)
    with pytest.raises(StorageError, match="gone"):
        LVQVectorStore.from_persist_path(pointer)


def test_a_query_engine(vectors):
    engine = VectorStoreIndex.from_vector_store(vectors).as_query_engine(filters=where("n", 3))
    assert "bats fly at night" in str(engine.query("what flies?"))


def test_vector_memory(store):
    memory = VectorMemory.from_defaults(
        LVQVectorStore(collection=store), retriever_kwargs={"similarity_top_k": 1}
    )
    for role, text in [("user", "I like owls"), ("assistant", "noted"), ("user", "my pump leaks")]:
        memory.put(ChatMessage(role=role, content=text))
    assert [message.content for message in memory.get("owls")] == ["I like owls", "noted"]
    memory.reset()
    assert store.count() == 0


@pytest.mark.parametrize(
    ("method", "call"),
    [
        ("upsert", lambda v: v.async_add([node("x", "x")])),
        ("delete", lambda v: v.adelete("birds")),
        ("delete", lambda v: v.adelete_nodes(["owl"], extra=1)),
        ("clear", lambda v: v.aclear()),
        ("get", lambda v: v.aget_nodes(["owl"])),
        ("search", lambda v: v.aquery(VectorStoreQuery(embed("x")))),
    ],
)
async def test_async_calls_leave_the_loop(vectors, monkeypatch, method, call):
    threads, real = [], getattr(Collection, method)
    monkeypatch.setattr(
        Collection, method, lambda *a, **k: threads.append(threading.get_ident()) or real(*a, **k)
    )
    await asyncio.wait_for(call(vectors), 60)
    assert len(threads) == 1
    assert threads != [threading.get_ident()]


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_copies(vectors, duplicate):
    assert (
        ask(duplicate(vectors)) == ask(LVQVectorStore.from_dict(vectors.to_dict())) == ask(vectors)
    )
    in_memory = LVQVectorStore()
    in_memory.add(vectors.get_nodes())
    twin = duplicate(in_memory)
    in_memory.clear()
    assert twin.get_nodes() == vectors.get_nodes() != []


def test_each_adapter_reads_what_the_other_wrote(vectors):
    other = langchain_lvq.LVQVectorStore(WordEmbeddings(), path=vectors.path)
    [document] = other.similarity_search("bats fly", 1)
    assert (document.id, document.page_content, document.metadata) == (
        "bat",
        "bats fly at night",
        {"n": 3},
    )
    other.add_texts(["seals wear"], [{"doc_id": "manual"}], ids=["seal"])
    [found] = vectors.get_nodes(filters=where("doc_id", "manual"))
    assert (type(found), found.node_id, found.text, found.metadata) == (
        TextNode,
        "seal",
        "seals wear",
        {"doc_id": "manual"},
    )


@pytest.mark.parametrize("field", ["ref_doc_id", "doc_id"])
def test_a_keyword_field_reaches_the_source_as_a_filter_does(folder, field):
    node = TextNode(id_="a", text="owls", embedding=[1, 0])
    node.relationships[NodeRelationship.SOURCE] = RelatedNodeInfo(node_id="handbook")
    LVQVectorStore(folder, keyword_fields=[field]).add([node])
    query = VectorStoreQuery(query_str="handbook", mode="text_search")
    assert LVQVectorStore(folder, keyword_fields=[field]).query(query).ids == ["a"]

"""Programs written for Chroma, and other clients, with only the store changed."""

import copy
import decimal
import io
import json
import os
import pickle
import sys
import warnings

import numpy as np
import pytest
from fakes import WordEmbedding, WordEmbeddings, embed
from langchain_chroma import Chroma
from langchain_classic.retrievers.self_query.base import SelfQueryRetriever
from langchain_core.documents import Document
from langchain_core.language_models import FakeListLLM
from llama_index.core import Document as LlamaDocument
from llama_index.core import StorageContext, VectorStoreIndex, load_index_from_storage
from llama_index.vector_stores.lvq import LVQVectorStore as LlamaStore

import lvqstore
from langchain_lvq import LVQTranslator, LVQVectorStore
from lvqstore import InvalidArgumentError
from support import apart, digest, ids_of, run_python

WORDS = ["owls", "bats", "pumps", "hunt", "leak", "night", "sonar", "gasket", "valve", "barn"]


def chroma_script(kind, folder, **space):
    """Yield all that a typical script sees."""
    model, random = WordEmbeddings(), np.random.default_rng(0)
    documents = [
        Document(f"{' '.join(random.choice(WORDS, 3))} u{i}", metadata={"n": i, "odd": i % 2 == 1})
        for i in range(30)
    ]
    ids = [f"d{i:02}" for i in range(30)]
    db = kind.from_documents(documents, model, ids, persist_directory=folder, **space)
    notes = kind(collection_name="My.notes", embedding_function=model, persist_directory=folder)
    yield notes.add_texts(["a note", "another"], None, ["n1", "n2"])
    yield db.similarity_search("owls hunt", k=3)
    yield db.similarity_search("owls", 3, {"$and": [{"odd": True}, {"n": {"$gte": 10}}]})
    yield db.similarity_search("owls", k=3, where_document={"$contains": "leak"})
    yield db.as_retriever(search_kwargs={"k": 2, "filter": {"n": {"$in": [1, 2, 3]}}}).invoke(
        "bats"
    )
    yield db.similarity_search_by_vector(embed("barn"), k=2)
    yield [d for d, _ in db.similarity_search_by_vector_with_relevance_scores(embed("barn"), k=2)]
    yield [
        (d, v.astype(float).round(3).tolist())
        for d, v in db.similarity_search_with_vectors("barn", k=1)
    ]
    if "cosine" in str(space):  # Otherwise the first pick differs, as docs/migrating.md says.
        yield sorted(d.id for d in db.max_marginal_relevance_search("owls", k=3, fetch_k=8))
    yield db.get(), db.get("d03"), db.get(limit=2, offset=5), notes.get()
    yield db.get(where={"n": {"$lt": 9}}, where_document={"$not_contains": "owls"}, include=[])
    yield db.get(["d01"], include=["embeddings"])["embeddings"].round(4).tolist()
    db.update_document("d04", Document("changed text", metadata={"new": 1, "odd": None}))
    db.update_documents(["d05"], [Document("changed too", metadata={"n": 500})])
    yield db.get(["d04", "d05"]), db.similarity_search("changed text", k=1)
    db.delete(["d00", "unknown"])
    db.delete(where={"n": {"$gt": 20}})
    db.delete(where_document={"$contains": "sonar"})
    db = kind(persist_directory=folder, embedding_function=model)
    yield db._collection.count(), db.get_by_ids(sorted(set(ids) - {"d04"}))
    yield kind("My.notes", model, folder).get(), kind(persist_directory=folder).get(["d04"])
    db.reset_collection()
    yield db.get(), db.add_texts(["again"], ids=["x"]), notes._collection.count()
    notes.delete_collection()
    yield kind("My.notes", model, folder).get()


@pytest.mark.parametrize("space", [None, "cosine", "ip"])
def test_a_chroma_script_sees_what_it_sees_with_chroma(tmp_path, either_path, space):
    options = {"collection_metadata": {"hnsw:space": space}} if space else {}
    theirs = chroma_script(Chroma, str(tmp_path / "chroma"), **options)
    ours = chroma_script(LVQVectorStore, str(tmp_path / "ours"), **options)
    for expected, seen in zip(theirs, ours, strict=True):
        assert seen == expected


def test_collections_of_any_name_stay_apart_inside_their_folder(folder):
    names = ["notes", "Notes", "../notes", "a/b", "nul", "x" * 500, "é\0", "langchain"]
    for _ in range(2):
        for name in names:
            store = LVQVectorStore(WordEmbeddings(), path=folder, collection_name=name)
            store.add_texts([name], ids=[name])
            assert store.get()["ids"] == [name]
    assert os.listdir(folder.parent) == [folder.name]
    assert len({name.lower() for name in os.listdir(folder / "collections")}) == len(names) - 1
    assert ids_of(lvqstore.Collection(folder).get()) == ["langchain"]
    with pytest.raises(lvqstore.StorageError, match="no store"):
        LVQVectorStore("absent", WordEmbeddings(), folder, create_collection_if_not_exists=False)


def test_a_deleted_collection_takes_another_model_and_space(folder, either_path):
    store = LVQVectorStore.from_texts(["a"], WordEmbeddings("small"), persist_directory=folder)
    store.collection.consolidate()
    elsewhere = apart(folder)
    with pytest.raises(InvalidArgumentError, match="metric='l2'"):
        LVQVectorStore(persist_directory=folder, collection_metadata={"hnsw:space": "ip"})
    assert elsewhere.count() == 1
    with warnings.catch_warnings(action="error"):
        store.delete_collection()
        again = LVQVectorStore(
            WordEmbeddings("large"),
            persist_directory=folder,
            collection_configuration={"hnsw": {"space": "ip"}},
        )
        again.add_embeddings([("b", [2.0, 0.0])], ids=["b"])
        for collection in (elsewhere, store.collection, apart(folder)):
            assert [(hit.id, round(hit.score)) for hit in collection.search([3, 0])] == [("b", 6)]


def test_a_chroma_folder_is_never_opened_as_an_empty_store(tmp_path):
    model = WordEmbeddings()
    Chroma.from_texts(["owls"], model, persist_directory=str(tmp_path))
    before = sorted(os.listdir(tmp_path))
    for opening in (
        lambda: LVQVectorStore(embedding_function=model, persist_directory=tmp_path),
        lambda: LVQVectorStore("notes", model, tmp_path),
        lambda: LVQVectorStore(model, path=tmp_path, read_only=True),
        lambda: LlamaStore(tmp_path),
    ):
        with pytest.raises(lvqstore.LVQStoreError, match=r"Chroma.*from_store"):
            opening()
    assert sorted(os.listdir(tmp_path)) == before


@pytest.mark.parametrize("path", [":memory:", "s3://bucket/key", "http://localhost:8000", "gs:/b"])
def test_what_is_not_a_local_path_does_not_become_a_folder(tmp_path, monkeypatch, path):
    monkeypatch.chdir(tmp_path)
    store = LVQVectorStore(WordEmbeddings())
    for call in (
        lambda: LVQVectorStore(WordEmbeddings(), path=path),
        lambda: LVQVectorStore("notes", WordEmbeddings(), path),
        lambda: LlamaStore(path),
        lambda: store.save_local(path),
        lambda: store.collection.backup(path),
    ):
        with pytest.raises(InvalidArgumentError, match="not a local path"):
            call()
    assert os.listdir() == []
    store.collection.backup(f"./{path}")
    assert lvqstore.Collection(path).count() == 0  # One that exists still opens.


@pytest.mark.parametrize("option", ["client", "host", "tenant"])
def test_a_chroma_servers_options_are_refused(option):
    with pytest.raises(InvalidArgumentError, match=f"{option}= is for a Chroma client"):
        LVQVectorStore(embedding_function=WordEmbeddings(), **{option: "x"})


def test_updating_an_unknown_id_warns_and_creates_nothing():
    store = LVQVectorStore(WordEmbeddings())
    with pytest.warns(UserWarning, match="no document with the id 'x'"):
        store.update_document("x", Document("text"))
    assert store.get()["ids"] == []


@pytest.mark.parametrize(
    ("metric", "never", "possible"), [("l2", 0.5, -99.0), ("cosine", 1.5, 0.5)]
)
def test_a_threshold_that_cannot_be_met_is_warned_of_once(metric, never, possible):
    store = LVQVectorStore.from_texts(["owls"], WordEmbeddings(), metric=metric)
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert store.similarity_search("owls", score_threshold=possible)
        assert store.similarity_search_with_relevance_scores("owls", score_threshold=0.5)
        assert caught == []
        for _ in range(2):
            assert store.similarity_search("owls", score_threshold=never) == []
    assert [f"{never} can never be met" in str(warning.message) for warning in caught] == [True]


def test_mem0(tmp_path):
    code = """
        import sys
        from langchain_core.embeddings import DeterministicFakeEmbedding
        from langchain_core.language_models import FakeListChatModel
        from langchain_lvq import LVQVectorStore
        from mem0 import Memory

        model, llm = DeterministicFakeEmbedding(size=8), FakeListChatModel(responses=["{}"])
        store = LVQVectorStore(model, path=sys.argv[1] + "/store")
        parts = dict(vector_store={"client": store}, embedder={"model": model}, llm={"model": llm})
        config = {name: {"provider": "langchain", "config": part} for name, part in parts.items()}
        memory = Memory.from_config(config | {"history_db_path": sys.argv[1] + "/history.db"})

        def texts(answer):
            return [item["memory"] for item in answer["results"]]

        mine = {"user_id": "u"}
        [tea] = memory.add("tea", user_id="u", infer=False)["results"]
        memory.add("tea", user_id="other", infer=False)
        memory.update(tea["id"], "coffee")
        assert texts(memory.get_all(filters=mine)) == ["coffee"]
        assert texts(memory.search("coffee", filters=mine)) == ["coffee"]
        memory.vector_store.update(tea["id"], None, {"data": "jam", **mine})
        assert store.similarity_search("jam", k=1)[0].id == tea["id"]
        memory.delete_all(user_id="u")
        assert store.get()["documents"] == ["tea"]
        memory.reset()
        memory.add("new", user_id="u", infer=False)
        assert store.get()["documents"] == ["new"]
    """
    run_python(code, tmp_path, MEM0_TELEMETRY="False", MEM0_DIR=str(tmp_path))


@pytest.mark.parametrize("search_type", ["similarity", "hybrid"])
@pytest.mark.parametrize(
    ("written", "expected"),
    [
        ('contain("file", "2021-05-01")', ["a"]),
        ('contain("file", "2021-05-01T09:30:00")', ["a"]),
        ('like("file", "2021-05-01T09:30:00")', ["a"]),
        ('contain("held", "2021-05-02")', ["b"]),
    ],
)
def test_self_querying_reads_a_date_in_contain_as_text(written, expected, search_type):
    metadatas = [{"file": "minutes-2021-05-01T09:30:00.txt"}, {"held": ["2021-05-02T10:00:00"]}]
    store = LVQVectorStore.from_texts(["minutes"] * 2, WordEmbeddings(), metadatas, ids=["a", "b"])
    retriever = SelfQueryRetriever.from_llm(
        FakeListLLM(responses=[json.dumps({"query": "minutes", "filter": written})]),
        store,
        "notes",
        [{"name": name, "description": name, "type": "string"} for name in ("file", "held")],
        structured_query_translator=LVQTranslator(),
        search_type=search_type,
    )
    assert ids_of(retriever.invoke("minutes")) == expected


async def test_afrom_embeddings():
    model = WordEmbeddings()
    store = await LVQVectorStore.afrom_embeddings([("owls", embed("owls"))], model, ids=["a"])
    assert (ids_of(store.get_by_ids(["a"])), model.calls) == (["a"], [])


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_store_in_memory_is_copied(duplicate):
    store = LVQVectorStore.from_texts(["owls"], WordEmbeddings(), ids=["a"])
    twin = duplicate(store.as_retriever())
    store.delete(["a"])
    assert ids_of(twin.invoke("owls")) == ["a"]


def test_from_namespaced_persist_dir(tmp_path):
    context = StorageContext.from_defaults(vector_store=LlamaStore())
    context.add_vector_store(LlamaStore(), "extra")
    metadata = {"price": decimal.Decimal("1.5")}
    document = LlamaDocument(text="owls")
    index = VectorStoreIndex.from_documents([document], context, embed_model=WordEmbedding())
    [node] = index.vector_store.get_nodes()
    node.metadata = node.source_node.metadata = metadata
    index.vector_store.add([node])
    with pytest.raises(lvqstore.StorageError, match="no lvqstore"):
        LlamaStore.from_namespaced_persist_dir(tmp_path)
    context.persist(tmp_path)
    stores = LlamaStore.from_namespaced_persist_dir(tmp_path)
    kinds = {name: store.class_name() for name, store in stores.items()}
    assert kinds == dict.fromkeys(["default", "extra"], "LVQVectorStore") | {
        "image": "SimpleVectorStore"
    }
    context = StorageContext.from_defaults(vector_stores=stores, persist_dir=tmp_path)
    [found] = (
        load_index_from_storage(context, embed_model=WordEmbedding())
        .as_retriever()
        .retrieve("owls")
    )
    assert found.metadata == found.node.source_node.metadata == {"price": 1.5}


@pytest.mark.parametrize("call", ["add_texts", "aadd_texts"])
@pytest.mark.parametrize("fault", ["metadata", "id", "text", "read-only", "closed", "removed"])
async def test_what_will_be_refused_is_not_embedded(folder, fault, call):
    model = WordEmbeddings()
    lvqstore.Collection(folder).close()
    before = digest(folder)
    store = LVQVectorStore(model, path=folder, read_only=fault == "read-only")
    arguments = {
        "metadata": {"metadatas": [{}, {"x": object()}]},
        "id": {"ids": ["a", 1.5]},
        "text": {"texts": ["a", None]},
    }
    if fault == "closed":
        store.collection.close()
    if fault == "removed":
        folder = folder.rename(folder.with_name("moved"))
    with pytest.raises(lvqstore.LVQStoreError):  # noqa: PT012
        pending = getattr(store, call)(**{"texts": ["a", "b"]} | arguments.get(fault, {}))
        await pending
    assert model.calls == []
    assert digest(folder)["records.sqlite"] == before["records.sqlite"]


@pytest.mark.parametrize("is_terminal", [False, True])
def test_a_long_add_shows_progress_on_a_terminal_only(monkeypatch, is_terminal):
    screen, model = io.StringIO(), WordEmbeddings()
    screen.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", screen)
    store = LVQVectorStore(model)
    store.add_texts(["short"])
    assert screen.getvalue() == ""
    store.add_documents([Document(f"w{i}", id=str(i)) for i in range(300)])
    assert ("300/300" in screen.getvalue(), len(model.calls) > 2) == (is_terminal, is_terminal)
    assert ids_of(store.similarity_search("w299", k=1)) == ["299"]

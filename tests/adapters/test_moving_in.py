"""Copying from the real FAISS, Chroma and in-memory stores, and FAISS's habits."""

import numpy as np
import pytest
from fakes import WordEmbedding, WordEmbeddings, embed
from langchain_chroma import Chroma
from langchain_community.vectorstores import FAISS
from langchain_community.vectorstores.utils import DistanceStrategy
from langchain_core.vectorstores import InMemoryVectorStore
from llama_index.core import Document, StorageContext, VectorStoreIndex
from llama_index.core.storage.docstore import SimpleDocumentStore
from llama_index.vector_stores.lvq import LVQVectorStore as LlamaIndexStore

from langchain_lvq import LVQVectorStore, _moving_in
from lvqstore import InvalidArgumentError, StorageError
from support import ids_of

RANDOM = np.random.default_rng(0)
TEXTS = [
    " ".join(f"w{n}" for n in RANDOM.choice(200, 2 + i % 20, replace=False)) for i in range(90)
]
RECORDS = {
    "metadatas": [{"n": i, "kind": "x"} for i in range(90)],
    "ids": [f"id{i}" for i in range(90)],
}
QUESTIONS = ["w1 w2 w3", "w50 w70", "w199"]


def reloaded_faiss(folder):
    store = FAISS.from_texts(
        TEXTS, WordEmbeddings(), **RECORDS, distance_strategy=DistanceStrategy.MAX_INNER_PRODUCT
    )
    store.save_local(folder)
    return FAISS.load_local(folder, WordEmbeddings(), allow_dangerous_deserialization=True)


def chroma(space):
    return lambda folder: Chroma.from_texts(
        TEXTS,
        WordEmbeddings(),
        **RECORDS,
        persist_directory=folder,
        collection_metadata={"hnsw:space": space},
    )


@pytest.mark.parametrize(
    ("make", "metric"),
    [
        (lambda _: FAISS.from_texts(TEXTS, WordEmbeddings(), **RECORDS), "l2"),
        (
            lambda _: FAISS.from_texts(TEXTS, WordEmbeddings(), **RECORDS, normalize_L2=True),
            "cosine",
        ),
        (reloaded_faiss, "dot"),
        (chroma("l2"), "l2"),
        (chroma("cosine"), "cosine"),
        (chroma("ip"), "dot"),
        (lambda _: InMemoryVectorStore.from_texts(TEXTS, WordEmbeddings(), **RECORDS), "cosine"),
        (
            lambda _: LVQVectorStore.from_texts(TEXTS, WordEmbeddings(), **RECORDS, metric="dot"),
            "dot",
        ),
    ],
)
def test_the_same_top_hits_before_and_after(tmp_path, folder, monkeypatch, make, metric):
    monkeypatch.setattr(_moving_in, "_BATCH", 32)
    other = make(str(tmp_path / "other"))
    other.delete(["id5"])
    other.embeddings.calls.clear()
    store = LVQVectorStore.from_store(other, path=folder)
    assert (other.embeddings.calls, store.collection.metric, store.collection.count()) == (
        [],
        metric,
        89,
    )
    for question in QUESTIONS:
        assert store.similarity_search(question, 5) == other.similarity_search(question, 5)


def test_an_unknown_kind_of_store_is_refused(folder):
    with pytest.raises(InvalidArgumentError, match="add_embeddings"):
        LVQVectorStore.from_store(object(), path=folder)
    assert not folder.exists()


def test_faiss_habits(tmp_path):
    pairs = [(text, embed(text)) for text in TEXTS]
    options = {"distance_strategy": DistanceStrategy.EUCLIDEAN_DISTANCE}
    store = LVQVectorStore.from_embeddings(pairs[:40], WordEmbeddings(), **options)
    store.save_local(tmp_path)
    other = LVQVectorStore(WordEmbeddings())
    other.add_embeddings(pairs[40:], ids=RECORDS["ids"][40:])
    store.merge_from(other)
    store.save_local(tmp_path)
    other.save_local(tmp_path, "other")
    loaded = LVQVectorStore.load_local(
        tmp_path, WordEmbeddings(), allow_dangerous_deserialization=True
    )
    loaded.save_local(tmp_path)
    assert (loaded.collection.count(), loaded.collection.metric, other.collection.count()) == (
        90,
        "l2",
        50,
    )
    reference = FAISS.from_embeddings(pairs, WordEmbeddings())
    ours, theirs = (s.similarity_search_with_score("w1 w2") for s in (loaded, reference))
    assert [score**2 for _, score in ours] == pytest.approx(
        [score for _, score in theirs], rel=1e-4
    )
    assert ids_of(loaded.similarity_search(TEXTS[50], 1)) == ["id50"]
    reference.save_local(str(tmp_path), "old")
    with pytest.raises(StorageError, match="from_store"):
        LVQVectorStore.load_local(tmp_path, WordEmbeddings(), "old")


def test_a_default_llama_index_moves_in_with_its_document_hashes(tmp_path, folder):
    documents = [
        Document(id_=f"d{i}", text=text, metadata={"n": i}) for i, text in enumerate(TEXTS)
    ]
    old = VectorStoreIndex.from_documents(documents, embed_model=WordEmbedding())
    old.storage_context.persist(tmp_path / "storage")
    context = StorageContext.from_defaults(
        vector_store=LlamaIndexStore.from_store(tmp_path / "storage", path=folder),
        docstore=SimpleDocumentStore.from_persist_dir(str(tmp_path / "storage")),
    )
    new = VectorStoreIndex([], storage_context=context, embed_model=WordEmbedding())
    for question in QUESTIONS:
        before, after = (i.as_retriever(similarity_top_k=5).retrieve(question) for i in (old, new))
        assert [found.node for found in after] == [found.node for found in before]
    assert new.refresh_ref_docs([documents[0], Document(id_="d1", text="changed")]) == [False, True]
    assert context.vector_store.collection.count() == 90
    assert new.as_retriever().retrieve("changed")[0].text == "changed"
    with pytest.raises(InvalidArgumentError, match=r"docstore\.json"):
        LlamaIndexStore.from_store(tmp_path)


@pytest.mark.parametrize("other", ["a folder", object()])
def test_merging_from_what_is_no_store_is_refused(other):
    with pytest.raises(InvalidArgumentError, match=r"takes a store|cannot copy"):
        LVQVectorStore(WordEmbeddings()).merge_from(other)

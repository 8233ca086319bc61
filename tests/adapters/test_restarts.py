"""The frameworks' clients, killed at each commit in turn and continued in another process."""

import itertools
import os
import signal
from collections import Counter
from contextlib import contextmanager

import fakes
import pytest
from fakes import WordEmbedding, WordEmbeddings, Words
from langchain_classic.retrievers import ParentDocumentRetriever
from langchain_core.documents import Document
from langchain_core.indexing import index
from langchain_text_splitters import CharacterTextSplitter
from llama_index import core as llama
from llama_index.core.ingestion import IngestionPipeline
from llama_index.core.llms import MockLLM
from llama_index.core.node_parser import HierarchicalNodeParser, TokenTextSplitter, get_leaf_nodes
from llama_index.core.retrievers import AutoMergingRetriever
from llama_index.vector_stores import lvq

from langchain_lvq import LVQByteStore, LVQRecordManager, LVQVectorStore
from lvqstore import Collection
from lvqstore._store import OpenStore
from support import PROCESSES

BEFORE = {"kept": "k1 k2", "changed": "c1 c2", "gone": "g1 g2"}
AFTER = {"kept": "k1 k2", "changed": "c3 c4", "new": "n1 n2 n3"}


def notes(texts):
    return [llama.Document(id_=name, text=text) for name, text in texts.items()]


def run_index(folder, texts):
    chunks = [
        Document(w, metadata={"source": n}) for n, text in texts.items() for w in text.split()
    ]
    store = LVQVectorStore(WordEmbeddings(), path=folder)
    index(
        chunks, LVQRecordManager(folder), store, batch_size=3, cleanup="full", key_encoder="sha256"
    )


def run_pipeline(folder, texts):
    store = lvq.LVQVectorStore(folder)
    IngestionPipeline(
        transformations=[Words(), WordEmbedding()],
        vector_store=store,
        docstore=store.storage_context().docstore,
        docstore_strategy="upserts_and_delete",
        cache=store.ingestion_cache(),
    ).run(documents=notes(texts))


def run_refresh(folder, texts, build=False):
    context = lvq.LVQVectorStore(folder).storage_context()
    how = {"embed_model": WordEmbedding(), "transformations": [Words()], "insert_batch_size": 2}
    made = llama.VectorStoreIndex.from_documents(notes(texts) if build else [], context, **how)
    made.refresh_ref_docs(notes(texts))
    made.delete_ref_doc("gone" if "gone" not in texts else "")


def killed(work, writes=None):
    """Run work in a process that dies after so many writes, or at its end. True if cut short."""

    def child():
        transaction, counter = OpenStore.transaction, itertools.count(1)

        @contextmanager
        def write_and_die(*arguments):
            with transaction(*arguments) as changes:
                yield changes
            if next(counter) == writes:
                os.kill(os.getpid(), signal.SIGKILL)

        OpenStore.transaction = write_and_die
        work()
        os._exit(0)

    process = PROCESSES.Process(target=child)
    process.start()
    process.join(120)
    assert process.exitcode in (0, -signal.SIGKILL)
    return process.exitcode != 0


def stored(folder):
    with Collection(folder) as store:
        return Counter(record.text for record in store.get())


@pytest.fixture
def embedded(monkeypatch):
    texts, embed = [], fakes.embed
    monkeypatch.setattr(fakes, "embed", lambda text: texts.append(text) or embed(text))
    return texts


@pytest.mark.parametrize("run", [run_index, run_pipeline, run_refresh])
def test_a_run_that_is_killed_is_finished_by_the_next(tmp_path, embedded, run):
    for writes in itertools.count(1):
        folder = tmp_path / str(writes)
        killed(lambda: run(folder, BEFORE))  # noqa: B023
        was_cut = killed(lambda: run(folder, AFTER), writes)  # noqa: B023
        acknowledged = set(stored(folder))
        embedded.clear()
        run(folder, AFTER)
        assert stored(folder) == Counter(" ".join(AFTER.values()).split()), writes
        is_half_in = {"n1", "n2", "n3"} & acknowledged == {"n1", "n2"} and run is run_refresh
        assert is_half_in or not acknowledged & set(embedded), writes
        if not was_cut:
            assert writes > 4
            break


@pytest.mark.parametrize("run", [run_index, run_pipeline])
def test_what_a_killed_run_stored_goes_when_its_documents_do(tmp_path, run):
    for writes in itertools.count(1):
        folder = tmp_path / str(writes)
        with Collection(folder) as store:
            store.upsert(["by hand"], [fakes.embed("own")], ["own"])
        killed(lambda: run(folder, BEFORE))  # noqa: B023
        was_cut = killed(lambda: run(folder, AFTER), writes)  # noqa: B023
        run(folder, {"kept": "k1 k2", "changed": "c5"})
        assert stored(folder) == Counter(["own", "k1", "k2", "c5"]), writes
        if not was_cut:
            break


def test_a_build_that_is_killed_is_finished_by_a_refresh(tmp_path):
    for writes in range(1, 9):
        killed(lambda: run_refresh(tmp_path / str(writes), AFTER, build=True), writes)  # noqa: B023
        run_refresh(tmp_path / str(writes), AFTER)
        assert stored(tmp_path / str(writes)) == Counter(" ".join(AFTER.values()).split()), writes


def test_parent_documents(folder):
    def retriever():
        return ParentDocumentRetriever(
            byte_store=LVQByteStore(folder, namespace="parents"),
            vectorstore=LVQVectorStore(WordEmbeddings(), path=folder),
            child_splitter=CharacterTextSplitter(" ", chunk_size=1, chunk_overlap=0),
            search_kwargs={"k": 1},
        )

    killed(lambda: retriever().add_documents(list(map(Document, AFTER.values()))))
    assert [parent.page_content for parent in retriever().invoke("n2")] == ["n1 n2 n3"]


def test_auto_merging(folder):
    def build():
        parser = HierarchicalNodeParser.from_defaults(
            node_parser_ids=["a", "b"], node_parser_map={"a": TokenTextSplitter(), "b": Words()}
        )
        nodes, context = parser(notes(AFTER)), lvq.LVQVectorStore(folder).storage_context()
        context.docstore.add_documents(nodes)
        llama.VectorStoreIndex(
            get_leaf_nodes(nodes), storage_context=context, embed_model=WordEmbedding()
        )

    killed(build)
    context = lvq.LVQVectorStore(folder).storage_context()
    leaves = llama.load_index_from_storage(context, embed_model=WordEmbedding()).as_retriever()
    assert [found.text for found in AutoMergingRetriever(leaves, context).retrieve("n1 n3")] == [
        "n1 n2 n3"
    ]


def test_document_summaries(folder):
    models = {"embed_model": WordEmbedding(), "llm": MockLLM()}

    def context():
        return lvq.LVQVectorStore(folder).storage_context()

    killed(lambda: llama.DocumentSummaryIndex.from_documents(notes(AFTER), context(), **models))
    summaries = llama.load_index_from_storage(context(), **models)
    assert [found.text for found in summaries.as_retriever().retrieve("n1 n2 n3 " * 9)] == [
        "n1 n2 n3"
    ]
    assert summaries.refresh_ref_docs(notes(AFTER)) == [False] * 3

"""The rest of LangChain's contract, through its real indexing, retrievers and chains."""

import asyncio
import copy
import datetime
import json
import pickle
import threading

import pandas as pd
import pytest
from fakes import WordEmbeddings, embed
from langchain_classic.retrievers import ParentDocumentRetriever, SelfQueryRetriever
from langchain_core.documents import Document
from langchain_core.indexing import InMemoryRecordManager, aindex, index
from langchain_core.language_models import FakeListLLM
from langchain_core.prompts import PromptTemplate
from langchain_core.runnables import RunnablePassthrough
from langchain_core.stores import InMemoryStore
from langchain_core.vectorstores import InMemoryVectorStore
from langchain_text_splitters import CharacterTextSplitter

from langchain_lvq import LVQTranslator, LVQVectorStore
from lvqstore import Collection, InvalidArgumentError
from support import METRICS, ids_of

DOCUMENTS = [
    Document(
        "owls hunt at night", id="owl", metadata={"kind": "bird", "seen": "2024-05-01", "n": 1}
    ),
    Document("barn owls hunt mice at night", id="barn", metadata={"kind": "bird", "n": 2}),
    Document(
        "bats fly at night", id="bat", metadata={"kind": "Mammal", "seen": "2023-01-09T08:00"}
    ),
    Document("pump XK-42 leaks", id="pump", metadata={"tags": ["repair"], "n": 4}),
]


@pytest.fixture
def vectors(store):
    made = LVQVectorStore(WordEmbeddings(), collection=store)
    made.add_documents(DOCUMENTS)
    return made


def test_a_found_document_is_as_its_constructor_makes_it(vectors):
    first, second = vectors.similarity_search("owls hunt at night", 2)
    made = DOCUMENTS[0]
    assert first.__getstate__() == made.__getstate__()
    assert (repr(first), first.to_json()) == (repr(made), made.to_json())
    assert pickle.loads(pickle.dumps(first)) == copy.deepcopy(first) == made
    first.id, first.type = 7, "Document"
    assert (second.id, second.model_fields_set) == ("barn", made.model_fields_set)


def test_adding_takes_generators_fills_gaps_and_leaves_inputs_alone(vectors):
    assert vectors.add_texts((t for t in "ab"), ({"n": n} for n in (1, 2)), ids=iter([7, "b"])) == [
        "7",
        "b",
    ]
    mixed = [Document("x", id="x"), Document("y")]
    ids = vectors.add_documents(mixed, batch_size=100)
    assert (ids[0], mixed[1].id) == ("x", None)
    assert [d.page_content for d in vectors.get_by_ids([*ids, "unknown"])] == ["x", "y"]
    assert vectors.add_texts([]) == vectors.add_documents([]) == []


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda v: v.add_texts("abc"), "must be a list"),
        (lambda v: v.add_texts(["a", "b"], ids=["x"]), "2 texts but 1 ids"),
        (lambda v: v.add_texts(["a"], [{}, {}]), "1 texts but 2 metadatas"),
        (lambda v: v.add_documents(["a"]), "document 0 is not a Document"),
        (lambda v: v.delete(pd.DataFrame({"id": ["owl"]})), "not a table"),
        (lambda v: v.delete(), r"clear\(\)"),
        (lambda v: v.delete(filter={}), r"clear\(\)"),
        (lambda v: v.get_by_ids("owl"), "must be a list"),
        (lambda v: v.similarity_search("x", filters={"n": 1}), "filter="),
        (lambda v: LVQVectorStore(v.embeddings, collection=v.collection, path="x"), "not both"),
    ],
)
def test_misuse(vectors, call, message):
    with pytest.raises(InvalidArgumentError, match=message):
        call(vectors)
    assert vectors.collection.count() == 4


def test_searches_agree_with_the_in_memory_store(vectors):
    reference = InMemoryVectorStore.from_documents(DOCUMENTS, WordEmbeddings())
    found, expected = (
        s.similarity_search_with_score("owls at night", 4) for s in (vectors, reference)
    )
    assert [d for d, _ in found] == [d for d, _ in expected]
    assert [s for _, s in found] == pytest.approx([s for _, s in expected], abs=1e-3)
    for weight in (0, 0.5, 1):
        picks = [
            s.max_marginal_relevance_search("owls", 3, 4, weight) for s in (vectors, reference)
        ]
        assert picks[0] == picks[1]
    assert ids_of(vectors.similarity_search("night", 9, lambda d: d.metadata.get("n") == 2)) == [
        "barn"
    ]


@pytest.mark.parametrize("metric", METRICS)
def test_relevance_scores_and_thresholds(metric):
    store = LVQVectorStore.from_documents(DOCUMENTS, WordEmbeddings(), metric=metric)
    scores = [score for _, score in store.similarity_search_with_relevance_scores("owls hunt")]
    assert 1 >= scores[0] > scores[1] > scores[2] > scores[3] >= 0
    options = {"score_threshold": (scores[1] + scores[2]) / 2}
    retriever = store.as_retriever(search_type="similarity_score_threshold", search_kwargs=options)
    assert sorted(ids_of(retriever.invoke("owls hunt"))) == ["barn", "owl"]
    custom = LVQVectorStore(
        store.embeddings, collection=store.collection, relevance_score_fn=lambda _: 0.25
    )
    assert custom.similarity_search_with_relevance_scores("owls", k=1)[0][1] == 0.25


def test_delete_by_filter(vectors):
    assert vectors.delete([]) is vectors.delete(["unknown"]) is True
    vectors.delete(["owl", "bat"], filter={"kind": "bird"})
    vectors.delete(filter={"tags": {"$contains": "repair"}})
    assert sorted(ids_of(vectors.similarity_search("night"))) == ["barn", "bat"]


@pytest.mark.filterwarnings("error")
async def test_keyword_and_hybrid_calls_give_the_collections_scores(vectors):
    store, vector = vectors.collection, vectors.embeddings.embed_query("night")
    vectors.embeddings.calls.clear()
    by_text = [(hit.id, hit.score) for hit in store.search(text="night owls", k=2)]
    for scored in (
        vectors.keyword_search_with_score("night owls", 2),
        await vectors.akeyword_search_with_score("night owls", 2),
    ):
        assert [(document.id, score) for document, score in scored] == by_text
    retriever = vectors.as_retriever(search_type="keyword", score_threshold=by_text[0][1])
    assert ids_of(await retriever.ainvoke("night owls")) == [by_text[0][0]]
    assert retriever.invoke("night owls", score_threshold=500) == vectors.embeddings.calls == []
    store.reconfigure(alpha=0)
    for alpha in (None, 0.9):
        fused = [(hit.id, hit.score) for hit in store.search(vector, 4, text="night", alpha=alpha)]
        for scored in (
            vectors.hybrid_search_with_score("night", alpha=alpha),
            await vectors.ahybrid_search_with_score("night", alpha=alpha),
        ):
            assert [(document.id, score) for document, score in scored] == fused


def test_a_subclass_may_have_built_its_own_calls_on_hybrid_search(vectors):
    class Own(LVQVectorStore):
        def hybrid_search_with_score(self, query):
            return [(document, 1) for document in self.hybrid_search(query, 1)]

        def search(self, query):
            return self.as_retriever(search_type="hybrid", k=1).invoke(query)

    own = Own(vectors.embeddings, collection=vectors.collection)
    assert own.hybrid_search_with_score("XK-42") == [(*own.search("XK-42"), 1)]


def test_a_copy_takes_the_options_for_keywords(vectors, tmp_path):
    vectors.collection.reconfigure(keyword_fields=["kind"], alpha=0.2)
    copy = LVQVectorStore.from_store(vectors, language="none")
    assert copy.keyword_search("bird") == vectors.keyword_search("bird") != []
    assert [copy.collection.stats()[name] for name in ("alpha", "language")] == [0.2, "none"]
    Collection(folder := tmp_path / "copy", alpha=0.9, language="german").close()
    stats = LVQVectorStore.from_store(vectors, path=folder).collection.stats()
    assert (stats["alpha"], stats["language"], stats["keyword_fields"]) == (0.9, "german", ["kind"])


def test_a_hybrid_threshold_drops_what_is_off_the_topic(vectors):
    retriever = vectors.as_retriever(search_type="hybrid", score_threshold=0.5)
    assert ids_of(retriever.invoke("XK-42")) == ["pump"]
    assert retriever.invoke("how is the weather in Paris") == []


@pytest.mark.parametrize("kind", ["similarity", "mmr", "similarity_score_threshold", "hybrid"])
async def test_async_retrieval_embeds_asynchronously_and_gives_the_same(vectors, kind):
    options = {
        "filter": {"n": {"$gt": 1}},
        "score_threshold": -0.9 if kind != "similarity_score_threshold" else 0.1,
        "fetch_k": 9,
        "lambda_mult": 0.3,
    }
    retriever = vectors.as_retriever(search_type=kind, search_kwargs=options, k=3)
    expected = retriever.invoke("XK-42")
    assert ids_of(expected) == ["pump", "barn"]
    vectors.embeddings.calls.clear()
    assert await retriever.ainvoke("XK-42") == expected
    await vectors.aadd_texts(text for text in ["more"])
    assert vectors.embeddings.calls == ["async", "async"]
    assert vectors.collection.count() == 5


async def test_the_event_loop_runs_during_a_search(vectors):
    released = threading.Event()
    search = asyncio.ensure_future(
        vectors.asimilarity_search("owls", filter=lambda _: released.wait(30))
    )
    await asyncio.sleep(0.05)
    released.set()
    assert len(await search) == 4


async def test_async_by_vector_forms_and_factories():
    store = await LVQVectorStore.afrom_documents(DOCUMENTS, WordEmbeddings())
    vector = embed("bats")
    assert ids_of(await store.asimilarity_search_by_vector(vector, k=1)) == ["bat"]
    assert await store.amax_marginal_relevance_search_by_vector(
        vector, 2
    ) == store.max_marginal_relevance_search_by_vector(vector, 2)


@pytest.mark.parametrize("is_async", [False, True])
@pytest.mark.parametrize(
    ("cleanup", "expected"),
    [
        (None, "a1 a2 a3 b1"),
        ("incremental", "a1 a3 b1"),
        ("scoped_full", "a1 a3 b1"),
        ("full", "a1 a3"),
    ],
)
async def test_the_indexing_api(store, cleanup, expected, is_async):
    vectors, manager = (
        LVQVectorStore(WordEmbeddings(), collection=store),
        InMemoryRecordManager("x"),
    )
    for texts in (["a1", "a2", "b1"], ["a1", "a3"]):
        documents = [Document(text, metadata={"source": text[0]}) for text in texts]
        options = {"cleanup": cleanup, "source_id_key": "source", "key_encoder": "sha256"}
        result = (
            await aindex(documents, manager, vectors, **options)
            if is_async
            else index(documents, manager, vectors, **options)
        )
    assert (result["num_added"], result["num_skipped"]) == (1, 1)
    assert sorted(d.page_content for d in vectors.similarity_search("a1", 9)) == expected.split()


def test_parent_document_retriever(store):
    retriever = ParentDocumentRetriever(
        vectorstore=LVQVectorStore(WordEmbeddings(), collection=store),
        docstore=InMemoryStore(),
        child_splitter=CharacterTextSplitter(separator=".", chunk_size=12, chunk_overlap=0),
        search_kwargs={"k": 1},
    )
    parents = [Document("owls hunt.mice hide"), Document("pumps leak.seals wear")]
    retriever.add_documents(parents)
    assert retriever.invoke("seals") == parents[1:]


def test_an_lcel_chain(vectors):
    context = vectors.as_retriever(search_type="hybrid", k=1) | (
        lambda found: found[0].page_content
    )
    chain = {"context": context, "question": RunnablePassthrough()} | PromptTemplate.from_template(
        "{context}: {question}"
    )
    assert [p.text for p in chain.batch(["XK-42?", "bats?"])] == [
        "pump XK-42 leaks: XK-42?",
        "bats fly at night: bats?",
    ]


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        ("NO_FILTER", "barn bat owl"),
        ('and(eq("kind", "bird"), gt("n", 1))', "barn"),
        ('or(lte("n", 1), like("kind", "mam"))', "bat owl"),
        ('not(in("n", [1, 4]), ne("kind", "bird"))', "barn"),
        ('gte("seen", "2024-01-01")', "owl"),
        ('eq("seen", "2023-01-09")', "bat"),
        ('lt("seen", "2023-01-09T09:00:00")', "bat"),
        ('contain("tags", "repair")', ""),
    ],
)
def test_self_query_keeps_the_tenants_filter(vectors, written, expected):
    retriever = SelfQueryRetriever.from_llm(
        FakeListLLM(responses=[json.dumps({"query": "", "filter": written})]),
        vectors,
        "notes",
        [{"name": name, "description": "", "type": ""} for name in ("kind", "n", "seen", "tags")],
        structured_query_translator=LVQTranslator(filter={"kind": {"$exists": True}}),
    )
    assert sorted(ids_of(retriever.invoke("?"))) == expected.split()


def test_the_models_name_is_remembered(folder):
    LVQVectorStore(WordEmbeddings("small"), path=folder).add_texts(
        ["a"], [{"at": datetime.date.min}]
    )
    with pytest.warns(UserWarning, match="'small'.*'large'"):
        LVQVectorStore(WordEmbeddings("large"), path=folder)
    assert Collection(folder).stats()["embedding_model"] == "small"


def test_a_deep_copy_reopens_the_store(vectors):
    assert copy.deepcopy(vectors).get_by_ids(["owl"]) == DOCUMENTS[:1]

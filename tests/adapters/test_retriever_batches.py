"""A LangChain retriever's `batch` and `abatch`, against its `invoke`."""

import asyncio
import threading
import time
import uuid

import pytest
from fakes import WordEmbeddings, embed
from langchain_core.callbacks import BaseCallbackHandler

from langchain_lvq import LVQVectorStore
from lvqstore import Collection, InvalidArgumentError

QUERIES = ["owl w3", "nothing", "cat w4", "owl w3"]


class Model(WordEmbeddings):
    """Its queries differ from its documents, and two of them go wrong."""

    def embed_query(self, text):
        if text == "fails":
            raise RuntimeError(text)
        return [float("nan")] * 64 if text == "nan" else embed(f"{text} asked")

    async def aembed_query(self, text):
        return self.embed_query(text)


class Log(BaseCallbackHandler):
    def __init__(self):
        self.events = []

    def on_retriever_start(self, serialized, query, *, run_id, **details):
        self.events.append((query, details))

    def on_retriever_end(self, documents, **_):
        self.events.append(documents)

    def on_retriever_error(self, error, **_):
        self.events.append(repr(error))


def filled(kind=LVQVectorStore, model=None):
    texts = [f"{['owl', 'cat'][n % 2]} w{n % 9} x{n}" for n in range(90)]
    store = kind(model or Model(), metric="cosine")
    store.add_texts(texts, [{"n": n, "file": n % 7} for n in range(90)])
    return store


@pytest.fixture(params=["batch", "abatch"])
def batch(request):
    def run(retriever, *arguments, **keywords):
        result = getattr(retriever, request.param)(*arguments, **keywords)
        return asyncio.run(result) if request.param == "abatch" else result

    return run


@pytest.mark.parametrize(
    ("search_type", "options"),
    [
        ("similarity", {}),
        ("similarity", {"k": 9, "score_threshold": 0.5, "where": {"n": {"$lt": 50}}}),
        ("similarity", {"group_by": "file", "group_size": 2, "fetch_k": 3}),
        ("similarity_score_threshold", {"k": 20, "score_threshold": 0.75}),
        ("mmr", {}),
        ("mmr", {"fetch_k": 8, "lambda_mult": 0.1, "score_threshold": 0.3}),
        ("hybrid", {"alpha": 0.2, "fetch_k": 30, "score_threshold": 0.3}),
        ("hybrid", {"filter": lambda document: document.metadata["n"] > 40}),
        ("keyword", {"k": 50, "score_threshold": 2, "where_document": {"$contains": "1"}}),
    ],
)
def test_a_batch_is_one_search_that_equals_invoke(batch, monkeypatch, search_type, options):
    retriever = filled().as_retriever(search_type=search_type, search_kwargs=options)
    for keywords in ({}, {"k": 2}):
        expected = [retriever.invoke(query, **keywords) for query in QUERIES]
        with monkeypatch.context() as patch:
            patch.setattr(Collection, "search", None)
            assert batch(retriever, QUERIES, **keywords) == expected
        assert expected[0]
    assert batch(retriever, []) == []


def test_each_input_has_its_own_config_callbacks_and_error(batch):
    retriever, queries = filled().as_retriever(tags=["own"]), ["owl", "fails", "nan", "cat"]

    def configs(logs):
        return [
            {"callbacks": [log], "tags": [f"t{n}"], "metadata": {"n": n}, "run_name": f"r{n}"}
            for n, log in enumerate(logs)
        ]

    together, alone = ([Log() for _ in queries] for _ in range(2))
    outcomes = batch(retriever, queries, configs(together), return_exceptions=True)
    for query, config in zip(queries, configs(alone), strict=True):
        retriever.batch([query], [config], return_exceptions=True)
    assert [log.events for log in together] == [log.events for log in alone]
    assert list(map(type, outcomes)) == [list, RuntimeError, InvalidArgumentError, list]
    assert outcomes[3] == retriever.invoke("cat")
    with pytest.raises(RuntimeError, match="fails"):
        batch(retriever, queries, run_id=uuid.uuid4())
    refused = batch(retriever, queries, return_exceptions=True, namespace="a")
    assert list(map(type, refused)) == [InvalidArgumentError] * 4


def test_max_concurrency_limits_embedding(batch):
    class Counting(Model):
        running, counts, lock = 0, [], threading.Lock()

        def step(self, by):
            with self.lock:
                self.running += by
                self.counts.append(self.running)

        def embed_query(self, text):
            self.step(1)
            time.sleep(0.02)
            self.step(-1)
            return embed(text)

        async def aembed_query(self, text):
            return await asyncio.to_thread(self.embed_query, text)

    batch(filled(model=Counting()).as_retriever(), QUERIES * 2, {"max_concurrency": 2})
    assert (len(Counting.counts), max(Counting.counts) <= 2) == (16, True)


def test_a_subclass_that_restricts_its_searches_is_obeyed(batch):
    class Tenant(LVQVectorStore):
        def similarity_search_with_score_by_vector(self, embedding, k=4, filter=None, **kwargs):
            return super().similarity_search_with_score_by_vector(embedding, k, {"file": 1})

        def similarity_search_with_score(self, query, k=4, filter=None, **kwargs):
            return self.similarity_search_with_score_by_vector(embed(query), k)

    found = batch(filled(Tenant).as_retriever(), QUERIES)
    assert {document.metadata["file"] for each in found for document in each} == {1}

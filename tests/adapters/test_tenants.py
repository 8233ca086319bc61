"""Two tenants on one folder. The oracle is the frameworks' own side stores, one for each."""

import random
import uuid
import warnings
from collections import Counter

import fakes
import pytest
from fakes import WordEmbedding, WordEmbeddings, Words
from langchain_core.documents import Document
from langchain_core.indexing import InMemoryRecordManager, index
from langchain_core.stores import InMemoryByteStore
from langchain_core.vectorstores import InMemoryVectorStore
from langgraph.store.memory import InMemoryStore
from llama_index import core as llama
from llama_index.core.ingestion import IngestionCache, IngestionPipeline
from llama_index.core.schema import IndexNode, TextNode
from llama_index.core.storage.docstore import SimpleDocumentStore
from llama_index.vector_stores import lvq

from langchain_lvq import LVQByteStore, LVQRecordManager, LVQVectorStore
from langchain_lvq.memory import LVQMemoryStore
from lvqstore import Collection

TENANTS = ("north", "south")
IDS = ("readme.md", "说明", str(uuid.UUID(int=7, version=4)))
TEXTS = ("owls hunt", "Häuser leak", "पानी", "owls")
CUT, WHOLE = (Words(), WordEmbedding()), (WordEmbedding(),)
HOW = {"cleanup": "full", "key_encoder": "sha256"}

pytestmark = pytest.mark.filterwarnings("ignore:the (namespaces|record managers)")


def some_texts(draw, ids=IDS):
    """One tenant's differ, since LlamaIndex's own docstore loses track of equal ones."""
    names = draw.sample(ids, draw.randint(1, len(ids)))
    return {name: f"{draw.choice(TEXTS)} {ids.index(name)}" for name in names}


def ingest(store, docstore, texts, *, cache=None, steps=CUT, **metadata):
    documents = [llama.Document(id_=name, text=t, metadata=metadata) for name, t in texts.items()]
    return IngestionPipeline(
        transformations=steps,
        vector_store=store,
        docstore=docstore,
        docstore_strategy="upserts_and_delete",
        cache=cache,
        disable_cache=cache is None,
    ).run(documents=documents)


def ingest_as(tenant, folder, texts, **options):
    store = lvq.LVQVectorStore(folder, sync=False)
    return ingest(store, store.storage_context(namespace=tenant).docstore, texts, **options)


def chunks(nodes):
    return Counter((node.ref_doc_id, node.text, *node.metadata.values()) for node in nodes)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("has_collection", [True, False], ids=["equal ids", "namespaces"])
def test_pipelines_do_what_they_would_alone(folder, seed, has_collection):
    draw = random.Random(seed)
    alone = {tenant: (lvq.LVQVectorStore(), SimpleDocumentStore()) for tenant in TENANTS}
    for tenant in draw.choices(TENANTS, k=25):
        ids = IDS if has_collection else [f"{tenant} {name}" for name in IDS]
        store = lvq.LVQVectorStore(folder, collection_name=tenant if has_collection else None)
        docstore = store.storage_context(namespace=tenant).docstore
        texts, cache = some_texts(draw, ids), store.ingestion_cache(namespace=tenant)
        made = ingest(store, docstore, texts, cache=cache)
        assert chunks(made) == chunks(ingest(*alone[tenant], texts))
        expected = (
            n for t in ([tenant] if has_collection else TENANTS) for n in alone[t][0].get_nodes()
        )
        assert chunks(store.get_nodes()) == chunks(expected)
        store.collection.close()


@pytest.mark.parametrize("seed", range(4))
def test_with_equal_ids_a_run_leaves_its_tenant_whole_and_a_rerun_does_nothing(folder, seed):
    draw = random.Random(seed)
    for tenant in draw.choices(TENANTS, k=20):
        texts = some_texts(draw)
        ingest_as(tenant, folder, texts, owner=tenant)
        stored = Collection(folder).get()
        own = Counter((r.source, r.text) for r in stored if r.metadata["owner"] == tenant)
        assert own == Counter((name, word) for name, t in texts.items() for word in t.split())
        assert ingest_as(tenant, folder, texts, owner=tenant) == []
        assert Collection(folder).get() == stored


@pytest.mark.parametrize("name", IDS)
@pytest.mark.parametrize("steps", [CUT, WHOLE], ids=["cut", "whole"])
def test_unchanged_reruns_in_turns_change_nothing(folder, name, steps):
    ingest_as("north", folder, {name: "north"}, steps=steps)
    with pytest.warns(UserWarning, match="'south' and 'north'.*collection_name="):
        assert ingest_as("south", folder, {name: "south"}, steps=steps)
    stored = Collection(folder).get()
    for tenant in TENANTS * 2:
        assert ingest_as(tenant, folder, {name: tenant}, steps=steps) == []
        assert Collection(folder).get() == stored


@pytest.mark.parametrize("text", ["north", "south"])
def test_chunks_of_anothers_run_that_was_cut_short_are_neither_taken_nor_deleted(folder, text):
    store = lvq.LVQVectorStore(folder)
    document = llama.Document(id_="a", text="north")
    assert store.storage_context(namespace="north").docstore.get_document_hash("a") is None
    store.add(WordEmbedding()(Words()([document])))
    assert len(ingest_as("south", folder, {"a": text})) == 1
    assert sorted(node.text for node in store.get_nodes()) == ["north", text]


def test_indexes_built_from_documents_refresh_apart(folder):
    def context(tenant):
        return lvq.LVQVectorStore(folder).storage_context(namespace=tenant)

    def refresh(tenant, text):
        loaded = llama.load_index_from_storage(context(tenant), embed_model=WordEmbedding())
        return loaded.refresh_ref_docs([llama.Document(id_="a", text=text)])[0]

    for tenant in TENANTS:
        documents = [llama.Document(id_="a", text=tenant)]
        llama.VectorStoreIndex.from_documents(
            documents, context(tenant), embed_model=WordEmbedding()
        )
    assert [refresh(tenant, tenant) for tenant in TENANTS * 2] == [False] * 4
    assert [refresh("south", "new"), refresh("north", "north")] == [True, True]
    assert sorted(record.text for record in Collection(folder).get()) == ["new", "north"]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("steps", [CUT, WHOLE], ids=["cut", "whole"])
def test_a_cache_changes_no_result_and_embeds_nothing_twice(folder, monkeypatch, seed, steps):
    draw, cache = random.Random(seed), lvq.LVQVectorStore(folder).ingestion_cache()
    embedded, seen = [], set()
    monkeypatch.setattr(
        fakes, "embed", lambda text, embed=fakes.embed: embedded.append(text) or embed(text)
    )

    def described(nodes):
        return [(node.ref_doc_id or node.node_id, node.text, node.embedding) for node in nodes]

    for _ in range(25):
        texts = dict(zip(draw.sample(IDS, 2), draw.choice([("ab", "c"), ("c", "ab")]), strict=True))
        expected = described(ingest(None, None, texts, steps=steps))
        embedded.clear()
        assert described(ingest(None, None, texts, steps=steps, cache=cache)) == expected
        assert bool(embedded) == (tuple(texts.values()) not in seen)
        seen.add(tuple(texts.values()))
    for texts in ({"a": "x", "b": "yz"}, {"a": "xy", "b": "z"}):  # LlamaIndex's keys are equal.
        assert [n.text for n in ingest(None, None, texts, steps=steps, cache=cache)] == [
            *texts.values()
        ]


def test_what_an_earlier_release_cached_serves_only_its_own_documents(folder):
    cache = lvq.LVQVectorStore(folder).ingestion_cache()
    plain = IngestionCache(cache=cache.cache, collection=cache.collection)
    [first] = ingest(None, None, {"a": "owls"}, steps=[Words()], cache=plain)
    again, other = (ingest(None, None, {n: "owls"}, steps=[Words()], cache=cache)[0] for n in "ab")
    assert (again.node_id, other.ref_doc_id) == (first.node_id, "b")


def test_a_caches_collection_lies_within_its_namespace(folder):
    caches = [
        lvq.LVQVectorStore(folder).ingestion_cache(namespace=t) for t in ("default", *TENANTS)
    ]
    for number, cache in enumerate(caches):
        cache.put("key", [TextNode(text=str(number))], "shared")
    caches[0].clear("cache/north")
    caches[2].clear("shared")
    assert [(cache.get("key", "shared") or [None])[0] for cache in caches][2] is None
    assert [cache.get("key", "shared")[0].text for cache in caches[:2]] == ["0", "1"]


@pytest.mark.parametrize("call", ["retrieve", "aretrieve"])
async def test_an_index_that_lists_its_nodes_sees_only_those_after_a_restart(folder, call):
    for tenant in TENANTS:
        nodes = [
            IndexNode(id_=f"{tenant} table", text="t", index_id="x"),
            TextNode(id_=tenant, text="t"),
        ]
        context = lvq.LVQVectorStore(folder).storage_context(namespace=tenant)
        llama.VectorStoreIndex(
            nodes, storage_context=context, store_nodes_override=True, embed_model=WordEmbedding()
        )
    loaded = llama.load_index_from_storage(context, embed_model=WordEmbedding())
    found = getattr(loaded.as_retriever(similarity_top_k=9), call)("t")
    found = await found if call == "aretrieve" else found
    assert sorted(hit.node_id for hit in found) == ["south", "south table"]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("south", ["a collection", "another store"])
def test_record_managers_do_what_they_would_alone(folder, seed, south):
    draw, model = random.Random(seed), WordEmbeddings()
    stores = {"north": LVQVectorStore(model, path=folder), "south": LVQVectorStore(model)}
    places = dict.fromkeys(TENANTS, folder)
    if south == "a collection":
        stores["south"] = LVQVectorStore(model, path=folder, collection_name="south")
        places["south"] = stores["south"].collection
    alone = {t: (InMemoryRecordManager(t), InMemoryVectorStore(model)) for t in TENANTS}
    for tenant in draw.choices(TENANTS, k=30):
        documents = [Document(text) for text in draw.sample(TEXTS, draw.randint(1, 3))]
        manager = LVQRecordManager(places[tenant], namespace=tenant)
        with warnings.catch_warnings(action="error"):
            done = index(documents, manager, stores[tenant], **HOW)
        assert done == index(documents, *alone[tenant], **HOW)
        assert sorted(stores[tenant].get()["ids"]) == sorted(alone[tenant][1].store)


def test_record_managers_that_share_a_record_are_warned_and_recover(folder):
    store, documents = LVQVectorStore(WordEmbeddings(), path=folder), [Document("owls")]
    north, south = (LVQRecordManager(folder, namespace=tenant) for tenant in TENANTS)
    index(documents, north, store, **HOW)
    with pytest.warns(UserWarning, match="'south' and 'north'.*collection_name="):
        assert index(documents, south, store, **HOW)["num_added"] == 1
    index([], north, store, **HOW)
    assert index(documents, south, store, **HOW)["num_added"] == store.collection.count() == 1


def test_a_record_of_anothers_run_that_was_cut_short_is_not_skipped(folder):
    LVQRecordManager(folder, namespace="north").get_time()
    LVQVectorStore(WordEmbeddings(), path=folder).add_texts(["owls"], ids=["key"])
    assert LVQRecordManager(folder, namespace="north").exists(["key"]) == [True]
    assert LVQRecordManager(folder, namespace="south").exists(["key"]) == [False]


@pytest.mark.parametrize("seed", range(2))
def test_byte_stores_and_memories_do_what_they_would_alone(folder, seed):
    draw, names = random.Random(seed), ("a", "a/b", "A", "ab")
    alone, memories = {name: InMemoryByteStore() for name in names}, InMemoryStore()
    for name in draw.choices(names, k=60):
        key, text = draw.choice([*IDS, "b/x", "x"]), draw.choice(TEXTS)
        is_delete, answers = draw.random() < 0.3, []
        ours = LVQByteStore(folder, namespace=name, sync=False), LVQMemoryStore(folder, sync=False)
        for values, memory in (ours, (alone[name], memories)):
            values.mdelete([key]) if is_delete else values.mset([(key, text.encode())])
            memory.delete((name,), key) if is_delete else memory.put((name,), key, {"text": text})
            keys = sorted(values.yield_keys())
            answers.append(
                (keys, values.mget(keys), {i.key: i.value for i in memory.search((name,))})
            )
        assert answers[0] == answers[1]


@pytest.mark.parametrize("text", ["北の資料", "свои заметки"])
def test_chunks_of_an_index_made_from_nodes_are_neither_taken_nor_deleted(folder, text):
    store, how = lvq.LVQVectorStore(folder), {"embed_model": WordEmbedding()}
    nodes = Words()([llama.Document(id_="readme.md", text="北の資料")])
    llama.VectorStoreIndex(nodes, storage_context=store.storage_context(namespace="north"), **how)
    context = store.storage_context(namespace="south")
    south = llama.VectorStoreIndex([], storage_context=context, **how)
    with pytest.warns(UserWarning, match="another namespace may have stored"):
        assert south.refresh_ref_docs([llama.Document(id_="readme.md", text=text)]) == [True]
    assert south.refresh_ref_docs([llama.Document(id_="readme.md", text=text)]) == [False]
    assert [node.text for node in store.get_nodes()] == ["北の資料", text]


def test_a_traced_cache_keeps_documents_apart(folder, monkeypatch):
    cache = (store := lvq.LVQVectorStore(folder)).ingestion_cache()
    get = type(cache).get
    monkeypatch.setattr(type(cache), "get", lambda *given, **named: get(*given, **named))
    for tenant in TENANTS:
        ingest_as(tenant, folder, {tenant: "owls"}, cache=cache)
    assert [node.ref_doc_id for node in store.get_nodes()] == list(TENANTS)


def test_overlapping_runs_of_one_namespace_both_follow_their_records(folder):
    def run(text, namespace, kind=LVQVectorStore):
        manager = LVQRecordManager(folder, namespace=namespace)
        store = kind(WordEmbeddings(), path=folder)
        return index([Document(text)], manager, store, key_encoder="sha256")["num_added"]

    class Overtaken(LVQVectorStore):
        def add_documents(self, *given, **named):
            super().add_documents(*given, **named)
            run("pumps", "north")

    assert run("tea", "south") == run("owls", "north", Overtaken) == 1
    Collection(folder).clear()
    assert run("owls", "north") == 1

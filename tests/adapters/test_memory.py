"""LangGraph's store, against its SQLite one."""

import pickle
import random
import time
from contextlib import closing

import pytest
import sqlean
from fakes import WordEmbeddings, embed
from langgraph.store.base import GetOp, PutOp, SearchOp
from langgraph.store.sqlite import SqliteStore

from langchain_lvq import LVQVectorStore
from langchain_lvq.memory import LVQMemoryStore
from lvqstore import InvalidArgumentError, StorageError
from lvqstore._storage import _commits
from support import wait_until

NAMESPACES = [("a",), ("a", "b"), ("a", "bc"), ("a", "b", "c"), ("a-b",), ("%", "b"), ("é", "*x")]
FILTERS = [
    *(None, None, {"n": 3}, {"n": {"$gte": 2, "$lt": 4.5}}, {"n": {"$ne": 1}}, {"n": None}),
    *({"kind": "x"}, {"kind": {"$gt": "x"}}, {"kind": {"$ne": None}}, {"flag": True}),
    *({"tags": [1, 2]}, {"deep.n": 1}, {"kind": "y" * 80, "flag": {"$eq": False}}),
]


def memory(folder, **options):
    return LVQMemoryStore(folder, index={"embed": WordEmbeddings(), "fields": ["text"]}, **options)


def keys_of(items):
    return [item.key for item in items]


def random_value(draw):
    fields = {
        "n": draw.randrange(6),
        "kind": draw.choice(["x", "y" * 80, "y" * 81, None]),
        "flag": draw.random() < 0.5,
        "tags": draw.choice([[1, 2], [1]]),
        "deep": {"n": draw.randrange(2)},
    }
    text = " ".join(f"w{draw.randrange(10**6)}" for _ in range(3))
    return {"text": text} | {name: value for name, value in fields.items() if draw.random() < 0.8}


@pytest.mark.parametrize("seed", range(2))
def test_random_operations_agree_with_the_sqlite_store(folder, either_path, seed):
    draw, index = random.Random(seed), {"dims": 64, "embed": WordEmbeddings()}
    ours = memory(folder, sync=False)
    # Not every Python's own sqlite3 can load the vector extension.
    with closing(sqlean.connect(":memory:", isolation_level=None)) as connection:
        theirs = SqliteStore(connection, index=index | {"text_fields": ["text"]})
        for _ in range(250):
            namespace, key = (
                draw.choice(NAMESPACES),
                draw.choice(["", "k", "k..k", ".", *"1234567"]),
            )
            value = None if draw.random() < 0.2 else random_value(draw)
            prefix, filter = draw.choice(NAMESPACES)[: draw.randrange(4)], draw.choice(FILTERS)
            query, limit = f"w{draw.randrange(99)}", draw.choice([1, 4, 99])
            listing = {
                "prefix": draw.choice([None, ("a",), ("*", "b"), ("a", "*", "c")]),
                "suffix": draw.choice([None, None, ("b",), ("b", "*")]),
                "max_depth": draw.choice([None, 1, 2]),
                "offset": draw.randrange(2),
            }
            answers, scores = [], []
            for store in (ours, theirs):
                store.batch([PutOp(namespace, key, value)])
                item = store.get(namespace, "k")
                listed = store.search(prefix, filter=filter, limit=999)
                found = store.search(prefix, filter=filter, query=query, limit=limit)
                values = {(item.namespace, item.key): item.value for item in listed}
                assert all(values[item.namespace, item.key] == item.value for item in found)
                answers.append((item and item.value, values, store.list_namespaces(**listing)))
                scores.append([item.score for item in found])
            assert answers[0] == answers[1]
            assert scores[0] == pytest.approx(scores[1], abs=2e-3)


def test_an_item_ranks_by_its_best_vector_and_pages_count_items(folder, either_path):
    store = LVQMemoryStore(folder, index={"embed": WordEmbeddings(), "fields": ["notes[*]"]})
    store.put(("u",), "many", {"notes": [f"owl owl n{n}" for n in range(60)] + ["owl", "owl"]})
    store.put(("u",), "one", {"notes": ["owl and some other words"]})
    store.put(("u",), "none", {"notes": ["owl"]}, index=False)
    store.put(("u",), "other", {"title": "pump"}, index=["title"])
    found = store.search(("u",), query="owl", limit=3)
    assert (keys_of(found), found[0].score) == (
        ["many", "one", "other"],
        pytest.approx(1, abs=1e-3),
    )
    assert keys_of(store.search((), query="owl", limit=1, offset=1)) == ["one"]
    assert keys_of(store.search(("u",), limit=2, offset=1)) == ["none", "one"]
    created = store.get(("u",), "many").created_at
    LVQMemoryStore(folder).put(("u",), "many", {"notes": ["pump"]})
    assert keys_of(store.search(("u",), query="owl")) == ["one", "other"]
    item = store.get(("u",), "many")
    assert created == item.created_at < item.updated_at


def test_memories_and_documents_never_meet(folder):
    store = LVQMemoryStore(
        folder, index={"dims": 8, "embed": lambda texts: [embed(t)[:8] for t in texts]}
    )
    store.put(("u",), "m", {"text": "owls"})
    documents = LVQVectorStore(WordEmbeddings(), path=folder, metric="l2")
    documents.add_texts(["owls"], ids=["d"])
    assert [document.id for document in documents.similarity_search("owls")] == ["d"]
    documents.collection.clear()
    assert keys_of(store.search((), query="owls")) == ["m"]
    with pytest.raises(InvalidArgumentError, match="dim=8"):
        LVQMemoryStore(folder, index={"dims": 64, "embed": WordEmbeddings()})


async def test_a_batch_runs_in_order_and_embeds_once(folder):
    store = memory(folder)
    puts = [PutOp(("u",), key, {"text": "owls", "in": {"a": 1, "b": 2}}) for key in "ab"]
    search = SearchOp(("u",), {"in": {"a": 1}}, query="owls")
    results = await store.abatch([GetOp(("u",), "a"), *puts, PutOp(("u",), "b", None), search])
    assert (results[:4], keys_of(results[4])) == ([None] * 4, ["a"])
    assert store.embeddings.calls == ["async"] * 2


@pytest.mark.parametrize(
    "bad",
    [
        PutOp(("a.b",), "k", {}),
        PutOp((), "k", {}),
        PutOp("user", "k", {}),
        PutOp(("u",), "k", "text"),
        PutOp(("u",), "k", {"x": object()}),
        PutOp(("u",), "k" * 9_000, {}),
        PutOp(("u",), "k", {}, ttl="soon"),
        SearchOp(("u",), {"n": {"$in": [1]}}),
    ],
)
def test_a_bad_operation_stores_and_embeds_nothing(folder, bad):
    store = memory(folder)
    with pytest.raises(ValueError, match=r"namespace|dict|stored|longer|minutes|operator"):
        store.batch([PutOp(("u",), "good", {"text": "owls"}), bad])
    assert (store.search(()), store.embeddings.calls) == ([], [])


def test_an_item_and_its_vectors_are_one_transaction(folder, monkeypatch):
    store = memory(folder)
    store.put(("u",), "k", {"text": "old"})
    with monkeypatch.context() as patch:
        patch.setattr(_commits, "append_commit", lambda *_: 1 / 0)
        for value in ({"text": "new"}, None):
            with pytest.raises(ZeroDivisionError):
                store.batch([PutOp(("u",), "k", value)])
    [item] = store.search(("u",), query="old")
    assert (item.value, item.score) == ({"text": "old"}, pytest.approx(1))


def test_expiry(folder, monkeypatch):
    now = [time.time()]
    monkeypatch.setattr(time, "time", lambda: now[0])
    store, strict = (
        memory(folder, ttl={"default_ttl": 10}),
        memory(folder, ttl={"omit_expired": True}),
    )
    for key in ("read", "unread"):
        store.put((key,), key, {"text": key})
    store.put(("kept",), "kept", {"text": "kept"}, ttl=None)
    now[0] += 400
    store.get(("read",), "read")
    store.search((), refresh_ttl=False)
    reader = pickle.loads(pickle.dumps(memory(folder, read_only=True)))
    assert reader.get(("unread",), "unread")
    with pytest.raises(StorageError, match="read_only"):
        reader.delete(("kept",), "kept")
    now[0] += 400
    assert store.get(("unread",), "unread", refresh_ttl=False)
    assert strict.get(("unread",), "unread") is None
    assert strict.list_namespaces() == [("kept",), ("read",)]
    assert len(strict.search((), query="unread", limit=2, refresh_ttl=False)) == 2
    assert (store.sweep_ttl(), store.collection.count()) == (1, 2)
    now[0] += 400
    assert keys_of(memory(folder, ttl={"sweep_interval_minutes": 5}).search(())) == ["kept"]


def test_the_sweeper_thread(folder):
    with memory(folder) as store:
        store.put(("u",), "k", {"text": "soon gone"}, ttl=0)
        ended = store.start_ttl_sweeper(0.0005)
        wait_until(lambda: store.collection.count() == 0)
        assert store.stop_ttl_sweeper()
        assert ended.result() is None

"""Each row of the table of differences in docs/migrating.md, against the real FAISS and Chroma."""

import re
import uuid
import warnings
from decimal import Decimal

import pytest
from langchain_chroma import Chroma
from langchain_community.vectorstores import FAISS
from langchain_core.documents import Document
from langchain_core.embeddings import Embeddings

from langchain_lvq import LVQVectorStore
from support import ROOT, ids_of

POINTS = {"same": [1, 0], "near": [0.96, 0.28], "mid": [0.6, 0.8], "far": [0, 1], "long": [3, 0.1]}
UNIT = ("same", "near", "mid", "far")
RAISES = "raises"


class Table(Embeddings):
    def embed_query(self, text):
        return [float(value) for value in POINTS[text]]

    def embed_documents(self, texts):
        return list(map(self.embed_query, texts))


def faiss(kind, texts=UNIT, metadatas=None, **options):
    return kind.from_texts(list(texts), Table(), metadatas, ids=list(texts), **options)


def chroma(kind, texts=UNIT, metadatas=None, **options):
    return faiss(kind, texts, metadatas, **{"collection_name": uuid.uuid4().hex} | options)


def scores(pairs):
    return [round(float(score), 2) for _, score in pairs]


def found(store, **how):
    return ids_of(store.similarity_search("same", **how))


def relevant(store):
    return scores(store.similarity_search_with_relevance_scores("same", 3))


def after(store, *_):
    return [(d.id, d.metadata) for d in store.get_by_ids(["same"])]


def add_again(store):
    return after(store, store.add_texts(["far"], [{"b": 2}], ids=["same"]))


def change_a_loaded_copy(kind, folder):
    def load():
        return kind.load_local(folder, Table(), allow_dangerous_deserialization=True)

    faiss(kind).save_local(folder)
    load().delete(["same"])
    return found(load(), k=1)


def merged_store(kind, _):
    faiss(kind, ["far"]).merge_from(other := faiss(kind, ["same"]))
    return found(other)


def add_apart(kind, _):
    (store := faiss(kind, ["near"])).add_texts(["long"], ids=["long"])
    return found(store)


def merge_apart(kind, _):
    (store := faiss(kind, ["near"])).merge_from(faiss(kind, ["long"]))
    return found(store)


def namesake(kind, _):
    return len(kind(chroma(kind)._collection.name, Table()).get()["ids"])


def order_after_update(kind, _):
    (store := chroma(kind, UNIT[:2])).update_document("same", Document("far", metadata={"a": 1}))
    return store.get()["ids"]


def contradict_the_space(kind, folder):
    kind("notes", Table(), folder).add_texts(["same"])
    return kind(
        "notes", Table(), folder, collection_metadata={"hnsw:space": "ip"}
    )._collection.count()


def mmr(store, k, fetch_k=20):
    return ids_of(store.max_marginal_relevance_search("same", k, fetch_k, 0.1 if k > 1 else 1))


def get_twice(store):
    return len(store.get_by_ids(["same", "same"]))


ONE, COSINE = [{"a": 1}], {"collection_metadata": {"hnsw:space": "cosine"}}
ODD_FILTERS = "`$or` beside other keys; a tuple as a value"
# The row's topic, the peer, a script, the peer's result, ours, and whether we warn.
CASES = [
    (
        "Scores",
        FAISS,
        lambda k, _: scores(faiss(k, normalize_L2=True).similarity_search_with_score("same", 2)),
        [0, 0.08],
        [1, 0.96],
        True,
    ),
    (
        "Scores",
        Chroma,
        lambda k, _: scores(chroma(k).similarity_search_with_score("same", 2)),
        [0, 0.08],
        [0, -0.28],
        True,
    ),
    (
        "`score_threshold` on a search",
        FAISS,
        lambda k, _: found(faiss(k), score_threshold=0.5),
        ["same", "near"],
        ["same", "near", "mid"],
        True,
    ),
    (
        "Relevance scores",
        Chroma,
        lambda k, _: relevant(chroma(k)) == [1, 0.94, 0.43],
        True,
        False,
        True,
    ),
    (
        "`relevance_score_fn`",
        FAISS,
        lambda k, _: relevant(faiss(k, relevance_score_fn=lambda d: 1 - d / 2)),
        [1, 0.96, 0.6],
        [1, 0.96, 0.6],
        True,
    ),
    (
        "`relevance_score_fn`",
        Chroma,
        lambda k, _: relevant(chroma(k, relevance_score_fn=lambda d: 1 / (1 + d))),
        [1, 0.93, 0.56],
        [1, 0.93, 0.56],
        True,
    ),
    (
        "`relevance_score_fn`",
        Chroma,
        lambda k, _: relevant(chroma(k, relevance_score_fn=lambda d: 1 - d, **COSINE)),
        [1, 0.96, 0.6],
        [1, 0.96, 0.6],
        True,
    ),
    (
        "`relevance_score_fn`",
        Chroma,
        lambda k, _: relevant(chroma(k, relevance_score_fn=abs, **COSINE)),
        [0, 0.04, 0.4],
        [1, 0.96, 0.6],
        True,
    ),
    (
        "A new store's metric",
        FAISS,
        lambda k, _: found(faiss(k, ["near", "long"])),
        ["near", "long"],
        ["long", "near"],
        True,
    ),
    ("A new store's metric", FAISS, add_apart, ["near", "long"], ["long", "near"], True),
    ("A new store's metric", FAISS, merge_apart, ["near", "long"], ["long", "near"], True),
    (
        "`distance_strategy` of `COSINE` or `DOT_PRODUCT`",
        FAISS,
        lambda k, _: found(faiss(k, ["near", "long"], distance_strategy="DOT_PRODUCT")),
        ["near", "long"],
        ["long", "near"],
        True,
    ),
    (
        "An id twice in one call",
        FAISS,
        lambda k, _: found(faiss(k, ["same", "same"])),
        RAISES,
        ["same"],
        True,
    ),
    (
        "An id twice in one call",
        Chroma,
        lambda k, _: found(chroma(k, ["same", "same"])),
        RAISES,
        ["same"],
        True,
    ),
    (
        "Adding a known id",
        FAISS,
        lambda k, _: add_again(faiss(k, ["same"], ONE)),
        RAISES,
        [("same", {"b": 2})],
        False,
    ),
    (
        "Adding a known id",
        Chroma,
        lambda k, _: add_again(chroma(k, ["same"], ONE)),
        [("same", {"a": 1, "b": 2})],
        [("same", {"b": 2})],
        True,
    ),
    ("Deleting an unknown id", FAISS, lambda k, _: faiss(k).delete(["x"]), RAISES, True, False),
    (
        "Filtering",
        FAISS,
        lambda k, _: found(faiss(k, ["same", "far"], [{}, *ONE]), filter=ONE[0], fetch_k=1),
        [],
        ["far"],
        False,
    ),
    (
        "`None`, `True` and `False` in a filter",
        FAISS,
        lambda k, _: found(faiss(k, ["same"]), filter={"a": None}),
        ["same"],
        [],
        True,
    ),
    (
        "`None`, `True` and `False` in a filter",
        FAISS,
        lambda k, _: found(faiss(k, ["same"], ONE), filter={"a": True}),
        ["same"],
        [],
        True,
    ),
    (
        "1 and 0 in a filter",
        FAISS,
        lambda k, _: found(faiss(k, ["same"], [{"a": True}]), filter=ONE[0]),
        ["same"],
        [],
        False,
    ),
    (
        ODD_FILTERS,
        FAISS,
        lambda k, _: found(faiss(k, ["same"], ONE), filter={"$or": ONE, "b": 2}),
        ["same"],
        [],
        False,
    ),
    (
        ODD_FILTERS,
        FAISS,
        lambda k, _: found(faiss(k, ["same"], ONE), filter={"a": (1, 2)}),
        [],
        ["same"],
        False,
    ),
    (
        "Metadata",
        FAISS,
        lambda k, _: after(faiss(k, ["same"], [{"a": (1, 2)}])),
        [("same", {"a": (1, 2)})],
        [("same", {"a": [1, 2]})],
        False,
    ),
    (
        "Metadata",
        Chroma,
        lambda k, _: len(after(chroma(k, ["same"], [{"a": Decimal(1)}]))),
        RAISES,
        1,
        False,
    ),
    (
        "MMR's first pick; every pick at `lambda_mult=1`",
        Chroma,
        lambda k, _: mmr(chroma(k, ["near", "long"]), 1),
        ["long"],
        ["near"],
        False,
    ),
    (
        "MMR's first pick; every pick at `lambda_mult=1`",
        Chroma,
        lambda k, _: ids_of(
            chroma(k, ["near", "mid", "long"]).max_marginal_relevance_search("same", 2, 20, 1)
        ),
        ["near", "long"],
        ["near", "mid"],
        False,
    ),
    (
        "MMR's order",
        Chroma,
        lambda k, _: mmr(chroma(k, UNIT[:2] + UNIT[3:], **COSINE), 3),
        ["same", "near", "far"],
        ["same", "far", "near"],
        False,
    ),
    ("A change after `load_local`", FAISS, change_a_loaded_copy, ["same"], ["near"], True),
    ("`merge_from`'s other store", FAISS, merged_store, [], ["same"], False),
    ("Two stores of one name in memory", Chroma, namesake, 4, 0, True),
    ("`get`'s order", Chroma, order_after_update, ["same", "near"], ["near", "same"], False),
    (
        "Scores",
        FAISS,
        lambda k, _: scores(faiss(k).similarity_search_with_score("same", 2)),
        [0, 0.08],
        [1, 0.96],
        True,
    ),
    ("Relevance scores", FAISS, lambda k, _: relevant(faiss(k))[2], 0.43, 0.8, True),
    (
        "`None` in metadata",
        Chroma,
        lambda k, _: after(chroma(k, ["same"], [{"a": 1, "b": None}])),
        [("same", {"a": 1})],
        [("same", {"a": 1, "b": None})],
        True,
    ),
    ("MMR with `fetch_k` below `k`", FAISS, lambda k, _: len(mmr(faiss(k), 3, 2)), 2, 3, True),
    ("MMR with `fetch_k` below `k`", Chroma, lambda k, _: len(mmr(chroma(k), 3, 2)), 2, 3, True),
    ("An id twice in `get_by_ids`", FAISS, lambda k, _: get_twice(faiss(k)), 2, 1, False),
    ("An id twice in `get_by_ids`", Chroma, lambda k, _: get_twice(chroma(k)), RAISES, 1, False),
    ("`delete`'s result", Chroma, lambda k, _: chroma(k).delete(["same"]), None, True, False),
    (
        "`$contains` and `$not_contains` on a string",
        Chroma,
        lambda k, _: found(
            chroma(k, ["same"], [{"a": "owls"}]), filter={"a": {"$not_contains": "owl"}}
        ),
        ["same"],
        [],
        False,
    ),
    (
        "`$contains` and `$not_contains` on a string",
        Chroma,
        lambda k, _: found(
            chroma(k, ["same"], [{"a": "owls"}]), filter={"a": {"$contains": "owl"}}
        ),
        [],
        ["same"],
        False,
    ),
    ("A space that contradicts the collection's", Chroma, contradict_the_space, 1, RAISES, False),
    (
        '`delete("one-id")`, too few `metadatas`',
        Chroma,
        lambda k, _: chroma(k).delete("same"),
        None,
        RAISES,
        False,
    ),
    (
        '`delete("one-id")`, too few `metadatas`',
        Chroma,
        lambda k, _: chroma(k).add_texts(UNIT[:2], ONE, ["a", "b"]),
        ["a", "b"],
        RAISES,
        False,
    ),
    (
        "`client`, `host`, `tenant` and the like",
        Chroma,
        lambda k, _: found(chroma(k, tenant="default_tenant"), k=1),
        ["same"],
        RAISES,
        False,
    ),
]


def outcome(script, kind, folder):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            result = script(kind, str(folder / kind.__name__))
        except Exception:
            result = RAISES
    return result, any(warning.category is UserWarning for warning in caught)


@pytest.mark.parametrize(
    ("topic", "peer", "script", "theirs", "ours", "warns"), CASES, ids=[case[0] for case in CASES]
)
def test_a_row(tmp_path, topic, peer, script, theirs, ours, warns):
    assert outcome(script, peer, tmp_path)[0] == theirs
    assert outcome(script, LVQVectorStore, tmp_path) == (ours, warns)


@pytest.mark.parametrize("kind", [Chroma, LVQVectorStore])
def test_a_deleted_collection_is_gone_and_so_is_its_space(folder, kind):
    opening = ("notes", Table(), str(folder))
    kind(*opening, collection_metadata={"hnsw:space": "ip"}).delete_collection()
    with pytest.raises(Exception, match=r"does not exist|no store"):
        kind(*opening, create_collection_if_not_exists=False)
    (store := kind(*opening)).add_texts(["near", "long"], ids=["near", "long"])
    assert found(store) == ["near", "long"]


def test_each_row_is_tested():
    page = (ROOT / "docs/migrating.md").read_text(encoding="utf-8")
    table = page.split("## What still differs")[1].split("\n## ")[0]
    assert set(re.findall(r"(?m)^\| (.+?) \|", table)[1:]) == {case[0] for case in CASES}


@pytest.mark.parametrize("own", ["path", "metric"])
def test_a_script_written_for_this_store_is_not_warned(folder, own):
    options = {"path": {"path": folder}, "metric": {"metric": "cosine"}}[own]
    with warnings.catch_warnings(action="error"):
        store = chroma(LVQVectorStore, relevance_score_fn=lambda s: 2.0**s / 2, **options)
        assert relevant(store) == sorted(relevant(store), reverse=True)
        assert store.similarity_search_with_score(
            "same", score_threshold=-0.5, filter={"a": {"$ne": None}}
        )
        assert add_again(store)


async def test_searches_that_show_no_score_are_not_warned_of():
    store = chroma(LVQVectorStore)
    with warnings.catch_warnings(action="error"):
        assert found(store) == ids_of(await store.as_retriever().ainvoke("same")) == list(UNIT)

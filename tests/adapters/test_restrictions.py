"""Every search and delete, crossed with every keyword that restricts one: applied or refused."""

import asyncio
import inspect
import warnings

import pandas as pd
import pytest
from fakes import WordEmbedding, WordEmbeddings, embed
from llama_index.core import Settings, StorageContext, VectorStoreIndex
from llama_index.core.retrievers import VectorIndexRetriever
from llama_index.core.schema import IndexNode, NodeRelationship, RelatedNodeInfo, TextNode
from llama_index.core.vector_stores import MetadataFilter, MetadataFilters, VectorStoreQuery
from llama_index.vector_stores.lvq import LVQVectorStore as LlamaStore

from langchain_lvq import LVQRetriever, LVQVectorStore
from lvqstore import InvalidArgumentError

TEXTS = {"a1": "owls ours", "a2": "owls ours too", "b1": "owls theirs", "b2": "owls theirs too"}
EVERY, MINE, TENANT, VECTOR = set(TEXTS), {"a1", "a2"}, {"tenant": "a"}, embed("owls")


async def allows_nothing(_):
    return False


APPLIED = [
    ({"filter": TENANT}, MINE),
    ({"filter": lambda metadata: metadata["tenant"] == "a"}, MINE),
    ({"where": TENANT}, MINE),
    ({"where_document": {"$contains": "ours"}}, MINE),
    ({"where_document": {"$not_regex": "th.irs"}}, MINE),
    ({"where_document": {"$or": [{"$regex": "ours$"}, {"$not_contains": "ours"}]}}, EVERY - {"a2"}),
    ({"where_document": {"$and": [{"$contains": "too"}, {"$contains": "ours"}]}}, {"a2"}),
    ({"ids": ["a1", "a2"]}, MINE),
    ({"ids": []}, set()),
    ({"filter": {"$or": []}}, set()),
    ({"filter": TENANT, "where": {"n": 2}}, {"a2"}),
    ({"where": {"n": 1}, "where_document": {"$contains": "ours"}}, {"a1"}),
]
REFUSED = [
    {"where": "tenant = 'a'"},  # LanceDB
    {"filter": "tenant = 'a'"},
    {"name": "a"},
    {"drop_columns": ["n"]},
    {"where_document": "ours"},  # Chroma
    {"where_document": {"$like": "ours"}},
    {"where_document": {"$contains": ""}},
    {"namespace": "a"},  # Pinecone
    {"delete_all": True},
    {"pinecone_query_filters": TENANT},
    {"expr": "tenant == 'a'"},  # Milvus
    {"string_expr": "tenant == 'a'"},
    {"partition_names": ["a"]},
    {"milvus_partition_name": "a"},
    {"milvus_partition_names": ["a"]},
    {"milvus_scalar_filters": object()},
    {"param": {"params": {"radius": 0.5}}},
    {"milvus_search_config": {"params": {"range_filter": 0.5}}},
    {"filter": object()},  # Qdrant
    {"qdrant_filters": object()},
    {"query_filter": object()},
    {"shard_key_selector": "a"},
    {"shard_identifier": 0},
    {"collection_name": "a"},
    {"filters": TENANT},  # Others, and slips
    {"pre_filter": TENANT},
    {"metadata_filter": TENANT},
    {"tenant": "a"},
    {"search_kwargs": {"filter": TENANT}},
    {"doc_ids": ["a1"]},
    {"sources": ["a"]},
    {"filter": allows_nothing},
    {"filter": {"tenant": allows_nothing}},
    {"filter": lambda metadata: (value == "a" for value in metadata.values())},
    {"filter": {"tenant": {"$nin": pd.DataFrame({"tenant": ["b"]})}}},
]


def langchain_store():
    metadatas = [{"tenant": id_[0], "n": int(id_[1])} for id_ in TEXTS]
    return LVQVectorStore.from_texts(
        TEXTS.values(), WordEmbeddings(), metadatas, list(TEXTS), metric="cosine"
    )


def llama_index():
    source = {NodeRelationship.SOURCE: RelatedNodeInfo(node_id="doc")}
    nodes = [
        TextNode(
            id_=id_, text=text, metadata={"tenant": id_[0], "n": int(id_[1])}, relationships=source
        )
        for id_, text in TEXTS.items()
    ]
    return index_of(nodes)


def index_of(nodes, **options):
    context = StorageContext.from_defaults(vector_store=LlamaStore())
    return VectorStoreIndex(nodes, storage_context=context, embed_model=WordEmbedding(), **options)


def finished(result):
    return asyncio.run(result) if inspect.isawaitable(result) else result


def ids_in(found):
    found = finished(found)
    if isinstance(found, dict):
        return set(found["ids"])
    items = [
        item[0] if isinstance(item, tuple) else item for item in getattr(found, "nodes", found)
    ]
    return {getattr(item, "node_id", None) or item.id for item in items}


def deleted(store, result):
    finished(result)
    return EVERY - {record.id for record in store.collection.get()}


def method(name):
    argument = VECTOR if "by_vector" in name else "owls"
    return lambda store, keywords: ids_in(getattr(store, name)(argument, **keywords))


def retrievals(search_type, call):
    base = {"score_threshold": 0.01} if search_type == "similarity_score_threshold" else {}

    def ask(retriever, **keywords):
        return ids_in(getattr(retriever, call)("owls", **keywords))

    def made(store, **fields):
        return store.as_retriever(search_type=search_type, **fields)

    yield "loose", lambda s, kw: ask(made(s, **base, k=4, **kw))
    yield "search_kwargs", lambda s, kw: ask(made(s, search_kwargs=base | kw))
    yield "on the call", lambda s, kw: ask(made(s, search_kwargs=base), **kw)
    yield (
        "constructor",
        lambda s, kw: ask(LVQRetriever(vectorstore=s, search_type=search_type, **base, **kw)),
    )


SEARCH_TYPES = LVQRetriever.allowed_search_types
LANGCHAIN = {
    **{
        name: method(name)
        for name in dir(LVQVectorStore)
        if "_search" in name and not name.startswith("_")
    },
    **{
        f"{name}, {kind}": lambda s, kw, name=name, kind=kind: ids_in(
            getattr(s, name)("owls", kind, **kw)
        )
        for name in ("search", "asearch")
        for kind in SEARCH_TYPES
    },
    **{
        f"retriever, {kind}, {call}, {how}": entry
        for kind in SEARCH_TYPES
        for call in ("invoke", "ainvoke")
        for how, entry in retrievals(kind, call)
    },
    "get": lambda s, kw: ids_in(s.get(**kw)),
    "delete": lambda s, kw: deleted(s, s.delete(**kw)),
    "adelete": lambda s, kw: deleted(s, s.adelete(**kw)),
    "delete by id too": lambda s, kw: deleted(s, s.delete(**{"ids": list(TEXTS)} | kw)),
    "_collection.delete": lambda s, kw: deleted(s, s._collection.delete(**kw)),
}


def llama_queries():
    for mode in ("default", "mmr", "hybrid", "text_search", "sparse"):
        query = VectorStoreQuery(VECTOR, 9, query_str="owls", mode=mode)
        options = {"similarity_top_k": 9, "vector_store_query_mode": mode}
        for name in ("query", "aquery"):
            yield (
                f"{name}, {mode}",
                lambda i, kw, n=name, q=query: ids_in(getattr(i.vector_store, n)(q, **kw)),
            )
        for name in ("retrieve", "aretrieve"):
            yield (
                f"{name}, {mode}",
                lambda i, kw, n=name, o=options: ids_in(
                    getattr(i.as_retriever(vector_store_kwargs=kw, **o), n)("owls")
                ),
            )


def llama_deletion(owner, name, argument):
    def entry(index, keywords):
        target = index if owner == "index" else index.vector_store
        return deleted(index.vector_store, getattr(target, name)(argument, **keywords))

    return entry


LLAMA = {
    **dict(llama_queries()),
    "a query that is only a filter": lambda i, kw: ids_in(
        i.vector_store.query(VectorStoreQuery(None, 9), **kw)
    ),
    **{
        f"{owner}.{prefix}{name}": llama_deletion(owner, prefix + name, argument)
        for owner, name, argument in [
            ("store", "delete", "doc"),
            ("store", "delete_nodes", list(TEXTS)),
            ("index", "delete_ref_doc", "doc"),
            ("index", "delete_nodes", list(TEXTS)),
        ]
        for prefix in ("", "a")
    },
}
ENTRIES = {f"LangChain {name}": (langchain_store, entry) for name, entry in LANGCHAIN.items()}
ENTRIES |= {f"LlamaIndex {name}": (llama_index, entry) for name, entry in LLAMA.items()}


@pytest.mark.parametrize("name", ENTRIES)
def test_each_restriction_is_applied_or_refused(name, either_path):
    make, entry = ENTRIES[name]
    target, is_deletion = make(), "delete" in name
    for keywords in REFUSED:
        # A retriever has fields of these names.
        if not (
            name.endswith(("loose", "constructor")) and keywords.keys() & {"name", "search_kwargs"}
        ):
            with pytest.raises(InvalidArgumentError):
                entry(target, keywords)
    assert getattr(target, "vector_store", target).collection.count() == len(TEXTS)
    for keywords, allowed in APPLIED:
        with warnings.catch_warnings(action="error", category=UserWarning):
            assert entry(make() if is_deletion else target, keywords) == allowed, keywords


@pytest.mark.parametrize("name", ENTRIES)
def test_any_other_keyword_gives_one_warning(name):
    make, entry = ENTRIES[name]
    target, harmless = (
        make(),
        {"ids": list(TEXTS), "namespace": None, "offset": 0, "prefilter": True},
    )
    with pytest.warns(UserWarning, match="consistency=") as caught:
        results = [entry(target, {"consistency": "all", **harmless}) for _ in range(2)]
    assert results == [EVERY, EVERY]
    assert sum(warning.category is UserWarning for warning in caught) == 1


def test_the_warning_points_at_the_users_line_and_spares_the_frameworks_keywords():
    store = langchain_store()
    with warnings.catch_warnings(action="error"):
        store.as_retriever(search_kwargs={"fetch_k": 9, "lambda_mult": 1}).invoke("a", verbose=True)
        store.add_texts(["x"], batch_size=100, current_time=0)
    with pytest.warns(UserWarning, match="n_results=") as caught:
        store.as_retriever(n_results=1).invoke("owls")
    assert caught[0].filename == __file__


def test_a_filter_given_twice_to_a_retriever_holds_twice():
    retriever = langchain_store().as_retriever(filter=TENANT, search_kwargs={"filter": {"n": 1}})
    assert ids_in(retriever.invoke("owls")) == {"a1"}


def test_what_only_one_call_could_use_is_refused_by_the_others():
    store, index = langchain_store(), llama_index()
    for call in (
        lambda: store.delete(["a1"], score_threshold=0.5),
        lambda: store.delete(where=TENANT, limit=1),
        lambda: store.similarity_search("owls", offset=1),
        lambda: store.delete(where={}, where_document={}, filter={"$and": []}),
        lambda: index.as_retriever(vector_store_kwargs={"score_threshold": 0.5}).retrieve("owls"),
    ):
        with pytest.raises(InvalidArgumentError):
            call()


@pytest.mark.parametrize("key", ["doc_id", "document_id", "ref_doc_id"])
def test_a_dict_filter_reaches_the_source_document_in_llama_index(key):
    store = llama_index().vector_store
    store.add([TextNode(id_="own", text="x", metadata={key: "other"}, embedding=VECTOR)])
    assert store.query(VectorStoreQuery(VECTOR, 9), where={key: {"$ne": "doc"}}).ids == ["own"]
    store.delete_nodes(where={"$or": [{"$not": {key: "doc"}}, {key: "doc", "tenant": "b"}]})
    assert ids_in(store.get_nodes()) == MINE


def test_too_many_conditions_in_metadata_filters():
    filters = MetadataFilters(filters=[MetadataFilter(key="n", value=1)])
    for _ in range(20):
        filters = MetadataFilters.model_construct(filters=[filters] * 4, condition="or")
    with pytest.raises(InvalidArgumentError, match="more than 32,768 conditions"):
        LlamaStore().get_nodes(filters=filters)


@pytest.mark.parametrize("call", ["retrieve", "aretrieve"])
def test_index_nodes_hide_no_text_and_a_users_node_ids_still_hold(call):
    tables = [IndexNode(id_=name, text="owls", index_id="x") for name in ("table", "later")]
    index = index_of([TextNode(id_="text", text="owls"), tables[0]])

    def found(retriever):
        return ids_in(getattr(retriever, call)("owls"))

    early = index.as_retriever(similarity_top_k=9)
    assert found(early) == {"text", "table"}
    assert found(VectorIndexRetriever(index, node_ids=["table"])) == {"table"}
    shared = {"callback_manager": Settings.callback_manager}
    assert found(VectorIndexRetriever(index, node_ids=["text"], **shared)) == {"text"}
    assert index.vector_store.query(VectorStoreQuery(VECTOR, 9, node_ids=["table"])).ids == [
        "table"
    ]
    index.insert_nodes(tables[1:])
    assert found(early) == {"text", "table"}  # As with LlamaIndex's own store.
    assert found(index.as_retriever(similarity_top_k=9)) == {"text", "table", "later"}

"""Recall through both adapters at their defaults, on real text and a real model."""

import numpy as np
from llama_index.core.vector_stores import VectorStoreQuery
from llama_index.vector_stores.lvq import LVQVectorStore as LlamaIndexStore

import demo
import packaged_model
from langchain_lvq import LVQVectorStore
from support import core, ids_of, recall


def test_recall_before_and_after_deleting_half_and_reopening(folder):
    texts = list(dict.fromkeys(d.page_content.lower() for d in demo.read_standard_library()))
    np.random.default_rng(0).shuffle(texts)
    base, queries = np.array(packaged_model.embed(texts[200:])), packaged_model.embed(texts[:200])
    store = LVQVectorStore(packaged_model.for_langchain(), path=folder)
    store.add_texts(texts[200:], ids=range(len(base)))

    def check(store, live):
        other = LlamaIndexStore(path=folder)
        for found in (
            [ids_of(store.similarity_search(text, 10)) for text in texts[:200]],
            [other.query(VectorStoreQuery(query, 10)).ids for query in queries],
        ):
            assert recall(found, base, queries, live=live) >= 0.97
        assert core(store.collection).stats().walks > 0
        other.collection.close()

    check(store, None)
    store.collection.consolidate()  # Tunes it.
    check(store, None)
    store.delete([str(i) for i in range(0, len(base), 2)])
    store.collection.close()
    store = LVQVectorStore(store.embeddings, path=folder)
    check(store, range(1, len(base), 2))
    store.collection.consolidate()
    check(store, range(1, len(base), 2))

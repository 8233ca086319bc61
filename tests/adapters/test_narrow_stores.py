"""Both adapters take `originals`, and it stays with the store."""

import numpy as np
import pytest
from fakes import WordEmbedding, WordEmbeddings
from llama_index.core import Document, VectorStoreIndex
from llama_index.vector_stores import lvq

from langchain_lvq import LVQVectorStore
from lvqstore import Collection, InvalidArgumentError
from lvqstore._vectors._originals import narrowed
from support import vectors_in

TEXTS = ["red barn", "blue lake", "green hill"]


def fill_through_langchain(folder, **options):
    store = LVQVectorStore.from_texts(TEXTS, WordEmbeddings(), path=folder, **options)
    return store.max_marginal_relevance_search("lake", 1)[0].page_content


def fill_through_llama_index(folder, **options):
    context = lvq.LVQVectorStore(folder, **options).storage_context()
    documents = [Document(text=text) for text in TEXTS]
    index = VectorStoreIndex.from_documents(documents, context, embed_model=WordEmbedding())
    return index.as_retriever().retrieve("lake")[0].text


@pytest.mark.parametrize("kind", ["float16", "int8"])
@pytest.mark.parametrize("fill", [fill_through_langchain, fill_through_llama_index])
def test_an_adapter_keeps_narrow_originals(fill, kind, tmp_path):
    assert fill(tmp_path / "exact") == fill(tmp_path / "narrow", originals=kind) == "blue lake"
    exact, narrow = (vectors_in(Collection(tmp_path / name)) for name in ("exact", "narrow"))
    assert np.array_equal(narrow, narrowed(exact, kind))
    assert not np.array_equal(narrow, exact)
    with pytest.raises(InvalidArgumentError, match="are gone"):
        fill(tmp_path / "narrow", originals="float32")

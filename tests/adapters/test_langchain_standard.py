"""LangChain's own conformance suites."""

import pytest
from fakes import WordEmbeddings
from langchain_tests.integration_tests import (
    RetrieversIntegrationTests,
    VectorStoreIntegrationTests,
)

from langchain_lvq import LVQRetriever, LVQVectorStore


class TestVectorStore(VectorStoreIntegrationTests):
    @pytest.fixture(params=["memory", "folder"])
    def vectorstore(self, request, folder, either_path):
        return LVQVectorStore(
            self.get_embeddings(), path=folder if request.param == "folder" else None
        )


class TestRetriever(RetrieversIntegrationTests):
    search_type = "similarity"

    @property
    def retriever_constructor(self):
        return LVQRetriever

    @property
    def retriever_constructor_params(self):
        store = LVQVectorStore.from_texts(
            [f"owl number {i}" for i in range(9)], WordEmbeddings(), metric="cosine"
        )
        return {"vectorstore": store, "search_type": self.search_type}

    @property
    def retriever_query_example(self):
        return "owl"


class TestHybridRetriever(TestRetriever):
    search_type = "hybrid"

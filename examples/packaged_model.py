"""A real embedding model that needs no key and no download: WordLlama ships its weights."""

import functools
import logging
from pathlib import Path
from typing import Any

NAME = "wordllama-l2-supercat-256"


@functools.cache
def _model() -> Any:
    level = logging.root.level
    import wordllama

    logging.root.setLevel(level)  # Importing it turns on every library's INFO logs.
    folder = Path(wordllama.__file__).parent
    return wordllama.WordLlama.load(cache_dir=folder, disable_download=True)


def embed(texts: list[str]) -> list[list[float]]:
    return list(_model().embed(texts).tolist())


def for_langchain() -> Any:
    from langchain_core.embeddings import Embeddings

    class PackagedEmbeddings(Embeddings):
        model = NAME

        def embed_documents(self, texts: list[str]) -> list[list[float]]:
            return embed(texts)

        def embed_query(self, text: str) -> list[float]:
            return embed([text])[0]

    return PackagedEmbeddings()


def for_llama_index() -> Any:
    from llama_index.core.embeddings import BaseEmbedding

    class PackagedEmbedding(BaseEmbedding):
        def _get_text_embeddings(self, texts: list[str]) -> list[list[float]]:
            return embed(texts)

        def _get_text_embedding(self, text: str) -> list[float]:
            return embed([text])[0]

        def _get_query_embedding(self, query: str) -> list[float]:
            return embed([query])[0]

        async def _aget_query_embedding(self, query: str) -> list[float]:
            return embed([query])[0]

    return PackagedEmbedding(model_name=NAME, embed_batch_size=256)

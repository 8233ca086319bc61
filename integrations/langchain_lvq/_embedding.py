"""Calling the embedding model, with progress on a terminal."""

from collections.abc import Iterator

from langchain_core.embeddings import Embeddings

from lvqstore import InvalidArgumentError
from lvqstore.adapters import Model, progress_bar

_LEAST_SHOWN = 200  # Above the batches of LangChain's `index`.
_STEPS = 20
_LEAST_STEP, _GREATEST_STEP = 64, 1_000
_MOVED_AT_ONCE = 128  # What a kill may cost.


def model_name(embedding: Embeddings | None) -> str | None:
    inner = getattr(embedding, "underlying_embeddings", embedding)  # Looks through a cache.
    names = (getattr(inner, attribute, None) for attribute in ("model_name", "model", "model_id"))
    return next((name for name in names if isinstance(name, str) and name), None)


def for_moving(embedding: Embeddings | None) -> Model:
    if embedding is None or not hasattr(embedding, "embed_documents"):
        raise InvalidArgumentError(
            f"embed_again=True needs the new model as embedding=, not {embedding!r:.80}"
        )
    name = model_name(embedding)
    return Model(
        embedding, name, embedding.embed_documents, _MOVED_AT_ONCE, lambda record: record.text
    )


class NoModel(Embeddings):
    """For a store opened, as Chroma allows, only to read and delete."""

    def embed_query(self, text: str) -> list[float]:
        raise InvalidArgumentError("this store has no model; open it with embedding_function=")

    def embed_documents(self, texts: list[str]) -> list[list[float]]:
        return [self.embed_query(text) for text in texts]


def _pieces(texts: list[str]) -> Iterator[list[str]]:
    """Only for the sake of a progress bar are the texts split over several calls."""
    is_short = len(texts) < _LEAST_SHOWN
    with progress_bar("embedding", "texts", len(texts), is_hidden=is_short) as bar:
        step = (
            len(texts)
            if bar.disable
            else min(max(len(texts) // _STEPS, _LEAST_STEP), _GREATEST_STEP)
        )
        for start in range(0, len(texts), step or 1):
            yield (piece := texts[start : start + step])
            bar.update(len(piece))


def embed(embedding: Embeddings, texts: list[str]) -> list[list[float]]:
    return [row for piece in _pieces(texts) for row in embedding.embed_documents(piece)]


async def aembed(embedding: Embeddings, texts: list[str]) -> list[list[float]]:
    return [row for piece in _pieces(texts) for row in await embedding.aembed_documents(piece)]

"""lvqstore for LlamaIndex."""

from importlib.util import find_spec

if find_spec("llama_index.core") is None:
    raise ImportError("this package needs LlamaIndex: install lvqstore with its [llamaindex] extra")

from llama_index.vector_stores.lvq._store import LVQVectorStore

__all__ = ["LVQVectorStore"]

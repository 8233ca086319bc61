"""The stores under comparison, each at its defaults, behind one interface per framework.

Embeddings are precomputed. A store that keeps nothing on disk by itself is saved after ingest.
"""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, ClassVar

from langchain_core.documents import Document
from langchain_core.embeddings import Embeddings
from llama_index.core.schema import NodeRelationship, RelatedNodeInfo, TextNode
from llama_index.core.vector_stores import MetadataFilter, MetadataFilters, VectorStoreQuery

os.environ["ANONYMIZED_TELEMETRY"] = "False"  # Chroma's.

Where = tuple[str, int] | None  # A metadata key, and the value it must have.


class Store(ABC):
    """The library is imported on construction, before any time or memory is counted."""

    modules: ClassVar[tuple[str, ...]]

    def __init__(self, folder: Path, dim: int) -> None:
        self.library, *self.helpers = map(import_module, self.modules)
        self.folder, self.dim = str(folder), dim
        self.store: Any = None

    @abstractmethod
    def create(self) -> Any: ...

    def reopen(self) -> Any:
        return self.create()

    def reopen_to_read(self) -> Any:
        return self.reopen()

    def save(self) -> None:  # noqa: B027
        """Most stores have saved every write already."""

    @abstractmethod
    def adder(
        self, rows: range, texts: list[str], vectors: Any, metadatas: Any
    ) -> Callable[[], Any]:
        """Prepare what the framework would hand over, so that only the store's work is timed."""

    @abstractmethod
    def search(self, vector: list[float], where: Where) -> list[int]: ...

    @abstractmethod
    def delete(self, ids: list[str]) -> None: ...


class _Precomputed(Embeddings):
    vectors: list[list[float]]

    def embed_documents(self, texts: list[str]) -> list[list[float]]:
        return self.vectors

    def embed_query(self, text: str) -> list[float]:
        return self.vectors[0]


class LangChainStore(Store):
    embedding = _Precomputed()

    def filter_for(self, key: str, value: int) -> dict[str, Any]:
        return {"filter": {key: value}}

    def adder(
        self, rows: range, texts: list[str], vectors: Any, metadatas: Any
    ) -> Callable[[], Any]:
        documents = [Document(t, metadata=m) for t, m in zip(texts, metadatas, strict=True)]
        return partial(self._add, documents, vectors, list(map(str, rows)))

    def _add(self, documents: list[Document], vectors: Any, ids: list[str]) -> None:
        self.embedding.vectors = vectors
        self.store.add_documents(documents, ids=ids)

    def search(self, vector: list[float], where: Where) -> list[int]:
        self.embedding.vectors = [vector]
        options = {} if where is None else self.filter_for(*where)
        return [found.metadata["row"] for found in self.store.similarity_search("q", 10, **options)]

    def delete(self, ids: list[str]) -> None:
        self.store.delete(ids)


class LangChainLvq(LangChainStore):
    modules = ("langchain_lvq",)

    def create(self) -> Any:
        return self.library.LVQVectorStore(self.embedding, path=self.folder)

    def reopen_to_read(self) -> Any:
        return self.library.LVQVectorStore(self.embedding, path=self.folder, read_only=True)

    def hybrid(self, vector: list[float], question: str) -> None:
        self.embedding.vectors = [vector]
        self.store.hybrid_search(question, 10)


class LangChainChroma(LangChainStore):
    modules = ("langchain_chroma",)

    def create(self) -> Any:
        return self.library.Chroma(embedding_function=self.embedding, persist_directory=self.folder)


class LangChainFaiss(LangChainStore):
    modules = ("langchain_community.vectorstores.faiss", "faiss", "langchain_community.docstore")

    def create(self) -> Any:
        faiss, docstore = self.helpers
        index = faiss.IndexFlatL2(self.dim)
        return self.library.FAISS(self.embedding, index, docstore.InMemoryDocstore(), {})

    def save(self) -> None:
        self.store.save_local(self.folder)

    def reopen(self) -> Any:
        load = self.library.FAISS.load_local
        return load(self.folder, self.embedding, allow_dangerous_deserialization=True)


class LangChainLance(LangChainStore):
    """It is asked to filter first; by default it filters the top k, and returns too few."""

    modules = ("langchain_community.vectorstores.lancedb", "lancedb")

    def create(self) -> Any:
        return self.library.LanceDB(embedding=self.embedding, uri=self.folder, mode="append")

    def filter_for(self, key: str, value: int) -> dict[str, Any]:
        return {"filter": f"metadata.{key} = {value}", "prefilter": True}


class LangChainInMemory(LangChainStore):
    modules: ClassVar[tuple[str, ...]] = ("langchain_core.vectorstores",)
    kind: ClassVar[str] = "InMemoryVectorStore"

    def create(self) -> Any:
        return getattr(self.library, self.kind)(self.embedding)

    def save(self) -> None:
        self.store.dump(f"{self.folder}/dump")

    def reopen(self) -> Any:
        return getattr(self.library, self.kind).load(f"{self.folder}/dump", self.embedding)

    def filter_for(self, key: str, value: int) -> dict[str, Any]:
        return {"filter": lambda document: document.metadata[key] == value}


class LangChainTurbovec(LangChainInMemory):
    modules = ("turbovec.langchain",)
    kind = "TurboQuantVectorStore"
    filter_for = LangChainStore.filter_for


class LlamaIndexStore(Store):
    def adder(
        self, rows: range, texts: list[str], vectors: Any, metadatas: Any
    ) -> Callable[[], Any]:
        fields = zip(rows, texts, vectors, metadatas, strict=True)
        nodes = [TextNode(id_=str(row), text=t, embedding=v, metadata=m) for row, t, v, m in fields]
        for row, node in zip(rows, nodes, strict=True):
            if file := node.metadata.get("source"):  # As a splitter links a file's chunks.
                node.relationships = {
                    relation: RelatedNodeInfo(node_id=name, metadata=node.metadata, hash=node.hash)
                    for relation, name in (
                        (NodeRelationship.SOURCE, file),
                        (NodeRelationship.PREVIOUS, str(row - 1)),
                        (NodeRelationship.NEXT, str(row + 1)),
                    )
                }
        return partial(self.store.add, nodes)

    def search(self, vector: list[float], where: Where) -> list[int]:
        filters = where and MetadataFilters(filters=[MetadataFilter(key=where[0], value=where[1])])
        return list(map(int, self.store.query(VectorStoreQuery(vector, 10, filters=filters)).ids))

    def delete(self, ids: list[str]) -> None:
        self.store.delete_nodes(ids)


class LlamaIndexLvq(LlamaIndexStore):
    modules = ("llama_index.vector_stores.lvq",)

    def create(self) -> Any:
        return self.library.LVQVectorStore(path=self.folder)


class LlamaIndexChroma(LlamaIndexStore):
    modules = ("llama_index.vector_stores.chroma", "chromadb")

    def create(self) -> Any:
        client = self.helpers[0].PersistentClient(self.folder)
        return self.library.ChromaVectorStore(client.get_or_create_collection("bench"))


class LlamaIndexLance(LlamaIndexStore):
    modules = ("llama_index.vector_stores.lancedb",)

    def create(self) -> Any:
        return self.library.LanceDBVectorStore(uri=self.folder, mode="create")


class LlamaIndexSimple(LlamaIndexStore):
    """It keeps no text, and returns ids alone."""

    modules: ClassVar[tuple[str, ...]] = ("llama_index.core.vector_stores",)
    kind: ClassVar[str] = "SimpleVectorStore"

    def create(self) -> Any:
        return getattr(self.library, self.kind)()

    def save(self) -> None:
        self.store.persist(f"{self.folder}/store.json")

    def reopen(self) -> Any:
        return getattr(self.library, self.kind).from_persist_path(f"{self.folder}/store.json")


class LlamaIndexTurbovec(LlamaIndexSimple):
    modules = ("turbovec.llama_index",)
    kind = "TurboQuantVectorStore"


class LlamaIndexFaiss(LlamaIndexSimple):
    """It keeps no text either, and can neither filter nor delete."""

    modules = ("llama_index.vector_stores.faiss", "faiss")
    kind = "FaissVectorStore"

    def create(self) -> Any:
        return self.library.FaissVectorStore(self.helpers[0].IndexFlatL2(self.dim))


STORES: dict[str, dict[str, type[Store]]] = {
    "langchain": {
        "lvqstore": LangChainLvq,
        "chroma": LangChainChroma,
        "faiss": LangChainFaiss,
        "lancedb": LangChainLance,
        "turbovec": LangChainTurbovec,
        "in-memory": LangChainInMemory,
    },
    "llamaindex": {
        "lvqstore": LlamaIndexLvq,
        "chroma": LlamaIndexChroma,
        "faiss": LlamaIndexFaiss,
        "lancedb": LlamaIndexLance,
        "turbovec": LlamaIndexTurbovec,
        "in-memory": LlamaIndexSimple,
    },
}

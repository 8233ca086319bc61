"""Index the standard library's docstrings, search them, delete some, and reopen.

One folder is written and read through both LangChain and LlamaIndex.
"""

import ast
import sys
import sysconfig
import tempfile
import time
import tokenize
import warnings
from collections.abc import Iterator
from pathlib import Path

from langchain_core.documents import Document
from llama_index.core import VectorStoreIndex
from llama_index.core.schema import NodeRelationship, RelatedNodeInfo, TextNode
from llama_index.vector_stores.lvq import LVQVectorStore as LlamaIndexStore
from tqdm import tqdm

import lvqstore
import packaged_model
from langchain_lvq import LVQVectorStore as LangChainStore

SKIPPED = {"test", "tests", "idlelib", "lib2to3", "site-packages", "dist-packages", "turtledemo"}
GZIP_QUESTION = "open a gzip-compressed file"
RANDOM_QUESTION = "pick a random element from a sequence"


def docstrings(node: ast.AST, prefix: str) -> Iterator[tuple[str, str]]:
    """Yield (dotted name, first paragraph) for the public definitions under a node."""
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.FunctionDef | ast.ClassDef) and not child.name.startswith("_"):
            if text := ast.get_docstring(child):
                yield f"{prefix}.{child.name}", " ".join(text.split("\n\n")[0].split())
            yield from docstrings(child, f"{prefix}.{child.name}")


def read_standard_library() -> list[Document]:
    root = Path(sysconfig.get_path("stdlib"))
    files = [f for f in sorted(root.rglob("*.py")) if not SKIPPED & set(f.relative_to(root).parts)]
    documents = []
    for file in tqdm(files, "reading", unit=" files"):
        module = ".".join(file.relative_to(root).with_suffix("").parts).removesuffix(".__init__")
        with tokenize.open(file) as source, warnings.catch_warnings(action="ignore"):
            found = dict(docstrings(ast.parse(source.read()), module))
        documents += [
            Document(t, id=name, metadata={"module": module}) for name, t in found.items()
        ]
    return documents


def to_node(document: Document) -> TextNode:
    return TextNode(
        id_=document.id,
        text=document.page_content,
        metadata=document.metadata,
        excluded_embed_metadata_keys=["module"],
        relationships={
            NodeRelationship.SOURCE: RelatedNodeInfo(node_id=document.metadata["module"])
        },
    )


class BothFrameworks:
    def __init__(self, folder: str) -> None:
        self.collection = lvqstore.Collection(folder)
        self.langchain = LangChainStore(packaged_model.for_langchain(), collection=self.collection)
        self.llama_index = VectorStoreIndex.from_vector_store(
            LlamaIndexStore(collection=self.collection), packaged_model.for_llama_index()
        )

    def ask_langchain(self, question: str) -> None:
        found = self.langchain.similarity_search_with_score(question, k=3)
        show("LangChain", question, [(score, d.id, d.page_content) for d, score in found])

    def ask_llama_index(self, question: str) -> None:
        found = self.llama_index.as_retriever(similarity_top_k=3).retrieve(question)
        show("LlamaIndex", question, [(n.get_score(), n.node_id, n.text) for n in found])


def show(framework: str, question: str, rows: list[tuple[float, str | None, str]]) -> None:
    print(f"\n  {framework}: {question}")
    for score, name, text in rows:
        print(f"    {score:.2f}  {name:<38} {text[:52]}")


def main(folder: str) -> None:
    documents = read_standard_library()
    store = BothFrameworks(folder)
    for start in tqdm(range(0, len(documents), 250), "indexing", unit=" batches"):
        batch = documents[start : start + 250]
        if start < len(documents) / 2:
            store.langchain.add_documents(batch)
        else:
            store.llama_index.insert_nodes([to_node(document) for document in batch])
    stats = store.collection.stats()
    kind = f"an {stats['encoding']} graph" if stats["graph"] else "an exact index"
    print(f"\n{stats['count']:,} docstrings in {kind}, on {stats['simd']} kernels")
    store.ask_langchain("how do I copy a directory tree?")
    store.ask_langchain(GZIP_QUESTION)
    store.ask_llama_index(RANDOM_QUESTION)

    print("\nDeleting the module gzip through LangChain, and random through LlamaIndex")
    store.langchain.delete(filter={"module": "gzip"})
    store.llama_index.delete_ref_doc("random")
    store.collection.close()

    start_time = time.perf_counter()
    store = BothFrameworks(folder)
    print(f"Reopened {store.collection.count():,} in {time.perf_counter() - start_time:.2f} s")
    store.ask_llama_index(GZIP_QUESTION)
    store.ask_langchain(RANDOM_QUESTION)
    left = store.collection.count({"module": ["gzip", "random"]})
    store.collection.close()
    print(f"\nDocstrings of gzip and random left: {left}")
    sys.exit(left > 0)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(temporary)

"""Keep a folder of notes in a store with LlamaIndex's IngestionPipeline, and query it by topic.

A note's topic is the subfolder it is in. Run it again after any change: nothing is duplicated.
"""

import argparse
import sys
from pathlib import Path
from typing import Any

from llama_index.core import Document, Settings, VectorStoreIndex
from llama_index.core.ingestion import DocstoreStrategy, IngestionPipeline
from llama_index.core.llms import MockLLM
from llama_index.core.node_parser import SentenceSplitter
from llama_index.core.storage.docstore import SimpleDocumentStore
from llama_index.core.vector_stores import MetadataFilter, MetadataFilters
from llama_index.vector_stores.lvq import LVQVectorStore

import packaged_model
from documents import SUFFIXES, read_pages


def read_notes(folder: Path) -> list[Document]:
    notes = []
    for file in sorted(folder.rglob("*")):
        if file.is_file() and file.suffix.lower() in SUFFIXES:
            name = file.relative_to(folder)
            try:
                text = "\n".join(read_pages(str(name), file.read_bytes()))
            except Exception as error:  # Going on without it would delete it from the store.
                sys.exit(f"cannot read {file}: {error}")
            notes.append(Document(id_=str(name), text=text, metadata={"topic": name.parent.name}))
    return notes


def ingest(notes: list[Document], store: LVQVectorStore, ledger: Path) -> int:
    """The docstore, saved at `ledger`, remembers each note's hash between runs."""
    docstore = (
        SimpleDocumentStore.from_persist_path(str(ledger))
        if ledger.exists()
        else SimpleDocumentStore()
    )
    # A run that was killed may have stored chunks that the ledger never heard of, or dropped some
    # that it still lists.
    known = {id_ for id_ in docstore.get_all_document_hashes().values() if id_ in docstore.docs}
    stored = {record.source for record in store.collection.get() if record.source}
    store.collection.delete(sources=stored - known)
    for lost in known - stored:
        docstore.delete_document(lost)
    pipeline = IngestionPipeline(
        transformations=[
            SentenceSplitter(chunk_size=256, chunk_overlap=20),
            packaged_model.for_llama_index(),
        ],
        vector_store=store,
        docstore=docstore,
        docstore_strategy=DocstoreStrategy.UPSERTS_AND_DELETE,
        disable_cache=True,
    )
    chunks = pipeline.run(
        documents=[note for note in notes if note.text.strip()], show_progress=sys.stderr.isatty()
    )
    partial = ledger.with_suffix(".partial")
    docstore.persist(str(partial))
    partial.replace(ledger)
    return len(chunks)


def main(argv: list[str] | None = None, llm: Any = None) -> None:
    """Pass any LlamaIndex `llm` to get a written answer as well as the passages."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("question")
    parser.add_argument("--store", type=Path, required=True, help="where to keep the store")
    parser.add_argument("--topic", help="search only the notes in this subfolder")
    options = parser.parse_args(argv)
    if not options.folder.is_dir():
        parser.error(f"{options.folder} is not a folder")

    store = LVQVectorStore(path=options.store, embedding_model=packaged_model.NAME)
    added = ingest(read_notes(options.folder), store, options.store / "docstore.json")
    print(f"{added} chunks embedded, {store.collection.count()} stored")

    Settings.llm = llm or MockLLM()
    topic = [MetadataFilter(key="topic", value=options.topic)] if options.topic else []
    engine = VectorStoreIndex.from_vector_store(
        store, packaged_model.for_llama_index()
    ).as_query_engine(
        response_mode="compact" if llm else "no_text",
        filters=MetadataFilters(filters=[*topic]),
        similarity_top_k=3,
    )
    response = engine.query(options.question)
    if llm:
        print(f"\n{response}")
    for found in response.source_nodes:
        print(f"\n{found.score:.2f}  {found.node.ref_doc_id}\n{found.text}")
    store.collection.close()


if __name__ == "__main__":
    sys.stdout.reconfigure(errors="replace")  # type: ignore[union-attr]
    main()

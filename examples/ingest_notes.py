"""Keep a folder of notes in a store with LlamaIndex's IngestionPipeline, and query it by topic.

A note's topics are the subfolders it is in. A later run embeds only what changed.
"""

import argparse
import sys
from pathlib import Path, PurePosixPath
from typing import Any

from llama_index.core import Document, Settings, VectorStoreIndex
from llama_index.core.ingestion import DocstoreStrategy, IngestionPipeline
from llama_index.core.llms import MockLLM
from llama_index.core.node_parser import SentenceSplitter
from llama_index.core.storage.docstore import BaseDocumentStore
from llama_index.core.vector_stores import FilterOperator, MetadataFilter, MetadataFilters
from llama_index.vector_stores.lvq import LVQVectorStore

import packaged_model
from documents import list_files, printable, read_pages


def read_notes(folder: Path, encoding: str | None, docstore: BaseDocumentStore) -> list[Any]:
    """A note that cannot be read stays as it was: leaving it out would delete it."""
    notes: list[Any] = []
    names, unlisted = list_files(folder)
    if unlisted:
        sys.exit(f"cannot list {folder / unlisted[0]}")
    for name in names:
        try:
            text = "\n".join(read_pages(name, (folder / name).read_bytes(), encoding))
        except Exception as error:  # PDF parsers raise all kinds.
            print(f"skipped {name}: {error}", file=sys.stderr)
            notes.append(docstore.get_document(printable(name), raise_error=False))
            continue
        parents = PurePosixPath(printable(name)).parents[:-1]
        topics = sorted({topic for parent in parents for topic in (str(parent), parent.name)})
        note = Document(id_=printable(name), text=text, metadata={"topics": topics})
        note.excluded_embed_metadata_keys = note.excluded_llm_metadata_keys = ["topics"]
        notes.append(note)
    return [note for note in notes if note and note.text.strip()]


def chunk_id(number: int, note: Any) -> str:
    """With random ids, two runs at once would both store a new note's chunks."""
    return f"{note.id_}#{number}"


def ingest(folder: Path, encoding: str | None, store: LVQVectorStore) -> int:
    docstore = store.storage_context(namespace="notes").docstore
    notes = read_notes(folder, encoding, docstore)
    pipeline = IngestionPipeline(
        transformations=[
            SentenceSplitter(chunk_size=256, chunk_overlap=20, id_func=chunk_id),
            packaged_model.for_llama_index(),
        ],
        vector_store=store,
        docstore=docstore,
        docstore_strategy=DocstoreStrategy.UPSERTS_AND_DELETE,
        disable_cache=True,  # The docstore already skips what has not changed.
    )
    return len(pipeline.run(documents=notes, show_progress=sys.stderr.isatty()))


def main(argv: list[str] | None = None, llm: Any = None) -> None:
    """Pass any LlamaIndex `llm` to get a written answer as well as the passages."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("question")
    parser.add_argument("--store", type=Path, required=True, help="where to keep the store")
    parser.add_argument("--topic", help="search only the notes under this subfolder")
    parser.add_argument("--encoding", help="of files that are not Unicode; by default guessed")
    options = parser.parse_args(argv)
    if not options.folder.is_dir():
        parser.error(f"{options.folder} is not a folder")

    store = LVQVectorStore(path=options.store, embedding_model=packaged_model.NAME)
    added = ingest(options.folder, options.encoding, store)
    print(f"{added} chunks embedded, {store.collection.count()} stored")

    Settings.llm = llm or MockLLM()
    in_topic = MetadataFilter(
        key="topics", value=Path(options.topic or "").as_posix(), operator=FilterOperator.CONTAINS
    )
    engine = VectorStoreIndex.from_vector_store(
        store, packaged_model.for_llama_index()
    ).as_query_engine(
        response_mode="compact" if llm else "no_text",
        filters=MetadataFilters(filters=[in_topic] if options.topic else []),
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

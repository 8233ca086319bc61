"""Ask a question of a folder of text, Markdown, HTML and PDF files, with LangChain.

The store is kept in step with the folder: a later run embeds only what changed.
"""

import argparse
import hashlib
import os
import sys
import warnings
from collections import defaultdict
from pathlib import Path

from langchain.chat_models import init_chat_model
from langchain.embeddings import init_embeddings
from langchain_core.documents import Document
from langchain_text_splitters import RecursiveCharacterTextSplitter
from tqdm import tqdm

import packaged_model
from documents import SUFFIXES, read_pages
from langchain_lvq import LVQVectorStore
from lvqstore import LVQStoreError

SPLITTER = RecursiveCharacterTextSplitter(chunk_size=800, chunk_overlap=100)
PROMPT = (
    "Answer the question from the numbered passages alone, citing them as [1]. "
    "If they do not hold the answer, say so.\n\n{passages}\n\nQuestion: {question}"
)


def list_files(folder: Path) -> tuple[list[str], list[Path]]:
    """Give the documents' names, and the subfolders that could not be listed."""
    names: list[str] = []
    errors: list[OSError] = []
    for parent, subfolders, files in os.walk(folder, onerror=errors.append):
        subfolders[:] = [name for name in subfolders if not name.startswith(".")]
        paths = (Path(parent, name).relative_to(folder) for name in files if name[0] != ".")
        names += [path.as_posix() for path in paths if path.suffix.lower() in SUFFIXES]
    for error in errors:
        print(f"skipped {error.filename}: {error.strerror}", file=sys.stderr)
    return sorted(names), [Path(error.filename) for error in errors]


def replace_file(store: LVQVectorStore, name: str, digest: str, pages: list[str]) -> int:
    """Store a file's passages, reusing the vectors of unchanged ones. Give how many were new."""
    chunks = [(n, text) for n, page in enumerate(pages, 1) for text in SPLITTER.split_text(page)]
    old = store.collection.get(filter={"source": name}, vectors=True)
    vectors = {record.text: record.vector.tolist() for record in old if record.vector is not None}
    new = list({text for _, text in chunks} - vectors.keys())
    vectors |= zip(new, store.embeddings.embed_documents(new) if new else [], strict=True)
    store.add_embeddings(
        [(text, vectors[text]) for _, text in chunks],
        [{"source": name, "page": page, "digest": digest} for page, _ in chunks],
        ids=[f"{name}#{number}" for number in range(len(chunks))],
    )
    store.delete(filter={"source": name, "digest": {"$ne": digest}})
    return len(new)


def synchronise(store: LVQVectorStore, folder: Path, encoding: str | None) -> None:
    stored = defaultdict(set)
    for record in store.collection.get(filter={"digest": {"$exists": True}}):
        stored[record.metadata["source"]].add(record.metadata["digest"])
    names, unlisted = list_files(folder)
    embedded = 0
    for name in tqdm(names, "reading", unit=" files", disable=None):
        try:
            data = (folder / name).read_bytes()
            digest = hashlib.sha256(data + str(encoding).encode()).hexdigest()
            if stored.get(name) == {digest}:
                continue
            pages = read_pages(name, data, encoding)
        except Exception as error:  # PDF parsers raise all kinds. The old passages stay.
            tqdm.write(f"skipped {name}: {error}", file=sys.stderr)
            continue
        embedded += replace_file(store, name, digest, pages)
    absent = stored.keys() - names
    gone = [name for name in absent if not any((folder / name).is_relative_to(u) for u in unlisted)]
    store.delete(filter={"source": gone})
    print(f"{len(names)} files: {embedded} passages embedded, {len(gone)} files removed\n")


def cite(number: int, passage: Document) -> str:
    source = passage.metadata["source"]
    page = f", page {passage.metadata['page']}" if source.lower().endswith(".pdf") else ""
    cited = f"[{number}] {source}{page}\n{passage.page_content}"
    return cited.encode(errors="replace").decode()  # PDFs can yield lone surrogates.


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("question")
    parser.add_argument("--store", required=True, help="where to keep the store")
    parser.add_argument("-k", type=int, default=4, help="how many passages to show")
    parser.add_argument("--embeddings", help="PROVIDER:MODEL; by default a small packaged model")
    parser.add_argument("--model", help="a chat model, as PROVIDER:MODEL, to write an answer")
    parser.add_argument("--encoding", help="of files that are not Unicode; by default guessed")
    options = parser.parse_args(argv)
    if not options.folder.is_dir():
        parser.error(f"{options.folder} is not a folder")
    try:
        model = init_chat_model(options.model) if options.model else None
        chosen = options.embeddings
        embeddings = init_embeddings(chosen) if chosen else packaged_model.for_langchain()
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "this store was embedded by")
            name = chosen or packaged_model.NAME
            store = LVQVectorStore(embeddings, path=options.store, embedding_model=name)
    except (ImportError, ValueError, UserWarning, LVQStoreError) as error:
        parser.error(str(error))

    synchronise(store, options.folder, options.encoding)
    found = store.as_retriever(search_type="hybrid", k=options.k).invoke(options.question)
    passages = "\n\n".join(cite(number, passage) for number, passage in enumerate(found, 1))
    if model is not None and found:
        print(model.invoke(PROMPT.format(passages=passages, question=options.question)).text, "\n")
    print(passages or "No passages found.")
    store.collection.close()


if __name__ == "__main__":
    sys.stdout.reconfigure(errors="replace")  # type: ignore[union-attr]
    main()

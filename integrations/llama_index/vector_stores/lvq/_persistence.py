"""What StorageContext.persist writes: a pointer to a folder, and perhaps the folder."""

import json
import os
import uuid
from pathlib import Path
from typing import Any

from fsspec.implementations.local import LocalFileSystem

from lvqstore import BaseCollection, Collection, CorruptionError, InvalidArgumentError, StorageError
from lvqstore.adapters import holds_store, holds_vectors

# Not JSON on purpose: LlamaIndex would load a JSON file as an empty SimpleVectorStore, silently.
_NOTICE = "This is an lvqstore. Load it with vector_store=LVQVectorStore.from_persist_dir(...).\n"
_COPY_SUFFIX = ".lvq-copy"
FILE_SUFFIX = "__vector_store.json"


def _local(path: str | os.PathLike[str], fs: Any) -> Path:
    if fs is not None and not isinstance(fs, LocalFileSystem):
        raise InvalidArgumentError(
            f"lvqstore needs a local folder, not a {type(fs).__name__}; "
            "persist locally and upload the folder"
        )
    return Path(path).resolve()


def write(collection: BaseCollection, persist_path: str, fs: Any) -> None:
    """A store with a folder of its own is pointed to. One in memory, or a copy, is copied."""
    pointer = _local(persist_path, fs)
    home = pointer.parent
    home.mkdir(parents=True, exist_ok=True)
    folder = None if collection.path is None else collection.path.resolve()
    if isinstance(collection, Collection) and (folder is None or folder.suffix == _COPY_SUFFIX):
        folder = pointer.with_suffix(_COPY_SUFFIX)
        collection.backup(folder, overwrite=True)
    assert folder is not None
    place = folder.relative_to(home) if folder.is_relative_to(home) else folder
    temporary = home / f".{uuid.uuid4().hex}.partial"
    with temporary.open("w") as file:
        file.write(
            _NOTICE + json.dumps({"folder": str(place), "vectors": holds_vectors(folder)}) + "\n"
        )
        file.flush()
        os.fsync(file.fileno())
    temporary.replace(pointer)


def is_pointer(file: Path) -> bool:
    with file.open(encoding="utf-8-sig", errors="replace") as text:
        return text.readline(len(_NOTICE)) == _NOTICE


def namespaces(persist_dir: str | os.PathLike[str], fs: Any) -> dict[str, Path]:
    """Give the file of each vector store that `StorageContext.persist` saved there."""
    folder = _local(persist_dir, fs)
    files = {
        file.name.removesuffix(FILE_SUFFIX): file for file in sorted(folder.glob(f"*{FILE_SUFFIX}"))
    }
    if not any(map(is_pointer, files.values())):
        raise StorageError(f"no lvqstore was persisted in {folder}")
    return files


def read(persist_path: str | os.PathLike[str], fs: Any) -> Path:
    """Give the folder of the store that was persisted there."""
    pointer = _local(persist_path, fs)
    try:
        with pointer.open(encoding="utf-8-sig") as file:
            if file.readline(len(_NOTICE)) != _NOTICE:
                raise ValueError("it was written by another kind of vector store")
            folder = pointer.parent / str((saved := json.load(file))["folder"])
    except OSError as error:
        raise StorageError(f"no store was persisted at {pointer}: {error.strerror}") from error
    except (ValueError, KeyError, TypeError) as error:
        raise CorruptionError(f"{pointer} does not point to an lvqstore: {error}") from error
    if not (holds_vectors if saved.get("vectors") else holds_store)(folder):
        raise StorageError(f"{pointer} points to {folder}, which is gone")
    return folder

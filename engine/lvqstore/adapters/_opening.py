"""Opening the collection that an adapter's arguments name."""

import hashlib
import re
from pathlib import Path
from typing import Any

from lvqstore._base import BaseCollection, backend_of
from lvqstore._collection import Collection, handle_of
from lvqstore._errors import InvalidArgumentError
from lvqstore._storage import _settings, _store_folder
from lvqstore._system import _files

# Names that every file system keeps apart, and that Windows does not take for devices.
_PLAIN_NAME = re.compile(r"(?!(con|prn|aux|nul|com\d|lpt\d)$)[a-z0-9][a-z0-9_-]{0,63}")


def open_collection(
    path: _files.PathLike | None,
    collection: BaseCollection | None,
    options: dict[str, Any],
    *,
    name: str | None = None,
    new_metric: str | None = None,
    create: bool = True,
) -> BaseCollection:
    """Give `collection`, or else open one with `options`.

    Args:
        name: One of several collections under `path`; None for the folder's own.
        new_metric: For a collection that is created. With it, `options` may also change the metric
            of one that has no dimension yet, as after `reset_collection`.
        create: False raises if there is no such collection.
    """
    if collection is not None:
        if path is not None or name is not None or options:
            raise InvalidArgumentError("give either collection=, or a path and options; not both")
        return collection
    folder = None if path is None else _folder_of(_files.absolute(path), name)
    if folder is not None and not create:
        _store_folder.require_store(folder)
    if new_metric is None:
        return Collection(folder, **options)
    if folder is None or not _store_folder.has_options(folder):
        options = options | {"metric": options.get("metric") or new_metric}
        return Collection(folder, **options)
    metric = _settings.checked(metric=options.get("metric")).get("metric")
    if metric is None or options.get("read_only"):
        return Collection(folder, **options)
    with Collection(folder) as stored:
        if stored.metric != metric:
            handle_of(stored).reset(metric=metric)
        return Collection(folder, **options)


def reset_collection(collection: BaseCollection) -> None:
    """Delete every record. Unless it is sharded, it also forgets its dimension and its model."""
    backend_of(collection).reset()


def _folder_of(parent: Path, name: str | None) -> Path:
    """Part of the format."""
    if name is None:
        return parent
    if not isinstance(name, str) or not name:
        raise InvalidArgumentError(f"a collection's name must be a string, not {name!r:.80}")
    if not _PLAIN_NAME.fullmatch(name):
        digest = hashlib.sha256(name.encode(errors="surrogatepass")).hexdigest()
        name = f"{re.sub('[^A-Za-z0-9_-]', '_', name[:40]).lower()}+{digest[:16]}"
    folder = parent / _store_folder.COLLECTIONS / name
    if not (folder / _store_folder.DATABASE).exists():
        _store_folder.refuse_chroma(parent)
    return folder

"""Opening the collection that an adapter's arguments name."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, cast

from lvqstore._base import BaseCollection, backend_of
from lvqstore._collection import Collection, handle_of
from lvqstore._errors import InvalidArgumentError, StorageError
from lvqstore._records import UNNAMED_MODEL
from lvqstore._storage import _moves, _named_collections, _settings, _store_folder
from lvqstore._system import _files, _warnings

_is_moving = ContextVar("is_moving", default=False)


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
        if path is not None or name not in (None, _named_collections.DEFAULT_NAME) or options:
            raise InvalidArgumentError("give either collection=, or a path and options; not both")
        return collection
    folder = None if path is None else _named_collections.folder_of(_files.absolute(path), name)
    if not create:
        if folder is None:
            raise StorageError("there is no store to open: one without a folder is always new")
        _store_folder.require_options(folder)
    if new_metric is not None and (folder is None or not _store_folder.has_options(folder)):
        options = options | {"metric": options.get("metric") or new_metric}
    elif new_metric is not None and options.get("metric") and not options.get("read_only"):
        metric = _settings.checked(metric=options["metric"])["metric"]
        with Collection(folder) as stored:
            if stored.metric != metric:
                handle_of(stored).reset(metric=metric)
    opened = Collection(folder, **options)
    handle = handle_of(opened)
    if name:
        handle.note_name(name)
    if folder and not _is_moving.get() and handle.read(_moves.is_unfinished):
        _warnings.warn(
            f"the move into {folder} is not finished, so records may be missing; "
            "run from_store(..., embed_again=True) again"
        )
    return opened


@contextmanager
def expecting_unfinished_move() -> Iterator[None]:
    """For the move itself, which opens its target through an adapter."""
    token = _is_moving.set(True)
    try:
        yield
    finally:
        _is_moving.reset(token)


def holds_store(folder: Path) -> bool:
    """For a call that must open a store, and never make one."""
    return any((folder / n).exists() for n in (_store_folder.DATABASE, _store_folder.SHARD_LAYOUT))


def holds_vectors(folder: Path) -> bool:
    """As `holds_store`, but False if only side stores have used it."""
    return (folder / _store_folder.SHARD_LAYOUT).exists() or _store_folder.has_options(folder)


def expect_store(path: _files.PathLike) -> None:
    """Raise if there is no store, and warn if only side stores have used it."""
    if not holds_vectors(folder := _files.absolute(path)):
        _store_folder.require_store(folder)
        _settings.warn_of_no_vectors(folder)


def take_options(
    target: BaseCollection, source: BaseCollection, names: Iterable[str], given: Mapping[str, Any]
) -> None:
    """The target keeps those that it has chosen or was `given`; and all, if it has records."""
    own, theirs, defaults = target.stats(), source.stats(), _settings.Settings()
    if not own["count"]:
        own["keyword_fields"] = tuple(own["keyword_fields"])
        taken = (n for n in names if n not in given and own[n] == getattr(defaults, n))
        target.reconfigure(**{name: theirs[name] for name in taken})


def is_width_in_doubt(collection: BaseCollection, model: str | None) -> bool:
    """Whether the store has a dimension that this model is not known to give."""
    stored = _stored_settings(collection)
    return stored.dim is not None and (model is None or model != stored.embedding_model)


def require_width(collection: BaseCollection, width: int) -> None:
    _settings.require_width(_stored_settings(collection).dim, width)


def _stored_settings(collection: BaseCollection) -> _settings.Settings:
    backend: Any = backend_of(collection)
    is_plain = isinstance(collection, Collection)
    return cast(_settings.Settings, backend.read(_settings.read) if is_plain else backend.settings)


def introduce_model(collection: BaseCollection, name: str | None, *, is_own: bool) -> str | None:
    """Give the name under which an adapter's vectors are stored. `name` is its model's, if known.

    `is_own` says that the adapter opened the collection. A name that a user gave always stands.
    """
    if not isinstance(collection, Collection):
        return None
    handle = handle_of(collection)
    if handle.model:
        return handle.model
    if name is not None:
        handle.meet_model(name := _settings.checked(embedding_model=name)["embedding_model"])
    elif is_own:
        handle.model = UNNAMED_MODEL  # So that refilling the store drops the old name.
    return name


def reset_collection(collection: BaseCollection) -> None:
    """Delete every record. Unless it is sharded, it also forgets its dimension and its model."""
    backend_of(collection).reset()


def delete_collection(collection: BaseCollection) -> None:
    """As `reset_collection`. Unless it is sharded, it then counts as new for whoever opens it."""
    reset_collection(collection)
    if isinstance(collection, Collection):
        with handle_of(collection).transaction() as transaction:
            _settings.set_undecided(transaction.connection, True)

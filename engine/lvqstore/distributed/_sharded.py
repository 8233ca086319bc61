"""A collection whose records are spread over shards by a hash of their ids."""

import uuid
from dataclasses import asdict, fields, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

from lvqstore._base import BaseCollection
from lvqstore._errors import InvalidArgumentError
from lvqstore._records import _numbers
from lvqstore._storage import Settings, _settings
from lvqstore._system import _files, _warnings
from lvqstore._vectors import _index_options
from lvqstore.distributed import _cluster
from lvqstore.distributed._router import Router

_STORED_OPTIONS = tuple(field.name for field in fields(Settings))


class ShardedCollection(BaseCollection):
    """A `Collection` spread over the nodes of a Ray cluster; either adapter takes it as one.

    It uses the cluster that the process is connected to, or starts a local one. A batch is checked
    whole before any shard writes, and is atomic within each shard. Any number of clients may open
    one store. The shards keep running after `close`, until `shutdown`; or, on a cluster that
    this process started, until it exits.

    Args:
        path: A folder on each node's own disk.
        shards: How many. Needed to create the store; on reopening it may be left out.
        partial: Let searches answer from the shards that are up, rather than raise.
        timeout: Seconds to wait for a shard that is down.
        read_only: Refuse writes through this client.
        sync: As for `Collection`; it takes effect when a shard's actor starts.
        threads: Likewise, for each shard.
        **options: The options that a `Collection` stores: `metric`, `encoding` and the rest.

    Raises:
        InvalidArgumentError: An option or `shards` is not valid, or contradicts the stored one.
        StorageError: There is no store at the path, and `shards` was not given.
        ShardUnavailableError: A shard stayed down for longer than `timeout`, or its folder is
            missing. Any method may raise this.
    """

    _backend: Router

    def __init__(
        self,
        path: _files.PathLike,
        *,
        shards: int | None = None,
        partial: bool = False,
        timeout: float = 30.0,
        read_only: bool = False,
        sync: bool = True,
        threads: int | None = None,
        **options: Any,
    ) -> None:
        if unknown := sorted(options.keys() - _STORED_OPTIONS):
            raise InvalidArgumentError(f"unknown option {unknown[0]!r}")
        given = _settings.checked(**options)
        count = None if shards is None else _numbers.integer("shards", shards, 1, 4_096)
        if threads is not None:
            _index_options.thread_count(threads)
        self._path = _files.absolute(path)
        self._client_options: dict[str, Any] = {
            "partial": partial,
            "timeout": timeout,
            "read_only": read_only,
        }
        _cluster.connect()
        running = _cluster.Shards(
            self._path,
            count,
            given,
            {"sync": sync, "threads": threads},
            _numbers.number("timeout", timeout, 0, 1e6),
        )
        self._backend = Router(self._path, running, given, partial=partial, read_only=read_only)
        stored = self._backend.settings.embedding_model
        if message := _settings.mismatch_of_models(stored, given.get("embedding_model")):
            _warnings.warn(message)

    @classmethod
    def from_collection(
        cls, source: BaseCollection, path: _files.PathLike, *, shards: int, **options: Any
    ) -> Self:
        """Copy a plain or a sharded collection, with its options, into this many shards.

        Raises:
            InvalidArgumentError: As for the constructor; or the target is the source.
        """
        stats = source.stats()
        own = Settings(**{name: stats[name] for name in _STORED_OPTIONS})
        own = own.changed(_settings.checked(originals=options.get("originals")))
        copy = cls(path, shards=shards, **asdict(own) | options)
        copy.copy_from(source)
        return copy

    @property
    def path(self) -> Path:
        """The store's folder on each node."""
        return self._path

    @property
    def metric(self) -> str:
        """`cosine`, `dot` or `l2`."""
        return self._backend.settings.metric

    def consolidate(self) -> None:
        """Run `Collection.consolidate` on every shard."""
        self._backend.open(to_write=True).everywhere("consolidate")

    def stats(self) -> dict[str, Any]:
        """Return `Collection`'s keys for the whole store, and under `shards` those of each."""
        each = self._backend.open().everywhere("stats")
        whole: dict[str, Any] = dict(
            each[0], shards=each, graph=any(stats["graph"] for stats in each)
        )
        for name in ("count", "deleted", "unlinked", "index_bytes", "disk_bytes"):
            whole[name] = sum(stats[name] for stats in each)
        for name, worst in (("estimated_recall", min), ("quantization_error", max)):
            values = [stats[name] for stats in each]
            whole[name] = None if None in values else worst(values)
        whole["deleted_share"] = whole["deleted"] / max(1, whole["count"] + whole["deleted"])
        errors = (
            f"shard {n}: {s['background_error']}"
            for n, s in enumerate(each)
            if s["background_error"]
        )
        del whole["entries"], whole["collections"]
        whole["background_error"] = next(errors, None)
        return whole

    def backup(self, path: _files.PathLike) -> None:
        """Copy each shard to `path` on its own node. The shards are not copied at one instant.

        Open the copy as a `ShardedCollection`. If it fails, the live nodes remove their parts.

        Raises:
            InvalidArgumentError: The folder holds other files.
        """
        shards, target = self._backend.open(), _files.absolute(path)
        layout = replace(shards.layout, uid=uuid.uuid4().hex)
        try:
            shards.everywhere("back_up", target, layout)
            shards.mark_ready(target, layout)
        except Exception:
            shards.discard(target, layout)
            raise

    def close(self) -> None:
        """Let go of the store. Its shards go on serving other clients."""
        self._backend.is_closed = True

    def shutdown(self) -> None:
        """Close, and stop the shards' actors. The next call by any client starts them again.

        This changes no record, so a read-only client may do it too.
        """
        self.close()
        self._backend.shards.stop()

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(type(self), self._path, **self._client_options), ()

    def __repr__(self) -> str:
        return f"ShardedCollection({str(self._path)!r}, shards={self._backend.shards.count})"

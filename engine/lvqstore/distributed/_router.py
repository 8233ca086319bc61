"""Sends each call to the shards that it concerns, and merges their answers."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, TypeVar

from lvqstore._errors import ClosedError, StorageError
from lvqstore._filters import Field, Node, _distinct
from lvqstore._ranking import Queries
from lvqstore._records import Floats, Hit, Record, Rows, Stored, Update, from_stored
from lvqstore._storage import Settings, _settings
from lvqstore._store import Choice, _iteration
from lvqstore.distributed import _cluster, _layout, _merging

R = TypeVar("R", Record, Hit)


def _writable(found: list[R]) -> list[R]:
    """Ray hands over arrays that are read-only, and that keep its shared memory in use."""
    for each in found:
        if each.vector is not None:
            each.vector = each.vector.copy()
    return found


class Router:
    """A `ShardedCollection`'s backend."""

    def __init__(
        self,
        path: Path,
        shards: _cluster.Shards,
        given: dict[str, Any],
        *,
        partial: bool,
        read_only: bool,
    ) -> None:
        self.shards, self.is_closed = shards, False
        self._path, self._partial, self._read_only = path, partial, read_only
        self.settings = self._agree_on(given)

    def open(self, *, to_write: bool = False) -> _cluster.Shards:
        if self.is_closed:
            raise ClosedError("the collection is closed")
        if to_write and self._read_only:
            raise StorageError("the collection was opened with read_only=True")
        return self.shards

    def _agree_on(self, given: dict[str, Any]) -> Settings:
        """Shard 0 goes first, and so decides between clients that race to set the dimension."""
        if given:
            self.shards.call({0: ("agree_on", given)})
        answers = self.shards.everywhere("agree_on", given, partial=self._partial and not given)
        if not answers:
            raise StorageError(f"every shard of {self._path} is down")
        return min(answers, key=lambda settings: settings.dim is not None)  # type: ignore[no-any-return]

    def _positions(self, ids: list[Stored]) -> dict[int, list[int]]:
        positions = defaultdict(list)
        for position, id_ in enumerate(ids):
            positions[_layout.shard_of(id_, self.shards.count)].append(position)
        return positions

    def _ids_by_shard(self, ids: list[Stored]) -> dict[int, list[Stored]]:
        return {shard: [ids[at] for at in places] for shard, places in self._positions(ids).items()}

    def _by_id(self, method: str, ids: list[Stored], *arguments: Any) -> dict[int, tuple[Any, ...]]:
        return {shard: (method, own, *arguments) for shard, own in self._ids_by_shard(ids).items()}

    def upsert(self, batch: Rows) -> None:
        shards = self.open(to_write=True)
        if not batch.rows:
            return
        _settings.require_width(self.settings.dim, batch.vectors.shape[1])
        dim = self.settings.dim or batch.vectors.shape[1]
        self.settings.index_options(dim).check(batch.vectors)
        if self.settings.dim is None:
            self.settings = self._agree_on({"dim": dim})
        parts = self._positions([row.id for row in batch.rows])
        shards.call({shard: ("upsert", batch.take(rows)) for shard, rows in parts.items()})

    def delete(self, choice: Choice) -> int:
        return self._change("delete", choice)

    def update(self, choice: Choice, update: Update) -> int:
        return self._change("update", choice, update)

    def _change(self, method: str, choice: Choice, *arguments: Any) -> int:
        shards = self.open(to_write=True)
        if choice.ids is None:
            return sum(shards.everywhere(method, choice, *arguments))
        calls = {
            shard: (method, choice._replace(ids=ids), *arguments)
            for shard, ids in self._ids_by_shard(choice.ids).items()
        }
        return sum(shards.call(calls).values())

    def get(
        self, ids: list[Stored] | None, node: Node | None, start: int, count: int, vectors: bool
    ) -> list[Record]:
        """Without ids, the order is shard by shard, and oldest first within each."""
        shards = self.open()
        if ids is not None:
            pages = shards.call(self._by_id("get", ids, node, 0, len(ids), vectors))
            found = {record.id: record for page in pages.values() for record in page}
            ordered = [found[id_] for id_ in dict.fromkeys(map(from_stored, ids)) if id_ in found]
            return _writable(ordered[start : start + count])
        calls = {}
        for shard, size in enumerate(shards.everywhere("count", node)):
            if start < size and count > 0:
                calls[shard] = ("get", None, node, start, count, vectors)
                count -= size - start
            start = max(0, start - size)
        return _writable([record for page in shards.call(calls).values() for record in page])

    def iterate(self, node: Node | None, vectors: bool) -> Iterator[Record]:
        def read(shard: int, place: _iteration.Place) -> Any:
            page = self.open().call({shard: ("page", place, node, vectors)})[shard]
            return page._replace(records=_writable(page.records))

        shards = range(self.open().count)
        return chain.from_iterable(_iteration.walk(partial(read, shard)) for shard in shards)

    def require_writable(self) -> None:
        self.open(to_write=True)

    def count(self, node: Node | None) -> int:
        return sum(self.open().everywhere("count", node))

    def distinct(self, field: Field, node: Node | None) -> list[tuple[Any, int]]:
        return _distinct.totals(
            chain.from_iterable(self.open().everywhere("distinct", field, node))
        )

    def nearest(self, vector: Floats, k: int, node: Node | None) -> list[Hit]:
        return self.search(Queries(vector, None, k, k, k, None, None), node, False)[0]

    def search(self, queries: Queries, node: Node | None, vectors: bool) -> list[list[Hit]]:
        ask = partial(self.open().everywhere, partial=self._partial)
        return list(map(_writable, _merging.search(ask, self.shards.count, queries, node, vectors)))

    def reconfigure(self, changes: dict[str, Any]) -> None:
        shards = self.open(to_write=True)
        if "originals" in changes and self.count(None):  # An empty shard alone would not refuse.
            for settings in shards.everywhere("agree_on", {}):
                _settings.refuse_widening(settings, changes)
        shards.everywhere("reconfigure", changes)

    def delete_moved(self, ids: list[Stored], move: str) -> int:
        calls = self._by_id("delete_moved", ids, move)
        return sum(self.open(to_write=True).call(calls).values())

    def move_notes(self) -> set[str]:
        return set().union(*self.open().everywhere("move_notes"))

    def clear(self) -> None:
        self.open(to_write=True).everywhere("clear")

    reset = clear

"""LangGraph's store."""

import asyncio
import os
import time
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Future
from datetime import UTC, datetime
from itertools import groupby
from typing import Any, NamedTuple, Self

from langgraph.store.base import (
    BaseStore,
    GetOp,
    IndexConfig,
    InvalidNamespaceError,
    Item,
    ListNamespacesOp,
    Op,
    PutOp,
    Result,
    SearchItem,
    SearchOp,
    TTLConfig,
    ensure_embeddings,
    get_text_at_path,
    validate_op_namespace,
)

from langchain_lvq import _embedding
from langchain_lvq.memory import _filters, _keys
from langchain_lvq.memory._sweeping import Sweeper
from lvqstore import Collection, InvalidArgumentError
from lvqstore.adapters import Entry, Items, NewItem, convert_metadata, from_json, to_json

Vectors = Mapping[str, Sequence[float]]  # By text.

_FIELDS = "fields"
_SWEEP_MINUTES = 5
_MOST = 2**62


class _Put(NamedTuple):
    """A checked `PutOp`."""

    namespace: tuple[str, ...]
    key: str
    value: dict[str, Any] | None
    ttl: float | None
    texts: list[str]


Step = _Put | GetOp | SearchOp | ListNamespacesOp


class LVQMemoryStore(BaseStore):
    """An agent's long-term memory, in a store's folder but apart from its documents.

    A batch runs in order. Puts that follow one another are one transaction, durable on return.
    Values are dicts, converted as metadata is. Replacing an item keeps its `created_at`.

    In a search with a query, an item scores as the best of its vectors, by cosine. One with no
    vector is left out: it was put with `index=False`, or through a handle without `index=`. A
    search without a query gives the newest first. Filters are those of LangGraph's SQLite store:
    `$eq`, `$ne`, `$gt`, `$gte`, `$lt`, `$lte`, and dotted keys. `$ne` does not match a missing
    field.

    An item's `ttl` is in minutes. A read renews it, even just past its time, unless
    `refresh_on_read` is false. Expired items go in `sweep_ttl`, and `omit_expired` hides them until
    then. With `sweep_interval_minutes`, the store sweeps as it is used.

    Args:
        path: The folder, created if need be. None keeps the store in memory.
        index: For semantic search: `embed`, and optionally `dims` and `fields`.
        ttl: `default_ttl`, `refresh_on_read`, `omit_expired` and `sweep_interval_minutes`.
        **options: For the `lvqstore.Collection` of its vectors: `read_only`, `sync` and the rest.

    Raises:
        StorageError: With `read_only`, no writable handle has created the store yet. Also as
            for `lvqstore.Collection`.
    """

    supports_ttl = True

    def __init__(
        self,
        path: str | os.PathLike[str] | None,
        *,
        index: IndexConfig | None = None,
        ttl: TTLConfig | None = None,
        **options: Any,
    ) -> None:
        self.index_config, self.ttl_config = index, ttl
        self.embeddings = ensure_embeddings(index.get("embed")) if index else None
        fields = (index or {}).get("fields") or ["$"]
        self._fields = [fields] if isinstance(fields, str) else list(fields)
        if index:
            options.setdefault("dim", index.get("dims"))
        self._items = Items.open(path, _embedding.model_name(self.embeddings), **options)
        self._omits_expired = bool((ttl or {}).get("omit_expired"))
        self._sweeper = Sweeper((ttl or {}).get("sweep_interval_minutes"))

    @property
    def collection(self) -> Collection:
        """The collection of its vectors: for `stats`, `consolidate` and `reconfigure`."""
        return self._items.collection

    def batch(self, ops: Iterable[Op]) -> list[Result]:
        """Run the operations in order. `get`, `put`, `search` and the rest all come here.

        Raises:
            InvalidArgumentError: A value is not a dict, a filter is not valid, or the model has
                another dimension than the stored memories.
            InvalidNamespaceError: A namespace is a string or has a label that is not valid; or a
                put's is empty.
        """
        steps = self._checked(ops)
        (texts, queries), model = _to_embed(steps), self.embeddings
        vectors = model.embed_documents(texts) if model and texts else []
        asked = {query: model.embed_query(query) for query in queries} if model else {}
        return self._run(steps, _by_text(texts, vectors), asked)

    async def abatch(self, ops: Iterable[Op]) -> list[Result]:
        """The async form of `batch`."""
        steps = self._checked(ops)
        (texts, queries), model = _to_embed(steps), self.embeddings
        vectors = await model.aembed_documents(texts) if model and texts else []
        asked = {query: await model.aembed_query(query) for query in queries} if model else {}
        return await asyncio.to_thread(self._run, steps, _by_text(texts, vectors), asked)

    def sweep_ttl(self) -> int:
        """Delete the expired items, and return how many there were."""
        return self._items.delete_tagged_below(time.time())

    def start_ttl_sweeper(self, sweep_interval_minutes: float | None = None) -> Future[None]:
        """Sweep from a thread, also while the store is not used."""
        minutes = sweep_interval_minutes or self._sweeper.minutes or _SWEEP_MINUTES
        return self._sweeper.start(self.sweep_ttl, minutes)

    def stop_ttl_sweeper(self, timeout: float | None = None) -> bool:
        """Stop that thread, and return whether it has ended within `timeout` seconds."""
        return self._sweeper.stop(timeout)

    def close(self) -> None:
        """Let go of the folder. Optional."""
        self._sweeper.stop(0)
        self.collection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _checked(self, ops: Iterable[Op]) -> list[Step]:
        steps: list[Step] = []
        for op in ops:
            if not isinstance(op, GetOp | PutOp | SearchOp | ListNamespacesOp):
                raise InvalidArgumentError(f"not an operation on a store: {op!r:.80}")
            if isinstance(op[0], str):
                raise InvalidNamespaceError(f"a namespace is a tuple, such as ({op[0]!r},)")
            validate_op_namespace(op)
            if isinstance(op, SearchOp | ListNamespacesOp) and min(op.limit, op.offset) < 0:
                raise InvalidArgumentError("limit and offset cannot be negative")
            if isinstance(op, SearchOp) and op.filter:
                op = op._replace(filter=_filters.converted(op.filter))
                _filters.matcher(op.filter or {})
            steps.append(self._checked_put(op) if isinstance(op, PutOp) else op)
        if puts := [step.key for step in steps if isinstance(step, _Put)]:
            self._items.require_writable(puts)
        return steps

    def _checked_put(self, op: PutOp) -> _Put:
        key = _keys.joined(op.namespace, op.key)
        if op.value is None:
            return _Put(op.namespace, key, None, None, [])
        if not op.namespace:
            raise InvalidNamespaceError("an item's namespace cannot be empty")
        if not isinstance(op.value, Mapping):
            raise InvalidArgumentError(f"an item's value must be a dict, not {op.value!r:.80}")
        if not isinstance(op.ttl, int | float | None):
            raise InvalidArgumentError(f"ttl must be a number of minutes, not {op.ttl!r:.80}")
        value = convert_metadata(op.value)
        to_json(value)
        paths = (
            self._fields
            if op.index is None
            else [op.index]
            if isinstance(op.index, str)
            else op.index
        )
        texts = (text for path in paths or () for text in get_text_at_path(value, path))
        return _Put(
            op.namespace, key, value, op.ttl, [*dict.fromkeys(texts)] if self.embeddings else []
        )

    def _run(self, steps: list[Step], vectors: Vectors, asked: Vectors) -> list[Result]:
        if not self._items.read_only:
            self._sweeper.sweep_if_due(self.sweep_ttl)
        results: list[Result] = []
        for _, group in groupby(steps, type):
            puts = []
            for step in group:
                if isinstance(step, _Put):
                    puts.append(step)
                    results.append(None)
                elif isinstance(step, GetOp):
                    results.append(self._get(step))
                elif isinstance(step, SearchOp):
                    results.append(self._search(step, asked.get(step.query or "")))
                else:
                    results.append(self._list(step))
            if puts:
                self._items.write({put.key: _new_item(put, vectors) for put in puts})
        return results

    def _is_shown(self, entry: Entry) -> bool:
        return not (
            self._omits_expired and isinstance(entry.tag, float) and entry.tag < time.time()
        )

    def _refresh(self, entries: Iterable[Entry]) -> None:
        expiring = [entry for entry in entries if entry.tag is not None]
        if expiring and not self._items.read_only:
            now = time.time()
            self._items.retag(
                [e._replace(tag=now + 60 * from_json(e.value)["ttl"]) for e in expiring]
            )

    def _get(self, op: GetOp) -> Item | None:
        [entry] = self._items.get([_keys.joined(op.namespace, op.key)])
        if entry is None or not self._is_shown(entry):
            return None
        if op.refresh_ttl:
            self._refresh([entry])
        return Item(**_fields_of(entry))

    def _search(self, op: SearchOp, vector: Sequence[float] | None) -> list[SearchItem]:
        prefix, count = _keys.prefix_of(op.namespace_prefix), min(_MOST, op.offset + op.limit)
        matches = _filters.matcher(op.filter) if op.filter else None

        def accept(entry: Entry) -> bool:
            return self._is_shown(entry) and (
                not matches or matches(from_json(entry.value)["value"])
            )

        test = accept if matches or self._omits_expired else None
        found: Sequence[tuple[Entry, float | None]]
        if vector is None:
            found = [(entry, None) for entry in self._items.newest(prefix, count, test)]
        else:
            conditions = _filters.narrowing(op.filter or {}, _FIELDS)
            conditions += [{str(len(op.namespace_prefix)): prefix}] if prefix else []
            narrowing = (
                {"$and": conditions} if len(conditions) > 1 else next(iter(conditions), None)
            )
            found = self._items.nearest(vector, count, narrowing, test)
        if op.refresh_ttl:
            self._refresh(entry for entry, _ in found[op.offset :])
        return [SearchItem(**_fields_of(entry), score=score) for entry, score in found[op.offset :]]

    def _list(self, op: ListNamespacesOp) -> list[tuple[str, ...]]:
        found = {
            namespace[: op.max_depth]
            for namespace in _keys.namespaces(self._items, op)
            if not self._omits_expired
            or any(map(self._is_shown, self._items.with_prefix(_keys.joined(namespace, ""))))
        }
        return sorted(found, key=".".join)[op.offset : op.offset + op.limit]


def _to_embed(steps: list[Step]) -> tuple[list[str], list[str]]:
    """Give the distinct texts, and the distinct queries."""
    texts = [text for step in steps if isinstance(step, _Put) for text in step.texts]
    queries = [step.query for step in steps if isinstance(step, SearchOp) and step.query]
    return list(dict.fromkeys(texts)), list(dict.fromkeys(queries))


def _by_text(texts: list[str], vectors: Sequence[Sequence[float]]) -> Vectors:
    if len(vectors) != len(texts):
        raise InvalidArgumentError(f"the model gave {len(vectors)} vectors for {len(texts)} texts")
    return dict(zip(texts, vectors, strict=True))


def _new_item(put: _Put, vectors: Vectors) -> NewItem | None:
    if put.value is None:
        return None

    def make(old: Entry | None, now: float) -> tuple[bytes, float | None]:
        created = now if old is None else from_json(old.value)["created"]
        stored = to_json({"value": put.value, "created": created, "ttl": put.ttl})
        return stored, None if put.ttl is None else time.time() + 60 * put.ttl

    depths = range(1, len(put.namespace) + 1)
    metadata: dict[str, Any] = {str(n): _keys.prefix_of(put.namespace[:n]) for n in depths}
    metadata[_FIELDS] = _filters.loose_fields(put.value)
    return NewItem(make, [vectors[text] for text in put.texts], metadata)


def _fields_of(entry: Entry) -> dict[str, Any]:
    stored, (namespace, key) = from_json(entry.value), _keys.parted(entry.key)
    return {
        "namespace": namespace,
        "key": key,
        "value": stored["value"],
        "created_at": datetime.fromtimestamp(stored["created"], UTC),
        "updated_at": datetime.fromtimestamp(entry.time or 0, UTC),
    }

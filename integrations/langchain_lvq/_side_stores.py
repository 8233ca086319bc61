"""LangChain's byte store and record manager, in a store's folder."""

import math
import operator
import os
from collections.abc import AsyncIterator, Iterator, Sequence
from itertools import islice
from typing import Any, Self

from langchain_core.indexing import RecordManager
from langchain_core.runnables.config import run_in_executor
from langchain_core.stores import ByteStore

from lvqstore import BaseCollection, InvalidArgumentError
from lvqstore.adapters import Entry, KeyValues, as_list, checked_keys, warn

Place = str | os.PathLike[str] | BaseCollection | None

_NO_LIMIT = 2**62


class _InFolder:
    def __init__(self, path: Place, kind: str, namespace: str, options: dict[str, Any]) -> None:
        [self.namespace] = checked_keys([namespace], "namespace")
        self._space = f"{kind}/{namespace}"
        self._entries = KeyValues.open(path, **options)
        self._is_borrowed = isinstance(path, BaseCollection)

    def close(self) -> None:
        """Let go of the folder. Optional. A collection that was passed in stays open."""
        if not self._is_borrowed:
            self._entries.collection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class LVQByteStore(_InFolder, ByteStore):
    """Bytes by key, for parent documents and cached embeddings. Each call is one transaction.

    Args:
        path: A store's folder, created if need be; or an open collection.
        namespace: Keeps these keys apart from those of other uses.
        **options: `read_only`, `sync` and `timeout`, as for `lvqstore.Collection`.

    Raises:
        InvalidArgumentError: The folder holds other files, or the collection is sharded. Each
            call may also raise what `lvqstore.BaseCollection` lists.
    """

    def __init__(self, path: Place, *, namespace: str = "default", **options: Any) -> None:
        super().__init__(path, "bytes", namespace, options)

    def mget(self, keys: Sequence[str]) -> list[bytes | None]:
        """Return each key's value, or None.

        Raises:
            InvalidArgumentError: A key is not a string.
        """
        return [entry and entry.value for entry in self._entries.get(self._space, keys)]

    def mset(self, key_value_pairs: Sequence[tuple[str, bytes]]) -> None:
        """Store the pairs, replacing known keys.

        Raises:
            InvalidArgumentError: A key is not a string, or a value is not bytes.
        """
        pairs = as_list("key_value_pairs", key_value_pairs)
        for key, value in pairs:
            if hasattr(value, "page_content"):
                raise InvalidArgumentError(
                    f"{key!r} has a Document: give this store as byte_store=, not docstore="
                )
        self._entries.put(self._space, [Entry(key, value) for key, value in pairs])

    def mdelete(self, keys: Sequence[str]) -> None:
        """Delete the keys. Unknown ones are ignored.

        Raises:
            InvalidArgumentError: A key is not a string.
        """
        self._entries.delete(self._space, keys)

    def yield_keys(self, *, prefix: str | None = None) -> Iterator[str]:
        """Yield all the keys, or those that start with `prefix`."""
        yield from self._entries.keys(self._space, prefix or "")

    async def ayield_keys(self, *, prefix: str | None = None) -> AsyncIterator[str]:
        """The async form of `yield_keys`."""
        keys = self.yield_keys(prefix=prefix)
        while page := await run_in_executor(None, lambda: list(islice(keys, 1_000))):
            for key in page:
                yield key


class LVQRecordManager(_InFolder, RecordManager):
    """What LangChain's `index()` remembers between runs.

    In the vector store's own folder it agrees with the records: a key goes when the record with
    that id is deleted. While the folder has no other namespace, a key also exists as soon as that
    record does. Other keys are simply kept, so it can also serve a vector store of another kind.

    In a folder with several namespaces, a batch stored just before a kill is embedded again.

    Args:
        path: The vector store's folder, `store.collection.path`; or that collection.
        namespace: A run cleans up only the keys of its own.
        **options: `read_only`, `sync` and `timeout`, as for `lvqstore.Collection`.

    Raises:
        InvalidArgumentError: The folder holds other files, or the collection is sharded. Each
            call may also raise what `lvqstore.BaseCollection` lists.
    """

    _start: int | None = None  # Of its own latest run. Another worker's may have begun since.

    def __init__(self, path: Place, *, namespace: str = "default", **options: Any) -> None:
        super().__init__(path, "index", namespace, options)

    def create_schema(self) -> None:
        """There is nothing to create."""

    def get_time(self) -> float:
        """Return the seconds since 1970. Each result is later than the last, in any process."""
        entries = self._entries

        def begin_run() -> float:
            self._start = entries.begin_run(self._space)
            return entries.tick()

        return entries.tick() if entries.read_only else entries.atomically(begin_run)

    def update(
        self,
        keys: Sequence[str],
        *,
        group_ids: Sequence[str | None] | None = None,
        time_at_least: float | None = None,
    ) -> None:
        """Note that these keys were seen now.

        With `time_at_least` and no groups, as `index()` calls it, known keys keep their groups.

        Raises:
            InvalidArgumentError: The keys and the groups differ in number, or `time_at_least` is in
                the future.
        """
        names, entries = checked_keys(keys), self._entries
        groups = [None] * len(names) if group_ids is None else as_list("group_ids", group_ids)
        if len(groups) != len(names):
            raise InvalidArgumentError(f"got {len(names)} keys but {len(groups)} group_ids")

        def write() -> str | None:
            now, olds = entries.tick(), entries.get(self._space, names)
            tags = list(map(_tag_of, groups))
            if time_at_least and now < time_at_least:
                raise InvalidArgumentError(f"time_at_least={time_at_least} is past the time, {now}")
            if group_ids is None and time_at_least:  # Or a run killed here would lose the groups.
                tags = [old and old.tag for old in olds]
            are_own = self._are_own_records(names, olds)
            rows = zip(names, tags, are_own, strict=True)
            entries.put(self._space, [Entry(key, b"", tag, now, own) for key, tag, own in rows])
            new = [
                key for key, own, old in zip(names, are_own, olds, strict=True) if own and not old
            ]
            return self._rival_for(new)

        if rival := entries.atomically(write):
            warn(
                f"the record managers {self.namespace!r} and {rival!r} both index the same "
                "document into one collection, so either's cleanup deletes it for both; give each "
                "a collection of its own, with collection_name="
            )

    def _are_own_records(self, keys: list[str], olds: list[Entry | None]) -> list[bool]:
        """Another namespace's record may have the id, while this one fills another vector store."""
        start = 0 if self._is_alone() else self._start
        if start is None:
            start = self._entries.start_of_run(self._space)
        earlier = math.inf if start is None else start
        return [
            key is not None and (key > earlier or bool(old and old.follows_record))
            for key, old in zip(self._entries.record_keys(keys), olds, strict=True)
        ]

    def _other_spaces(self) -> list[str]:
        return [space for space in self._entries.spaces("index/") if space != self._space]

    def _is_alone(self) -> bool:
        return not (self._entries.has_run_elsewhere(self._space) or self._other_spaces())

    def _rival_for(self, keys: list[str]) -> str | None:
        for space in self._other_spaces() if keys else ():
            if any(entry and entry.follows_record for entry in self._entries.get(space, keys)):
                return space.removeprefix("index/")
        return None

    def exists(self, keys: Sequence[str]) -> list[bool]:
        """Tell for each key whether it is known.

        Raises:
            InvalidArgumentError: A key is not a string.
        """
        names, entries = checked_keys(keys), self._entries

        def read() -> tuple[list[bool], list[str]]:
            known = [entry is not None for entry in entries.get(self._space, names)]
            if all(known) or not self._is_alone():
                return known, []
            # A record that it does not know was stored by a run that was then cut short.
            found = list(map(operator.or_, known, entries.are_records(names)))
            return found, [key for key, exists in zip(names, found, strict=True) if not exists]

        found, expected = entries.consistently(read)
        if expected and self._start is not None:
            self._expect(expected)
        return found

    def _expect(self, keys: list[str]) -> None:
        """`index()` stores the records of these keys next, and may be cut short before `update`.

        Each entry counts only once its record is there. A later cleanup then finds that record.
        """
        entries = self._entries

        def write() -> None:
            if self._is_alone():  # A run of another namespace may have begun meanwhile.
                now, olds = entries.tick(), entries.get(self._space, keys)
                new = (key for key, old in zip(keys, olds, strict=True) if old is None)
                entries.put(self._space, [Entry(key, time=now, follows_record=True) for key in new])

        entries.atomically(write, sync=False)

    def list_keys(
        self,
        *,
        before: float | None = None,
        after: float | None = None,
        group_ids: Sequence[str] | None = None,
        limit: int | None = None,
    ) -> list[str]:
        """Return the keys that were last seen between those times, in any of those groups."""
        times = after or -math.inf, before or math.inf
        tags = list(map(_tag_of, as_list("group_ids", group_ids))) if group_ids else None
        return self._entries.keys_between(self._space, times, tags, limit or _NO_LIMIT)

    def delete_keys(self, keys: Sequence[str]) -> None:
        """Forget the keys. The records stay.

        Raises:
            InvalidArgumentError: A key is not a string.
        """
        self._entries.delete(self._space, keys)

    async def acreate_schema(self) -> None:
        """There is nothing to create."""

    async def aget_time(self) -> float:
        """The async form of `get_time`."""
        return await run_in_executor(None, self.get_time)

    async def aupdate(
        self,
        keys: Sequence[str],
        *,
        group_ids: Sequence[str | None] | None = None,
        time_at_least: float | None = None,
    ) -> None:
        """The async form of `update`."""
        await run_in_executor(
            None, self.update, keys, group_ids=group_ids, time_at_least=time_at_least
        )

    async def aexists(self, keys: Sequence[str]) -> list[bool]:
        """The async form of `exists`."""
        return await run_in_executor(None, self.exists, keys)

    async def alist_keys(
        self,
        *,
        before: float | None = None,
        after: float | None = None,
        group_ids: Sequence[str] | None = None,
        limit: int | None = None,
    ) -> list[str]:
        """The async form of `list_keys`."""
        return await run_in_executor(
            None, self.list_keys, before=before, after=after, group_ids=group_ids, limit=limit
        )

    async def adelete_keys(self, keys: Sequence[str]) -> None:
        """The async form of `delete_keys`."""
        await run_in_executor(None, self.delete_keys, keys)


def _tag_of(group: Any) -> Any:
    """A source id comes from metadata, where it may be a number or a path."""
    return None if group is None else str(group)

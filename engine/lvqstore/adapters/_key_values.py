"""The key-value store in a folder's database, which every side store translates to."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, Self, TypeVar, TypeVarTuple

from lvqstore._base import BaseCollection
from lvqstore._collection import Collection, collection_over, handle_of, reopen
from lvqstore._errors import InvalidArgumentError
from lvqstore._handle import Handle
from lvqstore._records import Record, as_list, to_record, to_stored
from lvqstore._storage import Connection, Connections, Entry, _commits, _entry_table, _record_table
from lvqstore._store import no_progress
from lvqstore._system import _files, _threads
from lvqstore._system._late_writes import LateWrites, is_on_event_loop

T = TypeVar("T")
A = TypeVarTuple("A")

_PAGE_SIZE = 1_000
_MAX_VALUE_BYTES = 900 * 2**20  # SQLite's rows end at a billion.


class _Thread(_threads.Local):
    writing_to: Connections | None = None


_thread = _Thread()


class KeyValues:
    """Entries in named spaces. A write is atomic, and durable once it returns.

    It shares its collection's connections and options, and so all its promises.
    """

    def __init__(self, collection: BaseCollection, *, is_cache: bool = False) -> None:
        """With `is_cache`, a read on an event loop misses a late write rather than wait for it."""
        if not isinstance(collection, Collection):
            raise InvalidArgumentError(
                "side stores do not work on shards: give them a folder of their own"
            )
        self.collection, self._is_cache = collection, is_cache

    @classmethod
    def open(cls, place: _files.PathLike | BaseCollection | None, **options: Any) -> Self:
        """`place` is a folder, an open collection, or None for memory."""
        if "collection_name" in options or hasattr(place, "collection"):
            raise InvalidArgumentError(
                "to put a side store in a vector store's collection, give store.collection as its "
                "path, and no collection_name"
            )
        if not isinstance(place, BaseCollection):
            return cls(collection_over(Handle(place, **options)))
        if options:
            raise InvalidArgumentError("an open collection has its options already")
        return cls(place)

    @property
    def _handle(self) -> Handle:
        return handle_of(self.collection)

    @property
    def read_only(self) -> bool:
        return self._handle.access.read_only

    def get(self, space: str, keys: Iterable[str]) -> list[Entry | None]:
        return self._read(_entry_table.get, space, checked_keys(keys))

    def spaces(self, prefix: str) -> list[str]:
        return self._read(_entry_table.spaces, prefix)

    def put(self, space: str, entries: Iterable[Entry]) -> None:
        """The last of a repeated key wins."""
        if listed := [_checked(row, entry) for row, entry in enumerate(entries)]:
            self._write(_entry_table.put, space, listed)

    def retag(self, space: str, entries: Sequence[Entry]) -> None:
        """For a read: set the tags of those that have not been replaced since."""
        self._write(_entry_table.retag, space, entries, is_incidental=True)

    def delete(self, space: str, keys: Iterable[str]) -> int:
        return self._write(_entry_table.delete, space, checked_keys(keys))

    def clear(self, space: str) -> None:
        self._write(_entry_table.delete, space, None)

    def entries(self, space: str) -> list[Entry]:
        """Oldest first."""
        return self._read(lambda c: [entry for _, entry in _entry_table.scan(c, space)])

    def keys(self, space: str, prefix: str = "") -> Iterator[str]:
        """In order. It holds nothing between pages, so any thread may go on with it."""
        [prefix], least = checked_keys([prefix]), ""
        while page := self._read(_entry_table.keys_from, space, prefix, least, _PAGE_SIZE):
            yield from page
            least = page[-1] + "\0"

    def has_tag_below(self, space: str, bound: float) -> bool:
        return bool(self._read(_entry_table.keys_tagged_below, space, bound, 1))

    def first_key(self, space: str, prefix: str, least: str) -> str | None:
        return next(iter(self._read(_entry_table.keys_from, space, prefix, least, 1)), None)

    def newest_keys(self, space: str, prefix: str, limit: int) -> list[str]:
        return self._read(_entry_table.newest_keys, space, prefix, limit)

    def keys_between(
        self, space: str, times: tuple[float, float], tags: Sequence[str] | None, limit: int
    ) -> list[str]:
        """Give keys whose time is strictly between these; with `tags`, only if they have one."""
        return self._read(_entry_table.keys_between, space, times, tags, limit)

    def tick(self) -> float:
        """Give the time in seconds. In any process, it is later than all that were given before."""
        return (
            self._read(_entry_table.next_time)
            if self.read_only
            else self._write(_entry_table.tick)[0]
        )

    def are_records(self, ids: Iterable[str]) -> list[bool]:
        return [key is not None for key in self.record_keys(ids)]

    def record_keys(self, ids: Iterable[str]) -> list[int | None]:
        """Each write of a record gives it a key that is higher than all before."""
        stored = list(map(to_stored, checked_keys(ids)))
        return list(map(self._read(_record_table.keys_by_id, stored).get, stored))

    def begin_run(self, space: str) -> int:
        """Note that this space's user may now write records. Gives the highest key so far."""

        def write(connection: Connection) -> int:
            _entry_table.note_run(connection, space, last_key := _commits.head(connection).last_key)
            return last_key

        return self._write(write)

    def start_of_run(self, space: str) -> int | None:
        """Give the highest key that a record had at its latest `begin_run`."""
        return self._read(_entry_table.start_of_run, space)

    def has_run_elsewhere(self, space: str) -> bool:
        return self._read(_entry_table.has_run_elsewhere, space)

    def record_with(self, id_: str) -> Record | None:
        def read(connection: Connection) -> Record | None:
            keys = _record_table.keys_of(connection, [to_stored(id_)])
            return to_record(_record_table.rows_of(connection, keys)[keys[0]]) if keys else None

        return self._read(read)

    def records_of(self, source: str) -> list[Record]:
        """Oldest first."""

        def read(connection: Connection) -> list[Record]:
            keys = sorted(_record_table.keys_from_sources(connection, [to_stored(source)]))
            rows = _record_table.rows_of(connection, keys)
            return [to_record(rows[key]) for key in keys]

        return self._read(read)

    def is_source(self, source: str) -> bool:
        return self._read(_record_table.newest_of_source, to_stored(source)) is not None

    def newest_record(self, source: str) -> Record | None:
        def read(connection: Connection) -> Record | None:
            key = _record_table.newest_of_source(connection, to_stored(source))
            return None if key is None else to_record(_record_table.rows_of(connection, [key])[key])

        return self._read(read)

    def consistently(self, work: Callable[[], T]) -> T:
        """Run `work`, whose reads here all see one state. It may be repeated."""
        return self._read(lambda _: work())

    def atomically(self, work: Callable[[], T], **unusual: bool) -> T:
        """Run `work`, whose reads and writes here, on this thread, are one transaction.

        With `sync=False` it is durable only with the next write. `is_incidental=True` is for a
        write that a program makes though it only means to search.
        """
        return self._write(lambda _: work(), **unusual)

    def without_blocking(self, write: Callable[[], object]) -> None:
        """Run one transaction. On an event loop, do so later if another writer is in the way.

        Any later call here first waits for it, and so does closing.
        """
        if _thread.writing_to is not None or not is_on_event_loop():
            write()
            return
        handle = self._handle
        handle.late_writes = handle.late_writes or LateWrites()
        handle.late_writes.write(write)

    def _read(self, work: Callable[[Connection, *A], T], *arguments: *A) -> T:
        if not (self._is_cache and is_on_event_loop()):
            self._finish_late_writes()
        return self._handle.read(work, *arguments)

    def _write(self, work: Callable[[Connection, *A], T], *arguments: *A, **unusual: bool) -> T:
        connections, outer = self._handle.enter().connections, _thread.writing_to
        if outer is connections:
            return connections.run(work, *arguments)
        self._finish_late_writes()
        with self._handle.transaction(no_progress, **unusual) as transaction:
            try:
                _thread.writing_to = connections
                return work(transaction.connection, *arguments)
            finally:
                _thread.writing_to = outer

    def _finish_late_writes(self) -> None:
        handle = self._handle
        if handle.late_writes is not None and not handle.store.is_in_use_here():
            handle.late_writes.finish(handle.access.timeout)

    def __reduce__(self) -> tuple[Any, ...]:
        if (path := self.collection.path) is None:
            return type(self), (self.collection,)
        return reopen, (path, partial(self.open, path, **self._handle.options))


def checked_keys(keys: Iterable[Any], noun: str = "key") -> list[str]:
    listed = as_list(f"{noun}s", keys)
    for row, key in enumerate(listed):
        if not isinstance(key, str):
            raise InvalidArgumentError(f"{noun} {row} must be a string, not {key!r:.80}")
    return listed


def _checked(row: int, entry: Entry) -> Entry:
    key, value = entry[:2]
    if not isinstance(key, str):
        raise InvalidArgumentError(f"key {row} must be a string, not {key!r:.80}")
    if not isinstance(value, bytes | bytearray | memoryview):
        raise InvalidArgumentError(
            f"the value of {key!r:.80} must be bytes, not {type(value).__name__}"
        )
    if len(value) > _MAX_VALUE_BYTES:
        raise InvalidArgumentError(f"the value of {key!r:.80} passes {_MAX_VALUE_BYTES:,} bytes")
    return entry if type(value) is bytes else entry._replace(value=bytes(value))

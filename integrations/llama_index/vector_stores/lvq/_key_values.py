"""LlamaIndex's key-value store and index store, in a store's folder."""

import asyncio
import re
from collections.abc import Callable
from functools import partial
from typing import Any

from llama_index.core.data_structs.data_structs import IndexDict, IndexStruct
from llama_index.core.storage.index_store.keyval_index_store import KVIndexStore
from llama_index.core.storage.index_store.utils import index_struct_to_json
from llama_index.core.storage.kvstore.types import DEFAULT_COLLECTION, BaseKVStore

from lvqstore.adapters import Entry, KeyValues, from_json, to_json

Value = dict[str, Any]

_GENERATED_ID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")


def off_the_loop(name: str) -> Callable[..., Any]:
    """Give the async form of the method with this name."""

    async def method(self: Any, *arguments: Any, **keywords: Any) -> Any:
        return await asyncio.to_thread(getattr(self, name), *arguments, **keywords)

    return method


def _space(collection: str) -> str:
    return f"llamaindex/{collection}"


class KVStore(BaseKVStore):
    def __init__(self, entries: KeyValues) -> None:
        self.entries = entries

    def put(self, key: str, val: Value, collection: str = DEFAULT_COLLECTION) -> None:
        self.put_all([(key, val)], collection)

    def put_all(
        self,
        kv_pairs: list[tuple[str, Value]],
        collection: str = DEFAULT_COLLECTION,
        batch_size: int = 1,
    ) -> None:
        """One transaction, whatever the `batch_size`."""
        listed = [Entry(key, to_json(val)) for key, val in kv_pairs]
        self.entries.without_blocking(partial(self.entries.put, _space(collection), listed))

    def get(self, key: str, collection: str = DEFAULT_COLLECTION) -> Value | None:
        [entry] = self.entries.get(_space(collection), [key])
        return None if entry is None else from_json(entry.value)

    def get_some(self, keys: list[str], collection: str) -> dict[str, Value]:
        return {e.key: from_json(e.value) for e in self.entries.get(_space(collection), keys) if e}

    def collections(self, prefix: str) -> list[str]:
        return [space.removeprefix(_space("")) for space in self.entries.spaces(_space(prefix))]

    def clear(self, collection: str) -> None:
        self.entries.clear(_space(collection))

    def get_all(self, collection: str = DEFAULT_COLLECTION) -> dict[str, Value]:
        return {e.key: from_json(e.value) for e in self.entries.entries(_space(collection))}

    def delete(self, key: str, collection: str = DEFAULT_COLLECTION) -> bool:
        return self.entries.delete(_space(collection), [key]) > 0

    aput, aput_all, adelete = map(off_the_loop, ("put", "put_all", "delete"))
    aget, aget_all = map(off_the_loop, ("get", "get_all"))


class IndexStore(KVIndexStore):
    """Each `VectorStoreIndex(...)` adds a struct, though over this store they are all alike."""

    _kvstore: KVStore

    def add_index_struct(self, index_struct: IndexStruct) -> None:
        """Merely opening an index calls this, which must work on a read-only store too."""
        if self._kvstore.entries.read_only and _is_blank(index_struct):
            return
        kvstore, key = self._kvstore, index_struct.index_id
        value = index_struct_to_json(index_struct)
        put = partial(kvstore.put, key, value, self._collection)

        def write() -> None:
            if kvstore.get(key, self._collection) != value:
                kvstore.entries.atomically(put, is_incidental=True)

        kvstore.entries.without_blocking(write)

    def delete_index_struct(self, key: str) -> None:
        """Naming an index calls this, as a program that only searches may do."""
        delete = partial(super().delete_index_struct, key)
        self._kvstore.entries.atomically(delete, is_incidental=True)

    def index_structs(self) -> list[IndexStruct]:
        """Only the first blank one is listed, and none if another vector index stands for it."""
        structs = super().index_structs()
        vector_indexes = [struct for struct in structs if isinstance(struct, IndexDict)]
        if all(map(_is_blank, vector_indexes)):
            return vector_indexes[:1] + [s for s in structs if not isinstance(s, IndexDict)]
        return [struct for struct in structs if not _is_blank(struct)]

    async_add_index_struct = off_the_loop("add_index_struct")
    async_index_structs = off_the_loop("index_structs")


def _is_blank(struct: IndexStruct) -> bool:
    return (
        type(struct) is IndexDict
        and not (struct.nodes_dict or struct.summary)
        and bool(_GENERATED_ID.fullmatch(struct.index_id))
    )

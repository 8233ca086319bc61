"""A docstore whose changes are transactions, and whose hashes agree with the vector store.

A document's hash tells LlamaIndex to skip it, but is written apart from its vectors: sometimes
before them, sometimes after. So each hash has a note of what it stands for, and is checked against
the records when it is read.

Records do not say which namespace they are for. So where another has a note on the same id, a hash
is never corrected by them: a corrected one would have LlamaIndex delete the other's chunks.

A node that is not in the docstore is looked up among the records, so its text is kept only once.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import compress
from typing import Any, cast

from llama_index.core.schema import BaseNode
from llama_index.core.storage.docstore.keyval_docstore import KVDocumentStore
from llama_index.core.storage.docstore.types import RefDocInfo
from llama_index.vector_stores.lvq import _nodes
from llama_index.vector_stores.lvq._key_values import KVStore, off_the_loop

from lvqstore.adapters import warn

# A note says where a document's chunks were when its hash was set. Usually it holds the hash that
# the document's records then carried. These are the other cases.
_RECORDS_AWAITED = {"records": "awaited"}  # It had no records yet.
_IN_DOCSTORE = {"records": "none"}  # Its chunks are here. Any records belong to another index.
_HASH_ASKED = {"records": "asked"}  # It has no hash yet, and its records may be about to come.
_UNFINISHED = "unfinished"  # A hash that no document has, so that it is replaced.
_DIGEST = re.compile("[0-9a-f]{64}")  # Any other hash is the application's own business.
_RANDOM_ID = re.compile(r"[0-9a-f]{8}-[0-9a-f]{4}-4[0-9a-f]{3}-[0-9a-f]{4}-[0-9a-f]{12}")
_NOTES, _HASHES = "/backing", "/metadata"  # How their collections' stored names end.


class _Serialised:
    """Stands for a node, whose own methods have been called before the write lock is taken."""

    def __init__(self, node: BaseNode) -> None:
        self._node, self._fields, self._type = node, node.to_dict(), node.get_type()
        self.hash, self.source_node, self.ref_doc_id = node.hash, node.source_node, node.ref_doc_id

    def to_dict(self) -> dict[str, Any]:
        return self._fields

    def get_type(self) -> str:
        return self._type

    def __getattr__(self, name: str) -> Any:
        return getattr(self._node, name)


class DocumentStore(KVDocumentStore):
    _kvstore: KVStore

    def __init__(self, kvstore: KVStore, namespace: str) -> None:
        super().__init__(kvstore, namespace)
        self._entries, self._notes = kvstore.entries, f"{self._namespace}{_NOTES}"
        self._own = KVDocumentStore(kvstore, namespace)  # For all that must not see the records.

    def get_document(self, doc_id: str, raise_error: bool = True) -> BaseNode | None:
        if (node := self._own.get_document(doc_id, raise_error=False)) is not None:
            return node
        if (record := self._entries.record_with(doc_id)) is not None:
            return _nodes.to_node(record)
        return self._own.get_document(doc_id, raise_error)

    def document_exists(self, doc_id: str) -> bool:
        return self._own.document_exists(doc_id) or self._entries.are_records([doc_id])[0]

    def get_ref_doc_info(self, ref_doc_id: str) -> RefDocInfo | None:
        info = self._own.get_ref_doc_info(ref_doc_id)
        if info is not None and self._kvstore.get(ref_doc_id, self._notes) == _IN_DOCSTORE:
            return info
        if not (
            chunks := [r for r in self._entries.records_of(ref_doc_id) if r.source is not None]
        ):
            return info
        info = info or RefDocInfo(metadata=chunks[0].metadata)
        info.node_ids = list(dict.fromkeys([*info.node_ids, *(chunk.id for chunk in chunks)]))
        return info

    def add_documents(
        self,
        docs: Sequence[BaseNode],
        allow_update: bool = True,
        batch_size: int | None = None,
        store_text: bool = True,
    ) -> None:
        add = self._own.add_documents

        def write() -> None:
            add(docs, allow_update, batch_size, store_text)
            self._note((doc.node_id for doc in docs if doc.ref_doc_id is None), may_await=False)
            self._note_chunks([doc for doc in docs if doc.ref_doc_id])

        docs = cast(list[BaseNode], list(map(_Serialised, docs)))
        if docs and allow_update:
            self._entries.without_blocking(partial(self._entries.atomically, write))
        elif docs:  # Its refusal must reach the caller.
            self._entries.atomically(write)

    def set_document_hash(self, doc_id: str, doc_hash: str) -> None:
        self.set_document_hashes({doc_id: doc_hash})

    def set_document_hashes(self, doc_hashes: dict[str, str]) -> None:
        set_hashes = super().set_document_hashes

        def write() -> None:
            set_hashes(doc_hashes)
            self._note(doc_hashes, may_await=True)

        if doc_hashes:
            self._entries.atomically(write)
            self._warn_of_rivals(list(doc_hashes))

    def _warn_of_rivals(self, doc_ids: list[str]) -> None:
        for namespace, doc_id, _ in self._notes_of_others(doc_ids):
            has_hash = self._kvstore.get(doc_id, namespace + _HASHES) is not None
            if has_hash and self._kvstore.get(doc_id, self._notes) != _IN_DOCSTORE:
                names = (name.removeprefix("docstore/") for name in (self._namespace, namespace))
                warn(
                    "the namespaces {!r} and {!r} have a document's id in common. If both keep its "
                    "chunks in this collection, changing or deleting it in one deletes the "
                    "other's; give each a collection of its own: collection_name=".format(*names)
                )
                return

    def _notes_of_others(self, doc_ids: list[str]) -> Iterator[tuple[str, str, dict[str, str]]]:
        """Yield (namespace, id, note), where another's document may have records."""
        for notes in self._kvstore.collections("docstore/"):
            if notes.endswith(_NOTES) and notes != self._notes:
                for doc_id, note in self._kvstore.get_some(doc_ids, notes).items():
                    if note != _IN_DOCSTORE:
                        yield notes.removesuffix(_NOTES), doc_id, note

    def _is_shared(self, doc_id: str) -> bool:
        return any(self._notes_of_others([doc_id]))

    def _note(self, doc_ids: Iterable[str], *, may_await: bool) -> None:
        for doc_id in doc_ids:
            if self._kvstore.get(doc_id, self._notes) == _IN_DOCSTORE and self._own.ref_doc_exists(
                doc_id
            ):
                continue
            if self._entries.is_source(doc_id):
                self._note_records(doc_id)
            elif may_await:
                self._kvstore.put(doc_id, _RECORDS_AWAITED, self._notes)
            else:
                self._kvstore.delete(doc_id, self._notes)

    def _note_records(self, doc_id: str) -> None:
        self._kvstore.put(doc_id, {"records": self._hash_in_records(doc_id)}, self._notes)

    def _note_chunks(self, chunks: list[BaseNode]) -> None:
        stored = self._entries.are_records(chunk.node_id for chunk in chunks)
        backed = {chunk.ref_doc_id for chunk in compress(chunks, stored)}
        for doc_id in {str(chunk.ref_doc_id) for chunk in chunks}:
            if doc_id in backed and self._entries.is_source(doc_id):
                self._note_records(doc_id)
            else:
                self._kvstore.put(doc_id, _IN_DOCSTORE, self._notes)

    def get_document_hash(self, doc_id: str) -> str | None:
        stored = super().get_document_hash(doc_id)
        if stored is not None:
            note = self._kvstore.get(doc_id, self._notes)
            return self._entries.consistently(lambda: self._effective_hash(doc_id, stored, note))
        found, is_claimed_by_none = self._entries.consistently(partial(self._own_hash, doc_id))
        if self._entries.read_only:
            return found
        if is_claimed_by_none:
            warn(
                f"this collection has chunks of {doc_id!r:.80}, which another namespace may have "
                "stored. Changing or deleting that document here deletes them; give each "
                "namespace a collection of its own: collection_name="
            )
        elif found not in (None, _UNFINISHED):
            self.set_document_hash(doc_id, str(found))  # The run that stored them was cut short.
        elif self._kvstore.get(doc_id, self._notes) is None:
            # So that no other namespace takes the records that follow for its own.
            write = partial(self._note_asked, doc_id)
            self._entries.without_blocking(partial(self._entries.atomically, write, sync=False))
        return found

    def _own_hash(self, doc_id: str) -> tuple[str | None, bool]:
        """Give the hash in the records, if they are this namespace's; and whether that is unknown.

        An index that is made from nodes leaves no note of their documents.
        """
        if (found := self._hash_in_records(doc_id)) is None or self._is_shared(doc_id):
            return None, False
        if self._kvstore.get(doc_id, self._notes) is None and self._has_neighbours():
            return None, True
        return found, False

    def _has_neighbours(self) -> bool:
        """Whether another namespace has an index."""
        own = self._namespace.replace("docstore/", "index_store/", 1) + "/data"
        return any(name != own for name in self._kvstore.collections("index_store/"))

    def _note_asked(self, doc_id: str) -> None:
        if self._kvstore.get(doc_id, self._notes) is None:
            self._kvstore.put(doc_id, _HASH_ASKED, self._notes)

    def _effective_hash(self, doc_id: str, stored: str, note: dict[str, str] | None) -> str | None:
        """Give the hash that LlamaIndex should see. With None, it ingests the document anew."""
        if note is None or note == _HASH_ASKED or not _DIGEST.fullmatch(stored):
            return stored
        if note == _IN_DOCSTORE:
            return stored if self._own.ref_doc_exists(doc_id) else None
        if not self._entries.is_source(doc_id):
            is_here = self._own.document_exists(doc_id) or self._own.ref_doc_exists(doc_id)
            return stored if note == _RECORDS_AWAITED and is_here else None
        found = self._hash_in_records(doc_id)
        if found in (None, stored, note["records"]):
            return stored
        if (record := self._entries.newest_record(doc_id)) and not _nodes.has_document_hash(record):
            return stored
        if self._is_shared(doc_id):
            return None if self._is_lost(doc_id, {stored, note["records"]}) else stored
        return stored if note == _RECORDS_AWAITED and found != _UNFINISHED else found

    def _is_lost(self, doc_id: str, own_hashes: set[str]) -> bool:
        """Whether only others' chunks are left; and storing its own again would replace none."""
        theirs = set()
        for namespace, _, note in self._notes_of_others([doc_id]):
            fields = self._kvstore.get(doc_id, namespace + _HASHES) or {}
            theirs |= {note["records"], fields.get("doc_hash")}
        return all(
            record.id != doc_id
            and _RANDOM_ID.fullmatch(record.id)
            and _nodes.document_hash(record) in theirs - own_hashes
            for record in self._entries.records_of(doc_id)
        )

    def _hash_in_records(self, doc_id: str) -> str | None:
        """A chunk names its document's hash, and the chunk that follows it."""
        if (record := self._entries.newest_record(doc_id)) is None:
            return None
        node = _nodes.to_node(record)
        if node.next_node and not all(self._entries.are_records([node.next_node.node_id])):
            return _UNFINISHED
        return _nodes.document_hash(record)

    def get_all_document_hashes(self) -> dict[str, str]:
        """A pipeline deletes the documents listed here that it no longer has, so none is left out.

        One whose hash is taken, or whose run or deletion was cut short, has its id in the key.
        """

        def read() -> dict[str, str]:
            notes, hashes = self._kvstore.get_all(self._notes), dict[str, str]()
            for doc_id, fields in self._kvstore.get_all(self._metadata_collection).items():
                note, stored = notes.pop(doc_id, None), fields.get("doc_hash")
                if stored and (effective := self._effective_hash(doc_id, stored, note)):
                    hashes[f"{effective} {doc_id}" if effective in hashes else effective] = doc_id
            noted = (doc_id for doc_id, note in notes.items() if note != _IN_DOCSTORE)
            left = (d for d in noted if self._entries.is_source(d) and not self._is_shared(d))
            return hashes | {f"{_UNFINISHED} {doc_id}": doc_id for doc_id in left}

        return self._entries.consistently(read)

    # Deleting leaves the records alone. It does not raise for what a look-up would find among them.

    def delete_document(self, doc_id: str, raise_error: bool = True) -> None:
        def write() -> None:
            note = self._kvstore.get(doc_id, self._notes)
            is_noted = self._entries.is_source(doc_id) if note == _HASH_ASKED else note is not None
            has_hash = is_noted or self._kvstore.get(doc_id, self._metadata_collection) is not None
            must_be_here = raise_error and not (has_hash or self.document_exists(doc_id))
            self._own.delete_document(doc_id, must_be_here)
            self._drop_note(doc_id)

        self._entries.atomically(write)

    def delete_ref_doc(self, ref_doc_id: str, raise_error: bool = True) -> None:
        def write() -> None:
            info = self._own.get_ref_doc_info(ref_doc_id)
            self._own.delete_ref_doc(
                ref_doc_id, raise_error and not self.ref_doc_exists(ref_doc_id)
            )
            for node_id in info.node_ids if info else ():
                self._drop_note(node_id)

        self._entries.atomically(write)

    def _drop_note(self, doc_id: str) -> None:
        if not self._entries.is_source(doc_id):
            self._kvstore.delete(doc_id, self._notes)

    aget_document = off_the_loop("get_document")
    adocument_exists = off_the_loop("document_exists")
    aget_ref_doc_info = off_the_loop("get_ref_doc_info")
    async_add_documents = off_the_loop("add_documents")
    aset_document_hash = off_the_loop("set_document_hash")
    aset_document_hashes = off_the_loop("set_document_hashes")
    aget_document_hash = off_the_loop("get_document_hash")
    aget_all_document_hashes = off_the_loop("get_all_document_hashes")
    adelete_document = off_the_loop("delete_document")
    adelete_ref_doc = off_the_loop("delete_ref_doc")

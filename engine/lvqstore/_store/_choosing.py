"""Chooses the records that a delete or an update concerns, and changes them in one transaction."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lvqstore._filters import Node, Selection, fields_of, functions_in
from lvqstore._records import Stored
from lvqstore._storage import Access, Commit, Connection, _commits, _record_table, _update_table
from lvqstore._store import _reads
from lvqstore._store._open_store import OpenStore
from lvqstore._store._view import View
from lvqstore._store._writes import Transaction

_TRIES = 3  # Then a function's verdict stands, or a record updated without pause would never go.


class Choice(NamedTuple):
    """The records that meet every condition given."""

    ids: list[Stored] | None
    sources: list[Stored] | None
    node: Node | None


def change(
    store: OpenStore, access: Access, choice: Choice, act: Callable[[Transaction, list[int]], int]
) -> int:
    """`act` is given the distinct keys of records that exist."""
    ids, sources, node = choice
    if node is not None:  # All that is slow comes before other writers have to wait.
        store.current()
        store.retrying(store.load_columns, fields_of(node))
        if functions_in(node):
            return _change_by_function(store, access, choice, act)
    with store.transaction(access) as transaction:
        if node is None:
            return act(transaction, _reads.named_keys(transaction.connection, ids, sources) or [])
        return act(transaction, store.read(node, _reads.select_keys, ids, sources))


def _change_by_function(
    store: OpenStore, access: Access, choice: Choice, act: Callable[[Transaction, list[int]], int]
) -> int:
    """A user's function is called outside the transaction, so what it chose may change first."""
    tries = 0
    while True:
        keys, commit = store.read(choice.node, _choose, choice)
        tries += 1
        with store.transaction(access) as transaction:
            if tries == _TRIES or not _are_any_updated(transaction.connection, keys, commit):
                return act(transaction, _record_table.existing(transaction.connection, keys))


def _choose(
    view: View, selection: Selection | None, choice: Choice
) -> tuple[tuple[list[int], Commit], None]:
    return (_reads.select_keys(view, selection, choice.ids, choice.sources)[0], view.commit), None


def _are_any_updated(connection: Connection, keys: list[int], since: Commit) -> bool:
    updated = _update_table.all_between(
        connection, since.updates, _commits.head(connection).updates
    )
    return updated is None or (len(updated) > 0 and bool(np.isin(keys, updated).any()))

"""Look-ups in one view. `OpenStore.read` runs them, and discards a result that raced a write."""

from itertools import compress
from typing import Any

import numpy as np

from lvqstore._filters import Field, Selection, _distinct
from lvqstore._records import Floats, Keys, Record, Stored, to_record
from lvqstore._storage import Connection, _record_table, _vector_table
from lvqstore._store._view import View

_SKIPPING_COST = 16  # SQLite takes about as long to skip a record as the index to sort this many.


def get(
    view: View,
    selection: Selection | None,
    ids: list[Stored] | None,
    start: int,
    count: int,
    vectors: bool,
) -> tuple[list[Record], None]:
    if ids is None and selection is None and start <= view.commit.records // _SKIPPING_COST:
        keys = view.connections.run(_record_table.key_page, count, start)
    elif ids is None:
        keys = _matching_keys(view, selection)[start : start + count].tolist()
    else:
        keys = select_keys(view, selection, ids, None)[0][start : start + count]
    return records(view, keys, vectors), None


def count(view: View, selection: Selection | None) -> tuple[int, None]:
    return len(view.index.ids(selection.matches() if selection else None)), None


def distinct(
    view: View, selection: Selection | None, field: Field
) -> tuple[list[tuple[Any, int]], None]:
    """Give the values and their counts, in no set order."""
    column, index = view.columns[field], view.index
    slots = index.slots_of(index.ids(selection.matches() if selection else None))
    with view.columns.locked():
        values, counts = column.counts_at(slots)
    return _distinct.by_item(values, counts), None


def select_keys(
    view: View, selection: Selection | None, ids: list[Stored] | None, sources: list[Stored] | None
) -> tuple[list[int], None]:
    """Give the keys that meet every condition given: in the order of `ids`, or else of writing."""
    if (keys := view.connections.run(named_keys, ids, sources)) is None:
        return _matching_keys(view, selection).tolist(), None
    return admitted(selection, keys), None


def named_keys(
    connection: Connection, ids: list[Stored] | None, sources: list[Stored] | None
) -> list[int] | None:
    keys = None if ids is None else _record_table.keys_of(connection, ids)
    if sources is None:
        return keys
    sourced = _record_table.keys_from_sources(connection, sources)
    return sorted(sourced) if keys is None else [key for key in keys if key in sourced]


def _matching_keys(view: View, selection: Selection | None) -> Keys:
    return np.sort(view.index.ids(selection.matches() if selection else None))


def admitted(selection: Selection | None, keys: list[int]) -> list[int]:
    return keys if selection is None else list(compress(keys, selection.admits(keys)))


def originals(view: View, keys: list[int]) -> Floats:
    return view.connections.run(_vector_table.in_order, keys, view.index.options.dim)


def records(view: View, keys: list[int], with_vectors: bool) -> list[Record]:
    rows = view.connections.run(_record_table.rows_of, keys)
    vectors = dict(zip(keys, originals(view, keys), strict=True)) if with_vectors else {}
    return [to_record(rows[key], vectors.get(key)) for key in keys if key in rows]

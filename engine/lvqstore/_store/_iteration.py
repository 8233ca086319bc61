"""Walking a whole store a page at a time, while writes go on.

A pass goes by key, up to the newest when it began. An upsert moves a record to a newer key, so a
pass that finds fewer records than there were is followed by one over the keys added since.
"""

from collections.abc import Callable, Iterator
from itertools import chain
from typing import NamedTuple

from lvqstore._filters import Selection
from lvqstore._records import Record
from lvqstore._storage import _record_table
from lvqstore._store import _reads
from lvqstore._store._view import View


class Place(NamedTuple):
    after: int = 0  # The last key read.
    last: int | None = None  # Where the pass ends. None begins one.
    unread: int = 0  # Of the records that were in the pass when it began.


class Page(NamedTuple):
    records: list[Record]
    next: Place | None


def read_page(
    view: View, selection: Selection | None, place: Place, vectors: bool
) -> tuple[Page, None]:
    (after, last, unread), size = place, view.limits.iterated_at_once
    if last is None:
        last, unread = view.commit.last_key, view.commit.records
        if after:
            unread = view.connections.run(_record_table.count_after, after)
    keys = view.connections.run(_record_table.keys_between, after, last, size)
    records = _reads.records(view, _reads.admitted(selection, keys), vectors)
    if (unread := unread - len(keys)) <= 0:
        return Page(records, None), None
    following = Place(keys[-1], last, unread) if len(keys) == size else Place(last)
    return Page(records, following), None


def walk(read: Callable[[Place], Page]) -> Iterator[Record]:
    return chain.from_iterable(_unseen_pages(read))


def _unseen_pages(read: Callable[[Place], Page]) -> Iterator[list[Record]]:
    seen: set[str] = set()
    place: Place | None = Place()
    while place is not None:
        records, place = read(place)
        unseen = [record for record in records if record.id not in seen]
        seen.update(record.id for record in unseen)
        yield unseen

"""A user's function in a filter never runs under a lock, whatever is written meanwhile."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from support import apart, embeddings, ids_of

X = embeddings(60, 8)
CALLS = {
    "search": lambda store, filter: len(store.search(X[0], 99, filter=filter)),
    "keywords": lambda store, filter: len(store.search(text="note", k=99, filter=filter)),
    "get": lambda store, filter: len(store.get(filter=filter)),
    "iterate": lambda store, filter: len(list(store.iterate(filter=filter))),
    "count": lambda store, filter: store.count(filter),
    "delete": lambda store, filter: store.delete(filter=filter),
}


def write(store, rows):
    store.upsert(rows, X[list(rows)], ["note"] * len(rows), [{"n": n} for n in rows])


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("of_value", [False, True])
def test_other_threads_write_and_filter_while_it_runs(store, folder, call, of_value):
    """Each write makes the read start again, until its last try holds the view still."""
    write(store, range(10))
    other, fresh = apart(folder), iter(range(10, 40))

    def meddle():
        if (row := next(fresh, None)) is not None:
            write(store if row % 2 else other, [row])
            assert ids_of(store.get(filter={"n": row})) == [str(row)]

    def is_wanted(n):
        if n == 0 or n >= 10:  # So each new record that is judged brings one more.
            pool.submit(meddle).result(timeout=20)
        return bool(store.get([n])) and n < 5

    filter = {"n": is_wanted} if of_value else lambda metadata: is_wanted(metadata["n"])
    with ThreadPoolExecutor(1) as pool:
        assert CALLS[call](store, filter) == 5
    assert store.count({"n": {"$gte": 10}}) > 2

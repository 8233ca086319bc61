"""Writes whose vectors are linked on another thread while SQLite writes their rows."""

import threading

import numpy as np
import pytest

from lvqstore import Collection, InvalidArgumentError
from lvqstore._store import _staging, _writes
from support import apart, core, embeddings, wait_until

BASE = embeddings(3000)


@pytest.fixture
def store(folder):
    with Collection(folder, threads=2) as collection:
        yield collection


def assert_holds(store, rows):
    assert store.count() == core(store).stats().live == len(rows)
    for row in rows[:: len(rows) // 20]:
        assert store.search(BASE[row], 1)[0].id == str(row)
    core(store).check()


@pytest.mark.parametrize("size", [31, 32, 512, 513, 3000])
def test_every_row_gets_its_own_vector(store, size):
    store.upsert(range(size), BASE[:size])
    assert_holds(store, range(size))


def test_a_bad_vector_is_named_by_its_row_in_the_whole_batch(store):
    vectors = BASE[:1000].copy()
    vectors[900, 1] = np.nan
    with pytest.raises(InvalidArgumentError, match="vector 900 contains NaN"):
        store.upsert(range(1000), vectors)
    assert store.count() == 0


def test_slow_linking_does_not_hold_other_writers_off(store, folder, monkeypatch):
    store.upsert([0], BASE[:1])
    link, began, go_on = _staging.Staged._link, threading.Event(), threading.Event()

    def slow_link(self, vectors):
        began.set()
        go_on.wait(60)
        link(self, vectors)

    monkeypatch.setattr(_staging.Staged, "_link", slow_link)
    monkeypatch.setattr(_writes, "_LINKING_SECONDS", 0.01)
    writer = threading.Thread(target=store.upsert, args=(range(2, 100), BASE[2:100]))
    writer.start()
    assert began.wait(60)
    with apart(folder, timeout=20) as other:
        other.upsert([1], BASE[1:2])
        assert other.count() == 2
    go_on.set()
    writer.join()
    assert_holds(store, range(100))


def test_a_failure_of_linking_stores_nothing(store, monkeypatch):
    store.upsert(range(20), BASE[:20])
    link = _staging.Staged._link
    monkeypatch.setattr(_staging.Staged, "_link", lambda self, rows: link(self, rows[:, :3].copy()))
    with pytest.raises(InvalidArgumentError, match="3 dimensions"):
        store.upsert(range(20, 900), BASE[20:900])
    assert_holds(store, range(20))


def test_a_failure_of_sqlite_leaves_no_vector_staged(store, monkeypatch):
    store.upsert(range(20), BASE[:20])
    monkeypatch.setattr(_writes, "_write_rows", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        store.upsert(range(20, 900), BASE[20:900])

    def is_tidy():
        store.consolidate()
        return core(store).stats().slots > 800 and len(core(store).to_bytes(b"")) < 10_000

    wait_until(is_tidy)
    assert_holds(store, range(20))


def test_with_no_thread_to_be_had(store, monkeypatch):
    def refuse(*_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(_staging._thread, "start_new_thread", refuse)
    store.upsert(range(600), BASE[:600])
    assert_holds(store, range(600))

"""Columns that are picked out of the stored JSON, and kept in the snapshot."""

import datetime
import threading

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lvqstore import Collection, CorruptionError
from lvqstore._filters import _fields, _values
from lvqstore._storage import _field_scan
from support import apart, core, embeddings, ids_of, owner, save_snapshot, set_limits

X = embeddings(200, 8)
KEYS = st.sampled_from(["a", "b", "a.b", "a\0b", 'a"', "a\\", "é", "", "\udc80", "0", "$", "a[0]"])
STRINGS = st.text(st.sampled_from('a-?,"\\\n\0é\udc80\ud83d'), max_size=3)
VALUES = st.recursive(
    st.sampled_from([None, True, False, 0, 1, 1.0, -0.0, 0.25, 1e22, 2**70, "x" * 20_000])
    | STRINGS,
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(KEYS, inner, max_size=2),
    max_leaves=4,
)


@settings(max_examples=80)
@given(
    st.lists(
        st.tuples(STRINGS, st.none() | STRINGS, st.dictionaries(KEYS, VALUES)),
        min_size=1,
        max_size=6,
        unique_by=lambda r: r[0],
    ),
    st.lists(
        KEYS.filter(lambda key: key != "$") | st.tuples(KEYS) | st.tuples(KEYS, KEYS), max_size=4
    ),
)
def test_a_scan_finds_the_value_that_a_parser_does(records, fields):
    ids, sources, metadatas = zip(*records, strict=True)
    with Collection() as store:
        store.upsert(ids, X[: len(ids)], metadatas=metadatas, sources=sources)
        for field in [*fields, "$id", "$source"]:
            [(_, places, values)] = _fields.stored(owner(store).connections, field, 0, len(ids))
            assert repr([values[place] for place in places]) == repr(
                _fields.values_in(field, records)
            )


@given(st.lists(VALUES, max_size=8), st.lists(VALUES, max_size=8))
def test_saved_values_are_found_as_fresh_ones_are(first, second):

    fresh = _values.Values()
    fresh.codes_of(first, adding=True)
    saved, order = fresh.to_saved(np.arange(1, len(fresh)))
    loaded, old_code = _values.Values(saved), [0, *order]
    assert [old_code[code] for code in loaded.codes_of(first + second)] == fresh.codes_of(
        first + second
    )
    assert repr(loaded.since(1)) == repr([fresh[code] for code in order])


def metadata(n):
    day = datetime.date(2024, 1, 1) + datetime.timedelta(n)
    return {"n": n, "name": f"name {n:03}", "tags": [n % 7, "all"], "day": day}


FILTERS = [
    ({"n": [3, 4.0, 150]}, lambda n: n in (3, 4, 150)),
    ({"n": {"$gte": 95}}, lambda n: n >= 95),
    ({"name": {"$lt": "name 020"}}, lambda n: n < 20),
    ({"name": {"$like": "%1_"}}, lambda n: n % 100 // 10 == 1),
    ({"tags": {"$contains": 3}}, lambda n: n % 7 == 3),
    ({"day": {"$lt": datetime.date(2024, 1, 31)}}, lambda n: n < 30),
    ({"$id": ["5", "120"]}, lambda n: n in (5, 120)),
]


def write(store, numbers):
    store.upsert(numbers, X[numbers], metadatas=map(metadata, numbers))


def assert_filters_hold(store, numbers):
    for filter, oracle in FILTERS:
        found = sorted(map(int, ids_of(store.get(filter=filter))))
        assert found == [number for number in numbers if oracle(number)]


@pytest.fixture
def rows_read(monkeypatch):
    counts, texts = [], _field_scan.json_texts

    def counting(*arguments):
        keys, found = texts(*arguments)
        counts.append(len(keys))
        return keys, found

    monkeypatch.setattr(_field_scan, "json_texts", counting)
    return counts


def test_columns_come_back_from_the_snapshot(folder, either_path, mapping, no_upkeep, rows_read):
    with Collection(folder) as store:
        write(store, range(100))
        assert_filters_hold(store, range(100))
        store.delete(range(10, 15))
    with Collection(folder) as store:  # It never filters, and yet keeps the columns up.
        core(store).consolidate()  # So that slots are reused, and then renumbered.
        write(store, range(100, 103))
    rows_read.clear()
    live = [*range(10), *range(15, 103)]
    reader = Collection(folder, read_only=True)
    assert_filters_hold(reader, live)
    assert sum(rows_read) == 0

    writer = apart(folder)
    write(writer, range(103, 160))
    assert_filters_hold(reader, [*live, *range(103, 160)])
    rows_read.clear()
    assert_filters_hold(apart(folder, read_only=True), [*live, *range(103, 160)])
    assert rows_read == [57] * 5


def test_a_filter_alone_has_its_column_saved(folder, no_upkeep, rows_read):
    set_limits(least_saved_for_a_column=100)
    with Collection(folder) as store:
        write(store, range(100))
    versions = []
    for _ in range(2):
        with Collection(folder) as store:
            assert store.count({"n": 7}) == 1
        versions.append((folder / "index.lvq").stat().st_mtime_ns)
    assert (rows_read, versions[0]) == ([100], versions[1])


def test_columns_outlive_a_change_of_encoding(folder, no_upkeep, rows_read):
    with Collection(folder) as store:
        write(store, range(100))
        store.count({"n": 7})
    with Collection(folder) as store:
        store.reconfigure(encoding="lvq8")
    rows_read.clear()
    assert (Collection(folder).count({"n": 7}), rows_read) == (1, [])


def test_deleted_values_leave_the_snapshot(folder):
    with Collection(folder) as store:
        store.upsert(["a", "b"], X[:2], metadatas=[{"m": "xylophone"}, {"m": "kept"}])
        store.count({"m": {"$gt": ""}})
        store.consolidate()
        assert b"xylophone" in (folder / "index.lvq").read_bytes()
    with Collection(folder) as store:
        store.delete(["a"])
        store.consolidate()
    assert b"xylophone" not in (folder / "index.lvq").read_bytes()
    assert b"kept" in (folder / "index.lvq").read_bytes()


def test_writers_go_on_while_a_column_loads(store, monkeypatch):
    write(store, range(100))
    monkeypatch.setattr(_field_scan, "_ROWS_AT_ONCE", 30)
    read, steps = _fields._read, []

    def change():
        store.delete(range(10))
        core(store).consolidate()
        write(store, range(100, 110))
        save_snapshot(store)
        steps.append("written")

    def read_amid_writes(connection, field, after, *others):
        if after == 30:
            writer = threading.Thread(target=change)
            writer.start()
            writer.join(60)
            steps.append("read")
        return read(connection, field, after, *others)

    monkeypatch.setattr(_fields, "_read", read_amid_writes)
    found = store.get(filter={"$or": [{"n": {"$lt": 12}}, {"n": {"$gte": 105}}]})
    assert (ids_of(found), steps) == (["10", "11", *map(str, range(105, 110))], ["written", "read"])


def test_damaged_metadata_is_named(store):
    write(store, range(3))
    damage = "UPDATE records SET metadata = '{\"n\":' WHERE key = 2"
    owner(store).connections.run(lambda connection: connection.execute(damage))
    with pytest.raises(CorruptionError, match="metadata is damaged"):
        store.count({"n": 1})


def test_an_erased_value_does_not_survive_in_a_slot_that_was_used_again(folder, no_upkeep):
    set_limits(least_saved_for_a_column=0)
    with Collection(folder) as store:
        store.upsert(["old", "kept"], X[:2], metadatas=[{"a": "a secret"}, {"a": "kept"}])
        store.count({"a": "kept"})
    store = Collection(folder)
    store.delete(["old"])
    core(store).consolidate()
    store.upsert(["new"], X[2:3], metadatas=[{"a": "new"}])
    apart(folder).delete(["new"])  # As if during the save.
    snapshot, _ = owner(store).view.write(None)
    assert b"kept" in snapshot
    assert b"a secret" not in snapshot

"""`update`, against a dict. Tests that take only `store` also run on shards."""

import random
import threading

import numpy as np
import pytest

import lvqstore
from lvqstore import Collection, InvalidArgumentError, _native
from lvqstore._cli._check import find_problems
from lvqstore._records import _update
from lvqstore._storage import _commits
from lvqstore._system import _tally
from lvqstore._upkeep import Task
from support import (
    apart,
    core,
    embeddings,
    ids_of,
    owner,
    run_tasks,
    save_snapshot,
    set_limits,
    step_upkeep,
    view_of,
)

X = embeddings(3000, 16)
EVERYTHING = {"$id": {"$exists": True}}


def fill(store, count=20):
    metadatas = [{"n": n, "title": f"old{n}", "team": "ab"[n % 2]} for n in range(count)]
    sources = [f"file{n // 5}" for n in range(count)]
    store.upsert(range(count), X[:count], ["text"] * count, metadatas, sources=sources)


def metadata_of(store, id_):
    return store.get([id_])[0].metadata


def test_only_the_named_keys_change(store):
    before = {"a": {"x": 0, "y": 0}, "a.x": 0, "one": 1, "gone": 1, "kept": "東\udc80"}
    store.upsert(["r"], X[:1], ["text"], [before], sources=["s"], payloads=[b"p"])
    assert store.count({"one": 1, "a.y": 0}) == 1
    values = {"a": {"x": 1}, "one": True, "none": None, "false": False, "empty": ""}
    assert store.update(["r"], metadata=values, remove=["gone", "absent"]) == 1
    [record] = store.get(["r"], vectors=True)
    assert record.metadata == {"a.x": 0, "kept": "東\udc80", **values}
    assert record.metadata["one"] is True
    assert (record.text, record.source, record.payload) == ("text", "s", b"p")
    assert np.array_equal(record.vector, X[0])
    matching = [{"one": True}, {"none": None}, {"a.x": 0}, {("a", "x"): 1}]
    assert [store.count(filter) for filter in matching] == [1] * 4
    assert store.count({"$or": [{"one": 1}, {"a.y": 0}, {"gone": 1}]}) == 0
    store.update(["r"], remove=["a.x"])
    assert (metadata_of(store, "r")["a"], store.count({"a.x": 1})) == ({"x": 1}, 1)
    store.update(["r"], remove=list(metadata_of(store, "r")))
    assert metadata_of(store, "r") == {}


def test_it_counts_the_records_that_meet_every_condition(store):
    fill(store)
    new = {"metadata": {"new": 1}}
    assert store.update([], **new) == store.update(sources=[], **new) == 0
    assert store.update([1, "1", 2, "unknown"], **new) == 2
    assert store.update(range(8), filter={"team": "a"}, sources=["file1"], **new) == 1
    assert store.update(filter=lambda record: record["n"] == 19, **new) == 1
    assert store.update([1], **new) == store.update([3], metadata={}) == 1
    assert sorted(ids_of(store.get(filter={"new": 1}))) == ["1", "19", "2", "6"]
    assert store.update(filter=EVERYTHING, **new) == store.count({"new": 1}) == 20


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"metadata": {"a": 1}}, "update needs ids or a filter"),
        ({"filter": {}, "metadata": {"a": 1}}, "update needs ids or a filter"),
        ({"ids": [1]}, "needs metadata to set, or keys"),
        ({"ids": "1", "metadata": {"a": 1}}, "ids must be a list"),
        ({"ids": [1], "remove": "title"}, "remove must be a list"),
        ({"ids": [1], "remove": [None]}, "remove has the key None"),
        ({"ids": [1], "metadata": {7: 1}, "remove": ["7"]}, "'7' is both set and removed"),
        ({"ids": [1], "metadata": [{"a": 1}]}, "one dict for all"),
        ({"ids": [1], "metadata": {"a": 1, "b": object()}}, r"metadata\['b'\] is a object"),
        ({"filter": {"n": {"$near": 1}}, "remove": ["n"]}, "unknown operator"),
    ],
)
def test_bad_arguments_change_nothing(store, arguments, message):
    fill(store)
    before = store.get()
    with pytest.raises(InvalidArgumentError, match=message):
        store.update(**arguments)
    assert store.get() == before


def test_old_values_match_nowhere_after_a_delete_and_reopening(store, reopen):
    fill(store)
    assert store.count({"team": "a"}) == 10
    store.update(filter={"team": "a"}, metadata={"team": "c"})
    store.delete([0, 1])
    store = reopen(store)
    assert [store.count({"team": team}) for team in "abc"] == [0, 9, 9]
    assert sorted(ids_of(store.search(X[4], 9, filter={"n": {"$lt": 5}}))) == ["2", "3", "4"]


def test_one_record_that_grows_too_long_undoes_it_all(monkeypatch):
    fill(collection := Collection(), 600)
    collection.update([599], metadata={"long": "x" * 100})
    monkeypatch.setattr(_update, "MAX_FIELD_LENGTH", 200)
    with pytest.raises(InvalidArgumentError, match="'599' would be longer"):
        collection.update(filter=EVERYTHING, metadata={"more": "x" * 100})
    assert collection.count({"more": {"$exists": True}}) == 0


def test_the_index_is_left_alone(folder, graph):
    fill(collection := Collection(folder), 500)
    before, order = core(collection).stats(), ids_of(collection.get())
    collection.update(range(0, 500, 2), metadata={"team": "c"})
    after = core(collection).stats()
    assert (after.slots, after.edits, after.deleted, after.unlinked) == (500, before.edits, 0, 0)
    assert ids_of(collection.get()) == order


def test_a_read_only_collection_refuses(folder):
    fill(Collection(folder))
    with pytest.raises(lvqstore.StorageError, match="read_only"):
        Collection(folder, read_only=True).update([], metadata={})


def test_two_processes_updating_different_keys_both_succeed(folder):
    fill(first := Collection(folder, sync=False))

    def count_up(collection, key):
        for turn in range(40):
            collection.update(filter={"team": "a"}, metadata={key: turn})

    other = threading.Thread(target=count_up, args=(apart(folder, sync=False), "theirs"))
    other.start()
    count_up(first, "ours")
    other.join()
    assert first.count({"ours": 39, "theirs": 39}) == 10


@pytest.mark.parametrize("call", ["update", "delete"])
def test_a_function_is_asked_again_about_what_changes_under_it(folder, call):
    fill(first := Collection(folder), 4)
    other, turns = apart(folder), iter([0])

    def is_a(record):
        if next(turns, None) is not None:
            other.delete([0])
            other.update([2], metadata={"team": "b"})
            other.update([3], metadata={"team": "a"})
        return record["team"] == "a"

    more = {"metadata": {"hit": 1}} if call == "update" else {}
    assert getattr(first, call)(filter=is_a, **more) == 1
    assert ids_of(first.get(filter={"hit": {"$exists": False}})) == ["1", "2"]
    assert first.count() == (3 if more else 2)


def test_a_verdict_that_is_overtaken_before_the_transaction_is_not_used(folder, monkeypatch):
    fill(first := Collection(folder), 4)
    other, store = apart(folder), owner(first)
    transaction = store.transaction

    def after_an_update(access):
        monkeypatch.undo()
        other.update([2], metadata={"team": "b"})
        return transaction(access)

    monkeypatch.setattr(store, "transaction", after_an_update)
    assert first.delete(filter=lambda record: record["team"] == "a") == 1
    assert ids_of(first.get()) == ["1", "2", "3"]


def test_only_what_changed_is_read_again(folder, no_upkeep):
    fill(first := Collection(folder, keyword_fields=["title"]), 100)
    first.search(text="old1")
    _tally.work.clear()
    first.update(filter=EVERYTHING, metadata={"team": "c"})
    first.update([5, 6], metadata={"title": "new"})
    assert ids_of(first.search(text="new")) == ["5", "6"]
    assert _tally.work["texts analysed"] == 2


@pytest.mark.parametrize("is_searched", [False, True])
def test_consolidating_erases_the_old_values(folder, either_path, is_searched):
    set_limits(least_saved_for_a_column=0)
    with Collection(folder, keyword_fields=["title"]) as first:
        fill(first)
        first.update([3], metadata={"title": "zqxsecret", "zqxkey": 1})
        assert first.count({"title": "zqxsecret"}) == len(first.search(text="zqxsecret")) == 1
        first.consolidate()
    assert all(b"zqxsecret" in file.read_bytes() for file in folder.iterdir())
    stale = apart(folder)
    if is_searched:
        assert stale.count({"title": "zqxsecret"}) == len(stale.search(text="zqxsecret")) == 1
    with Collection(folder) as first:
        first.update([3], metadata={"title": "plain"}, remove=["zqxkey"])
        first.consolidate()
        assert not any(b"zqx" in file.read_bytes() for file in folder.iterdir())
    stale.backup(folder.parent / "backup")
    assert b"zqx" not in (folder.parent / "backup/index.lvq").read_bytes()


def test_a_snapshot_with_later_updates_is_not_used_with_an_earlier_database(
    folder, no_upkeep, monkeypatch
):
    """As after a power cut with sync=False, which may lose the update and keep the snapshot."""
    set_limits(least_saved_for_a_column=0)
    fill(first := Collection(folder))
    first.count({"team": "a"})
    first.backup(earlier := folder.parent / "earlier")
    other, begin = apart(folder), _native.SnapshotWriter.begin

    def begin_and_update(*arguments):
        begun = begin(*arguments)
        other.update([0], metadata={"team": "later"})
        return begun

    view_of(first).columns.clear()
    with monkeypatch.context() as patch:
        patch.setattr(_native.SnapshotWriter, "begin", begin_and_update)
        run_tasks(first, Task.SAVE)
    (earlier / "index.lvq").write_bytes((folder / "index.lvq").read_bytes())
    with pytest.warns(RuntimeWarning, match="rebuilding"):
        assert Collection(earlier).count({"team": "later"}) == 0


@pytest.mark.parametrize("is_in_memory", [False, True])
def test_endless_updates_do_not_pile_up(folder, stepped, is_in_memory):
    set_limits(least_published=50)
    collection = Collection(None if is_in_memory else folder, sync=False, keyword_fields=["title"])
    fill(collection)
    for turn in range(300):
        collection.update(range(10), metadata={"title": f"turn{turn}"})
        assert len(collection.search(text=f"turn{turn}")) == 10
        step_upkeep(collection)
    count = "SELECT count(*) FROM commits UNION ALL SELECT count(*) FROM updates"
    assert max(owner(collection).connections.run(lambda c: list(c.execute(count)))) < (25,)
    assert len(view_of(collection).words.current(view_of(collection).commit).keys()) < 100


def test_a_reader_whose_snapshot_is_older_than_the_list_of_updates(folder, no_upkeep):
    set_limits(least_saved_for_a_column=0)
    fill(writer := Collection(folder, keyword_fields=["title"]))
    writer.count({"title": "old1"})
    save_snapshot(writer)
    reader = apart(folder)
    writer.update([1], metadata={"title": "new"})
    assert reader.stats()["count"] == 20
    with owner(writer).writer.transaction(lvqstore._storage.Access()) as connection:
        _commits.forget_commits_before(connection, _commits.head(connection).sequence)
        assert list(connection.execute("SELECT * FROM updates")) == []
    assert ids_of(reader.get(filter={"title": ["new", "old1"]})) == ["1"]
    assert (ids_of(reader.search(text="new")), len(reader.search(text="old", k=99))) == (["1"], 19)


@pytest.mark.parametrize("seed", range(4))
def test_random_histories_agree_with_a_dict(folder, either_path, mapping, stepped, seed):
    set_limits(least_saved_for_a_column=0, least_published=20)
    choose, model, words = random.Random(seed), {}, ["ant", "bee", "cat", "dog"]
    handles = [apart(folder, sync=False, keyword_fields=["title"]) for _ in range(2)]
    for _ in range(150):
        place, ids = choose.randrange(2), [str(choose.randrange(60)) for _ in range(12)]
        handle, word, action = handles[place], choose.choice(words), choose.randrange(10)
        if action < 2:
            handle.upsert(ids, X[:12], metadatas=[{"title": word, "n": 0}] * 12)
            model |= {id_: {"title": word, "n": 0} for id_ in ids}
        elif action < 6:
            values = choose.choice([{"title": word}, {"n": choose.randrange(3)}, {}])
            assert handle.update(ids, metadata=values, remove=[] if values else ["title"]) == len(
                model.keys() & set(ids)
            )
            for id_ in model.keys() & set(ids):
                model[id_] = model[id_] | values if values else {"n": model[id_]["n"]}
        elif action == 6:
            handle.delete(ids[:4])
            model = {id_: value for id_, value in model.items() if id_ not in ids[:4]}
        elif action < 9:
            while step_upkeep(handles[0], 100) + step_upkeep(
                handles[1], 100
            ):  # They let go of the folder.
                pass
            if action == 7:
                choose.choice([Collection.consolidate, save_snapshot])(handle)
            else:
                handle.close()
                handles[place] = apart(folder, sync=False)
        if choose.random() < 0.5:
            handle, n = choose.choice(handles), choose.randrange(3)
            titled = {id_ for id_, metadata in model.items() if metadata.get("title") == word}
            assert set(ids_of(handle.get(filter={"title": word}))) == titled
            found = handle.search(text=word, k=99, filter={"n": n})
            assert sorted(ids_of(found)) == sorted(i for i in titled if model[i]["n"] == n)
    fresh = Collection(keyword_fields=["title"])
    fresh.upsert(list(model), X[: len(model)], metadatas=model.values())
    for handle in handles:
        scores = [{h.id: h.score for h in c.search(text="ant bee", k=99)} for c in (handle, fresh)]
        assert scores[0] == pytest.approx(scores[1])
    assert find_problems(folder) == []


def test_more_updates_than_are_read_at_once(folder):
    fill(writer := Collection(folder, sync=False, keyword_fields=["title"]), 3000)
    reader = apart(folder, read_only=True)
    assert reader.count({"title": "old7"}) == len(reader.search(text="7")) == 1
    for title in ("first", "second " * 200, "third"):
        writer.update(filter={"n": {"$gte": 500 * len(title) % 1000}}, metadata={"title": title})
    assert reader.count({"title": "third"}) == len(reader.search(text="third", k=9999)) == 2500
    assert len(reader.search(text="second", k=9999)) == 500

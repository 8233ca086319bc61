"""Ids and writes."""

import datetime
import enum
import pathlib
import uuid

import numpy as np
import pytest

from lvqstore import Collection, InvalidArgumentError, LVQStoreError
from support import digest, embeddings, ids_of

X = embeddings(50, 8)


def test_each_id_keeps_its_own_record_across_deletes_and_reopening(store, reopen):
    store.upsert(["a", "b", "c"], X[:3], ["A", "B", "C"])
    assert store.delete(["a"]) == 1
    store.upsert(["d"], X[3:4], ["D"])
    store = reopen(store)
    assert sorted(ids_of(store.search(X[0], 10))) == ["b", "c", "d"]
    for row, name in enumerate("bcd", 1):
        [record] = store.get([name], vectors=True)
        assert (record.text, record.vector.tolist()) == (name.upper(), X[row].tolist())
        assert store.search(X[row], 1)[0].text == name.upper()


def nested(depth):
    return {"x": nested(depth - 1)} if depth else {}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"vectors": X[:2] * [[1], [np.nan]]}, "vector 1 contains NaN"),
        ({"vectors": [[1.0] * 8, [1.0] * 7]}, "vector 1 has 7 dimensions"),
        ({"vectors": [[1.0] * 8, [None] * 8]}, "vector 1 is not a list of numbers"),
        ({"vectors": X[:2, :5]}, "5 dimensions.* 8"),
        ({"vectors": X[:3]}, "2 ids but 3 vectors"),
        ({"texts": ["one"]}, "2 ids but 1 texts"),
        ({"texts": ["one", 2]}, "text 1 must be str"),
        ({"texts": "ab"}, "texts must be a list"),
        ({"texts": ["", "x" * (2**26 + 1)]}, "text 1 is longer"),
        ({"ids": "ab"}, "ids must be a list"),
        ({"ids": ["a", None]}, "id 1 must be"),
        ({"ids": ["a", "x" * 8193]}, "id 1 is longer than 8,192"),
        ({"metadatas": {"a": 1, "b": 2}}, "metadatas must be a list"),
        ({"metadatas": [{}, ["x"]]}, "metadata 1 must be a dict"),
        ({"metadatas": [{}, {"a": {"f": print}}]}, r"metadata 1\['a'\]\['f'\] is a builtin"),
        ({"metadatas": [{}, {"raw": b"x"}]}, r"metadata 1\['raw'\] is a bytes"),
        ({"metadatas": [{}, {None: "x"}]}, "metadata 1 has the key None"),
        ({"metadatas": [{}, nested(100)]}, "metadata 1.* 64 levels"),
        ({"payloads": [b"", "text"]}, "payload 1 must be bytes"),
    ],
)
def test_a_bad_row_is_named_and_nothing_is_stored(store, change, message):
    store.upsert(["a"], X[9:10], ["old"])
    with pytest.raises(InvalidArgumentError, match=message) as raised:
        store.upsert(**{"ids": ["a", "b"], "vectors": X[:2], **change})
    assert isinstance(raised.value, LVQStoreError)
    assert isinstance(raised.value, ValueError)
    assert [hit.text for hit in store.search(X[0])] == [r.text for r in store.get()] == ["old"]


def test_a_refused_first_write_does_not_fix_the_dimension(store):
    with pytest.raises(InvalidArgumentError):
        store.upsert(["a"], [[np.nan, 1]])
    store.upsert(["a"], [[2.0]])
    assert store.stats()["dim"] == 1


def test_the_last_of_an_id_wins_wholly(store):
    store.upsert(["a", "b", "a"], X[:3], ["1", "2", "3"], [{"n": 1}, {"n": 2}, {"n": 3}])
    assert [(h.id, h.text, h.metadata) for h in store.search(X[2], 1)] == [("a", "3", {"n": 3})]
    assert store.count() == len(store.search(X[0])) == 2
    store.upsert(["a"], X[4:5])
    [hit] = store.search(X[4], 1)
    assert (hit.id, hit.text, hit.metadata, hit.score) == ("a", None, {}, pytest.approx(1, 1e-3))
    assert store.count({"n": 3}) == 0


def test_deleting_nothing(store):
    assert store.delete(["a"]) == 0
    store.upsert(["a"], X[:1])
    store.upsert([], [])
    assert store.delete([]) == store.delete(["b"]) == store.delete([], filter={}) == 0
    assert store.delete(["a", "a"]) == 1


@pytest.mark.parametrize("filter", [None, {}, {"$and": [{}]}, {"$or": [{}, {"a": 1}]}])
def test_deleting_everything_takes_clear(store, filter):
    store.upsert(["a"], X[:1], ["word"])
    with pytest.raises(InvalidArgumentError, match=r"clear\(\)"):
        store.delete(filter=filter)
    assert store.count() == 1
    store.clear()
    assert store.get() == store.search(X[0]) == store.search(text="word") == []
    store.upsert(["a"], X[:1], ["word"])
    assert ids_of(store.search(X[0], text="word")) == ["a"]


def test_ids_are_opaque_strings(store):
    ids = ["'; DROP TABLE records;--", '"', "a/../b", " a b ", "é中", "", "\0x", "\udc80"]
    ids += ["1", "01", "1.0", 7, np.int64(8), uuid.UUID(int=5)]
    store.upsert(ids, X[: len(ids)])
    assert ids_of(store.get(ids)) == ids_of(store.get(map(str, ids))) == [str(i) for i in ids]
    assert [store.search(x, 1)[0].id for x in X[: len(ids)]] == [str(i) for i in ids]
    assert store.delete([1, "7"]) == 2


@pytest.mark.parametrize("method", ["get", "delete"])
def test_one_string_is_not_a_list_of_ids(store, method):
    with pytest.raises(InvalidArgumentError, match="must be a list"):
        getattr(store, method)("abc")


def test_200_000_records_in_one_call(folder):
    count = 200_000
    ids = [f"id{i}" for i in range(count)]
    vectors = np.random.default_rng(0).normal(size=(count, 2))
    with Collection(folder, metric="l2") as store:
        with pytest.raises(InvalidArgumentError, match="vector 199999"):
            store.upsert(ids, np.vstack([vectors[1:], [np.inf, 0]]))
        assert store.count() == 0
        store.upsert(ids, vectors)
        assert ids_of(store.get(ids[::-1])) == ids[::-1]
        assert store.search(vectors[-1], 1)[0].id == ids[-1]
        assert store.delete(ids) == count
        assert store.search(vectors[0]) == []


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"dim": 9}, "dim=8, but dim=9"),
        ({"metric": "dot"}, "metric='l2', but metric='dot'"),
        ({"encoding": "lvq4"}, "encoding='lvq8', but encoding='lvq4'.*reconfigure"),
    ],
)
def test_stored_options_hold(folder, option, message):
    with Collection(folder, metric="l2", encoding="lvq8") as store:
        store.upsert(["a"], X[:1])
    before = digest(folder)
    with pytest.raises(InvalidArgumentError, match=message):
        Collection(folder, **option)
    assert digest(folder) == before
    with Collection(folder) as store:
        assert (store.metric, store.stats()["encoding"]) == ("l2", "lvq8")


def test_another_embedding_model_is_warned_of(folder):
    Collection(folder).close()
    Collection(folder, embedding_model="first").close()
    with pytest.warns(UserWarning, match="'first'.*'second'"):
        Collection(folder, embedding_model="second").close()


@pytest.mark.parametrize(
    "form",
    [
        lambda x: x.tolist(),
        lambda x: x.astype(int).tolist(),
        lambda x: x.astype("f8"),
        lambda x: x.astype("f2"),
        lambda x: x.astype(">f4"),
        lambda x: x.astype("i1"),
        lambda x: np.repeat(x, 2, axis=1)[:, ::2],
        np.asfortranarray,
        lambda x: (tuple(row) for row in x),
    ],
)
def test_any_form_of_vector_gives_what_float32_does(either_path, form):
    whole = X.round()
    plain, other = Collection(), Collection()
    plain.upsert(range(50), whole)
    other.upsert(range(50), form(whole))
    assert other.search(next(iter(form(whole)))) == plain.search(whole[0])


def test_zero_and_constant_vectors(store):
    store.upsert(range(50), X)
    before = store.search(X[0], 50)
    store.upsert(["zero", "constant"], [[0] * 8, [3] * 8])
    scores = {hit.id: hit.score for hit in store.search(X[0], 52)}
    assert scores.pop("zero") == 0
    assert scores.pop("constant") == pytest.approx(
        X[0].sum() / np.linalg.norm(X[0]) / 8**0.5, abs=2e-3
    )
    assert scores == {hit.id: hit.score for hit in before}
    assert [hit.score for hit in store.search([0] * 8, 3)] == [0, 0, 0]


def test_zero_beats_negative_cosines(store):
    store.upsert(["zero", *range(50)], np.vstack([np.zeros(8), np.abs(X)]))
    assert store.search([-1] * 8, 1)[0].id == "zero"


def test_json_metadata_comes_back_unchanged_and_unshared(store):
    metadata = {
        "id": 1,
        "text": None,
        "a.b": [1, 2.0, {"c": True}],
        '"': {"": 2**70},
        "$x": "\udc80",
    }
    store.upsert(["a"], X[:1], metadatas=[metadata])
    store.get()[0].metadata["a.b"].clear()
    assert repr(store.get()[0].metadata) == repr(store.search(X[0])[0].metadata) == repr(metadata)


def test_other_metadata_is_converted(store):
    pairs = [
        (datetime.date(2024, 5, 1), "2024-05-01"),
        (datetime.datetime(2024, 5, 1, 12, tzinfo=datetime.UTC), "2024-05-01T12:00:00+00:00"),
        (np.datetime64("2024-05-01T12:00:00.000000000"), "2024-05-01T12:00:00"),
        (np.int8(3), 3),
        (np.float32(0.5), 0.5),
        (np.bool_(True), True),
        (np.str_("s"), "s"),
        (np.arange(2), [0, 1]),
        ((1, (2,)), [1, [2]]),
        ({3, 1, 20}, [1, 3, 20]),
        (pathlib.PurePosixPath("a/b"), "a/b"),
        (uuid.UUID(int=0), "00000000-0000-0000-0000-000000000000"),
        (enum.StrEnum("Colour", "RED").RED, "red"),
        (float("nan"), None),
        (-np.inf, None),
    ]
    store.upsert(["a"], X[:1], metadatas=[{"v": [given for given, _ in pairs]}])
    assert repr(store.get()[0].metadata["v"]) == repr([stored for _, stored in pairs])


def test_text_from_pdf_extractors(store, reopen):
    texts = ["nul\0inside", "lone\ud800surrogate", "\ud83d\ude00", ""]
    store.upsert(range(4), X[:4], texts)
    store = reopen(store)
    assert [record.text for record in store.get(range(4))] == texts
    assert ids_of(store.search(text="inside")) == ["0"]
    assert store.search(text="surrogate\ud800")[0].text == texts[1]
    assert store.delete(range(4)) == 4


def test_sources_and_payloads_stay_apart_from_metadata(store):
    store.upsert(
        ["a", "b", "doc", "c"], X[:4], sources=["doc", "doc", None, "a"], payloads=[b"\0"] * 4
    )
    [record] = store.get(["a"])
    assert (record.source, record.payload, record.metadata) == ("doc", b"\0", {})
    assert store.delete(sources=["b"]) == 0
    assert store.delete(sources=["doc"]) == 3
    assert ids_of(store.get()) == ["c"]


def test_pages_cover_every_record_once(store):
    store.upsert(range(50), X, metadatas=[{"odd": i % 2} for i in range(50)])
    for filter in (None, {"odd": 1}):
        pages = [store.get(filter=filter, limit=7, offset=start) for start in range(0, 60, 7)]
        assert [record for page in pages for record in page] == store.get(filter=filter)
    assert sorted(map(int, ids_of(store.get(filter={"odd": 1})))) == list(range(1, 50, 2))
    assert ids_of(store.get([5, 99, 3, 4, 5, 1], filter={"odd": 1}, offset=1)) == ["3", "1"]


def test_stores_without_a_path_are_independent():
    first, second = Collection(), Collection()
    first.upsert(["a"], X[:1])
    assert (first.count(), second.count()) == (1, 0)

"""Filters, against a plain Python model and by example."""

import datetime
import fnmatch
import operator

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lvqstore import Collection, InvalidArgumentError
from lvqstore._filters import _column, _matching
from lvqstore._store import _sides
from support import apart, core, embeddings, ids_of, view_of

X = embeddings(40, 8)
ABSENT = object()
RANGES = {"$gt": operator.gt, "$gte": operator.ge, "$lt": operator.lt, "$lte": operator.le}


def same(a, b):
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(same, a, b))
    return isinstance(a, bool) == isinstance(b, bool) and a == b


def contains(value, item):
    if isinstance(value, str):
        return isinstance(item, str) and item in value
    return isinstance(value, list | dict) and any(same(held, item) for held in value)


def holds(value, name, operand):
    if name in RANGES:
        kinds = (str,) if isinstance(operand, str) else (int, float)
        return type(value) in kinds and RANGES[name](value, operand)
    if name in ("$like", "$ilike"):
        fold = str.lower if name == "$ilike" else str
        pattern = fold(operand).replace("%", "*").replace("_", "?")
        return isinstance(value, str) and fnmatch.fnmatchcase(fold(value), pattern)
    return {
        "$eq": lambda: same(value, operand),
        "$ne": lambda: not same(value, operand),
        "$in": lambda: any(same(value, item) for item in operand),
        "$nin": lambda: not any(same(value, item) for item in operand),
        "$between": lambda: holds(value, "$gte", operand[0]) and holds(value, "$lte", operand[1]),
        "$exists": lambda: (value is not ABSENT) == operand,
        "$is_empty": lambda: (value in (ABSENT, None, "", [])) == operand,
        "$contains": lambda: contains(value, operand),
        "$not_contains": lambda: not contains(value, operand),
        "$any": lambda: any(contains(value, item) for item in operand),
        "$all": lambda: value not in (ABSENT, None) and all(contains(value, i) for i in operand),
    }[name]()


def matches(metadata, filter):
    for key, spec in filter.items():
        if key in ("$and", "$or", "$not"):
            verdicts = [matches(metadata, part) for part in spec]
            passes = {"$and": all(verdicts), "$or": any(verdicts), "$not": not any(verdicts)}[key]
        else:
            value = metadata
            for step in [key] if key in metadata else key.split("."):
                value = value.get(step, ABSENT) if isinstance(value, dict) else ABSENT
            passes = all(holds(value, name, operand) for name, operand in spec.items())
        if not passes:
            return False
    return True


LONG = "x" * 40
ORDERED = st.sampled_from(
    [
        0,
        1,
        1.0,
        2.5,
        -3,
        2**60,
        2**60 + 1,
        2.0**60,
        10**400,
        "",
        "2",
        "ab",
        "aB",
        "é",
        LONG,
        LONG + "y",
    ]
)
SCALARS = ORDERED | st.sampled_from([True, False, None])
VALUES = SCALARS | st.lists(SCALARS, max_size=3)
METADATA = st.dictionaries(
    st.sampled_from(["a", "b", "a.b"]), VALUES | st.dictionaries(st.just("b"), VALUES), max_size=3
)
OPERATORS = st.one_of(
    st.tuples(st.sampled_from(["$eq", "$ne"]), VALUES),
    st.tuples(st.sampled_from(["$contains", "$not_contains"]), SCALARS),
    st.tuples(st.sampled_from(list(RANGES)), ORDERED),
    st.tuples(st.sampled_from(["$in", "$nin", "$any", "$all"]), st.lists(SCALARS, max_size=9)),
    st.tuples(st.just("$between"), st.tuples(ORDERED, ORDERED)),
    st.tuples(st.sampled_from(["$exists", "$is_empty"]), st.booleans()),
    st.tuples(st.sampled_from(["$like", "$ilike"]), st.text("abx%_", max_size=4)),
)
FILTERS = st.recursive(
    st.dictionaries(
        st.sampled_from(["a", "b", "a.b"]),
        st.lists(OPERATORS, min_size=1, max_size=2).map(dict),
        min_size=1,
        max_size=2,
    ),
    lambda inner: st.dictionaries(
        st.sampled_from(["$and", "$or", "$not"]),
        st.lists(inner, min_size=1, max_size=3),
        min_size=1,
    ),
    max_leaves=3,
)
STEPS = st.tuples(st.dictionaries(st.integers(0, 39), METADATA, min_size=4), FILTERS, st.booleans())


@pytest.fixture(params=["as a small store", "as a large store"])
def either_plan(request, monkeypatch):
    """As a large store: matches are listed wherever postings can, and else probed for."""
    if request.param == "as a large store":
        monkeypatch.setattr(_matching, "_LEAST_LISTED", 0)
        monkeypatch.setattr(_matching, "_LISTED_SHARE", 100)
        monkeypatch.setattr(_column, "_USES_BEFORE_SORTING", 0)
        monkeypatch.setattr(_sides, "_LEAST_PROBED_STORE", 0)
        monkeypatch.setattr(_sides, "_SLOTS_PER_PROBE", 0.1)


@settings(max_examples=80)
@given(st.lists(STEPS, min_size=2, max_size=5))
def test_records_writes_and_filters_agree_with_the_model(either_path, either_plan, steps):
    model, seen = {}, []
    with Collection() as store:
        for written, filter, delete in steps:
            store.upsert(list(written), X[list(written)], metadatas=written.values())
            model |= {str(i): metadata for i, metadata in written.items()}
            seen.append(filter)
            for tried in seen:
                expected = sorted(i for i in model if matches(model[i], tried))
                assert sorted(ids_of(store.get(filter=tried))) == expected
                assert sorted(ids_of(store.search(X[0], 40, filter=tried))) == expected
                assert len(store.search(X[0], 3, filter=tried)) == min(3, len(expected))
                assert store.count(tried) == len(expected)
            if delete:
                assert store.delete(filter=filter) == len(expected)
                model = {i: metadata for i, metadata in model.items() if i not in expected}
                core(store).consolidate()  # Their slots are now reused.


def matching(store, values, spec):
    store.upsert(
        range(len(values)),
        X[: len(values)],
        metadatas=[{} if v is ABSENT else {"v": v} for v in values],
    )
    return [
        values[i] for i in sorted(int(hit.id) for hit in store.search(X[0], 40, filter={"v": spec}))
    ]


MIXED = [1, 2.5, "2", True, None, 2**60 + 1, ABSENT]


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        (1.0, [1]),
        (True, [True]),
        (None, [None]),
        (2, []),
        (2**60, []),
        ([1, "2"], [1, "2"]),
        ({"$gt": 2**60}, [2**60 + 1]),
        ({"$gt": 0, "$lt": float("inf")}, [1, 2.5, 2**60 + 1]),
        ({"$gte": "1"}, ["2"]),
        ({"$neq": 1}, MIXED[1:]),
        ({"$nin": [1, 2.5]}, MIXED[2:]),
        ({"$not": {"$gt": 1}}, [1, "2", True, None, ABSENT]),
        (lambda value: value is None, [None]),
    ],
)
def test_mixed_types(store, either_plan, spec, expected):
    assert repr(matching(store, MIXED, spec)) == repr(expected)


def test_dates(store, either_plan):
    day, noon = datetime.date(2024, 5, 1), datetime.datetime(2024, 5, 1, 12)
    tokyo = datetime.datetime.fromisoformat("2024-05-01T20:00:00+09:00")  # 11:00 UTC
    values = [day, noon, tokyo, "2024-05-02", "2024-99-99", 2024, [day]]
    assert matching(store, values, day) == [day, noon, tokyo]
    assert matching(store, values, {"$gt": day}) == ["2024-05-02"]
    assert matching(store, values, {"$lt": noon}) == [day, tokyo]
    assert matching(store, values, {"$eq": tokyo.astimezone(datetime.UTC)}) == [tokyo]
    assert matching(store, values, {"$contains": day}) == [[day]]


def test_like_escapes_and_never_backtracks_for_long(store):
    values = ["50%", "50x", "a.c", "abc", "a" * 5000]
    assert matching(store, values, {"$like": r"50\%"}) == ["50%"]
    assert matching(store, values, {"$like": "a.c"}) == ["a.c"]
    assert matching(store, values, {"$like": "%a" * 40 + "%b"}) == []


def test_paths_own_fields_and_functions(store, either_plan):
    metadatas = [{"a": {"b": 1}}, {"a.b": 1}, {"$id": 1}]
    store.upsert([0, 1, 2], X[:3], ["x", "y", "z"], metadatas, sources=["s", None, "t"])
    for filter, expected in [
        ({"a.b": 1}, "01"),
        ({("a", "b"): 1}, "0"),
        ({("a.b",): 1}, "1"),
        ({("$id",): 1}, "2"),
        ({"$id": [1, "2"]}, "12"),
        ({"$source": {"$ne": "s"}}, "12"),
        ({"$not": {"a.b": 1}}, "2"),
        (lambda metadata: "a" in metadata, "0"),
        (lambda document: document.page_content == "y" and document.metadata["a.b"], "1"),
        ({"$or": [lambda record: record.id == "2", {"$source": "s"}]}, "02"),
    ]:
        assert sorted(ids_of(store.get(filter=filter))) == list(expected)
        assert sorted(ids_of(store.search(X[0], filter=filter))) == list(expected)


def doubled(depth):
    return {"$and": [doubled(depth - 1)] * 2} if depth else {}


def nested(depth):
    return {"$not": nested(depth - 1)} if depth else {"a": 1}


@pytest.mark.parametrize(
    ("filter", "message"),
    [
        ({"a": {"$gtt": 1}}, r"'\$gtt'.*\$eq, \$ne"),
        ({"a": {"gt": 1}}, r"'gt'.*\$gt"),
        ({"$nor": []}, r"\$and, \$or, \$not"),
        ({"$or": {"a": 1}}, "list of filters"),
        ({"$not": []}, "list of filters"),
        ({"$or": [{"a": 1}] * 32_769}, "more than 32,768 conditions"),
        ({"a": {"$all": list(range(32_769))}}, "more than 32,768 conditions"),
        (doubled(60), "more than 32,768 conditions"),
        ({"a": {}}, "no operator"),
        ({"a": {"$in": "abc"}}, "needs a list"),
        ({"a": {"$gt": None}}, "number, string or date"),
        ({"a": {"$between": [1]}}, "low, high"),
        ({"a": {"$exists": "yes"}}, "True or False"),
        ({"a": object()}, "operand for 'a'"),
        ("a = 1", "dict or a function"),
        (nested(65), "64 levels"),
    ],
)
def test_bad_filters_are_refused_even_by_an_empty_store(store, filter, message):
    for call in (store.count, lambda filter: store.search(X[0], filter=filter), store.delete):
        with pytest.raises(InvalidArgumentError, match=message):
            call(filter=filter)


def test_empty_lists_of_filters(store, either_plan):
    store.upsert(range(3), X[:3], metadatas=[{"a": 1}, {"a": 2}, {}])
    everything, nothing = {"$and": []}, {"$or": []}
    assert [len(store.search(X[0], filter=f)) for f in (everything, nothing)] == [3, 0]
    assert store.count({"$or": [nothing, {"a": 1}], **everything}) == 1
    assert store.delete(filter=nothing) == 0
    for filter in (everything, {"$not": nothing}, {"$not": {"a": 1, **nothing}}):
        with pytest.raises(InvalidArgumentError, match=r"clear\(\)"):
            store.delete(filter=filter)


def test_a_function_of_a_value_sees_only_live_records(folder, either_path, either_plan):
    store, other, seen = Collection(folder), apart(folder), set()
    store.upsert(range(4), X[:4], metadatas=[{"v": v} for v in (1, "deleted", "replaced", "far")])
    assert store.count({"v": 1}) == 1
    store.delete([1])
    store.upsert([2], X[:1], metadatas=[{"v": 2}])
    other.delete([3])
    filter = {"v": lambda value: seen.add(value) or value > 1}
    assert ids_of(store.search(X[0], filter=filter)) == ids_of(store.get(filter=filter)) == ["2"]
    assert (store.delete(filter=filter), seen) == (1, {1, 2})


def test_a_function_beside_a_condition_is_asked_only_of_its_matches(either_path, either_plan):
    store, asked = Collection(), []
    store.upsert(range(40), X, metadatas=[{"a": i % 4} for i in range(40)])
    filter = {"$and": [lambda record: asked.append(record.id) or int(record.id) > 20, {"a": 1}]}
    assert ids_of(store.get(filter=filter)) == ["21", "25", "29", "33", "37"]
    assert asked == [str(i) for i in range(1, 40, 4)]


def test_the_deepest_filter_allowed(store, either_plan):
    store.upsert([0], X[:1], metadatas=[{"a": 1}])
    filter = {"a": 1}
    for _ in range(64):
        filter = {"$or": [filter, {"b": 1}], "a": 1}
    assert store.count(filter) == store.count(nested(64)) == 1


def test_columns_stay_bounded_under_ever_new_values():
    store = Collection()
    for step in range(100):
        store.upsert(range(40), X, metadatas=[{"n": 40 * step + i} for i in range(40)])
        assert ids_of(store.get(filter={"n": 40 * step})) == ["0"]
        assert view_of(store).columns._columns["n"].distinct < 1200

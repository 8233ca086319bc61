"""Stores that keep their vectors as float16 or int8, and narrowing one that does not yet."""

import os
import pickle
from itertools import count

import numpy as np
import pytest

from lvqstore import Collection, InvalidArgumentError, _native
from lvqstore._cli import main
from lvqstore._cli._check import find_problems
from lvqstore._storage import _vector_table
from lvqstore._store import _reads
from lvqstore._upkeep import _tasks
from lvqstore._vectors._originals import narrowed, packed
from support import (
    METRICS,
    apart,
    digest,
    embeddings,
    ids_of,
    owner,
    recall,
    run_forked,
    search_all,
    step_upkeep,
    true_scores,
    unit,
    vectors_in,
    view_of,
)

NARROW = ["float16", "int8"]
X = embeddings(600, 96)
LARGEST = np.finfo("f4").max


def size_of(folder):
    return sum(file.stat().st_size for file in folder.iterdir())


def awkward(dim):
    random = np.random.default_rng(dim)
    normal = random.normal(size=(40, dim))
    edges = [2.0**-8, 2.0**-8 * (1 - 2.0**-13), 65_504, 65_520, 65_535, 2.0**16, 1e15, LARGEST]
    rows = [normal * 10.0**power for power in (-44, -40, -9, -3, 0, 4, 5, 14, 37)]
    rows += [normal / np.abs(normal).max(axis=1, keepdims=True) * edge for edge in edges]
    rows += [normal * 10 ** random.uniform(-20, 20, normal.shape), np.round(normal)]
    return np.vstack([*rows, np.zeros(dim), np.full(dim, -0.3)]).astype("f4")


@pytest.mark.parametrize("kind", NARROW)
@pytest.mark.parametrize("dim", [1, 2, 5, 10, 11, 12, 97, 768, 32_768])
def test_narrowing_keeps_every_direction_and_limit_and_is_final(kind, dim):
    vectors = awkward(dim)[:: 1 + dim // 1_000]
    kept, back = narrowed(vectors, kind), np.empty_like(vectors)
    assert narrowed(kept, kind).tobytes() == kept.tobytes()
    assert _native.unpack_vectors(packed(kept, kind), back) is None
    assert back.tobytes() == kept.tobytes()
    largest = np.abs(vectors).max(axis=1, keepdims=True).astype(float)
    share = {"float16": 2.0**-10, "int8": 1 / 253.9}[kind]
    assert (np.abs(kept - vectors.astype(float)) <= share * largest + 2.0**-150).all()
    assert (np.abs(kept) <= np.maximum(largest, 65_504)).all()


def test_float16_is_numpys_within_its_range():
    vectors = unit(embeddings(500, 768))
    assert narrowed(vectors, "float16").tobytes() == vectors.astype("f2").astype("f4").tobytes()


def test_damaged_int8_rows_are_refused():
    [row], out = packed(X[:1], "int8"), np.empty_like(X[:1])
    for wrong in (row[:-1], row + b"\0", row[:8] + b"\xff\xff" + row[10:]):
        assert _native.unpack_vectors([wrong], out) == 0


@pytest.mark.parametrize("kind", NARROW)
def test_copies_never_change_a_vector(kind, folder, tmp_path, either_path):
    given = X.copy()
    with Collection(folder, originals=kind) as store:
        store.upsert(range(len(X)), given)
        kept = vectors_in(store)
        assert np.array_equal(given, X)
        assert 0 < np.abs(kept - X).max() < np.abs(X).max() / 250
        for _ in range(100):
            store.upsert([599], [store.get([599], vectors=True)[0].vector])
        assert np.array_equal(vectors_in(store), kept)
        for own in (kind, "float32"):
            (copy := Collection(originals=own)).copy_from(store)
            assert np.array_equal(vectors_in(pickle.loads(pickle.dumps(copy))), kept)
    for name in ("file.jsonl", "file.parquet"):
        assert main(["export", str(folder), str(tmp_path / name)]) == 0
        assert main(["import", str(tmp_path / f"{name} store"), str(tmp_path / name)]) == 0
        with Collection(tmp_path / f"{name} store") as store:
            assert store.stats()["originals"] == kind
            assert np.array_equal(vectors_in(store), kept)
    assert find_problems(folder) == []


@pytest.mark.parametrize("kind", NARROW)
@pytest.mark.parametrize("metric", METRICS)
def test_scores_are_those_of_what_is_kept(kind, metric, either_path):
    store = Collection(originals=kind, metric=metric)
    store.upsert(range(len(X)), X * np.random.default_rng(0).lognormal(0, 0.3, (len(X), 1)))
    kept = vectors_in(store)
    for query, truth in zip(kept[:40], true_scores(kept, kept[:40], metric), strict=True):
        hits = store.search(query)
        scores = [hit.score for hit in hits]
        slack = (0.01 if either_path == "graph" else 1e-5) * np.abs(truth).max()
        assert scores == pytest.approx([truth[int(hit.id)] for hit in hits], abs=slack)
        assert scores == sorted(scores, reverse=True)
        assert metric != "cosine" or scores[0] <= 1
        assert [ids_of(hits)] == [ids_of(each) for each in store.search_many([query])]


@pytest.mark.parametrize("kind", NARROW)
def test_values_beyond_float16(kind):
    store = Collection(originals=kind)
    store.upsert(["tiny", "huge", "zero"], [[1e-9, 2e-9], [3e38, -1e38], [0, 0]])
    hits = store.search([1, 2])
    assert ids_of(hits) == ["tiny", "huge", "zero"]
    assert [hit.score for hit in hits] == pytest.approx([1, 0.1414, 0], abs=1e-3)
    store = Collection(originals=kind, metric="dot")
    store.upsert(["a", "limit"], [[300, 300], [-1e15, -1e15]])
    assert store.search([300, 300])[0].score == 180_000
    with pytest.raises(InvalidArgumentError, match="vector 1 contains NaN"):
        store.upsert(["b", "c"], [[1, 2], [np.nan, 2]])


def dominated(count, seed, is_constant):
    """One component is twenty times the others."""
    rows = np.random.default_rng(seed).normal(size=(count, 128))
    rows[:, 7] = 20 if is_constant else 20 * rows[:, 7]
    return rows.astype("f4")


def of_unequal_lengths(count, seed):
    lengths = np.random.default_rng(seed).lognormal(0, 0.7, (count, 1))
    return (embeddings(count, 128, seed) * lengths).astype("f4")


@pytest.mark.parametrize(
    ("metric", "make"),
    [
        ("cosine", lambda count, seed: dominated(count, seed, True)),
        ("cosine", lambda count, seed: dominated(count, seed, False)),
        ("l2", lambda count, seed: dominated(count, seed, False)),
        ("dot", of_unequal_lengths),
    ],
)
def test_int8_keeps_its_recall_also_when_rebuilt(metric, make, folder):
    def check():
        with Collection(folder) as store:
            store.consolidate()
            assert (store.stats()["graph"], store.stats()["encoding"]) == (True, "lvq4x4")
            assert recall(search_all(store, queries), base, queries, metric) >= 0.97

    base, queries = make(3_000, 0), make(150, 1)
    with Collection(folder, originals="int8", metric=metric) as store:
        store.upsert(range(len(base)), base)
    check()
    (folder / "index.lvq").unlink()
    with pytest.warns(RuntimeWarning, match="rebuilding the index"):
        check()


def test_most_searches_of_int8_read_few_originals(graph, monkeypatch):
    store, read, originals = Collection(originals="int8"), [], _reads.originals
    store.upsert(range(len(X)), X)
    monkeypatch.setattr(
        _reads, "originals", lambda v, keys: read.extend(keys) or originals(v, keys)
    )
    search_all(store, embeddings(100, 96, seed=1))
    assert 0 < len(read) < 300


@pytest.mark.parametrize(("kind", "share"), [("float16", 0.47), ("int8", 0.29)])
def test_narrowing_gives_the_space_back(kind, share, folder, tmp_path):
    vectors = unit(embeddings(3_000, 768))
    for path, first in ((folder, "float32"), (tmp_path / "new", kind)):
        with Collection(path, originals=first) as store:
            store.upsert(range(len(vectors)), vectors)
            store.reconfigure(originals=kind)
            assert np.array_equal(vectors_in(store), narrowed(vectors, kind))
        assert (path / "records.sqlite").stat().st_size < share * vectors.nbytes + 2**18
        assert find_problems(path) == []
    assert size_of(folder) <= 1.01 * size_of(tmp_path / "new")


def test_an_encoding_that_was_asked_for_stands():
    assert Collection(originals="int8", encoding="lvq4x8").stats()["encoding"] == "lvq4x8"
    store = Collection(encoding="float32")
    store.reconfigure(originals="int8")
    assert store.stats()["encoding"] == "float32"


def test_widening_is_refused(folder):
    with Collection(folder, originals="int8") as store:
        store.upsert(["a"], X[:1], ["Häuser"])
    before = digest(folder)
    with pytest.raises(InvalidArgumentError, match=r"originals='int8'.*are gone"):
        Collection(folder, originals="float16")
    with Collection(folder) as store, pytest.raises(InvalidArgumentError, match="be widened"):
        store.reconfigure(originals="float32", language="german")
    assert main(["rebuild", str(folder), "--originals", "float16"]) == 2
    assert digest(folder) == before
    with Collection(folder) as store:
        store.clear()
        store.reconfigure(originals="float32")
        store.upsert(["a"], X[:1])
        assert np.array_equal(vectors_in(store), X[:1])
        assert store.stats()["encoding"] == "lvq4x8"
    with pytest.raises(InvalidArgumentError, match="originals must be"):
        Collection(originals="int4")


def _narrow_until(step, folder, kind):
    """Die before that task, or that batch of vectors, of the narrowing."""
    steps, _vector_table._chunk_rows = count(), lambda _: 250

    def dying(work):
        return lambda *arguments: os._exit(0) if next(steps) == step else work(*arguments)

    _tasks.run, _vector_table.insert = dying(_tasks.run), dying(_vector_table.insert)
    Collection(folder).reconfigure(originals=kind)
    (folder.parent / "finished").touch()


@pytest.mark.posix("fork")
@pytest.mark.parametrize(("kind", "dim"), [("float16", 2), ("int8", 2), ("int8", 96)])
def test_a_kill_at_any_step_of_narrowing(kind, dim, tmp_path, either_path, no_upkeep):
    vectors = np.ascontiguousarray(X[:, :dim])
    kept = narrowed(vectors, kind)
    for step in count():
        with Collection(folder := tmp_path / str(step)) as store:
            store.upsert(range(len(vectors)), vectors)
        run_forked(_narrow_until, step, folder, kind)
        assert find_problems(folder) == []
        with Collection(folder, read_only=True) as store:
            assert np.array_equal(vectors_in(store), kept)
        with Collection(folder) as store:
            store.upsert([599], vectors[599:])
            store.reconfigure(originals=kind)
            assert np.array_equal(vectors_in(store), kept)
            assert owner(store).connections.run(_vector_table.is_packed)
            assert view_of(store).encoded_from == kind
        assert find_problems(folder) == []
        if (tmp_path / "finished").exists():
            break
    assert step >= 6


def test_another_process_follows_a_narrowing(folder, graph, stepped):
    store = Collection(folder)
    store.upsert(range(500), X[:500])
    other = apart(folder)
    store.reconfigure(originals="int8")
    other.upsert(range(500, 600), X[500:])
    assert np.array_equal(vectors_in(other), narrowed(X, "int8"))
    step_upkeep(other, 3)
    assert view_of(other).is_encoded_for(view_of(store).settings)
    assert [hits[0] for hits in search_all(other, X[::50], 1)] == list(map(str, range(0, 600, 50)))


def test_the_command_narrows(folder, tmp_path, graph):
    with Collection(folder) as store:
        store.upsert(range(len(X)), X)
    main(["export", str(folder), file := str(tmp_path / "file")])
    assert main(["import", str(tmp_path / "new"), file, "--originals", "int8"]) == 0
    assert main(["import", str(folder), file, "--originals", "int8"]) == 2
    assert main(["rebuild", str(folder), "--originals", "int8"]) == 0
    for path in (folder, tmp_path / "new"):
        with Collection(path, originals="int8", encoding="lvq4x4") as store:
            assert np.array_equal(vectors_in(store), narrowed(X, "int8"))
        assert find_problems(path) == []

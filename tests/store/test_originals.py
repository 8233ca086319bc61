"""The original vectors come back bit for bit, from less disk than their floats would take."""

import shutil

import numpy as np
import pytest

from lvqstore import Collection, _native
from lvqstore._collection import handle_of
from lvqstore._storage import _vector_table
from support import ROOT, owner, unit

RANDOM = np.random.default_rng(0)
KINDS = {
    "embedding": lambda shape: unit(RANDOM.normal(size=shape)),
    "float16": lambda shape: RANDOM.normal(size=shape).astype("f2"),
    "pixels": lambda shape: RANDOM.integers(256, size=shape) * (RANDOM.random(shape) < 0.5),
    "zeros": lambda shape: np.zeros(shape) * RANDOM.choice([-1, 1], shape),
    "tiny": lambda shape: RANDOM.normal(size=shape) * 1e-39,
    "any bits": lambda shape: RANDOM.integers(2**32, size=shape, dtype="u4").view("f4"),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dim", [1, 2, 7, 8, 9, 97, 1536, 32_768])
def test_packing_loses_nothing(kind, dim):
    vectors = np.asarray(KINDS[kind]((20, dim)), np.float32)
    packed, back = _native.pack_vectors(vectors, False), np.empty_like(vectors)
    assert _native.unpack_vectors(packed, back) is None
    assert back.tobytes() == vectors.tobytes()
    assert max(map(len, packed)) <= 4 * dim
    for wrong in (packed[1][:-1], packed[1] + b"12345", b""):
        assert _native.unpack_vectors([packed[0], wrong], back[:2]) == 1 or len(wrong) == 4 * dim


@pytest.mark.parametrize("dim", [384, 768, 1024, 1536, 3072, 8192])
def test_the_database_is_smaller_than_the_floats(folder, no_upkeep, dim):
    vectors = KINDS["embedding"]((3_000_000 // dim, dim)).astype("f4")
    with Collection(folder, encoding="lvq4") as store:
        store.upsert(range(len(vectors)), vectors)
        store.upsert([3], vectors[3:4])
        back = store.get(range(len(vectors)), vectors=True)
        assert np.array([record.vector for record in back]).tobytes() == vectors.tobytes()
        owner(store).writer.empty_log(handle_of(store).access)
        assert (folder / "records.sqlite").stat().st_size < 0.95 * vectors.nbytes
        store.clear()
        tails = owner(store).connections.run(
            lambda c: c.execute("SELECT * FROM vector_tails").fetchall()
        )
        assert tails == []


def test_consolidate_packs_the_vectors_of_format_1(folder, monkeypatch):
    shutil.copytree(ROOT / "tests/formats/1/store", folder)
    monkeypatch.setattr(_vector_table, "_chunk_rows", lambda _: 7)
    sizes = "SELECT max(length(vector)) FROM vectors"
    with Collection(folder) as store:
        before = [record.vector.tobytes() for record in store.get(vectors=True)]
        assert owner(store).connections.run(lambda c: c.execute(sizes).get) == 36
        store.consolidate()
        assert owner(store).connections.run(lambda c: c.execute(sizes).get) < 30
        assert owner(store).connections.run(_vector_table.is_packed)
        assert [record.vector.tobytes() for record in store.get(vectors=True)] == before

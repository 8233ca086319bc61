"""What each released format version wrote still opens, whole. Never rewrite those folders.

When a format changes, running this file with a NAME writes a new one. It needs
PYTHONPATH=tests:tests/adapters:tests/cli.
"""

import gzip
import pickle
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pytest
import test_whole_folder
from llama_index.core.schema import NodeRelationship, RelatedNodeInfo, TextNode
from llama_index.vector_stores.lvq import LVQVectorStore

from langchain_lvq import LVQVectorStore as LangChainStore
from lvqstore import Collection, Index, _process
from lvqstore._cli import main
from lvqstore._cli._check import find_problems
from lvqstore._upkeep import Task
from lvqstore._vectors import _index_options
from support import core, ids_of, owner, run_tasks, save_snapshot, set_limits, writing

HERE = Path(__file__).parent
VERSIONS = sorted(path.parent for path in HERE.glob("*/store"))
VECTORS = ((np.arange(1, 41)[:, None] * np.arange(2, 11) ** 2) % 41 - 20).astype("f4")
TEXTS = [f"Café {i} 東京\0\udc80" for i in range(40)]
METADATAS = [{"n": i, "nested": {"big": [2**70, None]}} for i in range(40)]
NODE = TextNode(
    id_="node",
    text="A node",
    metadata={"file": "a.md"},
    embedding=VECTORS[9].tolist(),
    excluded_llm_metadata_keys=["file"],
    relationships={
        NodeRelationship.SOURCE: RelatedNodeInfo(node_id="a", metadata={"file": "a.md"})
    },
)
WIDE = np.tile(np.random.RandomState(0).normal(size=(1100, 16)), 32).astype("f4")


def write(version):
    """The store has a twin, deleted and unlinked nodes, unread texts, and unsaved commits."""
    set_limits(exact_below=0)
    _process.current().background = False
    store = Collection(version / "store", metric="l2", means=2, embedding_model="model")
    store.upsert(range(30), VECTORS[:30], TEXTS[:30], METADATAS[:30])
    LVQVectorStore(collection=store).add([NODE])
    store.delete([0, 1])
    save_snapshot(store)
    store.upsert(range(30, 35), VECTORS[30:35], TEXTS[30:35], METADATAS[30:35])
    run_tasks(store, Task.SAVE, Task.RECORD)
    store.upsert(range(35, 40), VECTORS[35:], TEXTS[35:], METADATAS[35:])
    store.delete([2])
    owner(store).connections.close()  # Not the handle, which would save the snapshot.
    for encoding in _index_options.ENCODINGS:
        index = Index(9, encoding=encoding, degree=8, exact_below=0)
        index.add(VECTORS[:12], range(12))
        index.save(version / f"{encoding}.lvq")
    index = Index(512, metric="dot", degree=8)
    index._core.train(WIDE)
    index.add(WIDE[:40], range(40))
    index.save(version / "guided.lvq")
    with tempfile.TemporaryDirectory() as folder:
        test_whole_folder.fill(folder)
        main(["export", folder, str(version / "folder.jsonl")])
        main(["backup", folder, str(version / "folder")])


def write_updated(folder):
    """Its snapshot holds the first update, in a column and in the words; but not the second."""
    _process.current().background = False
    store = Collection(folder, keyword_fields=["title"])
    store.upsert(range(9), VECTORS[:9], metadatas=[{"title": "first"}] * 9)
    store.search(text="first", filter={"title": "first"})
    store.update([1, 2, 3], metadata={"title": "second"})
    save_snapshot(store)
    store.update([3, 4], metadata={"title": "third"})
    owner(store).connections.close()


def write_narrowed(folder):
    """Rows of float16, then of int8. Its narrowing to int8 has rewritten no row, and no code."""
    _process.current().background = False
    store = Collection(folder, originals="float16")
    store.upsert(range(3), WIDE[:3, :40])
    save_snapshot(store)
    with writing(store) as transaction:
        transaction.reconfigure({"originals": "int8"})
    store.upsert(range(3, 6), WIDE[3:6, :40])
    owner(store).connections.close()


def test_a_store_of_version_3_with_narrow_originals(folder):
    shutil.copytree(HERE / "3/narrowed-store", folder)
    assert find_problems(folder) == []
    with warnings.catch_warnings(action="error"), Collection(folder, originals="int8") as store:
        kept = [record.vector for record in store.get(vectors=True)]
        np.testing.assert_allclose(kept, WIDE[:6, :40], atol=0.01)
        store.consolidate()
        assert np.array_equal([record.vector for record in store.get(vectors=True)], kept)


def test_an_export_of_version_3_as_parquet(folder):
    assert main(["import", str(folder), str(HERE / "3/narrowed.parquet")]) == 0
    with Collection(folder, originals="int8") as store:
        kept = [record.vector for record in store.get(vectors=True)]
        np.testing.assert_allclose(kept, WIDE[:6, :40], atol=0.01)


def test_a_store_of_version_3_with_updates(folder):
    shutil.copytree(HERE / "3/updated-store", folder)
    with warnings.catch_warnings(action="error"), Collection(folder) as store:
        for title, ids in {"first": "05678", "second": "12", "third": "34"}.items():
            assert ids_of(store.get(filter={"title": title})) == list(ids)
            assert sorted(ids_of(store.search(text=title))) == list(ids)
    assert find_problems(folder) == []


def test_there_is_a_version():
    assert VERSIONS


@pytest.mark.parametrize("version", VERSIONS, ids=lambda path: path.name)
def test_the_store_opens_whole_and_takes_writes(version, folder):
    shutil.copytree(version / "store", folder)
    with (
        warnings.catch_warnings(action="error"),
        Collection(folder, embedding_model="model") as store,
    ):
        records = store.get(range(40), vectors=True)
        assert [(r.text, r.metadata) for r in records] == list(zip(TEXTS, METADATAS, strict=True))[
            3:
        ]
        assert np.array_equal([record.vector for record in records], VECTORS[3:])
        assert (store.metric, store.stats()["graph"]) == ("l2", True)
        for row in range(10, 40):
            [hit] = store.search(VECTORS[row], 1)
            assert (hit.id, hit.score) == (str(row), pytest.approx(0, abs=0.05))
        assert {hit.id for hit in store.search(VECTORS[9], 2)} == {"9", "node"}
        assert LVQVectorStore(collection=store).get_nodes(["node"]) == [NODE]
        assert store.update([39], metadata={"n": 0}) == store.update([3], metadata={"n": 99}) == 1
        assert store.delete(filter={"n": {"$lt": 30}}) == 27
        assert len(store.search(text="cafe", k=99)) == len(store.search(text="東京", k=99)) == 10
    assert find_problems(folder) == []


@pytest.mark.parametrize("encoding", _index_options.ENCODINGS)
@pytest.mark.parametrize("version", VERSIONS, ids=lambda path: path.name)
def test_the_saved_indexes_load(version, encoding):
    index = Index.load(version / f"{encoding}.lvq")
    units = VECTORS[:12] / np.linalg.norm(VECTORS[:12], axis=1, keepdims=True)
    np.testing.assert_allclose(index.reconstruct(range(12)), units, atol=0.06)
    assert index.search(VECTORS[:12], 1)[0][:, 0].tolist() == list(range(12))


def test_an_index_with_a_guide_and_edges_for_inner_products():
    index = Index.load(HERE / "2/guided.lvq")
    assert (index._core.stats().components, index._core.stats().has_plain_edges) == (104, False)
    index.add(WIDE[40:200], range(40, 200))
    best = (WIDE[200:220] @ WIDE[:200].T).argmax(axis=1)
    assert index.search(WIDE[200:220], 1, window=40)[0][:, 0].tolist() == best.tolist()


def test_a_dot_store_of_version_1_gets_new_edges(folder):
    """It holds VECTORS, each times its row's number from 1."""
    shutil.copytree(HERE / "1/dot-store", folder)
    with Collection(folder) as store:
        assert core(store).stats().has_plain_edges
        before = store.search(VECTORS[3], 5)
        store.consolidate()
        assert not core(store).stats().has_plain_edges
        assert ids_of(store.search(VECTORS[3], 5)) == ids_of(before)


def test_an_export_of_version_3(folder, tmp_path):
    assert main(["import", str(folder), str(HERE / "3/options.jsonl")]) == 0
    with Collection(folder) as store:
        assert (store.stats()["alpha"], ids_of(store.search(text="pump"))) == (0.7, ["a"])
    main(["export", str(folder), str(tmp_path / "again")])
    assert (tmp_path / "again").read_text().startswith('{"lvqstore":3,')


def test_a_pickle_of_a_collection_in_memory():
    """Of three records, with a graph: 1, 2 and 3 as rows of VECTORS, TEXTS and METADATAS."""
    store = pickle.loads(gzip.decompress((HERE / "pickles/in-memory-1.pickle.gz").read_bytes()))
    assert [(r.text, r.metadata) for r in store.get()] == [
        (TEXTS[i], METADATAS[i]) for i in (1, 2, 3)
    ]
    assert (store.search(VECTORS[2], 1)[0].id, store.stats()["graph"]) == ("2", True)


def test_a_pickle_of_a_langchain_store_reopens_its_folder(folder, monkeypatch):
    """Its path is `.`, and it has no model."""
    shutil.copytree(HERE / "1/store", folder)
    monkeypatch.chdir(folder)
    store = pickle.loads((HERE / "pickles/langchain-1.pickle").read_bytes())
    assert store.similarity_search_by_vector(VECTORS[20], 1, where={"n": 20})[0].id == "20"


@pytest.mark.parametrize(
    ("name", "place"), [("notes_1", "notes_1"), ("My.Notes", "my_notes+f2d362cd94ab658f")]
)
def test_named_collections_are_found_where_they_were_put(folder, name, place):
    shutil.copytree(HERE / "1/store", folder / "collections" / place)
    assert LangChainStore(persist_directory=folder, collection_name=name).collection.count() == 38


if __name__ == "__main__":
    write_updated(HERE / sys.argv[1] / "updated-store")
    write_narrowed(HERE / sys.argv[1] / "narrowed-store")
    write(HERE / sys.argv[1])

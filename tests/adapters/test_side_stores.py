"""The byte store and the record manager; and what every side store promises."""

import pickle
import random
import shutil
import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from fakes import WordEmbeddings
from langchain_classic.embeddings import CacheBackedEmbeddings
from langchain_classic.indexes import SQLRecordManager
from langchain_core.documents import Document
from langchain_core.indexing import aindex, index
from langchain_tests.integration_tests import BaseStoreAsyncTests, BaseStoreSyncTests

from langchain_lvq import LVQByteStore, LVQRecordManager, LVQVectorStore
from lvqstore import ClosedError, Collection, CorruptionError, InvalidArgumentError, StorageError
from lvqstore.adapters import from_json, to_json
from support import ROOT, digest, run_forked

DOCUMENTS = [Document(f"text {n}", metadata={"source": f"file {n % 3}"}) for n in range(9)]
HOW = {"source_id_key": "source", "key_encoder": "sha256"}


class TestSync(BaseStoreSyncTests):
    @pytest.fixture
    def kv_store(self, folder):
        return LVQByteStore(folder)

    @pytest.fixture
    def three_values(self):
        return b"one", b"", b"\xff\0"


class TestAsync(BaseStoreAsyncTests):
    @pytest.fixture
    async def kv_store(self, folder):
        return LVQByteStore(folder)

    @pytest.fixture
    def three_values(self):
        return b"one", b"", b"\xff\0"


def test_keys_and_prefixes_are_plain_text(folder):
    keys = ["", "a", "a\0", "a%", "a_", "a\\", "A", "é", "\udc80", "\U0010ffff", "' OR 1 --"]
    keys += [f"n{n}" for n in range(2_500)]
    store, other = LVQByteStore(folder), LVQByteStore(folder, namespace="default\udc80")
    store.mset([(key, repr(key).encode()) for key in keys])
    assert store.mget([*keys, "b", "a"]) == [*(repr(k).encode() for k in keys), None, b"'a'"]
    for prefix in [*keys[:11], "n", "n1"]:
        assert list(store.yield_keys(prefix=prefix)) == sorted(
            k for k in keys if k.startswith(prefix)
        )
    assert list(other.yield_keys()) == []


@pytest.mark.parametrize(
    ("pair", "message"),
    [
        ((1, b""), "key 1 must be"),
        (("k", "text"), "must be bytes"),
        (("k", DOCUMENTS[0]), "byte_store="),
    ],
)
def test_a_bad_pair_stores_nothing(folder, pair, message):
    with pytest.raises(InvalidArgumentError, match=message):
        LVQByteStore(folder).mset([("good", b""), pair])
    assert LVQByteStore(folder).mget(["good"]) == [None]


@pytest.mark.parametrize(
    ("options", "metric"),
    [
        ({"metric": "dot", "dim": 64}, "dot"),
        ({"embedding_function": WordEmbeddings()}, "l2"),
        ({}, "cosine"),
    ],
)
def test_a_side_store_that_comes_first_decides_no_option(folder, options, metric):
    model, cache = WordEmbeddings(), LVQByteStore(folder, namespace="cache")
    cache.mset([("early", b"1")])
    early = pickle.loads(pickle.dumps(cache))
    assert Collection(folder, read_only=True, metric="l2").count() == 0
    cached = CacheBackedEmbeddings.from_bytes_store(model, cache, key_encoder="sha256")
    given = (
        {"embedding_function": cached} if "embedding_function" in options else {"embedding": cached}
    )
    store = LVQVectorStore(path=folder, **options | given)
    for _ in range(2):
        store.add_texts(["owls"], ids=["a"])
    assert (store.collection.metric, len(model.calls)) == (metric, 1)
    assert early.mget(["early"]) == [b"1"]
    with pytest.raises(InvalidArgumentError, match="encoding"):
        Collection(folder, encoding="lvq8")


def test_read_only_closed_and_in_format_1(folder):
    shutil.copytree(ROOT / "tests/formats/1/store", folder)
    before = digest(folder)
    with LVQByteStore(folder, read_only=True) as reader:
        assert (reader.mget(["a"]), list(reader.yield_keys())) == ([None], [])
        with pytest.raises(StorageError, match="read_only"):
            reader.mset([("a", b"")])
        assert {name: digest(folder)[name] for name in before} == before
        LVQByteStore(folder).mset([("a", b"1")])
        assert reader.mget(["a"]) == [b"1"]
    with pytest.raises(ClosedError):
        reader.mget(["a"])


def test_threads_and_forks_see_whole_batches(folder):
    store, keys = LVQByteStore(folder, sync=False), [str(n) for n in range(1_200)]

    def work(name):
        for turn in range(10):
            store.mset([(key, f"{name} {turn}".encode()) for key in keys])
            assert len(set(store.mget(keys))) == 1

    with ThreadPoolExecutor(3) as pool:
        jobs = [pool.submit(work, n) for n in range(3)]
        run_forked(work, "child")
        for job in jobs:
            job.result()


def test_consolidating_erases_old_values(folder):
    store = LVQByteStore(folder)
    store.mset([("a", b"replaced secret"), ("b", b"deleted secret" * 5_000)])
    Collection(folder).consolidate()
    store.mset([("a", b"new")])
    store.mdelete(["b"])
    Collection(folder).consolidate()
    assert not any(b"secret" in file.read_bytes() for file in folder.iterdir())


@pytest.mark.parametrize("seed", range(3))
def test_the_record_manager_agrees_with_langchains(folder, tmp_path, seed):
    draw, pairs, moments = random.Random(seed), [], [(None, None)]
    for namespace in "ab":
        theirs = SQLRecordManager(namespace, db_url=f"sqlite:///{tmp_path}/theirs.sqlite")
        theirs.create_schema()
        pairs.append((LVQRecordManager(folder, namespace=namespace, sync=False), theirs))
    for _ in range(100):
        both, keys = (
            draw.choice(pairs),
            [f"k{n}" for n in draw.sample(range(20), draw.randint(1, 5))],
        )
        groups = draw.choice([None, [draw.choice(["x", "y", "z", None]) for _ in keys]])
        is_delete, listed = draw.random() < 0.25, draw.choice([None, [], ["x"], ["y", "z"]])
        before, after, answers = (
            draw.choice(moments),
            draw.choice([*moments, *moments[:1] * 50]),
            [],
        )
        for side, manager in enumerate(both):
            manager.delete_keys(keys) if is_delete else manager.update(keys, group_ids=groups)
            found = manager.list_keys(before=before[side], after=after[side], group_ids=listed)
            some = manager.list_keys(group_ids=listed, limit=3)
            answers.append((sorted(found), len(some), manager.exists([f"k{n}" for n in range(20)])))
        assert answers[0] == answers[1]
        time.sleep(0.002)  # Theirs counts milliseconds.
        moments.append([manager.get_time() for manager in both])
        time.sleep(0.002)
    for _, theirs in pairs:
        theirs.engine.dispose()


def test_the_clock_never_goes_back(folder, monkeypatch):
    store = LVQVectorStore(WordEmbeddings(), path=folder)
    start = LVQRecordManager(folder).get_time()
    monkeypatch.setattr(time, "time", lambda: start - 3_600)
    for count in (9, 5, 2):
        index(DOCUMENTS[:count], LVQRecordManager(folder), store, cleanup="full", **HOW)
        assert store.collection.count() == count
    assert start < LVQRecordManager(folder).get_time() < start + 1
    with pytest.raises(ValueError, match="time_at_least"):
        LVQRecordManager(folder).update(["a"], time_at_least=start + 60)
    with pytest.raises(ValueError, match="1 keys but 2"):
        LVQRecordManager(folder).update(["a"], group_ids=["x", "y"])


async def test_the_record_manager_follows_the_records(folder):
    store, manager = LVQVectorStore(WordEmbeddings(), path=folder), LVQRecordManager(folder)

    async def added():
        return (await aindex(DOCUMENTS, manager, store, cleanup="incremental", **HOW))["num_added"]

    assert (await added(), await added()) == (9, 0)
    store.delete(filter={"source": "file 0"})
    assert (len(manager.list_keys()), await added()) == (6, 3)
    store.collection.clear()
    assert (manager.list_keys(), await added()) == ([], 9)
    manager.update(
        manager.list_keys(), time_at_least=manager.get_time()
    )  # As a run that is killed.
    assert len(manager.list_keys(group_ids=["file 1"])) == 3


def test_json_that_the_quick_parser_refuses():
    values = [float("inf"), -(10**4299), "\ud800", {"a": [2**64]}]
    assert [from_json(to_json(value)) for value in values] == values
    with pytest.raises(CorruptionError, match="is damaged: Expecting value"):
        from_json(b'{"a":')


def test_a_folder_of_shards_is_refused(folder):
    folder.mkdir()
    (folder / "layout.json").write_text("{}")
    with pytest.raises(InvalidArgumentError, match="do not work on shards"):
        LVQByteStore(folder)


def test_each_namespace_fills_its_own_vector_store(folder):
    targets = [LVQVectorStore(WordEmbeddings(), path=folder), LVQVectorStore(WordEmbeddings())]
    for name, target in enumerate(targets):
        manager = LVQRecordManager(folder, namespace=str(name))
        runs = [index([Document("owls")], manager, target, key_encoder="sha256") for _ in range(2)]
        assert [run["num_added"] for run in runs] == [1, 0]


def test_exists_waits_for_no_writer_in_a_folder_of_several_namespaces(folder):
    LVQRecordManager(folder, namespace="other").update(["a"])
    manager = LVQRecordManager(folder, timeout=0)
    manager.get_time()
    with closing(sqlite3.connect(folder / "records.sqlite")) as rival:
        rival.execute("BEGIN IMMEDIATE")
        assert manager.exists(["b"]) == [False]

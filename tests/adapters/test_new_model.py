"""Moving a store to a new model: `from_store(..., embed_again=True)`."""

import os
import random
import shutil
import signal
import time
import warnings
from collections import Counter

import numpy as np
import pytest
from fakes import WordEmbedding, Words, embed
from langchain_chroma import Chroma
from langchain_community.vectorstores import FAISS
from langchain_core.documents import Document
from langchain_core.embeddings import Embeddings
from langchain_core.indexing import index
from langchain_core.vectorstores import InMemoryVectorStore
from llama_index.core import Document as LlamaDocument
from llama_index.core import VectorStoreIndex
from llama_index.core.ingestion import IngestionPipeline
from llama_index.core.schema import ImageNode, MetadataMode, TextNode
from llama_index.vector_stores.lvq import LVQVectorStore as LlamaStore

from langchain_lvq import LVQByteStore, LVQRecordManager, LVQVectorStore
from langchain_lvq.memory import LVQMemoryStore
from lvqstore import Collection, InvalidArgumentError
from support import PROCESSES, SOAK, digest, ids_of


class Stopped(Exception):
    pass


class Model(Embeddings):
    """It notes what it embeds, and fails once it has embedded `most` texts."""

    def __init__(self, model="new", salt="new", width=24, most=10**9):
        self.model, self.salt, self.width, self.most = model, salt, width, most
        self.texts = []

    def vector(self, text):
        return embed(self.salt + text.replace(" ", "_"))[: self.width]

    def embed_documents(self, texts):
        if len(self.texts) >= self.most:
            raise Stopped
        self.texts += texts
        return list(map(self.vector, texts))

    def embed_query(self, text):
        return self.vector(text)


class LlamaModel(WordEmbedding):
    texts: list = []  # noqa: RUF012 (pydantic copies it)

    def _get_text_embedding(self, text):
        self.texts.append(text)
        return embed(text)[:24]


def old_store(path, count=300, **options):
    store = LVQVectorStore(Model("old", "old", 64), path=path, sync=False, **options)
    texts = [f"text {n} 東京" for n in range(count)]
    store.add_texts(texts, [{"n": n} for n in range(count)], map(str, range(count)))
    return store


def move(old, model, path, **options):
    return LVQVectorStore.from_store(old, embedding=model, path=path, embed_again=True, **options)


def begin(old, path, model=None):
    with pytest.raises(Stopped):
        move(old, model or Model(most=100), path)


def contents(collection):
    return {r.id: (r.text, r.metadata, r.source, r.payload) for r in collection.get()}


def require_moved(old, new, model):
    assert contents(new.collection) == contents(old.collection)
    for record in new.collection.get(vectors=True):
        assert np.array_equal(record.vector, np.float32(model.vector(record.text)))


def test_it_keeps_records_and_options_and_leaves_the_old_store(tmp_path, either_path):
    options = {"metric": "l2", "encoding": "lvq8", "means": 2, "target_recall": 0.9}
    options |= {"language": "german", "keyword_fields": ["n"]}
    old_store(tmp_path / "old", alpha=0.3, **options).collection.close()
    old = LVQVectorStore(Model("old"), path=tmp_path / "old", read_only=True)
    before = digest(tmp_path / "old")
    with warnings.catch_warnings(action="error"):
        new = move(old, model := Model(), tmp_path / "new")
    require_moved(old, new, model)
    assert (len(model.texts), digest(tmp_path / "old")) == (300, before)
    expected = options | {"dim": 24, "embedding_model": "new", "alpha": None}
    assert {name: new.collection.stats()[name] for name in expected} == expected
    assert new.similarity_search("text 7 東京", 1)[0].id == "7"
    assert move(old, model, None, encoding="lvq4").collection.stats()["encoding"] == "lvq4"


def test_a_second_run_follows_changes_and_embeds_nothing_else(tmp_path):
    begin(old := old_store(tmp_path / "old"), tmp_path / "new")
    old.delete(["0", "299"])
    old.update_metadata(["1"], {"n": True})
    old.add_texts(["changed", "added"], ids=["2", "added"])
    new = move(old, model := Model(), tmp_path / "new")
    require_moved(old, new, model)
    assert new.get_by_ids(["1"])[0].metadata["n"] is True
    assert sorted(model.texts) == sorted(
        ["changed", "added", *(f"text {n} 東京" for n in range(128, 299))]
    )
    old.delete(["5"])
    require_moved(old, move(old, model := Model(), tmp_path / "new"), model)
    assert model.texts == []


def _move_and_log(old_path, new_path, log):
    class Logging(Model):
        def embed_documents(self, texts):
            with log.open("a", encoding="utf-8") as file:
                file.write("".join(f"{text}\n" for text in texts))
            time.sleep(0.01)
            return super().embed_documents(texts)

    move(LVQVectorStore(Model("old"), path=old_path), Logging(), new_path)


@pytest.mark.posix("SIGKILL")
def test_a_move_killed_five_times(tmp_path):
    count = 100_000 if SOAK else 3_000
    old_store(tmp_path / "old", count).collection.close()
    LVQByteStore(tmp_path / "old").mset([("parent", b"whole")])
    choose, log = random.Random(0), tmp_path / "log"
    log.touch()
    for lines in [*sorted(choose.sample(range(count - 500), 5)), None]:
        child = PROCESSES.Process(
            target=_move_and_log, args=(tmp_path / "old", tmp_path / "new", log)
        )
        earlier = log.read_bytes().count(b"\n")
        child.start()
        if lines is not None:
            while log.read_bytes().count(b"\n") <= max(lines, earlier) and child.is_alive():
                time.sleep(0.001)
            time.sleep(choose.uniform(0, 0.03))
            os.kill(child.pid, signal.SIGKILL)
        child.join(120)
    assert child.exitcode == 0
    old = LVQVectorStore(Model("old"), path=tmp_path / "old")
    new = LVQVectorStore(Model(), path=tmp_path / "new")
    require_moved(old, new, Model())
    assert ids_of(new.collection.get()) == ids_of(old.collection.get())
    assert LVQByteStore(tmp_path / "new").mget(["parent"]) == [b"whole"]
    assert Counter(log.read_text("utf-8").splitlines()).total() <= count + 5 * 128


@pytest.mark.parametrize(
    ("first", "second", "embedded"),
    [
        ({}, {"model": "other"}, 0),
        ({}, {"model": None}, 0),
        ({"model": None}, {"model": None, "salt": "other"}, 1),
        ({"model": None}, {"model": None, "width": 8}, 1),
        ({}, {"width": 8}, 1),
    ],
)
def test_going_on_with_another_model_raises(tmp_path, first, second, embedded):
    begin(old := old_store(tmp_path / "old"), tmp_path / "new", Model(**first, most=100))
    with (
        warnings.catch_warnings(action="error"),
        pytest.raises(InvalidArgumentError, match="embed_again=True"),
    ):
        move(old, other := Model(**second), tmp_path / "new")
    assert len(other.texts) == embedded
    require_moved(old, move(old, Model(**first), tmp_path / "new"), Model())


def test_a_target_that_is_not_the_moves_own_is_left_alone(tmp_path):
    old, model = old_store(tmp_path / "old", 9), Model()
    old_store(tmp_path / "foreign", 3)
    move(old_store(tmp_path / "other", 9), Model(), tmp_path / "of another")
    move(old, Model(), tmp_path / "added to").add_texts(["own"])
    move(old, Model(), tmp_path / "updated").update_metadata(["1"], {"own": 1})
    move(old, Model(), tmp_path / "deleted from").delete(["1"])
    stranger = InMemoryVectorStore.from_texts(["a", "b"], Model(), ids=["1", "2"])
    move(stranger, Model(), tmp_path / "from memory")
    for name in ("foreign", "of another", "added to", "updated", "deleted from", "from memory"):
        before = contents(Collection(tmp_path / name))
        with pytest.raises(InvalidArgumentError, match="this move did not write"):
            move(old, model, tmp_path / name)
        assert contents(Collection(tmp_path / name)) == before
    for place in ({"path": tmp_path / "other/../old"}, {"collection": old.collection}):
        with pytest.raises(InvalidArgumentError, match="the old store itself"):
            LVQVectorStore.from_store(old, embedding=model, embed_again=True, **place)
    with pytest.raises(InvalidArgumentError, match="needs the new model"):
        move(old, None, tmp_path / "new")
    assert model.texts == []


@pytest.mark.parametrize("second", [{"salt": "other"}, {"width": 8}])
def test_a_finished_move_knows_its_unnamed_model(tmp_path, second):
    move(old := old_store(tmp_path / "old", 5), Model(None), tmp_path / "new")
    move(old, same := Model(None), tmp_path / "new")
    assert same.texts == []
    with pytest.raises(InvalidArgumentError, match="another model"):
        move(old, Model(None, **second), tmp_path / "new")


@pytest.mark.parametrize("how", ["emptied", "removed", "replaced"])
def test_an_old_store_that_is_gone_is_not_followed(tmp_path, how):
    new = move(old := old_store(tmp_path / "old", 9), Model(), tmp_path / "new")
    if how == "emptied":
        old.delete_collection()
    else:
        old.collection.close()
        shutil.rmtree(tmp_path / "old")
        old = old_store(tmp_path / "old", 2 * (how == "replaced"))
    with pytest.raises(InvalidArgumentError, match="gone, emptied or another"):
        move(old, Model(), tmp_path / "new")
    assert new.collection.count() == 9


def test_a_target_warns_until_its_move_is_finished(tmp_path):
    begin(old := old_store(tmp_path / "old"), tmp_path / "new")
    with pytest.warns(UserWarning, match="is not finished"):
        LlamaStore(tmp_path / "new")
    with warnings.catch_warnings(action="error"):
        move(old, Model(), tmp_path / "new")
        LlamaStore(tmp_path / "new")


def test_entries_that_were_changed_in_the_target_stay(tmp_path):
    old, keys = old_store(tmp_path / "old", 2), ["own", "changed", "deleted", "follows"]
    theirs, ours = LVQByteStore(tmp_path / "old"), LVQByteStore(tmp_path / "new")
    theirs.mset([(key, b"old") for key in keys])
    ours.mset([("own", b"ours")])
    with pytest.warns(UserWarning, match="own version of 1 entries"):
        move(old, Model(), tmp_path / "new")
    ours.mset([("changed", b"ours")])
    ours.mdelete(["deleted"])
    theirs.mset([(key, b"later") for key in keys])
    for _ in range(2):
        with pytest.warns(UserWarning, match="own version of 3 entries"):
            move(old, Model(), tmp_path / "new")
        assert ours.mget(keys) == [b"ours", b"ours", None, b"later"]


def test_a_named_collection_moves_only_if_it_is_the_one_given(tmp_path):
    outer = old_store(tmp_path / "old", 2)
    north = old_store(tmp_path / "old", 5, collection_name="север")
    with pytest.raises(InvalidArgumentError, match="open the old store with that name"):
        move(outer, Model(), tmp_path / "new", collection_name="север")
    assert move(north, Model(), tmp_path / "new", collection_name="север").collection.count() == 5
    with pytest.warns(UserWarning, match=r"named collections.*\(север\)"):
        move(outer, Model(), tmp_path / "new")


def test_a_write_to_the_target_during_the_move_stops_it(tmp_path):
    class Intruding(Model):
        def embed_documents(self, texts):
            if self.texts:
                Collection(tmp_path / "new").upsert(["own"], [[1.0] * 24])
            return super().embed_documents(texts)

    with pytest.raises(InvalidArgumentError, match="this move did not write"):
        move(old_store(tmp_path / "old"), Intruding(), tmp_path / "new")
    assert ids_of(Collection(tmp_path / "new").get(["own"])) == ["own"]


def test_records_without_text_are_named_first(tmp_path):
    old = old_store(tmp_path / "old")
    old.collection.upsert(["bare", "blank"], np.ones((2, 64)), [None, ""])
    with pytest.raises(InvalidArgumentError, match="no text to embed: 'bare', 'blank'"):
        move(old, model := Model(), tmp_path / "new")
    assert (model.texts, (tmp_path / "new").exists()) == ([], False)


def test_side_stores_and_memories_come_along(tmp_path):
    old_path, new_path = tmp_path / "old", tmp_path / "new"
    old = LVQVectorStore(Model("old", "old", 64), path=old_path)
    documents = [Document(f"text {n}", metadata={"source": "a"}) for n in range(3)]
    how = {"cleanup": "full", "key_encoder": "sha256"}
    index(documents, LVQRecordManager(old_path), old, **how)
    LVQByteStore(old_path).mset([("kept", b"1"), ("gone", b"2")])
    LVQByteStore(new_path).mset([("own", b"3")])
    remembering = {"index": {"embed": Model("memory", "memory", 8), "dims": 8}}
    memories = LVQMemoryStore(old_path, **remembering)
    for key in ("tea", "rain"):
        memories.put(("user",), key, {"text": key})
    move(old, Model(), new_path)
    LVQByteStore(old_path).mdelete(["gone"])
    memories.delete(("user",), "rain")
    new = move(old, Model(), new_path)
    assert LVQByteStore(new_path).mget(["kept", "gone", "own"]) == [b"1", None, b"3"]
    moved = LVQMemoryStore(new_path, **remembering)
    found, before = (each.search(("user",), query="tea") for each in (moved, memories))
    assert [(i.key, i.score) for i in found] == [("tea", before[0].score)]
    with pytest.raises(InvalidArgumentError, match="put them into a new folder"):
        LVQMemoryStore(new_path, index={"embed": Model("memory")}).search(("user",), query="tea")
    moved.put(("user",), "own", {"text": "own"})
    with pytest.raises(InvalidArgumentError, match="this move did not write"):
        move(old, Model(), new_path)
    done = index(documents[:2], LVQRecordManager(new_path), new, **how)
    assert (done["num_added"], done["num_skipped"], done["num_deleted"]) == (0, 2, 1)


def test_into_a_named_collection_of_the_same_folder(tmp_path):
    old = old_store(tmp_path, 5)
    for _ in range(2):
        with warnings.catch_warnings(action="error"):
            require_moved(old, move(old, Model(), tmp_path, collection_name="Second"), Model())


async def test_from_a_store_of_another_kind(tmp_path):
    old = InMemoryVectorStore.from_texts(["a", "b"], Model("old", "old"), [{"n": (1,)}, {}])
    for embedded in (["a", "b"], []):
        how = {"embedding": (model := Model()), "path": tmp_path, "embed_again": True}
        new = await LVQVectorStore.afrom_store(old, **how)
        assert model.texts == embedded
    assert new.similarity_search("a", 1)[0].metadata == {"n": [1]}


@pytest.mark.parametrize("peer", [FAISS, Chroma])
def test_from_faiss_and_chroma(tmp_path, peer):
    options = {"persist_directory": str(tmp_path / "old")} if peer is Chroma else {}
    rows = {"metadatas": [{"n": 1}, {"n": 2}], "ids": ["a", "b"]}
    old = peer.from_texts(["owl", "сова"], Model("old", "old", 64), **rows, **options)
    move(old, Model(), tmp_path / "new")
    old.add_texts(["cat"], [{"n": 3}], ids=["c"])
    old.delete(["a"])
    new = move(old, model := Model(), tmp_path / "new").collection
    assert [(r.id, r.text, r.metadata["n"]) for r in new.get()] == [
        ("b", "сова", 2),
        ("c", "cat", 3),
    ]
    assert (model.texts, new.metric, new.stats()["dim"]) == (["cat"], "l2", 24)


async def test_a_wrong_model_or_width_names_the_call_before_a_batch_is_embedded(tmp_path):
    old, call = old_store(tmp_path / "old", 5), r"from_store\(old, \.\.\., embed_again=True\)"
    with pytest.warns(UserWarning, match=call):
        wrong = LVQVectorStore(model := Model(), path=tmp_path / "old")
    with pytest.raises(InvalidArgumentError, match=call):
        wrong.add_texts(list("abc"))
    with pytest.raises(InvalidArgumentError, match=call):
        await wrong.aadd_texts(list("def"))
    assert model.texts == ["a", "d"]
    for work in (lambda: wrong.similarity_search("a"), lambda: Collection(tmp_path / "old", dim=3)):
        with pytest.raises(InvalidArgumentError, match=call):
            work()
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match=call):
        LVQVectorStore.from_store(old, embedding=model, path=tmp_path / "copy")
    assert Collection(tmp_path / "copy").count() == 0


def llama_documents():
    how = {"metadata": {"team": "a", "secret": "s"}, "excluded_embed_metadata_keys": ["secret"]}
    return [LlamaDocument(id_=name, text=f"{name} hunt", **how) for name in ("owls", "cats")]


def test_llama_index_embeds_as_on_insertion(tmp_path):
    old = LlamaStore(tmp_path / "old")
    how = {"embed_model": WordEmbedding(), "transformations": [Words()]}
    VectorStoreIndex([], storage_context=old.storage_context(), **how).refresh_ref_docs(
        llama_documents()
    )
    pipeline = IngestionPipeline(transformations=[WordEmbedding()], cache=old.ingestion_cache())
    pipeline.run(nodes=[TextNode(text="cached")])
    old.add([ImageNode(id_="pic", text="a cat", embedding=embed("x"), text_embedding=[1.0])])

    old.storage_context().docstore.add_documents([TextNode(id_="parent", embedding=[1.0])])

    def move_llama(source):
        model = LlamaModel(model_name="new")
        moved = LlamaStore.from_store(
            source, embed_model=model, path=tmp_path / "new", embed_again=True
        )
        return moved, model.texts

    new, texts = move_llama(old)
    assert texts == [node.get_content(MetadataMode.EMBED) for node in old.get_nodes()]
    assert texts[0] == "team: a\n\nowls"
    for node, text, earlier in zip(new.get_nodes(), texts, old.get_nodes(), strict=True):
        assert node.embedding == pytest.approx(embed(text)[:24])
        assert (node.relationships, getattr(node, "text_embedding", None)) == (
            earlier.relationships,
            None,
        )
    assert new.storage_context().docstore.get_node("parent").embedding is None
    spaces = [set(store.collection.stats()["entries"]) for store in (old, new)]
    assert spaces[0] - spaces[1] == {"llamaindex/cache/default"}
    old.update_metadata(filter={"ref_doc_id": "owls"}, metadata={"team": "b"})
    old.update_metadata(filter={"ref_doc_id": "cats"}, metadata={"secret": "t"})
    new, texts = move_llama(tmp_path / "old")
    assert texts == ["team: b\n\nowls", "team: b\n\nhunt"]
    assert new.collection.count({"secret": "t"}) == 2
    moved = VectorStoreIndex([], storage_context=new.storage_context(), embed_model=LlamaModel())
    assert moved.refresh_ref_docs(llama_documents()) == [False, False]
    old.add([ImageNode(id_="mute", embedding=embed("x"), metadata={"file": "a.png"})])
    with pytest.raises(InvalidArgumentError, match="no text to embed: 'mute'"):
        move_llama(old)


async def test_llama_index_from_a_default_index():
    old = VectorStoreIndex.from_documents(
        llama_documents(), embed_model=WordEmbedding(), transformations=[Words()]
    )
    new = await LlamaStore.afrom_store(old, embed_model=LlamaModel(), embed_again=True)
    assert (new.collection.stats()["dim"], new.collection.distinct("$source")) == (
        24,
        [("cats", 2), ("owls", 2)],
    )
    for options in ({"embed_again": True}, {"embed_model": LlamaModel()}):
        with pytest.raises(InvalidArgumentError, match="embed_again=True"):
            LlamaStore.from_store(old, **options)

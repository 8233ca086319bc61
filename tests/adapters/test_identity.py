"""That a store is the one that was meant: present, under its name, and of its model."""

import math
import pickle
import shutil
import warnings

import pytest
from fakes import WordEmbeddings
from langchain_core.vectorstores import InMemoryVectorStore
from llama_index.core.schema import TextNode
from llama_index.core.vector_stores import VectorStoreQuery
from llama_index.vector_stores import lvq

from langchain_lvq import LVQByteStore, LVQRecordManager, LVQVectorStore
from langchain_lvq.memory import LVQMemoryStore
from lvqstore import Collection, InvalidArgumentError, StorageError
from lvqstore._cli import main
from lvqstore._storage import _named_collections

OLD, NEW = WordEmbeddings("old"), WordEmbeddings("new")
OPENERS = {
    "collection": Collection,
    "retriever": lambda path: LVQVectorStore(OLD, path=path, collection_name="a").as_retriever(),
    "bytes": LVQByteStore,
    "record manager": LVQRecordManager,
    "memory": LVQMemoryStore,
    "llamaindex": lvq.LVQVectorStore,
    "docstore": lambda path: lvq.LVQVectorStore(path).storage_context().docstore,
}


def model_of(folder):
    with Collection(folder, read_only=True) as store:
        return store.stats()["embedding_model"]


@pytest.mark.parametrize("name", OPENERS)
def test_unpickling_a_store_that_is_gone_raises_and_creates_nothing(folder, process, name):
    shipped = pickle.dumps(opened := OPENERS[name](folder))
    assert type(pickle.loads(shipped)) is type(opened)
    process.close()
    shutil.rmtree(folder)
    with pytest.raises(StorageError, match="there is no store"):
        pickle.loads(shipped)
    assert not folder.exists()


def test_a_collection_that_must_exist_is_not_made_up(folder):
    LVQByteStore(folder)
    for place in (None, folder):
        with pytest.raises(StorageError, match="there is no store"):
            LVQVectorStore("langchain", OLD, place, create_collection_if_not_exists=False)


def test_a_folder_that_a_side_store_made_anew_is_not_the_lost_store(folder, tmp_path, process):
    store, pointer = lvq.LVQVectorStore(folder), str(tmp_path / "pointer")
    store.persist(pointer)
    shipped, described = pickle.dumps(store), store.to_json()
    assert lvq.LVQVectorStore.from_json(described).path == store.path
    process.close()
    shutil.rmtree(folder)
    with pytest.raises(StorageError, match="there is no store"):
        lvq.LVQVectorStore.from_json(described)
    LVQByteStore(folder)
    with pytest.raises(StorageError, match="only side stores"):
        pickle.loads(shipped)
    with pytest.raises(StorageError, match="is gone"):
        lvq.LVQVectorStore.from_persist_path(pointer)
    with pytest.warns(UserWarning, match="no store of vectors"):
        Collection(folder, read_only=True)
    with pytest.warns(UserWarning, match="no store of vectors"):
        lvq.LVQVectorStore.from_json(described)
    (empty := lvq.LVQVectorStore(folder)).persist(pointer)
    for again in (pickle.loads(pickle.dumps(empty)), lvq.LVQVectorStore.from_persist_path(pointer)):
        assert again.path == empty.path


def test_options_set_before_the_first_write_outlast_later_ones(folder, tmp_path):
    LVQByteStore(folder)
    Collection(folder).reconfigure(language="german", keyword_fields=["title"], alpha=0.9)
    main(["export", str(folder), str(tmp_path / "lines")])
    main(["import", str(tmp_path / "copy"), str(tmp_path / "lines")])
    for store in (Collection(folder, metric="dot"), Collection(tmp_path / "copy")):
        options = [store.stats()[name] for name in ("language", "keyword_fields", "alpha")]
        assert options == ["german", ["title"], 0.9]


def test_each_listed_name_opens_its_collection(folder, tmp_path):
    names = ["Invoices", "a/b", "manuals", "team.sales", "销售\ud800"]
    for name in names:
        LVQVectorStore(OLD, path=folder, collection_name=name).add_texts([name])
    LVQMemoryStore(folder)
    Collection(folder).backup(tmp_path / "copy")
    _named_collections._names.clear()
    assert Collection(tmp_path / "copy").stats()["collections"] == names
    for name in names:
        [node] = lvq.LVQVectorStore(tmp_path / "copy", collection_name=name).get_nodes()
        assert node.text == name


def test_a_folders_name_opens_a_collection_only_until_its_own_is_known(folder):
    place = _named_collections.folder_of(folder, "Made earlier")
    Collection(place).upsert(["a"], [[1]])
    [listed] = Collection(folder).stats()["collections"]
    assert lvq.LVQVectorStore(folder, collection_name=listed).collection.count() == 1
    lvq.LVQVectorStore(folder, collection_name="Made earlier")
    assert Collection(folder).stats()["collections"] == ["Made earlier"]
    assert lvq.LVQVectorStore(folder, collection_name=listed).collection.count() == 0


@pytest.mark.parametrize("value", ["ada", None, ""])
@pytest.mark.parametrize("field", ["user", "tenant"])
async def test_a_keyword_that_names_a_field_is_never_ignored(field, value):
    store, keywords = LVQVectorStore(OLD), {field: value}
    store.add_texts(["owls"], [{field: "bob"}], ids=["a"])
    nodes = lvq.LVQVectorStore(collection=store.collection)
    for call in [
        lambda: store.as_retriever(**keywords).invoke("owls"),
        lambda: store.max_marginal_relevance_search("owls", **keywords),
        lambda: store.get(**keywords),
        lambda: store.delete(["a"], **keywords),
        lambda: nodes.query(VectorStoreQuery(OLD.embed_query("owls")), **keywords),
        lambda: nodes.delete("a", **keywords),
    ] * 2:
        with pytest.raises(InvalidArgumentError, match=f"{field}="):
            call()
    with pytest.raises(InvalidArgumentError, match=f"{field}="):
        await store.ahybrid_search("owls", **keywords)


@pytest.mark.parametrize("empty", ["reset_collection", "clear"])
@pytest.mark.parametrize("model", [NEW, WordEmbeddings()], ids=["named", "unnamed"])
def test_a_refilled_store_records_the_model_that_refilled_it(folder, empty, model):
    LVQVectorStore.from_texts(["owls"], OLD, path=folder)
    with warnings.catch_warnings(action="ignore"):
        store = LVQVectorStore(model, path=folder)
    assert model_of(folder) == "old"
    getattr(store if empty == "reset_collection" else store.collection, empty)()
    store.add_texts(["owls"])
    assert model_of(folder) == model.model


@pytest.mark.parametrize("name", ["new", None])
def test_so_does_one_that_llamaindex_refills(folder, name):
    LVQVectorStore.from_texts(["owls"], OLD, path=folder).collection.clear()
    with warnings.catch_warnings(action="ignore"):
        store = lvq.LVQVectorStore(folder, embedding_model=name)
    store.add([TextNode(text="owls", embedding=NEW.embed_query("owls"))])
    assert model_of(folder) == name


def test_only_a_users_own_word_names_vectors_that_are_there_already(folder):
    LVQVectorStore.from_texts(["owls"], WordEmbeddings(), path=folder)
    LVQVectorStore(NEW, path=folder).add_texts(["pumps"])
    assert model_of(folder) is None
    store = LVQVectorStore(NEW, collection=Collection(folder, embedding_model="mine"))
    store.collection.clear()
    store.add_texts(["owls"])
    assert model_of(folder) == "mine"


@pytest.mark.parametrize("kind", [LVQVectorStore, InMemoryVectorStore])
def test_copying_across_two_models_is_noticed(folder, kind):
    source = kind.from_texts(["owls"], OLD)
    with pytest.warns(UserWarning, match="'old'.*'new'"):
        LVQVectorStore.from_store(source, embedding=NEW, path=folder)
    assert model_of(folder) == "old"
    target = LVQVectorStore.from_texts(["pumps"], NEW)
    with pytest.warns(UserWarning, match="do not compare"):
        target.merge_from(source)
    assert target.collection.stats()["embedding_model"] == "new"
    with warnings.catch_warnings(action="error"):
        assert LVQVectorStore.from_store(source).collection.stats()["embedding_model"] == "old"


@pytest.mark.parametrize("query", [None, "price"])
def test_a_memory_filter_takes_infinities_and_nan(query):
    memory = LVQMemoryStore(None, index={"embed": OLD})
    memory.put(("shop",), "priced", {"price": 10})
    memory.put(("shop",), "unpriced", {})
    for operand, is_met in [
        ({"$lt": math.inf}, True),
        ({"$gt": -math.inf}, True),
        ({"$ne": math.inf}, True),
        (math.inf, False),
        (math.nan, False),
        ({"$gte": math.nan}, False),
    ]:
        found = memory.search(("shop",), query=query, filter={"price": operand})
        assert [item.key for item in found] == ["priced"] * is_met, operand


def test_replacing_every_record_in_one_call_records_the_new_model(folder):
    LVQVectorStore.from_texts(["owls", "tea"], OLD, ids=["a", "b"], path=folder)
    with pytest.warns(UserWarning, match="embedded by 'old'"):
        store = LVQVectorStore(NEW, collection=Collection(folder))
    store.add_texts(["owls"], ids=["a"])
    assert model_of(folder) == "old"
    store.add_texts(["owls", "tea"], ids=["a", "b"])
    assert model_of(folder) == "new"


@pytest.mark.parametrize("left", [".1f.partial", "lost+found"])
def test_a_saved_store_of_which_only_the_folder_is_left_raises(tmp_path, process, left):
    LVQVectorStore(OLD).save_local(tmp_path)
    lvq.LVQVectorStore().persist(str(pointer := tmp_path / "default__vector_store.json"))
    for folder in (tmp_path / "index.lvqstore", pointer.with_suffix(".lvq-copy")):
        shutil.rmtree(folder)
        (folder / left).mkdir(parents=True)
    with pytest.raises(StorageError, match="has no store"):
        LVQVectorStore.load_local(tmp_path, OLD)
    with pytest.raises(StorageError, match="is gone"):
        lvq.LVQVectorStore.from_persist_dir(tmp_path)


def test_a_call_that_misses_its_store_names_the_way_to_it(folder, tmp_path):
    (store := LVQVectorStore(OLD, path=folder)).save_local(tmp_path / "saved")
    for call, advice in (
        (lambda: LVQRecordManager(store), "store.collection"),
        (lambda: LVQByteStore(folder, collection_name="a"), "store.collection"),
        (lambda: LVQVectorStore.load_local(folder, OLD), "path="),
        (lambda: LVQVectorStore(OLD, path=tmp_path / "saved"), "index.lvqstore is"),
        (lambda: LVQVectorStore(embedding_function=OLD, index=None, docstore={}), "from_store"),
    ):
        with pytest.raises((InvalidArgumentError, StorageError), match=advice):
            call()

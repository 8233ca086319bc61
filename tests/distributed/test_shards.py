"""Layout, failure, sharing and copying."""

import os
import pickle
import shutil
import signal
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
import ray
from fakes import WordEmbedding
from llama_index.core import Document, VectorStoreIndex
from llama_index.vector_stores.lvq import LVQVectorStore
from test_new_model import Model, Stopped, require_moved

import lvqstore
import snippets
from langchain_lvq import LVQByteStore
from langchain_lvq import LVQVectorStore as LangChainStore
from lvqstore import Collection, InvalidArgumentError
from lvqstore._base import backend_of
from lvqstore._vectors._originals import narrowed
from lvqstore.distributed import ShardedCollection, ShardUnavailableError, _cluster, _layout
from support import ROOT, embeddings, ids_of, recall, run_python, search_all, wait_until

X, QUERIES = embeddings(6000, 16), embeddings(40, 16, seed=1)


def whereabouts(store, shard):
    """Give the pid of a shard's actor, and the name of its node."""
    ask = backend_of(store).shards._actor(shard).__ray_call__.remote
    pid, labels = ray.get(ask(lambda _: (os.getpid(), ray.get_runtime_context().get_node_labels())))
    return pid, labels["lvqstore/node"]


def test_the_hash_is_part_of_the_format():
    assert [_layout.shard_of(id_, 1000) for id_ in ("", "a", "é", b"\xed\xb2\x80")] == [
        756,
        928,
        963,
        1,
    ]


def test_shards_agree_with_one_collection_and_copy_without_embedding(sharded, tmp_path):
    plain = lvqstore.Collection(metric="l2")
    plain.upsert(
        range(6000),
        X,
        [f"w{i % 7} u{i}" for i in range(6000)],
        [{"n": i % 5} for i in range(6000)],
        sources=range(6000),
        payloads=[b"p"] * 6000,
    )
    two = ShardedCollection.from_collection(plain, tmp_path / "two", shards=2)
    assert [whereabouts(two, shard)[1] for shard in range(2)] == ["a", "b"]
    stats = two.stats()
    assert (stats["count"], stats["metric"], stats["graph"]) == (6000, "l2", True)
    assert all(2800 < shard["count"] < 3200 for shard in stats["shards"])
    assert recall(search_all(two, QUERIES), X, QUERIES, "l2") >= 0.99
    assert ids_of(two.search(X[7], 1, text="u7")) == ["7"]
    assert two.count({"n": 1}) == 1200
    two.backup(tmp_path / "backup")
    with pytest.raises(lvqstore.InvalidArgumentError, match="in use"):
        two.backup(tmp_path / "backup")
    two.delete(filter={"n": 1})
    two.shutdown()
    three = sharded("three", shards=3, metric="l2")
    three.copy_from(sharded("backup"))
    assert three.get(range(6000)) == plain.get()


def test_keyword_scores_are_those_of_one_collection(sharded):
    texts = [f"{'rare ' * (i % 50 == 0)}{'word ' * (i % 7)}number{i % 13}" for i in range(200)]
    scores = []
    for store in (sharded(shards=2, language="french"), Collection(language="french")):
        store.upsert(range(200), X[:200], texts)
        store.delete(range(0, 200, 9))
        scores.append({hit.id: hit.score for hit in store.search(text="rare word", k=200)})
    assert scores[0] == scores[1]
    assert len(scores[0]) > 100


@pytest.mark.parametrize(("count", "tolerance"), [(1, 1e-6), (300, 1e-3), (6000, 0.05)])
def test_hybrid_scores_are_near_those_of_one_collection(sharded, count, tolerance):
    """At 300 every record is sampled, but under dot each shard sums up its own lengths."""
    options = {"metric": "dot", "alpha": 0.7, "keyword_fields": ["title"]}
    titles = [{"title": f"w{n % 97} w{n % 13}"} for n in range(count)]
    many, one = sharded(shards=2, **options), Collection(**options)
    for store in (many, one):
        assert store.search(X[0], text="w5") == []
        store.upsert(range(count), X[:count], None, titles)
    assert (many.stats()["alpha"], many.stats()["keyword_fields"]) == (0.7, ["title"])
    text = "w5 w50 x y z"
    for query in QUERIES[:5]:
        ours, its = (store.search(query, text=text) for store in (many, one))
        scores = {hit.id: hit.score for hit in one.search(query, count, text=text)}
        assert [h.score for h in ours] == pytest.approx([scores[h.id] for h in ours], abs=tolerance)
        # Each shard names its own candidates, so shards may find better hits than one store.
        assert all(scores[a.id] >= b.score - tolerance for a, b in zip(ours, its, strict=True))
    assert len(many.search(X[0], text="w5", fetch_k=1, text_k=1)) <= 2


def test_the_layout_is_checked_on_opening(sharded, tmp_path):
    with pytest.raises(lvqstore.StorageError, match="shards="):
        sharded()
    store = sharded(shards=2, metric="dot")
    store.upsert(range(50), X[:50])
    for options, message in [
        ({"shards": 3}, "shards=2, but shards=3"),
        ({"metric": "l2"}, "'dot'"),
    ]:
        with pytest.raises(lvqstore.InvalidArgumentError, match=message):
            sharded(**options)
    with pytest.raises(lvqstore.InvalidArgumentError, match="not a store"):
        lvqstore.Collection(store.path)

    shutil.move(store.path / "shard-0001", tmp_path / "away")
    for call in (lambda: store.search(X[0]), lambda: sharded(shards=2)):
        with pytest.raises(ShardUnavailableError, match="shard 1 is missing"):
            call()
    assert not (store.path / "shard-0001").exists()
    shutil.copytree(store.path / "shard-0000", store.path / "shard-0001")
    with pytest.raises(ShardUnavailableError, match="another shard's"):
        store.count()
    shutil.rmtree(store.path / "shard-0001")
    shutil.move(tmp_path / "away", store.path / "shard-0001")
    assert store.count() == 50


def test_killing_a_shard_during_ingest_loses_no_acknowledged_write(sharded):
    store, written, done = sharded(shards=2), [], threading.Event()

    def ingest():
        while not done.is_set():
            ids = range(len(written), len(written) + 20)
            store.upsert(ids, X[[i % 6000 for i in ids]])
            written.extend(map(str, ids))

    writer = threading.Thread(target=ingest)
    writer.start()
    try:
        for shard in (0, 1, 1):
            before, victim = len(written), whereabouts(store, shard)[0]
            wait_until(lambda: len(written) > before + 100)  # noqa: B023
            os.kill(victim, signal.SIGKILL)
            before = len(written)
            wait_until(lambda: len(written) > before + 100)  # noqa: B023
            assert whereabouts(store, shard)[0] != victim
            assert whereabouts(store, shard)[1] == "ab"[shard]
    finally:
        done.set()
        writer.join()
    assert ids_of(store.get(written)) == written
    assert len(store.search(X[0], 10**6)) == store.count() == len(written)


def stall_next(store, name, gate):
    """Make the shard's next `Handle.<name>` note its start, wait for `gate`, and note its end."""

    def patch(_):
        from lvqstore._handle import Handle

        real = getattr(Handle, name)

        def stalled(*arguments):
            setattr(Handle, name, real)
            try:
                gate.with_suffix(".started").touch()
                while not gate.exists():
                    time.sleep(0.01)
                return real(*arguments)
            finally:
                gate.with_suffix(".ended").touch()

        setattr(Handle, name, stalled)

    ray.get(backend_of(store).shards._actor(0).__ray_call__.remote(patch))


def break_connections_to(pid):
    """What a network fault does: Ray then fails the calls under way, though they still run."""
    ports = {c.laddr.port for c in psutil.Process(pid).net_connections() if c.status == "LISTEN"}
    for connection in psutil.Process().net_connections():
        if connection.raddr and connection.raddr.port in ports:
            with socket.socket(fileno=os.dup(connection.fd)) as ours:
                ours.shutdown(socket.SHUT_RDWR)


@pytest.mark.parametrize("name", ["upsert", "delete", "clear"])
def test_a_write_that_was_sent_again_cannot_land_after_a_later_one(sharded, tmp_path, name):
    store, other, gate = sharded(shards=1), sharded(), tmp_path / "gate"
    store.upsert(["a"], X[:1])
    pid, _ = whereabouts(store, 0)
    arguments = {"upsert": (["a"], X[:1]), "delete": (["a"],), "clear": ()}[name]
    stall_next(store, name, gate)
    with ThreadPoolExecutor(1) as pool:
        write = pool.submit(getattr(store, name), *arguments)
        wait_until(gate.with_suffix(".started").exists)
        break_connections_to(pid)
        write.result(60)
    other.delete(["a"]) if name == "upsert" else other.upsert(["a"], X[:1])
    gate.touch()
    wait_until(gate.with_suffix(".ended").exists)
    assert whereabouts(store, 0)[0] == pid
    assert store.count() == (name != "upsert")


def test_a_write_that_was_given_up_cannot_land_after_the_clients_next(sharded, tmp_path):
    store, gate = sharded(shards=1, timeout=0), tmp_path / "gate"
    store.upsert(["kept"], X[:1])
    pid, _ = whereabouts(store, 0)
    stall_next(store, "upsert", gate)
    with ThreadPoolExecutor(1) as pool:
        write = pool.submit(store.upsert, ["a"], X[:1])
        wait_until(gate.with_suffix(".started").exists)
        break_connections_to(pid)
        assert isinstance(write.exception(60), ShardUnavailableError)
    sharded().count()  # Waits for the connection to return.
    store.delete(["a"])
    gate.touch()
    wait_until(gate.with_suffix(".ended").exists)
    assert ids_of(store.get()) == ["kept"]


def test_a_write_whose_answer_was_lost_is_not_applied_twice(sharded, monkeypatch):
    store, other, result = sharded(shards=1), sharded(), _cluster._result
    store.upsert(["a"], X[:1])

    def lose_the_answer(*arguments):
        result(arguments[0])
        monkeypatch.setattr(_cluster, "_result", result)
        other.upsert(["a"], X[:1])
        raise ray.exceptions.ActorUnavailableError("the connection broke", None)

    monkeypatch.setattr(_cluster, "_result", lose_the_answer)
    assert store.delete(["a"]) == 1
    assert store.count() == 1


def test_a_shard_that_is_only_slow_is_waited_for(sharded):
    store = sharded(shards=1, timeout=0)
    pid, _ = whereabouts(store, 0)
    os.kill(pid, signal.SIGSTOP)
    threading.Timer(3, os.kill, (pid, signal.SIGCONT)).start()
    assert store.count() == 0


def test_clients_share_shards_and_outlive_each_other(sharded, cluster, tmp_path):
    code = """
        import sys, ray, lvqstore.distributed as d
        ray.init(address=sys.argv[1], log_to_driver=False)
        d.ShardedCollection(sys.argv[2], shards=2).upsert(["ab", "d"], [[1, 0], [0, 1]])
    """
    run_python(code, cluster.address, tmp_path / "store")
    first = sharded()
    second = pickle.loads(pickle.dumps(first))
    assert whereabouts(first, 1)[0] == whereabouts(second, 1)[0]
    first.delete(["ab"])
    first.close()
    assert ids_of(second.search([1, 0])) == ["d"]
    with pytest.raises(lvqstore.ClosedError):
        first.count()
    with pytest.raises(lvqstore.StorageError, match="read_only"):
        sharded(read_only=True).clear()


def test_llama_index_takes_it_unchanged(emptied):
    index = VectorStoreIndex.from_vector_store(
        LVQVectorStore(collection=emptied(64)), WordEmbedding()
    )
    for name in ("owls", "bats", "pumps"):
        index.insert(Document(id_=name, text=name))
    index.delete_ref_doc("bats")
    assert sorted(n.text for n in index.as_retriever(similarity_top_k=9).retrieve("x")) == [
        "owls",
        "pumps",
    ]


def test_side_stores_say_that_they_do_not_work(emptied):
    store = LVQVectorStore(collection=emptied("llama"))
    for make in (store.storage_context, store.ingestion_cache, lambda: LVQByteStore(store.path)):
        with pytest.raises(InvalidArgumentError, match="not work on shards"):
            make()


def test_the_page_on_scaling(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert snippets.run(ROOT / "docs/scaling.md") > 0


def test_while_a_node_is_down_and_after_it_returns(sharded, cluster):
    store, impatient = sharded(shards=2), sharded(timeout=1)
    lenient = sharded(partial=True)
    store.upsert(range(50), X[:50])
    cluster.remove_node(cluster.named["b"])
    with pytest.raises(ShardUnavailableError, match=r"shard 1 .* node b"):
        impatient.search(X[0])
    left = [str(i) for i in range(50) if _layout.shard_of(str(i), 2) == 0]
    assert sorted(ids_of(lenient.search(X[0], 99)), key=int) == left
    cluster.restart("b")
    assert len(store.search(X[0], 99)) == 50
    assert whereabouts(store, 1)[1] == "b"


def test_a_move_to_a_new_model_from_shards_to_shards(sharded):
    old = LangChainStore(Model("old", "old", 64), collection=sharded("old", shards=2))
    old.add_texts([f"text {n}" for n in range(300)], ids=map(str, range(300)))
    how = {"collection": sharded("new", shards=2), "embed_again": True}
    with pytest.raises(Stopped):
        LangChainStore.from_store(old, embedding=Model(most=100), **how)
    moved = how["collection"].get(limit=2)
    old.delete([moved[0].id])
    old.update_metadata([moved[1].id], {"changed": True})
    new = LangChainStore.from_store(old, embedding=(model := Model()), **how)
    require_moved(old, new, model)
    assert len(model.texts) == 300 - 128
    new.delete([moved[1].id])
    with pytest.raises(InvalidArgumentError, match="this move did not write"):
        LangChainStore.from_store(old, embedding=model, **how)


def test_narrow_originals_on_every_shard(sharded):
    store = sharded(shards=2, originals="float16")
    store.upsert(range(200), X[:200])

    def kept():
        return [record.vector.tolist() for record in store.get(range(200), vectors=True)]

    assert kept() == (halves := narrowed(X[:200], "float16")).tolist()
    store.reconfigure(originals="int8")
    assert kept() == narrowed(halves, "int8").tolist()
    assert {shard["encoding"] for shard in store.stats()["shards"]} == {"lvq4x4"}
    with pytest.raises(InvalidArgumentError, match="widened"):
        store.reconfigure(originals="float32")


def test_a_refused_widening_leaves_the_empty_shards_alone(sharded):
    store = sharded(shards=2, originals="int8")
    store.upsert(["a"], X[:1])
    with pytest.raises(InvalidArgumentError, match="widened"):
        store.reconfigure(originals="float32")
    assert sharded(originals="int8").count() == 1
    store.clear()
    store.reconfigure(originals="float32")
    assert sharded(originals="float32").count() == 0


def test_a_failed_backup_can_be_repeated(sharded, tmp_path):
    store, home = sharded(shards=2), _layout.shard_folder(tmp_path / "store", 0)
    store.upsert(range(50), X[:50])
    store.shutdown()
    store = sharded()
    home.rename(tmp_path / "away")
    with pytest.raises(ShardUnavailableError):
        store.backup(tmp_path / "copy")
    assert list((tmp_path / "copy").iterdir()) == []
    (tmp_path / "away").rename(home)
    store.backup(tmp_path / "copy")
    assert sharded("copy").count() == 50


def test_a_script_with_its_own_cluster_links_and_saves_at_exit(tmp_path):
    code = """
        import sys, ray, support
        from lvqstore.distributed import ShardedCollection
        ray.init("local", num_cpus=1, include_dashboard=False, object_store_memory=80 * 2**20)
        ShardedCollection(sys.argv[1], shards=1).upsert(range(6000), support.embeddings(6000, 16))
    """
    run_python(code, tmp_path)
    assert len(lvqstore.Index.load(tmp_path / "shard-0000/index.lvq")) == 6000
    assert Collection(tmp_path / "shard-0000", read_only=True).stats()["unlinked"] == 0

"""docs/scaling.md's promises, while a node's link is cut and restored. Run `make test-network`."""

import socket
import threading
import time
from contextlib import contextmanager
from itertools import count

import hosts
import pytest
import ray

from lvqstore import Collection
from lvqstore.distributed import ShardedCollection, ShardUnavailableError, _layout
from support import embeddings, ids_of, wait_until

X = embeddings(200, 16)
IDS = [str(n) for n in range(len(X))]
ON_A, ON_B = ([id_ for id_ in IDS if _layout.shard_of(id_, 2) == shard] for shard in range(2))
SLACK = 15  # Seconds beyond a promised wait that do not yet count as a hang.


def live_nodes():
    return sorted(n["Labels"].get("lvqstore/node", "") for n in ray.nodes() if n["Alive"])


def bring_back(node):
    """Ray ends a node that it has taken for dead, so that one must be started again."""
    node.restore()
    time.sleep(SLACK)  # For a health check that is under way.
    if node.name not in live_nodes():
        wait_until(lambda: not node.is_running, 120)
        node.start()
        wait_until(lambda: node.name in live_nodes())


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    return tmp_path_factory.mktemp("shared")


@pytest.fixture(scope="module")
def nodes(shared, tmp_path_factory):
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        pytest.exit("these tests need a network namespace of their own: run `make test-network`", 2)
    try:
        hosts.start_head()
        wait_until(lambda: socket.socket().connect_ex((hosts.CLIENT, 6379)) == 0)
        made = {
            name: hosts.Node(name, f"10.77.0.{number}", shared, tmp_path_factory.mktemp(name))
            for number, name in enumerate("ab", 2)
        }
        ray.init(address=hosts.HEAD, _node_ip_address=hosts.CLIENT, log_to_driver=False)
        for name, node in made.items():  # Started at once, they would pick the same socket file.
            node.start()
            wait_until(lambda: name in live_nodes())  # noqa: B023
        yield made
    finally:
        ray.shutdown()
        hosts.kill_all()


@pytest.fixture
def store(nodes, shared, request):
    made = ShardedCollection(shared / request.function.__name__, shards=2, timeout=120)
    made.upsert(IDS, X, metadatas=[{"round": 0}] * len(X))
    yield made
    nodes["b"].restore()
    made.shutdown()


@contextmanager
def repeating(work):
    """Give a list of the calls that have ended: each one's result, or its exception."""
    outcomes, done = [], threading.Event()

    def loop():
        while not done.wait(0.02):
            try:
                outcomes.append(work())
            except Exception as error:
                outcomes.append(error)

    (thread := threading.Thread(target=loop, daemon=True)).start()
    try:
        yield outcomes
    finally:
        done.set()
        thread.join(180)
        assert not thread.is_alive(), "a call hangs"


@contextmanager
def at_work(store):
    """A writer and a reader, neither of which may see an error or lose anything."""
    rounds = count(1)

    def write():
        number = next(rounds)
        store.upsert([*IDS[:20], f"new {number}"], X[:21], metadatas=[{"round": number}] * 21)
        return number

    def search():
        return set(IDS) <= set(ids_of(store.search(X[0], 10**6)))

    with repeating(write) as writes, repeating(search) as searches:

        def go_on():
            marks = len(writes) + 10, len(searches) + 10
            wait_until(lambda: len(writes) > marks[0] and len(searches) > marks[1], 180)

        go_on()
        yield go_on
        go_on()
    assert writes == list(range(1, len(writes) + 1))
    assert set(searches) == {True}
    assert store.count() == len(IDS) + len(writes)
    assert {record.metadata["round"] for record in store.get(IDS[:20])} == {len(writes)}


def test_each_shard_is_on_its_own_nodes_disk(store, nodes):
    for shard, (node, ids) in enumerate(zip(nodes.values(), (ON_A, ON_B), strict=True)):
        [folder] = (node.disk / store.path.name).glob("shard-*")
        assert folder == _layout.shard_folder(node.disk / store.path.name, shard)
        assert ids_of(Collection(folder, read_only=True).get()) == ids
    assert not list(store.path.glob("shard-*"))


def test_short_cuts_only_delay_calls(store, nodes):
    with at_work(store) as go_on:
        for seconds in (0.5, 3, 8):
            nodes["b"].cut()
            time.sleep(seconds)
            nodes["b"].restore()
            go_on()


def test_a_silent_shard_is_named_or_left_out(store, nodes):
    impatient = ShardedCollection(store.path, timeout=1)
    lenient = ShardedCollection(store.path, partial=True)
    nodes["b"].cut()
    start = time.monotonic()
    with repeating(lambda: sorted(ids_of(lenient.search(X[0], 999)), key=int)) as searches:
        impatient.upsert(ON_A[:1], X[:1])
        with pytest.raises(ShardUnavailableError, match=r"shard 1 .* node b"):
            impatient.upsert(ON_B[:1], X[:1], ["given up"])
        assert 15 <= time.monotonic() - start < 15 + SLACK
        wait_until(lambda: searches, SLACK)
        wait_until(lambda: len(searches) >= 10, SLACK)  # Only the first waits for the shard.
        assert searches[:10] == [ON_A] * 10
        bring_back(nodes["b"])
        wait_until(lambda: searches[-1] == IDS, 120)
    impatient.upsert(ON_B[:1], X[:1], ["later"])
    time.sleep(5)
    assert store.get(ON_B[:1])[0].text == "later"


def test_a_node_that_ray_gave_up_returns_with_all_its_writes(store, nodes):
    lenient = ShardedCollection(store.path, partial=True)
    with at_work(ShardedCollection(store.path, timeout=300)):
        nodes["b"].cut()
        wait_until(lambda: live_nodes() == ["", "a"], 180)
        assert set(ids_of(lenient.search(X[0], 10**6))) & set(IDS) == set(ON_A)
        with pytest.raises(ShardUnavailableError, match=r"shard 1 .* node b"):
            ShardedCollection(store.path, timeout=1).count()
        bring_back(nodes["b"])

"""A real Ray cluster of two nodes. Run through `make test-ray`, which leaves it only loopback."""

import socket

import pytest
import ray
from ray.cluster_utils import Cluster

from lvqstore.distributed import ShardedCollection


def add_node(cluster, name):
    return cluster.add_node(
        num_cpus=1,
        object_store_memory=80 * 2**20,
        labels={"lvqstore/node": name},
        include_dashboard=False,
    )


@pytest.fixture(scope="session", autouse=True)
def cluster():
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        pytest.exit(
            "these tests need a network namespace with only loopback: run `make test-ray`", 2
        )
    made = Cluster()
    made.named = {name: add_node(made, name) for name in ("a", "b")}
    made.restart = lambda name: made.named.update({name: add_node(made, name)})
    ray.init(address=made.address, log_to_driver=False)
    yield made
    ray.shutdown()
    made.shutdown()


@pytest.fixture
def sharded(tmp_path):
    """Opens stores under tmp_path, and stops their actors afterwards."""
    opened = []

    def open_store(name="store", **options):
        opened.append(ShardedCollection(tmp_path / name, **options))
        return opened[-1]

    yield open_store
    for store in opened:
        store.shutdown()


@pytest.fixture(scope="session")
def emptied(tmp_path_factory):
    """Starting actors is slow, so tests whose vectors are equally wide share a store."""
    stores = {}

    def store_for(key):
        if key not in stores:
            stores[key] = ShardedCollection(tmp_path_factory.mktemp("shared"), shards=2, sync=False)
        store = ShardedCollection(stores[key].path)  # A new client, since the test may close it.
        store.clear()
        return store

    return store_for

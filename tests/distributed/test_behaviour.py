"""Collection's own behaviour tests and LangChain's standard suite, on shards."""

import inspect

import pytest
import test_batches
import test_filters
import test_fusion
import test_grouping
import test_search
import test_updating
import test_writes
from langchain_tests.integration_tests import VectorStoreIntegrationTests

from langchain_lvq import LVQVectorStore
from lvqstore._base import backend_of
from lvqstore.distributed import ShardedCollection

MODULES = (
    test_writes,
    test_search,
    test_filters,
    test_fusion,
    test_updating,
    test_grouping,
    test_batches,
)

# These set a dimension of their own.
NEEDS_A_NEW_STORE = {"test_a_refused_first_write_does_not_fix_the_dimension"}

globals().update(
    (name, function)
    for module in MODULES
    for name, function in vars(module).items()
    if name.startswith("test_") and "store" in inspect.signature(function).parameters
)


@pytest.fixture
def store(request, emptied, sharded):
    if request.function.__name__ in NEEDS_A_NEW_STORE:
        return sharded(shards=2)
    return emptied(request.function.__globals__["X"].shape[1])


@pytest.fixture
def either_plan():
    """Shards plan in their own processes, which a test cannot patch."""


@pytest.fixture
def reopen():
    def restart(collection):
        backend_of(collection).shards.stop()
        return ShardedCollection(collection.path)

    return restart


class TestVectorStore(VectorStoreIntegrationTests):
    @pytest.fixture
    def vectorstore(self, emptied):
        return LVQVectorStore(self.get_embeddings(), collection=emptied("standard"))

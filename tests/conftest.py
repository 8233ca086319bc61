import os

import pytest
from hypothesis import HealthCheck, settings

import lvqstore
import support
from lvqstore import _process
from lvqstore._cli import main
from support import WINDOWS, set_limits

os.environ["ANONYMIZED_TELEMETRY"] = "False"  # Chroma's.
os.environ["LANGSMITH_TRACING"] = "false"
os.environ["HF_HUB_OFFLINE"] = "1"

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_runtest_setup(item):
    if WINDOWS and (mark := item.get_closest_marker("posix")):
        pytest.skip(f"needs {mark.args[0]}")


@pytest.fixture(autouse=True)
def process():
    """Gives each test a process of its own, and closes the stores that it leaves open."""
    earlier = _process.switch_to(own := _process.Process())
    yield own
    _process.switch_to(earlier)
    while support.other_processes:
        support.other_processes.pop().close()
    own.close()


@pytest.fixture
def graph():
    """Makes collections encode and link from their first vector, before a write returns."""
    set_limits(exact_below=0, most_scanned=0)


@pytest.fixture(params=["exact", "graph"])
def either_path(request):
    if request.param == "graph":
        request.getfixturevalue("graph")
    else:
        set_limits(exact_below=2**30)
    return request.param


@pytest.fixture
def mapping():
    """Makes collections map their snapshot, however small."""
    set_limits(least_mapped_bytes=0)


@pytest.fixture
def eager_upkeep():
    set_limits(idle_seconds=0.02)


@pytest.fixture
def no_upkeep(process):
    process.background = False


@pytest.fixture
def stepped(process, no_upkeep):
    """Neither time nor upkeep moves but by `step_upkeep`."""
    process.clock = support.SteppedClock()


@pytest.fixture
def folder(tmp_path):
    name = "a störe 店😀#%20'"  # None of this may be read as a URI or as SQL.
    return tmp_path / (name if WINDOWS else f"{name}?")


@pytest.fixture
def store(folder, either_path):
    with lvqstore.Collection(folder) as collection:
        yield collection


@pytest.fixture
def reopen():
    def close_and_open(collection):
        collection.close()
        return lvqstore.Collection(collection.path)

    return close_and_open


@pytest.fixture
def run(capsys):
    """Runs the command, and gives its exit code and all that it printed."""

    def call(*arguments):
        code = main([str(argument) for argument in arguments])
        captured = capsys.readouterr()
        return code, captured.out + captured.err

    return call

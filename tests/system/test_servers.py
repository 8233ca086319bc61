"""A store under gevent, and under each of gunicorn's workers."""

import os
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection
from pathlib import Path

import pytest

from lvqstore import Collection
from lvqstore._cli._check import find_problems
from support import embeddings, run_python

pytestmark = pytest.mark.posix("fork")

REQUESTS = 80
STEPS = {
    "patch": "from gevent import monkey; monkey.patch_all()",
    "import": "from lvqstore import Collection; import support",
    "open": "store = Collection(sys.argv[1], sync=False); store.upsert(['a'], [[1] * 16])",
    "fork": "if child := os.fork(): os._exit(os.waitpid(child, 0)[1] != 0)",
}
WORK = """
import gevent
X = support.embeddings(2400, 16)
def write(start):
    for first in range(start, 2400, 400):
        store.upsert(range(first, first + 100), X[first : first + 100])
        gevent.sleep(0.01)
        [hit] = store.search(X[first], 1, filter=lambda _: gevent.sleep(0) or True)
        assert hit.id == str(first)
gevent.joinall([gevent.spawn(write, start) for start in range(0, 400, 100)], raise_error=True)
while store.stats()["unlinked"] or not store.stats()["graph"]:
    gevent.sleep(0.05)
store.close()
gevent.sleep(0.3)
"""


@pytest.mark.parametrize(
    "order",
    ["patch import open", "import patch open", "import open patch", "import open fork patch"],
)
def test_gevent_may_patch_at_any_point(folder, order):
    start = "import os, signal, sys; signal.alarm(120); os.dup2(1, 2)"
    code = "\n".join([start, *map(STEPS.get, order.split()), WORK])
    assert run_python(code, folder, PYTHONWARNINGS="ignore") == ""
    assert Collection(folder).count() == 2401


@pytest.mark.parametrize("preload", [[], ["--preload"]], ids=["plain", "preloaded"])
@pytest.mark.parametrize("worker", ["sync", "gthread", "gevent"])
def test_every_answer_under_gunicorn_is_right(folder, worker, preload):
    with Collection(folder) as store:
        store.upsert(range(2500), embeddings(2500, 16))

    def ask(name):
        connection = HTTPConnection(*listener.getsockname(), timeout=60)
        try:
            connection.request("GET", f"/{name}")
            return connection.getresponse().read().decode()
        finally:
            connection.close()

    names = [
        f"q{''.join(chr(ord('b') + int(digit)) for digit in str(n))}z" for n in range(REQUESTS)
    ]
    with socket.create_server(("127.0.0.1", 0)) as listener:
        options = f"-w 2 -k {worker} -b fd://{listener.fileno()} --log-level warning".split()
        options += ["--threads", "4"] if worker == "gthread" else []
        with subprocess.Popen(
            [sys.executable, "-m", "gunicorn", *options, *preload, "web_app:app"],
            cwd=Path(__file__).parent,
            env=os.environ | {"STORE": str(folder), "HOME": str(folder.parent)},
            pass_fds=[listener.fileno()],
            stderr=subprocess.PIPE,
            text=True,
        ) as server:
            try:
                with ThreadPoolExecutor(8) as pool:
                    answers = list(pool.map(ask, names))
            finally:
                server.terminate()
            complaints = server.communicate(timeout=60)[1]
    assert answers == [" ".join([name] * 3) for name in names]
    assert (server.returncode, "Traceback" in complaints) == (0, False), complaints
    assert (Collection(folder).count(), find_problems(folder)) == (2500 + REQUESTS, [])

"""The manual's code runs and prints what it shows, and what it quotes of the product is current.

`make site` checks the links. The pages use a real model, which is downloaded once.
"""

import ast
import errno
import importlib
import inspect
import json
import os
import re
import shutil
import socket
import subprocess
import sys
import tomllib
from http.client import HTTPConnection

import generate
import pytest

import lvqstore
import snippets
from lvqstore._cli import main
from support import ROOT, run_python

NAMES = {page.stem: page for page in generate.PAGES}
OWN_TESTS = ("tutorial", "deploying", "scaling")  # The last is among Ray's.
WITH_CODE = [n for n, p in NAMES.items() if "```python" in p.read_text() and n not in OWN_TESTS]
PACKAGES = ("lvqstore", "langchain_lvq", "langchain_lvq.memory", "llama_index.vector_stores.lvq")

# Runs after either half of the tutorial.
AWKWARD_FILES = """
import pytest

(FOLDER / ("ဝန်ထမ်းများအတွက်" * 5 + ".md")).write_text("A name of many tokens.")
(FOLDER / os.fsdecode(b"caf\\xe9.md" if os.name == "posix" else b"cafe.md")).write_text("Coffee.")
(FOLDER / "empty.md").touch()
(FOLDER / "people/leave.md").write_bytes("Congé: 25 days.".encode("cp1252"))
synchronise()
FOLDER.rename("unmounted")
with pytest.raises(FileNotFoundError):
    synchronise()
assert store.collection.count() == 5
"""


def python(*arguments, cwd):
    done = subprocess.run([sys.executable, *arguments], cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert not re.search(r"(User|Runtime|Resource)Warning", done.stderr), done.stderr
    return done.stdout


@pytest.mark.parametrize("name", WITH_CODE)
def test_the_code_runs(name, tmp_path):
    python(snippets.__file__, NAMES[name], cwd=tmp_path)


@pytest.mark.parametrize(
    ("other", "cited"),
    [
        ("llama_index", "citing them as [1].\n\n[1] people/leave.md: Staff get 25 days"),
        ("langchain", "Source 1:\nStaff get 25 days"),
    ],
)
def test_each_half_of_the_tutorial_stands_alone(other, cited, tmp_path):
    first, *halves = NAMES["tutorial"].read_text().split("\n## With ")
    [half] = (half for half in halves if f"from {other}" not in half)
    (tmp_path / "half.md").write_text(f"{first}{half}\n```python{AWKWARD_FILES}```\n", "utf-8")
    assert cited in python(snippets.__file__, "half.md", cwd=tmp_path)


@pytest.mark.posix("a socket that a child inherits")
def test_two_workers_answer_with_what_a_writer_adds(tmp_path, monkeypatch):
    def ask(path):
        connection = HTTPConnection(*listener.getsockname(), timeout=120)
        try:
            connection.request("GET", path)
            return json.load(connection.getresponse())
        finally:
            connection.close()

    monkeypatch.setenv("PYTHONPATH", str(snippets.STAND_INS))
    python(snippets.__file__, NAMES["deploying"], cwd=tmp_path)
    shutil.rmtree(tmp_path / "live")
    python("writer.py", cwd=tmp_path)
    (tmp_path / "storm.txt").write_text("A storm floods the coast.")
    (tmp_path / "bank.txt").write_text("The bank raises its rates.")
    with socket.create_server(("127.0.0.1", 0)) as listener:
        command = f"-m uvicorn app:app --workers 2 --fd {listener.fileno()}".split()
        with subprocess.Popen(
            [sys.executable, *command], cwd=tmp_path, pass_fds=[listener.fileno()]
        ) as server:
            try:
                assert ask("/search?q=bad+weather") == []
                python("writer.py", "bank.txt", "storm.txt", cwd=tmp_path)
                assert {ask("/search?q=bad+weather")[0]["id"] for _ in range(10)} == {"storm.txt"}
                assert ask("/health")["count"] == 2
                assert main(["backup", str(tmp_path / "live"), str(tmp_path / "b/monday")]) == 0
            finally:
                server.terminate()
    assert main(["check", str(tmp_path / "b/monday")]) == 0


@pytest.mark.parametrize("name", NAMES)
def test_generated_tables_are_current(name):
    page = NAMES[name].read_text()
    assert generate.generated(page) == page, "run `make docs`"


def test_a_figure_that_was_not_measured_is_refused(tmp_path):
    (tmp_path / "speed.md").write_text("| ms |\n| --- |\n| 12 |\n")
    page = generate.generated("<!-- table: speed -->\n", tmp_path)
    assert "| 12 |" in page
    assert generate.generated(page) == page
    for edited in (page.replace("| 12 |", "| 2 |"), "<!-- table: speed -->\n"):
        with pytest.raises(ValueError, match="speed"):
            generate.generated(edited)


def test_troubleshooting_quotes_real_messages():
    files = [*(ROOT / "engine").rglob("*.py"), *(ROOT / "integrations").rglob("*.py")]
    nodes = (node for file in files for node in ast.walk(ast.parse(file.read_text())))
    texts = "\n".join(str(node.value) for node in nodes if isinstance(node, ast.Constant))
    quoted = re.findall(r"(?m)^\| `(.+?)` \|", NAMES["troubleshooting"].read_text())
    assert [text for text in quoted if text not in texts] == [os.strerror(errno.ENOSPC)]


@pytest.mark.parametrize("package", [*PACKAGES, "lvqstore.distributed"])
def test_every_public_name_has_a_docstring_and_is_in_the_reference(package):
    if package == "lvqstore.distributed":
        pytest.importorskip("ray")
    module, reference = importlib.import_module(package), (ROOT / "docs/reference.rst").read_text()
    assert [name for name in module.__all__ if f":: {package}.{name}\n" not in reference] == []
    members = {name: getattr(module, name) for name in module.__all__}
    for kind in filter(inspect.isclass, list(members.values())):
        for base in (base for base in kind.__mro__ if base.__module__.startswith(PACKAGES)):
            members |= {
                f"{base.__name__}.{name}": member
                for name, member in vars(base).items()
                if inspect.isroutine(member) or isinstance(member, property)
                if not name.startswith(("_", "model_"))
            }
    assert [name for name, member in members.items() if not member.__doc__] == []


def test_the_version_is_the_same_everywhere():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert lvqstore.__version__ == version
    assert f"| {version} |" in NAMES["format"].read_text()


def test_the_engine_imports_no_framework():
    code = "import sys, lvqstore; print({m.split('.')[0] for m in sys.modules})"
    assert not re.search(r"'(langchain_core|llama_index|ray|pydantic)'", run_python(code))

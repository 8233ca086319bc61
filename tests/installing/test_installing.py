"""Installs the last commit as a new user would, outside the checkout. `make test-package`."""

import re
import subprocess
import sys
import tomllib

import pytest

from support import ROOT

pytestmark = pytest.mark.timeout(1800)

SMOKE = """
import importlib.resources, lvqstore, numpy
store = lvqstore.Collection("store")
store.upsert(range(3000), numpy.random.default_rng(0).normal(size=(3000, 8)))
assert store.stats()["graph"] and len(store.search([1] * 8)) == 10
assert "site-packages" in lvqstore.__file__
for name in ("py.typed", "_native.pyi"):
    assert (importlib.resources.files("lvqstore") / name).is_file()
"""
FOR_THE_MODEL = ("huggingface-hub", "onnxruntime", "tokenizers<1")  # As the examples pin it.
MODULES = {
    "langchain": "langchain_lvq",
    "llamaindex": "llama_index.vector_stores.lvq",
    "ray": "lvqstore.distributed",
}


def run(*command, cwd, check=True):
    done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
    assert not check or done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """pip builds it from the sdist, as it does when installing one."""
    home = tmp_path_factory.mktemp("build")
    run("git", "clone", ROOT, "clone", cwd=home)
    run(sys.executable, "-m", "build", "--sdist", "--outdir", ".", "clone", cwd=home)
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", *home.glob("*.tar.gz"), cwd=home)
    return next(home.glob("*.whl"))


def environment(home, *requirements):
    run(sys.executable, "-m", "venv", "venv", cwd=home)
    run(home / "venv/bin/pip", "install", *requirements, cwd=home)
    return home / "venv/bin/python"


def test_from_a_git_url_with_no_extra(tmp_path):
    python = environment(tmp_path, f"git+file://{ROOT}")
    run(python, "-c", SMOKE, cwd=tmp_path)
    assert run(python.with_name("lvqstore"), "check", "store", cwd=tmp_path).stdout == "ok\n"
    for extra, module in MODULES.items():
        assert (
            f"[{extra}] extra"
            in run(python, "-c", f"import {module}", cwd=tmp_path, check=False).stderr
        )


@pytest.mark.parametrize(
    ("extra", "other", "pages"),
    [
        ("langchain", "llama_index", ["../README", "langchain", "collection", "filters"]),
        ("llamaindex", "langchain", ["llamaindex"]),
    ],
)
def test_one_extra_runs_its_pages(wheel, tmp_path, extra, other, pages):
    python = environment(tmp_path, f"{wheel}[{extra}]")
    run(python, "-c", SMOKE, cwd=tmp_path)
    run(python.with_name("pip"), "install", *FOR_THE_MODEL, cwd=tmp_path)
    assert other.replace("_", "-") not in run(python.with_name("pip"), "list", cwd=tmp_path).stdout
    for page in [*pages, "migrating"]:
        if page == "migrating" and extra == "langchain":  # Whoever moves in has these.
            run(
                python.with_name("pip"), "install", "faiss-cpu", "langchain-community", cwd=tmp_path
            )
        (home := tmp_path / page.strip("./")).mkdir()
        run(python, ROOT / "tests/snippets.py", ROOT / f"docs/{page}.md", other, cwd=home)


def test_the_lowest_versions_allowed_pass_the_adapter_tests(wheel, tmp_path):
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"][
        "optional-dependencies"
    ]
    lowest = [
        re.sub(r">=([^,]+).*", r"==\1", extras[name][0]) for name in ("langchain", "llamaindex")
    ]
    tools = ["langchain-tests", "langchain-classic", "lark", "hypothesis", "pytest-timeout"]
    python = environment(tmp_path, wheel, *lowest, *tools, "pandas")
    tests = [
        ROOT / f"tests/adapters/test_{name}.py"
        for name in ("langchain", "langchain_standard", "llama_index")
    ]
    run(python, "-m", "pytest", "-q", "-p", "no:cacheprovider", *tests, cwd=tmp_path)

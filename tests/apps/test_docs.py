"""The code in the README and the docs runs, and their links lead somewhere."""

import re

import generate
import pytest

import snippets
from support import ROOT, run_python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_CODE = [
    p for p in PAGES if "```python" in p.read_text() and p.name != "scaling.md"
]  # Needs Ray.


@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.name)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert snippets.run(page) > 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_generated_tables_are_current(page):
    assert generate.generated(page.read_text()) == page.read_text(), "run `make docs`"


def test_the_engine_imports_no_framework():
    code = "import sys, lvqstore; print({m.split('.')[0] for m in sys.modules})"
    assert not re.search(r"'(langchain_core|llama_index|ray|pydantic)'", run_python(code))

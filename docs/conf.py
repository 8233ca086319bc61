"""Sphinx's settings. `make site` builds the manual, with the repository's root as its source."""

import re
from pathlib import Path
from typing import Any

import lvqstore

project, release = "lvqstore", lvqstore.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
include_patterns = ["README.md", "CONTRIBUTING.md", "docs", "docs/*.md", "docs/*.rst"]
root_doc = "README"
myst_heading_anchors = 3

default_role = "code"  # Docstrings mark code as Markdown does.
autodoc_default_options = {
    "members": True,
    "show-inheritance": True,
    "exclude-members": "model_config, model_post_init",
}
autodoc_inherit_docstrings = False
autodoc_member_order = "groupwise"
autodoc_typehints = "signature"
python_use_unqualified_type_names = True
python_maximum_signature_line_length = 80
toc_object_entries_show_parents = "hide"

html_theme, html_title = "furo", f"lvqstore {release}"
html_show_copyright = False


def _add_contents(app: Any, name: str, source: list[str]) -> None:
    """The README's table of pages is the site's menu. A page that it lacks fails the build."""
    if name == root_doc:
        pages = re.findall(r"\]\((\S+?)\)", source[0].partition("## Manual")[2])
        source[0] += "\n```{toctree}\n:hidden:\n" + "\n".join(pages) + "\n```\n"


def _add_front_page(app: Any, error: Exception | None) -> None:
    if error is None:
        Path(app.outdir, "index.html").write_bytes(Path(app.outdir, "README.html").read_bytes())


def setup(app: Any) -> None:
    app.connect("source-read", _add_contents)
    app.connect("build-finished", _add_front_page)

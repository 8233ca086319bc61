"""Rewrites each table in the docs that follows a `<!-- table: NAME -->` line. `make docs` runs it.

A name is one of the tables below, or a benchmark's. A benchmark's table with no result on this
machine is kept, if it still matches the checksum that was put in its line when it was copied.
"""

import argparse
import ast
import re
import tomllib
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path

from lvqstore._cli._commands import _parser

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
_MARKED_TABLE = re.compile(r"^<!-- table: (\S+) (?:(\w+) )?-->\n((?:\|.*\n)*)", re.MULTILINE)


def _table(header: tuple[str, str], rows: Iterable[tuple[str, str]]) -> str:
    return "".join(f"| {left} | {right} |\n" for left, right in (header, ("---", "---"), *rows))


def _engine() -> str:
    """The layers that import-linter holds, each with the first line of its docstring."""
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    layers = settings["tool"]["importlinter"]["contracts"][0]["layers"]
    rows = []
    for name in " | ".join(layers).split(" | "):
        if name not in ("__main__", "_errors"):
            source = ROOT / "engine/lvqstore" / name
            file = source / "__init__.py" if source.is_dir() else source.with_suffix(".py")
            summary = (ast.get_docstring(ast.parse(file.read_text())) or "").splitlines()[0]
            rows.append((f"`{name}/`" if source.is_dir() else f"`{name}.py`", summary))
    return _table(("`engine/lvqstore/`", "its one concern"), rows)


def _commands() -> str:
    [group] = (a for a in _parser()._actions if isinstance(a, argparse._SubParsersAction))
    texts = {name: command.description for name, command in group.choices.items()}
    rows = [(f"`{name}`", f"{text[0].upper()}{text[1:]}.") for name, text in texts.items()]
    return _table(("command", "what it does"), rows)


def _targets() -> str:
    rules = (ROOT / "Makefile").read_text() + (ROOT / "platforms/targets.mk").read_text()
    described = re.findall(r"^## (.*)\n(?:#.*\n)*([\w-]+):", rules, re.M)
    return _table(
        ("target", "what it does"), ((f"`make {name}`", text) for text, name in described)
    )


TABLES: dict[str, Callable[[], str]] = {
    "engine": _engine,
    "commands": _commands,
    "targets": _targets,
}


def checksum(table: str) -> str:
    return f"{zlib.crc32(table.encode()):08x}"


def generated(page: str, results: Path | None = None) -> str:
    def replace(match: re.Match[str]) -> str:
        name, stated, table = match.groups()
        if name in TABLES:
            return f"<!-- table: {name} -->\n{TABLES[name]()}"
        if results is not None and (results / f"{name}.md").exists():
            table = (results / f"{name}.md").read_text()
        elif stated != checksum(table):
            raise ValueError(f"the table {name} is not as its benchmark wrote it; run that again")
        return f"<!-- table: {name} {checksum(table)} -->\n{table}"

    return _MARKED_TABLE.sub(replace, page)


if __name__ == "__main__":
    for path in PAGES:
        path.write_text(generated(path.read_text(), ROOT / "benchmarks/results"))

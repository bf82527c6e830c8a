"""The guides to the code name only files and symbols that exist."""

import ast
import re

import pytest
from places import ROOT

PAGES = [ROOT / "docs" / "code.md", ROOT / "CONTRIBUTING.md"]
# A symbol is written as `Class.method` in `folder/file.py`. Several may share a file.
SYMBOLS = re.compile(r"((?:`[\w.]+`(?:, | and ))*`[\w.]+`)\s+in\s+`([\w/]+\.py)`")


def located(name):
    found = [path for path in (ROOT / "rbocp" / name, ROOT / name) if path.is_file()]
    assert found, f"there is no file {name}"
    return found[0]


def defined(node):
    """The functions, classes and variables that a module or class defines, by their dotted names."""
    for child in node.body:
        if isinstance(child, ast.FunctionDef | ast.ClassDef):
            yield child.name
            yield from (f"{child.name}.{name}" for name in defined(child))
        elif isinstance(child, ast.Assign | ast.AnnAssign):
            targets = child.targets if isinstance(child, ast.Assign) else [child.target]
            yield from (target.id for target in targets if isinstance(target, ast.Name))


def missing_symbols(text):
    return [
        f"{symbol} in {name}"
        for symbols, name in SYMBOLS.findall(text)
        for symbol in re.findall(r"`(.+?)`", symbols)
        if symbol not in defined(ast.parse(located(name).read_text()))
    ]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_files_and_symbols_exist(page):
    text = page.read_text()
    assert SYMBOLS.search(text)
    assert missing_symbols(text) == []
    for name in re.findall(r"`([\w/]+/\w+\.py)`", text):
        assert "your_kind" in name or "NAME" in name or located(name)


def test_every_row_of_the_map_names_a_symbol():
    table = PAGES[0].read_text().partition("| In the paper |")[2].partition("\n\n")[0]
    rows = table.splitlines()[2:]
    assert len(rows) >= 15
    assert [row for row in rows if not SYMBOLS.search(row)] == []


def test_a_symbol_that_has_gone_is_noticed():
    text = "`newton`, `Start.adjoint` and `Start.gone` in `discrete/newton.py`"
    assert missing_symbols(text) == ["Start.gone in discrete/newton.py"]

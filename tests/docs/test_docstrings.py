"""Every public name explains its arguments and its result, and the examples in docstrings run."""

import doctest
import importlib
import inspect
import re
from functools import cached_property

import pytest
from places import ROOT

import rbocp
from rbocp.model.solution import Field, OptimalControl
from rbocp.parameters.box import Box

# Their constructors are not public.
RESULTS = [
    rbocp.ReducedModel,
    rbocp.Solution,
    rbocp.Certificate,
    rbocp.Validation,
    rbocp.Sweep,
    Field,
    OptimalControl,
]
WITH_EXAMPLES = [
    *("Domain", "read_mesh", "Parameter", "Control", "Problem"),
    *("greedy", "pod", "load", "validate", "ReducedModel", "Solution"),
]


def public_objects():
    yield from (getattr(rbocp, name) for name in rbocp.__all__)
    yield from (getattr(rbocp.plotting, name) for name in rbocp.plotting.__all__)
    yield from (getattr(rbocp.problems, name).problem for name in rbocp.problems.__all__)
    yield from (Field, OptimalControl, Box.grid, Box.random)
    for owner in (rbocp.Domain, rbocp.Problem, *RESULTS):
        for name, member in vars(owner).items():
            if inspect.isfunction(member) and (name == "__call__" or not name.startswith("_")):
                yield member


def section(docstring, title):
    found = re.search(rf"^{title}\n-+\n(.*?)(?=^\w[\w ]*\n-+\n|\Z)", docstring, re.MULTILINE | re.DOTALL)
    return found[1] if found else ""


@pytest.mark.parametrize("public", list(public_objects()), ids=lambda o: f"{o.__module__}.{o.__qualname__}")
def test_arguments_and_results_are_explained(public):
    docstring = inspect.getdoc(public)
    assert docstring
    if public in RESULTS or (inspect.isclass(public) and issubclass(public, Exception)):
        return
    signature = inspect.signature(public)
    entries = re.findall(r"^([\w*\\, ]+?)(?: :.*)?$", section(docstring, "Parameters"), re.MULTILINE)
    explained = {name.strip("*\\ ") for entry in entries if entry[0] != " " for name in entry.split(",")}
    assert explained == set(signature.parameters) - {"self"}
    if not inspect.isclass(public) and signature.return_annotation not in (None, "None"):
        assert section(docstring, "Returns")


@pytest.mark.parametrize("owner", [rbocp.Domain, rbocp.Problem, *RESULTS], ids=lambda owner: owner.__name__)
def test_properties_and_fields_are_explained(owner):
    for name, member in vars(owner).items():
        if isinstance(member, property | cached_property) and not name.startswith("_"):
            assert member.__doc__, name
    for name in (name for name in getattr(owner, "__dataclass_fields__", ()) if name[0] != "_"):
        assert re.search(
            rf"^(\w+, )*{name}\b.* : ", section(inspect.getdoc(owner), "Attributes"), re.MULTILINE
        )


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_main_names_have_an_example(name):
    assert ">>> " in section(inspect.getdoc(getattr(rbocp, name)), "Examples")


def modules_with_examples():
    for folder, prefix in (("rbocp", ""), ("problems", "rbocp.")):
        for path in sorted((ROOT / folder).rglob("*.py")):
            if ">>> " in path.read_text():
                yield prefix + ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(
                    ".__init__"
                )


@pytest.mark.slow
@pytest.mark.parametrize("name", modules_with_examples())
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results = doctest.testmod(importlib.import_module(name))
    assert results.attempted > 0 and results.failed == 0

"""PROBLEM on the command line: a bundled name, or a Python file that defines `problem(...)`."""

from __future__ import annotations

import argparse
import ast
import gc
import importlib
import inspect
import os
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import rbocp
from rbocp.cli import petsc, ranks
from rbocp.errors import RbocpError

if TYPE_CHECKING:
    from mpi4py import MPI

    from rbocp.full.problem import Problem
    from rbocp.model.reduced_model import ReducedModel

PROBLEM = "a bundled problem's name, or a .py file that defines problem(...)"


def add_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("building the problem")
    group.add_argument(
        "--set",
        action="append",
        default=[],
        type=_keyword,
        metavar="KEY=VALUE",
        help="pass a keyword to problem(...), as in n=200; may be repeated",
    )
    group.add_argument(
        "--petsc",
        action="append",
        default=[],
        metavar="OPTIONS",
        help='PETSc options in quotes, as in "-ksp_type cg -pc_type gamg"; or put them last, with no quotes',
    )


def _keyword(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals or not key.strip().isidentifier():
        raise argparse.ArgumentTypeError(f"expected KEY=VALUE, as in n=200; got {text!r}")
    words = {"true": True, "false": False, "none": None}
    if value.lower() in words:
        return key.strip(), words[value.lower()]
    for read in (int, float, ast.literal_eval):
        with suppress(ValueError, SyntaxError, TypeError):
            return key.strip(), read(value)
    return key.strip(), value


def _bundled() -> list[str]:
    return importlib.import_module("rbocp.problems").__all__


def is_problem(source: str) -> bool:
    """Whether a MODEL-or-PROBLEM argument is the latter."""
    if source.endswith(".py") or os.path.exists(source):
        return source.endswith(".py") or (os.path.isdir(source) and source in _bundled())
    if source not in _bundled():
        raise RbocpError(f"{source} is neither a file nor a bundled problem ({', '.join(_bundled())})")
    return True


def open_model(path: str, options: argparse.Namespace) -> ReducedModel:
    """For a command that builds no problem."""
    if getattr(options, "set", None) or options.petsc:
        raise RbocpError(f"--set and PETSc options apply to a PROBLEM, but {path} is read as a saved model")
    if "numba" in sys.modules:
        return rbocp.load(path)
    # Starting Numba makes a great many objects that live to the end. Collecting among them only costs time.
    gc.disable()
    try:
        return rbocp.load(path)
    finally:
        gc.freeze()
        gc.enable()


class ProblemFile:
    def __init__(self, module: ModuleType, path: str, keywords: dict[str, Any], comm: MPI.Comm) -> None:
        self.module, self.path, self.keywords, self.comm = module, path, keywords, comm

    def build(self) -> Problem:
        from rbocp.full.problem import Problem

        function = getattr(self.module, "problem", None)
        if not callable(function):
            raise RbocpError(f"{self.path} must define a function problem() that returns an rbocp.Problem")
        signature = inspect.signature(function)
        line = getattr(getattr(function, "__code__", None), "co_firstlineno", None)
        place = f"{self.path}, line {line}" if line else self.path
        keywords = dict(self.keywords)
        if "comm" in keywords:
            raise RbocpError("--set cannot give comm; choose the ranks with mpirun -n")
        names = [name for name in signature.parameters if name != "comm"]
        if "comm" in signature.parameters:
            keywords["comm"] = self.comm
        try:
            signature.bind_partial(**keywords)
            signature.bind(**keywords)
        except TypeError as error:
            takes = f"it takes {', '.join(names)}, each as --set KEY=VALUE" if names else "it takes none"
            raise RbocpError(f"{place}: problem(): {error}; {takes}") from None
        with _users_code(self.path):
            problem = function(**keywords)
        if not isinstance(problem, Problem):
            raise RbocpError(f"{place}: problem() must return an rbocp.Problem, got {problem!r:.60}")
        if problem.comm.size != self.comm.size:
            raise RbocpError(f"{place}: build the mesh on all ranks, with the argument comm of problem(comm)")
        return problem


@contextmanager
def opened(source: str, options: argparse.Namespace) -> Iterator[ProblemFile]:
    """Start MPI and PETSc, and run the file, but do not yet build its problem."""
    if source.endswith(".py") and not os.path.isfile(source):
        raise RbocpError(f"cannot read {source}: there is no such file")
    if not source.endswith(".py") and source not in _bundled():
        raise RbocpError(f"PROBLEM is a .py file or one of {', '.join(_bundled())}; got {source!r}")
    with petsc.applied(options.petsc):
        comm = ranks.connect()
        module = (
            _run(source) if source.endswith(".py") else importlib.import_module(f"rbocp.problems.{source}")
        )
        path = source if source.endswith(".py") else str(module.__file__)
        yield ProblemFile(module, path, dict(options.set), comm)


def _run(path: str) -> ModuleType:
    """As `python FILE` would, with its neighbours importable, but not as `__main__`."""
    module = sys.modules["__problem__"] = ModuleType("__problem__")
    module.__file__ = os.path.abspath(path)
    sys.path.insert(0, os.path.dirname(module.__file__))
    with _users_code(path):
        exec(compile(Path(path).read_bytes(), module.__file__, "exec", dont_inherit=True), vars(module))
    return module


@contextmanager
def _users_code(path: str) -> Iterator[None]:
    """Keep its prints out of the results, and report its failure with the line of the file that led to it."""
    try:
        with redirect_stdout(sys.stderr):
            yield
    except (Exception, SystemExit) as error:
        file = os.path.abspath(path)
        lines = [
            frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file
        ]
        cause = str(error)
        if isinstance(error, SyntaxError) and error.filename == file:
            lines, cause = [error.lineno], error.msg
        if not isinstance(error, RbocpError):
            # Compiled functions list all their signatures.
            cause = cause if len(cause) < 400 else cause.partition("\n")[0]
            cause = type(error).__name__ + (f": {cause}" if cause else "")
        raise RbocpError(f"{path}, line {lines[-1]}: {cause}" if lines else f"{path}: {cause}") from error

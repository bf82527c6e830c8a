"""PROBLEM and MODEL on the command line: a bundled name, a file with `problem(...)`, or a saved model."""

import argparse
import gc
import inspect
import os
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import rbocp
from rbocp.cli import petsc, ranks
from rbocp.errors import RbocpError


def is_problem(source: str) -> bool:
    """Tell whether a MODEL|PROBLEM argument is the latter. A file hides a bundled name, a folder does not."""
    is_bundled = source in rbocp.problems.__all__ and (os.path.isdir(source) or not os.path.exists(source))
    if not (is_bundled or source.endswith(".py") or os.path.exists(source)):
        raise RbocpError(
            f"{source} is neither a file nor a bundled problem ({', '.join(rbocp.problems.__all__)})"
        )
    return is_bundled or source.endswith(".py")


def open_model(path: str, options: argparse.Namespace, comm: Any = None) -> "rbocp.ReducedModel":
    """Load a saved model, for a command that builds no problem. The ranks of `comm` share it."""
    if options.set or options.petsc:
        raise RbocpError(f"--set and PETSc options apply to a PROBLEM, but {path} is read as a saved model")
    if "numba" in sys.modules:
        return rbocp.load(path, comm=comm)
    # Starting Numba makes a great many objects that live to the end. Collecting among them only costs time.
    gc.disable()
    try:
        return rbocp.load(path, comm=comm)
    finally:
        gc.freeze()
        gc.enable()


class ProblemFile(NamedTuple):
    """A problem's file that has been run. Building its problem may take long, so checks come between."""

    module: ModuleType
    path: str
    keywords: dict[str, Any]  # from --set

    def build(self) -> "rbocp.Problem":
        """Call the file's `problem(...)`, and raise unless it gives a problem on all ranks. Collective."""
        function = getattr(self.module, "problem", None)
        if not callable(function):
            raise RbocpError(f"{self.path} must define a function problem() that returns an rbocp.Problem")
        line = getattr(getattr(function, "__code__", None), "co_firstlineno", None)
        place = f"{self.path}, line {line}" if line else self.path
        arguments = self._arguments_for(function, place)
        with _users_code(self.path):
            problem = function(**arguments)
        if not isinstance(problem, rbocp.Problem):
            raise RbocpError(f"{place}: problem() must return an rbocp.Problem, got {problem!r:.60}")
        if problem.comm.size != ranks.connect().size:
            raise RbocpError(f"{place}: build the mesh on all ranks, with the argument comm of problem(comm)")
        return problem

    def _arguments_for(self, function: Callable[..., object], place: str) -> dict[str, Any]:
        """Return the keywords, with `comm` if the function takes it. A misfit is reported at `place`."""
        signature = inspect.signature(function)
        if "comm" in self.keywords:
            raise RbocpError("--set cannot give comm; choose the ranks with mpirun -n")
        arguments = self.keywords | ({"comm": ranks.connect()} if "comm" in signature.parameters else {})
        try:
            signature.bind_partial(**arguments)  # It names a misspelt keyword before a missing one.
            signature.bind(**arguments)
        except TypeError as error:
            names = ", ".join(name for name in signature.parameters if name != "comm")
            takes = f"it takes {names}, each as --set KEY=VALUE" if names else "it takes none"
            raise RbocpError(f"{place}: problem(): {error}; {takes}") from None
        return arguments


@contextmanager
def opened(source: str, options: argparse.Namespace) -> Iterator[ProblemFile]:
    """Start MPI and PETSc, and run the file, but do not yet build its problem. Collective."""
    is_file = source.endswith(".py")
    if is_file and not os.path.isfile(source):
        raise RbocpError(f"cannot read {source}: there is no such file")
    if not is_file and source not in rbocp.problems.__all__:
        raise RbocpError(
            f"PROBLEM is a .py file or one of {', '.join(rbocp.problems.__all__)}; got {source!r}"
        )
    with petsc.applied(options.petsc):
        ranks.connect()
        module = _run(source) if is_file else getattr(rbocp.problems, source)
        yield ProblemFile(module, source if is_file else str(module.__file__), dict(options.set))


def changed_part(problem: "rbocp.Problem", model: "rbocp.ReducedModel", outputs: bool = True) -> str | None:
    """Name the part in which a model's own problem differs from this one, if there is one.

    The library checks this too, but its message cannot name the command's files and options. A checkpoint may
    have other `outputs`.
    """
    from rbocp.discrete.identity import difference
    from rbocp.full.problem import operators_of
    from rbocp.model.reduced_model import contents_of

    return difference(operators_of(problem), contents_of(model).operators, outputs)


def _run(path: str) -> ModuleType:
    """Run a file as `python FILE` would, with its neighbours importable, but not as `__main__`."""
    module = sys.modules["__problem__"] = ModuleType("__problem__")
    module.__file__ = os.path.abspath(path)
    sys.path.insert(0, os.path.dirname(module.__file__))
    with _users_code(path):
        exec(compile(Path(path).read_bytes(), module.__file__, "exec", dont_inherit=True), vars(module))
    return module


@contextmanager
def _users_code(path: str) -> Iterator[None]:
    """Keep the block's prints out of the results, and report its failure with the file's line."""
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
            lines = [error.lineno]
            cause = error.msg
        if not isinstance(error, RbocpError):
            # Compiled functions list all their signatures.
            cause = cause if len(cause) < 400 else cause.partition("\n")[0]
            cause = type(error).__name__ + (f": {cause}" if cause else "")
        raise RbocpError(f"{path}, line {lines[-1]}: {cause}" if lines else f"{path}: {cause}") from error

"""PETSc options, from the command line to the solvers."""

import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from rbocp.backend import require_dolfinx
from rbocp.cli import console
from rbocp.errors import RbocpError

# Each of PETSc's options has one dash and an underscore, and none of the command's own has both.
_OPTION = re.compile(r"-[a-z][a-z0-9]*_\w+")
# The start of any option, as opposed to a value such as -1.
_NAME = re.compile(r"--?[A-Za-z]")
# Options that are meant for a linear solver, and so for ours even without its prefix.
_FOR_SOLVERS = ("ksp_", "pc_", "mat_", "mg_", "sub_")
# Options that PETSc reads as it starts or ends.
_FOR_PETSC = ("options_", "log_", "memory_", "malloc_", "objects_", "no_signal_", "info")


def split(arguments: Sequence[str]) -> tuple[list[str], list[str]]:
    """Separate the command's own arguments from PETSc's, such as `-ksp_type cg`."""
    own: list[str] = []
    theirs: list[str] = []
    takes_value = False
    for argument in arguments:
        is_option = own[-1:] != ["--petsc"] and bool(_OPTION.fullmatch(argument))
        if own[-1:] == ["--petsc"]:
            own[-1] += f"={argument}"  # argparse takes no separate value that starts with a dash.
        elif is_option or (takes_value and not _NAME.match(argument)):
            theirs.append(f'"{argument}"' if " " in argument else argument)
        else:
            own.append(argument)
        takes_value = is_option
    return own, theirs


def _start(text: str) -> None:
    """Load DOLFINx with these options, since some, such as -log_view, are read only while PETSc starts."""
    if "petsc4py.PETSc" not in sys.modules:
        # PETSc would report SIGTERM and a closed pipe as a crash, and an option without our prefix as unused.
        os.environ["PETSC_OPTIONS"] = f"-no_signal_handler -options_left 0 {text}"
    try:
        require_dolfinx()
    except RbocpError as error:
        if text and "petsc4py" in sys.modules and isinstance(error.__cause__, RuntimeError):
            raise RbocpError(f"PETSc does not start with the options {text}") from error
        raise


@contextmanager
def applied(options: Sequence[str]) -> Iterator[None]:
    """Set these options and those of PETSC_OPTIONS. Warn afterwards of any that nothing has read."""
    text = " ".join([os.environ.get("PETSC_OPTIONS", ""), *options]).strip()
    if text[:1] not in ("", "-"):
        raise RbocpError(f"PETSc options start with a dash, as in -ksp_type cg; got {text!r}")
    _start(text)
    from petsc4py import PETSc

    from rbocp.full.solvers import PREFIX

    database = PETSc.Options()
    before = database.getAll()
    database.insertString(text)
    given = database.getAll()
    copied = {name for name in given if name.startswith(_FOR_SOLVERS) and PREFIX + name not in given}
    for name in copied:
        database.setValue(PREFIX + name, given[name] or None)
    try:
        yield
        with suppress(AttributeError):  # An older petsc4py cannot tell.
            for name in re.findall(r"(?<!\S)-([A-Za-z]\w*)", text):
                if not (name.startswith(_FOR_PETSC) or database.used(name) or database.used(PREFIX + name)):
                    console.warn(f"no solver has read the PETSc option -{name}")
    finally:
        for name in (database.getAll().keys() - before.keys()) | copied:
            database.delValue(name)

"""Load DOLFINx, or say what is missing and how to get it, and reach the C++ objects behind its classes."""

import importlib
import importlib.util
import os
import sys
from functools import cache
from pathlib import Path
from typing import Any

from rbocp.errors import RbocpError

ADVICE = (
    'Get it with `pip install ".[fenicsx]"` in a clone of rbocp (Linux x86_64, Python 3.12 or newer), or '
    "with `conda env create -f environment.yml`. A saved model opens without it: see rbocp.load."
)


def _load_h5py() -> None:
    """Bind the h5py wheel to its own HDF5. After dolfinx.fem.petsc it would get PETSc's, and fail."""
    found = None if "h5py" in sys.modules else importlib.util.find_spec("h5py")
    if found and found.origin and Path(found.origin).parents[1].joinpath("h5py.libs").is_dir():
        flags = sys.getdlopenflags()
        sys.setdlopenflags(flags | getattr(os, "RTLD_DEEPBIND", 0))
        try:
            importlib.import_module("h5py")
        finally:
            sys.setdlopenflags(flags)


@cache
def require_dolfinx() -> None:
    """Import DOLFINx, and raise unless it is at least 0.11 and its PETSc is real and of double precision."""
    # mpi4py loads the MPI library that the others link to.
    for name in ("mpi4py.MPI", "petsc4py.PETSc", "dolfinx", "ufl"):
        try:
            importlib.import_module(name)
        except (ImportError, RuntimeError) as error:
            raise RbocpError(
                f"this needs DOLFINx 0.11, but importing {name} failed ({error}). {ADVICE}"
            ) from error
    import dolfinx
    import numpy as np
    from petsc4py import PETSc

    if sys.platform == "linux":
        _load_h5py()
    scalar = np.dtype(PETSc.ScalarType)
    if scalar != np.float64:
        kind = "complex" if scalar.kind == "c" else "not double precision"
        raise RbocpError(
            f"this PETSc is {kind} ({scalar}); rbocp needs a real, double-precision build. {ADVICE}"
        )
    if tuple(int(part) for part in dolfinx.__version__.split(".")[:2]) < (0, 11):
        raise RbocpError(f"this needs DOLFINx 0.11, but found {dolfinx.__version__}. {ADVICE}")


def compiled_object(wrapper: Any) -> Any:
    """Return the C++ object behind a Python object of DOLFINx, such as a Topology or a FunctionSpace.

    Some of DOLFINx's public constructors take such objects, and some of its public properties return them.
    It has no public way to get one from its wrapper.
    """
    return wrapper._cpp_object  # noqa: SLF001

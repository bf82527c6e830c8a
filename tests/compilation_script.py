"""Compile in a process of its own, for test_compilation.py. The argument names what to do."""

import logging
import os
import sys
from pathlib import Path

from mpi4py import MPI

import pytest
import ufl
from dolfinx import fem, jit, mesh

from rbocp import RbocpError, compilation_log
from rbocp.compilation import compiled_form

WORLD = MPI.COMM_WORLD
interval = mesh.create_unit_interval(WORLD, 6)
x = ufl.SpatialCoordinate(interval)[0]


def check_power(power, compile_form=compiled_form):
    integral = WORLD.allreduce(fem.assemble_scalar(compile_form(x**power * ufl.dx)))
    assert integral == pytest.approx(1 / (power + 1))


def check_ranks():
    compilation_log.NOTICE_AFTER[logging.WARNING] = compilation_log.NOTICE_AFTER[logging.INFO] = 0
    check_power(2)
    assert len(Path("compiler-calls").read_text().split()) == 1

    v = ufl.TestFunction(fem.functionspace(interval, ("Lagrange", 1)))
    with pytest.raises(RbocpError, match="ArityMismatch"):
        compiled_form(v * v * ufl.dx)

    # The last rank has a cache of its own, as on a node's local disk. At first it cannot write there.
    def use_cache(folder):
        if WORLD.rank == WORLD.size - 1:
            jit.DOLFINX_DEFAULT_JIT_OPTIONS["cache_dir"] = (folder, "")

    use_cache(Path(os.devnull, "cache"))
    with pytest.raises(RbocpError, match="the cache of compiled forms"):
        check_power(2)
    use_cache(Path("local"))
    check_power(2)


match sys.argv[1]:
    case "rbocp":
        check_power(2)
    case "dolfinx":
        check_power(2, fem.form)
    case "ranks":
        check_ranks()

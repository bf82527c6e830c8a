"""Compile in a process of its own, for test_compilation.py. The argument names what to do."""

import importlib
import logging
import os
import signal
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


def check_interrupted_import():
    """Press Ctrl-C when pycparser is half imported, and then try again, as in a notebook."""
    pressed = []

    def press(event, arguments):
        if event == "import" and arguments[0] == "pycparser.c_parser" and not pressed:
            importlib.import_module("pycparser.c_ast")
            pressed.append(True)
            os.kill(os.getpid(), signal.SIGINT)

    signal.signal(signal.SIGINT, signal.default_int_handler)
    sys.addaudithook(press)
    with pytest.raises(KeyboardInterrupt):
        check_power(2)
    check_power(2)


match sys.argv[1]:
    case "rbocp":
        check_power(2)
    case "dolfinx":
        check_power(2, fem.form)
    case "interrupted-import":
        check_interrupted_import()
    case "ranks":
        check_ranks()

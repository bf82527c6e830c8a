import compileall
import functools
import importlib.metadata
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# Ranks share the cores with each other and with the other workers, so they must not wait by spinning.
os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")
# The tests compile hundreds of forms for tiny meshes, so optimizing them would cost more than it saves.
os.environ["XDG_CONFIG_HOME"] = str(Path(__file__).with_name("config"))

from mpi4py import MPI  # This loads the MPI library before any test imports DOLFINx.

from places import ROOT, SUPPORT

from rbocp import compilation_log

# For each form that it compiles, setuptools asks six times for the entry points of all installed packages.
importlib.metadata.entry_points = functools.cache(importlib.metadata.entry_points)


@pytest.hookimpl(tryfirst=True)
def pytest_cmdline_main(config):
    """Use all cores, except for a single file, with -s or --pdb, under mpiexec, or where -n is given."""
    options = config.option
    paths = {Path(argument.partition("::")[0]) for argument in config.args}
    single_file = len(paths) == 1 and paths.pop().is_file()
    alone = single_file or options.capture == "no" or options.usepdb or MPI.COMM_WORLD.size > 1
    if getattr(options, "numprocesses", 0) is None and not alone and not hasattr(config, "workerinput"):
        options.numprocesses = "auto"
        options.maxprocesses = 8
        # Each worker gets long runs of neighbouring tests, so a module's fixtures are seldom built twice.
        options.dist = "worksteal"


def pytest_sessionstart(session):
    """Give the processes that tests start their bytecode, even where Python is told to write none."""
    if sys.dont_write_bytecode and not hasattr(session.config, "workerinput"):
        for folder in (ROOT / "rbocp", ROOT / "problems", SUPPORT):
            compileall.compile_dir(folder, quiet=2)


@pytest.fixture(autouse=True)
def new_stretch_of_compiling():
    """Keep the compile time of earlier tests from adding up to a warning in this one."""
    compilation_log.new_stretch()


@pytest.fixture(scope="session")
def mpirun():
    """mpirun(ranks, *arguments) runs `python *arguments` and returns the finished process.

    The ranks' output mixes, even within a line. Gather what a test reads, and print it from one rank.
    """
    launcher = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")

    def run(ranks, *arguments, timeout=240, check=True, env=None, **options):
        path = os.pathsep.join([str(SUPPORT), os.environ.get("PYTHONPATH", "")])
        environment = {**os.environ, "PYTHONPATH": path, "MPIEXEC_TIMEOUT": str(timeout), **(env or {})}
        command = [launcher, "-n", str(ranks), sys.executable, *map(str, arguments)]
        done = subprocess.run(
            command, capture_output=True, text=True, timeout=timeout + 10, env=environment, **options
        )
        assert not check or done.returncode == 0, done.stdout + done.stderr
        return done

    return run


@pytest.fixture
def petsc_options():
    """petsc_options(name=value, ...) sets PETSc options until the test ends."""
    from petsc4py import PETSc

    database = PETSc.Options()
    names = []

    def put(**options):
        for name, value in options.items():
            database[name] = value
            names.append(name)

    yield put
    for name in set(names):
        del database[name]


@pytest.fixture
def rendering():
    from rbocp import plotting

    if not plotting.can_render():
        pytest.skip("no display, EGL or OSMesa")
    yield
    pytest.importorskip("pyvista").close_all()

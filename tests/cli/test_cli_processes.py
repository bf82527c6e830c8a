"""The command as a process of its own: imports, pipes, locales, signals and MPI."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import rbocp
from rbocp.problems import thermal_block

COMMAND = [sys.executable, "-m", "rbocp"]
WITH_BASE_DEPENDENCIES = """
import sys
absent = "mpi4py dolfinx petsc4py ufl tqdm matplotlib pyvista vtkmodules meshio h5py"
sys.modules.update(dict.fromkeys(absent.split()))
from rbocp.cli.main import main
assert main(["solve", "block.npz", "--mu", "1.7", "--json", "--vtu", "block.vtu"]) == 0
assert main(["info", "block.npz"]) == 0
assert not {"scipy.optimize", "scipy.spatial"} & set(sys.modules)
assert main(["reduce", "thermal_block"]) == main(["plot", "block.npz"]) == 1
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("commands")
    rbocp.greedy(thermal_block.problem(n=8), [0.5, 1, 3]).save(folder / "block.npz")
    return folder


def test_a_model_needs_the_base_dependencies_alone(folder):
    done = subprocess.run(
        [sys.executable, "-c", WITH_BASE_DEPENDENCIES],
        cwd=folder,
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    assert json.loads(done.stdout.splitlines()[0])["cost"] == rbocp.load(folder / "block.npz").solve(1.7).cost
    assert "needs DOLFINx" in done.stderr and "needs matplotlib" in done.stderr
    assert (folder / "block.vtu").exists()


def test_an_ascii_locale_and_a_closed_pipe(folder):
    ascii_only = {**os.environ, "LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    line = [*COMMAND, "solve", "block.npz", "--table", "-"]
    with subprocess.Popen(line, cwd=folder, env=ascii_only, **pipes) as process:
        process.stdin.write(("conductivity,größe\n" + "1.5,熱\n" * 5000).encode())
        process.stdin.close()
        assert process.stdout.readline().decode().endswith(",größe\n")
        assert process.stdout.readline().decode().endswith(",熱\n")
        process.stdout.close()
        assert process.wait(60) == 141
        assert all(line.startswith(b"rows: ") for line in process.stderr)


@pytest.mark.slow
def test_petsc_adds_nothing_to_the_results():
    line = [*COMMAND, "solve", "thermal_block", "--set", "n=8", "--mu", "1", "--json", "-pc_type", "gamg"]
    options = {**os.environ, "PETSC_OPTIONS": "-ksp_rtol 1e-12 -ksp_tpye cg"}
    done = subprocess.run(line, env=options, capture_output=True, text=True, timeout=120)
    assert json.loads(done.stdout)["cost"] == pytest.approx(thermal_block.problem(n=8).solve(1).cost)
    assert done.stderr == "rbocp: warning: no solver has read the PETSc option -ksp_tpye\n"


def test_one_rank_answers_for_a_model(folder, mpirun):
    done = mpirun(2, "-m", "rbocp", "solve", "block.npz", "--mu", "1.7", "--json", cwd=folder, timeout=60)
    assert json.loads(done.stdout)["conductivity"] == 1.7


def failing_file(folder, condition):
    (folder / "mine.py").write_text(
        "from rbocp.problems import thermal_block\n"
        "def problem(comm):\n"
        f"    assert not {condition}, 'no data'\n"
        "    return thermal_block.problem(comm, n=8)\n"
    )


@pytest.mark.parametrize(
    ("condition", "where"),
    [
        ("comm.rank == 1", " on rank 1"),
        ("comm.rank == 0", " on rank 0"),
        ("comm.rank > 0", " on rank 1"),
        ("True", ""),
    ],
)
@pytest.mark.slow
def test_ranks_that_fail_end_all_with_one_message(tmp_path, mpirun, condition, where):
    failing_file(tmp_path, condition)
    ranks = 2 if condition == "comm.rank == 1" else 3
    done = mpirun(ranks, "-m", "rbocp", "reduce", "mine.py", cwd=tmp_path, check=False, timeout=60)
    assert done.returncode == 1
    assert done.stderr == f"rbocp: error{where}: mine.py, line 3: AssertionError: no data\n"


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_all_ranks_and_the_build_resumes(tmp_path, mpirun, number):
    launcher = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    line = ["-m", "rbocp", "reduce", "graetz_flow", "--set", "nx=25", "--set", "ny=10", "--grid", "8"]
    with subprocess.Popen(
        [launcher, "-n", "2", sys.executable, *line],
        cwd=tmp_path,
        env={**os.environ, "MPIEXEC_TIMEOUT": "120"},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        assert any(text.startswith("iteration 2:") for text in process.stderr)
        process.send_signal(number)
        rest = process.stderr.read()
        assert process.wait(60) == 128 + number
    assert rest.count("the same command resumes") == 1 and "Traceback" not in rest
    kept = rbocp.load(tmp_path / "graetz_flow.npz").iterations
    done = mpirun(3, *line, "--max-iterations", kept + 1, cwd=tmp_path)
    assert done.stderr.count(f"after iteration {kept}") == done.stdout.count("graetz_flow.npz: ") == 1


@pytest.mark.slow
def test_an_interrupt_while_compiling_leaves_the_cache_usable(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import signal, ffcx.compiler\n"
        "from rbocp.problems import thermal_block\n"
        "def problem():\n"
        "    ffcx.compiler.compile_ufl_objects = lambda *a, **k: signal.raise_signal(signal.SIGTERM)\n"
        "    return thermal_block.problem(n=4)\n"
    )
    cold = {**os.environ, "XDG_CACHE_HOME": str(tmp_path)}
    done = subprocess.run(
        [*COMMAND, "reduce", "mine.py"], cwd=tmp_path, env=cold, capture_output=True, timeout=120
    )
    assert done.returncode == 143 and done.stderr.count(b"\n") == 1
    assert not list((tmp_path / "fenics").iterdir())


@pytest.mark.slow
def test_commands_agree_on_two_ranks(folder, mpirun, tmp_path):
    def output(ranks, *line, **options):
        return mpirun(ranks, "-m", "rbocp", *line, "--set", "n=8", cwd=tmp_path, **options).stdout

    for line in (
        ["reproduce", "thermal_block", "--max-iterations", "3"],
        ["validate", "thermal_block", folder / "block.npz", "--random", "3", "--iterations", "1,2"],
        ["info", "thermal_block"],
    ):
        assert output(2, *line) == output(1, *line) != ""
    line, table = (
        ["solve", "thermal_block", "--table", "-", "--json", "--vtu", "a.vtu"],
        "conductivity\n1\n2\n",
    )
    one, two = ([row["cost"] for row in json.loads(output(ranks, *line, input=table))] for ranks in (1, 2))
    assert two == pytest.approx(one, rel=1e-10) and len(two) == 2

"""The commands, called in this process."""

import csv
import io
import json
import logging
import os
import shlex
import signal
import sys
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from places import ROOT

import rbocp
from rbocp.certificates.certificate import Interval
from rbocp.cli import parser
from rbocp.cli.main import main
from rbocp.model.reduced_model import ReducedModel
from rbocp.problems import thermal_block

SMALL = "thermal_block --set n=8"
COLUMNS = ["conductivity", "cost", "control_norm", "relative_bound", "cost_lower", "cost_upper"]


class Done(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture(scope="module")
def model():
    problem = thermal_block.problem(n=8)
    return rbocp.greedy(problem, problem.parameters.grid(10), tol=1e-4)


@pytest.fixture
def run(model, tmp_path, monkeypatch, capsys):
    """run("solve block.npz ...") in a folder that has this model."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    model.save("block.npz")

    def run(line, status=0):
        done = Done(main(shlex.split(line)), *capsys.readouterr())
        assert done.status == status and "Traceback" not in done.err, done.err
        return done

    return run


def rows(text):
    return list(csv.DictReader(io.StringIO(text)))


def strict_json(text):
    return json.loads(text, parse_constant=pytest.fail)


def is_png(path):
    return Path(path).read_bytes().startswith(b"\x89PNG")


def test_help_has_examples_that_parse(run):
    assert run("--version").out == f"rbocp {rbocp.__version__}\n"
    manual = (ROOT / "docs/command-line.md").read_text()
    for command in ("", "reproduce", "reduce", "solve", "validate", "info", "plot"):
        examples = run(f"{command} --help").out.partition("examples:")[2].strip().splitlines()
        assert examples
        examples += [line for line in manual.splitlines() if line.startswith(("rbocp ", "mpirun "))]
        for example in examples:
            words = shlex.split(example.partition("rbocp ")[2].partition(" > ")[0], comments=True)
            assert "--help" in words or parser.parse(words).command


def test_solve_gives_the_librarys_numbers(run, model):
    solution = model.solve(1.7)
    for bound in ("paper", "residual", "sketch", "tight"):
        certificate = model.certify(solution, bound)
        numbers = [
            1.7,
            solution.cost,
            solution.control.norm(),
            certificate.relative_control,
            *certificate.cost,
        ]
        answer = strict_json(run(f"solve block.npz --mu conductivity=1.7 --json --bound {bound}").out)
        assert answer == pytest.approx(dict(zip(COLUMNS, numbers, strict=True)), rel=1e-6)
        assert answer["cost"] == pytest.approx(solution.cost, rel=1e-12)
    text = dict(line.split() for line in run("solve block.npz --mu 1,7").out.splitlines())
    assert list(text) == COLUMNS and float(text["cost"]) == answer["cost"]
    full = strict_json(run(f"solve {SMALL} --mu 1.7 --json --vtu full.vtu").out)
    assert list(full) == COLUMNS[:3] and answer["cost_lower"] <= full["cost"] <= answer["cost_upper"]
    assert Path("full.vtu").exists()


def test_two_parameters_in_any_spelling(run):
    spellings = ["loss=3 power=5", "power=5,loss=3", "power=5 --mu loss=3,0", "3 5"]
    answers = {run(f"solve rod --set n=10 --mu {mu}").out for mu in spellings}
    assert len(answers) == 1 and "cost" in answers.pop()


def test_tol_extrapolation_and_an_infinite_bound(run, model):
    model.truncate(1).save("coarse.npz")
    assert strict_json(run("solve coarse.npz --mu 3 --tol 1e-7 --json").out)["relative_bound"] <= 1e-7
    far = "solve coarse.npz --mu 0.01 --extrapolate --bound paper"
    assert strict_json(run(f"{far} --json").out)["relative_bound"] is None
    assert "infinite; --bound tight" in run(f"{far} -o far.csv").err
    assert rows(Path("far.csv").read_text())[0]["relative_bound"] == "inf"


def test_a_table_is_solved_to_a_tolerance(run, model):
    model.truncate(1).save("coarse.npz")
    values = np.linspace(0.5, 3, 11)
    Path("t.csv").write_text("\n".join(["conductivity", *map(str, values)]))
    table = rows(run("solve coarse.npz --table t.csv --tol 1e-7").out)
    assert all(float(row["relative_bound"]) <= 1e-7 for row in table)
    expected = [model.solve(mu, tol=1e-9).control.norm() for mu in values]
    assert [float(row["control_norm"]) for row in table] == pytest.approx(expected, rel=1e-7)


def test_a_model_is_built_and_validated_with_the_sketch(run):
    done = run(f"reduce {SMALL} --grid 10 --tol 1e-3 --bound sketch -o sketched.npz")
    assert "sketch bound, which fails with probability at most 1e-12" in done.out
    assert "every bound holds" in run(f"validate {SMALL} sketched.npz --random 3 --bound sketch").err


def test_a_table_keeps_its_order_and_its_other_columns(run, model):
    values = np.linspace(3, 0.5, 21)
    lines = [f"=A{i};{value:.4f};{i};Größe;x;y".replace(".", ",") for i, value in enumerate(values)]
    Path("t.csv").write_text("\n".join(["case;Conductivity;cost;input_cost;case;", *lines]), "utf-16")
    done = run("solve block.npz --table t.csv --vtu out.vtu")
    table = rows(done.out)
    assert list(table[0]) == [*COLUMNS, "case", "input_input_cost", "input_cost", "input_case", "input"]
    assert "'cost' is written as 'input_input_cost'" in done.err
    assert [float(row["cost"]) for row in table] == pytest.approx([model.solve(mu).cost for mu in values])
    assert list(table[20].values())[6:] == ["'=A20", "20", "Größe", "x", "y"]
    assert sorted(map(str, Path().glob("*.vtu"))) == [f"out_{i:02}.vtu" for i in range(1, 22)]
    assert run("solve block.npz --table t.csv -o out.json").out == ""
    objects = strict_json(Path("out.json").read_text())
    assert [row["cost"] for row in objects] == [float(row["cost"]) for row in table]
    assert objects[0]["case"] == "=A0"


def test_a_line_break_in_a_label_is_no_stray_quote(run):
    Path("t.csv").write_text('case,conductivity\n"two\nlines",1\nb,2\n')
    assert [row["case"] for row in rows(run("solve block.npz --table t.csv").out)] == ["two\nlines", "b"]
    Path("t.csv").write_text('case,conductivity\n"a,1\nb",2\n')
    assert "row 2: a quote" in run("solve block.npz --table t.csv", 1).err


def test_a_bad_row_is_found_before_any_output(run):
    Path("t.csv").write_text("conductivity\n" + "1\n" * 50 + "7\n")
    done = run("solve block.npz --table t.csv", 1)
    assert done.out == "" and "t.csv, row 52: conductivity = 7 is outside" in done.err
    assert "--extrapolate" not in run(f"reduce {SMALL} --table t.csv", 1).err


def test_a_row_that_cannot_be_solved_leaves_the_others(run):
    Path("t.csv").write_text("conductivity\n1\n-50\n2\n")
    done = run("solve block.npz --table t.csv --extrapolate", 1)
    assert [bool(row["cost"]) for row in rows(done.out)] == [True, False, True]
    assert "row 3" in done.err and "1 of 3 rows failed" in done.err


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("sovle", 2, "invalid choice"),
        ("solve block.npz", 1, "--mu conductivity=1"),
        ("solve blok.npz --mu 1", 1, "neither a file nor a bundled problem"),
        ("solve notes.txt --mu 1", 1, "not an rbocp model"),
        ("solve block.npz --mu k=1", 1, "unknown parameter 'k'"),
        ("solve block.npz --mu conductivity=nan", 1, "finite number"),
        ("solve block.npz --mu conductivity=1 conductivity=2", 1, "once for each"),
        ("solve block.npz --mu 9", 1, "--extrapolate"),
        ("solve block.npz --mu 1 --tol 0", 2, "number > 0"),
        ("solve block.npz --mu 1 --set n=3", 1, "apply to a PROBLEM"),
        ("solve block.npz --mu 1 -o block.npz", 1, "writes CSV or JSON"),
        ("solve block.npz --mu 1 --vtu block.npz", 1, "ends in .vtu"),
        ("solve block.npz --table notes.txt -o ./notes.txt", 1, "choose another name"),
        ("solve thermal_block --mu 1 --tol 1e-3", 1, "apply to a saved model"),
        ("solve thermal_block --mu 1 --petsc 'ksp_type cg'", 1, "start with a dash"),
        ("reduce block.npz", 1, "PROBLEM is a .py file or one of"),
        ("reduce thermal_block --adaptive --grid 5", 2, "not allowed with"),
        ("reduce thermal_block --adaptive --method pod", 1, "needs a training set"),
        ("reduce absent.py", 1, "no such file"),
        ("reduce thermal_block --set n", 2, "KEY=VALUE"),
        ("reduce thermal_block --set m=3", 1, "it takes n, alpha, upper"),
        ("reduce thermal_block -o absent/block.npz", 1, "folder does not exist"),
        ("reduce graetz_flow --grid 100000x100000", 1, "more than the limit"),
        ("reduce rod --set n=10 --grid 100000", 1, "more than the limit"),
        (f"reduce {SMALL} --set alpha=0", 1, "alpha must be positive"),
        (f"reduce {SMALL} -o notes.txt", 1, "left as it is"),
        (f"reduce {SMALL} -o notes.txt --method pod", 1, "left as it is"),
        (f"reduce {SMALL} --set alpha=0.1 -o block.npz --method pod", 1, "change in alpha"),
        ("validate thermal_block block.npz --set n=6", 1, "give the --set values"),
        ("reproduce thermal_block -o notes.txt", 1, "it is a file"),
        ("plot thermal_block --only convergence", 1, "saved model"),
    ],
)
def test_a_mistake_gets_one_line_and_changes_nothing(run, line, status, message):
    Path("notes.txt").write_text("conductivity\n1\n")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    done = run(line, status)
    assert done.out == "" and done.err.count("\n") == 1 and message in done.err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x = 1\ndef problem(:\n", "mine.py, line 2: SyntaxError"),
        ("x = 1\n", "mine.py must define a function problem()"),
        ("import absent_package\n", "mine.py, line 1: ModuleNotFoundError"),
        ("import sys\nsys.exit('no data')\n", "mine.py, line 2: SystemExit: no data"),
        ("def f():\n    1 / 0\ndef problem():\n    f()\n", "mine.py, line 2: ZeroDivisionError"),
        ("\ndef problem(comm):\n    pass\n", "mine.py, line 2: problem() must return an rbocp.Problem"),
        ("def problem(size):\n    pass\n", "mine.py, line 1: problem(): missing a required argument"),
        ("import rbocp\ndef problem():\n    rbocp.Parameter(0, 'k', 1, 2)\n", "mine.py, line 3: the first"),
    ],
)
def test_a_mistake_in_a_problem_file_names_its_line(run, text, message):
    Path("mine.py").write_text(text)
    done = run("reduce mine.py", 1)
    assert done.err.count("\n") == 1 and message in done.err


def test_a_users_file_with_a_neighbour_and_prints(run):
    Path("my_sizes.py").write_text("N = 8\n")
    Path("mine.py").write_text(
        "from my_sizes import N\n"
        "from rbocp.problems import thermal_block\n"
        "def problem(label, upper=1):\n"
        "    print('building', label)\n"
        "    return thermal_block.problem(n=N, upper=upper)\n"
        "if __name__ == '__main__':\n"
        "    raise SystemExit\n"
    )
    done = run("info mine.py --set label=a=b --set upper=None --json")
    assert strict_json(done.out)["fingerprint"] == rbocp.load("block.npz").fingerprint
    assert "building a=b" in done.err
    assert "100 training points" in run("reduce mine.py --set label=a --set upper=None --tol 0.1").out
    assert rbocp.load("mine.npz").stop_reason == "tolerance"


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_build_resumes(run, model, number, monkeypatch):
    def interrupt(record):
        if record.getMessage().startswith("iteration 3"):
            os.kill(os.getpid(), number)

    line, logger = (
        f"reduce {SMALL} --grid 10 --tol 1e-4 -o new.npz",
        logging.getLogger("rbocp.offline.builder"),
    )
    with monkeypatch.context() as patch:
        patch.setattr(logger, "isEnabledFor", lambda level: True)
        patch.setattr(logger, "filters", [interrupt])
        assert "kept in new.npz, and the same command resumes" in run(line, 128 + number).err
    assert "resuming new.npz after iteration 2" in run(line).err
    assert rbocp.load("new.npz").solve(2).cost == pytest.approx(model.solve(2).cost, rel=1e-12)


@pytest.mark.slow
def test_no_training_set_for_a_problem_that_does_not_separate(run):
    command = "reduce supg --set n=6 --adaptive --tol 1e-2 --seed 4 -o a.npz"
    assert "run again" in run(f"{command} --max-iterations 2").err
    done = run(command)
    assert "no training set" in done.err and "resuming a.npz after iteration 2" in done.err
    assert "with 99% confidence, the tolerance holds on 99% of the box" in done.out
    answer = strict_json(run("solve a.npz --mu diffusion=3e-4 --bound tight --json").out)
    exact = strict_json(run("solve supg --set n=6 --mu diffusion=3e-4 --json").out)
    assert answer["cost_lower"] <= exact["cost"] <= answer["cost_upper"]
    assert "the bound is residual and not sketch" in run("solve a.npz --mu 0.1 --bound sketch").err


def test_training_sets_pod_and_info(run):
    Path("t.csv").write_text("conductivity\n2\n1\n0.6\n")
    assert "--tol is not reached" in run(f"reduce {SMALL} --table t.csv --max-iterations 1 -o t.npz").err
    facts = strict_json(run("info t.npz --json").out)
    assert facts["history"][0]["mu"] == {"conductivity": 2} and facts["stop_reason"] == "max_iterations"
    assert "conductivity=2" in run("info t.npz").out and facts["unknowns"] == 49
    run(f"reduce {SMALL} --random 5 --seed 3 --tol 1e-3 -o r.npz")
    saved = rbocp.load("r.npz")
    assert saved.history[0].mu == saved.parameters.random(5, seed=3)[0]
    run(f"reduce {SMALL} --grid 6 --method pod --tol 1e-3 -o pod.npz")
    assert rbocp.load("pod.npz").stop_reason == "tolerance" and "POD" in run("info pod.npz").out


@pytest.mark.parametrize(
    "options",
    [
        "-ksp_max_it 1 -pc_type jacobi",
        "--petsc '-ksp_max_it 1 -pc_type jacobi'",
        "-rbocp_ksp_max_it 1 --petsc -ksp_converged_reason -rbocp_pc_type jacobi",
    ],
)
def test_petsc_options_reach_the_solver(run, options):
    assert "did not converge" in run(f"solve {SMALL} --mu 1 {options}", 1).err
    assert run(f"solve {SMALL} --mu 1").err == ""


def test_a_misspelt_petsc_option_is_reported(run):
    done = run(f"solve {SMALL} --mu 1 -pc_type lu -ksp_tpye cg")
    assert done.err == "rbocp: warning: no solver has read the PETSc option -ksp_tpye\n"


def test_validate_fails_if_a_bound_is_violated(run, model, monkeypatch):
    line = "validate thermal_block block.npz --set n=8 --random 3"
    assert "every bound holds at all 3" in run(f"{line} -o checks").err
    table = rows(Path("checks/validation.csv").read_text())
    assert len(table) == model.iterations and all(float(r["error"]) <= float(r["bound"]) for r in table)
    assert is_png("checks/validation.png") and is_png("checks/effectivities.png")
    certify = ReducedModel.certify
    monkeypatch.setattr(ReducedModel, "certify", lambda *a: replace(certify(*a), control=Interval(0, 0)))
    assert "violated in 6 of 6 cases" in run(f"{line} --iterations 1,2", 3).err


def test_reproduce_marks_estimates_that_are_no_bounds(run):
    done = run(f"reproduce {SMALL} --max-iterations 3")
    table = rows(Path("results/thermal_block.csv").read_text())
    assert [row["is_bound"] for row in table] == [str(float(row["bound"]) <= 1) for row in table]
    assert {row["is_bound"] for row in table} == {"True", "False"}
    for row, line in zip(table, done.out.splitlines()[1:4], strict=True):
        assert float(row["error"]) < float(row["bound"])
        assert line.endswith(f"{float(row['bound']):.2e}" + "*" * (row["is_bound"] == "False"))
    assert is_png("results/thermal_block.png") and "\r" not in done.err


def test_without_rendering_the_rest_is_written(run, monkeypatch):
    from rbocp.problems import graetz_flow

    monkeypatch.setattr("rbocp.plotting.availability.can_render", lambda: False)
    monkeypatch.setattr(graetz_flow, "TRAINING", graetz_flow.TRAINING[::100])
    monkeypatch.setattr(graetz_flow, "TEST", graetz_flow.TEST[::20])
    done = run("reproduce graetz_flow --set nx=25 --set ny=10 --max-iterations 2")
    assert done.err.count("cannot render") == 1
    assert sorted(os.listdir("results")) == ["graetz_flow.csv", "graetz_flow.png"]
    assert "cannot render" in run("plot block.npz --only state convergence -o pictures", 1).err
    assert os.listdir("pictures") == ["convergence.png"]


@pytest.mark.slow
def test_all_pictures_are_drawn(run):
    if not rbocp.plotting.can_render():
        pytest.skip("no off-screen rendering")
    run("plot block.npz --mu 2 -o model")
    run(f"plot {SMALL} -o problem")
    run("reproduce graetz_flow --set nx=25 --set ny=10 --max-iterations 1")
    for folder, count in (("model", 7), ("problem", 5), ("results", 4)):
        assert sum(map(is_png, Path(folder).iterdir())) == count


def test_a_terminal_gets_a_bar(run, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    assert (
        "iterations [############............] 1/2" in run(f"reduce {SMALL} --grid 4 --max-iterations 2").err
    )

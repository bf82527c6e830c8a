"""Outputs, gradients, sets of rows and tolerances on the command line."""

import csv
import io
import json
import shutil
from pathlib import Path

import meshio
import numpy as np
import pytest
from model_edits import WITH_OUTPUTS

import rbocp
from rbocp.cli import solve
from rbocp.cli.main import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    shutil.copy(WITH_OUTPUTS, "plate.npz")
    Path("plate.py").write_text("from model_cases import plate\nproblem = lambda: plate(outputs=True)\n")

    def run(line, status=0):
        found = main(line.split())
        out, err = capsys.readouterr()
        assert found == status and "Traceback" not in err, err
        return err if status else out

    return run


def columns(text):
    header, *rows = csv.reader(io.StringIO(text))
    return dict(zip(header, np.array(rows, float).T, strict=True))


@pytest.mark.parametrize(
    ("options", "samples", "settings"),
    [
        ("--grid 3x2 --gradient", lambda box: box.grid(3, 2), {"gradient": True}),
        ("--random 23 --seed 4 --bound none", lambda box: box.random(23, 4), {"bound": None}),
    ],
)
def test_the_table_is_that_of_a_sweep(run, options, samples, settings, monkeypatch):
    monkeypatch.setattr(solve, "FIRST_BLOCK", 4)
    model = rbocp.load("plate.npz")
    expected = model.sweep(samples(model.parameters), **settings).columns()
    found = columns(run(f"solve plate.npz {options}"))
    assert list(found) == list(expected)
    np.testing.assert_allclose(list(found.values()), list(expected.values()), rtol=1e-9)


def test_outputs_in_json_vtu_info_and_of_a_problem(run):
    row = json.loads(run("solve plate.npz --mu 1.5 1 --json --vtu a.vtu"))
    full = json.loads(run("solve plate.py --mu 1.5 1 --json --gradient"))
    assert row["heat_lower"] <= full["heat"] <= row["heat_upper"]
    assert list(full)[2:] == ["cost", "control_norm", "heat", "flux", "gradient_k", "gradient_stretch"]
    assert meshio.read("a.vtu").field_data["output_heat"] == row["heat"]
    assert json.loads(run("info plate.npz --json"))["outputs"] == ["heat", "flux"]
    assert "heat_error  heat_width" in run("validate plate.py plate.npz --random 2")
    run("solve plate.npz --grid 2 --vtu b.vtu")
    assert sorted(path.name for path in Path().glob("b*")) == [f"b_{n}.vtu" for n in range(1, 5)]


def test_an_input_column_keeps_its_text_beside_an_output_of_its_name(run):
    Path("a.csv").write_text("k,stretch,heat,Heat\n1,1,=high,low\n")
    row = next(csv.DictReader(io.StringIO(run("solve plate.npz --table a.csv"))))
    assert (row["input_heat"], row["Heat"]) == ("'=high", "low") and float(row["heat"]) > 0


def test_tolerances(run):
    out = run("reduce plate.py --grid 3 --tol 0.1 --tolerances state=1e-2 heat=1e-4 -o new.npz")
    assert "certified" in out and "(state: " in out and ", heat: " in out
    assert "no tolerance on 'cold'" in run("reduce plate.py --tolerances cold=1e-4 -o new.npz", 1)
    for bad in ("1e-4", "state=0", "state"):
        assert "--tolerances: expected" in run(f"reduce plate.py --tolerances {bad}", 2)


def test_a_response_is_drawn_on_demand(run):
    run("plot plate.npz --only response --quantity flux --over k -o pictures")
    assert [path.name for path in Path("pictures").iterdir()] == ["response.png"]
    assert "saved model" in run("plot plate.py --only response", 1)


def test_sets_exclude_each_other_and_have_a_limit(run):
    assert "not allowed with" in run("solve plate.npz --grid 3 --mu 1 1", 2)
    assert "more than the limit" in run("solve plate.npz --grid 4000", 1)


@pytest.mark.slow
def test_ranks_share_the_rows(run, mpirun, tmp_path):
    line = "solve plate.npz --random 150 --gradient"
    assert mpirun(3, "-m", "rbocp", *line.split(), cwd=tmp_path).stdout == run(line)
    done = mpirun(3, "-m", "rbocp", "solve", "plate.npz", "--table", "absent.csv", cwd=tmp_path, check=False)
    assert done.returncode == 1 and done.stderr.count("absent.csv") == 1

"""Record what a saved model answers in one environment, and compare the records of two.

python answers.py write MODEL RECORD
python answers.py compare RECORD EXPECTED
"""

import base64
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import threadpoolctl

import rbocp

Record = dict[str, Any]

BOUNDS = ("paper", "residual", "tight", "sketch")
VTK_TYPES = {"Float64": "<f8", "Int64": "<i8", "Int32": "<i4", "UInt8": "u1"}


def evaluated(solution: Any) -> Record:
    """Evaluate the fields and each control at the midpoints of some cells."""
    state = solution.state
    points = state.points[state.cells[::7]].mean(axis=1)
    record = {"state": state(points), "adjoint": solution.adjoint(points)}
    for index, control in enumerate(solution.control):
        record[f"control {index} norm"] = control.norm()
        if control.kind == "field":
            record[f"control {index} values"] = control(points)
            record[f"control {index} active measure"] = control.active_set.measure
        else:
            record[f"control {index} values"] = control.values
    return record


def certified(model: Any, solution: Any) -> Record:
    """Return the intervals of all certificates."""
    record = {}
    for bound in BOUNDS:
        certificate = model.certify(solution, bound)
        for name in ("control", "state", "adjoint", "total", "cost"):
            record[f"{bound} bounds on {name}"] = list(getattr(certificate, name))
    return record


def exported(path: Path) -> Record:
    """Read the range of each array of a VTU file. The order and number of its points hang on round-off."""
    record = {}
    for element in ElementTree.parse(path).iter("DataArray"):
        name = element.attrib["Name"]
        if name not in ("connectivity", "offsets"):
            data = base64.b64decode(element.text or "")
            values = np.frombuffer(data, VTK_TYPES[element.attrib["type"]], offset=8)
            record[f"exported {name}"] = [values.min(), values.max()]
    return record


def from_library(model: Any, mu: np.ndarray, folder: Path) -> Record:
    """Solve, evaluate, certify and export. The solve with a tolerance also works on the whole mesh."""
    solution = model.solve(mu)
    solution.export(folder / "library.vtu")
    refined = model.solve(mu, tol=1e-9)
    return {
        "optimal cost": solution.cost,
        "refined control norm": refined.control.norm(),
        "gradient": solution.gradient.tolist(),
        "outputs": list(solution.outputs.values()),
        **evaluated(solution),
        **certified(model, solution),
        **exported(folder / "library.vtu"),
    }


def from_command_line(path: str, names: list[str], samples: np.ndarray, folder: Path) -> Record:
    """Run `rbocp info`, and `rbocp solve` on a table with each certificate."""
    program = Path(sys.executable).with_name("rbocp")
    subprocess.run([program, "info", path], check=True, stdout=subprocess.DEVNULL, timeout=600)
    table = folder / "table.csv"
    np.savetxt(table, samples, delimiter=",", header=",".join(names), comments="")
    record = {}
    for bound in BOUNDS:
        options = ["--table", table, "--bound", bound, "--json", "--vtu", folder / "row.vtu"]
        done = subprocess.run([program, "solve", path, *options], capture_output=True, text=True, timeout=600)
        if done.returncode:
            sys.exit(f"rbocp solve ended with {done.returncode}: {done.stderr}")
        rows = json.loads(done.stdout)
        for column in ("cost", "control_norm", "relative_bound", "cost_lower", "cost_upper"):
            record[f"command with {bound}: {column}"] = [row[column] for row in rows]
    return record | exported(folder / "row_1.vtu")


def write(path: str, destination: str) -> None:
    """Write the model's answers at three parameter values as JSON."""
    model = rbocp.load(path)
    samples = np.asarray(model.parameters.random(3))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        record = from_command_line(path, list(model.parameters.names), samples, folder)
        for index, mu in enumerate(samples):
            for key, values in from_library(model, mu, folder).items():
                record[f"sample {index}: {key}"] = values
    sweep = model.sweep(model.parameters.random(200), gradient=True)
    record |= {f"sweep: {name}": column for name, column in sweep.columns().items()}
    if not threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers:
        sys.exit(f"threadpoolctl {threadpoolctl.__version__} finds no BLAS")
    numbers = {key: np.array(values, float).tolist() for key, values in record.items()}
    Path(destination).write_text(json.dumps(numbers))


def compare(found_path: str, expected_path: str) -> None:
    """Raise unless two records agree. A bound is a difference of larger numbers, and has their round-off."""
    found = json.loads(Path(found_path).read_text())
    expected = json.loads(Path(expected_path).read_text())
    assert found.keys() == expected.keys(), found.keys() ^ expected.keys()
    for key, values in expected.items():
        is_cost = key.endswith("optimal cost")
        tolerances = {"rtol": 1e-12} if is_cost else {"rtol": 1e-8, "atol": 1e-12}
        np.testing.assert_allclose(found[key], values, err_msg=f"{key} in {found_path}", **tolerances)
    print(f"{found_path} agrees with {expected_path} on {len(expected)} quantities")


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["write", model_path, record_path]:
            write(model_path, record_path)
        case ["compare", record_path, expected_path]:
            compare(record_path, expected_path)
        case _:
            sys.exit(__doc__)

"""What a model answers. As a script, it does so for a file, with only the base dependencies."""

import json
import sys

import numpy as np

import rbocp

POINTS = ([0.7, 1.15], [2.2, 0.85])
ABSENT = ("dolfinx", "ufl", "basix", "petsc4py", "slepc4py", "mpi4py", "pyvista", "matplotlib", "meshio")


def numbers(model, points=POINTS):
    found = {}
    for mu in points:
        solution = model.solve(mu)
        row = {"cost": [solution.cost], "norms": [part.norm() for part in solution.control]}
        row["fields"] = np.ravel(
            [field(field.points.mean(axis=0)) for field in (solution.state, solution.adjoint)]
        )
        for bound in ("paper", "residual", "tight"):
            c = model.certify(solution, bound)
            row[bound] = [*c.control, *c.state, *c.adjoint, *c.total, *c.cost, c.relative_control]
        if solution.outputs:
            ends = [end for interval in model.certify(solution).outputs.values() for end in interval]
            row["outputs"] = [*solution.outputs.values(), *ends, *solution.gradient]
            row["sweep"] = np.concatenate(list(model.sweep([mu], gradient=True).columns().values()))
        for name, values in row.items():
            found.setdefault(name, []).extend(map(float, values))
    return found


def assert_compatible(found, expected):
    """As `assert_same`, but the intervals of `tight` need only overlap: they depend on how it refines."""
    assert_same(found, {name: values for name, values in expected.items() if name != "tight"})
    ours, theirs = (
        np.reshape(each["tight"], (-1, 11))[:, :10].reshape(-1, 5, 2) for each in (found, expected)
    )
    assert np.all(np.maximum(ours[..., 0], theirs[..., 0]) <= np.minimum(ours[..., 1], theirs[..., 1]))
    assert np.all(ours[:, 0, 1] <= 1.5 * ours[:, 0, 0])


def assert_same(found, expected):
    """A bound is a difference of numbers of order one, so it has their round-off."""
    for name, values in expected.items():
        tolerances = {"rtol": 1e-12} if name == "cost" else {"rtol": 1e-9, "atol": 1e-12}
        np.testing.assert_allclose(found[name], values, err_msg=name, **tolerances)


if __name__ == "__main__":
    assert not set(ABSENT) & set(sys.modules)
    sys.modules.update(dict.fromkeys(ABSENT))
    model = rbocp.load(sys.argv[1])
    model.solve(POINTS[0]).export(sys.argv[2])
    print(json.dumps(numbers(model)))

"""Outputs against plain DOLFINx, and those that are refused."""

import pickle

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import rbocp
from rbocp import RbocpError

MU = {"k": 1.7, "length": 1.3}


def domain_of(dimension, length=1.0):
    """The unit cube with its right half stretched, as a mesh of its own."""
    create = (mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube)[dimension - 1]
    cube = create(MPI.COMM_WORLD, *[(12, 6, 4)[dimension - 1]] * dimension)
    x = cube.geometry.x[:, 0]
    x[x > 0.5] = 0.5 + length * (x[x > 0.5] - 0.5)
    return rbocp.Domain(
        cube,
        cells={"left": lambda x: x[0] < 0.5, "right": lambda x: x[0] > 0.5},
        facets={"west": lambda x: x[0] == 0, "middle": lambda x: np.isclose(x[0], 0.5)},
        points={"sensor": lambda x: np.isclose(x[0], 0.5) & (x[1] == 0) & (x[2] == 0)},
    )


def forms(domain, y, k):
    x, normal = ufl.SpatialCoordinate(domain.mesh), ufl.FacetNormal(domain.mesh)
    return {
        "mean": y * domain.dx(),
        "moment": (k**2 + x[0]) * y * domain.dx("right") + y.dx(0) * domain.dx("left"),
        "flux": k * ufl.dot(ufl.grad(y), normal) * domain.ds(),
        "wall": y * domain.ds("west"),
        "interface": ufl.avg(y) * domain.dS("middle"),
        "sensor": y * domain.dP("sensor"),
    }


def problem_of(domain, outputs, level=0.0):
    y, v = ufl.TrialFunction(domain.space), ufl.TestFunction(domain.space)
    x = ufl.SpatialCoordinate(domain.mesh)
    k = rbocp.Parameter(domain.mesh, "k", 0.5, 3)
    length = rbocp.Parameter(domain.mesh, "length", 0.7, 1.5)
    flux = ufl.dot(ufl.grad(y), ufl.grad(v))
    return rbocp.Problem(
        parameters=[k, length],
        a=k * flux * domain.dx("left") + flux * domain.dx("right"),
        bcs=domain.dirichlet(level + 0.1 * k, "west"),
        control=rbocp.Control(domain.dx(), upper=1.5),
        observation=rbocp.Observation(level + 1, domain.dx()),
        alpha=1e-2,
        geometry=rbocp.AffineMap(domain.dx("right"), [0.5 + length * (x[0] - 0.5), *list(x)[1:]]),
        outputs=outputs(y, v, k),
    )


@pytest.mark.parametrize(
    ("dimension", "level"),
    [(2, 0.0), *(pytest.param(*case, marks=pytest.mark.slow) for case in ((1, 0.0), (3, 0.0), (2, 300.0)))],
)
def test_outputs_equal_plain_dolfinx_on_a_moved_mesh(dimension, level, tmp_path):
    domain = domain_of(dimension)
    problem = problem_of(domain, lambda y, v, k: forms(domain, y, k), level)
    rbocp.greedy(problem, problem.parameters.grid(3), max_iterations=3).save(tmp_path / "model.npz")
    model = rbocp.load(tmp_path / "model.npz")
    reduced = model.solve(MU)
    moved = domain_of(dimension, MU["length"])

    def plain(solution):
        state = fem.Function(moved.space)
        state.interpolate(lambda x: solution.state(x[:dimension].T))
        return {
            name: fem.assemble_scalar(fem.form(form)) for name, form in forms(moved, state, MU["k"]).items()
        }

    others = [model.truncate(1).solve(MU), model.solve(MU, tol=1e-8), pickle.loads(pickle.dumps(reduced))]
    for solution in (problem.solve(MU), reduced, *others):
        assert solution.outputs == pytest.approx(plain(solution), rel=1e-10, abs=0)
        for bound in ("residual", "tight", "sketch", "paper"):
            intervals = model.certify(solution, bound).outputs
            assert all(value in intervals[name] for name, value in problem.solve(MU).outputs.items()), bound
    wall = model.certify(reduced).outputs["wall"]
    assert wall.upper - wall.lower < 1e-12 * wall.upper, "the Dirichlet data are known exactly"


@pytest.fixture(scope="module")
def rod():
    return domain_of(1)


def test_the_test_function_and_a_zero_form_will_do(rod):
    problem = problem_of(
        rod, lambda y, v, k: {"y": y * rod.dx(), "v": v * rod.dx(), "none": 0 * y * rod.dx()}
    )
    outputs = problem.solve(MU).outputs
    assert outputs["y"] == outputs["v"] > 0 == outputs["none"]
    model = rbocp.greedy(problem, problem.parameters.grid(2), tol=1e-2, tolerances={"none": 1e-6})
    assert model.stop_reason == "tolerance" and model.certify(model.solve(MU), "tight").outputs["none"] == (
        0,
        0,
    )


@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        (lambda y, v, dx: {"energy": y**2 * dx}, "'energy' is not linear in the state"),
        (lambda y, v, dx: {"energy": y * y * dx}, "'energy' is not linear in the state"),
        (lambda y, v, dx: {"size": abs(y) * dx}, "'size' is not linear in the state"),
        (lambda y, v, dx: {"excess": (y - 1) * dx}, "'excess' is not linear in the state"),
        (lambda y, v, dx: {"excess": y * dx - 1 * dx}, "'excess' is not linear in the state"),
        (lambda y, v, dx: {"mass": y * v * dx}, "both a trial and a test function"),
        (lambda y, v, dx: {"f": fem.Function(y.ufl_function_space()) * dx}, "no trial function"),
        (lambda y, v, dx: {"mean": y}, "is a measure such as dx missing"),
        (lambda y, v, dx: {"mean": np.nan * y * dx}, "NaN"),
        (lambda y, v, dx: [y * dx], "takes forms by name"),
        (lambda y, v, dx: {" ": y * dx}, "needs a name"),
        (lambda y, v, dx: {3: y * dx}, "needs a name"),
        (lambda y, v, dx: {"k": y * dx}, "taken by a parameter"),
        (lambda y, v, dx: {"cost": y * dx}, "taken by a result"),
        (lambda y, v, dx: {"state": y * dx}, "taken by a result"),
        (lambda y, v, dx: {"gradient_k": y * dx}, "taken by the gradient"),
        (lambda y, v, dx: {"T": y * dx, "T_upper": y * dx}, "an end of the interval of the output 'T'"),
        (lambda y, v, dx: {"T_upper": y * dx, "T": y * dx}, "'T_upper' .* taken by another output"),
    ],
)
def test_bad_outputs_are_refused(rod, outputs, message):
    with pytest.raises(RbocpError, match=message):
        problem_of(rod, lambda y, v, k: outputs(y, v, rod.dx()))


@pytest.mark.parametrize(
    ("output", "warns"),
    [
        (lambda y, n, d: y.dx(0)("+") * n[0]("+") * d.dS("middle"), True),
        (lambda y, n, d: y.dx(0) * d.dP("sensor"), True),
        (lambda y, n, d: (ufl.avg(y.dx(0)) + ufl.jump(ufl.grad(y), n) + y("+")) * d.dS("middle"), False),
    ],
)
def test_an_output_that_depends_on_the_numbering_gets_a_warning(rod, output, warns, caplog):
    problem_of(rod, lambda y, v, k: {"flux": k * output(y, ufl.FacetNormal(rod.mesh), rod)})
    assert ("the output 'flux' depends on which side" in caplog.text) == warns


def test_one_name_for_two_outputs_is_another_problem(rod):
    first, second, more = (
        problem_of(rod, lambda y, v, k, names=names: {name: y * rod.dx(part) for name, part in names.items()})
        for names in ({"T": "left"}, {"T": "right"}, {"S": "right", "T": "left"})
    )
    model = rbocp.greedy(first, [MU])
    with pytest.raises(RbocpError, match="the output 'T' differs"):
        model.certify(second.solve(MU))
    validation = rbocp.validate(more, model, [[1, 1]])
    assert list(validation.outputs) == ["T"] and not validation.violations.any()
    error = abs(first.solve([1, 1]).outputs["T"] - model.solve([1, 1]).outputs["T"])
    assert validation.summary()["T_error"] == pytest.approx([error])
    validation.outputs["T"][:] += 1e3
    assert validation.violations.all()

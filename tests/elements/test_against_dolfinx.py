"""Solutions and certificates on every element against plain DOLFINx, with a B* of the checker's own."""

import re
import subprocess
import sys
from dataclasses import replace
from functools import cache

import basix
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from element_problems import BOXES, CASES, describe
from element_runs import MU, case_of, our_domain, our_problem
from places import SUPPORT
from plain_check import ROUNDOFF
from plain_elements import PlainElementProblem, split
from plain_problems import FACETS

import rbocp

BOUNDS = ["residual", "tight", "sketch", "paper"]
QUICK = [case_of("quadrilateral-Q1x2")]
# On a distorted cell a gradient is no polynomial of the reference coordinates, so it is interpolated.
DIFFERENTIATING = ("boundary", "two_sided", "streamline", "inseparable")
DISTORTED = [
    replace(case, distorted=True)
    for case in CASES
    if case.element.cell in BOXES and case.kind not in DIFFERENTIATING
]
# This is the quadrature error of the projection on distorted cells.
DISTORTED_TOLERANCE = 1e-8


def cases(listed):
    return [
        pytest.param(case, id=str(case), marks=[] if case in QUICK else [pytest.mark.slow]) for case in listed
    ]


def checked(case, solution):
    """Return the plain report on a full solution, which must pass."""
    report = PlainElementProblem(case, solution.mu).check(solution)
    tolerance = DISTORTED_TOLERANCE if case.distorted else ROUNDOFF
    assert not {name: value for name, value in report.residuals.items() if not value <= tolerance}
    if case.distorted:
        return replace(report, cost_rounding=tolerance * report.cost)
    return report


def check_certificates(model, full, report):
    """Check that all four certificates hold the independent cost and the true errors."""
    reduced = model.solve(full.mu)
    for bound in BOUNDS:
        certificate = model.certify(reduced, bound)
        assert np.isfinite([*certificate.cost, *certificate.control]).all(), bound
        assert report.lies_in(certificate.cost), bound
        assert full.control.distance(reduced.control) in certificate.control, bound
        assert full.state.distance(reduced.state) in certificate.state, bound
        assert full.adjoint.distance(reduced.adjoint) in certificate.adjoint, bound
        assert full.outputs["moment"] in certificate.outputs["moment"], bound


def check_gradient(solver, step=1e-5):
    """Check the gradient of a problem or a model against central differences."""
    shifts = step * np.eye(len(MU))
    slopes = [
        (solver.solve(MU + shift).cost - solver.solve(MU - shift).cost) / (2 * step) for shift in shifts
    ]
    np.testing.assert_allclose(solver.solve(MU).gradient, slopes, rtol=0, atol=1e-7 * np.abs(slopes).max())


def check_function(problem, state):
    """Check that the DOLFINx Function of a state has its values, component by component."""
    function = problem.function(state, physical=True)
    assert function.function_space.ufl_element() == problem.space.ufl_element()
    parts = [part.collapse() for part in function.split()] if function.ufl_shape else [function]
    for index, part in enumerate(parts):
        points = part.function_space.tabulate_dof_coordinates()[:, : state.points.shape[1]]
        expected = state(points).reshape(len(points), -1)[:, index]
        np.testing.assert_allclose(part.x.array, expected, rtol=0, atol=ROUNDOFF * np.abs(state.values).max())


@pytest.mark.parametrize("case", cases(CASES + DISTORTED))
def test_solutions_and_certificates(case, tmp_path):
    """One parameter value is that of a snapshot, where the intervals shrink to round-off."""
    problem = our_problem(case)
    model = rbocp.greedy(problem, problem.parameters.random(4), max_iterations=2)
    model.save(tmp_path / "model.npz")
    loaded = rbocp.load(tmp_path / "model.npz")
    reports = []
    for mu, certified in ((model.history[0].mu, model), (MU, loaded)):
        full = problem.solve(mu)
        reports.append(checked(case, full))
        check_certificates(certified, full, reports[-1])
    if case.kind in ("ball", "budget", "actuators"):
        assert any(report.active_multipliers for report in reports)
    if case.kind != "actuators":
        assert any(report.kinked_simplices for report in reports)

    for seed, bound in enumerate(BOUNDS, 1):
        samples = problem.parameters.random(1, seed=seed)
        assert not rbocp.validate(problem, loaded, samples, bound=bound).violations.any(), bound
    snapshot = problem.solve(model.history[0].mu).state
    restored = loaded.solve(model.history[0].mu).state
    inside = snapshot.points[snapshot.cells].mean(axis=1)
    size = np.abs(snapshot.values).max()
    np.testing.assert_allclose(restored(inside), snapshot(inside), rtol=0, atol=1e-9 * size)
    assert loaded.sweep([MU]).cost == pytest.approx([model.solve(MU).cost], rel=1e-12)
    check_function(problem, full.state)
    check_gradient(problem)


@cache
def intact():
    return PlainElementProblem(QUICK[0], MU)


def with_scaled_action(description):
    description.controls[0]["acts_on"] *= 1 + 1e-8


def with_scaled_target(description):
    description.observations[0]["target"].x.array[:] *= 1 + 1e-8


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "failures"),
    [(with_scaled_action, {"state", "control 0"}), (with_scaled_target, {"adjoint"})],
)
def test_a_small_change_on_our_side_is_caught(change, failures):
    def changed(case, setting):
        description = describe(case, setting)
        change(description)
        return description

    assert failures <= set(intact().check(our_problem(QUICK[0], changed).solve(MU)).failures)


@pytest.mark.slow
@pytest.mark.parametrize("element", ["triangle-P2x2", "triangle-P2+2"])
def test_every_way_to_give_dirichlet_data(element):
    domain = our_domain(case_of(element))
    space = domain.space
    y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    x = ufl.SpatialCoordinate(domain.mesh)
    k = rbocp.Parameter(domain.mesh, "k", 1, 3)

    def profile(x):
        return np.array([1 + x[1] ** 2, 2 * x[1]])

    def constant(x):
        return np.outer([1, 2], np.ones_like(x[0]))

    function = fem.Function(space)
    for index in range(2):
        function.sub(index).interpolate(lambda x, index=index: profile(x)[index])
    west = mesh.locate_entities_boundary(domain.mesh, 1, FACETS["west"])
    dofs = [fem.locate_dofs_topological(part, 1, west) for part in (space, space.sub(0), space.sub(1))]
    ways = {
        "UFL": (domain.dirichlet(ufl.as_vector([1 + x[1] ** 2, k * x[1]]), "west"), profile),
        "list of UFL": (domain.dirichlet([1 + x[1] ** 2, k * x[1]], "west"), profile),
        "numbers": (domain.dirichlet((1, 2.0), "west"), constant),
        "Function": (domain.dirichlet(function, "west"), profile),
        "Constant": (domain.dirichlet(fem.Constant(domain.mesh, [1.0, 2.0]), "west"), constant),
        "callable": (domain.dirichlet(profile, "west"), profile),
        "zero": (domain.dirichlet(0, "west"), lambda x: 0 * constant(x)),
        "components": (
            [
                domain.dirichlet(lambda x: profile(x)[0], "west", component=0),
                domain.dirichlet(k * x[1], "west", component=1),
            ],
            profile,
        ),
        "DOLFINx": (fem.dirichletbc(function, dofs[0]), profile),
        "DOLFINx on components": (
            [fem.dirichletbc(1.0, dofs[1], space.sub(0)), fem.dirichletbc(2.0, dofs[2], space.sub(1))],
            constant,
        ),
    }
    for way, (bcs, expected) in ways.items():
        problem = rbocp.Problem(
            parameters=[k],
            a=k * ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx,
            bcs=bcs,
            control=rbocp.Control(ufl.dx, acts_on=v[0] + v[1]),
            observation=rbocp.Observation([3, 4], ufl.dx),
            alpha=1,
        )
        solution = problem.solve(2)
        points = solution.state.points
        fixed = FACETS["west"](points.T)
        found = solution.state.values[fixed]
        np.testing.assert_allclose(found, expected(points[fixed].T).T, atol=1e-14, err_msg=way)
        np.testing.assert_array_equal((solution.adjoint.values == 0).T, [fixed, fixed], err_msg=way)


def test_the_checker_splits_a_cube_about_the_diagonal_from_its_first_vertex():
    cube = basix.CellType.hexahedron
    coordinates = np.abs(basix.geometry(cube) - [1, 0, 1])
    simplices = np.array(split(cube, 3, 0, coordinates))
    assert len({frozenset(simplex) for simplex in simplices}) == 6
    assert all({5, 2} <= set(simplex) for simplex in simplices)
    edges = coordinates[simplices[:, 1:]] - coordinates[simplices[:, :1]]
    np.testing.assert_allclose(np.abs(np.linalg.det(edges)), 1)


@pytest.mark.slow
def test_the_checker_does_not_import_rbocp():
    code = "import sys, plain_elements; print(*sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=SUPPORT, capture_output=True, text=True, check=True
    )
    assert "rbocp" not in done.stdout.split()
    # An import inside a function would not have run.
    for name in ("plain_elements", "element_problems"):
        assert not re.search(r"(import|from)\s+rbocp", (SUPPORT / f"{name}.py").read_text()), name

"""What a system has and a scalar has not: motions that cost nothing or are not seen, and several units."""

import logging

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from places import SUPPORT
from unseen_motions import OBSERVED, check_full_solves

import rbocp

slow = pytest.mark.slow
BOUNDS = ("paper", "residual", "sketch", "tight")


@pytest.mark.parametrize(
    "name", [name if name == "volume" else pytest.param(name, marks=slow) for name in OBSERVED]
)
def test_the_full_solve_is_right_where_the_observation_is_singular(name):
    check_full_solves(name)


@slow
def test_so_it_is_on_two_ranks(mpirun):
    mpirun(2, "-m", "mpi4py", SUPPORT / "unseen_motions.py")


def check_against(problem, exact):
    """Hold the certificates of a problem against the solution of one that has the same optimum."""
    model = rbocp.greedy(problem, problem.parameters.grid(5), tol=1e-13, max_iterations=5)
    solution = model.solve(exact.mu)
    for bound in BOUNDS:
        certificate = model.certify(solution, bound)
        assert abs(solution.control.values - exact.control.values)[0] <= certificate.control.upper, bound
        assert exact.cost in certificate.cost, bound
    return certificate


def on_a_roller(shift, penalty):
    """A block slides on an oblique face, along which its wall and its target are shifted."""
    block = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [4, 1]], [16, 2])
    along, across = np.array([[1, 0.75], [-0.75, 1]])
    block.geometry.x[:, :2] = block.geometry.x[:, :2] @ [along, across]
    facets = {"wall": lambda x: np.isclose(along @ x[:2], 0), "face": lambda x: np.isclose(across @ x[:2], 0)}
    domain = rbocp.Domain(block, element=("P", 1, (2,)), facets=facets)
    y, v, n = ufl.TrialFunction(domain.space), ufl.TestFunction(domain.space), ufl.FacetNormal(block)
    k = rbocp.Parameter(block, "k", 0.5, 2)
    roller = fem.Constant(block, penalty) * ufl.dot(y, n) * ufl.dot(v, n) * domain.ds("face")
    return rbocp.Problem(
        parameters=[k],
        a=k * ufl.inner(ufl.sym(ufl.grad(y)), ufl.grad(v)) * ufl.dx + roller,
        f=ufl.dot(fem.Constant(block, along / 1024), v) * ufl.dx,
        bcs=domain.dirichlet(shift * along, "wall"),
        control=rbocp.Actuators([v[1] * ufl.dx]),
        observation=rbocp.Observation(fem.Constant(block, shift * along), ufl.dx),
        alpha=100,
    )


@slow
@pytest.mark.parametrize(("shift", "penalty"), [(1024, 1e10), (1, 1e12), (1, 1e6)])
def test_the_roundoff_of_an_oblique_roller_is_counted(shift, penalty, caplog):
    with caplog.at_level(logging.WARNING, "rbocp"):
        problem = on_a_roller(shift, penalty)
    assert ("oblique roller" in caplog.text) == (penalty > 1e6)
    certificate = check_against(problem, on_a_roller(0, penalty).solve(1.3))
    assert penalty > 1e6 or certificate.relative_control < 1e-4


def two_species(first, second, source=1.0, target=1.0, exchange=0.7, penalty=0.0, of=lambda y: y[0] - y[1]):
    """The species have the Dirichlet values `first` and `second`. A penalty may tie them at the far end."""
    rod = mesh.create_unit_interval(MPI.COMM_WORLD, 10)
    domain = rbocp.Domain(
        rod, element=("P", 1, (2,)), facets={"near": lambda x: x[0] == 0, "far": lambda x: x[0] == 1}
    )
    y, v = ufl.TrialFunction(domain.space), ufl.TestFunction(domain.space)
    k = rbocp.Parameter(rod, "k", 0.5, 2)
    source, target, exchange, penalty = (
        fem.Constant(rod, each) for each in (source, target, exchange, penalty)
    )
    tie = (y[0] - y[1]) * (v[0] - v[1])
    return rbocp.Problem(
        parameters=[k],
        a=(k * ufl.inner(ufl.grad(y), ufl.grad(v)) + exchange * tie) * ufl.dx
        + penalty * tie * domain.ds("far"),
        f=source * v[1] * ufl.dx,
        bcs=domain.dirichlet([first, second], "near"),
        control=rbocp.Actuators([v[1] * ufl.dx]),
        observation=rbocp.Observation(target, ufl.dx, of=of(y)),
        alpha=1e-2,
    )


@slow
@pytest.mark.parametrize("offset", [101325, 1e8])
def test_the_roundoff_of_an_offset_is_counted_where_a_difference_is_observed(offset):
    check_against(two_species(offset, offset + 0.5), two_species(0, 0.5).solve(1.3))


@slow
def test_a_penalty_on_a_difference_leaves_the_load_on_the_sum():
    states = [
        two_species(level, level, 1e-3, 0.0, penalty=1e10).solve(1.3).state.values for level in (293, 0)
    ]
    np.testing.assert_allclose(states[0] - 293, states[1], rtol=0, atol=1e-4 * np.abs(states[1]).max())


@slow
def test_a_large_component_hides_nothing_of_a_small_one():
    def problem(second=1e-7, source=1e-7, target=5e-7):
        return two_species(101325, second, source, target, exchange=0.0, of=lambda y: y[1])

    model = rbocp.greedy(problem(), [0.5, 1, 2], tol=1e-10)
    assert model.stop_reason == "tolerance"
    for change in ({"second": 1.01e-7}, {"source": 1.01e-7}, {"target": 5.005e-7}):
        with pytest.raises(rbocp.RbocpError, match="another problem"):
            rbocp.validate(problem(**change), model, [1.3])


@slow
def test_a_choice_between_components_can_be_observed():
    def left(y):
        return ufl.SpatialCoordinate(ufl.domain.extract_unique_domain(y))[0] < 0.5

    chosen = two_species(0, 0.5, of=lambda y: ufl.conditional(left(y), y[0], y[1]))
    mixed = two_species(0, 0.5, of=lambda y: y[1] + ufl.conditional(left(y), 1, 0) * (y[0] - y[1]))
    assert chosen.solve(1.3).cost == pytest.approx(mixed.solve(1.3).cost, rel=1e-12)


@slow
def test_kappa_does_not_depend_on_the_units_of_a_parameter_in_acts_on():
    domain = rbocp.Domain(mesh.create_unit_interval(MPI.COMM_WORLD, 10), element=("P", 1, (2,)))
    y, v = ufl.TrialFunction(domain.space), ufl.TestFunction(domain.space)
    kappas = []
    for unit in (1.0, 1e-5):
        beta = rbocp.Parameter(domain.mesh, "beta", unit, 2 * unit)
        problem = rbocp.Problem(
            parameters=[beta],
            a=ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx,
            bcs=domain.dirichlet(0),
            control=[rbocp.Control(ufl.dx, acts_on=each) for each in (beta * v[0].dx(0) / unit, v[1])],
            observation=rbocp.Observation([1, 1], ufl.dx),
            alpha=1e-2,
        )
        kappas.append(rbocp.greedy(problem, [unit]).constants(1.2 * unit).control_continuity)
    assert kappas[1] == pytest.approx(kappas[0], rel=1e-3)


@slow
def test_a_slender_beam_whose_height_varies_is_certified_between_the_anchors():
    beam = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [10, 1]], [10, 1], mesh.CellType.quadrilateral)
    domain = rbocp.Domain(beam, element=("Q", 2, (2,)), facets={"wall": lambda x: x[0] == 0})
    y, v, x = ufl.TrialFunction(domain.space), ufl.TestFunction(domain.space), ufl.SpatialCoordinate(beam)
    height = rbocp.Parameter(beam, "height", 0.5, 1.5)
    problem = rbocp.Problem(
        parameters=[height],
        a=1e4 * ufl.inner(ufl.sym(ufl.grad(y)), ufl.grad(v)) * ufl.dx,
        f=-v[1] * ufl.dx,
        bcs=domain.dirichlet(0, "wall"),
        control=rbocp.Control(ufl.dx, lower=0, upper=1.1, acts_on=v[1]),
        observation=rbocp.Observation(0, ufl.dx),
        alpha=1e-2,
        geometry=rbocp.AffineMap(ufl.dx, [x[0], height * x[1]]),
    )
    model = rbocp.greedy(problem, problem.parameters.grid(9), tol=1e-3)
    assert model.stop_reason == "tolerance"
    operators = problem._operators
    for mu in problem.parameters.random(20, seed=5):
        matrix = operators.stiffness(operators.theta(mu)).toarray()
        beta = scipy.linalg.eigvalsh(matrix, operators.product.toarray())[0]
        assert beta / 30 < model.constants(mu).coercivity <= beta

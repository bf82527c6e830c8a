"""No bound is ever violated, and the tight one is tight."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import ufl
from random_problems import KINDS, random_problem, unit_domain
from sharpness import CLEAR, assert_sharp

import rbocp
from rbocp.certificates.certifier import Certifier
from rbocp.model.reduced_model import contents_of
from rbocp.model.solution import discrete_of
from rbocp.problems import graetz_flow, thermal_block

BOUNDS = ["paper", "residual", "sketch", "tight"]
# These two boundary controls sit on their bounds everywhere.
SATURATED_SEEDS = (110, 119)


def check_all_bounds(problem, model, samples, saturated):
    for bound in BOUNDS:
        validation = rbocp.validate(problem, model, samples, bound=bound)
        assert not validation.violations.any(), bound
    assert_sharp(validation, saturated)


def check_tolerances(problem, model, mu):
    """A tolerance is proven exactly if it holds, and otherwise the error is enclosed as usual."""
    full, reduced = problem.solve(mu), model.solve(mu)
    error = full.control.distance(reduced.control)
    relative = max(error / full.control.norm(), CLEAR)
    for share in (0.3, 0.97, 1.03, 3, 30):
        certificate = model.certify(reduced, "tight", tol=share * relative)
        assert error in certificate.control and full.cost in certificate.cost
        assert full.state.distance(reduced.state) in certificate.state
        assert full.adjoint.distance(reduced.adjoint) in certificate.adjoint
        assert all(value in certificate.outputs[name] for name, value in full.outputs.items())
        if relative > CLEAR:
            assert (certificate.relative_control <= share * relative) == (share > 1)
            assert share > 1 or certificate.control.upper <= 1.5 * certificate.control.lower
    accurate = model.solve(mu, tol=1e-7)
    certificate = model.certify(accurate)
    assert certificate.relative_control <= 1e-7 and full.cost in certificate.cost
    assert full.control.distance(accurate.control) in certificate.control
    assert full.state.distance(accurate.state) in certificate.state
    assert all(value in certificate.outputs[name] for name, value in full.outputs.items())


def check_random(seed, kind, dimension):
    problem = random_problem(seed, kind, dimension, signs=seed % 4 == 1, product=seed % 4 == 2, outputs=True)
    training = problem.parameters.random(6, seed=seed)
    model = rbocp.greedy(problem, training, tol=1e-9, max_iterations=3, bound="residual")
    samples = [training[0], *problem.parameters.random(2, seed=seed + 1000)]
    check_all_bounds(problem, model, samples, saturated=seed in SATURATED_SEEDS)
    full, reduced = problem.solve(training[-1]), model.truncate(1).solve(training[-1])
    for bound in BOUNDS:
        certificate = model.truncate(1).certify(reduced, bound)
        assert full.state.distance(reduced.state) in certificate.state
        assert full.adjoint.distance(reduced.adjoint) in certificate.adjoint
    check_tolerances(problem, model.truncate(2), samples[-1])


@pytest.mark.parametrize("dimension", [2, *(pytest.param(d, marks=pytest.mark.slow) for d in (1, 3))])
@pytest.mark.parametrize("kind", KINDS)
def test_random_problems(kind, dimension):
    check_random(KINDS.index(kind) + 9 * dimension, kind, dimension)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(100, 208))
def test_more_random_problems(seed):
    check_random(seed, KINDS[seed % len(KINDS)], 1 + seed // len(KINDS) % 3)


@pytest.mark.parametrize("kind", KINDS)
def test_kappa_bounds_the_control_operator(kind):
    """Certificates have room to spare, so they hold with a κ that is far too small. This test does not."""
    problem = random_problem(7, kind, dimension=1)
    operators = problem._operators
    units = np.eye(operators.size)
    for mu in [*problem.parameters.grid(2), *problem.parameters.random(2)]:
        theta = operators.theta(mu)
        integrators = [nodal.at(theta) for nodal in operators.nodal]
        # B B*, from the quadratic form ‖B*p‖² by polarization.
        gram = sum(
            np.array([[each.square(p + q) - each.square(p - q) for q in units] for p in units]) / 4
            for each in integrators
        )
        kappa = scipy.linalg.eigvalsh(gram, operators.product.toarray())[-1] ** 0.5
        assert 0 < kappa <= problem._certifier.constants(theta).control_continuity


@pytest.mark.parametrize("upper", [None, True])
@pytest.mark.parametrize("alpha", [1e-2, *(pytest.param(a, marks=pytest.mark.slow) for a in (1, 1e-4))])
def test_small_examples(alpha, upper):
    for example, problem in (
        (thermal_block, thermal_block.problem(n=16, alpha=alpha, upper=upper and 4)),
        (graetz_flow, graetz_flow.problem(nx=25, ny=10, alpha=alpha, upper=upper and 3)),
    ):
        model = rbocp.greedy(problem, example.TEST[::4], tol=1e-10, max_iterations=5, bound="residual")
        check_all_bounds(
            problem, model, example.TEST[3::23], saturated=example is thermal_block and alpha == 1
        )


@pytest.fixture(scope="module")
def block():
    problem = thermal_block.problem(n=20)
    return problem, rbocp.greedy(problem, problem.parameters.grid(20), max_iterations=3)


@pytest.mark.parametrize("bound", ["paper", "residual", "sketch"])
def test_a_wrong_constant_is_caught(block, bound):
    problem, model = block
    certifier = contents_of(model).certifier
    stability = certifier.stability
    coercivity = replace(stability.coercivity, values=1000 * stability.coercivity.values)
    wrong = replace(
        stability, coercivity=replace(coercivity, high=1000 * coercivity.high), supplied=np.full(4, -1)
    )
    wrong_certifier = Certifier(problem._operators, wrong, certifier.solver_type)
    cheat = rbocp.ReducedModel(replace(contents_of(model), certifier=wrong_certifier))
    assert not rbocp.validate(problem, model, thermal_block.TEST[::30], bound=bound).violations.any()
    assert rbocp.validate(problem, cheat, thermal_block.TEST[::30], bound=bound).violations.any()


def test_the_paper_estimators_equal_a_plain_dense_computation(block):
    problem, model = block
    solution, operators, mu = model.truncate(2).solve(0.7), problem._operators, 0.7
    theta, n, alpha = discrete_of(solution).theta, problem.unknowns, 1e-2
    y, p = solution.state.values[:n], solution.adjoint.values[:n]
    a, x = operators.stiffness(theta).toarray(), operators.product.toarray()
    residuals = (
        discrete_of(solution).response.load - a @ y,
        operators.observation(theta) @ y - operators.target(theta) - a.T @ p,
    )
    r_y, r_p = (np.sqrt(r @ np.linalg.solve(x, r)) for r in residuals)
    kappa = 1 / (np.sqrt(2) * np.pi)
    beta, gamma, rho = min(mu, 1), max(mu, 1), 1 / np.sqrt(1 + kappa**2)
    delta = r_y / (rho * np.sqrt(alpha) * beta) + kappa * r_p / (alpha * beta)
    c1 = (1 / (rho * alpha**0.5) + (1 + 1 / (rho**2 * beta)) * (kappa / (beta * rho * alpha**0.5) + 1)) / beta
    c2 = (kappa / alpha + kappa**2 / (beta * alpha) + kappa**2 / (rho**2 * beta**2 * alpha) + 1) / beta
    c3, c4 = 1 / (2 * gamma * max(kappa / beta, 1)), 1 / (2 * gamma * max(1 / (rho**2 * beta), 1))
    certificate = model.certify(solution, "paper")
    assert certificate.control == pytest.approx((0, delta), rel=1e-7)
    assert certificate.relative_control == pytest.approx(2 * delta / solution.control.norm(), rel=1e-7)
    assert certificate.total == pytest.approx((c3 * r_y + c4 * r_p, c1 * r_y + c2 * r_p), rel=1e-7)
    assert model.truncate(1).certify(model.truncate(1).solve(3), "paper").relative_control == np.inf


def test_the_caller_sets_the_factor_and_round_off_is_reported(block):
    _, model = block
    certificate = model.certify(model.solve(0.8), "tight", factor=1.001)
    assert certificate.control.upper <= 1.001 * certificate.control.lower and not certificate.roundoff
    at_snapshot = model.certify(model.solve(0.5), "tight")
    assert at_snapshot.roundoff and 1e-15 < at_snapshot.relative_control < 1e-10
    assert "round-off" in repr(at_snapshot)


@pytest.mark.parametrize("bound", BOUNDS)
def test_a_batch_equals_single_certificates(block, bound):
    _, model = block
    solutions = [model.solve(mu) for mu in model.parameters.random(11)]
    for solution, certificate in zip(solutions, model.certify(solutions, bound), strict=True):
        assert certificate.control == pytest.approx(model.certify(solution, bound).control, rel=1e-9)
    assert model.certify([]) == []


@pytest.mark.parametrize("tol", [1e-2, 1e-6, 1e-10])
def test_solving_to_a_tolerance_leaves_the_model_alone(block, tol):
    problem, model = block
    before, full = model.solve(2.2).cost, problem.solve(2.2)
    solution = model.solve(2.2, tol=tol)
    assert full.control.distance(solution.control) <= tol * full.control.norm()
    for bound in ("residual", "tight"):
        certificate = model.certify(solution, bound)
        assert certificate.relative_control <= tol and full.cost in certificate.cost
        assert full.control.distance(solution.control) in certificate.control
    assert (solution.cost == before) == (tol == 1e-2)
    assert model.solve(2.2).cost == before and model.dimension == 6


def test_refusals(block):
    _, model = block
    with pytest.raises(rbocp.RbocpError, match="round-off stops"):
        model.solve(2.2, tol=1e-17)
    with pytest.raises(rbocp.RbocpError, match="unknown bound 'sharp'"):
        model.certify(model.solve(1), "sharp")
    with pytest.raises(rbocp.RbocpError, match="factor"):
        model.certify(model.solve(1), "tight", factor=1)
    for tol in (0, -1, float("nan"), "small"):
        with pytest.raises(rbocp.RbocpError, match="tol must be a number > 0"):
            model.certify(model.solve(1), "tight", tol=tol)
    with pytest.raises(rbocp.RbocpError, match="another problem"):
        model.certify(thermal_block.problem(n=20, alpha=1).solve(1))
    with pytest.raises(rbocp.RbocpError, match="takes a solution"):
        model.certify(1.7)


def test_bounds_hold_outside_the_box(block):
    problem, model = block
    for mu in (0.05, 40):
        full, reduced = problem.solve(mu, extrapolate=True), model.solve(mu, extrapolate=True)
        for bound in BOUNDS:
            assert full.control.distance(reduced.control) in model.certify(reduced, bound).control


def rod(**changes):
    """−y'' = u on the unit interval. `changes` makes arguments of Problem from the domain, v and s."""
    domain = unit_domain(MPI.COMM_WORLD, 1, 8)
    y, v = ufl.TrialFunction(domain.space), ufl.TestFunction(domain.space)
    s = rbocp.Parameter(domain.mesh, "s", 0, 1, reference=1)
    arguments = {
        "a": y.dx(0) * v.dx(0) * domain.dx() + 5 * s * y.dx(0) * v.dx(0) * domain.dx("left"),
        "control": rbocp.Control(domain.dx()),
        "observation": rbocp.Observation(-1.0, domain.dx()),
    }
    arguments |= {name: make(domain, v, s) for name, make in changes.items()}
    return rbocp.Problem(parameters=[s], bcs=[domain.dirichlet(0.0)], alpha=1e-2, **arguments)


@pytest.mark.parametrize("excess", [1e-6, 1e-10, 1e-14])
def test_a_ball_that_leaves_almost_no_room(excess):
    radius = 1 + excess
    problem = rod(
        control=lambda d, v, s: rbocp.Actuators(
            [v * d.dx("left"), v * d.dx("right")], lower=[1, None], radius=radius
        )
    )
    model = rbocp.greedy(problem, [0.5])
    solution = model.solve(0.5)
    error = np.linalg.norm(solution.control.values - [1, -np.sqrt((radius - 1) * (radius + 1))])
    assert all(error in model.certify(solution, bound).control for bound in BOUNDS)


def test_a_field_in_a_ball_that_a_rough_integral_finds_empty():
    """The lower bound x has the norm √(1/3). At the nodes alone it would have more than the radius."""

    def control(domain, v, s):
        return rbocp.Control(domain.dx(), lower=ufl.SpatialCoordinate(domain.mesh)[0], radius=0.578)

    problem = rod(control=control, observation=lambda d, v, s: rbocp.Observation(1.0, d.dx()))
    check_all_bounds(problem, rbocp.greedy(problem, [0.0], max_iterations=1), [0.5, 1], saturated=False)


def test_underflow_is_not_taken_for_accuracy():
    problem = rod(observation=lambda d, v, s: rbocp.Observation(1e-170, d.dx()))
    model = rbocp.greedy(problem, [0.0])
    assert all(model.certify(model.solve(1), bound).relative_control == np.inf for bound in BOUNDS)


def test_a_weight_that_is_negative_only_inside_cells_is_refused():
    def observation(domain, v, s):
        x = ufl.SpatialCoordinate(domain.mesh)[0]
        return rbocp.Observation(1.0, domain.dx(), weight=1 - 4 * (1 - s) * ufl.sin(8 * np.pi * x) ** 2)

    with pytest.raises(rbocp.RbocpError, match="weight of an observation is negative at s=0"):
        rod(observation=observation)


def test_the_paper_bound_takes_the_constants_of_the_model():
    model = rbocp.greedy(rod(constants=lambda d, v, s: rbocp.Constants(coercivity=(1 + 5 * s) / 6)), [0.0])
    other = rbocp.greedy(rod(constants=lambda d, v, s: rbocp.Constants(continuity=1000 + s)), [0.0])
    assert model.certify(other.solve(1), "paper").control == pytest.approx(
        model.certify(model.solve(1), "paper").control
    )


def test_large_dirichlet_data_do_not_round_a_distance_away():
    """Shifting the wall's temperature and the target alike changes no error."""
    domain = unit_domain(MPI.COMM_WORLD, 1)
    y, v = ufl.TrialFunction(domain.space), ufl.TestFunction(domain.space)
    k = rbocp.Parameter(domain.mesh, "k", 1e4, 1e6, scale="log")
    errors = []
    for wall in (0.0, 300.0):
        problem = rbocp.Problem(
            parameters=[k],
            a=k * y.dx(0) * v.dx(0) * domain.dx("left") + 1e6 * y.dx(0) * v.dx(0) * domain.dx("right"),
            bcs=[domain.dirichlet(wall, "west")],
            control=rbocp.Control(domain.dx(), lower=0),
            observation=rbocp.Observation(wall + 3, domain.dx()),
            alpha=1.0,
        )
        model = rbocp.greedy(problem, [1e4], tol=1e-4)
        validation = rbocp.validate(problem, model, [3e4, 5e5], bound="tight")
        assert not validation.violations.any()
        errors.append(model.solve(5e5).state.distance(problem.solve(5e5).state))
    assert errors[1] == pytest.approx(errors[0], rel=1e-8, abs=0)


@pytest.mark.parametrize("limit", [{"budget": 0.7}, {"projection": lambda t: t - np.maximum(t - 0.7, 0)}])
def test_a_large_multiplier_keeps_the_cost_in_its_interval(limit):
    """At small α, round-off lets the control miss its budget, which is the optimum of this one actuator."""
    domain = unit_domain(MPI.COMM_WORLD, 1)
    y, v = ufl.TrialFunction(domain.space), ufl.TestFunction(domain.space)
    k = rbocp.Parameter(domain.mesh, "k", 0.5, 3)
    budgeted, pinned = (
        rbocp.Problem(
            parameters=[k],
            a=k * y.dx(0) * v.dx(0) * domain.dx("left") + y.dx(0) * v.dx(0) * domain.dx("right"),
            bcs=[domain.dirichlet(0.0, "west")],
            control=rbocp.Actuators([v * domain.dx("right")], **limits),
            observation=rbocp.Observation(1.0, domain.dx()),
            alpha=1e-8,
        )
        for limits in (limit, {"lower": 0.7, "upper": 0.7})
    )
    model = rbocp.greedy(budgeted, [0.5], max_iterations=1)
    for mu in budgeted.parameters.random(5):
        exact, solution = pinned.solve(mu).cost, model.solve(mu)
        if "budget" in limit:
            assert budgeted.solve(mu).cost == pytest.approx(exact, rel=1e-13, abs=0)
        for bound in BOUNDS:
            certificate = model.certify(solution, bound)
            assert exact in certificate.cost and abs(solution.control.values[0] - 0.7) in certificate.control

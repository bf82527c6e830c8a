"""What holds for scalar P1 holds on every element: constants, sharp bounds, POD, checkpoints, multigrid."""

from dataclasses import replace

import basix
import numpy as np
import pytest
import scipy.linalg
from element_problems import BOXES, CASES, DIMENSIONS
from element_runs import MU, case_of, our_problem
from sharpness import assert_sharp

import rbocp
from rbocp.discrete.element import Element
from rbocp.full.solvers import PetscSolver
from rbocp.problems import bracket

slow = pytest.mark.slow


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("cell", DIMENSIONS)
def test_an_element_has_the_points_and_the_functions_of_basix(cell, degree):
    ours = Element(DIMENSIONS[cell], degree, cell in BOXES)
    theirs = basix.create_element(basix.ElementFamily.P, basix.CellType[cell], degree)
    points = np.random.default_rng(0).uniform(0, 0.3, (5, ours.dimension))
    np.testing.assert_allclose(ours.points, theirs.points, atol=1e-15)
    np.testing.assert_allclose(ours.basis(points), theirs.tabulate(0, points)[0, :, :, 0], atol=1e-14)


def check_kappa(problem, mu):
    """Certificates have room to spare, so they hold with a κ that is far too small. This check does not."""
    operators = problem._operators
    theta = operators.theta(mu)
    integrators = [nodal.at(theta) for nodal in operators.nodal]
    gram = 0
    for each in integrators:
        if hasattr(each, "node_map"):
            # ‖B*p‖² from the values at the corners of each simplex.
            values = np.array([each.node_map.apply(unit, 1.0, 0.0) for unit in np.eye(operators.size)])
            corners = values[:, each.field.cells]
            count = corners.shape[2]
            weighed = (corners + corners.sum(axis=2, keepdims=True)) * each.volumes[:, None]
            gram += np.tensordot(weighed, corners, [(1, 2), (1, 2)]) / (count * (count + 1))
        else:
            units = np.eye(operators.size)
            gram += np.array([[each.square(p + q) - each.square(p - q) for q in units] for p in units]) / 4
    kappa = scipy.linalg.eigvalsh(gram, operators.product.toarray())[-1] ** 0.5
    assert 0 < kappa <= problem._certifier.constants(theta).control_continuity <= 10 * kappa


@slow
@pytest.mark.parametrize("case", CASES, ids=str)
def test_no_bound_is_violated_and_the_tight_one_is_tight(case):
    problem = our_problem(case)
    for mu in problem.parameters.grid(2)[[0, 3]]:
        check_kappa(problem, mu)
    training = problem.parameters.random(8, seed=3)
    model = rbocp.greedy(problem, training, tol=1e-9, max_iterations=4, bound="residual")
    samples = [training[0], *problem.parameters.random(2, seed=4)]
    for bound in ("paper", "residual", "sketch", "tight"):
        validation = rbocp.validate(problem, model, samples, bound=bound)
        assert not validation.violations.any(), bound
    assert_sharp(validation, saturated=False)

    full, accurate = problem.solve(MU), model.solve(MU, tol=1e-7)
    certificate = model.certify(accurate)
    assert certificate.relative_control <= 1e-7 and full.cost in certificate.cost
    assert full.control.distance(accurate.control) in certificate.control

    shifts = 1e-5 * np.eye(2)
    slopes = [(model.solve(MU + shift).cost - model.solve(MU - shift).cost) / 2e-5 for shift in shifts]
    np.testing.assert_allclose(model.solve(MU).gradient, slopes, rtol=0, atol=1e-6 * np.abs(slopes).max())


@slow
@pytest.mark.parametrize("element", ["quadrilateral-Q1", "triangle-P1", "triangle-P1x2"])
def test_pod_and_a_resumed_greedy_reach_their_tolerance(element, tmp_path):
    """Their controls act through a term that does not separate, through two, and through a moving normal."""
    problem = our_problem(case_of(element))
    training = problem.parameters.grid(4)
    rbocp.greedy(problem, training, tol=1e-4, max_iterations=2, checkpoint=tmp_path / "model.npz")
    resumed = rbocp.greedy(problem, training, tol=1e-4, checkpoint=tmp_path / "model.npz")
    for model in (resumed, rbocp.pod(problem, training, tol=1e-4)):
        assert model.stop_reason == "tolerance"
        for mu in training[::5]:
            full = problem.solve(mu).control
            assert full.distance(model.solve(mu).control) <= 1e-4 * full.norm()


@slow
def test_a_checkpoint_of_another_action_or_element_is_refused(tmp_path):
    case = case_of("triangle-P1")
    training = [MU, [1, 0]]
    rbocp.greedy(our_problem(case), training, max_iterations=1, checkpoint=tmp_path / "model.npz")
    quadratic = replace(case.element, degree=2)
    for change in ({"kind": "inseparable"}, {"element": quadratic}):
        with pytest.raises(rbocp.RbocpError, match="another problem"):
            rbocp.greedy(our_problem(replace(case, **change)), training, checkpoint=tmp_path / "model.npz")


@slow
def test_multigrid_gains_from_the_rigid_motions(petsc_options):
    problem = bracket.problem(n=4, degree=1)
    direct = problem.solve([70, 0.33])
    operators = problem._operators
    matrix = operators.stiffness(operators.theta(direct.mu))
    petsc_options(rbocp_pc_type="gamg")
    steps = []
    for modes in (operators.space.smooth_modes(), None):
        solver = PetscSolver(matrix, True, 3, modes)
        solver.solve(np.ones(operators.size), rtol=1e-8)
        steps.append(solver.ksp.getIterationNumber())
    print(steps)
    assert steps[0] < steps[1] / 2
    iterative = bracket.problem(n=4, degree=1).solve([70, 0.33])
    assert iterative.cost == pytest.approx(direct.cost, rel=1e-9)

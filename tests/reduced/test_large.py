"""On a large basis the rough law steers, and the result is still that of exact Newton steps."""

import numpy as np
import pytest
from random_problems import KINDS, random_problem

import rbocp
from rbocp.control.lumping import LumpedBasis
from rbocp.control.tree import TreeIntegrator
from rbocp.problems import nine_blocks
from rbocp.reduced import basis, large


def assert_same_solutions(first, second):
    for ours, theirs in zip(first, second, strict=True):
        assert ours.control.distance(theirs.control) <= 1e-10 * theirs.control.norm()
        assert ours.cost == pytest.approx(theirs.cost, rel=1e-12)
        np.testing.assert_allclose(ours.state.values, theirs.state.values, atol=1e-10)


@pytest.fixture(scope="module")
def blocks():
    return rbocp.greedy(nine_blocks.problem(n=36), nine_blocks.TRAINING[:36], tol=0, max_iterations=34)


@pytest.mark.parametrize("large_band", [np.inf, 0])
def test_nine_blocks_needs_no_exact_derivative(blocks, large_band, monkeypatch):
    samples = nine_blocks.TEST[:8]
    with monkeypatch.context() as patch:
        patch.setattr(large, "LARGE", np.inf)
        expected = [blocks.solve(mu) for mu in samples]
    moments = TreeIntegrator.moments

    def without_derivative(self, *arguments):
        assert not arguments[-1]
        return moments(self, *arguments)

    monkeypatch.setattr(TreeIntegrator, "moments", without_derivative)
    monkeypatch.setattr("rbocp.control.tree.LARGE_BAND_BYTES", large_band)
    assert blocks.dimension == 68
    assert_same_solutions([blocks.solve(mu) for mu in samples], expected)


def test_exact_steps_take_over_if_the_rough_law_fails(blocks, monkeypatch):
    expected = blocks.solve(nine_blocks.TEST[0])

    def fail(*_):
        raise rbocp.RbocpError("no control is admissible")

    monkeypatch.setattr(LumpedBasis, "moments", fail)
    assert_same_solutions([blocks.solve(nine_blocks.TEST[0])], [expected])
    with pytest.raises(rbocp.ConvergenceError):
        blocks.solve(nine_blocks.TEST[0], max_iterations=1)


@pytest.mark.parametrize("alpha", [1e-2, 1e-5])
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_control(kind, alpha, monkeypatch):
    monkeypatch.setattr(basis, "LEADING", 4)
    problem = random_problem(KINDS.index(kind), kind, signs=True, alpha=alpha)
    model = rbocp.greedy(problem, problem.parameters.grid(2), tol=0, max_iterations=4, bound="residual")
    samples = problem.parameters.random(3)
    expected = [model.solve(mu) for mu in samples]
    monkeypatch.setattr(large, "LARGE", 1)
    assert_same_solutions([model.solve(mu) for mu in samples], expected)

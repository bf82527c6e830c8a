"""The cluster tree against a plain pass over all cells."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from random_problems import random_problem, unit_domain

import rbocp
from rbocp.control.cutting import ABSOLUTE
from rbocp.reduced.basis import Basis


def smooth_vectors(operators, rng, count):
    points = operators.space.points[: operators.size]
    return np.sin(rng.uniform(-5, 5, (count, points.shape[1])) @ points.T + rng.uniform(0, 6, (count, 1)))


def compare(operators, rng):
    vectors = smooth_vectors(operators, rng, 7)
    whole = Basis.of(operators, vectors[:3]).extended(vectors[3:4]).extended(vectors[4:])
    for trial, mu in enumerate(operators.box.random(24, seed=1)):
        theta, basis = operators.table(mu), whole.truncated(rng.integers(1, 8))
        p, rows = rng.normal(size=len(basis)), basis.vectors
        setting = -(10 ** rng.uniform(-1, 1)), rng.normal() * (trial % 2), 0.3 * (trial % 3 == 0)
        for tree, plain in zip(basis.law(theta).integrators, operators.law(theta).integrators, strict=True):
            found, expected = tree.moments(p, *setting, True), plain.moments(p @ rows, *setting, True)
            if not setting[2]:
                found.sums[ABSOLUTE] = expected.sums[ABSOLUTE]
            close = {"rtol": 1e-11, "atol": 1e-12}
            np.testing.assert_allclose(found.load, rows @ expected.load, **close)
            np.testing.assert_allclose(tree.moments(p, *setting, False).load, found.load, **close)
            np.testing.assert_allclose(found.sums, expected.sums, **close)
            if expected.free is not None:
                np.testing.assert_allclose(found.free, expected.free @ rows.T, **close)
            np.testing.assert_allclose(found.matrix, rows @ expected.matrix @ rows.T, **close)


@pytest.mark.parametrize(
    ("dimension", "n", "kind"),
    [
        (1, 900, "bounds"),
        (2, 40, "bounds"),
        (2, 30, "free"),
        (2, 30, "budget"),
        (3, 8, "bounds"),
        (3, 8, "boundary"),
        (1, 9, "boundary"),
    ],
)
def test_tree_equals_plain_pass(dimension, n, kind):
    compare(random_problem(0, kind, dimension, n=n)._operators, np.random.default_rng(n))


def test_many_patches_jumping_bounds_and_equal_bounds():
    domain = unit_domain(MPI.COMM_WORLD, 2, 24)
    y, v, x = (
        ufl.TrialFunction(domain.space),
        ufl.TestFunction(domain.space),
        ufl.SpatialCoordinate(domain.mesh),
    )
    k = rbocp.Parameter(domain.mesh, "k", 1, 2)
    jump = ufl.conditional(x[0] < 0.5, -k, 0.5)
    weight = 1 + k * ufl.conditional(x[1] < 0.25, x[0] + 7 * x[1] ** 2, 0)
    problem = rbocp.Problem(
        parameters=[k],
        a=ufl.dot(ufl.grad(y), ufl.grad(v)) * domain.dx(),
        bcs=[domain.dirichlet(0.0, "west")],
        control=rbocp.Control(domain.dx(), lower=jump, upper=0.5, weight=weight, gain=jump),
        observation=rbocp.Observation(1.0, domain.dx()),
        alpha=1e-2,
    )
    sizes = np.diff(problem._operators.channels[0].patch_cells)
    assert sizes.min() == 1 and sizes.max() > 400
    compare(problem._operators, np.random.default_rng(0))

"""The cluster tree against a plain pass over all cells."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from random_problems import random_problem, unit_domain

import rbocp
from rbocp.control import tree
from rbocp.control.regimes import ABSOLUTE
from rbocp.reduced.basis import Basis


def smooth_vectors(operators, rng, count):
    points = operators.space.points[: operators.size]
    return np.sin(rng.uniform(-5, 5, (count, points.shape[1])) @ points.T + rng.uniform(0, 6, (count, 1)))


def compare(operators, rng, count=7):
    vectors = smooth_vectors(operators, rng, count)
    functions = rng.normal(size=(5, operators.size))
    whole = Basis.of(operators, vectors[:3]).extended(vectors[3:4]).extended(vectors[4:])
    for trial, mu in enumerate(operators.box.random(24, seed=1)):
        theta, basis = operators.table(mu), whole.truncated(rng.integers(count - 6, count + 1))
        rows = basis.vectors
        p = rng.normal(size=len(basis)) * np.where(np.arange(len(basis)) < 7, 1, 0.01)
        setting = -(10 ** rng.uniform(-1, 1)), rng.normal() * (trial % 2), 0.3 * (trial % 3 == 0)
        laws = basis.law(theta), operators.law(theta)
        sketched = [each.sketched(operators.space.padded(functions).T, len(basis)) for each in basis.controls]
        for projected, plain, tests in zip(*(law.integrators for law in laws), sketched, strict=True):
            found, expected = projected.moments(p, *setting, True), plain.moments(p @ rows, *setting, True)
            if not setting[2]:
                found.sums[ABSOLUTE] = expected.sums[ABSOLUTE]
            close = {"rtol": 1e-11, "atol": 1e-12}
            np.testing.assert_allclose(found.load, rows @ expected.load, **close)
            np.testing.assert_allclose(projected.moments(p, *setting, False).load, found.load, **close)
            np.testing.assert_allclose(found.sums, expected.sums, **close)
            if expected.free is not None:
                np.testing.assert_allclose(found.free, expected.free @ rows.T, **close)
            np.testing.assert_allclose(found.matrix, rows @ expected.matrix @ rows.T, **close)
            # Small moves keep the band of cells along the kinks, and large ones must not.
            for move in (1e-6, 1e-3, 0.1):
                q = p * (1 + move * rng.normal(size=len(p)))
                moved = setting[0], setting[1] + move * (trial % 2), setting[2] * (1 + move)
                load, tester = plain.moments(q @ rows, *moved, False).load, tests.at(theta, projected)
                np.testing.assert_allclose(tester.moments(q, *moved, False).load, rows @ load, **close)
                np.testing.assert_allclose(tester.tested(q, *moved)[0], functions @ load, **close)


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


@pytest.mark.parametrize(("dimension", "n"), [(2, 48), (3, 10)])
def test_a_large_basis_in_short_stretches(dimension, n, monkeypatch):
    monkeypatch.setattr(tree, "STRETCH_BYTES", 100_000)
    compare(random_problem(0, "bounds", dimension, n=n)._operators, np.random.default_rng(n), count=70)


@pytest.mark.parametrize("magnitude", [1.0, 1e-50])
def test_single_precision_rounds_only_the_change(magnitude, monkeypatch):
    monkeypatch.setattr(tree, "LARGE_BAND_BYTES", 0)
    operators = random_problem(0, "bounds", 2, n=48)._operators
    rng = np.random.default_rng(0)
    rows = smooth_vectors(operators, rng, 70)
    theta = operators.table(operators.box.reference)
    (projected,) = Basis.of(operators, magnitude * rows).law(theta).integrators
    (plain,) = operators.law(theta).integrators
    p = rng.normal(size=70) * np.where(np.arange(70) < 7, 1, 0.01)
    bands = []
    for move in (0, 1e-5, 1e-7, 1e-9, 0.1):
        p = p * (1 + move * rng.normal(size=70))
        found = projected.moments(p / magnitude, -1.0, move, 0.0, False)
        expected = plain.moments(p @ rows, -1.0, move, 0.0, False)
        np.testing.assert_allclose(found.load / magnitude, rows @ expected.load, rtol=1e-11, atol=1e-12)
        bands.append(projected.band)
    assert bands[0] is bands[3] is not bands[4]
    assert vars(projected.tree)["rounded"].dtype == (np.float32 if magnitude == 1 else float)


def test_a_truncated_basis_has_the_leaves_of_its_own_size():
    operators = random_problem(0, "bounds", 2, n=24)._operators
    vectors = smooth_vectors(operators, np.random.default_rng(0), 140)
    whole, theta = Basis.of(operators, vectors), operators.table(operators.box.reference)
    for count in (5, 63, 64, 100, 140):
        cut, own = (
            basis.law(theta).integrators[0]
            for basis in (whole.truncated(count), Basis.of(operators, vectors[:count]))
        )
        assert cut.tree.clusters.leaf_size == own.tree.clusters.leaf_size
        p = 0.3 ** np.arange(count)
        np.testing.assert_allclose(
            *(each.moments(p, -1.0, 0, 0, False).load for each in (cut, own)), atol=1e-13
        )


def test_the_memory_grows_like_the_basis():
    operators = random_problem(0, "bounds", 2, n=64)._operators
    vectors = smooth_vectors(operators, np.random.default_rng(0), 320)
    for count in (10, 40, 80, 160, 320):
        stored = Basis.of(operators, vectors[:count]).controls[0].tree
        size = sum(array.nbytes for array in vars(stored).values() if isinstance(array, np.ndarray))
        assert size < 8 * vectors[:count].nbytes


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

"""The cut-cell kernels against brute force: enumerate the polytopes between kinks, and use Gauss rules."""

import itertools
import math

import basix
import numpy as np
import pytest
from scipy.spatial import Delaunay, QhullError

from rbocp.control import cutting, regimes

CELLS = {2: basix.CellType.interval, 3: basix.CellType.triangle, 4: basix.CellType.tetrahedron}


def law(points, t, a, b, lam):
    s = points @ t
    shrunk = np.sign(s) * np.maximum(abs(s) - lam, 0)
    u = np.minimum(np.maximum(shrunk, points @ a), points @ b)
    return u, (u == shrunk) & (abs(s) >= lam) & (points @ a < points @ b)


def kinks(t, a, b, lam):
    bounds = [bound for bound in (a, b) if abs(bound).max() < 1e100]
    planes = [t + shift - bound for bound in bounds for shift in {-lam, lam}]
    return planes + ([t - lam, t + lam, *bounds] if lam else [])


def exact_rule(k, planes):
    """Barycentric points and weights that integrate piecewise quadratics exactly."""
    planes = np.array([plane for plane in planes if plane.min() < 0 < plane.max()]).reshape(-1, k)
    corners = []
    for chosen in itertools.combinations([*np.eye(k), *planes], k - 1):
        matrix = np.array([*chosen, np.ones(k)])
        if abs(np.linalg.det(matrix)) > 1e-12:
            corners.append(np.linalg.solve(matrix, np.eye(k)[-1]))
    corners = np.array([corner for corner in corners if corner.min() > -1e-12])
    gauss, gauss_weights = basix.make_quadrature(CELLS[k], 2)
    gauss = np.column_stack([1 - gauss.sum(axis=1), gauss])
    polytopes = [corners]
    for plane in planes:
        sides = [(polytope, sign * polytope @ plane) for polytope in polytopes for sign in (-1, 1)]
        polytopes = [polytope[side > -1e-12] for polytope, side in sides if side.max() > 1e-12]
    points, weights = [], []
    for polytope in polytopes:
        if k == 2:
            simplices = [[polytope[:, 1].argmin(), polytope[:, 1].argmax()]]
        else:
            try:
                simplices = Delaunay(polytope[:, 1:]).simplices
            except QhullError:
                continue
        for simplex in simplices:
            points.append(gauss @ polytope[simplex])
            weights.append(gauss_weights * math.factorial(k - 1) * abs(np.linalg.det(polytope[simplex])))
    assert np.sum(weights) == pytest.approx(1, abs=1e-12)
    return np.concatenate(points), np.concatenate(weights)


def random_law(rng, k, case):
    """Whole numbers put cuts through vertices and along edges."""
    whole = case % 2

    def draw():
        return rng.integers(-2, 3, k).astype(float) if whole else rng.normal(size=k)

    t, a = 2 * draw() if case % 3 else draw(), draw()
    b = a + abs(draw())
    kind = rng.integers(6)
    if kind == 0:
        b = a.copy()
    elif kind == 1:
        a = np.full(k, -regimes.FAR)
    elif kind == 2:
        b = np.full(k, regimes.FAR)
    return t, a, b, float(rng.choice([0, 0, 1 if whole else 0.4]))


@pytest.mark.parametrize("k", [2, 3, 4])
def test_integrals_match_brute_force(k):
    rng, cell = np.random.default_rng(k), np.arange(k, dtype=np.int32)[None]
    for case in range(150):
        t, a, b, lam = random_law(rng, k, case)
        load, sums, mass, free = cutting.integrate((0,) * k, cell, np.array([0.7]), t, a, b, lam, True)
        points, weights = exact_rule(k, kinks(t, a, b, lam))
        (u, inactive), weights = law(points, t, a, b, lam), 0.7 * weights
        np.testing.assert_allclose(load, (weights * u) @ points, atol=1e-12)
        np.testing.assert_allclose(sums[:2], [weights @ u**2, weights @ u], atol=1e-12)
        quick_load, quick_sums, _, _ = cutting.integrate((0,) * k, cell, np.array([0.7]), t, a, b, lam, False)
        np.testing.assert_allclose([*quick_load, *quick_sums[:2]], [*load, *sums[:2]], atol=1e-12)
        if lam:
            assert sums[regimes.ABSOLUTE] == pytest.approx(weights @ abs(u), abs=1e-12)
        # Where the switching function lies on a kink all over the cell, either slope is a derivative.
        if all(plane.any() for plane in kinks(t, a, b, lam)) or (np.array_equal(a, b) and not lam):
            w = weights * inactive
            np.testing.assert_allclose(mass[0], points.T @ (w[:, None] * points), atol=1e-12)
            np.testing.assert_allclose(free, [w @ points, (w * u) @ points], atol=1e-12)
            np.testing.assert_allclose(sums[3:], [w.sum(), w @ u**2], atol=1e-12)


@pytest.mark.parametrize("k", [2, 3, 4])
def test_distances_match_brute_force(k):
    rng, cell = np.random.default_rng(10 + k), np.arange(k, dtype=np.int32)[None]
    for case in range(40):
        first, second = random_law(rng, k, case), random_law(rng, k, case)
        points, weights = exact_rule(k, kinks(*first) + kinks(*second))
        expected = weights @ (law(points, *first)[0] - law(points, *second)[0]) ** 2
        laws = np.array(first[:3]), np.array(second[:3]), (first[3], second[3])
        assert cutting.squared_distance((0,) * k, cell, np.ones(1), *laws) == pytest.approx(
            expected, abs=1e-11
        )


@pytest.mark.parametrize("upper", [False, True])
def test_wedges_match_the_general_cut(upper):
    rng, count = np.random.default_rng(0), 300
    cells = rng.permuted(np.arange(4 * count, dtype=np.int32).reshape(-1, 4), axis=1)
    bound, far = rng.normal(size=4 * count), np.full(4 * count, regimes.FAR)
    t = bound + np.tile([1, 1, -1, -1], count) * 10 ** rng.uniform(-6, 2, 4 * count)
    law = (t, -far, bound) if upper else (t, bound, far)
    quick, general = (cutting.integrate((0,) * 4, cells, np.ones(count), *law, 0.0, d) for d in (False, True))
    np.testing.assert_allclose(quick[0], general[0], rtol=1e-12, atol=1e-13)
    np.testing.assert_allclose(quick[1][:2], general[1][:2], rtol=1e-13)


def test_a_tiny_distance_keeps_its_digits():
    first = np.array([[-1.0, 1.0], [0.0, 0.0], [regimes.FAR] * 2])
    second = first + np.array([[2.0**-40], [0], [0]])
    cell = np.array([[0, 1]], dtype=np.int32)
    square = cutting.squared_distance((0, 0), cell, np.ones(1), first, second, (0.0, 0.0))
    assert math.sqrt(square) == pytest.approx(2.0**-40 * math.sqrt(0.5), rel=1e-3)


def test_a_steep_switching_function_costs_no_digits():
    cell, bound = np.array([[0, 1]], dtype=np.int32), np.ones(2)
    sums = cutting.integrate((0, 0), cell, np.ones(1), np.array([-1e9, 3e9]), -bound, bound, 0.0, False)[1]
    assert sums[regimes.INTEGRAL] == pytest.approx(0.5, abs=1e-14)

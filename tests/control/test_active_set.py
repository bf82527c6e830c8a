"""The pieces and the active set of a control, against formulas, sampling and SciPy's convex hulls."""

import itertools

import numpy as np
import pytest
from kuhn_cube import cube
from scipy.spatial import ConvexHull, Delaunay

from rbocp.control.field_function import FieldControl
from rbocp.control.mesh import simplex_volumes

DIMENSIONS = [1, 2, 3]


def control(points, cells, law, threshold=0.0):
    """law is [t or lower or upper, vertex], or [.., cell, corner] for data that jump."""
    law, vertices = np.array(np.broadcast_arrays(*law), float), np.arange(len(points))
    volumes = simplex_volumes(points[cells])
    if law.ndim == 3:
        vertices, cells, law = cells.ravel(), np.arange(cells.size).reshape(cells.shape), law.reshape(3, -1)
    return FieldControl(
        points, vertices, np.ascontiguousarray(cells, np.int32), volumes, law.copy(), threshold
    )


def size(boundary):
    return simplex_volumes(boundary).sum()


def level_set(corners, values):
    """The measure of the zero set of an affine function on one simplex."""
    pairs = itertools.product(np.flatnonzero(values < 0), np.flatnonzero(values > 0))
    points = np.array(
        [(values[j] * corners[i] - values[i] * corners[j]) / (values[j] - values[i]) for i, j in pairs]
    )
    if len(points) < 2:
        return len(points)
    if len(points) == 2:
        return np.linalg.norm(points[1] - points[0])
    return ConvexHull(points @ np.linalg.svd(points - points[0])[2][:2].T).volume


@pytest.mark.parametrize("dimension", DIMENSIONS)
@pytest.mark.parametrize("n", [3, 8], ids=["kinks in cells", "kinks along facets"])
@pytest.mark.parametrize("noise", [0, 3e-16])
def test_a_ramp_with_two_bounds_and_sparsity(dimension, n, noise):
    points, cells = cube(dimension, n)
    t = (8 * points[:, 0] - 4) * (1 + noise * np.random.default_rng(0).normal(size=len(points)))
    active = control(points, cells, [t, -2, 1], threshold=1.0).active_set
    assert active[:4] == pytest.approx([1 / 8, 2 / 8, 2 / 8, 5 / 8], abs=1e-13)
    assert size(active.boundary) == pytest.approx(4, abs=1e-12)
    assert np.unique(active.boundary[:, :, 0].round(12)).tolist() == [1 / 8, 3 / 8, 5 / 8, 6 / 8]


@pytest.mark.parametrize("dimension", DIMENSIONS)
def test_no_boundary_between_two_active_regimes(dimension):
    points, cells = cube(dimension, 3)
    ramp = 8 * points[:, 0] - 4
    active = control(points, cells, [ramp, 0, 100], threshold=1.0).active_set
    assert active.measure == pytest.approx(5 / 8)
    assert active.boundary[:, :, 0] == pytest.approx(5 / 8)
    assert size(active.boundary) == pytest.approx(1)
    pinned = control(points, cells, [ramp, 0.5, 0.5]).active_set
    assert (pinned.fraction, len(pinned.boundary)) == (pytest.approx(1), 0)


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_bound_that_jumps_puts_the_boundary_on_facets(dimension):
    points, cells = cube(dimension, 4)
    x = points[cells]
    upper = np.where(x[:, :, :1].mean(axis=1) < 0.5, 0.3, 0.9)
    active = control(points, cells, [x[:, :, 1], -1, upper]).active_set
    assert active.upper == pytest.approx(0.5 * 0.7 + 0.5 * 0.1)
    assert size(active.boundary) == pytest.approx(0.5 + 0.6 + 0.5, abs=1e-8)


@pytest.mark.parametrize("dimension", DIMENSIONS)
@pytest.mark.parametrize("threshold", [0.0, 0.3])
def test_random_laws(dimension, threshold):
    rng = np.random.default_rng(dimension)
    points, _ = cube(dimension, 3)
    points += 0.05 * rng.normal(size=points.shape)
    mesh = Delaunay(points) if dimension > 1 else None
    cells = mesh.simplices if mesh else cube(1, 3)[1]
    t, lower, upper = 2 * rng.normal(size=len(points)), *rng.uniform(0.2, 1, (2, len(points))) * [[-1], [1]]
    u = control(points, cells, [t, lower, upper], threshold)

    levels = [
        t - threshold - upper,
        t + threshold - lower,
        *([t - threshold, t + threshold] if threshold else []),
    ]
    expected = sum(level_set(points[cell], level[cell]) for cell in cells for level in levels)
    assert size(u.active_set.boundary) == pytest.approx(expected, rel=1e-10)

    weights = rng.dirichlet(np.ones(dimension + 1), 5000)
    above, below, middle = (level[cells] @ weights.T for level in (levels[0], levels[1], t))
    volumes = simplex_volumes(points[cells])
    sampled = [volumes @ where.mean(axis=1) for where in (below < 0, above > 0, abs(middle) < threshold)]
    assert u.active_set[:3] == pytest.approx(sampled, abs=0.01)

    pieces = u.pieces()
    assert size(pieces.points) == pytest.approx(volumes.sum(), rel=1e-12)
    assert u(pieces.points.mean(axis=1)) == pytest.approx(pieces.values.mean(axis=1), abs=1e-9)

"""The L² projection onto affine functions on the simplices of a region, from values at a rule's points.

On a simplex the rule is a quadrature. On a box it is a Gauss grid, and what is projected is the polynomial in
the reference coordinates that has those values. Its simplices are straight, so if the box is not affine, the
points of a quadrature on them are first pulled back to the reference cell.
"""

import math
from dataclasses import replace
from itertools import product

import basix
import numpy as np
from numpy.polynomial import legendre

from rbocp.control.rows import row_ids
from rbocp.discrete.element import Element
from rbocp.forms.lowering import Expr
from rbocp.forms.quadrature import Quadrature
from rbocp.forms.regions import Region, estimated_degree

# Data that are no polynomials, or of a higher degree, are taken as if they had this one, on a box per axis.
HIGHEST_ON_SIMPLICES = 5
HIGHEST_ON_BOXES = 4
# On a box that is not affine, the quadrature on its simplices is raised by this degree, by its dimension.
FOR_DISTORTION = {2: 8, 3: 5}
# How many points are pulled back at a time, which limits the memory.
POINTS = 100_000


def with_projecting_rule(region: Region, expression: Expr, element: Element) -> Region:
    """Return a region with the rule at whose points an expression in the `element`'s functions is sampled.

    A degree that the measure names counts as that of the expression's product with an affine function.
    """
    geometry = region.geometry
    highest = HIGHEST_ON_BOXES if geometry.is_box else HIGHEST_ON_SIMPLICES
    named = region.metadata.get("quadrature_degree", -1)
    degree = max(min(estimated_degree(expression), highest) if named < 0 else named - 1, element.degree)
    if not geometry.is_box:
        return replace(region, metadata={"quadrature_degree": degree + 1})
    points = np.array(list(product(_gauss_points(min(degree, highest) + 1), repeat=geometry.dimension)))
    rule = {"quadrature_points": points, "quadrature_weights": np.ones(len(points))}
    return replace(region, metadata={"quadrature_rule": "custom"} | rule)


def projection(quadrature: Quadrature) -> tuple[np.ndarray, np.ndarray]:
    """Return the simplices of the entities of such a rule, and the matrices from its values to their corners.

    They are given as vertices [entity, simplex, corner], and as [entity, simplex, corner, point]. The
    matrices have one entity for all, if those are simplices.
    """
    geometry = quadrature.geometry
    corners = geometry.split(quadrature.vertices)
    simplices = np.take_along_axis(quadrature.vertices[:, None], corners, axis=2)
    if not geometry.is_box:
        return simplices, _fit(quadrature.points, quadrature.weights)[None, None]

    count = round(len(quadrature.points) ** (1 / geometry.dimension))
    positions = quadrature.numbering.points[quadrature.vertices]
    # Affine boxes that are split alike have the reference cell's matrices.
    _, first, kinds = np.unique(
        row_ids(corners.reshape(len(corners), -1)), return_index=True, return_inverse=True
    )
    reference = np.broadcast_to(geometry.points, (len(first), *geometry.points.shape))
    matrices = _on_boxes(geometry, reference, corners[first], count, 0)[kinds]
    edges = positions - positions[:, :1]
    bends = edges - geometry.points @ edges[:, 1 << np.arange(geometry.dimension)]
    distorted = (np.abs(bends) > 1e-14 * np.abs(positions).max(axis=(1, 2), keepdims=True)).any(axis=(1, 2))
    extra = FOR_DISTORTION[geometry.dimension]
    matrices[distorted] = _on_boxes(geometry, edges[distorted], corners[distorted], count, extra)
    return simplices, matrices


def _gauss_points(count: int) -> np.ndarray:
    """Return the points of the Gauss rule on [0, 1]."""
    return (1 + legendre.leggauss(count)[0]) / 2


def _fit(hats: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the projection on a simplex as [corner, point], for a rule with these barycentric points."""
    moments = hats.T * weights
    return np.linalg.solve(moments @ hats, moments)


def _on_boxes(
    geometry: Element, positions: np.ndarray, corners: np.ndarray, count: int, extra: int
) -> np.ndarray:
    """Return the matrices of `projection` for boxes [box, corner, coordinate] with `count` points per axis.

    `corners` are their simplices, as from `Element.split`. `extra` is added to the quadrature's degree.
    """
    dimension = geometry.dimension
    simplex = (basix.CellType.triangle, basix.CellType.tetrahedron)[dimension - 2]
    points, weights = basix.make_quadrature(simplex, dimension * (count - 1) + 1 + extra)
    hats = Element(dimension).basis(points)
    fit = _fit(hats, weights)
    to_lagrange = np.linalg.inv(legendre.legvander(2 * _gauss_points(count) - 1, count - 1))
    matrices = np.empty((*corners.shape, count**dimension))
    step = math.ceil(POINTS / (len(hats) * corners.shape[1]))
    for start in range(0, len(corners), step):
        boxes = positions[start : start + step, None]
        own = corners[start : start + step]
        physical = hats @ np.take_along_axis(boxes, own[..., None], axis=2)
        reference = geometry.pull_back(boxes[:, :, None], physical, guess=hats @ geometry.points[own])
        along = legendre.legvander(2 * reference - 1, count - 1) @ to_lagrange  # [..., axis, Gauss point]
        values = along[..., 0, :]
        for axis in range(1, dimension):
            values = (values[..., None] * along[..., axis, None, :]).reshape(*values.shape[:-1], -1)
        matrices[start : start + step] = fit @ values
    return matrices

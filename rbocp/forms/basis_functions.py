"""The basis functions of cells and their first two derivatives, at points of one entity of each cell.

With the reference coordinates ξ, their derivatives D, and the map x(ξ) onto a cell::

    ∂φ/∂x_i = Σ_a D_a φ · ∂ξ_a/∂x_i,
    ∂²φ/∂x_i∂x_j = Σ_ab (D_a D_b φ − ∇φ · D_a D_b x) · ∂ξ_a/∂x_i · ∂ξ_b/∂x_j.
"""

from functools import cached_property
from itertools import product

import basix
import numpy as np

from rbocp.control.rows import row_ids
from rbocp.forms.numbering import Numbering

# Basix leaves up to this much of a value that is zero, and a penalty would magnify it.
TABLE_ROUNDOFF = 1e-13


class BasisFunctions:
    """The scalar functions of `cells`, which are given as [entity, point of the element].

    `corners` tells which vertices of its cell each entity has, and `points` their shares as [point, corner].
    """

    def __init__(self, numbering: Numbering, cells: np.ndarray, corners: np.ndarray, points: np.ndarray):
        self.element = numbering.element
        self._cell_type = numbering.mesh.basix_cell()
        self._vertices = numbering.points[cells[:, : self.element.corners]]
        # Entities of one kind have the same place in their cells.
        _, first, self._kinds = np.unique(row_ids(corners), return_index=True, return_inverse=True)
        self._reference = points @ self.element.points[corners[first]]  # [kind, point, axis]

    def derivative(self, axes: tuple[int, ...]) -> np.ndarray:
        """Return the derivative along up to two axes, or the value, as [entity, point, function]."""
        if not axes:
            return self._tabulated(self.element.degree, ())
        reference_axes = range(self.element.dimension)
        slopes = self._inverse_jacobians[..., None]
        if len(axes) == 1:
            return sum(
                self._tabulated(self.element.degree, (a,)) * slopes[:, :, a, axes[0]] for a in reference_axes
            )
        gradient = np.stack([self.derivative((i,)) for i in range(self._vertices.shape[2])], axis=2)
        total = np.zeros(1)
        for a, b in product(reference_axes, repeat=2):
            bend = self._tabulated(1, (a, b)) @ (self._vertices - self._vertices[:, :1])
            second = self._tabulated(self.element.degree, (a, b)) - np.einsum("eqi,eqif->eqf", bend, gradient)
            total = total + second * slopes[:, :, a, axes[0]] * slopes[:, :, b, axes[1]]
        return total

    def _tabulated(self, degree: int, axes: tuple[int, ...]) -> np.ndarray:
        """Return a derivative by reference coordinates of the functions of a degree, in that same shape."""
        lagrange = basix.create_element(
            basix.ElementFamily.P, self._cell_type, degree, basix.LagrangeVariant.equispaced
        )
        kinds, count, dimension = self._reference.shape
        tables = lagrange.tabulate(len(axes), self._reference.reshape(-1, dimension))
        table = tables[basix.index(*map(axes.count, range(dimension)))].reshape(kinds, count, -1)
        # Sums of values that are whole numbers, as the slopes of hat functions are, must be exact.
        return np.where(np.abs(table - table.round()) < TABLE_ROUNDOFF, table.round(), table)[self._kinds]

    @cached_property
    def _inverse_jacobians(self) -> np.ndarray:
        """∂ξ/∂x as [entity, point, reference axis, coordinate]. A simplex has one point for all."""
        reference = self._reference[self._kinds, : None if self.element.is_box else 1]
        jacobians = self.element.jacobians(self._vertices[:, None], reference)
        return (np.linalg.inv if jacobians.shape[2] == jacobians.shape[3] else np.linalg.pinv)(jacobians)

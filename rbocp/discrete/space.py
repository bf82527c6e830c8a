"""The finite element space of state and adjoint. Only this record knows how its numbers sit on the mesh."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Self

import numpy as np

from rbocp.control.archive import Reader
from rbocp.control.channel import Layout
from rbocp.control.mesh import Locator, Mesh
from rbocp.discrete.element import Element


@dataclass(frozen=True, eq=False)
class Space:
    """Continuous Lagrange functions. A degree of freedom is the value of one component at one point.

    The points are the mesh's vertices and, for degree 2, the middles of its edges, and of its boxes and their
    faces. The unknowns, which are the degrees of freedom without a Dirichlet condition, come first.
    """

    element: Element
    points: np.ndarray  # [point, coordinate], on the mesh as given, before any geometry map
    cells: np.ndarray  # [cell, point], in the element's order
    point_dofs: np.ndarray  # [point, component]
    lumped: np.ndarray  # per unknown, its weight in a lumped L² norm, in which Newton steps are measured

    @property
    def dofs(self) -> int:
        """The number of degrees of freedom."""
        return self.point_dofs.size

    @property
    def unknowns(self) -> int:
        """The number of degrees of freedom without a Dirichlet condition."""
        return len(self.lumped)

    @property
    def dimension(self) -> int:
        """The dimension of the mesh's cells."""
        return self.element.dimension

    @cached_property
    def dof_components(self) -> np.ndarray:
        """The component of each degree of freedom."""
        return (self.point_dofs.argsort(axis=None) % self.element.components).astype(np.int32)

    def largest(self, values: np.ndarray) -> np.ndarray:
        """Return the largest magnitude of each component, as [..., component], for values [..., dof]."""
        return np.abs(values[..., self.point_dofs]).max(axis=-2)

    @cached_property
    def mesh(self) -> Mesh:
        """The points, and the simplices on which controls live: the cells, or those of each box in turn."""
        return Mesh(self.points, self.element.simplices(self.cells))

    @cached_property
    def layout(self) -> Layout:
        """The layout of a process that works on all unknowns."""
        return Layout(self.unknowns, np.minimum(np.arange(self.dofs), self.unknowns))

    def prepare(self) -> None:
        """Compute now what is cached, so that a copy that ranks share has it."""
        _ = self.dof_components, self.mesh, self.layout

    def padded(self, values: np.ndarray) -> np.ndarray:
        """Extend values at the unknowns, or rows of them, by zeros on the Dirichlet boundary."""
        return np.concatenate([values, np.zeros((*values.shape[:-1], self.dofs - self.unknowns))], axis=-1)

    def at_points(self, values: np.ndarray) -> np.ndarray:
        """Return values at all degrees of freedom as [point], or for a vector as [point, component]."""
        return values[self.point_dofs].reshape(len(self.points), *self.element.shape)

    def locator(self, points: np.ndarray) -> Locator:
        """Return what evaluates the space's functions anywhere, if its points have moved to these."""
        if self.element.is_linear:
            return Locator(points, self.cells)
        return _ElementLocator(points, self.cells, self.element)

    def smooth_modes(self) -> np.ndarray | None:
        """Return, for multigrid, the vectors that cost little energy, as [mode, unknown]. A scalar has None.

        They are a constant for each component, and the rotations if the vectors may be displacements.
        """
        count = self.element.components
        if count == 1:
            return None
        modes = [np.broadcast_to(unit, self.point_dofs.shape) for unit in np.eye(count)]
        x = self.points - self.points.mean(axis=0)
        for i, j in combinations(range(count), 2) if count == x.shape[1] else ():
            modes.append(x[:, j, None] * modes[i] - x[:, i, None] * modes[j])
        return np.reshape(modes, (len(modes), -1))[:, self.point_dofs.argsort(axis=None)[: self.unknowns]]

    def arrays(self) -> dict[str, np.ndarray]:
        """Return what the model file stores."""
        element = self.element
        return {
            "element": np.array([element.dimension, element.degree, element.is_box, sum(element.shape)]),
            "points": self.points,
            "cells": self.cells,
            "point_dofs": self.point_dofs,
            "lumped": self.lumped,
        }

    @classmethod
    def read(cls, reader: Reader) -> Self:
        """Rebuild the space from `arrays`, and tell the reader the `sizes` that follow from it."""
        points = reader.floats("points", None, None)
        cells = reader.indices("cells", len(points), None, None)
        if reader.version < 4:
            element = Element(cells.shape[1] - 1)
            point_dofs = np.arange(len(points), dtype=np.int32)[:, None]
        else:
            element = _read_element(reader)
            point_dofs = reader.indices("point_dofs", 2**31, len(points), element.components)
            is_numbering = np.array_equal(np.sort(point_dofs, axis=None), np.arange(point_dofs.size))
            if element.is_scalar_p1:
                is_numbering = np.array_equal(point_dofs.ravel(), np.arange(len(points)))
            reader.require(is_numbering, "point_dofs", "is no numbering")
        lumped = reader.floats("lumped", None)
        fits = 1 <= points.shape[1] <= 3 and 0 < len(lumped) <= point_dofs.size
        reader.require(fits, "points", "does not fit the unknowns")
        fits = 1 <= element.dimension <= points.shape[1] and cells.shape[1] == len(element.supports)
        reader.require(len(cells) and fits, "cells", "holds no cells of the element")
        reader.require((lumped > 0).all(), "lumped", "is not positive")
        reader.sizes.update(vertices=len(points), dofs=point_dofs.size, corners=element.dimension + 1)
        reader.sizes["is scalar P1"] = element.is_scalar_p1
        return cls(element, points, cells, point_dofs, lumped)


def _read_element(reader: Reader) -> Element:
    """Read and check the element."""
    dimension, degree, is_box, components = reader.indices("element", 2**31, 4).tolist()
    reader.require(degree in (1, 2) and is_box <= (dimension > 1), "element", "is unknown")
    return Element(dimension, degree, bool(is_box), (components,) if components else ())


class _ElementLocator(Locator):
    """Evaluates the functions of an element that is quadratic, or on boxes."""

    def __init__(self, points: np.ndarray, cells: np.ndarray, element: Element) -> None:
        super().__init__(points, cells)
        self.element = element

    def weights(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        corners = self.points[self.cells[cells, : self.element.corners]]
        reference = self.element.pull_back(corners, points)
        shares = self.element.geometry().basis(reference)
        weights = self.element.basis(reference)
        weights[self.is_outside(points, corners, shares)] = np.nan
        return weights

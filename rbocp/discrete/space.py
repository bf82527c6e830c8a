"""The finite element space of state and adjoint. Only this record knows how its numbers sit on the mesh."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from rbocp.control.archive import Reader
from rbocp.control.channel import Layout
from rbocp.control.mesh import Mesh


@dataclass(frozen=True, eq=False)
class Space:
    """Scalar, continuous P1 functions on simplices, so degree of freedom i is the value at vertex i.

    The unknowns, which are the degrees of freedom without a Dirichlet condition, come first.
    """

    mesh: Mesh  # as given, before any geometry map
    lumped: np.ndarray  # per unknown, its weight in a lumped L² norm, in which Newton steps are measured

    @property
    def dofs(self) -> int:
        """The number of degrees of freedom."""
        return len(self.points)

    @property
    def unknowns(self) -> int:
        """The number of degrees of freedom without a Dirichlet condition."""
        return len(self.lumped)

    @property
    def points(self) -> np.ndarray:
        """Where each degree of freedom lies, on the mesh as given."""
        return self.mesh.points

    @property
    def cell_dofs(self) -> np.ndarray:
        """The degrees of freedom of each cell."""
        return self.mesh.cells

    @property
    def dimension(self) -> int:
        """The dimension of the mesh's cells."""
        return self.mesh.cells.shape[1] - 1

    @cached_property
    def layout(self) -> Layout:
        """The layout of a process that works on all unknowns."""
        return Layout(self.unknowns, np.minimum(np.arange(self.dofs), self.unknowns))

    def padded(self, values: np.ndarray) -> np.ndarray:
        """Extend values at the unknowns, or rows of them, by zeros on the Dirichlet boundary."""
        return np.concatenate([values, np.zeros((*values.shape[:-1], self.dofs - self.unknowns))], axis=-1)

    def at_vertices(self, values: np.ndarray) -> np.ndarray:
        """Return a function's values at the vertices of the mesh, from those at all degrees of freedom."""
        return values

    def arrays(self) -> dict[str, np.ndarray]:
        """Return what the model file stores."""
        return {"points": self.mesh.points, "cells": self.mesh.cells, "lumped": self.lumped}

    @classmethod
    def read(cls, reader: Reader) -> Self:
        """Rebuild the space from `arrays`, and tell the reader the sizes "vertices", "dofs" and "corners"."""
        points = reader.floats("points", None, None)
        lumped = reader.floats("lumped", None)
        fits = 1 <= points.shape[1] <= 3 and 0 < len(lumped) <= len(points)
        reader.require(fits, "points", "does not fit the unknowns")
        cells = reader.indices("cells", len(points), None, None)
        simplices = len(cells) and 2 <= cells.shape[1] <= points.shape[1] + 1
        reader.require(simplices, "cells", "holds no simplices")
        reader.require((lumped > 0).all(), "lumped", "is not positive")
        reader.sizes.update(vertices=len(points), dofs=len(points), corners=cells.shape[1])
        return cls(Mesh(points, cells), lumped)

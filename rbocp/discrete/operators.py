"""The finite element problem as plain arrays, numbered independently of any partition.

Free vertices come first, so the unknowns are the first `size` entries of a vector of nodal values. The state
is y + lifting(μ), with y zero on the Dirichlet boundary, and

    minimize  ½ yᵀM y − mᵀy + offset + penalty(u)    subject to    A y = f + load(u).
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from rbocp.control.archive import Reader
from rbocp.control.channel import NONE, Channel, Layout, Nodal
from rbocp.control.kinds import KINDS
from rbocp.control.law import Law
from rbocp.control.mesh import Mesh
from rbocp.discrete import identity
from rbocp.discrete.affine import AffineArray, AffineMatrix
from rbocp.errors import RbocpError
from rbocp.parameters.box import Box, ParameterValue
from rbocp.parameters.theta import ThetaTable

# Of a form, once it is separated.
MAX_TERMS = 500

_FAMILIES = (
    "positions",
    "jacobians",
    "weights",
    "lifting",
    "stiffness",
    "source",
    "observation",
    "target",
    "offset",
    "inner_product",
)


@dataclass(frozen=True, eq=False)
class Operators:
    box: Box
    table: ThetaTable
    alpha: int  # an index into the table
    points: np.ndarray  # of the mesh as given
    cells: np.ndarray
    positions: AffineArray  # of the vertices on the physical domain; no terms if that is the mesh as given
    jacobians: AffineArray  # the determinants of the geometry's maps, which must stay positive
    weights: AffineArray  # samples of the observation's weights, which must not become negative
    lifting: AffineArray  # at all vertices
    stiffness: AffineMatrix  # A
    source: AffineArray  # f
    observation: AffineMatrix  # M
    target: AffineArray  # m
    offset: AffineArray
    inner_product: AffineMatrix  # X, as a single term
    lumped: np.ndarray  # the weights of a lumped L² norm, in which Newton steps are measured
    channels: tuple[Channel, ...]
    saved_fingerprint: str = ""  # if they come from a file

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy leaves the cached properties behind."""
        return Operators, tuple(getattr(self, field.name) for field in fields(self))

    @property
    def size(self) -> int:
        return len(self.lumped)

    @cached_property
    def product(self) -> scipy.sparse.csr_array:
        return self.inner_product.matrices()[0]

    @cached_property
    def symmetric(self) -> bool:
        return self.stiffness.is_symmetric()

    @cached_property
    def layout(self) -> Layout:
        return Layout.serial(self.size, len(self.points))

    @cached_property
    def nodal(self) -> list[Nodal]:
        return [channel.nodal(self.layout) for channel in self.channels]

    def norm(self, vector: np.ndarray) -> float:
        """‖v‖_Y."""
        return float(np.sqrt(max(vector @ (self.product @ vector), 0.0)))

    def theta(self, mu: ParameterValue) -> np.ndarray:
        """All coefficients at μ, checked."""
        theta = self.table(mu)
        try:
            if theta[self.alpha] <= 0:
                raise RbocpError(f"alpha must be positive, got {theta[self.alpha]:g}")
            if self.jacobians.terms.size and self.jacobians(theta).min() <= 0:
                raise RbocpError("the geometry folds or flattens the mesh")
            if (
                self.weights.terms.size
                and (self.weights(theta) < -1e-14 * self.weights.magnitude(theta)).any()
            ):
                raise RbocpError("the weight of an observation is negative")
            for channel in self.channels:
                channel.check(theta)
                for name, index in (("sparsity", channel.rule.sparsity), ("radius", channel.rule.radius)):
                    if index != NONE and theta[index] < 0:
                        raise RbocpError(
                            f"the {name} of a control must not be negative, got {theta[index]:g}"
                        )
        except RbocpError as error:
            raise RbocpError(f"{error} at {mu}" if len(mu) else str(error)) from None
        return theta

    def law(self, theta: np.ndarray, integrators: list | None = None) -> Law:
        """The control law at one μ; by default on nodal values."""
        if integrators is None:
            integrators = [nodal.at(theta) for nodal in self.nodal]
        return Law(integrators, [channel.rule for channel in self.channels], theta, float(theta[self.alpha]))

    def mesh(self, theta: np.ndarray) -> Mesh:
        return Mesh(self.positions(theta) if len(self.positions.thetas) else self.points, self.cells)

    def arrays(self) -> dict[str, np.ndarray]:
        arrays = {
            "points": self.points,
            "cells": self.cells,
            "lumped": self.lumped,
            "alpha": np.array(self.alpha),
        }
        parts = {name: getattr(self, name) for name in _FAMILIES}
        parts |= {f"control{index}": channel for index, channel in enumerate(self.channels)}
        return arrays | {
            f"{name}/{key}": value for name, part in parts.items() for key, value in part.arrays().items()
        }

    @classmethod
    def read(
        cls, reader: Reader, box: Box, table: ThetaTable, kinds: list[str], fingerprint: str
    ) -> Operators:
        points, lumped = reader.floats("points", None, None), reader.floats("lumped", None)
        size = len(lumped)
        reader.require(
            1 <= points.shape[1] <= 3 and 0 < size <= len(points), "points", "does not fit the unknowns"
        )
        reader.sizes.update(vertices=len(points), thetas=len(table.thetas))
        cells = reader.indices("cells", "vertices", None, None)
        reader.require(
            len(cells) and 2 <= cells.shape[1] <= points.shape[1] + 1, "cells", "holds no simplices"
        )
        reader.sizes.update(corners=cells.shape[1])
        reader.require((lumped > 0).all(), "lumped", "is not positive")
        inner_product = _read_matrices(reader.within("inner_product"), size)
        reader.require(len(inner_product.thetas) == 1, "inner_product/terms", "is not one matrix")
        reader.require(
            (inner_product.matrices()[0].diagonal() > 0).all(), "inner_product/terms", "is not definite"
        )
        return cls(
            box=box,
            table=table,
            alpha=int(reader.indices("alpha", "thetas").item()),
            points=points,
            cells=cells,
            positions=AffineArray.read(reader.within("positions"), *points.shape),
            jacobians=AffineArray.read(reader.within("jacobians"), None),
            weights=AffineArray.read(reader.within("weights"), None),
            lifting=AffineArray.read(reader.within("lifting"), "vertices"),
            stiffness=_read_matrices(reader.within("stiffness"), size),
            source=AffineArray.read(reader.within("source"), size),
            observation=_read_matrices(reader.within("observation"), size),
            target=AffineArray.read(reader.within("target"), size),
            offset=AffineArray.read(reader.within("offset")),
            inner_product=inner_product,
            lumped=lumped,
            channels=tuple(
                KINDS[kind].read(reader.within(f"control{index}")) for index, kind in enumerate(kinds)
            ),
            saved_fingerprint=fingerprint,
        )

    @cached_property
    def fingerprint(self) -> str:
        return self.saved_fingerprint or identity.fingerprint(self)

    def difference(self, other: Operators) -> str | None:
        """What differs in another problem by more than round-off, if anything."""
        return None if other is self else identity.difference(self, other)


def _read_matrices(reader: Reader, size: int) -> AffineMatrix:
    """Sparse solvers rely on the pattern that `AffineMatrix.of` makes."""
    family = AffineMatrix.read(reader, size)
    reader.require(len(family.thetas) <= MAX_TERMS, "terms", f"has more than the limit of {MAX_TERMS} terms")
    rows, columns = np.repeat(np.arange(size), np.diff(family.indptr)), family.indices.astype(np.int64)
    places = rows * size + columns
    reader.require(
        (np.diff(places) > 0).all()
        and (rows == columns).sum() == size
        and np.array_equal(places, np.sort(columns * size + rows)),
        "indices",
        "is not a sorted, symmetric pattern with a diagonal",
    )
    return family

"""A field on a reduced basis whose map G(μ) = Σ θ_q G_q has a few terms, all of which separate.

The cluster tree gets a column G_q v for each basis vector v and each term. An adjoint with the coordinates p
then has the coordinates p ⊗ θ in the tree, and a load comes back by the transpose of that.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from rbocp.control.channel import Moments, Tested
from rbocp.control.compiled import CompiledLaw
from rbocp.control.coupling import Coupling
from rbocp.control.field_projected import ProjectedField
from rbocp.control.regimes import SQUARE
from rbocp.control.sensitivity import Sensitivity
from rbocp.control.sketching import SketchFunctions


@dataclass(frozen=True)
class CombinedField:
    """A field on a reduced basis, around the field on the columns."""

    columns: ProjectedField
    coupling: Coupling
    errors: np.ndarray  # per column, a bound on the norm of its rounding error

    def width(self, dimension: int) -> int:
        """Return the number of columns for the first basis vectors."""
        return dimension * len(self.coupling.terms)

    def _columns_of(self, functions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the columns of functions [dof, function] on the tree's nodes, and their `errors`."""
        channel = self.columns.channel
        nodes = self.columns.tree.clusters.nodes
        corners = channel.cells.shape[1]
        masses = np.bincount(channel.cells.ravel(), channel.volumes.repeat(corners), len(nodes)) / corners
        columns = np.empty((len(nodes), functions.shape[1], len(self.coupling.terms)))
        errors = np.empty(columns.shape[1:])
        for index, term in enumerate(self.coupling.terms):
            columns[:, :, index] = term[nodes] @ functions
            sizes = abs(term) @ np.abs(functions)
            errors[:, index] = np.sqrt(np.einsum("n,nf,nf->f", masses * channel.gains**2, sizes, sizes))
        columns *= channel.gains[nodes, None, None]
        return columns.reshape(len(nodes), -1), self.coupling.rounding * errors.ravel()

    def extended(self, vectors: np.ndarray) -> CombinedField:
        """Return a copy with more basis vectors, given as rows of values at all degrees of freedom."""
        columns, errors = self._columns_of(np.ascontiguousarray(vectors.T))
        return replace(
            self, columns=self.columns.with_columns(columns), errors=np.append(self.errors, errors)
        )

    def at(self, theta: np.ndarray, dimension: int) -> CombinedIntegrator:
        """Return the integrator for these coefficients, on the first `dimension` basis vectors."""
        return CombinedIntegrator(self.columns.at(theta, self.width(dimension)), self, theta)

    def roughly_at(self, theta: np.ndarray, dimension: int) -> Any:
        """Return the integrator that takes the control at the lumps alone."""
        rough = self.columns.roughly_at(theta, self.width(dimension))
        rough.vectors = _combined(rough.vectors, theta[self.coupling.thetas])
        return rough

    def compiled(self, thetas: np.ndarray, alphas: np.ndarray, dimension: int) -> CompiledLaw | None:
        """Return the law at a row of coefficients each, if G has one term. Its θ then joins the gains."""
        if len(self.coupling.terms) > 1:
            return None
        return self.columns.compiled(thetas, alphas, dimension, thetas[:, self.coupling.thetas])

    def sketched(self, functions: np.ndarray, dimension: int) -> _Sketched:
        """Add test functions, given as [degree of freedom, function]."""
        width = self.width(dimension)
        columns, errors = self._columns_of(functions)
        return _Sketched(SketchFunctions.on(self.columns.tree_for(width), width, columns), errors)


def _combined(loads: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Return Σ_q θ_q · loads[..., column of (vector, q)], as [..., vector]."""
    return loads.reshape(*loads.shape[:-1], loads.shape[-1] // len(factors), len(factors)).dot(factors)


class CombinedIntegrator:
    """Such a field at one μ, around an integrator on the columns."""

    def __init__(self, columns: Any, field: CombinedField, theta: np.ndarray) -> None:
        self.columns = columns
        self.field = field
        self.theta = theta
        self.factors = theta[field.coupling.thetas]
        self.patches = columns.patches
        self.through_rests = columns.through_rests

    def _spread(self, p: np.ndarray) -> np.ndarray:
        """Return the coordinates p ⊗ θ."""
        return (p[:, None] * self.factors).ravel()

    def moments(
        self, p: np.ndarray, scale: float, shift: float, threshold: float, derivative: bool
    ) -> Moments:
        """Integrate the control that belongs to the adjoint with the coefficients `p`."""
        load, sums, free, matrix, *_ = self.columns.moments(
            self._spread(p), scale, shift, threshold, derivative
        )
        return Moments(
            _combined(load, self.factors),
            sums,
            None if free is None else _combined(free, self.factors),
            None if matrix is None else _combined(_combined(matrix, self.factors).T, self.factors),
        )

    def sensitivity(self, p: np.ndarray, *arguments: Any) -> Sensitivity:
        """Return the integrals that the control's derivatives are made of, as `TreeIntegrator` does."""
        return self.columns.sensitivity(self._spread(p), *arguments)

    def coupling_partials(self, p: np.ndarray, scale: float, shift: float, threshold: float) -> np.ndarray:
        """Return the derivatives of the energy by each entry of θ that G causes."""
        load = self.columns.moments(self._spread(p), scale, shift, threshold, False).load
        slopes = -scale * p.dot(load.reshape(len(p), len(self.factors)))
        return np.bincount(self.field.coupling.thetas, slopes, len(self.theta))


class _Sketched(NamedTuple):
    """Further test functions, as their columns, with a bound on the rounding error of each."""

    columns: SketchFunctions
    errors: np.ndarray

    def at(self, theta: np.ndarray, integrator: CombinedIntegrator) -> _SketchedIntegrator:
        """Return the integrator for these coefficients, with these functions added."""
        return _SketchedIntegrator(integrator, self)


class _SketchedIntegrator(CombinedIntegrator):
    """A combined field at one μ, with further test functions."""

    def __init__(self, plain: CombinedIntegrator, tests: _Sketched) -> None:
        super().__init__(plain.columns, plain.field, plain.theta)
        self.columns = tests.columns.at(plain.theta, plain.columns)
        self.test_errors = _combined(tests.errors, np.abs(self.factors))
        # The patches' weights and gains raise the norm of a column by at most this.
        self.amplification = math.sqrt((self.patches.weights * self.patches.gains**2).max())

    def moments(
        self, p: np.ndarray, scale: float, shift: float, threshold: float, derivative: bool
    ) -> Moments:
        moments = super().moments(p, scale, shift, threshold, derivative)
        self._norm = math.sqrt(max(moments.sums[SQUARE], 0.0))
        return moments

    def roundoff(self, p: np.ndarray, scale: float) -> float:
        """Bound the error in t from the rounding of the columns."""
        slopes = np.abs(scale * self._spread(p))
        return self.amplification * float(slopes.dot(self.field.errors[: len(slopes)]))

    def tested(self, p: np.ndarray, scale: float, shift: float, threshold: float) -> Tested:
        """Return the load on the test functions. The arguments are those of the last `moments`."""
        load, size, _ = self.columns.tested(self._spread(p), scale, shift, threshold)
        return Tested(_combined(load, self.factors), size, self.amplification * self._norm * self.test_errors)

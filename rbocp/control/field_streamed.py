"""A field on a reduced basis that is integrated by a plain pass over its cells, with no cluster tree.

This serves where the map G(μ) does not separate, or has many terms. A tree would need a column for each pair
of a basis vector and a term or mode, and would then cost more than the pass. Nothing is interpolated.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse

from rbocp.control.channel import Layout, Moments, Tested
from rbocp.control.coupling import Coupling
from rbocp.control.field_coupled import CoupledField, CoupledIntegrator
from rbocp.control.field_data import FieldData
from rbocp.control.lumping import LumpedBasis, Lumps
from rbocp.control.sensitivity import Sensitivity


@dataclass(frozen=True)
class StreamedField:
    """A field, and the basis at the degrees of freedom that it reads."""

    nodal: CoupledField
    dofs: np.ndarray
    vectors: np.ndarray  # [basis vector, dof]
    lumps: Lumps  # on an empty basis
    lumped: np.ndarray  # [term of G, lump, basis vector]: the means on the lumps, for the factor 1
    spreads: tuple[scipy.sparse.csr_array, ...]  # per coefficient g, from its points to its means on lumps

    @classmethod
    def build(cls, channel: FieldData, coupling: Coupling) -> Self:
        """Return the field on an empty basis."""
        dofs = np.unique(coupling.pattern.indices)
        places = np.full(coupling.pattern.shape[1], len(dofs))
        places[dofs] = np.arange(len(dofs))
        lumps = Lumps.build(
            channel.cells, channel.volumes, channel.patch_cells, channel.known_columns(slice(None)).T
        )
        spreads = tuple(lumps.averaging @ to_nodes for _, to_nodes in coupling.samplings)
        lumped = np.zeros((len(coupling.terms) + len(spreads), len(lumps.masses), 0))
        nodal = CoupledField(channel, coupling, Layout(len(dofs), places))
        return cls(nodal, dofs, np.zeros((0, len(dofs))), lumps, lumped, spreads)

    def width(self, dimension: int) -> float:
        """Return infinity for any basis, since an exact derivative takes a pass for each vector."""
        return math.inf if dimension else 0

    def extended(self, vectors: np.ndarray) -> StreamedField:
        """Return a copy with more basis vectors, given as rows of values at all degrees of freedom."""
        new = vectors[:, self.dofs]
        coupling = self.nodal.coupling
        averaging = self.lumps.averaging @ scipy.sparse.diags_array(self.nodal.channel.gains)
        maps = [averaging @ term for term in coupling.terms]
        maps += [averaging @ to_nodes @ to_points for to_points, to_nodes in coupling.samplings]
        lumped = np.concatenate([self.lumped, [each @ new.T for each in maps]], axis=2)
        return replace(self, vectors=np.vstack([self.vectors, new]), lumped=lumped)

    def at(self, theta: np.ndarray, dimension: int) -> StreamedIntegrator:
        """Return the integrator for these coefficients, on the first `dimension` basis vectors."""
        return StreamedIntegrator(self.nodal.at(theta), self.vectors[:dimension])

    def roughly_at(self, theta: np.ndarray, dimension: int) -> LumpedBasis:
        """Return the integrator that takes the control, and each coefficient g, at the lumps alone."""
        channel = self.nodal.channel
        factors = self.nodal.coupling.factors(theta, channel.rests)
        count = len(factors) - len(self.spreads)
        factors[count:] = [
            (spread @ g)[:, None] for spread, g in zip(self.spreads, factors[count:], strict=True)
        ]
        vectors = sum(factor * term[:, :dimension] for factor, term in zip(factors, self.lumped, strict=True))
        rough = LumpedBasis(
            replace(self.lumps, vectors=vectors), channel.patches(theta), dimension, channel.rule.coupled
        )
        if channel.bound_rests:
            rough.lower, rough.upper = channel.exact_bounds(theta) @ self.lumps.averaging.T
        return rough

    def compiled(self, thetas: np.ndarray, alphas: np.ndarray, dimension: int) -> None:
        """Return None, since the compiled loop needs a tree."""

    def sketched(self, functions: np.ndarray, dimension: int) -> _Sketched:
        """Add test functions, given as [degree of freedom, function]."""
        return _Sketched(functions[self.dofs])


@dataclass(eq=False)
class StreamedIntegrator:
    """Such a field at one μ, around the integrator for nodal values. A sketch adds test `functions`."""

    nodal: CoupledIntegrator
    vectors: np.ndarray
    functions: Any = None

    def __post_init__(self) -> None:
        self.patches = self.nodal.patches
        self.through_rests = self.nodal.through_rests

    def moments(
        self, p: np.ndarray, scale: float, shift: float, threshold: float, derivative: bool
    ) -> Moments:
        """Integrate the control that belongs to the adjoint with the coefficients `p`."""
        vectors = self.vectors
        load, sums, free, matrix, *_ = self.nodal.moments(p @ vectors, scale, shift, threshold, derivative)
        self._load = load
        if not derivative:
            return Moments(vectors @ load, sums)
        columns = matrix.node_map.times(np.ascontiguousarray(vectors.T))
        projected = columns.T @ (matrix.mass @ columns)
        return Moments(vectors @ load, sums, None if free is None else free @ vectors.T, projected)

    def sensitivity(self, p: np.ndarray, *arguments: Any) -> Sensitivity:
        """Return the integrals that the control's derivatives are made of."""
        return self.nodal.sensitivity(p @ self.vectors, *arguments)

    def coupling_partials(self, p: np.ndarray, *setting: float) -> np.ndarray:
        """Return the derivatives of the energy by each entry of θ that G causes."""
        return self.nodal.coupling_partials(p @ self.vectors, *setting)

    def roundoff(self, p: np.ndarray, scale: float) -> float:
        """Bound the rounding error of t."""
        return self.nodal.roundoff(p @ self.vectors, scale)

    def tested(self, p: np.ndarray, *setting: float) -> Tested:
        """Return the load on the test functions. The arguments are those of the last `moments`."""
        errors = self.nodal.load_roundoff(p @ self.vectors, *setting)
        errors += math.sqrt(len(errors)) * np.spacing(np.abs(self._load))
        return Tested(self._load @ self.functions, 0.0, errors @ np.abs(self.functions))


class _Sketched(NamedTuple):
    """Further test functions, as [dof, function]."""

    functions: np.ndarray

    def at(self, theta: np.ndarray, integrator: StreamedIntegrator) -> StreamedIntegrator:
        """Return the integrator for these coefficients, with these functions added."""
        return replace(integrator, functions=self.functions)

"""A rough stand-in for a field: the control is taken at a few points, each of which carries a mass.

It is far cheaper than exact integration. It starts and steers iterations, and never enters a result.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse

from rbocp.control.channel import Moments
from rbocp.control.clusters import Array, owners_of, split_down_to
from rbocp.control.coupling import CoupledMap, Sandwich
from rbocp.control.jit import kernel
from rbocp.control.node_map import NodeMap
from rbocp.control.regimes import (
    ABSOLUTE,
    FREE_MEASURE,
    FREE_SQUARE,
    INTEGRAL,
    SQUARE,
    SUMS,
    is_free,
    regime_at,
    value_in,
)
from rbocp.control.settling import Patches

# On a basis there are between one and two times this many lumps.
LUMPS = 700


@kernel
def _at_points(masses: Array, t: Array, a: Array, b: Array, lam: float) -> tuple[Array, Array]:
    """Return the masses times u, χ and χ u as three rows, and the `sums` of regimes.py."""
    weighted = np.zeros((3, len(t)))
    square = integral = absolute = free_measure = free_square = 0.0
    for i in range(len(t)):
        regime = regime_at(t[i], a[i], b[i], lam)
        u = value_in(regime, t[i], a[i], b[i], lam)
        free = masses[i] if is_free(regime) else 0.0
        weighted[0, i], weighted[1, i], weighted[2, i] = masses[i] * u, free, free * u
        square += masses[i] * u * u
        integral += masses[i] * u
        absolute += masses[i] * abs(u)
        free_measure += free
        free_square += free * u * u
    sums = np.empty(SUMS)
    sums[SQUARE], sums[INTEGRAL], sums[ABSOLUTE] = square, integral, absolute
    sums[FREE_MEASURE], sums[FREE_SQUARE] = free_measure, free_square
    return weighted, sums


class LumpedNodes(NamedTuple):
    """A field on one process, taken at its nodes. If each reads one value, the derivative is diagonal."""

    node_map: NodeMap | CoupledMap
    masses: Array  # per node
    bounds: Array  # [lower or upper, node]
    coupled: bool  # whether a ball or a budget needs the inactive set's loads

    def moments(self, p: Array, scale: float, shift: float, threshold: float, derivative: bool) -> Moments:
        """Integrate the control that belongs to the adjoint with the nodal values `p`."""
        node_map = self.node_map
        t = node_map.apply(p, scale, shift)
        weighted, sums = _at_points(self.masses, t, self.bounds[0], self.bounds[1], threshold)
        load = node_map.tested(weighted[0], len(p))
        if not derivative:
            return Moments(load, sums)
        free = np.array([node_map.tested(row, len(p)) for row in weighted[1:]]) if self.coupled else None
        if isinstance(node_map, CoupledMap):
            return Moments(load, sums, free, Sandwich(node_map, scipy.sparse.diags_array(weighted[1])))
        return Moments(load, sums, free, diagonal=node_map.tested(weighted[1] * node_map.gains, len(p)))


@dataclass(frozen=True)
class Lumps:
    """Compact groups of a field's cells, with the means of the known functions and of the basis on each."""

    averaging: scipy.sparse.csr_array  # from values at the nodes to means on the lumps
    patches: Array  # per lump, its patch
    masses: Array  # per lump
    known: Array  # [known function, lump]
    vectors: Array  # [lump, basis vector]

    @classmethod
    def build(cls, cells: Array, volumes: Array, patch_cells: Array, known: Array) -> Self:
        """Return the lumps on an empty basis. `known` holds the known functions as [node, function]."""
        spans = split_down_to(patch_cells, len(cells) // LUMPS + 1)
        owners = owners_of(spans)
        masses = np.bincount(owners, weights=volumes)
        corners = cells.shape[1]
        shares = volumes / np.where(masses > 0, masses, 1.0)[owners] / corners
        entries = (shares.repeat(corners), (owners.repeat(corners), cells.ravel()))
        averaging = scipy.sparse.csr_array(entries, shape=(len(spans), len(known)))
        patches = np.searchsorted(patch_cells, spans[:, 0], side="right") - 1
        return cls(averaging, patches, masses, (averaging @ known).T.copy(), np.zeros((len(spans), 0)))

    def extended(self, columns: Array) -> Self:
        """Return a copy with more basis vectors, given as [node, vector]."""
        return replace(self, vectors=np.hstack([self.vectors, self.averaging @ columns]))


class LumpedBasis:
    """A field at one μ on a reduced basis, taken at its lumps."""

    def __init__(self, lumps: Lumps, patches: Patches, dimension: int, coupled: bool) -> None:
        self.coupled = coupled
        self.vectors = lumps.vectors[:, :dimension]
        self.masses = lumps.masses * patches.weights[lumps.patches]
        self.gains = patches.gains[lumps.patches]
        self.lower, self.upper = patches.bounds.dot(lumps.known)

    def moments(self, p: Array, scale: float, shift: float, threshold: float, derivative: bool) -> Moments:
        """Integrate the control that belongs to the adjoint with the coefficients `p`."""
        t = (self.vectors @ (scale * p)) * self.gains + shift
        weighted, sums = _at_points(self.masses, t, self.lower, self.upper, threshold)
        weighted *= self.gains
        load = weighted[0] @ self.vectors
        if not derivative:
            return Moments(load, sums)
        inactive = np.flatnonzero(weighted[1])
        factors = self.vectors[inactive]
        factors *= np.sqrt(weighted[1] * self.gains)[inactive, None]
        return Moments(load, sums, weighted[1:] @ self.vectors if self.coupled else None, factors=factors)

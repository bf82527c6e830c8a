"""The arrays of a control on cells or facets, and its data at one μ.

The cells are grouped in patches, on each of which weight and gain depend on μ through one number. A node
is a mesh vertex together with the data that a cell sees there, so data may jump between cells.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from rbocp.control.channel import HUGE, Rule
from rbocp.control.clusters import Clusters
from rbocp.control.coupling import Coupling
from rbocp.control.node_map import NodeMap
from rbocp.control.regimes import FAR
from rbocp.control.settling import Patches
from rbocp.control.tree import leaf_size
from rbocp.errors import RbocpError
from rbocp.pointwise.terms import ExactRest

# The bounds, in the order of their rows.
SIDES = ("lower", "upper")


@dataclass(frozen=True)
class FieldData:
    """What defines a field for all μ."""

    rule: Rule
    cells: np.ndarray  # the nodes of each cell; by patch, and in the tree's order within it
    volumes: np.ndarray  # per cell, its measure times the weight's own factor
    vertices: np.ndarray  # per node, its mesh vertex
    gains: np.ndarray  # per node, the gain's own factor
    patch_cells: np.ndarray  # where each patch's cells start
    patch_nodes: np.ndarray  # where each patch's nodes start
    weight_thetas: np.ndarray  # per term of the weight, its index into θ
    patch_weights: np.ndarray  # [patch, term]: the weight on a patch is the sum of θ times these
    gain_thetas: np.ndarray  # per term of the gain, its index into θ
    patch_gains: np.ndarray  # [patch, term]
    bound_thetas: np.ndarray  # per term of either bound, its index into θ
    bounds: np.ndarray  # [term, node]
    sides: np.ndarray  # per term, 0 if it belongs to the lower bound and 1 if to the upper
    coupling: Coupling | None = (
        None  # how the nodes see a function; None for its scalar P1 value at their vertex
    )
    # By side, what does not separate in a bound, at the nodes. Such a bound has a term too, if only zero. The
    # coupling's rests are here too.
    rests: Mapping[str, ExactRest] = field(default_factory=dict)

    @cached_property
    def bound_rests(self) -> dict[str, ExactRest]:
        """The rests of the bounds, by side."""
        return {name: rest for name, rest in self.rests.items() if name in SIDES}

    @property
    def node_map(self) -> NodeMap:
        """With no coupling, the map from all degrees of freedom to the nodes, without the patches' gains."""
        return NodeMap(dofs=self.vertices, gains=self.gains)

    def owned_cells(self, owned: np.ndarray) -> np.ndarray:
        """Return the cells of the process that has `owned` the lowest degree of freedom that they read."""
        lowest = self.vertices
        if self.coupling is not None:
            pattern = self.coupling.pattern
            lowest = np.full(len(self.vertices), len(owned) - 1)
            np.minimum.at(lowest, np.arange(len(lowest)).repeat(np.diff(pattern.indptr)), pattern.indices)
        return np.flatnonzero(owned[lowest[self.cells].min(axis=1)])

    def known_columns(self, nodes: np.ndarray | slice) -> np.ndarray:
        """Return the function 1 and the bounds' terms, as rows of values at these nodes."""
        return np.vstack([np.ones_like(self.gains[nodes]), self.bounds[:, nodes]])

    def factors(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the weight and the gain on each patch."""
        weights = self.patch_weights.dot(theta[self.weight_thetas])
        return weights, self.patch_gains.dot(theta[self.gain_thetas])

    def bound_coefficients(self, theta: np.ndarray) -> np.ndarray:
        """Return the lower and the upper bound, as rows of coefficients for the `known_columns`."""
        coefficients = self._missing_bounds.copy()
        coefficients[self.sides, np.arange(1, 1 + len(self.sides))] = theta[self.bound_thetas]
        return coefficients

    def exact_bounds(self, theta: np.ndarray) -> np.ndarray:
        """Return the bounds with their rests, as [side, node], or raise if they cross beyond round-off."""
        coefficients = self.bound_coefficients(theta)
        bounds = coefficients @ self.known_columns(slice(None))
        sizes = np.abs(coefficients[:, 1:]) @ np.abs(self.bounds)
        for side, rest in self.bound_rests.items():
            bounds[SIDES.index(side)] += rest(theta)
            sizes[SIDES.index(side)] += rest.magnitude(theta)
        for side, rest in self.bound_rests.items():
            sign = -1 if side == "lower" else 1
            if (sign * bounds[SIDES.index(side)]).min() < -HUGE:
                place = rest.describe(theta, int((sign * bounds[SIDES.index(side)]).argmin()))
                raise RbocpError(
                    f"the {side} bound of a control is {-sign * np.inf} {place}, so no control is admissible"
                )
        # Where two bounds meet at zero, the other nodes of a cell give the scale.
        crossed = self.cells[(bounds[0] > bounds[1])[self.cells].any(axis=1)]
        ordinary = np.where(sizes < HUGE, sizes, 0.0).sum(axis=0)
        excess = (bounds[0] - bounds[1])[crossed] - 1e-14 * ordinary[crossed].max(axis=1, keepdims=True)
        if (excess > 0).any():
            node = crossed.flat[excess.argmax()]
            raise RbocpError(
                f"the lower bound {bounds[0, node]:g} of a control is above its upper bound "
                f"{bounds[1, node]:g} {next(iter(self.bound_rests.values())).describe(theta, node)}"
            )
        return bounds

    def patches(self, theta: np.ndarray) -> Patches:
        """Return the weights, gains and bounds for these coefficients."""
        return Patches(*self.factors(theta), self.bound_coefficients(theta))

    def many_patches(self, thetas: np.ndarray) -> Patches:
        """Return `patches` for each row of coefficients, with the row as every array's first index."""
        bounds = np.tile(self._missing_bounds, (len(thetas), 1, 1))
        bounds[:, self.sides, np.arange(1, 1 + len(self.sides))] = thetas[:, self.bound_thetas]
        weights = thetas[:, self.weight_thetas] @ self.patch_weights.T
        return Patches(weights, thetas[:, self.gain_thetas] @ self.patch_gains.T, bounds)

    @cached_property
    def _missing_bounds(self) -> np.ndarray:
        """The part of `bound_coefficients` that μ does not change: ±FAR for a bound that has no terms."""
        coefficients = np.zeros((2, 1 + len(self.sides)))
        coefficients[:, 0] = [0 if 0 in self.sides else -FAR, 0 if 1 in self.sides else FAR]
        return coefficients

    def clusters(self, dimension: int) -> Clusters:
        """Return the clusters that suit a basis of this dimension. All number the nodes alike."""
        size = leaf_size(self.cells, dimension)
        return Clusters.build(self.cells, self.volumes, self.patch_cells, size)

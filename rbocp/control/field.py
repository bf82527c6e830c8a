"""An L² control on cells or facets: b(u, v) = ∫ weight gain u v, and (u, w) = ∫ weight u w.

The cells are grouped in patches, on each of which weight and gain depend on μ through one number. A node
is a mesh vertex together with the data that a cell sees there, so data may jump between cells.

The classes follow the steps of channel.py. The integrals themselves are in cutting.py and tree.py.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from rbocp.control.archive import Reader, arrays_of
from rbocp.control.channel import NONE, Layout, Moments, Rule, Support
from rbocp.control.clusters import Clusters
from rbocp.control.cutting import integrate, squared_norm
from rbocp.control.field_function import FieldControl
from rbocp.control.lumping import LumpedBasis, LumpedNodes, Lumps
from rbocp.control.mesh import Mesh
from rbocp.control.node_map import NodeMap
from rbocp.control.regimes import FAR, shape_of
from rbocp.control.settling import Patches
from rbocp.control.sketching import SketchFunctions
from rbocp.control.tree import ClusterTree, TreeIntegrator, leaf_size
from rbocp.errors import RbocpError

# Stands for an infinite bound on a part of the domain. The tree stores its square, which must be finite.
NO_BOUND = 1e100


def with_stand_ins(bounds: Any) -> np.ndarray:
    """Return the values of a bound, with ±NO_BOUND for those that are infinite or nearly so."""
    return np.where(np.abs(bounds) > 1e20 * NO_BOUND, np.copysign(NO_BOUND, bounds), bounds)


@dataclass(frozen=True)
class FieldChannel:
    """A control that is a function on cells or facets. Its fields are the model file's arrays."""

    kind: ClassVar[str] = "field"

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

    @property
    def node_map(self) -> NodeMap:
        """The map from all degrees of freedom to the nodes, without the patches' gains."""
        return NodeMap(dofs=self.vertices, gains=self.gains)

    def known_columns(self, nodes: np.ndarray | slice) -> np.ndarray:
        """Return the function 1 and the bounds' terms, as rows of values at these nodes."""
        return np.vstack([np.ones_like(self.gains[nodes]), self.bounds[:, nodes]])

    def coefficients(self) -> list[int]:
        """Return the indices into θ of the rule, the weight, the gain and the bounds."""
        return [*self.rule, *self.weight_thetas, *self.gain_thetas, *self.bound_thetas]

    def factors(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the weight and the gain on each patch."""
        weights = self.patch_weights.dot(theta[self.weight_thetas])
        return weights, self.patch_gains.dot(theta[self.gain_thetas])

    def bound_coefficients(self, theta: np.ndarray) -> np.ndarray:
        """Return the lower and the upper bound, as rows of coefficients for the `known_columns`."""
        coefficients = self._missing_bounds.copy()
        coefficients[self.sides, np.arange(1, 1 + len(self.sides))] = theta[self.bound_thetas]
        return coefficients

    def patches(self, theta: np.ndarray) -> Patches:
        """Return the weights, gains and bounds for these coefficients."""
        return Patches(*self.factors(theta), self.bound_coefficients(theta))

    @cached_property
    def _missing_bounds(self) -> np.ndarray:
        """The part of `bound_coefficients` that μ does not change: ±FAR for a bound that has no terms."""
        coefficients = np.zeros((2, 1 + len(self.sides)))
        coefficients[:, 0] = [0 if 0 in self.sides else -FAR, 0 if 1 in self.sides else FAR]
        return coefficients

    @cached_property
    def _bound_sizes(self) -> np.ndarray:
        """The scale of round-off in a bound, as [term, node]: the term's size in the node's cells."""
        sizes = np.abs(self.bounds)
        at_corners = sizes[:, self.cells]
        # Where a bound ends within a cell, the stand-in for "no bound" is no scale for its other vertices.
        least = np.where(at_corners > 0, at_corners, np.inf).min(axis=2, keepdims=True)
        ordinary = np.where(at_corners <= 1e18 * least, at_corners, 0.0).max(axis=2, keepdims=True)
        for of_nodes, of_cells in zip(sizes, ordinary, strict=True):
            np.maximum.at(of_nodes, self.cells, of_cells)
        return sizes

    @cached_property
    def _passed(self) -> set[bytes]:
        """The bounds' coefficients that last passed `check`. Most do not change with μ."""
        return set()

    def check(self, theta: np.ndarray) -> None:
        """Raise unless the weight is positive and, to round-off, the lower bound is not above the upper."""
        if min(self.patch_weights.dot(theta[self.weight_thetas]).tolist()) <= 0:
            raise RbocpError("the weight of a control must be positive")
        if self._missing_bounds[0, 0] or self._missing_bounds[1, 0]:
            return
        terms = theta[self.bound_thetas]
        if terms.tobytes() not in self._passed:
            lower, upper = self.bound_coefficients(theta)[:, 1:] @ self.bounds
            excess = lower - upper - 1e-14 * (np.abs(terms) @ self._bound_sizes)
            worst = np.argmax(excess)
            if excess[worst] > 0:
                raise RbocpError(
                    f"the lower bound {lower[worst]:g} of a control is above its upper bound {upper[worst]:g}"
                )
            self._passed.clear()
            self._passed.add(terms.tobytes())

    def nodal(self, layout: Layout) -> NodalField:
        """Return the channel on the cells of this process."""
        return NodalField(self, layout)

    def projection(self) -> ProjectedField:
        """Return the channel on an empty basis."""
        clusters = self.clusters(0)
        known = np.ascontiguousarray(self.known_columns(clusters.nodes).T)
        lumps = Lumps.build(np.argsort(clusters.nodes)[self.cells], self.volumes, self.patch_cells, known)
        return ProjectedField(self, lumps, ClusterTree.build(clusters, known))

    def clusters(self, dimension: int) -> Clusters:
        """Return the clusters that suit a basis of this dimension. All number the nodes alike."""
        size = leaf_size(self.cells, dimension)
        return Clusters.build(self.cells, self.volumes, self.patch_cells, size)

    def _typical_factors(self, typical: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a positive size of the weight and of the gain on each patch, for typical coefficients."""
        weights = np.abs(self.patch_weights @ typical[self.weight_thetas])
        gains = np.abs(self.patch_gains) @ np.abs(typical[self.gain_thetas])
        return np.where(weights > 0, weights, 1.0), np.where(gains > 0, gains, 1.0)

    def envelope(self, layout: Layout, typical: np.ndarray) -> Moments:
        """Return B B* for the typical weight and gain, as the derivative of a control without bounds."""
        unbounded = FieldIntegrator(self.nodal(layout), *self._typical_factors(typical), None)
        return unbounded.moments(np.zeros(layout.size), 1.0, 0.0, 0.0, True)

    def growth(self, theta: np.ndarray, typical: np.ndarray) -> float:
        """Return the largest ratio, over the patches, of weight · gain² to its typical value."""
        weights, gains = self.factors(theta)
        typical_weights, typical_gains = self._typical_factors(typical)
        return float((weights / typical_weights * (gains / typical_gains) ** 2).max())

    def projection_size(self, dimension: int, unknowns: int) -> int:
        """Return roughly how many numbers the tree holds: its rows, and a Gram matrix per cluster."""
        columns = 1 + len(self.bounds) + dimension
        clusters = 2 * len(self.cells) // leaf_size(self.cells, dimension) + 1
        return len(self.vertices) * columns + clusters * columns**2

    def support(self) -> Support:
        """Return the cells or facets on which the control acts."""
        return Support(simplices=self.vertices[self.cells])

    def check_storable(self) -> None:
        """Do nothing: a field holds no code."""

    def arrays(self) -> dict[str, np.ndarray]:
        """Return all fields as arrays, for the model file."""
        return arrays_of(self)

    @classmethod
    def read(cls, reader: Reader) -> FieldChannel:
        """Rebuild the channel from a model file, checking every shape and index."""
        vertices = reader.indices("vertices", "vertices", None)
        cells = reader.indices("cells", len(vertices), None, None)
        fits = len(cells) and 1 <= cells.shape[1] <= reader.sizes["corners"]
        reader.require(fits, "cells", "holds no simplices of the mesh")
        volumes = reader.floats("volumes", len(cells))
        reader.require((volumes >= 0).all(), "volumes", "is negative")
        weight_thetas, gain_thetas, bound_thetas = (
            reader.indices(f"{name}_thetas", "thetas", None) for name in ("weight", "gain", "bound")
        )
        patch_weights = reader.floats("patch_weights", None, len(weight_thetas))
        return cls(
            rule=Rule(*reader.indices("rule", "thetas", 3, least=NONE).tolist()),
            cells=cells,
            volumes=volumes,
            vertices=vertices,
            gains=reader.floats("gains", len(vertices)),
            patch_cells=reader.offsets("patch_cells", len(patch_weights), len(cells)),
            patch_nodes=reader.offsets("patch_nodes", len(patch_weights), len(vertices)),
            weight_thetas=weight_thetas,
            patch_weights=patch_weights,
            gain_thetas=gain_thetas,
            patch_gains=reader.floats("patch_gains", len(patch_weights), len(gain_thetas)),
            bound_thetas=bound_thetas,
            bounds=with_stand_ins(reader.floats("bounds", len(bound_thetas), len(vertices))),
            sides=reader.indices("sides", 2, len(bound_thetas)),
        )


class NodalField:
    """A field on the cells of one process: those whose lowest vertex it owns."""

    def __init__(self, channel: FieldChannel, layout: Layout) -> None:
        self.channel = channel
        self.layout = layout
        cells: Any = slice(None)
        nodes: Any = slice(None)
        self.cells = channel.cells
        if layout.owned is not None:
            cells = np.flatnonzero(layout.owned[channel.node_map.dofs[channel.cells].min(axis=1)])
            nodes, local = np.unique(channel.cells[cells], return_inverse=True)
            self.cells = local.reshape(len(cells), channel.cells.shape[1]).astype(np.int32)
        self.cell_counts = _count_per_patch(channel.patch_cells, cells)
        self.node_counts = _count_per_patch(channel.patch_nodes, nodes)
        self.volumes = channel.volumes[cells]
        self.known_columns = channel.known_columns(nodes)
        self.node_map = channel.node_map.local(nodes, layout.dofs)

    def at(self, theta: np.ndarray) -> FieldIntegrator:
        """Return the integrator for these coefficients."""
        return FieldIntegrator(self, *self.channel.patches(theta))

    @cached_property
    def masses(self) -> np.ndarray:
        """Per node, its share of the cells around it, without the patches' weights."""
        corners = self.cells.shape[1]
        shares = (self.volumes / corners).repeat(corners)
        return np.bincount(self.cells.ravel(), weights=shares, minlength=len(self.node_map.dofs))

    @cached_property
    def pattern(self) -> tuple[Any, np.ndarray]:
        """The sparsity pattern of the derivative and its slots, which all μ share."""
        return self.node_map.pattern(self.cells, self.layout.size)


def _count_per_patch(offsets: np.ndarray, chosen: np.ndarray | slice) -> np.ndarray:
    """Return how many of the chosen cells or nodes are in each patch, given where the patches start."""
    patches = np.arange(len(offsets) - 1)
    return np.bincount(patches.repeat(np.diff(offsets))[chosen], minlength=len(patches))


class FieldIntegrator:
    """A field at one μ, integrated by a plain pass over all cells.

    `weights` and `gains` are given per patch. `bounds` comes from `bound_coefficients`, or is None for none.
    """

    def __init__(self, field: NodalField, weights: np.ndarray, gains: np.ndarray, bounds: np.ndarray | None):
        self.field = field
        self.weights = weights
        self.volumes = field.volumes * weights.repeat(field.cell_counts)
        self.node_map = NodeMap(field.node_map.dofs, field.node_map.gains * gains.repeat(field.node_counts))
        self.bounds = self._unbounded() if bounds is None else bounds @ field.known_columns

    def _unbounded(self) -> np.ndarray:
        """Return bounds[lower or upper, node] that are never reached."""
        return np.array([[-FAR], [FAR]]).repeat(len(self.node_map.dofs), axis=1)

    def moments(
        self, p: np.ndarray, scale: float, shift: float, threshold: float, derivative: bool
    ) -> Moments:
        """Integrate the control that belongs to the adjoint with the nodal values `p`."""
        cells = self.field.cells
        layout = self.field.layout
        t = self.node_map.apply(p, scale, shift)
        nodal_load, sums, mass, nodal_free = integrate(
            shape_of(cells), cells, self.volumes, t, self.bounds[0], self.bounds[1], threshold, derivative
        )
        load = self.node_map.tested(nodal_load, layout.size)
        if not derivative:
            return Moments(load, layout.total(sums))
        matrix = self.node_map.tested_matrix(mass, cells, *self.field.pattern)
        coupled = self.field.channel.rule.coupled
        free = np.array([self.node_map.tested(row, layout.size) for row in nodal_free]) if coupled else None
        return Moments(load, layout.total(sums), free, matrix)

    def square(self, p: np.ndarray) -> float:
        """Return ‖B*p‖²."""
        cells = self.field.cells
        square = squared_norm(shape_of(cells), cells, self.volumes, self.node_map.apply(p, 1.0, 0.0))
        return float(self.field.layout.total(np.array(square)))

    def rough(self) -> LumpedNodes:
        """Return the integrator that takes the control at the nodes alone."""
        field = self.field
        masses = field.masses * self.weights.repeat(field.node_counts)
        return LumpedNodes(self.node_map, masses, self.bounds, field.channel.rule.coupled)

    def roundoff(self, p: np.ndarray, scale: float) -> float:
        """Return 0, because clipping is exact."""
        return 0.0

    def part(self, p: np.ndarray, scale: float, shift: float, threshold: float, mesh: Mesh) -> FieldControl:
        """Return the control as a function on the physical `mesh`."""
        law = np.vstack([self.node_map.apply(p, scale, shift), self.bounds])
        return FieldControl(
            mesh.points, self.field.channel.vertices, self.field.cells, self.volumes, law, threshold
        )


@dataclass(frozen=True)
class ProjectedField:
    """A field on a reduced basis. Tree and lumps hold each basis vector as the node map sees it."""

    channel: FieldChannel
    lumps: Lumps
    tree: ClusterTree

    def tree_for(self, dimension: int) -> ClusterTree:
        """Return the tree for the first basis vectors. Far fewer than all get one with smaller leaves."""
        cells, whole = self.channel.cells, self.tree
        size = leaf_size(cells, dimension)
        if size == whole.clusters.leaf_size:
            return whole
        if size not in self._finer_trees:
            most = max(n for n in range(whole.vectors.shape[1]) if leaf_size(cells, n) == size)
            self._finer_trees[size] = self._new_tree(whole.vectors[:, :most].copy())
        return self._finer_trees[size]

    def _new_tree(self, columns: np.ndarray) -> ClusterTree:
        """Build the tree whose leaves suit these basis vectors, given as [node, vector]."""
        return ClusterTree.build(self.channel.clusters(columns.shape[1]), self.tree.known).extended(columns)

    @cached_property
    def _finer_trees(self) -> dict[int, ClusterTree]:
        return {}

    def extended(self, vectors: np.ndarray) -> ProjectedField:
        """Return a copy with more basis vectors, given as rows of values at all degrees of freedom."""
        columns = self._at_nodes(vectors.T)
        lumps = self.lumps.extended(columns)
        dimension = lumps.vectors.shape[1]
        tree = self.tree
        if leaf_size(self.channel.cells, dimension) == tree.clusters.leaf_size:
            return ProjectedField(self.channel, lumps, tree.extended(columns))
        return ProjectedField(self.channel, lumps, self._new_tree(np.hstack([tree.vectors, columns])))

    def at(self, theta: np.ndarray, dimension: int) -> TreeIntegrator:
        """Return the integrator for these coefficients, on the first `dimension` basis vectors."""
        return TreeIntegrator(
            self.tree_for(dimension), self.channel.patches(theta), self.channel.rule.coupled
        )

    def roughly_at(self, theta: np.ndarray, dimension: int) -> LumpedBasis:
        """Return the integrator that takes the control at the lumps alone."""
        return LumpedBasis(self.lumps, self.channel.patches(theta), dimension, self.channel.rule.coupled)

    def sketched(self, functions: np.ndarray, dimension: int) -> SketchFunctions:
        """Add test functions, given as [degree of freedom, function]."""
        return SketchFunctions.on(self.tree_for(dimension), dimension, self._at_nodes(functions))

    def _at_nodes(self, functions: np.ndarray) -> np.ndarray:
        """Take functions, given as [degree of freedom, function], to the nodes of the tree."""
        nodes = self.tree.clusters.nodes
        node_map = self.channel.node_map
        return NodeMap(node_map.dofs[nodes], node_map.gains[nodes]).apply_to_columns(functions)

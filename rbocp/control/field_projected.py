"""A field for adjoints that are given on a reduced basis. It is integrated on a cluster tree."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from rbocp.control.channel import NONE
from rbocp.control.compiled import CompiledLaw
from rbocp.control.field_data import FieldData
from rbocp.control.lumping import LumpedBasis, Lumps
from rbocp.control.node_map import NodeMap
from rbocp.control.sketching import SketchFunctions
from rbocp.control.tree import ClusterTree, TreeIntegrator, leaf_size
from rbocp.pointwise.interpolation import Modes


@dataclass(frozen=True)
class ProjectedField:
    """A field on a reduced basis. Tree and lumps hold each basis vector as the node map sees it."""

    channel: FieldData
    modes: tuple[tuple[int, Modes], ...]  # of the bounds, each with its side; the channel's last terms
    lumps: Lumps
    tree: ClusterTree

    def width(self, dimension: int) -> int:
        """Return the dimension itself."""
        return dimension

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
        return self.with_columns(self._at_nodes(vectors.T))

    def with_columns(self, columns: np.ndarray) -> ProjectedField:
        """Return a copy with more basis vectors, given as [node of the tree, vector]."""
        lumps = self.lumps.extended(columns)
        dimension = lumps.vectors.shape[1]
        tree = self.tree
        if leaf_size(self.channel.cells, dimension) == tree.clusters.leaf_size:
            return replace(self, lumps=lumps, tree=tree.extended(columns))
        return replace(self, lumps=lumps, tree=self._new_tree(np.hstack([tree.vectors, columns])))

    def _with_modes(self, theta: np.ndarray) -> np.ndarray:
        """Return θ, followed by the weights of the bounds' modes."""
        if not self.modes:
            return theta
        return np.concatenate([theta, *(term.weights(theta) for _, term in self.modes)])

    def _through_modes(self, theta: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """Turn derivatives by the modes' weights, given as [side, mode], into those by θ."""
        partials = np.zeros(len(theta))
        for side, term in self.modes:
            own, multipliers = np.split(multipliers, [len(term.entries)], axis=1)
            term.add_partials(partials, theta, own[side])
        return partials

    def at(self, theta: np.ndarray, dimension: int) -> TreeIntegrator:
        """Return the integrator for these coefficients, on the first `dimension` basis vectors."""
        return TreeIntegrator(
            self.tree_for(dimension),
            self.channel.patches(self._with_modes(theta)),
            self.channel.rule.coupled,
            partial(self._through_modes, theta) if self.modes else None,
        )

    def roughly_at(self, theta: np.ndarray, dimension: int) -> LumpedBasis:
        """Return the integrator that takes the control at the lumps alone."""
        patches = self.channel.patches(self._with_modes(theta))
        return LumpedBasis(self.lumps, patches, dimension, self.channel.rule.coupled)

    def compiled(
        self, thetas: np.ndarray, alphas: np.ndarray, dimension: int, gains: np.ndarray | float = 1.0
    ) -> CompiledLaw | None:
        """Return the law at a row of coefficients each, unless a ball or a budget couples its points.

        `gains` are further factors of the gain, as [row, 1].
        """
        channel = self.channel
        if channel.rule.coupled:
            return None
        sparsity = 0.0 if channel.rule.sparsity == NONE else thetas[:, channel.rule.sparsity]
        patches = channel.many_patches(
            np.array(list(map(self._with_modes, thetas))) if self.modes else thetas
        )
        patches = patches._replace(gains=patches.gains * gains)
        return CompiledLaw.of(self.tree_for(dimension), patches, -1 / alphas, sparsity / alphas)

    def sketched(self, functions: np.ndarray, dimension: int) -> SketchFunctions:
        """Add test functions, given as [degree of freedom, function]."""
        return SketchFunctions.on(self.tree_for(dimension), dimension, self._at_nodes(functions))

    def _at_nodes(self, functions: np.ndarray) -> np.ndarray:
        """Take functions, given as [degree of freedom, function], to the nodes of the tree."""
        nodes = self.tree.clusters.nodes
        node_map = self.channel.node_map
        return NodeMap(node_map.dofs[nodes], node_map.gains[nodes]).apply_to_columns(functions)

"""Test a control's load with further functions than the basis, again without visiting the whole mesh."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from rbocp.control.band import add_tested
from rbocp.control.channel import Moments, Tested
from rbocp.control.cluster_integrals import integrate_products
from rbocp.control.clusters import Array
from rbocp.control.jit import kernel
from rbocp.control.prefetching import prefetch
from rbocp.control.regimes import FREE, is_free
from rbocp.control.settling import CLUSTERS_AHEAD, Patches
from rbocp.control.tree import ClusterTree, TreeIntegrator


@dataclass(frozen=True)
class SketchFunctions:
    """Functions on the nodes of a tree, and what its clusters store of them. No two are multiplied."""

    values: Array  # [node, function]
    products: Array  # [cluster, column, function]: the integral of a column of the tree times a function

    @classmethod
    def on(cls, tree: ClusterTree, dimension: int, values: Array) -> Self:
        """Integrate functions against a tree's known columns and its first `dimension` basis vectors."""
        columns = np.hstack([tree.known, tree.vectors[:, :dimension]])
        shape = (tree.clusters.stored, columns.shape[1], values.shape[1])
        products = np.empty((shape[0], shape[1] * shape[2]))
        integrate_products(tree.clusters, columns, values, np.full(shape[1], shape[2]), products, 0)
        # Single precision halves what the band reads, and is used only where it loses nothing.
        single = values.astype(np.float32)
        return cls(single if np.array_equal(single, values) else values, products.reshape(shape))

    def at(self, theta: Array, integrator: Any) -> "SketchedTree":
        """Return the tree's integrator for these coefficients, with these functions added."""
        return SketchedTree(integrator, self)


@kernel
def _settled_load(
    decisions: Array,
    products: Array,
    crosses: Array,
    patches: Patches,
    slopes: Array,
    shift: float,
    lam: float,
) -> tuple[Array, float]:
    """Return the tested load of the settled clusters, and the squared size of the bounds' terms on them."""
    known = patches.bounds.shape[1]
    load = np.zeros(products.shape[2])
    u = np.zeros(known + len(slopes))  # the control on a cluster, as a combination of the columns
    square = 0.0
    for index in range(len(decisions)):
        coming = decisions[min(index + CLUSTERS_AHEAD, len(decisions) - 1), 0]
        prefetch(crosses, coming, 0)
        prefetch(products, coming, 1)
        cluster, patch, regime = np.uint64(decisions[index, 0]), decisions[index, 1], decisions[index, 2]
        weight, gain = patches.weights[patch], patches.gains[patch]
        size = 0.0
        for i in range(known):
            u[i] = 0.0 if is_free(regime) else patches.bounds[regime, i]
            size += abs(u[i]) * math.sqrt(crosses[cluster, i * known + i])
        square += weight * size**2
        if is_free(regime):
            u[0] = shift - lam if regime == FREE else shift + lam
            for i in range(len(slopes)):
                u[known + i] = gain * slopes[i]
        for i in range(np.uint64(len(u) if is_free(regime) else known)):
            if u[i] != 0:
                factor = weight * gain * u[i]
                for j in range(np.uint64(len(load))):
                    load[j] += factor * products[cluster, i, j]
    return load, square


@dataclass(eq=False)
class SketchedTree:
    """A field at one μ on a reduced basis, with further test functions."""

    integrator: TreeIntegrator
    functions: SketchFunctions

    def moments(self, p: Array, scale: float, shift: float, threshold: float, derivative: bool) -> Moments:
        """Integrate the control on the basis."""
        if derivative:
            return self.integrator.moments(p, scale, shift, threshold, True)
        self._last = (scale * p, shift, threshold)
        moments, self._band, self._nodal_load = self.integrator.loads(*self._last)
        return moments

    def roundoff(self, p: Array, scale: float) -> float:
        """Return 0, because clipping is exact."""
        return 0.0

    def tested(self, p: Array, scale: float, shift: float, threshold: float) -> Tested:
        """Return the load on the test functions, and the size of the bounds' terms.

        The arguments are those of the last `moments`, whose pass over the band serves again.
        """
        integrator = self.integrator
        products, crosses = self.functions.products, integrator.tree.crosses
        load, square = _settled_load(self._band.decisions, products, crosses, integrator.patches, *self._last)
        leaves = self._band.leaves
        add_tested(load, self.functions.values, leaves.nodes, leaves.gains, self._nodal_load, True)
        return Tested(load, math.sqrt(square))

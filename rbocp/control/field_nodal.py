"""A field for adjoints given at degrees of freedom. It is integrated by a pass over all its cells."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from rbocp.control.channel import Layout, Moments
from rbocp.control.cutting import integrate, squared_norm
from rbocp.control.field_data import SIDES, FieldData
from rbocp.control.field_function import FieldControl
from rbocp.control.lumping import LumpedNodes
from rbocp.control.mesh import Mesh
from rbocp.control.node_map import NodeMap
from rbocp.control.regimes import FAR, shape_of
from rbocp.control.sensitivity import Sensitivity, add_cells
from rbocp.control.settling import Patches


class NodalField:
    """A field on the cells of one process: those whose lowest vertex it owns."""

    def __init__(self, channel: FieldData, layout: Layout) -> None:
        self.channel = channel
        self.layout = layout
        cells: Any = slice(None)
        nodes: Any = slice(None)
        self.cells = channel.cells
        if layout.owned is not None:
            cells = channel.owned_cells(layout.owned)
            nodes, local = np.unique(channel.cells[cells], return_inverse=True)
            self.cells = local.reshape(len(cells), channel.cells.shape[1]).astype(np.int32)
        self.cell_counts = _count_per_patch(channel.patch_cells, cells)
        self.node_counts = _count_per_patch(channel.patch_nodes, nodes)
        self.volumes = channel.volumes[cells]
        self.nodes = nodes
        self.known_columns = channel.known_columns(nodes)

    @cached_property
    def node_map(self) -> NodeMap:
        """The map from local vectors to the nodes, without the patches' gains."""
        return self.channel.node_map.local(self.nodes, self.layout.dofs)

    def integrator(self, theta: np.ndarray) -> FieldIntegrator:
        """Return the integrator for these coefficients, apart from the rests of its bounds."""
        return FieldIntegrator(self, self.node_map, *self.channel.patches(theta))

    def at(self, theta: np.ndarray) -> Any:
        """Return the integrator for these coefficients."""
        integrator = self.integrator(theta)
        if self.channel.bound_rests:
            integrator.bounds = np.ascontiguousarray(self.channel.exact_bounds(theta)[:, self.nodes])
            integrator.through_rests = partial(self._through_rests, theta)
        return integrator

    def _through_rests(self, theta: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """Turn derivatives by the bounds, given as [side, node], into those by θ that their rests cause."""
        partials = np.zeros(len(theta))
        for side, rest in self.channel.bound_rests.items():
            rest.add_partials(partials, theta, multipliers[SIDES.index(side)])
        return partials

    @cached_property
    def masses(self) -> np.ndarray:
        """Per node, its share of the cells around it, without the patches' weights."""
        corners = self.cells.shape[1]
        shares = (self.volumes / corners).repeat(corners)
        return np.bincount(self.cells.ravel(), weights=shares, minlength=self.node_counts.sum())

    @cached_property
    def _pattern(self) -> tuple[Any, np.ndarray]:
        """The sparsity pattern of the derivative and its slots, which all μ share."""
        return self.node_map.pattern(self.cells, self.layout.size)

    def derivative(self, node_map: Any, mass: np.ndarray) -> Any:
        """Return Gᵀ M G for a map G, and the M that is assembled from mass[cell, i, j]."""
        return node_map.tested_matrix(mass, self.cells, *self._pattern)


def _count_per_patch(offsets: np.ndarray, chosen: np.ndarray | slice) -> np.ndarray:
    """Return how many of the chosen cells or nodes are in each patch, given where the patches start."""
    patches = np.arange(len(offsets) - 1)
    return np.bincount(patches.repeat(np.diff(offsets))[chosen], minlength=len(patches))


class FieldIntegrator:
    """A field at one μ, integrated by a plain pass over all cells.

    `weights` and `gains` are given per patch, and `node_map` is without them. `bounds` comes from
    `bound_coefficients`, or is None for none.
    """

    through_rests: Callable[[np.ndarray], np.ndarray] | None = None  # as in `TreeIntegrator`

    def __init__(
        self,
        field: NodalField,
        node_map: Any,
        weights: np.ndarray,
        gains: np.ndarray,
        bounds: np.ndarray | None,
    ) -> None:
        self.field = field
        self._plain_map = node_map
        self.patches = Patches(weights, gains, np.array([[-FAR], [FAR]]) if bounds is None else bounds)
        self.volumes = field.volumes * weights.repeat(field.cell_counts)
        self.node_map = node_map.scaled(gains.repeat(field.node_counts))
        self.bounds = self._unbounded() if bounds is None else bounds @ field.known_columns

    def _unbounded(self) -> np.ndarray:
        """Return bounds[lower or upper, node] that are never reached."""
        return np.array([[-FAR], [FAR]]).repeat(len(self.node_map.gains), axis=1)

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
        matrix = self.field.derivative(self.node_map, mass)
        coupled = self.field.channel.rule.coupled
        free = np.array([self.node_map.tested(row, layout.size) for row in nodal_free]) if coupled else None
        return Moments(load, layout.total(sums), free, matrix)

    def sensitivity(
        self, p: np.ndarray, scale: float, shift: float, threshold: float, patch_nodes: np.ndarray
    ) -> Sensitivity:
        """Return the integrals that the control's derivatives are made of. The layout must be serial."""
        field = self.field
        result = Sensitivity.zeros(self.patches)
        patches = np.arange(len(patch_nodes) - 1).repeat(np.diff(patch_nodes))
        nodes = (patches, self._plain_map.apply(p, scale, 0.0), self.bounds[0], self.bounds[1])
        loads = np.zeros(self.bounds.shape)
        add_cells(
            result,
            shape_of(field.cells),
            field.cells,
            self.volumes,
            nodes,
            self.patches.gains,
            shift,
            threshold,
            loads,
        )
        multipliers = loads @ field.known_columns.T
        return result._replace(
            multipliers=np.hstack([multipliers, loads]) if self.through_rests else multipliers
        )

    def square(self, p: np.ndarray) -> float:
        """Return ‖B*p‖²."""
        cells = self.field.cells
        square = squared_norm(shape_of(cells), cells, self.volumes, self.node_map.apply(p, 1.0, 0.0))
        return float(self.field.layout.total(np.array(square)))

    def rough(self) -> LumpedNodes:
        """Return the integrator that takes the control at the nodes alone."""
        field = self.field
        masses = field.masses * self.patches.weights.repeat(field.node_counts)
        return LumpedNodes(self.node_map, masses, self.bounds, field.channel.rule.coupled)

    def roundoff(self, p: np.ndarray, scale: float) -> float:
        """Return 0, because clipping is exact."""
        return 0.0

    def load_roundoff(self, p: np.ndarray, scale: float, shift: float, threshold: float) -> np.ndarray | None:
        """Return None, because Gᵀ only copies."""
        return None

    def part(self, p: np.ndarray, scale: float, shift: float, threshold: float, mesh: Mesh) -> FieldControl:
        """Return the control as a function on the physical `mesh`."""
        law = np.vstack([self.node_map.apply(p, scale, shift), self.bounds])
        return FieldControl(
            mesh.points, self.field.channel.vertices, self.field.cells, self.volumes, law, threshold
        )

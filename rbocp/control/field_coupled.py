"""A field that sees adjoints through a `Coupling`, for adjoints given at degrees of freedom."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
import scipy.sparse

from rbocp.control.channel import Layout
from rbocp.control.coupling import CoupledMap, Coupling, Sandwich
from rbocp.control.cutting import integrate
from rbocp.control.field_data import FieldData
from rbocp.control.field_nodal import FieldIntegrator, NodalField
from rbocp.control.node_map import NodeMap
from rbocp.control.regimes import shape_of


class CoupledField(NodalField):
    """A field on the cells of one process: those whose lowest degree of freedom it owns."""

    def __init__(self, channel: FieldData, coupling: Coupling, layout: Layout) -> None:
        super().__init__(channel, layout)
        self.coupling = coupling.local(self.nodes, layout)

    def integrator(self, theta: np.ndarray) -> CoupledIntegrator:
        """Return the integrator for these coefficients, apart from the rests of its bounds."""
        factors = self.coupling.factors(theta, self.channel.rests)
        node_map = CoupledMap(self.coupling, factors, self.channel.gains[self.nodes])
        integrator = CoupledIntegrator(self, node_map, *self.channel.patches(theta))
        integrator.theta = theta
        return integrator

    @cached_property
    def _on_nodes(self) -> tuple[NodeMap, scipy.sparse.csr_array, np.ndarray]:
        """The identity on the nodes, and the pattern and slots of a mass matrix there."""
        count = len(self.masses)
        identity = NodeMap(np.arange(count), np.ones(count))
        return identity, *identity.pattern(self.cells, count)

    def derivative(self, node_map: CoupledMap, mass: np.ndarray) -> Sandwich:
        """Return Gᵀ M G for the M that is assembled from mass[cell, i, j]."""
        identity, pattern, slots = self._on_nodes
        return Sandwich(node_map, identity.tested_matrix(mass, self.cells, pattern, slots))

    def envelopes(self, weights: np.ndarray, gains: np.ndarray) -> list[scipy.sparse.csr_array]:
        """Return per term of G an E with ‖term · p‖² ≤ max |its factor|² · pᵀE p, for these patches' data.

        Around a coefficient g, the matrix Rᵀ M R is at most the diagonal one of its rows' magnitudes.
        """
        corners = self.cells.shape[1]
        unit = (1 + np.eye(corners)) / (corners * (corners + 1))
        volumes = self.volumes * weights.repeat(self.cell_counts)
        identity, pattern, slots = self._on_nodes
        mass = identity.tested_matrix(volumes[:, None, None] * unit, self.cells, pattern, slots)
        scaling = scipy.sparse.diags_array(self.channel.gains[self.nodes] * gains.repeat(self.node_counts))
        mass = scaling @ mass @ scaling
        envelopes = [term.T @ mass @ term for term in self.coupling.terms]
        for to_points, to_nodes in self.coupling.samplings:
            diagonal = abs(to_nodes.T @ mass @ to_nodes).sum(axis=1)
            envelopes.append(to_points.T @ scipy.sparse.diags_array(diagonal) @ to_points)
        return [scipy.sparse.csr_array(envelope) for envelope in envelopes]


class CoupledIntegrator(FieldIntegrator):
    """Such a field at one μ. The sums in G and Gᵀ may cancel, which certificates must allow for."""

    field: CoupledField
    node_map: CoupledMap
    theta: np.ndarray

    def _nodal_load(self, p: np.ndarray, scale: float, shift: float, threshold: float) -> np.ndarray:
        """Return the control's integrals with the hat functions of its nodes."""
        cells = self.field.cells
        t = self.node_map.apply(p, scale, shift)
        lower, upper = self.bounds
        return integrate(shape_of(cells), cells, self.volumes, t, lower, upper, threshold, False)[0]

    def roundoff(self, p: np.ndarray, scale: float) -> float:
        """Bound the rounding error of t, which is at least that of the control."""
        sizes = self.node_map.magnitude().times(np.abs(p))
        masses = self.field.masses * self.patches.weights.repeat(self.field.node_counts)
        return abs(scale) * self.field.coupling.rounding * math.sqrt(masses @ sizes**2)

    def load_roundoff(self, p: np.ndarray, scale: float, shift: float, threshold: float) -> np.ndarray:
        """Bound the rounding error of each entry of the load."""
        nodal_load = self._nodal_load(p, scale, shift, threshold)
        return self.field.coupling.rounding * self.node_map.magnitude().tested(np.abs(nodal_load))

    def coupling_partials(self, p: np.ndarray, scale: float, shift: float, threshold: float) -> np.ndarray:
        """Return the derivatives of the energy by each entry of θ that G causes."""
        coupling = self.field.coupling
        slopes = self.node_map.pairings(-scale * self._nodal_load(p, scale, shift, threshold), p)
        count = len(coupling.thetas)
        partials = np.bincount(coupling.thetas, slopes[:count], len(self.theta))
        for name, weights in zip(coupling.rest_sizes(), slopes[count:], strict=True):
            self.field.channel.rests[name].add_partials(partials, self.theta, weights)
        return partials

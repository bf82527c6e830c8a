"""An L² control on cells or facets: b(u, v) = ∫ weight gain u v, and (u, w) = ∫ weight u w.

This is the `Channel`. Its arrays are in field_data.py, and the later steps of channel.py in field_nodal.py
and field_projected.py. The integrals themselves are in cutting.py and tree.py.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from rbocp.control.archive import Reader, arrays_of
from rbocp.control.channel import NO_BOUND, NONE, Layout, Moments, Partials, Rule, Support
from rbocp.control.field_data import SIDES, FieldData
from rbocp.control.field_nodal import FieldIntegrator, NodalField
from rbocp.control.field_projected import ProjectedField
from rbocp.control.lumping import Lumps
from rbocp.control.tree import ClusterTree, TreeIntegrator, leaf_size
from rbocp.errors import RbocpError
from rbocp.pointwise.interpolation import InterpolatedRest


def with_stand_ins(bounds: Any) -> np.ndarray:
    """Return the values of a bound, with ±NO_BOUND for those that are infinite or nearly so."""
    return np.where(np.abs(bounds) > 1e20 * NO_BOUND, np.copysign(NO_BOUND, bounds), bounds)


@dataclass(frozen=True)
class FieldChannel(FieldData):
    """A control that is a function on cells or facets. Its fields are the model file's arrays."""

    kind: ClassVar[str] = "field"

    def coefficients(self) -> list[int]:
        """Return the indices into θ of the rule, the weight, the gain and the bounds."""
        of_rests = (index for rest in self.rests.values() for index in rest.thetas)
        return [*self.rule, *self.weight_thetas, *self.gain_thetas, *self.bound_thetas, *of_rests]

    def rest_sizes(self) -> dict[str, int]:
        """Return the number of nodes for either bound."""
        return dict.fromkeys(SIDES, len(self.vertices))

    def _with_terms(self, thetas: np.ndarray, terms: list[np.ndarray], sides: list[int]) -> FieldChannel:
        """Return the channel with further terms of the bounds in place of their rests."""
        return replace(
            self,
            bound_thetas=np.concatenate([self.bound_thetas, thetas]),
            bounds=np.vstack([self.bounds, *terms]),
            sides=np.concatenate([self.sides, np.array(sides, np.int64)]),
            rests={},
        )

    def frozen(self, theta: np.ndarray, one: int) -> FieldChannel:
        """Return the channel with each rest of a bound fixed, as one more term."""
        terms = [rest(theta) for rest in self.rests.values()]
        return self._with_terms(np.full(len(terms), one), terms, list(map(SIDES.index, self.rests)))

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
        # Bounds that do not separate take a pass over the mesh, so `exact_bounds` checks them.
        if self._missing_bounds[0, 0] or self._missing_bounds[1, 0] or self.rests:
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

    def partials(
        self,
        integrator: FieldIntegrator | TreeIntegrator,
        p: np.ndarray,
        scale: float,
        shift: float,
        threshold: float,
    ) -> Partials:
        """Differentiate the energy by the coefficients of the weight, the gain and the bounds."""
        integrals, multipliers = integrator.sensitivity(p, scale, shift, threshold, self.patch_nodes)
        square, integral, absolute, work = integrals.T
        energies = square / 2 - integrator.patches.gains * work - shift * integral + threshold * absolute
        slopes = [
            (energies / integrator.patches.weights).dot(self.patch_weights),
            -work.dot(self.patch_gains),
            multipliers[self.sides, np.arange(1, 1 + len(self.sides))],
        ]
        thetas = np.concatenate([self.weight_thetas, self.gain_thetas, self.bound_thetas])
        if integrator.through_rests is not None:
            slopes.append(integrator.through_rests(multipliers[:, 1 + len(self.sides) :]))
            thetas = np.concatenate([thetas, np.arange(len(slopes[-1]))])
        return Partials(sum(square.tolist()), sum(absolute.tolist()), thetas, np.concatenate(slopes))

    def nodal(self, layout: Layout) -> NodalField:
        """Return the channel on the cells of this process."""
        return NodalField(self, layout)

    def projection(self, rests: Mapping[str, InterpolatedRest]) -> ProjectedField:
        """Return the channel on an empty basis. Each mode of a bound becomes one more of its terms."""
        modes = [(SIDES.index(side), term) for side, rest in rests.items() for term in rest.terms]
        sides = [side for side, term in modes for _ in term.entries]
        # The modes' weights are appended to θ, so they are counted from its end.
        data = self._with_terms(np.arange(-len(sides), 0), [term.entries for _, term in modes], sides)
        clusters = self.clusters(0)
        known = np.ascontiguousarray(data.known_columns(clusters.nodes).T)
        lumps = Lumps.build(np.argsort(clusters.nodes)[self.cells], self.volumes, self.patch_cells, known)
        return ProjectedField(data, tuple(modes), lumps, ClusterTree.build(clusters, known))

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

    def projection_size(self, dimension: int, unknowns: int, modes: int) -> int:
        """Return roughly how many numbers the tree holds: its rows, and a Gram matrix per cluster."""
        columns = 1 + len(self.bounds) + modes + dimension
        clusters = 2 * len(self.cells) // leaf_size(self.cells, dimension) + 1
        return len(self.vertices) * columns + clusters * columns**2

    def support(self) -> Support:
        """Return the cells or facets on which the control acts."""
        return Support(simplices=self.vertices[self.cells])

    def check_storable(self) -> None:
        """Do nothing: a field holds no code."""

    def arrays(self) -> dict[str, np.ndarray]:
        """Return all fields but the rests as arrays, for the model file."""
        return {name: array for name, array in arrays_of(self).items() if name != "rests"}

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

"""An L² control on cells or facets: b(u, v) = ∫ weight gain u G v, and (u, w) = ∫ weight u w.

This is the `Channel`. Its arrays are in field_data.py, and the later steps of channel.py in field_nodal.py
and field_projected.py, where G v = v. For any other G of coupling.py, they are in field_coupled.py, and in
field_combined.py or field_streamed.py. The integrals themselves are in cutting.py and tree.py.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from rbocp.control.archive import Reader, arrays_of
from rbocp.control.channel import NO_BOUND, NONE, Layout, Moments, Partials, Projection, Rule, Support
from rbocp.control.coupling import Coupling
from rbocp.control.field_combined import CombinedField
from rbocp.control.field_coupled import CoupledField
from rbocp.control.field_data import SIDES, FieldData
from rbocp.control.field_nodal import FieldIntegrator, NodalField
from rbocp.control.field_projected import ProjectedField
from rbocp.control.field_streamed import StreamedField
from rbocp.control.lumping import LUMPS, Lumps
from rbocp.control.regimes import SUMS
from rbocp.control.tree import ClusterTree, leaf_size
from rbocp.errors import RbocpError
from rbocp.pointwise.interpolation import InterpolatedRest

# With more terms in G than this, a reduced solve is quicker without the tree.
TREE_TERMS = 4


def with_stand_ins(bounds: Any) -> np.ndarray:
    """Return the values of a bound, with ±NO_BOUND for those that are infinite or nearly so."""
    return np.where(np.abs(bounds) > 1e20 * NO_BOUND, np.copysign(NO_BOUND, bounds), bounds)


@dataclass(frozen=True)
class FieldChannel(FieldData):
    """A control that is a function on cells or facets. Its fields are the model file's arrays."""

    kind: ClassVar[str] = "field"

    def coefficients(self) -> list[int]:
        """Return the indices into θ of the rule, the weight, the gain, the bounds and the coupling."""
        of_coupling = () if self.coupling is None else self.coupling.thetas
        of_rests = (index for rest in self.rests.values() for index in rest.thetas)
        return [
            *self.rule,
            *self.weight_thetas,
            *self.gain_thetas,
            *self.bound_thetas,
            *of_coupling,
            *of_rests,
        ]

    def rest_sizes(self) -> dict[str, int]:
        """Return the number of nodes for either bound, and that of points for the coupling's rests."""
        of_coupling = {} if self.coupling is None else self.coupling.rest_sizes()
        return dict.fromkeys(SIDES, len(self.vertices)) | of_coupling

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
        """Return the channel with its coupling fixed, and each rest of a bound as one more term."""
        terms = [rest(theta) for rest in self.bound_rests.values()]
        fixed = self._with_terms(np.full(len(terms), one), terms, list(map(SIDES.index, self.bound_rests)))
        if self.coupling is None:
            return fixed
        return replace(fixed, coupling=self.coupling.frozen(self.coupling.factors(theta, self.rests), one))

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
        if self._missing_bounds[0, 0] or self._missing_bounds[1, 0] or self.bound_rests:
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
        integrator: Any,
        p: np.ndarray,
        scale: float,
        shift: float,
        threshold: float,
    ) -> Partials:
        """Differentiate the energy by the coefficients of weight, gain, bounds and coupling."""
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
        if self.coupling is not None:
            slopes.append(integrator.coupling_partials(p, scale, shift, threshold))
            thetas = np.concatenate([thetas, np.arange(len(slopes[-1]))])
        return Partials(sum(square.tolist()), sum(absolute.tolist()), thetas, np.concatenate(slopes))

    def reach(self, owned: np.ndarray) -> np.ndarray:
        """Return the degrees of freedom that the cells of a process read."""
        nodes = np.unique(self.cells[self.owned_cells(owned)])
        return self.vertices[nodes] if self.coupling is None else self.coupling.pattern[nodes].indices

    def nodal(self, layout: Layout) -> NodalField:
        """Return the channel on the cells of this process."""
        return (
            NodalField(self, layout) if self.coupling is None else CoupledField(self, self.coupling, layout)
        )

    @property
    def _tree_terms(self) -> int:
        """How many columns the tree has for each basis vector. It is 0 if there is no tree."""
        coupling = self.coupling
        if coupling is None:
            return 1
        return 0 if coupling.samplings or len(coupling.terms) > TREE_TERMS else len(coupling.terms)

    def projection(self, rests: Mapping[str, InterpolatedRest]) -> Projection:
        """Return the channel on an empty basis."""
        if self.coupling is None:
            return self._on_tree(rests)
        if self._tree_terms:
            return CombinedField(self._on_tree(rests), self.coupling, np.zeros(0))
        return StreamedField.build(self, self.coupling)

    def _on_tree(self, rests: Mapping[str, InterpolatedRest]) -> ProjectedField:
        """Return the channel with a tree on an empty basis. Each mode of a bound becomes one more term."""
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

    def envelopes(self, layout: Layout, typical: np.ndarray) -> list[Moments]:
        """Return B B* for the typical weight and gain. With a coupling, each of its terms has its own."""
        nodal = self.nodal(layout)
        factors = self._typical_factors(typical)
        zero = np.zeros(layout.size)
        if isinstance(nodal, CoupledField):
            matrices = nodal.envelopes(*factors)
            matrices[0] *= nodal.coupling.first_size(typical) ** 2
            return [Moments(zero, np.zeros(SUMS), matrix=matrix) for matrix in matrices]
        # It is the derivative of a control without bounds.
        return [FieldIntegrator(nodal, nodal.node_map, *factors, None).moments(zero, 1.0, 0.0, 0.0, True)]

    def growths(self, theta: np.ndarray, typical: np.ndarray) -> list[float]:
        """Return the largest ratio of weight · gain² to its typical value, times each squared factor."""
        weights, gains = self.factors(theta)
        typical_weights, typical_gains = self._typical_factors(typical)
        growth = float((weights / typical_weights * (gains / typical_gains) ** 2).max())
        if self.coupling is None:
            return [growth]
        sizes = [float(np.abs(each).max()) for each in self.coupling.factors(theta, self.rests)]
        sizes[0] /= self.coupling.first_size(typical)
        return [growth * size**2 for size in sizes]

    def projection_size(self, dimension: int, unknowns: int, modes: int) -> int:
        """Return roughly how many numbers the tree holds: its rows, and a Gram matrix per cluster."""
        if not self._tree_terms:
            return dimension * (unknowns + len(self.coefficients()) * min(len(self.cells), 2 * LUMPS))
        width = dimension * self._tree_terms
        columns = 1 + len(self.bounds) + modes + width
        clusters = 2 * len(self.cells) // leaf_size(self.cells, width) + 1
        return len(self.vertices) * columns + clusters * columns**2

    def support(self) -> Support:
        """Return the cells or facets on which the control acts."""
        return Support(simplices=self.vertices[self.cells])

    def check_storable(self) -> None:
        """Do nothing: a field holds no code."""

    def arrays(self) -> dict[str, np.ndarray]:
        """Return all fields but the rests as arrays, for the model file."""
        arrays = arrays_of(replace(self, coupling=None))
        del arrays["coupling"], arrays["rests"]
        of_coupling = {} if self.coupling is None else self.coupling.arrays()
        return arrays | {f"coupling/{name}": array for name, array in of_coupling.items()}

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
        is_coupled = reader.version >= 4 and reader.has("coupling/thetas")
        reader.require(is_coupled or reader.sizes["is scalar P1"], "coupling/thetas", "is missing")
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
            coupling=Coupling.read(reader.within("coupling"), len(vertices)) if is_coupled else None,
        )

"""An L² control on cells or facets: b(u, v) = ∫ weight gain u v, and (u, w) = ∫ weight u w.

The cells are grouped in patches, on each of which weight and gain depend on μ through one number. A node
is a mesh vertex together with the data that a cell sees there, so data may jump between cells.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import scipy.sparse

from rbocp.control.archive import Reader
from rbocp.control.channel import NONE, Layout, Moments, Rule, Support
from rbocp.control.cutting import FAR, SQUARE, integrate
from rbocp.control.field_function import FieldControl
from rbocp.control.jit import kernel
from rbocp.control.mesh import Mesh
from rbocp.control.tree import ClusterTree, TreeIntegrator
from rbocp.errors import RbocpError

# Stands for an infinite bound on a part of the domain. The tree stores its square, which must be finite.
NO_BOUND = 1e100


def with_stand_ins(bounds: Any) -> np.ndarray:
    """The values of a bound, with ±NO_BOUND for those that are infinite or nearly so."""
    return np.where(np.abs(bounds) > 1e20 * NO_BOUND, np.copysign(NO_BOUND, bounds), bounds)


@dataclass(frozen=True)
class FieldChannel:
    kind: ClassVar[str] = "field"

    rule: Rule
    cells: np.ndarray  # the nodes of each cell; by patch, and in the tree's order within it
    volumes: np.ndarray  # per cell, its measure times the weight's own factor
    vertices: np.ndarray  # per node, its mesh vertex
    gains: np.ndarray  # per node, the gain's own factor
    patch_cells: np.ndarray  # where each patch's cells start
    patch_nodes: np.ndarray  # where each patch's nodes start
    weight_thetas: np.ndarray
    patch_weights: np.ndarray  # [patch, term]
    gain_thetas: np.ndarray
    patch_gains: np.ndarray  # [patch, term]
    bound_thetas: np.ndarray
    bounds: np.ndarray  # [term, node]
    sides: np.ndarray  # per term, 0 if it belongs to the lower bound and 1 if to the upper

    @property
    def shape(self) -> tuple[int, ...]:
        return (0,) * self.cells.shape[1]

    def coefficients(self) -> list[int]:
        return [*self.rule, *self.weight_thetas, *self.gain_thetas, *self.bound_thetas]

    def factors(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Weight and gain per patch."""
        return self.patch_weights.dot(theta[self.weight_thetas]), self.patch_gains.dot(
            theta[self.gain_thetas]
        )

    def bound_coefficients(self, theta: np.ndarray) -> np.ndarray:
        """The lower and the upper bound as combinations of the function 1 and the terms."""
        coefficients = self._missing_bounds.copy()
        coefficients[self.sides, self._bound_columns] = theta[self.bound_thetas]
        return coefficients

    @cached_property
    def _bound_columns(self) -> np.ndarray:
        return 1 + np.arange(len(self.sides))

    @cached_property
    def _missing_bounds(self) -> np.ndarray:
        coefficients = np.zeros((2, 1 + len(self.sides)))
        coefficients[:, 0] = [0 if 0 in self.sides else -FAR, 0 if 1 in self.sides else FAR]
        return coefficients

    @cached_property
    def _bound_sizes(self) -> np.ndarray:
        """Per term and node, the scale of round-off in a bound: its size in the node's cells."""
        own = np.abs(self.bounds)
        at_corners = own[:, self.cells]
        # Where a bound ends within a cell, the stand-in for "no bound" is no scale for its other vertices.
        least = np.where(at_corners > 0, at_corners, np.inf).min(axis=2, keepdims=True)
        ordinary = np.where(at_corners <= 1e18 * least, at_corners, 0.0).max(axis=2, keepdims=True)
        for sizes, of_cells in zip(own, ordinary, strict=True):
            np.maximum.at(sizes, self.cells, of_cells)
        return own

    @cached_property
    def _verdicts(self) -> set[bytes]:
        """Values of the coefficients that have passed `check`; most do not change with μ."""
        return set()

    def check(self, theta: np.ndarray) -> None:
        if min(self.patch_weights.dot(theta[self.weight_thetas]).tolist()) <= 0:
            raise RbocpError("the weight of a control must be positive")
        if self._missing_bounds[0, 0] or self._missing_bounds[1, 0]:
            return
        terms = theta[self.bound_thetas]
        if terms.tobytes() not in self._verdicts:
            lower, upper = self.bound_coefficients(theta)[:, 1:] @ self.bounds
            excess = lower - upper - 1e-14 * (np.abs(terms) @ self._bound_sizes)
            worst = np.argmax(excess)
            if excess[worst] > 0:
                raise RbocpError(
                    f"the lower bound {lower[worst]:g} of a control is above its upper bound {upper[worst]:g}"
                )
            self._verdicts.clear()
            self._verdicts.add(terms.tobytes())

    def nodal(self, layout: Layout) -> NodalField:
        return NodalField(self, layout)

    def projection(self) -> ProjectedField:
        tree = ClusterTree.build(self.cells, self.volumes, self.patch_cells, len(self.vertices))
        return ProjectedField(self, tree.extended(np.vstack([np.ones(len(self.vertices)), self.bounds])))

    def _typical(self, typical: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights = np.abs(self.patch_weights @ typical[self.weight_thetas])
        gains = np.abs(self.patch_gains) @ np.abs(typical[self.gain_thetas])
        return np.where(weights > 0, weights, 1.0), np.where(gains > 0, gains, 1.0)

    def envelope(self, layout: Layout, theta: np.ndarray) -> Moments:
        unbounded = FieldIntegrator(self.nodal(layout), *self._typical(theta), None)
        return unbounded.moments(np.zeros(layout.size), 1.0, 0.0, 0.0, True)

    def growth(self, theta: np.ndarray, typical: np.ndarray) -> float:
        (weights, gains), (usual_weights, usual_gains) = self.factors(theta), self._typical(typical)
        return float((weights / usual_weights * (gains / usual_gains) ** 2).max())

    def projection_size(self, dimension: int, unknowns: int) -> int:
        columns = 1 + len(self.bounds) + dimension
        return len(self.vertices) * columns + (len(self.cells) // 12 + 1) * columns**2

    def support(self) -> Support:
        return Support(simplices=self.vertices[self.cells])

    def check_storable(self) -> None:
        """Do nothing: a field holds no code."""

    def arrays(self) -> dict[str, np.ndarray]:
        return {field.name: np.asarray(getattr(self, field.name)) for field in fields(self)}

    @classmethod
    def read(cls, reader: Reader) -> FieldChannel:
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
    """The cells of one process: those whose lowest vertex it owns."""

    def __init__(self, channel: FieldChannel, layout: Layout) -> None:
        self.channel, self.layout = channel, layout
        cells: Any = slice(None)
        nodes: Any = slice(None)
        self.cells = channel.cells
        if layout.owned is not None:
            cells = np.flatnonzero(layout.owned[channel.vertices[channel.cells].min(axis=1)])
            nodes, local = np.unique(channel.cells[cells], return_inverse=True)
            self.cells = local.reshape(len(cells), len(channel.shape)).astype(np.int32)
        patches = np.arange(len(channel.patch_weights))
        self.cell_counts, self.node_counts = (
            np.bincount(np.repeat(patches, np.diff(starts))[mine], minlength=len(patches))
            for starts, mine in ((channel.patch_cells, cells), (channel.patch_nodes, nodes))
        )
        self.volumes, self.gains = channel.volumes[cells], channel.gains[nodes]
        self.bounds = np.vstack([np.ones(len(self.gains)), channel.bounds[:, nodes]])
        self.dofs = layout.dofs[channel.vertices[nodes]]

    def at(self, theta: np.ndarray) -> FieldIntegrator:
        return FieldIntegrator(self, *self.channel.factors(theta), self.channel.bound_coefficients(theta))

    @cached_property
    def pattern(self) -> tuple[scipy.sparse.csr_array, np.ndarray]:
        """The pattern of the mass matrix, and each cell entry's place in it or −1."""
        size, k = self.layout.size, self.cells.shape[1]
        dofs = self.dofs[self.cells].astype(np.int32)
        rows, columns = np.repeat(dofs, k, axis=1).ravel(), np.tile(dofs, k).ravel()
        kept = (rows < size) & (columns < size)
        rows, columns = rows[kept], columns[kept]
        matrix = scipy.sparse.csr_array((np.ones(len(rows), np.int32), (rows, columns)), shape=(size, size))
        matrix.sum_duplicates()  # SciPy 1.13.0 does not do so by itself.
        matrix.data = np.arange(matrix.nnz, dtype=np.int32)
        slots = np.full(len(kept), -1, np.int32)
        if len(rows):
            slots[kept] = matrix[rows, columns]
        return matrix, slots.reshape(len(dofs), k * k)


@kernel
def _gather(p: np.ndarray, dofs: np.ndarray, gains: np.ndarray, scale: float, shift: float) -> np.ndarray:
    t = np.full(len(dofs), shift)
    for node in range(len(dofs)):
        if dofs[node] < len(p):
            t[node] += scale * gains[node] * p[np.uint64(dofs[node])]
    return t


@kernel
def _add_up(nodal: np.ndarray, dofs: np.ndarray, gains: np.ndarray, size: int) -> np.ndarray:
    load = np.zeros(size)
    for node in range(len(dofs)):
        if dofs[node] < size:
            load[np.uint64(dofs[node])] += gains[node] * nodal[node]
    return load


@kernel
def _scatter(
    mass: np.ndarray, slots: np.ndarray, cells: np.ndarray, gains: np.ndarray, count: int
) -> np.ndarray:
    data = np.zeros(count)
    for c in range(len(cells)):
        if mass[c, 0] != 0:
            square = gains[cells[c, 0]] ** 2
            for entry in range(np.uint64(slots.shape[1])):
                if slots[c, entry] >= 0:
                    data[np.uint32(slots[c, entry])] += square * mass[c, entry]
    return data


class FieldIntegrator:
    """A plain pass over all cells."""

    def __init__(self, field: NodalField, weights: np.ndarray, gains: np.ndarray, bounds: np.ndarray | None):
        self.field, self.shape = field, field.channel.shape
        self.volumes = field.volumes * weights.repeat(field.cell_counts)
        self.gains = field.gains * gains.repeat(field.node_counts)
        self.bounds = self._unbounded() if bounds is None else bounds @ field.bounds

    def _unbounded(self) -> np.ndarray:
        return np.array([[-FAR], [FAR]]).repeat(len(self.gains), axis=1)

    def _switching(self, p: np.ndarray, scale: float, shift: float) -> np.ndarray:
        return _gather(p, self.field.dofs, self.gains, scale, shift)

    def _tested(self, nodal: np.ndarray) -> np.ndarray:
        return _add_up(nodal, self.field.dofs, self.gains, self.field.layout.size)

    def moments(self, p: np.ndarray, scale: float, shift: float, lam: float, derivative: bool) -> Moments:
        field, t = self.field, self._switching(p, scale, shift)
        load, sums, mass, free = integrate(
            self.shape, field.cells, self.volumes, t, self.bounds[0], self.bounds[1], lam, derivative
        )
        sums = field.layout.total(sums)
        if not derivative:
            return Moments(self._tested(load), sums)
        pattern, slots = field.pattern
        data = _scatter(mass.reshape(slots.shape), slots, field.cells, self.gains, len(pattern.data))
        matrix = copy.copy(pattern)  # which skips the constructor's checks
        matrix.data = data
        tested = np.array([self._tested(row) for row in free]) if field.channel.rule.coupled else None
        return Moments(self._tested(load), sums, tested, matrix)

    def square(self, p: np.ndarray) -> float:
        lower, upper = self._unbounded()
        t = self._switching(p, 1.0, 0.0)
        sums = integrate(self.shape, self.field.cells, self.volumes, t, lower, upper, 0.0, False)[1]
        return float(self.field.layout.total(sums)[SQUARE])

    def roundoff(self, p: np.ndarray, scale: float) -> float:
        return 0.0  # Clipping is exact.

    def part(self, p: np.ndarray, scale: float, shift: float, lam: float, mesh: Mesh) -> FieldControl:
        law = np.vstack([self._switching(p, scale, shift), self.bounds])
        return FieldControl(
            mesh.points, self.field.channel.vertices, self.field.cells, self.volumes, law, lam
        )


@dataclass(frozen=True)
class ProjectedField:
    channel: FieldChannel
    tree: ClusterTree

    def extended(self, vectors: np.ndarray) -> ProjectedField:
        return replace(self, tree=self.tree.extended(vectors[:, self.channel.vertices] * self.channel.gains))

    def at(self, theta: np.ndarray, dimension: int) -> TreeIntegrator:
        channel = self.channel
        return TreeIntegrator(
            self.tree, *channel.factors(theta), channel.bound_coefficients(theta), channel.rule.coupled
        )

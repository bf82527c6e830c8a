"""A Y-orthonormal basis, shared by state and adjoint, with the problem projected onto it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from rbocp.control.channel import Projection
from rbocp.control.law import Law
from rbocp.discrete.affine import AffineArray, AffineMatrix
from rbocp.discrete.operators import Operators
from rbocp.threads import one_thread

# What is left of a vector is round-off if it is below this share of the vector.
DEPENDENT = 1e-13


def orthonormalize(
    operators: Operators, basis: np.ndarray, vectors: Iterable[np.ndarray], least: float = DEPENDENT
) -> np.ndarray:
    """The rows that `vectors` add to `basis`, by Gram–Schmidt in two passes. Dependent ones are dropped."""
    new = basis[:0]
    for vector in vectors:
        weighted = operators.product @ vector
        size = np.sqrt(max(vector @ weighted, 0.0))
        for _ in range(2):
            vector = vector - (basis @ weighted) @ basis - (new @ weighted) @ new
            weighted = operators.product @ vector
        rest = np.sqrt(max(vector @ weighted, 0.0))
        if rest > least * size and len(basis) + len(new) < operators.size:
            new = np.vstack([new, vector / rest])
    return new


def bordered(block: np.ndarray, vectors: np.ndarray, right: np.ndarray, left: np.ndarray) -> np.ndarray:
    """V A Vᵀ from its leading block, given A and Aᵀ times the remaining rows of V, as columns."""
    old = len(block)
    matrix = np.empty((len(vectors), len(vectors)))
    matrix[:old, :old] = block
    matrix[:, old:] = vectors @ right
    matrix[old:, :old] = matrix[:old, old:].T if left is right else (vectors[:old] @ left).T
    return matrix


@dataclass(frozen=True)
class Basis:
    operators: Operators
    vectors: np.ndarray  # one per row
    stiffness: AffineArray
    observation: AffineArray
    source: AffineArray
    target: AffineArray
    metric: np.ndarray  # of the lumped L² norm
    controls: tuple[Projection, ...]

    @classmethod
    def of(cls, operators: Operators, vectors: np.ndarray | None = None) -> Basis:
        matrices = [
            AffineArray(m.thetas, np.zeros((len(m.thetas), 0, 0)))
            for m in (operators.stiffness, operators.observation)
        ]
        loads = [AffineArray(v.thetas, v.terms[:, :0]) for v in (operators.source, operators.target)]
        controls = tuple(channel.projection() for channel in operators.channels)
        empty = cls(
            operators,
            np.zeros((0, operators.size)),
            matrices[0],
            matrices[1],
            loads[0],
            loads[1],
            np.zeros((0, 0)),
            controls,
        )
        return empty if vectors is None else empty.extended(vectors)

    def __len__(self) -> int:
        return len(self.vectors)

    @one_thread
    def extended(self, new: np.ndarray) -> Basis:
        """With more orthonormal rows. Not for a truncated basis, whose controls keep all their columns."""
        if not len(new):
            return self
        operators, vectors, columns = (
            self.operators,
            np.vstack([self.vectors, new]),
            np.ascontiguousarray(new.T),
        )

        def matrices(full: AffineMatrix, reduced: AffineArray) -> AffineArray:
            pairs = zip(reduced.terms, full.matrices(), strict=True)
            terms = [
                bordered(block, vectors, matrix @ columns, matrix.T @ columns) for block, matrix in pairs
            ]
            return AffineArray(full.thetas, np.array(terms).reshape(len(terms), len(vectors), len(vectors)))

        def loads(full: AffineArray, reduced: AffineArray) -> AffineArray:
            return AffineArray(full.thetas, np.hstack([reduced.terms, full.terms @ columns]))

        weighted = operators.lumped[:, None] * columns
        at_vertices = np.hstack([new, np.zeros((len(new), len(operators.points) - operators.size))])
        return Basis(
            operators,
            vectors,
            matrices(operators.stiffness, self.stiffness),
            matrices(operators.observation, self.observation),
            loads(operators.source, self.source),
            loads(operators.target, self.target),
            bordered(self.metric, vectors, weighted, weighted),
            tuple(control.extended(at_vertices) for control in self.controls),
        )

    def truncated(self, n: int) -> Basis:
        def first(array: AffineArray) -> AffineArray:
            return AffineArray(
                array.thetas, (array.terms[:, :n, :n] if array.terms.ndim == 3 else array.terms[:, :n]).copy()
            )

        parts = {
            name: first(getattr(self, name)) for name in ("stiffness", "observation", "source", "target")
        }
        return replace(self, vectors=self.vectors[:n], metric=self.metric[:n, :n].copy(), **parts)  # type: ignore[arg-type]

    def coordinates(self, vector: np.ndarray) -> np.ndarray:
        """Of the orthogonal projection onto the basis."""
        return self.vectors @ (self.operators.product @ vector)

    def law(self, theta: np.ndarray) -> Law:
        return self.operators.law(theta, [control.at(theta, len(self)) for control in self.controls])

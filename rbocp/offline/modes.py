"""Project the modes of interpolations onto a basis, while both grow. Only a build holds modes on the mesh."""

from collections.abc import Mapping

import numpy as np
from scipy.linalg import solve_triangular

from rbocp.discrete.operators import Operators
from rbocp.pointwise.coefficient import Coefficient
from rbocp.pointwise.interpolation import InterpolatedRest, Interpolation, Modes
from rbocp.pointwise.terms import Term
from rbocp.reduced.basis import interpolated_rests, mode_shape, sides_projected

# How many products of a matrix and a vector share one pass over the basis.
COLUMNS = 64


class _TermModes:
    """The modes of one term: as its moments or as its entries, whichever are fewer, and on the basis."""

    def __init__(self, operators: Operators, name: str, term: Term) -> None:
        self.operators = operators
        self.name = name
        self.term = term
        self.holds_entries = term.spread.shape[0] <= term.spread.shape[1]
        self.modes = np.zeros((0, min(term.spread.shape)))
        self.projected = np.zeros((0, *mode_shape(operators, name, 0)))

    def held(self, moments: np.ndarray) -> np.ndarray:
        """Return what is held of a function with these moments."""
        return self.term.spread @ moments if self.holds_entries else moments

    def _entries(self, mode: np.ndarray) -> np.ndarray:
        return mode if self.holds_entries else self.term.spread @ mode

    def add(self, snapshots: np.ndarray, factors: np.ndarray) -> None:
        """Add the modes of the coefficient at further samples: q = g(·, μ_j) U⁻¹, for the U in `factors`."""
        old = len(self.modes)
        snapshots -= factors[:old, old:].T @ self.modes
        self.modes = np.vstack([self.modes, solve_triangular(factors[old:, old:], snapshots, trans="T")])

    def project(self, vectors: np.ndarray) -> np.ndarray:
        """Return all modes on a basis that begins with the last one. Only new entries are computed."""
        sides = sides_projected(self.name)
        known = len(self.projected)
        old = self.projected.shape[1] if sides else 0
        shape = (len(self.modes), *mode_shape(self.operators, self.name, len(vectors)))
        if shape == self.projected.shape:
            return self.projected
        result = np.empty(shape)
        result[tuple(map(slice, self.projected.shape))] = self.projected
        if sides == 0:
            result[known:] = np.reshape(
                [self._entries(mode) for mode in self.modes[known:]], result[known:].shape
            )
        else:
            fill = self._fill_vectors if sides == 1 else self._fill_matrices
            for modes, first in ((slice(known), old), (slice(known, None), 0)):
                if first < len(vectors) and len(result[modes]):
                    fill(result[modes], self.modes[modes], vectors, first)
        self.projected = result
        return result

    def _fill_vectors(self, result: np.ndarray, modes: np.ndarray, vectors: np.ndarray, first: int) -> None:
        """Write the modes' products with the vectors from `first` on."""
        size = self.operators.size
        if self.holds_entries:
            result[:, first:] = modes[:, :size] @ vectors[first:].T
        else:
            result[:, first:] = modes @ (self.term.spread[:size].T @ vectors[first:].T)

    def _fill_matrices(self, result: np.ndarray, modes: np.ndarray, vectors: np.ndarray, first: int) -> None:
        """Write the rows and columns of V A Vᵀ from `first` on, for the matrix A of each mode."""
        pattern = getattr(self.operators, self.name)
        columns = np.ascontiguousarray(vectors[first:].T)
        together = max(COLUMNS // columns.shape[1], 1)
        for start in range(0, len(modes), together):
            block = result[start : start + together]
            matrices = [pattern.with_values(self._entries(mode)) for mode in modes[start : start + together]]
            right = vectors @ np.hstack([matrix @ columns for matrix in matrices])
            block[:, :, first:] = right.reshape(len(vectors), len(block), -1).transpose(1, 0, 2)
            if self.term.coefficient.symmetric:
                block[:, first:, :first] = block[:, :first, first:].transpose(0, 2, 1)
            elif first:
                left = vectors[:first] @ np.hstack([matrix.T @ columns for matrix in matrices])
                block[:, first:, :first] = left.reshape(first, len(block), -1).transpose(1, 2, 0)


class ModeProjector:
    """The modes of all terms that a reduced solve needs."""

    def __init__(self, operators: Operators) -> None:
        self._rests = {
            name: [_TermModes(operators, name, term) for term in rest.terms]
            for name, rest in interpolated_rests(operators).items()
        }
        self._users: dict[Coefficient, list[_TermModes]] = {}
        for term in (term for terms in self._rests.values() for term in terms):
            self._users.setdefault(term.term.coefficient, []).append(term)

    @property
    def coefficients(self) -> list[Coefficient]:
        """The coefficients of those terms."""
        return list(self._users)

    def numbers_per_mode(self, coefficient: Coefficient) -> int:
        """Return how many numbers are held on the mesh for each mode of a coefficient."""
        return sum(term.modes.shape[1] for term in self._users[coefficient])

    def rests(
        self, interpolations: Mapping[Coefficient, Interpolation], vectors: np.ndarray
    ) -> dict[str, InterpolatedRest]:
        """Return the rests of a basis. Interpolations and vectors must begin with those of the last call."""
        for coefficient, terms in self._users.items():
            interpolation = interpolations[coefficient]
            samples = interpolation.samples[len(terms[0].modes) :]
            if not len(samples):
                continue
            snapshots = [np.empty((len(samples), term.modes.shape[1])) for term in terms]
            for row, sample in enumerate(samples):
                values = coefficient.formula(sample)
                theta = np.zeros(coefficient.thetas.max(initial=0) + 1)
                theta[coefficient.thetas] = sample
                moments = coefficient.moments(coefficient.finite(values, theta))
                for term, rows in zip(terms, snapshots, strict=True):
                    rows[row] = term.held(moments)
            for term, rows in zip(terms, snapshots, strict=True):
                term.add(rows, interpolation.factors)
        return {
            name: InterpolatedRest(
                tuple(
                    Modes(interpolations[each.term.coefficient], each.term.scale, each.project(vectors))
                    for each in terms
                )
            )
            for name, terms in self._rests.items()
        }

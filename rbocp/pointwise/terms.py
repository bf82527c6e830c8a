"""The *rest* of a matrix, a vector or a number: the sum of its terms that do not separate, exact at any μ."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse

from rbocp.pointwise.coefficient import Coefficient
from rbocp.pointwise.recent import Recent

# For how many values of μ a sum is kept. Certificates work on a few solutions at a time.
KEPT = 8


class Rest(Protocol):
    """What is added to a sum Σ θ_q(μ) term_q: an `ExactRest`, or on a basis an `InterpolatedRest`."""

    def __call__(self, theta: np.ndarray, /) -> np.ndarray:
        """Return its entries, or a number that stands for all. Do not change them."""

    def magnitude(self, theta: np.ndarray, /) -> np.ndarray:
        """Return the sum of its terms' magnitudes."""

    def add_partials(self, partials: np.ndarray, theta: np.ndarray, weights: np.ndarray, /) -> None:
        """Add the derivatives of Σ weights · entries by each entry of θ."""


class Term(NamedTuple):
    """The entries θ[scale] · spread @ moments. A term and its products with a lifting share a coefficient."""

    coefficient: Coefficient
    scale: int
    spread: scipy.sparse.csr_array  # [entry, moment]

    def unscaled(self, theta: np.ndarray) -> np.ndarray:
        """Return the entries without their scale."""
        return self.spread @ self.coefficient.moments(self.coefficient.values(theta))


@dataclass(frozen=True, eq=False)
class ExactRest:
    """One or more terms. A matrix has the entries of its pattern, and a number has the `shape` ()."""

    terms: tuple[Term, ...]
    shape: tuple[int, ...]

    @cached_property
    def thetas(self) -> np.ndarray:
        """The indices of all entries of θ that it reads."""
        return np.unique([index for term in self.terms for index in (term.scale, *term.coefficient.thetas)])

    @cached_property
    def _sums(self) -> Recent[tuple[np.ndarray, np.ndarray]]:
        return Recent(KEPT)

    def _summed(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the sum of the terms, and that of their magnitudes."""

        def compute() -> tuple[np.ndarray, np.ndarray]:
            terms = [(theta[term.scale] * term.unscaled(theta)).reshape(self.shape) for term in self.terms]
            return sum(terms[1:], terms[0]), sum(map(np.abs, terms[1:]), np.abs(terms[0]))

        return self._sums.get(theta[self.thetas], compute)

    def __call__(self, theta: np.ndarray) -> np.ndarray:
        """Return the entries, or raise if a coefficient is not finite."""
        return self._summed(theta)[0]

    def magnitude(self, theta: np.ndarray) -> np.ndarray:
        """Return the sum of the terms' magnitudes."""
        return self._summed(theta)[1]

    def add_partials(self, partials: np.ndarray, theta: np.ndarray, weights: np.ndarray) -> None:
        """Add the derivatives of Σ weights · entries by each entry of θ."""
        for term in self.terms:
            coefficient = term.coefficient
            on_moments = np.ravel(weights) @ term.spread
            partials[term.scale] += on_moments @ coefficient.moments(coefficient.values(theta))
            coefficient.add_partials(partials, theta, theta[term.scale] * on_moments)

    @cached_property
    def entries(self) -> np.ndarray:
        """The entries that a term reaches."""
        return np.flatnonzero(sum(np.diff(term.spread.indptr) for term in self.terms))

    def describe(self, theta: np.ndarray, entry: int) -> str:
        """Say, for a message, where an entry lies and which values its parameters have."""
        term = next((term for term in self.terms if term.spread[[entry]].nnz), self.terms[0])
        _, entities, polynomials = term.coefficient.moment_shape
        entity = term.spread[[entry]].indices.max(initial=0) // polynomials % entities
        return term.coefficient.place(theta, entity * len(term.coefficient.shapes))

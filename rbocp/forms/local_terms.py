"""Terms that do not separate, on all dofs, and their products with a lifting.

Once a problem is complete, `as_rest` puts them into the form that `rbocp.pointwise` evaluates.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse

from rbocp.parameters.theta import Theta, ThetaTable, multiply
from rbocp.pointwise.coefficient import Coefficient
from rbocp.pointwise.terms import ExactRest, Term

# Σ θ_q(μ) term_q, as {θ_q: term_q}. A term is a number, or a vector or sparse matrix on all dofs.
Family = dict[Theta, Any]


class Reaction(NamedTuple):
    """What the matrix of a bilinear form does to constants, as in lifting.py."""

    matrix: "LocalTerm"
    anchors: (
        np.ndarray
    )  # per summand of the form's matrix, the dof of its column's component at its row's point


@dataclass(frozen=True, eq=False)
class LocalTerm:
    """A number, a vector or a matrix. Each of its *summands* adds scale · value · moment to one entry."""

    coefficient: Coefficient
    moments: np.ndarray  # per summand
    dofs: np.ndarray  # [axis, summand]: the entry; a number has no axis
    values: np.ndarray  # per summand
    scale: Theta = 1.0
    # Of the matrix of a bilinear form:
    reaction: Reaction | None = None
    envelope: scipy.sparse.csr_array | None = None  # as in `rbocp.certificates.comparison`

    @classmethod
    def at_dofs(cls, coefficient: Coefficient, dofs: np.ndarray) -> Self:
        """Return the vector that has the values of a coefficient with one point for each dof."""
        return cls(coefficient, np.arange(len(dofs)), dofs[None], np.ones(len(dofs)))

    def times(self, factor: Theta) -> Self:
        """Return a multiple."""
        return replace(self, scale=multiply(self.scale, factor))

    def evaluated(self, table: ThetaTable, mu: np.ndarray, size: int) -> Any:
        """Return the term at one μ, on `size` dofs."""
        moments = self.coefficient.moments(self.coefficient.values(table(mu)))
        summands = ThetaTable(table.names, [self.scale])(mu)[0] * self.values * moments[self.moments]
        if len(self.dofs) == 2:
            return scipy.sparse.csr_array((summands, tuple(self.dofs)), shape=(size, size))
        return np.bincount(self.dofs[0], summands, size) if len(self.dofs) else summands.sum()

    def applied(self, function: np.ndarray) -> Iterator["LocalTerm"]:
        """Yield the product of a matrix or a vector with values at all dofs, unless that is zero.

        As in lifting.py, an offset in the values meets a matrix only through its reaction.
        """
        last = self.dofs[-1]
        if self.reaction is None:
            summands = (self.moments, self.dofs[:-1], self.values * function[last])
        else:
            reaction, anchors = self.reaction
            flows = self.values * (function[last] - function[anchors])
            summands = (
                np.concatenate([self.moments, reaction.moments]),
                np.hstack([self.dofs[:1], reaction.dofs[:1]]),
                np.concatenate([flows, reaction.values * function[reaction.dofs[1]]]),
            )
        if (kept := summands[2] != 0).any():
            moments, dofs, values = (array[..., kept] for array in summands)
            yield LocalTerm(self.coefficient, moments, dofs, values, self.scale)

    def applied_to_term(self, lift: "LocalTerm") -> Iterator["LocalTerm"]:
        """Yield the product of a matrix or a vector with a term from `at_dofs`.

        Its entities are the pairs of an entity of this term and a dof of that one which meet.
        """
        kept, places = _among(self.dofs[-1], lift.dofs[0])
        if not len(kept):
            return
        _, _, polynomials = shape = self.coefficient.moment_shape
        factors, entities, ks = np.unravel_index(self.moments[kept], shape)
        pairs, pair = np.unique([entities, places], axis=1, return_inverse=True)
        coefficient = self.coefficient.on(pairs[0]).times(lift.coefficient.on(pairs[1]))
        moments = (factors * pairs.shape[1] + pair.ravel()) * polynomials + ks
        yield LocalTerm(coefficient, moments, self.dofs[:-1, kept], self.values[kept], self.scale)


def _among(dofs: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return which dofs are among the sorted `others`, and their places there."""
    kept = np.flatnonzero(np.isin(dofs, others))
    return kept, others.searchsorted(dofs[kept])


class Sum(NamedTuple):
    """A number, a vector or a matrix that depends on μ in any way."""

    separable: Family
    pointwise: list[LocalTerm]

    def __bool__(self) -> bool:
        return bool(self.separable or self.pointwise)

    def pointwise_product(self, lifting: "Sum") -> list[LocalTerm]:
        """Return the terms of this matrix or vector times a lifting, but for those that separate."""
        products = [
            product.times(theta)
            for term in self.pointwise
            for theta, function in lifting.separable.items()
            for product in term.applied(function)
        ]
        for lift in lifting.pointwise:
            products += [product for term in self.pointwise for product in term.applied_to_term(lift)]
            for theta, term in self.separable.items():
                if term.ndim == 2:
                    matrix = term.tocoo()
                    dofs, values = np.array([matrix.row, matrix.col]), matrix.data
                else:
                    dofs, values = np.flatnonzero(term)[None], term[term != 0]
                kept, places = _among(dofs[-1], lift.dofs[0])
                if len(kept):
                    products.append(LocalTerm(lift.coefficient, places, dofs[:-1, kept], values[kept], theta))
        return products


def as_rest(
    terms: list[LocalTerm],
    table: ThetaTable,
    shape: tuple[int, ...],
    size: int,
    entries: Callable[..., np.ndarray] | None = None,
) -> ExactRest | None:
    """Return the terms on the first `size` dofs, or None if nothing is left of them.

    `entries` gives the places of a matrix's entries from their rows and columns. Scales join the `table`.
    """
    found = []
    for term in terms:
        kept = (term.dofs < size).all(axis=0)
        if not kept.any():
            continue
        dofs = term.dofs[:, kept]
        places = dofs.sum(axis=0) if entries is None else entries(*dofs)
        spread = scipy.sparse.csr_array(
            (term.values[kept], (places.astype(np.int32), term.moments[kept].astype(np.int32))),
            shape=(int(np.prod(shape)), int(np.prod(term.coefficient.moment_shape))),
        )
        spread.sum_duplicates()
        found.append(Term(term.coefficient, table.index(term.scale), spread))
    return ExactRest(tuple(found), shape) if found else None

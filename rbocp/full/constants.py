"""Compute what `Stability` needs: eigenvalue bounds per term, and anchors for the coercivity constant."""

import logging
import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse

from rbocp.certificates.stability import RayleighBound, Stability
from rbocp.control.channel import Moments
from rbocp.control.law import EPSILON
from rbocp.discrete.affine import is_symmetric
from rbocp.discrete.operators import Operators
from rbocp.errors import RbocpError
from rbocp.full.eigenvalues import Matrix, Pencil, symmetric_part
from rbocp.full.tearing import Pieces
from rbocp.parallel import Holders
from rbocp.parameters.box import ParameterValue, named
from rbocp.parameters.probing import ALL_CORNERS, lowest_corner, probes
from rbocp.parameters.theta import ThetaTable
from rbocp.pointwise.coefficient import blame
from rbocp.sharing import once, side_by_side

logger = logging.getLogger(__name__)

MAX_ANCHORS = 100
# The successive constraint method stops once its lower bound is at least this share of its upper bound.
SHARPNESS = 0.7
# What tearing tries for the least eigenvalue of X and for ρ₁. The one weighs round-off only, and the other
# enters the paper's estimators only, so neither is worth a factorization of the whole.
LOOSE_STEPS = (1.2, 2.0)
# From this size that factorization takes minutes, and they try these too. In elasticity ρ₁ needs them, since
# Korn's constant on a free subdomain is some 8 times that of a body that is clamped all round.
HUGE_FROM = 200_000
LOOSER_STEPS = (4.0, 10.0, 30.0)


def not_coercive(mu: ParameterValue, culprit: str = "") -> RbocpError:
    """Return the error for a form that is not coercive at μ, with the words of `blame`."""
    return RbocpError(
        f"the form a is not coercive at {mu}{culprit}; check its signs and the parameters' ranges"
    )


def check_coercive(operators: Operators, mu: ParameterValue, pieces: Pieces | None = None) -> Pencil:
    """Raise unless the form a is shown to be coercive at μ, and return the pencil of its symmetric part."""
    theta = operators.table(mu)
    space = operators.space
    pencil = Pencil(symmetric_part(operators.stiffness(theta)), space.dimension, space.smooth_modes())
    if pieces is not None:
        # What does not separate has no pieces at this μ, and is split entry by entry.
        terms = zip(theta[operators.stiffness.thetas], pieces.terms["stiffness"], strict=False)
        pencil.tearing = pieces.tearing
        pencil.pieces = sum((factor * term for factor, term in terms), pieces.tearing.zero)
    if not pencil.is_definite():
        raise not_coercive(mu, blame(operators.stiffness.coefficients, theta))
    return pencil


def _times(sign: int, pieces: Matrix | None) -> Matrix | None:
    """Return the pieces of a matrix or of its negative."""
    return None if pieces is None else sign * pieces


class _Terms(NamedTuple):
    """The matrices whose factors a `Comparison` gives, their pieces, and the factors at the reference."""

    matrices: list[Matrix]
    pieces: Sequence[Matrix | None]
    reference: np.ndarray


class Analysis:
    """The eigenproblems of one problem against its inner product X. The ranks of `comm` share them out.

    `default_product` says that X is the symmetric part of a at the reference parameter. `envelopes` are
    those of `Discretized`. `least` is a λ with X ≥ λ diag(X), if one is known already. `pencil` and
    `pieces` are those of `Groundwork`.
    """

    def __init__(
        self,
        operators: Operators,
        envelopes: Mapping[str, Sequence[Matrix]],
        default_product: bool,
        pencil: Pencil,
        pieces: Pieces | None = None,
        least: float | None = None,
        comm: Holders = None,
    ) -> None:
        self.comm = comm
        self.operators = operators
        self.envelopes = envelopes
        self.default_product = default_product
        self.pieces = pieces
        self.loose_steps = LOOSE_STEPS + (LOOSER_STEPS if operators.size >= HUGE_FROM else ())
        self.pencil = pencil
        self.diagonal = scipy.sparse.diags_array(operators.product_diagonal).tocsr()
        self.least = least or self._least()
        self.reference = operators.reference

    def _least(self) -> float:
        """Return a λ with X ≥ λ diag(X)."""
        pieces = (
            None if self.pieces is None else scipy.sparse.diags_array(self.pieces.product.diagonal()).tocsr()
        )
        return 1 / self.pencil.largest(self.diagonal, pieces, steps=self.loose_steps)

    def _pieces_at_reference(self, terms: _Terms) -> Matrix | None:
        """Return the pieces of the terms' sum at the reference parameter."""
        if self.pieces is None:
            return None
        return sum(
            (t * own for t, own in zip(terms.reference, terms.pieces, strict=True)), self.pieces.tearing.zero
        )

    def _terms(self, name: str) -> _Terms:
        """Return the terms of "stiffness" or "observation"."""
        matrix = getattr(self.operators, name)
        matrices = list(matrix.matrices())
        for term, envelope in zip(
            matrix.rest.terms if matrix.rest else (), self.envelopes[name], strict=True
        ):
            matrices += [matrix.with_values(term.unscaled(self.reference)), envelope]
        others = np.tile([1.0, 0.0], len(self.envelopes[name]))
        pieces = [None] * len(matrices) if self.pieces is None else self.pieces.terms[name]
        return _Terms(matrices, pieces, np.concatenate([self.reference[matrix.thetas], others]))

    def _round_off(self, term: Matrix) -> float:
        """Return a δ such that entries wrong by 1e-13 of their size change the term by at most δ·diag(X)."""
        return 1e-13 * float((abs(symmetric_part(abs(term))).sum(axis=1) / self.diagonal.diagonal()).max())

    def _semidefinite(self, term: Matrix, pieces: Matrix | None, sign: int) -> bool:
        """Tell whether sign · term is positive semidefinite, up to round-off."""
        return self.pencil.is_semidefinite(sign * term, _times(sign, pieces), self._round_off(term))

    def _sign(self, term: Matrix, pieces: Matrix | None) -> int:
        """Return the sign of a semidefinite term, or 0."""
        return next((sign for sign in (1, -1) if self._semidefinite(term, pieces, sign)), 0)

    def _ranges(
        self, family: _Terms, comm: Holders, sums_to_product: bool = False
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return per term the ends of its Rayleigh quotient's range, and its sign: 0 if it is indefinite."""
        terms, pieces, theta = family
        signs = np.array(
            side_by_side(comm, [partial(self._sign, *term) for term in zip(terms, pieces, strict=True)])
        )
        # What round-off may make of an eigenvalue that is zero.
        zeros = np.array([2 * self._round_off(term) / self.least for term in terms])
        # If semidefinite terms sum to X, none exceeds X, and that needs no factorization.
        are_parts = sums_to_product and (signs * theta > 0).all()

        def top(q: int, sign: int) -> float:
            """Bound the largest eigenvalue of a term, or of its negative."""
            matrix = sign * symmetric_part(terms[q])
            if signs[q] == -sign or abs(matrix).max() == 0:
                return zeros[q]
            # A unit vector gives an estimate for free. On a large mesh, a better one must be needed.
            estimate = float((matrix.diagonal() / self.diagonal.diagonal()).max())
            is_free = self.pencil.is_large and signs[q] == sign and estimate >= zeros[q]
            if not is_free:
                estimate = self.pencil.estimate(matrix)[0]
            if are_parts and estimate * abs(theta[q]) > 0.95:
                return (1 + np.abs(theta) @ zeros) / abs(theta[q])
            if abs(estimate) < zeros[q] and self._semidefinite(terms[q], pieces[q], -sign):
                return zeros[q]
            return self.pencil.largest(matrix, _times(sign, pieces[q]), None if is_free else estimate)

        tops = side_by_side(comm, [partial(top, q, sign) for sign in (-1, 1) for q in range(len(terms))])
        negatives, high = np.reshape(tops, (2, len(terms)))
        return -negatives, high, signs

    def _anchor(self, mu: np.ndarray) -> tuple[float, np.ndarray]:
        """Return a lower bound on β(μ), and each term's Rayleigh quotient at its eigenvector."""
        operators = self.operators
        pencil = check_coercive(operators, named(operators.box.names, mu.tolist()), self.pieces)
        estimate, v = pencil.estimate(operators.product)
        quotients = (
            np.array([v @ (term @ v) for term in operators.stiffness.matrices()]) / operators.norm(v) ** 2
        )
        return 1 / pencil.largest(operators.product, self.pencil.pieces, estimate), quotients

    @property
    def _slack(self) -> float:
        """How far the stored X may be from the symmetric part of a at the reference parameter."""
        return 100 * EPSILON / self.least

    def coercivity(self) -> RayleighBound:
        """Bound β(μ): by min-theta where that applies, and otherwise by the successive constraint method."""
        terms = self._terms("stiffness")
        ranges = self._ranges(terms, self.comm, self.default_product)
        return once(self.comm, partial(self._anchored, terms, *ranges))

    def _anchored(self, terms: _Terms, low: np.ndarray, high: np.ndarray, signs: np.ndarray) -> RayleighBound:
        """Do `coercivity`, given the terms' `_ranges`. Each anchor depends on those before it."""
        operators = self.operators
        box = operators.box
        values = [1 - self._slack if self.default_product else self._anchor(box.reference)[0]]
        bound = RayleighBound(low, high, terms.reference[None], np.array(values))
        if operators.stiffness.rest is not None:  # Where this bound fails, a certificate factors A(μ).
            return bound

        of_a = ThetaTable(box.names, [operators.table.thetas[index] for index in operators.stiffness.thetas])
        is_large = len(box) > ALL_CORNERS
        samples = probes(box, of_a.thetas)
        if is_large:
            samples = np.vstack([samples, lowest_corner(box, lambda mu: bound(of_a(mu)))])
        thetas = np.array(list(map(of_a, samples)))
        lower = np.array([bound(theta) for theta in thetas])
        if (lower > 0).all() and ((thetas * signs > 0).all() or (thetas == thetas[0]).all()):
            return bound

        # Add an anchor where the lower bound is worst. Its eigenvector gives upper bounds at all probes.
        chosen = [0]
        upper = np.full(len(samples), np.inf)
        ratios = np.where(lower > 0, 0.0, lower)
        ratios[0] = 1.0
        while len(chosen) < min(MAX_ANCHORS, len(samples)) and ratios.min() < SHARPNESS:
            chosen.append(int(ratios.argmin()))
            value, quotients = self._anchor(samples[chosen[-1]])
            values.append(value)
            bound = RayleighBound(low, high, thetas[chosen], np.array(values))
            upper = np.minimum(upper, thetas @ quotients)
            for index in np.flatnonzero(upper <= 0):
                raise not_coercive(named(box.names, samples[index]))
            if is_large:  # This vector may show more at a corner that is no probe.
                corner = lowest_corner(box, lambda mu, quotients=quotients: of_a(mu) @ quotients)  # type: ignore[misc]
                if of_a(corner) @ quotients <= 0:
                    raise not_coercive(named(box.names, corner.tolist()))
            for index in np.flatnonzero(lower < SHARPNESS * upper):
                lower[index] = bound(thetas[index])
            ratios = lower / upper
            ratios[chosen] = 1.0
        if ratios.min() <= 0 and operators.space.element.components == 1:  # A system factors A(μ) there.
            logger.warning(
                "no coercivity bound was found for part of the box; certificates are infinite there"
            )
        return bound

    def _skew_norm(self, term: Matrix, pieces: Matrix | None) -> float:
        """Bound the norm of a term's skew part."""
        skew = (term - term.T) / 2
        if is_symmetric(term):
            return float((abs(skew).sum(axis=1) / self.diagonal.diagonal()).max()) / self.least
        return self.pencil.largest_skew(skew, None if pieces is None else (pieces - pieces.T) / 2)

    def _observation(self) -> RayleighBound:
        """Bound −C²(μ) from below."""
        terms = self._terms("observation")
        theta = terms.reference
        if self.pencil.is_large and len(theta) == 1 and theta[0] > 0:
            # The lower end counts only where the weight is negative, so Gershgorin's discs are sharp enough.
            term = symmetric_part(terms.matrices[0])
            excess = (abs(term).sum(axis=1) - 2 * np.maximum(term.diagonal(), 0)) / self.diagonal.diagonal()
            low = np.array([-(max(excess.max(), 0.0) + 2 * self._round_off(term)) / self.least])
            high = np.array([self.pencil.largest(term, terms.pieces[0])])
        else:
            low, high, _ = self._ranges(terms, None)
        top = (
            self.pencil.largest(self.operators.observation(self.reference), self._pieces_at_reference(terms))
            if len(theta) > 1
            else np.maximum(theta * low, theta * high).sum()
        )
        return RayleighBound(low, high, -theta[None], np.array([-top]))

    def _envelopes(self, envelopes: list[Moments]) -> np.ndarray:
        """Bound the largest eigenvalues of the controls' first envelopes, from which κ(μ) follows.

        Sparse envelopes share one eigenproblem. One of low rank has its own, which is small and dense.
        """
        operators = self.operators
        sparse = np.array([envelope.matrix is not None for envelope in envelopes])
        rows = (
            [sparse * self.pencil.largest(sum(e.matrix for e in envelopes if e.matrix is not None))]
            if sparse.any()
            else []
        )
        for index, envelope in enumerate(envelopes):
            if envelope.factors is not None and len(envelope.factors):
                riesz = self.pencil.solver.solve(envelope.factors)
                weighted = riesz @ operators.product
                left = math.sqrt(
                    ((envelope.factors - weighted) ** 2 / self.diagonal.diagonal()).sum() / self.least
                )
                norm = math.sqrt(max(np.linalg.eigvalsh(riesz @ weighted.T)[-1], 0.0)) + left
                rows.append((np.arange(len(envelopes)) == index) * norm**2 * (1 + 1e-6 + self._slack))
        return np.array(rows).reshape(len(rows), len(envelopes))

    def stability(
        self,
        coercivity: RayleighBound,
        sobolev: Matrix,
        supplied: np.ndarray,
        sobolev_pieces: Matrix | None = None,
    ) -> Stability:
        """Compute all other constants. `sobolev` is the matrix of the H¹ product."""
        operators = self.operators
        terms = self._terms("stiffness")
        sizes = np.max([np.abs(operators.table(mu)) for mu in probes(operators.box)], axis=0)
        # A coefficient that all but vanishes at the reference parameter is represented by its size.
        typical = np.where(
            np.abs(self.reference) > 1e-3 * sizes, self.reference, np.where(sizes > 0, sizes, 1.0)
        )

        def top() -> float:
            if self.default_product:
                return 1 + self._slack
            matrix = symmetric_part(operators.stiffness(self.reference))
            return self.pencil.largest(matrix, self._pieces_at_reference(terms))

        def of_controls() -> tuple[np.ndarray, np.ndarray]:
            envelopes = [channel.envelopes(operators.space.layout, typical) for channel in operators.channels]
            further = [self.pencil.largest(envelope.matrix) for own in envelopes for envelope in own[1:]]
            return self._envelopes([own[0] for own in envelopes]), np.array(further)

        of_sobolev = partial(self.pencil.largest, sobolev, sobolev_pieces, steps=self.loose_steps)
        separable = zip(operators.stiffness.matrices(), terms.pieces, strict=False)
        tasks = [partial(self._skew_norm, *term) for term in separable]
        observation, (envelopes, further), largest_sobolev, largest, *skew = side_by_side(
            self.comm, [self._observation, of_controls, of_sobolev, top, *tasks]
        )
        # An envelope bounds the skew part of its term too.
        skew += [norm for high in coercivity.high[len(skew) + 1 :: 2] for norm in (0.0, high)]
        return Stability(
            coercivity=coercivity,
            continuity=RayleighBound(
                coercivity.low, coercivity.high, -coercivity.anchors[:1], np.array([-largest])
            ),
            skew=np.array(skew),
            observation=observation,
            typical=typical,
            envelopes=envelopes,
            further_envelopes=further,
            scalars=np.array([largest_sobolev**-0.5, self.least]),
            supplied=supplied,
        )

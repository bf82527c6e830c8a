"""Compute what `Stability` needs: eigenvalue bounds per term, and anchors for the coercivity constant."""

import logging
import math

import numpy as np
import scipy.sparse

from rbocp.certificates.stability import RayleighBound, Stability
from rbocp.control.law import EPSILON
from rbocp.discrete.affine import AffineMatrix, is_symmetric
from rbocp.discrete.operators import Operators
from rbocp.errors import RbocpError
from rbocp.full.eigenvalues import Matrix, Pencil, is_definite
from rbocp.parameters.box import ParameterValue, named

logger = logging.getLogger(__name__)

MAX_ANCHORS = 100
# The successive constraint method stops once its lower bound is at least this share of its upper bound.
SHARPNESS = 0.7


def _symmetric(matrix: Matrix) -> Matrix:
    """Return the symmetric part."""
    return ((matrix + matrix.T) / 2).tocsr()


def not_coercive(mu: ParameterValue) -> RbocpError:
    """Return the error for a form that is not coercive at μ."""
    return RbocpError(f"the form a is not coercive at {mu}; check its signs and the parameters' ranges")


def check_coercive(operators: Operators, mu: ParameterValue) -> None:
    """Raise unless a factorization shows the form a to be coercive at μ."""
    if not is_definite(_symmetric(operators.stiffness(operators.table(mu))), margin=1e-13):
        raise not_coercive(mu)


class Analysis:
    """The eigenproblems of one problem against its inner product X, on one rank.

    `default_product` says that X is the symmetric part of a at the reference parameter. `least` is a λ with
    X ≥ λ diag(X), if one is known already.
    """

    def __init__(self, operators: Operators, default_product: bool, least: float | None = None) -> None:
        self.operators = operators
        self.default_product = default_product
        self.dimension = operators.space.dimension
        self.pencil = Pencil(operators.product, self.dimension)
        self.diagonal = scipy.sparse.diags_array(operators.product.diagonal()).tocsr()
        self.least = least or 1 / self.pencil.largest(self.diagonal)
        self.reference = operators.table(operators.box.reference)

    def _round_off(self, term: Matrix) -> float:
        """Return a δ such that entries wrong by 1e-13 of their size change the term by at most δ·diag(X)."""
        return 1e-13 * float((abs(_symmetric(abs(term))).sum(axis=1) / self.diagonal.diagonal()).max())

    def _semidefinite(self, term: Matrix) -> bool:
        """Tell whether a term is positive semidefinite, up to round-off."""
        return is_definite(_symmetric(term) + self._round_off(term) * self.diagonal)

    def _ranges(
        self, family: AffineMatrix, sums_to_product: bool = False
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return per term the ends of its Rayleigh quotient's range, and its sign: 0 if it is indefinite."""
        terms = family.matrices()
        theta = self.reference[family.thetas]
        signs = np.array([1 if self._semidefinite(t) else -1 if self._semidefinite(-t) else 0 for t in terms])
        # What round-off may make of an eigenvalue that is zero.
        zeros = np.array([2 * self._round_off(term) / self.least for term in terms])
        ranges = np.empty((2, len(terms)))
        for q, term in enumerate(terms):
            for side, sign in enumerate((-1, 1)):
                matrix = sign * _symmetric(term)
                if signs[q] == -sign or abs(matrix).max() == 0:
                    ranges[side, q] = sign * zeros[q]
                    continue
                estimate = self.pencil.estimate(matrix)[0]
                # If semidefinite terms sum to X, none exceeds X, and that needs no factorization.
                if sums_to_product and (signs * theta > 0).all() and estimate * abs(theta[q]) > 0.95:
                    ranges[side, q] = sign * (1 + np.abs(theta) @ zeros) / abs(theta[q])
                elif abs(estimate) < zeros[q] and self._semidefinite(-sign * term):
                    ranges[side, q] = sign * zeros[q]
                else:
                    ranges[side, q] = sign * self.pencil.verify(matrix, estimate)
        return ranges[0], ranges[1], signs

    def _anchor(self, mu: np.ndarray) -> tuple[float, np.ndarray]:
        """Return a lower bound on β(μ), and each term's Rayleigh quotient at its eigenvector."""
        operators = self.operators
        check_coercive(operators, named(operators.box.names, mu.tolist()))
        pencil = Pencil(_symmetric(operators.stiffness(operators.table(mu))), self.dimension)
        estimate, v = pencil.estimate(operators.product)
        quotients = (
            np.array([v @ (term @ v) for term in operators.stiffness.matrices()]) / operators.norm(v) ** 2
        )
        return 1 / pencil.verify(operators.product, estimate), quotients

    @property
    def _slack(self) -> float:
        """How far the stored X may be from the symmetric part of a at the reference parameter."""
        return 100 * EPSILON / self.least

    def coercivity(self) -> RayleighBound:
        """Bound β(μ): by min-theta where that applies, and otherwise by the successive constraint method."""
        operators = self.operators
        low, high, signs = self._ranges(operators.stiffness, self.default_product)
        probes = operators.box.probes()
        thetas = np.array([operators.table(mu)[operators.stiffness.thetas] for mu in probes])
        values = [1 - self._slack if self.default_product else self._anchor(probes[0])[0]]
        bound = RayleighBound(low, high, thetas[:1], np.array(values))
        lower = np.array([bound(theta) for theta in thetas])
        if (lower > 0).all() and ((thetas * signs > 0).all() or (thetas == thetas[0]).all()):
            return bound

        # Add an anchor where the lower bound is worst. Its eigenvector gives upper bounds at all probes.
        chosen = [0]
        upper = np.full(len(probes), np.inf)
        ratios = np.where(lower > 0, 0.0, lower)
        ratios[0] = 1.0
        while len(chosen) < min(MAX_ANCHORS, len(probes)) and ratios.min() < SHARPNESS:
            chosen.append(int(ratios.argmin()))
            value, quotients = self._anchor(probes[chosen[-1]])
            values.append(value)
            bound = RayleighBound(low, high, thetas[chosen], np.array(values))
            upper = np.minimum(upper, thetas @ quotients)
            for index in np.flatnonzero(upper <= 0):
                raise not_coercive(named(operators.box.names, probes[index]))
            for index in np.flatnonzero(lower < SHARPNESS * upper):
                lower[index] = bound(thetas[index])
            ratios = lower / upper
            ratios[chosen] = 1.0
        if ratios.min() <= 0:
            logger.warning(
                "no coercivity bound was found for part of the box; certificates are infinite there"
            )
        return bound

    def _skew_norm(self, term: Matrix) -> float:
        """Bound the norm of a term's skew part N, which is the largest eigenvalue of [[0, N], [Nᵀ, 0]]."""
        skew = (term - term.T) / 2
        if is_symmetric(term):
            return float((abs(skew).sum(axis=1) / self.diagonal.diagonal()).max()) / self.least
        product = self.operators.product
        doubled = Pencil(scipy.sparse.block_diag([product, product], format="csr"), self.dimension)
        return doubled.largest(scipy.sparse.block_array([[None, skew], [skew.T, None]], format="csr"))

    def _observation(self) -> RayleighBound:
        """Bound −C²(μ) from below."""
        family = self.operators.observation
        theta = self.reference[family.thetas]
        low, high, _ = self._ranges(family)
        top = (
            self.pencil.largest(family(self.reference))
            if len(theta) > 1
            else np.maximum(theta * low, theta * high).sum()
        )
        return RayleighBound(low, high, -theta[None], np.array([-top]))

    def _envelopes(self, typical: np.ndarray) -> np.ndarray:
        """Bound the largest eigenvalues of the controls' envelopes, from which κ(μ) follows.

        Sparse envelopes share one eigenproblem. One of low rank has its own, which is small and dense.
        """
        operators = self.operators
        envelopes = [channel.envelope(operators.space.layout, typical) for channel in operators.channels]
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

    def stability(self, coercivity: RayleighBound, sobolev: Matrix, supplied: np.ndarray) -> Stability:
        """Compute all other constants. `sobolev` is the matrix of the H¹ product."""
        operators = self.operators
        top = (
            1 + self._slack
            if self.default_product
            else self.pencil.largest(_symmetric(operators.stiffness(self.reference)))
        )
        sizes = np.max([np.abs(operators.table(mu)) for mu in operators.box.probes()], axis=0)
        # A coefficient that all but vanishes at the reference parameter is represented by its size.
        typical = np.where(
            np.abs(self.reference) > 1e-3 * sizes, self.reference, np.where(sizes > 0, sizes, 1.0)
        )
        return Stability(
            coercivity=coercivity,
            continuity=RayleighBound(
                coercivity.low, coercivity.high, -coercivity.anchors[:1], np.array([-top])
            ),
            skew=np.array([self._skew_norm(term) for term in operators.stiffness.matrices()]),
            observation=self._observation(),
            typical=typical,
            envelopes=self._envelopes(typical),
            scalars=np.array([self.pencil.largest(sobolev) ** -0.5, self.least]),
            supplied=supplied,
        )

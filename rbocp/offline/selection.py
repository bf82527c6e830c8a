"""Choose the samples and the points of an empirical interpolation, and tell whether a coefficient jumps.

A table holds the coefficient at random parameters and at some of its points. Each new mode takes the entry at
which the interpolation is worst, as Gaussian elimination with complete pivoting does.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.blas import dger

from rbocp.parameters.box import Box
from rbocp.parameters.probing import corners
from rbocp.pointwise.coefficient import Coefficient
from rbocp.pointwise.formula import Formula
from rbocp.pointwise.interpolation import MAX_MODES, Interpolation

SAMPLES = 1200
POINTS = 4000
SEED = 20_040_913
# With more parameters than this, corners are so unlike the rest of the box that they would waste modes.
WITH_CORNERS = 3
# What an interpolation leaves is round-off below this share of the coefficient.
ROUNDOFF = 1e-12
# Errors this close count as equal, and the first wins. So round-off decides no choice.
TIE = 1e-6


def _first_largest(values: np.ndarray) -> int:
    """Return the first place with the largest value."""
    return int(np.argmax(values >= values.max() * (1 - TIE)))


def _table(formula: Formula, samples: np.ndarray) -> np.ndarray:
    """Return a formula's values as [sample, point]."""
    return np.array([formula(sample) for sample in samples]).reshape(len(samples), len(formula))


def _confirmed(
    interpolation: Interpolation, samples: np.ndarray, points: np.ndarray, pivots: np.ndarray, iteration: int
) -> Interpolation:
    """Add modes, up to the first whose error proves to be round-off: its own factors give another pivot."""
    extended = interpolation.extended(samples, points, iteration)
    agrees = np.abs(extended.factors.diagonal()[len(interpolation) :] - pivots) < np.abs(pivots) / 2
    count = int(np.append(agrees, False).argmin())
    return extended if agrees.all() else interpolation.extended(samples[:count], points[:count], iteration)


class Selection:
    """The candidates for the modes of one coefficient. Errors are relative to its size at their parameter."""

    def __init__(self, coefficient: Coefficient, box: Box) -> None:
        self.coefficient = coefficient
        self.columns = [box.names.index(name) for name in coefficient.formula.names]
        own = Box([box.sides[column] for column in self.columns])
        random = np.random.default_rng(SEED)
        ends = corners(len(own)) if len(own) <= WITH_CORNERS else np.zeros((0, len(own)))
        self._samples = own.from_unit(np.vstack([ends, random.random((SAMPLES, len(own)))]))
        count = len(coefficient.formula)
        self._points = np.sort(random.choice(count, min(count, POINTS), replace=False))
        self._formula = coefficient.formula.at(self._points)

    @cached_property
    def _least_size(self) -> float:
        """The size that the coefficient counts as where it is far smaller than usual."""
        sizes = np.abs(_table(self._formula, self._samples[:50])).max(axis=1)
        sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
        return 1e-2 * float(np.median(sizes)) if len(sizes) else 1e-300

    def _errors(self, interpolation: Interpolation, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return what an interpolation leaves at the candidate points, as [sample, point], and its unit."""
        errors = _table(self._formula, samples)
        at_points = _table(interpolation.at_points, samples)
        # A solve at such a parameter raises its own error.
        undefined = ~(np.isfinite(errors).all(axis=1) & np.isfinite(at_points).all(axis=1))
        errors[undefined] = at_points[undefined] = 0.0
        sizes = np.maximum(
            np.abs(errors).max(axis=1), np.abs(at_points).max(axis=1, initial=self._least_size)
        )
        if len(interpolation):
            factors = interpolation.factors
            modes = solve_triangular(factors, _table(self._formula, interpolation.samples), trans="T")
            errors -= solve_triangular(factors, at_points.T, lower=True, unit_diagonal=True).T @ modes
        errors /= sizes[:, None]
        return errors, sizes

    def error(self, interpolation: Interpolation, mu: np.ndarray) -> float:
        """Return the largest error at one μ."""
        return float(np.abs(self._errors(interpolation, mu[None, self.columns])[0]).max())

    def down_to(
        self, interpolation: Interpolation, level: float, mu: np.ndarray, limit: int, iteration: int
    ) -> Interpolation:
        """Add modes until the error is at most `level` on all samples and at μ, up to `limit` modes."""
        if len(interpolation) >= limit:
            return interpolation
        samples = np.vstack([self._samples, mu[self.columns]])
        errors, sizes = self._errors(interpolation, samples)
        rows: list[int] = []
        columns: list[int] = []
        pivots: list[float] = []
        while len(interpolation) + len(rows) < limit:
            largest = np.maximum(errors.max(axis=1), -errors.min(axis=1))
            if largest.max() <= max(level, ROUNDOFF):
                break
            rows.append(_first_largest(largest))
            mode = errors[rows[-1]].copy()
            columns.append(_first_largest(np.abs(mode)))
            pivots.append(mode[columns[-1]] * sizes[rows[-1]])
            weights = errors[:, columns[-1]] / mode[columns[-1]]
            errors = dger(-1.0, mode, weights, a=errors.T, overwrite_a=True).T
        return _confirmed(interpolation, samples[rows], self._points[columns], np.array(pivots), iteration)

    def exact_at(
        self, interpolation: Interpolation, mu: np.ndarray, iteration: int, all_points: bool = False
    ) -> Interpolation:
        """Add the mode that makes an interpolation exact at μ for good, unless it is so already.

        The candidate points may miss where it is not. `all_points` looks everywhere, at a pass for each mode.
        """
        sample = mu[None, self.columns]
        if not all_points:
            points = self._points
            (errors,), (size,) = self._errors(interpolation, sample)
        else:
            formula = self.coefficient.formula
            points = np.arange(len(formula))
            errors = formula(sample[0])
            size = max(np.abs(errors).max(), self._least_size)
            if len(interpolation):
                factors = interpolation.factors
                weights = solve_triangular(
                    factors, errors[interpolation.points], lower=True, unit_diagonal=True
                )
                for share, earlier in zip(
                    solve_triangular(factors, weights), interpolation.samples, strict=True
                ):
                    errors -= share * formula(earlier)
            errors /= size
        if len(interpolation) >= MAX_MODES or not np.abs(errors).max() > ROUNDOFF:
            return interpolation
        worst = [_first_largest(np.abs(errors))]
        return _confirmed(interpolation, sample, points[worst], size * errors[worst], iteration)

    def jumps(self) -> bool:
        """Tell whether the value at a point is seen to jump with μ, by bisecting where it changes most."""
        if not self._formula.has_condition:
            return False
        for start, end in self._samples[-16:].reshape(8, 2, -1):
            ends = _table(self._formula, np.array([start, end]))
            if not np.isfinite(ends).all():
                continue
            formula = self._formula.at(np.abs(ends[1] - ends[0]).argmax(keepdims=True))
            for _ in range(30):
                middle = (start + end) / 2
                first, second = np.abs(np.diff(_table(formula, np.array([start, middle, end]))[:, 0]))
                start, end = (start, middle) if first > second else (middle, end)
            if max(first, second) > 1e-3 * np.abs(ends).max():
                return True
        return False

"""Better solutions from a few back-substitutions with the factors of X, for several solutions at once.

One Newton step on the whole mesh is solved roughly, by a minimal residual method that keeps its last few
directions. It minimizes the very norm of the residuals that the `residual` bound is made of, so it knows
after each back-substitution what the better solution will prove. Nothing here needs to be accurate: the
result is measured anew.

X⁻¹ stands in for A(μ)⁻¹. That misses the few smooth functions on which control and state interact strongly,
so a solve on the basis's first vectors follows it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rbocp.certificates.certifier import Certifier
from rbocp.certificates.lanes import add_multiple, multiply
from rbocp.certificates.linearization import WEAK, CoarseSolver, Linearization
from rbocp.certificates.residuals import Measurement
from rbocp.discrete.solution import DiscreteSolution
from rbocp.reduced.basis import Basis

# An iteration has stalled if this many steps have not halved its bound.
PATIENCE = 5
# After this many steps a factorization would have been cheaper.
MAX_STEPS = 60
# How many directions are kept at most. On a large mesh, memory allows only two and this many unknowns' worth.
KEPT = 12
KEPT_UNKNOWNS = 1_000_000

# From a lane, and from how far its control has moved, to the bound that is enough there.
Target = Callable[[int, float], float]


class _Direction(NamedTuple):
    """A direction of the iteration, in each lane."""

    steps: np.ndarray
    loads: np.ndarray  # K times the steps
    images: np.ndarray  # of the loads
    square: np.ndarray  # the loads' squared norm


class _Iteration:
    """The minimal residual method for the lanes in `solutions`. It uses up the arrays of `measured`."""

    def __init__(
        self,
        certifier: Certifier,
        basis: Basis,
        solutions: dict[int, DiscreteSolution],
        measured: Measurement,
    ) -> None:
        self.norms = certifier.dual_norms
        self.residuals = measured.vectors
        self.images = measured.images
        self.steps = np.zeros_like(self.residuals)
        self.earlier: list[_Direction] = []
        width = self.steps.shape[2]
        self.system = Linearization(certifier, solutions, width)

        # With s = C R_y/(2√α) and t = κ R_p/(2α), the bound is t + √(s² + t²). We minimize s² + (2t)².
        self.weights = np.zeros((2, width))
        self.alphas = np.ones(width)
        self.scales = np.zeros(width)  # of X⁻¹, so that it comes close to A⁻¹
        interacting = {}
        for lane, solution in solutions.items():
            beta, gamma, kappa, C, _ = measured.evidence[lane].constants
            alpha = self.alphas[lane] = measured.evidence[lane].residuals.alpha
            self.weights[:, lane] = (C / beta) ** 2 / (4 * alpha), (kappa / (beta * alpha)) ** 2
            self.scales[lane] = (beta * gamma) ** -0.5
            # The interaction has no eigenvalue above (C κ/β)²/α.
            if (C * kappa / beta) ** 2 > WEAK * alpha and len(basis):
                interacting[lane] = solution
        self.coarse = CoarseSolver(basis.leading, interacting)
        # A weak interaction leaves a nearly symmetric system, for which the last direction is enough.
        self.interacts = np.array([lane in self.coarse.factors for lane in range(width)])
        # With factors, the images alone give all products.
        self.needs_loads = self.interacts.any() or self.norms.factors is None
        self.kept = min(KEPT, 2 + KEPT_UNKNOWNS // len(self.steps)) if self.interacts.any() else 1

    def _products(self, loads: np.ndarray, images: np.ndarray, other_images: np.ndarray) -> np.ndarray:
        """Return the products of the norm that is minimized, per lane."""
        return (self.weights * self.norms.products(loads, images, other_images)).sum(axis=0)

    def _direction(self) -> np.ndarray:
        """Return a rough solution for the present residuals."""
        direction = self.norms.riesz_vectors(self.images)
        if self.coarse.factors:
            multiply(direction, self.scales)
            left = self.system(direction)
            self.coarse.improve(direction, np.subtract(self.residuals, left, out=left))
        return direction

    def advance(self, moving: np.ndarray) -> None:
        """Take one step in the lanes of this mask."""
        direction = self._direction()
        loads = self.system(direction)
        images = self.norms.images(loads, roughly=True)
        for earlier in self.earlier:
            overlap = _quotients(self._products(loads, images, earlier.images), earlier.square, moving)
            if earlier is not self.earlier[-1]:
                overlap *= self.interacts
            add_multiple(direction, -overlap, earlier.steps)
            add_multiple(images, -overlap, earlier.images)
            if self.needs_loads:
                add_multiple(loads, -overlap, earlier.loads)
        square = self._products(loads, images, images)
        length = _quotients(self._products(loads, images, self.images), square, moving)
        add_multiple(self.steps, length, direction)
        add_multiple(self.images, -length, images)
        if self.needs_loads:
            add_multiple(self.residuals, -length, loads)
        self.earlier = [*self.earlier, _Direction(direction, loads, images, square)][-self.kept :]

    def bounds(self) -> np.ndarray:
        """Return per lane what the `residual` bound will be after the steps so far, apart from round-off."""
        state, adjoint = self.weights * np.abs(self.norms.products(self.residuals, self.images, self.images))
        return np.sqrt(adjoint) / 2 + np.sqrt(state + adjoint / 4)

    def distances(self) -> np.ndarray:
        """Return per lane roughly how far the steps move the control."""
        return np.sqrt(self.system.energies(self.steps) / self.alphas)


def _quotients(numerators: np.ndarray, squares: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Divide in the lanes of the mask that have a positive square, and give zero in the others."""
    return np.divide(numerators, squares, out=np.zeros(len(mask)), where=mask & (squares > 0))


def corrections(
    certifier: Certifier,
    basis: Basis,
    solutions: dict[int, DiscreteSolution],
    measured: Measurement,
    target: Target,
) -> tuple[np.ndarray, set[int]]:
    """Correct the solutions in these lanes, each until its bound is expected to meet the `target`.

    Return the steps of state and adjoint, as an array of pairs, and the lanes that have stalled before that.
    """
    # Numbers too large for their squares give NaN, which counts as stalling.
    with np.errstate(over="ignore", invalid="ignore"):
        iteration = _Iteration(certifier, basis, solutions, measured)
        moving = np.array([lane in solutions for lane in range(measured.vectors.shape[2])])
        history = [iteration.bounds()]
        stalled = set()
        while moving.any():
            iteration.advance(moving)
            history.append(iteration.bounds())
            distances = iteration.distances()
            for lane in np.flatnonzero(moving).tolist():
                bound = history[-1][lane]
                slow = len(history) > PATIENCE and bound > history[-1 - PATIENCE][lane] / 2
                if bound <= target(lane, distances[lane]):
                    moving[lane] = False
                elif slow or len(history) > MAX_STEPS or not np.isfinite(bound):
                    moving[lane] = False
                    stalled.add(lane)
    return iteration.steps, stalled

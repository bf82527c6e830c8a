"""The lifting g: the part of the state that is known in advance. The unknown is y = state − g.

It holds the Dirichlet data. Any extension of them gives the same problem, but round-off grows with y. So g
also takes in what a penalty prescribes, and an offset that state and target share.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from rbocp.control.law import EPSILON
from rbocp.discrete.affine import MAX_TERMS
from rbocp.errors import RbocpError
from rbocp.forms.assembly import Assembler, Family, evaluated, summed
from rbocp.forms.tracking import Misfit, Tracking
from rbocp.full.solvers import PENALTY, PetscSolver
from rbocp.parallel import on_root
from rbocp.parameters.theta import Theta, divides, multiply, power

# A source goes into the lifting if that divides the constant in the cost by at least this.
OFFSET = 1e3
# A reaction is weak if the state of a uniform source varies by less than this share of its mean.
WEAK = 1 / 32


class Lifter:
    """Chooses the lifting of a problem, and gives the load that goes with it. All of it is collective."""

    def __init__(self, assembler: Assembler, a: Any, stiffness: Family, source: Family, boundary: Family):
        """`stiffness` and `source` are the terms of a and f, and `boundary` those of the Dirichlet data."""
        self.numbering = assembler.numbering
        self.box = assembler.geometry.box
        self.stiffness = stiffness
        self.source = source
        self.boundary = boundary
        self.reactions = assembler.reactions(a) if source or boundary else {}
        self.reference = self._at(stiffness, self.box.reference)

        size = self.numbering.size
        diagonal = self.reference.diagonal()
        self.reaction = self._at(self.reactions, self.box.reference) + np.zeros(len(diagonal))
        self.penalized = (self.reaction >= diagonal / 2) & (diagonal >= PENALTY * diagonal[:size].min())
        self.penalized[size:] = False

    def choose(self, tracking: Tracking) -> tuple[Family, Misfit]:
        """The terms of the lifting, and those of the cost that follow from it."""
        comm = self.numbering.comm
        lifting = on_root(comm, lambda: self._extended_data(tracking.mass))
        misfit = tracking.misfit(lifting)
        if self.source and misfit.offset:
            closer = on_root(comm, lambda: self._with_offset(lifting, misfit, tracking.mass))
            if closer is not None:
                lifting = closer
                misfit = tracking.misfit(closer)
        self.__dict__.pop("_solver", None)
        return lifting, misfit

    def load(self, lifting: Family) -> Family:
        """f − a(g, ·) on the free vertices."""
        size = self.numbering.size
        flows = [
            (multiply(s, t), matrix, g) for s, matrix in self.stiffness.items() for t, g in lifting.items()
        ]
        # a(1, ·) need not separate into the coefficients of a.
        pulls = [
            (multiply(s, t), -reaction * g)
            for s, reaction in self.reactions.items()
            for t, g in lifting.items()
        ]
        loads = summed([*self.source.items(), *pulls, *((t, -_flow(matrix, g)) for t, matrix, g in flows)])
        if self.penalized.any():
            # What is left there is the round-off of the data times the penalty, and would swamp the rest.
            sizes = summed((t, abs(matrix) @ np.abs(g)) for t, matrix, g in flows)
            for theta, load in loads.items():
                load[self.penalized & (np.abs(load) <= 8 * EPSILON * sizes.get(theta, 0.0))] = 0.0
        return summed((theta, load[:size]) for theta, load in loads.items())

    def _extended_data(self, mass: Family) -> Family:
        """The Dirichlet data and the data of a penalty, extended into the domain.

        An extension by zero would put a boundary layer into every snapshot.
        """
        if self.penalized.any() and self._fits(loads := summed(self._ambient_loads(self.penalized)), mass):
            return self._states(loads)
        size = self.numbering.size
        return {
            theta: self._state(values, 0.0) if np.ptp(values[size:]) else np.full(len(values), values[size])
            for theta, values in self.boundary.items()
        }

    def _with_offset(self, lifting: Family, misfit: Misfit, mass: Family) -> Family | None:
        """A lifting that is far closer to the target than this one, if the source holds an offset.

        That is so where a Robin or reaction term brings in an ambient temperature or pressure.
        """
        samples = self.box.random(4, seed=1)

        def constant_in_cost(candidate: Family) -> float:
            total = 0.0
            for mu in samples:
                shift = self._at(candidate, mu) - self._at(lifting, mu) + np.zeros(len(self.penalized))
                change = shift @ (self._at(mass, mu) @ shift / 2 - self._at(misfit.target, mu))
                total += self._at(misfit.offset, mu) + change
            return total

        candidates = []
        with suppress(RbocpError):  # Any lifting is right; a poor one is only less accurate.
            if not lifting:
                candidates.append(self._target_level(misfit, mass))
            loads = summed(self._ambient_loads(np.ones(len(self.penalized), bool)))
            if self._fits(loads, mass):
                candidates.append(self._states(loads))  # the state without any control
        best = None
        least = constant_in_cost(lifting)
        for candidate in candidates:
            constant = constant_in_cost(candidate)
            if least > 0 and least > OFFSET * constant:
                best = candidate
                least = constant
        return best

    def _target_level(self, misfit: Misfit, mass: Family) -> Family:
        """The target's mean as a lifting, if the source holds an ambient value that hardly pins the state.

        With so weak a reaction, a small control moves the state far from where it would be without one.
        """
        mu = self.box.reference
        ones = np.ones(len(self.penalized))
        if self.numbering.size < len(ones) or not mass:
            return {}
        response = self._state(0 * ones, ones)
        if np.ptp(response) > WEAK * response.mean():
            return {}
        level = np.sum(self._at(misfit.target, mu)) / (self._at(mass, mu).sum() or np.inf)
        load = np.where(self.reaction != 0, self._at(self.source, mu), 0.0)
        return {1.0: level * ones} if np.abs(load - level * self.reaction).sum() < np.abs(load).sum() else {}

    def _fits(self, loads: Family, mass: Family) -> bool:
        """Whether a lifting with these terms leaves the load and the cost well within the limit of terms."""
        count = len({*loads, *self.boundary})
        return count * max(len(self.stiffness), (count + 1) * len(mass)) <= MAX_TERMS

    def _ambient_loads(self, rows: np.ndarray) -> Iterator[tuple[Theta, np.ndarray]]:
        """The terms of f on some rows, each with the coefficient of the state that it causes.

        In biot · (y − ambient) · v the state follows `ambient`, and not the load's own biot · ambient.
        """
        pulls = {q: np.abs(self._at({q: r}, self.box.reference)) for q, r in self.reactions.items()}
        strongest = np.max([np.zeros(len(rows)), *pulls.values()], axis=0)
        for theta, load in self.source.items():
            load = np.where(rows, load, 0.0)
            # The reaction that goes with a load is a factor of it, and matters on most of its rows.
            factors = [
                factor
                for factor, pull in pulls.items()
                if divides(factor, theta)
                and np.abs(load[pull > 1e-3 * strongest]).sum() > np.abs(load).sum() / 4
            ]
            factor = max(factors, key=lambda factor: len(repr(factor)), default=1.0)
            yield multiply(theta, power(factor, -1.0)), self._at({factor: load}, self.box.reference)

    def _states(self, loads: Family) -> Family:
        none = np.zeros(len(self.penalized))
        return summed(
            (theta, self._state(self.boundary.get(theta, none), loads.get(theta, 0.0)))
            for theta in {**self.boundary, **loads}
        )

    def _state(self, values: np.ndarray, load: np.ndarray | float) -> np.ndarray:
        """The solution at the reference parameter for these Dirichlet values and this load."""
        size = self.numbering.size
        state = values.copy()
        for _ in range(2):  # The second pass removes the round-off that an offset leaves in the first.
            residual = load - self.reaction * state - _flow(self.reference, state)
            state[:size] += self._solver.solve(residual[:size])
        return state

    @cached_property
    def _solver(self) -> PetscSolver:
        size = self.numbering.size
        return PetscSolver(self.reference[:size, :size], False, self.numbering.mesh.topology.dim)

    def _at(self, family: Family, mu: np.ndarray) -> Any:
        return evaluated(family, self.box, mu)


def _flow(matrix: scipy.sparse.csr_array, values: np.ndarray) -> np.ndarray:
    """Σ_j A_ij (g_j − g_i), which is A g less a(1, φ_i) g_i. An offset in g leaves no round-off in it."""
    rows = np.repeat(np.arange(len(values)), np.diff(matrix.indptr))
    return np.bincount(rows, matrix.data * (values[matrix.indices] - values[rows]), len(values))

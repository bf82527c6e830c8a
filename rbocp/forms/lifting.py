"""The lifting g: the part of the state that is known in advance. The unknown is y = state − g.

g must take the Dirichlet values, and is otherwise free. Every choice gives the same problem, with the load
f − a(g, ·) and the target less g. So no heuristic here can make an answer wrong. But round-off grows with y,
and a poor g costs digits where the state has a large offset, as it has in kelvin or pascal.

`Lifter.choose` picks g in two steps:

1. It extends the boundary data into the domain, by solving the state equation at the reference parameter.
   These are the Dirichlet values, and those that a penalty like ``1e20 * (y − value) * v * ds`` prescribes.
2. A Robin or reaction term such as ``biot * (y − ambient) * v`` may bring in an offset too. So it tries two
   other liftings: the mean of the target, and the state without any control. One of them takes over only if
   it is far closer to the target, as measured by the constant ½ ∫ weight (target − g)² in the cost.

The *reaction* of a row i is a(1, φ_i), which is what a does to a constant. Products with g are formed as

    (A g)_i = a(1, φ_i) g_i + Σ_j A_ij (g_j − g_i),

because an offset in g then leaves no round-off where the reaction is zero. The last sum is the *flow*. A
vector-valued state has a reaction for a constant in each component, and each g_i above stands for g at the
point of i, in the component that it meets. So the reactions form a matrix, which for a scalar is diagonal.

For a scalar, the maximum principle limits what the round-off of these products does to the state. A system
has none, so `Lifter.load_roundoff` bounds it as an error of the load.

For the choice, what does not separate is taken at the reference parameter. Where Dirichlet data do not
separate, their difference from those at the reference parameter is extended by zero.
"""

import logging
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse

from rbocp.certificates.solvers import SolverType
from rbocp.control.law import EPSILON
from rbocp.discrete.affine import MAX_TERMS
from rbocp.errors import RbocpError
from rbocp.forms.assembly import Assembler, summed
from rbocp.forms.local_terms import Family, LocalTerm, Sum
from rbocp.forms.tracking import Misfit, Tracking
from rbocp.parameters.theta import Theta, divides, multiply, power
from rbocp.sharing import once

logger = logging.getLogger(__name__)

# A reaction is a penalty where it makes up half of a diagonal entry that is this many times the least.
PENALTY = 1e4
# From this many times on, the round-off of data that stay out of the lifting shows in certificates.
STRONG_PENALTY = 1e8
# Another lifting takes over if that divides the constant in the cost by at least this.
OFFSET = 1e3
# A reaction is weak if the state of a uniform source varies by less than this share of its mean.
WEAK = 1 / 32
# A penalty pins one value if the other components have at most this share of its diagonal entry in its row.
ALONE = 1e-2
# What rounding the data of a penalty, and assembling it, leaves of its product with them.
DATA_ROUNDOFF = 8 * EPSILON


class Lifter:
    """Chooses the lifting of a problem, and gives the load that goes with it. All of it is collective.

    `stiffness` and `source` are the terms of a and f, and `boundary` those of the Dirichlet data. `reference`
    is the matrix of a at the reference parameter. All of them are given on all dofs.
    """

    def __init__(
        self,
        assembler: Assembler,
        a: Any,
        stiffness: Sum,
        reference: scipy.sparse.csr_array,
        source: Sum,
        boundary: Sum,
        solver_type: SolverType,
    ) -> None:
        numbering = assembler.numbering
        self.numbering = numbering
        self.comm = numbering.comm
        self.size = numbering.size  # of the free dofs, which come first
        self.box = assembler.geometry.box
        self._at = assembler.evaluated
        self._frozen = assembler.frozen
        self._stiffness = stiffness
        self._source = source
        self._boundary = boundary
        self.stiffness = stiffness.separable
        self.reference = reference
        self.source = assembler.frozen(source)
        self.boundary = boundary.separable
        # Most problems need no solve, so the solver is made on first use.
        free = slice(numbering.size)
        space = numbering.discrete_space
        self._solver = cache(
            lambda: solver_type(reference[free, free], False, space.dimension, space.smooth_modes())
        )

        diagonal = reference.diagonal()
        self.zeros = np.zeros(len(diagonal))
        # With neither a source nor Dirichlet data, the lifting is zero.
        self._reactions = assembler.reactions(a) if source or boundary else {}
        others = [term.reaction.matrix for term in stiffness.pointwise if term.reaction is not None]
        reactions = assembler.frozen(Sum(self._reactions, others))
        self._reaction_matrix = (
            self._at(reactions, self.box.reference) if reactions else scipy.sparse.csr_array(reference.shape)
        )
        # The choice looks at the reaction of each component to itself.
        self.reactions = {theta: matrix.diagonal() for theta, matrix in reactions.items()}
        self.reaction = self._reaction_matrix.diagonal()
        is_huge = diagonal >= PENALTY * diagonal[: self.size].min()
        self.penalized = is_huge & (self.reaction >= diagonal / 2)
        if numbering.element.degree == 2:  # A vertex's function may have the mean zero, and so no reaction.
            self.penalized |= is_huge & (abs(reference) @ self.penalized >= diagonal / 4)
        self.penalized[self.size :] = False
        self.pinned = self._pinned()
        self.strong = self.penalized & (diagonal >= STRONG_PENALTY * diagonal[: self.size].min())
        if self.comm.rank == 0 and any(_acts_on(term, self.strong) for term in source.pointwise):
            logger.warning(
                "the data of a strong penalty do not separate, so round-off will keep certificates far above "
                "the true error; give them to Domain.dirichlet instead, or weaken the penalty"
            )

    def _pinned(self) -> np.ndarray:
        """Return the penalized rows whose value is fixed, unlike those of an oblique roller, which slides."""
        pinned = self.penalized.copy()
        if self.numbering.element.components > 1 and pinned.any():
            components = self.numbering.dof_components
            terms = self._frozen(self._stiffness)
            for mu in (self.box.reference, *self.box.random(4, seed=1)):
                matrix = self._at(terms, mu).tocoo()
                crossing = np.abs(matrix.data) * (components[matrix.row] != components[matrix.col])
                pinned &= np.bincount(matrix.row, crossing, len(pinned)) <= ALONE * matrix.diagonal()
        return pinned

    def choose(self, tracking: Tracking) -> tuple[Sum, Misfit]:
        """Return the terms of the lifting, and those of the cost that follow from it.

        Rank 0 decides alone, so that round-off cannot make the ranks choose differently.
        """
        mass = self._frozen(tracking.mass)
        lifting = once(self.comm, lambda: self._extended_data(mass))
        misfit = tracking.misfit(lifting)
        if self.source and misfit.offset:
            target, offset = map(self._frozen, misfit)
            closer = once(self.comm, lambda: self._closer_to_target(lifting, target, offset, mass))
            if closer is not None:
                lifting = closer
                misfit = tracking.misfit(closer)
        self._solver.cache_clear()  # Its factors may be large.
        return Sum(lifting, self._boundary.pointwise), tracking.lifted(misfit, self._boundary.pointwise)

    def load(self, lifting: Sum) -> Sum:
        """Return the terms of f − a(g, ·). The separable ones are given on the free dofs."""
        separable = once(self.comm, lambda: self._separable_load(lifting.separable))
        products = [term.times(-1.0) for term in self._stiffness.pointwise_product(lifting)]
        return Sum(separable, self._source.pointwise + products)

    def _separable_load(self, lifting: Family) -> Family:
        """Do `load` for the separable terms of f, a and g."""
        products = [
            (multiply(s, t), matrix, g) for s, matrix in self.stiffness.items() for t, g in lifting.items()
        ]
        flows = [(theta, -self._flow(matrix, g)) for theta, matrix, g in products]
        reactions = [
            (multiply(s, t), -(r @ g)) for s, r in self._reactions.items() for t, g in lifting.items()
        ]
        loads = summed([*self._source.separable.items(), *reactions, *flows])
        if self.pinned.any():
            # What is left there is the round-off of the data times the penalty, and would swamp the rest.
            sizes = summed((theta, abs(matrix) @ np.abs(g)) for theta, matrix, g in products)
            for theta, load in loads.items():
                load[self.pinned & (np.abs(load) <= DATA_ROUNDOFF * sizes.get(theta, 0.0))] = 0.0
        return summed((theta, load[: self.size]) for theta, load in loads.items())

    def load_roundoff(self, lifting: Family) -> Family:
        """Bound the rounding errors in the separable terms of a system's `load`, on the free dofs.

        In a pinned row they only change the value that is prescribed, which the rows around it then feel.
        """
        if self.numbering.element.components == 1:
            return {}
        sliding = self.strong & ~self.pinned
        if self.comm.rank == 0 and any(g[sliding].any() for g in lifting.values()):
            logger.warning(
                "a strong penalty ties several components together, as on an oblique roller. Its round-off "
                "acts as a load, which spoils the solution and widens certificates; weaken the penalty"
            )
        errors = []
        for t, g in lifting.items():
            for s, matrix in self.stiffness.items():
                rows, differences = self._differences(matrix, g)
                flows = np.bincount(rows, np.abs(matrix.data * differences), len(g))
                rounding = (np.diff(matrix.indptr) + len(self.stiffness) * len(lifting)) * EPSILON / 2
                felt = DATA_ROUNDOFF * (abs(matrix) @ np.abs(g * self.pinned))
                errors.append((multiply(s, t), rounding * flows + felt))
            for s, reaction in self._reactions.items():
                errors.append((multiply(s, t), DATA_ROUNDOFF * (abs(reaction) @ np.abs(g))))
        return summed((theta, (error * ~self.pinned)[: self.size]) for theta, error in errors)

    def _extended_data(self, mass: Family) -> Family:
        """Do step 1: extend the Dirichlet data and the data of a penalty into the domain.

        An extension by zero would put a boundary layer into every snapshot. Dirichlet data that are the same
        everywhere are extended as that constant, which is exact.
        """
        if self.penalized.any() and (states := self._uncontrolled(self.penalized, mass)) is not None:
            return states
        return {theta: self._extended(g) for theta, g in self.boundary.items()}

    def _extended(self, data: np.ndarray) -> np.ndarray:
        """Extend one term of the Dirichlet data."""
        components = self.numbering.dof_components
        levels = np.zeros(self.numbering.element.components)
        levels[components[self.size :]] = data[self.size :]
        constant = levels[components]
        return (
            constant if np.array_equal(constant[self.size :], data[self.size :]) else self._state(data, 0.0)
        )

    def _closer_to_target(
        self, lifting: Family, target: Family, offset: Family, mass: Family
    ) -> Family | None:
        """Do step 2: return a lifting that is far closer to the target than this one, if there is one."""
        samples = self.box.random(4, seed=1)

        def constant_in_cost(candidate: Family) -> float:
            """Return offset + ½ sᵀM s − mᵀs with s = candidate − lifting, summed over the samples."""
            total = 0.0
            for mu in samples:
                shift = self._at(candidate, mu) - self._at(lifting, mu) + self.zeros
                change = shift @ (self._at(mass, mu) @ shift / 2 - self._at(target, mu))
                total += self._at(offset, mu) + change
            return total

        candidates = []
        with suppress(RbocpError):  # Any lifting is right; a poor one is only less accurate.
            if not lifting:
                candidates.append(self._target_level(target, mass))
            if (states := self._uncontrolled(np.ones_like(self.penalized), mass)) is not None:
                candidates.append(states)
        best = None
        least = constant_in_cost(lifting)
        for candidate in candidates:
            constant = constant_in_cost(candidate)
            if least > 0 and least > OFFSET * constant:
                best = candidate
                least = constant
        return best

    def _target_level(self, target: Family, mass: Family) -> Family:
        """Return the target's mean as a lifting if a reaction hardly pins the state, and otherwise zero.

        With so weak a reaction, a small control moves the state far from its ambient value, to the target.
        """
        # A Dirichlet condition pins the state, and several components have no one level.
        if self.size < len(self.zeros) or not mass or self.numbering.element.components > 1:
            return {}
        ones = np.ones(len(self.zeros))
        response = self._state(self.zeros, ones)
        if np.ptp(response) > WEAK * response.mean():
            return {}
        mu = self.box.reference
        level = np.sum(self._at(target, mu)) / (self._at(mass, mu).sum() or np.inf)
        # The level must account for a part of the load that goes with the reaction, or it is no offset.
        load = np.where(self.reaction != 0, self._at(self.source, mu), 0.0)
        return {1.0: level * ones} if np.abs(load - level * self.reaction).sum() < np.abs(load).sum() else {}

    def _uncontrolled(self, rows: np.ndarray, mass: Family) -> Family | None:
        """Return the state that the Dirichlet data and the source on some `rows` cause, term by term.

        It is exact at the reference parameter. Return None if, as a lifting, it would give the load or the
        cost too many terms: the load has one for each pair with a term of a, and the cost holds its square.
        """
        loads = summed(self._ambient_loads(rows))
        thetas = self.boundary | loads
        if len(thetas) * max(len(self.stiffness), (len(thetas) + 1) * len(mass)) > MAX_TERMS:
            return None
        return summed(
            (theta, self._state(self.boundary.get(theta, self.zeros), loads.get(theta, 0.0)))
            for theta in thetas
        )

    def _ambient_loads(self, rows: np.ndarray) -> Iterator[tuple[Theta, np.ndarray]]:
        """Yield the terms of f on some rows, each with the coefficient of the state that it causes.

        In biot · (y − ambient) · v the state follows `ambient`, and not the load's own biot · ambient. So the
        factor that a load shares with a reaction is frozen at the reference parameter, as in the matrix.
        """
        strengths = {
            theta: np.abs(self._at({theta: term}, self.box.reference))
            for theta, term in self.reactions.items()
        }
        strongest = np.max([self.zeros, *strengths.values()], axis=0)
        for theta, load in self.source.items():
            load = np.where(rows, load, 0.0)
            # The reaction that goes with a load is a factor of it, and matters where much of the load lies.
            factors = [
                factor
                for factor, strength in strengths.items()
                if divides(factor, theta)
                and np.abs(load[strength > 1e-3 * strongest]).sum() > np.abs(load).sum() / 4
            ]
            longest = max(factors, key=lambda factor: len(repr(factor)), default=1.0)
            yield multiply(theta, power(longest, -1.0)), self._at({longest: load}, self.box.reference)

    def _state(self, values: np.ndarray, load: np.ndarray | float) -> np.ndarray:
        """Solve the state equation at the reference parameter, for these Dirichlet values and this load."""
        state = values.copy()
        for _ in range(2):  # The second pass removes the round-off that an offset leaves in the first.
            residual = load - self._reaction_matrix @ state - self._flow(self.reference, state)
            state[: self.size] += self._solver().solve(residual[: self.size])
        return state

    def _flow(self, matrix: scipy.sparse.csr_array, values: np.ndarray) -> np.ndarray:
        """Return Σ_j A_ij (g_j − g_i), which is A g without its reaction a(1, φ_i) g_i."""
        rows, differences = self._differences(matrix, values)
        return np.bincount(rows, matrix.data * differences, len(values))

    def _differences(
        self, matrix: scipy.sparse.csr_array, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return for each entry A_ij of a matrix its row i, and g_j − g_i."""
        rows = np.repeat(np.arange(len(values)), np.diff(matrix.indptr))
        anchors = self.numbering.beside(rows, self.numbering.dof_components[matrix.indices])
        return rows, values[matrix.indices] - values[anchors]


def _acts_on(load: LocalTerm, rows: np.ndarray) -> bool:
    """Tell whether a load lies on these rows alone, as the data of a penalty on them do."""
    return bool(rows[load.dofs[0]].mean() > 0.9)

"""Give a model as many interpolation modes as its tolerances need.

At a snapshot, all that is left of a model's error is that of the interpolation. While it is too large there,
modes are added that lower it by as much all over the box. Then the snapshot's own parameter becomes a mode,
so that later ones cannot spoil it. So a greedy converges on its training set whatever the coefficients are.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from rbocp.certificates.registry import Bound
from rbocp.certificates.residual_bound import examine
from rbocp.discrete.newton import MAX_STEPS
from rbocp.discrete.operators import Operators
from rbocp.discrete.solution import DiscreteSolution, squared_distance
from rbocp.errors import RbocpError
from rbocp.model.contents import ModelContents
from rbocp.offline.modes import ModeProjector
from rbocp.offline.selection import Selection
from rbocp.offline.tolerances import Tolerances
from rbocp.parallel import collective, on_root
from rbocp.pointwise.interpolation import Interpolation
from rbocp.reduced.problem import ReducedProblem

# Interpolation may take this share of a tolerance. Early on, that of the last iteration's bound will do.
SHARE = 0.25
OF_LAST_BOUND = 0.03
# Without a tolerance of their own, state and adjoint may be this many times less accurate than the control.
OTHER_FIELDS = 10
ROUNDS = 4
# Beyond these limits only snapshots become modes. Each pair of a bound's modes takes room in the tree.
MODES = 500
MODES_OF_BOUND = 80
NUMBERS = 1.5e8


class Interpolator:
    """The interpolations of one build. All of it is collective, and rank 0 decides."""

    def __init__(self, operators: Operators, tolerances: Tolerances, bound: Bound, comm: MPI.Comm) -> None:
        self.operators = operators
        self.tolerances = dict(zip(tolerances.names, tolerances.values, strict=True))
        self.bound = bound
        self.comm = comm
        self.projector = ModeProjector(operators)
        self.selections = {each: Selection(each, operators.box) for each in self.projector.coefficients}
        self.interpolations = {each: Interpolation.empty(each) for each in self.selections}

    @property
    def modes(self) -> int:
        """The number of all modes."""
        return sum(map(len, self.interpolations.values()))

    def take(self, choices: Sequence[tuple[np.ndarray, ...]]) -> None:
        """Take the samples, points and iterations of each interpolation. They begin with the present ones."""
        for (coefficient, old), choice in zip(self.interpolations.items(), choices, strict=True):
            if len(choice[0]) > len(old):
                self.interpolations[coefficient] = Interpolation(coefficient, *choice)

    def applied(self, contents: ModelContents) -> ModelContents:
        """Return a model with the present modes, on its whole basis."""
        if not self.interpolations:
            return contents
        basis = contents.reduced.basis
        with collective(self.comm):
            basis = basis.with_rests(self.projector.rests(self.interpolations, basis.vectors))
        return replace(contents, reduced=ReducedProblem(basis, contents.reduced.starts))

    def improved(self, contents: ModelContents, exact: DiscreteSolution, iteration: int) -> ModelContents:
        """Return a model with enough modes to give the `exact` solution, which its basis must hold."""
        if not self.interpolations:
            return contents
        mu = np.array(exact.mu)
        last_bound = min(contents.history[-1].bound if contents.history else 1.0, 1.0)

        def excess() -> float:
            return on_root(self.comm, lambda: self._excess(contents, exact, OF_LAST_BOUND * last_bound))

        for _ in range(ROUNDS):
            if (factor := excess()) <= 1:
                break
            level = on_root(self.comm, lambda: self._error(mu)) / min(2 * factor, 1e3)
            if not self._change(lambda each, old: each.down_to(old, level, mu, self._limit(each), iteration)):  # noqa: B023
                break
            contents = self.applied(contents)
        self._change(lambda each, old: each.exact_at(old, mu, iteration))
        contents = self.applied(contents)
        if factor > 1 and excess() > 1:
            self._change(lambda each, old: each.exact_at(old, mu, iteration, all_points=True))
        return self.applied(contents)

    def is_limiting(self, contents: ModelContents, exact: DiscreteSolution) -> bool:
        """Tell whether interpolation takes more than its share of a tolerance, at a solution in the basis."""
        return on_root(self.comm, lambda: self._excess(contents, exact, 0.0)) > 1

    def _change(self, grow: Callable[[Selection, Interpolation], Interpolation]) -> bool:
        """Let rank 0 add modes to each interpolation, and tell whether it has."""
        before = self.modes

        def choices() -> list[tuple[np.ndarray, ...]]:
            return [grow(self.selections[each], old).arrays for each, old in self.interpolations.items()]

        self.take(on_root(self.comm, choices))
        return self.modes > before

    def _error(self, mu: np.ndarray) -> float:
        """Return the largest relative error of any coefficient at μ."""
        return max(self.selections[each].error(old, mu) for each, old in self.interpolations.items())

    def _limit(self, selection: Selection) -> int:
        """Return how many modes a coefficient may get from its samples."""
        coefficient = selection.coefficient
        rests = (rest for channel in self.operators.channels for rest in channel.rests.values())
        is_bound = any(term.coefficient is coefficient for rest in rests for term in rest.terms)
        room = int(NUMBERS / self.projector.numbers_per_mode(coefficient))
        return MODES_OF_BOUND if is_bound else min(max(room, MODES_OF_BOUND), MODES)

    def _excess(self, contents: ModelContents, exact: DiscreteSolution, floor: float) -> float:
        """Return the largest ratio of an error to what is allowed, taking no tolerance below `floor`."""
        try:
            found = contents.reduced.interpolated(exact.mu, False, MAX_STEPS)
        except RbocpError:
            return math.inf
        tol = self.tolerances["control"]
        errors = self._errors(contents, found, exact)
        ratios = [0.0]
        for name, (error, size) in errors.items():
            default = tol * (OTHER_FIELDS if name in ("state", "adjoint") else 1)
            allowed = SHARE * max(min(self.tolerances.get(name, math.inf), default), floor, 1e-13) * size
            ratios.append(error / allowed if allowed > 0 else 0.0)
        if self.bound.assess is None:  # Such a bound overstates the error of the interpolation too.
            (_, own), (_, best) = examine(contents.certifier, [found, exact])
            allowed = max(SHARE * max(tol, floor) * errors["control"][1], 1.5 * best.control.upper)
            ratios.append(own.control.upper / allowed if 0 < allowed < math.inf else 0.0)
        return max(ratios)

    def _errors(
        self, contents: ModelContents, found: DiscreteSolution, exact: DiscreteSolution
    ) -> dict[str, tuple[float, float]]:
        """Return the error and the size of each quantity. One that may vanish counts as a little more."""
        operators = self.operators
        state = operators.norm(exact.state)
        cost = max(abs(exact.optimum.cost), 1e-9 * float(operators.offset.magnitude(exact.theta)))
        errors = {
            "control": (
                math.sqrt(squared_distance(exact.parts, found.parts)),
                math.sqrt(exact.response.square),
            ),
            "state": (operators.norm(found.state - exact.state), state),
            "adjoint": (operators.norm(found.adjoint - exact.adjoint), operators.norm(exact.adjoint)),
            "cost": (abs(found.optimum.cost - exact.optimum.cost), cost),
        }
        outputs = found.outputs()
        reaches = contents.certifier.output_norms(exact.theta) * state
        for (name, value), reach in zip(exact.outputs().items(), reaches, strict=True):
            errors[name] = (abs(outputs[name] - value), max(abs(value), 1e-3 * reach))
        return errors

    def moving_jump(self) -> str:
        """Return a sentence on a coefficient whose jump moves with μ, or nothing if none is seen."""
        for coefficient, selection in self.selections.items():
            if selection.jumps():
                return (
                    f"A jump moves with the parameters: {coefficient.label}. "
                    "Bases and interpolations converge slowly then, although all bounds hold. If a "
                    "geometry map (AffineMap) can carry the jump along the mesh, state it in that way"
                )
        return ""

"""A function g(x, μ) at fixed points x, as a short program of NumPy operations. It is data, not code.

A step is `("number", value)`, `("parameter", i)` for the i-th of `names`, `("data", i)` for the i-th row of
`data`, or `(operation, *places)` with the places of earlier steps. The last step gives g. Unlike a tree, a
program computes a shared part once.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Self

import numpy as np
import scipy.special

from rbocp.errors import RbocpError
from rbocp.parameters.derivatives import derivative
from rbocp.parameters.theta import OPERATIONS, Theta

Step = tuple[Any, ...]

MAX_STEPS = 50_000
LEAVES = ("number", "parameter", "data")
# Points are taken in runs that stay in the cache. A long program takes shorter ones.
RUN = 8192
NUMBERS_PER_RUN = 4_000_000

# Bessel functions take their order first. Each comes with its derivative by the second argument.
_BESSEL = {
    name: (getattr(scipy.special, name), getattr(scipy.special, f"{name}p"))
    for name in ("jv", "yv", "iv", "kv")
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("sqrt", "exp", "log", "sin", "cos", "tan", "abs")},
    **{name: getattr(np, name) for name in ("sinh", "cosh", "tanh")},
    **{name: getattr(np, f"arc{name[1:]}") for name in ("asin", "acos", "atan", "atan2")},
    **{name: getattr(operator, name) for name in ("lt", "le", "gt", "ge", "eq", "ne", "add", "mul", "pow")},
    **{name: getattr(np, f"logical_{name}") for name in ("and", "or", "not")},
    **{name: function for name, (function, _) in _BESSEL.items()},
    "erf": scipy.special.erf,
    "min": np.minimum,
    "max": np.maximum,
    "if": np.where,
}


def _operands(operation: str) -> int:
    """Return how many operands an operation takes. Sums and products take two."""
    return 2 if operation in _BESSEL else OPERATIONS[operation][1] or 2


@cache
def _slope(operation: str, position: int) -> Theta:
    """Return an operation's derivative by one operand, as a tree in which the operands are parameters."""
    operands = (("parameter", str(index)) for index in range(_operands(operation)))
    return derivative((operation, *operands), str(position))


def _of_tree(tree: Theta, operands: Sequence[Any]) -> Any:
    """Evaluate a tree of `_slope`."""
    if isinstance(tree, float):
        return np.float64(tree)
    operation, *arguments = tree
    if operation == "parameter":
        return operands[int(arguments[0])]
    values = [_of_tree(argument, operands) for argument in arguments]
    while len(values) > _operands(operation):
        values = [_FUNCTIONS[operation](*values[:2]), *values[2:]]
    return _FUNCTIONS[operation](*values)


def _partial(operation: str, position: int, operands: Sequence[Any]) -> Any:
    """Return an operation's derivative by its operand at `position`."""
    if operation in _BESSEL:
        return _BESSEL[operation][1](*operands) if position else 0.0
    return _of_tree(_slope(operation, position), operands)


@dataclass(frozen=True, eq=False)
class Formula:
    """The program, and the values at each point of all that does not depend on μ."""

    steps: tuple[Step, ...]
    names: tuple[str, ...]  # of the parameters that it reads
    data: np.ndarray  # [datum, point]

    def __len__(self) -> int:
        return self.data.shape[1]

    @property
    def has_condition(self) -> bool:
        """Whether it chooses between two branches, and so may jump."""
        return any(step[0] == "if" for step in self.steps)

    def at(self, points: np.ndarray) -> Self:
        """Return the formula at some of its points."""
        return replace(self, data=self.data.take(points, axis=1))

    def times(self, other: Self) -> Self:
        """Return the product with a formula that has as many points."""
        names = tuple(dict.fromkeys(self.names + other.names))

        def shifted(operation: str, *arguments: Any) -> Step:
            if operation == "parameter":
                return operation, names.index(other.names[arguments[0]])
            shift = 0 if operation == "number" else len(self.data if operation == "data" else self.steps)
            return operation, *(argument + shift for argument in arguments)

        steps = (*self.steps, *(shifted(*step) for step in other.steps))
        product = ("mul", len(self.steps) - 1, len(steps) - 1)
        return type(self)((*steps, product), names, np.vstack([self.data, other.data]))

    def minus(self, values: np.ndarray) -> Self:
        """Return the formula less these values at its points."""
        last = len(self.steps) - 1
        steps = (*self.steps, ("data", len(self.data)), ("add", last, last + 1))
        return replace(self, steps=steps, data=np.vstack([self.data, -values]))

    def holds_beyond(self, limit: float) -> bool:
        """Tell whether one of its numbers or data has a magnitude above this limit."""
        numbers = [step[1] for step in self.steps if step[0] == "number"]
        return bool((np.abs(numbers) > limit).any() or (np.abs(self.data) > limit).any())

    def split_at(self, limit: float, stand_in: float) -> tuple[Self, Self]:
        """Return g where it is not beyond a limit, on that limit's side, and `stand_in` where it is."""
        g = len(self.steps) - 1
        numbers = (("number", limit), ("number", 0.0), ("number", stand_in))
        steps = (*self.steps, *numbers, ("gt" if limit > 0 else "lt", g, g + 1))
        return (
            replace(self, steps=(*steps, ("if", g + 4, g + 2, g))),
            replace(self, steps=(*steps, ("if", g + 4, g + 3, g + 2))),
        )

    def _runs(self) -> Iterator[slice]:
        """Yield all points, a run at a time."""
        length = min(RUN, NUMBERS_PER_RUN // len(self.steps))
        return (slice(first, first + length) for first in range(0, len(self), length))

    def _results(self, parameters: np.ndarray, points: slice) -> list[Any]:
        """Return the result of every step at some points."""
        results: list[Any] = []
        for operation, *arguments in self.steps:
            if operation == "number":
                results.append(np.float64(arguments[0]))
            elif operation == "parameter":
                results.append(parameters[arguments[0]])
            elif operation == "data":
                results.append(self.data[arguments[0], points])
            else:
                results.append(_FUNCTIONS[operation](*[results[place] for place in arguments]))
        return results

    @np.errstate(all="ignore")
    def __call__(self, parameters: np.ndarray) -> np.ndarray:
        """Return g at all points, for the values of `names`. It is NaN or infinite where it is undefined."""
        values = np.empty(len(self))
        for points in self._runs():
            values[points] = self._results(parameters, points)[-1]
        return values

    @np.errstate(all="ignore")
    def gradient(self, parameters: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the derivative of Σ weights · g by each of `names`, from one pass backwards."""
        parametric: list[bool] = []
        for operation, *arguments in self.steps:
            inherited = operation not in LEAVES and any(parametric[place] for place in arguments)
            parametric.append(inherited or operation == "parameter")

        gradient = np.zeros(len(self.names))
        for points in self._runs():
            results = self._results(parameters, points)
            # Per step, the derivative of the sum by its result at each point.
            influences = {len(results) - 1: weights[points]}
            for index in reversed(range(len(results))):
                if index not in influences or not parametric[index]:
                    continue
                influence = influences.pop(index)
                operation, *arguments = self.steps[index]
                if operation == "parameter":
                    gradient[arguments[0]] += influence.sum()
                    continue
                operands = [results[place] for place in arguments]
                for position, place in enumerate(arguments):
                    if parametric[place]:
                        slope = _partial(operation, position, operands)
                        # A branch that is not taken may be undefined, and so may a root's slope at zero.
                        change = np.where((influence == 0) | (slope == 0), 0.0, influence * slope)
                        influences[place] = influences.get(place, 0.0) + change
        return gradient

    @classmethod
    def checked(cls, steps: Any, names: tuple[str, ...], data: np.ndarray) -> Self:
        """Return the formula for parsed JSON that is not trusted."""
        if not isinstance(steps, list) or not 0 < len(steps) <= MAX_STEPS:
            raise RbocpError(f"a formula is malformed, or has more than {MAX_STEPS:,} steps")
        for index, (operation, *arguments) in enumerate(steps):
            if operation == "number":
                fits = len(arguments) == 1 and type(arguments[0]) is float
            else:
                count = 1 if operation in LEAVES else _operands(operation) if operation in _FUNCTIONS else -1
                limit = {"parameter": len(names), "data": len(data)}.get(operation, index)
                fits = len(arguments) == count and all(type(i) is int and 0 <= i < limit for i in arguments)
            if not fits:
                raise RbocpError(f"step {index} of a formula is malformed")
        return cls(tuple(map(tuple, steps)), names, data)

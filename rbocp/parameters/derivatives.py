"""The derivatives of coefficients θ(μ) by the parameters, as expression trees like those of theta.py."""

import math
from collections.abc import Callable

import numpy as np

from rbocp.parameters.theta import MAX_DEPTH, Theta, ThetaTable, evaluator


def _times(*factors: Theta) -> Theta:
    """Return a product, which is the number zero if a factor is."""
    others = [factor for factor in factors if factor != 1.0]
    return 0.0 if 0.0 in others else ("mul", *others) if len(others) > 1 else next(iter(others), 1.0)


def _plus(*terms: Theta) -> Theta:
    """Return a sum without its zeros."""
    others = [term for term in terms if term != 0.0]
    return ("add", *others) if len(others) > 1 else next(iter(others), 0.0)


# The derivative of each function of one argument, at that argument.
_SLOPES: dict[str, Callable[[Theta], Theta]] = {
    "sqrt": lambda x: ("mul", 0.5, ("pow", x, -0.5)),
    "exp": lambda x: ("exp", x),
    "log": lambda x: ("pow", x, -1.0),
    "sin": lambda x: ("cos", x),
    "cos": lambda x: ("mul", -1.0, ("sin", x)),
    "tan": lambda x: ("pow", ("cos", x), -2.0),
    "sinh": lambda x: ("cosh", x),
    "cosh": lambda x: ("sinh", x),
    "tanh": lambda x: ("add", 1.0, ("mul", -1.0, ("pow", ("tanh", x), 2.0))),
    "asin": lambda x: ("pow", ("add", 1.0, ("mul", -1.0, x, x)), -0.5),
    "acos": lambda x: ("mul", -1.0, _SLOPES["asin"](x)),
    "atan": lambda x: ("pow", ("add", 1.0, ("mul", x, x)), -1.0),
    "erf": lambda x: ("mul", 2 / math.sqrt(math.pi), ("exp", ("mul", -1.0, x, x))),
    "abs": lambda x: ("if", ("lt", x, 0.0), -1.0, 1.0),
}


def derivative(theta: Theta, name: str) -> Theta:
    """Return dθ/d(name), in no normal form. At a kink or a jump it is the derivative from one side."""
    if isinstance(theta, float):
        return 0.0
    operation, *arguments = theta
    if operation == "parameter":
        return float(arguments[0] == name)
    inner = [derivative(argument, name) for argument in arguments]
    if all(slope == 0.0 for slope in inner):
        return 0.0
    if operation in _SLOPES:
        return _times(_SLOPES[operation](arguments[0]), inner[0])
    match operation, arguments:
        case "add", _:
            return _plus(*inner)
        case "mul", _:
            return _plus(
                *(_times(*arguments[:i], slope, *arguments[i + 1 :]) for i, slope in enumerate(inner))
            )
        case "pow", (base, exponent):
            by_base = _times(exponent, ("pow", base, ("add", exponent, -1.0)), inner[0])
            by_exponent = ("if", ("eq", base, 0.0), 0.0, ("mul", theta, ("log", base)))
            return _plus(by_base, _times(by_exponent, inner[1]))
        case "atan2", (y, x):
            turn = _plus(_times(x, inner[0]), _times(-1.0, y, inner[1]))
            return _times(turn, ("pow", ("add", ("mul", x, x), ("mul", y, y)), -1.0))
        case "min" | "max", _:
            return ("if", ("le" if operation == "min" else "ge", *arguments), *inner)
        case "if", (condition, _, _):
            return ("if", condition, *inner[1:])
    return 0.0  # A condition is true or false.


class Jacobian:
    """The derivatives of all coefficients in a table that are not zero."""

    def __init__(self, table: ThetaTable) -> None:
        self._parameters = len(table.names)
        # A derivative is a few times as deep as its coefficient.
        self._entries = [
            (index, column, evaluator(slope, table.names, depth=-3 * MAX_DEPTH))
            for index, theta in enumerate(table.thetas)
            for column, name in enumerate(table.names)
            if (slope := derivative(theta, name)) != 0.0
        ]

    def chained(self, mu: np.ndarray, partials: np.ndarray) -> list[float]:
        """Return the gradient by μ of a function of θ, from its partial derivatives by each coefficient.

        An entry is NaN where a coefficient that matters has no derivative, as a square root at zero.
        """
        point = mu.tolist()
        outer = partials.tolist()
        gradient = [0.0] * self._parameters
        for index, column, slope in self._entries:
            if outer[index]:
                try:
                    gradient[column] += outer[index] * slope(point)
                except (ValueError, ArithmeticError):
                    gradient[column] = math.nan
        return gradient

"""Coefficient functions θ(μ) as small expression trees.

A tree is a float, `("parameter", name)` or `(operation, *trees)`. It is hashable, goes to JSON as it is,
and is evaluated through closures, never through `eval`. `multiply` and `power` keep products in a normal
form, so that equal coefficients compare equal and their terms can be merged.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from rbocp.errors import RbocpError

Theta: TypeAlias = float | tuple[Any, ...]
Evaluator: TypeAlias = Callable[[Sequence[float]], float]

MAX_DEPTH = 60

_UNARY = ("sqrt", "exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan", "erf")
# name: (function, number of arguments or None for any)
OPERATIONS: dict[str, tuple[Callable[..., float], int | None]] = {
    **{name: (getattr(math, name), 1) for name in _UNARY},
    **{name: (getattr(operator, name), 2) for name in ("lt", "le", "gt", "ge", "eq", "ne")},
    "abs": (abs, 1),
    "not": (operator.not_, 1),
    "pow": (math.pow, 2),
    "atan2": (math.atan2, 2),
    "min": (min, 2),
    "max": (max, 2),
    "and": (lambda a, b: bool(a and b), 2),
    "or": (lambda a, b: bool(a or b), 2),
    "if": (lambda condition, a, b: a if condition else b, 3),
    "add": (lambda *terms: sum(terms), None),
    "mul": (lambda *factors: math.prod(factors), None),
}


def _factors(theta: Theta) -> tuple[float, dict[Theta, float]]:
    """Return a number and {base: exponent} such that θ = number · Π base^exponent, with whole exponents."""
    number = 1.0
    powers = {}
    for factor in theta[1:] if isinstance(theta, tuple) and theta[0] == "mul" else (theta,):
        if isinstance(factor, float):
            number *= factor
        elif factor[0] == "pow" and isinstance(factor[2], float) and factor[2].is_integer():
            powers[factor[1]] = factor[2]
        else:
            powers[factor] = 1.0
    return number, powers


def _product(number: float, powers: dict[Theta, float]) -> Theta:
    """Return number · Π base^exponent in the normal form: the number first, then the sorted bases."""
    factors = [base if n == 1 else ("pow", base, n) for base, n in sorted(powers.items(), key=repr) if n]
    if number == 0 or not factors:
        return number
    if number == 1:
        return factors[0] if len(factors) == 1 else ("mul", *factors)
    return ("mul", number, *factors)


def split_number(theta: Theta) -> tuple[float, Theta]:
    """Return a number and `monic` such that θ = number · monic. All multiples of θ share that `monic`."""
    number, powers = _factors(theta)
    return number, _product(1.0, powers)


def multiply(*thetas: Theta) -> Theta:
    """Return the product of coefficients, with the powers of equal factors merged."""
    number = 1.0
    powers: dict[Theta, float] = {}
    for theta in thetas:
        factor, more = _factors(theta)
        number *= factor
        for base, exponent in more.items():
            powers[base] = powers.get(base, 0.0) + exponent
    return _product(number, powers)


def divides(factor: Theta, theta: Theta) -> bool:
    """Return whether θ is written as a product that holds `factor`, up to a number."""
    powers = _factors(theta)[1]
    return all(powers.get(base, 0.0) / exponent >= 1 for base, exponent in _factors(factor)[1].items())


def power(theta: Theta, exponent: Theta) -> Theta:
    """Return θ to the power `exponent`. A whole exponent is distributed over the factors of θ."""
    if isinstance(exponent, float) and exponent.is_integer() and theta != 0.0:
        number, powers = _factors(theta)
        return _product(number**exponent, {base: n * exponent for base, n in powers.items()})
    return apply("pow", theta, exponent)


def add(*thetas: Theta) -> Theta:
    """Return the sum of coefficients, with terms that differ only by a number merged."""
    numbers: dict[Theta, float] = {}
    for theta in thetas:
        for term in theta[1:] if isinstance(theta, tuple) and theta[0] == "add" else (theta,):
            number, monic = split_number(term)
            numbers[monic] = numbers.get(monic, 0.0) + number
    terms = [multiply(number, monic) for monic, number in sorted(numbers.items(), key=repr) if number]
    return ("add", *terms) if len(terms) > 1 else next(iter(terms), 0.0)


def apply(name: str, *arguments: Theta) -> Theta:
    """Return the operation `name` of OPERATIONS, worked out at once if its arguments are numbers."""
    if all(isinstance(argument, float) for argument in arguments):
        try:
            return float(OPERATIONS[name][0](*arguments))
        except (ValueError, ArithmeticError) as error:
            raise RbocpError(f"{describe((name, *arguments))} is not a number") from error
    return (name, *arguments)


def describe(theta: Theta) -> str:
    """Return θ as a formula, for messages."""
    if isinstance(theta, float):
        return f"{theta:g}"
    name, *arguments = theta
    if name == "parameter":
        return str(arguments[0])
    words = [describe(argument) for argument in arguments]
    sign = {"add": " + ", "mul": "*", "pow": "**"}.get(name)
    return f"({sign.join(words)})" if sign else f"{name}({', '.join(words)})"


def parameters_in(theta: Theta) -> set[Any]:
    """Return the names of the parameters that θ holds."""
    if isinstance(theta, float):
        return set()
    return {theta[1]} if theta[0] == "parameter" else set().union(*map(parameters_in, theta[1:]))


def from_json(data: Any, depth: int = 0) -> Theta:
    """Return the tree for parsed JSON that is not trusted. `depth` counts the levels above it."""
    if isinstance(data, int | float) and not isinstance(data, bool):
        return float(data)
    if isinstance(data, list) and len(data) > 1 and isinstance(data[0], str) and depth < MAX_DEPTH:
        if data[0] == "parameter" and len(data) == 2 and isinstance(data[1], str):
            return tuple(data)
        if data[0] in OPERATIONS and OPERATIONS[data[0]][1] in (None, len(data) - 1):
            return (data[0], *(from_json(argument, depth + 1) for argument in data[1:]))
    raise RbocpError(f"a coefficient is malformed, or nested more than {MAX_DEPTH} deep")


def evaluator(theta: Theta, names: Sequence[str], depth: int = 0) -> Evaluator:
    """Return θ as a function of the parameter values, given in the order of `names`."""
    if isinstance(theta, float):
        return lambda mu: theta
    if depth >= MAX_DEPTH:
        raise RbocpError(f"a function of the parameters is nested more than {MAX_DEPTH} deep")
    name, *arguments = theta
    if name == "parameter":
        if arguments[0] not in names:
            raise RbocpError(
                f"the parameter {arguments[0]!r} is used but missing from `parameters`, "
                f"which has {', '.join(names) or 'none'}"
            )
        return operator.itemgetter(names.index(arguments[0]))
    parts = [evaluator(argument, names, depth + 1) for argument in arguments]
    if name == "if":  # The branch not taken may be undefined.
        condition, then, otherwise = parts
        return lambda mu: then(mu) if condition(mu) else otherwise(mu)
    function = OPERATIONS[name][0]
    return lambda mu: function(*[part(mu) for part in parts])


class ThetaTable:
    """All coefficients of a problem. Terms refer to theirs by index, so one call evaluates the problem."""

    def __init__(self, names: Sequence[str], thetas: Sequence[Theta] = ()) -> None:
        self.names = tuple(names)
        self.thetas = list(thetas)
        self._evaluators = [evaluator(theta, self.names) for theta in thetas]

    def __reduce__(self) -> tuple[Any, ...]:
        return ThetaTable, (self.names, self.thetas)

    def index(self, theta: Theta) -> int:
        """Return the index of θ, which is added if it is new."""
        if theta not in self.thetas:
            self._evaluators.append(evaluator(theta, self.names))
            self.thetas.append(theta)
        return self.thetas.index(theta)

    def indices(self, thetas: Sequence[Theta]) -> np.ndarray:
        """Return the indices of several coefficients, and add those that are new."""
        return np.array([self.index(theta) for theta in thetas], dtype=np.int64)

    def __call__(self, mu: np.ndarray) -> np.ndarray:
        """Return the values of all coefficients at μ, or raise if one is not finite."""
        point = mu.tolist()
        values = []
        for theta, function in zip(self.thetas, self._evaluators, strict=True):
            try:
                value = function(point)
            except (ValueError, ArithmeticError):
                value = math.nan
            if not math.isfinite(value):
                where = ", ".join(f"{name}={x:g}" for name, x in zip(self.names, point, strict=True))
                raise RbocpError(f"the coefficient {describe(theta)} is NaN or infinite at {where}")
            values.append(value)
        return np.array(values, dtype=float)

"""Split a UFL expression into Σ θ_q(μ) e_q, where no e_q holds a parameter.

Tensor algebra and derivatives are written out first, so that the rules here are about scalars only. An
expression is then split from its leaves up. A part without parameters is one term with the coefficient 1, a
part that is uniform in space is one coefficient, and every other part needs a rule in `_Splitter._operator`.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.corealg.traversal import traverse_unique_terminals, unique_post_traversal, unique_pre_traversal

from rbocp.discrete.affine import MAX_TERMS
from rbocp.errors import RbocpError
from rbocp.forms.definition import Parameter, box_of
from rbocp.forms.lowering import Expr, decided, shown, written_out
from rbocp.parameters.centring import centred
from rbocp.parameters.theta import Theta, add, apply, describe, multiply, power, split_number

# Σ θ_q(μ) e_q, as {θ_q: e_q}.
Terms = dict[Theta, Expr]

# Limits that keep a refusal quick: the products formed for one expression, and the length of one θ as text.
MAX_PRODUCTS = 40 * MAX_TERMS
MAX_THETA = 100_000
# What has more terms than this is taken point by point where possible, since each term is compiled.
FEW_TERMS = 100

# The operations of a coefficient, by the name of their class in UFL.
OPERATIONS = {
    "Sqrt": "sqrt", "Exp": "exp", "Ln": "log", "Sin": "sin", "Cos": "cos", "Tan": "tan", "Sinh": "sinh",
    "Cosh": "cosh", "Tanh": "tanh", "Asin": "asin", "Acos": "acos", "Atan": "atan", "Atan2": "atan2",
    "Erf": "erf", "Abs": "abs", "MinValue": "min", "MaxValue": "max", "Conditional": "if", "LT": "lt",
    "LE": "le", "GT": "gt", "GE": "ge", "EQ": "eq", "NE": "ne", "AndCondition": "and", "OrCondition": "or",
    "NotCondition": "not",
}  # fmt: skip


class Placeholder(ufl.Constant):
    """A coefficient θ(μ) that stands in an expression until it is separated out."""

    def __init__(self, mesh: Any, theta: Theta) -> None:
        super().__init__(mesh)
        self.theta = theta

    def __str__(self) -> str:
        return describe(self.theta)


class _Inseparable(Exception):
    """No rule splits the part of an expression that is this exception's argument."""


class _TooLarge(RbocpError):
    """An expression has too many terms, or takes too much work to separate."""


def scalar(value: Any, what: str) -> Expr:
    """Check a user's datum, and return it as a UFL scalar. Messages call it `what`."""
    if isinstance(value, np.ndarray | np.generic) and value.ndim == 0:
        value = value.item()
    if isinstance(value, int | float):
        return ufl.as_ufl(float(_finite(value, what)))
    if not isinstance(value, classes.Expr) or value.ufl_shape or value.ufl_free_indices:
        raise RbocpError(
            f"{what} must be a real number or a scalar UFL expression, such as a DOLFINx Function or a "
            f"formula in ufl.SpatialCoordinate; got {value!r:.80}"
        )
    if ufl.algorithms.extract_arguments(value):
        raise RbocpError(f"{what} cannot hold a trial or test function")
    return value


def coefficient(value: Any, what: str) -> Theta:
    """Check a user's datum that may depend on the parameters alone, and return it as a function of μ."""
    expression = scalar(value, what)
    theta = as_theta(checked_written_out(expression, what))
    if theta is None:
        raise RbocpError(f"{what} may depend on the parameters but not on x; got {shown(expression)}")
    return _finite(theta, what) if isinstance(theta, float) else theta


def separate(expression: Expr, what: str) -> Terms:
    """Return the terms of a scalar by their coefficient, or raise if it does not separate."""
    if not has_parameters(expression):
        return {} if isinstance(expression, classes.Zero) else {1.0: expression}
    try:
        return _Splitter().split(checked_written_out(expression, what))
    except _Inseparable as error:
        raise RbocpError(
            f"in {what}, the term {shown(error.args[0])} does not separate into a sum of "
            "(function of the parameters) * (function of x). It must in actuators, and in the gain and the "
            "weight of a control; rewrite it as such a sum, or give a gain g as acts_on=g * v"
        ) from None


def few_terms(expression: Expr, what: str) -> Terms | None:
    """Return the terms of a scalar as `separate` does, or None if it has more than FEW_TERMS or none."""
    if not has_parameters(expression):
        return separate(expression, what)
    try:
        return _Splitter(FEW_TERMS).split(checked_written_out(expression, what))
    except (_Inseparable, _TooLarge):
        return None


def has_parameters(expression: Expr) -> bool:
    """Tell whether an expression holds a parameter, or a placeholder for a coefficient."""
    return any(isinstance(node, Parameter | Placeholder) for node in traverse_unique_terminals(expression))


def as_theta(expression: Expr) -> Theta | None:
    """Return a written-out scalar as a function of μ, or None if it varies in space."""
    return _Splitter().survey(expression)


def as_expression(mesh: Any, theta: Theta) -> Expr:
    """Return a UFL scalar that stands for this coefficient."""
    return ufl.as_ufl(theta) if isinstance(theta, float) else Placeholder(mesh, theta)


def factored(expression: Expr) -> tuple[float, Expr]:
    """Return the leading number and the rest. Terms that differ by that number share a compiled kernel."""
    number = 1.0
    while isinstance(expression, classes.Product) and isinstance(
        expression.ufl_operands[0], classes.RealValue
    ):
        factor, expression = expression.ufl_operands
        number *= float(factor)
    if isinstance(expression, classes.RealValue):
        return number * float(expression), ufl.as_ufl(1.0)
    return number, expression


def check_count(count: int, limit: int = MAX_TERMS) -> None:
    """Raise if the number of terms, or another measure of a form's size, is above its limit."""
    if count > limit:
        raise _TooLarge(
            f"a form is too large to separate within the limit of {MAX_TERMS} terms; "
            "look for high powers or long products of sums that mix parameters and x"
        )


def _finite(number: float, what: str) -> float:
    """Return the number, or raise if it is NaN or infinite."""
    if not math.isfinite(number):
        raise RbocpError(f"{what} is {number}; NaN and infinity are not valid data")
    return number


def checked_written_out(expression: Expr, what: str) -> Expr:
    """Write out a user's scalar. UFL works out operations on numbers meanwhile, and that may fail."""
    try:
        return written_out(expression)
    except (ValueError, ArithmeticError) as error:
        raise RbocpError(f"cannot evaluate {what}: {error}") from error


class _Splitter:
    """Splits expressions into terms. It remembers each part, so that shared parts cost once."""

    def __init__(self, limit: int = MAX_TERMS) -> None:
        self._limit = limit  # of the terms of any part
        self._seen: set[Expr] = set()
        self._uniform: dict[Expr, Theta | None] = {}  # each part as a function of μ; None if it varies in x
        self._parametric: set[Expr] = set()  # the parts that hold a parameter
        self._terms: dict[Expr, Terms] = {}
        self._products = 0

    def survey(self, expression: Expr) -> Theta | None:
        """Find out which parts are uniform and which parametric, and return the whole as `as_theta` does."""
        if expression not in self._seen:
            for node in unique_post_traversal(expression, self._seen):
                self._uniform[node] = _node_as_theta(
                    node, [self._uniform[part] for part in node.ufl_operands]
                )
                check_count(len(repr(self._uniform[node])), MAX_THETA)
                if isinstance(node, Parameter | Placeholder) or self._parametric.intersection(
                    node.ufl_operands
                ):
                    self._parametric.add(node)
        return self._uniform[expression]

    def split(self, node: Expr) -> Terms:
        """Return the terms of a written-out scalar, or raise `_Inseparable`."""
        theta = self.survey(node)
        if node not in self._parametric:
            return _collect([(1.0, node)])
        if theta is not None:
            return _collect([(theta, 1.0)])
        if node not in self._terms:
            # A condition is true or false, and so has no terms.
            operands = node.ufl_operands[1:] if isinstance(node, classes.Conditional) else node.ufl_operands
            parts = [self.split(operand) for operand in operands]
            try:
                self._terms[node] = self._operator(node, parts)
            except _Inseparable:
                self._terms[node] = self._by_cases(node)
            check_count(len(self._terms[node]), self._limit)
        return self._terms[node]

    def _operator(self, node: Expr, parts: list[Terms]) -> Terms:
        """Return the terms of an operation from `parts`, which are those of its operands."""
        first = parts[0]
        match node:
            case classes.Sum():
                shorter, longer = sorted(parts, key=len)
                return _collect(shorter.items(), longer)
            case classes.Product() if min(map(len, parts)) > 1:
                return self._product(_centred(first, node), _centred(parts[1], node))
            case classes.Product():
                return self._product(*parts)
            case classes.Restricted():
                return _collect((theta, term(node.side())) for theta, term in first.items())
            case classes.Division():
                return self._product(first, self._power(parts[1], -1.0, node))
            case classes.Abs():
                theta, term = _as_product(first, node)
                return _collect([(apply("abs", theta), abs(term))])
            case classes.Exp():  # exp(θ + g) = exp θ exp g
                theta, g = _as_shift(first, node)
                return _collect([(apply("exp", theta), ufl.exp(g))])
            case classes.Sin():  # sin(θ + g) = cos θ sin g + sin θ cos g
                theta, g = _as_shift(first, node)
                return _collect([(apply("cos", theta), ufl.sin(g)), (apply("sin", theta), ufl.cos(g))])
            case classes.Cos():  # cos(θ + g) = cos θ cos g − sin θ sin g
                theta, g = _as_shift(first, node)
                return _collect([(apply("cos", theta), ufl.cos(g)), (apply("sin", theta), -ufl.sin(g))])
            case classes.Sqrt():
                return self._power(first, 0.5, node)
            case classes.Power() if isinstance(exponent := self._uniform[node.ufl_operands[1]], float):
                return self._power(first, exponent, node)
            case classes.Conditional() if node.ufl_operands[0] not in self._parametric:
                return _piecewise(node.ufl_operands[0], *parts)
            case classes.Conditional() if (test := self._uniform[node.ufl_operands[0]]) is not None:
                then = [(apply("if", test, theta, 0.0), term) for theta, term in first.items()]
                otherwise = [(apply("if", test, 0.0, theta), term) for theta, term in parts[1].items()]
                return _collect(then + otherwise)
        raise _Inseparable(node)

    def _by_cases(self, node: Expr) -> Terms:
        """Split a function of piecewise data piece by piece, such as 1/conditional(x[0] < 0.5, k, 1)."""
        parts = list(unique_pre_traversal(node))
        for part in parts[1:]:
            match part:
                case classes.Conditional(ufl_operands=(condition, *_)) if condition not in self._parametric:
                    self._spend(len(parts))
                    try:
                        cases = [self.split(decided(node, condition, holds)) for holds in (True, False)]
                        return _piecewise(condition, *cases)
                    except (_Inseparable, ValueError, ArithmeticError):
                        break
        raise _Inseparable(node)

    def _product(self, left: Terms, right: Terms) -> Terms:
        """Multiply out two sums: (Σ s · m a) (Σ t · n b) = Σ s t m n · a b, where m and n are numbers."""
        self._spend(len(left) * len(right))
        firsts = [(theta, *factored(term)) for theta, term in left.items()]
        seconds = [(theta, *factored(term)) for theta, term in right.items()]
        return _collect((multiply(s, t, m, n), a * b) for s, m, a in firsts for t, n, b in seconds)

    def _power(self, terms: Terms, exponent: float, node: Expr) -> Terms:
        """Raise a sum to a whole positive power by repeated squaring, or a single product to any power."""
        if exponent == 1 or (not terms and exponent > 0):
            return terms
        if exponent.is_integer() and exponent > 0 and len(terms) > 1:
            check_count(int(exponent))
            terms = _centred(terms, node)
            half = self._power(terms, exponent // 2, node)
            check_count(len(half), self._limit)
            square = self._product(half, half)
            return self._product(square, terms) if exponent % 2 else square
        theta, term = _as_product(terms, node)
        literal = int(exponent) if exponent.is_integer() else exponent
        return _collect([(power(theta, exponent), 1.0 / term if exponent == -1 else term**literal)])

    def _spend(self, products: int) -> None:
        """Count work towards `MAX_PRODUCTS`."""
        self._products += products
        check_count(self._products, MAX_PRODUCTS)


def _node_as_theta(node: Expr, operands: list[Any]) -> Theta | None:
    """Return one node as a function of μ, or None if it is no uniform scalar, given that for its operands."""
    match node:
        case Parameter():
            return ("parameter", node.name)
        case Placeholder():
            return node.theta
        case classes.Constant():
            return None if node.ufl_shape else float(node.value)
        case classes.RealValue() | classes.Zero():
            return None if node.ufl_shape or node.ufl_free_indices else float(node)
        case classes.Indexed(ufl_operands=(classes.Constant() as array, indices)):
            is_fixed = all(isinstance(index, classes.FixedIndex) for index in indices)
            return float(array.value[tuple(map(int, indices))]) if is_fixed else None
        case _ if None in operands:
            return None
        case classes.Sum():
            return add(*operands)
        case classes.Product():
            return multiply(*operands)
        case classes.Division():
            return multiply(operands[0], power(operands[1], -1.0))
        case classes.Power():
            return power(*operands)
        case classes.Restricted():
            return operands[0]
    operation = OPERATIONS.get(type(node).__name__)
    return apply(operation, *operands) if operation else None


def _collect(pairs: Iterable[tuple[Theta, Expr]], start: Terms | None = None) -> Terms:
    """Add pairs (θ, e) to the terms `start`. Those whose coefficients differ by a number become one term."""
    terms = dict(start or {})
    for theta, expression in pairs:
        number, monic = split_number(theta)
        factor, rest = factored(ufl.as_ufl(expression))
        number *= factor
        if number == 0 or isinstance(rest, classes.Zero):
            continue
        if monic in terms:
            old_number, old = factored(terms[monic])
            terms[monic] = number * (old + rest) if number == old_number else terms[monic] + number * rest
        else:
            terms[monic] = number * rest
            check_count(len(terms))
    return terms


def _centred(terms: Terms, node: Expr) -> Terms:
    """Rewrite the terms of a factor of `node`, so that multiplying them out cancels no offset.

    (T − T₀)⁴, with a field T and a parameter T₀ that are both near 300, would lose ten digits.
    """
    parameters = {leaf.name: leaf for leaf in traverse_unique_terminals(node) if isinstance(leaf, Parameter)}
    try:
        shares = centred(terms, box_of([parameters[name] for name in sorted(parameters)]))
    except RbocpError:  # A coefficient is that of a geometry map, or has no value on a part of the box.
        return terms
    if shares.keys() == terms.keys():
        return terms
    return _collect((theta, share * terms[old]) for theta, parts in shares.items() for old, share in parts)


def _as_product(terms: Terms, node: Expr) -> tuple[Theta, Expr]:
    """Return θ and g if the terms add up to θ(μ) g(x). Otherwise `node` is inseparable."""
    if len(terms) == 1:
        return next(iter(terms.items()))
    parts = {theta: factored(term) for theta, term in terms.items()}
    functions = {rest for _, rest in parts.values()}
    if len(functions) != 1:
        raise _Inseparable(node)
    return add(*(multiply(number, theta) for theta, (number, _) in parts.items())), functions.pop()


def _as_shift(terms: Terms, node: Expr) -> tuple[Theta, Expr]:
    """Return θ and g if the terms add up to θ(μ) + g(x). Otherwise `node` is inseparable."""
    numbers: dict[Theta, Any] = {theta: as_theta(term) for theta, term in terms.items() if theta != 1.0}
    if None in numbers.values():
        raise _Inseparable(node)
    return add(*map(multiply, numbers, numbers.values())), terms.get(1.0, classes.Zero())


def _piecewise(condition: Expr, then: Terms, otherwise: Terms) -> Terms:
    """Return the terms of a conditional whose condition holds no parameter."""
    return _collect(
        (theta, ufl.conditional(condition, then.get(theta, 0.0), otherwise.get(theta, 0.0)))
        for theta in then | otherwise
    )

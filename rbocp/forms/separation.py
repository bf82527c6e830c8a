"""Split a UFL expression into Σ θ_q(μ) e_q, where no e_q holds a parameter.

Tensor algebra and derivatives are written out first, so that the rules here are about scalars only.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.corealg.traversal import traverse_unique_terminals, unique_post_traversal, unique_pre_traversal

from rbocp.discrete.affine import MAX_TERMS
from rbocp.errors import RbocpError
from rbocp.forms.lowering import Expr, shown, written_out
from rbocp.parameters import theta as thetas
from rbocp.parameters.box import Box
from rbocp.parameters.centring import centred
from rbocp.parameters.theta import Theta

Terms = dict[Theta, Expr]

# Limits that keep a refusal quick: the products formed for one expression, and the length of one θ as text.
MAX_PRODUCTS = 40 * MAX_TERMS
MAX_THETA = 100_000

_NAMES = {
    "Sqrt": "sqrt", "Exp": "exp", "Ln": "log", "Sin": "sin", "Cos": "cos", "Tan": "tan", "Sinh": "sinh",
    "Cosh": "cosh", "Tanh": "tanh", "Asin": "asin", "Acos": "acos", "Atan": "atan", "Atan2": "atan2",
    "Erf": "erf", "Abs": "abs", "MinValue": "min", "MaxValue": "max", "Conditional": "if", "LT": "lt",
    "LE": "le", "GT": "gt", "GE": "ge", "EQ": "eq", "NE": "ne", "AndCondition": "and", "OrCondition": "or",
    "NotCondition": "not",
}  # fmt: skip


class Coefficient(ufl.Constant):
    """A θ that stands in an expression until it is separated out."""

    def __init__(self, domain: Any, theta: Theta) -> None:
        super().__init__(domain)
        self._theta = theta

    def __str__(self) -> str:
        return thetas.describe(self._theta)


def as_expression(domain: Any, theta: Theta) -> Expr:
    return ufl.as_ufl(theta) if isinstance(theta, float) else Coefficient(domain, theta)


def check_count(count: int, limit: int = MAX_TERMS) -> None:
    if count > limit:
        raise RbocpError(
            f"a form is too large to separate within the limit of {MAX_TERMS} terms; "
            "look for high powers or long products of sums that mix parameters and x"
        )


def scalar(value: Any, what: str) -> Expr:
    """A user's datum as a UFL scalar."""
    if isinstance(value, np.ndarray | np.generic) and value.ndim == 0:
        value = value.item()
    if isinstance(value, int | float):
        if not math.isfinite(value):
            raise RbocpError(f"{what} is {value}; NaN and infinity are not valid data")
        return ufl.as_ufl(float(value))
    if not isinstance(value, classes.Expr) or value.ufl_shape or value.ufl_free_indices:
        raise RbocpError(
            f"{what} must be a real number or a scalar UFL expression, such as a DOLFINx Function or a "
            f"formula in ufl.SpatialCoordinate; got {value!r:.80}"
        )
    if ufl.algorithms.extract_arguments(value):
        raise RbocpError(f"{what} cannot hold a trial or test function")
    return value


def has_parameters(expression: Expr) -> bool:
    return any(hasattr(node, "_theta") for node in traverse_unique_terminals(expression))


def coefficient(value: Any, what: str) -> Theta:
    """A datum that may depend on the parameters alone."""
    expression = scalar(value, what)
    theta = as_theta(_written_out(expression, what))
    if theta is None:
        raise RbocpError(f"{what} may depend on the parameters but not on x; got {shown(expression)}")
    if isinstance(theta, float) and not math.isfinite(theta):
        raise RbocpError(f"{what} is {theta}; NaN and infinity are not valid data")
    return theta


def as_theta(expression: Expr) -> Theta | None:
    """A written-out scalar as a function of μ, or None if it varies in space."""
    splitter = _Splitter()
    splitter.survey(expression)
    return splitter.uniform[expression]


def separate(expression: Expr, what: str) -> Terms:
    """The terms of a scalar, by their coefficient."""
    if not has_parameters(expression):
        return {} if isinstance(expression, classes.Zero) else {1.0: expression}
    try:
        return _Splitter().split(_written_out(expression, what))
    except _Inseparable as error:
        raise RbocpError(
            f"in {what}, the term {shown(error.args[0])} does not separate into a sum of "
            "(function of the parameters) * (function of x). Rewrite it as one, or approximate it by one"
        ) from None


def factored(expression: Expr) -> tuple[float, Expr]:
    """The leading number and the rest. Terms that differ by that number can share a compiled kernel."""
    number = 1.0
    while isinstance(expression, classes.Product) and isinstance(
        expression.ufl_operands[0], classes.RealValue
    ):
        number, expression = number * float(expression.ufl_operands[0]), expression.ufl_operands[1]
    if isinstance(expression, classes.RealValue):
        return number * float(expression), ufl.as_ufl(1.0)
    return number, expression


def _written_out(expression: Expr, what: str) -> Expr:
    try:
        return written_out(expression)
    except (ValueError, ArithmeticError) as error:
        raise RbocpError(f"cannot evaluate {what}: {error}") from error


class _Inseparable(Exception):
    pass


def _theta(node: Expr, arguments: list[Any]) -> Theta | None:
    """One node as a function of μ, given the same for its operands."""
    if hasattr(node, "_theta"):
        return node._theta
    if isinstance(node, classes.Constant | classes.Zero) and node.ufl_shape:
        return None
    if isinstance(node, classes.RealValue | classes.Zero):
        return None if node.ufl_free_indices else float(node)
    if isinstance(node, classes.Constant):
        return float(node.value)
    if isinstance(node, classes.Indexed):
        array, indices = node.ufl_operands
        if isinstance(array, classes.Constant) and all(isinstance(i, classes.FixedIndex) for i in indices):
            return float(array.value[tuple(int(i) for i in indices)])
    if None in arguments:
        return None
    match name := type(node).__name__:
        case "Sum":
            return thetas.add(*arguments)
        case "Product":
            return thetas.multiply(*arguments)
        case "Division":
            return thetas.multiply(arguments[0], thetas.power(arguments[1], -1.0))
        case "Power":
            return thetas.power(*arguments)
        case "PositiveRestricted" | "NegativeRestricted":
            return arguments[0]
    return thetas.apply(_NAMES[name], *arguments) if name in _NAMES else None


def _collect(pairs: Iterable[tuple[Theta, Expr]], start: Terms | None = None) -> Terms:
    terms = dict(start or {})
    for theta, expression in pairs:
        (number, monic), (factor, rest) = thetas.split_number(theta), factored(ufl.as_ufl(expression))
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
    """The terms of a factor of `node`, rewritten so that multiplying them out cancels no offset.

    (T − T₀)⁴, with a field T and a parameter T₀ that are both near 300, would lose ten digits.
    """
    leaves = traverse_unique_terminals(node)
    ranges = {leaf.name: leaf._range for leaf in leaves if hasattr(leaf, "_range")}
    try:
        shares = centred(terms, Box([ranges[name] for name in sorted(ranges)]))
    except RbocpError:  # A coefficient is that of a geometry map, or has no value on a part of the box.
        return terms
    if shares.keys() == terms.keys():
        return terms
    return _collect((theta, share * terms[old]) for theta, parts in shares.items() for old, share in parts)


def _single(terms: Terms, node: Expr) -> tuple[Theta, Expr]:
    """Terms that share their function of x, as one."""
    if len(terms) == 1:
        return next(iter(terms.items()))
    parts = {theta: factored(term) for theta, term in terms.items()}
    expressions = {rest for _, rest in parts.values()}
    if len(expressions) != 1:
        raise _Inseparable(node)
    return thetas.add(*(thetas.multiply(number, t) for t, (number, _) in parts.items())), expressions.pop()


def _shift(terms: Terms, node: Expr) -> tuple[Theta, Expr]:
    """Terms of the form θ(μ) + g(x), as θ and g."""
    numbers: dict[Theta, Any] = {theta: as_theta(term) for theta, term in terms.items() if theta != 1.0}
    if None in numbers.values():
        raise _Inseparable(node)
    return thetas.add(*map(thetas.multiply, numbers, numbers.values())), terms.get(1.0, classes.Zero())


def _choice(condition: Expr, then: Terms, otherwise: Terms) -> Terms:
    return _collect(
        (t, ufl.conditional(condition, then.get(t, 0.0), otherwise.get(t, 0.0))) for t in then | otherwise
    )


def _decided(expression: Expr, condition: Expr, branch: int) -> Expr:
    """With every conditional on this condition replaced by its operand `branch`."""
    new: dict[Expr, Expr] = {}
    for node in unique_post_traversal(expression):
        operands = [new[operand] for operand in node.ufl_operands]
        if isinstance(node, classes.Conditional) and node.ufl_operands[0] == condition:
            new[node] = operands[branch]
        else:
            new[node] = ufl.as_ufl(node._ufl_expr_reconstruct_(*operands)) if operands else node
    return new[expression]


class _Splitter:
    """Remembers each part of an expression, so that shared parts cost once."""

    def __init__(self) -> None:
        self.uniform: dict[Expr, Theta | None] = {}
        self.parametric: set[Expr] = set()
        self._seen: set[Expr] = set()
        self._terms: dict[Expr, Terms] = {}
        self._products = 0

    def survey(self, expression: Expr) -> None:
        if expression in self._seen:
            return
        for node in unique_post_traversal(expression, self._seen):
            theta = self.uniform[node] = _theta(node, [self.uniform[part] for part in node.ufl_operands])
            check_count(len(repr(theta)), MAX_THETA)
            if hasattr(node, "_theta") or not self.parametric.isdisjoint(node.ufl_operands):
                self.parametric.add(node)

    def _spend(self, products: int) -> None:
        self._products += products
        check_count(self._products, MAX_PRODUCTS)

    def split(self, node: Expr) -> Terms:
        self.survey(node)
        if node not in self.parametric:
            return _collect([(1.0, node)])
        if (theta := self.uniform[node]) is not None:
            return _collect([(theta, 1.0)])
        if node not in self._terms:
            operands = node.ufl_operands[isinstance(node, classes.Conditional) :]
            parts = [self.split(operand) for operand in operands]
            try:
                self._terms[node] = self._operator(node, parts)
            except _Inseparable:
                self._terms[node] = self._by_cases(node)
        return self._terms[node]

    def _by_cases(self, node: Expr) -> Terms:
        """A function of piecewise data separates piece by piece, as 1/conditional(x[0] < 0.5, k, 1) does."""
        parts = list(unique_pre_traversal(node))
        for part in parts[1:]:
            if isinstance(part, classes.Conditional) and part.ufl_operands[0] not in self.parametric:
                self._spend(len(parts))
                condition = part.ufl_operands[0]
                try:
                    return _choice(condition, *(self.split(_decided(node, condition, b)) for b in (1, 2)))
                except (_Inseparable, ValueError, ArithmeticError):
                    break
        raise _Inseparable(node)

    def _operator(self, node: Expr, parts: list[Terms]) -> Terms:
        first = parts[0]
        match node:
            case classes.Sum():
                shorter, longer = sorted(parts, key=len)
                return _collect(shorter.items(), longer)
            case classes.Product():
                if min(map(len, parts)) > 1:
                    parts = [_centred(terms, node) for terms in parts]
                return self._product(*parts)
            case classes.Restricted():
                return _collect((theta, term(node.side())) for theta, term in first.items())
            case classes.Division():
                return self._product(first, self._power(parts[1], -1.0, node))
            case classes.Abs():
                theta, term = _single(first, node)
                return _collect([(thetas.apply("abs", theta), abs(term))])
            case classes.Exp():
                theta, term = _shift(first, node)
                return _collect([(thetas.apply("exp", theta), ufl.exp(term))])
            case classes.Sin() | classes.Cos():
                theta, g = _shift(first, node)
                same, other = (
                    (ufl.sin(g), ufl.cos(g)) if isinstance(node, classes.Sin) else (ufl.cos(g), -ufl.sin(g))
                )
                return _collect([(thetas.apply("cos", theta), same), (thetas.apply("sin", theta), other)])
            case classes.Sqrt():
                return self._power(first, 0.5, node)
            case classes.Power() if isinstance(exponent := self.uniform[node.ufl_operands[1]], float):
                return self._power(first, exponent, node)
            case classes.Conditional() if node.ufl_operands[0] not in self.parametric:
                return _choice(node.ufl_operands[0], *parts)
            case classes.Conditional() if (test := self.uniform[node.ufl_operands[0]]) is not None:
                then = [(thetas.apply("if", test, t, 0.0), e) for t, e in first.items()]
                return _collect(then + [(thetas.apply("if", test, 0.0, t), e) for t, e in parts[1].items()])
        raise _Inseparable(node)

    def _product(self, left: Terms, right: Terms) -> Terms:
        self._spend(len(left) * len(right))
        firsts, seconds = ([(t, *factored(term)) for t, term in terms.items()] for terms in (left, right))
        return _collect((thetas.multiply(s, t, m, n), a * b) for s, m, a in firsts for t, n, b in seconds)

    def _power(self, terms: Terms, exponent: float, node: Expr) -> Terms:
        if exponent == 1 or (not terms and exponent > 0):
            return terms
        if exponent.is_integer() and exponent > 0 and len(terms) > 1:
            check_count(int(exponent))
            terms = _centred(terms, node)
            half = self._power(terms, exponent // 2, node)
            square = self._product(half, half)
            return self._product(square, terms) if exponent % 2 else square
        theta, term = _single(terms, node)
        if exponent == -1:
            return _collect([(thetas.power(theta, exponent), 1.0 / term)])
        return _collect(
            [(thetas.power(theta, exponent), term ** (int(exponent) if exponent.is_integer() else exponent))]
        )

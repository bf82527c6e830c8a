"""Multiply out an integrand into *monomials* c(x) · Dv · Dy, where D takes a value or a derivative."""

from typing import NamedTuple

import ufl
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from rbocp.forms.lowering import Expr, named_sides


class Operand(NamedTuple):
    """The value or a derivative of a component of the test or trial function, on one side of a facet."""

    side: str = "+"
    component: int = 0
    axes: tuple[int, ...] = ()  # of the derivative, sorted

    def of(self, argument: Expr, has_sides: bool) -> Expr:
        """Return it as an expression in a test or a trial function."""
        indices = (self.component,) * len(argument.ufl_shape) + self.axes
        for _ in self.axes:
            argument = classes.Grad(argument)
        operand = argument[indices] if indices else argument
        return operand(self.side) if has_sides else operand


# Per monomial, as sorted pairs of an argument's number and its operand, the factor c(x).
_Polynomial = dict[tuple[tuple[int, Operand], ...], Expr]


def expanded(expression: Expr) -> dict[tuple[Operand, ...], Expr]:
    """Return c(x) by its operands, with the test function's first.

    The expression is written out, is linear in each argument, and names sides only at its leaves.
    """
    polynomials: dict[Expr, _Polynomial] = {}  # of the parts that hold an argument
    for node in unique_post_traversal(expression):
        if isinstance(node, classes.Argument):
            polynomials[node] = {((node.number(), Operand()),): ufl.as_ufl(1.0)}
        elif any(part in polynomials for part in node.ufl_operands):
            parts = [polynomials.get(part, {(): part}) for part in node.ufl_operands]
            polynomials[node] = _operation(node, *parts)
    polynomial = polynomials.get(expression, {(): expression})
    return {tuple(operand for _, operand in key): polynomial[key] for key in sorted(polynomial)}


def collected(expression: Expr) -> Expr:
    """Return such an expression as the sum of its monomials, with each factor c in one piece."""
    arguments = sorted(ufl.algorithms.extract_arguments(expression), key=lambda argument: argument.number())
    has_sides = bool(named_sides(expression))
    total = ufl.as_ufl(0.0)
    for operands, factor in expanded(expression).items():
        product = ufl.as_ufl(1.0)
        for argument, operand in zip(arguments, operands, strict=True):
            product *= operand.of(argument, has_sides)
        total += factor * product
    return total


def _operation(node: Expr, first: _Polynomial, *others: _Polynomial) -> _Polynomial:
    """Return the monomials of an operation, from those of its operands."""
    match node:
        case classes.Grad():  # `Indexed` fills in the axes.
            return first
        case classes.Indexed():
            indices = [int(index) for index in node.ufl_operands[1]]
            component = indices.pop(0) if ufl.algorithms.extract_arguments(node)[0].ufl_shape else 0
            return _with(first, component=component, axes=tuple(sorted(indices)))
        case classes.Restricted():
            return _with(first, side=node.side())
        case classes.Sum():
            return {key: first.get(key, 0) + others[0].get(key, 0) for key in first | others[0]}
        case classes.Product():
            pairs = ((left, right) for left in first.items() for right in others[0].items())
            return {tuple(sorted(one + other)): a * b for (one, a), (other, b) in pairs}
        case classes.Division():
            return {key: factor / node.ufl_operands[1] for key, factor in first.items()}
    assert isinstance(node, classes.Conditional), f"{type(node).__name__} is not linear"
    then, otherwise = others
    return {
        key: ufl.conditional(node.ufl_operands[0], then.get(key, 0.0), otherwise.get(key, 0.0))
        for key in then | otherwise
        if key  # A branch without an argument is zero.
    }


def _with(polynomial: _Polynomial, **change: object) -> _Polynomial:
    """Return a polynomial with these fields changed in its operands."""
    return {
        tuple((number, operand._replace(**change)) for number, operand in key): factor  # type: ignore[arg-type]
        for key, factor in polynomial.items()
    }

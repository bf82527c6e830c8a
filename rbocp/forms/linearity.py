"""Check that a form is linear or bilinear, and say how it fails to be."""

from __future__ import annotations

from typing import Any

import ufl
from ufl import classes
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity
from ufl.corealg.traversal import unique_post_traversal

from rbocp.errors import RbocpError
from rbocp.forms.lowering import Expr, lowered, shown

_KINDS = {1: "a linear form, in a test function", 2: "a bilinear form, in a trial and a test function"}
_LINEAR_ONLY = "rbocp solves linear state equations only"


def is_zero(form: Any) -> bool:
    """An empty sum of forms is the number 0."""
    if isinstance(form, int | float):
        return form == 0
    if isinstance(form, ufl.Form):
        return all(isinstance(integral.integrand(), classes.Zero) for integral in form.integrals())
    return isinstance(form, ufl.ZeroBaseForm)


def check_form(form: Any, rank: int, what: str) -> None:
    """Raise unless `form` is linear (`rank` 1) or bilinear (2)."""
    expected = f"{what} must be {_KINDS[rank]}"
    if not isinstance(form, ufl.Form):
        raise RbocpError(f"{expected}, got {type(form).__name__}; is a measure such as dx missing?")
    for integral in form.integrals():
        integrand = integral.integrand()
        if isinstance(integrand, classes.Zero):  # UFL simplifies 0 * v to a zero without arguments.
            continue
        arguments = ufl.algorithms.extract_arguments(integrand)
        if (term := _nonlinear_part(integrand)) is not None:
            raise RbocpError(f"{what} is nonlinear: it has the term {shown(term)}. {_LINEAR_ONLY}")
        if sorted(argument.number() for argument in arguments) != list(range(rank)):
            advice = ""
            if rank == 2 and len(arguments) == 1 and ufl.algorithms.extract_coefficients(integrand):
                advice = f". If that is a nonlinear form with a Function as its unknown: {_LINEAR_ONLY}"
            raise RbocpError(f"{expected}, but has the term {shown(integrand)}{advice}")
        try:
            check_integrand_arity(lowered(integrand), arguments)
        except ArityMismatch:
            raise RbocpError(
                f"{expected}, but adds a term without {'one of them' if rank == 2 else 'it'} in "
                f"{shown(integrand)}; a term without the trial function belongs in f"
            ) from None


def _nonlinear_part(integrand: Expr) -> Expr | None:
    """The smallest part of an integrand that is nonlinear in the trial or the test function, if any."""
    arguments: dict[Expr, set[int]] = {}
    for node in unique_post_traversal(lowered(integrand)):
        held = [arguments[operand] for operand in node.ufl_operands]
        arguments[node] = {node.number()} if isinstance(node, classes.Argument) else set().union(*held)
        if isinstance(node, classes.Product):
            nonlinear = held[0] & held[1]
        elif isinstance(node, classes.Division):
            nonlinear = held[1]
        else:
            nonlinear = arguments[node] if isinstance(node, _NONLINEAR) else set()
        if nonlinear:
            return node
    return None


_NONLINEAR = (
    classes.Power,
    classes.Abs,
    classes.MathFunction,
    classes.Atan2,
    classes.BesselFunction,
    classes.MinValue,
    classes.MaxValue,
    classes.Condition,
)

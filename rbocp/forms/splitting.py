"""Split an integrand into the terms that separate, and those with a coefficient g(x, μ) that does not.

Each largest part that holds no trial or test function and does not separate is set aside, and a placeholder
takes its place. That counts as a parameter, whose name is its number. The rest then separates as usual.
"""

from typing import Any, NamedTuple

import ufl
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from rbocp.forms.lowering import Expr, rewritten, sides_at_leaves
from rbocp.forms.monomials import collected
from rbocp.forms.separation import (
    FEW_TERMS,
    Placeholder,
    Terms,
    checked_written_out,
    few_terms,
    has_parameters,
    separate,
)
from rbocp.parameters.theta import parameters_in


class Split(NamedTuple):
    """An integrand as Σ coefficient · expression, where no expression holds a parameter."""

    separable: Terms
    others: Terms  # their coefficients hold the placeholders of `parts`
    parts: list[Expr]


def split(mesh: Any, integrand: Expr, what: str) -> Split:
    """Return the terms of any integrand that is linear in its trial and test functions."""
    if (terms := few_terms(integrand, what)) is not None:
        return Split(terms, {}, [])
    expression = checked_written_out(sides_at_leaves(integrand), what)
    replaced, parts = _set_aside(mesh, expression, what, FEW_TERMS)
    if (terms := few_terms(replaced, what)) is None:
        # Parts with few terms each may still add up or multiply out to many.
        replaced, parts = _set_aside(mesh, collected(expression), what, 1)
        terms = separate(replaced, what)
    others = {theta: term for theta, term in terms.items() if parameters_in(theta) & set(range(len(parts)))}
    return Split({theta: term for theta, term in terms.items() if theta not in others}, others, parts)


def _set_aside(mesh: Any, expression: Expr, what: str, most: int) -> tuple[Expr, list[Expr]]:
    """Return a written-out integrand with placeholders, and their parts. Those with `most` terms may stay."""
    with_arguments: set[Expr] = set()
    for node in unique_post_traversal(expression):
        if isinstance(node, classes.Argument) or with_arguments.intersection(node.ufl_operands):
            with_arguments.add(node)
    parts: list[Expr] = []

    def stays(node: Expr) -> bool:
        terms = few_terms(node, what)
        return terms is not None and len(terms) <= most

    def replacement(node: Expr) -> Expr | None:
        if node in with_arguments:
            return None
        is_condition = isinstance(node, classes.Condition)
        part = ufl.conditional(node, 1.0, 0.0) if is_condition else node
        if not has_parameters(node) or stays(part):
            return node
        parts.append(part)
        placeholder = Placeholder(mesh, ("parameter", len(parts) - 1))
        return ufl.ne(placeholder, 0.0) if is_condition else placeholder

    return rewritten(expression, replacement), parts

"""Split an integrand into the terms that separate, and those with a coefficient g(x, μ) that does not.

Each largest part that holds no trial or test function and does not separate is set aside, and a placeholder
takes its place. That counts as a parameter, whose name is its number. The rest then separates as usual.
"""

from typing import Any, NamedTuple

import ufl
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from rbocp.forms.lowering import Expr, rewritten, sides_at_leaves
from rbocp.forms.separation import (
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
    replaced, parts = _set_aside(mesh, expression, what, all_that_vary=False)
    terms = few_terms(replaced, what)
    if terms is None:
        # Parts with few terms each may still multiply out to many.
        coarser, more_parts = _set_aside(mesh, expression, what, all_that_vary=True)
        if (terms := few_terms(coarser, what)) is not None:
            parts = more_parts
        else:
            terms = separate(replaced, what)
    others = {theta: term for theta, term in terms.items() if parameters_in(theta) & set(range(len(parts)))}
    return Split({theta: term for theta, term in terms.items() if theta not in others}, others, parts)


def _set_aside(mesh: Any, expression: Expr, what: str, all_that_vary: bool) -> tuple[Expr, list[Expr]]:
    """Return a written-out integrand with placeholders, and the parts that they stand for."""
    with_arguments: set[Expr] = set()
    for node in unique_post_traversal(expression):
        if isinstance(node, classes.Argument) or with_arguments.intersection(node.ufl_operands):
            with_arguments.add(node)
    parts: list[Expr] = []

    def stays(node: Expr) -> bool:
        terms = few_terms(node, what)
        return terms is not None and (len(terms) < 2 or not all_that_vary)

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

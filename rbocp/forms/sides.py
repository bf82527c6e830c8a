"""Data on inner facets, where an expression may read the cell on either side."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from rbocp.errors import RbocpError
from rbocp.forms.lowering import Expr, lowered, rewritten, shown, written_out
from rbocp.forms.separation import Coefficient, as_theta
from rbocp.parameters.theta import evaluator

SIDES = "+-"


def on_side(expression: Expr, side: str) -> Expr:
    """The expression with all data that name no side read from this one. x is the same on both."""

    def restricted(node: Expr) -> Expr | None:
        if isinstance(node, classes.Restricted | classes.SpatialCoordinate):
            return node
        if isinstance(node, classes.Grad | classes.Coefficient | classes.GeometricQuantity):
            return node(side)
        return None

    return rewritten(lowered(expression), restricted)


def named_sides(expression: Expr) -> set[str]:
    return {node.side() for node in unique_post_traversal(expression) if isinstance(node, classes.Restricted)}


def without_sides(expression: Expr) -> Expr:
    """For an expression that reads one side only."""
    return rewritten(
        expression, lambda node: node.ufl_operands[0] if isinstance(node, classes.Restricted) else None
    )


def evaluate_across(
    expression: Expr, default: str, evaluate: Callable[[Expr, str], np.ndarray], mesh: object, what: str
) -> np.ndarray:
    """The values of an expression that may read both sides. Data that name none read the side `default`.

    DOLFINx evaluates an expression in one cell at a time. So `evaluate(part, side)` gets each largest part
    that reads one side, and the operations above those parts are done here.
    """
    root = written_out(expression)
    sides: dict[Expr, set[str]] = {}
    for node in unique_post_traversal(root):
        if isinstance(node, classes.Restricted):
            sides[node] = {node.side()}
        elif isinstance(node, classes.Coefficient | classes.GeometricQuantity):
            sides[node] = {default}
        else:
            sides[node] = set().union(*(sides[operand] for operand in node.ufl_operands))
    if len(sides[root]) < 2:
        return evaluate(without_sides(root), next(iter(sides[root]), default))

    columns: dict[str, np.ndarray] = {}

    def as_variable(node: Expr) -> Expr | None:
        if len(sides[node]) != 1 or isinstance(node, classes.Condition):
            return None
        name = f"part {len(columns)}"
        columns[name] = evaluate(without_sides(node), *sides[node])
        return Coefficient(mesh, ("parameter", name))

    formula = as_theta(rewritten(root, as_variable))
    if formula is None:
        raise RbocpError(f"cannot evaluate {what} from both sides of a facet: {shown(expression)}")
    function = evaluator(formula, list(columns))

    def value(point: list[float]) -> float:
        try:
            return function(point)
        except (ValueError, ArithmeticError):
            return math.nan

    table = np.stack(list(columns.values()), axis=-1)
    values = [value(point) for point in table.reshape(-1, len(columns)).tolist()]
    return np.array(values, dtype=float).reshape(table.shape[:-1])

"""Rewrite UFL expressions: into scalar operations, onto one side of a facet, or by any other rule.

The parts of an expression may be shared, so a walk that visits a part twice can take exponential time.
"""

from collections.abc import Callable

import ufl
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.classes import Expr
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import unique_post_traversal


def lowered(expression: Expr) -> Expr:
    """Return the expression in index notation, with gradients on trial, test and other functions only."""
    return apply_derivatives(remove_complex_nodes(apply_algebra_lowering(expression)))


def written_out(expression: Expr) -> Expr:
    """Return a scalar with its tensor algebra written out, so that it has no indices but fixed ones.

    Unlike UFL's `expand_indices`, this visits shared parts once.
    """
    known: dict[tuple, Expr] = {}

    def entry(node: Expr, component: tuple[int, ...], bound: dict[int, int]) -> Expr:
        """Return one component of a node. `bound` has the value of each free index, by its count."""
        key = id(node), component, tuple(bound[index] for index in node.ufl_free_indices)
        if key not in known:
            known[key] = build(node, component, bound)
        return known[key]

    def build(node: Expr, component: tuple[int, ...], bound: dict[int, int]) -> Expr:
        """Work out an `entry` that is not yet known."""
        operands = node.ufl_operands
        match node:
            case classes.Zero():
                return classes.Zero()
            case classes.Terminal() | classes.Grad():
                return node[component] if component else node
            case classes.Variable():
                return entry(operands[0], component, bound)
            case classes.Indexed():
                fixed = (
                    int(i) if isinstance(i, classes.FixedIndex) else bound[i.count()] for i in operands[1]
                )
                return entry(operands[0], tuple(fixed), bound)
            case classes.ComponentTensor():
                more = {i.count(): value for i, value in zip(operands[1], component, strict=True)}
                return entry(operands[0], (), bound | more)
            case classes.IndexSum():
                index = node.index().count()
                return sum(entry(operands[0], component, bound | {index: i}) for i in range(node.dimension()))
            case classes.ListTensor():
                return entry(operands[component[0]], component[1:], bound)
        parts = [entry(operand, component if operand.ufl_shape else (), bound) for operand in operands]
        return ufl.as_ufl(node._ufl_expr_reconstruct_(*parts))

    # The ids in the keys stay unique, because this call holds on to the whole lowered expression.
    return entry(lowered(expression), (), {})


def rewritten(expression: Expr, rule: Callable[[Expr], Expr | None]) -> Expr:
    """Return the expression with each largest part replaced for which `rule` returns something."""
    known: dict[Expr, Expr] = {}

    def visit(node: Expr) -> Expr:
        if node not in known:
            new = rule(node)
            known[node] = _rebuilt(node, [visit(part) for part in node.ufl_operands]) if new is None else new
        return known[node]

    return visit(expression)


def decided(expression: Expr, condition: Expr, holds: bool) -> Expr:
    """Return the expression as it is where `condition` holds, or where it does not.

    Conditionals on it may be nested, so this works from the leaves up, and `rewritten` would not do.
    """

    def decide(node: Expr, *operands: Expr) -> Expr:
        if isinstance(node, classes.Conditional) and node.ufl_operands[0] == condition:
            return operands[1] if holds else operands[2]
        return _rebuilt(node, list(operands))

    return map_expr_dag(decide, expression, compress=False)


def _rebuilt(node: Expr, operands: list[Expr]) -> Expr:
    """Return the node's operation on other operands, or the node itself if they are its own."""
    unchanged = all(new is old for new, old in zip(operands, node.ufl_operands, strict=True))
    return node if unchanged else ufl.as_ufl(node._ufl_expr_reconstruct_(*operands))


def on_side(expression: Expr, side: str | None) -> Expr:
    """Return the expression with all data that name no side of a facet read from `side`, "+" or "-".

    x is the same on both sides. Away from inner facets `side` is None, and nothing changes.
    """

    def restricted(node: Expr) -> Expr | None:
        match node:
            case classes.Restricted() | classes.SpatialCoordinate():
                return node
            case classes.Grad() | classes.FormArgument() | classes.GeometricQuantity():
                return node(side)
        return None

    return expression if side is None else rewritten(lowered(expression), restricted)


def sides_at_leaves(expression: Expr) -> Expr:
    """Return the expression with the side of a facet named only on functions, gradients and geometry."""
    if not named_sides(expression):
        return expression

    def pushed(node: Expr) -> Expr | None:
        return on_side(node.ufl_operands[0], node.side()) if isinstance(node, classes.Restricted) else None

    return rewritten(lowered(expression), pushed)


def sides_read(expression: Expr, default: str) -> dict[Expr, set[str]]:
    """Return the sides of a facet that each part reads. Data that name no side read `default`."""
    sides: dict[Expr, set[str]] = {}
    for node in unique_post_traversal(expression):
        match node:
            case classes.Restricted():
                sides[node] = {node.side()}
            case classes.Coefficient() | classes.GeometricQuantity():
                sides[node] = {default}
            case _:
                sides[node] = set().union(*(sides[operand] for operand in node.ufl_operands))
    return sides


def named_sides(expression: Expr) -> set[str]:
    """Return the sides of a facet that the expression reads by name, as ``g("+")`` and ``avg(g)`` do."""
    return {node.side() for node in unique_post_traversal(expression) if isinstance(node, classes.Restricted)}


def without_sides(expression: Expr) -> Expr:
    """Return an expression that reads one side only, as an ordinary expression in the cell on that side."""
    return rewritten(
        expression, lambda node: node.ufl_operands[0] if isinstance(node, classes.Restricted) else None
    )


def shown(expression: Expr) -> str:
    """Return a short text for a message. The whole text can be exponentially long."""
    if map_expr_dag(lambda node, *sizes: 1 + sum(sizes), expression, compress=False) >= 1000:
        return f"{type(expression).__name__}(...)"
    text = str(expression)
    for node in reversed(list(unique_post_traversal(expression))):
        match node:
            # UFL prints a / (b * c) without its brackets.
            case classes.Division(ufl_operands=(_, classes.Product() | classes.Division() as below)):
                text = text.replace(str(node), str(node).replace(f" / {below}", f" / ({below})"))
    return text[:300]

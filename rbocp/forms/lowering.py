"""Write out UFL's tensor algebra, derivatives and index notation, so that only scalar operations are left."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import ufl
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.corealg.traversal import unique_post_traversal

Expr = Any


def lowered(expression: Expr) -> Expr:
    """In index notation, with gradients on trial, test and coefficient functions only."""
    return apply_derivatives(remove_complex_nodes(apply_algebra_lowering(expression)))


def rewritten(expression: Expr, rule: Callable[[Expr], Expr | None]) -> Expr:
    """The expression with each largest part replaced for which `rule` returns something."""
    known: dict[Expr, Expr] = {}

    def visit(node: Expr) -> Expr:
        if node not in known:
            new = rule(node)
            if new is None:
                operands = [visit(operand) for operand in node.ufl_operands]
                unchanged = all(a is b for a, b in zip(operands, node.ufl_operands, strict=True))
                new = node if unchanged else ufl.as_ufl(node._ufl_expr_reconstruct_(*operands))
            known[node] = new
        return known[node]

    return visit(expression)


def written_out(expression: Expr) -> Expr:
    """A scalar with no indices but fixed ones. Unlike UFL's `expand_indices`, it visits shared parts once."""
    known: dict[tuple[Any, ...], Expr] = {}

    def entry(node: Expr, component: tuple[int, ...], bound: dict[int, int]) -> Expr:
        key = id(node), component, tuple(bound[index] for index in node.ufl_free_indices)
        if key not in known:
            known[key] = build(node, component, bound)
        return known[key]

    def build(node: Expr, component: tuple[int, ...], bound: dict[int, int]) -> Expr:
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

    # The keys are ids, so the lowered expression must outlive them.
    root = lowered(expression)
    return entry(root, (), {})


def shown(expression: Expr) -> str:
    """For a message. The text of an expression with shared parts can be exponentially long."""
    sizes: dict[Expr, int] = {}
    for node in unique_post_traversal(expression):
        sizes[node] = 1 + sum(sizes[operand] for operand in node.ufl_operands)
    if sizes[expression] >= 1000:
        return f"{type(expression).__name__}(...)"
    text = str(expression)
    for node in reversed(sizes):
        # UFL prints a / (b * c) without its brackets.
        if isinstance(node, classes.Division) and isinstance(
            node.ufl_operands[1], classes.Product | classes.Division
        ):
            below = node.ufl_operands[1]
            text = text.replace(str(node), str(node).replace(f" / {below}", f" / ({below})"))
    return text[:300]

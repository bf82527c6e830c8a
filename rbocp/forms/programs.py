"""Translate a UFL scalar that does not separate into the steps of a `Formula`.

Its *leaves* are its largest parts without parameters. DOLFINx evaluates those once, at the formula's points.
"""

from collections.abc import Sequence
from textwrap import shorten
from typing import NamedTuple, Self

import numpy as np
import ufl
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from rbocp.errors import RbocpError
from rbocp.forms.definition import Parameter
from rbocp.forms.lowering import Expr, shown, sides_at_leaves, sides_read
from rbocp.forms.separation import OPERATIONS, Placeholder, as_theta, checked_written_out
from rbocp.parameters.theta import Theta, ThetaTable
from rbocp.pointwise.formula import MAX_STEPS, Formula, Step

_OPERATIONS = OPERATIONS | {
    "Sum": "add", "Product": "mul", "Power": "pow",
    "BesselJ": "jv", "BesselY": "yv", "BesselI": "iv", "BesselK": "kv",
}  # fmt: skip


class Leaf(NamedTuple):
    """A part without parameters, which reads one side of a facet at most."""

    expression: Expr
    side: str
    in_condition: bool  # whether a condition that holds parameters compares it


class Program:
    """The steps for a coefficient θ, in which the parameter named i stands for the written-out `parts[i]`."""

    def __init__(self, theta: Theta, parts: Sequence[Expr], what: str) -> None:
        self.what = what
        self.names: list[str] = []
        self.leaves: list[Leaf] = []
        self._parts = parts
        self._used: list[Expr] = []
        self._steps: dict[Step, int] = {}
        self._places: dict[tuple[Expr, bool], int] = {}
        self._sides = {node: sides for part in parts for node, sides in sides_read(part, "+").items()}
        self._parametric: set[Expr] = set()
        for node in (node for part in parts for node in unique_post_traversal(part)):
            if isinstance(node, Parameter | Placeholder) or self._parametric.intersection(node.ufl_operands):
                self._parametric.add(node)
        self._of_theta(theta)
        if len(self._steps) > MAX_STEPS:
            raise RbocpError(f"a term in {what} has more than the limit of {MAX_STEPS:,} operations")

    @classmethod
    def of(cls, expression: Expr, what: str) -> Self:
        """Return the program for any UFL scalar."""
        return cls(("parameter", 0), [checked_written_out(sides_at_leaves(expression), what)], what)

    @property
    def label(self) -> str:
        """What messages call it."""
        return f"in {self.what}, the coefficient {shorten(shown(self._used[0]), 120, placeholder=' ...')}"

    def formula(self, data: np.ndarray) -> Formula:
        """Return the formula, given the values of the leaves as [leaf, point]."""
        return Formula(tuple(self._steps), tuple(self.names), np.ascontiguousarray(data))

    def thetas(self, table: ThetaTable) -> np.ndarray:
        """Return the indices of its parameters in a table, which takes in those that are new."""
        return table.indices([("parameter", name) for name in self.names])

    def _step(self, *step: object) -> int:
        """Return the place of a step, which is added if it is new."""
        return self._steps.setdefault(step, len(self._steps))

    def _of_theta(self, theta: Theta) -> int:
        """Add the steps for a coefficient, and return the place of its value."""
        if isinstance(theta, float):
            return self._step("number", theta)
        operation, *arguments = theta
        if operation != "parameter":
            places = [self._of_theta(argument) for argument in arguments]
            while operation in ("add", "mul") and len(places) > 2:
                places = [self._step(operation, *places[:2]), *places[2:]]
            return self._step(operation, *places)
        if isinstance(arguments[0], int):
            self._used.append(self._parts[arguments[0]])
            return self._of_node(self._used[-1], False)
        if arguments[0] not in self.names:
            self.names.append(arguments[0])
        return self._step("parameter", self.names.index(arguments[0]))

    def _of_node(self, node: Expr, in_condition: bool) -> int:
        """Add the steps for a part of an expression, unless they are there, and return its place."""
        if (node, in_condition) not in self._places:
            self._places[node, in_condition] = self._translated(node, in_condition)
        return self._places[node, in_condition]

    def _translated(self, node: Expr, in_condition: bool) -> int:
        """Do `_of_node` for a new part."""
        if node not in self._parametric and len(self._sides[node]) < 2:
            side = next(iter(self._sides[node]), "+")
            if isinstance(node, classes.Condition):
                return self._leaf(Leaf(ufl.conditional(node, 1.0, 0.0), side, False))
            return self._leaf(Leaf(node, side, in_condition))
        if isinstance(node, Parameter):
            return self._of_theta(("parameter", node.name))
        if isinstance(node, Placeholder):
            return self._of_theta(node.theta)
        in_condition |= isinstance(node, classes.Condition)
        places = [self._of_node(operand, in_condition) for operand in node.ufl_operands]
        if isinstance(node, classes.Division):
            return self._step("mul", places[0], self._step("pow", places[1], self._step("number", -1.0)))
        if type(node).__name__ not in _OPERATIONS:
            raise RbocpError(f"in {self.what}, {shown(node)} applies {type(node).__name__} to a parameter")
        return self._step(_OPERATIONS[type(node).__name__], *places)

    def _leaf(self, leaf: Leaf) -> int:
        """Add the step that reads a leaf, or the number that it is."""
        if isinstance(number := as_theta(leaf.expression), float):
            return self._step("number", number)
        self.leaves.append(leaf)
        return self._step("data", len(self.leaves) - 1)

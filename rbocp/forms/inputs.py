"""Check the numbers and functions in a user's input, before ranks that differ in them could part ways."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.corealg.traversal import traverse_unique_terminals

from rbocp.errors import RbocpError
from rbocp.mesh.ghosts import current_ghosts
from rbocp.parallel import collective, from_all

# The fields of a control in which infinity means that there is no limit.
_LIMITS = tuple(f"`{name}` in" for name in ("lower", "upper", "radius", "budget"))


def check_inputs(mesh: Any, inputs: Mapping[str, Any]) -> None:
    """`inputs` are the arguments of `Problem`, by name. Collective."""
    with collective(mesh.comm):
        mine = {
            name: sorted(x for leaf, what in _leaves(item, f"`{name}`") for x in _numbers(mesh, leaf, what))
            for name, item in inputs.items()
        }
    first, *others = from_all(mesh.comm, mine)
    for name in inputs:
        if any(other[name] != first[name] for other in others):
            raise RbocpError(
                f"the numbers in `{name}` differ between the MPI ranks; a value computed from one rank's "
                "part of the mesh needs comm.allreduce"
            )


def fresh_ghosts(mesh: Any, inputs: Mapping[str, Any]) -> AbstractContextManager[None]:
    """Within the block, the ghost values of all Functions in `inputs` are their owners'. Collective."""
    leaves = _leaves(list(inputs.values()), "")
    found = {leaf.count(): leaf for leaf, _ in leaves if isinstance(leaf, fem.Function)}
    if len(set(from_all(mesh.comm, len(found)))) > 1:
        raise RbocpError("the MPI ranks give different Functions; write the same problem on every rank")
    return current_ghosts([found[count] for count in sorted(found)])


def _leaves(item: Any, what: str) -> Iterator[tuple[Any, str]]:
    """The Python numbers and UFL terminals in an input, each with the name of its place."""
    if isinstance(item, ufl.Form):
        yield from _leaves([integral.integrand() for integral in item.integrals()], what)
    elif isinstance(item, classes.Expr):
        yield from ((node, what) for node in traverse_unique_terminals(item))
    elif isinstance(item, fem.DirichletBC):
        yield from _leaves(getattr(item, "expression", None), what)
    elif is_dataclass(item):
        for field in fields(item):
            yield from _leaves(getattr(item, field.name), f"`{field.name}` in {what}")
    elif isinstance(item, np.ndarray | np.generic):
        yield from _leaves(item.ravel().tolist(), what)
    elif isinstance(item, list | tuple):
        for entry in item:
            yield from _leaves(entry, what)
    elif isinstance(item, int | float):
        yield item, what


def _numbers(mesh: Any, leaf: Any, what: str) -> Iterator[float]:
    """Check a leaf, and give the numbers that it holds."""
    if isinstance(leaf, int | float):
        if math.isnan(leaf):
            raise RbocpError(f"{what} is nan; NaN is not valid data")
        yield leaf
    elif hasattr(leaf, "_theta"):
        return
    elif isinstance(leaf, classes.ComplexValue | classes.RealValue | classes.Constant):
        values = np.ravel(leaf.value() if isinstance(leaf, classes.ScalarValue) else _value(leaf, what))
        if np.iscomplexobj(values):
            raise RbocpError(f"{what} holds the complex number {values[0]}; rbocp solves real problems")
        for value in values.tolist():
            if math.isnan(value) or (math.isinf(value) and not what.startswith(_LIMITS)):
                raise RbocpError(
                    f"{what} holds {value}; NaN and infinity are not valid data. If this is the `value` of "
                    "a Parameter, give the Parameter itself"
                )
            yield value
    elif isinstance(leaf, classes.FormArgument | classes.GeometricQuantity):
        if ufl.domain.extract_unique_domain(leaf) != mesh.ufl_domain():
            raise RbocpError(f"{what} holds {leaf}, which lives on another mesh than the problem")
        if isinstance(leaf, classes.Coefficient) and not isinstance(leaf, fem.Function):
            raise RbocpError(f"{what} holds a ufl.Coefficient, which has no values; use a DOLFINx Function")


def _value(constant: Any, what: str) -> np.ndarray:
    if not isinstance(constant, fem.Constant):
        raise RbocpError(f"{what} holds a ufl.Constant, which has no value; use fem.Constant or a Parameter")
    return constant.value

"""Check the arguments of `Problem` before they are translated: the forms and the numbers."""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import fields, is_dataclass
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity
from ufl.corealg.traversal import traverse_unique_terminals, unique_post_traversal

from rbocp.errors import RbocpError
from rbocp.forms.definition import AffineMap, Constants, Observation, Parameter, box_of
from rbocp.forms.lowering import Expr, lowered, shown, written_out
from rbocp.mesh.ghosts import current_ghosts
from rbocp.parallel import collective, from_all

_KINDS = {1: "a linear form, in a test function", 2: "a bilinear form, in a trial and a test function"}
_LINEAR_ONLY = "rbocp solves linear state equations only"
# The operations that are linear in none of their operands.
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
# The fields of a control in which infinity means that there is no limit, as `_leaves` names them.
_LIMITS = tuple(f"`{name}` in" for name in ("lower", "upper", "radius", "budget"))


class Inputs(NamedTuple):
    """The arguments of `Problem`. Where it takes one item or several, this has a list."""

    a: ufl.Form
    f: ufl.Form | None
    bcs: list[fem.DirichletBC]
    control: list[Any]  # of the classes in `channels.BUILDERS`
    observation: list[Observation]
    alpha: Any
    inner_product: ufl.Form | None
    geometry: list[AffineMap]
    constants: Constants | None
    parameters: list[Parameter]
    outputs: dict[str, Any]


def is_zero(form: ufl.Form | float) -> bool:
    """Tell whether a form is zero as it is written. An empty sum of forms is the number 0."""
    if isinstance(form, ufl.Form):
        return all(isinstance(integral.integrand(), classes.Zero) for integral in form.integrals())
    return form == 0 if isinstance(form, int | float) else isinstance(form, ufl.ZeroBaseForm)


def check_form(form: ufl.Form, rank: int, what: str, first: int = 0) -> None:
    """Raise unless `form` is linear (`rank` 1) or bilinear (2), in arguments numbered from `first`."""
    expected = f"{what} must be {_KINDS[rank]}"
    if not isinstance(form, ufl.Form):
        raise RbocpError(f"{expected}, got {type(form).__name__}; is a measure such as dx missing?")
    for integral in form.integrals():
        integrand = integral.integrand()
        if isinstance(integrand, classes.Zero):  # UFL simplifies 0 * v to a zero without arguments.
            continue
        arguments = ufl.algorithms.extract_arguments(integrand)
        _check_operations(integrand, what)
        if sorted(argument.number() for argument in arguments) != list(range(first, first + rank)):
            suspect = rank == 2 and len(arguments) == 1 and ufl.algorithms.extract_coefficients(integrand)
            advice = f". If that is a nonlinear form with a Function as its unknown: {_LINEAR_ONLY}"
            raise RbocpError(f"{expected}, but has the term {shown(integrand)}{advice if suspect else ''}")
        try:
            check_integrand_arity(lowered(integrand), arguments)
        except ArityMismatch:
            raise RbocpError(
                f"{expected}, but adds a term without {'one of them' if rank == 2 else 'it'} in "
                f"{shown(integrand)}; a term without the trial function belongs in f"
            ) from None


def check_linear(expression: Expr, what: str) -> None:
    """Raise unless a scalar that holds at most one trial or test function is linear in it."""
    _check_operations(expression, what, "It must be linear in the trial or test function")
    try:
        check_integrand_arity(lowered(expression), ufl.algorithms.extract_arguments(lowered(expression)))
    except ArityMismatch:
        is_linear = False
    else:
        is_linear = bool(ufl.algorithms.extract_arguments(lowered(expression)))
    if not is_linear and not isinstance(written_out(expression), classes.Zero):
        raise RbocpError(
            f"{what} is not linear: {shown(expression)} has a term without the trial or test function. "
            "Such a term belongs in the target of an observation"
        )


def _check_operations(integrand: Expr, what: str, advice: str = _LINEAR_ONLY) -> None:
    """Raise at the smallest part of an integrand that is nonlinear in the trial or the test function."""
    arguments: dict[Expr, set[int]] = {}  # per part, whether it holds the test (0) and the trial function (1)
    for node in unique_post_traversal(lowered(integrand)):
        held = [arguments[operand] for operand in node.ufl_operands]
        arguments[node] = {node.number()} if isinstance(node, classes.Argument) else set().union(*held)
        if (
            (isinstance(node, classes.Product) and held[0] & held[1])
            or (isinstance(node, classes.Division) and held[1])
            or (isinstance(node, _NONLINEAR) and arguments[node])
        ):
            raise RbocpError(f"{what} is nonlinear: it has the term {shown(node)}. {advice}")


def check_numbers(mesh: Any, inputs: Inputs) -> None:
    """Raise unless all numbers are valid and the same on all ranks, and data live on `mesh`.

    This is collective, and comes before ranks that differ in their numbers could part ways.
    """
    items = inputs._asdict() | {"parameters": box_of(inputs.parameters).sides}
    with collective(mesh.comm):
        mine = {
            name: sorted(x for leaf, what in _leaves(item, f"`{name}`") for x in _numbers(mesh, leaf, what))
            for name, item in items.items()
        }
    first, *others = from_all(mesh.comm, mine)
    for name in items:
        if any(other[name] != first[name] for other in others):
            raise RbocpError(
                f"the numbers in `{name}` differ between the MPI ranks; a value computed from one rank's "
                "part of the mesh needs comm.allreduce"
            )


def fresh_ghosts(mesh: Any, inputs: Inputs) -> AbstractContextManager[None]:
    """Return a context in which the ghost values of all Functions in `inputs` are up to date. Collective."""
    found = {leaf.count(): leaf for leaf, _ in _leaves(inputs, "") if isinstance(leaf, fem.Function)}
    if len(set(from_all(mesh.comm, len(found)))) > 1:
        raise RbocpError("the MPI ranks give different Functions; write the same problem on every rank")
    return current_ghosts([found[count] for count in sorted(found)])


def _leaves(item: Any, what: str) -> Iterator[tuple[Any, str]]:
    """Yield the Python numbers and UFL terminals in an input, each with the name of its place."""
    match item:
        case ufl.Form():
            yield from _leaves([integral.integrand() for integral in item.integrals()], what)
        case classes.Expr():
            yield from ((node, what) for node in traverse_unique_terminals(item))
        case fem.DirichletBC():
            yield from _leaves(getattr(item, "expression", None), what)
        case np.ndarray() | np.generic():
            yield from _leaves(item.ravel().tolist(), what)
        case list() | tuple():
            for entry in item:
                yield from _leaves(entry, what)
        case dict():
            yield from _leaves(list(item.values()), what)
        case int() | float():
            yield item, what
        case _ if is_dataclass(item):
            for field in fields(item):
                yield from _leaves(getattr(item, field.name), f"`{field.name}` in {what}")


def _numbers(mesh: Any, leaf: Any, what: str) -> list[float]:
    """Return the numbers that a leaf holds, or raise if it is no valid datum."""
    match leaf:
        case int() | float() if math.isnan(leaf):
            raise RbocpError(f"{what} is nan; NaN is not valid data")
        case int() | float():
            return [leaf]
        case classes.ComplexValue() | classes.RealValue():
            return _real(leaf.value(), what)
        case fem.Constant():
            return [] if isinstance(leaf, Parameter) else _real(leaf.value, what)
        case classes.Constant():
            raise RbocpError(
                f"{what} holds a ufl.Constant, which has no value; use fem.Constant or a Parameter"
            )
        case classes.FormArgument() | classes.GeometricQuantity() if (
            ufl.domain.extract_unique_domain(leaf) != mesh.ufl_domain()
        ):
            raise RbocpError(f"{what} holds {leaf}, which lives on another mesh than the problem")
        case classes.Coefficient() if not isinstance(leaf, fem.Function):
            raise RbocpError(f"{what} holds a ufl.Coefficient, which has no values; use a DOLFINx Function")
    return []


def _real(constant: Any, what: str) -> list[float]:
    """Return the entries of a constant, or raise unless they are real and finite. A limit may be infinite."""
    values = np.ravel(constant)
    if np.iscomplexobj(values):
        raise RbocpError(f"{what} holds the complex number {values[0]}; rbocp solves real problems")
    for value in values.tolist():
        if math.isnan(value) or (math.isinf(value) and not what.startswith(_LIMITS)):
            raise RbocpError(
                f"{what} holds {value}; NaN and infinity are not valid data. If this is the `value` of "
                "a Parameter, give the Parameter itself"
            )
    return values.tolist()

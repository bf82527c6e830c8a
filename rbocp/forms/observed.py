"""Check what a control acts on and what an observation sees, and take them apart into scalars."""

import logging
from typing import Any, NamedTuple

import numpy as np
import ufl

from rbocp.errors import RbocpError
from rbocp.forms.definition import Control, Observation
from rbocp.forms.inputs import check_linear
from rbocp.forms.lowering import Expr, lowered
from rbocp.forms.regions import Region
from rbocp.forms.separation import scalar

logger = logging.getLogger(__name__)

TARGET = "the target of an observation"
OF = "`of` in an observation"
ACTS_ON = "`acts_on` in a control"


class Entry(NamedTuple):
    """One entry of what is observed, and the target for it."""

    of: Expr  # in the trial function
    target: Expr
    component: int | None  # if the entry is just that component of the state


def entries_of(observation: Observation, space: Any) -> list[Entry]:
    """Return the entries of a user's observation, or raise if its `of` or its target is invalid."""
    y = ufl.TrialFunction(space)
    of = y if observation.of is None else _linear_in(y, observation.of, OF)
    components = {(y[index] if index else y): sum(index) for index in np.ndindex(y.ufl_shape)}
    parts = [of[index] if index else of for index in np.ndindex(of.ufl_shape)]
    targets = _targets(observation.target, of.ufl_shape)
    return [Entry(part, target, components.get(part)) for part, target in zip(parts, targets, strict=True)]


def _targets(target: Any, shape: tuple[int, ...]) -> list[Expr]:
    """Return the entries of a target, row by row. The number 0 stands for zeros of any shape."""
    if not shape and not getattr(target, "ufl_shape", ()):
        return [scalar(target, TARGET)]
    if isinstance(target, int | float | np.number) and target == 0:
        return [scalar(0.0, TARGET)] * int(np.prod(shape))
    given = getattr(target, "ufl_shape", None)
    if given is None and (isinstance(target, list | tuple) or np.ndim(target)):
        given = (len(target), *shape[1:])
    if given != shape:
        got = f"the shape {given}" if given else "a scalar"
        if callable(target) and not isinstance(target, Expr):
            got = "a Python function, but it takes UFL, with x = ufl.SpatialCoordinate(mesh)"
        raise RbocpError(
            f"{TARGET} must have the shape {shape} of what is observed, or be 0; got {got}. "
            "To observe one component of the state y, give of=y[0]"
        )
    rows = (
        target[row, *[slice(None)] * (len(shape) - 1)] if isinstance(target, Expr) else target[row]
        for row in range(shape[0])
    )
    return [entry for row in rows for entry in _targets(row, shape[1:])]


def acts_on_of(control: Control, space: Any) -> Expr:
    """Return the scalar in the test function that a user's control acts on, or raise if it is invalid."""
    v = ufl.TestFunction(space)
    acts_on = v if control.acts_on is None else _linear_in(v, control.acts_on, ACTS_ON)
    if acts_on.ufl_shape:
        raise RbocpError(
            f"a control is a scalar, but it would act on a value of the shape {acts_on.ufl_shape}. Give it a "
            "scalar, as in acts_on=v[0] or acts_on=ufl.dot(v, n); a force is a list of controls, one for "
            "each component"
        )
    return acts_on


def warn_of_gradient_at_points(expression: Expr, region: Region, what: str) -> None:
    """Warn on rank 0 if an expression has a derivative at a vertex, where the cells around it disagree."""
    is_watched = region.kind == "vertex" and region.mesh.comm.rank == 0
    if is_watched and ufl.algorithms.extract_type(lowered(expression), ufl.classes.Grad):
        logger.warning(
            "%s has a derivative at a point, which is read from one of the cells around it. That choice "
            "changes with the numbering of the cells and the number of ranks; take a small region of cells",
            what,
        )


def _linear_in(argument: Expr, expression: Any, what: str) -> Expr:
    """Return a user's expression in this argument. The trial or the test function may stand for it."""
    name = ("the test function v", "the trial function y")[argument.number()]
    expected = f"{what} must be a UFL expression that is linear in {name}"
    if (
        isinstance(expression, list | tuple)
        and expression
        and all(isinstance(each, Expr) for each in expression)
    ):
        try:
            expression = ufl.as_tensor(expression)
        except ValueError as error:
            raise RbocpError(f"{expected}, but its entries differ in shape") from error
    if not isinstance(expression, Expr) or expression.ufl_free_indices:
        advice = "; leave the measure out" if isinstance(expression, ufl.Form) else ""
        raise RbocpError(f"{expected}, got {type(expression).__name__}{advice}")
    held = ufl.algorithms.extract_arguments(expression)
    if len(held) != 1:
        raise RbocpError(f"{expected}, but holds {'both a trial and a test' if held else 'no such'} function")
    if held[0].ufl_element() != argument.ufl_element():
        raise RbocpError(f"{what} must use the one space of the problem, that of the form a")
    for index in np.ndindex(expression.ufl_shape):
        check_linear(expression[index] if index else expression, what)
    return expression if held[0] == argument else ufl.replace(expression, {held[0]: argument})

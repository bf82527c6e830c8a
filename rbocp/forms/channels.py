"""From the controls that users write to channels, which hold plain arrays.

A kind of control has a frozen dataclass in `definition.py`, a channel in `rbocp.control`, and here a builder
from the one to the other, which `BUILDERS` lists. For one load whose strength has an upper bound::

    def heater_channel(control: Heater, assembler: Assembler, table: ThetaTable) -> HeaterChannel:
        load = assembler.separable_form(control.form, 1, "the form of a heater")
        return HeaterChannel(
            rule=Rule(),  # or rule_of(control, assembler, table), for a sparsity, a radius and a budget
            thetas=table.indices(list(load)),
            loads=np.array(list(load.values())),  # [term, dof]
            upper=limit_index(control.upper, assembler, table, "the upper bound of a heater"),
        )

A channel refers to functions of μ by their indices in `table`, which takes in each new one. `separable_form`
gives the terms of a form, `Sampler` those of data that vary in x, and `limit_index` the index of a number.
A builder runs on every rank, and must return the same on each.
"""

import logging
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl

from rbocp.control.actuators import ActuatorChannel
from rbocp.control.channel import HUGE, NO_BOUND, NONE, Channel, Rule
from rbocp.control.field import FieldChannel
from rbocp.control.field_data import SIDES
from rbocp.control.mesh import Mesh
from rbocp.control.rows import across_rows
from rbocp.errors import RbocpError
from rbocp.forms.acting import checked_action
from rbocp.forms.assembly import Assembler
from rbocp.forms.definition import Actuators, Control
from rbocp.forms.local_terms import Family, LocalTerm, as_rest
from rbocp.forms.observed import acts_on_of
from rbocp.forms.patching import Patched, patched
from rbocp.forms.regions import Region
from rbocp.forms.sampling import Sampled, Sampler, finite_limit
from rbocp.forms.separation import coefficient, few_terms, scalar
from rbocp.parameters.theta import ThetaTable
from rbocp.pointwise.coefficient import Coefficient
from rbocp.pointwise.terms import ExactRest
from rbocp.sharing import once

logger = logging.getLogger(__name__)

_GAIN = "the gain of a control"


def is_absent(limit: Any, infinity: float) -> bool:
    """Tell whether a user's limit is None, or the `infinity` that stands for no limit."""
    return limit is None or (isinstance(limit, float | np.floating) and limit == infinity)


def limit_index(
    limit: Any, assembler: Assembler, table: ThetaTable, what: str, infinity: float = np.inf
) -> int:
    """Return the index in `table` of a user's limit that depends on μ alone, or NONE if there is no limit.

    `infinity` is the value that stands for no limit, which is −inf for a lower bound.
    """
    if is_absent(limit, infinity):
        return NONE
    theta = coefficient(finite_limit(limit, assembler.numbering.mesh), what)
    if theta == (-NO_BOUND if infinity > 0 else NO_BOUND):
        raise RbocpError(
            f"{what} is {-infinity}, so no control is admissible; {infinity} stands for no limit"
        )
    return table.index(theta)


def rule_of(control: Any, assembler: Assembler, table: ThetaTable) -> Rule:
    """Return the rule of a control that has the fields `sparsity`, `radius` and `budget`."""
    rule = Rule(
        sparsity=limit_index(control.sparsity, assembler, table, "the sparsity of a control"),
        radius=limit_index(control.radius, assembler, table, "the radius of a control"),
        budget=limit_index(control.budget, assembler, table, "the budget of a control"),
    )
    if NONE not in (rule.radius, rule.budget):
        raise RbocpError("a control takes a radius or a budget, not both")
    return rule


def actuator_channel(control: Actuators, assembler: Assembler, table: ThetaTable) -> ActuatorChannel:
    """Build the channel of a vector control, with a row for each term of each actuator's form."""
    if not isinstance(control.forms, list | tuple) or not control.forms:
        raise RbocpError("Actuators takes a list with one linear form per actuator")
    rule = rule_of(control, assembler, table)
    bounds = []
    for name, bound, infinity in (("lower", control.lower, -np.inf), ("upper", control.upper, np.inf)):
        is_listed = isinstance(bound, list | tuple) or (isinstance(bound, np.ndarray) and bound.ndim > 0)
        each = bound if is_listed else [bound] * len(control.forms)
        if len(each) != len(control.forms):
            raise RbocpError(f"{name} has {len(each)} values for {len(control.forms)} actuators")
        what = f"the {name} bound of an actuator"
        bounds.append([limit_index(value, assembler, table, what, infinity) for value in each])
    has_limits = {*rule, *bounds[0], *bounds[1]} != {NONE}
    if control.projection is not None and (has_limits or not callable(control.projection)):
        raise RbocpError("a projection is a function that describes the whole admissible set; give it alone")

    loads = [
        assembler.separable_form(form, 1, f"actuator {index}") for index, form in enumerate(control.forms)
    ]
    vectors = [vector for load in loads for vector in load.values()]
    return ActuatorChannel(
        rule=rule,
        forms=np.array(vectors).reshape(len(vectors), assembler.numbering.dofs),
        thetas=table.indices([theta for load in loads for theta in load]),
        owners=np.arange(len(loads), dtype=np.int64).repeat([len(load) for load in loads]),
        bound_thetas=np.array(bounds),
        project=control.projection,
    )


def field_channel(control: Control, assembler: Assembler, table: ThetaTable) -> FieldChannel:
    """Build the channel of a control that is a function on simplices, which are called its cells."""
    numbering = assembler.numbering
    sampler = Sampler(assembler.geometry, Region.all_of(numbering.mesh, control.measure, "a control"))
    weight = sampler.terms(control.weight, "the weight of a control", weigh=True)
    outer_gain, acts_on = _gain_and_action(control, assembler)
    gain = sampler.terms(outer_gain, _GAIN)
    action = None if acts_on is None else checked_action(assembler, sampler, acts_on)
    limits = {
        name: sampler.bound(bound, f"the {name} bound of a control", infinity)
        for name, bound, infinity in zip(
            SIDES, (control.lower, control.upper), (-np.inf, np.inf), strict=True
        )
        if not is_absent(bound, infinity)
    }
    bounds = {
        (SIDES.index(name), theta): values
        for name, (terms, _) in limits.items()
        for theta, values in terms.items()
    }

    def arrange() -> Patched:
        others = [
            np.nan_to_num(leaf, posinf=NO_BOUND, neginf=-NO_BOUND)
            for _, rest in limits.values()
            for sampled in rest
            for leaf in (*sampled.data, sampled.valid * 1.0)
        ]
        if action is not None:
            others += [row.reshape(sampler.vertices.shape) for row in action.signatures()]
        return patched(Mesh(numbering.points, sampler.vertices), weight, gain, list(bounds.values()), others)

    arrays, corners = once(numbering.comm, arrange)
    points = numbering.points[sampler.vertices.ravel()[corners]]
    rests = {
        name: _rest_of_bound(name, others, corners, points, table) for name, (_, others) in limits.items()
    }
    coupling, coupling_rests = (None, {}) if action is None else action.coupling(corners)
    if numbering.comm.rank == 0:
        read = sampler.vertices if coupling is None else coupling.pattern.indices
        _warn(weight, gain, is_idle=not (read < numbering.size).any())
    return FieldChannel(
        rule=rule_of(control, assembler, table),
        **arrays,
        weight_thetas=table.indices(list(weight)),
        gain_thetas=table.indices(list(gain)),
        bound_thetas=table.indices([theta for _, theta in bounds]),
        sides=np.array([side for side, _ in bounds], dtype=np.int64),
        coupling=coupling,
        rests={name: rest for name, rest in rests.items() if rest is not None} | coupling_rests,
    )


def _gain_and_action(control: Control, assembler: Assembler) -> tuple[Any, Any]:
    """Return the gain that the patches take, and the expression to project, or None for the paper's plain v.

    A gain that is constant on each cell costs less in the patches. Any other is projected with `acts_on`.
    """
    numbering = assembler.numbering
    acts_on = acts_on_of(control, numbering.space)
    if numbering.element.is_scalar_p1 and isinstance(acts_on, ufl.Argument):
        return control.gain, None
    gain = scalar(control.gain, _GAIN)
    if ufl.checks.is_cellwise_constant(gain) and few_terms(gain, _GAIN) is not None:
        return gain, acts_on
    return 1.0, gain * acts_on


def _rest_of_bound(
    side: str, pieces: list[Sampled], corners: np.ndarray, points: np.ndarray, table: ThetaTable
) -> ExactRest | None:
    """Return what does not separate in a bound, given a corner of each node, and the node's point."""
    terms = []
    for sampled in pieces:
        nodes = np.flatnonzero(sampled.valid.ravel()[corners])
        program = sampled.program
        formula = sampled.formula.at(corners[nodes])
        # Where there is no bound is a term of its own, whose size would swamp any interpolation of the other.
        sign = -1 if side == "lower" else 1
        has_gaps = formula.holds_beyond(HUGE)
        for part in formula.split_at(sign * HUGE, sign * NO_BOUND) if has_gaps else [formula]:
            coefficient = Coefficient.at_points(part, program.thetas(table), points[nodes], program.label)
            terms.append(LocalTerm.at_dofs(coefficient, nodes))
    return as_rest(terms, table, corners.shape, len(corners))


# The builder for each class that `Problem` takes as a control.
BUILDERS: dict[type, Callable[[Any, Assembler, ThetaTable], Channel]] = {
    Control: field_channel,
    Actuators: actuator_channel,
}


def _warn(weight: Family, gain: Family, is_idle: bool) -> None:
    """Warn if a control has no effect, or if its weight or gain will not be taken as given."""
    if is_idle:
        logger.warning("a control acts only where the state has a Dirichlet condition, so it has no effect")
    for name, terms in (("weight", weight), ("gain", gain)):
        ends = ((across_rows(np.minimum, term), across_rows(np.maximum, term)) for term in terms.values())
        if any((high - low > 1e-9 * np.maximum(high, -low)).any() for low, high in ends):
            logger.warning(
                "the %s of a control varies within cells; each cell takes the mean of its vertices", name
            )

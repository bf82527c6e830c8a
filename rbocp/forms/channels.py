"""From a user's `Control` or `Actuators` to a channel of plain arrays."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rbocp.control.actuators import ActuatorChannel
from rbocp.control.channel import NONE, Channel, Rule
from rbocp.control.field import NO_BOUND, FieldChannel
from rbocp.control.mesh import simplex_volumes
from rbocp.control.tree import spatial_order
from rbocp.errors import RbocpError
from rbocp.forms.assembly import Assembler
from rbocp.forms.definition import Actuators, Control
from rbocp.forms.regions import Region
from rbocp.forms.sampling import Sampler, finite_limit
from rbocp.forms.separation import coefficient
from rbocp.parameters.theta import Theta, ThetaTable

logger = logging.getLogger(__name__)


def _is_absent(value: Any, infinity: float = math.inf) -> bool:
    return value is None or (isinstance(value, float | np.floating) and value == infinity)


def _index(value: Any, mesh: Any, table: ThetaTable, what: str, infinity: float = math.inf) -> int:
    """The coefficient of a limit that depends on μ alone, or NONE if there is no limit."""
    if _is_absent(value, infinity):
        return NONE
    theta = coefficient(finite_limit(value, mesh), what)
    if theta == -math.copysign(NO_BOUND, infinity):
        raise RbocpError(
            f"{what} is {-infinity}, so no control is admissible; {infinity} stands for no limit"
        )
    return table.index(theta)


def _rule(control: Control | Actuators, mesh: Any, table: ThetaTable) -> Rule:
    rule = Rule(
        *(_index(getattr(control, name), mesh, table, f"the {name} of a control") for name in Rule._fields)
    )
    if NONE not in (rule.radius, rule.budget):
        raise RbocpError("a control takes a radius or a budget, not both")
    return rule


def _factorized(terms: dict[Theta, np.ndarray], count: int) -> tuple[np.ndarray, np.ndarray]:
    """Per cell, the mean of each term as size × direction. Cells of one direction depend on μ alike."""
    means = np.zeros((count, len(terms)))
    for column, values in enumerate(terms.values()):
        mean = values.mean(axis=1)
        means[:, column] = np.where(np.abs(mean) > 1e-14 * np.abs(values).max(axis=1), mean, 0.0)
    sizes = np.abs(means).max(axis=1, initial=0.0)
    return sizes, means / np.where(sizes > 0, sizes, 1.0)[:, None]


def _first_seen(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Labels renumbered by first appearance, and where each first appears."""
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse], np.sort(first)


def _row_labels(rows: np.ndarray) -> np.ndarray:
    """Rows share a label if they agree to about twelve digits, entry by entry."""
    labels = np.zeros(len(rows), np.int64)
    mantissas, exponents = np.frexp(rows)
    for column in np.ldexp(np.round(mantissas * 2**40), exponents).T:
        values, inverse = np.unique(column, return_inverse=True)
        labels = np.unique(labels * len(values) + inverse, return_inverse=True)[1]
    return labels


def _nodes(keys: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Corners share a node if they have the same key and, to round-off, the same values.

    `keys` are given as [cell, corner] and `values` as [term, cell, corner]. Round-off is that of the cell
    with the smaller values, so a huge value elsewhere hides no jump.
    """
    slack = 1e-13 * np.abs(values).max(axis=2).repeat(keys.shape[1], axis=1)
    values = values.reshape(len(values), -1)
    keys = keys.ravel()
    leaders = np.empty(len(keys), np.int64)
    todo = np.arange(len(keys))
    while len(todo):
        _, first, inverse = np.unique(keys[todo], return_index=True, return_inverse=True)
        leaders[todo] = leading = todo[first][inverse]
        gaps = np.abs(values[:, todo] - values[:, leading])
        todo = todo[(gaps > np.minimum(slack[:, todo], slack[:, leading])).any(axis=0)]
    first, nodes = np.unique(leaders, return_inverse=True)
    return nodes, first


def _warn(terms: dict[str, dict[Theta, np.ndarray]], idle: bool) -> None:
    if idle:
        logger.warning("a control acts only where the state has a Dirichlet condition, so it has no effect")
    for name, samples in terms.items():
        if any(
            (np.ptp(values, axis=1) > 1e-9 * np.abs(values).max(axis=1)).any() for values in samples.values()
        ):
            logger.warning(
                "the %s of a control varies within cells; each cell takes the mean of its vertices", name
            )


def field_channel(control: Control, assembler: Assembler, table: ThetaTable) -> FieldChannel:
    numbering = assembler.numbering
    points = numbering.points
    sampler = Sampler(assembler.geometry, Region.all_of(numbering.mesh, control.measure, "a control"))
    vertices = sampler.vertices
    terms = {
        "weight": sampler.terms(control.weight, "the weight of a control", weigh=True),
        "gain": sampler.terms(control.gain, "the gain of a control"),
    }
    bounds = [
        (side, theta, values)
        for side, (name, sign) in enumerate([("lower", -1), ("upper", 1)])
        if not _is_absent(bound := getattr(control, name), sign * math.inf)
        for theta, values in sampler.bound(bound, f"the {name} bound of a control", sign).items()
    ]
    if numbering.comm.rank == 0:
        _warn(terms, idle=vertices.min() >= numbering.size)

    weights, weight_directions = _factorized(terms["weight"], len(vertices))
    gains, gain_directions = _factorized(terms["gain"], len(vertices))
    kept = np.flatnonzero(weights > 0)
    if not len(kept):
        raise RbocpError("the weight of a control must be positive, but it is zero everywhere")
    patches, first = _first_seen(_row_labels(np.hstack([weight_directions, gain_directions])[kept]))
    patch_cells = np.concatenate([[0], np.cumsum(np.bincount(patches))])
    order = kept[np.argsort(patches, kind="stable")]
    order = order[spatial_order(points[vertices[order]].mean(axis=1), patch_cells)]
    vertices, patches, k = vertices[order], np.sort(patches), vertices.shape[1]

    values = np.array([gains[order].repeat(k), *(values[order].ravel() for _, _, values in bounds)])
    nodes, corners = _nodes(patches[:, None] * len(points) + vertices, values.reshape(len(values), -1, k))
    return FieldChannel(
        rule=_rule(control, numbering.mesh, table),
        cells=nodes.reshape(-1, k).astype(np.int32),
        volumes=simplex_volumes(points[vertices]) * weights[order],
        vertices=vertices.ravel()[corners],
        gains=values[0, corners],
        patch_cells=patch_cells,
        patch_nodes=np.searchsorted(corners, k * patch_cells),
        weight_thetas=table.indices(list(terms["weight"])),
        patch_weights=weight_directions[kept[first]],
        gain_thetas=table.indices(list(terms["gain"])),
        patch_gains=gain_directions[kept[first]],
        bound_thetas=table.indices([theta for _, theta, _ in bounds]),
        bounds=np.ascontiguousarray(values[1:, corners]),
        sides=np.array([side for side, _, _ in bounds], dtype=np.int64),
    )


def actuator_channel(control: Actuators, assembler: Assembler, table: ThetaTable) -> ActuatorChannel:
    if not isinstance(control.forms, list | tuple) or not control.forms:
        raise RbocpError("Actuators takes a list with one linear form per actuator")
    mesh = assembler.numbering.mesh
    count = len(control.forms)
    rule = _rule(control, mesh, table)
    bounds = []
    for name, bound, infinity in (("lower", control.lower, -math.inf), ("upper", control.upper, math.inf)):
        each = (
            list(bound)
            if isinstance(bound, list | tuple) or (isinstance(bound, np.ndarray) and bound.ndim)
            else [bound] * count
        )
        if len(each) != count:
            raise RbocpError(f"{name} has {len(each)} values for {count} actuators")
        what = f"the {name} bound of an actuator"
        bounds.append([_index(value, mesh, table, what, infinity) for value in each])
    if control.projection is not None and (
        not callable(control.projection) or {*rule, *bounds[0], *bounds[1]} != {NONE}
    ):
        raise RbocpError("a projection is a function that describes the whole admissible set; give it alone")
    terms = [
        (index, theta, vector)
        for index, form in enumerate(control.forms)
        for theta, vector in assembler.form(form, 1, f"actuator {index}").items()
    ]
    return ActuatorChannel(
        rule=rule,
        forms=np.array([vector for _, _, vector in terms]).reshape(
            len(terms), len(assembler.numbering.points)
        ),
        thetas=table.indices([theta for _, theta, _ in terms]),
        owners=np.array([index for index, _, _ in terms], dtype=np.int64),
        bound_thetas=np.array(bounds),
        project=control.projection,
    )


BUILDERS: dict[type, Callable[[Any, Assembler, ThetaTable], Channel]] = {
    Control: field_channel,
    Actuators: actuator_channel,
}

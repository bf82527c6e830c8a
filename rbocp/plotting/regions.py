"""The picture of a problem: where the control acts, what is observed, and the kinds of boundary."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from rbocp.errors import RbocpError
from rbocp.plotting.fields import draw
from rbocp.plotting.output import Destination
from rbocp.plotting.scene import (
    BLACK,
    BLUE,
    GREY,
    ORANGE,
    PALE,
    RED,
    SKY,
    Layer,
    Panel,
    bounding_box,
    caption,
)
from rbocp.plotting.simplices import Outline, creases, facets
from rbocp.plotting.supports import actuator_centres, boundaries, controlled, observed

if TYPE_CHECKING:
    from rbocp.discrete.operators import Operators

BOTH = "#8fcfa8"


def _panels(operators: Operators, theta: np.ndarray) -> list[Panel]:
    mesh = operators.mesh(theta)
    points, cells = mesh
    (acts, acting), (seen, seeing) = controlled(operators), observed(operators, theta)
    (dirichlet, natural), box = boundaries(operators), bounding_box(points)
    marks = actuator_centres(operators, theta)
    if points.shape[1] == 3:
        outline = Outline(mesh)
        ghost = [
            Layer(points[outline.facets], color=PALE, opacity=0.25),
            Layer(points[outline.edges], width=0.7),
        ]

        def solid(
            inside: np.ndarray, sides: np.ndarray, color: str, label: str, opacity: float
        ) -> list[Layer]:
            surface = np.vstack([facets(cells[inside])[0], sides])
            edges = Layer(points[creases(points, surface)], width=0.5)
            return [*ghost, Layer(points[surface], color=color, label=label, opacity=opacity), edges]

        walls = [
            Layer(points[natural], color=PALE, label="natural boundary", opacity=0.25),
            Layer(points[dirichlet], color=GREY, label="Dirichlet boundary", opacity=0.75),
            ghost[1],
        ]
        stacks = (
            solid(acts, acting, SKY, "control", 0.4 if marks else 1),
            solid(seen, seeing, ORANGE, "observation", 1),
        )
        return [Panel("", stacks[0], box, marks=marks), Panel("", stacks[1], box), Panel("", walls, box)]
    layers = [
        Layer(points[cells[~acts & ~seen]], color=PALE),
        Layer(points[cells[acts & ~seen]], color=SKY, label="control"),
        Layer(points[cells[~acts & seen]], color=ORANGE, label="observation"),
        Layer(points[cells[acts & seen]], color=BOTH, label="control and observation"),
        Layer(points[seeing], color=ORANGE, label="observed facets", width=7.0),
        Layer(points[acting], color=BLUE, label="controlled facets", width=4.5),
        Layer(points[natural], color=RED, label="natural boundary", width=1.5),
        Layer(points[dirichlet], color=BLACK, label="Dirichlet boundary", width=2.2),
    ]
    if points.shape[1] == 1:
        # Each region has a row of its own there, so an overlap needs no colour.
        layers[:4] = [
            Layer(points[cells[acts]], color=SKY, label="control"),
            Layer(points[cells[seen]], color=ORANGE, label="observation"),
        ]
    return [Panel("", layers, box, marks=marks)]


def domain(problem: Any, mu: Any = None, path: Destination = None) -> Any:
    """The regions and boundaries of a problem or a model, at `mu` or else at the reference parameter."""
    from rbocp.discrete.operators import Operators

    operators = getattr(
        getattr(problem, "_contents", None), "operators", getattr(problem, "_operators", None)
    )
    if not isinstance(operators, Operators):
        raise RbocpError(f"expected a problem or a reduced model, got {problem!r:.80}")
    mu = operators.box.reference if mu is None else operators.box.value(mu)
    title = caption(mu) if len(operators.positions.thetas) else ""
    return draw(_panels(operators, operators.theta(mu)), title, path)

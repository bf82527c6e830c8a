"""The picture of a problem: where the control acts, what is observed, and the kinds of boundary."""

import itertools
import sys
from dataclasses import replace
from typing import Any

import numpy as np

from rbocp.discrete.operators import Operators
from rbocp.discrete.space import Space
from rbocp.errors import RbocpError
from rbocp.model.reduced_model import ReducedModel, contents_of
from rbocp.plotting.fields import draw
from rbocp.plotting.observation import observed, sensors
from rbocp.plotting.output import Destination
from rbocp.plotting.scene import BLUE, ORANGE, PALE, RED, SKY, Layer, Panel, bounding_box, caption
from rbocp.plotting.simplices import Outline, creases, facets
from rbocp.plotting.supports import Region, actuator_marks, boundaries, controlled, point_controls

# For facets on which some components have a Dirichlet condition. The picture has no other use for these.
PARTLY_FIXED = ("#cc79a7", "#009e73", "#7b3294", "#8c510a", "#b8b000", "#17becf")


def _boundary_layers(space: Space, points: np.ndarray) -> list[Layer]:
    """Return a layer for each kind of boundary: natural, Dirichlet for some components, and for all."""
    solid = points.shape[1] == 3
    colors = itertools.cycle(PARTLY_FIXED)
    layers = []
    for fixed, sides in sorted(boundaries(space).items(), key=lambda item: (len(item[0]), item[0])):
        if not fixed:
            layer = Layer(points[sides], color=PALE if solid else RED, label="natural boundary", width=1.5)
        elif len(fixed) < space.element.components:
            names = ", ".join(f"y[{component}]" for component in fixed)
            layer = Layer(points[sides], color=next(colors), label=f"Dirichlet for {names} only", width=2.2)
        else:
            color = "grey" if solid else "black"
            layer = Layer(points[sides], color=color, label="Dirichlet boundary", width=2.2)
        layers.append(replace(layer, opacity=0.75 if fixed else 0.25) if solid else layer)
    return layers


def _panels(operators: Operators, theta: np.ndarray) -> list[Panel]:
    """Return one panel with all regions, or in 3D, where they would hide one another, three."""
    points, cells = mesh = operators.mesh(theta)
    control = controlled(operators)
    observation = observed(operators, theta)
    walls = _boundary_layers(operators.space, points)
    box = bounding_box(points)
    marks = actuator_marks(operators, points)
    sources = Layer(points[point_controls(operators)], color=BLUE, label="point control", width=6.0)
    probes = Layer(points[sensors(operators, theta, observation)], color=RED, label="point sensor", width=9.0)
    if points.shape[1] == 3:
        outline = Outline(mesh)
        edges = Layer(points[outline.edges], width=0.7)

        def solid(region: Region, color: str, label: str, opacity: float) -> list[Layer]:
            """Return the surface of a region, inside a veil that shows the domain."""
            surface = np.vstack([facets(cells[region.cells])[0], region.facets])
            return [
                Layer(points[outline.facets], color=PALE, opacity=0.25),
                edges,
                Layer(points[surface], color=color, label=label, opacity=opacity),
                Layer(points[creases(points, surface)], width=0.5),
            ]

        return [
            Panel("", [*solid(control, SKY, "control", 0.4 if marks else 1), sources], box, marks=marks),
            Panel("", [*solid(observation, ORANGE, "observation", 1), probes], box),
            Panel("", [*walls, edges], box),
        ]
    # In 1D each region has a row of its own, so only 2D needs colours for the overlap and for the rest.
    # There points are facets, so they need no layers of their own either.
    both = control.cells & observation.cells & (points.shape[1] == 2)
    neither = ~control.cells & ~observation.cells & (points.shape[1] == 2)
    layers = [
        Layer(points[cells[neither]], color=PALE),
        Layer(points[cells[control.cells & ~both]], color=SKY, label="control"),
        Layer(points[cells[observation.cells & ~both]], color=ORANGE, label="observation"),
        Layer(points[cells[both]], color="#8fcfa8", label="control and observation"),
        Layer(points[observation.facets], color=ORANGE, label="observed facets", width=7.0),
        Layer(points[control.facets], color=BLUE, label="controlled facets", width=4.5),
        *walls,
    ]
    return [Panel("", [*layers, probes, sources] if points.shape[1] == 2 else layers, box, marks=marks)]


def _operators(source: Any) -> Operators:
    """Return the arrays of a problem or a model, or raise if `source` is neither."""
    if isinstance(source, ReducedModel):
        return contents_of(source).operators
    # Importing this module would load DOLFINx. Whoever holds a problem has imported it already.
    full = sys.modules.get("rbocp.full.problem")
    if full is None or not isinstance(source, full.Problem):
        raise RbocpError(f"expected a problem or a reduced model, got {source!r:.80}")
    return full.operators_of(source)


def domain(problem: Any, mu: Any = None, path: Destination = None) -> Any:
    """Draw the controlled and the observed region, actuators, sensors, and the kinds of boundary.

    Use it to check that a problem is stated as it was meant. The observed cells that touch the Dirichlet
    boundary are inferred from a matrix, and can be off by a cell. A sensor is drawn only if it lies apart
    from observed cells and facets. Where a derivative is observed on facets or at a point, the cells that it
    reads are drawn. Facets on which only some components have a Dirichlet condition get their own colours.

    Parameters
    ----------
    problem : Problem or ReducedModel
        The problem, or a model of it. A loaded model needs no DOLFINx.
    mu : dict or sequence of float, optional
        The parameter at which a moving domain is drawn. By default it is the reference parameter.
    path : str or os.PathLike, optional
        A PNG file, which rank 0 writes. By default nothing is saved.

    Returns
    -------
    pyvista.Plotter or matplotlib.figure.Figure
        A plotter in 2D and 3D, and a figure in 1D. A notebook shows either.

    Raises
    ------
    RbocpError
        If ``problem`` is neither a problem nor a model, ``mu`` is not in its ranges, ``path`` is no PNG file
        that can be written, or the library that draws is missing or cannot render.

    Examples
    --------
    >>> from rbocp import plotting
    >>> from rbocp.problems import thermal_block
    >>> problem = thermal_block.problem(n=8)
    >>> if plotting.can_render():
    ...     plotting.domain(problem, path="domain.png").close()
    """
    operators = _operators(problem)
    mu = operators.box.reference if mu is None else operators.box.value(mu)
    title = caption(mu) if len(operators.positions.thetas) else ""
    return draw(_panels(operators, operators.theta(mu)), title, path)

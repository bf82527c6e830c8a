"""A control's data at the vertices of its simplices, in an order that does not depend on the partition."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from ufl import classes

from rbocp.control.field import NO_BOUND, with_stand_ins
from rbocp.errors import RbocpError
from rbocp.forms.assembly import Family
from rbocp.forms.evaluation import at_vertices
from rbocp.forms.geometry import Geometry
from rbocp.forms.lowering import Expr, rewritten
from rbocp.forms.regions import NAN_ADVICE, Region
from rbocp.forms.separation import scalar, separate
from rbocp.forms.sides import named_sides, on_side
from rbocp.parallel import from_all
from rbocp.parameters.theta import ThetaTable

logger = logging.getLogger(__name__)


def finite_limit(limit: Any, mesh: Any) -> Any:
    """A bound, radius or budget with a large number wherever it holds infinity. Collective.

    Interpolation and the separation of parameters multiply data by zero, which turns infinity into NaN.
    """

    def finite(node: Expr) -> Expr | None:
        if isinstance(node, classes.RealValue):
            return (
                classes.FloatValue(float(with_stand_ins(float(node))))
                if abs(float(node)) > NO_BOUND
                else node
            )
        if isinstance(node, fem.Constant) and (np.abs(node.value) > NO_BOUND).any():
            return fem.Constant(mesh, with_stand_ins(node.value))
        if isinstance(node, fem.Function) and any(from_all(mesh.comm, (abs(node.x.array) > NO_BOUND).any())):
            copy = node.copy()
            copy.x.array[:] = with_stand_ins(node.x.array)
            return copy
        return None

    return rewritten(limit, finite) if isinstance(limit, classes.Expr) else limit


class Sampler:
    """Samples data on some regions. `vertices` are their simplices, sorted. All of it is collective."""

    def __init__(self, geometry: Geometry, regions: Sequence[Region]) -> None:
        if len({region.corners().shape[1] for region in regions}) > 1:
            raise RbocpError("a control mixes cells and facets; give a list with one for each")
        self.geometry = geometry
        self.regions = regions
        self.vertices = self._sample(regions, scalar(0, ""), "", "+", weigh=False)[0]

    def terms(self, datum: Any, what: str, weigh: bool = False) -> Family:
        """A datum's terms, each as [simplex, vertex]. With `weigh` it takes on the change of measure."""
        expression = scalar(datum, what)
        terms = self._sample(self.regions, expression, what, "+", weigh)[1]
        if not all(np.isfinite(values).all() for values in terms.values()):
            raise RbocpError(f"{what} has NaN or infinite values. {NAN_ADVICE}")
        if not any(region.kind == "interior_facet" for region in self.regions):
            return terms
        if self._differ(terms, self._sample(self.regions, expression, what, "-", weigh)[1]):
            raise RbocpError(
                f"{what} jumps across the facets of its measure dS, but names no side; write avg(g), or "
                "combine g('+') and g('-')"
            )
        if named_sides(expression):
            turned = [region.turned() for region in self.regions]
            depends = self._differ(terms, self._sample(turned, expression, what, "+", weigh)[1])
            if depends and self.geometry.numbering.comm.rank == 0:
                logger.warning(
                    "%s depends on which side of a facet is '+', and DOLFINx's choice of that changes with "
                    "the numbering of the cells and the number of ranks",
                    what,
                )
        return terms

    def bound(self, datum: Any, what: str, sign: int) -> Family:
        """The terms of a lower (`sign` = −1) or an upper (1) bound, which may be infinite in places."""
        if isinstance(datum, int | float | np.floating) and math.isfinite(datum):
            datum = float(with_stand_ins(float(datum)))
        terms = self.terms(finite_limit(datum, self.geometry.numbering.mesh), what)
        terms = {theta: with_stand_ins(values) for theta, values in terms.items()}
        unbounded = np.any([np.abs(values) > NO_BOUND**0.9 for values in terms.values()], axis=0)
        if unbounded.any():
            there = np.unique([values[unbounded] for values in terms.values()], axis=1)
            if (sign * self._coefficients(terms) @ there < -(NO_BOUND**0.8)).any():
                raise RbocpError(
                    f"{what} is {-sign * math.inf} in places, so no control is admissible; "
                    f"{sign * math.inf} stands for no bound"
                )
        # A bound of zero has no terms, but is a bound.
        return terms or {1.0: np.zeros(self.vertices.shape)}

    def _sample(
        self, regions: Sequence[Region], expression: Expr, what: str, side: str, weigh: bool
    ) -> tuple[np.ndarray, Family]:
        """The simplices and the terms. On inner facets, data that name no side are read from `side`."""
        numbering = self.geometry.numbering
        simplices = []
        samples = []
        for piece in (piece for region in regions for piece in self.geometry.pieces(region)):
            region = piece.region
            simplices.append(numbering.gather(numbering.of_local[region.of_corners(numbering.cell_dofs)]))
            sided = on_side(expression, side) if region.kind == "interior_facet" else expression
            terms = separate(piece.weigh(sided) if weigh else piece.pull(sided), what)
            samples.append(
                {
                    theta: numbering.gather(at_vertices(region, term, what, side=side))
                    for theta, term in terms.items()
                }
            )

        vertices = np.concatenate(simplices)
        within = vertices.argsort(axis=1)
        order = np.lexsort(np.take_along_axis(vertices, within, axis=1).T[::-1])

        def in_order(values: np.ndarray) -> np.ndarray:
            return np.take_along_axis(values, within, axis=1)[order]

        pairs = list(zip(samples, simplices, strict=True))
        return in_order(vertices), {
            theta: in_order(np.concatenate([found.get(theta, np.zeros(part.shape)) for found, part in pairs]))
            for theta in sorted({theta for found in samples for theta in found}, key=repr)
        }

    def _coefficients(self, terms: Family) -> np.ndarray:
        """The terms' coefficients, as [probe, term]."""
        box = self.geometry.box
        table = ThetaTable(box.names, list(terms))
        return np.array([table(mu) for mu in box.probes()])

    def _differ(self, one: Family, other: Family) -> bool:
        """Whether two samplings of a datum differ by more than round-off on some simplex."""
        both = dict.fromkeys([*one, *other], np.zeros(self.vertices.shape))
        if not both:
            return False
        first = np.array([one.get(theta, zero) for theta, zero in both.items()])
        second = np.array([other.get(theta, zero) for theta, zero in both.items()])
        if np.array_equal(first, second):
            return False
        gaps = first - second
        sizes = np.maximum(np.abs(first), np.abs(second)).max(axis=2, keepdims=True)
        return any(
            not (np.abs(np.tensordot(theta, gaps, 1)) <= 1e-10 * np.tensordot(np.abs(theta), sizes, 1)).all()
            for theta in self._coefficients(both)
        )

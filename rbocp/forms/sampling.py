"""A control's data at the vertices of its simplices, in an order that does not depend on the partition."""

import logging
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from ufl import classes

from rbocp.control.channel import HUGE, NO_BOUND
from rbocp.control.field import with_stand_ins
from rbocp.control.rows import inverse_of, row_order
from rbocp.errors import RbocpError
from rbocp.forms.assembly import check_finite
from rbocp.forms.evaluation import at_vertices, beside_vertices
from rbocp.forms.geometry import Geometry, Piece
from rbocp.forms.local_terms import Family
from rbocp.forms.lowering import Expr, named_sides, on_side, rewritten
from rbocp.forms.numbering import Numbering
from rbocp.forms.programs import Program
from rbocp.forms.regions import Region
from rbocp.forms.separation import few_terms, scalar, separate
from rbocp.parallel import from_all
from rbocp.parameters.probing import probed, probes
from rbocp.parameters.theta import Theta
from rbocp.pointwise.formula import Formula
from rbocp.sharing import joined

logger = logging.getLogger(__name__)


def finite_limit(limit: Any, mesh: Any) -> Any:
    """Return a bound, radius or budget with the large number ±NO_BOUND wherever it holds ±inf. Collective.

    Interpolation and the separation of parameters multiply data by zero, which turns infinity into NaN.
    """

    def finite(node: Expr) -> Expr | None:
        match node:
            case classes.RealValue() if abs(float(node)) > NO_BOUND:
                return classes.FloatValue(float(with_stand_ins(float(node))))
            case fem.Constant() if (np.abs(node.value) > NO_BOUND).any():
                return fem.Constant(mesh, with_stand_ins(node.value))
            case fem.Function() if any(from_all(mesh.comm, (np.abs(node.x.array) > NO_BOUND).any())):
                copy = node.copy()
                copy.x.array[:] = with_stand_ins(node.x.array)
                return copy
        return None

    return rewritten(limit, finite) if isinstance(limit, classes.Expr) else limit


def jumps_across(what: str) -> RbocpError:
    """Return the error for a datum that differs between the sides of a facet."""
    return RbocpError(
        f"{what} jumps across the facets of its measure dS, but names no side; write avg(g), or "
        "combine g('+') and g('-')"
    )


def warn_of_sides(what: str, numbering: Numbering) -> None:
    """Warn of a datum that changes when the sides of a facet are exchanged."""
    if numbering.comm.rank == 0:
        logger.warning(
            "%s depends on which side of a facet is '+', and DOLFINx's choice of that changes with "
            "the numbering of the cells and the number of ranks",
            what,
        )


class Sampled(NamedTuple):
    """A bound that does not separate, on the simplices of one piece of its control."""

    program: Program
    data: np.ndarray  # [leaf, simplex, corner], for all simplices
    valid: np.ndarray  # [simplex, corner]: where it holds

    @property
    def formula(self) -> Formula:
        """The formula at all corners."""
        return self.program.formula(self.data.reshape(len(self.data), self.valid.size))


def _sort_simplices(of_ranks: list[list[np.ndarray]]) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
    """Sort the simplices that each rank has of each piece, within and among them.

    Return them, the rows to which those of each piece have gone, and the order of each one's corners.
    """
    pieces = [np.concatenate(parts) for parts in zip(*of_ranks, strict=True)]
    unsorted = np.concatenate(pieces)
    corners = unsorted.argsort(axis=1).astype(np.int8)
    vertices = np.take_along_axis(unsorted, corners, axis=1)
    order = row_order(vertices)
    rows = np.split(inverse_of(order), np.cumsum([len(piece) for piece in pieces[:-1]], dtype=int))
    return vertices[order], rows, corners[order]


class Sampler:
    """Samples data at the corners of the simplices of some regions. All of it is collective.

    `vertices` are those simplices, as [simplex, corner], sorted within and among them. Boxes are cut into
    them. Each term of a datum is an array of the same shape, so data may jump between simplices.
    """

    def __init__(self, geometry: Geometry, regions: list[Region]) -> None:
        if len({region.dimension for region in regions}) > 1:
            raise RbocpError("a control mixes cells and facets; give a list with one for each")
        self.geometry = geometry
        self.numbering = geometry.numbering
        self.regions = regions
        self._pieces = [piece for region in regions for piece in geometry.pieces(region)]
        simplices = [
            self._split(piece.region, piece.region.of_corners(self.numbering.cell_vertices))
            for piece in self._pieces
        ]
        self.vertices, self._rows, self._corners = joined(self.numbering.comm, simplices, _sort_simplices)

    def _split(self, region: Region, values: np.ndarray) -> np.ndarray:
        """Return values [entity, corner] of this rank as [simplex, corner]."""
        if not region.geometry.is_box:
            return values
        corners = region.geometry.split(region.of_corners(self.numbering.cell_vertices))
        return np.take_along_axis(values[:, None], corners, 2).reshape(-1, corners.shape[2])

    def _gathered(self, by_piece: dict[int, np.ndarray]) -> np.ndarray:
        """Return values [entity, corner] of some pieces in the shape of `vertices`, with 0 on the others."""

        def whole(of_ranks: list[dict[int, np.ndarray]]) -> np.ndarray:
            values = np.zeros(self.vertices.shape)
            for index in by_piece:
                values[self._rows[index]] = np.concatenate([own[index] for own in of_ranks])
            return np.take_along_axis(values, self._corners, axis=1)

        own = {index: self._split(self._pieces[index].region, values) for index, values in by_piece.items()}
        return joined(self.numbering.comm, own, whole)

    def pieces(self) -> Iterator[tuple[Piece, np.ndarray]]:
        """Yield each piece of the regions, with its rows in `vertices`."""
        return zip(self._pieces, self._rows, strict=True)

    def turned(self) -> "Sampler":
        """Return the sampler with the sides of inner facets exchanged."""
        return Sampler(self.geometry, [region.turned() for region in self.regions])

    def terms(self, datum: Any, what: str, weigh: bool = False) -> Family:
        """Check a user's datum, and return its terms. With `weigh` it takes on the change of measure."""
        expression = scalar(datum, what)
        terms = self.sample(expression, what, weigh)
        for values in terms.values():
            check_finite(values, what)
        if not any(region.has_sides for region in self.regions):
            return terms
        if self._differ(terms, self.sample(expression, what, weigh, side="-")):
            raise jumps_across(what)
        if named_sides(expression) and self._differ(terms, self.turned().sample(expression, what, weigh)):
            warn_of_sides(what, self.numbering)
        return terms

    def bound(self, datum: Any, what: str, infinity: float) -> tuple[Family, list[Sampled]]:
        """Return the terms of a bound, and what does not separate in it.

        It may be `infinity` in places: −inf if it is a lower bound, and inf if it is an upper one.
        """
        expression = scalar(finite_limit(datum, self.numbering.mesh), what)
        # A bound of zero has no terms, but is a bound. So is one that is all in its rest.
        zero: Family = {1.0: np.zeros(self.vertices.shape)}
        if any(few_terms(piece.pull(expression), what) is None for piece in self._pieces):
            return zero, self._pointwise(expression, what)
        terms = self.terms(expression, what)
        if any(max(values.max(), -values.min()) > HUGE for values in terms.values()):
            terms = {theta: with_stand_ins(values) for theta, values in terms.items()}
            unbounded = np.any([np.abs(values) > HUGE for values in terms.values()], axis=0)
            there = np.unique([values[unbounded] for values in terms.values()], axis=1)
            if (np.sign(infinity) * probed(list(terms), self.geometry.box) @ there < -(NO_BOUND**0.8)).any():
                raise RbocpError(
                    f"{what} is {-infinity} in places, so no control is admissible; "
                    f"{infinity} stands for no bound"
                )
        return terms or zero, []

    def _pointwise(self, expression: Expr, what: str) -> list[Sampled]:
        """Sample a bound that does not separate, or raise if it differs between the sides of a facet."""
        box = self.geometry.box
        found = [self._sampled(index, expression, what, "+") for index in range(len(self._pieces))]
        for index, plus in enumerate(found):
            if not self._pieces[index].region.has_sides:
                continue
            sides = (plus, self._sampled(index, expression, what, "-"))
            for mu in probes(box):
                one, other = (
                    each.formula(mu[[box.names.index(name) for name in each.program.names]]) for each in sides
                )
                with np.errstate(invalid="ignore"):  # What is not finite is refused with its place, later.
                    gaps = np.abs(one - other).reshape(plus.valid.shape)
                    sizes = np.abs(one).reshape(plus.valid.shape).max(axis=1, keepdims=True)
                    if (gaps > 1e-10 * sizes)[plus.valid].any():
                        raise jumps_across(what)
        return found

    def _sampled(self, index: int, expression: Expr, what: str, side: str) -> Sampled:
        """Sample the leaves of an expression on one piece."""
        piece = self._pieces[index]
        region = piece.region
        program = Program.of(piece.pull(on_side(expression, side if region.has_sides else None)), what)
        data = np.zeros((len(program.leaves), *self.vertices.shape))
        for values, leaf in zip(data, program.leaves, strict=True):
            # A jump may come to lie on a vertex, and each cell must then get its own side's value.
            evaluate = beside_vertices if leaf.in_condition else at_vertices
            values[:] = self._gathered({index: evaluate(region, leaf.expression, what, side=side)})
        valid = np.zeros(self.vertices.shape, bool)
        valid[self._rows[index]] = True
        return Sampled(program, data, valid)

    def sample(self, expression: Expr, what: str, weigh: bool, side: str = "+") -> Family:
        """Return the terms of a scalar, unchecked. On inner facets, data that name no side read `side`."""
        terms: dict[Theta, dict[int, np.ndarray]] = {}
        for index, piece in enumerate(self._pieces):
            sided = on_side(expression, side if piece.region.has_sides else None)
            for theta, term in separate(piece.weigh(sided) if weigh else piece.pull(sided), what).items():
                terms.setdefault(theta, {})[index] = at_vertices(piece.region, term, what, side=side)
        return {theta: self._gathered(terms[theta]) for theta in sorted(terms, key=repr)}

    def _differ(self, one: Family, other: Family) -> bool:
        """Tell whether two samplings of a datum differ by more than round-off, on some simplex at some μ."""
        zeros = dict.fromkeys(one | other, np.zeros(self.vertices.shape))
        first = np.array(list((zeros | one).values()))
        second = np.array(list((zeros | other).values()))
        if np.array_equal(first, second):
            return False
        gaps = first - second
        sizes = np.maximum(np.abs(first), np.abs(second)).max(axis=2, keepdims=True)
        return not all(
            (np.abs(np.tensordot(theta, gaps, 1)) <= 1e-10 * np.tensordot(np.abs(theta), sizes, 1)).all()
            for theta in probed(list(zeros), self.geometry.box)
        )

"""The observations as ½ yᵀM y − mᵀy + offset, for the state y without its lifting.

The misfit, target − lifting, is formed at the quadrature points before it is squared. Expanding the square
first would cancel twice as many digits as the state's offset has, as it does in kelvin or pascal.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from rbocp.errors import RbocpError
from rbocp.forms.assembly import Assembler, Family, degree
from rbocp.forms.definition import Observation
from rbocp.forms.evaluation import at_quadrature
from rbocp.forms.lowering import Expr
from rbocp.forms.quadrature import with_positive_weights
from rbocp.forms.regions import Region
from rbocp.forms.separation import Terms, as_theta, factored, has_parameters, scalar, separate
from rbocp.forms.sides import SIDES, on_side
from rbocp.parameters.centring import centred
from rbocp.parameters.theta import Theta, multiply

_TARGET = "the target of an observation"
_WEIGHT = "the weight of an observation"


class _Part(NamedTuple):
    """An observation on one piece of its measure. On dS, each side is a part with half the weight."""

    region: Region
    side: str | None
    weight: Terms
    target: Terms
    weight_is_fixed: bool  # whether the user's weight holds no parameter

    def restricted(self, function: Expr) -> Expr:
        return function if self.side is None else function(self.side)


class Misfit(NamedTuple):
    """The terms of the cost that depend on the lifting."""

    target: Family  # m, on all vertices
    offset: Family


class Tracking:
    """The observations of a problem. `mass` is M on all vertices. All of it is collective."""

    def __init__(self, assembler: Assembler, observations: Sequence[Observation]) -> None:
        self.assembler = assembler
        self.space = assembler.numbering.space
        self.parts = [part for observation in observations for part in self._parts(observation)]
        y = ufl.TrialFunction(self.space)
        v = ufl.TestFunction(self.space)
        integrals = [
            _product(part.region, weight, (1.0, part.restricted(y) * part.restricted(v)))
            for part in self.parts
            for weight in part.weight.items()
        ]
        self.mass = assembler.separated(integrals, _WEIGHT)

    def _parts(self, observation: Observation) -> Iterator[_Part]:
        target = scalar(observation.target, _TARGET)
        weight = scalar(observation.weight, _WEIGHT)
        # One rule for M, m and the offset makes them the expansion of one sum of squares.
        integrand = weight * (ufl.TrialFunction(self.space) - target) ** 2
        for region in Region.all_of(self.space.mesh, observation.measure, "an observation"):
            region = with_positive_weights(region, integrand, min(degree(integrand), 20))
            sides: Sequence[str | None] = SIDES if region.kind == "interior_facet" else [None]
            for piece, side in itertools.product(self.assembler.geometry.pieces(region), sides):
                yield _Part(
                    piece.region,
                    side,
                    separate(piece.weigh(weight if side is None else on_side(weight, side) / 2), _WEIGHT),
                    separate(piece.pull(target if side is None else on_side(target, side)), _TARGET),
                    weight_is_fixed=not has_parameters(weight),
                )

    def misfit(self, lifting: Family) -> Misfit:
        """m(v) = ∫ weight d v and offset = ½ ∫ weight d², with d = target − lifting."""
        v = ufl.TestFunction(self.space)
        loads = []
        offsets = []
        for part in self.parts:
            terms = list(self._difference(part, lifting))
            for weight, (index, term) in itertools.product(part.weight.items(), enumerate(terms)):
                loads.append(_product(part.region, weight, term, (1.0, part.restricted(v))))
                offsets.append(_product(part.region, weight, term, term, (0.5, ufl.as_ufl(1.0))))
                offsets += [_product(part.region, weight, term, other) for other in terms[:index]]
        return Misfit(self.assembler.separated(loads, _TARGET), self.assembler.separated(offsets, _TARGET))

    def _difference(self, part: _Part, lifting: Family) -> Iterator[tuple[Theta, Expr]]:
        """The terms of target − lifting. What would cancel between them is subtracted within one term."""
        for theta, shares in centred({*part.target, *lifting}, self.assembler.geometry.box).items():
            formulas = []
            nodal = np.zeros(len(self.assembler.numbering.points))
            for source, share in shares:
                nodal = nodal - share * lifting.get(source, 0.0)
                term = part.target.get(source, ufl.as_ufl(0.0))
                if isinstance(number := as_theta(term), float):
                    nodal = nodal + share * number
                else:
                    formulas.append(term if share == 1 else self._constant(share) * term)
            if formulas or nodal.any():
                yield theta, self._sum(formulas, nodal, part)

    def _sum(self, formulas: list[Expr], nodal: np.ndarray, part: _Part) -> Expr:
        """Σ formulas + the P1 function with these values. Its level goes first, to cancel exactly."""
        level = float(nodal.min() + nodal.max()) / 2
        if not formulas and not np.ptp(nodal):
            return ufl.as_ufl(level)
        summands = [*formulas, self._constant(level)] if level else [*formulas]
        if np.ptp(nodal):
            variation = fem.Function(self.space)
            variation.x.array[:] = (nodal - level)[self.assembler.numbering.of_local]
            summands.append(part.restricted(variation))
        return sum(summands[1:], summands[0])

    def _constant(self, value: float) -> Expr:
        """A number that needs no kernel of its own."""
        return fem.Constant(self.space.mesh, np.float64(value))

    def weight_samples(self) -> Family:
        """The distinct values of the weights, as far as their sign could depend on μ.

        They are taken where the integrals see them, so where all are nonnegative, M is semidefinite.
        """
        blocks: list[Family] = []
        for part in self.parts:
            if not part.weight:
                continue
            region = part.region
            is_uniform = all(as_theta(term) is not None for term in part.weight.values())
            if is_uniform:
                region = region.where(np.arange(len(region.entities)) < 1)
            columns = self._weights_on(region, part)
            # A value that is zero but for round-off may have either sign.
            values = columns[(np.abs(columns) > 1e-14 * np.abs(columns).max(axis=0)).any(axis=1)]
            distinct = np.unique(values / np.abs(values).max(axis=1, keepdims=True), axis=0)
            # A geometry map brings parameters into a weight that varies in x.
            if not (part.weight_is_fixed and (is_uniform or list(part.weight) == [1.0])):
                blocks.append(dict(zip(part.weight, distinct.T, strict=True)))
            elif distinct.min(initial=0) < 0:
                raise RbocpError("the weight of an observation is negative")
        return {
            theta: np.concatenate([block.get(theta, 0 * next(iter(block.values()))) for block in blocks])
            for theta in sorted({theta for block in blocks for theta in block}, key=repr)
        }

    def _weights_on(self, region: Region, part: _Part) -> np.ndarray:
        """The weight's terms, as [sample, term]."""
        columns = at_quadrature(region, list(part.weight.values()), _WEIGHT, part.side or "+")
        return np.column_stack([self.assembler.numbering.gather(column.ravel()) for column in columns])


def _product(region: Region, *factors: tuple[Theta, Expr]) -> tuple[Theta, Expr, Region]:
    """A product of terms, with their numbers in the coefficient, so that kernels are shared."""
    theta: Theta = 1.0
    integrand = ufl.as_ufl(1.0)
    for coefficient, term in factors:
        number, rest = factored(term)
        theta = multiply(theta, coefficient, number)
        integrand = integrand * rest
    return theta, integrand, region

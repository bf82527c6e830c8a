"""The observations as ½ yᵀM y − mᵀy + offset, for the state y without its lifting.

The misfit, target − lifting, is formed at the quadrature points before it is squared. Expanding the square
first would cancel twice as many digits as the state's offset has, as it does in kelvin or pascal.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from rbocp.discrete.affine import MAX_TERMS
from rbocp.errors import RbocpError
from rbocp.forms.assembly import Assembler
from rbocp.forms.definition import Observation
from rbocp.forms.evaluation import at_quadrature
from rbocp.forms.local_terms import Family, LocalTerm, Sum
from rbocp.forms.lowering import Expr, on_side
from rbocp.forms.programs import Program
from rbocp.forms.regions import Region, estimated_degree
from rbocp.forms.separation import (
    FEW_TERMS,
    Terms,
    as_expression,
    as_theta,
    factored,
    few_terms,
    has_parameters,
    scalar,
)
from rbocp.parameters.centring import centred
from rbocp.parameters.theta import Theta, multiply

_TARGET = "the target of an observation"
_WEIGHT = "the weight of an observation"
_OBSERVATION = "an observation"


class _Part(NamedTuple):
    """An observation on one piece of its measure. On dS, each side is a part with half the weight."""

    region: Region
    side: str | None
    whole_weight: Expr  # with the change of measure
    whole_target: Expr
    weight: Terms | None  # None if it does not separate into a few terms
    target: Terms | None
    weight_is_fixed: bool  # whether the user's weight holds no parameter

    def product(self, *factors: tuple[Theta, Expr]) -> tuple[Theta, Expr, Region]:
        """Return a product of terms to assemble. Its numbers go into the coefficient, to share kernels."""
        theta: Theta = 1.0
        integrand = ufl.as_ufl(1.0)
        for coefficient, term in factors:
            number, rest = factored(term)
            theta = multiply(theta, coefficient, number)
            integrand = integrand * rest
        return theta, integrand, self.region


def _too_many(weight: Terms, target: Terms, lifting: Family) -> bool:
    """Tell whether the misfit's square would have hundreds of terms to compile, or more than the limit."""

    def products(count: int) -> int:
        return len(weight) * count * (count + 1) // 2

    return products(len(target)) > 2 * FEW_TERMS or products(len(target | lifting)) > MAX_TERMS


class Misfit(NamedTuple):
    """The terms of the cost that depend on the lifting."""

    target: Sum  # m, on all vertices
    offset: Sum


class Tracking:
    """The observations of a problem. `mass` is M on all vertices. All of it is collective."""

    def __init__(self, assembler: Assembler, observations: list[Observation]) -> None:
        self.assembler = assembler
        self.numbering = assembler.numbering
        self.parts = [part for observation in observations for part in self._parts(observation)]
        y = ufl.TrialFunction(self.numbering.space)
        v = ufl.TestFunction(self.numbering.space)
        integrals = []
        pointwise = []
        for part in self.parts:
            product = on_side(y, part.side) * on_side(v, part.side)
            if part.weight is None:
                pointwise += assembler.pointwise(Program.of(part.whole_weight, _WEIGHT), product, part.region)
            else:
                integrals += [part.product(weight, (1.0, product)) for weight in part.weight.items()]
        self.mass = Sum(assembler.separated(integrals, _WEIGHT), pointwise)

    def misfit(self, lifting: Family) -> Misfit:
        """Return m(v) = ∫ weight d v and offset = ½ ∫ weight d², with d = target − lifting."""
        v = ufl.TestFunction(self.numbering.space)
        loads = []
        offsets = []
        other_loads = []
        other_offsets = []
        for part in self.parts:
            test = on_side(v, part.side)
            if part.weight is None or part.target is None or _too_many(part.weight, part.target, lifting):
                difference = self._whole_difference(part, lifting)
                load = Program.of(part.whole_weight * difference, _OBSERVATION)
                square = Program.of(part.whole_weight * difference**2, _OBSERVATION)
                other_loads += self.assembler.pointwise(load, test, part.region)
                other_offsets += self.assembler.pointwise(square, ufl.as_ufl(0.5), part.region)
                continue
            terms = list(self._difference(part, part.target, lifting))
            for weight, (index, term) in itertools.product(part.weight.items(), enumerate(terms)):
                loads.append(part.product(weight, term, (1.0, test)))
                # ½ (Σ d_i)² = Σ ½ d_i² + Σ_{j<i} d_i d_j
                offsets.append(part.product(weight, term, term, (0.5, ufl.as_ufl(1.0))))
                offsets += [part.product(weight, term, other) for other in terms[:index]]
        return Misfit(
            Sum(self.assembler.separated(loads, _TARGET), other_loads),
            Sum(self.assembler.separated(offsets, _TARGET), other_offsets),
        )

    def lifted(self, misfit: Misfit, lifts: list[LocalTerm]) -> Misfit:
        """Lift by further terms g that do not separate: m loses M g, and the offset gains ½ gᵀM g − mᵀg."""
        g = Sum({}, lifts)
        observed = self.mass.pointwise_product(g)
        squares = [term.times(0.5) for term in Sum({}, observed).pointwise_product(g)]
        linear = [term.times(-1.0) for term in misfit.target.pointwise_product(g)]
        return Misfit(
            misfit.target._replace(
                pointwise=misfit.target.pointwise + [term.times(-1.0) for term in observed]
            ),
            misfit.offset._replace(pointwise=misfit.offset.pointwise + squares + linear),
        )

    def weight_samples(self) -> Family:
        """Return the distinct values of the weights whose sign could depend on μ, and check the others now.

        They are taken where the integrals see them, so where all are nonnegative, M is semidefinite.
        """
        blocks: list[Family] = []
        for part in self.parts:
            if not part.weight:
                continue
            is_uniform = all(as_theta(term) is not None for term in part.weight.values())
            region = part.region.where(slice(1)) if is_uniform else part.region
            columns = at_quadrature(region, list(part.weight.values()), _WEIGHT, part.side or "+")
            samples = np.column_stack([self.numbering.gather(column.ravel()) for column in columns])
            # A value that is zero but for round-off may have either sign.
            samples = samples[(np.abs(samples) > 1e-14 * np.abs(samples).max(axis=0)).any(axis=1)]
            distinct = np.unique(samples / np.abs(samples).max(axis=1, keepdims=True), axis=0)
            # A geometry map brings parameters into a weight that varies in x.
            if not (part.weight_is_fixed and (is_uniform or list(part.weight) == [1.0])):
                blocks.append(dict(zip(part.weight, distinct.T, strict=True)))
            elif distinct.min(initial=0) < 0:
                raise RbocpError("the weight of an observation is negative")
        return {
            theta: np.concatenate([block.get(theta, 0 * next(iter(block.values()))) for block in blocks])
            for theta in sorted(set().union(*blocks), key=repr)
        }

    def _parts(self, observation: Observation) -> Iterator[_Part]:
        """Yield the parts of an observation, with target and weight pulled back to the mesh and separated."""
        target = scalar(observation.target, _TARGET)
        weight = scalar(observation.weight, _WEIGHT)
        # One rule for M, m and the offset makes them the expansion of one sum of squares.
        integrand = weight * (ufl.TrialFunction(self.numbering.space) - target) ** 2
        for region in Region.all_of(self.numbering.mesh, observation.measure, _OBSERVATION):
            region = region.with_positive_rule(integrand, min(estimated_degree(integrand), 20))
            sides: list[str | None] = ["+", "-"] if region.has_sides else [None]
            for piece, side in itertools.product(self.assembler.geometry.pieces(region), sides):
                whole_weight = piece.weigh(weight if side is None else on_side(weight, side) / 2)
                whole_target = piece.pull(on_side(target, side))
                yield _Part(
                    piece.region,
                    side,
                    whole_weight,
                    whole_target,
                    few_terms(whole_weight, _WEIGHT),
                    few_terms(whole_target, _TARGET),
                    weight_is_fixed=not has_parameters(weight),
                )

    def _whole_difference(self, part: _Part, lifting: Family) -> Expr:
        """Return target − lifting as one expression."""
        mesh = self.numbering.mesh
        terms = (as_expression(mesh, theta) * self._sum([], nodal, part) for theta, nodal in lifting.items())
        return part.whole_target - sum(terms)

    def _difference(self, part: _Part, target: Terms, lifting: Family) -> Iterator[tuple[Theta, Expr]]:
        """Yield the terms of target − lifting. What would cancel between them is subtracted within one.

        A term is a sum of formulas from the target, and of a P1 function that takes all that is nodal. Its
        numbers are Constants, so that other values need no new kernel.
        """
        for theta, shares in centred({*target, *lifting}, self.assembler.geometry.box).items():
            formulas = []
            nodal = np.zeros(len(self.numbering.points))
            for source, share in shares:
                nodal -= share * lifting.get(source, 0.0)
                term = target.get(source, ufl.as_ufl(0.0))
                if isinstance(number := as_theta(term), float):
                    nodal += share * number
                else:
                    formulas.append(term if share == 1 else fem.Constant(self.numbering.mesh, share) * term)
            if formulas or nodal.any():
                yield theta, self._sum(formulas, nodal, part)

    def _sum(self, formulas: list[Expr], nodal: np.ndarray, part: _Part) -> Expr:
        """Return Σ formulas + the P1 function with these values. Its level goes first, to cancel exactly."""
        level = float(nodal.min() + nodal.max()) / 2
        if not formulas and not np.ptp(nodal):
            return ufl.as_ufl(level)
        summands = [*formulas, fem.Constant(self.numbering.mesh, level)] if level else [*formulas]
        if np.ptp(nodal):
            variation = fem.Function(self.numbering.space)
            variation.x.array[:] = (nodal - level)[self.numbering.of_local]
            summands.append(on_side(variation, part.side))
        return sum(summands)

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

from rbocp.errors import RbocpError
from rbocp.forms.assembly import Assembler, Family
from rbocp.forms.definition import Observation
from rbocp.forms.evaluation import at_quadrature
from rbocp.forms.lowering import Expr, on_side
from rbocp.forms.regions import Region, estimated_degree
from rbocp.forms.separation import Terms, as_theta, factored, has_parameters, scalar, separate
from rbocp.parameters.centring import centred
from rbocp.parameters.theta import Theta, multiply

_TARGET = "the target of an observation"
_WEIGHT = "the weight of an observation"


class _Part(NamedTuple):
    """An observation on one piece of its measure. On dS, each side is a part with half the weight."""

    region: Region
    side: str | None
    weight: Terms  # with the change of measure
    target: Terms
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


class Misfit(NamedTuple):
    """The terms of the cost that depend on the lifting."""

    target: Family  # m, on all vertices
    offset: Family


class Tracking:
    """The observations of a problem. `mass` is M on all vertices. All of it is collective."""

    def __init__(self, assembler: Assembler, observations: list[Observation]) -> None:
        self.assembler = assembler
        self.numbering = assembler.numbering
        self.parts = [part for observation in observations for part in self._parts(observation)]
        y = ufl.TrialFunction(self.numbering.space)
        v = ufl.TestFunction(self.numbering.space)
        integrals = [
            part.product(weight, (1.0, on_side(y, part.side) * on_side(v, part.side)))
            for part in self.parts
            for weight in part.weight.items()
        ]
        self.mass = assembler.separated(integrals, _WEIGHT)

    def misfit(self, lifting: Family) -> Misfit:
        """Return m(v) = ∫ weight d v and offset = ½ ∫ weight d², with d = target − lifting."""
        v = ufl.TestFunction(self.numbering.space)
        loads = []
        offsets = []
        for part in self.parts:
            terms = list(self._difference(part, lifting))
            for weight, (index, term) in itertools.product(part.weight.items(), enumerate(terms)):
                loads.append(part.product(weight, term, (1.0, on_side(v, part.side))))
                # ½ (Σ d_i)² = Σ ½ d_i² + Σ_{j<i} d_i d_j
                offsets.append(part.product(weight, term, term, (0.5, ufl.as_ufl(1.0))))
                offsets += [part.product(weight, term, other) for other in terms[:index]]
        return Misfit(self.assembler.separated(loads, _TARGET), self.assembler.separated(offsets, _TARGET))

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
        for region in Region.all_of(self.numbering.mesh, observation.measure, "an observation"):
            region = region.with_positive_rule(integrand, min(estimated_degree(integrand), 20))
            sides: list[str | None] = ["+", "-"] if region.has_sides else [None]
            for piece, side in itertools.product(self.assembler.geometry.pieces(region), sides):
                yield _Part(
                    piece.region,
                    side,
                    separate(piece.weigh(weight if side is None else on_side(weight, side) / 2), _WEIGHT),
                    separate(piece.pull(on_side(target, side)), _TARGET),
                    weight_is_fixed=not has_parameters(weight),
                )

    def _difference(self, part: _Part, lifting: Family) -> Iterator[tuple[Theta, Expr]]:
        """Yield the terms of target − lifting. What would cancel between them is subtracted within one.

        A term is a sum of formulas from the target, and of a P1 function that takes all that is nodal. Its
        numbers are Constants, so that other values need no new kernel.
        """
        for theta, shares in centred({*part.target, *lifting}, self.assembler.geometry.box).items():
            formulas = []
            nodal = np.zeros(len(self.numbering.points))
            for source, share in shares:
                nodal -= share * lifting.get(source, 0.0)
                term = part.target.get(source, ufl.as_ufl(0.0))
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

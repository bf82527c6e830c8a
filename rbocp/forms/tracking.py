"""The observations as ½ yᵀM y − mᵀy + offset, for the state y without its lifting.

An observation is a sum over its entries of ½ ∫ weight (of(y) − target)². The misfit, target − of(lifting), is
formed at the quadrature points before it is squared. Expanding the square first would cancel twice as many
digits as the state's offset has, as it does in kelvin or pascal.
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from rbocp.discrete.affine import MAX_TERMS
from rbocp.errors import RbocpError
from rbocp.forms.assembly import Assembler
from rbocp.forms.definition import Observation
from rbocp.forms.evaluation import at_quadrature
from rbocp.forms.geometry import Piece
from rbocp.forms.local_terms import Family, LocalTerm, Sum
from rbocp.forms.lowering import Expr, lowered, named_sides, on_side, sides_at_leaves
from rbocp.forms.monomials import Operand, collected, expanded
from rbocp.forms.observed import OF, TARGET, Entry, entries_of, warn_of_gradient_at_points
from rbocp.forms.programs import Program
from rbocp.forms.regions import Region, estimated_degree
from rbocp.forms.separation import (
    FEW_TERMS,
    Terms,
    as_expression,
    as_theta,
    checked_written_out,
    factored,
    few_terms,
    has_parameters,
    scalar,
)
from rbocp.parameters.centring import centred
from rbocp.parameters.theta import Theta, multiply

_WEIGHT = "the weight of an observation"
_OBSERVATION = "an observation"

_Term = tuple[Theta, Expr]


class _Entry(NamedTuple):
    """An `Entry` on one piece of the mesh. Its terms are None if it does not separate into a few."""

    whole_of: Expr  # written out
    whole_target: Expr
    of: Terms | None
    target: Terms | None
    component: int | None


class _Part(NamedTuple):
    """An observation on one piece of its measure. On dS, each side is a part with half the weight."""

    region: Region
    side: str | None
    whole_weight: Expr  # with the change of measure
    weight: Terms | None  # None if it does not separate into a few terms
    weight_is_fixed: bool  # whether the user's weight holds no parameter
    entries: list[_Entry]

    def integrals(self, products: Iterable[tuple[_Term, ...]]) -> list[tuple[Theta, Expr, Region]]:
        """Return the weight times products of terms, to assemble.

        Numbers go into the coefficients, and the entries of a vector into one integrand, to share kernels.
        """
        assert self.weight is not None
        integrals = []
        for weight, factors in itertools.product(self.weight.items(), products):
            theta: Theta = 1.0
            integrand = ufl.as_ufl(1.0)
            for coefficient, term in (weight, *factors):
                number, rest = factored(term)
                theta = multiply(theta, coefficient, number)
                integrand = integrand * rest
            integrals.append((theta, integrand, self.region))
        if len(self.entries) == 1:
            return integrals
        sums: Terms = {}
        for theta, integrand, _ in integrals:
            sums[theta] = sums.get(theta, 0.0) + integrand
        return [(theta, integrand, self.region) for theta, integrand in sums.items()]

    def separates(self, lifting: Family | None = None) -> bool:
        """Tell whether M, or for a `lifting` the misfit's square, has few enough terms."""
        if self.weight is None or any(entry.of is None for entry in self.entries):
            return False
        weights = len(self.weight)

        def products(count: int) -> int:
            return weights * count * (count + 1) // 2

        seen = {theta for entry in self.entries for theta in entry.of or ()}
        if lifting is None:
            return products(len(seen)) <= 2 * FEW_TERMS
        if any(entry.target is None for entry in self.entries):
            return False
        targets = {theta for entry in self.entries for theta in entry.target or ()}
        lifted = {multiply(s, t) for s in seen for t in lifting}
        compiled = targets if seen == {1.0} else targets | seen | lifted
        return products(len(compiled)) <= 2 * FEW_TERMS and products(len(targets | lifted)) <= MAX_TERMS


class Misfit(NamedTuple):
    """The terms of the cost that depend on the lifting."""

    target: Sum  # m, on all dofs
    offset: Sum


class Tracking:
    """The observations of a problem. `mass` is M on all dofs. All of it is collective."""

    def __init__(self, assembler: Assembler, observations: list[Observation]) -> None:
        self.assembler = assembler
        self.numbering = assembler.numbering
        self.y = ufl.TrialFunction(self.numbering.space)
        self.v = ufl.TestFunction(self.numbering.space)
        self.parts = [part for observation in observations for part in self._parts(observation)]
        integrals = []
        pointwise = []
        for part in self.parts:
            if not part.separates():
                pointwise += self._pointwise_mass(part)
                continue
            integrals += part.integrals(
                (trial, (theta, self._at(test, self.v)))
                for entry in part.entries
                for trial, (theta, test) in itertools.product((entry.of or {}).items(), repeat=2)
            )
        self.mass = Sum(assembler.separated(integrals, _WEIGHT), pointwise)

    def _at(self, expression: Expr, function: Expr) -> Expr:
        """Return an expression with another function in place of the trial function."""
        return ufl.replace(expression, {self.y: function})

    def _pointwise_mass(self, part: _Part) -> list[LocalTerm]:
        """Return M point by point. A coefficient with a `sign` is negative only where the weight is."""
        pointwise = self.assembler.pointwise
        seen = [entry.whole_of for entry in part.entries]
        if not any(map(has_parameters, seen)):
            square = sum(of * self._at(of, self.v) for of in seen)
            return pointwise(Program.of(part.whole_weight, _WEIGHT), square, part.region, is_square=True)
        # With of = Σ c_D · D y, each pair of operands D and E has the coefficient weight · c_D c_E.
        pairs: dict[tuple[Operand, Operand], Expr] = {}
        for of in seen:
            for ((D,), c), ((E,), d) in itertools.combinations_with_replacement(expanded(of).items(), 2):
                pairs[D, E] = pairs.get((D, E), 0.0) + c * d
        terms = []
        has_sides = part.region.has_sides
        for (D, E), factor in pairs.items():
            product = sum(
                a.of(self.y, has_sides) * b.of(self.v, has_sides) for a, b in sorted({(D, E), (E, D)})
            )
            terms += pointwise(
                Program.of(part.whole_weight * factor, _OBSERVATION), product, part.region, D == E
            )
        return terms

    def misfit(self, lifting: Family) -> Misfit:
        """Return m(v) = ∫ weight d · of(v) and offset = ½ ∫ weight |d|², with d = target − of(lifting)."""
        loads = []
        offsets = []
        other_loads = []
        other_offsets = []
        for part in self.parts:
            if not part.separates(lifting):
                load, offset = self._pointwise_misfit(part, lifting)
                other_loads += load
                other_offsets += offset
                continue
            tested: list[tuple[_Term, ...]] = []
            squared: list[tuple[_Term, ...]] = []
            for entry in part.entries:
                tests = [(theta, self._at(term, self.v)) for theta, term in (entry.of or {}).items()]
                terms = list(self._difference(part, entry, lifting))
                for index, term in enumerate(terms):
                    tested += [(term, test) for test in tests]
                    # ½ (Σ d_i)² = Σ ½ d_i² + Σ_{j<i} d_i d_j
                    squared.append((term, term, (0.5, ufl.as_ufl(1.0))))
                    squared += [(term, other) for other in terms[:index]]
            loads += part.integrals(tested)
            offsets += part.integrals(squared)
        return Misfit(
            Sum(self.assembler.separated(loads, TARGET), other_loads),
            Sum(self.assembler.separated(offsets, TARGET), other_offsets),
        )

    def _pointwise_misfit(self, part: _Part, lifting: Family) -> tuple[list[LocalTerm], list[LocalTerm]]:
        """Return the terms of m and of the offset, point by point."""
        mesh = self.numbering.mesh
        factors: dict[Operand, Expr] = {}
        square = ufl.as_ufl(0.0)
        for entry in part.entries:
            lifted = (
                as_expression(mesh, theta) * self._seen(entry.whole_of, entry, nodal, part)
                for theta, nodal in lifting.items()
            )
            difference = entry.whole_target - sum(lifted)
            square += difference**2
            for (operand,), factor in (
                expanded(entry.whole_of).items() if not _is_zero(entry.whole_of) else ()
            ):
                factors[operand] = factors.get(operand, 0.0) + factor * difference

        def terms(factor: Expr, rest: Expr) -> list[LocalTerm]:
            if _is_zero(factor):
                return []
            return self.assembler.pointwise(
                Program.of(part.whole_weight * factor, _OBSERVATION), rest, part.region
            )

        has_sides = part.region.has_sides
        loads = [term for D, factor in factors.items() for term in terms(factor, D.of(self.v, has_sides))]
        return loads, terms(square, ufl.as_ufl(0.5))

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
        """Yield the parts of an observation, with all its data pulled back to the mesh and separated."""
        entries = entries_of(observation, self.numbering.space)
        weight = scalar(observation.weight, _WEIGHT)
        # One rule for M, m and the offset makes them the expansion of one sum of squares.
        integrand = weight * sum((entry.of - entry.target) ** 2 for entry in entries)
        for region in Region.all_of(self.numbering.mesh, observation.measure, _OBSERVATION):
            if named_sides(integrand) and not region.has_sides:
                raise RbocpError("an observation names a side of a facet, but its measure is not dS")
            warn_of_gradient_at_points(ufl.as_vector([entry.of for entry in entries]), region, OF)
            region = region.with_positive_rule(integrand, min(estimated_degree(integrand), 20))
            sides: list[str | None] = ["+", "-"] if region.has_sides else [None]
            for piece, side in itertools.product(self.assembler.geometry.pieces(region), sides):
                whole_weight = piece.weigh(weight if side is None else on_side(weight, side) / 2)
                yield _Part(
                    piece.region,
                    side,
                    whole_weight,
                    few_terms(whole_weight, _WEIGHT),
                    weight_is_fixed=not has_parameters(weight),
                    entries=[_pulled(entry, piece, side) for entry in entries],
                )

    def _difference(self, part: _Part, entry: _Entry, lifting: Family) -> Iterator[_Term]:
        """Yield the terms of target − of(lifting). What would cancel between them is subtracted within one.

        A term is a sum of formulas, and for a component of the state, of a Function that takes all that is
        nodal. Its numbers are Constants, so that other values need no new kernel.
        """
        target = dict(entry.target or {})
        if entry.component is None:
            for (s, term), (t, nodal) in itertools.product((entry.of or {}).items(), lifting.items()):
                target[multiply(s, t)] = target.get(multiply(s, t), 0.0) - self._seen(
                    term, entry, nodal, part
                )
            lifting = {}
        for theta, shares in centred({*target, *lifting}, self.assembler.geometry.box).items():
            formulas = []
            nodal = np.zeros(self.numbering.dofs)
            for source, share in shares:
                nodal -= share * lifting.get(source, 0.0)
                term = target.get(source, ufl.as_ufl(0.0))
                if isinstance(number := as_theta(term), float):
                    nodal += share * number
                else:
                    formulas.append(term if share == 1 else fem.Constant(self.numbering.mesh, share) * term)
            if not _is_zero(total := self._sum(formulas, nodal, entry.component or 0, part)):
                yield theta, total

    def _seen(self, of: Expr, entry: _Entry, nodal: np.ndarray, part: _Part) -> Expr:
        """Return an entry's `of`, or a term of it, for the function with these values."""
        if entry.component is not None:
            return self._sum([], nodal, entry.component, part)
        # A derivative then sees no offset.
        components = [self._sum([], nodal, index, None) for index in range(self.numbering.element.components)]
        levels = [
            fem.Constant(self.numbering.mesh, float(c)) if as_theta(c) is not None else c for c in components
        ]
        return lowered(self._at(of, ufl.as_vector(levels) if self.y.ufl_shape else levels[0]))

    def _sum(self, formulas: list[Expr], nodal: np.ndarray, component: int, part: _Part | None) -> Expr:
        """Return Σ formulas + a component of the function with these values. Its level cancels exactly."""
        values = nodal[self.numbering.point_dofs[:, component]]
        level = float(values.min() + values.max()) / 2
        if not formulas and not np.ptp(values):
            return ufl.as_ufl(level)
        summands = [*formulas, fem.Constant(self.numbering.mesh, level)] if level else [*formulas]
        if np.ptp(values):
            variation = self.numbering.function(nodal - level)
            summands.append(
                on_side(variation[component] if self.y.ufl_shape else variation, part and part.side)
            )
        return sum(summands)


def _is_zero(expression: Expr) -> bool:
    """Tell whether an expression is zero as it is written."""
    return isinstance(expression, ufl.classes.Zero)


def _pulled(entry: Entry, piece: Piece, side: str | None) -> _Entry:
    """Return an entry as one side of a piece sees it, in terms of the mesh."""
    of = checked_written_out(sides_at_leaves(piece.pull(on_side(entry.of, side))), OF)
    if ufl.algorithms.extract_type(of, ufl.classes.Conditional):
        of = collected(of)  # FFCx cannot compile the square of a choice between components.
    target = piece.pull(on_side(entry.target, side))
    return _Entry(of, target, few_terms(of, OF), few_terms(target, TARGET), entry.component)

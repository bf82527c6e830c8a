"""Assemble a parametrized form into one matrix, vector or number per coefficient."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.algorithms.check_arities import ArityMismatch

from rbocp.compilation import compiled_form
from rbocp.errors import RbocpError
from rbocp.forms.geometry import Geometry
from rbocp.forms.linearity import check_form, is_zero
from rbocp.forms.lowering import Expr, lowered
from rbocp.forms.quadrature import check_degree, with_degree, with_own_points
from rbocp.forms.regions import NAN_ADVICE, Region
from rbocp.forms.separation import check_count, factored, separate
from rbocp.parallel import from_all, meet
from rbocp.parameters.box import Box
from rbocp.parameters.theta import Theta, ThetaTable, multiply, split_number

# By coefficient: sparse matrices, vectors or numbers, on all vertices in the partition-independent order.
Family = dict[Theta, Any]


def summed(terms: Iterable[tuple[Theta, Any]]) -> Family:
    """Terms whose coefficients differ by a number are merged, and terms that are zero dropped."""
    family: Family = {}
    for theta, term in terms:
        number, monic = split_number(theta)
        family[monic] = family[monic] + number * term if monic in family else number * term
        check_count(len(family))
    return {theta: family[theta] for theta in sorted(family, key=repr) if np.abs(family[theta]).max() > 0}


def evaluated(family: Family, box: Box, mu: np.ndarray) -> Any:
    """Σ θ(μ) · term. For a family with no terms that is the number 0."""
    coefficients = ThetaTable(box.names, list(family))(mu)
    return sum(c * term for c, term in zip(coefficients, family.values(), strict=True))


class Assembler:
    def __init__(self, geometry: Geometry) -> None:
        self.geometry, self.numbering = geometry, geometry.numbering

    def form(self, form: Any, rank: int, what: str) -> Family:
        return self._integrals(self._by_region(form, rank, what), what)

    def reactions(self, a: ufl.Form) -> Family:
        """a(1, v). The row sums of the matrices are the same, but with round-off where a gradient gives 0."""
        meet(self.numbering.comm)
        # Unlike a Constant, a Function stays out of the coefficients, which then are those of a.
        ones = fem.Function(fem.functionspace(self.numbering.mesh, ("DG", 0)))
        ones.x.array[:] = 1
        one = {a.arguments()[1]: ones}
        integrals = self._by_region(a, 2, "the form a")
        applied = [(region, lowered(ufl.replace(lowered(integrand), one))) for region, integrand in integrals]
        return self._integrals(applied, "the form a")

    def _by_region(self, form: Any, rank: int, what: str) -> list[tuple[Region, Expr]]:
        if is_zero(form):
            return []
        check_form(form, rank, what)
        mesh, element = self.numbering.mesh, self.numbering.space.ufl_element()
        if any(argument.ufl_element() != element for argument in form.arguments()):
            raise RbocpError(f"{what} must use the one P1 space of the problem, that of the form a")
        # All terms on one measure get the rule that DOLFINx would choose for their sum.
        by_measure: dict[Any, list[Any]] = {}
        for integral in form.integrals():
            key = integral.integral_type(), integral.subdomain_id(), repr(integral.metadata())
            by_measure.setdefault(key, []).append(integral)
        found = []
        for integrals in by_measure.values():
            integrands = [integral.integrand() for integral in integrals]
            order = max(map(degree, integrands))
            for integral in integrals:
                region = with_own_points(Region.of(mesh, integral, what), integrands)
                found.append((with_degree(region, order), integral.integrand()))
        return found

    def _integrals(self, integrals: Iterable[tuple[Region, Expr]], what: str) -> Family:
        terms = [
            (theta, term, piece.region)
            for region, integrand in integrals
            for piece in self.geometry.pieces(region)
            for theta, term in separate(piece.weigh(integrand), what).items()
        ]
        return self.separated(terms, what)

    def separated(self, terms: Iterable[tuple[Theta, Expr, Region]], what: str) -> Family:
        """Assemble integrands without parameters, each given with its coefficient and region of the mesh."""
        forms = []
        for theta, term, region in terms:
            number, rest = factored(term)
            forms.append((multiply(number, theta), rest * region.measure()))
        check_count(len({split_number(theta)[1] for theta, _ in forms}))
        assembled = ((theta, self._assemble(form, what)) for theta, form in forms if not is_zero(form))
        return summed((theta, term) for theta, term in assembled if term is not None)

    def _assemble(self, form: ufl.Form, what: str) -> Any:
        """A form without parameters; None if it simplifies to zero."""
        numbering = self.numbering
        order = form.integrals()[0].metadata().get("quadrature_degree", 0)
        check_degree(order, numbering.mesh.topology.dim, what)
        try:
            if ufl.algorithms.compute_form_data(form).preprocessed_form.empty():
                return None
            compiled = compiled_form(form)
        except (Exception, ArityMismatch) as error:
            raise RbocpError(f"cannot compile {what}: {error}") from error
        if compiled.rank == 2:
            matrix = fem.create_matrix(compiled)
            fem.assemble_matrix(matrix, compiled)
            meet(numbering.comm)
            matrix.scatter_reverse()
            result = numbering.matrix(matrix)
        elif compiled.rank == 1:
            vector = la.vector(numbering.space.dofmap.index_map)
            fem.assemble_vector(vector.array, compiled)
            meet(numbering.comm)
            vector.scatter_reverse(la.InsertMode.add)
            result = numbering.vector(vector.array[: numbering.owned])
        else:
            result = np.float64(sum(from_all(numbering.comm, fem.assemble_scalar(compiled))))
        if not np.isfinite(result.data if compiled.rank == 2 else result).all():
            raise RbocpError(f"{what} has NaN or infinite values. {NAN_ADVICE}")
        return result


def degree(integrand: Expr) -> int:
    return estimate_total_polynomial_degree(lowered(integrand))

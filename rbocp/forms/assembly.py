"""Assemble a parametrized form into one matrix, vector or number per coefficient, and a rest."""

import hashlib
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, la
from ufl.algorithms.check_arities import ArityMismatch

from rbocp.compilation import compiled_form
from rbocp.errors import RbocpError
from rbocp.forms.geometry import Geometry
from rbocp.forms.inputs import check_form, is_zero
from rbocp.forms.local_assembly import local_term
from rbocp.forms.local_terms import Family, LocalTerm, Sum
from rbocp.forms.lowering import Expr, lowered
from rbocp.forms.programs import Program
from rbocp.forms.quadrature import Quadrature
from rbocp.forms.regions import Region, check_degree, estimated_degree
from rbocp.forms.separation import FEW_TERMS, check_count, factored, separate
from rbocp.forms.splitting import Split, split
from rbocp.parallel import from_all, meet
from rbocp.parameters.theta import Theta, ThetaTable, multiply, split_number
from rbocp.sharing import joined


def summed(terms: Iterable[tuple[Theta, Any]]) -> Family:
    """Return pairs (θ, term) as a family, in an order that does not depend on theirs.

    Terms whose coefficients differ by a number are merged, and terms that are zero are dropped.
    """
    family: Family = {}
    for theta, term in terms:
        number, monic = split_number(theta)
        family[monic] = family[monic] + number * term if monic in family else number * term
        check_count(len(family))
    return {theta: family[theta] for theta in sorted(family, key=repr) if np.abs(family[theta]).max() > 0}


def check_finite(values: np.ndarray, what: str) -> None:
    """Raise if the values of a user's form or datum hold NaN or infinity."""
    if not np.isfinite(values).all():
        raise RbocpError(
            f"{what} has NaN or infinite values. If a Function was interpolated from a Parameter, give the "
            "UFL expression instead: a Function cannot follow the parameter"
        )


class Assembler:
    """Assembles forms that are written on the physical domain. All of it is collective.

    Every rank gets the whole result, on all dofs of `numbering`, and a node holds it once. Messages call a
    form `what`. `table` collects the problem's coefficients.
    """

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        self.numbering = geometry.numbering
        self.table = ThetaTable(geometry.box.names)

    def form(self, form: Any, rank: int, what: str) -> Sum:
        """Check that a user's form is linear (`rank` 1) or bilinear (2), and return its terms."""
        if is_zero(form):
            return Sum({}, [])
        check_form(form, rank, what)
        return self.valid_form(form, what)

    def valid_form(self, form: ufl.Form, what: str) -> Sum:
        """Return the terms of a form that has passed `check_form`."""
        separable = []
        pointwise = []
        for region, integrand, (terms, others, parts) in self._splits(form, what):
            separable += [(theta, term, region) for theta, term in terms.items()]
            if others and region.has_sides:
                _check_sides(integrand * region.measure(), what)
            for theta in sorted(others, key=repr):
                pointwise += self.pointwise(Program(theta, parts, what), others[theta], region)
        return Sum(self.separated(separable, what), pointwise)

    def separable_form(self, form: Any, rank: int, what: str) -> Family:
        """Do as `form` does, but raise if a term does not separate."""
        if is_zero(form):
            return {}
        check_form(form, rank, what)
        terms = [
            (theta, term, region)
            for region, integrand in self._integrands(form, what)
            for theta, term in separate(integrand, what).items()
        ]
        return self.separated(terms, what)

    def reactions(self, a: ufl.Form) -> Family:
        """Return the separable terms of the matrix of reactions, as lifting.py defines it.

        They are assembled from a with a constant as y. Row sums would have round-off where a gradient is 0.
        """
        what = "the form a"
        numbering = self.numbering
        meet(numbering.comm)
        element = numbering.element
        unit = fem.Function(fem.functionspace(numbering.mesh, ("DG", 0, element.shape)))
        terms = [
            (theta, lowered(ufl.replace(lowered(term), {a.arguments()[1]: unit})), region)
            for region, _, found in self._splits(a, what)
            for theta, term in found.separable.items()
        ]
        rows = np.arange(numbering.dofs)
        matrices = []
        for component, values in enumerate(np.eye(element.components)):
            unit.x.array.reshape(-1, len(values))[:] = values
            places = (rows, numbering.beside(rows, component))
            matrices += [
                (theta, scipy.sparse.csr_array((vector, places), shape=(len(rows),) * 2))
                for theta, vector in self.separated(terms, what).items()
            ]
        return summed(matrices)

    def pointwise(
        self, program: Program, expression: Expr, region: Region, is_square: bool = False
    ) -> list[LocalTerm]:
        """Assemble a program's coefficient times a written-out expression, as `local_term` does."""
        quadrature = Quadrature(self.numbering, region, program.what)
        term = local_term(quadrature, program, expression, self.table, is_square)
        return [] if term is None else [term]

    def separated(self, terms: Iterable[tuple[Theta, Expr, Region]], what: str) -> Family:
        """Assemble integrands without parameters, each given with its coefficient and region of the mesh."""
        forms = []
        for theta, integrand, region in terms:
            number, rest = factored(integrand)
            forms.append((multiply(number, theta), rest * region.measure()))
        # Too many terms are refused before any is compiled.
        check_count(len({split_number(theta)[1] for theta, _ in forms}))
        pieces = [(theta, self._assemble(form, what)) for theta, form in forms if not is_zero(form)]
        pieces = [(theta, piece) for theta, piece in pieces if piece is not None]
        if not pieces:
            return {}

        def whole(of_ranks: list[list[Any]]) -> Family:
            terms = (self._whole(list(each), what) for each in zip(*of_ranks, strict=True))
            return summed(zip((theta for theta, _ in pieces), terms, strict=True))

        return joined(self.numbering.comm, [piece for _, piece in pieces], whole)

    def _whole(self, pieces: list[Any], what: str) -> Any:
        """Put the ranks' pieces of a matrix, a vector or a number together."""
        if scipy.sparse.issparse(pieces[0]):
            matrix = self.numbering.whole_matrix(pieces)
            check_finite(matrix.data, what)
            return matrix
        whole: Any = self.numbering.whole_vector(pieces) if np.ndim(pieces[0]) else np.float64(sum(pieces))
        check_finite(whole, what)
        return whole

    def evaluated(self, family: Family, mu: np.ndarray) -> Any:
        """Return Σ θ(μ) · term. For a family with no terms that is the number 0. It is not collective."""
        coefficients = ThetaTable(self.geometry.box.names, list(family))(mu)
        return sum(value * term for value, term in zip(coefficients, family.values(), strict=True))

    def frozen(self, whole: Sum, mu: np.ndarray | None = None) -> Family:
        """Return the terms of a sum, with those that do not separate fixed at μ, by default the reference."""
        mu = self.geometry.box.reference if mu is None else mu
        fixed = [(1.0, term.evaluated(self.table, mu, self.numbering.dofs)) for term in whole.pointwise]
        return summed([*whole.separable.items(), *fixed]) if fixed else whole.separable

    def _splits(self, form: ufl.Form, what: str) -> list[tuple[Region, Expr, Split]]:
        """Return each integrand with its region and its terms. Hundreds on one region are taken as one."""
        mesh = self.numbering.mesh
        found = [(region, each, split(mesh, each, what)) for region, each in self._integrands(form, what)]
        if _term_count(found) <= FEW_TERMS:
            return found
        by_region: dict[Any, list[tuple[Region, Expr, Split]]] = {}
        for entry in found:
            region = entry[0]
            digests = from_all(mesh.comm, hashlib.sha256(region.entities.tobytes()).digest())
            by_region.setdefault((region.kind, repr(region.metadata), *digests), []).append(entry)
        found = []
        for entries in by_region.values():
            if _term_count(entries) > FEW_TERMS:
                total = _balanced_sum([integrand for _, integrand, _ in entries])
                entries = [(entries[0][0], total, split(mesh, total, what))]
            found += entries
        return found

    def _integrands(self, form: ufl.Form, what: str) -> Iterator[tuple[Region, Expr]]:
        """Yield each integrand on the mesh, with its region. As in DOLFINx, a measure has one rule."""
        if any(argument.ufl_element() != self.numbering.space.ufl_element() for argument in form.arguments()):
            raise RbocpError(f"{what} must use the one space of the problem, that of the form a")
        by_measure: dict[Any, list[ufl.Integral]] = {}
        for integral in form.integrals():
            key = integral.integral_type(), integral.subdomain_id(), repr(integral.metadata())
            by_measure.setdefault(key, []).append(integral)
        for integrals in by_measure.values():
            integrands = [integral.integrand() for integral in integrals]
            degree = max(map(estimated_degree, integrands))
            for integral in integrals:
                region = Region.of(self.numbering.mesh, integral, what)
                for piece in self.geometry.pieces(region.with_rule(integrands, degree)):
                    yield piece.region, piece.weigh(integral.integrand())

    def _assemble(self, form: ufl.Form, what: str) -> Any:
        """Return this rank's piece of an integral without parameters, or None if UFL finds it zero."""
        check_degree(form.integrals()[0].metadata(), self.numbering.mesh.topology.dim, what)
        try:
            if ufl.algorithms.compute_form_data(form).preprocessed_form.empty():
                return None
            compiled = compiled_form(form)
        except (Exception, ArityMismatch) as error:  # ArityMismatch is no Exception.
            raise RbocpError(f"cannot compile {what}: {error}") from error
        # Creating a matrix or vector communicates. Filling it does not, so one rank may fail there alone.
        if compiled.rank == 2:
            matrix = fem.create_matrix(compiled)
            fem.assemble_matrix(matrix, compiled)
            meet(self.numbering.comm)
            matrix.scatter_reverse()
            return self.numbering.own_rows(matrix)
        if compiled.rank == 1:
            vector = la.vector(self.numbering.space.dofmap.index_map, self.numbering.block)
            fem.assemble_vector(vector.array, compiled)
            meet(self.numbering.comm)
            vector.scatter_reverse(la.InsertMode.add)
            return vector.array[: self.numbering.owned_dofs].copy()
        return fem.assemble_scalar(compiled)


def _term_count(splits: list[tuple[Region, Expr, Split]]) -> int:
    """Return how many terms some integrands have together."""
    return sum(len(found.separable) + len(found.others) for _, _, found in splits)


def _balanced_sum(expressions: list[Expr]) -> Expr:
    """Return a sum that is nested no deeper than the logarithm of its length."""
    half = len(expressions) // 2
    return _balanced_sum(expressions[:half]) + _balanced_sum(expressions[half:]) if half else expressions[0]


def _check_sides(form: ufl.Form, what: str) -> None:
    """Raise where DOLFINx would, because something that jumps across a facet names no side."""
    try:
        ufl.algorithms.compute_form_data(form)
    except Exception as error:
        raise RbocpError(f"cannot compile {what}: {error}") from error

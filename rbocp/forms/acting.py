"""From what a control acts on to its `Coupling`: the projection onto the corners of its simplices."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from rbocp.control.coupling import Coupling, Sampling
from rbocp.control.rows import find_rows
from rbocp.errors import RbocpError
from rbocp.forms.assembly import Assembler
from rbocp.forms.geometry import Piece
from rbocp.forms.local_terms import Family, LocalTerm, as_rest
from rbocp.forms.lowering import Expr, named_sides, on_side, sides_at_leaves
from rbocp.forms.observed import ACTS_ON, warn_of_gradient_at_points
from rbocp.forms.programs import Program
from rbocp.forms.projection import projection, with_projecting_rule
from rbocp.forms.quadrature import Monomials, Quadrature
from rbocp.forms.sampling import Sampler, jumps_across, warn_of_sides
from rbocp.forms.separation import checked_written_out
from rbocp.forms.splitting import split
from rbocp.pointwise.coefficient import Coefficient
from rbocp.pointwise.terms import ExactRest

# An entry below this share of its terms' magnitudes is round-off.
CANCELLED = 1e-13


class _Pointwise(NamedTuple):
    """A term whose coefficient does not separate."""

    coefficient: Coefficient
    sampling: Sampling


class Action:
    """The projection of an expression in the test function, with a row for each corner of a `sampler`.

    Its constructor is collective. On inner facets, what names no side is read from `side`.
    """

    def __init__(self, assembler: Assembler, sampler: Sampler, expression: Expr, side: str = "+") -> None:
        self.assembler = assembler
        self.numbering = assembler.numbering
        self.sampler = sampler
        self.terms: Family = {}
        self.pointwise: list[_Pointwise] = []
        for piece, rows in sampler.pieces():
            if named_sides(expression) and not piece.region.has_sides:
                raise RbocpError(f"{ACTS_ON} names a side of a facet, but the control's measure is not dS")
            self._add(piece, rows, on_side(expression, side if piece.region.has_sides else None))
        self.terms = {theta: self.terms[theta] for theta in sorted(self.terms, key=repr)}

    def _add(self, piece: Piece, rows: np.ndarray, expression: Expr) -> None:
        """Add the terms on one piece, whose simplices are these `rows` of the sampler's."""
        numbering = self.numbering
        region = with_projecting_rule(piece.region, expression, numbering.element)
        quadrature = Quadrature(numbering, region, ACTS_ON)
        simplices, matrices = projection(quadrature)
        listed = simplices.reshape(-1, simplices.shape[2])
        rows = rows[find_rows(self.sampler.vertices[rows], [np.sort(listed, axis=1)])[0]]
        # Per entity, the row of each corner of each simplex, and the matrix to those corners.
        corners = (rows[:, None] * listed.shape[1] + listed.argsort(axis=1).argsort(axis=1)).reshape(
            len(simplices), -1
        )
        matrices = matrices.reshape(len(matrices), corners.shape[1], -1)
        shape = (self.sampler.vertices.size, numbering.dofs)

        pulled = checked_written_out(sides_at_leaves(piece.pull(expression)), ACTS_ON)
        separable, others, parts = split(numbering.mesh, pulled, ACTS_ON)
        for theta, term in separable.items():
            for dofs, values, sizes in _values(quadrature, quadrature.monomials(term)[0]):
                entries = matrices @ values
                entries[np.abs(entries) < CANCELLED * (np.abs(matrices) @ sizes)] = 0.0
                matrix = _sparse(entries, corners, dofs, shape)
                self.terms[theta] = self.terms[theta] + matrix if theta in self.terms else matrix

        points = np.arange(len(simplices) * len(quadrature.points)).reshape(len(simplices), -1)
        for theta in sorted(others, key=repr):
            program = Program(theta, parts, ACTS_ON)
            monomials, (formula,) = quadrature.monomials(others[theta], program)
            blocks = [
                _sparse(values, points, dofs, (points.size, numbering.dofs))
                for dofs, values, _ in _values(quadrature, monomials)
            ]
            if blocks:
                centres = quadrature.centres.repeat(points.shape[1], axis=0)
                coefficient = Coefficient.at_points(
                    formula, program.thetas(self.assembler.table), centres, program.label
                )
                to_nodes = _sparse(matrices, corners, points, (shape[0], points.size))
                self.pointwise.append(_Pointwise(coefficient, Sampling(sum(blocks[1:], blocks[0]), to_nodes)))

    def _probes(self) -> np.ndarray:
        """Return per component a function with no pattern, as [dof, component]."""
        numbering = self.numbering
        values = np.random.default_rng(0).uniform(1, 2, numbering.dofs)
        return values[:, None] * np.eye(numbering.element.components)[numbering.dof_components]

    def signatures(self) -> np.ndarray:
        """Return numbers [datum, corner] in which two corners agree only if they see every function alike."""
        count = self.sampler.vertices.size
        if self.pointwise:
            return np.arange(count, dtype=float)[None]
        probes = self._probes()
        return np.vstack([np.zeros((0, count)), *((term @ probes).T for term in self.terms.values())])

    def probed(self, mu: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return what the corners see of the probes at one μ, and the magnitudes of its terms."""
        probes = self._probes()
        parts = [self.assembler.evaluated({theta: term}, mu) for theta, term in self.terms.items()]
        for coefficient, (to_points, to_nodes) in self.pointwise:
            values = coefficient.values(self.assembler.table(mu))
            parts.append(to_nodes @ scipy.sparse.diags_array(values) @ to_points)
        zero = np.zeros((self.sampler.vertices.size, probes.shape[1]))
        return sum((part @ probes for part in parts), zero), sum((abs(part) @ probes for part in parts), zero)

    def differs_from(self, other: "Action") -> bool:
        """Tell whether two actions on the same simplices differ by more than round-off."""
        for mu in self.assembler.geometry.box.random(2):
            (mine, my_sizes), (theirs, their_sizes) = self.probed(mu), other.probed(mu)
            sizes = (
                (my_sizes + their_sizes).reshape(len(self.sampler.vertices), -1).max(axis=1, keepdims=True)
            )
            if (np.abs(mine - theirs).reshape(len(sizes), -1) > 1e-9 * sizes).any():
                return True
        return False

    def coupling(self, corners: np.ndarray) -> tuple[Coupling, dict[str, ExactRest]]:
        """Return the map to nodes that are given by a corner of each, and its rests by name."""
        table = self.assembler.table
        terms = {theta: term[corners] for theta, term in self.terms.items() if term.nnz}
        if not terms:
            terms = {1.0: csr_array((len(corners), self.numbering.dofs))}
        samplings = tuple(each._replace(to_nodes=each.to_nodes[corners]) for _, each in self.pointwise)
        for matrix in (*terms.values(), *(matrix for sampling in samplings for matrix in sampling)):
            matrix.sum_duplicates()
        coupling = Coupling(table.indices(list(terms)), tuple(terms.values()), samplings)
        rests = {}
        for (name, count), (coefficient, _) in zip(
            coupling.rest_sizes().items(), self.pointwise, strict=True
        ):
            rests[name] = as_rest([LocalTerm.at_dofs(coefficient, np.arange(count))], table, (count,), count)
        return coupling, {name: rest for name, rest in rests.items() if rest is not None}


def checked_action(assembler: Assembler, sampler: Sampler, expression: Expr) -> Action:
    """Return an action, or raise if it differs between the sides of inner facets without naming one."""
    action = Action(assembler, sampler, expression)
    warn_of_gradient_at_points(expression, sampler.regions[0], ACTS_ON)
    if any(region.has_sides for region in sampler.regions):
        if action.differs_from(Action(assembler, sampler, expression, "-")):
            raise jumps_across(ACTS_ON)
        if named_sides(expression) and action.differs_from(Action(assembler, sampler.turned(), expression)):
            warn_of_sides(ACTS_ON, assembler.numbering)
    return action


def _values(
    quadrature: Quadrature, monomials: Monomials
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield per side and component the dofs, the sum of their monomials, and that of their magnitudes.

    The first are given as [entity, function], and the others as [entity, point, function].
    """
    for plain in sorted({operand._replace(axes=()) for (operand,) in monomials}):
        terms = [
            c[:, :, None] * quadrature.basis(operand, quadrature.points)
            for (operand,), c in monomials.items()
            if operand._replace(axes=()) == plain
        ]
        yield quadrature.dofs(plain), sum(terms[1:], terms[0]), sum(map(np.abs, terms[1:]), np.abs(terms[0]))


def _sparse(blocks: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> csr_array:
    """Return the matrix of blocks [entity, i, j], in the rows [entity, i] and the columns [entity, j]."""
    blocks = np.broadcast_to(blocks, (*rows.shape, columns.shape[1]))
    entities, i, j = places = np.nonzero(blocks)
    indices = rows[entities, i].astype(np.int32), columns[entities, j].astype(np.int32)
    return csr_array((blocks[places], indices), shape=shape)

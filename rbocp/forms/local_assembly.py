"""Assemble g(x, μ) · expression, where g does not separate, into a map from g's moments to entries.

The expression is a sum of monomials c(x) · Dv · Dy. The rule is DOLFINx's own, so at each μ the entries are
those of the same form written with numbers.
"""

import itertools
from collections.abc import Iterable

import numpy as np
import scipy.sparse

from rbocp.errors import RbocpError
from rbocp.forms.local_terms import LocalTerm, Reaction
from rbocp.forms.lowering import Expr
from rbocp.forms.monomials import Operand
from rbocp.forms.programs import Program
from rbocp.forms.quadrature import ROUNDOFF, Monomials, Quadrature
from rbocp.parameters.theta import ThetaTable
from rbocp.pointwise.coefficient import Coefficient

# A term with this many summands takes some 20 GB while it is assembled.
MAX_SUMMANDS = 300_000_000


def local_term(
    quadrature: Quadrature, program: Program, expression: Expr, table: ThetaTable, is_square: bool = False
) -> LocalTerm | None:
    """Assemble a program's coefficient times a written-out expression. Return None for zero. Collective.

    `is_square` tells that the expression is known to be a sum of squares, on a rule with positive weights.
    """
    monomials, (formula,) = quadrature.monomials(expression, program)
    if not monomials:
        return None

    element = quadrature.numbering.element
    degree = max(sum(element.degree - len(each.axes) for each in operands) for operands in monomials)
    if element.is_box or degree > 2:  # Each point is then a moment of its own.
        nodes, shapes = quadrature.points, np.eye(len(quadrature.points))
        factors = []
    else:
        nodes, shapes = _lagrange(quadrature.points, degree)
        factors = _distinct(values for values in monomials.values() if values.shape[1] > 1)
    is_bilinear = len(next(iter(monomials))) == 2
    symmetric = is_bilinear and (is_square or _is_symmetric(monomials))
    # Where only g's mean on an entity counts, the rule's negative weights do no harm.
    signs = (1, -1) if symmetric and (quadrature.weights.min() >= 0 or len(nodes) + len(factors) == 1) else ()
    coefficient = Coefficient(
        formula=formula,
        thetas=program.thetas(table),
        factors=np.reshape(factors, (len(factors), len(quadrature.volumes), len(shapes))),
        shapes=quadrature.weights[:, None] * shapes,
        centres=quadrature.centres,
        label=program.label,
        sign=1 if is_square else next((sign for sign in signs if _is_semidefinite(monomials, sign)), 0),
        symmetric=symmetric,
    )
    summands = _summands(quadrature, coefficient, nodes, monomials.items())
    if not is_bilinear:
        return LocalTerm(coefficient, *summands)

    if coefficient.sign:
        moments, dofs, values = summands
        values = coefficient.sign * values * coefficient.moments(np.ones(len(formula)))[moments]
    else:
        dofs, values = _envelope(quadrature, monomials)
    envelope = scipy.sparse.csr_array((values, tuple(dofs)), shape=(quadrature.numbering.dofs,) * 2)
    reaction = _reaction(quadrature, coefficient, nodes, monomials, summands[1])
    return LocalTerm(coefficient, *summands, reaction=reaction, envelope=envelope)


def _reaction(
    quadrature: Quadrature,
    coefficient: Coefficient,
    nodes: np.ndarray,
    monomials: Monomials,
    dofs: np.ndarray,
) -> Reaction:
    """Return what a bilinear term, whose summands have these `dofs`, does to a constant in each component."""
    numbering = quadrature.numbering
    parts = []
    for component in range(numbering.element.components):
        with_values = [
            ((test,), c)
            for (test, trial), c in monomials.items()
            if not trial.axes and trial.component == component
        ]
        moments, (rows,), values = _summands(quadrature, coefficient, nodes, with_values)
        parts.append((moments, [rows, numbering.beside(rows, component)], values))
    moments, places, values = (np.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
    matrix = LocalTerm(coefficient, moments, places, values)
    return Reaction(matrix, numbering.beside(dofs[0], numbering.dof_components[dofs[1]]))


def _lagrange(points: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes of a degree up to 2, and their Lagrange functions at the points, all barycentric."""
    corners = np.eye(points.shape[1])
    if degree == 0:
        return corners[:1], np.ones((len(points), 1))
    if degree == 1:
        return corners, points
    i, j = np.triu_indices(len(corners), 1)
    shapes = np.hstack([points * (2 * points - 1), 4 * points[:, i] * points[:, j]])
    return np.vstack([corners, (corners[i] + corners[j]) / 2]), shapes


def _distinct(arrays: Iterable[np.ndarray]) -> list[np.ndarray]:
    """Return the arrays without repeats."""
    distinct: list[np.ndarray] = []
    for array in arrays:
        if not any(np.array_equal(array, other) for other in distinct):
            distinct.append(array)
    return distinct


def _summands(
    quadrature: Quadrature,
    coefficient: Coefficient,
    nodes: np.ndarray,
    monomials: Iterable[tuple[tuple[Operand, ...], np.ndarray]],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the moment, the dofs and the value of each summand of a `LocalTerm`.

    On an entity, Dv · Dy is the sum of its values at the `nodes` times their Lagrange functions.
    """
    # Per factor, sides and components, the entities' tensors as [entity, node, dof of v, dof of y].
    tensors: dict[tuple[int, tuple[Operand, ...]], np.ndarray] = {}
    rank = 1
    for operands, c in monomials:
        rank = len(operands)
        factor = 1 + next((i for i, each in enumerate(coefficient.factors) if np.array_equal(each, c)), -1)
        key = factor, tuple(operand._replace(axes=()) for operand in operands)
        tensor = quadrature.volumes * (1.0 if factor else c) * np.ones(len(nodes))
        _check_size(quadrature, (len(tensors) + (key not in tensors)) * tensor.size, rank)
        for operand in operands:
            tensor = np.einsum("ek...,eki->ek...i", tensor, quadrature.basis(operand, nodes))
        tensors[key] = tensors.get(key, 0.0) + tensor

    moments, dofs, values = [np.zeros(0, int)], [np.zeros((rank, 0), np.int32)], [np.zeros(0)]
    for (factor, operands), tensor in tensors.items():
        entities, ks, *functions = places = np.nonzero(tensor)
        moments.append((factor * len(tensor) + entities) * len(nodes) + ks)
        rows = [quadrature.dofs(each)[entities, own] for each, own in zip(operands, functions, strict=True)]
        dofs.append(np.array(rows, np.int32).reshape(rank, len(entities)))
        values.append(tensor[places])
    return np.concatenate(moments), np.hstack(dofs), np.concatenate(values)


def _check_size(quadrature: Quadrature, count: int, rank: int) -> None:
    """Raise if so many element vectors or matrices would not fit into memory."""
    if count * quadrature.numbering.cells.shape[1] ** rank > MAX_SUMMANDS:
        raise RbocpError(
            f"{quadrature.what} has a term that does not separate, and that would store more than the limit "
            f"of {MAX_SUMMANDS:,} numbers; choose a rule with fewer points, as in dx(degree=2), or an "
            "element of degree 1"
        )


def _is_symmetric(monomials: Monomials) -> bool:
    """Tell whether exchanging trial and test function changes no factor beyond round-off."""
    return all(
        (np.abs(c - monomials.get(operands[::-1], 0.0)) <= ROUNDOFF * np.abs(c)).all()
        for operands, c in monomials.items()
    )


def _is_semidefinite(monomials: Monomials, sign: int) -> bool:
    """Tell whether sign times the matrix of the factors is semidefinite at all points, by elimination."""
    operands = sorted({operand for pair in monomials for operand in pair})
    matrix = {
        (i, j): sign * (1 + 10 * ROUNDOFF * (i == j)) * monomials.get((i, j), np.zeros((1, 1)))
        for i, j in itertools.combinations_with_replacement(operands, 2)
    }
    for place, k in enumerate(operands):
        pivot = matrix[k, k]
        later = operands[place + 1 :]
        if (pivot < 0).any() or any(((pivot == 0) & (matrix[k, j] != 0)).any() for j in later):
            return False
        for i, j in itertools.combinations_with_replacement(later, 2):
            matrix[i, j] = matrix[i, j] - matrix[k, i] / np.where(pivot > 0, pivot, 1.0) * matrix[k, j]
    return True


def _envelope(quadrature: Quadrature, monomials: Monomials) -> tuple[np.ndarray, np.ndarray]:
    """Return the dofs and values of a matrix E with |b(y, v)| ≤ ‖y‖_E ‖v‖_E for any |g| ≤ 1.

    By Cauchy–Schwarz, E may be Σ_D ∫ e_D (Dv)², where e_D is the larger of the sums of |c| in D's row and
    column. A length brings values and derivatives to the same unit.
    """
    length = float(np.ptp(quadrature.numbering.points, axis=0).max()) / 3
    rows: dict[Operand, np.ndarray] = {}
    columns: dict[Operand, np.ndarray] = {}
    for (test, trial), c in monomials.items():
        ratio = length ** (len(test.axes) - len(trial.axes))
        rows[test] = rows.get(test, 0.0) + np.abs(c) * ratio
        columns[trial] = columns.get(trial, 0.0) + np.abs(c) / ratio
    places = []
    values = []
    for operand in rows | columns:
        larger = np.maximum(rows.get(operand, 0.0), columns.get(operand, 0.0))
        weights = larger * np.abs(quadrature.weights) * quadrature.volumes
        basis = quadrature.basis(operand, quadrature.points)
        values.append(np.einsum("eq,eqi,eqj->eij", weights, basis, basis).ravel())
        dofs = quadrature.dofs(operand)
        places.append([dofs.repeat(dofs.shape[1], axis=1).ravel(), np.tile(dofs, dofs.shape[1]).ravel()])
    return np.hstack(places), np.concatenate(values)

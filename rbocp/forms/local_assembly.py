"""Assemble g(x, μ) · expression, where g does not separate, into a map from g's moments to entries.

The expression is a sum of monomials c(x) · Dv · Dy. The rule is DOLFINx's own, so at each μ the entries are
those of the same form written with numbers.
"""

import itertools
from collections.abc import Iterable

import numpy as np
import scipy.sparse

from rbocp.errors import RbocpError
from rbocp.forms.local_terms import LocalTerm
from rbocp.forms.lowering import Expr
from rbocp.forms.monomials import VALUE, Operand, expanded
from rbocp.forms.programs import Program
from rbocp.forms.quadrature import Quadrature
from rbocp.parameters.theta import ThetaTable
from rbocp.pointwise.coefficient import Coefficient

# What round-off may make of two numbers that are equal.
ROUNDOFF = 2e-15


# Per monomial, with the test function's operand first, c(x) as [entity, point], or with one column for all.
Monomials = dict[tuple[Operand, ...], np.ndarray]


def local_term(
    quadrature: Quadrature, program: Program, expression: Expr, table: ThetaTable
) -> LocalTerm | None:
    """Assemble a program's coefficient times a written-out expression. Return None for zero. Collective."""
    symbolic = expanded(expression)
    programs = [Program.of(factor, program.what) for factor in symbolic.values()]
    formula, *fixed = quadrature.formulas([program, *programs])
    monomials: Monomials = {}
    for operands, factor in zip(symbolic, fixed, strict=True):
        values = factor(np.zeros(0)).reshape(len(quadrature.volumes), -1)
        if not np.isfinite(values).all():
            raise RbocpError(f"{program.what} has NaN or infinite values")
        is_constant = (np.abs(values - values[:, :1]) <= ROUNDOFF * np.abs(values)).all()
        if values.any():
            monomials[operands] = values[:, :1].copy() if is_constant else values
    if not monomials:
        return None

    degree = max(sum(operand.axis == VALUE for operand in operands) for operands in monomials)
    nodes, shapes = _lagrange(quadrature.points, degree)
    factors = _distinct(values for values in monomials.values() if values.shape[1] > 1)
    is_bilinear = len(next(iter(monomials))) == 2
    symmetric = is_bilinear and _is_symmetric(monomials)
    # Where only g's mean on an entity counts, the rule's negative weights do no harm.
    signs = (1, -1) if symmetric and (quadrature.weights.min() >= 0 or not (degree or factors)) else ()
    coefficient = Coefficient(
        formula=formula,
        thetas=program.thetas(table),
        factors=np.reshape(factors, (len(factors), len(quadrature.volumes), len(shapes))),
        shapes=quadrature.weights[:, None] * shapes,
        centres=quadrature.centres,
        label=program.label,
        sign=next((sign for sign in signs if _is_semidefinite(monomials, sign)), 0),
        symmetric=symmetric,
    )
    summands = _summands(quadrature, coefficient, nodes, monomials.items())
    if not is_bilinear:
        return LocalTerm(coefficient, *summands)

    with_values = [((test,), c) for (test, trial), c in monomials.items() if trial.axis == VALUE]
    reaction = LocalTerm(coefficient, *_summands(quadrature, coefficient, nodes, with_values))
    if coefficient.sign:
        moments, vertices, values = summands
        values = coefficient.sign * values * coefficient.moments(np.ones(len(formula)))[moments]
    else:
        vertices, values = _envelope(quadrature, monomials)
    size = len(quadrature.numbering.points)
    envelope = scipy.sparse.csr_array((values, tuple(vertices)), shape=(size, size))
    return LocalTerm(coefficient, *summands, reaction=reaction, envelope=envelope)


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
    """Return the moment, the vertices and the value of each summand of a `LocalTerm`.

    On an entity, Dv · Dy is the sum of its values at the `nodes` times their Lagrange functions.
    """
    # Per factor and choice of sides, the entities' tensors as [entity, node, dof of v, dof of y].
    tensors: dict[tuple[int, tuple[str, ...]], np.ndarray] = {}
    rank = 1
    for operands, c in monomials:
        rank = len(operands)
        factor = 1 + next((i for i, each in enumerate(coefficient.factors) if np.array_equal(each, c)), -1)
        tensor = quadrature.volumes[:, None] * (1.0 if factor else c) * np.ones(len(nodes))
        for operand in operands:
            tensor = np.einsum("ek...,eki->ek...i", tensor, quadrature.basis(*operand, nodes))
        key = factor, tuple(operand.side for operand in operands)
        tensors[key] = tensors.get(key, 0.0) + tensor

    moments, vertices, values = [np.zeros(0, int)], [np.zeros((rank, 0), np.int32)], [np.zeros(0)]
    for (factor, sides), tensor in tensors.items():
        entities, ks, *dofs = places = np.nonzero(tensor)
        moments.append((factor * len(tensor) + entities) * len(nodes) + ks)
        rows = [quadrature.dofs[side][entities, local] for side, local in zip(sides, dofs, strict=True)]
        vertices.append(np.array(rows, np.int32).reshape(rank, len(entities)))
        values.append(tensor[places])
    return np.concatenate(moments), np.hstack(vertices), np.concatenate(values)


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
    """Return the vertices and values of a matrix E with |b(y, v)| ≤ ‖y‖_E ‖v‖_E for any |g| ≤ 1.

    By Cauchy–Schwarz, E may be Σ_D ∫ e_D (Dv)², where e_D is the larger of the sums of |c| in D's row and
    column. A length brings values and derivatives to the same unit.
    """
    length = float(np.ptp(quadrature.numbering.points, axis=0).max()) / 3
    rows: dict[Operand, np.ndarray] = {}
    columns: dict[Operand, np.ndarray] = {}
    for (test, trial), c in monomials.items():
        ratio = length ** ((trial.axis == VALUE) - (test.axis == VALUE))
        rows[test] = rows.get(test, 0.0) + np.abs(c) * ratio
        columns[trial] = columns.get(trial, 0.0) + np.abs(c) / ratio
    vertices = []
    values = []
    for operand in rows | columns:
        larger = np.maximum(rows.get(operand, 0.0), columns.get(operand, 0.0))
        weights = larger * np.abs(quadrature.weights) * quadrature.volumes[:, None]
        basis = quadrature.basis(*operand, quadrature.points)
        values.append(np.einsum("eq,eqi,eqj->eij", weights, basis, basis).ravel())
        dofs = quadrature.dofs[operand.side]
        vertices.append([dofs.repeat(dofs.shape[1], axis=1).ravel(), np.tile(dofs, dofs.shape[1]).ravel()])
    return np.hstack(vertices), np.concatenate(values)

"""The optimality system's matrices times pairs of states and adjoints, with a parameter in each lane.

No matrix is assembled. Each entry is summed from its terms as it is used, for all lanes at once.
"""

from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse

from rbocp.certificates.lanes import Lanes, get, put, zero
from rbocp.control.jit import inline, kernel
from rbocp.discrete.affine import AffineArray, AffineMatrix

Array = np.ndarray
# A long sum is added up in runs of this length, which keeps its round-off small.
RUN = 256
GOES_ON = -1


class SparseTerms(NamedTuple):
    """An `AffineMatrix` without the zeros of its terms. Each of its entries is a sum of a few *summands*.

    Each entry of a rest is one more term, with the value 1 there, and with that entry for its coefficient.
    """

    indptr: Array  # per row, where its summands start
    columns: Array  # per summand, its entry's column if it is that entry's last, and otherwise GOES_ON
    terms: Array  # per summand, the term that it belongs to
    values: Array  # per summand
    mirrored: Array  # per summand, its value in the transposed matrix

    @classmethod
    def of(cls, matrix: AffineMatrix) -> Self:
        """Compress a matrix."""
        count = len(matrix.indices)
        mirror = scipy.sparse.csr_array((np.arange(count), matrix.indices, matrix.indptr)).tocsc().data
        own = matrix.terms.tocoo()
        further = np.zeros(0, int) if matrix.rest is None else matrix.rest.entries
        term_count = len(matrix.thetas) + len(further)
        numbers = np.concatenate([own.data, np.ones(len(further))])
        owners = np.concatenate([own.row, np.arange(len(matrix.thetas), term_count)])
        places = np.concatenate([own.col, further])
        # A summand's key is its entry and its term. It is there if the matrix or its transpose has it.
        keys = np.array([places, mirror[places]], np.int64) * term_count + owners
        keys, summands = np.unique(keys.ravel(), return_inverse=True)
        entries, terms = np.divmod(keys, max(term_count, 1))
        values, mirrored = (np.bincount(row, numbers, len(keys)) * 1.0 for row in summands.reshape(2, -1))
        last = np.diff(entries, append=count) > 0
        return cls(
            indptr=np.searchsorted(entries, matrix.indptr).astype(np.uint32),
            columns=np.where(last, matrix.indices[entries], GOES_ON).astype(np.int32),
            terms=terms.astype(np.uint32),
            values=values,
            mirrored=values if np.array_equal(values, mirrored) else mirrored,
        )


def coefficients(part: AffineArray | AffineMatrix, thetas: dict[int, Array], width: int) -> Array:
    """Return the coefficients of a part's terms as [term, lane], from the θ of each lane in use."""
    count = len(part.thetas)
    rest = part.rest if isinstance(part, AffineMatrix) else None
    result = np.zeros((count + (0 if rest is None else len(rest.entries)), width))
    for lane, theta in thetas.items():
        result[:count, lane] = theta[part.thetas]
        if rest is not None:
            result[count:, lane] = rest(theta)[rest.entries]
    return result


@inline
def _row(lanes: Lanes, matrix: SparseTerms, theta: Array, pairs: Array, i: int) -> tuple[Any, Any, Any, Any]:
    """Return row i of A y, |A| |y|, Aᵀp and |A|ᵀ|p|, where |A| = Σ |θ_q| |A_q|.

    The compiler drops what the caller does not use. A while loop is faster on rows this short.
    """
    ay = ay_size = ap = ap_size = zero(lanes)
    entry = entry_size = mirrored = mirrored_size = zero(lanes)
    summand = matrix.indptr[i]
    while summand < matrix.indptr[i + 1]:
        coefficient = get(theta, matrix.terms[summand], lanes)
        entry += matrix.values[summand] * coefficient
        entry_size += abs(matrix.values[summand]) * abs(coefficient)
        mirrored += matrix.mirrored[summand] * coefficient
        mirrored_size += abs(matrix.mirrored[summand]) * abs(coefficient)
        column = matrix.columns[summand]
        if column != GOES_ON:
            y = get(pairs, 2 * column, lanes)
            p = get(pairs, 2 * column + 1, lanes)
            ay += entry * y
            ay_size += entry_size * abs(y)
            ap += mirrored * p
            ap_size += mirrored_size * abs(p)
            entry = entry_size = mirrored = mirrored_size = zero(lanes)
        summand += np.uint32(1)
    return ay, ay_size, ap, ap_size


@inline
def _load(lanes: Lanes, terms: Array, theta: Array, i: int) -> tuple[Any, Any]:
    """Return entry i of an affine vector, and the sum of its terms' magnitudes."""
    value = size = zero(lanes)
    for q in range(len(terms)):
        summand = terms[q, i] * get(theta, q, lanes)
        value += summand
        size += abs(summand)
    return value, size


@kernel
def form_residuals(
    lanes: Lanes,
    terms: tuple[SparseTerms, SparseTerms, Array, Array],
    thetas: tuple[Array, Array, Array, Array],
    pairs: Array,
    residuals: Array,
    rests: Array,
    roundings: tuple[float, float],
    scaling: Array,
) -> Array:
    """Write r_y = f + load − A y and r_p = M y − m − Aᵀp into `residuals`, which holds the load as r_y.

    `terms` and `thetas` are those of A, M, f and m. `roundings` are the relative errors of a product with A
    and of any other sum. `rests` are those of f and m, as pairs, unless it is empty. A name that ends in
    `_size` is a sum of magnitudes. The result has six rows:

    0, 1. the squared norms of `scaling` times the bounds on the rounding errors of r_y and of r_p;
    2. y·(M y/2 − m) + r_y·p;
    3, 4. the sizes of those two summands;
    5. the sum of all sizes, which is zero only if all is.
    """
    of_products, of_sums = roundings
    y_errors = p_errors = lagrangian = tracking_size = pairing_size = sizes = zero(lanes)
    for first in range(0, len(pairs), RUN):
        run = zero(lanes)
        for i in range(first, min(first + RUN, len(pairs))):
            ay, ay_size, ap, ap_size = _row(lanes, terms[0], thetas[0], pairs, i)
            my, my_size, _, _ = _row(lanes, terms[1], thetas[1], pairs, i)
            f, f_size = _load(lanes, terms[2], thetas[2], i)
            m, m_size = _load(lanes, terms[3], thetas[3], i)
            if len(rests):
                f += get(rests, 2 * i, lanes)
                m += get(rests, 2 * i + 1, lanes)
                f_size += abs(get(rests, 2 * i, lanes))
                m_size += abs(get(rests, 2 * i + 1, lanes))
            load = get(residuals, 2 * i, lanes)
            r_y = f + load - ay
            put(residuals, 2 * i, r_y)
            put(residuals, 2 * i + 1, my - m - ap)

            # |A| |y| dwarfs the rest on a fine mesh, so its operations are counted apart.
            loads_size = f_size + abs(load) + abs(ay)
            misfit_size = my_size + m_size
            y_error = scaling[i] * (of_products * ay_size + of_sums * loads_size)
            p_error = scaling[i] * (of_products * ap_size + of_sums * (misfit_size + abs(ap)))
            y_errors += y_error * y_error
            p_errors += p_error * p_error

            y = get(pairs, 2 * i, lanes)
            p = get(pairs, 2 * i + 1, lanes)
            run += y * (0.5 * my - m) + r_y * p
            tracking_size += abs(y) * misfit_size
            pairing_size += abs(p) * (loads_size + ay_size)
            sizes += loads_size + ay_size + ap_size + misfit_size
        lagrangian += run
    result = np.empty((6, len(lanes)))
    for row, pack in enumerate((y_errors, p_errors, lagrangian, tracking_size, pairing_size, sizes)):
        put(result, row, pack)
    return result


@kernel
def newton_product(
    lanes: Lanes,
    terms: tuple[SparseTerms, SparseTerms],
    thetas: tuple[Array, Array],
    slopes: Array,
    pairs: Array,
) -> Array:
    """Return the pairs (A y + H p, Aᵀp − M y), for the diagonal H in slopes[unknown, lane].

    `terms` and `thetas` are those of A and M.
    """
    result = np.empty_like(pairs)
    for i in range(len(pairs)):
        ay, _, ap, _ = _row(lanes, terms[0], thetas[0], pairs, i)
        my, _, _, _ = _row(lanes, terms[1], thetas[1], pairs, i)
        put(result, 2 * i, ay + get(slopes, i, lanes) * get(pairs, 2 * i + 1, lanes))
        put(result, 2 * i + 1, ap - my)
    return result


@kernel
def adjoint_energies(lanes: Lanes, slopes: Array, pairs: Array) -> Array:
    """Return pᵀH p per lane, for the diagonal H in slopes[unknown, lane]."""
    total = zero(lanes)
    for i in range(len(pairs)):
        p = get(pairs, 2 * i + 1, lanes)
        total += get(slopes, i, lanes) * p * p
    result = np.empty(len(lanes))
    put(result, 0, total)
    return result


@kernel
def tested_with(lanes: Lanes, vectors: Array, pairs: Array) -> Array:
    """Return the dot products of each row of `vectors` with the pairs, as [row, state or adjoint, solution].

    BLAS is several times slower on so few columns. Four rows share a pass; the last may be taken twice.
    """
    result = np.empty((len(vectors), *pairs.shape[1:]))
    last = len(vectors) - 1
    for j in range(0, len(vectors), 4):
        rows = (j, min(j + 1, last), min(j + 2, last), min(j + 3, last))
        v0, v1, v2, v3 = vectors[rows[0]], vectors[rows[1]], vectors[rows[2]], vectors[rows[3]]
        s0 = s1 = s2 = s3 = zero(lanes)
        for i in range(np.uint64(len(pairs))):
            pack = get(pairs, i, lanes)
            s0, s1, s2, s3 = s0 + v0[i] * pack, s1 + v1[i] * pack, s2 + v2[i] * pack, s3 + v3[i] * pack
        for place, total in enumerate((s0, s1, s2, s3)):
            put(result, rows[place], total)
    return result


@kernel
def add_combination(lanes: Lanes, pairs: Array, vectors: Array, coordinates: Array) -> None:
    """Add the rows of `vectors` to the pairs, times coordinates[row, state or adjoint, solution]."""
    whole = len(vectors) // 4 * 4
    for j in range(0, whole, 4):
        v0, v1, v2, v3 = vectors[j], vectors[j + 1], vectors[j + 2], vectors[j + 3]
        c0, c1 = get(coordinates, j, lanes), get(coordinates, j + 1, lanes)
        c2, c3 = get(coordinates, j + 2, lanes), get(coordinates, j + 3, lanes)
        for i in range(np.uint64(len(pairs))):
            put(pairs, i, get(pairs, i, lanes) + v0[i] * c0 + v1[i] * c1 + v2[i] * c2 + v3[i] * c3)
    for j in range(whole, len(vectors)):
        for i in range(np.uint64(len(pairs))):
            put(pairs, i, get(pairs, i, lanes) + vectors[j, i] * get(coordinates, j, lanes))

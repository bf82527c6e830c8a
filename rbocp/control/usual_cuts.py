"""Closed forms for the usual cuts, in which one kink crosses a cell. cutting.py describes the arrays."""

import numpy as np

from rbocp.control.jit import inline, kernel
from rbocp.control.regimes import (
    FREE,
    FREE_MEASURE,
    FREE_SQUARE,
    INTEGRAL,
    LOWER,
    SQUARE,
    UPPER,
    Array,
    Shape,
)


@inline
def lone_corner(shape: Shape, cells: Array, cell: int, codes: Array) -> tuple[int, int]:
    """Return the single corner that one kink cuts off a cell, or −1, and the regime of the other corners."""
    k = len(shape)
    free = at_lower = last_free = last_bound = 0
    for i in range(k):
        code = codes[np.uint32(cells[cell, i])]
        free += code == FREE
        at_lower += code == LOWER
        last_free, last_bound = (i, last_bound) if code == FREE else (last_free, i)
    if free == k - 1:
        return last_bound, FREE
    if free == 1 and (at_lower == 0 or at_lower == k - 1):
        return last_free, LOWER if at_lower else UPPER
    return -1, FREE


@kernel
def add_corners(
    shape: Shape,
    cells: Array,
    volumes: Array,
    crossed: Array,
    t: Array,
    a: Array,
    b: Array,
    u: Array,
    codes: Array,
    load: Array,
    sums: Array,
    mass: Array,
    free: Array,
) -> int:
    """Add to the results of `integrate` the `crossed` cells of which one kink cuts off one corner, for λ = 0.

    This usual cut has a closed form. The *tip* is the simplex that is cut off at the corner `apex`, and u is
    an affine function on the whole cell, plus a hat of height `jump` on the tip. `u` and `codes` are given
    per node. The cells that remain move to the front of `crossed`, and their count is returned.
    """
    k = len(shape)
    remaining = 0
    # Per corner i: the affine function; φ_i at the tip's corner on edge i; φ_i summed over the tip's corners.
    affine, reach, phi = np.empty(k), np.empty(k), np.empty(k)
    for cell in crossed:
        apex, regime = lone_corner(shape, cells, cell, codes)
        top = np.uint32(cells[cell, max(apex, 0)])
        at_lower = regime == LOWER or codes[top] == LOWER
        height = t[top] - (a[top] if at_lower else b[top])
        size = 0.0
        for i in range(k):
            size += abs(u[np.uint32(cells[cell, i])])
        # A steep switching function or bound would cancel against its own correction.
        if apex < 0 or height == 0 or abs(height) > 30 * size:
            crossed[remaining] = cell
            remaining += 1
            continue
        weight = tip_weight = volumes[cell] * (1.0 / (k * (k + 1)))
        jump = -height if regime == FREE else height
        total = 0.0
        apex_phi = 1.0
        for i in range(k):
            node = np.uint32(cells[cell, i])
            bound = a[node] if at_lower else b[node]
            affine[i] = t[node] if regime == FREE else bound
            total += affine[i]
            reach[i] = phi[i] = 1.0 if i == apex else height / (height - (t[node] - bound))
            tip_weight *= reach[i]
            apex_phi += 1 - reach[i]
        phi[apex] = apex_phi
        for i in range(k):
            affine_load, hat_load = weight * (affine[i] + total), tip_weight * jump * (phi[i] + (i == apex))
            load[np.uint32(cells[cell, i])] += affine_load + hat_load
            sums[SQUARE] += affine[i] * (affine_load + 2 * hat_load)
        sums[SQUARE] += 2 * tip_weight * jump * jump
        sums[INTEGRAL] += (k + 1) * (weight * total + tip_weight * jump)
        if not len(mass):
            continue

        # The tip's mass matrix, in units of its weight.
        for i in range(k):
            for j in range(k):
                mass[cell, i, j] = phi[i] * phi[j]
        for i in range(k):
            if i == apex:
                mass[cell, i, i] += 1
            else:
                mass[cell, i, i] += reach[i] ** 2
                mass[cell, apex, apex] += (1 - reach[i]) ** 2
                mass[cell, i, apex] += reach[i] * (1 - reach[i])
                mass[cell, apex, i] += reach[i] * (1 - reach[i])
        # The inactive set is the tip, or the rest of the cell. On it, u = t.
        for i in range(k):
            node = np.uint32(cells[cell, i])
            of_one = of_u = 0.0
            for j in range(k):
                mass[cell, i, j] *= tip_weight
                if regime == FREE:
                    mass[cell, i, j] = (2 * weight if i == j else weight) - mass[cell, i, j]
                of_one += mass[cell, i, j]
                of_u += mass[cell, i, j] * t[np.uint32(cells[cell, j])]
            free[0, node] += of_one
            free[1, node] += of_u
            sums[FREE_MEASURE] += of_one
            sums[FREE_SQUARE] += of_u * t[node]
    return remaining


@kernel
def add_wedges(
    cells: Array,
    volumes: Array,
    crossed: Array,
    t: Array,
    a: Array,
    b: Array,
    u: Array,
    codes: Array,
    load: Array,
    sums: Array,
) -> int:
    """Do as `add_corners` for tetrahedra that one kink cuts into two wedges, but without the derivative.

    The corners p and q are free, and r and s are at a bound. So u is that bound, plus the gap t − bound on
    the wedge at p and q. Three tetrahedra make up that wedge, and the gap is 0 at their corners on the kink.
    """
    remaining = 0
    square = integral = 0.0
    for cell in crossed:
        p = q = r = s = np.uint32(0)
        free = 0
        size = 0.0
        for i in range(4):
            node = np.uint32(cells[cell, i])
            here = codes[node] == FREE
            p, q, r, s = (node, p, r, s) if here else (p, q, node, r)
            free += here
            size += abs(u[node])
        at_lower = codes[r] == LOWER
        bound_p, bound_q = (a[p], a[q]) if at_lower else (b[p], b[q])
        gap_p, gap_q, gap_r, gap_s = t[p] - bound_p, t[q] - bound_q, t[r] - u[r], t[s] - u[s]
        if free != 2 or codes[r] != codes[s] or gap_p * gap_q == 0 or abs(gap_p + gap_q) > 30 * size:
            crossed[remaining] = cell
            remaining += 1
            continue
        # How far the kink lies along the edge from p to r, and so on.
        pr, ps = gap_p / (gap_p - gap_r), gap_p / (gap_p - gap_s)
        qr, qs = gap_q / (gap_q - gap_r), gap_q / (gap_q - gap_s)
        # Per tetrahedron, its share of the volume times the sum of the gap at its corners.
        first, second, third = (
            pr * ps * (1 - qs) * gap_p,
            pr * (1 - qr) * qs * gap_p,
            qr * qs * (gap_p + gap_q),
        )
        gap_loads = (
            first * (4 - pr - ps) + second * (3 - pr) + third + qr * qs * gap_p,
            first * (1 - qs) + second * (2 - qr - qs) + third * (3 - qr - qs) + qr * qs * gap_q,
            first * pr + second * (pr + qr) + third * qr,
            first * (ps + qs) + second * qs + third * qs,
        )
        nodes, bounds = (p, q, r, s), (bound_p, bound_q, u[r], u[s])
        weight = volumes[cell] / 20
        total = bound_p + bound_q + u[r] + u[s]
        for i in range(4):
            load[nodes[i]] += weight * (bounds[i] + total + gap_loads[i])
            square += weight * bounds[i] * (bounds[i] + total + 2 * gap_loads[i])
        square += weight * 2 * ((first + second) * gap_p + third * (gap_p + gap_q) - qr * qs * gap_p * gap_q)
        integral += weight * 5 * (total + first + second + third)
    sums[SQUARE] += square
    sums[INTEGRAL] += integral
    return remaining

"""Find the clusters that no kink crosses, and integrate the control over them from what they store.

tree.py describes the arrays, and regimes.py the law's t, a, b and λ. Here t = gain·V·slopes + shift. Indices
are cast to unsigned integers in hot loops, which spares Numba the test for a negative one.
"""

from typing import NamedTuple

import numpy as np

from rbocp.control.cluster_integrals import nodes_of
from rbocp.control.clusters import Array, Clusters
from rbocp.control.jit import inline, kernel
from rbocp.control.prefetching import prefetch
from rbocp.control.regimes import (
    ABSOLUTE,
    FREE,
    FREE_MEASURE,
    FREE_SQUARE,
    INTEGRAL,
    SQUARE,
    SUMS,
    ZERO,
    is_free,
    level,
    level_count,
    node_code,
    regime_at,
)

UNDECIDED = -1
# How many settled clusters are fetched ahead.
CLUSTERS_AHEAD = 4


class Patches(NamedTuple):
    """A control's data at one μ."""

    weights: Array  # per patch
    gains: Array  # per patch
    bounds: Array  # [a or b, known function]: each bound as a combination of the known functions


class Settled(NamedTuple):
    """Integrals over the settled clusters, with their weights. W is the basis times the gain.

    The inactive set has two *sides*, on which u = t − λ and u = t + λ.
    """

    gram: Array  # of W, over the inactive set
    means: Array  # [side, vector]: ∫W
    measures: Array  # [side]: ∫1
    bound_load: Array  # ∫u W, where u is at a bound
    bound_sums: Array  # the `sums` of regimes.py there


@inline
def _cluster_regime(
    enclosures: Array,
    cluster: int,
    bounds: Array,
    slopes: Array,
    gain: float,
    shift: float,
    lam: float,
    margin: float,
) -> int:
    """Return the regime on a whole cluster, unless its enclosures allow a kink there.

    A combination c of the columns lies in centre·c ± radius·|c|, which is t ± dt, a ± da or b ± db.
    """
    t = a = b = dt = da = db = 0.0
    row, known = np.uint64(cluster), np.uint64(bounds.shape[1])
    for j in range(known):
        a += enclosures[row, 0, j] * bounds[0, j]
        b += enclosures[row, 0, j] * bounds[1, j]
        da += enclosures[row, 1, j] * abs(bounds[0, j])
        db += enclosures[row, 1, j] * abs(bounds[1, j])
    for j in range(np.uint64(len(slopes))):
        t += enclosures[row, 0, known + j] * slopes[j]
        dt += enclosures[row, 1, known + j] * abs(slopes[j])
    t, dt = gain * t + shift, abs(gain) * dt + margin
    # One radius for each function of `level`, and indexed in the same way.
    level_radii = (dt + da, dt + db, dt + da, dt + db, dt, dt, da, db)
    for index in range(level_count(lam)):
        if abs(level(index, t, a, b, lam)) < level_radii[index & 7]:
            return UNDECIDED
    return regime_at(t, a, b, lam)


@inline
def _leaf_regime(
    nodes: Array,
    known: Array,
    leading: Array,
    enclosure: Array,
    bounds: Array,
    slopes: Array,
    gain: float,
    shift: float,
    lam: float,
    margin: float,
) -> int:
    """Return the regime on a whole leaf, unless the values at its nodes allow a kink there.

    An enclosure overstates t because the first basis vectors cancel. So only those, the `leading` ones,
    are read at the nodes.
    """
    read, first = np.uint64(leading.shape[1]), np.uint64(bounds.shape[1])
    for j in range(read, np.uint64(len(slopes))):
        shift += gain * enclosure[0, first + j] * slopes[j]
        margin += enclosure[1, first + j] * abs(gain * slopes[j])
    code = UNDECIDED
    for m in range(len(nodes)):
        node = nodes[m]
        t = a = b = 0.0
        for j in range(read):
            t += leading[node, j] * slopes[j]
        for j in range(first):
            a += known[node, j] * bounds[0, j]
            b += known[node, j] * bounds[1, j]
        t = gain * t + shift
        below = node_code(t - margin, a, b, lam)
        if below != node_code(t + margin, a, b, lam) or (m and below != code):
            return UNDECIDED
        code = below
    return code & 7


@kernel
def decide(
    clusters: Clusters,
    enclosures: Array,
    known: Array,
    leading: Array,
    patches: Patches,
    slopes: Array,
    shift: float,
    lam: float,
    margin: float,
) -> tuple[Array, Array]:
    """Split the cells into settled clusters and undecided leaves, for all t within `margin` of this one.

    Returns a row (cluster, patch, regime) for each of the former, and (leaf, patch) for each of the latter.
    If `leading` has rows, a leaf is looked at node by node before it counts as undecided.
    """
    room = len(clusters.children) // 2 + len(clusters.roots)
    decisions, undecided = np.empty((room, 3), np.int32), np.empty((room, 2), np.int32)
    settled = opened = 0
    stack = np.empty(128, np.int64)
    bounds = patches.bounds
    for patch in range(len(clusters.roots)):
        gain = patches.gains[patch]
        stack[0] = clusters.roots[patch]
        top = 1
        while top:
            top -= 1
            cluster = stack[top]
            child = clusters.children[cluster]
            if child >= 0:
                prefetch(enclosures, child, 2)
                prefetch(clusters.children, child, 0)
            regime = UNDECIDED
            if cluster < clusters.stored:
                regime = _cluster_regime(enclosures, cluster, bounds, slopes, gain, shift, lam, margin)
                if regime == UNDECIDED and child < 0 and len(leading):
                    nodes = nodes_of(clusters, cluster)
                    regime = _leaf_regime(
                        nodes, known, leading, enclosures[cluster], bounds, slopes, gain, shift, lam, margin
                    )
            if regime == UNDECIDED and child >= 0:
                stack[top], stack[top + 1] = child + 1, child
                top += 2
            elif regime == UNDECIDED:
                undecided[opened, 0], undecided[opened, 1] = cluster, patch
                opened += 1
            elif regime != ZERO:
                # Two siblings in one regime make their parent. With an L1 cost, u may change its sign there.
                while settled and (lam == 0 or is_free(regime)) and decisions[settled - 1, 2] == regime:
                    parent = clusters.parents[cluster]
                    if parent < 0 or clusters.parents[decisions[settled - 1, 0]] != parent:
                        break
                    cluster = parent
                    settled -= 1
                decisions[settled, 0], decisions[settled, 1], decisions[settled, 2] = cluster, patch, regime
                settled += 1
    return decisions[:settled], undecided[:opened]


@kernel
def sum_settled(
    decisions: Array, crosses: Array, grams: Array, patches: Patches, dimension: int
) -> tuple[Array, Array, Array, Array, Array]:
    """Return the fields of `Settled`, on the first `dimension` basis vectors."""
    known = patches.bounds.shape[1]
    packed = np.zeros(dimension * (dimension + 1) // 2)
    means, measures = np.zeros((2, dimension)), np.zeros(2)
    bound_load, bound_sums = np.zeros(dimension), np.zeros(SUMS)
    for index in range(len(decisions)):
        coming = decisions[min(index + CLUSTERS_AHEAD, len(decisions) - 1)]
        prefetch(crosses, coming[0], 1)
        prefetch(grams, coming[0], is_free(coming[2]))
        cluster, patch, regime = np.uint64(decisions[index, 0]), decisions[index, 1], decisions[index, 2]
        weight, gain = patches.weights[patch], patches.gains[patch]
        if is_free(regime):
            measures[regime - FREE] += weight * crosses[cluster, 0]
            for i in range(dimension):
                means[regime - FREE, i] += weight * gain * crosses[cluster, np.uint64((known + i) * known)]
            for j in range(np.uint64(len(packed))):
                packed[j] += weight * gain**2 * grams[cluster, j]
            continue
        # The number of a bound's regime is its row in `bounds`.
        for i in range(known + dimension):
            product = 0.0
            for j in range(known):
                product += crosses[cluster, np.uint64(i * known + j)] * patches.bounds[regime, j]
            if i >= known:
                bound_load[i - known] += weight * gain * product
            else:
                bound_sums[SQUARE] += weight * patches.bounds[regime, i] * product
            if i == 0:  # Where ∫|u| matters, u keeps its sign on a settled cluster.
                bound_sums[INTEGRAL] += weight * product
                bound_sums[ABSOLUTE] += weight * abs(product)
    gram = np.empty((dimension, dimension))
    for i in range(dimension):
        for j in range(i + 1):
            gram[i, j] = gram[j, i] = packed[i * (i + 1) // 2 + j]
    return gram, means, measures, bound_load, bound_sums


@kernel
def settled_moments(
    gram: Array,
    means: Array,
    measures: Array,
    bound_load: Array,
    bound_sums: Array,
    slopes: Array,
    shift: float,
    lam: float,
) -> tuple[Array, Array, Array]:
    """Return the load, the sums and the `free` rows of `Moments`, from the fields of `Settled`."""
    # On each side of the inactive set, u = W·slopes + constant.
    constants = (shift - lam, shift + lam)
    load, free = np.empty(len(slopes)), np.empty((2, len(slopes)))
    sums = bound_sums.copy()
    square = 0.0
    for i in range(len(slopes)):
        product = 0.0
        for j in range(np.uint64(len(slopes))):
            product += gram[i, j] * slopes[j]
        free[0, i] = means[0, i] + means[1, i]
        free[1, i] = product + constants[0] * means[0, i] + constants[1] * means[1, i]
        load[i] = free[1, i] + bound_load[i]
        square += slopes[i] * free[1, i]
    for side in range(2):
        integral = constants[side] * measures[side]
        for i in range(len(slopes)):
            integral += means[side, i] * slopes[i]
        square += constants[side] * integral
        sums[INTEGRAL] += integral
        sums[ABSOLUTE] += abs(integral)
        sums[FREE_MEASURE] += measures[side]
    sums[SQUARE] += square
    sums[FREE_SQUARE] += square
    return load, sums, free

"""A simplex mesh in NumPy alone."""

import itertools

import numpy as np


def cube(dimension, n):
    """Kuhn's triangulation of the unit cube."""
    shape = (n + 1,) * dimension
    origins = np.array(list(np.ndindex(*(n,) * dimension)))
    steps = np.eye(dimension, dtype=int)
    paths = [np.cumsum([0 * steps[0], *order], axis=0) for order in itertools.permutations(steps)]
    corners = np.concatenate([origins[:, None] + path for path in paths])
    return np.array(list(np.ndindex(*shape))) / n, np.ravel_multi_index(corners.T, shape).T

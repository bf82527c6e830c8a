"""Exact integrals of a projected affine function on simplices of any dimension, in NumPy alone.

A simplex is halved across an edge on which a level function changes sign, until no such edge is left.
"""

from dataclasses import dataclass

import numpy as np

# This stands for an absent bound, because interpolating an infinity gives NaN.
FAR = 1e150


@dataclass(frozen=True)
class Pieces:
    """Piece i fills the part shares[i] of the simplex owners[i].

    The row corners[i, j] holds the barycentric coordinates of its vertex j in that simplex.
    """

    owners: np.ndarray
    shares: np.ndarray
    corners: np.ndarray

    @classmethod
    def whole(cls, count, vertices):
        """Return `count` uncut simplices with that many vertices each."""
        return cls(np.arange(count), np.ones(count), np.tile(np.eye(vertices), (count, 1, 1)))

    def at_corners(self, values):
        """Interpolate values[simplex, vertex] to the vertices of the pieces."""
        return np.einsum("pij,pj->pi", self.corners, values[self.owners])

    def cut(self, level):
        """Return smaller pieces, on none of which the affine function level[piece, vertex] changes sign."""
        owners = self.owners
        shares = self.shares.copy()
        corners = self.corners.copy()
        level = level.copy()
        while len(crossed := np.flatnonzero((level.min(axis=1) < 0) & (level.max(axis=1) > 0))):
            low = level[crossed].argmin(axis=1)
            high = level[crossed].argmax(axis=1)
            rise = level[crossed, high] - level[crossed, low]
            low_share = -level[crossed, low] / rise
            high_share = level[crossed, high] / rise
            root = high_share[:, None] * corners[crossed, low] + low_share[:, None] * corners[crossed, high]

            # The piece keeps the low end of the edge, and a copy of it keeps the high end.
            copies = len(owners) + np.arange(len(crossed))
            owners = np.concatenate([owners, owners[crossed]])
            shares = np.concatenate([shares, shares[crossed] * high_share])
            corners = np.concatenate([corners, corners[crossed]])
            level = np.concatenate([level, level[crossed]])
            shares[crossed] *= low_share
            for pieces, replaced in ((crossed, high), (copies, low)):
                corners[pieces, replaced] = root
                level[pieces, replaced] = 0
        return Pieces(owners, shares, corners)


@dataclass(frozen=True)
class Integrals:
    """These are ∫ u φ for the hat function φ of each [simplex, vertex], ∫ |u| φ likewise, and ∫ u²."""

    moments: np.ndarray
    absolute_moments: np.ndarray
    square: float
    kinked_simplices: int


def shrink(values, threshold):
    """Move values towards zero by the threshold, but not past it."""
    return np.sign(values) * np.maximum(np.abs(values) - threshold, 0)


def integrate(volumes, argument, threshold, lower, upper):
    """Integrate u = clip(shrink(argument, threshold), lower, upper), with data given as [simplex, vertex]."""
    count, vertices = argument.shape
    pieces = Pieces.whole(count, vertices)
    if threshold:
        for kink in (-threshold, threshold):
            pieces = pieces.cut(pieces.at_corners(argument) - kink)

    def unclipped(pieces):
        return shrink(pieces.at_corners(argument), threshold)

    def control(pieces):
        return np.clip(unclipped(pieces), pieces.at_corners(lower), pieces.at_corners(upper))

    for bound in (lower, upper):
        pieces = pieces.cut(unclipped(pieces) - pieces.at_corners(bound))
    kinked_simplices = int((np.bincount(pieces.owners) > 1).sum())
    # The absolute value has one more kink, where u changes sign.
    pieces = pieces.cut(control(pieces))
    values = control(pieces)

    unit_mass = (1 + np.eye(vertices)) / (vertices * (vertices + 1))
    sizes = volumes[pieces.owners] * pieces.shares

    def moments(values):
        total = np.zeros(argument.shape)
        np.add.at(total, pieces.owners, np.einsum("p,pi,pij->pj", sizes, values @ unit_mass, pieces.corners))
        return total

    square = sizes @ (values @ unit_mass * values).sum(axis=1)
    return Integrals(moments(values), moments(np.abs(values)), square, kinked_simplices)

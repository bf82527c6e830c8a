"""Rewrite a sum of terms so that an offset in its coefficients does not cancel between them."""

from collections.abc import Iterable

import numpy as np

from rbocp.parameters.box import Box
from rbocp.parameters.probing import probed
from rbocp.parameters.theta import Theta, add, multiply, split_number

# Two coefficients are nearly proportional if what is left of one is below this share of it.
NEARLY = 1 / 64


def centred(coefficients: Iterable[Theta], box: Box) -> dict[Theta, list[tuple[Theta, float]]]:
    """Return {new: [(θ, share)]} such that Σ θ term_θ = Σ new · Σ share · term_θ for any terms.

    A θ that is nearly a multiple c of another, or of 1, is split into that multiple and the small rest. So a
    wall at T in [300, 301] and a target of 300.5 give a misfit of 0 − (T − 300.5), in which nothing cancels.
    """
    thetas = sorted(coefficients, key=lambda theta: (len(repr(theta)), repr(theta)))
    if len(thetas) < 2:
        return {theta: [(theta, 1.0)] for theta in thetas}
    at_probes = probed(thetas, box)
    # The coefficients that later ones are compared with, each with its values at the probes.
    pivots: dict[Theta, np.ndarray] = {1.0: np.ones(len(at_probes))}
    shares: dict[Theta, list[tuple[Theta, float]]] = {}
    for theta, values in zip(thetas, at_probes.T, strict=True):
        rest = theta
        for pivot, of_pivot in pivots.items():
            largest = np.abs(of_pivot).argmax()
            multiple = float(values[largest] / of_pivot[largest])
            if pivot != theta and np.abs(values - multiple * of_pivot).max() < NEARLY * np.abs(values).max():
                shares.setdefault(pivot, []).append((theta, multiple))
                rest = add(theta, multiply(-multiple, pivot))
                break
        if rest is theta and values.any():
            pivots[theta] = values
        number, monic = split_number(rest)
        shares.setdefault(monic, []).append((theta, number))
    return shares

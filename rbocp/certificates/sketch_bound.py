"""The `sketch` bound: that of `residual`, with both dual norms enclosed by chance and not by a solve."""

from collections.abc import Sequence
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from rbocp.certificates.certificate import Certificate
from rbocp.certificates.certifier import Certifier
from rbocp.certificates.gaussian import draw
from rbocp.certificates.goals import Goal
from rbocp.certificates.output_errors import with_outputs
from rbocp.certificates.registry import Bound
from rbocp.certificates.residual_bound import certificate_from, examine
from rbocp.certificates.sketch import Sketch
from rbocp.discrete.solution import DiscreteSolution
from rbocp.reduced.basis import Basis

FAILURE_PROBABILITY = 1e-12
# With this many random functions, a norm's upper bound is 2.7 times its estimate.
FUNCTIONS = 48
SEED = 20_190_712

# A basis keeps its sketch for as long as it lives. None stands for a problem that allows no sketch.
_sketches: WeakKeyDictionary[Basis, Sketch | None] = WeakKeyDictionary()


def sketch_of(certifier: Certifier, basis: Basis) -> Sketch | None:
    """Return the sketch of a basis, and make it on first use.

    Each dimension has its own draw. So the functions that certify a basis have had no part in choosing it.
    """
    if not certifier.operators.system_separates:  # Its residuals have no small affine sums.
        return None
    if basis not in _sketches:
        drawn = draw(certifier, FUNCTIONS, [SEED, len(basis)])
        _sketches[basis] = drawn and Sketch(certifier, basis, drawn, FAILURE_PROBABILITY)
    return _sketches[basis]


def _by_sketch(certifier: Certifier, basis: Basis, solution: DiscreteSolution) -> Certificate | None:
    """Return the certificate, or None if there is no sketch or the solution does not lie in its basis."""
    if not basis.begins_with(solution.vectors) or (sketch := sketch_of(certifier, basis)) is None:
        return None
    coordinates = np.zeros((2, len(basis)))
    coordinates[:, : len(solution.optimum.state)] = solution.optimum[:2]
    certificate = certificate_from(
        sketch.evidence(certifier, basis, basis.recent_law(solution.theta), *coordinates)
    )
    certificate = replace(certificate, bound=BOUND.name, failure_probability=sketch.probability)
    certificate = with_outputs(certifier, certificate, solution)
    return certificate if solution.proven is None else certificate & solution.proven


def _certify(
    certifier: Certifier, basis: Basis, solutions: Sequence[DiscreteSolution], goal: Goal
) -> list[Certificate]:
    certificates = [_by_sketch(certifier, basis, solution) for solution in solutions]
    others = [solution for solution, found in zip(solutions, certificates, strict=True) if found is None]
    by_residual = iter(examine(certifier, others) if others else [])
    return [found or next(by_residual)[1] for found in certificates]


BOUND = Bound("sketch", _certify, failure_probability=FAILURE_PROBABILITY)

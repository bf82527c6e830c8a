"""Choose the quadrature rule of a measure."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import basix
import numpy as np
import ufl

from rbocp.errors import RbocpError
from rbocp.forms.lowering import Expr
from rbocp.forms.regions import Region

# The quadrature points per cell beyond which FFCx would compile for hours.
MAX_POINTS = 50_000


def check_degree(order: int, dimension: int, what: str) -> None:
    if order > 2 * MAX_POINTS ** (1 / max(dimension, 2)):
        raise RbocpError(
            f"{what} needs a quadrature of degree {order}, which is above the limit; "
            "choose one, as in dx(degree=8)"
        )


def with_degree(region: Region, order: int) -> Region:
    """The region with a quadrature of this degree, unless its measure names one."""
    metadata = region.metadata
    has_points = metadata.get("quadrature_rule") in ("vertex", "custom")
    if region.kind == "vertex" or has_points or metadata.get("quadrature_degree", -1) >= 0:
        return region
    return replace(region, metadata={**metadata, "quadrature_degree": order})


def with_own_points(region: Region, integrands: Iterable[Expr]) -> Region:
    """The region with the rule of a quadrature element in the integrands, whose values exist only there."""
    for integrand in integrands:
        for element in ufl.algorithms.extract_elements(integrand):
            if element.has_custom_quadrature:
                points, weights = element.custom_quadrature()
                rule = {
                    "quadrature_rule": "custom",
                    "quadrature_points": points,
                    "quadrature_weights": weights,
                }
                return replace(region, metadata=rule)
    return region


def with_positive_weights(region: Region, integrand: Expr, order: int) -> Region:
    """The region with a rule whose weights are positive, so that the integral of a square is not negative.

    That is the measure's own rule, or one of degree `order`. Some rules on tetrahedra have negative weights;
    the next higher one without them takes their place.
    """
    if region.kind == "vertex":
        return region
    region = with_own_points(region, [integrand])
    scheme = region.metadata.get("quadrature_rule", "default")
    if scheme == "custom" and np.min(region.metadata.get("quadrature_weights", 0)) < 0:
        raise RbocpError(
            "the quadrature rule of an observation has negative weights, so its cost could be negative; "
            "choose another rule or degree for its measure or its quadrature element"
        )
    if scheme in ("vertex", "custom") or region.simplex == basix.CellType.point:
        return with_degree(region, order)

    order = with_degree(region, order).metadata["quadrature_degree"]
    check_degree(order, region.mesh.topology.dim, "an observation")
    try:
        rule_type = basix.quadrature.string_to_type(scheme)
        while basix.make_quadrature(region.simplex, order, rule_type)[1].min() < 0:
            order += 1
    except (RuntimeError, KeyError, ValueError, AttributeError) as error:
        raise RbocpError(
            f"an observation's measure has no quadrature rule {scheme!r} of degree {order}: {error}"
        ) from error
    return replace(region, metadata={**region.metadata, "quadrature_degree": order})

"""Put a problem's parts together into `Operators`."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from rbocp.control.mesh import Mesh, simplex_volumes
from rbocp.discrete.affine import AffineArray, AffineMatrix
from rbocp.discrete.operators import Operators
from rbocp.discrete.space import Space
from rbocp.errors import RbocpError
from rbocp.forms.assembly import Assembler, Family, evaluated, summed
from rbocp.forms.channels import BUILDERS
from rbocp.forms.definition import Observation
from rbocp.forms.lifting import Lifter
from rbocp.forms.tracking import Tracking
from rbocp.full.eigenvalues import is_definite
from rbocp.parallel import on_root
from rbocp.parameters.box import Box, named
from rbocp.parameters.theta import Theta, ThetaTable

logger = logging.getLogger(__name__)


def at_reference(family: Family, box: Box, size: int) -> scipy.sparse.csr_array:
    return evaluated(family, box, box.reference) if family else scipy.sparse.csr_array((size, size))


def discretize(
    assembler: Assembler,
    table: ThetaTable,
    box: Box,
    *,
    a: Any,
    f: Any,
    boundary: Family,
    controls: Sequence[Any],
    observations: Sequence[Observation],
    alpha: Theta,
    inner_product: Any,
) -> Operators:
    numbering, geometry = assembler.numbering, assembler.geometry
    n, points = numbering.size, numbering.points

    def array(family: Family, *shape: int) -> AffineArray:
        return AffineArray(
            table.indices(list(family)), np.array(list(family.values())).reshape(len(family), *shape)
        )

    def matrices(family: Family) -> AffineMatrix:
        family = summed((theta, matrix[:n, :n]) for theta, matrix in family.items())
        return AffineMatrix.of(table.indices(list(family)), list(family.values()), n)

    alpha_index = table.index(alpha)
    stiffness = assembler.form(a, 2, "the form a")
    source = {} if f is None else assembler.form(f, 1, "the form f")
    reference = at_reference(stiffness, box, len(points))
    product = (
        reference
        if inner_product is None
        else at_reference(assembler.form(inner_product, 2, "the inner product"), box, len(points))
    )
    product = ((product + product.T) / 2)[:n, :n]
    if not on_root(numbering.comm, lambda: is_definite(product, margin=1e-13)):
        if inner_product is not None:
            raise RbocpError("the inner product is not positive definite")
        raise RbocpError(
            f"the form a is not coercive at the reference parameter {box.reference!r}. Check its signs, and "
            "that a Dirichlet condition, a Robin term or a reaction term rules out constant solutions. "
            "With convection, an inflow boundary needs a Dirichlet or Robin condition"
        )
    tracking = Tracking(assembler, observations)
    weights = tracking.weight_samples()
    lifter = Lifter(assembler, a, stiffness, source, boundary)
    lifting, misfit = lifter.choose(tracking)
    determinants = geometry.determinants()
    k = numbering.cells.shape[1]
    lumped = np.bincount(numbering.cells.ravel(), simplex_volumes(points[numbering.cells]).repeat(k) / k)
    return Operators(
        box=box,
        table=table,
        alpha=alpha_index,
        space=Space(Mesh(points, numbering.cells), lumped[:n]),
        positions=array(geometry.positions, *points.shape),
        jacobians=AffineArray(table.indices(determinants), np.eye(len(determinants))),
        weights=array(weights, -1 if weights else 0),
        lifting=array(lifting, len(points)),
        stiffness=matrices(stiffness),
        source=array(lifter.load(lifting), n),
        observation=matrices(tracking.mass),
        target=array(summed((theta, load[:n]) for theta, load in misfit.target.items()), n),
        offset=array(misfit.offset),
        inner_product=matrices({1.0: product}),
        channels=tuple(BUILDERS[type(control)](control, assembler, table) for control in controls),
    )


def _is_used(name: str, theta: Theta) -> bool:
    if isinstance(theta, float | str):
        return False
    return theta == ("parameter", name) or any(_is_used(name, part) for part in theta[1:])


def report_unused(table: ThetaTable) -> None:
    for name in table.names:
        if not any(_is_used(name, theta) for theta in table.thetas):
            logger.warning(
                "nothing depends on the parameter %r. A Function or a DOLFINx DirichletBC does not follow a "
                "parameter: give a UFL expression instead",
                name,
            )


def check_data(operators: Operators) -> None:
    """Raise now what a solve would raise somewhere in the box."""
    box = operators.box
    coupled = any(channel.rule.coupled for channel in operators.channels)
    for index, values in enumerate(box.probes()):
        mu = named(box.names, values)
        theta = operators.theta(mu)
        if coupled and index <= min(2 ** len(box), 8):
            try:
                operators.law(theta).respond(np.zeros(operators.size))
            except RbocpError as error:
                raise RbocpError(f"{error} at {mu}") from None

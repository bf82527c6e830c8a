"""Put a problem's parts together into `Operators`. This is the place to start reading this package."""

import logging
from collections.abc import Callable

import numpy as np
import scipy.sparse

from rbocp.certificates.solvers import SolverType
from rbocp.control.mesh import Mesh, simplex_volumes
from rbocp.discrete.affine import AffineArray, AffineMatrix
from rbocp.discrete.operators import Operators
from rbocp.discrete.space import Space
from rbocp.errors import RbocpError
from rbocp.forms.assembly import Assembler, Family, summed
from rbocp.forms.boundary import boundary_values
from rbocp.forms.channels import BUILDERS
from rbocp.forms.inputs import Inputs
from rbocp.forms.lifting import Lifter
from rbocp.forms.outputs import assemble_outputs
from rbocp.forms.separation import coefficient
from rbocp.forms.tracking import Tracking
from rbocp.parallel import on_root
from rbocp.parameters.box import named
from rbocp.parameters.theta import Theta, ThetaTable

logger = logging.getLogger(__name__)


def discretize(
    inputs: Inputs, assembler: Assembler, is_definite: Callable[..., bool], solver_type: SolverType
) -> Operators:
    """Return the arrays of a problem whose form a has passed `check_form`. Collective.

    ``is_definite(matrix, margin=...)`` tells whether matrix − margin · diag(matrix) is positive definite.
    `solver_type` makes the solver that extends boundary data. Only rank 0 calls the two.
    """
    numbering = assembler.numbering
    geometry = assembler.geometry
    size = numbering.size
    # Coefficients are numbered as they enter the table, so the order below is that in a model file.
    table = ThetaTable(geometry.box.names)

    def array(family: Family, *shape: int) -> AffineArray:
        """Stack terms of this shape."""
        return AffineArray(
            table.indices(list(family)), np.reshape(list(family.values()), (len(family), *shape))
        )

    def matrices(family: Family) -> AffineMatrix:
        """Restrict matrices to the free vertices, and put them on one pattern."""
        family = summed((theta, matrix[:size, :size]) for theta, matrix in family.items())
        return AffineMatrix.of(table.indices(list(family)), list(family.values()), size)

    boundary = boundary_values(geometry, inputs.bcs, inputs.parameters)
    alpha = table.index(coefficient(inputs.alpha, "alpha"))
    stiffness = assembler.valid_form(inputs.a, "the form a")
    source = {} if inputs.f is None else assembler.form(inputs.f, 1, "the form f")

    product = reference = at_reference(stiffness, assembler)
    if inputs.inner_product is not None:
        product = at_reference(assembler.form(inputs.inner_product, 2, "the inner product"), assembler)
    product = ((product + product.T) / 2)[:size, :size]
    if not on_root(numbering.comm, lambda: is_definite(product, margin=1e-13)):
        if inputs.inner_product is not None:
            raise RbocpError("the inner product is not positive definite")
        raise RbocpError(
            f"the form a is not coercive at the reference parameter {geometry.box.reference!r}. Check its "
            "signs, and that a Dirichlet condition, a Robin term or a reaction term rules out constant "
            "solutions. With convection, an inflow boundary needs a Dirichlet or Robin condition"
        )

    tracking = Tracking(assembler, inputs.observation)
    weights = tracking.weight_samples()
    lifter = Lifter(assembler, inputs.a, stiffness, reference, source, boundary, solver_type)
    lifting, misfit = lifter.choose(tracking)

    # Each corner of a cell gets an equal share of its volume.
    corners = numbering.cells.shape[1]
    shares = simplex_volumes(numbering.points[numbering.cells]).repeat(corners) / corners
    return Operators(
        box=geometry.box,
        table=table,
        alpha=alpha,
        space=Space(
            Mesh(numbering.points, numbering.cells), np.bincount(numbering.cells.ravel(), shares)[:size]
        ),
        positions=array(geometry.positions, *numbering.points.shape),
        jacobians=AffineArray(
            table.indices([entry.volume_factor for entry in geometry.maps]), np.eye(len(geometry.maps))
        ),
        weights=array(weights, -1 if weights else 0),
        lifting=array(lifting, len(numbering.points)),
        stiffness=matrices(stiffness),
        source=array(lifter.load(lifting), size),
        observation=matrices(tracking.mass),
        target=array(summed((theta, load[:size]) for theta, load in misfit.target.items()), size),
        offset=array(misfit.offset),
        inner_product=matrices({1.0: product}),
        channels=tuple(BUILDERS[type(control)](control, assembler, table) for control in inputs.control),
        outputs=assemble_outputs(inputs.outputs, assembler, table),
    )


def at_reference(matrices: Family, assembler: Assembler) -> scipy.sparse.csr_array:
    """Return the matrix of a bilinear form at the reference parameter, from its terms."""
    zero = scipy.sparse.csr_array((len(assembler.numbering.points),) * 2)
    return assembler.evaluated(matrices, assembler.geometry.box.reference) if matrices else zero


def report_unused(table: ThetaTable) -> None:
    """Warn of each parameter on which no coefficient depends."""
    for name in table.names:
        if not any(_depends(theta, name) for theta in table.thetas):
            logger.warning(
                "nothing depends on the parameter %r. A Function or a DOLFINx DirichletBC does not follow a "
                "parameter: give a UFL expression instead",
                name,
            )


def _depends(theta: Theta, name: str) -> bool:
    """Tell whether a coefficient holds the parameter of this name."""
    return isinstance(theta, tuple) and (
        theta == ("parameter", name) or any(_depends(part, name) for part in theta[1:])
    )


def check_data(operators: Operators) -> None:
    """Raise now what a solve would raise somewhere in the box."""
    coupled = any(channel.rule.coupled for channel in operators.channels)
    for index, values in enumerate(operators.box.probes()):
        mu = named(operators.box.names, values)
        theta = operators.theta(mu)
        # Whether a radius or a budget can be met takes a pass over the mesh, so only the first probes ask.
        if coupled and index <= min(2 ** len(mu), 8):
            try:
                operators.law(theta).respond(np.zeros(operators.size))
            except RbocpError as error:
                raise RbocpError(f"{error} at {mu}") from None

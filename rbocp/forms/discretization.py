"""Put a problem's parts together into `Operators`. This is the place to start reading this package."""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse

from rbocp.certificates.solvers import SolverType
from rbocp.discrete.affine import MAX_TERMS, AffineArray, AffineMatrix
from rbocp.discrete.operators import Operators
from rbocp.errors import RbocpError
from rbocp.forms.assembly import Assembler, summed
from rbocp.forms.boundary import boundary_values
from rbocp.forms.channels import BUILDERS
from rbocp.forms.inputs import Inputs
from rbocp.forms.lifting import Lifter
from rbocp.forms.local_terms import Family, Sum, as_rest
from rbocp.forms.numbering import Numbering
from rbocp.forms.outputs import assemble_outputs
from rbocp.forms.separation import coefficient
from rbocp.forms.tracking import Tracking
from rbocp.parameters.theta import Theta, ThetaTable, parameters_in
from rbocp.pointwise.coefficient import blame
from rbocp.sharing import once

logger = logging.getLogger(__name__)


class Discretized(NamedTuple):
    """The arrays of a problem, and what only the computation of its constants needs."""

    operators: Operators
    # For "stiffness" and "observation", the envelope of each term of the rest. See
    # certificates/comparison.py.
    envelopes: dict[str, list[scipy.sparse.csr_array]]


def discretize(
    inputs: Inputs, assembler: Assembler, is_definite: Callable[..., bool], solver_type: SolverType
) -> Discretized:
    """Return the arrays of a problem whose form a has passed `check_form`. Collective.

    All ranks ask `is_definite` whether the inner product's matrix is positive definite. `solver_type` makes
    the solver that extends boundary data, on rank 0 only.
    """
    numbering = assembler.numbering
    geometry = assembler.geometry
    size = numbering.size
    # Coefficients are numbered as they enter the table, so the order below is that in a model file.
    table = assembler.table

    def array(family: Family, *shape: int) -> AffineArray:
        """Stack terms of this shape."""
        return AffineArray(
            table.indices(list(family)), np.reshape(list(family.values()), (len(family), *shape))
        )

    def load(whole: Sum, *shape: int) -> AffineArray:
        """Stack the terms of a vector of this length, or of a number, and add its rest."""
        rest = as_rest(whole.pointwise, table, shape, max(shape, default=0))
        return replace(array(whole.separable, *shape), rest=rest)

    def matrices(whole: Sum) -> AffineMatrix:
        """Restrict matrices to the free dofs, and put them on one pattern."""
        thetas, matrix = once(numbering.comm, lambda: _on_one_pattern(whole, size))
        indices = table.indices(thetas)
        rest = as_rest(whole.pointwise, table, matrix.indices.shape, size, matrix.entries)
        return replace(matrix, thetas=indices, rest=rest)

    def envelopes(whole: Sum) -> list[scipy.sparse.csr_array]:
        """Return the envelopes of the terms that `matrices` keeps."""
        kept = (term for term in whole.pointwise if (term.dofs < size).all(axis=0).any())
        return [term.envelope[:size, :size] for term in kept if term.envelope is not None]

    alpha = table.index(coefficient(inputs.alpha, "alpha"))
    stiffness = assembler.valid_form(inputs.a, "the form a")
    # The load has a term for each pair of one of a and one of the Dirichlet data.
    most = max(MAX_TERMS // (len(stiffness.separable) + 1), 1)
    boundary = boundary_values(assembler, inputs.bcs, inputs.parameters, most)
    source = Sum({}, []) if inputs.f is None else assembler.form(inputs.f, 1, "the form f")

    product = reference = at_reference(stiffness, assembler)
    if inputs.inner_product is not None:
        product = at_reference(assembler.form(inputs.inner_product, 2, "the inner product"), assembler)
    product = once(numbering.comm, lambda: ((product + product.T) / 2)[:size, :size])
    if not is_definite(product):
        if inputs.inner_product is not None:
            raise RbocpError("the inner product is not positive definite")
        culprit = blame([term.coefficient for term in stiffness.pointwise], table(geometry.box.reference))
        raise RbocpError(
            f"the form a is not coercive at the reference parameter {geometry.box.reference!r}{culprit}. "
            f"{_advice(numbering, product.diagonal())}"
        )

    tracking = Tracking(assembler, inputs.observation)
    weights = tracking.weight_samples()
    lifter = Lifter(assembler, inputs.a, stiffness, reference, source, boundary, solver_type)
    lifting, misfit = lifter.choose(tracking)

    target = summed((theta, vector[:size]) for theta, vector in misfit.target.separable.items())
    operators = Operators(
        box=geometry.box,
        table=table,
        alpha=alpha,
        space=numbering.discrete_space,
        positions=array(geometry.positions, *numbering.points.shape),
        jacobians=AffineArray(
            table.indices([entry.volume_factor for entry in geometry.maps]), np.eye(len(geometry.maps))
        ),
        weights=array(weights, -1 if weights else 0),
        lifting=load(lifting, numbering.dofs),
        stiffness=matrices(stiffness),
        source=load(lifter.load(lifting), size),
        source_roundoff=array(once(numbering.comm, lambda: lifter.load_roundoff(lifting.separable)), size),
        observation=matrices(tracking.mass),
        target=load(misfit.target._replace(separable=target), size),
        offset=load(misfit.offset),
        inner_product=matrices(Sum({1.0: product}, [])),
        channels=tuple(BUILDERS[type(control)](control, assembler, table) for control in inputs.control),
        outputs=assemble_outputs(inputs.outputs, assembler, lifting),
    )
    return Discretized(
        operators, {"stiffness": envelopes(stiffness), "observation": envelopes(tracking.mass)}
    )


def _on_one_pattern(whole: Sum, size: int) -> tuple[list[Theta], AffineMatrix]:
    """Return the coefficients and terms of a matrix on the first `size` dofs, with room for its rest."""
    family = summed((theta, matrix[:size, :size]) for theta, matrix in whole.separable.items())
    reached = [term.dofs[:, (term.dofs < size).all(axis=0)] for term in whole.pointwise]
    patterns = [scipy.sparse.csr_array((np.ones(len(i)), (i, j)), shape=(size, size)) for i, j in reached]
    return list(family), AffineMatrix.of(np.arange(len(family)), list(family.values()), size, patterns)


def _advice(numbering: Numbering, diagonal: np.ndarray) -> str:
    """Say what to look for in a form that is not coercive, given its matrix's diagonal at the unknowns."""
    components = numbering.dof_components[: numbering.size]
    idle = np.setdiff1d(components, components[diagonal > 0])
    if len(idle) and (diagonal > 0).any():
        return (
            f"The component {idle[0]} has no positive term of its own, as the pressure in a saddle-point "
            "system such as Stokes. rbocp does not take those, because all its bounds rest on coercivity"
        )
    solutions = "constant solutions"
    if numbering.element.components > 1:
        solutions = "a constant in each component, and in elasticity rotations too"
    return (
        "Check its signs, and that a Dirichlet condition, a Robin term or a reaction term rules out "
        f"{solutions}. With convection, an inflow boundary needs a Dirichlet or Robin condition"
    )


def at_reference(whole: Sum, assembler: Assembler) -> scipy.sparse.csr_array:
    """Return the matrix of a bilinear form at the reference parameter, from its terms. Collective."""

    def summed_up() -> scipy.sparse.csr_array:
        matrices = assembler.frozen(whole)
        zero = scipy.sparse.csr_array((assembler.numbering.dofs,) * 2)
        return assembler.evaluated(matrices, assembler.geometry.box.reference) if matrices else zero

    return once(assembler.numbering.comm, summed_up)


def report_unused(table: ThetaTable) -> None:
    """Warn of each parameter on which no coefficient depends."""
    used = set().union(*map(parameters_in, table.thetas))
    for name in table.names:
        if name not in used:
            logger.warning(
                "nothing depends on the parameter %r. A Function or a DOLFINx DirichletBC does not follow a "
                "parameter: give a UFL expression instead",
                name,
            )

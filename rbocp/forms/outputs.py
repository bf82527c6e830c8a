"""From the outputs that users write, as forms in the state, to plain arrays."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse
import ufl

from rbocp.discrete.outputs import Outputs, check_names
from rbocp.errors import RbocpError
from rbocp.forms.assembly import Assembler
from rbocp.forms.inputs import check_form, is_zero
from rbocp.forms.local_terms import Sum, as_rest
from rbocp.forms.lowering import Expr, lowered, rewritten
from rbocp.parallel import from_all

logger = logging.getLogger(__name__)

_ADVICE = "An output is linear in the state, as y * dx is for the trial function y"


def assemble_outputs(forms: Mapping[str, Any], assembler: Assembler, lifting: Sum) -> Outputs:
    """Check and assemble a user's outputs, for a state with this lifting. Collective."""
    table = assembler.table
    numbering = assembler.numbering
    if len(set(from_all(numbering.comm, repr(list(forms))))) > 1:
        raise RbocpError("the MPI ranks name different outputs, or give them in different orders")
    check_names(forms, table.names)
    sums = [_terms(form, assembler, f"the output {name!r}") for name, form in forms.items()]
    families = [whole.separable for whole in sums]
    dofs = numbering.dofs
    rests = {}
    for index, whole in enumerate(sums):
        rests[f"form{index}"] = as_rest(whole.pointwise, table, (dofs,), dofs)
        rests[f"constant{index}"] = as_rest(whole.pointwise_product(lifting), table, (), dofs)
    rows = [scipy.sparse.csr_array(term[None]) for family in families for term in family.values()]
    return Outputs(
        names=tuple(forms),
        thetas=table.indices([theta for family in families for theta in family]),
        owners=np.arange(len(families), dtype=np.int64).repeat([len(family) for family in families]),
        forms=scipy.sparse.vstack([Outputs.none(dofs).forms, *rows], format="csr"),
        rests={name: rest for name, rest in rests.items() if rest is not None},
    )


def _terms(form: Any, assembler: Assembler, what: str) -> Sum:
    """Return the terms of one output. Either the trial or the test function may stand for the state."""
    if is_zero(form):
        return Sum({}, [])
    if not isinstance(form, ufl.Form):
        raise RbocpError(
            f"{what} must be a UFL form, got {type(form).__name__}; is a measure such as dx missing?"
        )
    integrands = (integral.integrand() for integral in form.integrals())
    arguments = {each for integrand in integrands for each in ufl.algorithms.extract_arguments(integrand)}
    if len(arguments) != 1:
        held = "both a trial and a test function" if arguments else "no trial function"
        raise RbocpError(f"{what} is not linear in the state: it holds {held}. {_ADVICE}")
    state = arguments.pop()
    try:
        check_form(form, 1, what, first=state.number())
    except RbocpError as error:
        raise RbocpError(f"{what} is not linear in the state. {_ADVICE}") from error
    form = ufl.replace(form, {state: ufl.TestFunction(state.ufl_function_space())})
    terms = assembler.valid_form(form, what)
    if _depends_on_numbering(form, terms, assembler, what) and assembler.numbering.comm.rank == 0:
        logger.warning(
            "%s depends on which side of a facet is '+', or on the cell from which a point is seen. "
            "DOLFINx's choice changes with the numbering of the cells and the number of ranks; try avg",
            what,
        )
    return terms


def _depends_on_numbering(form: ufl.Form, terms: Sum, assembler: Assembler, what: str) -> bool:
    """Tell whether a form has a gradient at a point, or other `terms` once "+" and "-" are exchanged."""
    integrals = form.integrals()
    at_points = (lowered(each.integrand()) for each in integrals if each.integral_type() == "vertex")
    if any(ufl.algorithms.extract_type(integrand, ufl.classes.Grad) for integrand in at_points):
        return True
    if not form.integrals_by_type("interior_facet"):
        return False

    def exchanged(node: Expr) -> Expr | None:
        is_sided = isinstance(node, ufl.classes.Restricted)
        return node.ufl_operands[0]("-" if node.side() == "+" else "+") if is_sided else None

    turned = [
        each.reconstruct(integrand=rewritten(lowered(each.integrand()), exchanged)) for each in integrals
    ]
    others = assembler.valid_form(ufl.Form(turned), what)
    mu = assembler.geometry.box.random(1)[0]
    first, second = (assembler.evaluated(assembler.frozen(whole, mu), mu) for whole in (terms, others))
    return bool(np.abs(first - second).max() > 1e-10 * np.abs(first).max())

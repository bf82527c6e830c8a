"""A parametrized optimal control problem, from UFL."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import fields
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from rbocp.certificates.certifier import Certifier
from rbocp.certificates.stability import RayleighBound
from rbocp.compilation_log import new_stretch
from rbocp.control.channel import NONE
from rbocp.discrete.identity import fingerprint
from rbocp.discrete.newton import MAX_STEPS
from rbocp.discrete.operators import Operators
from rbocp.discrete.solution import DiscreteSolution
from rbocp.errors import RbocpError
from rbocp.forms.assembly import Assembler
from rbocp.forms.boundary import boundary_values
from rbocp.forms.channels import BUILDERS
from rbocp.forms.definition import Actuators, AffineMap, Constants, Control, Observation, Parameter
from rbocp.forms.discretization import at_reference, check_data, discretize, report_unused
from rbocp.forms.geometry import Geometry
from rbocp.forms.inputs import check_inputs, fresh_ghosts
from rbocp.forms.linearity import check_form, is_zero
from rbocp.forms.moved_mesh import moved_space
from rbocp.forms.numbering import Numbering, check_space
from rbocp.forms.separation import coefficient
from rbocp.full.constants import Analysis, check_coercive
from rbocp.full.solvers import PetscSolver
from rbocp.full.solving import FullSolver, release_dropped
from rbocp.model.solution import Field, Solution
from rbocp.parallel import check_shared, guarded, on_root
from rbocp.parameters.box import Box
from rbocp.parameters.theta import ThetaTable
from rbocp.threads import threads_for

logger = logging.getLogger(__name__)


def _listed(given: Any, kinds: tuple[type, ...], name: str, required: bool = False) -> list[Any]:
    items = list(given) if isinstance(given, list | tuple) else [] if given is None else [given]
    if (required and not items) or not all(isinstance(item, kinds) for item in items):
        raise RbocpError(
            f"`{name}` takes one {' or '.join(kind.__name__ for kind in kinds)} or a list of them; "
            f"got {given!r:.80}"
        )
    return items


def _check_a(a: Any) -> None:
    check_form(a, 2, "the form a")
    if is_zero(a):
        raise RbocpError("the form a is zero, and so not coercive")


def _own_constants(constants: Constants | None, table: ThetaTable) -> np.ndarray:
    """The coefficients that are the problem's own β, γ, κ and ρ₁."""
    own = (_listed(constants, (Constants,), "constants") or [Constants()])[0]
    values = [(getattr(own, field.name), f"the constant {field.name}") for field in fields(own)]
    return np.array(
        [NONE if value is None else table.index(coefficient(value, what)) for value, what in values]
    )


class Problem:
    """Minimize Σ observations + α/2 ‖u‖² over admissible u, subject to a(y, v) = b(u, v) + f(v).

    `inner_product` gives the norm of the state, by default that of the symmetric part of `a` at the reference
    parameter. With `geometry`, all forms and data are written as on the physical domain. Constructing and
    solving are collective, and every rank gets the same numbers.
    """

    def __init__(
        self,
        *,
        parameters: Sequence[Parameter],
        a: ufl.Form,
        control: Control | Actuators | Sequence[Control | Actuators],
        observation: Observation | Sequence[Observation],
        alpha: Any,
        f: ufl.Form | None = None,
        bcs: Sequence[fem.DirichletBC] = (),
        inner_product: ufl.Form | None = None,
        geometry: AffineMap | Sequence[AffineMap] = (),
        constants: Constants | None = None,
    ) -> None:
        if not isinstance(a, ufl.Form) or not a.arguments():
            _check_a(a)
        self.space = a.arguments()[0].ufl_function_space()
        self.mesh = self.space.mesh
        self.comm = self.mesh.comm
        with guarded(self.comm), threads_for(self.space.dofmap.index_map.size_global, self.comm.size):
            release_dropped(self.comm)
            new_stretch()
            inputs = {
                "a": a,
                "f": f,
                "bcs": _listed(bcs, (fem.DirichletBC,), "bcs"),
                "control": _listed(control, tuple(BUILDERS), "control", required=True),
                "observation": _listed(observation, (Observation,), "observation", required=True),
                "alpha": alpha,
                "inner_product": inner_product,
                "geometry": _listed(geometry, (AffineMap,), "geometry"),
            }
            parameters = _listed(parameters, (Parameter,), "parameters")
            self.parameters = Box([parameter._range for parameter in parameters])
            try:
                _check_a(a)
                check_space(self.space)
                check_inputs(
                    self.mesh, inputs | {"constants": constants, "parameters": self.parameters.ranges}
                )
                with fresh_ghosts(self.mesh, inputs):
                    self._translate(inputs, parameters)
            except RecursionError:
                raise RbocpError(
                    "an expression is nested deeper than Python's recursion limit allows UFL to go; write a "
                    "long sum as a sum of integrals, or raise the limit with sys.setrecursionlimit"
                ) from None
            self._supplied = _own_constants(constants, self._operators.table)
            check_data(self._operators)

            self._default_product = inner_product is None
            self._least, self._coercivity = on_root(self.comm, self._analyse)
            self._solver = FullSolver(self._operators, self._assembler.numbering.owners, self.comm)

    def _translate(self, inputs: dict[str, Any], parameters: Sequence[Parameter]) -> None:
        """Turn the user's forms and data into arrays."""
        box = self.parameters
        bcs = inputs["bcs"]
        for bc in bcs:
            if (
                bc.function_space.mesh is not self.mesh._cpp_object
                or bc.function_space.element != self.space._cpp_object.element
            ):
                raise RbocpError("a Dirichlet condition belongs to another space than the form a")
        fixed = np.concatenate([np.zeros(0, np.int32), *(bc.dof_indices()[0] for bc in bcs)])
        table = ThetaTable(box.names)
        self._assembler = Assembler(Geometry(Numbering(self.space, fixed), inputs["geometry"], box))
        self._operators = discretize(
            self._assembler,
            table,
            box,
            a=inputs["a"],
            f=inputs["f"],
            boundary=boundary_values(self._assembler, bcs, parameters),
            controls=inputs["control"],
            observations=inputs["observation"],
            alpha=coefficient(inputs["alpha"], "alpha"),
            inner_product=inputs["inner_product"],
        )
        if self.comm.rank == 0:
            report_unused(table)

    def _analyse(self) -> tuple[float, RayleighBound]:
        analysis = Analysis(self._operators, self._default_product)
        return analysis.least, analysis.coercivity()

    @cached_property
    def _certifier(self) -> Certifier:
        """Collective on first use. The constants that only certificates need are computed here."""
        y, v, n = ufl.TrialFunction(self.space), ufl.TestFunction(self.space), self.unknowns
        terms = self._assembler.form(
            (ufl.dot(ufl.grad(y), ufl.grad(v)) + y * v) * ufl.dx, 2, "the H1 product"
        )
        sobolev = at_reference(terms, self.parameters, self._operators.space.dofs)[:n, :n]
        stability = on_root(
            self.comm,
            lambda: Analysis(self._operators, self._default_product, self._least).stability(
                self._coercivity, sobolev, self._supplied
            ),
        )
        return Certifier(self._operators, stability, PetscSolver)

    @property
    def unknowns(self) -> int:
        """The number of vertices without a Dirichlet condition."""
        return self._operators.size

    @property
    def fingerprint(self) -> str:
        return fingerprint(self._operators)

    def __repr__(self) -> str:
        operators = self._operators
        kinds = " + ".join(channel.kind for channel in operators.channels)
        return (
            f"Problem({self.parameters}; {self.unknowns} unknowns in {self.mesh.topology.dim}D, "
            f"{len(operators.stiffness.thetas)} terms in a, control: {kinds})"
        )

    def solve(self, mu: Any, *, extrapolate: bool = False, max_iterations: int = MAX_STEPS) -> Solution:
        """The finite element solution, by damped semismooth Newton from a cold start.

        Its residuals are checked before it is returned, whatever the linear solver.
        """
        operators = self._operators
        with guarded(self.comm), threads_for(self.unknowns, self.comm.size):
            mu = self.parameters.value(mu, extrapolate)
            theta = operators.theta(mu)
            check_shared(self.comm, np.asarray(mu), "parameter value")
            if self._coercivity(theta[operators.stiffness.thetas]) <= 0:
                on_root(self.comm, lambda: check_coercive(operators, mu))
            optimum = self._solver.solve(theta, max_iterations)
        return Solution(DiscreteSolution(operators, mu, theta, optimum), self.comm)

    def function(self, field: Field, *, physical: bool | None = None) -> fem.Function:
        """A state or adjoint as a DOLFINx Function.

        `field` is `solution.state` or `solution.adjoint`. `physical` matters under a geometry map. With True,
        the Function lives on a moved copy of the mesh, so its integrals and gradients are the physical ones;
        that is collective. With False it lives on the mesh as given. So it does by default, with a warning.
        """
        numbering = self._assembler.numbering
        if not isinstance(field, Field) or len(field.values) != len(numbering.points):
            raise RbocpError(f"expected the state or adjoint of a solution of this problem, got {field!r}")
        if not isinstance(physical, bool | np.bool_ | None):
            raise RbocpError(f"physical is True or False, got {physical!r}")
        space = self.space
        is_mapped = len(self._operators.positions.thetas) > 0
        if is_mapped and physical:
            space = moved_space(self.space, field.points[numbering.of_local])
        elif is_mapped and physical is None and self.comm.rank == 0:
            logger.warning(
                "this problem has a geometry map, but the Function lives on the mesh as given, so its "
                "integrals and gradients are not the physical ones. Pass physical=True for a Function on "
                "the moved mesh, or physical=False to keep this one without a warning"
            )
        function = fem.Function(space, name=field.name)
        function.x.array[:] = field.values[numbering.of_local]
        return function


def operators_of(problem: Problem) -> Operators:
    """Give the rest of the package a problem's arrays."""
    return problem._operators  # noqa: SLF001


def certifier_of(problem: Problem) -> Certifier:
    """Give the rest of the package a problem's certifier. Collective on first use."""
    return problem._certifier  # noqa: SLF001

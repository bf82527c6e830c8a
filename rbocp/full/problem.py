"""A parametrized optimal control problem, from UFL."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from functools import cached_property, partial
from typing import Any, TypeVar

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from rbocp.certificates.certifier import Certifier
from rbocp.certificates.comparison import Comparison
from rbocp.compilation_log import new_stretch
from rbocp.control.channel import NONE
from rbocp.discrete.identity import fingerprint
from rbocp.discrete.newton import MAX_STEPS
from rbocp.discrete.operators import Operators
from rbocp.discrete.solution import DiscreteSolution
from rbocp.errors import RbocpError
from rbocp.forms.assembly import Assembler
from rbocp.forms.channels import BUILDERS
from rbocp.forms.definition import Actuators, AffineMap, Constants, Control, Observation, Parameter, box_of
from rbocp.forms.discretization import at_reference, discretize, report_unused
from rbocp.forms.functions import control_function
from rbocp.forms.geometry import Geometry
from rbocp.forms.inputs import Inputs, check_form, check_numbers, fresh_ghosts, is_zero
from rbocp.forms.moved_mesh import moved_space
from rbocp.forms.numbering import Numbering
from rbocp.forms.separation import coefficient
from rbocp.full.checks import check_data, check_rests
from rbocp.full.constants import Analysis, check_coercive
from rbocp.full.groundwork import Groundwork
from rbocp.full.solvers import PetscSolver
from rbocp.full.solving import FullSolver, release_dropped
from rbocp.mesh.spaces import check_space, fixed_places
from rbocp.model.solution import Field, OptimalControl, Solution, corners_of
from rbocp.parallel import check_shared, guarded, on_first, on_root
from rbocp.parameters.box import ParameterValue
from rbocp.parameters.theta import ThetaTable
from rbocp.sharing import once
from rbocp.threads import threads_for

logger = logging.getLogger(__name__)

T = TypeVar("T")


def _listed(given: Any, kinds: tuple[type, ...], name: str, required: bool = False) -> list[Any]:
    """Return the argument `name`, which is None, one item or several, as a list of items of these kinds."""
    items = list(given) if isinstance(given, list | tuple) else [] if given is None else [given]
    if (required and not items) or not all(isinstance(item, kinds) for item in items):
        raise RbocpError(
            f"`{name}` takes one {' or '.join(kind.__name__ for kind in kinds)} or a list of them; "
            f"got {given!r:.80}"
        )
    return items


def _named_forms(outputs: Any) -> dict[str, Any]:
    """Return the argument `outputs` as a dict."""
    if not isinstance(outputs, Mapping | None):
        raise RbocpError(f"`outputs` takes forms by name, as in {{'mean': y * dx}}; got {outputs!r:.80}")
    return dict(outputs or {})


def _check_a(a: Any) -> None:
    """Raise unless `a` is a bilinear form other than zero."""
    check_form(a, 2, "the form a")
    if is_zero(a):
        raise RbocpError("the form a is zero, and so not coercive")


def _own_constants(constants: Constants | None, table: ThetaTable) -> np.ndarray:
    """Return the indices in `table` of the user's β, γ, κ and ρ₁, with NONE for each that is left out."""
    own = (_listed(constants, (Constants,), "constants") or [Constants()])[0]
    values = [(getattr(own, field.name), f"the constant {field.name}") for field in fields(own)]
    return np.array(
        [NONE if value is None else table.index(coefficient(value, what)) for value, what in values]
    )


class Problem:
    """A linear-quadratic optimal control problem that depends on parameters, stated in UFL.

    For each value μ of the parameters, it finds the control u and the state y that solve::

        minimize    Σ ½ ∫ weight |of(y) − target|² + α/2 ‖u‖²
        subject to  a(y, v) = b(u, v) + f(v) for all v,    u admissible.

    Each `Observation` gives a term of the sum. A `Control` or `Actuators` gives b, ‖u‖ and the admissible
    set. The state is a scalar or a vector, in continuous Lagrange elements of degree 1 or 2. Call `solve` for
    one finite element solution, or give the problem to `greedy` for a reduced model.

    Forms and data may hold a `Parameter` in any way. What separates into a sum of (function of the
    parameters) · (function of x) is assembled once, here. Any other term, such as a source that moves, is
    stored point by point: full solves and certificates take it exactly, and reduced solves interpolate it.
    Only actuators, and the gain and the weight of a control, must separate. The values of Constants and
    Functions are read now, and later changes to them have no effect.

    Under MPI, all ranks must construct the problem and call its methods together, with the same numbers and
    Constants. Every rank gets the same results.

    Parameters
    ----------
    parameters : list of Parameter
        All parameters that the problem uses, in the order of a row of samples. It may be empty.
    a : ufl.Form
        The bilinear form of the state equation, on ``dx``, ``ds``, ``dS`` or ``dP``. Its trial and test
        functions give the space and the mesh. It must be coercive for every μ, and need not be symmetric.
    control : Control, Actuators, or list of them
        The controls. With several, b and ‖u‖² are sums over all, and ``solution.control[i]`` is the i-th.
    observation : Observation or list of them
        What the state should be, and where.
    alpha : float or UFL expression
        The price α > 0 of the control. It may depend on the parameters, but not on x.
    f : ufl.Form, optional
        A linear form, for the sources and fluxes that are not controlled.
    bcs : dolfinx.fem.DirichletBC or list of them, optional
        The Dirichlet conditions, from `Domain.dirichlet` or DOLFINx's ``dirichletbc``. Where they overlap,
        the last one holds. With none, `a` needs a Robin or a reaction term.
    inner_product : ufl.Form, optional
        The bilinear form that gives the norm of state and adjoint, taken at the reference parameter. The
        default is the symmetric part of `a`.
    geometry : AffineMap or list of them, optional
        How the domain depends on the parameters. All forms and data are then written as on the physical
        domain.
    constants : Constants, optional
        Stability constants of your own, for ``bound="paper"``.
    outputs : mapping of str to ufl.Form, optional
        Quantities to watch, by name. Each is a linear form in the state, such as ``y * dx("chip")`` for the
        trial function y, on ``dx``, ``ds``, ``dS`` or ``dP``, and may hold parameters. Every solution gives
        their values, and every certificate encloses them. A name must differ from the parameters' and from
        those of other results, such as "cost".

    Attributes
    ----------
    parameters : Box
        The parameters' ranges. It has ``names`` and ``reference``, and gives samples with ``grid(*counts)``
        and ``random(count, seed=0)``.
    space : dolfinx.fem.FunctionSpace
        The space of the form `a`.
    mesh : dolfinx.mesh.Mesh
        The mesh of that space, before any geometry map.
    comm : mpi4py.MPI.Comm
        The communicator of that mesh.

    Raises
    ------
    RbocpError
        If an argument is invalid: for instance, a form is nonlinear, a measure selects nothing, data hold
        NaN, `a` is not coercive, or no control is admissible. Data are checked at the reference parameter,
        at corners of the box and at points inside.

    Examples
    --------
    Heat a rod with cold ends, so that its temperature comes close to 1:

    >>> from mpi4py import MPI
    >>> import dolfinx, rbocp, ufl
    >>> rod = rbocp.Domain(dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 8))
    >>> y, v = ufl.TrialFunction(rod.space), ufl.TestFunction(rod.space)
    >>> k = rbocp.Parameter(rod.mesh, "conductivity", 0.5, 2)
    >>> problem = rbocp.Problem(
    ...     parameters=[k],
    ...     a=k * y.dx(0) * v.dx(0) * ufl.dx,
    ...     bcs=rod.dirichlet(0),
    ...     control=rbocp.Control(ufl.dx, lower=0, upper=3),
    ...     observation=rbocp.Observation(1, ufl.dx),
    ...     alpha=0.01,
    ... )
    >>> problem
    Problem(conductivity in [0.5, 2]; 7 unknowns in 1D, 1 terms in a, control: field)
    >>> round(problem.solve({"conductivity": 1}).cost, 3)
    0.333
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
        outputs: Mapping[str, ufl.Form] | None = None,
    ) -> None:
        # Without a space there is no communicator, and so this error cannot wait for the collective checks.
        if not isinstance(a, ufl.Form) or not a.arguments():
            _check_a(a)
        self.space = a.arguments()[0].ufl_function_space()
        self.mesh = self.space.mesh
        self.comm = self.mesh.comm
        with guarded(self.comm), threads_for(self.space.dofmap.index_map.size_global, self.comm.size):
            release_dropped(self.comm)
            new_stretch()
            inputs = Inputs(
                a=a,
                f=f,
                bcs=_listed(bcs, (fem.DirichletBC,), "bcs"),
                control=_listed(control, tuple(BUILDERS), "control", required=True),
                observation=_listed(observation, (Observation,), "observation", required=True),
                alpha=alpha,
                inner_product=inner_product,
                geometry=_listed(geometry, (AffineMap,), "geometry"),
                constants=constants,
                parameters=_listed(parameters, (Parameter,), "parameters"),
                outputs=_named_forms(outputs),
            )
            self.parameters = box_of(inputs.parameters)
            try:
                _check_a(a)
                check_space(self.space)
                check_numbers(self.mesh, inputs)
                with fresh_ghosts(self.mesh, inputs):
                    numbering = Numbering(self.space, fixed_places(self.space, inputs.bcs))
                    self._assembler = Assembler(Geometry(numbering, inputs.geometry, self.parameters))
                    self._groundwork = Groundwork(self._assembler)
                    self._operators, self._envelopes = discretize(
                        inputs, self._assembler, partial(self._groundwork.is_definite, inputs), PetscSolver
                    )
                    self._groundwork.complete(inputs, self._operators)
            except RecursionError:
                raise RbocpError(
                    "an expression is nested deeper than Python's recursion limit allows UFL to go; write a "
                    "long sum as a sum of integrals, or raise the limit with sys.setrecursionlimit"
                ) from None
            if self.comm.rank == 0:
                report_unused(self._operators.table)
            self._supplied = _own_constants(constants, self._operators.table)
            self._default_product = inner_product is None
            self._check_and_share()
            # The first is the least eigenvalue of X against its diagonal.
            self._least, self._coercivity = self._analysed(lambda each: (each.least, each.coercivity()))
            pieces = self._groundwork.pieces
            on_root(self.comm, lambda: check_rests(self._operators, self._least_coercivity, pieces))
            self._solver = FullSolver(self._operators, numbering.owners, self.comm)

    def _check_and_share(self) -> None:
        """Check the data, and leave one copy of the arrays per node."""
        operators = self._operators

        def checked() -> tuple[Operators, dict[str, Any], Any]:
            check_data(operators)
            return operators, operators.caches() if self.comm.size > 1 else {}, self._envelopes

        # These are shared already, or are a user's functions, which cannot be sent.
        functions = (
            part for channel in operators.channels for part in vars(channel).values() if callable(part)
        )
        common = (operators.box, operators.table, operators.space, *functions)
        copy, caches, self._envelopes = once(self.comm, checked, common)
        self._operators = copy.with_caches(caches)

    def _analysed(self, work: Callable[[Analysis], T], least: float | None = None) -> T:
        """Do some work on the problem's eigenproblems, with as many ranks as help. Collective."""
        operators, groundwork = self._operators, self._groundwork

        def on_analysts(comm: MPI.Comm) -> T:
            pencil = groundwork.pencil(operators.product)
            parts = (operators, self._envelopes, self._default_product, pencil, groundwork.pieces)
            return work(Analysis(*parts, least, comm))

        return on_first(self.comm, groundwork.analysts(operators.product), on_analysts)

    def _least_coercivity(self, theta: np.ndarray) -> float:
        """Return a lower bound on the coercivity that needs no factorization. It may be negative."""
        operators = self._operators
        return Comparison(operators.stiffness, operators, theta, self._least).lower(self._coercivity)

    def _check_at(self, mu: ParameterValue, theta: np.ndarray) -> None:
        """Raise unless the rests are valid and a is coercive. With no positive bound, A(μ) is tested."""
        self._operators.check_rests(theta)
        if self._least_coercivity(theta) <= 0:
            check_coercive(self._operators, mu, self._groundwork.pieces)

    @cached_property
    def _certifier(self) -> Certifier:
        """The certifier, with the constants that only certificates need. Collective on first use."""
        y = ufl.TrialFunction(self.space)
        v = ufl.TestFunction(self.space)
        form = (ufl.inner(ufl.grad(y), ufl.grad(v)) + ufl.inner(y, v)) * ufl.dx
        terms = self._assembler.valid_form(form, "the H1 product")
        sobolev = at_reference(terms, self._assembler)
        pieces = self._groundwork.pieces_of(form)
        stability = self._analysed(
            lambda analysis: analysis.stability(
                self._coercivity, sobolev[: self.unknowns, : self.unknowns], self._supplied, pieces
            ),
            self._least,
        )
        self._groundwork.release()
        return Certifier(self._operators, stability, PetscSolver)

    @property
    def unknowns(self) -> int:
        """The number of degrees of freedom without a Dirichlet condition, on all ranks together."""
        return self._operators.size

    @property
    def fingerprint(self) -> str:
        """A digest of the discrete problem, to about six digits. Its model files hold the same one."""
        return fingerprint(self._operators)

    def __repr__(self) -> str:
        kinds = " + ".join(channel.kind for channel in self._operators.channels)
        count = len(self._operators.coefficients)
        others = f"{count} coefficient(s) that do not separate, " if count else ""
        return (
            f"Problem({self.parameters}; {self.unknowns} unknowns in {self.mesh.topology.dim}D, "
            f"{len(self._operators.stiffness.thetas)} terms in a, {others}control: {kinds})"
        )

    def solve(self, mu: Any, *, extrapolate: bool = False, max_iterations: int = MAX_STEPS) -> Solution:
        """Compute the finite element solution at one parameter value.

        This is the solution that reduced models approximate, and that their certificates refer to. It comes
        from a damped semismooth Newton method with a cold start. Its residuals are checked before it is
        returned, whatever the linear solver. Under MPI all ranks must call this, with the same `mu`.

        Parameters
        ----------
        mu : mapping, sequence or float
            The parameter value: a mapping by name, a sequence in declared order, or a number if there is one
            parameter.
        extrapolate : bool, default False
            Whether `mu` may lie outside the parameters' ranges.
        max_iterations : int, default 300
            The limit on Newton steps.

        Returns
        -------
        Solution
            The optimal ``control``, ``state``, ``adjoint`` and ``cost``. Every rank gets the whole of it.

        Raises
        ------
        RbocpError
            If `mu` is invalid, lies outside its ranges or differs between ranks, or if the problem makes no
            sense there, as when ``a`` is not coercive or the bounds cross.
        ConvergenceError
            If Newton's method or the linear solver does not converge.

        Examples
        --------
        >>> import rbocp
        >>> problem = rbocp.problems.thermal_block.problem(n=8)
        >>> solution = problem.solve({"conductivity": 2})
        >>> round(solution.cost, 3)
        0.47
        >>> solution.state([[0.5, 0.5]]).round(3).tolist()
        [0.162]
        """
        with guarded(self.comm), threads_for(self.unknowns, self.comm.size):
            mu = self.parameters.value(mu, extrapolate)
            check_shared(self.comm, np.asarray(mu), "parameter value")
            return Solution(self._solve_on(self.comm, mu, max_iterations), self.comm)

    def _solve_on(self, group: MPI.Comm, mu: ParameterValue, max_steps: int = MAX_STEPS) -> DiscreteSolution:
        """Solve at a valid μ, on all ranks or on one of the solver's groups."""
        theta = self._operators.theta(mu)
        on_root(group, lambda: self._check_at(mu, theta))
        return DiscreteSolution(self._operators, mu, theta, self._solver.solve(theta, max_steps, group))

    def function(self, field: Field | OptimalControl, *, physical: bool | None = None) -> fem.Function:
        """Return a state, an adjoint or a control as a DOLFINx Function, to use in forms or to write.

        A control is interpolated at the vertices, and is zero where it does not act. That keeps its bounds,
        but rounds off its kinks inside cells, which ``control.pieces()`` has. All ranks must ask for it.

        Parameters
        ----------
        field : Field or OptimalControl
            ``solution.state``, ``solution.adjoint`` or ``solution.control``, from this problem or from a
            reduced model of it. Of several controls, give one, as ``solution.control[0]``.
        physical : bool, optional
            Where the Function lives if the problem has a geometry map. With True it lives on a moved copy of
            the mesh, so its integrals and gradients are the physical ones; all ranks must then call this.
            With False it lives on the mesh as given. So it does by default, with a warning.

        Returns
        -------
        dolfinx.fem.Function
            A new Function, with the field's name and with ghost values that are up to date. Its space is
            `space`, or the same space on the moved mesh. A control gets the scalar space of degree 1. That is
            discontinuous if it acts on a part of the cells, or may jump between them.

        Raises
        ------
        RbocpError
            If `field` is no state, adjoint or single `Control` on a mesh of this size, or if `physical` is
            not True, False or None.

        Examples
        --------
        >>> import rbocp
        >>> problem = rbocp.problems.thermal_block.problem(n=8)
        >>> state = problem.function(problem.solve(2).state)
        >>> state.name, state.function_space is problem.space
        ('state', True)
        """
        numbering = self._assembler.numbering
        corners, points = (
            corners_of(field) if isinstance(field, OptimalControl) else (None, getattr(field, "points", ()))
        )
        fits = not isinstance(field, Field) or field.values.size == numbering.dofs
        if not isinstance(field, Field | OptimalControl) or len(points) != len(numbering.points) or not fits:
            raise RbocpError(
                f"expected the control, state or adjoint of a solution of this problem, got {field!r}"
            )
        if not isinstance(physical, bool | np.bool_ | None):
            raise RbocpError(f"physical is True or False, got {physical!r}")
        space = self.space
        is_mapped = len(self._operators.positions.thetas) > 0
        if is_mapped and physical:
            space = moved_space(self.space, points[numbering.dof_points[numbering.of_local]])
        elif is_mapped and physical is None and self.comm.rank == 0:
            logger.warning(
                "this problem has a geometry map, but the Function lives on the mesh as given, so its "
                "integrals and gradients are not the physical ones. Pass physical=True for a Function on "
                "the moved mesh, or physical=False to keep this one without a warning"
            )
        if not isinstance(field, Field):
            assert corners is not None
            return control_function(space, numbering, *corners)
        function = fem.Function(space, name=field.name)
        function.x.array[:] = field.values.ravel()[
            numbering.point_dofs.argsort(axis=None)[numbering.of_local]
        ]
        return function


def operators_of(problem: Problem) -> Operators:
    """Give the rest of the package a problem's arrays."""
    return problem._operators  # noqa: SLF001


def solver_of(problem: Problem) -> FullSolver:
    """Give the rest of the package a problem's solver."""
    return problem._solver  # noqa: SLF001


def solve_on(problem: Problem, group: MPI.Comm, mu: Any) -> DiscreteSolution:
    """Solve on one of the solver's groups of ranks, all of which must call this with the same μ."""
    return problem._solve_on(group, problem.parameters.value(mu))  # noqa: SLF001


def certifier_of(problem: Problem) -> Certifier:
    """Give the rest of the package a problem's certifier. Collective on first use."""
    return problem._certifier  # noqa: SLF001

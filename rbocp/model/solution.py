"""An optimal solution as users hold it, full or reduced. Its fields are built when first asked for."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np

from rbocp.control.channel import Corners, FieldPart, Part, Pieces, VectorPart
from rbocp.control.mesh import Locator
from rbocp.control.regimes import SQUARE
from rbocp.discrete.gradient import gradient
from rbocp.discrete.solution import DiscreteSolution, squared_distance
from rbocp.errors import RbocpError
from rbocp.model.vtu import write_solution
from rbocp.parallel import Holders, on_root
from rbocp.parameters.box import ParameterValue, named


class Field:
    """The state or the adjoint of a solution: a finite element function on the physical domain.

    Call it to evaluate it at points. ``numpy.asarray(field)`` gives its values.

    Attributes
    ----------
    name : str
        "state" or "adjoint".
    values : numpy.ndarray
        Its value at each of `points`, or for a vector-valued state a row of its components.
    points : numpy.ndarray
        The element's points, one per row: the vertices, and for degree 2 the middles of edges, faces and
        cells that have a value. Their order does not depend on the number of ranks, and is not that of
        DOLFINx; `Problem.function` gives a DOLFINx Function.
    cells : numpy.ndarray
        The points of each cell in Basix's order, with its vertices first, as indices into `points`.
    """

    def __init__(self, name: str, solution: DiscreteSolution, free: np.ndarray, lifting: np.ndarray) -> None:
        space = solution.operators.space
        self.name = name
        self.values = space.at_points(lifting + space.padded(free))
        self.points = solution.mesh.points
        self.cells = space.cells
        self._operators = solution.operators
        # Large Dirichlet data would round a small distance away, so the parts are kept apart.
        self._free = free
        self._lifting = lifting[: space.unknowns]

    def __repr__(self) -> str:
        element = self._operators.space.element
        where = "vertices" if element.is_scalar_p1 else f"points of {element}"
        return (
            f"Field({self.name}, {len(self.values)} {where}, from {self.values.min():.4g} to "
            f"{self.values.max():.4g})"
        )

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype=dtype, copy=copy)

    @cached_property
    def _locator(self) -> Locator:
        return self._operators.space.locator(self.points)

    def __call__(self, points: Any) -> np.ndarray:
        """Evaluate the field.

        Parameters
        ----------
        points : array_like
            One row of physical coordinates per point. In 1D, plain numbers do too.

        Returns
        -------
        numpy.ndarray
            One value per point, or for a vector-valued state one row. It is NaN outside the domain.

        Raises
        ------
        RbocpError
            If the rows do not have the domain's number of coordinates.
        """
        values = self._locator.interpolate(points, self.values.T)
        return np.moveaxis(values, 0, -1) if self.values.ndim > 1 else values

    def distance(self, other: Field) -> float:
        """Return the distance to another field, in the norm of the problem's inner product.

        Parameters
        ----------
        other : Field
            A field on the same mesh, with the same Dirichlet values.

        Returns
        -------
        float
            ‖self − other‖.

        Raises
        ------
        RbocpError
            If the meshes or their Dirichlet boundaries differ in size.
        """
        sizes = (self.values.shape, len(self._free))
        if not isinstance(other, Field) or (other.values.shape, len(other._free)) != sizes:
            raise RbocpError("a distance needs two fields on the same mesh, with the same Dirichlet boundary")
        return self._operators.norm((self._free - other._free) + (self._lifting - other._lifting))


class OptimalControl:
    """The control of a solution: u = P(−B*p/α), with P the projection onto the admissible set.

    It is never discretized, so it has kinks inside cells. Call it to evaluate it at points. If the problem
    has several controls, ``len(control)`` counts them, ``control[i]`` is one of them, and the norm and the
    distance of the whole cover all.
    """

    def __init__(self, solution: DiscreteSolution, index: int | None = None) -> None:
        self._solution = solution
        self._index = index

    @property
    def _parts(self) -> list[Part]:
        parts = self._solution.parts
        return parts if self._index is None else [parts[self._index]]

    def __len__(self) -> int:
        return len(self._solution.operators.channels) if self._index is None else 1

    def __getitem__(self, index: int) -> OptimalControl:
        index = range(len(self))[index]
        return self if len(self) == 1 else OptimalControl(self._solution, index)

    def __iter__(self) -> Iterator[OptimalControl]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        return f"OptimalControl(norm={self.norm():.6g}" + (f", {len(self)} parts)" if len(self) > 1 else ")")

    def _check_single(self, wanted: str) -> None:
        """Raise unless this is one control, of which the user may ask what is `wanted`."""
        if len(self) > 1:
            raise RbocpError(
                f"this problem has {len(self)} controls; ask one of them for its {wanted}, as control[0]"
            )

    def _first_part(self, expected: type, wanted: str) -> Any:
        """Return the first part, or raise unless it is of the type that has what is `wanted`."""
        part = self._parts[0]
        if not isinstance(part, expected):
            hint = "use .values" if isinstance(part, VectorPart) else "call it at points, or use .pieces()"
            raise RbocpError(f"a control of the kind {self[0].kind!r} has no {wanted}; {hint}")
        return part

    @property
    def kind(self) -> str:
        """The kind of one control, which is "field" for a `Control` and "actuators" for `Actuators`."""
        self._check_single("kind")
        return self._solution.operators.channels[self._index or 0].kind

    def norm(self) -> float:
        """Return the norm of the control, integrated exactly.

        Returns
        -------
        float
            ‖u‖, as in the cost's term α/2 ‖u‖².
        """
        solution = self._solution
        if self._index is None:
            return math.sqrt(solution.squared_control_norm())
        integrator = solution.law.integrators[self._index]
        setting = solution.response.settings[self._index]
        return math.sqrt(integrator.moments(solution.adjoint, *setting, False).sums[SQUARE])

    def distance(self, other: OptimalControl) -> float:
        """Return the distance to another control, integrated exactly, also between full and reduced.

        Parameters
        ----------
        other : OptimalControl
            A control on the same cells of the same mesh, or with the same actuators.

        Returns
        -------
        float
            ‖self − other‖, in the norm at this control's parameter.

        Raises
        ------
        RbocpError
            If the two cannot be compared.
        """
        if not isinstance(other, OptimalControl) or len(other) != len(self):
            raise RbocpError(f"a distance needs another control of the same problem, got {other!r}")
        return math.sqrt(squared_distance(self._parts, other._parts))

    def __call__(self, points: Any) -> np.ndarray:
        """Evaluate a control that is a field. Where several act at a point, the first answers.

        Parameters
        ----------
        points : array_like
            One row of physical coordinates per point. In 1D, plain numbers do too.

        Returns
        -------
        numpy.ndarray
            One value per point, and NaN where no control acts.

        Raises
        ------
        RbocpError
            If there are only actuators, or if the rows do not have the domain's number of coordinates.
        """
        fields = [part for part in self._parts if isinstance(part, FieldPart)]
        first, *others = fields or [self._first_part(FieldPart, "values at points")]
        values = first(points)
        for field in others:
            values = np.where(np.isnan(values), field(points), values)
        return values

    @property
    def values(self) -> np.ndarray:
        """The value of each actuator, for one control of the kind "actuators"."""
        self._check_single("values")
        return self._first_part(VectorPart, "values").values

    def pieces(self) -> Pieces:
        """Cut one control of the kind "field" along its kinks, to draw or integrate it exactly.

        Returns
        -------
        Pieces
            The `points`, `values` and `active` flag of each simplex on which the control is affine.

        Raises
        ------
        RbocpError
            If this is several controls, or actuators.
        """
        self._check_single("pieces")
        return self._first_part(FieldPart, "pieces").pieces()

    @property
    def active_set(self) -> Any:
        """Where one control sits on a bound, or on zero because of its L1 cost.

        For a field it is an `ActiveSet`. For actuators it is an array with one entry each: −1 at the lower
        bound, 1 at the upper, 2 at zero, and otherwise 0.
        """
        self._check_single("active set")
        return self._parts[0].active_set


class Solution:
    """An optimal control with its state, adjoint and cost, from `Problem.solve` or `ReducedModel.solve`.

    Full and reduced solutions look alike, and every rank holds a whole one. What is as large as the mesh is
    built when it is first asked for. The constructor is not public.

    Attributes
    ----------
    mu : ParameterValue
        The parameter, as an array that also takes names: ``solution.mu["length"]``.
    cost : float
        The optimal cost.
    iterations : int
        The number of Newton steps.

    Examples
    --------
    >>> import rbocp
    >>> solution = rbocp.problems.thermal_block.problem(n=8).solve(1.7)
    >>> solution.mu["conductivity"]
    1.7
    >>> solution.state([[0.5, 0.5], [2.0, 0.5]]).round(2)
    array([0.19,  nan])
    >>> 0 < solution.control.active_set.fraction < 1
    True
    """

    def __init__(self, discrete: DiscreteSolution, comm: Holders = None) -> None:
        self.mu = discrete.mu
        self.cost = discrete.optimum.cost
        self.iterations = discrete.optimum.steps
        self._discrete = discrete
        self._comm = comm

    def __repr__(self) -> str:
        vectors = self._discrete.vectors
        kind = "full" if vectors is None else f"dimension {len(vectors)}"
        return f"Solution({self.mu}; cost={self.cost:.8g}, {kind}, {self.iterations} Newton steps)"

    def __reduce__(self) -> tuple[Any, ...]:
        """Let a copy belong to no communicator, and build its fields again."""
        return Solution, (self._discrete,)

    @cached_property
    def state(self) -> Field:
        """The optimal state y, Dirichlet values included."""
        discrete = self._discrete
        return Field("state", discrete, discrete.state, discrete.operators.lifting(discrete.theta))

    @cached_property
    def adjoint(self) -> Field:
        """The adjoint p, which is zero on the Dirichlet boundary."""
        discrete = self._discrete
        return Field("adjoint", discrete, discrete.adjoint, np.zeros(discrete.operators.space.dofs))

    @property
    def control(self) -> OptimalControl:
        """The optimal control u."""
        return OptimalControl(self._discrete)

    @property
    def outputs(self) -> dict[str, float]:
        """The value of each of the problem's outputs, by name. A reduced solution needs no mesh for them."""
        return self._discrete.outputs()

    @cached_property
    def gradient(self) -> ParameterValue:
        """The derivative dJ/dμ of `cost`, as an array that also takes names. It needs no further solve.

        It is not certified. For a reduced solution it is the exact derivative of the reduced cost. At a kink
        of the cost, as where a coefficient holds ``abs`` or ``min_value``, it is taken from the side that
        faces the middle of the box.
        """
        return named(self.mu.names, gradient(self._discrete))

    def export(self, path: str | PathLike[str]) -> None:
        """Write state, adjoint and control to a VTU file for ParaView, on the physical domain.

        Cells are cut along the control's kinks, so the file holds it exactly. For a full solution under MPI,
        all ranks must call this, and rank 0 writes.

        Parameters
        ----------
        path : str or path-like
            Where to write. The file is VTU whatever its name; a suffix of another format gets a warning.

        Raises
        ------
        RbocpError
            If the file cannot be written.
        """
        on_root(
            self._comm, lambda: write_solution(self._discrete, self.state.values, self.adjoint.values, path)
        )


def corners_of(control: OptimalControl) -> tuple[Corners, np.ndarray]:
    """Return one control that is a field at its vertices, and the mesh's physical points, or raise."""
    control._check_single("Function")  # noqa: SLF001
    part = control._first_part(FieldPart, "Function")  # noqa: SLF001
    return part.at_corners(), control._solution.mesh.points  # noqa: SLF001


def discrete_of(solution: Solution) -> DiscreteSolution:
    """Give the rest of the package what a solution keeps from its users."""
    return solution._discrete  # noqa: SLF001

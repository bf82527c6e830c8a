"""An optimal solution, full or reduced. Its fields are built when first asked for."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from rbocp.control.law import Law, Response
from rbocp.control.mesh import Locator, Mesh
from rbocp.discrete.operators import Operators
from rbocp.errors import RbocpError
from rbocp.parameters.box import ParameterValue
from rbocp.threads import one_thread

if TYPE_CHECKING:
    from mpi4py import MPI

    from rbocp.certificates.bounds import Certificate


class Field:
    """A P1 function: `values` at the vertices `points` of the physical domain, joined by `cells`."""

    def __init__(
        self, name: str, free: np.ndarray, lifting: np.ndarray, mesh: Mesh, operators: Operators
    ) -> None:
        self.name, self.values, (self.points, self.cells) = name, lifting.copy(), mesh
        self.values[: len(free)] += free
        # Large Dirichlet data would round a small distance away, so the parts are kept apart.
        self._free, self._lifting, self._operators = free, lifting[: len(free)], operators

    def __repr__(self) -> str:
        return (
            f"Field({self.name}, {len(self.values)} vertices, from {self.values.min():.4g} to "
            f"{self.values.max():.4g})"
        )

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype=dtype, copy=copy)

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self.points, self.cells)

    def __call__(self, points: Any) -> np.ndarray:
        """The values at points given as rows; NaN outside the domain."""
        return self._locator.interpolate(points, self.values)

    def distance(self, other: Field) -> float:
        """‖self − other‖_Y, for two fields with the same Dirichlet values."""
        if not isinstance(other, Field) or (len(other.values), len(other._free)) != (
            len(self.values),
            len(self._free),
        ):
            raise RbocpError("a distance needs two fields on the same mesh, with the same Dirichlet boundary")
        return self._operators.norm((self._free - other._free) + (self._lifting - other._lifting))


class OptimalControl:
    """The control u = P(−B*p/α), never discretized.

    With several controls, `control[i]` is the i-th, and norms and distances cover all of them.
    """

    def __init__(self, solution: Solution, index: int | None = None) -> None:
        self._solution, self._index = solution, index

    @property
    def _parts(self) -> list[Any]:
        parts = self._solution._parts
        return parts if self._index is None else [parts[self._index]]

    def __len__(self) -> int:
        return len(self._solution._operators.channels) if self._index is None else 1

    def __getitem__(self, index: int) -> OptimalControl:
        index = range(len(self))[index]
        return self if len(self) == 1 else OptimalControl(self._solution, index)

    def __iter__(self) -> Iterator[OptimalControl]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        return f"OptimalControl(norm={self.norm():.6g}" + (f", {len(self)} parts)" if len(self) > 1 else ")")

    @property
    def kind(self) -> str:
        """ "field" or "actuators"."""
        self._single("kind")
        return self._solution._operators.channels[self._index or 0].kind

    def _single(self, what: str) -> None:
        if len(self) > 1:
            raise RbocpError(
                f"this problem has {len(self)} controls; ask one of them for its {what}, as control[0]"
            )

    def _of(self, kind: str, what: str) -> Any:
        self._single(what)
        if self.kind != kind:
            hint = "use .values" if kind == "field" else "call it at points, or use .pieces()"
            raise RbocpError(f"a control of the kind {self.kind!r} has no {what}; {hint}")
        return self._parts[0]

    def norm(self) -> float:
        """‖u‖_U, exact."""
        if self._index is None:
            return math.sqrt(self._solution._square())
        return math.sqrt(self._solution._squares[self._index])

    def distance(self, other: OptimalControl) -> float:
        """‖u − other‖_U, exact, in the norm at this control's parameter."""
        if not isinstance(other, OptimalControl) or len(other) != len(self):
            raise RbocpError(f"a distance needs another control of the same problem, got {other!r}")
        return math.sqrt(sum(a.squared_distance(b) for a, b in zip(self._parts, other._parts, strict=True)))

    def __call__(self, points: Any) -> np.ndarray:
        """The values at points given as rows; NaN where no control acts. The first control there answers."""
        fields = [part._parts[0] for part in self if part.kind == "field"] or [
            self[0]._of("field", "values at points")
        ]
        values = fields[0](points)
        for field in fields[1:]:
            values = np.where(np.isnan(values), field(points), values)
        return values

    @property
    def values(self) -> np.ndarray:
        """The actuators' values."""
        return self._of("actuators", "values").values

    def pieces(self) -> Any:
        """The control cut along its kinks: `.points`, `.values` and `.active` per simplex."""
        return self._of("field", "pieces").pieces()

    @property
    def active_set(self) -> Any:
        """A field's measures and `.boundary`; per actuator −1 (lower), 1 (upper), 2 (zero) or 0 (free)."""
        self._single("active set")
        return self._parts[0].active_set


class Solution:
    """The optimal `state`, `adjoint` and `control` at `mu`, their `cost`, and Newton's `iterations`."""

    def __init__(
        self,
        operators: Operators,
        mu: ParameterValue,
        theta: np.ndarray,
        cost: float,
        iterations: int,
        coordinates: tuple[np.ndarray, np.ndarray],
        vectors: np.ndarray | None = None,
        respond: Callable[[np.ndarray], Response] | None = None,
        comm: MPI.Comm | None = None,
    ) -> None:
        self.mu, self.cost, self.iterations = mu, cost, iterations
        self._operators, self._theta, self._comm = operators, theta, comm
        self._coordinates, self._vectors, self._respond = coordinates, vectors, respond
        self._proven: Certificate | None = None

    def __repr__(self) -> str:
        kind = "full" if self._vectors is None else f"dimension {len(self._vectors)}"
        return f"Solution({self.mu}; cost={self.cost:.8g}, {kind}, {self.iterations} Newton steps)"

    def __getstate__(self) -> dict[str, Any]:
        """A copy belongs to no communicator, and builds its fields again."""
        kept = ("mu", "cost", "iterations", "_operators", "_theta", "_coordinates", "_vectors", "_proven")
        return {name: getattr(self, name) for name in kept} | {"_respond": None, "_comm": None}

    def _translated(self, operators: Operators) -> Solution:
        """This solution in other arrays of the same problem, which may have another lifting."""
        if operators is self._operators:
            return self
        theta = operators.table(self.mu)
        y, p = self._nodal
        shift = self._operators.lifting(self._theta) - operators.lifting(theta)
        solution = Solution(operators, self.mu, theta, self.cost, self.iterations, (y + shift[: len(y)], p))
        solution._proven = self._proven
        return solution

    @cached_property
    @one_thread
    def _nodal(self) -> tuple[np.ndarray, np.ndarray]:
        """State without its lifting, and adjoint, on the free vertices."""
        y, p = self._coordinates
        return (y, p) if self._vectors is None else (y @ self._vectors, p @ self._vectors)

    @cached_property
    def _law(self) -> Law:
        return self._operators.law(self._theta)

    @cached_property
    def _response(self) -> Response:
        return self._law.respond(self._nodal[1])

    @one_thread
    def _square(self) -> float:
        return (self._response if self._respond is None else self._respond(self._coordinates[1])).square

    @cached_property
    def _squares(self) -> list[float]:
        pairs = zip(self._law.integrators, self._response.settings, strict=True)
        return [
            float(integrator.moments(self._nodal[1], *setting, False).sums[0])
            for integrator, setting in pairs
        ]

    @cached_property
    def _mesh(self) -> Mesh:
        return self._operators.mesh(self._theta)

    @cached_property
    def _parts(self) -> list[Any]:
        integrators: Any = self._law.integrators
        pairs = zip(integrators, self._response.settings, strict=True)
        return [integrator.part(self._nodal[1], *setting, self._mesh) for integrator, setting in pairs]

    def _forget(self) -> None:
        """Drop what is as large as the mesh and can be built again."""
        for name in ("_nodal", "_law", "_response", "_mesh", "_parts"):
            self.__dict__.pop(name, None)

    def _field(self, name: str, free: np.ndarray, lifting: np.ndarray) -> Field:
        return Field(name, free, lifting, self._mesh, self._operators)

    @cached_property
    def state(self) -> Field:
        return self._field("state", self._nodal[0], self._operators.lifting(self._theta))

    @cached_property
    def adjoint(self) -> Field:
        return self._field("adjoint", self._nodal[1], np.zeros(len(self._operators.points)))

    @property
    def control(self) -> OptimalControl:
        return OptimalControl(self)

    def export(self, path: str | PathLike[str]) -> None:
        """Write state, adjoint and control as VTU, for ParaView. Collective for a full solution."""
        from rbocp.model.vtu import write_solution
        from rbocp.parallel import on_root

        if self._comm is None:
            write_solution(self, path)
        else:
            on_root(self._comm, lambda: write_solution(self, path))

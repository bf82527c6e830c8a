"""An optimal solution as plain arrays, full or reduced. Users get it wrapped in an `rbocp.Solution`."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np

from rbocp.control.channel import Part
from rbocp.control.law import Law, Response
from rbocp.control.mesh import Mesh
from rbocp.discrete.affine import AffineArray
from rbocp.discrete.newton import Optimum
from rbocp.discrete.operators import Operators
from rbocp.discrete.outputs import Applied, Combination
from rbocp.parameters.box import ParameterValue
from rbocp.pointwise.terms import Rest
from rbocp.threads import one_thread


class ProjectedProblem(Protocol):
    """The problem in the coordinates of a basis, as `rbocp.reduced.basis` has it."""

    @property
    def stiffness(self) -> AffineArray:
        """V A Vᵀ."""

    @property
    def observation(self) -> AffineArray:
        """V M Vᵀ."""

    @property
    def source(self) -> AffineArray:
        """V f."""

    @property
    def target(self) -> AffineArray:
        """V m."""

    @property
    def offset(self) -> AffineArray:
        """The constant in the cost."""

    @property
    def outputs(self) -> Applied:
        """The outputs' terms, applied to the basis."""

    @property
    def output_rests(self) -> Mapping[str, Rest]:
        """What stands for the outputs' rests."""

    def recent_law(self, theta: np.ndarray, /) -> Law:
        """Return the control law at one μ."""


@dataclass(eq=False)
class DiscreteSolution:
    """A state and an adjoint at one μ, and the control u = P(−B*p/α) that belongs to the adjoint.

    A reduced solution holds only its coordinates. What is as large as the mesh is built on first use.
    """

    operators: Operators
    mu: ParameterValue
    theta: np.ndarray
    optimum: Optimum  # in the coordinates of `vectors`
    vectors: np.ndarray | None = None  # the basis, one vector per row; None for values at the unknowns
    projected: ProjectedProblem | None = None  # on that basis; it spares passes over the mesh
    proven: Any = None  # the certificate that it came with, if it was solved to a tolerance
    square: float | None = None  # ‖u‖², once it is known

    def __getstate__(self) -> dict[str, Any]:
        """Leave the cached properties and the cluster tree out of a copy."""
        return {field.name: getattr(self, field.name) for field in fields(self)} | {"projected": None}

    @cached_property
    def state(self) -> np.ndarray:
        """The state without its lifting, at the unknowns."""
        return self._expanded(self.optimum.state)

    @cached_property
    def adjoint(self) -> np.ndarray:
        """The adjoint at the unknowns."""
        return self._expanded(self.optimum.adjoint)

    @one_thread
    def _expanded(self, coordinates: np.ndarray) -> np.ndarray:
        return coordinates if self.vectors is None else coordinates @ self.vectors

    @cached_property
    def law(self) -> Law:
        """The control law on the whole mesh."""
        return self.operators.law(self.theta)

    @cached_property
    def response(self) -> Response:
        """The control's load and norm, from a pass over the whole mesh."""
        return self.law.respond(self.adjoint)

    @cached_property
    def mesh(self) -> Mesh:
        """The mesh on the physical domain."""
        return self.operators.mesh(self.theta)

    @cached_property
    def parts(self) -> list[Part]:
        """The control of each channel."""
        pairs: Any = zip(self.law.integrators, self.response.settings, strict=True)
        return [integrator.part(self.adjoint, *setting, self.mesh) for integrator, setting in pairs]

    def forget(self) -> None:
        """Drop what is as large as the mesh and can be built again."""
        for name in ("state", "adjoint", "law", "response", "mesh", "parts"):
            self.__dict__.pop(name, None)

    def squared_control_norm(self) -> float:
        """Return ‖u‖², if possible with no pass over the whole mesh."""
        # The control keeps to the exact bounds, whereas the basis may know them only roughly.
        if self.operators.controls_have_rests:
            return self.response.square
        if self.square is None and self.projected is not None:
            with one_thread:
                self.square = self.projected.recent_law(self.theta).respond(self.optimum.adjoint).square
        return self.response.square if self.square is None else self.square

    def output_parts(self, state: np.ndarray | None = None) -> tuple[Combination, Combination]:
        """Return the state and its lifting as the outputs see them. A `state` replaces the solution's own."""
        operators = self.operators
        lifting = (operators.lifted_outputs, self.theta[operators.lifting.thetas])
        if state is None and self.projected is not None:
            return (self.projected.outputs, self.optimum.state), lifting
        values = self.state if state is None else state
        return (operators.outputs.applied(values[None]), np.ones(1)), lifting

    def outputs(self) -> dict[str, float]:
        """Return each output's value, by name."""
        outputs = self.operators.outputs
        if not outputs:
            return {}
        values = outputs.values(self.theta, *self.output_parts())
        if outputs.rests and self.projected is not None:
            values += outputs.of_rests(self.projected.output_rests, self.theta, self.optimum.state)
        elif outputs.rests:
            values += outputs.of_rests(outputs.rests, self.theta, self.state)
        return dict(zip(outputs.names, values.tolist(), strict=True))

    def quantities(self) -> dict[str, float]:
        """Return the norms of state and adjoint, the cost and the outputs, by name."""
        # A basis is orthonormal.
        norm = self.operators.norm if self.vectors is None else np.linalg.norm
        state, adjoint, cost, _ = self.optimum
        return {"state": float(norm(state)), "adjoint": float(norm(adjoint)), "cost": cost} | self.outputs()

    def in_terms_of(self, operators: Operators) -> Self:
        """Return this solution for other arrays of the same problem, which may have another lifting."""
        if operators is self.operators:
            return self
        theta = operators.table(self.mu)
        shift = self.operators.lifting(self.theta) - operators.lifting(theta)
        optimum = self.optimum._replace(state=self.state + shift[: operators.size], adjoint=self.adjoint)
        self.forget()
        moved = replace(self, operators=operators, theta=theta, optimum=optimum, vectors=None, projected=None)
        # Problems with rests are only known to agree at some parameters, so a proof does not carry over.
        return replace(moved, proven=None, square=None) if operators.rests or self.operators.rests else moved


def squared_distance(first: list[Part], second: list[Part]) -> float:
    """Return ‖u − w‖² for two controls, given by their parts, in the norm at the parameter of the first."""
    return sum(mine.squared_distance(theirs) for mine, theirs in zip(first, second, strict=True))

"""A scratch copy of a basis, which grows for one μ while the model stays as it is."""

import numpy as np

from rbocp.control.law import Derivative, Response
from rbocp.discrete.newton import MAX_STEPS, TOLERANCE, Optimum, Start
from rbocp.discrete.solution import DiscreteSolution
from rbocp.errors import RbocpError
from rbocp.parameters.box import ParameterValue
from rbocp.pointwise.coefficient import blame
from rbocp.reduced.basis import Basis, bordered, orthonormalize
from rbocp.reduced.galerkin import GalerkinSystem, Projected


class ScratchBasis:
    """A basis for the μ of one solution. Its control is integrated by a plain pass, so it needs no tree.

    Nothing in it is interpolated.
    """

    def __init__(self, basis: Basis, solution: DiscreteSolution) -> None:
        self.operators = operators = basis.operators
        self.first = solution
        self.stiffness = operators.stiffness(solution.theta)
        self.observation = operators.observation(solution.theta)
        self.loads = np.array([operators.source(solution.theta), operators.target(solution.theta)])
        self.vectors = basis.vectors
        self.data = self._projected(basis)
        self.settled = False  # whether the last solve has moved the adjoint by round-off only
        if solution.vectors is basis.vectors:
            self.adjoint = solution.optimum.adjoint
        else:
            self.adjoint = np.zeros(len(basis))
            self.extend(solution.state, solution.adjoint)
            self.adjoint = self.vectors @ (operators.product @ solution.adjoint)

    def _projected(self, basis: Basis) -> Projected:
        """Return the exact problem on the basis. A sum with a rest takes a pass over the mesh."""
        theta = self.first.theta
        operators = self.operators
        V = basis.vectors
        return Projected(
            A=V @ (self.stiffness @ V.T) if operators.stiffness.rest else basis.stiffness(theta),
            M=V @ (self.observation @ V.T) if operators.observation.rest else basis.observation(theta),
            f=V @ self.loads[0] if operators.source.rest else basis.source(theta),
            m=V @ self.loads[1] if operators.target.rest else basis.target(theta),
            metric=basis.metric,
            offset=float(operators.offset(theta)),
        )

    def extend(self, *vectors: np.ndarray) -> bool:
        """Add vectors, and tell whether that has enlarged the space."""
        new = orthonormalize(self.operators, self.vectors, vectors, least=1e-10)
        self.vectors = np.vstack([self.vectors, new])
        self.adjoint = np.append(self.adjoint, np.zeros(len(new)))
        columns = np.ascontiguousarray(new.T)
        observed = self.observation @ columns
        weighted = self.operators.space.lumped[:, None] * columns
        f, m = np.hstack([[self.data.f, self.data.m], self.loads @ columns])
        self.data = self.data._replace(
            A=bordered(self.data.A, self.vectors, self.stiffness @ columns, self.stiffness.T @ columns),
            M=bordered(self.data.M, self.vectors, observed, observed),
            f=f,
            m=m,
            metric=bordered(self.data.metric, self.vectors, weighted, weighted),
        )
        return len(new) > 0

    def _respond(self, p: np.ndarray, derivative: bool) -> Response:
        """Apply the control law on the whole mesh, and project what it gives."""
        response = self.first.law.respond(p @ self.vectors, derivative)
        H = response.derivative
        slope = None if H is None else Derivative([(1.0, self.vectors @ H.apply(self.vectors.T))], [])
        return response._replace(load=self.vectors @ response.load, derivative=slope)

    def solve(self, tolerance: float, max_steps: int = MAX_STEPS) -> DiscreteSolution:
        """Solve on the present basis, starting at the last solution."""
        first = self.first
        system = GalerkinSystem(self.data, self._respond, first.law.alpha)
        optimum = system.solve(Start(self.adjoint), max_steps, tolerance)
        moved = system.norm(optimum.adjoint - self.adjoint)
        self.settled = moved <= 1e-13 * max(system.roundoff_scale(), system.norm(optimum.adjoint))
        self.adjoint = optimum.adjoint
        optimum = optimum._replace(steps=first.optimum.steps + optimum.steps)
        solution = DiscreteSolution(self.operators, first.mu, first.theta, optimum, self.vectors)
        solution.law = first.law
        return solution


def solve_without_interpolation(
    basis: Basis, mu: ParameterValue, max_steps: int = MAX_STEPS
) -> DiscreteSolution:
    """Solve the exact problem on a basis, which takes passes over the mesh. Raise if it is invalid at μ."""
    operators = basis.operators
    theta = operators.theta(mu)
    operators.check_rests(theta)
    zero = np.zeros(len(basis))
    scratch = ScratchBasis(
        basis, DiscreteSolution(operators, mu, theta, Optimum(zero, zero, 0.0, 0), basis.vectors)
    )
    if len(basis) and np.linalg.eigvalsh(scratch.data.A + scratch.data.A.T)[0] <= 0:
        raise RbocpError(
            f"the form a is not coercive at {mu}{blame(operators.stiffness.coefficients, theta)}"
        )
    return scratch.solve(TOLERANCE, max_steps)

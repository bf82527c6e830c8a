"""A scratch copy of a basis, which grows for one μ while the model stays as it is."""

import numpy as np

from rbocp.control.law import Derivative, Response
from rbocp.discrete.newton import Start
from rbocp.discrete.solution import DiscreteSolution
from rbocp.reduced.basis import Basis, bordered, orthonormalize
from rbocp.reduced.galerkin import GalerkinSystem, projected


class ScratchBasis:
    """A basis for the μ of one solution. Its control is integrated by a plain pass, so it needs no tree."""

    def __init__(self, basis: Basis, solution: DiscreteSolution) -> None:
        self.operators = operators = basis.operators
        self.first = solution
        self.stiffness = operators.stiffness(solution.theta)
        self.observation = operators.observation(solution.theta)
        self.loads = np.array([operators.source(solution.theta), operators.target(solution.theta)])
        self.vectors = basis.vectors
        self.data = projected(basis, solution.theta)
        self.settled = False  # whether the last solve has moved the adjoint by round-off only
        if solution.vectors is basis.vectors:
            self.adjoint = solution.optimum.adjoint
        else:
            self.adjoint = np.zeros(len(basis))
            self.extend(solution.state, solution.adjoint)
            self.adjoint = self.vectors @ (operators.product @ solution.adjoint)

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

    def solve(self, tolerance: float) -> DiscreteSolution:
        """Solve on the present basis, starting at the last solution."""
        first = self.first
        system = GalerkinSystem(self.data, self._respond, first.law.alpha)
        optimum = system.solve(Start(self.adjoint), tolerance=tolerance)
        moved = system.norm(optimum.adjoint - self.adjoint)
        self.settled = moved <= 1e-13 * max(system.roundoff_scale(), system.norm(optimum.adjoint))
        self.adjoint = optimum.adjoint
        optimum = optimum._replace(steps=first.optimum.steps + optimum.steps)
        solution = DiscreteSolution(self.operators, first.mu, first.theta, optimum, self.vectors)
        solution.law = first.law
        return solution

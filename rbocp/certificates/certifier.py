"""What the certificates of one problem share: its constants, its round-off, and its factorizations."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from rbocp.certificates.dual_norms import DualNorms, dual_norms_of, portable_inverse
from rbocp.certificates.factors import Factors
from rbocp.certificates.products import SparseTerms
from rbocp.certificates.solvers import ScipySolver, Solver, SolverType, Solves
from rbocp.certificates.stability import Stability, StabilityConstants
from rbocp.control.law import EPSILON
from rbocp.discrete.operators import Operators
from rbocp.parallel import from_all
from rbocp.pointwise.recent import Recent
from rbocp.sharing import side_by_side

# The round-off of data that hold the state's offset, in ulps of that offset.
DATA_ULPS = 8
# For how many values of μ the numbers are kept that have taken a pass over the mesh.
KEPT = 512


class Certifier:
    """The tools for certifying solutions of one problem. They are costly, so all its models share them."""

    def __init__(self, operators: Operators, stability: Stability, solver_type: SolverType) -> None:
        self.operators = operators
        self.stability = stability
        self.solver_type = solver_type
        self.mark = ""  # the same on ranks that have loaded it together
        self._stiffness_solver: Solver | None = None
        self._factored_for = b""  # the coefficients of the A(μ) that this solver holds
        self._constants: Recent[StabilityConstants] = Recent(KEPT)
        self._output_norms: Recent[np.ndarray] = Recent(KEPT)

    def __reduce__(self) -> tuple[Any, ...]:
        """Let a copy factor anew, as a loaded model does, so that it needs no PETSc."""
        return Certifier, (self.operators, self.stability, ScipySolver)

    def without_petsc(self) -> "Certifier | None":
        """Return a certifier with the same factors of X that never calls PETSc, or None if the norms must."""
        if self.solver_type is ScipySolver:
            return self
        return None if self.dual_norms.factors is None else self._on_scipy

    @cached_property
    def _on_scipy(self) -> "Certifier":
        other = Certifier(self.operators, self.stability, ScipySolver)
        # It shares all that has been computed.
        vars(other).update(vars(self), solver_type=ScipySolver, _stiffness_solver=None)
        return other

    def constants(self, theta: np.ndarray) -> StabilityConstants:
        """Return the stability constants at one μ, or raise if what does not separate is invalid there."""
        operators = self.operators
        if operators.system_separates and not self.stability.may_factor(operators):
            return self.stability.at(operators, theta, self._fixed_kappa)

        def checked() -> StabilityConstants:
            operators.check_rests(theta)
            return self.stability.at(operators, theta, self._fixed_kappa)

        return self._constants.get(theta, checked)

    @cached_property
    def _fixed_kappa(self) -> float | None:
        """κ, if it is the same at every μ."""
        operators = self.operators
        if not operators.law_is_fixed:
            return None
        return self.stability.control_continuity(operators, operators.reference)

    def share_tools(self, comm: Any) -> None:
        """Do `make_tools` if the ranks have loaded this model together. Collective."""
        if len(set(from_all(comm, self.mark))) == 1 and self.mark:
            self.make_tools(comm)

    def make_tools(self, comm: Any, meanwhile: Callable[[], Any] | None = None) -> Any:
        """Make the large tools once for all ranks, which hold the same problem. Collective.

        Rank 0 can do another long task `meanwhile`, whose result all ranks get. Without this call, each rank
        makes its own tools on first use.
        """
        at_hand = set.intersection(*from_all(comm, set(vars(self))))
        names = [name for name in ("inverse", "matrices") if name not in at_hand]
        tasks = [meanwhile or (lambda: None), *(partial(getattr, self, name) for name in names)]
        costs = [2.0 * bool(meanwhile)] + [1.0] * len(names)
        result, *tools = side_by_side(comm, tasks, costs)
        vars(self).update(zip(names, tools, strict=True))
        return result

    @cached_property
    def inverse(self) -> Factors | Solves | None:
        """X⁻¹ as factors or as multigrid, unless it needs a solver that cannot be shared."""
        return portable_inverse(self.operators, self.solver_type, self.stability.least_eigenvalue)

    @cached_property
    def dual_norms(self) -> DualNorms:
        """The means to enclose ‖r‖_*. Its first use factors X."""
        least = self.stability.least_eigenvalue
        return dual_norms_of(
            self.operators, self.inverse, self.solver_type, least, self.scaling, self.rounding
        )

    @cached_property
    def scaling(self) -> np.ndarray:
        """The diagonal matrix (λ diag(X))^(−1/2), for which ‖r‖_* ≤ ‖scaling·r‖₂."""
        return 1 / np.sqrt(self.stability.least_eigenvalue * self.operators.product_diagonal)

    def rough_norm(self, vector: np.ndarray) -> float:
        """Bound a dual norm from above with no solve. That overstates it, so it is for tiny vectors."""
        scaled = self.scaling * vector
        return math.sqrt(scaled @ scaled)

    @cached_property
    def matrices(self) -> tuple[SparseTerms, SparseTerms]:
        """A and M, as the kernels in products.py take them."""
        return SparseTerms.of(self.operators.stiffness), SparseTerms.of(self.operators.observation)

    @cached_property
    def loads(self) -> tuple[np.ndarray, np.ndarray]:
        """The terms of f and m, in the one layout for which those kernels are compiled."""
        return np.ascontiguousarray(self.operators.source.terms), np.ascontiguousarray(
            self.operators.target.terms
        )

    @cached_property
    def rounding(self) -> float:
        """The relative error of any sum in an entry of a residual: half an ulp for each operation."""
        matrices = (self.operators.stiffness, self.operators.observation)
        longest_row = max(np.diff(matrix.indptr).max() for matrix in matrices)
        terms = max(len(part.thetas) for part in (*matrices, self.operators.source, self.operators.target))
        terms += 0 if self.operators.system_separates else 2
        return float(longest_row + terms + 2) * EPSILON / 2

    @cached_property
    def _steps(self) -> float:
        """The errors in A g are of either sign, and add up like this root of the cells along a line."""
        return self.operators.size ** (0.5 / self.operators.space.dimension)

    @cached_property
    def _lifting_roundoff(self) -> np.ndarray:
        """As [term of the lifting, component], the round-off that subtracting it leaves in the state."""
        terms = self.operators.lifting.terms[:, self.operators.space.point_dofs]
        return EPSILON * (DATA_ULPS * np.abs(terms).max(axis=1) + self._steps * np.ptp(terms, axis=1))

    @cached_property
    def _indicators(self) -> np.ndarray:
        """The function that is 1 in one component and 0 in the others, as [dof, component]."""
        space = self.operators.space
        return np.eye(space.element.components)[space.dof_components]

    @cached_property
    def _observed_sums(self) -> np.ndarray:
        """The sums of the magnitudes of M's entries, as [term, pair of components]."""
        ones = self._indicators[: self.operators.size]
        sums = [ones.T @ (abs(matrix) @ ones) for matrix in self.operators.observation.matrices()]
        return np.reshape(sums, (len(sums), ones.shape[1] ** 2))

    def state_roundoff(self, theta: np.ndarray) -> np.ndarray:
        """Return δ for each component: the round-off in data that are as large as the lifting."""
        lifting = self.operators.lifting
        delta = np.abs(theta[lifting.thetas]).dot(self._lifting_roundoff)
        if lifting.rest is not None:
            sizes = self.operators.space.largest(lifting.rest.magnitude(theta))
            delta += EPSILON * (DATA_ULPS + self._steps) * sizes
        return delta

    def target_roundoff(self, theta: np.ndarray) -> float:
        """Return η, which bounds ‖e‖_obs for every function e whose values are at most δ."""
        operators = self.operators
        if not len(operators.lifting.thetas) and operators.lifting.rest is None:
            return 0.0
        observation = operators.observation
        delta = self.state_roundoff(theta)
        square = (
            np.abs(theta[observation.thetas]).dot(self._observed_sums).dot(np.outer(delta, delta).ravel())
        )
        if observation.rest is not None:
            errors = delta[operators.space.dof_components[: operators.size]]
            square += errors @ (observation.with_values(observation.rest.magnitude(theta)) @ errors)
        return math.sqrt(square)

    @cached_property
    def _source_errors(self) -> np.ndarray:
        """Per term of `Operators.source_roundoff`, a bound on its dual norm."""
        return np.array([self.rough_norm(term) for term in self.operators.source_roundoff.terms])

    def source_roundoff(self, theta: np.ndarray) -> float:
        """Bound the dual norm of the errors that the lifting leaves in f. For a scalar, δ stands for them."""
        operators = self.operators
        if operators.space.element.components == 1:
            return 0.0
        error = float(np.abs(theta[operators.source_roundoff.thetas]).dot(self._source_errors))
        if operators.source.rest is not None:
            sizes = operators.source.rest.magnitude(theta)
            stiffness = operators.stiffness
            if stiffness.rest is not None:
                lifting = operators.lifting.magnitude(theta)[: operators.size]
                sizes = sizes + stiffness.with_values(stiffness.rest.magnitude(theta)) @ lifting
            error += self.rounding * self.rough_norm(sizes)
        return error

    @cached_property
    def output_sums(self) -> np.ndarray:
        """As [term of the outputs, component], the most that it gives for values in [−1, 1]."""
        return abs(self.operators.outputs.forms) @ self._indicators

    @cached_property
    def _output_term_norms(self) -> np.ndarray:
        """Per term of the outputs, an upper bound on its dual norm."""
        forms = self.operators.outputs.forms[:, : self.operators.size]
        norms = np.zeros(forms.shape[0])
        for term in np.flatnonzero(np.diff(forms.indptr)):
            norms[term] = self._dual_norm(forms[[term]].toarray()[0])
        return norms

    def _dual_norm(self, load: np.ndarray) -> float:
        """Return an upper bound on the dual norm of one load."""
        size = np.abs(load).max() or 1.0  # Squares of tiny numbers would underflow.
        return size * self.dual_norms(np.array([load / size, 0 * load]))[0].upper

    def output_norms(self, theta: np.ndarray) -> np.ndarray:
        """Return an upper bound on ‖l‖_* for each output l, by the triangle inequality."""
        outputs = self.operators.outputs
        norms = outputs.summed(np.abs(theta[outputs.thetas]) * self._output_term_norms)
        if not outputs.rests:
            return norms

        def of_rests() -> np.ndarray:
            forms = (outputs.rests.get(f"form{index}") for index in range(len(outputs)))
            size = self.operators.size
            return np.array([0.0 if form is None else self._dual_norm(form(theta)[:size]) for form in forms])

        return norms + self._output_norms.get(theta, of_rests)

    def solve_stiffness(self, theta: np.ndarray, rhs: np.ndarray, transposed: bool) -> np.ndarray:
        """Return roughly A(μ)⁻¹ or A(μ)⁻ᵀ times a vector. The last factorization is kept."""
        operators = self.operators
        coefficients = (
            theta[operators.stiffness.thetas] if operators.stiffness.rest is None else theta
        ).tobytes()
        if coefficients != self._factored_for or self._stiffness_solver is None:
            matrix = operators.stiffness(theta)
            self._factored_for = b""  # in case the factorization fails
            if self._stiffness_solver is None:
                self._stiffness_solver = self.solver_type(
                    matrix, operators.symmetric, operators.space.dimension, operators.space.smooth_modes()
                )
            else:
                self._stiffness_solver.update(matrix)
            self._factored_for = coefficients
        return self._stiffness_solver.solve(rhs, transposed, rtol=1e-6)

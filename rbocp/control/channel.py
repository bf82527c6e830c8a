"""What a kind of control must provide. Solvers, certificates, files and pictures see nothing else of it.

A *channel* is one control of a problem, as plain arrays. It is used in three steps::

    Channel  ──nodal(layout)──▶  Nodal       ──at(θ)──▶  NodalIntegrator  ──part(p)──▶  Part
             ──projection()───▶  Projection  ──at(θ)──▶  Integrator
                                     ╰──sketched(W)──▶  Sketched  ──at(θ)──▶  SketchedIntegrator

The first step fixes the coordinates in which adjoints are given: values at degrees of freedom, or
coefficients in a reduced basis. The second fixes the parameter, through the array θ of all coefficients
θ_q(μ). The third fixes the adjoint p, and so the control itself. A basis may be given further test
functions W, for the certificate "sketch".
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np

from rbocp.control.archive import Reader
from rbocp.control.mesh import Mesh
from rbocp.errors import RbocpError
from rbocp.pointwise.interpolation import InterpolatedRest
from rbocp.pointwise.terms import ExactRest

# The index of a coefficient that is absent.
NONE = -1
# Stands for an infinite bound on a part of the domain. The tree stores its square, which must be finite.
NO_BOUND = 1e100
# That may have been multiplied by other data, so it is known by a magnitude above this.
HUGE = NO_BOUND**0.9
# A channel's projection takes a rest exactly if its name begins with this, and so gets no modes for it.
EXACT = "exact"


@dataclass(frozen=True)
class Layout:
    """Which unknowns this process works on. In serial that is all of them, in order.

    Attributes
    ----------
    size : int
        The length of a local vector.
    dofs : numpy.ndarray
        Per degree of freedom, its place in a local vector, or `size` if it has none.
    owned : numpy.ndarray or None
        Per degree of freedom, whether this process owns it. It is None in serial.
    total : callable
        Sums an array over all processes.
    """

    size: int
    dofs: np.ndarray
    owned: np.ndarray | None = None
    total: Callable[[np.ndarray], np.ndarray] = np.asarray


class Rule(NamedTuple):
    """The indices into θ of the numbers that act on a control as a whole. `Law` applies them."""

    sparsity: int = NONE
    radius: int = NONE
    budget: int = NONE

    @property
    def coupled(self) -> bool:
        """Whether a multiplier ties the control's values together."""
        return self.radius != NONE or self.budget != NONE


class Moments(NamedTuple):
    """Integrals of a control u = P(t). The last four are given only when the derivative is asked for.

    The derivative is B P′(t) B* = matrix + diagonal + factors.T @ factors, without the factor `scale` that t
    holds. A kind gives any of the summands. For clipping, P′ is the indicator χ of where u is at no bound.

    Attributes
    ----------
    load : numpy.ndarray
        b(u, v) for each test function v.
    sums : numpy.ndarray
        ∫u², ∫u, ∫|u|, ∫χ and ∫χu², over all processes. `regimes.SQUARE` and its like index it. With no
        `Rule`, only the first matters.
    free : numpy.ndarray or None
        The rows b(χ, v) and b(χ u, v). Only a radius or a budget needs them.
    matrix : matrix or None
        On nodal values it is sparse, or an operator with ``@`` and ``tocsr``. On a basis it is dense.
    factors : numpy.ndarray or None
        One row per rank of the summand, and one column per coordinate of the adjoint.
    diagonal : numpy.ndarray or None
        What a `NodalIntegrator.rough` integrator gives in place of `matrix`, where that will do.
    """

    load: np.ndarray
    sums: np.ndarray
    free: np.ndarray | None = None
    matrix: Any = None
    factors: np.ndarray | None = None
    diagonal: np.ndarray | None = None


class Tested(NamedTuple):
    """A control's load on the further test functions of a sketch."""

    load: np.ndarray  # per function
    size: float = 0.0  # the norm of the terms, apart from t, that may cancel in u
    errors: np.ndarray | float = 0.0  # bounds on what sums that cancel in B* add to the load's round-off


class Partials(NamedTuple):
    """What the cost's gradient needs of a control u, whose *energy* is ½ u² − t u + threshold·|u|.

    Attributes
    ----------
    square, absolute : float
        ∫u² and ∫|u|. The latter matters only with a threshold above zero.
    thetas : numpy.ndarray
        Indices into θ, which may repeat, of the channel's own data, such as its gain and its bounds.
    slopes : numpy.ndarray
        The derivative of the energy's least integral by each of them.
    """

    square: float
    absolute: float
    thetas: np.ndarray
    slopes: np.ndarray


class Support(NamedTuple):
    """Where a control acts, for pictures of the domain. A kind gives one of the two.

    Attributes
    ----------
    simplices : numpy.ndarray or None
        For a field, its simplices as vertices of the mesh, indexed as ``[simplex, corner]``.
    loads : numpy.ndarray or None
        For a vector, the size of each entry's load, indexed as ``[entry, degree of freedom]``.
    """

    simplices: np.ndarray | None = None
    loads: np.ndarray | None = None


class Pieces(NamedTuple):
    """A control cut along its kinks, into simplices on which it is affine.

    Attributes
    ----------
    points : numpy.ndarray
        The corners on the physical domain, indexed as ``[piece, corner, coordinate]``.
    values : numpy.ndarray
        The control at the corners, indexed as ``[piece, corner]``.
    active : numpy.ndarray
        Per piece: −1 at the lower bound, 1 at the upper, 2 at zero by sparsity, and otherwise 0.
    """

    points: np.ndarray
    values: np.ndarray
    active: np.ndarray


class Corners(NamedTuple):
    """A control at the vertices of the mesh."""

    simplices: np.ndarray  # [simplex, corner]: vertices of the mesh
    values: np.ndarray  # [simplex, corner]
    jumps: bool  # whether its data let it differ between simplices at a vertex


class ActiveSet(NamedTuple):
    """Where a control sits on a bound, or on zero because of its L1 cost. Measures are physical.

    Attributes
    ----------
    lower, upper, zero : float
        The measure of the set on which the control is at its lower bound, at its upper bound, or zero.
    fraction : float
        The three together, as a share of the control's region.
    boundary : numpy.ndarray
        The simplices between the active and the inactive set, indexed as ``[simplex, corner, coordinate]``.
    """

    lower: float
    upper: float
    zero: float
    fraction: float
    boundary: np.ndarray

    @property
    def measure(self) -> float:
        """The measure of the whole active set."""
        return self.lower + self.upper + self.zero

    def __repr__(self) -> str:
        return (
            f"ActiveSet({self.fraction:.1%}: lower={self.lower:.4g}, upper={self.upper:.4g}, "
            f"zero={self.zero:.4g})"
        )


class FieldPart(ABC):
    """The optimal control of a channel whose controls are functions on the mesh."""

    @abstractmethod
    def __call__(self, points: Any) -> np.ndarray:
        """Return the values at points given as rows, and NaN where the control does not act."""

    @abstractmethod
    def at_corners(self) -> Corners:
        """Return the values at the corners of the control's simplices."""

    @abstractmethod
    def squared_distance(self, other: Part) -> float:
        """Return ‖u − other‖², or raise if the two cannot be compared."""

    @abstractmethod
    def pieces(self, carried: np.ndarray | None = None) -> Pieces:
        """Cut the control along its kinks.

        `carried` has a row per vertex of the mesh. It is interpolated in place of the coordinates.
        """

    @property
    @abstractmethod
    def active_set(self) -> ActiveSet:
        """Where the control is at a bound or zero."""


@dataclass(frozen=True, eq=False)
class VectorPart:
    """The optimal control of a channel whose controls are vectors, with the Euclidean norm.

    Attributes
    ----------
    values : numpy.ndarray
        The control.
    active_set : numpy.ndarray
        Per entry: −1 at the lower bound, 1 at the upper, 2 at zero by sparsity, and otherwise 0. A constraint
        that ties entries together, such as a ball, leaves them at 0.
    bounds : numpy.ndarray
        Indexed as ``[lower or upper, entry]``, and infinite where there is no bound.
    """

    values: np.ndarray
    active_set: np.ndarray
    bounds: np.ndarray

    def squared_distance(self, other: Part) -> float:
        """Return ‖u − other‖², or raise if the two cannot be compared."""
        if not isinstance(other, VectorPart) or len(other.values) != len(self.values):
            raise RbocpError("a distance needs two controls with the same actuators")
        return float(((self.values - other.values) ** 2).sum())


Part = FieldPart | VectorPart


class Integrator(Protocol):
    """A channel at one μ, for adjoints given in some coordinates."""

    def moments(
        self, p: np.ndarray, scale: float, shift: float, threshold: float, derivative: bool, /
    ) -> Moments:
        """Integrate the control u = P(shrink(scale·B*p + shift, threshold)).

        P projects onto the pointwise part of the admissible set, and shrink moves a value towards zero by
        `threshold`. With no `Rule`, scale = −1/α and the other two are 0. The load and the sums must be
        exact. The derivative only steers Newton's method.
        """


class CertifiedIntegrator(Integrator, Protocol):
    """An integrator that certificates use. They call it on one process, with the serial layout."""

    def roundoff(self, p: np.ndarray, scale: float, /) -> float:
        """Return a bound on ‖computed u − exact u‖ from rounding in B* and P, for the whole adjoint p.

        It is 0 for clipping one value. Where P subtracts numbers of the size of t = scale·B*p,
        `law.SUMMED` · ‖t‖ does.
        """


class SketchedIntegrator(CertifiedIntegrator, Protocol):
    """An integrator on a reduced basis, with further test functions."""

    def tested(self, p: np.ndarray, scale: float, shift: float, threshold: float, /) -> Tested:
        """Return b(u, w) for each test function w, with the u of `moments`.

        This is called right after `moments`, with the same arguments and no derivative.
        """


class NodalIntegrator(CertifiedIntegrator, Protocol):
    """An integrator whose coordinates are values at degrees of freedom."""

    def square(self, p: np.ndarray, /) -> float:
        """Return ‖B*p‖²."""

    def rough(self) -> Integrator:
        """Return a cheap stand-in that steers iterations. It may be `self`."""

    def load_roundoff(
        self, p: np.ndarray, scale: float, shift: float, threshold: float, /
    ) -> np.ndarray | None:
        """Bound the round-off in each entry of the load, or return None if no sum in B cancels."""

    def part(self, p: np.ndarray, scale: float, shift: float, threshold: float, mesh: Mesh, /) -> Part:
        """Return the control that `moments` integrates, on the physical `mesh`."""


class Nodal(Protocol):
    """A channel on the degrees of freedom of one process."""

    def at(self, theta: np.ndarray, /) -> NodalIntegrator:
        """Return the integrator for these coefficients."""


class Sketched(Protocol):
    """Further test functions for a channel on a reduced basis."""

    def at(self, theta: np.ndarray, integrator: Any, /) -> SketchedIntegrator:
        """Add them to the integrator that the `Projection` has given for these coefficients."""


class Projection(Protocol):
    """A channel on a reduced basis."""

    def width(self, dimension: int, /) -> float:
        """Return the size of a plain basis whose derivative would cost as much as that on these vectors."""

    def at(self, theta: np.ndarray, dimension: int, /) -> Integrator:
        """Return the integrator for these coefficients, on the first `dimension` basis vectors."""

    def roughly_at(self, theta: np.ndarray, dimension: int, /) -> Integrator:
        """Return that integrator or a cheap stand-in for it, which starts and steers iterations."""

    def compiled(self, thetas: np.ndarray, alphas: np.ndarray, dimension: int, /) -> Any:
        """Return a `CompiledLaw` for each row of coefficients and its α, for sweeps. None will always do."""

    def sketched(self, functions: np.ndarray, dimension: int, /) -> Sketched:
        """Add test functions, given as [degree of freedom, function], for the first `dimension` vectors."""

    def extended(self, vectors: np.ndarray, /) -> Self:
        """Return a copy with more basis vectors, given as rows of values at all degrees of freedom."""


class Channel(Protocol):
    """One control of a problem, as plain arrays. It refers to functions of μ by their indices into θ."""

    kind: ClassVar[str]  # its name in a model file, and in `solution.control.kind`

    @property
    def rule(self) -> Rule:
        """The sparsity, radius and budget."""

    @property
    def rests(self) -> Mapping[str, ExactRest]:
        """What does not separate in its data, by name. It is a field of the dataclass, and may stay empty."""

    def rest_sizes(self) -> dict[str, int]:
        """Return the name and the number of entries of each rest that it could have."""

    def frozen(self, theta: np.ndarray, one: int, /) -> Self:
        """Return it with its rests fixed at one μ, as terms of the coefficient 1, whose index is `one`."""

    def coefficients(self) -> list[int]:
        """Return the indices of all coefficients that the channel reads. NONE may be among them."""

    def check(self, theta: np.ndarray, /) -> None:
        """Raise if the data make no sense at this μ. It runs in every solve, so it must be quick."""

    def partials(
        self,
        integrator: Any,
        p: np.ndarray,
        scale: float,
        shift: float,
        threshold: float,
        /,
    ) -> Partials:
        """Differentiate the control that `moments` integrates, with a serial or a reduced `integrator`."""

    def reach(self, owned: np.ndarray, /) -> np.ndarray:
        """Return the degrees of freedom that a process must hold, given the mask of those it has `owned`."""

    def nodal(self, layout: Layout, /) -> Nodal:
        """Return the channel on the unknowns of this process."""

    def projection(self, rests: Mapping[str, InterpolatedRest], /) -> Projection:
        """Return the channel on an empty basis, with these in place of its `rests`."""

    def projection_size(self, dimension: int, unknowns: int, modes: int, /) -> int:
        """Return roughly how many numbers `projection` holds, with so many modes. `load` refuses too many."""

    def envelopes(self, layout: Layout, typical: np.ndarray, /) -> list[Moments]:
        """Return, as derivatives, operators E_k with ‖B*(μ) p‖ ≤ Σ_k √(growth_k · pᵀE_k p) for all μ.

        Their largest eigenvalues give the constant κ. Most kinds have one, and any further one is a
        `matrix`. No entry of `typical` is zero.
        """

    def growths(self, theta: np.ndarray, typical: np.ndarray, /) -> list[float]:
        """Return the factor of each envelope at these coefficients."""

    def support(self) -> Support:
        """Return where the control acts."""

    def check_storable(self) -> None:
        """Raise if `arrays` does not hold the whole channel."""

    def arrays(self) -> dict[str, np.ndarray]:
        """Return what the model file stores, as 32- or 64-bit integers and finite 64-bit floats.

        Problems are compared by these arrays too. For that, an array of indices into θ is named "rule", or
        has a name that ends in "thetas".
        """

    @classmethod
    def read(cls, reader: Reader, /) -> Self:
        """Rebuild the channel from `arrays`. It must check every shape and index, because kernels do not."""

"""The parts that a user writes a problem with. They only hold data, which `Problem` checks and translates."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, astuple, dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from rbocp.errors import RbocpError
from rbocp.parameters.box import Box, Range


class Parameter(fem.Constant):
    """A number on which a problem depends, as a UFL scalar that ranges over an interval.

    It may stand in forms, Dirichlet values, targets, weights, gains, admissible sets, ``alpha`` and geometry
    maps. It is quickest in an expression that separates into a sum of (function of the parameters) ·
    (function of x), and in actuators and a control's gain and weight it must. With parameters k and s, and
    any g without them, ``(k + s * g) ** 2``, ``1 / (k * g)`` and ``sin(x[0] - s)`` separate, but
    ``1 / (k + g)`` and ``exp(k * g)`` do not.

    A Function cannot follow a parameter, so give the UFL expression instead of interpolating it. As a
    DOLFINx Constant a parameter has the value NaN, and a Function or Constant made from it is refused.

    Parameters
    ----------
    mesh : dolfinx.mesh.Mesh
        The mesh of the problem, such as ``domain.mesh``.
    name : str
        Its name in parameter values, tables and plots.
    low, high : float
        The ends of its range, which are finite and may be equal.
    scale : {"linear", "log"}, default "linear"
        The scale on which samples are evenly spaced. "log" needs a positive range.
    reference : float, optional
        The value at which the norm of the state is taken. The default is the middle of the range on that
        scale.

    Attributes
    ----------
    name, scale : str
        As given.
    low, high, reference : float
        As given, or the default.

    Raises
    ------
    RbocpError
        If `mesh` is no mesh, the name is empty, the range or the scale is invalid, or the reference lies
        outside the range.

    Examples
    --------
    >>> from mpi4py import MPI
    >>> import dolfinx, rbocp
    >>> mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 8)
    >>> k = rbocp.Parameter(mesh, "conductivity", 0.25, 4, scale="log")
    >>> k.reference
    1.0
    >>> print(2 * k)
    2 * conductivity
    """

    def __init__(
        self,
        mesh: Any,
        name: str,
        low: float,
        high: float,
        *,
        scale: str = "linear",
        reference: float | None = None,
    ) -> None:
        if not hasattr(mesh, "ufl_domain"):
            raise RbocpError(
                f"the first argument of Parameter is a DOLFINx mesh, such as domain.mesh; got {mesh!r}"
            )
        checked = Range.checked(name, low, high, scale, reference)
        self.name, self.low, self.high, self.scale, self.reference = astuple(checked)
        super().__init__(mesh, np.float64("nan"))

    def __str__(self) -> str:
        return self.name


def box_of(parameters: Sequence[Parameter]) -> Box:
    """Return the box that these parameters span, in their order."""
    return Box([Range.checked(p.name, p.low, p.high, p.scale, p.reference) for p in parameters])


@dataclass(frozen=True, eq=False)
class Control:
    """A control that is a function u on cells, facets or points, with limits on its values.

    It enters the state equation and the cost through::

        b(u, v) = ∫ weight gain u acts_on,        ‖u‖² = ∫ weight u².

    The control is not discretized. It is a projection of the adjoint, with kinks inside cells, and is
    integrated exactly.

    Each datum is a number or a scalar UFL expression, which may hold Functions and parameters. Bounds,
    `sparsity` and one of `radius` and `budget` combine freely. `Problem` checks them.

    Parameters
    ----------
    measure : ufl.Measure
        Where the control acts: ``dx`` for a source, ``ds`` for a flux through the boundary, ``dS`` for an
        interface, or ``dP`` for points. It may have tags, and may be a sum of measures of one dimension.
    lower, upper : float or UFL expression, optional
        The bounds lower ≤ u ≤ upper, which may depend on x. None or ±inf is no bound, and a bound may be
        infinite on a part of the domain. They are interpolated linearly on each cell, and may jump between
        cells.
    weight : float or UFL expression, default 1
        The positive weight of the control's integrals, which may depend on x.
    gain : float or UFL expression, default 1
        A factor in b alone, which may depend on x. For the Robin condition ∂y/∂n = biot (u − y), it is biot.
    acts_on : UFL expression, optional
        A scalar that is linear in the test function v, such as ``v[0]`` for a force along x₁,
        ``-ufl.dot(v, n)`` for a pressure, or ``v + tau * ufl.dot(b, ufl.grad(v))`` for SUPG. It may depend on
        x and on the parameters in any way. The default is v, so a vector-valued state needs it.
    radius : float or UFL expression, optional
        The limit ‖u‖ ≤ radius. It may depend on the parameters, but not on x.
    budget : float or UFL expression, optional
        The limit ∫ weight u ≤ budget. It may depend on the parameters, but not on x.
    sparsity : float or UFL expression, optional
        Adds ``sparsity · ∫ weight |u|`` to the cost, which makes u zero where it does little good. It is not
        negative, and may depend on the parameters, but not on x.

    See Also
    --------
    Actuators : A control that is a vector.

    Notes
    -----
    The control lives on simplices, into which quadrilaterals and hexahedra are cut. The weight is averaged
    over the vertices of each, with a warning if that changes it. So is the gain, for a scalar P1 state and
    the default `acts_on`. Otherwise gain · acts_on is projected in L² onto the affine functions on each. On
    ``dS``, data that jump across the facets must say how to read them, as ``avg(g)`` does.

    Examples
    --------
    A heat source between 0 and 3, in a rod whose temperature should be 1:

    >>> from mpi4py import MPI
    >>> import dolfinx, rbocp, ufl
    >>> rod = rbocp.Domain(dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 8))
    >>> y, v = ufl.TrialFunction(rod.space), ufl.TestFunction(rod.space)
    >>> problem = rbocp.Problem(
    ...     parameters=[],
    ...     a=y.dx(0) * v.dx(0) * ufl.dx,
    ...     bcs=rod.dirichlet(0),
    ...     control=rbocp.Control(ufl.dx, lower=0, upper=3),
    ...     observation=rbocp.Observation(1, ufl.dx),
    ...     alpha=0.01,
    ... )
    >>> problem.solve([]).control([[0.0], [0.5]]).round(3).tolist()
    [0.0, 3.0]
    """

    measure: ufl.Measure
    _: KW_ONLY
    lower: Any = None
    upper: Any = None
    weight: Any = 1
    gain: Any = 1
    acts_on: Any = None
    radius: Any = None
    budget: Any = None
    sparsity: Any = None


@dataclass(frozen=True, eq=False)
class Actuators:
    """A control that is a vector u in Rᵐ, whose entries are the strengths of m given loads.

    It enters the state equation and the cost through::

        b(u, v) = Σ u[i] forms[i](v),        ‖u‖² = Σ u[i]².

    Each limit is a number or a scalar UFL expression of the parameters. Bounds, `sparsity` and one of
    `radius` and `budget` combine freely. `Problem` checks them.

    Parameters
    ----------
    forms : list of ufl.Form
        One linear form per actuator, such as ``v * dx("heater")``. They may depend on the parameters.
    lower, upper : float, UFL expression or list of them, optional
        The bounds lower ≤ u[i] ≤ upper, as one value for all or one each. None or ±inf is no bound.
    radius : float or UFL expression, optional
        The limit ‖u‖ ≤ radius.
    budget : float or UFL expression, optional
        The limit Σ u[i] ≤ budget.
    sparsity : float or UFL expression, optional
        Adds ``sparsity · Σ |u[i]|`` to the cost, which switches off the actuators that do little good.
    projection : callable, optional
        For any other closed convex set: a function that takes an array of m numbers and returns the nearest
        point of the set. It comes without the other limits, and a model that has one cannot be saved.

    See Also
    --------
    Control : A control that is a function.

    Examples
    --------
    A uniform heater and a uniform cooler, in a rod whose temperature should be 1:

    >>> from mpi4py import MPI
    >>> import dolfinx, rbocp, ufl
    >>> rod = rbocp.Domain(dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 8))
    >>> y, v = ufl.TrialFunction(rod.space), ufl.TestFunction(rod.space)
    >>> problem = rbocp.Problem(
    ...     parameters=[],
    ...     a=y.dx(0) * v.dx(0) * ufl.dx,
    ...     bcs=rod.dirichlet(0),
    ...     control=rbocp.Actuators([v * ufl.dx, -v * ufl.dx], lower=0, upper=[3, None]),
    ...     observation=rbocp.Observation(1, ufl.dx),
    ...     alpha=0.01,
    ... )
    >>> problem.solve([]).control.values.round(3).tolist()
    [3.0, 0.0]
    """

    forms: Sequence[ufl.Form]
    _: KW_ONLY
    lower: Any = None
    upper: Any = None
    radius: Any = None
    budget: Any = None
    sparsity: Any = None
    projection: Callable[[np.ndarray], np.ndarray] | None = None


@dataclass(frozen=True, eq=False)
class Observation:
    """A term ``½ ∫ weight |of − target|²`` in the cost, which draws the state y towards a target.

    Parameters
    ----------
    target : float, UFL expression or list of them
        The desired value. It has the shape of `of`, or is the number 0. It may depend on x, on Functions and
        on the parameters.
    measure : ufl.Measure
        Where the state is observed: ``dx``, ``ds``, ``dS``, or ``dP`` for sensors at vertices. It may have
        tags, and may be a sum of measures.
    weight : float or UFL expression, default 1
        A weight that is nowhere negative. It may depend on the same as `target`.
    of : UFL expression, optional
        What is observed: an expression of any shape that is linear in the trial function y, such as ``y[1]``,
        ``ufl.grad(y)`` or a stress. It may depend on the same as `target`. The default is y itself.

    Notes
    -----
    On ``dS``, target, weight and `of` may read both sides. For data that name no side, the two sides'
    integrals are averaged.

    A quadrature rule with negative weights could make the cost negative. The next higher degree with positive
    weights takes its place. Such a rule of your own, or of a quadrature element, is refused.

    Examples
    --------
    >>> import rbocp, ufl
    >>> from dolfinx.mesh import create_unit_square
    >>> from mpi4py import MPI
    >>> domain = rbocp.Domain(create_unit_square(MPI.COMM_WORLD, 4, 4))
    >>> x = ufl.SpatialCoordinate(domain.mesh)
    >>> inside = rbocp.Observation(ufl.sin(x[0]), domain.dx())
    >>> on_the_boundary = rbocp.Observation(1.0, domain.ds(), weight=10)
    """

    target: Any
    measure: ufl.Measure
    _: KW_ONLY
    weight: Any = 1
    of: Any = None


@dataclass(frozen=True, eq=False)
class AffineMap:
    """A movement of some cells that depends on the parameters, for the ``geometry`` of a `Problem`.

    The mesh as given is the reference domain, and cells that no map covers stay where they are. Write forms
    and data as on the physical domain: x, gradients, normals and all measures are the physical ones. So are
    a solution's points, norms, plots and exports.

    Parameters
    ----------
    measure : ufl.Measure
        The cells to move, such as ``domain.dx("right")``. No two maps may cover the same cell.
    position : UFL vector, or list of floats and UFL expressions
        Where the point x of the mesh goes, with one entry per coordinate. It is affine in
        ``x = ufl.SpatialCoordinate(mesh)``, and any function of the parameters.

    Notes
    -----
    `Problem` refuses maps that tear the mesh at a seam, or that fold or flatten cells. It does not detect
    distant parts that come to overlap.

    A Function's values move with the mesh. Markers, and Dirichlet values given as Python functions, see the
    mesh as given. ``CellDiameter`` and other lengths need a map that only shifts, turns or scales.

    Examples
    --------
    A rod whose length is a parameter:

    >>> from mpi4py import MPI
    >>> import dolfinx, rbocp, ufl
    >>> rod = rbocp.Domain(dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 8))
    >>> y, v = ufl.TrialFunction(rod.space), ufl.TestFunction(rod.space)
    >>> x = ufl.SpatialCoordinate(rod.mesh)
    >>> length = rbocp.Parameter(rod.mesh, "length", 1, 3)
    >>> problem = rbocp.Problem(
    ...     parameters=[length],
    ...     a=y.dx(0) * v.dx(0) * ufl.dx,
    ...     bcs=rod.dirichlet(0),
    ...     control=rbocp.Control(ufl.dx, lower=0, upper=3),
    ...     observation=rbocp.Observation(1, ufl.dx),
    ...     alpha=0.01,
    ...     geometry=rbocp.AffineMap(ufl.dx, [length * x[0]]),
    ... )
    >>> float(problem.solve({"length": 2.5}).state.points.max())
    2.5
    """

    measure: ufl.Measure
    position: Any


@dataclass(frozen=True, eq=False, kw_only=True)
class Constants:
    """Stability constants of your own for ``bound="paper"``, for the ``constants`` of a `Problem`.

    Each is a number or a UFL expression of the parameters, and those left out are computed. They are trusted
    as given, so a wrong one gives a wrong certificate. The other bounds do not use them.

    Below, ‖y‖ is the norm of the problem's ``inner_product``, and ‖u‖ that of the control.

    Parameters
    ----------
    coercivity : float or UFL expression, optional
        A number β > 0 with a(y, y) ≥ β ‖y‖² for all y.
    continuity : float or UFL expression, optional
        A number γ with a(y, v) ≤ γ ‖y‖ ‖v‖ for all y and v.
    control_continuity : float or UFL expression, optional
        A number κ with b(u, v) ≤ κ ‖u‖ ‖v‖ for all u and v.
    norm_equivalence : float or UFL expression, optional
        A number ρ₁ > 0 such that, for all y, ρ₁ times the H¹ norm of y is at most ‖y‖. The same must hold
        for the observed norm, the root of ``Σ ∫ weight |of|²``.
    """

    coercivity: Any = None
    continuity: Any = None
    control_continuity: Any = None
    norm_equivalence: Any = None

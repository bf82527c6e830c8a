"""A Dirichlet condition that remembers its UFL expression, so that parameters in it are not frozen."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from rbocp.backend import compiled_object
from rbocp.compilation import compiled_expression
from rbocp.errors import RbocpError
from rbocp.mesh.ghosts import current_ghosts, owned_size
from rbocp.parallel import collective, from_all


class Dirichlet(fem.DirichletBC):
    """An ordinary DOLFINx condition, made by `Domain.dirichlet`.

    It prescribes `value` at the degrees of freedom `dofs` of `space`, which messages call `where`. The
    attribute `expression` is the value if that is a UFL expression or a Constant, and None otherwise. The
    constructor is collective.
    """

    def __init__(self, space: fem.FunctionSpace, value: Any, dofs: np.ndarray, where: str) -> None:
        self.expression: ufl.core.expr.Expr | None = None
        # This is the user's Function, if the condition holds a copy of it.
        self._original: fem.Function | None = None
        if isinstance(value, ufl.core.expr.Expr):
            _check_expression(space, value)
            if not ufl.domain.extract_domains(value):  # UFL has simplified it to a number, as it does 0 * x.
                value = value(())
        if isinstance(value, fem.Function):
            data = value
            if value.function_space != space:
                data = _interpolate(space, value)
            elif (copy := _copy_if_stale(value)) is not None:
                self._original = value
                data = copy
            with collective(space.mesh.comm):
                _check_values(data.x.array[dofs], where)
        elif isinstance(value, ufl.core.expr.Expr):
            self.expression = value
            data = value if isinstance(value, fem.Constant) else _interpolate(space, value)
        else:
            data = _from_numbers(space, value, dofs, where)
        condition = fem.dirichletbc(data, dofs, space if isinstance(data, fem.Constant) else None)
        super().__init__(compiled_object(condition))
        self._data = data
        self._description = f"{str(getattr(value, '__name__', value))[:40]} on {where}"

    def __repr__(self) -> str:
        return f"Dirichlet({self._description})"

    def set(self, *arguments: Any, **options: Any) -> None:
        """Write the values into an array, as `DirichletBC.set` does.

        A condition follows later changes of its Function, also where it had to copy that to mend the ghosts.
        """
        if self._original is not None:
            owned = owned_size(self._original)
            self._data.x.array[:owned] = self._original.x.array[:owned]
        super().set(*arguments, **options)


def _copy_if_stale(function: fem.Function) -> fem.Function | None:
    """Return a copy with current ghost values, or None if they are current on every rank. Collective."""
    copy = function.copy()
    copy.x.scatter_forward()
    is_stale = not np.array_equal(copy.x.array, function.x.array, equal_nan=True)
    return copy if any(from_all(function.function_space.mesh.comm, is_stale)) else None


def _check_expression(space: fem.FunctionSpace, value: ufl.core.expr.Expr) -> None:
    """Raise unless the expression is a scalar on the space's mesh, without trial or test functions."""
    if value.ufl_shape or value.ufl_free_indices:
        raise RbocpError(f"a Dirichlet value must be scalar; got shape {value.ufl_shape}")
    if ufl.algorithms.extract_arguments(value):
        raise RbocpError("a Dirichlet value cannot contain a trial or test function")
    if any(domain != space.mesh.ufl_domain() for domain in ufl.domain.extract_domains(value)):
        raise RbocpError("the Dirichlet value belongs to another mesh; build it on this domain's mesh")


def _check_values(values: np.ndarray, where: str) -> None:
    """Raise unless all values are finite."""
    if not np.isfinite(values).all():
        raise RbocpError(
            f"the Dirichlet value on {where} is not finite; "
            "a value that depends on a Parameter must be given as a UFL expression"
        )


def _interpolate(space: fem.FunctionSpace, value: ufl.core.expr.Expr) -> fem.Function:
    """Return an expression, or a Function of another space, as a Function of `space`. Collective."""
    function = fem.Function(space)
    with current_ghosts(ufl.algorithms.extract_coefficients(value)):
        if not isinstance(value, fem.Function):
            value = compiled_expression(value, space.element.interpolation_points, space.mesh.comm)
        function.interpolate(value)
    function.x.scatter_forward()
    return function


def _from_numbers(space: fem.FunctionSpace, value: Any, dofs: np.ndarray, where: str) -> fem.Function:
    """Return the Function that has a number, or the values of a callable, at `dofs`. Collective.

    A callable sees the constrained vertices only, so it may be singular elsewhere.
    """
    function = fem.Function(space)
    with collective(space.mesh.comm):
        shapes = [(), (len(dofs),), (1, len(dofs))] if callable(value) else [()]
        if callable(value):
            try:
                value = value(_vertices(space)[dofs].T) if len(dofs) else 0.0
            except Exception as error:
                raise RbocpError(
                    f"the Dirichlet function on {where} failed ({type(error).__name__}: {error}); "
                    "it gets x of shape (3, n) and returns n numbers"
                ) from error
        entries = value.flat if isinstance(value, np.ndarray) and value.dtype == object else [value]
        if any(isinstance(entry, ufl.core.expr.Expr) for entry in entries):
            raise RbocpError(
                f"the Dirichlet function on {where} returns UFL, as it does if it uses a Parameter; give a "
                "UFL expression instead of a function, with x = ufl.SpatialCoordinate(mesh)"
            )
        values = np.asarray(value)
        if values.dtype.kind not in "biuf" or values.shape not in shapes:
            raise RbocpError(
                f"the Dirichlet value on {where} must be a real number, a scalar UFL expression, or a "
                f"function of x that returns one number per point; got {type(value).__name__}"
            )
        _check_values(values, where)
        function.x.array[dofs] = values.ravel()
    function.x.scatter_forward()
    return function


def _vertices(space: fem.FunctionSpace) -> np.ndarray:
    """Return the point of each degree of freedom, from the mesh's own coordinates.

    Tabulated coordinates carry round-off, and sqrt(-1e-17) is NaN.
    """
    geometry = space.mesh.geometry
    cells = space.dofmap.list
    points = np.empty((cells.max() + 1, 3))
    points[cells] = geometry.x[geometry.dofmaps[0][:, : cells.shape[1]]]
    return points

"""A Dirichlet condition that remembers its UFL expression, so that parameters in it are not frozen."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr

from rbocp.backend import compiled_object
from rbocp.compilation import compiled_expression
from rbocp.errors import RbocpError
from rbocp.mesh.ghosts import current_ghosts, owned_size
from rbocp.mesh.spaces import at_dofs, cell_dofs, element_of
from rbocp.parallel import collective, from_all


def constrained_space(space: fem.FunctionSpace, component: Any) -> fem.FunctionSpace:
    """Return a space, or that of a user's component of it. Raise if it has no such component."""
    if component is None:
        return space
    shape = element_of(space).shape
    if not shape:
        raise RbocpError(f"component={component!r} needs a vector-valued state, but this one is scalar")
    if isinstance(component, bool) or not isinstance(component, int | np.integer):
        raise RbocpError(f"component is one integer, got {component!r}; give one condition for each")
    if not 0 <= component < shape[0]:
        raise RbocpError(f"the state has the components 0 to {shape[0] - 1}, but component is {component}")
    return space.sub(int(component))


class Dirichlet(fem.DirichletBC):
    """An ordinary DOLFINx condition, made by `Domain.dirichlet`.

    It prescribes `value` at the places `dofs` in a Function of `space`, which messages call `where`. They
    belong to one `component`, or to all if that is None. The attribute `expression` is the value if that is
    a UFL expression or a Constant, and None otherwise. The constructor is collective.
    """

    def __init__(
        self, space: fem.FunctionSpace, value: Any, dofs: np.ndarray, where: str, component: int | None = None
    ) -> None:
        self.expression: Expr | None = None
        # This is the user's Function, if the condition holds a copy of it.
        self._original: fem.Function | None = None
        where += "" if component is None else f", component {component}"
        self._description = f"{str(getattr(value, '__name__', value))[:40]} on {where}"
        shape = element_of(space).shape if component is None else ()
        value = _checked(space, value, shape)
        if isinstance(value, fem.Function):
            data = value
            if value.function_space != space:
                data = _interpolate(space, value)
            elif (copy := _copy_if_stale(value)) is not None:
                self._original = value
                data = copy
            with collective(space.mesh.comm):
                _check_values(data.x.array[dofs], where)
        elif isinstance(value, Expr):
            self.expression = value
            is_plain = isinstance(value, fem.Constant) and not (shape and space.ufl_element().is_mixed)
            data = value if is_plain else _interpolate(space, value)
        else:
            data = _from_numbers(space, value, shape, dofs, where)
        super().__init__(compiled_object(_condition(space, data, dofs, component)))
        self._data = data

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


def _condition(space: fem.FunctionSpace, data: Any, dofs: np.ndarray, component: int | None) -> Any:
    """Return DOLFINx's condition for a Constant, or for a Function of the whole space."""
    is_constant = isinstance(data, fem.Constant)
    if component is not None:
        return fem.dirichletbc(data, dofs if is_constant else [dofs, dofs], space.sub(int(component)))
    size = space.dofmap.bs
    return fem.dirichletbc(data, dofs[::size] // size, space if is_constant else None)


def _copy_if_stale(function: fem.Function) -> fem.Function | None:
    """Return a copy with current ghost values, or None if they are current on every rank. Collective."""
    copy = function.copy()
    copy.x.scatter_forward()
    is_stale = not np.array_equal(copy.x.array, function.x.array, equal_nan=True)
    return copy if any(from_all(function.function_space.mesh.comm, is_stale)) else None


def _checked(space: fem.FunctionSpace, value: Any, shape: tuple[int, ...]) -> Any:
    """Return a value with a list of expressions as a UFL vector, and with UFL's numbers as plain ones.

    Raise unless an expression has this shape, lives on the space's mesh, and has no trial or test function.
    """
    if shape and isinstance(value, list | tuple) and any(isinstance(entry, Expr) for entry in value):
        try:
            value = ufl.as_vector(value)
        except (ValueError, TypeError) as error:
            raise RbocpError(f"the entries of a Dirichlet value must be scalars: {error}") from error
    if not isinstance(value, Expr):
        return value
    if value.ufl_shape != shape or value.ufl_free_indices:
        expected = f"have the state's shape {shape}, or come with component=" if shape else "be scalar"
        raise RbocpError(f"a Dirichlet value must {expected}; got shape {value.ufl_shape}")
    if ufl.algorithms.extract_arguments(value):
        raise RbocpError("a Dirichlet value cannot contain a trial or test function")
    if ufl.algorithms.extract_type(value, ufl.classes.GeometricFacetQuantity):
        raise RbocpError(
            "a Dirichlet value cannot contain the normal, which has no value at a vertex; write the "
            "direction as a function of x"
        )
    domains = ufl.domain.extract_domains(value)
    if any(domain != space.mesh.ufl_domain() for domain in domains):
        raise RbocpError("the Dirichlet value belongs to another mesh; build it on this domain's mesh")
    if domains:
        return value
    # UFL has simplified it to numbers, as it does 0 * x.
    return [entry(()) for entry in value] if shape else value(())


def _check_values(values: np.ndarray, where: str) -> None:
    """Raise unless all values are finite."""
    if not np.isfinite(values).all():
        raise RbocpError(
            f"the Dirichlet value on {where} is not finite; "
            "a value that depends on a Parameter must be given as a UFL expression"
        )


def _interpolate(space: fem.FunctionSpace, value: Expr) -> fem.Function:
    """Return an expression as a Function of `space`. A scalar goes into all its components. Collective."""
    function = fem.Function(space)
    element = element_of(space)
    with current_ghosts(ufl.algorithms.extract_coefficients(value)):
        if isinstance(value, fem.Function) and not element.shape:
            function.interpolate(value)
        else:
            compiled = compiled_expression(value, element.points, space.mesh.comm)
            dofs = cell_dofs(space)
            if len(dofs):
                values = compiled.eval(space.mesh, np.arange(len(dofs), dtype=np.int32))
                function.x.array[dofs] = values.reshape(*dofs.shape[:2], -1)
    function.x.scatter_forward()
    return function


def _from_numbers(
    space: fem.FunctionSpace, value: Any, shape: tuple[int, ...], dofs: np.ndarray, where: str
) -> fem.Function:
    """Return the Function that has numbers of this shape, or a callable's values, at `dofs`. Collective.

    A callable sees the constrained points only, so it may be singular elsewhere.
    """
    function = fem.Function(space)
    by_point = dofs[:, None]
    if shape:
        rows = cell_dofs(space).reshape(-1, *shape)
        by_point = np.unique(rows[np.isin(rows[:, 0], dofs)], axis=0)
    count = len(by_point)
    returned = f"an array of shape ({shape[0]}, n)" if shape else "n numbers"
    with collective(space.mesh.comm):
        shapes = [shape, (*shape, count), (by_point.shape[1], count)] if callable(value) else [shape]
        if callable(value):
            try:
                value = value(at_dofs(space, space.mesh.geometry.x)[by_point[:, 0]].T) if count else 0.0
            except Exception as error:
                raise RbocpError(
                    f"the Dirichlet function on {where} failed ({type(error).__name__}: {error}); "
                    f"it gets x of shape (3, n) and returns {returned}"
                ) from error
        values = _as_array(value, where)
        is_zero = values.shape == () and values.dtype.kind in "biuf" and values == 0
        if values.dtype.kind not in "biuf" or not (values.shape in shapes or is_zero):
            expected = (
                "a real number, a scalar UFL expression, or a function of x that returns one number per point"
            )
            if shape:
                expected = (
                    f"0, {shape[0]} real numbers, a UFL vector, or a function of x that returns {returned}. "
                    "For one component, give component="
                )
            got = f" of shape {values.shape}" if values.shape else ""
            raise RbocpError(
                f"the Dirichlet value on {where} must be {expected}; got {type(value).__name__}{got}"
            )
        _check_values(values, where)
        function.x.array[by_point] = values.T if values.ndim == 2 or shape else values.reshape(-1, 1)
    function.x.scatter_forward()
    return function


def _as_array(value: Any, where: str) -> np.ndarray:
    """Return numbers as an array, or raise if they hold UFL. A list may mix numbers and rows of them."""
    is_listed = isinstance(value, list | tuple)
    parts = value if is_listed else [value]
    for part in parts:
        entries = part.flat if isinstance(part, np.ndarray) and part.dtype == object else [part]
        if any(isinstance(entry, Expr) for entry in entries):
            raise RbocpError(
                f"the Dirichlet function on {where} returns UFL, as it does if it uses a Parameter; give a "
                "UFL expression instead of a function, with x = ufl.SpatialCoordinate(mesh)"
            )
    try:
        return np.array(np.broadcast_arrays(*parts)) if is_listed else np.asarray(value)
    except ValueError:
        return np.array(None)

"""What a picture shows of a vector: its magnitude or one component, and how far it deforms the domain."""

import math
import numbers
from typing import Any

import numpy as np

from rbocp.discrete.element import Element
from rbocp.errors import RbocpError

# With deform=True, the largest displacement is about this share of the domain's diagonal.
VISIBLE = 0.1


def checked_component(element: Element, component: Any) -> int | None:
    """Return a user's `component`, or raise unless it is None or the element has it."""
    if component is None:
        return None
    if not element.shape:
        raise RbocpError(f"component={component!r:.80} needs a vector-valued state, but this one is scalar")
    is_integer = isinstance(component, numbers.Integral) and not isinstance(component, bool)
    if not is_integer or not 0 <= component < element.components:
        raise RbocpError(
            f"the state has the components 0 to {element.components - 1}, "
            f"but component is {component!r:.80}; leave it out for the magnitude"
        )
    return int(component)


def shown_values(element: Element, values: np.ndarray, component: int | None) -> np.ndarray:
    """Return one `component` of values [..., component], or by default a vector's magnitude."""
    if element.shape and component is None:
        return np.linalg.norm(values, axis=-1)
    return values[..., component or 0]


def deformation_scale(points: np.ndarray, values: np.ndarray, deform: Any) -> float | None:
    """Return the multiple of its `values` by which a user's `deform` moves each point, or None for none.

    Raise unless the values can be displacements, and `deform` is a truth value or a finite number.
    """
    is_switch = isinstance(deform, bool | np.bool_)
    if deform is None or (is_switch and not deform):
        return None
    if not is_switch and not (isinstance(deform, numbers.Real) and math.isfinite(deform)):
        raise RbocpError(
            f"deform is True, or a finite number that scales the displacement; got {deform!r:.80}"
        )
    if values.size != points.size:
        has = "is scalar" if values.ndim == 1 else f"has {values.shape[1]}"
        raise RbocpError(
            f"deform needs a state with as many components as the domain has coordinates, {points.shape[1]}, "
            f"but this one {has}"
        )
    if not is_switch:
        return float(deform)
    largest = np.linalg.norm(values.reshape(points.shape), axis=1).max()
    if largest == 0:
        return 1.0
    wanted = VISIBLE * np.linalg.norm(np.ptp(points, axis=0)) / largest
    round_scales = 10 ** np.floor(np.log10(wanted)) * np.array([1, 2, 5, 10])
    return float(round_scales[np.abs(np.log(round_scales / wanted)).argmin()])

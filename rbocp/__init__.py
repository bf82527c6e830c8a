"""Certified reduced basis models for parametrized elliptic optimal control with control constraints.

Importing the package loads nothing heavy: each name brings in its own layer when first used.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from rbocp.errors import ConvergenceError, RbocpError

if TYPE_CHECKING:
    from rbocp.forms.definition import Actuators, AffineMap, Constants, Control, Observation, Parameter
    from rbocp.full.problem import Problem
    from rbocp.mesh.domain import Domain
    from rbocp.mesh.reading import read_mesh
    from rbocp.model.storage import load
    from rbocp.offline.greedy import greedy
    from rbocp.offline.pod import pod
    from rbocp.offline.validation import validate

__version__ = "0.2.0"
__all__ = [
    "Actuators",
    "AffineMap",
    "Constants",
    "Control",
    "ConvergenceError",
    "Domain",
    "Observation",
    "Parameter",
    "Problem",
    "RbocpError",
    "greedy",
    "load",
    "pod",
    "read_mesh",
    "validate",
]

_HOMES = {
    "Actuators": "forms.definition",
    "AffineMap": "forms.definition",
    "Constants": "forms.definition",
    "Control": "forms.definition",
    "Domain": "mesh.domain",
    "Observation": "forms.definition",
    "Parameter": "forms.definition",
    "Problem": "full.problem",
    "greedy": "offline.greedy",
    "load": "model.storage",
    "pod": "offline.pod",
    "read_mesh": "mesh.reading",
    "validate": "offline.validation",
}


def __getattr__(name: str) -> Any:
    if name in ("problems", "plotting"):
        return importlib.import_module(f"rbocp.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'rbocp' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"rbocp.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "plotting", "problems"]

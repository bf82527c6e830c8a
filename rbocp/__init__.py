"""Certified reduced basis models for parametrized elliptic optimal control with control constraints.

State a `Problem` on a `Domain`, with its `Parameter`, `Control` and `Observation`. `greedy` builds a
`ReducedModel` of it, whose `solve` gives a `Solution` and whose `certify` proves a `Certificate`. Its
`sweep` does both at many parameters. `validate` compares the model with full solves, and `load` opens a saved
one. `rbocp.plotting` draws pictures, and `rbocp.problems` holds examples.

Importing the package loads nothing heavy: each name brings in its own layer when first used.
"""

import importlib
from typing import TYPE_CHECKING, Any

from rbocp.errors import ConvergenceError, RbocpError

if TYPE_CHECKING:
    from rbocp.certificates.certificate import Certificate
    from rbocp.forms.definition import Actuators, AffineMap, Constants, Control, Observation, Parameter
    from rbocp.full.problem import Problem
    from rbocp.mesh.domain import Domain
    from rbocp.mesh.reading import read_mesh
    from rbocp.model.reduced_model import ReducedModel, load
    from rbocp.model.solution import Solution
    from rbocp.model.sweep import Sweep
    from rbocp.model.validation import Validation
    from rbocp.offline.greedy import greedy
    from rbocp.offline.pod import pod
    from rbocp.offline.validation import validate

__version__ = "0.2.0"
__all__ = [
    "Actuators",
    "AffineMap",
    "Certificate",
    "Constants",
    "Control",
    "ConvergenceError",
    "Domain",
    "Observation",
    "Parameter",
    "Problem",
    "RbocpError",
    "ReducedModel",
    "Solution",
    "Sweep",
    "Validation",
    "greedy",
    "load",
    "pod",
    "read_mesh",
    "validate",
]

_HOMES = {
    "Actuators": "forms.definition",
    "AffineMap": "forms.definition",
    "Certificate": "certificates.certificate",
    "Constants": "forms.definition",
    "Control": "forms.definition",
    "Domain": "mesh.domain",
    "Observation": "forms.definition",
    "Parameter": "forms.definition",
    "Problem": "full.problem",
    "ReducedModel": "model.reduced_model",
    "Solution": "model.solution",
    "Sweep": "model.sweep",
    "Validation": "model.validation",
    "greedy": "offline.greedy",
    "load": "model.reduced_model",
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

"""The bundled problems. Each module has a function `problem(comm, ...)` and runs as an mpirun driver."""

import importlib
import pkgutil
from types import ModuleType

from rbocp.backend import require_dolfinx

__all__ = [module.name for module in pkgutil.iter_modules(__path__)]


def __getattr__(name: str) -> ModuleType:
    """Import a bundled problem on first use, so that listing their names needs no DOLFINx."""
    if name not in __all__:
        raise AttributeError(f"no bundled problem {name!r}; there are {', '.join(__all__)}")
    require_dolfinx()
    return importlib.import_module(f"{__name__}.{name}")

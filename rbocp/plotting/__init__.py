"""Pictures in one call. Matplotlib and VTK are loaded when the first one is drawn.

Each function returns a PyVista plotter (fields in 2D and 3D) or a Matplotlib figure (all else), which a
notebook shows as a picture. With `path`, rank 0 also saves a PNG there. No function communicates.
"""

from rbocp.plotting.availability import can_render
from rbocp.plotting.charts import convergence, effectivities, parameters
from rbocp.plotting.explorer import explore
from rbocp.plotting.fields import active_set, adjoint, control, state
from rbocp.plotting.regions import domain
from rbocp.plotting.responses import response

__all__ = [
    "active_set",
    "adjoint",
    "can_render",
    "control",
    "convergence",
    "domain",
    "effectivities",
    "explore",
    "parameters",
    "response",
    "state",
]

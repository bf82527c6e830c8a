"""What this machine can draw with, and what to install if it cannot."""

import importlib.util
import subprocess
import sys
from functools import cache

from rbocp.errors import RbocpError

# VTK ends the process where it finds no OpenGL, so a child process tries first.
_PROBE = """
import vtkmodules.vtkRenderingOpenGL2
from vtkmodules.vtkRenderingCore import vtkRenderer, vtkRenderWindow
window = vtkRenderWindow()
window.SetOffScreenRendering(1)
window.AddRenderer(vtkRenderer())
window.Render()
print("rendered" if "OpenGL version string" in (window.ReportCapabilities() or "") else "")
"""


def require(package: str, extra: str = "plot") -> None:
    """Raise unless `package` can be imported, and name the extra of rbocp that brings it."""
    try:
        importlib.import_module(package)
    except ImportError as error:
        raise RbocpError(
            f"this needs {package}, but importing it failed ({error}). Get it with `pip install {package}`, "
            f'or with `pip install ".[{extra}]"` in a clone of rbocp'
        ) from error


@cache
def can_render() -> bool:
    """Return whether PyVista is installed and can draw here, with a display, EGL or OSMesa.

    The first call tries it in a child process, and later calls repeat the answer.

    Returns
    -------
    bool
        If it is false, pictures of fields and domains in 2D and 3D raise ``RbocpError``. The other pictures
        and the explorer still work.
    """
    if importlib.util.find_spec("pyvista") is None:
        return False
    try:
        probe = subprocess.run(
            [sys.executable, "-P", "-c", _PROBE], stdin=subprocess.DEVNULL, capture_output=True, timeout=120
        )
    except (OSError, subprocess.TimeoutExpired):
        return False
    return probe.returncode == 0 and b"rendered" in probe.stdout


def require_rendering() -> None:
    """Raise unless PyVista can draw here."""
    require("pyvista")
    if not can_render():
        raise RbocpError(
            "PyVista cannot render here: it found no display, EGL or OSMesa. Install one (on Debian or "
            "Ubuntu: apt-get install libegl1 libgl1-mesa-dri), or use solution.export and ParaView"
        )

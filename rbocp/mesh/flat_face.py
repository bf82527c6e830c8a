"""Notice a mesh that is only a flat face, or a straight edge, of the model that it was made from.

Gmsh saves physical groups only. A solid with one Physical Surface and no Physical Volume thus gives a sound
plane mesh, and only the rest of the file tells that more was meant.
"""

import numpy as np

from rbocp.mesh.contents import Contents


def flat_face_warnings(contents: Contents, used: np.ndarray, axes: np.ndarray) -> list[str]:
    """Return a warning, or none, for the mesh that has the nodes `used` and extends along `axes`."""
    dim = len(axes)
    model_dim = contents.gmsh_model.dim if contents.gmsh_model else 0
    evidence = ""
    if model_dim > dim:
        evidence = f"its model has a {'volume' if model_dim == 3 else 'surface'}"
    elif dim == 2 and contents.points.shape[1] == 3:
        evidence = _beyond_the_plane(contents, used, normal=3 - axes.sum())
    if not evidence:
        return []
    meant = 3 if dim == 2 or model_dim == 3 else 2
    part = "flat face" if dim == 2 else "straight edge"
    group = "Volume" if meant == 3 else "Surface"
    return [
        f"is read as a {dim}D mesh, but {evidence}, so it may be one {part} of a {meant}D model. If so, add "
        f"a Physical {group} and mesh with `gmsh -{meant}`: Gmsh saves physical groups only"
    ]


def _beyond_the_plane(contents: Contents, used: np.ndarray, normal: int) -> str:
    """Say what suggests that the model leaves the plane across the axis `normal`, or return ""."""
    mesh_points = contents.points[used]
    level = mesh_points[0, normal]
    tolerance = 1e-9 * np.ptp(mesh_points, axis=0).max() + 1e-14 * np.abs(mesh_points).max()
    # A solid has several nodes outside any of its faces. A single one is a stray construction point.
    outside = np.count_nonzero(np.abs(contents.points[:, normal] - level) > tolerance)
    if outside > 1:
        return f"{outside} of its nodes lie outside the plane of its cells"
    model = contents.gmsh_model
    if model is None:
        return ""
    if model.surface_centres is not None:
        leaves = np.any(np.abs(model.surface_centres[:, normal] - level) > tolerance)
        return "its model has surfaces outside the plane of its cells" if leaves else ""
    if normal != 2 or abs(level) > tolerance:
        return f"it lies in the plane {'xyz'[normal]} = {level:.6g}"
    return ""

"""Saving a picture, from rank 0 alone."""

import os
from typing import Any

from rbocp.errors import RbocpError
from rbocp.files import atomic_write, check_writable
from rbocp.parallel import running_world

Destination = str | os.PathLike[str] | None


def _is_root() -> bool:
    """Return whether this process is rank 0, or the only one."""
    world = running_world()
    return world is None or world.rank == 0


def check_destination(path: Destination) -> None:
    """Raise unless a PNG can be saved at `path`. Every rank checks, so all raise without communicating."""
    if path is None:
        return
    if not isinstance(path, str | os.PathLike) or not os.fspath(path).lower().endswith(".png"):
        raise RbocpError(
            f"the path of a picture must end in .png, got {path!s:.200}; for other formats use the returned "
            "figure's savefig or the plotter's save_graphic"
        )
    check_writable(path)


def saved(picture: Any, path: Destination) -> Any:
    """Return a figure or a plotter, after rank 0 has saved it if there is a `path`."""
    if path is not None and _is_root():
        png = picture.png()
        with atomic_write(path) as file:
            file.write(png)
    return picture

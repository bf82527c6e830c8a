"""What a mesh file holds, in the same shape for every format."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

# A group's name and number. A file gives one of them or both.
Label = tuple[str | None, int | None]
# meshio's names for the simplices, by dimension.
SIMPLEX_KINDS = ("vertex", "line", "triangle", "tetra")


@dataclass(frozen=True)
class Elements:
    """Elements of one type, under meshio's name for it. A row of `nodes` indexes the file's points."""

    kind: str
    dim: int
    nodes: np.ndarray

    @classmethod
    def simplices(cls, nodes: np.ndarray) -> Elements:
        """Return the simplices that have the rows of `nodes` as their corners."""
        dim = nodes.shape[1] - 1
        return cls(SIMPLEX_KINDS[dim], dim, nodes)

    @classmethod
    def vertices(cls, nodes: np.ndarray) -> Elements:
        """Return one point element for each of these nodes."""
        return cls.simplices(np.asarray(nodes, dtype=np.int64).reshape(-1, 1))

    def where(self, chosen: np.ndarray) -> Elements:
        """Return the elements that a mask or an array of indices selects."""
        return Elements(self.kind, self.dim, self.nodes[chosen])


@dataclass(frozen=True)
class GmshModel:
    """What a Gmsh file tells about the model that its mesh is a part of.

    `dim` is the highest dimension that the file mentions. `surface_centres` are the centres of the bounding
    boxes of the model's surfaces, or None if the file does not list the surfaces.
    """

    dim: int = 0
    surface_centres: np.ndarray | None = None


@dataclass
class Contents:
    """Points, elements of any dimension, the elements of each group, and warnings for the user."""

    points: np.ndarray
    elements: list[Elements] = field(default_factory=list)
    tagged: list[tuple[Label, Elements]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    # Tags from another file that do not fit were made for another mesh.
    tags_are_separate: bool = False
    names_ignore_case: bool = False
    # This is set where Gmsh has saved the physical groups only, so that a part of the model may be missing.
    gmsh_model: GmshModel | None = None

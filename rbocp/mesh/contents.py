"""What a mesh file holds, in the same shape for every format."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from rbocp.mesh.shapes import SIMPLICES, Shape, shape_of

# What a user selects a group by: its name or its number.
Tag = str | int


class Label(NamedTuple):
    """What a group is called. It has a name, a number or both. In Abaqus, a name's case does not count."""

    name: str | None = None
    number: int | None = None
    ignores_case: bool = False

    def answers_to(self, tag: Tag) -> bool:
        """Tell whether a tag is the group's name or its number."""
        if self.ignores_case and self.name is not None and isinstance(tag, str):
            return tag.upper() == self.name.upper()
        return tag in (self.name, self.number)

    def __str__(self) -> str:
        if self.name is None:
            return str(self.number)
        return self.name if self.number is None else f"{self.name} ({self.number})"


@dataclass(frozen=True)
class Elements:
    """Elements of one type, under meshio's name for it.

    A row of `nodes` indexes the file's points. It starts with the corners, in the order that `shapes` gives.
    """

    kind: str
    dim: int
    nodes: np.ndarray

    @classmethod
    def of_shape(cls, shape: Shape, nodes: np.ndarray) -> Self:
        """Return the elements of one shape that have the rows of `nodes` as their corners."""
        return cls(shape.kind, shape.dim, nodes)

    @classmethod
    def vertices(cls, nodes: np.ndarray) -> Self:
        """Return one point element for each of these nodes."""
        return cls.of_shape(SIMPLICES[0], np.asarray(nodes, dtype=np.int64).reshape(-1, 1))

    @property
    def shape(self) -> Shape | None:
        """The shape of the elements, or None if rbocp has no such cells."""
        return shape_of(self.kind, self.nodes.shape[1])

    @property
    def corners(self) -> np.ndarray:
        """The nodes at the corners of each element, or all its nodes if it has none of the known shapes."""
        return self.nodes[:, : self.shape.corner_count] if self.shape else self.nodes

    def where(self, chosen: np.ndarray) -> Self:
        """Return the elements that a mask or an array of indices selects."""
        return replace(self, nodes=self.nodes[chosen])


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
    """Points, elements of any dimension, the elements of each group, and warnings for the user.

    A label may occur many times in `tagged`, also in several dimensions. A warning is a phrase that follows
    the file's name, such as "has no groups".
    """

    points: np.ndarray
    elements: list[Elements] = field(default_factory=list)
    tagged: list[tuple[Label, Elements]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    # Tags from another file that do not fit were made for another mesh.
    tags_are_separate: bool = False
    # This is set where Gmsh has saved the physical groups only, so that a part of the model may be missing.
    gmsh_model: GmshModel | None = None

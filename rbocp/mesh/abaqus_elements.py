"""The element types of Abaqus: their shapes, the order of their nodes, and their faces."""

import re
from dataclasses import dataclass

import numpy as np

from rbocp.errors import RbocpError
from rbocp.mesh.abaqus_cards import Card
from rbocp.mesh.shapes import BOX_FACES, SUPPORTED

# The corners of the faces S1, S2 and so on, by the element's kind.
FACES: dict[str, list[tuple[int, ...]]] = {
    "line": [(0,), (1,)],
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "quad": BOX_FACES[2, 1],
    "tetra": [(0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)],
    "hexahedron": BOX_FACES[3, 2],
}
# A type's name starts with its family, which gives the dimension, and goes on with the number of nodes.
_FAMILIES = {
    3: r"(?:C3D|DC3D|DCC3D|AC3D|EMC3D|QC3D|Q3D|COH3D|SC|CSS)(\d+)",
    2: r"(?:CPS|CPEG?|CG?AX|DCC?2D|DCC?AX|AC2D|ACAX|EMC2D|COH2D|M3D|R3D|SFM3D|STRI|D?S)(\d)",
    1: r"(?:T[23]D|DCC?1D|AC1D|R2D|RAX|RB[23]D)(\d)",
}
_BEAMS = r"(?:B|PIPE)[23](\d)"
_NO_MESH = r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN[23]D|DCOUP|D?GAP|JOINT"
_KINDS = {
    1: dict.fromkeys((2, 3), "line"),
    2: {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"},
    3: {4: "tetra", 10: "tetra", 5: "pyramid", 6: "wedge", 15: "wedge"}
    | dict.fromkeys((8, 20, 27), "hexahedron"),
}


@dataclass(frozen=True)
class ElementType:
    """The shape of an element under meshio's name for it, and the least number of nodes that it has."""

    kind: str
    dim: int
    node_count: int


def element_type(card: Card) -> ElementType | None:
    """Return the type of a card's elements, or None for springs and the like, which are no part of a mesh."""
    name = card.required("TYPE").upper()
    if re.match(_NO_MESH, name):
        return None
    if beam := re.match(_BEAMS, name):
        return ElementType("line", 1, 3 if beam[1] == "2" else 2)
    for dim, pattern in _FAMILIES.items():
        if (found := re.match(pattern, name)) and int(found[1]) in _KINDS[dim]:
            return ElementType(_KINDS[dim][int(found[1])], dim, int(found[1]))
    raise RbocpError(
        f"{card.place} has elements of the type {name}, which rbocp does not know; "
        f"use {SUPPORTED}, such as T2D2, DC2D3, DC2D4, DC3D4 or DC3D8"
    )


def ends_first(lines: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Put the ends of lines of three nodes first. Abaqus lists the middle node second, and meshio last."""
    first, second, third = points[lines.T]
    is_second = np.linalg.norm(third - first, axis=1) > np.linalg.norm(second - first, axis=1)
    return np.where(is_second[:, None], lines[:, [0, 2, 1]], lines)

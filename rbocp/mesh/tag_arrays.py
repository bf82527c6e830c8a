"""Groups from arrays with one number per element, and which array a plain number refers to.

Files keep tags and material values in arrays of the same kind. The array's name and type tell them apart.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from rbocp.errors import RbocpError
from rbocp.mesh.contents import Contents, Elements, Label

# An array with more values than this numbers the elements rather than groups them.
MAX_GROUPS = 4096

# These patterns are searched in an array's name, after it is written as lower-case words with spaces.
_BOOKKEEPING = re.compile(
    r"gmsh (geometrical|dim tags|bounding entities)|^vtk |^cell ids$|^(global|original) ?\w* ids?$"
)
_TAGS = re.compile(
    r"tags?\b|mark|region|domain|group|label|zone|gmsh physical|name to read"
    r"|\b(ids?|refs?|index|physical|parts?|blocks?|attribute|boundar(y|ies)|cells|facets)\b"
)
_VALUES = re.compile(
    r"conduct|diffus|permea|permitt|densit|viscos|capacit|resist|modulus|young|poisson|stiffness|porosit"
    r"|coeff|propert|thickness|temperature|pressure|source|weight|quality|partition|material (value|param)"
    r"|\b(k|e|cond|kappa|lambda|rho|mu|nu|sigma|alpha|beta|eps|epsilon|cp|heat|rank)\d*$"
)


@dataclass(frozen=True)
class TagArray:
    """An array's values on one block of elements. All of them are whole numbers."""

    name: str
    elements: Elements
    values: np.ndarray

    @property
    def likeness(self) -> tuple[int, bool, bool]:
        """Rank how much the array looks like tags: by name, by type, and last by naming no material."""
        is_integer = self.values.dtype.kind != "f"
        if is_bookkeeping(self.name):
            return -2, is_integer, False
        words = _words(self.name)
        by_name = bool(_TAGS.search(words)) - bool(_VALUES.search(words))
        return by_name, is_integer, "material" not in words

    @property
    def holds_values(self) -> bool:
        """Tell whether the name or the type suggests a material's values rather than tags."""
        return self.likeness[:2] < (0, True)

    def renumbered(self, index: np.ndarray) -> Self:
        """Return the array with `index[node]` for each node of its elements."""
        return replace(self, elements=replace(self.elements, nodes=index[self.elements.nodes]))


def _words(name: str) -> str:
    """Return a name as lower-case words with spaces: "cell entity ids" for CellEntityIds."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return " ".join(re.findall(r"[^\W_]+", spaced.lower()))


def is_bookkeeping(name: str) -> bool:
    """Tell whether a program writes the array of this name for its own use."""
    return bool(_BOOKKEEPING.search(_words(name)))


def tag_arrays(
    name: str, blocks: Sequence[Elements], values: np.ndarray, warnings: list[str]
) -> list[TagArray]:
    """Split an array over its blocks. Return nothing unless it has one whole number per element."""
    if values.dtype.kind not in "biuf" or values.size != len(values):
        return []
    values = values.ravel()
    if values.dtype.kind == "f" and not (np.isfinite(values).all() and np.all(values % 1 == 0)):
        return []
    if len(np.unique(values)) > MAX_GROUPS:
        warnings.append(f"has more than {MAX_GROUPS} values in {name!r}; they are not read as tags")
        return []
    ends = np.cumsum([len(block.nodes) for block in blocks])
    parts = zip(blocks, np.split(values, ends[:-1]), strict=True)
    return [TagArray(name, block, part) for block, part in parts if len(part)]


def required(arrays: list[TagArray], tag_file: Path) -> list[TagArray]:
    """Return the arrays of a file that the user gave for its tags, and raise if it has none."""
    if not arrays:
        raise RbocpError(
            f"{tag_file} has no tags: it holds no integer array with one value per cell or facet"
        )
    return arrays


def add_groups(contents: Contents, arrays: list[TagArray], *, share_numbers: bool = False) -> None:
    """Add a group for each value of each array.

    Where a dimension has several arrays, a group is named "array:value", and the plain numbers go to the
    arrays that look most like tags. With `share_numbers`, the others get the numbers that are left.
    """
    for dim in range(4):
        _add_dimension(contents, dim, [array for array in arrays if array.elements.dim == dim], share_numbers)


def _add_dimension(contents: Contents, dim: int, arrays: list[TagArray], share_numbers: bool) -> None:
    """Add the groups of the arrays on elements of dimension `dim`, by the rules of `add_groups`."""
    # Arrays of one name in several files are one array, unless some hold integers and others do not.
    integer_names = {array.name for array in arrays if array.values.dtype.kind != "f"}
    likeness = {}
    # These are the elements that have a value, by that value and by the name of the array.
    groups: dict[int, dict[str, list[Elements]]] = defaultdict(lambda: defaultdict(list))
    for array in arrays:
        is_namesake = array.values.dtype.kind == "f" and array.name in integer_names
        name = f"{array.name} (float)" if is_namesake else array.name
        for value in np.unique(array.values):
            if value != 0 or name != "gmsh:physical":
                likeness[name] = array.likeness
                groups[int(value)][name].append(array.elements.where(array.values == value))

    taken = {label.number for label, elements in contents.tagged if elements.dim == dim}
    for number, by_array in groups.items():
        best = max(likeness[name] for name in (by_array if share_numbers else likeness))
        owners = [name for name in by_array if likeness[name] == best]
        # A number that equally likely arrays give to different elements would be ambiguous.
        if number in taken or not all(
            np.array_equal(_distinct(by_array[owners[0]]), _distinct(by_array[name])) for name in owners[1:]
        ):
            owners = []
        for name, parts in by_array.items():
            is_plain = name in owners and len(likeness) == 1
            label = Label(None if is_plain else f"{name}:{number}", number if name in owners else None)
            contents.tagged += [(label, elements) for elements in parts]


def _distinct(parts: list[Elements]) -> np.ndarray:
    """Return the corners of the elements in a form that depends on neither their order nor repetitions."""
    width = max(part.corners.shape[1] for part in parts)
    rows = [np.pad(part.corners, [(0, 0), (0, width - part.corners.shape[1])], "maximum") for part in parts]
    return np.unique(np.sort(np.vstack(rows), axis=1), axis=0)

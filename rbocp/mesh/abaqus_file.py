"""Abaqus and CalculiX input files, with their element sets, node sets and surfaces.

meshio's reader knows no elements for heat transfer, no surfaces and no assemblies, and it keeps only the last
block of nodes and the last part of a set.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from rbocp.control.rows import find_numbers, multiplicities
from rbocp.errors import RbocpError
from rbocp.mesh.abaqus_cards import Card, read_cards
from rbocp.mesh.abaqus_elements import FACES, ElementType, element_type, ends_first
from rbocp.mesh.contents import Contents, Elements, Label
from rbocp.mesh.shapes import Shape

# Every instance numbers its nodes and elements anew. A key is such a number plus the instance's offset.
_NUMBERS_PER_INSTANCE = 2**40
_GENERATORS = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT"}


@dataclass
class _Set:
    """The keys of nodes or elements, in `parts`. A surface has them `by_side`, such as "S1" or "NODE"."""

    name: str
    parts: list[np.ndarray] = field(default_factory=list)
    by_side: dict[str, list[np.ndarray]] = field(default_factory=lambda: defaultdict(list))

    def keys(self) -> np.ndarray:
        """Return the keys of all parts as one array."""
        return np.concatenate([np.empty(0, dtype=np.int64), *self.parts])


@dataclass
class _Scope:
    """An instance of a part, or the model itself. Its sets are found by their keyword and upper-case name."""

    name: str
    offset: int
    rotation: np.ndarray = field(default_factory=lambda: np.eye(3))
    shift: np.ndarray = field(default_factory=lambda: np.zeros(3))
    sets: dict[tuple[str, str], _Set] = field(default_factory=dict)

    def set(self, keyword: str, name: str) -> _Set:
        """Return the set of this keyword and name, which is made if it is new."""
        return self.sets.setdefault((keyword, name.upper()), _Set(name))


def read_abaqus(path: Path) -> Contents:
    """Read the mesh of an input file, with every instance in its place."""
    cards = read_cards(path, [])
    model = _Model()
    # The cards of a part are kept aside, and are read once for each of its instances.
    parts: dict[str, list[Card]] = {}
    part = None
    for card in cards:
        if card.keyword == "PART":
            part = parts.setdefault(card.required("NAME").upper(), [])
        elif card.keyword == "ENDPART":
            part = None
        elif part is not None:
            part.append(card)
        else:
            model.read(card)
            if card.keyword == "INSTANCE":
                name = card.required("PART")
                if name.upper() not in parts:
                    raise RbocpError(f"{card.place} places the part {name}, which the file does not define")
                model.read(*parts[name.upper()])
    keywords = [card.keyword for card in cards]
    for opening in ("PART", "ASSEMBLY", "INSTANCE"):
        if keywords.count(opening) > keywords.count(f"END{opening}"):
            raise RbocpError(f"{path} is truncated: it ends before *End {opening.title()}")
    # Without an assembly, each part stands for itself.
    if "INSTANCE" not in keywords:
        for name, its_cards in parts.items():
            model.read(Card("INSTANCE", {"NAME": name}, str(path)), *its_cards)
    if not model.points or not model.blocks:
        raise RbocpError(f"{path} has no *NODE or no *ELEMENT: it is truncated, or is no Abaqus mesh")
    return _Resolver(model, path).contents()


def _reals(fields: list[str], count: int) -> list[float]:
    """Convert numbers as Fortran writes them. Those that are left out are zero."""
    numbers = [float(text.upper().replace("D", "E") or 0) for text in fields[:count]]
    return numbers + [0.0] * (count - len(numbers))


def _unit(vector: np.ndarray) -> np.ndarray:
    """Return the vector of length 1 in the same direction."""
    return vector / np.linalg.norm(vector)


class _Model:
    """Collects nodes, elements and sets under their keys."""

    def __init__(self) -> None:
        self.root = _Scope("", 0)
        self._enter(self.root)
        self.instances: dict[str, _Scope] = {}
        self.node_keys: list[np.ndarray] = []
        self.points: list[np.ndarray] = []
        # The rows of a block hold an element's key and those of its nodes.
        self.blocks: list[tuple[ElementType, np.ndarray]] = []

    def read(self, *cards: Card) -> None:
        """Take in the cards that describe the mesh, and pass over the others."""
        readers = {
            "INSTANCE": self._instance,
            "ENDINSTANCE": lambda card: self._enter(self.root),
            "SYSTEM": self._system,
            "NODE": self._nodes,
            "ELEMENT": self._elements,
            "NSET": self._set,
            "ELSET": self._set,
            "SURFACE": self._surface,
        }
        for card in cards:
            is_polar = card.keyword == "NODE" and card.options.get("SYSTEM", "R").upper() in ("C", "S")
            if card.keyword in _GENERATORS or is_polar:
                raise RbocpError(
                    f"{card.place}: rbocp does not compute nodes or elements as this *{card.keyword} does; "
                    "import the file in Abaqus/CAE and write it again, which lists them all"
                )
            try:
                if card.keyword in readers:
                    readers[card.keyword](card)
            except (ValueError, IndexError, OverflowError) as error:
                raise RbocpError(
                    f"{card.place}: *{card.keyword} is truncated or damaged ({str(error)[:200]}); "
                    "its data are numbers or names, separated by commas"
                ) from error

    def _instance(self, card: Card) -> None:
        """Begin an instance, with the motion that puts its part in place."""
        name = card.required("NAME")
        scope = _Scope(name, (len(self.instances) + 1) * _NUMBERS_PER_INSTANCE)
        # An instance is first moved, and then turned about the axis through two points.
        for row in card.rows():
            if len(row) <= 3:
                scope.shift = np.array(_reals(row, 3))
                continue
            numbers = np.array(_reals(row, 7))
            start = numbers[:3]
            axis = _unit(numbers[3:6] - start)
            scope.rotation = Rotation.from_rotvec(numbers[6] * axis, degrees=True).as_matrix()
            scope.shift = start + scope.rotation @ (scope.shift - start)
        self.instances[name.upper()] = scope
        self._enter(scope)

    def _enter(self, scope: _Scope) -> None:
        """Let the cards that follow belong to `scope`, in the global system of coordinates."""
        self.scope = scope
        self.origin = np.zeros(3)
        self.axes = np.eye(3)

    def _system(self, card: Card) -> None:
        """Set the system of the nodes that follow: its origin, a point on its x axis, one in its xy plane."""
        rows = [*card.rows(), [], []]
        self.origin, on_axis = np.reshape(_reals(rows[0], 6), (2, 3))
        self.axes = np.eye(3)
        if len(rows[0]) > 3:
            x = on_axis - self.origin
            z = _unit(np.cross(x, _reals(rows[1], 3) - self.origin)) if rows[1] else self.axes[2]
            y = _unit(np.cross(z, x))
            self.axes = np.array([np.cross(y, z), y, z])

    def _nodes(self, card: Card) -> None:
        """Read a block of nodes, and move them from their system to the place of their instance."""
        rows = list(card.rows())
        keys = self.scope.offset + np.array([int(row[0]) for row in rows], dtype=np.int64)
        points = self.origin + np.reshape([_reals(row[1:], 3) for row in rows], (-1, 3)) @ self.axes
        self.node_keys.append(keys)
        self.points.append(points @ self.scope.rotation.T + self.scope.shift)
        if card.options.get("NSET"):
            self.scope.set("NSET", card.options["NSET"]).parts.append(keys)

    def _elements(self, card: Card) -> None:
        """Read a block of elements. The nodes of one may go on over several lines."""
        shape = element_type(card)
        # The set exists even if it stays empty, since other sets may refer to it.
        members = self.scope.set("ELSET", card.options["ELSET"]) if card.options.get("ELSET") else _Set("")
        if shape is None or not card.lines:
            return
        records: list[list[str]] = []
        for row in card.rows():
            if records and len(records[-1]) <= shape.node_count:
                records[-1] += row
            else:
                records.append(row)
        if len({len(record) for record in records}) > 1 or len(records[0]) <= shape.node_count:
            raise ValueError(f"each element has its number and {shape.node_count} nodes")
        keys = self.scope.offset + np.array(records, dtype=np.int64)
        self.blocks.append((shape, keys))
        members.parts.append(keys[:, 0])

    def _set(self, card: Card) -> None:
        """Read a set of nodes or elements, or a further part of one."""
        instance = card.options.get("INSTANCE")
        scope = self.instances.get(instance.upper()) if instance else self.scope
        if scope is None:
            raise RbocpError(f"{card.place}: the file defines no instance {instance}")
        name = card.required(card.keyword)
        # `meshio convert` writes the boundaries of Gmsh's entities as if they were elements.
        if name == "gmsh:bounding_entities":
            return
        if card.keyword == "NSET" and card.options.get("ELSET"):
            elements = self._members(card, scope, "ELSET", [card.options["ELSET"]])
            parts = [keys[np.isin(keys[:, 0], elements), 1:].ravel() for _, keys in self.blocks]
        elif "GENERATE" in card.options:
            ranges = [[*map(int, row), 1] for row in card.rows()]
            parts = [scope.offset + np.arange(row[0], row[1] + 1, row[2] or 1) for row in ranges]
        else:
            parts = [self._members(card, scope, card.keyword, [text for row in card.rows() for text in row])]
        self.scope.set(card.keyword, name).parts += parts

    def _surface(self, card: Card) -> None:
        """Read a surface, which lists nodes, or elements with one of their sides."""
        kind = card.options.get("TYPE", "ELEMENT").upper()
        # Analytical surfaces are no part of the mesh.
        if kind not in ("ELEMENT", "NODE") or {"COMBINE", "CROP"} & set(card.options):
            return
        surface = self.scope.set("SURFACE", card.required("NAME"))
        for row in card.rows():
            keys = self._members(card, self.scope, "NSET" if kind == "NODE" else "ELSET", row[:1])
            surface.by_side["NODE" if kind == "NODE" else "".join(row[1:2]).upper()].append(keys)

    def _members(self, card: Card, scope: _Scope, keyword: str, entries: list[str]) -> np.ndarray:
        """Return the keys that numbers and names of sets stand for. Either may follow "instance."."""
        numbers = []
        parts = []
        for entry in filter(None, entries):
            instance, _, rest = entry.upper().replace('"', "").partition(".")
            is_qualified = bool(rest) and instance in self.instances
            owner = self.instances[instance] if is_qualified else scope
            name = rest if is_qualified else entry.upper()
            if name.isdecimal():
                numbers.append(owner.offset + int(name))
            elif (keyword, name) in owner.sets:
                parts += owner.sets[keyword, name].parts
            else:
                raise RbocpError(f"{card.place} uses {entry!r}, which is no number and no earlier *{keyword}")
        return np.concatenate([*parts, np.array(numbers, dtype=np.int64)])


class _Resolver:
    """Turns the keys of a model into indices, and its sets into groups."""

    def __init__(self, model: _Model, path: Path) -> None:
        self.model = model
        # A node that is defined again takes its last position.
        self.node_keys, last = np.unique(np.concatenate(model.node_keys)[::-1], return_index=True)
        self.points = np.vstack(model.points)[::-1][last]
        by_type = defaultdict(list)
        for shape, keys in model.blocks:
            by_type[shape, keys.shape[1]].append(keys)
        # Each block of elements comes with their keys.
        self.blocks: list[tuple[np.ndarray, Elements]] = []
        for (shape, _), parts in by_type.items():
            keys = np.vstack(parts)
            nodes = find_numbers(self.node_keys, keys[:, 1:])
            if nodes.min() < 0:
                missing = keys[:, 1:][nodes < 0][0] % _NUMBERS_PER_INSTANCE
                raise RbocpError(f"{path} is damaged: an element uses the node {missing}, which it lacks")
            if shape.dim == 1 and nodes.shape[1] == 3:
                nodes = ends_first(nodes, self.points)
            self.blocks.append((keys[:, 0], Elements(shape.kind, shape.dim, nodes)))
        self.dim = max(block.dim for _, block in self.blocks)

    def contents(self) -> Contents:
        """Return the mesh with its groups.

        A set of an instance is called "instance.set", and also "set" unless the model has one of that name.
        """
        contents = Contents(self.points, [block for _, block in self.blocks])
        root = self.model.root
        for scope in (root, *self.model.instances.values()):
            for (keyword, key), members in scope.sets.items():
                # Abaqus/CAE makes such sets only to define a surface.
                if keyword == "ELSET" and re.fullmatch(r"_.*_(S\d|E\d|SPOS|SNEG)(_\d+)?", key):
                    continue
                names = [] if scope is root else [f"{scope.name}.{members.name}"]
                if scope is root or (keyword, key) not in root.sets:
                    names.append(members.name)
                for elements in self._elements(keyword, members):
                    contents.tagged += [(Label(name, ignores_case=True), elements) for name in names]
        return contents

    def _elements(self, keyword: str, members: _Set) -> Iterator[Elements]:
        """Yield the members of a set that was defined by `keyword`."""
        if keyword == "NSET":
            yield self._nodes(members.keys())
        elif keyword == "ELSET":
            yield from self._select(members.keys())
        else:
            for side, parts in members.by_side.items():
                yield from self._surface(members.name, side, np.concatenate(parts))

    def _nodes(self, keys: np.ndarray) -> Elements:
        """Return the nodes that have these keys. As in Abaqus, a set may list numbers that nothing has."""
        return Elements.vertices(np.flatnonzero(np.isin(self.node_keys, keys)))

    def _select(self, keys: np.ndarray) -> list[Elements]:
        """Return the elements that have these keys, by type."""
        chosen = [block.where(np.isin(its_keys, keys)) for its_keys, block in self.blocks]
        return [elements for elements in chosen if len(elements.nodes)]

    def _surface(self, name: str, side: str, keys: np.ndarray) -> Iterator[Elements]:
        """Yield one side of the elements with these keys. No side means their faces on the boundary."""
        if side == "NODE":
            yield self._nodes(keys)
            return
        for elements in self._select(keys):
            face = re.fullmatch(r"(?:S|E|END)([1-9])", side)
            shape = elements.shape
            if shape is None or side in ("SPOS", "SNEG"):
                yield elements
            elif not side:
                yield self._free_faces(elements, shape) if elements.dim == self.dim else elements
            elif face and int(face[1]) <= len(FACES[shape.kind]):
                corners = FACES[shape.kind][int(face[1]) - 1]
                yield Elements.of_shape(shape.face_shape(shape.dim - 1), elements.nodes[:, corners])
            else:
                raise RbocpError(
                    f"the surface {name} uses the face {side}, but a {shape.kind} has only "
                    f"S1 to S{len(FACES[shape.kind])}"
                )

    def _free_faces(self, elements: Elements, shape: Shape) -> Elements:
        """Return the faces of these elements, which have this shape, on the boundary of the whole mesh."""
        blocks = [elements, *(block for _, block in self.blocks if block.shape == shape)]
        rows = shape.faces(np.vstack([block.corners for block in blocks]), shape.dim - 1)
        own = len(elements.nodes) * len(FACES[shape.kind])
        # A free face is listed once among the elements' own and once among those of the mesh.
        is_free = multiplicities(rows)[:own] == 2
        return Elements.of_shape(shape.face_shape(shape.dim - 1), rows[:own][is_free])

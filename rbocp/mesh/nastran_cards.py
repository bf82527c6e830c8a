"""Nastran's cards of quadrilaterals and hexahedra, written again in the one layout that meshio reads well.

meshio passes over elements in large fields, takes the angle and the thicknesses of a shell for nodes, and
misses a continuation line that has no mark.
"""

import re

# The fields that follow the keyword are the numbers of the element and its property, and this many nodes.
_NODE_COUNTS = {"CQUAD4": 4, "CQUADR": 4, "CQUAD8": 8, "CHEXA": 20}
# A card goes on in the lines that start with a mark, a comma or a blank field. Comments may lie between.
_CARD = re.compile(
    rf"^({'|'.join(_NODE_COUNTS)})\b.*\n(?:(?:[+*,$\t].*| {{8}}.*| *)\n)*", re.MULTILINE | re.IGNORECASE
)


def with_plain_boxes(text: str) -> str:
    """Return a Nastran file with each quadrilateral and hexahedron on one line of free fields."""
    return _CARD.sub(_plain_card, text)


def _plain_card(card: re.Match[str]) -> str:
    """Return the line that has the keyword, the numbers and the nodes of one element."""
    keyword = card[1].upper()
    lines = [line.partition("$")[0].rstrip() for line in card[0].splitlines()]
    fields = [field.strip() for line in lines if line for field in _data_fields(line)]
    nodes = [field for field in fields[2 : 2 + _NODE_COUNTS[keyword]] if field]
    # Each node on an edge may be left out. The corners alone stand for such an element.
    if len(nodes) < _NODE_COUNTS[keyword]:
        nodes = nodes[: 8 if keyword == "CHEXA" else 4]
    return ",".join([keyword, *fields[:2], *nodes]) + "\n"


def _data_fields(line: str) -> list[str]:
    """Return the fields of a line between its keyword or mark and its mark at the end."""
    width = 16 if "*" in line.partition(",")[0][:8] else 8
    if "," in line:
        fields = [field for field in line.split(",")[1:] if not field.strip().startswith(("+", "*"))]
        return fields + [""] * (64 // width - len(fields))
    line = line.expandtabs(8)
    return [line[start : start + width] for start in range(8, 72, width)]

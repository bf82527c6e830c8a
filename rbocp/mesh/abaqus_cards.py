"""The syntax of an Abaqus input file: keywords with their options and lines of data."""

import re
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from rbocp.errors import RbocpError
from rbocp.mesh.text import open_text


@dataclass
class Card:
    """A keyword and the names of its options in upper case without spaces, and its lines as they are.

    `place` is the file and the line, for messages.
    """

    keyword: str
    options: dict[str, str]
    place: str
    lines: list[str] = field(default_factory=list)

    def rows(self) -> Iterator[list[str]]:
        """Yield the fields of each line. A comma at the end of a line starts no field."""
        for line in self.lines:
            yield [entry.strip().strip('"') for entry in line.rstrip(", \t").split(",")]

    def required(self, option: str) -> str:
        """Return the value of an option that the keyword cannot do without."""
        if not self.options.get(option):
            raise RbocpError(f"{self.place}: *{self.keyword} needs the option {option}=")
        return self.options[option]


def read_cards(path: Path, cards: list[Card], including: Sequence[Path] = ()) -> list[Card]:
    """Append the keywords of a file, and of those that it includes, to `cards`, and return that list.

    `including` are the files that include this one, the main file first.
    """
    open_files = [*including, path.resolve()]
    with open_text(path) as text:
        lines = deque(map(str.strip, text))
    line_count = len(lines)
    while lines:
        line = lines.popleft()
        if not line or line.startswith("**"):
            continue
        if not line.startswith("*"):
            if cards:
                cards[-1].lines.append(line)
            continue
        place = f"{path}, line {line_count - len(lines)}"
        # Options continue after a comma at the end of a line, but some programs put one before the data.
        while line.endswith(",") and lines and _continues(lines[0]):
            line += lines.popleft()
        card = _card(line, place)
        if card.keyword != "INCLUDE":
            cards.append(card)
        if "INPUT" in card.options and card.keyword in ("INCLUDE", "NODE", "ELEMENT"):
            read_cards(_included(card, path, open_files), cards, open_files)
    return cards


def _continues(line: str) -> bool:
    """Tell whether a line holds further options of the keyword before it, rather than data."""
    return not line.startswith("*") and ("=" in line or line.upper().startswith(("GENERATE", "INTERNAL")))


def _card(line: str, place: str) -> Card:
    """Return the card of a keyword's line, as yet without data. A comma in quotes separates nothing."""
    keyword, *settings = re.findall(r'(?:"[^"]*"|[^,])+', line)
    pairs = (setting.partition("=") for setting in settings)
    options = {"".join(option.upper().split()): value.strip().strip('"') for option, _, value in pairs}
    return Card("".join(keyword[1:].upper().split()), options, place)


def _included(card: Card, path: Path, open_files: list[Path]) -> Path:
    """Return the file that a card includes, which lies beside the main file or beside `path`."""
    name = card.required("INPUT").replace("\\", "/")
    candidates = [open_files[0].parent / name, path.parent / name]
    file = next((candidate for candidate in candidates if candidate.is_file()), None)
    if file is None:
        raise RbocpError(f"{card.place} includes {candidates[0]}, which is missing; copy the two together")
    if file.resolve() in open_files:
        raise RbocpError(f"{card.place} includes {file}, which includes itself; remove that line")
    return file

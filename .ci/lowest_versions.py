"""Print the lowest versions that pyproject.toml declares.

python lowest_versions.py python      the version of Python
python lowest_versions.py packages    the base dependencies, as constraints for pip
"""

import re
import sys
import tomllib
from pathlib import Path


def lowest(requirement: str) -> str:
    """Return the version after `>=`. A requirement without one has no lowest version to test."""
    found = re.search(r">=\s*([\w.]+)", requirement.partition(";")[0])
    if found is None:
        sys.exit(f"pyproject.toml gives no lowest version in {requirement!r}; add one with >=")
    return found[1]


def constraint(requirement: str) -> str:
    """Pin a requirement to its lowest version. To pip, `numpy==2` means exactly 2.0.0."""
    name = re.split(r"[^\w.-]", requirement)[0]
    return f"{name}=={lowest(requirement)}"


if __name__ == "__main__":
    pyproject = Path(__file__).parents[1] / "pyproject.toml"
    project = tomllib.loads(pyproject.read_text(encoding="utf-8"))["project"]
    match sys.argv[1:]:
        case ["python"]:
            print(lowest(project["requires-python"]))
        case ["packages"]:
            print("\n".join(map(constraint, project["dependencies"])))
        case _:
            sys.exit(__doc__)

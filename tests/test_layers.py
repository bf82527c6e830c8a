"""The package's structure: which module may import which, and that the tests mirror it."""

import ast
import graphlib
import subprocess
import sys

import pytest
from places import ROOT

PACKAGE = ROOT / "rbocp"
# Each imports only those before it. Modules beside them, such as `errors`, import none of them.
LAYERS = [
    *("parameters", "pointwise", "control", "discrete", "reduced", "certificates", "model"),
    *("mesh", "forms", "full", "offline", "plotting", "cli"),
]
# A saved model works without these, so the layers up to "model" never load them.
HEAVY = {"dolfinx", "ufl", "basix", "petsc4py", "slepc4py", "mpi4py", "pyvista", "vtkmodules", "matplotlib"}
ENTRY_POINTS = {"rbocp", "rbocp.__main__"}


def imports(node, for_types=True):
    """What a module imports, also inside functions and, if asked, for its annotations alone."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        assert node.level == 0, "imports are absolute"
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    elif for_types or not (isinstance(node, ast.If) and getattr(node.test, "id", "") == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imports(child, for_types)


def sources(package):
    """The syntax tree of each module, by its dotted name."""
    paths = {
        ".".join(path.relative_to(package.parent).with_suffix("").parts): path
        for path in package.rglob("*.py")
    }
    return {name.removesuffix(".__init__"): ast.parse(path.read_text()) for name, path in paths.items()}


def faults(package):
    """Everything that is wrong with the structure of the package in this folder."""
    trees = sources(package)
    folders = {path.relative_to(package).parts[0] for path in package.glob("*/**/*.py")}
    found = [f"the folder {folder} is not among the layers" for folder in sorted(folders - set(LAYERS))]

    def rank(module):
        folder = [*module.split("."), ""][1]
        return LAYERS.index(folder) if folder in LAYERS else -1

    graph = {}
    for module, tree in trees.items():
        if module in ENTRY_POINTS:
            continue
        names = {name if name in trees else name.rpartition(".")[0] for name in imports(tree)}
        graph[module] = (names & trees.keys()) - ENTRY_POINTS
        found += [f"{module} imports {name}" for name in sorted(graph[module]) if rank(name) > rank(module)]
        if 0 <= rank(module) <= LAYERS.index("model"):
            loaded = {name.partition(".")[0] for name in imports(tree, for_types=False)}
            found += [f"{module} loads {name}" for name in sorted(loaded & HEAVY)]
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        found.append(f"a cycle: {' '.join(sorted(set(error.args[1])))}")
    return found


def test_the_layers_hold():
    assert faults(PACKAGE) == []


@pytest.mark.parametrize(
    ("files", "fault"),
    [
        ({"extras/a.py": ""}, "the folder extras is not among the layers"),
        (
            {"control/a.py": "from rbocp.model.b import c", "model/b.py": ""},
            "rbocp.control.a imports rbocp.model.b",
        ),
        ({"errors.py": "import rbocp.model.b", "model/b.py": ""}, "rbocp.errors imports rbocp.model.b"),
        ({"model/a.py": "def f():\n import petsc4py"}, "rbocp.model.a loads petsc4py"),
        (
            {
                "cli/a.py": "from rbocp.cli import b",
                "cli/b.py": "if TYPE_CHECKING:\n from rbocp.cli.a import A",
            },
            "a cycle: rbocp.cli.a rbocp.cli.b",
        ),
    ],
)
def test_each_kind_of_fault_is_found(files, fault, tmp_path):
    for name, code in files.items():
        path = tmp_path / "rbocp" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(code)
    assert faults(tmp_path / "rbocp") == [fault]


def test_every_layer_is_installed_and_has_its_tests():
    for layer in LAYERS:
        assert f'"rbocp.{layer}"' in (ROOT / "pyproject.toml").read_text()
        assert list((ROOT / "tests" / layer).glob("test_*.py")), layer


def test_only_the_control_layer_and_its_builders_know_the_kinds():
    """Files, exports and pictures see a control through `rbocp.control.channel` alone."""
    kinds = ("rbocp.control.field", "rbocp.control.actuators", "rbocp.control.tree")
    for module, tree in sources(PACKAGE).items():
        if not module.startswith(("rbocp.control", "rbocp.forms")):
            assert not [name for name in imports(tree) if name.startswith(kinds)], module


def test_nothing_branches_on_the_name_of_a_bound_or_of_a_kind():
    names = {"paper", "residual", "tight", "sketch", "field", "actuators"}
    for module, tree in sources(PACKAGE).items():
        comparisons = [node for node in ast.walk(tree) if isinstance(node, ast.Compare)]
        constants = {
            node.value for test in comparisons for node in ast.walk(test) if isinstance(node, ast.Constant)
        }
        assert not constants & names, module


def test_bundled_problems_use_the_public_interface_alone():
    for path in (ROOT / "problems").glob("[!_]*.py"):
        tree = ast.parse(path.read_text())
        assert not [name for name in imports(tree) if name.startswith("rbocp.")], path
        private = [
            node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute) and node.attr[0] == "_"
        ]
        assert not private, path


def test_importing_loads_nothing_heavy():
    code = "import sys, rbocp; assert 'numpy' not in sys.modules; rbocp.load; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not HEAVY & set(loaded.split())


def test_hdf5_files_open_after_petsc_is_loaded(tmp_path):
    code = "import mpi4py.MPI, dolfinx.fem.petsc, rbocp.mesh, h5py; h5py.File('a.h5', 'w')['x'] = [1, 2]"
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    assert (tmp_path / "a.h5").stat().st_size > 0

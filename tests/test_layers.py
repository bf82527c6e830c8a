import ast
import subprocess
import sys
from pathlib import Path

import rbocp

LAYERS = "parameters control discrete reduced certificates model mesh forms full offline plotting cli".split()
HEAVY = {"dolfinx", "ufl", "basix", "petsc4py", "slepc4py", "mpi4py", "pyvista", "vtkmodules", "matplotlib"}
ROOT = Path(rbocp.__file__).parent


def imports(node):
    """What a module imports when it runs."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    elif not (isinstance(node, ast.If) and getattr(node.test, "id", "") == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imports(child)


def test_a_layer_imports_only_those_above_it():
    for index, layer in enumerate(LAYERS):
        for path in (ROOT / layer).glob("*.py"):
            for name in imports(ast.parse(path.read_text())):
                first, second, *_ = [*name.split("."), ""]
                assert first != "rbocp" or second not in LAYERS[index + 1 :], f"{path} imports {name}"
                assert index > LAYERS.index("reduced") or first not in HEAVY, f"{path} imports {name}"


def test_bundled_problems_use_the_public_interface_alone():
    for path in (ROOT.parent / "problems").glob("[!_]*.py"):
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

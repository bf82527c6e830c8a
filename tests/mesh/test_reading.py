"""Mesh files, made here by Gmsh, meshio and DOLFINx. These tests also run on three ranks."""

import random
from importlib.resources import files
from pathlib import Path

from mpi4py import MPI

import dolfinx
import gmsh
import meshio
import numpy as np
import pytest
from test_domain import size

from rbocp import RbocpError, read_mesh
from rbocp.parallel import on_root

WORLD = MPI.COMM_WORLD
FORMATS = [(2.2, 0), (2.2, 1), (4.1, 0), (4.1, 1)]
SQUARE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]], dtype=float)
HALVES = [("triangle", [[0, 1, 2], [0, 2, 3]])]
serial = pytest.mark.skipif(WORLD.size > 1, reason="needs one rank only")

# Two unit squares. Groups overlap, some have no name, "left" is in two dimensions, and point 7 is in no cell.
BLOCKS = """
Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {2, 0, 0}; Point(4) = {2, 1, 0};
Point(5) = {1, 1, 0}; Point(6) = {0, 1, 0}; Point(7) = {5, 5, 5}; Mesh.MeshSizeMin = 0.5;
For i In {1:6}
  Line(i) = {i, i % 6 + 1};
EndFor
Line(7) = {2, 5}; Curve Loop(1) = {1, 7, 5, 6}; Curve Loop(2) = {2, 3, 4, -7};
Plane Surface(1) = {1}; Plane Surface(2) = {2};
Physical Point(9) = {7}; Physical Curve("left", 1) = {6}; Physical Curve(5) = {-6, 1, 2};
Physical Curve("cut", 6) = {7};
"""
SURFACES = 'Physical Surface("left", 1) = {1}; Physical Surface(2) = {2}; Physical Surface(3) = {1, 2};\n'


@pytest.fixture
def folder(tmp_path):
    return WORLD.bcast(tmp_path)


def from_gmsh(folder, script, version=4.1, binary=0, gaps=False):
    def write():
        (folder / "m.geo").write_text(script + "\n")
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        try:
            gmsh.option.setNumber("General.Terminal", 0)
            gmsh.open(str(folder / "m.geo"))
            gmsh.model.mesh.generate(3)
            if gaps:
                numbers = gmsh.model.mesh.getNodes()[0]
                gmsh.model.mesh.renumberNodes(numbers, 1000 - 3 * numbers)
            gmsh.option.setNumber("Mesh.MshFileVersion", version)
            gmsh.option.setNumber("Mesh.Binary", binary)
            gmsh.write(str(folder / "m.msh"))
        finally:
            gmsh.finalize()

    on_root(WORLD, write)
    return folder / "m.msh"


def from_meshio(path, points, cells, tags=None, **options):
    data = {} if tags is None else {"name_to_read": [np.array(part) for part in tags]}
    on_root(WORLD, lambda: meshio.Mesh(points, cells, cell_data=data).write(path, **options))
    return path


def check_blocks(domain):
    assert domain.mesh.geometry.dim == 2
    assert [size(domain.dx(*tags)) for tags in (["left"], [1], [2], [3], [3, 1])] == pytest.approx(
        [1, 1, 1, 2, 2]
    )
    assert [size(domain.ds("left")), size(domain.ds(5, "left")), size(domain.dS("cut"))] == pytest.approx(
        [1, 3, 1]
    )


@pytest.mark.parametrize(("version", "binary"), FORMATS)
def test_overlapping_groups_in_every_gmsh_format(folder, version, binary):
    domain = read_mesh(from_gmsh(folder, BLOCKS + SURFACES, version, binary, gaps=True))
    check_blocks(domain)
    with pytest.raises(RbocpError, match=r"no cell tag 'lfet' in m.msh; it has left \(1\), 2, 3$"):
        domain.dx("lfet")


def test_save_all(folder):
    check_blocks(read_mesh(from_gmsh(folder, BLOCKS + SURFACES + "Mesh.SaveAll = 1;")))


@serial
def test_warnings(folder):
    with pytest.warns(UserWarning, match="corner vertices"):
        check_blocks(read_mesh(from_gmsh(folder, BLOCKS + SURFACES + "Mesh.ElementOrder = 2;")))
    with pytest.warns(UserWarning, match="Mesh.SaveAll"):
        read_mesh(from_gmsh(folder, BLOCKS + SURFACES + "Mesh.SaveAll = 1;", 2.2))
    with pytest.warns(UserWarning, match="group 5 that are no cell or facet"):
        assert size(
            read_mesh(from_gmsh(folder, BLOCKS + "Physical Surface(1) = {1};")).ds(5)
        ) == pytest.approx(2)
    with pytest.warns(UserWarning, match="2 vertices that lie on others"):
        read_mesh(
            from_meshio(folder / "m.xdmf", SQUARE[[0, 1, 2, 0, 2, 3]], [("triangle", [[0, 1, 2], [3, 4, 5]])])
        )


@serial
def test_text_as_windows_saves_it(folder):
    path = from_gmsh(folder, BLOCKS + SURFACES)
    text = path.read_text().replace("\n", " \r\n\r\n")
    for encoding in ("utf-8-sig", "utf-16"):
        path.write_bytes(text.encode(encoding))
        check_blocks(read_mesh(path))


@pytest.mark.parametrize("axes", [[0, 1, 2], [0, 2, 1], [2, 0, 1]])
def test_planes_and_fewer_cells_than_ranks(folder, axes):
    points = (SQUARE * [1, 3, 0] + [0, 0, 7])[:, axes]
    domain = read_mesh(from_meshio(folder / "m.xdmf", points, HALVES, [[4, 5]]))
    assert size(domain.dx(4)) == pytest.approx(1.5)
    assert np.all(domain.mesh.geometry.x.max(axis=0, initial=0) <= [1, 3, 0])


def test_intervals(folder):
    script = """Point(1) = {0, 1, 0, 0.3}; Point(2) = {0, 3, 0, 0.3}; Line(1) = {1, 2};
    Physical Curve("rod") = {1}; Physical Point("end") = {2};"""
    rod = read_mesh(from_gmsh(folder, script))
    assert rod.mesh.geometry.dim == 1
    assert [size(rod.dx("rod")), size(rod.ds("end"))] == pytest.approx([2, 1])


def test_the_bundled_heat_sink():
    sink = read_mesh(files("rbocp.problems") / "heat_sink.msh")
    measures = sink.dx("base"), sink.dx("fins"), sink.ds("chip"), sink.ds("cooled")
    assert [size(measure) for measure in measures] == pytest.approx([0.15, 0.2, 0.16, 4.8])


@pytest.mark.parametrize("data_format", ["HDF", "XML", "Binary"])
def test_xdmf_from_meshio(folder, data_format):
    path = from_meshio(folder / "m.xdmf", SQUARE, HALVES, [[1, 2]], data_format=data_format)
    # The second file numbers its points differently.
    facets = from_meshio(folder / "f.xdmf", SQUARE[[3, 2, 1]], [("line", [[0, 1], [1, 2]])], [[8, 8]])
    domain = read_mesh(path, tags=facets)
    assert [size(domain.dx(2)), size(domain.ds(8))] == pytest.approx([0.5, 2])
    mixed = from_meshio(folder / "x.xdmf", SQUARE, [("line", [[0, 1]]), *HALVES], [[8], [1, 2]])
    assert size(read_mesh(mixed).ds(8)) == pytest.approx(1)


@pytest.mark.parametrize(("separate", "encoding"), [(False, "HDF5"), (True, "HDF5"), (False, "ASCII")])
def test_xdmf_from_dolfinx(folder, separate, encoding):
    def write():
        mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 3, 3)
        mesh.topology.create_connectivity(1, 2)
        kind = getattr(dolfinx.io.XDMFFile.Encoding, encoding)
        with dolfinx.io.XDMFFile(mesh.comm, folder / "m.xdmf", "w", kind) as file:
            file.write_mesh(mesh)
        target = (folder / "t.xdmf", "w") if separate else (folder / "m.xdmf", "a")
        with dolfinx.io.XDMFFile(mesh.comm, *target, kind) as file:
            for name, dim, axis, limit in [("cells", 2, 0, 0.4), ("west", 1, 0, 0.1), ("south", 1, 1, 0.1)]:
                found = dolfinx.mesh.locate_entities(mesh, dim, lambda x, a=axis, b=limit: x[a] < b)
                tags = dolfinx.mesh.meshtags(mesh, dim, found, np.ones_like(found))
                tags.name = name
                file.write_meshtags(tags, mesh.geometry)

    on_root(WORLD, write)
    domain = read_mesh(folder / "m.xdmf", tags=[folder / "t.xdmf"] * separate)
    assert [size(domain.dx(1)), size(domain.ds("west:1", "south:1"))] == pytest.approx([1 / 3, 2], rel=1e-13)


def test_refusals_reach_every_rank(folder):
    def refused(message, path, **options):
        with pytest.raises(RbocpError, match=message):
            read_mesh(path, **options)
        WORLD.barrier()

    refused("does not exist", folder / "absent.msh")
    refused("cannot read", folder)
    on_root(WORLD, (folder / "empty.msh").touch)
    refused("is empty", folder / "empty.msh")
    refused("add a Physical Surface", from_gmsh(folder, BLOCKS))
    refused("quadrilateral.*Recombine", from_gmsh(folder, BLOCKS + SURFACES + "Recombine Surface{1};"))
    refused("format 4, not", from_gmsh(folder, BLOCKS + SURFACES, 4.0))
    refused("SaveParametric", from_gmsh(folder, BLOCKS + SURFACES + "Mesh.SaveParametric = 1;"))
    refused("neither a Gmsh mesh", folder / "m.geo")
    refused("zero size", from_meshio(folder / "m.xdmf", SQUARE, [("triangle", [[0, 1, 2], [0, 3, 3]])]))
    refused("does not have", from_meshio(folder / "m.xdmf", SQUARE, [("triangle", [[0, 1, 9]])]))
    path = from_meshio(folder / "m.xdmf", SQUARE, HALVES)
    refused("do not fit", path, tags=from_meshio(folder / "f.xdmf", SQUARE, [("line", [[1, 3]])], [[1]]))
    refused("has no tags", path, tags=path)
    data = path.with_suffix(".h5")
    on_root(WORLD, lambda: data.write_bytes(data.read_bytes()[:-100]))
    refused("truncated file", path)
    on_root(WORLD, data.unlink)
    refused("m.h5, which is missing", path)
    on_root(WORLD, lambda: path.write_bytes(path.read_bytes()[:-10]))
    refused("is truncated", path)


@serial
@pytest.mark.parametrize(("version", "binary"), FORMATS)
def test_a_truncated_file_is_never_a_smaller_mesh(folder, version, binary, capfd):
    path = from_gmsh(folder, BLOCKS + SURFACES, version, binary)
    whole = path.read_bytes().rstrip()
    line_ends = [at + 1 for at, byte in enumerate(whole) if byte == ord("\n")]
    for length in [*line_ends, *random.Random(0).sample(range(20, len(whole)), 40), *range(-30, 0)]:
        path.write_bytes(whole[:length])
        with pytest.raises(RbocpError, match="truncated"):
            read_mesh(path)
    assert capfd.readouterr() == ("", "")


@serial
def test_a_wrong_count_is_never_a_smaller_mesh(folder):
    path = from_gmsh(folder, BLOCKS + SURFACES, 2.2)
    head, _, rest = path.read_text().partition("$Elements\n")
    count, _, rest = rest.partition("\n")
    path.write_text(f"{head}$Elements\n{int(count) - 1}\n{rest}")
    with pytest.raises(RbocpError, match=r"damaged.*not the one declared"):
        read_mesh(path)


@serial
@pytest.mark.slow
def test_on_three_ranks(mpirun):
    here = Path(__file__)
    options = ["-q", "-x", "-p", "no:cacheprovider", here, here.with_name("test_domain.py")]
    assert mpirun(3, "-m", "pytest", *options, timeout=120).stdout.count(" passed") == 3

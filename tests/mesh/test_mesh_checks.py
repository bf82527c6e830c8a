"""Tags beside material values, flat faces, and checks in any unit. These tests also run on three ranks."""

import numpy as np
import pytest
from test_mesh_formats import LOWER, UPPER, at, centres, exported, save
from test_reading import HALVES, SQUARE, WORLD, from_gmsh, serial

from rbocp import RbocpError, read_mesh

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def folder(tmp_path):
    return WORLD.bcast(tmp_path)


@pytest.mark.parametrize("suffix", [".xdmf", ".vtu"])
@pytest.mark.parametrize(
    ("tag_name", "tags", "name", "values"),
    [
        ("name_to_read", [1, 2], "conductivity", [2, 1]),
        ("f", [1, 2], "conductivity", [2, 1]),
        ("f", [1, 2], "steel", [50.0, 1.0]),
        ("gmsh:physical", [1, 2], "material", [2, 1]),
        ("cell_tags", [1, 2], "MaterialIDs", [2, 1]),
        ("subdomains", [1.0, 2.0], "steel", [2.0, 1.0]),
        ("material", [1.0, 2.0], "kappa", [2, 1]),
    ],
)
def test_material_values_leave_the_tags_their_numbers(folder, suffix, tag_name, tags, name, values):
    plate = read_mesh(
        save(folder / f"m{suffix}", SQUARE, HALVES, cell_data={name: [values], tag_name: [tags]})
    )
    assert centres(plate.dx(1)) == centres(plate.dx(f"{tag_name}:1")) == LOWER
    assert centres(plate.dx(2)) == centres(plate.dx(f"{name}:1")) == UPPER


def test_material_values_in_another_file_or_on_facets(folder):
    path = save(folder / "m.xdmf", SQUARE, HALVES, cell_data={"f": [[1, 2]]})
    plate = read_mesh(path, tags=save(folder / "k.xdmf", SQUARE, HALVES, cell_data={"f": [[50.0, 1.0]]}))
    assert centres(plate.dx(1)) == centres(plate.dx(50)) == LOWER

    cells = [("line", [[0, 1], [1, 2]]), *HALVES]
    data = {"group": [[1, 2], [3, 4]], "conductivity": [[1.0, 1.0], [1.0, 50.0]]}
    assert centres(read_mesh(save(folder / "x.xdmf", SQUARE, cells, cell_data=data)).ds(1)) == at((0.5, 0))
    with pytest.raises(RbocpError, match=r"no cell tag 1 .* group:3 \(3\), group:4 \(4\), conductivity:1,"):
        read_mesh(save(folder / "x.vtu", SQUARE, cells, cell_data=data)).dx(1)


def test_arrays_that_look_alike_share_a_number_only_if_they_agree(folder):
    plate = read_mesh(save(folder / "m.xdmf", SQUARE, HALVES, cell_data={"a": [[1, 2]], "b": [[1, 3]]}))
    assert centres(plate.dx(1)) == LOWER
    plate = read_mesh(save(folder / "m.xdmf", SQUARE, HALVES, cell_data={"a": [[1, 2]], "b": [[2, 1]]}))
    with pytest.raises(RbocpError, match=r"no cell tag 1 in m.xdmf; it has a:1, a:2, b:1, b:2"):
        plate.dx(1)


BOX = 'SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, s, s, s}; Mesh.MeshSizeMin = s;'


@serial
@pytest.mark.parametrize("size", [1e-4, 1e3])
@pytest.mark.parametrize(
    ("script", "version", "evidence"),
    [
        ("Physical Surface(1) = {5};", 4.1, "its model has a volume"),
        ("Delete {Volume{1};} Physical Surface(1) = {5};", 4.1, "surfaces outside the plane"),
        ("Physical Surface(1) = {6};", 2.2, "in the plane z = "),
        ("Physical Surface(1) = {1};", 2.2, "in the plane x = 0"),
        ("Physical Surface(1) = {5}; Physical Point(1) = {1:7:2};", 2.2, "4 of its nodes lie outside"),
    ],
)
def test_a_flat_face_gets_a_warning(folder, size, script, version, evidence):
    with pytest.warns(UserWarning, match=f"{evidence}.*flat face of a 3D model.*Physical Volume"):
        read_mesh(from_gmsh(folder, f"s = {size}; {BOX} {script}", version, binary=size > 1))


@serial
def test_a_flat_face_in_other_formats_and_a_straight_edge(folder):
    for suffix in (".med", ".vtk"):
        with pytest.warns(UserWarning, match="flat face"):
            read_mesh(exported(folder, f"s = 1; {BOX} Physical Surface(1) = {{6}};", suffix))
    script = 'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 1}; Physical Curve(1) = {1};'
    with pytest.warns(UserWarning, match="straight edge of a 2D model.*Physical Surface"):
        read_mesh(from_gmsh(folder, script))


@pytest.mark.parametrize(("size", "level", "version"), [(1e-5, 0, 4.1), (1, 0, 2.2), (1e-5, 7, 4.1)])
def test_a_plane_model_gets_none(folder, size, level, version):
    script = f"""SetFactory("OpenCASCADE"); s = {size}; Mesh.MeshSizeMin = s; Disk(1) = {{0, 0, {level}, s}};
    Rectangle(2) = {{2 * s, 0, {level}, s, s}}; Physical Surface(1) = {{1}};"""
    assert read_mesh(from_gmsh(folder, script, version)).mesh.geometry.dim == 2


PLACES = [(1e-9, 0), (1e-6, 1e2), (1, 0), (1, 1e7), (1e9, 0)]


@serial
@pytest.mark.parametrize(("size", "offset"), PLACES)
def test_faults_are_found_in_any_unit(folder, size, offset):
    def read(points, cells):
        return read_mesh(save(folder / "m.xdmf", points, [("triangle", cells)]))

    points = (size * SQUARE + offset)[[0, 1, 2, 0, 2, 3]]
    points[4, :2] = np.nextafter(points[4, :2], np.inf)
    with pytest.warns(UserWarning, match="2 vertices that lie on others"):
        read(points, [[0, 1, 2], [3, 4, 5]])
    with pytest.raises(RbocpError, match="1 cells of zero size"):
        read(size * np.array([[0, 0], [0.1, 0.3], [0.3, 0.9], [1, 0]]) + offset, [[0, 1, 2], [0, 2, 3]])
    with pytest.raises(RbocpError, match="coordinate plane"):
        read(size * SQUARE[:, [0, 1, 1]] * [1, 1, 0.01] + offset, HALVES[0][1])


@pytest.mark.parametrize(("size", "offset"), PLACES)
def test_tag_files_are_matched_in_any_unit(folder, size, offset):
    def read(points):
        tags = save(folder / "f.xdmf", points, [("line", [[0, 1]])], cell_data={"f": [[8]]})
        return read_mesh(save(folder / "m.xdmf", size * SQUARE + offset, HALVES), tags=tags)

    assert len(centres(read(np.nextafter(size * SQUARE[[2, 1]] + offset, np.inf)).ds(8))) == 1
    with pytest.raises(RbocpError, match="do not fit"):
        read(size * (SQUARE[[2, 1]] + [0.01, 0, 0]) + offset)


def test_graded_and_thin_meshes(folder):
    def read(points, cells, **options):
        return read_mesh(save(folder / "m.xdmf", points, cells), **options)

    # Cells 1e-14 times as long as the mesh have no twins, and tags between their vertices do not fit.
    x = np.array([0, 1e-14, 1e-13, 1e-7, 1])[:, None] * [1, 0]
    lines = [("line", [[0, 1], [1, 2], [2, 3], [3, 4]])]
    tags = save(folder / "f.xdmf", x[[1]], [("vertex", [[0]])], cell_data={"f": [[8]]})
    assert len(centres(read(x, lines, tags=tags).dP(8))) == 1
    with pytest.raises(RbocpError, match="do not fit"):
        read(x, lines, tags=save(tags, 0.6 * x[[3]], [("vertex", [[0]])], cell_data={"f": [[8]]}))

    needle = np.array([[1, 0, 0], [0, 0, 0], [0, 1e-8, 0], [0, 0, 1e-8]])
    assert read(needle, [("tetra", [[0, 1, 2, 3]])]).mesh.topology.dim == 3
    assert read(SQUARE * [1, 1e-15, 0], HALVES).mesh.topology.dim == 2
    with pytest.raises(RbocpError, match="coordinate plane"):
        read(SQUARE[:, [0, 1, 1]] * [1, 1e-11, 1e-11], HALVES)

    # A plane far from the origin carries the round-off of the large coordinates.
    noisy = 1e-3 * SQUARE + [1e6, 1e6, 0]
    noisy[2, 2] = 1e-10
    assert read(noisy, HALVES).mesh.geometry.dim == 2

"""DOLFIN XML, Abaqus, MED and the formats read through meshio. These tests also run on three ranks."""

import gzip
from itertools import combinations

from mpi4py import MPI

import dolfinx
import h5py
import meshio
import numpy as np
import pytest
from test_reading import HALVES, SQUARE, WORLD, from_gmsh, serial

from rbocp import RbocpError, read_mesh
from rbocp.parallel import on_root

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def folder(tmp_path):
    return WORLD.bcast(tmp_path)


def centres(measure):
    """The sorted midpoints of the entities that a measure selects, from all ranks."""
    mesh = dolfinx.mesh.Mesh(measure.ufl_domain().ufl_cargo(), measure.ufl_domain())
    tags = measure.subdomain_data()
    mesh.topology.create_connectivity(tags.dim, mesh.topology.dim)
    entities = tags.indices[np.isin(tags.values, measure.subdomain_id())]
    entities = entities[entities < mesh.topology.index_map(tags.dim).size_local]
    return gathered(dolfinx.mesh.compute_midpoints(mesh, tags.dim, entities))


def fixed(domain, *tags):
    """The sorted points at which a condition on these groups holds."""
    dofs, owned = domain.dirichlet(0, *tags).dof_indices()
    return gathered(domain.space.tabulate_dof_coordinates()[dofs[:owned]])


def gathered(points):
    return sorted(map(tuple, np.vstack(WORLD.allgather(points.reshape(-1, 3))).round(9).tolist()))


def at(*points):
    return sorted(tuple(np.round([*point, 0, 0][:3], 9).tolist()) for point in points)


LOWER = at((2 / 3, 1 / 3))
UPPER = at((1 / 3, 2 / 3))


def write(path, text):
    data = text.encode()
    on_root(WORLD, lambda: path.write_bytes(gzip.compress(data) if path.suffix == ".gz" else data))
    return path


def save(path, points, cells, **data):
    on_root(WORLD, lambda: meshio.Mesh(points, cells, **data).write(path))
    return path


def dolfin_mesh(points, cells, domains=""):
    kind = ["interval", "triangle", "tetrahedron"][len(cells[0]) - 2]
    lines = ['<?xml version="1.0"?>', '<dolfin xmlns:dolfin="http://fenicsproject.org">']
    lines += [f'<mesh celltype="{kind}" dim="{len(points[0])}">', f'<vertices size="{len(points)}">']
    for index, point in enumerate(points):
        listed = " ".join(f'{axis}="{x}"' for axis, x in zip("xyz", point, strict=False))
        lines.append(f'<vertex index="{index}" {listed}/>')
    lines += ["</vertices>", f'<cells size="{len(cells)}">']
    for index, cell in reversed(list(enumerate(cells))):
        listed = " ".join(f'v{corner}="{vertex}"' for corner, vertex in enumerate(cell))
        lines.append(f'<{kind} index="{index}" {listed}/>')
    return "\n".join([*lines, "</cells>", f"<domains>{domains}</domains>", "</mesh>", "</dolfin>"])


def collection(dim, *entries, kind="uint"):
    listed = "".join(f'<value cell_index="{c}" local_entity="{e}" value="{v}"/>' for c, e, v in entries)
    opening = f'<mesh_value_collection name="f" type="{kind}" dim="{dim}" size="{len(entries)}">'
    return f"{opening}{listed}</mesh_value_collection>"


def region(*arguments, **options):
    return f"<dolfin><mesh_function>{collection(*arguments, **options)}</mesh_function></dolfin>"


def by_index(dim, values):
    listed = "".join(f'<entity index="{index}" value="{value}"/>' for index, value in enumerate(values))
    opening = f'<mesh_function type="uint" dim="{dim}" size="{len(values)}">'
    return f"<dolfin>{opening}{listed}</mesh_function></dolfin>"


# The vertices of the cells are not sorted, as `dolfin-convert` leaves them.
PLATE = (SQUARE[:, :2], [[2, 0, 1], [3, 2, 0]])


@pytest.mark.parametrize("suffix", [".xml", ".xml.gz"])
def test_dolfin_finds_its_region_files(folder, suffix):
    path = write(folder / f"m{suffix}", dolfin_mesh(*PLATE))
    write(folder / f"m_physical_region{suffix}", by_index(2, [1, 2]))
    write(folder / f"m_facet_region{suffix}", region(1, (0, 0, 5), (1, 1, 6), (0, 1, 7), (0, 2, 2**64 - 1)))
    plate = read_mesh(path)
    assert centres(plate.dx(2)) == UPPER
    assert centres(plate.ds(5)) == at((1, 0.5))
    assert centres(plate.ds(6)) == at((0, 0.5))
    assert centres(plate.dS(7)) == at((0.5, 0.5))
    assert repr(plate).endswith("facet tags: 5, 6, 7)")

    # Given tags replace those beside the mesh, and material values do not.
    other = read_mesh(path, tags=write(folder / "other.xml", region(2, (0, 0, 2), (1, 0, 1))))
    assert centres(other.dx(2)) == LOWER
    assert centres(other.ds(5)) == at((1, 0.5))
    values = write(folder / "steel.xml", region(2, (0, 0, 2.0), (1, 0, 1.0), kind="double"))
    assert centres(read_mesh(path, tags=values).dx(2)) == UPPER


def test_dolfin_markers_in_one_and_three_dimensions(folder):
    markers = collection(1, (1, 0, 3)) + collection(0, (0, 0, 4), (1, 1, 5))
    rod = read_mesh(write(folder / "rod.xml", dolfin_mesh([[0], [1], [3]], [[1, 0], [2, 1]], markers)))
    assert centres(rod.dx(3)) == at([2])
    assert centres(rod.ds(4)) == at([0])
    assert centres(rod.dP(5)) == at([3])

    markers = collection(2, (0, 3, 1)) + collection(1, (0, 0, 2), (0, 3, 3)) + collection(0, (0, 1, 4))
    corners = np.vstack([np.zeros(3), np.eye(3)])
    solid = read_mesh(write(folder / "solid.xml", dolfin_mesh(corners, [[3, 1, 0, 2]], markers)))
    assert centres(solid.ds(1)) == at((1 / 3, 1 / 3, 0))
    assert fixed(solid, 2) == at((0, 1, 0), (0, 0, 1))
    assert fixed(solid, 3) == at((0, 0, 0), (0, 0, 1))
    assert fixed(solid, 4) == at((1, 0, 0))


@pytest.mark.parametrize("is_sorted", [True, False], ids=["sorted", "as met"])
@pytest.mark.parametrize(("dim", "level"), [(2, 0), (2, 0.5), (3, 0), (3, 0.5)])
def test_dolfin_facets_by_index(folder, dim, level, is_sorted):
    create = dolfinx.mesh.create_unit_square if dim == 2 else dolfinx.mesh.create_unit_cube
    grid = create(MPI.COMM_SELF, *[8 if dim == 2 else 4] * dim)
    points = grid.geometry.x[:, :dim]
    cells = grid.geometry.dofmaps[0].tolist()
    met = [facet for cell in cells for facet in reversed(list(combinations(sorted(cell), dim)))]
    facets = sorted(set(met)) if is_sorted else list(dict.fromkeys(met))
    midpoints = points[np.array(facets)].mean(axis=1)
    is_marked = np.isclose(midpoints[:, 0], level)
    write(folder / "m_facet_region.xml", by_index(dim - 1, 3 * is_marked))
    domain = read_mesh(write(folder / "m.xml", dolfin_mesh(points, cells)))
    assert centres(domain.dS(3) if level else domain.ds(3)) == at(*midpoints[is_marked])


def test_dolfin_refusals(folder):
    path = write(folder / "m.xml", dolfin_mesh(*PLATE))
    for message, text in {
        "depends on the version of DOLFIN": by_index(1, [1, 0, 0, 0, 0]),
        "has 3 values, and the mesh has 2 cells": by_index(2, [1, 2, 3]),
        "has 2 values, and the mesh has 5 entities": by_index(1, [1, 2]),
        "refers to cells up to 2": region(2, (2, 0, 1)),
        "has dimension 3": region(3, (0, 0, 1)),
        "no whole numbers": region(2, (0, 0, 0.5), kind="double"),
        "is no number": region(2, (0, 0, "steel")),
        "declares 3 entries": by_index(2, [1, 2]).replace('size="2"', 'size="3"'),
        "is truncated": by_index(2, [1, 2])[:-5],
    }.items():
        with pytest.raises(RbocpError, match=message):
            read_mesh(path, tags=write(folder / "t.xml", text))
    with pytest.raises(RbocpError, match="holds tags and no mesh"):
        read_mesh(write(folder / "t.xml", by_index(2, [1, 2])))


@serial
def test_a_region_file_of_another_mesh_is_left_out(folder):
    write(folder / "m_physical_region.xml", by_index(2, [1, 2, 3]))
    with pytest.warns(UserWarning, match="left out.*m_physical_region.xml has 3 values"):
        assert "cell tags: none" in repr(read_mesh(write(folder / "m.xml", dolfin_mesh(*PLATE))))


FLAT_DECK = """*Heading
 A plate, with two blocks of nodes
*Node, nset=Bottom
 10, 0., 0.
 20, 1.D0,
** The rest is in another file.
*INCLUDE, INPUT=nodes.inc
*Element, type=DC2D3,
 elset=Lower
 7, 10, 20,
 30
*element, TYPE=cpe3
 9, 10, 30, 40
*Element, type=MASS, elset=weights
 11, 10
*Elset, elset=Upper, generate
 8, 9
*ELSET, ELSET=Both
 lower,
*ELSET, ELSET=BOTH
 UPPER
*Nset, nset="Top left"
 40,
*Nset, nset=OfLower, elset=Lower
*Surface, name=East
 7, S2
*Surface, type=ELEMENT, name=Free
 Upper,
*Surface, type=NODE, name=Tip
 30, 1.
*Orientation, name=round, system=C
 0, 0, 0, 0, 0, 1
*Step
*Node Output
 NT
*End Step
"""


def test_abaqus_sets_and_surfaces(folder):
    write(folder / "nodes.inc", "*NODE\n30, 1, 1\n40, 0, 1\n")
    plate = read_mesh(write(folder / "m.INP", FLAT_DECK))
    assert centres(plate.dx("Lower")) == centres(plate.dx("LOWER")) == LOWER
    assert centres(plate.dx("upper")) == UPPER
    assert centres(plate.dx("Both")) == UPPER + LOWER
    assert centres(plate.ds("East")) == at((1, 0.5))
    assert centres(plate.ds("Free")) == at((0, 0.5), (0.5, 1))
    assert fixed(plate, "bottom", "Top left") == at((0, 0), (1, 0), (0, 1))
    assert fixed(plate, "OfLower") == at((0, 0), (1, 0), (1, 1))
    assert centres(plate.dP("Tip")) == at((1, 1))


ASSEMBLY = """*Part, name=Corner
*Node
1, 0, 0, 0
2, 1, 0, 0
3, 0, 1, 0
4, 0, 0, 1
*Element, type=DC3D4
1, 1, 2, 3, 4
*Elset, elset=Set-1
1
*End Part
*Assembly, name=Assembly
*Instance, name=A, part=Corner
*End Instance
*Instance, name=B, part=corner
5, 0, 0
1, 0, 0, 1, 0, 1, 90
*End Instance
*Elset, elset=Set-1, instance=B
1
*Nset, nset=Tips
A.4, B.2
*Elset, elset=_Sides_S1, internal, instance=A
1
*Surface, name=One
_Sides_S1, S1
*Surface, name=Two
A.Set-1, S2
*Surface, name=Three
A.1, S3
*Surface, name=Four
A.1, S4
*End Assembly
"""


def test_abaqus_instances(folder):
    solid = read_mesh(write(folder / "m.inp", ASSEMBLY))
    assert centres(solid.dx("A.Set-1")) == at((0.25, 0.25, 0.25))
    assert centres(solid.dx("Set-1")) == at((0.75, 4.25, 0.25))
    assert fixed(solid, "Tips") == at((0, 0, 1), (1, 5, 0))
    for name, corners in {"One": (1, 1, 0), "Two": (1, 0, 1), "Three": (1, 1, 1), "Four": (0, 1, 1)}.items():
        assert centres(solid.ds(name)) == at(np.divide(corners, 3))


def test_abaqus_refusals(folder):
    for old, new, message in [
        ("DC3D4", "U7", "line 7 has elements of the type U7"),
        ("1, 1, 2, 3, 4", "1, 1, 2, 3", r"line 7: \*ELEMENT is truncated"),
        ("1, 1, 2, 3, 4", "1, 1, 2, 3, 5", "uses the node 5"),
        ("A.4", "C.4", "uses 'C.4'"),
        ("A.1, S4", "A.1, S5", "only S1 to S4"),
        ("*End Assembly", "", r"ends before \*End Assembly"),
        ("*End Part", "*Ngen\n1, 4\n*End Part", "does not compute nodes"),
        ("*End Part", "*Include, input=rest.inp", "rest.inp, which is missing"),
        ("*End Part", "*Include, input=m.inp", "includes itself"),
    ]:
        with pytest.raises(RbocpError, match=message):
            read_mesh(write(folder / "m.inp", ASSEMBLY.replace(old, new)))


# The curve, the point and a surface share the number 1.
RECTANGLE = """SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 1}; Mesh.MeshSizeMin = 2;
Physical Surface("plate", 1) = {1}; Physical Curve("west", 1) = {4}; Physical Point("pin", 1) = {3};
"""


def exported(folder, script, suffix):
    return from_gmsh(folder, script + f'Mesh 3; Save "{folder}/out{suffix}";').with_name(f"out{suffix}")


@pytest.mark.parametrize("suffix", [".inp", ".med", ".su2"])
def test_names_as_gmsh_exports_them(folder, suffix):
    plate = read_mesh(exported(folder, RECTANGLE + "Mesh.SaveGroupsOfNodes = 1;", suffix))
    assert centres(plate.ds("west")) == at((0, 0.5))
    if suffix != ".su2":
        assert len(centres(plate.dx("plate"))) == 4
        assert fixed(plate, "pin") == at((1, 1))


def test_gmsh_exports_without_names(folder):
    plate = read_mesh(exported(folder, RECTANGLE, ".vtk"))
    assert centres(plate.ds(1)) == at((0, 0.5))
    assert centres(plate.dP(1)) == at((1, 1))
    # These formats get the numbers of the model's entities.
    for suffix in (".bdf", ".mesh"):
        assert centres(read_mesh(exported(folder, RECTANGLE, suffix)).ds(4)) == at((0, 0.5))
    # Here some families are in no group.
    plate = read_mesh(exported(folder, RECTANGLE + "Mesh.SaveAll = 1;", ".med"))
    assert centres(plate.ds("west")) == at((0, 0.5))


@serial
@pytest.mark.parametrize("suffix", [".inp", ".med", ".vtk"])
def test_second_order(folder, suffix):
    script = RECTANGLE + "Mesh.ElementOrder = 2; Mesh.SaveGroupsOfNodes = 1;"
    with pytest.warns(UserWarning, match="corner vertices") as caught:
        plate = read_mesh(exported(folder, script, suffix))
    assert len(caught) == 1
    assert centres(plate.ds(1 if suffix == ".vtk" else "west")) == at((0, 0.5))


@pytest.mark.parametrize("suffix", [".xdmf", ".vtu", ".vtk", ".med", ".mesh", ".meshb", ".vol", ".xml"])
def test_meshio_convert(folder, suffix):
    source = from_gmsh(folder, RECTANGLE, 2.2)
    on_root(WORLD, lambda: meshio.gmsh.read(source).write(folder / f"out{suffix}"))
    plate = read_mesh(folder / f"out{suffix}")
    assert len(centres(plate.dx(1))) == 4
    if suffix != ".xml":
        assert centres(plate.ds(1)) == at((0, 0.5))
        assert fixed(plate, 1) == at((0, 0), (0, 1))
    if suffix not in (".xml", ".mesh", ".meshb"):
        assert centres(plate.dP(1)) == at((1, 1))


@serial
def test_mixed_xdmf_of_second_order(folder):
    source = from_gmsh(folder, RECTANGLE + "Mesh.ElementOrder = 2;")
    meshio.gmsh.read(source).write(folder / "out.xdmf")
    with pytest.warns(UserWarning, match="corner vertices"):
        plate = read_mesh(folder / "out.xdmf")
    assert centres(plate.ds(1)) == at((0, 0.5))
    assert centres(plate.dP(1)) == at((1, 1))


def test_med_families(folder):
    def write_med():
        cells = [("line", [[0, 1], [1, 2]]), *HALVES]
        mesh = meshio.Mesh(SQUARE, cells, {"point_tags": [0, 0, 2, 2]}, {"cell_tags": [[-3, 0], [-1, -2]]})
        mesh.cell_tags = {-1: ["steel", "all"], -2: ["all"], -3: ["south"]}
        mesh.point_tags = {2: ["top"]}
        mesh.write(folder / "m.med")
        with h5py.File(folder / "m.med", "r+") as file:
            (south,) = [group for group in file["FAS/mesh/ELEME"].values() if group.attrs["NUM"] == -3]
            del south["GRO/NOM"]
            south["GRO/NOM"] = np.frombuffer("côté".encode().ljust(80), dtype=np.int8)

    on_root(WORLD, write_med)
    plate = read_mesh(folder / "m.med")
    assert centres(plate.dx("steel")) == LOWER
    assert centres(plate.dx("all")) == UPPER + LOWER
    assert centres(plate.dx(-2)) == UPPER
    assert centres(plate.ds("côté")) == at((0.5, 0))
    assert fixed(plate, "top") == at((0, 1), (1, 1))


def test_vtu_arrays(folder):
    data = {"cell_data": {"Region": [[4.0, 5.0]], "pressure": [[0.5, 1.0]], "vtkOriginalCellIds": [[5, 4]]}}
    data["point_data"] = {"clamped": [1, 0, 0, 1], "u": [0.0, 2.0, 2.0, 0.0]}
    path = save(folder / "m.vtu", SQUARE, HALVES, **data)
    facets = save(folder / "f.vtu", SQUARE[[2, 1]], [("line", [[0, 1]])], cell_data={"f": [[8]]})
    plate = read_mesh(path, tags=facets)
    assert repr(plate).endswith("cell tags: 4, 5; facet tags: 8; point tags: 0, 1)")
    assert centres(plate.dx(5)) == UPPER
    assert centres(plate.ds(8)) == at((1, 0.5))
    assert fixed(plate, 1) == at((0, 0), (0, 1))


@pytest.mark.parametrize("suffix", [".inp", ".vtu"])
def test_sets_as_meshio_writes_them(folder, suffix):
    cell_sets = {"south": [np.array([0]), np.array([], int)], "upper": [np.array([], int), np.array([1])]}
    cells = [("line", [[0, 1]]), *HALVES]
    plate = read_mesh(
        save(folder / f"m{suffix}", SQUARE, cells, cell_sets=cell_sets, point_sets={"pin": [2]})
    )
    assert centres(plate.dx("upper")) == UPPER
    assert centres(plate.ds("south")) == at((0.5, 0))
    assert fixed(plate, "pin") == at((1, 1))


def test_ugrid(folder):
    solid = read_mesh(
        write(folder / "m.ugrid", "4 1 0 1 0 0 0\n0 0 0 1 0 0 0 1 0 0 0 1\n1 2 3\n6\n1 2 3 4\n")
    )
    assert centres(solid.ds(6)) == at((1 / 3, 1 / 3, 0))


@pytest.mark.parametrize(
    "suffix",
    [".vtu", ".vtk", ".med", ".inp", ".xml", ".mesh", ".bdf", ".vol", ".off", ".dat", ".ply", ".node"],
)
def test_a_file_of_another_kind_is_refused_quietly(folder, suffix, capfd):
    for text in ("BEGIN BULK\n", "OFF\n", "ply\n", "# nothing\n"):
        with pytest.raises(RbocpError, match=rf"m\{suffix}"):
            read_mesh(write(folder / f"m{suffix}", text))
    assert capfd.readouterr() == ("", "")


def test_a_truncated_vtk_file_is_no_smaller_mesh(folder):
    text = exported(folder, RECTANGLE, ".vtk").read_text().partition("CELL_DATA")[0]
    with pytest.raises(RbocpError, match=r"truncated.*5 of its 6 cells"):
        read_mesh(write(folder / "m.vtk", text.rstrip()[:-1]))


@serial
@pytest.mark.parametrize("suffix", [".inp", ".mesh", ".bdf", ".su2", ".vtk"])
def test_text_as_windows_saves_it(folder, suffix):
    path = exported(folder, RECTANGLE, suffix)
    expected = repr(read_mesh(path))
    text = path.read_text().replace("\n", "\r\n")
    for encoding in ("utf-8-sig", "utf-16"):
        path.write_bytes(text.encode(encoding))
        assert repr(read_mesh(path)) == expected


@serial
@pytest.mark.slow
def test_on_three_ranks(mpirun, request):
    files = [request.path.with_name(f"test_mesh_{name}.py") for name in ("formats", "checks", "points")]
    options = ["-q", "-x", "-p", "no:cacheprovider", "-m", "", "-k", "not three_ranks"]
    assert mpirun(3, "-m", "pytest", *options, *files, timeout=400).stdout.count(" passed") == 3

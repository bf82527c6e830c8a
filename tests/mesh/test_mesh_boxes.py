"""Meshes of quadrilaterals and hexahedra in every format. These tests also run on three ranks."""

from contextlib import nullcontext
from itertools import product

from mpi4py import MPI

import basix
import dolfinx
import meshio
import numpy as np
import pytest
import ufl
from test_mesh_formats import at, by_index, centres, exported, fixed, gathered, region, save, write
from test_reading import FORMATS, SQUARE, WORLD, from_gmsh, serial

from rbocp import RbocpError, read_mesh
from rbocp.mesh.jacobians import check_jacobians
from rbocp.mesh.shapes import BOXES
from rbocp.parallel import on_root

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
in_2d_and_3d = pytest.mark.parametrize("dim", [2, 3])
slow = pytest.mark.slow

KINDS = {2: "quad", 3: "hexahedron"}
CUBE = np.vstack([SQUARE, np.add(SQUARE, [0, 0, 1])])


@pytest.fixture
def folder(tmp_path):
    return WORLD.bcast(tmp_path)


def trapezoid(dim):
    """A script for the image of the unit square or cube under `mapped`, with two cells along each axis."""
    script = """Point(1) = {0, 0, 0}; Point(2) = {4, 0, 0}; Point(3) = {4, 4, 0}; Point(4) = {0, 1, 0};
    Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1}; Curve Loop(1) = {1:4};
    Plane Surface(1) = {1}; Transfinite Curve{1:4} = 3; Transfinite Surface{1}; Recombine Surface{1};
    Physical Point("pin", 4) = {3}; Mesh.SaveGroupsOfNodes = 1;"""
    if dim == 2:
        return script + 'Physical Surface("body", 1) = {1}; Physical Curve("east", 2) = {2};'
    return f"""{script} new[] = Extrude {{0, 0, 2}} {{Surface{{1}}; Layers{{2}}; Recombine;}};
    Physical Volume("body", 1) = {{new[1]}}; Physical Surface("east", 2) = {{new[3]}};
    Physical Curve("rim", 99) = {{1}};"""


def mapped(*axes):
    """The images of a lattice of reference points in the trapezoid."""
    return at(*[(4 * x, y * (1 + 3 * x), 2 * sum(z)) for x, y, *z in product(*axes)])


MIDDLES = [0.25, 0.75]


def check_cells(domain, dim):
    """Vertices in a wrong order would make diagonals into facets."""
    mesh = domain.mesh
    assert mesh.topology.cell_name() == {2: "quadrilateral", 3: "hexahedron"}[dim]
    outer = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    sides = [mapped(*[[0, 1] if i == axis else MIDDLES for i in range(dim)]) for axis in range(dim)]
    found = gathered(dolfinx.mesh.compute_midpoints(mesh, dim - 1, outer))
    assert np.allclose(sorted(np.round(found, 5).tolist()), sorted(point for side in sides for point in side))


def check_groups(domain, dim, body=1, east=2, rim=99, pin=4):
    check_cells(domain, dim)
    assert centres(domain.dx(body)) == mapped(*[MIDDLES] * dim)
    assert centres(domain.ds(east)) == mapped([1], *[MIDDLES] * (dim - 1))
    if rim and dim == 3:
        assert fixed(domain, rim) == mapped([0, 0.5, 1], [0], [0])
    if pin:
        assert centres(domain.dP(pin)) == at((4, 4))


NAMES = ("body", "east", "rim", "pin")


def warned(message):
    """Only rank 0 warns."""
    return pytest.warns(UserWarning, match=message) if WORLD.rank == 0 else nullcontext()


@in_2d_and_3d
@pytest.mark.parametrize(("version", "binary"), FORMATS)
def test_gmsh(folder, dim, version, binary):
    check_groups(read_mesh(from_gmsh(folder, trapezoid(dim), version, binary, gaps=True)), dim, *NAMES)


@in_2d_and_3d
@pytest.mark.parametrize("suffix", [".inp", ".med", ".vtk", ".mesh", ".bdf", ".su2"])
def test_as_gmsh_exports_them(folder, dim, suffix):
    # Medit and Nastran get the numbers of the physical groups only with this option.
    script = trapezoid(dim) + "Mesh.SaveElementTagType = 2;"
    domain = read_mesh(exported(folder, script, suffix))
    if suffix == ".su2":
        check_cells(domain, dim)
        assert centres(domain.ds("east")) == mapped([1], *[MIDDLES] * (dim - 1))
    elif suffix in (".inp", ".med"):
        check_groups(domain, dim, *NAMES)
    else:
        check_groups(domain, dim, pin=4 if suffix == ".vtk" else None)


@slow
@in_2d_and_3d
@pytest.mark.parametrize("suffix", [".xdmf", ".vtu", ".vtk", ".med", ".mesh", ".meshb", ".vol"])
def test_meshio_convert(folder, dim, suffix):
    source = from_gmsh(folder, trapezoid(dim), 2.2)
    on_root(WORLD, lambda: meshio.gmsh.read(source).write(folder / f"out{suffix}"))
    check_groups(read_mesh(folder / f"out{suffix}"), dim, pin=None if "mesh" in suffix else 4)


@slow
@in_2d_and_3d
@pytest.mark.parametrize(
    ("suffix", "order", "incomplete"),
    [(".msh", 3, 0), *product([".msh", ".inp", ".med", ".vtk"], [2], [0, 1]), (".bdf", 2, 1)],
)
def test_higher_order(folder, dim, suffix, order, incomplete):
    options = f"Mesh.ElementOrder = {order}; Mesh.SecondOrderIncomplete = {incomplete};"
    path = exported(folder, trapezoid(dim) + options + "Mesh.SaveElementTagType = 2;", suffix)
    with warned("corner vertices"):
        domain = read_mesh(path)
    labels = NAMES if suffix in (".inp", ".med") else (1, 2, 99, None)
    check_groups(domain, dim, *labels)


@in_2d_and_3d
@pytest.mark.parametrize("suffix", [".xdmf", ".vtu"])
def test_tags_in_files_of_their_own(folder, dim, suffix):
    source = meshio.gmsh.read(from_gmsh(folder, trapezoid(dim), 2.2))
    files = [
        save(folder / f"{block.type}{suffix}", source.points, [block], cell_data={"name_to_read": [tags]})
        for block, tags in zip(source.cells, source.cell_data["gmsh:physical"], strict=True)
    ]
    check_groups(read_mesh(files[-1], tags=files[:-1]), dim)


def dolfinx_trapezoid(dim):
    create = dolfinx.mesh.create_unit_square if dim == 2 else dolfinx.mesh.create_unit_cube
    mesh = create(MPI.COMM_SELF, *[2] * dim, dolfinx.mesh.CellType[BOXES[dim].name])
    x = mesh.geometry.x
    x *= np.column_stack([np.full(len(x), 4), 1 + 3 * x[:, 0], np.full(len(x), 2)])
    return mesh


@in_2d_and_3d
def test_as_dolfinx_writes_them(folder, dim):
    def write_files():
        mesh = dolfinx_trapezoid(dim)
        groups = [(1, dim, lambda x: x[0] < 5), (2, dim - 1, lambda x: x[0] == 4)]
        groups += [(99, 1, lambda x: x[1] + x[2] == 0)] * (dim == 3)
        groups += [(4, 0, lambda x: x[1] - x[2] == 4)]
        with dolfinx.io.XDMFFile(mesh.comm, folder / "m.xdmf", "w") as file:
            file.write_mesh(mesh)
            for number, its_dim, marker in groups:
                found = dolfinx.mesh.locate_entities(mesh, its_dim, marker)
                mesh.topology.create_connectivity(its_dim, dim)
                tags = dolfinx.mesh.meshtags(mesh, its_dim, found, np.full_like(found, number))
                tags.name = f"tags{number}"
                file.write_meshtags(tags, mesh.geometry)
        with dolfinx.io.VTKFile(mesh.comm, folder / "m.pvd", "w") as file:
            file.write_mesh(mesh)

    on_root(WORLD, write_files)
    check_groups(read_mesh(folder / "m.xdmf"), dim)
    check_cells(read_mesh(next(folder.glob("*.vtu"))), dim)


@pytest.mark.parametrize("version", ["4.2", "5.1"])
@pytest.mark.parametrize(
    ("dim", "cell_type", "cell", "facet_type", "facet"),
    [
        (2, 8, [0, 1, 3, 2], 3, [1, 2]),
        (3, 11, [0, 1, 3, 2, 4, 5, 7, 6], 8, [1, 2, 5, 6]),
        (2, 70, [0, 1, 2, 3], 68, [1, 2]),
        (3, 72, [0, 1, 2, 3, 4, 5, 6, 7], 70, [1, 2, 6, 5]),
        (2, 7, [0, 1, 2, 3], 3, [1, 2]),
    ],
    ids=["pixel", "voxel", "Lagrange quadrilateral", "Lagrange hexahedron", "polygon"],
)
def test_further_cells_of_vtk(folder, version, dim, cell_type, cell, facet_type, facet):
    def words(*numbers):
        return " ".join(map(str, numbers))

    count = len(cell) + len(facet)
    cells = f"CELLS 2 {count + 2}\n{words(len(cell), *cell)}\n{words(len(facet), *facet)}"
    if version == "5.1":
        cells = f"CELLS 3 {count}\nOFFSETS vtktypeint64\n0 {len(cell)} {count}\n"
        cells += f"CONNECTIVITY vtktypeint64\n{words(*cell, *facet)}"
    text = f"# vtk DataFile Version {version}\nbox\nASCII\nDATASET UNSTRUCTURED_GRID\n"
    text += f"POINTS {2**dim} double\n{words(*CUBE[: 2**dim].ravel())}\n{cells}\n"
    text += (
        f"CELL_TYPES 2\n{cell_type} {facet_type}\nCELL_DATA 2\nSCALARS tags int\nLOOKUP_TABLE default\n1 2\n"
    )
    box = read_mesh(write(folder / "m.vtk", text))
    assert centres(box.dx(1)) == at([0.5] * dim)
    assert centres(box.ds(2)) == at([1, 0.5, 0.5][:dim])
    assert 11 not in meshio._vtk_common.vtk_to_meshio_type


@in_2d_and_3d
def test_binary_vtk_from_gmsh(folder, dim):
    check_groups(read_mesh(exported(folder, trapezoid(dim) + "Mesh.Binary = 1;", ".vtk")), dim)


@pytest.mark.parametrize("version", ["3.0", "5.1"])
def test_a_structured_grid_of_vtk(folder, version):
    text = f"# vtk DataFile Version {version}\n\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS 3 2 2\n"
    text += "SPACING 1 2 4\nORIGIN 0 0 0\nCELL_DATA 2\nSCALARS tags int\nLOOKUP_TABLE default\n1 2\n"
    assert centres(read_mesh(write(folder / "m.vtk", text)).dx(2)) == at((1.5, 1, 2))


def test_ugrid(folder):
    points = " ".join(map(str, CUBE.ravel()))
    box = read_mesh(write(folder / "m.ugrid", f"8 0 1 0 0 0 1\n{points}\n2 3 7 6\n6\n1 2 3 4 5 6 7 8\n"))
    assert centres(box.ds(6)) == at((1, 0.5, 0.5))


@pytest.mark.parametrize(
    ("element", "sides"),
    [
        ("CPS4R", [(0.5, 0), (1, 0.5), (0.5, 1), (0, 0.5)]),
        ("DC3D8", [(0.5, 0.5, 0), (0.5, 0.5, 1), (0.5, 0, 0.5), (1, 0.5, 0.5), (0.5, 1, 0.5), (0, 0.5, 0.5)]),
    ],
)
def test_abaqus_faces(folder, element, sides):
    points = CUBE[: 2 ** len(sides[0])]
    deck = "*Node\n" + "".join(f"{n}, {x}, {y}, {z}\n" for n, (x, y, z) in enumerate(points, 1))
    deck += f"*Element, type={element}, elset=All\n1, " + ", ".join(map(str, range(1, len(points) + 1)))
    deck += "\n*Surface, name=Free\nAll,\n"
    deck += "".join(f"*Surface, name=Side{n}\nAll, S{n}\n" for n in range(1, len(sides) + 1))
    box = read_mesh(write(folder / "m.inp", deck))
    assert [centres(box.ds(f"Side{n + 1}")) for n in range(len(sides))] == [at(side) for side in sides]
    assert centres(box.ds("Free")) == at(*sides)
    with pytest.raises(RbocpError, match=f"only S1 to S{len(sides)}"):
        read_mesh(write(folder / "m.inp", deck + "*Surface, name=More\nAll, S7\n"))


def in_fields(width, *lines):
    return "".join(f"{first:8}" + "".join(f"{n:>{width}}" for n in rest) + "\n" for first, *rest in lines)


@pytest.mark.parametrize(
    "cards",
    [
        in_fields(8, ["CHEXA", 1, 5, 1, 2, 3, 4, 5, 6], ["", 7, 8], ["CQUAD4", 2, 6, 2, 3, 7, 6, 30.0]),
        in_fields(
            16, ["CHEXA*", 1, 5, 1, 2], ["*", 3, 4, 5, 6], ["*", 7, 8], ["CQUAD4*", 2, 6, 2, 3], ["*", 7, 6]
        ),
        "CHEXA,1,5,1,2,3,4,5,6,+A\n$ a comment\n+A,7,8\ncquad4,2,6,2,3,7,6,,0.1\n,,1,0.1,0.1,0.1,0.1\n",
    ],
    ids=["small fields", "large fields", "free fields"],
)
def test_nastran_layouts(folder, cards):
    nodes = "".join(f"GRID,{n},,{x},{y},{z}\n" for n, (x, y, z) in enumerate(CUBE, 1))
    box = read_mesh(write(folder / "m.bdf", f"BEGIN BULK\n{nodes}{cards}ENDDATA\n"))
    assert centres(box.dx(5)) == at((0.5, 0.5, 0.5))
    assert centres(box.ds(6)) == at((1, 0.5, 0.5))


@in_2d_and_3d
def test_dolfin_xml(folder, dim):
    mesh = dolfinx_trapezoid(dim)
    kind = mesh.topology.cell_name()
    text = f'<dolfin><mesh celltype="{kind}" dim="{dim}"><vertices>'
    for index, (x, y, z) in enumerate(mesh.geometry.x):
        text += f'<vertex index="{index}" x="{x}" y="{y}" z="{z}"/>'
    text += "</vertices><cells>"
    for index, cell in enumerate(mesh.geometry.dofmaps[0]):
        text += f'<{kind} index="{index}" ' + " ".join(f'v{i}="{v}"' for i, v in enumerate(cell)) + "/>"
    path = write(folder / "m.xml", text + "</cells></mesh></dolfin>")
    write(folder / "m_physical_region.xml", region(dim, (1, 0, 7)))
    domain = read_mesh(path, tags=write(folder / "t.xml", by_index(0, range(3**dim))))
    check_cells(domain, dim)
    assert centres(domain.dx(7)) == at(mesh.geometry.x[mesh.geometry.dofmaps[0][1]].mean(axis=0))
    assert centres(domain.dP(5)) == at(mesh.geometry.x[5])
    with pytest.raises(RbocpError, match=r"depends on its version.*XDMFFile"):
        read_mesh(path, tags=write(folder / "t.xml", region(dim - 1, (0, 0, 1))))


@slow
@in_2d_and_3d
def test_integrals_on_distorted_cells_of_either_orientation(folder, dim):
    source = meshio.gmsh.read(from_gmsh(folder, trapezoid(dim), 2.2))
    centre = np.linalg.norm(source.points - [2, 1.25, dim - 2], axis=1).argmin()
    source.points[centre, :dim] += [0.3, -0.2, 0.25][:dim]
    cells = source.cells[-1].data
    cells[::2] = cells[::2][:, [0, 3, 2, 1, 4, 7, 6, 5][: 2**dim]]
    cells[::3] = cells[::3][:, [1, 2, 3, 0, 5, 6, 7, 4][: 2**dim]]
    domain = read_mesh(save(folder / "m.xdmf", source.points, source.cells, cell_data=source.cell_data))

    def integral(form):
        return WORLD.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(form)))

    exact = {"quadrature_degree": 3}
    flux = ufl.dot(ufl.SpatialCoordinate(domain.mesh), ufl.FacetNormal(domain.mesh))
    height = dim - 1
    assert integral(1 * domain.dx(1)(metadata=exact)) == pytest.approx(10 * height)
    assert integral(1 * domain.ds(2)(metadata=exact)) == pytest.approx(4 * height)
    assert integral(flux * domain.ds()(metadata=exact)) == pytest.approx(dim * 10 * height)


@pytest.mark.parametrize(("element", "nodes", "components"), [(("P", 2), 25, 1), (("P", 1, (2,)), 9, 2)])
def test_the_element_is_passed_on(folder, element, nodes, components):
    dofmap = read_mesh(from_gmsh(folder, trapezoid(2)), element=element).space.dofmap
    assert (dofmap.index_map.size_global, dofmap.index_map_bs) == (nodes, components)


def test_other_and_mixed_shapes_are_refused(folder):
    def refused(message, path):
        with pytest.raises(RbocpError, match=message):
            read_mesh(path)

    points = np.vstack([SQUARE, [2, 0, 0], [2, 1, 0]])
    cells = [("quad", [[0, 1, 2, 3]] * 2), ("triangle", [[1, 4, 5], [1, 5, 2]])]
    data = {"a": [[1, 1], [1, 1]], "b": [[1, 1], [1, 1]]}
    mixed = save(folder / "m.vtu", points, cells, cell_data=data)
    refused("1 quadrilateral and 2 triangle cells; rbocp needs cells of one shape.*Recombine", mixed)
    refused("1 pyramid cells.*or hexahedra", save(folder / "m.vtu", CUBE, [("pyramid", [[0, 1, 2, 3, 4]])]))
    wedges = trapezoid(3).replace("Recombine Surface{1};", "")
    refused("16 wedge cells.*or hexahedra", from_gmsh(folder, wedges))
    refused(
        "16 wedge cells", from_gmsh(folder, wedges + "Mesh.ElementOrder = 2; Mesh.SecondOrderIncomplete = 1;")
    )
    serendipity = trapezoid(2) + "Mesh.ElementOrder = 3; Mesh.SecondOrderIncomplete = 1;"
    refused(r"type that meshio does not know \(39\).*ElementOrder = 1", from_gmsh(folder, serendipity))
    tilted = save(folder / "m.vtu", CUBE, [("quad", [[0, 1, 6, 7]])])
    refused("only quadrilaterals, and they do not lie in a coordinate plane", tilted)


def test_facets_of_another_shape_are_no_part_of_the_mesh(folder):
    cells = [("hexahedron", [range(8)]), ("quad", [[0, 1, 2, 3], [0, 1, 6, 7]]), ("triangle", [[4, 5, 6]])]
    with warned("2 elements in the group 2 that are no cell or facet"):
        box = read_mesh(save(folder / "m.vtu", CUBE, cells, cell_data={"tags": [[1], [2, 2], [2]]}))
    assert centres(box.ds(2)) == at((0.5, 0.5, 0))


@pytest.mark.parametrize(("size", "offset"), [(1e-9, 0), (1, 1e7), (1e9, 0)])
def test_bad_cells_are_refused_in_any_unit(folder, size, offset):
    def moved(corner, place):
        return np.vstack([CUBE[:corner], place, CUBE[corner + 1 :]])

    for message, points, cell in [
        ("quadrilaterals that are twisted or not convex.*order", CUBE, [0, 1, 3, 2]),
        ("quadrilaterals that are twisted or not convex", moved(2, [0.4, 0.4, 0]), range(4)),
        ("collapsed quadrilaterals", CUBE, [0, 1, 2, 2]),
        ("collapsed quadrilaterals.*in a line", moved(2, [0.3, 0.7, 0]), range(4)),
        ("cells of zero size", CUBE * [1, 1, 0], range(8)),
        ("hexahedra that are twisted or not convex.*order", CUBE, [0, 1, 3, 2, 4, 5, 7, 6]),
        ("hexahedra that are twisted or not convex", moved(6, [0.5, 0.5, 0.5]), range(8)),
        ("collapsed hexahedra.*tetrahedra", CUBE, [0, 1, 2, 2, 4, 5, 6, 6]),
        ("hexahedra that are twisted.*between the corners", CUBE, [0, 1, 2, 3, 6, 7, 4, 5]),
    ]:
        cells = [("quad" if len(cell) == 4 else "hexahedron", [list(cell)])]
        with pytest.raises(RbocpError, match=f"has 1 {message}"):
            read_mesh(save(folder / "m.vtu", size * points + offset, cells))


@serial
@slow
def test_the_verdict_on_a_hexahedron_agrees_with_its_sampled_jacobian():
    element = basix.create_element(basix.ElementFamily.P, basix.CellType.hexahedron, 1)
    samples = np.array(list(product(np.linspace(0, 1, 13), repeat=3)))
    slopes = element.tabulate(1, samples)[1:, :, :, 0]
    corners = element.points + np.random.default_rng(0).normal(0, 0.5, (20_000, 8, 3))
    at_corners = np.linalg.det(
        np.einsum("dpv,cvi->cpdi", slopes[:, np.all(samples % 1 == 0, axis=1)], corners)
    )
    verdicts = []
    for cell in corners[at_corners.min(axis=1) > 0]:
        least = np.linalg.det((slopes @ cell).transpose(1, 0, 2)).min()
        # The samples may miss a shallow dip below zero.
        if 0 < least < 0.01:
            continue
        is_sound = least > 0
        verdicts.append(is_sound)
        with nullcontext() if is_sound else pytest.raises(RbocpError, match="between the corners"):
            check_jacobians(cell, np.array([[0, 1, 3, 2, 4, 5, 7, 6]]), BOXES[3], "the mesh")
    assert 5 < sum(verdicts) < len(verdicts) - 5


@in_2d_and_3d
def test_cells_that_are_not_joined_get_a_warning(folder, dim):
    def read(*boxes, merge):
        points = np.vstack([CUBE[: 2**dim] * size + shift for size, shift in boxes])
        nodes = np.arange(len(points))
        if merge:
            points, nodes = np.unique(points, axis=0, return_inverse=True)
        return read_mesh(save(folder / "m.vtu", points, [(KINDS[dim], nodes.reshape(-1, 2**dim))]))

    with warned(f"{2 * dim - 2} vertices that lie on others"):
        read((1, 0), (1, [1, 0, 0]), merge=False)
    with warned(f"at least {dim - 1} hanging vertices"):
        read((1, 0), ([1, 0.5, 1], [1, 0, 0]), ([1, 0.5, 1], [1, 0.5, 0]), merge=True)


@serial
@slow
def test_on_three_ranks(mpirun, request):
    chosen = "test_gmsh or dolfinx or integrals or abaqus or refused or joined"
    options = ["-q", "-x", "-p", "no:cacheprovider", "-m", "", "-k", chosen]
    assert mpirun(3, "-m", "pytest", *options, request.path, timeout=300).stdout.count(" passed") == 3

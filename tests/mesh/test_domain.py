"""Named parts of a DOLFINx mesh. These tests also run on three ranks: see test_reading.py."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from rbocp import Domain, RbocpError


def size(measure):
    """The size of a measure's support. Every id gets the same kernel, so few forms are compiled."""
    cpp = measure.ufl_domain().ufl_cargo()
    tags, ids = measure.subdomain_data(), measure.subdomain_id()
    entities = tags.indices[np.isin(tags.values, ids)]
    relabelled = mesh.MeshTags(
        type(tags._cpp_object)(cpp.topology, tags.dim, entities, np.ones_like(entities))
    )
    return integrate(1 * measure(1, subdomain_data=relabelled), cpp.comm)


def integrate(form, comm):
    return comm.allreduce(fem.assemble_scalar(fem.form(form)))


def square(comm=MPI.COMM_WORLD, **options):
    return Domain(
        mesh.create_unit_square(comm, 4, 4, **options),
        cells={"left": lambda x: x[0] < 0.5, "low": lambda x: x[1] < 0.25, 7: lambda x: x[0] > 2},
        facets={
            "west": lambda x: np.isclose(x[0], 0),
            "half": lambda x: x[0] < 0.51,
            "middle": lambda x: np.isclose(x[0], 0.5),
        },
    )


def constrained(domain, condition):
    """The coordinates and values of all constrained vertices, ghosts included."""
    dofs, _ = condition.dof_indices()
    values = fem.Function(domain.space).x.array.copy()
    condition.set(values)
    return domain.space.tabulate_dof_coordinates()[dofs].T, values[dofs]


def test_overlapping_measures_mix_in_one_form():
    domain = square()
    form = (
        1 * domain.dx()
        + 10 * domain.dx("left", "low")
        + 100 * domain.dx("low")
        + 1000 * domain.ds("west", "half")
        + 3 * domain.ds()
        + 1e4 * domain.dS("middle")
    )
    assert integrate(form, domain.mesh.comm) == pytest.approx(1 + 6.25 + 25 + 2000 + 12 + 1e4, rel=1e-13)


def test_ids_do_not_depend_on_the_partition():
    shared, alone = square(), square(MPI.COMM_SELF)
    for kind, tag in [("dx", "left"), ("dx", "low"), ("ds", "half"), ("dS", "half")]:
        assert getattr(shared, kind)(tag).subdomain_id() == getattr(alone, kind)(tag).subdomain_id()
    assert len(shared.ds("half").subdomain_id()) == 2  # the interface's atom has no boundary facet


def test_meshtags_keep_their_numbers():
    grid = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
    owned = np.arange(grid.topology.index_map(2).size_local, dtype=np.int32)
    values = np.where(mesh.compute_midpoints(grid, 2, owned)[:, 0] < 0.25, 0, 40).astype(np.int32)
    tags = mesh.meshtags(grid, 2, owned, values)
    domain = Domain(grid, cells=tags)
    assert domain.dx(40, 0).subdomain_id() == (0, 40)
    assert size(domain.dx(0)) == pytest.approx(0.25)
    with pytest.raises(RbocpError, match="dimension 1"):
        Domain(grid, facets=tags)
    with pytest.raises(RbocpError, match="another mesh"):
        Domain(square().mesh, cells=tags)


def test_fewer_cells_than_ranks():
    line = Domain(
        mesh.create_unit_interval(MPI.COMM_WORLD, 2),
        cells={"first": lambda x: x[0] < 0.5},
        facets={"end": lambda x: x[0] > 0.9},
    )
    assert size(line.dx("first")) == pytest.approx(0.5)
    x, values = constrained(line, line.dirichlet(lambda x: 2 * x[0], "end"))
    assert np.allclose(x[0], 1) and np.allclose(values, 2)
    assert line.mesh.comm.allreduce(line.dirichlet(0).dof_indices()[1]) == 2


def test_dirichlet_values():
    domain = square()
    x = ufl.SpatialCoordinate(domain.mesh)
    three = fem.Constant(domain.mesh, 3.0)
    functions = [fem.Function(domain.space), fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 2)))]
    for function in functions:
        function.interpolate(lambda x: 3 * x[1])
    cases = [(3, 3, 0), (three, 3, 0), (2 * three, 6, 0), (three * x[1], 0, 3), (lambda x: 3 * x[1], 0, 3)]
    for value, offset, slope in cases + [(function, 0, 3) for function in functions]:
        condition = domain.dirichlet(value, "west", "middle")
        points, values = constrained(domain, condition)
        assert isinstance(condition, fem.DirichletBC)
        assert domain.mesh.comm.allreduce(condition.dof_indices()[1]) == 10
        assert np.allclose(values, offset + slope * points[1])
        symbolic = isinstance(value, ufl.core.expr.Expr) and not isinstance(value, fem.Function)
        assert condition.expression is (value if symbolic else None)
    three.value = np.nan
    assert domain.dirichlet(three * x[1]).expression is not None
    for simplified, number in ((300 + 0 * x[1], 300), (0 * three, 0)):
        assert (constrained(domain, domain.dirichlet(simplified))[1] == number).all()
    assert repr(domain.dirichlet(1.5, "west")) == "Dirichlet(1.5 on west)"


MISTAKES = {
    "no cell tag 'lfet' in the mesh; it has left, low, 7": lambda d: d.dx("lfet"),
    "no facet tag 3 in": lambda d: d.dirichlet(0, 3),
    "tag 7 selects no cell": lambda d: d.dx(7),
    "use dS": lambda d: d.ds("middle"),
    "use ds": lambda d: d.dS("west"),
    "its own argument": lambda d: d.dx(["left", "low"]),
    "must be scalar": lambda d: d.dirichlet(ufl.SpatialCoordinate(d.mesh)),
    "give a UFL expression instead": lambda d: d.dirichlet(lambda x: fem.Constant(d.mesh, 1.0) * x[1]),
    "must be a real number": lambda d: d.dirichlet("west"),
    "test function": lambda d: d.dirichlet(ufl.TestFunction(d.space)),
    "not finite": lambda d: d.dirichlet(lambda x: np.where(x[0] + x[1] == 0, np.nan, 1)),
    "combine conditions": lambda d: Domain(d.mesh, cells={"a": lambda x: x[0] > 0 and x[1] > 0}),
    "True or False": lambda d: Domain(d.mesh, facets={"a": lambda x: x[0] - 0.3}),
    "prism cells": lambda d: Domain(mesh.create_unit_cube(d.mesh.comm, 2, 2, 2, mesh.CellType.prism)),
    "knows no element": lambda d: Domain(d.mesh, element="quadratic"),
}


def test_mistakes_are_named():
    domain = square()
    for message, mistake in MISTAKES.items():
        with pytest.raises(RbocpError, match=message):
            mistake(domain)

"""The space on a moved mesh. As a script, this file runs its checks on all ranks."""

import gc

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import rbocp
from rbocp.compilation import compiled_form
from rbocp.forms.moved_mesh import moved_space

WORLD = MPI.COMM_WORLD


def unit_box(dimension, cells=4):
    create = (mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube)[dimension - 1]
    return rbocp.Domain(
        create(WORLD, *[cells] * dimension, ghost_mode=mesh.GhostMode.shared_facet),
        cells={"right": lambda x: x[0] > 0.5},
        facets={"end": lambda x: np.isclose(x[0], 1), "middle": lambda x: np.isclose(x[0], 0.5)},
    )


def stretched(space):
    """Make the right half three times as long, and double all other directions."""
    positions = space.tabulate_dof_coordinates()[:, : space.mesh.geometry.dim].copy()
    positions[:, 0] += 2 * np.maximum(positions[:, 0] - 0.5, 0)
    positions[:, 1:] *= 2
    return positions


def integral(form):
    return WORLD.allreduce(fem.assemble_scalar(compiled_form(form)))


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_integrals_over_a_stretched_box(dimension):
    box = unit_box(dimension)
    before = box.mesh.geometry.x.copy()
    positions = stretched(box.space)
    space = moved_space(box.space, positions)
    assert space.tabulate_dof_coordinates()[:, :dimension] == pytest.approx(positions, abs=1e-14)
    assert np.array_equal(space.dofmap.list, box.space.dofmap.list)

    first_coordinate = fem.Function(space)
    first_coordinate.x.array[:] = positions[:, 0]
    cross_section = 2 ** (dimension - 1)
    for measure, exact in [
        (ufl.dx, 2**3 / 3),
        (box.dx("right"), (2**3 - 0.5**3) / 3),
        (box.ds("end"), 2**2),
        (box.dS("middle"), 0.5**2),
    ]:
        square = first_coordinate**2
        integrand = ufl.avg(square) if measure.integral_type() == "interior_facet" else square
        assert integral(integrand * measure(domain=space.mesh)) == pytest.approx(cross_section * exact)

    assert np.array_equal(box.mesh.geometry.x, before)
    assert integral(1 * box.dx("right")) == pytest.approx(0.5)


def test_a_matrix_assembles_with_the_users_tags_after_the_original_is_gone():
    box = unit_box(2)
    right = mesh.locate_entities(box.mesh, 2, lambda x: x[0] > 0.49)
    tags = mesh.meshtags(box.mesh, 2, right, 7)
    space = moved_space(box.space, stretched(box.space))
    del box
    gc.collect()
    dx = ufl.Measure("dx", domain=space.mesh, subdomain_data=tags)
    mass = fem.assemble_matrix(compiled_form(ufl.TrialFunction(space) * ufl.TestFunction(space) * dx(7)))
    assert WORLD.allreduce(mass.data.sum()) == pytest.approx(1.5 * 2)


def test_a_wrong_shape_on_one_rank_is_an_error_on_all():
    space = unit_box(2).space
    positions = stretched(space)
    with pytest.raises(rbocp.RbocpError, match="expected positions of shape"):
        moved_space(space, positions[1:] if WORLD.rank == WORLD.size - 1 else positions)


def test_a_dropped_space_frees_its_communicator_at_once():
    """MPICH has 2,048 communicators, so it would run out."""
    space = unit_box(1).space
    positions = stretched(space)
    gc.disable()
    try:
        for _ in range(2100):
            function = fem.Function(moved_space(space, positions))
    finally:
        gc.enable()
    assert function.function_space.mesh.comm.size == WORLD.size


@pytest.mark.slow
def test_on_three_ranks(mpirun):
    mpirun(3, "-m", "mpi4py", __file__, timeout=120)


if __name__ == "__main__":
    test_integrals_over_a_stretched_box(2)
    test_integrals_over_a_stretched_box(3)
    test_a_matrix_assembles_with_the_users_tags_after_the_original_is_gone()
    test_a_wrong_shape_on_one_rank_is_an_error_on_all()
    # Two cells leave one of three ranks with none of its own.
    interval = unit_box(1, cells=2).space
    assert integral(1 * ufl.dx(moved_space(interval, stretched(interval)).mesh)) == pytest.approx(2)

"""The problems of `element_problems`, written with rbocp.

Run under mpiexec, it prints what must not depend on the number of ranks.
"""

import json
from dataclasses import replace
from unittest import mock

from mpi4py import MPI

import numpy as np
import ufl
from element_problems import CASES, create_mesh, describe
from plain_problems import CELLS, FACETS, RANGES, Setting

import rbocp
from rbocp.full import solving

MU = [1.7, 0.6]


def case_of(element, **changes):
    """Return the case of the element with this name."""
    return replace(next(case for case in CASES if str(case.element) == element), **changes)


def our_domain(case):
    mesh = create_mesh(MPI.COMM_WORLD, case)
    return rbocp.Domain(mesh, element=case.element.argument(), cells=CELLS, facets=FACETS)


def our_problem(case, describe=describe):
    """Write a case with rbocp's parameters and measures."""
    domain = our_domain(case)
    parameters = [rbocp.Parameter(domain.mesh, name, *limits) for name, limits in RANGES.items()]
    description = describe(case, Setting(domain.space, parameters, domain.dx, domain.ds, domain.dS))
    x = ufl.SpatialCoordinate(domain.mesh)
    return rbocp.Problem(
        parameters=parameters,
        a=description.a,
        f=description.f,
        bcs=[domain.dirichlet(value, name, component=index) for value, name, index in description.dirichlet],
        control=[
            rbocp.Actuators(**keywords) if "forms" in keywords else rbocp.Control(**keywords)
            for keywords in description.controls
        ],
        observation=[rbocp.Observation(**keywords) for keywords in description.observations],
        alpha=description.alpha,
        outputs=description.outputs,
        geometry=[
            rbocp.AffineMap(domain.dx(name), position(x, *parameters))
            for name, position in description.geometry
        ],
    )


def distributed_solve(problem, mu):
    """Solve on all ranks, although the mesh is so small that rank 0 would solve alone."""
    solver = solving.FullSolver(problem._operators, problem._assembler.numbering.owners, problem.comm)
    solver.crew_size = problem.comm.size
    with mock.patch.object(problem, "_solver", solver):
        return problem.solve(mu)


def summary(case):
    """Return numbers from two full solves and from a model, with the greedy's choices and bounds."""
    problem = our_problem(case)
    model = rbocp.greedy(problem, problem.parameters.random(4), max_iterations=2)
    points = np.random.default_rng(0).uniform(0.3, 0.7, (4, case.element.dimension))
    numbers = []
    for solution in (distributed_solve(problem, MU), problem.solve(MU), model.solve(MU)):
        numbers += [solution.cost, *solution.outputs.values(), *solution.gradient]
        numbers += [control.norm() for control in solution.control]
        numbers += solution.state(points).ravel().tolist()

    # The Function is compared where each rank has its dofs, ghosts included.
    function = problem.function(solution.state, physical=True)
    if case.element.mixed:
        function = function.sub(1).collapse()
    nodes = function.function_space.tabulate_dof_coordinates()[:, : case.element.dimension]
    expected = solution.state(nodes)[:, 1] if case.element.mixed else solution.state(nodes)
    np.testing.assert_allclose(function.x.array, expected.ravel(), rtol=0, atol=1e-13)

    validation = rbocp.validate(problem, model, problem.parameters.random(2, seed=1))
    assert not validation.violations.any()
    return {
        "numbers": numbers,
        "chosen": [step.mu.tolist() for step in model.history],
        "bounds": validation.control_upper.ravel().tolist(),
    }


if __name__ == "__main__":
    cases = [
        case_of("interval-P2"),
        case_of("triangle-P2+2"),
        case_of("tetrahedron-P2"),
        case_of("quadrilateral-Q2x3", distorted=True),
        case_of("hexahedron-Q1", distorted=True),
        case_of("hexahedron-Q1x3"),
    ]
    results = {str(case): summary(case) for case in cases}
    everyone = MPI.COMM_WORLD.gather(results)
    if MPI.COMM_WORLD.rank == 0:
        assert all(other == results for other in everyone), "ranks disagree"
        print(json.dumps(results))

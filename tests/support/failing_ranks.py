"""Run under mpiexec by test_rank_errors.py. One rank fails, and every rank must hear of it and go on."""

import gc
import json
import sys
from unittest import mock

from mpi4py import MPI

import dolfinx
from dolfinx import fem
from plates import Plate

import rbocp
from rbocp import parallel
from rbocp.full import solving

world = MPI.COMM_WORLD
solving.DISTRIBUTE_FROM = 0  # The mesh is so small that rank 0 would solve alone.


def failing(error, rank=world.size - 1, then=lambda *arguments, **keywords: None):
    def function(*arguments, **keywords):
        if world.rank == rank:
            raise error
        return then(*arguments, **keywords)

    return function


def with_broken(owner, name, work):
    with mock.patch.object(owner, name, failing(RuntimeError("broken"), then=getattr(owner, name))):
        work()


def errors(folder):
    plate = Plate(4)
    problem = plate.problem()
    model = rbocp.greedy(problem, [1, 2], tol=1e-3)
    broken = OSError("broken")
    actuator = rbocp.Actuators([plate.v * plate.dx()], projection=failing(broken, then=lambda u: u))
    bounded = rbocp.Control(plate.dx(), upper=1 + plate.x[0])
    on_facets = rbocp.Control(plate.ds(), upper=1 + plate.x[0])
    cases = {
        "greedy": lambda: rbocp.greedy(problem, [1, 2], callback=failing(broken, rank=0)),
        "pod": lambda: rbocp.pod(problem, [1, 2], callback=failing(broken)),
        "validate": lambda: rbocp.validate(problem, model, [1, 2], callback=failing(broken)),
        "exit": lambda: rbocp.greedy(problem, [1, 2], callback=failing(SystemExit("broken"))),
        "interrupt": lambda: rbocp.greedy(problem, [1, 2], callback=failing(KeyboardInterrupt("broken"))),
        "callback on one rank": lambda: rbocp.greedy(
            problem, [1], callback=None if world.rank else failing(broken, 0)
        ),
        "callback that saves": lambda: rbocp.greedy(
            problem, [1, 2], callback=failing(broken, then=lambda model: model.save(f"{folder}/model.npz"))
        ),
        "projection": lambda: plate.problem(control=actuator).solve(1),
        "argument": lambda: plate.problem(control="broken" if world.rank == 1 else bounded),
        "vector": lambda: with_broken(fem, "assemble_vector", plate.problem),
        "scalar": lambda: with_broken(fem, "assemble_scalar", plate.problem),
        "evaluation": lambda: with_broken(fem.Expression, "eval", lambda: plate.problem(control=bounded)),
        "facet data": lambda: with_broken(fem.Expression, "eval", lambda: plate.problem(control=on_facets)),
        "domains": lambda: with_broken(fem.forms, "get_integration_domains", plate.problem),
        "matrix": lambda: with_broken(fem, "assemble_matrix", plate.problem),
        "condition": lambda: plate.dirichlet(0.0, "broken" if world.rank == 1 else "west"),
        "marker": lambda: with_broken(dolfinx.mesh, "compute_midpoints", Plate),
    }
    found = {}
    for name, attempt in cases.items():
        try:
            attempt()
            found[name] = "nothing"
        except BaseException as error:
            found[name] = "broken" if "broken" in str(error) else repr(error)
    return {"errors": found, "cost": problem.solve(1.7).cost}


def stuck():
    """The other ranks wait in a call of the user's, where nothing can be raised."""
    parallel.PATIENCE = 1.0
    callback = failing(OSError("broken"), then=lambda model: world.barrier())
    rbocp.greedy(Plate(4).problem(), [1, 2], callback=callback)


def free_communicators():
    taken = []
    try:
        while len(taken) < 4096:
            taken.append(world.Dup())
    except MPI.Exception:
        pass
    for comm in taken:
        comm.Free()
    return len(taken)


def lost_communicators():
    """The count relies on MPICH's fixed pool. Python's collector runs only just before each count."""
    gc.disable()
    counts = []
    for studies in (1, 4):
        for _ in range(studies):
            problem = Plate(4).problem()
            rbocp.greedy(problem, [1, 2], tol=1e-2)
            del problem
        gc.collect()
        counts.append(free_communicators())
    return counts[0] - counts[1]


if __name__ == "__main__":
    results = world.gather(globals()[sys.argv[1]](*sys.argv[2:]))
    if world.rank == 0:
        print(json.dumps(results))

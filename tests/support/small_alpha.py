"""Problems with a small α, solved with GAMG and with a factorization. It also runs as a script."""

from unittest import mock

import ufl
from plates import Plate

from rbocp import Actuators, Control, Observation
from rbocp.full import levels, solvers, solving
from rbocp.full.block_multigrid import BlockMultigrid
from rbocp.full.solvers import PetscSolver

MU = 1.7


def variants(plate):
    """Return, by name, the parts in which a problem differs from the plate's own."""
    y, v, dx, ds, number = plate.y, plate.v, plate.dx, plate.ds, plate.number
    diffusion = plate.k * plate.flux * dx()
    wave = Observation(plate.function(lambda x: (x[0] - 0.3) * x[1]), dx())
    ramp = plate.function(lambda x: 0.5 - x[0] * x[1])
    positive = Control(dx(), lower=0)
    return {
        "bound": {"control": positive},
        "convection": {"a": diffusion + number(10) * y.dx(0) * v * dx(), "control": positive},
        "half seen": {"control": positive, "observation": Observation(1.0, dx("right"))},
        "boundary": {"bcs": [plate.dirichlet(0.0, "west")], "control": Control(ds(), lower=-5)},
        "ball": {"control": Control(dx(), radius=300.0)},
        "budget": {"control": Control(dx(), lower=0, budget=50.0)},
        "sparse": {"control": Control(dx(), sparsity=1e-4), "observation": wave},
        "both kinds": {"control": [Control(dx("left"), lower=0), Actuators([v * dx("right")])]},
        "gradient": {"control": positive, "observation": Observation(1.0, dx(), of=ufl.grad(y)[0])},
        "slope": {"control": positive, "observation": Observation(ramp, dx(), of=ufl.grad(y)[0])},
        "penalty": {"a": diffusion + number(1e20) * y * v * ds(), "bcs": [], "control": positive},
        "units": {"a": number(1e-15) * diffusion, "control": Control(dx(), lower=0, gain=1e-15)},
    }


def solve_with_gamg(problem, **keywords):
    """Return the solution, the solves with A, and the V-cycles on the block system."""
    cycles = []
    plain = BlockMultigrid.solve

    def counted(self, *loads):
        step = plain(self, *loads)
        cycles.append(self.ksp.getIterationNumber() + 1)
        return step

    options = solvers.PETSc.Options()
    options["rbocp_pc_type"] = "gamg"
    try:
        with (
            mock.patch.object(levels, "COARSEST", 20),  # A small mesh gets several levels too.
            mock.patch.object(BlockMultigrid, "solve", counted),
            mock.patch.object(PetscSolver, "solve", autospec=True, side_effect=PetscSolver.solve) as solves,
        ):
            solution = problem.solve(MU, **keywords)
    finally:
        del options["rbocp_pc_type"]
    return solution, solves.call_count, sum(cycles)


def assert_same_solution(found, reference):
    assert abs(found.cost - reference.cost) <= 1e-10 * reference.cost
    assert found.control.distance(reference.control) <= 1e-8 * reference.control.norm()


def check(plate, name):
    """Hold the iterative path against the direct one, and its work against a limit."""
    parts = variants(plate)[name] | {"alpha": 1e-8}
    found, solves, cycles = solve_with_gamg(plate.problem(**parts))
    assert_same_solution(found, plate.problem(**parts).solve(MU))
    # At α = 1e-2 there are some 20 solves of 15 cycles each. A cycle on the block system costs three of them.
    assert solves <= 20 and 0 < cycles <= 400, (name, solves, cycles)


if __name__ == "__main__":
    solving.DISTRIBUTE_FROM = 0
    for name in ("convection", "budget", "penalty"):
        check(Plate(16), name)

"""Observations that do not see some motions of the points that they read. It also runs as a script."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh

import rbocp
from rbocp.full import solving

# Per name, what is observed of the displacement y, and where.
OBSERVED = {
    "volume": lambda y, domain: (ufl.div(y), domain.dx("patch")),
    "strain": lambda y, domain: (ufl.sym(ufl.grad(y)), domain.dx("patch")),
    "strain on a half": lambda y, domain: (ufl.sym(ufl.grad(y)), domain.dx("right")),
    "traction": lambda y, domain: (ufl.sym(ufl.grad(y)) * ufl.FacetNormal(domain.mesh), domain.ds("wall")),
    "difference": lambda y, domain: (y[0] - y[1], domain.dP("sensors")),
}


def check_full_solves(name, count=20):
    """Hold full solutions against certificates, whose proofs do not rest on the full solver."""
    domain = rbocp.Domain(
        mesh.create_unit_square(MPI.COMM_WORLD, 4, 4),
        element=("P", 1, (2,)),
        cells={"patch": lambda x: (abs(x[:2] - 0.625) < 0.125).all(axis=0), "right": lambda x: x[0] > 0.5},
        facets={"wall": lambda x: x[0] == 0},
        points={"sensors": lambda x: (x[0] == x[1]) & np.isin(x[0], (0.5, 1))},
    )
    y, v = ufl.TrialFunction(domain.space), ufl.TestFunction(domain.space)
    lame = rbocp.Parameter(domain.mesh, "lame", 1, 3)
    alpha = rbocp.Parameter(domain.mesh, "alpha", 1e-6, 1, scale="log")
    of, measure = OBSERVED[name](y, domain)
    problem = rbocp.Problem(
        parameters=[lame, alpha],
        a=(ufl.inner(ufl.sym(ufl.grad(y)), ufl.grad(v)) + lame * ufl.div(y) * ufl.div(v)) * ufl.dx,
        f=-v[1] * ufl.dx,
        bcs=domain.dirichlet(0, "wall"),
        control=rbocp.Control(ufl.dx, lower=0, upper=1.1, acts_on=v[1]),
        observation=rbocp.Observation(0, measure, of=of),
        alpha=alpha,
    )
    model = rbocp.greedy(problem, problem.parameters.grid(2), max_iterations=3)
    for mu in problem.parameters.random(count):
        full, accurate = problem.solve(mu), model.solve(mu, tol=1e-6)
        certificate = model.certify(accurate)
        assert full.cost in certificate.cost, (name, mu)
        assert full.control.distance(accurate.control) in certificate.control, (name, mu)


if __name__ == "__main__":
    solving.DISTRIBUTE_FROM = 0
    for name in ("volume", "strain on a half"):
        check_full_solves(name, count=5)

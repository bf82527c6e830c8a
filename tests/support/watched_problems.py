"""Small problems with outputs, and ‖B*ζ‖ for them from plain DOLFINx."""

from mpi4py import MPI

import numpy as np
import scipy.sparse.linalg
import ufl
from dolfinx import fem
from random_problems import unit_domain

import rbocp


class Watched:
    """A plate with a cold west side, a flow towards the east, and a control on all or a part of it."""

    def __init__(self, n=16, alpha=1e-2, speed=0.0, acts=(), target=lambda s: 1 + s / 2, **limits):
        self.domain = domain = unit_domain(MPI.COMM_WORLD, 2, n)
        self.speed = speed
        self.acts = domain.dx(*acts)
        self.y, self.v = y, _ = ufl.TrialFunction(domain.space), ufl.TestFunction(domain.space)
        k = rbocp.Parameter(domain.mesh, "k", 0.3, 4, scale="log")
        s = rbocp.Parameter(domain.mesh, "s", -1, 1)
        self.bc = domain.dirichlet(0.0, "west")
        self.outputs = {"mean": y * domain.dx(), "corner": y * domain.dx("corner")}
        self.problem = rbocp.Problem(
            parameters=[k, s],
            a=self.form(k),
            bcs=self.bc,
            control=rbocp.Control(self.acts, **limits),
            observation=rbocp.Observation(target(s), domain.dx()),
            alpha=alpha,
            outputs=self.outputs,
        )

    def form(self, k):
        y, v, dx = self.y, self.v, self.domain.dx
        flux = ufl.dot(ufl.grad(y), ufl.grad(v))
        speed = fem.Constant(self.domain.mesh, self.speed)
        return k * flux * dx("left") + flux * dx("right") + speed * y.dx(0) * v * dx()

    def sensitivity(self, name, k):
        """‖B*ζ‖, where a(v, ζ) is the output of v."""
        form = fem.form(self.form(fem.Constant(self.domain.mesh, float(k))))
        matrix = fem.assemble_matrix(form, bcs=[self.bc]).to_scipy().copy()
        load = fem.assemble_vector(fem.form(ufl.replace(self.outputs[name], {self.y: self.v}))).array
        load[self.bc.dof_indices()[0]] = 0
        zeta = fem.Function(self.domain.space)
        zeta.x.array[:] = scipy.sparse.linalg.spsolve(matrix.T.tocsc(), load)
        return np.sqrt(fem.assemble_scalar(fem.form(zeta**2 * self.acts)))

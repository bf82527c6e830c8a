"""Optimal control by a general optimizer on plain DOLFINx matrices. It shares no code with rbocp.

A control on cells or facets is one unknown per point of a fine quadrature rule.
"""

from dataclasses import dataclass
from math import factorial

import basix
import numpy as np
from dolfinx import fem, mesh
from scipy.optimize import Bounds, brentq, minimize


def assembled(form):
    compiled = fem.form(form)
    if compiled.rank == 2:
        return fem.assemble_matrix(compiled).to_dense()
    return fem.assemble_vector(compiled).array if compiled.rank else fem.assemble_scalar(compiled)


@dataclass
class Unknowns:
    """b(u, φ_i) = (loads @ u)[i] and ‖u‖² = weights @ u²."""

    loads: np.ndarray
    weights: np.ndarray
    lower: object = -np.inf
    upper: object = np.inf
    sparsity: float = 0.0
    radius: float | None = None
    budget: float | None = None


def at_points(space, dim, entities, degree, **data):
    """Data are numbers or functions of x, and named as in `Unknowns`, or `weight` and `gain`."""
    domain = space.mesh
    domain.topology.create_connectivity(dim, domain.topology.dim)
    nodes = mesh.entities_to_geometry(domain, dim, entities)
    dof_of_node = np.empty(len(domain.geometry.x), int)
    dof_of_node[domain.geometry.dofmaps[0]] = space.dofmap.list
    if dim:
        cell = basix.CellType[("interval", "triangle", "tetrahedron")[dim - 1]]
        points, weights = basix.make_quadrature(cell, degree, basix.QuadratureType.gauss_jacobi)
    else:
        points, weights = np.zeros((1, 0)), np.ones(1)
    hats, corners = np.column_stack([1 - points.sum(axis=1), points]), domain.geometry.x[nodes]
    edges = corners[:, 1:] - corners[:, :1]
    volumes = np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1))) / factorial(dim)
    x = (hats @ corners).reshape(-1, 3).T
    data = {name: value(x) if callable(value) else value for name, value in data.items()}
    weights = np.outer(volumes, weights / weights.sum()).ravel() * data.pop("weight", 1)
    loads = np.zeros((len(dof_of_node), len(nodes), len(hats)))
    for index, dofs in enumerate(dof_of_node[nodes]):
        loads[dofs, index] = hats.T
    return Unknowns(loads.reshape(len(loads), -1) * weights * data.pop("gain", 1), weights, **data)


class Plant:
    """A y = f + load with Dirichlet values, and the cost ½ yᵀM y − mᵀy + offset."""

    def __init__(self, a, f, bcs, mass, target, offset):
        matrix, self.source = assembled(a), assembled(f)
        self.free = np.ones(len(matrix), bool)
        for bc in bcs:
            self.free[bc.dof_indices()[0]] = False
            bc.set(self.source)
        matrix[~self.free] = np.eye(len(matrix))[~self.free]
        self.inverse = np.linalg.inv(matrix)
        self.mass, self.target, self.offset = assembled(mass), assembled(target), assembled(offset)

    def tracking(self, load):
        """The cost, and its gradient with respect to the load."""
        y = self.inverse @ (self.source + self.free * load)
        slope = self.mass @ y - self.target
        return (slope - self.target) @ y / 2 + self.offset, self.free * (slope @ self.inverse)


def optimum(plant, controls, alpha):
    """The cost and each control's values, by L-BFGS-B. One control may have a radius or a budget."""
    counts = [len(control.weights) for control in controls]

    def joined(name):
        return np.concatenate([np.broadcast_to(getattr(c, name), len(c.weights)) for c in controls])

    loads, weights, sparsity = np.hstack([c.loads for c in controls]), joined("weights"), joined("sparsity")
    # The unknowns are the positive and negative parts of u, scaled so that the Hessian is near the identity.
    scale = np.sqrt(alpha * weights)
    lower, upper = joined("lower") * scale, joined("upper") * scale
    split = sparsity.any()
    if split:
        lower, upper = np.r_[lower, -upper].clip(0), np.r_[upper, -lower].clip(0)
    coupled = next((c for c in controls if (c.radius, c.budget) != (None, None)), None)
    share = weights * np.repeat([c is coupled for c in controls], counts)

    def cost(u):
        value, slope = plant.tracking(loads @ u)
        return value + alpha / 2 * weights @ u**2, slope @ loads + alpha * weights * u

    def excess(u):
        if coupled is None:
            return 0.0, 0.0
        if coupled.budget is not None:
            return share @ u - coupled.budget, share
        return share @ u**2 - coupled.radius**2, 2 * share * u

    def values(z):
        return (np.subtract(*z.reshape(2, -1)) if split else z) / scale

    def solve(multiplier):
        def lagrangian(z):
            (value, slope), (over, normal) = cost(values(z)), excess(values(z))
            value, slope = value + multiplier * over, (slope + multiplier * normal) / scale
            if not split:
                return value, slope
            price = np.tile(sparsity * weights / scale, 2)
            return value + price @ z, np.r_[slope, -slope] + price

        options = {"ftol": 1e-16, "gtol": 1e-11, "maxiter": 2000}
        start, bounds = np.clip(0.0, lower, upper), Bounds(lower, upper)
        return minimize(lagrangian, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)

    multiplier = 0.0
    if coupled is not None:
        # This fails unless the constraint is active, as it must be for a test of it.
        multiplier = brentq(lambda m: excess(values(solve(m).x))[0], 0, 1, rtol=1e-6)
    result = solve(multiplier)
    return result.fun, np.split(values(result.x), np.cumsum(counts)[:-1])

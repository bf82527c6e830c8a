"""The control that belongs to an adjoint, from DOLFINx and NumPy alone.

It minimizes b(u, p) + α/2 ‖u‖² + sparsity ‖u‖₁ over the admissible set. With the multipliers ν of a ball
and η of a budget, it is u = clip(shrink(−B*p − η, sparsity) / (α + ν), lower, upper).
"""

from dataclasses import dataclass
from math import factorial

import basix
import numpy as np
import ufl
from dolfinx import fem
from plain_clipping import FAR, Integrals, integrate, shrink
from plain_control import assembled
from scipy.optimize import brentq
from ufl.corealg.traversal import traverse_unique_terminals


class Simplices:
    """These are the cells or facets of a measure, with their `dofs`, `points` and `volumes`."""

    def __init__(self, space, measure):
        self.mesh = space.mesh
        self.kind = measure.integral_type()
        tags = measure.subdomain_data()
        ids = np.unique(tags.values) if measure.subdomain_id() == "everywhere" else measure.subdomain_id()
        domains = fem.forms.get_integration_domains(getattr(fem.IntegralType, self.kind), tags, ids)
        width = {"cell": 1, "exterior_facet": 2, "interior_facet": 4}[self.kind]
        self.entities = np.concatenate([entities for _, entities in domains]).reshape(-1, width)
        self.cells = self.entities[:, 0]
        self.sides = np.zeros_like(self.cells) if self.kind == "cell" else self.entities[:, 1]
        self.local = np.array(basix.topology(self.mesh.basix_cell())[tags.dim])[self.sides]
        self.dofs = self.of_vertices(space.dofmap.list)

        nodes = self.of_vertices(self.mesh.geometry.dofmaps[0])
        self.points = self.mesh.geometry.x[nodes, : self.mesh.geometry.dim]
        edges = self.points[:, 1:] - self.points[:, :1]
        self.volumes = np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1))) / factorial(tags.dim)

    def of_vertices(self, dofmap):
        """Return the entries of a dofmap as [simplex, vertex]."""
        return np.take_along_axis(dofmap[self.cells], self.local, axis=1)

    def values(self, datum):
        """Return a datum that is affine on each simplex as [simplex, vertex].

        The values come from integrals against hat functions, so that DOLFINx itself decides what a jump, a
        normal or a restriction means.
        """
        terminals = traverse_unique_terminals(ufl.as_ufl(datum))
        if all(isinstance(node, fem.Constant | ufl.classes.ConstantValue) for node in terminals):
            return np.full(self.dofs.shape, float(datum))
        broken = fem.functionspace(self.mesh, ("DG", 1))
        hat = ufl.TestFunction(broken)
        if self.kind == "interior_facet":
            hat = hat("+")
        dofs = self.of_vertices(broken.dofmap.list)
        moments = np.empty(dofs.shape)
        # Facets with the same local index lie in different cells, so their integrals do not mix.
        for side in np.unique(self.sides):
            chosen = self.sides == side
            data = [(1, self.entities[chosen].ravel())]
            measure = ufl.Measure(self.kind, domain=self.mesh, subdomain_id=1, subdomain_data=data)
            moments[chosen] = assembled(datum * hat * measure)[dofs[chosen]]
        vertices = dofs.shape[1]
        means = moments / self.volumes[:, None]
        finite = np.where(np.isinf(means), 0, means)
        values = vertices * ((vertices + 1) * finite - finite.sum(axis=1, keepdims=True))
        return np.where(np.isinf(means), means, values)


@dataclass(frozen=True)
class Projected:
    """This is the control clip(shrink(argument, threshold), lower, upper), and what it contributes."""

    argument: np.ndarray
    threshold: float
    multiplier: float
    integrals: Integrals
    load: np.ndarray
    load_terms: np.ndarray
    cost: float


class PlainControl:
    """A control on simplices. An actuator counts as a simplex with one vertex and the volume 1."""

    def __init__(self, space, keywords, alpha):
        self.alpha = alpha
        self.radius = keywords.get("radius")
        self.budget = keywords.get("budget")
        self.sparsity = float(keywords.get("sparsity", 0))
        self.projection = keywords.get("projection")
        bounds = [keywords.get("lower", -np.inf), keywords.get("upper", np.inf)]
        if "forms" in keywords:
            self.simplices = None
            self.coupling = np.array([[assembled(form)] for form in keywords["forms"]])
            self.volumes = np.ones(len(self.coupling))
            bounds = [bound if isinstance(bound, list) else [bound] * len(self.volumes) for bound in bounds]
            bounds = [[[float(value)] for value in bound] for bound in bounds]
        else:
            self.simplices = Simplices(space, keywords["measure"])
            weights = self.simplices.values(keywords.get("weight", 1)).mean(axis=1)
            gains = self.simplices.values(keywords.get("gain", 1)).mean(axis=1)
            hats = np.eye(space.dofmap.index_map.size_local)
            self.coupling = gains[:, None, None] * hats[self.simplices.dofs]
            self.volumes = weights * self.simplices.volumes
            bounds = [self.simplices.values(bound) for bound in bounds]
        self.lower, self.upper = np.clip(bounds, -FAR, FAR)

    def project(self, adjoint):
        """Return the control of this adjoint, with the least multiplier that makes it admissible."""
        slope = self.coupling @ adjoint

        def with_multiplier(multiplier):
            curvature = self.alpha + (multiplier if self.radius is not None else 0)
            price = multiplier if self.budget is not None else 0
            argument = -(slope + price) / curvature
            if self.projection is not None:
                argument = self.projection(argument[:, 0])[:, None]
            threshold = self.sparsity / curvature
            return argument, threshold, integrate(self.volumes, argument, threshold, self.lower, self.upper)

        def excess(multiplier):
            *_, integrals = with_multiplier(multiplier)
            if self.radius is not None:
                return np.sqrt(integrals.square) - float(self.radius)
            return integrals.moments.sum() - float(self.budget)

        multiplier = 0.0
        if (self.radius is not None or self.budget is not None) and excess(0.0) > 0:
            enough = self.alpha
            while excess(enough) > 0:
                enough *= 8
                assert enough < FAR, "No control is admissible."
            multiplier = brentq(excess, 0, enough, xtol=1e-300, rtol=4 * np.finfo(float).eps)
        argument, threshold, integrals = with_multiplier(multiplier)
        return Projected(
            argument=argument,
            threshold=threshold,
            multiplier=multiplier,
            integrals=integrals,
            load=np.tensordot(integrals.moments, self.coupling),
            load_terms=np.tensordot(integrals.absolute_moments, np.abs(self.coupling)),
            cost=self.alpha / 2 * integrals.square + self.sparsity * integrals.absolute_moments.sum(),
        )

    def compare(self, control, projected, adjoint):
        """Return the errors of a solution's control and the sizes of their terms, inside every simplex."""
        vertices = projected.argument.shape[1]
        # Each row gives a point near one vertex.
        shares = 0.8 * np.eye(vertices) + 0.2 / vertices
        unclipped = shrink(projected.argument @ shares, projected.threshold)
        expected = np.clip(unclipped, self.lower @ shares, self.upper @ shares)
        if self.simplices is None:
            found = control.values
        else:
            found = control(np.concatenate(shares @ self.simplices.points))
        terms = (np.abs(self.coupling) @ np.abs(adjoint) + self.sparsity) / self.alpha
        terms += np.abs(projected.argument) + np.abs(expected)
        return found.reshape(expected.shape) - expected, terms.max(axis=1, keepdims=True)

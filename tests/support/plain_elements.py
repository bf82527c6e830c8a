"""Check a solution on any Lagrange element against plain DOLFINx, with numbers in place of parameters.

DOLFINx assembles the equations. B*p is the L² projection of gain · acts_on(p) onto discontinuous P1 on the
control's simplices, and is built here: by splitting the cells, pulling the quadrature points of each simplex
back to its cell, and evaluating UFL there in NumPy. Nothing here uses the library under test.
"""

import operator
from functools import cached_property
from math import factorial

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem
from element_problems import create_mesh, describe
from plain_check import COST_ROUNDING, PlainProblem, Report, largest_share, marked, named_measure
from plain_clipping import FAR
from plain_control import assembled
from plain_problems import CELLS, FACETS, Setting
from plain_projection import PlainControl
from scipy.spatial import KDTree
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices

OPERATIONS = {
    classes.Sum: operator.add,
    classes.Product: operator.mul,
    classes.Division: operator.truediv,
    classes.Power: operator.pow,
}
# These degrees of quadrature reach round-off. On a distorted cell a basis function is no polynomial of x.
AFFINE_DEGREE = 10
DISTORTED_DEGREE = 16


def tabulate(element, points):
    """Return a Basix element's values and derivatives at points[cell, point] as [order, cell, point, dof]."""
    table = element.tabulate(1, points.reshape(-1, points.shape[-1]))
    return table.reshape(len(table), *points.shape[:2], -1)


class Side:
    """These are the physical points[i, j], seen from the cells[i] and perhaps from their local facets[i]."""

    def __init__(self, mesh, points, cells, facets=None):
        self.points = points
        self.cells = cells
        self.facets = facets
        self.cell_type = mesh.basix_cell()
        geometry = basix.create_element(basix.ElementFamily.P, self.cell_type, 1)
        vertices = mesh.geometry.x[mesh.geometry.dofmaps[0][cells], : mesh.geometry.dim]
        self.reference = np.full(points.shape, 0.3)
        for _ in range(20):
            mapped = tabulate(geometry, self.reference) @ vertices
            self.inverse = np.linalg.inv(np.moveaxis(mapped[1:], 0, -1))
            step = np.einsum("cpij,cpj->cpi", self.inverse, points - mapped[0])
            self.reference += step
            if np.abs(step).max() < 1e-14:
                return
        raise AssertionError("Newton's method does not find the points in their cells.")

    @cached_property
    def normal(self):
        reference = basix.cell.facet_outward_normals(self.cell_type)[self.facets]
        normal = np.einsum("cpij,ci->cpj", self.inverse, reference)
        return normal / np.linalg.norm(normal, axis=-1, keepdims=True)

    def basis(self, space, direction=None):
        """Return a space's scalar basis, or its derivative in a direction, as [cell, point, function]."""
        table = tabulate(space.element.basix_element, self.reference)
        if direction is None:
            return table[0]
        return np.einsum("icpf,cpi->cpf", table[1:], self.inverse[..., direction])

    def dofs(self, space):
        """Return the dofs as [cell, function, component]."""
        size = space.dofmap.bs
        return size * space.dofmap.list[self.cells][:, :, None] + np.arange(size)


def evaluate(expression, sides):
    """Return a scalar UFL expression at the points of one or two sides, as [cell, point, column].

    A test function has a column for each dof of each side's cell, and anything else has one column.
    """

    def value(node, side):
        if isinstance(node, classes.ScalarValue | classes.Zero):
            return float(node)
        if isinstance(node, classes.Restricted):
            return value(node.ufl_operands[0], "+-".index(node.side()))
        if type(node) in OPERATIONS:
            return OPERATIONS[type(node)](*(value(operand, side) for operand in node.ufl_operands))
        indices = []
        if isinstance(node, classes.Indexed):
            indices = [int(index) for index in node.ufl_operands[1]]
            node = node.ufl_operands[0]
        if isinstance(node, fem.Constant):
            return float(node.value[tuple(indices)])
        if isinstance(node, ufl.SpatialCoordinate):
            return sides[side].points[..., indices]
        if isinstance(node, ufl.FacetNormal):
            return sides[side].normal[..., indices]
        direction = None
        if isinstance(node, classes.Grad):
            direction = indices.pop()
            node = node.ufl_operands[0]
        space = node.ufl_function_space()
        component = indices[0] if indices else 0
        basis = sides[side].basis(space, direction)
        if isinstance(node, fem.Function):
            return basis @ node.x.array[sides[side].dofs(space)[:, :, [component]]]
        columns = np.zeros((*basis.shape[:2], len(sides), basis.shape[2], space.dofmap.bs))
        columns[:, :, side, :, component] = basis
        return columns.reshape(*basis.shape[:2], -1)

    scalar = expand_indices(expand_derivatives(ufl.as_ufl(expression)))
    return value(scalar, 0) + np.zeros((*sides[0].points.shape[:2], 1))


def split(cell_type, dim, index, coordinates):
    """Return the simplices of an entity of a cell, as lists of the cell's vertices.

    They join the entity's lexicographically first vertex to the simplices of its sides that do not hold it.
    """
    topology = basix.topology(cell_type)
    vertices = topology[dim][index]
    if len(vertices) == dim + 1:
        return [vertices]
    first = min(vertices, key=lambda vertex: tuple(coordinates[vertex]))
    far_sides = [i for i, side in enumerate(topology[dim - 1]) if set(side) <= set(vertices) - {first}]
    return [[first, *base] for i in far_sides for base in split(cell_type, dim - 1, i, coordinates)]


class Simplices:
    """These are the simplices of a measure, split at the coordinates `given` and placed on the moved mesh."""

    def __init__(self, mesh, measure, given):
        self.mesh = mesh
        kind = measure.integral_type()
        tags = measure.subdomain_data()
        ids = np.unique(tags.values) if measure.subdomain_id() == "everywhere" else measure.subdomain_id()
        domains = fem.forms.get_integration_domains(getattr(fem.IntegralType, kind), tags, ids)
        width = {"cell": 1, "exterior_facet": 2, "interior_facet": 4}[kind]
        owners = []
        corners = []
        for entity in np.concatenate([entities for _, entities in domains]).reshape(-1, width):
            nodes = mesh.geometry.dofmaps[0][entity[0]]
            for simplex in split(mesh.basix_cell(), tags.dim, entity[1] if width > 1 else 0, given[nodes]):
                owners.append(entity)
                corners.append(nodes[simplex])
        self.dim = tags.dim
        self.owners = np.reshape(owners, (len(owners), -1, min(width, 2)))
        self.points = mesh.geometry.x[np.array(corners), : mesh.geometry.dim]
        edges = self.points[:, 1:] - self.points[:, :1]
        self.volumes = np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1))) / factorial(self.dim)

    def sides(self, hats):
        """Return the points with these barycentric coordinates in every simplex."""
        return [Side(self.mesh, hats @ self.points, *owners) for owners in self.owners.transpose(1, 2, 0)]

    def at_corners(self, datum):
        """Return a datum as [simplex, vertex]."""
        return evaluate(datum, self.sides(np.eye(self.dim + 1)))[..., 0]

    def project(self, space, expression, degree):
        """Return the projection onto P1 of an expression of the test function, as [simplex, vertex, dof]."""
        points, weights = np.zeros((1, 0)), np.ones(1)
        if self.dim:
            cell = basix.CellType[("interval", "triangle", "tetrahedron")[self.dim - 1]]
            points, weights = basix.make_quadrature(cell, degree)
        hats = np.column_stack([1 - points.sum(axis=1), points])
        sides = self.sides(hats)
        local = np.linalg.solve(weights * hats.T @ hats, weights * hats.T) @ evaluate(expression, sides)
        dofs = np.hstack([side.dofs(space).reshape(len(local), -1) for side in sides])
        matrix = np.zeros((*local.shape[:2], space.dofmap.index_map.size_local * space.dofmap.bs))
        for rows, columns, values in zip(matrix, dofs, local, strict=True):
            np.add.at(rows.T, columns, values.T)
        return matrix


class ProjectedControl(PlainControl):
    """A control on cells or facets, which acts through the projection of gain · acts_on."""

    def __init__(self, space, keywords, alpha, given, degree):
        self.alpha = alpha
        self.radius = keywords.get("radius")
        self.budget = keywords.get("budget")
        self.sparsity = float(keywords.get("sparsity", 0))
        self.projection = None
        self.simplices = Simplices(space.mesh, keywords["measure"], given)
        action = keywords.get("gain", 1) * keywords.get("acts_on", ufl.TestFunction(space))
        self.coupling = self.simplices.project(space, action, degree)
        weights = self.simplices.at_corners(keywords.get("weight", 1)).mean(axis=1)
        self.volumes = weights * self.simplices.volumes
        self.lower = self.simplices.at_corners(keywords.get("lower", -FAR))
        self.upper = self.simplices.at_corners(keywords.get("upper", FAR))


class PlainElementProblem(PlainProblem):
    """This is the problem of a case at one parameter value. A vector state has a blocked element here."""

    def __init__(self, case, mu, describe=describe):
        element = case.element
        dimension = element.dimension
        self.mesh = create_mesh(MPI.COMM_SELF, case)
        self.shape = element.shape
        self.space = fem.functionspace(self.mesh, ("Lagrange", element.degree, self.shape))
        setting = Setting(
            space=self.space,
            parameters=[fem.Constant(self.mesh, float(value)) for value in mu],
            dx=named_measure(self.mesh, "dx", dimension, CELLS),
            ds=named_measure(self.mesh, "ds", dimension - 1, FACETS),
            dS=named_measure(self.mesh, "dS", dimension - 1, FACETS),
        )
        description = describe(case, setting)

        # Markers, Functions and the splitting see the mesh as given, and everything else sees the moved one.
        given = self.mesh.geometry.x.copy()
        facets = {name: marked(self.mesh, dimension - 1, marker) for name, marker in FACETS.items()}
        self.move_vertices(description.geometry, mu)
        self.points = self.space.tabulate_dof_coordinates()[:, :dimension]
        self.state = fem.Function(self.space)
        self.free = np.ones(len(self.state.x.array), bool)
        self.boundary_values = np.zeros(len(self.free))
        for value, name, component in description.dirichlet:
            self.constrain(value, facets[name], component)

        self.matrix = assembled(description.a)
        self.source = assembled(description.f)
        self.outputs = {name: assembled(form) for name, form in description.outputs.items()}
        cost = sum(self.misfit(**keywords) for keywords in description.observations)
        self.tracking_forms = [cost, ufl.derivative(cost, self.state)]
        alpha = float(description.alpha)
        degree = DISTORTED_DEGREE if case.distorted else AFFINE_DEGREE
        self.controls = [
            PlainControl(self.space, keywords, alpha)
            if "forms" in keywords
            else ProjectedControl(self.space, keywords, alpha, given, degree)
            for keywords in description.controls
        ]

    def in_every_cell(self, points):
        return Side(self.mesh, points, np.arange(len(points)))

    def constrain(self, value, facets, component):
        """Add a Dirichlet condition on one component or on all, which overrides earlier ones."""
        nodes = fem.locate_dofs_topological(self.space, self.mesh.topology.dim - 1, facets)
        side = self.in_every_cell(self.points[self.space.dofmap.list])
        scalars = dict(enumerate(value)) if value.ufl_shape else {component or 0: value}
        for index, scalar in scalars.items():
            values = np.empty(len(self.points))
            values[self.space.dofmap.list] = evaluate(scalar, [side])[..., 0]
            dofs = self.space.dofmap.bs * nodes + index
            self.boundary_values[dofs] = values[nodes]
            self.free[dofs] = False

    def misfit(self, target, measure, weight=1, of=None):
        """Return ½ ∫ weight |of − target|² as a functional of `self.state`."""
        misfit = self.state if of is None else ufl.replace(of, {ufl.TrialFunction(self.space): self.state})
        if isinstance(target, list):
            misfit -= ufl.as_tensor(target)
        elif not isinstance(target, int) or target:
            misfit -= target
        return weight / 2 * ufl.inner(misfit, misfit) * measure

    def tracking(self, values):
        """Return the tracking cost of a state, and its derivative."""
        self.state.x.array[:] = values
        return [assembled(form) for form in self.tracking_forms]

    def values_of(self, field):
        """Return the values of a solution's state or adjoint in the order of this problem's dofs."""
        distances, order = KDTree(field.points).query(self.points)
        assert distances.max() < 1e-14 and sorted(order) == list(range(len(field.points)))
        assert field.values.shape == (len(self.points), *self.shape)
        return field.values[order].ravel()

    def compare_field(self, field):
        """Return the relative errors of a field's cells, and of its values between the Lagrange points."""
        geometry = basix.create_element(basix.ElementFamily.P, self.mesh.basix_cell(), 1)
        hats = geometry.tabulate(0, self.space.element.basix_element.points)[0, :, :, 0]
        nodes = field.points[field.cells]
        assert nodes.shape[:2] == self.space.dofmap.list.shape
        cells = largest_share(nodes - hats @ nodes[:, : geometry.dim], 1.0)

        own_nodes = self.points[self.space.dofmap.list]
        shares = np.random.default_rng(0).dirichlet(np.ones(geometry.dim), 3)
        side = self.in_every_cell(shares @ own_nodes[:, : geometry.dim])
        values = self.values_of(field)
        expected = (side.basis(self.space) @ values[side.dofs(self.space)]).reshape(-1, *self.shape)
        found = field(np.concatenate(side.points))
        assert found.shape == expected.shape
        return {"cells": cells, "evaluation": largest_share(found - expected, np.abs(values).max())}

    def check(self, solution):
        """Return the report on a solution at this problem's parameter value."""
        state = self.values_of(solution.state)
        adjoint = self.values_of(solution.adjoint)
        free = self.free

        projections = [control.project(adjoint) for control in self.controls]
        load = sum(projected.load for projected in projections)
        load_terms = sum(projected.load_terms for projected in projections)
        magnitudes = np.abs(self.matrix)
        state_residual = self.matrix @ state - self.source - load
        state_terms = magnitudes @ np.abs(state) + np.abs(self.source) + load_terms

        _, slope = self.tracking(state)
        _, slope_at_zero = self.tracking(0 * state)
        adjoint_residual = self.matrix.T @ adjoint - slope
        adjoint_terms = magnitudes.T @ np.abs(adjoint) + np.abs(slope - slope_at_zero) + np.abs(slope_at_zero)

        # The independent cost is that of the projected control with a state of the checker's own.
        tracking_cost, _ = self.tracking(self.solve_state(load))
        cost = tracking_cost + sum(projected.cost for projected in projections)
        cost_terms = cost + np.abs(adjoint) @ state_terms

        residuals = self.compare_field(solution.state) | {
            "dirichlet": largest_share((state - self.boundary_values)[~free], np.abs(state).max()),
            "adjoint dirichlet": largest_share(adjoint[~free], np.abs(adjoint).max()),
            "state": largest_share(state_residual[free], state_terms[free]),
            "adjoint": largest_share(adjoint_residual[free], adjoint_terms[free]),
            "cost": largest_share(solution.cost - cost, cost_terms),
        }
        for name, form in self.outputs.items():
            error = solution.outputs[name] - form @ state
            residuals[f"output {name}"] = largest_share(error, np.abs(form) @ np.abs(state))
        for index, (plain, projected) in enumerate(zip(self.controls, projections, strict=True)):
            control = solution.control[index]
            square = projected.integrals.square
            # On a facet with a Dirichlet condition the terms are round-off themselves, so the largest counts.
            errors, terms = plain.compare(control, projected, adjoint)
            residuals[f"control {index}"] = largest_share(errors, terms.max())
            residuals[f"norm {index}"] = largest_share(control.norm() ** 2 - square, square)
            if plain.simplices is not None:
                measure = plain.simplices.volumes.sum()
                residuals[f"measure {index}"] = largest_share(measure_of(control.pieces()) - measure, measure)
        return Report(
            residuals=residuals,
            cost=cost,
            cost_rounding=COST_ROUNDING * cost_terms,
            kinked_simplices=sum(projected.integrals.kinked_simplices for projected in projections),
            active_multipliers=sum(projected.multiplier > 0 for projected in projections),
        )


def measure_of(pieces):
    """Return the total volume of the pieces of a control."""
    edges = pieces.points[:, 1:] - pieces.points[:, :1]
    return np.linalg.svd(edges, compute_uv=False).prod(axis=1).sum() / factorial(edges.shape[1])

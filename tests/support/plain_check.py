"""Check a solution against plain DOLFINx, on a mesh of its own and with numbers in place of parameters.

Nothing here or in the modules that it imports uses the library under test. A solution is read through its
public attributes alone.
"""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from plain_control import assembled
from plain_problems import CELLS, FACETS, Setting, create_mesh, describe
from plain_projection import PlainControl
from scipy.spatial import KDTree

EPSILON = np.finfo(float).eps
# A residual is at round-off if no entry exceeds this share of the sum of its terms' magnitudes. The adjoint
# equation needs most of it, since it keeps the round-off of Newton iterates far larger than the solution.
ROUNDOFF = 1e-12
# The checker's own cost is trusted to this share of the magnitudes of its terms.
COST_ROUNDING = 8 * EPSILON


@dataclass(frozen=True)
class Report:
    """A report has the largest relative residual of each equation, and the independent cost.

    The counts tell whether the problem exercised the kinks and the multipliers.
    """

    residuals: dict[str, float]
    cost: float
    cost_rounding: float
    kinked_simplices: int
    active_multipliers: int

    @property
    def failures(self):
        """Return the residuals that are above round-off, or NaN."""
        return {name: value for name, value in self.residuals.items() if not value <= ROUNDOFF}

    def lies_in(self, interval):
        """Tell whether an interval holds the independent cost, up to the rounding of that cost."""
        return interval.lower - self.cost_rounding <= self.cost <= interval.upper + self.cost_rounding


def largest_share(residual, terms, allowance=0.0):
    """Return the largest ratio of an entry to its terms, once an absolute allowance is taken off."""
    excess = np.maximum(np.abs(residual) - allowance, 0)
    return float(np.max(excess / np.maximum(terms, 1e-300), initial=0))


def marked(box, dim, marker):
    """Return the cells whose midpoint satisfies a marker, or the facets whose vertices all do."""
    if dim < box.topology.dim:
        return mesh.locate_entities(box, dim, marker)
    return np.flatnonzero(marker(box.geometry.x[box.geometry.dofmaps[0]].mean(axis=1).T))


def named_measure(box, kind, dim, markers):
    """Return a function from names to a measure. An entity's tag has one bit for each name that it bears."""
    box.topology.create_connectivity(dim, box.topology.dim)
    bits = {name: 2 << index for index, name in enumerate(markers)}
    values = np.ones(box.topology.index_map(dim).size_local, np.int32)
    for name, marker in markers.items():
        values[marked(box, dim, marker)] += bits[name]
    tags = mesh.meshtags(box, dim, np.arange(len(values), dtype=np.int32), values)

    def measure(*names):
        ids = tuple(int(tag) for tag in np.unique(values) if any(tag & bits[name] for name in names))
        return ufl.Measure(kind, domain=box, subdomain_data=tags, subdomain_id=ids or "everywhere")

    return measure


class PlainProblem:
    """This is the problem of a case at one parameter value, as dense matrices from DOLFINx."""

    def __init__(self, case, mu, describe=describe):
        self.mesh = create_mesh(MPI.COMM_SELF, case.dimension)
        self.space = fem.functionspace(self.mesh, ("Lagrange", 1))
        setting = Setting(
            space=self.space,
            parameters=[fem.Constant(self.mesh, float(value)) for value in mu],
            dx=named_measure(self.mesh, "dx", case.dimension, CELLS),
            ds=named_measure(self.mesh, "ds", case.dimension - 1, FACETS),
            dS=named_measure(self.mesh, "dS", case.dimension - 1, FACETS),
            differences=True,
        )
        description = describe(case, setting)
        self.level = description.level
        self.observations = description.observations

        # Markers and Functions see the mesh as given, and everything else sees the moved one.
        facets = {name: marked(self.mesh, case.dimension - 1, marker) for name, marker in FACETS.items()}
        self.move_vertices(description.geometry, mu)
        self.points = self.space.tabulate_dof_coordinates()[:, : case.dimension]
        self.free = np.ones(len(self.points), bool)
        self.boundary_values = np.zeros(len(self.points))
        for value, name in description.dirichlet:
            self.constrain(value, facets[name])

        self.matrix = assembled(description.a)
        self.source = assembled(description.f)
        alpha = float(description.alpha)
        self.controls = [PlainControl(self.space, keywords, alpha) for keywords in description.controls]

    def move_vertices(self, geometry, mu):
        """Put the vertices of the mesh where the geometry maps send them."""
        dimension = self.mesh.topology.dim
        moved = self.mesh.geometry.x.copy()
        for name, position in geometry:
            nodes = np.unique(self.mesh.geometry.dofmaps[0][marked(self.mesh, dimension, CELLS[name])])
            moved[nodes, :dimension] = np.transpose(position(self.mesh.geometry.x[nodes, :dimension].T, *mu))
        self.mesh.geometry.x[:] = moved

    def constrain(self, value, facets):
        """Add a Dirichlet condition, which overrides earlier ones."""
        function = fem.Function(self.space)
        function.interpolate(fem.Expression(value, self.space.element.interpolation_points, MPI.COMM_SELF))
        dofs = fem.locate_dofs_topological(self.space, self.mesh.topology.dim - 1, facets)
        fem.dirichletbc(function, dofs).set(self.boundary_values)
        self.free[dofs] = False

    def solve_state(self, load):
        """Return the state of a control's load. Refinement makes each entry of its residual small."""
        state = self.boundary_values.copy()
        for _ in range(3):
            residual = self.source + load - self.matrix @ state
            state[self.free] += np.linalg.solve(self.matrix[self.free][:, self.free], residual[self.free])
        return state

    def tracking(self, values):
        """Return Σ ½ ∫ weight (y − target)² for these values of y, and its first and second derivative.

        Data that are no polynomials need a measure with a degree, or the three get different rules.
        """
        state = fem.Function(self.space)
        state.x.array[:] = values
        cost = slope = mass = 0.0
        for observation in self.observations:
            measure = observation["measure"]
            weight = observation.get("weight", 1)
            functions = [state, ufl.TrialFunction(self.space), ufl.TestFunction(self.space)]
            if measure.integral_type() == "interior_facet":
                functions = [ufl.avg(function) for function in functions]
            y, trial, test = functions
            misfit = y - observation["target"]
            cost += assembled(weight * misfit**2 * measure) / 2
            slope += assembled(weight * misfit * test * measure)
            mass += assembled(weight * trial * test * measure)
        return cost, slope, mass

    def check(self, solution):
        """Return the report on a solution at this problem's parameter value."""
        distances, order = KDTree(solution.state.points).query(self.points)
        assert sorted(order) == list(range(len(solution.state.values))), "The meshes have different vertices."
        state = solution.state.values[order] - self.level
        adjoint = solution.adjoint.values[order]
        free = self.free
        # A number near the level is stored to this. The state equation is allowed one such rounding of y, and
        # the misfit y − target four, since the target and the difference are rounded too.
        resolution = EPSILON * self.level

        projections = [control.project(adjoint) for control in self.controls]
        load = sum(projected.load for projected in projections)
        load_terms = sum(projected.load_terms for projected in projections)
        magnitudes = np.abs(self.matrix)
        state_residual = self.matrix @ state - self.source - load
        state_terms = magnitudes @ np.abs(state) + np.abs(self.source) + load_terms

        _, slope, mass = self.tracking(state)
        adjoint_residual = self.matrix.T @ adjoint - slope
        adjoint_terms = magnitudes.T @ np.abs(adjoint) + mass @ np.abs(state) + np.abs(slope - mass @ state)

        # The independent cost is that of the projected control with a state of the checker's own. A residual
        # r of that state changes it by p·r, which is why the terms of the state equation count.
        tracking_cost, *_ = self.tracking(self.solve_state(load))
        cost = tracking_cost + sum(projected.cost for projected in projections)
        cost_terms = cost + np.abs(adjoint) @ state_terms + np.abs(state) @ mass @ np.abs(state)

        residuals = {
            "points": largest_share(distances, np.abs(self.points).max()),
            "dirichlet": largest_share(
                (state - self.boundary_values)[~free], np.abs(self.boundary_values).max(), resolution
            ),
            "adjoint dirichlet": largest_share(adjoint[~free], np.abs(adjoint).max()),
            "state": largest_share(
                state_residual[free], state_terms[free], resolution * magnitudes.sum(axis=1)[free]
            ),
            "adjoint": largest_share(
                adjoint_residual[free], adjoint_terms[free], 4 * resolution * mass.sum(axis=1)[free]
            ),
            "cost": largest_share(solution.cost - cost, cost_terms, 4 * resolution * np.abs(slope).sum()),
        }
        for index, (plain, projected) in enumerate(zip(self.controls, projections, strict=True)):
            control = solution.control[index]
            square = projected.integrals.square
            residuals[f"control {index}"] = largest_share(*plain.compare(control, projected, adjoint))
            residuals[f"norm {index}"] = largest_share(control.norm() ** 2 - square, square)
        return Report(
            residuals=residuals,
            cost=cost,
            cost_rounding=COST_ROUNDING * cost_terms,
            kinked_simplices=sum(projected.integrals.kinked_simplices for projected in projections),
            active_multipliers=sum(projected.multiplier > 0 for projected in projections),
        )

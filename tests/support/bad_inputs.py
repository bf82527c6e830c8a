"""Bad input, and the message that it must get. As a script, it tries all of it on every rank."""

import re

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from ufl import dx

import rbocp
from rbocp import Actuators, Control, Observation

comm = MPI.COMM_WORLD
domain = rbocp.Domain(
    dolfinx.mesh.create_unit_square(comm, 4, 4), cells={"corner": lambda x: x[0] + x[1] < 0.3}
)
mesh, space = domain.mesh, domain.space
y, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(mesh)
k = rbocp.Parameter(mesh, "k", 1, 2)
flux = ufl.dot(ufl.grad(y), ufl.grad(v))
boundary = domain.dirichlet(0).dof_indices()[0]
other = dolfinx.mesh.create_unit_square(comm, 3, 3)
solid = rbocp.Domain(mesh, element=("P", 1, (2,)), facets={"west": lambda x: x[0] == 0})
w, q = ufl.TrialFunction(solid.space), ufl.TestFunction(solid.space)
taylor_hood = basix.ufl.mixed_element(
    [basix.ufl.element("P", "triangle", 2, shape=(2,)), basix.ufl.element("P", "triangle", 1)]
)


def problem(**changes):
    parts = {
        "parameters": [k],
        "a": k * flux * dx,
        "bcs": [domain.dirichlet(0)],
        "control": Control(dx, lower=0, upper=3),
        "observation": Observation(1, dx),
        "alpha": 0.01,
    }
    return rbocp.Problem(**parts | changes)


def on(mesh, element=("Lagrange", 1)):
    space = fem.functionspace(mesh, element)
    return problem(a=ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * dx, bcs=[])


def elastic(**changes):
    parts = {
        "a": k * ufl.inner(ufl.sym(ufl.grad(w)), ufl.grad(q)) * dx,
        "bcs": [solid.dirichlet(0, "west")],
        "control": Control(dx, acts_on=q[0]),
        "observation": Observation([1, 0], dx),
    }
    return problem(**parts | changes)


def stabilized_stokes():
    """Two velocities and a pressure share one element, so only the form shows the saddle point."""
    flow = rbocp.Domain(mesh, element=("P", 1, (3,)))
    trial, test = ufl.TrialFunction(flow.space), ufl.TestFunction(flow.space)
    u, t = (ufl.as_vector([each[0], each[1]]) for each in (trial, test))
    a = ufl.inner(ufl.grad(u), ufl.grad(t)) - trial[2] * ufl.div(t) - test[2] * ufl.div(u)
    return problem(
        a=(a - trial[2] * test[2] / 100) * dx,
        bcs=[flow.dirichlet(0, component=index) for index in range(2)],
        control=Control(dx, acts_on=test[0]),
        observation=Observation(0, dx),
    )


def spoiled():
    """A Function with NaN at values that only the last rank holds."""
    function = fem.Function(space)
    if comm.rank == comm.size - 1:
        function.x.array[: space.dofmap.index_map.size_local] = np.nan
    return function


def on_last_rank(value, elsewhere):
    return value if comm.rank == comm.size - 1 else elsewhere


def frozen():
    function = fem.Function(space)
    function.interpolate(fem.Expression(k * x[0], space.element.interpolation_points))
    return function


def foreign_tags():
    return ufl.Measure("dx", mesh, subdomain_data=dolfinx.mesh.meshtags(other, 2, np.int32([0]), 1))


def foreign_condition():
    return fem.dirichletbc(0.0, np.int32([0]), fem.functionspace(other, ("Lagrange", 1)))


# name: (what to try, a pattern for the message)
CASES = {
    "alpha zero": (lambda: problem(alpha=0), "alpha must be positive"),
    "alpha negative in the box": (lambda: problem(alpha=k - 1.2), "alpha must be positive.* at k=1"),
    "alpha varies": (lambda: problem(alpha=1 + x[0]), "alpha may depend on the parameters but not on x"),
    "alpha text": (lambda: problem(alpha="0.1"), "alpha must be a real number"),
    "crossed bounds": (lambda: problem(control=Control(dx, lower=2, upper=1)), "lower bound 2 .* above"),
    "bounds cross in part": (lambda: problem(control=Control(dx, lower=k * x[0], upper=1.9)), "above.* k=2"),
    "crossed actuator": (
        lambda: problem(control=Actuators([v * dx], lower=k, upper=1)),
        "actuator 0 is above",
    ),
    "NaN alpha": (lambda: problem(alpha=on_last_rank(np.nan, 1)), "alpha.*NaN"),
    "NaN number": (lambda: problem(f=on_last_rank(np.nan, 1) * v * dx), "`f`.*NaN"),
    "NaN Constant": (lambda: problem(f=k * fem.Constant(mesh, on_last_rank(np.nan, 1.0)) * v * dx), "NaN"),
    "NaN bound": (lambda: problem(control=Control(dx, lower=np.nan)), "lower.*NaN"),
    "NaN in a": (lambda: problem(a=k * flux * dx + spoiled() * y * v * dx), "form a has NaN"),
    "NaN in f": (lambda: problem(f=spoiled() * v * dx), "form f has NaN"),
    "NaN in a target": (lambda: problem(observation=Observation(spoiled(), dx)), "target .* has NaN"),
    "NaN in a bound": (lambda: problem(control=Control(dx, upper=spoiled())), "upper bound .* has NaN"),
    "NaN Dirichlet value": (lambda: problem(bcs=fem.dirichletbc(spoiled(), boundary)), "Dirichlet .* NaN"),
    "NaN coefficient": (lambda: problem(f=ufl.sqrt(k - 1.5) * v * dx), "NaN or infinite at k=1"),
    "NaN parameter": (lambda: problem().solve(on_last_rank(np.nan, 1)), "NaN"),
    "infinite target": (lambda: problem(observation=Observation(np.inf, dx)), "target .* is inf"),
    "complex number": (lambda: problem(f=1j * v * dx), "complex"),
    "frozen in a Function": (lambda: problem(f=frozen() * v * dx), "interpolated from a Parameter"),
    "frozen in a condition": (lambda: problem(bcs=fem.dirichletbc(frozen(), boundary)), "from a Parameter"),
    "frozen in a Constant": (lambda: problem(f=fem.Constant(mesh, k.value) * v * dx), "the Parameter itself"),
    "undeclared parameter": (lambda: problem(parameters=[]), "'k' is used but missing"),
    "two of one name": (lambda: problem(parameters=[k, k]), "two parameters are named 'k'"),
    "missing parameter": (lambda: problem().solve({}), "missing a value for the parameter 'k'"),
    "unknown parameter": (lambda: problem().solve({"k": 1, "q": 1}), "unknown parameter 'q'"),
    "outside the range": (lambda: problem().solve(on_last_rank(3, 1)), "outside its range"),
    "empty training set": (lambda: rbocp.greedy(problem(), []), "training set is empty"),
    "empty control": (lambda: problem(control=Control(domain.dx()(99))), "control selects nothing"),
    "empty observation": (lambda: problem(observation=Observation(1, ufl.ds(1))), "no subdomain_data"),
    "empty integral": (lambda: problem(f=v * domain.dx()(99)), "form f selects nothing"),
    "empty condition": (lambda: problem(bcs=fem.dirichletbc(0.0, boundary[:0], space)), "selects nothing"),
    "cell tags on ds": (
        lambda: problem(control=Control(ufl.ds(1, subdomain_data=domain.dx().subdomain_data()))),
        "tags of dimension 2",
    ),
    "no measure": (lambda: problem(control=Control("corner")), "needs a UFL measure"),
    "tags of another mesh": (lambda: problem(control=Control(foreign_tags()(1))), "another mesh"),
    "x of another mesh": (
        lambda: problem(control=Control(dx, lower=ufl.SpatialCoordinate(other)[0])),
        "another mesh",
    ),
    "condition of another mesh": (lambda: problem(bcs=foreign_condition()), "another space"),
    "P3": (lambda: on(mesh, ("Lagrange", 3)), "has the degree 3"),
    "DG": (lambda: on(mesh, ("DG", 1)), "is discontinuous, so it lies outside H¹"),
    "Crouzeix-Raviart": (lambda: on(mesh, ("CR", 1)), "is discontinuous"),
    "Nédélec": (lambda: on(mesh, ("N1curl", 1)), r"is an H\(curl\) element"),
    "Raviart-Thomas": (lambda: on(mesh, ("RT", 1)), r"is an H\(div\) element"),
    "tensors": (lambda: on(mesh, ("Lagrange", 1, (2, 2))), "has tensors as values"),
    "Taylor-Hood": (lambda: on(mesh, taylor_hood), "saddle-point system such as Stokes"),
    "Stokes on one element": (stabilized_stokes, "not coercive"),
    "rigid motion": (lambda: elastic(bcs=solid.dirichlet(0, "west", component=0)), "not coercive"),
    "vector control": (lambda: elastic(control=Control(dx)), "a force is a list of controls"),
    "nonlinear acts_on": (lambda: elastic(control=Control(dx, acts_on=q[0] ** 2)), "acts_on.* nonlinear"),
    "affine acts_on": (lambda: problem(control=Control(dx, acts_on=v + 1)), "acts_on"),
    "acts_on without v": (lambda: problem(control=Control(dx, acts_on=x[0])), "linear in the test function"),
    "acts_on with a measure": (lambda: problem(control=Control(dx, acts_on=v * dx)), "leave the measure out"),
    "acts_on of another space": (lambda: problem(control=Control(dx, acts_on=q[0])), "the one space"),
    "nonlinear of": (
        lambda: elastic(observation=Observation(0, dx, of=ufl.sqrt(ufl.dot(w, w)))),
        "`of`.* nonlinear",
    ),
    "scalar target for a vector": (lambda: elastic(observation=Observation(1, dx)), r"shape \(2,\)"),
    "target of another shape": (
        lambda: elastic(observation=Observation([1, 2], dx, of=ufl.grad(w))),
        r"must have the shape \(2,",
    ),
    "component of a scalar": (lambda: domain.dirichlet(0, component=0), "needs a vector-valued state"),
    "normal in a Dirichlet value": (lambda: solid.dirichlet(k * ufl.FacetNormal(mesh)), "contain the normal"),
    "missing component": (lambda: solid.dirichlet(0, component=2), "the components 0 to 1"),
    "scalar Dirichlet value for a vector": (lambda: solid.dirichlet(1), "give component="),
    "negative form": (lambda: problem(a=-k * flux * dx), "not coercive"),
    "pure Neumann": (lambda: problem(bcs=[]), "not coercive"),
    "not coercive in the box": (lambda: problem(a=flux * dx - 13 * k * y * v * dx), "not coercive at k="),
    "not coercive outside it": (lambda: problem().solve(-1, extrapolate=True), "not coercive at k=-1"),
    "bad inner product": (lambda: problem(inner_product=-flux * dx), "inner product is not positive"),
    "a without a measure": (lambda: problem(a=flux), "measure such as dx missing"),
    "a with its load": (lambda: problem(a=(flux - k * v) * dx), "must be a bilinear form"),
    "nonlinear a": (lambda: problem(a=(flux + y * y * v) * dx), "the form a is nonlinear"),
    "bilinear f": (lambda: problem(f=y * v * dx), "must be a linear form"),
    "inseparable gain": (lambda: problem(control=Control(dx, gain=1 / (k + x[0]))), "does not separate"),
    "coefficient that turns negative": (
        lambda: problem(a=(2.4 - k * (1 + x[0] ** 2) ** (k / 2)) * flux * dx),
        r"not coercive at k=2: .*the coefficient 2.4 .* is -1.\d+ near x = \(0.\d+, 0.\d+\)",
    ),
    "coefficient that is not finite": (
        lambda: problem(f=ufl.sqrt(2.5 - k - x[0]) * v * dx),
        r"in the form f, the coefficient sqrt.* is NaN or infinite near x = \(0.[4-9]\d*, .*\) at k=2",
    ),
    "Newton": (lambda: problem().solve(1, max_iterations=1), "did not converge"),
    "no control": (lambda: problem(control=[]), "`control` takes"),
    "negative weight": (lambda: problem(control=Control(dx, weight=k - 1.5)), "weight .* must be positive"),
    "negative tracking": (
        lambda: problem(observation=Observation(1, dx, weight=1.5 - k)),
        "weight .* negative",
    ),
    "negative between vertices": (
        lambda: problem(observation=Observation(1, dx, weight=ufl.cos(8 * ufl.pi * x[0]) + 0.01)),
        "observation is negative",
    ),
    "zero form": (lambda: problem(a=0 * flux * domain.dx()), "a is zero"),
    "negative L1 cost": (lambda: problem(control=Control(dx, sparsity=-1)), "sparsity .* not be negative"),
    "budget too small": (lambda: problem(control=Control(dx, lower=1, budget=0.5)), "above the budget"),
    "ball too small": (lambda: problem(control=Control(dx, lower=1, radius=0.5)), "above the radius"),
    "ball and budget": (lambda: problem(control=Control(dx, radius=1, budget=1)), "not both"),
    "bounds for too many": (lambda: problem(control=Actuators([v * dx], lower=[0, 0])), "2 values for 1"),
    "bad projection": (
        lambda: problem(control=Actuators([v * dx], projection=lambda u: u * np.nan)).solve(1),
        "projection must return",
    ),
}


def corner_cost():
    """Under MPI, some rank owns no cell of this control."""
    return problem(control=Control(domain.dx("corner"), lower=-x[0], budget=1e-3)).solve(1.5).cost


# These are bad only on several ranks.
UNEVEN = {
    "uneven data": (
        lambda: problem(f=fem.Constant(mesh, 1.0 + comm.rank) * v * dx),
        "differ between the MPI",
    ),
    "uneven parameter": (
        lambda: problem().solve(on_last_rank(2, 1)),
        "parameter value differs between ranks",
    ),
    "uneven training set": (lambda: rbocp.greedy(problem(), [1, on_last_rank(2, 1)]), "set differs between"),
    "uneven tolerance": (lambda: rbocp.greedy(problem(), [1], tol=on_last_rank(-1, 1)), "tol must be"),
}

if __name__ == "__main__":
    wrong = []
    for name, (attempt, message) in (CASES | UNEVEN).items():
        try:
            attempt()
            wrong.append(f"{name}: accepted")
        except rbocp.RbocpError as error:
            if not re.search(message, str(error)):
                wrong.append(f"{name}: {error}")
    results = comm.gather((wrong, corner_cost()))
    if comm.rank == 0:
        print(results)

"""What does not separate in a model, as parts of its file. A formula is a list of operations."""

from typing import Any

import numpy as np

from rbocp.control.archive import Reader
from rbocp.discrete.operators import Operators
from rbocp.errors import RbocpError
from rbocp.pointwise.coefficient import Coefficient
from rbocp.pointwise.formula import Formula
from rbocp.pointwise.interpolation import MAX_MODES, InterpolatedRest, Interpolation, Modes
from rbocp.pointwise.terms import ExactRest, Term
from rbocp.reduced.basis import Basis, interpolated_rests, is_exact, mode_shape

# A quadratic on a tetrahedron has this many. Otherwise there is one for each point.
MAX_POLYNOMIALS = 10


def rests_header(operators: Operators) -> dict[str, Any]:
    """Return the header's entries on coefficients and rests."""
    coefficients = operators.coefficients
    return {
        "coefficients": [
            {
                "steps": each.formula.steps,
                "parameters": each.formula.names,
                "label": each.label,
                "sign": each.sign,
                "symmetric": each.symmetric,
            }
            for each in coefficients
        ],
        "rests": {
            name: [[coefficients.index(term.coefficient), term.scale] for term in rest.terms]
            for name, rest in operators.rests.items()
        },
    }


def rests_arrays(basis: Basis) -> dict[str, np.ndarray]:
    """Return the arrays of the coefficients, of the rests' terms, and of their interpolation on a basis."""
    operators = basis.operators
    arrays: dict[str, np.ndarray] = {}
    for index, each in enumerate(operators.coefficients):
        own = {
            "data": each.formula.data,
            "factors": each.factors,
            "shapes": each.shapes,
            "centres": each.centres,
        }
        arrays |= {f"coefficient{index}/{name}": array for name, array in own.items()}
    for interpolation in basis.interpolations:
        index = operators.coefficients.index(interpolation.coefficient)
        pairs = zip(("samples", "points", "iterations"), interpolation.arrays, strict=True)
        arrays |= {f"coefficient{index}/{name}": array for name, array in pairs}
    for name, rest in operators.rests.items():
        for index, (_, _, spread) in enumerate(rest.terms):
            own = {"starts": spread.indptr, "moments": spread.indices, "values": spread.data}
            if name in basis.rests:
                own["modes"] = basis.rests[name].terms[index].entries
            arrays |= {f"rests/{name}/term{index}/{key}": array for key, array in own.items()}
    return arrays


def _coefficient(entry: dict[str, Any], reader: Reader, operators: Operators) -> Coefficient:
    """Read and check one coefficient."""
    names = tuple(entry["parameters"])
    thetas = [operators.table.thetas.index(("parameter", name)) for name in names]
    if len(set(names)) < len(names) or entry["sign"] not in (-1, 0, 1) or not isinstance(entry["label"], str):
        raise RbocpError("a coefficient is malformed")
    centres = reader.floats("centres", None, operators.space.points.shape[1])
    shapes = reader.floats("shapes", None, None)
    reader.require(len(centres), "centres", "is empty")
    reader.require(
        shapes.size and shapes.shape[1] <= max(MAX_POLYNOMIALS, len(shapes)), "shapes", "has the wrong shape"
    )
    # A branch that is not taken may hold NaN.
    data = reader.floats("data", None, len(centres) * len(shapes), finite=False)
    return Coefficient(
        formula=Formula.checked(entry["steps"], names, data),
        thetas=np.array(thetas, np.int64),
        factors=reader.floats("factors", None, len(centres), len(shapes)),
        shapes=shapes,
        centres=centres,
        label=entry["label"][:300],
        sign=int(entry["sign"]),
        symmetric=bool(entry["symmetric"]),
    )


def read_rests(header: dict[str, Any], reader: Reader, operators: Operators) -> Operators:
    """Return a problem that was read from a file, with its rests. Check every shape and index."""
    if reader.version < 3:
        return operators
    coefficients = [
        _coefficient(entry, reader.within(f"coefficient{index}"), operators)
        for index, entry in enumerate(header["coefficients"])
    ]
    shapes = operators.rest_shapes()
    rests = {}
    for name, entries in header["rests"].items():
        if name not in shapes or not entries:
            raise RbocpError(f"its rest {name!r:.40} is malformed")
        terms = []
        for index, (place, scale) in enumerate(entries):
            coefficient = coefficients[range(len(coefficients)).index(place)]
            counts = (int(np.prod(shapes[name])), int(np.prod(coefficient.moment_shape)))
            spread = reader.within(f"rests/{name}/term{index}").sparse("starts", "moments", "values", *counts)
            terms.append(Term(coefficient, range(len(operators.table.thetas)).index(scale), spread))
        rests[name] = ExactRest(tuple(terms), shapes[name])
    for name in shapes:
        reader.require(name in rests or not is_exact(name), f"rests/{name}", "is missing")
    operators = operators.with_rests(rests)
    if operators.coefficients != coefficients:
        raise RbocpError("its coefficients do not match its rests")
    return operators


def read_modes(reader: Reader, operators: Operators, dimension: int) -> dict[str, InterpolatedRest]:
    """Return the rests of a basis of this dimension."""
    interpolations: dict[Coefficient, Interpolation] = {}

    def interpolation(coefficient: Coefficient) -> Interpolation:
        if coefficient not in interpolations:
            own = reader.within(f"coefficient{operators.coefficients.index(coefficient)}")
            points = own.indices("points", len(coefficient.formula), None)
            iterations = own.indices("iterations", 2**31, len(points))
            own.require(len(points) <= MAX_MODES, "points", f"has more than the limit of {MAX_MODES:,} modes")
            own.require((np.diff(iterations) >= 0).all(), "iterations", "is out of order")
            samples = own.floats("samples", len(points), len(coefficient.thetas))
            own.require(len(np.unique(points)) == len(points), "points", "has repeats")
            interpolations[coefficient] = Interpolation(coefficient, samples, points, iterations)
        return interpolations[coefficient]

    rests = {}
    for name, rest in interpolated_rests(operators).items():
        terms = []
        for index, (coefficient, scale, _) in enumerate(rest.terms):
            shape = (len(interpolation(coefficient)), *mode_shape(operators, name, dimension))
            entries = reader.floats(f"rests/{name}/term{index}/modes", *shape)
            terms.append(Modes(interpolation(coefficient), scale, entries))
        rests[name] = InterpolatedRest(tuple(terms))
    return rests

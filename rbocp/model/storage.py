"""A reduced model as a file, and back. docs/file-format.md describes the format."""

import logging
import math
import os
import re
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from rbocp import __version__
from rbocp.certificates.certifier import Certifier
from rbocp.certificates.solvers import ScipySolver
from rbocp.certificates.stability import Stability
from rbocp.control.archive import Reader, arrays_of
from rbocp.control.kinds import KINDS
from rbocp.discrete.identity import fingerprint
from rbocp.discrete.operators import Operators, within
from rbocp.discrete.outputs import QUANTITIES, check_names
from rbocp.errors import RbocpError
from rbocp.model import container
from rbocp.model.contents import ModelContents
from rbocp.model.history import Iteration, StopReason
from rbocp.model.rest_storage import read_modes, read_rests, rests_arrays, rests_header
from rbocp.parameters.box import Box, Range
from rbocp.parameters.theta import ThetaTable, from_json
from rbocp.pointwise.interpolation import InterpolatedRest
from rbocp.reduced.basis import Basis
from rbocp.reduced.problem import ReducedProblem

logger = logging.getLogger(__name__)

MAX_PARAMETERS = 1000
MAX_GROWTH = 1000
ALWAYS_FITS = 2**28


def check_storable(operators: Operators) -> None:
    """Raise if no model of this problem can be saved, so that a build need not find that out at its end."""
    for channel in operators.channels:
        channel.check_storable()
    _check_parameters(len(operators.box))


def _check_parameters(count: int) -> None:
    """Raise if a file may not have this many parameters."""
    if count > MAX_PARAMETERS:
        raise RbocpError(f"{count:,} parameters are more than a model file's limit of {MAX_PARAMETERS:,}")


def _check_growth(
    operators: Operators, dimension: int, rests: Mapping[str, InterpolatedRest], size: int
) -> None:
    """Raise if loading would take far more memory than the file's `size` in bytes suggests.

    Loading projects the problem onto the basis, and the file holds only the projections of the `rests`.
    """
    modes = [
        sum(len(term.entries) for rest in within(rests, f"control{index}").values() for term in rest.terms)
        for index in range(len(operators.channels))
    ]
    interpolations = {term.interpolation for rest in rests.values() for term in rest.terms}
    numbers = (
        (len(operators.stiffness.thetas) + len(operators.observation.thetas)) * dimension**2
        + operators.space.dofs * dimension
        + sum(2 * len(each.formula) + math.prod(each.moment_shape) for each in operators.coefficients)
        + sum(len(each) ** 2 for each in interpolations)
        + 2 * len(operators.outputs.thetas) * (dimension + len(operators.lifting.thetas))
        + sum(
            channel.projection_size(dimension, operators.size, count)
            for channel, count in zip(operators.channels, modes, strict=True)
        )
    )
    if 8 * numbers > max(MAX_GROWTH * size, ALWAYS_FITS):
        raise RbocpError(
            f"the model takes about {8e-9 * numbers:.3g} GB once loaded, above the limit of "
            f"{MAX_GROWTH:,} times the size of its file"
        )


def write_model(model: ModelContents, path: str | os.PathLike[str]) -> None:
    """Write a model in the current format, atomically."""
    operators = model.operators
    basis = model.reduced.basis
    check_storable(operators)
    header = {
        "written_by": f"rbocp {__version__}",
        "fingerprint": fingerprint(operators),
        "parameters": [asdict(side) for side in operators.box.sides],
        "thetas": operators.table.thetas,
        "controls": [channel.kind for channel in operators.channels],
        "outputs": operators.outputs.names,
        **rests_header(operators),
        "stop_reason": str(model.stop_reason),
        "message": model.message,
        "history": [
            entry._asdict()
            | {"mu": None if entry.mu is None else entry.mu.tolist()}
            | {"bound": entry.bound if math.isfinite(entry.bound) else None}
            for entry in model.history
        ],
    }
    arrays = {
        "basis": basis.vectors,
        "starts": model.reduced.starts,
        **{f"problem/{name}": array for name, array in operators.arrays().items()},
        **rests_arrays(basis),
        **arrays_of(model.certifier.stability, "stability/"),
        **{f"search/{name}": array for name, array in model.search.items()},
    }
    _check_growth(operators, len(basis), basis.rests, sum(array.nbytes for array in arrays.values()))
    container.write(path, header, arrays)


def read_model(path: str | os.PathLike[str]) -> ModelContents:
    """Read a file of any version. Whatever is wrong with it becomes an RbocpError that names it."""
    if not isinstance(path, str | os.PathLike):
        raise RbocpError(f"load takes the path of a model file, got {path!r}")
    if not os.path.isfile(path):
        raise RbocpError(
            f"cannot read {path}: {'it is not a file' if os.path.exists(path) else 'there is no such file'}"
        )
    try:
        header, arrays = container.read(path)
        model = _model(header, arrays, os.path.getsize(path))
        if header.get("written_by") == "rbocp 0.1.0" and _has_offset(model.operators):
            logger.warning(
                "%s was built by rbocp 0.1, whose cost loses digits under this large an offset in the state, "
                "beyond what its certificates allow for. Give the file to greedy as `checkpoint` to mend it",
                path,
            )
        return model
    except container.NewerFormat as error:
        raise RbocpError(f"{path} {error}") from None
    except PermissionError as error:
        raise RbocpError(f"cannot read {path}: {error.strerror}") from error
    except MemoryError as error:
        raise RbocpError(f"{path} does not fit into memory") from error
    except Exception as error:  # A damaged archive fails in many ways, in zipfile, NumPy and json.
        detail = error if isinstance(error, RbocpError) else f"{type(error).__name__}: {error}"
        raise RbocpError(f"{path} is damaged, or is not an rbocp model: {detail}") from error


def _has_offset(operators: Operators) -> bool:
    """Tell whether the lifting's square is far above the constant in the cost, which was formed from it."""
    theta = operators.reference
    lifting = operators.lifting(theta)[: operators.size]
    return bool(lifting @ (operators.observation(theta) @ lifting) > 1e3 * abs(operators.offset(theta)))


def _model(header: dict[str, Any], arrays: dict[str, np.ndarray], size: int) -> ModelContents:
    """Build a model from the header and arrays of a file of `size` bytes, and check each of them."""
    _check_parameters(len(header["parameters"]))
    if not re.fullmatch("[0-9a-f]{32}", header["fingerprint"]):
        raise RbocpError("its fingerprint is malformed")
    for kind in header["controls"]:
        if kind not in KINDS:
            raise container.NewerFormat(f"needs an rbocp that knows controls of the kind {kind!r:.40}")
    box = Box([Range.checked(**side) for side in header["parameters"]])
    table = ThetaTable(box.names, [from_json(theta) for theta in header["thetas"]])
    outputs = header["outputs"] if header["version"] >= 2 else []
    if not isinstance(outputs, list):
        raise RbocpError("its outputs are malformed")
    check_names(outputs, box.names)
    reader = Reader(arrays, header["version"])
    reader.require(header["controls"], "problem/control0", "is missing")
    operators = Operators.read(
        reader.within("problem"), box, table, header["controls"], outputs, header["fingerprint"]
    )
    operators = read_rests(header, reader, operators)
    stability = Stability.read(reader.within("stability"), operators)
    vectors = reader.floats("basis", None, operators.size)
    reader.require(len(vectors) <= operators.size, "basis", "has more vectors than unknowns")
    rests = read_modes(reader, operators, len(vectors))
    _check_growth(operators, len(vectors), rests, size)
    for interpolation in {term.interpolation for rest in rests.values() for term in rest.terms}:
        if not interpolation.is_sound:
            raise RbocpError("the samples and points of an interpolation do not fit together")
    history = tuple(
        Iteration(
            mu=None if entry["mu"] is None else box.value(entry["mu"]),
            bound=math.inf if entry["bound"] is None else float(entry["bound"]),
            dimension=range(len(vectors) + 1).index(entry["dimension"]),
            time=float(entry["time"]),
            complete=bool(entry["complete"]),
        )
        for entry in header["history"]
    )
    if not all(entry.bound >= 0 and 0 <= entry.time < math.inf for entry in history):
        raise RbocpError("its history has a bound or a time that is negative or NaN")
    search = {}
    if "search/training" in arrays:
        search["training"] = reader.floats("search/training", None, len(box))
        search["priority"] = reader.floats("search/priority", len(search["training"]), finite=False)
        search["status"] = reader.indices("search/status", 3, len(search["training"]))
        search["settings"] = reader.floats("search/settings", 3, finite=False)
        # Version 1 has the control's tolerance alone.
        count = len(QUANTITIES) - 1 + len(outputs)
        search["tolerances"] = (
            reader.floats("search/tolerances", count) if header["version"] >= 2 else np.zeros(count)
        )
        search["seed"] = reader.floats("search/seed", None) if header["version"] >= 3 else np.zeros(0)
    starts = reader.floats("starts", None, len(box) + len(vectors))
    return ModelContents(
        ReducedProblem(Basis.of(operators, vectors).with_rests(rests), starts),
        Certifier(operators, stability, ScipySolver),
        history,
        StopReason(header["stop_reason"]),
        str(header["message"]),
        search,
    )

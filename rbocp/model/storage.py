"""A reduced model as a file, and back. docs/model-file.md describes the format."""

from __future__ import annotations

import logging
import math
import os
import re
from dataclasses import asdict
from typing import Any

import numpy as np

from rbocp import __version__
from rbocp.certificates.residuals import Inspector
from rbocp.certificates.solvers import ScipySolver
from rbocp.certificates.stability import Stability
from rbocp.control.actuators import ActuatorChannel
from rbocp.control.archive import Reader
from rbocp.control.field import FieldChannel
from rbocp.control.kinds import KINDS
from rbocp.discrete.operators import Operators
from rbocp.errors import RbocpError
from rbocp.model import container
from rbocp.model.history import Iteration, StopReason
from rbocp.model.reduced_model import ReducedModel
from rbocp.parameters.box import Box, Range
from rbocp.parameters.theta import ThetaTable, from_json
from rbocp.reduced.basis import Basis

logger = logging.getLogger(__name__)

MAX_PARAMETERS = 1000
MAX_GROWTH = 1000


def check_storable(operators: Operators) -> None:
    if any(getattr(channel, "project", None) for channel in operators.channels):
        raise RbocpError(
            "a model whose actuators have their own projection cannot be saved, because a model file "
            "holds no code; bounds, a radius and a budget can be saved"
        )
    _check_parameters(len(operators.box))


def _check_parameters(count: int) -> None:
    if count > MAX_PARAMETERS:
        raise RbocpError(f"{count:,} parameters are more than a model file's limit of {MAX_PARAMETERS:,}")


def _check_growth(operators: Operators, dimension: int, size: int) -> None:
    """Loading projects the problem onto the basis, which takes memory that `size` bytes need not show."""
    numbers = (len(operators.stiffness.thetas) + len(operators.observation.thetas)) * dimension**2
    numbers += len(operators.points) * dimension
    for channel in operators.channels:
        if isinstance(channel, FieldChannel):
            columns = 1 + len(channel.bounds) + dimension
            numbers += len(channel.vertices) * columns + (len(channel.cells) // 12 + 1) * columns**2
        elif isinstance(channel, ActuatorChannel):
            numbers += channel.bound_thetas.shape[1] * (len(channel.forms) + operators.size)
    if 8 * numbers > max(MAX_GROWTH * size, 2**28):
        raise RbocpError(
            f"the model takes about {8e-9 * numbers:.3g} GB once loaded, above the limit of "
            f"{MAX_GROWTH:,} times the size of its file"
        )


def write_model(model: ReducedModel, path: str | os.PathLike[str]) -> None:
    operators = model._basis.operators
    check_storable(operators)
    header = {
        "written_by": f"rbocp {__version__}",
        "fingerprint": operators.fingerprint,
        "parameters": [asdict(side) for side in operators.box.ranges],
        "thetas": operators.table.thetas,
        "controls": [channel.kind for channel in operators.channels],
        "stop_reason": str(model.stop_reason),
        "message": model.message,
        "history": [
            entry._asdict()
            | {"mu": None if entry.mu is None else entry.mu.tolist()}
            | {"bound": entry.bound if math.isfinite(entry.bound) else None}
            for entry in model.history
        ],
    }
    arrays = {"basis": model._basis.vectors, "starts": model._starts}
    parts = {
        "problem": operators.arrays(),
        "stability": model._inspector.stability.arrays(),
        "search": model._search,
    }
    arrays |= {f"{part}/{name}": array for part, members in parts.items() for name, array in members.items()}
    _check_growth(operators, model.dimension, sum(array.nbytes for array in arrays.values()))
    container.write(path, header, arrays)


def load(path: str | os.PathLike[str]) -> ReducedModel:
    """Open a saved model or checkpoint. It needs no DOLFINx, PETSc or MPI."""
    if not isinstance(path, str | os.PathLike):
        raise RbocpError(f"load takes the path of a model file, got {path!r}")
    if not os.path.isfile(path):
        raise RbocpError(
            f"cannot read {path}: {'it is not a file' if os.path.exists(path) else 'there is no such file'}"
        )
    try:
        header, arrays = container.read(path)
        model = _model(header, arrays, os.path.getsize(path))
        if header.get("written_by") == "rbocp 0.1.0" and _has_offset(model._basis.operators):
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
    """Whether the lifting's square is far larger than the constant in the cost, which was formed from it."""
    theta = operators.table(operators.box.reference)
    lifting = operators.lifting(theta)[: operators.size]
    return bool(lifting @ (operators.observation(theta) @ lifting) > 1e3 * abs(operators.offset(theta)))


def _model(header: dict[str, Any], arrays: dict[str, np.ndarray], size: int) -> ReducedModel:
    _check_parameters(len(header["parameters"]))
    if not re.fullmatch("[0-9a-f]{32}", header["fingerprint"]):
        raise RbocpError("its fingerprint is malformed")
    for kind in header["controls"]:
        if kind not in KINDS:
            raise RbocpError(f"it has a control of the kind {kind!r:.40}, which this rbocp does not know")
    box = Box([Range.checked(**side) for side in header["parameters"]])
    table = ThetaTable(box.names, [from_json(theta) for theta in header["thetas"]])
    reader = Reader(arrays)
    reader.require(header["controls"], "problem/control0", "is missing")
    operators = Operators.read(
        reader.within("problem"), box, table, header["controls"], header["fingerprint"]
    )
    counts = len(operators.stiffness.thetas), len(operators.observation.thetas), len(operators.channels)
    stability = Stability.read(reader.within("stability"), *counts)
    vectors = reader.floats("basis", None, operators.size)
    reader.require(len(vectors) <= operators.size, "basis", "has more vectors than unknowns")
    _check_growth(operators, len(vectors), size)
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
    starts = reader.floats("starts", None, len(box) + len(vectors))
    return ReducedModel(
        Basis.of(operators, vectors),
        Inspector(operators, stability, ScipySolver),
        starts,
        history,
        StopReason(header["stop_reason"]),
        str(header["message"]),
        search,
    )

"""A user's many parameter values as one array. Only its form is checked here, and not each row's values."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rbocp.errors import RbocpError
from rbocp.parameters.box import Box, ParameterValue, check_count


def _by_name(box: Box, named: Any) -> list[Any]:
    """Return the entries of a mapping or a data frame in declared order. A data frame may have others too."""
    if missing := [name for name in box.names if name not in named.keys()]:  # noqa: SIM118
        raise RbocpError(f"the samples lack the parameter {missing[0]!r}; the problem has {box}")
    if isinstance(named, Mapping) and (unknown := [name for name in named if name not in box.names]):
        raise RbocpError(f"unknown parameter {unknown[0]!r}; the problem has {box}")
    return [named[name] for name in box.names]


def _numbers(values: Any) -> np.ndarray:
    """Return a new array of floats, with NaN where one is masked, or raise TypeError."""
    array = np.ma.asarray(values)
    if array.dtype.kind not in "fiuO" or (
        array.dtype.kind == "O" and any(isinstance(x, str) for x in array.flat)
    ):
        raise TypeError
    return np.array(np.ma.filled(array.astype(float), np.nan))


def sample_table(box: Box, samples: Any) -> np.ndarray:
    """Return samples as [row, parameter]: from rows, from values of μ, or from columns by name.

    Among columns by name, one number stands for a parameter that is held fixed.
    """
    try:
        if isinstance(samples, Mapping | ParameterValue) or hasattr(samples, "columns"):
            columns = [np.atleast_1d(_numbers(column)) for column in _by_name(box, samples)]
            rows = np.stack(np.broadcast_arrays(*columns), axis=-1)
        elif isinstance(samples, np.ndarray) and samples.dtype.kind != "O":
            rows = _numbers(samples)
        else:
            rows = _numbers([_by_name(box, mu) if hasattr(mu, "keys") else mu for mu in samples])
    except (TypeError, ValueError) as error:
        raise RbocpError(
            f"the samples must be a table of real numbers, with one row each; got {samples!r:.80}"
        ) from error
    if rows.ndim == 1 and (len(box) == 1 or not len(rows)):
        rows = rows.reshape(len(rows), len(box))
    if rows.ndim != 2 or rows.shape[1] != len(box):
        raise RbocpError(
            f"the samples have the shape {rows.shape}, but need a row each and a column for each of: {box}"
        )
    if not len(rows):
        raise RbocpError("the set of samples is empty")
    check_count(len(rows))
    return rows

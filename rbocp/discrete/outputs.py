"""Outputs: named linear forms l(μ; state), as plain arrays.

The state is y + lifting, so an output is l(y) + l(lifting). Both are small sums once the terms of l have been
applied to a basis and to the terms of the lifting. What does not separate in output i is in two rests:
"form{i}" is that part of l, and "constant{i}" that part of l(lifting).
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse

from rbocp.control.archive import Reader
from rbocp.control.law import EPSILON, SUMMED
from rbocp.errors import RbocpError
from rbocp.pointwise.terms import ExactRest, Rest

# The columns of a table of results, and the words by which a tolerance names a quantity.
RESULTS = ("cost", "control_norm", "relative_bound", "cost_lower", "cost_upper")
QUANTITIES = ("control", "state", "adjoint", "cost")


def interval_columns(name: str) -> tuple[str, str]:
    """Return the names of the columns that hold the ends of an output's interval."""
    return f"{name}_lower", f"{name}_upper"


def gradient_column(parameter: str) -> str:
    """Return the name of the column that holds the cost's derivative by this parameter."""
    return f"gradient_{parameter}"


def check_names(names: Iterable[object], parameters: Sequence[str]) -> None:
    """Raise unless each output has a name of its own, also among the columns of a table."""
    taken = (
        dict.fromkeys([*RESULTS, *QUANTITIES], "a result that every problem has")
        | {gradient_column(name): f"the gradient's entry for {name!r}" for name in parameters}
        | dict.fromkeys(parameters, "a parameter")
    )
    for name in names:
        if not isinstance(name, str) or not name.strip():
            raise RbocpError(f"an output needs a name, such as 'mean'; got {name!r:.80}")
        for column in (name, *interval_columns(name)):
            if column in taken:
                which = "its name" if column == name else f"the name {column!r} for an end of its interval"
                raise RbocpError(f"rename the output {name!r}: {which} is taken by {taken[column]}")
        taken |= dict.fromkeys(interval_columns(name), f"an end of the interval of the output {name!r}")
        taken[name] = "another output"


class Applied(NamedTuple):
    """The outputs' terms l_q, applied to some functions v_j. Both arrays are indexed as [j, q]."""

    values: np.ndarray
    magnitudes: np.ndarray  # |l_q|·|v_j|, the scale of a value's round-off

    def join(self, other: Self) -> Self:
        """Return these functions' numbers, followed by the others'."""
        return type(self)(*(np.vstack(pair) for pair in zip(self, other, strict=True)))

    def first(self, count: int) -> Self:
        """Return the numbers of the first functions."""
        return type(self)(self.values[:count], self.magnitudes[:count])


# The function Σ c_j v_j: the terms applied to each v_j, and the weights c_j.
Combination = tuple[Applied, np.ndarray]


@dataclass(frozen=True, eq=False)
class Outputs:
    """All outputs of a problem. Each is the sum of θ(μ) · form over the terms that it owns."""

    names: tuple[str, ...]
    thetas: np.ndarray  # per term, the index of its coefficient in θ
    owners: np.ndarray  # per term, its output
    forms: scipy.sparse.csr_array  # [term, degree of freedom]
    rests: Mapping[str, ExactRest] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.names)

    def form(self, theta: np.ndarray, index: int) -> np.ndarray:
        """Return one output's whole form at one μ, on all degrees of freedom."""
        form = (theta[self.thetas] * (self.owners == index)) @ self.forms
        rest = self.rests.get(f"form{index}")
        return form if rest is None else form + rest(theta)

    def of_rests(
        self, rests: Mapping[str, Rest], theta: np.ndarray, state: np.ndarray, absolute: bool = False
    ) -> np.ndarray:
        """Return what these rests add to the outputs of a state without its lifting, or their magnitudes."""
        values = np.zeros(len(self))
        for index in range(len(self)):
            if (form := rests.get(f"form{index}")) is not None:
                entries = (form.magnitude(theta) if absolute else form(theta))[: len(state)]
                values[index] += entries @ (np.abs(state) if absolute else state)
            if (constant := rests.get(f"constant{index}")) is not None:
                values[index] += constant.magnitude(theta) if absolute else constant(theta)
        return values

    def applied(self, functions: np.ndarray) -> Applied:
        """Apply the terms to rows of values, at all degrees of freedom or at the unknowns alone."""
        if not len(self.thetas):
            return Applied(*np.zeros((2, len(functions), 0)))
        columns = np.zeros((self.forms.shape[1], len(functions)))
        columns[: functions.shape[1]] = functions.T
        return Applied((self.forms @ columns).T, (self._magnitudes @ np.abs(columns)).T)

    @cached_property
    def _magnitudes(self) -> scipy.sparse.csr_array:
        return abs(self.forms)

    def summed(self, per_term: np.ndarray) -> np.ndarray:
        """Add up one number per term, to give one per output."""
        return np.bincount(self.owners, per_term, len(self)).astype(float, copy=False)

    def values(self, theta: np.ndarray, *parts: Combination) -> np.ndarray:
        """Return the outputs of the sum of these parts."""
        return self.summed(
            theta[self.thetas] * sum(weights.dot(applied.values) for applied, weights in parts)
        )

    def roundoff(
        self, theta: np.ndarray, *parts: Combination, of_rests: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """Bound the rounding error of `values`, which sums over the mesh, the functions and the terms.

        `of_rests` are the magnitudes of what is added to them.
        """
        operations = (
            math.sqrt(self.forms.shape[1]) + len(self.thetas) + sum(len(weights) for _, weights in parts)
        )
        magnitudes = sum(np.abs(weights).dot(applied.magnitudes) for applied, weights in parts)
        return (SUMMED + operations * EPSILON) * (
            self.summed(np.abs(theta[self.thetas]) * magnitudes) + of_rests
        )

    def arrays(self) -> dict[str, np.ndarray]:
        """Return what the model file stores, apart from the names and the rests."""
        forms = self.forms.tocoo()
        return {
            "thetas": self.thetas,
            "owners": self.owners,
            "terms": forms.row,
            "dofs": forms.col,
            "values": forms.data,
        }

    @classmethod
    def none(cls, dofs: int) -> Self:
        """Return the outputs of a problem that has none."""
        return cls((), np.zeros(0, np.int64), np.zeros(0, np.int64), scipy.sparse.csr_array((0, dofs)))

    @classmethod
    def read(cls, reader: Reader, names: Sequence[str]) -> Self:
        """Rebuild the outputs of these names from a model file, checking every shape and index."""
        if not names:
            return cls.none(reader.sizes["dofs"])
        thetas = reader.indices("thetas", "thetas", None)
        values = reader.floats("values", None)
        places = (
            reader.indices("terms", len(thetas), len(values)),
            reader.indices("dofs", "dofs", len(values)),
        )
        forms = scipy.sparse.csr_array((values, places), shape=(len(thetas), reader.sizes["dofs"]))
        reader.require(np.diff(forms.indptr).all(), "terms", "leaves a term empty")
        return cls(tuple(names), thetas, reader.indices("owners", len(names), len(thetas)), forms)

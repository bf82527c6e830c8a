"""The results at many parameters, and the names of their columns in a table."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rbocp.discrete.outputs import RESULTS, gradient_column, interval_columns


def result_columns(
    parameters: Sequence[str], outputs: Sequence[str], certified: bool, gradient: bool
) -> list[str]:
    """Name the numbers that each row of a table gets, in their order."""
    names = list(RESULTS if certified else RESULTS[:2])
    for name in outputs:
        names += [name, *interval_columns(name)] if certified else [name]
    return names + [gradient_column(name) for name in parameters if gradient]


def input_columns(given: Sequence[str], results: Sequence[str]) -> list[str]:
    """Name the columns of parameters and other inputs. One whose name is taken gets the prefix `input_`."""
    written: list[str] = []
    for name in given:
        unique = name or "input"
        while (
            unique in (*results, *written)
            or (unique.casefold() in results and unique.casefold() in RESULTS)
            or (unique != name and unique in given)
        ):
            unique = f"input_{unique}"
        written.append(unique)
    return written


@dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """A model's answers at many parameters, from `ReducedModel.sweep`. The constructor is not public.

    Each array has one entry, or one row, per sample, in the order in which they were given. All results of a
    sample that has failed are NaN. What was not asked for is None. ``len(sweep)`` is the number of samples.

    Attributes
    ----------
    mu : numpy.ndarray
        The samples, with one column per parameter.
    cost, control_norm : numpy.ndarray
        The optimal cost and ‖u‖ of the reduced solution.
    relative_bound : numpy.ndarray or None
        The certificate's bound on the relative error of the control.
    cost_lower, cost_upper : numpy.ndarray or None
        The ends of the interval that holds the full problem's cost.
    outputs : dict of str to numpy.ndarray
        The value of each output, by name.
    outputs_lower, outputs_upper : dict of str to numpy.ndarray, or None
        The ends of the intervals that hold the full problem's outputs.
    gradient : numpy.ndarray or None
        The derivative of `cost`, with one column per parameter. It is not certified.

    Examples
    --------
    >>> import rbocp
    >>> problem = rbocp.problems.thermal_block.problem(n=8)
    >>> sweep = rbocp.greedy(problem, [0.5, 3.0]).sweep([0.6, 1.7, 2.9], bound=None)
    >>> sweep.cost.round(2).tolist()
    [0.41, 0.46, 0.48]
    >>> list(sweep.columns())
    ['conductivity', 'cost', 'control_norm']
    """

    mu: np.ndarray
    cost: np.ndarray
    control_norm: np.ndarray
    relative_bound: np.ndarray | None
    cost_lower: np.ndarray | None
    cost_upper: np.ndarray | None
    outputs: dict[str, np.ndarray]
    outputs_lower: dict[str, np.ndarray] | None
    outputs_upper: dict[str, np.ndarray] | None
    gradient: np.ndarray | None
    _columns: dict[str, np.ndarray]

    def __len__(self) -> int:
        return len(self.mu)

    def __repr__(self) -> str:
        failed = int(np.isnan(self.cost).sum())
        return f"Sweep({len(self):,} rows{f', {failed:,} failed' * (failed > 0)}: {', '.join(self._columns)})"

    def columns(self) -> dict[str, np.ndarray]:
        """Return the table that ``rbocp solve`` writes, as columns that ``pandas.DataFrame`` takes.

        Returns
        -------
        dict of str to numpy.ndarray
            The parameters; "cost", "control_norm", "relative_bound", "cost_lower" and "cost_upper"; for each
            output "NAME", "NAME_lower" and "NAME_upper"; and for each parameter "gradient_NAME". What was not
            asked for is left out.
        """
        return dict(self._columns)


def sweep_from(
    samples: np.ndarray,
    table: np.ndarray,
    parameters: Sequence[str],
    outputs: Sequence[str],
    certified: bool,
    gradient: bool,
) -> Sweep:
    """Wrap a table that is indexed as [column of `result_columns`, sample]."""
    names = result_columns(parameters, outputs, certified, gradient)
    columns = dict(zip(names, table, strict=True))
    lower, upper = (
        {name: columns[interval_columns(name)[end]] for name in outputs} if certified else None
        for end in (0, 1)
    )
    return Sweep(
        mu=samples,
        cost=table[0],
        control_norm=table[1],
        relative_bound=columns.get("relative_bound"),
        cost_lower=columns.get("cost_lower"),
        cost_upper=columns.get("cost_upper"),
        outputs={name: columns[name] for name in outputs},
        outputs_lower=lower,
        outputs_upper=upper,
        gradient=table[len(table) - len(parameters) :].T if gradient else None,
        _columns=dict(zip(input_columns(parameters, names), samples.T, strict=True)) | columns,
    )

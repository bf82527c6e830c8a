"""The result of comparing a model with full solves."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, repr=False)
class Validation:
    """True errors beside their bounds, as `validate` returns them. The constructor is not public.

    From `control_error` on, each attribute is an array with one row per entry of `iterations` and one column
    per test parameter.

    Attributes
    ----------
    bound : str
        The name of the certificate.
    samples : numpy.ndarray
        The test parameters, one per row.
    iterations, dimensions : numpy.ndarray
        After how many iterations the model was tested, and the size of its basis then.
    control_error, control_lower, control_upper : numpy.ndarray
        The error ‖u − u_N‖, and the ends of the certificate's interval for it.
    relative_error, relative_bound : numpy.ndarray
        The error ‖u − u_N‖/‖u‖, and the certificate's bound on it.
    total_error, total_lower, total_upper : numpy.ndarray
        The sum of the errors of control, state and adjoint, and the ends of its interval.
    cost, cost_lower, cost_upper : numpy.ndarray
        The optimal cost of the full problem, and the ends of its interval.
    control_norm : numpy.ndarray
        The norm ‖u_N‖ of the reduced control.
    full_time, solve_time, certify_time : numpy.ndarray
        Seconds for the full solve, the reduced solve and the certificate.
    outputs, outputs_lower, outputs_upper, outputs_error : dict of str to numpy.ndarray
        For each output that problem and model share: its value for the full problem, the ends of its
        interval, and the absolute error of the reduced value.

    Examples
    --------
    >>> import rbocp
    >>> problem = rbocp.problems.thermal_block.problem(n=8)
    >>> validation = rbocp.validate(problem, rbocp.greedy(problem, [0.5, 3.0]), [1.0, 2.0])
    >>> print((validation.relative_error <= validation.relative_bound).all())
    True
    >>> validation.summary()["dimension"].tolist()
    [2, 4]
    """

    bound: str
    samples: np.ndarray
    iterations: np.ndarray
    dimensions: np.ndarray
    control_error: np.ndarray
    control_lower: np.ndarray
    control_upper: np.ndarray
    relative_error: np.ndarray
    relative_bound: np.ndarray
    total_error: np.ndarray
    total_lower: np.ndarray
    total_upper: np.ndarray
    cost: np.ndarray
    cost_lower: np.ndarray
    cost_upper: np.ndarray
    control_norm: np.ndarray
    full_time: np.ndarray
    solve_time: np.ndarray
    certify_time: np.ndarray
    outputs: dict[str, np.ndarray]
    outputs_lower: dict[str, np.ndarray]
    outputs_upper: dict[str, np.ndarray]
    outputs_error: dict[str, np.ndarray]

    @property
    def effectivity(self) -> np.ndarray:
        """The control's upper bound over its error; NaN where the error is zero."""
        return self.control_upper / np.where(self.control_error > 0, self.control_error, np.nan)

    @property
    def violations(self) -> np.ndarray:
        """Whether any interval misses the full solution's value. It should be False everywhere."""
        missed = (
            (self.control_error < self.control_lower)
            | (self.control_error > self.control_upper)
            | (self.relative_error > self.relative_bound)
            | (self.total_error < self.total_lower)
            | (self.total_error > self.total_upper)
            | (self.cost < self.cost_lower)
            | (self.cost > self.cost_upper)
        )
        for name, values in self.outputs.items():
            missed |= (values < self.outputs_lower[name]) | (values > self.outputs_upper[name])
        return missed

    def summary(self) -> dict[str, np.ndarray]:
        """Sum up over the test set, as columns that ``pandas.DataFrame`` takes.

        Returns
        -------
        dict of str to numpy.ndarray
            Per "iteration": its "dimension"; the largest relative "error" and "bound"; "min_effectivity" and
            "max_effectivity"; the number of "violations"; and the medians of "full_time", "solve_time" and
            "certify_time". For each output, "NAME_error" is its largest absolute error, and "NAME_width" the
            largest width of its interval.
        """
        columns = {
            "iteration": self.iterations,
            "dimension": self.dimensions,
            "error": self.relative_error.max(axis=1),
            "bound": self.relative_bound.max(axis=1),
            "min_effectivity": np.fmin.reduce(self.effectivity, axis=1),
            "max_effectivity": np.fmax.reduce(self.effectivity, axis=1),
            "violations": self.violations.sum(axis=1),
            "full_time": np.median(self.full_time, axis=1),
            "solve_time": np.median(self.solve_time, axis=1),
            "certify_time": np.median(self.certify_time, axis=1),
        }
        for name, errors in self.outputs_error.items():
            columns[f"{name}_error"] = errors.max(axis=1)
            columns[f"{name}_width"] = (self.outputs_upper[name] - self.outputs_lower[name]).max(axis=1)
        return columns

    def __repr__(self) -> str:
        return (
            f"Validation({self.bound}, {len(self.samples)} parameters: error "
            f"{self.relative_error[-1].max():.2e}, "
            f"bound {self.relative_bound[-1].max():.2e}, {self.violations.sum()} violations)"
        )

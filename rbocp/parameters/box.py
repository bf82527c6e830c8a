"""The parameter box: names, ranges, checks of a user's values, and samples."""

import math
import operator
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from rbocp.errors import RbocpError

MAX_SAMPLES = 10_000_000


@dataclass(frozen=True)
class Range:
    """One side of the box: a parameter's name, its interval, the scale of its samples, and its reference."""

    name: str
    low: float
    high: float
    scale: str  # "linear" or "log"
    reference: float

    @classmethod
    def checked(cls, name: str, low: float, high: float, scale: str, reference: float | None) -> Self:
        """Return the range for a user's arguments, or raise. The default reference is the scale's middle."""
        if not isinstance(name, str) or not name.strip():
            raise RbocpError(f"a parameter needs a name, got {name!r}")
        try:
            low = float(low)
            high = float(high)
            reference = None if reference is None else float(reference)
        except (TypeError, ValueError) as error:
            raise RbocpError(f"the range and reference of {name!r} must be numbers") from error
        if not (math.isfinite(low) and math.isfinite(high) and low <= high):
            raise RbocpError(f"the range of {name!r} needs finite low <= high, got [{low:g}, {high:g}]")
        if scale not in ("linear", "log"):
            raise RbocpError(f"the scale of {name!r} is 'linear' or 'log', got {scale!r}")
        if scale == "log" and low <= 0:
            raise RbocpError(f"the log scale of {name!r} needs a positive range, got [{low:g}, {high:g}]")
        if reference is None:
            reference = min(max(math.sqrt(low * high), low), high) if scale == "log" else (low + high) / 2
        if not low <= reference <= high:
            raise RbocpError(f"the reference {reference:g} of {name!r} is outside [{low:g}, {high:g}]")
        return cls(name, low, high, scale, reference)

    def holds(self, values: Any) -> Any:
        """Tell whether a number, or each in an array, lies in the range or misses an end by round-off."""
        slack = 1e-13 * max(abs(self.low), abs(self.high))
        return (self.low - slack <= values) & (values <= self.high + slack)

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        """Map numbers in [0, 1] to the range, evenly on its scale. The ends are met exactly."""
        if self.scale == "log":
            values = self.low * (self.high / self.low) ** unit
        else:
            values = self.low + (self.high - self.low) * unit
        return np.where(unit >= 1, self.high, np.clip(values, self.low, self.high))

    def to_unit(self, value: float) -> float:
        """Return where a value lies on the range's scale, with 0 at the low end and 1 at the high."""
        if self.low == self.high:
            return 0.0
        if self.scale == "log":
            return math.log(max(value, 1e-300) / self.low) / math.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low)


class ParameterValue(np.ndarray):
    """A value of the parameters μ: a read-only array that also takes names as indices.

    You get one as ``solution.mu`` or ``problem.parameters.reference``, and can pass it wherever a value of μ
    is expected. Its entries are in the order in which the parameters were declared. Slices and the results
    of arithmetic are plain NumPy arrays.

    Attributes
    ----------
    names : tuple of str
        The name of each entry.

    Examples
    --------
    >>> from rbocp.problems import thermal_block
    >>> mu = thermal_block.problem(n=8).parameters.reference
    >>> mu
    (conductivity=1)
    >>> mu["conductivity"], float(mu[0])
    (1.0, 1.0)
    >>> dict(mu)
    {'conductivity': 1.0}
    """

    names: tuple[str, ...] = ()

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            return dict(self.items())[key]
        return self.view(np.ndarray)[key]

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        # The result of arithmetic is no longer a value of μ, so it loses its names.
        plain = array.view(np.ndarray)
        return plain[()] if return_scalar else plain

    def __reduce__(self) -> Any:
        return named, (self.names, self.tolist())

    def __deepcopy__(self, memo: Any) -> Any:
        return named(self.names, self.tolist())

    def keys(self) -> tuple[str, ...]:
        """Return the parameters' names, so that ``dict(mu)`` works.

        Returns
        -------
        tuple of str
            The names, in declared order.
        """
        return self.names

    def items(self) -> list[tuple[str, float]]:
        """Return each parameter's name with its value.

        Returns
        -------
        list of (str, float)
            The pairs, in declared order.
        """
        return list(zip(self.names, self.tolist(), strict=False))

    def __str__(self) -> str:
        return ", ".join(f"{name}={value:.6g}" for name, value in self.items()) or str(self.tolist())

    def __repr__(self) -> str:
        return f"({self})"


def named(names: tuple[str, ...], values: Sequence[float]) -> ParameterValue:
    """Return values with their names, without any check. `Box.value` checks those of a user."""
    mu = np.array(values, dtype=float).view(ParameterValue)
    mu.names = names
    mu.flags.writeable = False
    return mu


class Box:
    """The parameters of a problem with their ranges, from which sets of samples are drawn.

    You get it as ``problem.parameters`` or ``model.parameters``. A set of samples is a plain array with one
    row per value of μ and one column per parameter, and has at most 10,000,000 rows. ``len(box)`` is the
    number of parameters.

    Parameters
    ----------
    ranges : sequence of Range
        One side per parameter. A problem makes them from its ``Parameter`` objects.

    Attributes
    ----------
    names : tuple of str
        The parameters' names, in the order in which they were declared.
    reference : ParameterValue
        The reference value of μ. By default, each parameter is at the middle of its range, on its scale.

    Raises
    ------
    RbocpError
        If two parameters have the same name.
    """

    def __init__(self, ranges: Sequence[Range]) -> None:
        self.sides = tuple(ranges)
        self.names = tuple(side.name for side in ranges)
        if repeated := [name for name in self.names if self.names.count(name) > 1]:
            raise RbocpError(f"two parameters are named {repeated[0]!r}")
        self.reference = named(self.names, [side.reference for side in ranges])

    @property
    def ranges(self) -> list[tuple[float, float]]:
        """The low and the high end of each parameter, as ``scipy.optimize`` takes its ``bounds``."""
        return [(side.low, side.high) for side in self.sides]

    def __len__(self) -> int:
        return len(self.sides)

    def __iter__(self) -> Iterator[Range]:
        return iter(self.sides)

    def __repr__(self) -> str:
        sides = [f"{s.name} in [{s.low:g}, {s.high:g}]" + " (log)" * (s.scale == "log") for s in self.sides]
        return ", ".join(sides) or "no parameters"

    def grid(self, *counts: int) -> np.ndarray:
        """Return a tensor grid of samples, evenly spaced on each parameter's scale.

        Parameters
        ----------
        *counts : int
            The number of values of each parameter, or one number for all. Both ends of a range are among
            the values, except that a count of 1 takes the reference value.

        Returns
        -------
        numpy.ndarray
            One row per sample. The last parameter varies fastest.

        Raises
        ------
        RbocpError
            If there is neither one count nor one per parameter, if a count is not a whole number of at
            least 1, or if the grid would have more than 10,000,000 rows.

        Examples
        --------
        >>> from rbocp.problems import thermal_block
        >>> box = thermal_block.problem(n=8).parameters
        >>> box
        conductivity in [0.5, 3] (log)
        >>> box.grid(3).round(3)
        array([[0.5  ],
               [1.225],
               [3.   ]])
        """
        if len(counts) == 1:
            counts = counts * len(self)
        if len(counts) != len(self):
            raise RbocpError(f"a grid needs one count, or one for each of {', '.join(self.names)}")
        check_count(math.prod(check_count(count) for count in counts))
        axes = [
            side.from_unit(np.linspace(0, 1, count)) if count > 1 else np.array([side.reference])
            for side, count in zip(self.sides, counts, strict=True)
        ]
        if not axes:
            return np.zeros((1, 0))
        return np.stack(np.meshgrid(*axes, indexing="ij", copy=False), axis=-1).reshape(-1, len(self))

    def random(self, count: int, seed: int = 0) -> np.ndarray:
        """Return random samples, uniformly distributed on each parameter's scale.

        Parameters
        ----------
        count : int
            The number of samples, from 1 to 10,000,000.
        seed : int, default 0
            The same seed gives the same samples, on every MPI rank. Give a test set another seed than the
            training set.

        Returns
        -------
        numpy.ndarray
            One row per sample.

        Raises
        ------
        RbocpError
            If ``count`` is not a whole number in its range, or ``seed`` is not a whole number of at least 0.

        Examples
        --------
        >>> from rbocp.problems import thermal_block
        >>> box = thermal_block.problem(n=8).parameters
        >>> box.random(3, seed=1).round(3)
        array([[1.251],
               [2.745],
               [0.647]])
        """
        return self.from_unit(np.random.default_rng(check_seed(seed)).random((check_count(count), len(self))))

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        """Map rows of the unit cube to the box, in place."""
        for column, side in enumerate(self.sides):
            unit[:, column] = side.from_unit(unit[:, column])
        return unit

    def to_unit(self, mu: np.ndarray) -> list[float]:
        """Return the point of the unit cube that stands for μ. Distances between samples are taken there."""
        return [side.to_unit(value) for side, value in zip(self.sides, mu.tolist(), strict=True)]

    def value(self, mu: Any, extrapolate: bool = False) -> ParameterValue:
        """Check a user's μ and return it with names.

        It may be a mapping by name, a sequence in declared order, or one number. Only with `extrapolate` may
        it lie outside the box.
        """
        if isinstance(mu, ParameterValue) and mu.names:
            mu = dict(mu.items())
        if isinstance(mu, Mapping):
            if unknown := [name for name in mu if name not in self.names]:
                raise RbocpError(f"unknown parameter {unknown[0]!r}; the problem has {self}")
            if missing := [name for name in self.names if name not in mu]:
                raise RbocpError(f"missing a value for the parameter {missing[0]!r}; the problem has {self}")
            mu = [mu[name] for name in self.names]
        try:
            array = np.asarray(mu)
            if array.dtype.kind not in "fiuO" or mu is None:
                raise TypeError
            values = array.astype(float).ravel().tolist()
        except (TypeError, ValueError) as error:
            raise RbocpError(f"parameter values must be real numbers, got {mu!r}") from error
        if len(values) != len(self):
            raise RbocpError(f"got {len(values)} parameter value(s), but the problem has {len(self)}: {self}")
        for side, value in zip(self.sides, values, strict=True):
            if not math.isfinite(value):
                raise RbocpError(f"{side.name} is {value}; NaN and infinity are not parameter values")
            if not (extrapolate or side.holds(value)):
                raise RbocpError(
                    f"{side.name} = {value:.12g} is outside its range [{side.low:g}, {side.high:g}]; "
                    "ask to extrapolate if you mean it"
                )
        return named(self.names, values)

    def just_inside(self, mu: np.ndarray) -> np.ndarray:
        """Return μ moved towards the middle of the box, by little more than round-off."""
        values = []
        for side, value in zip(self.sides, mu.tolist(), strict=True):
            width = side.high - side.low
            step = min(1e-14 * abs(value) or 1e-100 * width, width / 2)
            values.append(value + step if 2 * value <= side.low + side.high else value - step)
        return np.array(values)

    def holds(self, samples: np.ndarray) -> np.ndarray:
        """Tell for each row whether it lies in the box."""
        inside = np.ones(len(samples), bool)
        for side, column in zip(self.sides, samples.T, strict=True):
            inside &= side.holds(column)
        return inside

    def samples(self, samples: Any, what: str, extrapolate: bool = False) -> np.ndarray:
        """Check a user's set of values of μ, and return it with one row each. Errors call it `what`."""
        try:
            count = len(samples) if hasattr(samples, "__len__") else len(samples := list(samples))
        except TypeError as error:
            raise RbocpError(f"the {what} must be a sequence of parameter values, got {samples!r}") from error
        if count == 0:
            raise RbocpError(f"the {what} is empty")
        rows = np.empty((check_count(count), len(self)))
        for index, mu in enumerate(samples):
            try:
                rows[index] = self.value(mu, extrapolate)
            except RbocpError as error:
                raise RbocpError(f"entry {index} of the {what}: {error}") from None
        return rows


def check_seed(seed: int) -> int:
    """Return a user's seed, or raise unless it is a whole number of at least 0."""
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise RbocpError(f"the seed is a whole number >= 0, so that all ranks agree; got {seed!r}")
    return seed


def check_count(count: int) -> int:
    """Return a number of samples as an int, or raise unless it is whole and from 1 to MAX_SAMPLES."""
    try:
        count = operator.index(count)
    except TypeError as error:
        raise RbocpError(f"a number of samples must be a whole number, got {count!r}") from error
    if count < 1:
        raise RbocpError(f"a set of {count} samples would be empty; ask for at least 1")
    if count > MAX_SAMPLES:
        raise RbocpError(f"{count:,} samples are more than the limit of {MAX_SAMPLES:,}")
    return count

"""A Y-orthonormal basis, shared by state and adjoint, with the problem projected onto it."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import Any, Self

import numpy as np
import scipy.sparse

from rbocp.control.channel import EXACT, HUGE, Projection
from rbocp.control.law import Law
from rbocp.discrete.affine import AffineArray, AffineMatrix
from rbocp.discrete.operators import Operators, within
from rbocp.discrete.outputs import Applied
from rbocp.parallel import Holders
from rbocp.pointwise.interpolation import InterpolatedRest, Interpolation, Modes
from rbocp.pointwise.terms import ExactRest
from rbocp.sharing import once, side_by_side
from rbocp.threads import one_thread

# What is left of a vector is round-off if it is below this share of the vector.
DEPENDENT = 1e-13
# How many vectors `Basis.leading` has.
LEADING = 40
# Projecting a control takes about as long as this many terms of a matrix.
CONTROL_COST = 6.0


def orthonormalize(
    operators: Operators, basis: np.ndarray, vectors: Iterable[np.ndarray], least: float = DEPENDENT
) -> np.ndarray:
    """Return the rows that `vectors` add to `basis`, by Gram–Schmidt in two passes.

    A vector is dropped if less than the share `least` of it is left.
    """
    new = basis[:0]
    for vector in vectors:
        weighted = operators.product @ vector
        size = np.sqrt(max(vector @ weighted, 0.0))
        for _ in range(2):
            vector = vector - (basis @ weighted) @ basis - (new @ weighted) @ new
            weighted = operators.product @ vector
        rest = np.sqrt(max(vector @ weighted, 0.0))
        if rest > least * size and len(basis) + len(new) < operators.size:
            new = np.vstack([new, vector / rest])
    return new


def bordered(block: np.ndarray, vectors: np.ndarray, right: np.ndarray, left: np.ndarray) -> np.ndarray:
    """Return V A Vᵀ, of which the leading `block` is known.

    `right` and `left` are A and Aᵀ times the remaining rows of V, as columns. For a symmetric A, pass the
    same array twice.
    """
    old = len(block)
    matrix = np.empty((len(vectors), len(vectors)))
    matrix[:old, :old] = block
    if left is right or not old:
        matrix[:, old:] = vectors @ right
        matrix[old:, :old] = matrix[:old, old:].T
    else:  # One pass over the basis serves both.
        both = (np.hstack([right, left]).T @ vectors.T).reshape(2, len(vectors) - old, len(vectors))
        matrix[:, old:] = both[0].T
        matrix[old:, :old] = both[1, :, :old]
    return matrix


# The parts of a problem that a basis holds as an `AffineArray`.
PROJECTED = ("stiffness", "observation", "source", "target", "offset")


def _mode_counts(rests: Mapping[str, InterpolatedRest]) -> list[int]:
    """Return the number of modes of each term."""
    return [len(term.entries) for rest in rests.values() for term in rest.terms]


def sides_projected(name: str) -> int:
    """Return from how many sides the rest of this name is multiplied by a basis."""
    return 2 if name in PROJECTED[:2] else int(name in PROJECTED[2:4] or name.startswith("outputs/form"))


def mode_shape(operators: Operators, name: str, dimension: int) -> tuple[int, ...]:
    """Return the shape that a mode of the rest of this name has, on a basis of this dimension."""
    return (dimension,) * sides_projected(name) or operators.rests[name].shape


def is_exact(name: str) -> bool:
    """Tell whether the rest of this name is one that its control takes exactly, also on a basis."""
    return name.partition("/")[2].startswith(EXACT)


def interpolated_rests(operators: Operators) -> dict[str, ExactRest]:
    """Return the rests that a reduced solve interpolates. That of the lifting is in the others already."""
    return {name: rest for name, rest in operators.rests.items() if name != "lifting" and not is_exact(name)}


@dataclass(frozen=True, eq=False)
class Basis:
    """The vectors V, one per row, and every term of the problem in their coordinates.

    `rests` stand for what does not separate. They are part of the sums and the controls.
    """

    operators: Operators
    vectors: np.ndarray
    stiffness: AffineArray  # V A Vᵀ
    observation: AffineArray  # V M Vᵀ
    source: AffineArray  # V f
    target: AffineArray  # V m
    offset: AffineArray
    metric: np.ndarray  # the matrix of the lumped L² norm
    controls: tuple[Projection, ...]
    outputs: Applied
    rests: Mapping[str, InterpolatedRest] = field(default_factory=dict)

    @classmethod
    def of(cls, operators: Operators, vectors: np.ndarray | None = None, comm: Holders = None) -> Self:
        """Project all that separates onto orthonormal rows, by default none. See `extended` for `comm`."""
        empty_controls = [partial(channel.projection, {}) for channel in operators.channels]

        def empty(full: AffineArray | AffineMatrix, *shape: int) -> AffineArray:
            return AffineArray(full.thetas, np.zeros((len(full.thetas), *shape)))

        basis = cls(
            operators,
            vectors=np.zeros((0, operators.size)),
            stiffness=empty(operators.stiffness, 0, 0),
            observation=empty(operators.observation, 0, 0),
            source=empty(operators.source, 0),
            target=empty(operators.target, 0),
            offset=replace(operators.offset, rest=None),
            metric=np.zeros((0, 0)),
            controls=tuple(side_by_side(comm, empty_controls, common=operators.channels)),
            outputs=operators.outputs.applied(np.zeros((0, operators.size))),
        )
        return basis if vectors is None else basis.extended(vectors, comm)

    def __len__(self) -> int:
        return len(self.vectors)

    @one_thread
    def extended(self, new: np.ndarray, comm: Holders = None) -> Self:
        """Return a copy with more orthonormal rows. Only their entries are computed.

        A truncated basis cannot be extended, because its controls keep all their columns. The copy has no
        `rests` in its sums, until `with_rests` gives it new ones. With a `comm` this is collective: each
        control and each term is projected by one of its ranks.
        """
        if not len(new):
            return self
        operators = self.operators
        vectors = once(comm, lambda: np.vstack([self.vectors, new]))
        columns = cache(lambda: np.ascontiguousarray(new.T))

        def term(matrix: scipy.sparse.csr_array, known: np.ndarray) -> np.ndarray:
            right = matrix @ columns()
            left = matrix.T @ columns()
            # A term often lives on a small part of the mesh, whose unknowns are numbered closely.
            used = np.flatnonzero(right.any(axis=1) | left.any(axis=1))
            part = slice(used[0], used[-1] + 1) if len(used) else slice(0)
            return bordered(known, vectors[:, part], right[part], left[part])

        def control(known: Projection) -> Projection:
            return known.extended(operators.space.padded(new))

        def others() -> dict[str, Any]:
            weighted = operators.space.lumped[:, None] * columns()
            loads = {"source": (operators.source, self.source), "target": (operators.target, self.target)}
            return {
                name: AffineArray(full.thetas, np.hstack([known.terms, full.terms @ columns()]))
                for name, (full, known) in loads.items()
            } | {
                "metric": bordered(self.metric, vectors, weighted, weighted),
                "outputs": self.outputs.join(operators.outputs.applied(new)),
            }

        matrices = [*operators.stiffness.matrices(), *operators.observation.matrices()]
        blocks = [*self.stiffness.terms, *self.observation.terms]
        tasks: list[Callable[[], Any]] = [partial(control, known) for known in self.controls]
        tasks += [*(partial(term, *pair) for pair in zip(matrices, blocks, strict=True)), others]
        costs = [CONTROL_COST] * len(self.controls) + [1.0] * (len(matrices) + 1)
        *results, parts = side_by_side(comm, tasks, costs, common=self.controls)
        terms = np.reshape(results[len(self.controls) :], (len(matrices), len(vectors), len(vectors)))
        of_a, of_observation = np.split(terms, [len(self.stiffness.terms)])
        return replace(
            self,
            vectors=vectors,
            stiffness=AffineArray(operators.stiffness.thetas, of_a),
            observation=AffineArray(operators.observation.thetas, of_observation),
            controls=tuple(results[: len(self.controls)]),
            **parts,
        )

    @one_thread
    def with_rests(self, rests: Mapping[str, InterpolatedRest]) -> Self:
        """Return a copy with these rests. A control whose modes have changed is projected anew."""
        if not rests:
            return self
        operators = self.operators
        controls = list(self.controls)
        for index, channel in enumerate(operators.channels):
            old, new = (within(each, f"control{index}") for each in (self.rests, rests))
            if _mode_counts(old) != _mode_counts(new):
                controls[index] = channel.projection(new)
                if len(self):
                    controls[index] = controls[index].extended(operators.space.padded(self.vectors))
        sums = {name: replace(getattr(self, name), rest=rests.get(name)) for name in PROJECTED}
        return replace(self, **sums, controls=tuple(controls), rests=rests)

    @cached_property
    def output_rests(self) -> dict[str, InterpolatedRest]:
        """What stands for the rests of the outputs."""
        return within(self.rests, "outputs")

    @property
    def interpolations(self) -> list[Interpolation]:
        """The interpolation of each coefficient that the rests hold."""
        return list(dict.fromkeys(term.interpolation for rest in self.rests.values() for term in rest.terms))

    @cached_property
    def has_moving_gap(self) -> bool:
        """Whether a bound is infinite on a part that moves. Its modes then cancel to round-off."""
        terms = (
            term for name, rest in self.rests.items() if name.startswith("control") for term in rest.terms
        )
        return any((np.abs(term.interpolation.factors.diagonal()) > HUGE).sum() > 1 for term in terms)

    def truncated(self, n: int, iterations: int | None = None) -> Self:
        """Return the basis of the first n vectors, with all modes or those of the first `iterations`."""
        kept = {each: each if iterations is None else each.after(iterations) for each in self.interpolations}

        def first(name: str, term: Modes) -> Modes:
            interpolation = kept[term.interpolation]
            entries = term.entries[(slice(len(interpolation)), *[slice(n)] * sides_projected(name))]
            return Modes(interpolation, term.scale, np.ascontiguousarray(entries))

        rests = {
            name: InterpolatedRest(tuple(first(name, term) for term in rest.terms))
            for name, rest in self.rests.items()
        }
        return replace(
            self,
            vectors=self.vectors[:n],
            stiffness=replace(self.stiffness, terms=self.stiffness.terms[:, :n, :n].copy()),
            observation=replace(self.observation, terms=self.observation.terms[:, :n, :n].copy()),
            source=replace(self.source, terms=self.source.terms[:, :n].copy()),
            target=replace(self.target, terms=self.target.terms[:, :n].copy()),
            metric=self.metric[:n, :n].copy(),
            outputs=self.outputs.first(n),
        ).with_rests(rests)

    def begins_with(self, vectors: np.ndarray | None) -> bool:
        """Tell whether these rows are the first of the basis, as those of a truncated model are."""
        if vectors is None or len(vectors) > len(self):
            return False
        return vectors is self.vectors or vectors.ctypes.data == self.vectors.ctypes.data

    def coordinates(self, vector: np.ndarray) -> np.ndarray:
        """Return the coordinates of a vector's orthogonal projection onto the basis."""
        return self.vectors @ (self.operators.product @ vector)

    def law(self, theta: np.ndarray) -> Law:
        """Return the control law at one μ, for adjoints given by their coordinates."""
        return self.operators.law(theta, [control.at(theta, len(self)) for control in self.controls])

    def recent_law(self, theta: np.ndarray) -> Law:
        """Return `law`, or the one from the last call, if that had this very array.

        A certificate or a gradient that follows its solve then finds the cells along the kinks gathered.
        """
        law = self._recent[0]
        if law is None or law.theta is not theta:
            law = self._recent[0] = self.law(theta)
        return law

    @cached_property
    def _recent(self) -> list[Law | None]:
        return [None]

    def rough_law(self, theta: np.ndarray) -> Law:
        """Return a cheap stand-in for that law, which starts and steers iterations."""
        return self.operators.law(theta, [control.roughly_at(theta, len(self)) for control in self.controls])

    @cached_property
    def leading(self) -> Self:
        """The basis of the first few vectors, on which control and state interact most."""
        return self if len(self) <= LEADING else self.truncated(LEADING)

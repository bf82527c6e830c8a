"""The map G(μ) from degrees of freedom to a field's nodes, where a node reads more than one value.

That is so for any element but scalar P1, and for any `acts_on` but v. node_map.py has the quicker map for the
rest. With θ and the values g of coefficients that do not separate,

    G(μ) = Σ_q θ_q(μ) G_q + Σ_r R_r diag(g_r(μ)) E_r,

where E takes a function to the points of a rule, and R projects values there onto the nodes.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from rbocp.control.archive import Reader
from rbocp.control.channel import EXACT, Layout
from rbocp.control.law import EPSILON
from rbocp.pointwise.terms import ExactRest

_CSR = ("starts", "columns", "values")
# From this many columns on, a product with Gᵀ M G is quicker if that matrix is formed first.
MANY_COLUMNS = 12


class Sampling(NamedTuple):
    """What stands around a coefficient that does not separate."""

    to_points: csr_array  # E
    to_nodes: csr_array  # R


@dataclass(frozen=True)
class Coupling:
    """G for all μ. Its channel holds each g as a rest, under the names of `rest_sizes`."""

    thetas: np.ndarray  # per term G_q, its index into θ
    terms: tuple[csr_array, ...]  # at least one
    samplings: tuple[Sampling, ...] = ()

    def rest_sizes(self) -> dict[str, int]:
        """Return the name and the number of points of each g."""
        return {f"{EXACT}{index}": each.to_points.shape[0] for index, each in enumerate(self.samplings)}

    def factors(self, theta: np.ndarray, rests: Mapping[str, ExactRest]) -> list[Any]:
        """Return each θ_q, and then each g."""
        return [*theta[self.thetas].tolist(), *(rests[name](theta) for name in self.rest_sizes())]

    def first_size(self, typical: np.ndarray) -> float:
        """Return a positive size of the first θ_q, whose envelope is added to those of other controls."""
        return abs(float(typical[self.thetas[0]])) or 1.0

    @cached_property
    def pattern(self) -> csr_array:
        """A matrix that has an entry wherever G may have one."""
        products = (abs(to_nodes) @ abs(to_points) for to_points, to_nodes in self.samplings)
        return sum([*map(abs, self.terms[1:]), *products], abs(self.terms[0]))

    @cached_property
    def rounding(self) -> float:
        """The relative error of any sum in a product with G or Gᵀ: half an ulp for each operation."""
        matrices = [*self.terms, *(matrix for sampling in self.samplings for matrix in sampling)]
        longest = max(
            max(np.diff(m.indptr).max(), np.bincount(m.indices, minlength=1).max()) for m in matrices
        )
        return float(longest * (1 + bool(self.samplings)) + len(matrices) + 3) * EPSILON / 2

    @cached_property
    def transposes(self) -> list[tuple[Any, Any]]:
        """Per part of G, the transposes of its left and its right matrix. Making them takes SciPy long."""
        return [*((None, term.T) for term in self.terms), *((R.T, E.T) for E, R in self.samplings)]

    @cached_property
    def magnitudes(self) -> "Coupling":
        """The coupling whose matrices hold the magnitudes of this one's entries."""
        samplings = tuple(Sampling(*map(abs, sampling)) for sampling in self.samplings)
        return Coupling(self.thetas, tuple(map(abs, self.terms)), samplings)

    def local(self, nodes: np.ndarray | slice, layout: Layout) -> "Coupling":
        """Return the map from local vectors to some nodes. A dof with no place there counts as zero."""
        dofs = np.flatnonzero(layout.dofs < layout.size).astype(np.int32)
        places = layout.dofs[dofs].astype(np.int32)
        placing = csr_array((np.ones(len(dofs)), (dofs, places)), shape=(len(layout.dofs), layout.size))
        samplings = tuple(
            Sampling(to_points @ placing, to_nodes[nodes]) for to_points, to_nodes in self.samplings
        )
        return Coupling(self.thetas, tuple(term[nodes] @ placing for term in self.terms), samplings)

    def frozen(self, factors: Sequence[Any], one: int) -> "Coupling":
        """Return G for these `factors`, as a term of the coefficient 1, whose index is `one`."""
        matrix = CoupledMap(self, factors, np.ones(self.terms[0].shape[0])).matrix
        matrix.sum_duplicates()
        return Coupling(np.array([one]), (matrix,))

    def arrays(self) -> dict[str, np.ndarray]:
        """Return what the model file stores."""
        matrices = {f"term{index}": term for index, term in enumerate(self.terms)}
        for index, sampling in enumerate(self.samplings):
            matrices |= {f"to_points{index}": sampling.to_points, f"to_nodes{index}": sampling.to_nodes}
        arrays = {"thetas": self.thetas, "points": np.array(list(self.rest_sizes().values()), np.int64)}
        for name, matrix in matrices.items():
            parts = zip(_CSR, (matrix.indptr, matrix.indices, matrix.data), strict=True)
            arrays |= {f"{name}/{part}": array for part, array in parts}
        return arrays

    @classmethod
    def read(cls, reader: Reader, nodes: int) -> Self:
        """Rebuild the map to so many nodes from `arrays`."""
        dofs = reader.sizes["dofs"]
        thetas = reader.indices("thetas", "thetas", None)
        reader.require(len(thetas), "thetas", "is empty")
        terms = tuple(
            reader.within(f"term{index}").sparse(*_CSR, nodes, dofs) for index in range(len(thetas))
        )
        samplings = tuple(
            Sampling(
                reader.within(f"to_points{index}").sparse(*_CSR, count, dofs),
                reader.within(f"to_nodes{index}").sparse(*_CSR, nodes, count),
            )
            for index, count in enumerate(reader.indices("points", 2**31, None, least=1).tolist())
        )
        return cls(thetas, terms, samplings)


@dataclass(frozen=True, eq=False)
class CoupledMap:
    """diag(gains) · G at one μ, with the methods of `NodeMap`. Its products do not form it."""

    coupling: Coupling
    factors: Sequence[Any]  # from `Coupling.factors`
    gains: np.ndarray  # per node

    def scaled(self, gains: np.ndarray) -> "CoupledMap":
        """Return the map with a further gain at each node."""
        return replace(self, gains=self.gains * gains)

    def _parts(self) -> Iterator[tuple[csr_array | None, Any, csr_array]]:
        """Yield G as a sum of left · diag(factor) · right. A separable term has no left one."""
        coupling = self.coupling
        pairs = [*((term, None) for term in coupling.terms), *coupling.samplings]
        return ((left, factor, right) for (right, left), factor in zip(pairs, self.factors, strict=True))

    def times(self, p: np.ndarray) -> np.ndarray:
        """Return the map times a vector, or times each column of a matrix."""
        total = 0.0
        for left, factor, right in self._parts():
            values = (factor * (right @ p).T).T
            total = total + (values if left is None else left @ values)
        return (self.gains * np.transpose(total)).T

    def apply(self, p: np.ndarray, scale: float, shift: float) -> np.ndarray:
        """Return scale · G p + shift."""
        return self.times(scale * p) + shift

    def tested(self, load: np.ndarray, size: int = 0) -> np.ndarray:
        """Return Gᵀ times a load on the nodes, or times each column of a matrix."""
        load = (self.gains * load.T).T
        total: Any = 0.0
        for (left, right), factor in zip(self.coupling.transposes, self.factors, strict=True):
            total = total + (
                factor * (right @ load) if left is None else right @ (factor * (left @ load).T).T
            )
        return total

    def magnitude(self) -> "CoupledMap":
        """Return a map whose products bound the magnitudes of the terms in this one's."""
        return CoupledMap(self.coupling.magnitudes, [abs(each) for each in self.factors], np.abs(self.gains))

    def pairings(self, load: np.ndarray, p: np.ndarray) -> list[Any]:
        """Return the derivatives of loadᵀ G p by the `factors`."""
        load = self.gains * load
        return [
            load @ (right @ p) if left is None else (left.T @ load) * (right @ p)
            for left, _, right in self._parts()
        ]

    @cached_property
    def matrix(self) -> csr_array:
        """The map as a matrix."""
        parts = [
            factor * right if left is None else left @ scipy.sparse.diags_array(factor) @ right
            for left, factor, right in self._parts()
        ]
        return csr_array(scipy.sparse.diags_array(self.gains) @ sum(parts[1:], parts[0]))


@dataclass(eq=False)
class Sandwich:
    """The operator Gᵀ M G. Applying it to a few vectors costs far less than forming it."""

    node_map: CoupledMap
    mass: Any  # M, a sparse matrix on the nodes
    formed: csr_array | None = None

    def __matmul__(self, p: np.ndarray) -> np.ndarray:
        if self.formed is not None or (p.ndim == 2 and p.shape[1] >= MANY_COLUMNS):
            return self.tocsr() @ p
        return self.node_map.tested(self.mass @ self.node_map.times(p))

    def tocsr(self) -> csr_array:
        """Return the operator as a matrix."""
        if self.formed is None:
            matrix = self.node_map.matrix
            self.formed = csr_array(matrix.T) @ (self.mass @ matrix)
        return self.formed

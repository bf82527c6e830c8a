"""The finite element problem as plain arrays, numbered independently of any partition.

The state is y + lifting(μ), with y zero on the Dirichlet boundary. On the unknowns, the problem is

    minimize  ½ yᵀM y − mᵀy + offset + penalty(u)    subject to    A y = f + load(u).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
import scipy.sparse

from rbocp.control.archive import Reader
from rbocp.control.channel import NONE, Channel, Integrator, Nodal
from rbocp.control.kinds import KINDS
from rbocp.control.law import Law
from rbocp.control.mesh import Mesh
from rbocp.discrete.affine import AffineArray, AffineMatrix
from rbocp.discrete.outputs import Applied, Outputs
from rbocp.discrete.space import Space
from rbocp.errors import RbocpError
from rbocp.parameters.box import Box
from rbocp.parameters.derivatives import Jacobian
from rbocp.parameters.theta import ThetaTable
from rbocp.pointwise.coefficient import Coefficient
from rbocp.pointwise.terms import ExactRest

T = TypeVar("T")

# The sums that may have a rest. Outputs and controls have theirs under "outputs/" and "control0/".
SUMS = ("stiffness", "observation", "source", "target", "offset", "lifting")


def within(named: Mapping[str, T], folder: str) -> dict[str, T]:
    """Return the items whose names begin with this folder, by what follows it."""
    return {name.partition("/")[2]: item for name, item in named.items() if name.startswith(f"{folder}/")}


@dataclass(frozen=True, eq=False)
class Operators:
    """All that defines the problem (ℙ) on one mesh. It is the truth for full solves and certificates.

    Its parts depend on μ through θ, the values of all coefficients in `table`: `stiffness(theta)` is A(μ).
    """

    box: Box
    table: ThetaTable
    alpha: int  # an index into θ
    space: Space
    positions: AffineArray  # of the points on the physical domain; no terms if that is the mesh as given
    jacobians: AffineArray  # the determinants of the geometry's maps, which must stay positive
    weights: AffineArray  # samples of the observation's weights, which must not become negative
    lifting: AffineArray  # at all degrees of freedom
    stiffness: AffineMatrix  # A
    source: AffineArray  # f
    source_roundoff: AffineArray  # for a system, bounds on the errors that the lifting leaves in f's terms
    observation: AffineMatrix  # M
    target: AffineArray  # m
    offset: AffineArray
    inner_product: AffineMatrix  # X, as a single term
    channels: tuple[Channel, ...]
    outputs: Outputs
    saved_fingerprint: str = ""  # if they come from a file

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave the cached properties out of a copy."""
        return Operators, tuple(getattr(self, field.name) for field in fields(self))

    def caches(self) -> dict[str, Any]:
        """Compute the large cached properties, for a copy that ranks share, and return them by name."""
        self.space.prepare()
        for matrix in (self.stiffness, self.observation):
            matrix.matrices()
        for nodal in self.nodal:
            nodal.at(self.reference).rough()
        names = ["product", "product_diagonal", "symmetric", "nodal"]
        return {name: getattr(self, name) for name in names + ["_fixed_integrators"] * self.law_is_fixed}

    def with_caches(self, caches: dict[str, Any]) -> Self:
        """Take the `caches` that have been sent along with this copy, and return it."""
        vars(self).update(caches)
        return self

    @property
    def size(self) -> int:
        """The number of unknowns, and so the order of A, M and X."""
        return self.space.unknowns

    @cached_property
    def product(self) -> scipy.sparse.csr_array:
        """The matrix X of the state's inner product."""
        return self.inner_product.matrices()[0]

    @cached_property
    def product_diagonal(self) -> np.ndarray:
        """The diagonal of X."""
        return self.product.diagonal()

    @cached_property
    def rests(self) -> dict[str, ExactRest]:
        """All that does not separate, by the name of its part. It is empty for most problems."""
        folders = {"outputs": self.outputs.rests}
        folders |= {f"control{index}": channel.rests for index, channel in enumerate(self.channels)}
        rests = {name: rest for name in SUMS if (rest := getattr(self, name).rest) is not None}
        return rests | {
            f"{folder}/{name}": own[name] for folder, own in folders.items() for name in sorted(own)
        }

    def rest_shapes(self) -> dict[str, tuple[int, ...]]:
        """Return the name and the shape of each rest that the problem could have."""
        shapes: dict[str, tuple[int, ...]] = {
            "stiffness": self.stiffness.indices.shape,
            "observation": self.observation.indices.shape,
            "source": (self.size,),
            "target": (self.size,),
            "offset": (),
            "lifting": (self.space.dofs,),
        }
        for index in range(len(self.outputs)):
            shapes |= {f"outputs/form{index}": (self.space.dofs,), f"outputs/constant{index}": ()}
        for index, channel in enumerate(self.channels):
            shapes |= {f"control{index}/{name}": (size,) for name, size in channel.rest_sizes().items()}
        return shapes

    def with_rests(self, rests: Mapping[str, ExactRest]) -> Self:
        """Return a copy that has these `rests`."""
        channels: Sequence[Any] = self.channels
        return replace(
            self,
            **{name: replace(getattr(self, name), rest=rests.get(name)) for name in SUMS},
            channels=tuple(
                replace(channel, rests=within(rests, f"control{index}"))
                for index, channel in enumerate(channels)
            ),
            outputs=replace(self.outputs, rests=within(rests, "outputs")),
        )

    @cached_property
    def coefficients(self) -> list[Coefficient]:
        """The coefficients of all rests, each once."""
        return list(dict.fromkeys(term.coefficient for rest in self.rests.values() for term in rest.terms))

    @cached_property
    def controls_have_rests(self) -> bool:
        """Whether the data of a control do not separate."""
        return any(channel.rests for channel in self.channels)

    @cached_property
    def system_separates(self) -> bool:
        """Whether all separates but for outputs."""
        return all(name.startswith("outputs/") for name in self.rests)

    @cached_property
    def reference(self) -> np.ndarray:
        """θ at the reference parameter."""
        return self.table(self.box.reference)

    def check_rests(self, theta: np.ndarray) -> None:
        """Raise unless all that does not separate is valid at one μ. That takes a pass over the mesh."""
        for rest in self.rests.values():
            rest(theta)
        for coefficient in self.observation.coefficients:
            weight = coefficient.values(theta)
            # One with no sign is a mixed term of a square, whose other terms have the sign of the weight.
            if coefficient.sign and weight.min() < -1e-14 * weight.max():
                place = coefficient.place(theta, int(weight.argmin()))
                raise RbocpError(f"the weight of an observation is negative {place}")
        if self.controls_have_rests:
            self.law(theta)

    @cached_property
    def symmetric(self) -> bool:
        """Whether A is symmetric at every μ."""
        return self.stiffness.is_symmetric()

    @cached_property
    def nodal(self) -> list[Nodal]:
        """The controls, for adjoints given at all unknowns."""
        return [channel.nodal(self.space.layout) for channel in self.channels]

    @cached_property
    def lifted_outputs(self) -> Applied:
        """The outputs' terms, applied to those of the lifting."""
        return self.outputs.applied(self.lifting.terms)

    @cached_property
    def law_is_fixed(self) -> bool:
        """Whether the control law is the same at every μ."""
        used = {self.alpha}.union(*(channel.coefficients() for channel in self.channels)) - {NONE}
        return all(isinstance(self.table.thetas[index], float) for index in used)

    @cached_property
    def jacobian(self) -> Jacobian:
        """The derivatives of the coefficients by the parameters."""
        return Jacobian(self.table)

    def norm(self, vector: np.ndarray) -> float:
        """Return ‖v‖_Y = √(vᵀX v)."""
        return float(np.sqrt(max(vector @ (self.product @ vector), 0.0)))

    def theta(self, mu: np.ndarray) -> np.ndarray:
        """Return all coefficients at μ, or raise if the problem makes no sense there."""
        theta = self.table(mu)
        try:
            self._check(theta)
        except RbocpError as error:
            raise RbocpError(f"{error} at {mu}" if len(mu) else str(error)) from None
        return theta

    def _check(self, theta: np.ndarray) -> None:
        """Raise unless α, the geometry, the observation and the controls are valid for these coefficients."""
        if theta[self.alpha] <= 0:
            raise RbocpError(f"alpha must be positive, got {theta[self.alpha]:g}")
        if self.jacobians.terms.size and self.jacobians(theta).min() <= 0:
            raise RbocpError("the geometry folds or flattens the mesh")
        if self.weights.terms.size and (self.weights(theta) < -1e-14 * self.weights.magnitude(theta)).any():
            raise RbocpError("the weight of an observation is negative")
        for channel in self.channels:
            channel.check(theta)
            for name, index in (("sparsity", channel.rule.sparsity), ("radius", channel.rule.radius)):
                if index != NONE and theta[index] < 0:
                    raise RbocpError(f"the {name} of a control must not be negative, got {theta[index]:g}")

    @cached_property
    def _fixed_integrators(self) -> list[Integrator]:
        return [nodal.at(self.reference) for nodal in self.nodal]

    def law(self, theta: np.ndarray, integrators: Sequence[Integrator] | None = None) -> Law:
        """Return the control law at one μ. By default it takes adjoints at all unknowns."""
        if integrators is None:
            integrators = (
                self._fixed_integrators if self.law_is_fixed else [nodal.at(theta) for nodal in self.nodal]
            )
        return Law(integrators, [channel.rule for channel in self.channels], theta, float(theta[self.alpha]))

    def mesh(self, theta: np.ndarray) -> Mesh:
        """Return the space's `mesh` on the physical domain."""
        given = self.space.mesh
        return Mesh(self.positions(theta), given.cells) if len(self.positions.thetas) else given

    def arrays(self) -> dict[str, np.ndarray]:
        """Return what the model file stores under "problem/", apart from the rests."""
        arrays = self.space.arrays() | {"alpha": np.array(self.alpha)}
        for name, part in vars(self).items():
            if isinstance(part, AffineArray | AffineMatrix):
                arrays |= {f"{name}/{key}": array for key, array in part.arrays().items()}
        for index, channel in enumerate(self.channels):
            arrays |= {f"control{index}/{name}": array for name, array in channel.arrays().items()}
        return arrays | {f"outputs/{name}": array for name, array in self.outputs.arrays().items()}

    @classmethod
    def read(
        cls,
        reader: Reader,
        box: Box,
        table: ThetaTable,
        kinds: list[str],
        outputs: list[str],
        fingerprint: str,
    ) -> Self:
        """Rebuild the problem from `arrays`, and from what the file's header holds."""
        reader.sizes.update(thetas=len(table.thetas))
        space = Space.read(reader)
        size = space.unknowns
        inner_product = AffineMatrix.read(reader.within("inner_product"), size)
        reader.require(len(inner_product.thetas) == 1, "inner_product/thetas", "is not one matrix")
        diagonal = inner_product.matrices()[0].diagonal()
        reader.require((diagonal > 0).all(), "inner_product", "is not definite")
        source_roundoff = AffineArray(np.zeros(0, np.int64), np.zeros((0, size)))
        if reader.version >= 4:
            source_roundoff = AffineArray.read(reader.within("source_roundoff"), size)
        return cls(
            box=box,
            table=table,
            alpha=int(reader.indices("alpha", "thetas").item()),
            space=space,
            positions=AffineArray.read(reader.within("positions"), *space.points.shape),
            jacobians=AffineArray.read(reader.within("jacobians"), None),
            weights=AffineArray.read(reader.within("weights"), None),
            lifting=AffineArray.read(reader.within("lifting"), space.dofs),
            stiffness=AffineMatrix.read(reader.within("stiffness"), size),
            source=AffineArray.read(reader.within("source"), size),
            source_roundoff=source_roundoff,
            observation=AffineMatrix.read(reader.within("observation"), size),
            target=AffineArray.read(reader.within("target"), size),
            offset=AffineArray.read(reader.within("offset")),
            inner_product=inner_product,
            channels=tuple(
                KINDS[kind].read(reader.within(f"control{index}")) for index, kind in enumerate(kinds)
            ),
            outputs=Outputs.read(reader.within("outputs"), outputs),
            saved_fingerprint=fingerprint,
        )

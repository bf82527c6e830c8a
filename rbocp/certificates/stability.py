"""The stability constants at any μ, from eigenvalue bounds computed once. See docs/proofs.md."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rbocp.control.archive import Reader
from rbocp.control.channel import NONE, Channel


class StabilityConstants(NamedTuple):
    """Each is on its safe side."""

    coercivity: float  # β: a(v, v) ≥ β ‖v‖²
    continuity: float  # γ: a(y, v) ≤ γ ‖y‖ ‖v‖
    control_continuity: float  # κ: b(u, v) ≤ κ ‖u‖ ‖v‖
    observation_continuity: float  # C: ‖v‖_obs ≤ C ‖v‖
    norm_equivalence: float  # ρ₁: ρ₁ ‖v‖_H¹ ≤ ‖v‖, and ρ₁ ≤ 1/C


@dataclass(frozen=True)
class RayleighBound:
    """A lower bound on Σ θ_q y_q, where y_q is the Rayleigh quotient of term q at any one vector.

    It is known that low ≤ y ≤ high and anchors·y ≥ values. So for any multipliers t ≥ 0,

        θ·y ≥ t·values + Σ_q min(d_q low_q, d_q high_q),        d = θ − t·anchors.

    With one anchor and low = 0, t = min θ_q/anchor_q gives min-theta. With several, the best t is the dual
    solution of the successive constraint method's linear program; an inexact t costs sharpness only.
    """

    low: np.ndarray
    high: np.ndarray
    anchors: np.ndarray  # [anchor, term]
    values: np.ndarray

    @cached_property
    def _single(self) -> list[tuple[float, float, float]]:
        return list(zip(self.anchors[0].tolist(), self.low.tolist(), self.high.tolist(), strict=True))

    def __call__(self, theta: np.ndarray) -> float:
        if len(self.values) == 1:
            # The bound is piecewise linear in t, with corners where a d_q vanishes.
            terms, value = list(zip(theta.tolist(), self._single, strict=True)), float(self.values[0])
            return max(
                t * value + sum(min((x - t * a) * low, (x - t * a) * high) for x, (a, low, high) in terms)
                for t in {0.0, *(x / a for x, (a, _, _) in terms if x * a > 0)}
            )
        t = self._multipliers(theta)
        d = theta - t @ self.anchors
        return float((t @ self.values + np.minimum(d * self.low, d * self.high).sum(axis=1)).max())

    def _multipliers(self, theta: np.ndarray) -> np.ndarray:
        from scipy.optimize import linprog

        widths = np.maximum(np.maximum(-self.low, self.high), 1e-300)
        rows = self.anchors * widths
        sizes, size = np.abs(rows).sum(axis=1), np.abs(theta * widths).sum() or 1.0
        box = np.column_stack([self.low, self.high]) / widths[:, None]
        result = linprog(theta * widths / size, -rows / sizes[:, None], -self.values / sizes, bounds=box)
        t = np.maximum(-result.ineqlin.marginals, 0) * size / sizes if result.success else 0 * sizes
        return np.array([t, 0 * t])

    def arrays(self) -> dict[str, np.ndarray]:
        return {"low": self.low, "high": self.high, "anchors": self.anchors, "values": self.values}

    @classmethod
    def read(cls, reader: Reader, terms: int) -> RayleighBound:
        values = reader.floats("values", None)
        reader.require(len(values), "values", "is empty")
        return cls(
            reader.floats("low", terms),
            reader.floats("high", terms),
            reader.floats("anchors", len(values), terms),
            values,
        )


@dataclass(frozen=True)
class Stability:
    coercivity: RayleighBound  # of the symmetric parts of a
    continuity: RayleighBound  # the same, for −θ
    skew: np.ndarray  # per term of a, the norm of its skew part
    observation: RayleighBound  # of the observation's terms, for −θ
    typical: np.ndarray  # the coefficients at which the channels' envelopes were taken
    envelopes: np.ndarray  # [group, channel]: the largest eigenvalue of a group's summed envelopes, or 0
    scalars: np.ndarray  # ρ₁ for H¹, and the least eigenvalue of X against its diagonal
    supplied: np.ndarray  # the indices of the problem's own β, γ, κ and ρ₁, for the paper's estimators

    @property
    def least_eigenvalue(self) -> float:
        return float(self.scalars[1])

    def at(
        self, theta: np.ndarray, a: np.ndarray, observed: np.ndarray, channels: Sequence[Channel]
    ) -> StabilityConstants:
        """`a` and `observed` are the coefficients of those two forms."""
        growth = np.array([channel.growth(theta, self.typical) for channel in channels])
        kappa = math.sqrt((self.envelopes * growth).max(axis=1).sum())
        gamma = -self.continuity(-a) + float(np.abs(a) @ self.skew)
        c = math.sqrt(max(-self.observation(-observed), 0.0))
        return StabilityConstants(self.coercivity(a), gamma, kappa, c, 1 / max(1 / float(self.scalars[0]), c))

    def for_paper(self, theta: np.ndarray, computed: StabilityConstants) -> StabilityConstants:
        names = ("coercivity", "continuity", "control_continuity", "norm_equivalence")
        return computed._replace(
            **{n: float(theta[i]) for n, i in zip(names, self.supplied, strict=True) if i != NONE}
        )

    def arrays(self) -> dict[str, np.ndarray]:
        arrays = {
            name: getattr(self, name) for name in ("skew", "typical", "envelopes", "scalars", "supplied")
        }
        for name in ("coercivity", "continuity", "observation"):
            arrays |= {f"{name}/{key}": value for key, value in getattr(self, name).arrays().items()}
        return arrays

    @classmethod
    def read(cls, reader: Reader, a_terms: int, observed_terms: int, channels: int) -> Stability:
        scalars, envelopes = reader.floats("scalars", 2), reader.floats("envelopes", None, channels)
        reader.require(
            (scalars > 0).all() and (envelopes >= 0).all(), "scalars", "or envelopes is not positive"
        )
        return cls(
            coercivity=RayleighBound.read(reader.within("coercivity"), a_terms),
            continuity=RayleighBound.read(reader.within("continuity"), a_terms),
            skew=reader.floats("skew", a_terms),
            observation=RayleighBound.read(reader.within("observation"), observed_terms),
            typical=reader.floats("typical", "thetas"),
            envelopes=envelopes,
            scalars=scalars,
            supplied=reader.indices("supplied", "thetas", 4, least=NONE),
        )

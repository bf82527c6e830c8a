"""What a model consists of. Builds and files work on this record, and `ReducedModel` wraps it for users."""

from dataclasses import dataclass, field

import numpy as np

from rbocp.certificates.certifier import Certifier
from rbocp.discrete.operators import Operators
from rbocp.model.history import Iteration, StopReason
from rbocp.reduced.problem import ReducedProblem


@dataclass(frozen=True, eq=False)
class ModelContents:
    """The means to solve and to certify, and the story of their build."""

    reduced: ReducedProblem
    certifier: Certifier
    history: tuple[Iteration, ...] = ()
    stop_reason: StopReason = StopReason.INTERRUPTED
    message: str = ""
    search: dict[str, np.ndarray] = field(default_factory=dict)  # what a resumed greedy needs

    @property
    def operators(self) -> Operators:
        """The full problem."""
        return self.certifier.operators

"""What the constants need beyond a problem's arrays, prepared by all ranks together."""

from rbocp.discrete.operators import Operators
from rbocp.forms.assembly import Assembler
from rbocp.full.eigenvalues import Matrix, Pencil
from rbocp.parallel import on_root


class Groundwork:
    """Checks the inner product X, and keeps the solver from that check for the eigenproblems against X."""

    def __init__(self, assembler: Assembler) -> None:
        self.comm = assembler.numbering.comm
        self.space = assembler.numbering.discrete_space
        self._pencil: Pencil | None = None

    def is_definite(self, product: Matrix) -> bool:
        """Tell whether X is positive definite by more than round-off. Collective."""
        return on_root(self.comm, lambda: self._pencil_of(product).is_definite())

    def _pencil_of(self, product: Matrix) -> Pencil:
        """Return this rank's pencil. It takes the latest copy of X, so that an earlier one can be freed."""
        if self._pencil is None:
            self._pencil = Pencil(product, self.space.dimension, self.space.smooth_modes())
        self._pencil.matrix = product
        return self._pencil

    def pencil(self, operators: Operators) -> Pencil:
        """Return the eigenproblems against X. It is not collective, and any rank gets the same results."""
        return self._pencil_of(operators.product)

    def release(self) -> None:
        """Free the solver, once all constants are known."""
        self._pencil = None

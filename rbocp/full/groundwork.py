"""What the constants need beyond a problem's arrays, prepared by all ranks together.

That is the solver with the inner product X and, where a large 3D problem needs them, the pieces of its
matrices for tearing.py. Assembly is collective, so that need is decided here and not in an eigenproblem.
"""

from functools import partial

import numpy as np
import ufl

from rbocp.discrete.affine import is_symmetric
from rbocp.discrete.operators import Operators
from rbocp.forms.assembly import Assembler
from rbocp.forms.inputs import Inputs
from rbocp.forms.local_terms import Family
from rbocp.forms.subdomains import Subdomains
from rbocp.forms.torn_assembly import TornAssembler
from rbocp.forms.tracking import Tracking
from rbocp.full import eigenvalues, solvers
from rbocp.full.dominance import MARGIN, Matrix
from rbocp.full.eigenvalues import Pencil, symmetric_part
from rbocp.full.tearing import Pieces, Tearing
from rbocp.parallel import nodes_of, on_root
from rbocp.sharing import once

# Each rank that shares in the eigenproblems needs its own solver with X, and there is seldom work for more.
MAX_ANALYSTS = 8


class Groundwork:
    """Checks X, and keeps what that has taken for the eigenproblems. The ranks share the `pieces`."""

    def __init__(self, assembler: Assembler) -> None:
        self.geometry = assembler.geometry
        self.comm = assembler.numbering.comm
        self.space = space = assembler.numbering.discrete_space
        # In 2D, one factorization of the whole is quicker than those of the subdomains.
        self.may_tear = space.dimension == 3 and space.unknowns >= eigenvalues.LARGE_FROM[3]
        self.pieces: Pieces | None = None
        self._pencil: Pencil | None = None
        self._assembler: TornAssembler | None = None
        self._stiffness: tuple[Family, list[Matrix]] = ({}, [])  # like all that it assembles, on rank 0 only

    def is_definite(self, inputs: Inputs, product: Matrix) -> bool:
        """Tell whether X, which is `product`, is positive definite by more than round-off. Collective."""
        if self.may_tear and not on_root(self.comm, lambda: self.pencil(product).is_sharply_dominant()):
            self._tear(inputs)
        return on_root(self.comm, lambda: self.pencil(product).is_definite())

    def complete(self, inputs: Inputs, operators: Operators) -> None:
        """Add the pieces of the terms, if X or a term needs them. Collective."""
        if (
            self.may_tear
            and self.pieces is None
            and on_root(self.comm, lambda: _terms_need_pieces(operators))
        ):
            self._tear(inputs)
        if self.pieces is None or self._assembler is None:
            return
        self._assembler.rests = []
        observation = Tracking(self._assembler, inputs.observation).mass.separable, self._assembler.rests
        zero = self.pieces.tearing.zero

        def in_order(name: str, family: Family, rests: list[Matrix]) -> list[Matrix]:
            matrix = getattr(operators, name)
            count = 2 * len(matrix.rest.terms) if matrix.rest else 0
            separable = [family.get(operators.table.thetas[index], zero) for index in matrix.thetas]
            return separable + (rests if len(rests) == count else [zero] * count)

        for name, terms in (("stiffness", self._stiffness), ("observation", observation)):
            self.pieces.terms[name] = once(self.comm, partial(in_order, name, *terms))
        self._stiffness = ({}, [])
        self._assembler.rests = []

    def _tear(self, inputs: Inputs) -> None:
        """Cut the mesh, and assemble the pieces of a and of X. Collective."""
        subdomains = once(self.comm, lambda: Subdomains.of(self.space))
        self._assembler = TornAssembler(self.geometry, subdomains)
        terms = self._stiffness = self._terms(inputs.a)
        if inputs.inner_product is not None:
            terms = self._terms(inputs.inner_product)
        self.pieces = once(
            self.comm,
            lambda: Pieces(Tearing(subdomains), symmetric_part(self._at_reference(*terms)), {}),
            common=subdomains,
        )

    def _terms(self, form: ufl.Form) -> tuple[Family, list[Matrix]]:
        """Return the pieces of a form's separable terms, and `TornAssembler.rests` for its others."""
        assert self._assembler is not None
        self._assembler.rests = []
        return self._assembler.form(form, 2, "a form on subdomains").separable, self._assembler.rests

    def _at_reference(self, family: Family, rests: list[Matrix]) -> Matrix:
        """Return the sum of such pieces at the reference parameter."""
        assert self._assembler is not None
        separable = self._assembler.evaluated(family, self.geometry.box.reference)
        return sum(rests[::2], self._assembler.zero + separable)

    def pieces_of(self, form: ufl.Form) -> Matrix | None:
        """Return the pieces of a bilinear form at the reference parameter, if X has some. Collective."""
        if self.pieces is None:
            return None
        return once(self.comm, partial(self._at_reference, *self._terms(form)))

    def analysts(self, product: Matrix) -> int:
        """Return how many ranks should share the eigenproblems against X, which is `product`. Collective.

        With dominance, or on a small mesh, they all take less time than a second solver with X would.
        """
        on_node = nodes_of(self.comm).own.size if self.comm.size > 1 else 1

        def count() -> int:
            pencil = self.pencil(product)
            if not pencil.is_large or pencil.dominance is not None:
                return 1
            fitting = solvers.how_many_fit(product.nnz, self.space.dimension, direct=True)
            return min(self.comm.size if fitting >= on_node else max(int(fitting), 1), MAX_ANALYSTS)

        return on_root(self.comm, count)

    def pencil(self, product: Matrix) -> Pencil:
        """Return the eigenproblems against X. It is not collective, and any rank gets the same results."""
        if self._pencil is None:
            self._pencil = Pencil(product, self.space.dimension, self.space.smooth_modes())
        self._pencil.matrix = product  # An earlier copy of X can then be freed.
        if self.pieces is not None:
            self._pencil.tearing, self._pencil.pieces = self.pieces.tearing, self.pieces.product
        return self._pencil

    def release(self) -> None:
        """Free the solver, once all constants are known. A solve may still check a with the pieces."""
        self._pencil = None


def _terms_need_pieces(operators: Operators) -> bool:
    """Tell whether Gershgorin's discs leave the sign of a term open, or one has a skew part."""
    families = [operators.stiffness]
    if len(operators.observation.thetas) > 1 or operators.observation.rest is not None:
        families.append(operators.observation)
    terms = [term for family in families for term in family.matrices()]
    for family in families:
        rests = family.rest.terms if family.rest else ()
        terms += [family.with_values(term.unscaled(operators.reference)) for term in rests]
    return not all(
        is_symmetric(term) and (abs(term).sum(axis=1) <= (2 + MARGIN) * np.abs(term.diagonal())).all()
        for term in terms
    )

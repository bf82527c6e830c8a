"""Assemble bilinear forms subdomain by subdomain, as block diagonal matrices on copies of the unknowns."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import scipy.sparse

from rbocp.discrete.affine import is_symmetric
from rbocp.forms.assembly import Assembler, summed
from rbocp.forms.geometry import Geometry
from rbocp.forms.local_terms import Family, LocalTerm
from rbocp.forms.lowering import Expr
from rbocp.forms.programs import Program
from rbocp.forms.regions import Region
from rbocp.forms.subdomains import Subdomains, digests
from rbocp.parameters.theta import Theta

# An inner facet or a vertex has no cell of its own, and the one that DOLFINx names depends on the ranks.
KINDS = ("cell", "exterior_facet")


class TornAssembler(Assembler):
    """Gives rank 0 the pieces of a bilinear form on cells and boundary facets. All of it is collective.

    Subdomains of one colour share no unknown, so they are assembled together. A term that does not separate
    is not returned. `rests` collects its pieces at the reference parameter, and then those of its envelope.
    """

    def __init__(self, geometry: Geometry, subdomains: Subdomains) -> None:
        super().__init__(geometry)
        self.subdomains = subdomains
        self.zero = scipy.sparse.csr_array((len(subdomains.owners),) * 2)
        self.rests: list[scipy.sparse.csr_array] = []
        space = self.numbering.discrete_space
        known = digests(space, space.cells[:, : space.element.corners])
        order = known.argsort()
        cells = order[known[order].searchsorted(digests(space, self.numbering.cell_vertices))]
        self._cell_colours = subdomains.colours[subdomains.labels[cells]]

    def _colours(self) -> Iterator[tuple[int, np.ndarray]]:
        """Yield each colour, with the copy that each dof has in it, or −1."""
        subdomains = self.subdomains
        colours = subdomains.colours[subdomains.owners]
        for colour in range(subdomains.colours.max() + 1):
            own = np.flatnonzero(colours == colour)
            copies = np.full(self.numbering.dofs, -1, np.int32)
            copies[subdomains.unknowns[own]] = own
            yield colour, copies

    def _part(self, region: Region, colour: int) -> Region:
        """Return the part of a region that has this colour."""
        return region.where(self._cell_colours[region.cells] == colour)

    def _on_copies(self, matrix: Any, copies: np.ndarray) -> scipy.sparse.csr_array:
        """Move a matrix of one colour from the dofs to their copies.

        The symmetric part of convection has the flux through a subdomain's faces as its row sums. That would
        make a piece indefinite, and cancels between neighbours, so it is left out.
        """
        if self.numbering.comm.rank > 0:
            return self.zero
        if not is_symmetric(matrix):
            matrix = matrix - scipy.sparse.diags_array((matrix.sum(axis=0) + matrix.sum(axis=1)) / 2)
        matrix = matrix.tocoo()
        rows, columns = copies[matrix.row], copies[matrix.col]
        kept = (rows >= 0) & (columns >= 0)
        return scipy.sparse.csr_array((matrix.data[kept], (rows[kept], columns[kept])), shape=self.zero.shape)

    def separated(self, terms: Iterable[tuple[Theta, Expr, Region]], what: str) -> Family:
        """Assemble the pieces of integrands without parameters."""
        pieces = []
        for theta, integrand, region in terms:
            by_colour = []
            for colour, copies in self._colours() if region.kind in KINDS else ():
                family = super().separated([(theta, integrand, self._part(region, colour))], what)
                by_colour += [(key, self._on_copies(matrix, copies)) for key, matrix in family.items()]
            pieces += [(key, _without_fluxes(matrix)) for key, matrix in summed(by_colour).items()]
        return summed(pieces)

    def pointwise(
        self, program: Program, expression: Expr, region: Region, is_square: bool = False
    ) -> list[LocalTerm]:
        """Add the pieces of a term that does not separate to `rests`, unless it reaches no unknown."""
        reference = self.geometry.box.reference
        frozen = envelope = self.zero
        for colour, copies in self._colours() if region.kind in KINDS else ():
            for term in super().pointwise(program, expression, self._part(region, colour), is_square):
                frozen = frozen + self._on_copies(
                    term.evaluated(self.table, reference, self.numbering.dofs), copies
                )
                envelope = envelope + self._on_copies(term.envelope, copies)
        if envelope.nnz or region.kind not in KINDS:
            self.rests += [frozen, envelope]
        return []


def _without_fluxes(pieces: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    """Return pieces as they are, or only their skew part if they hold convection alone.

    The symmetric part then lies on the subdomains' faces, where it is indefinite without diffusion.
    """
    skew = (pieces - pieces.T) / 2
    return skew if abs(pieces.trace()) < 0.1 * abs(skew).sum() else pieces

"""From UFL to the plain arrays of `rbocp.discrete`, on DOLFINx."""

from rbocp.backend import require_dolfinx

require_dolfinx()

"""The problem that users state, its solve on PETSc, and its verified constants on SLEPc."""

from rbocp.backend import require_dolfinx

require_dolfinx()

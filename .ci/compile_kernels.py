"""Fill Numba's cache with the kernels that most tests need."""

import rbocp
from rbocp.problems import thermal_block

problem = thermal_block.problem(n=8)
model = rbocp.greedy(problem, problem.parameters.grid(20), tol=1e-3)
rbocp.validate(problem, model, problem.parameters.random(1))

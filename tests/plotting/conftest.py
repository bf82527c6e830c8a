"""Fixtures that the tests of pictures share."""

import pytest

import rbocp
from rbocp.problems import graetz_flow


@pytest.fixture(scope="session")
def graetz():
    full = graetz_flow.problem(nx=25, ny=10)
    return full, rbocp.greedy(full, full.parameters.grid(3), max_iterations=6)

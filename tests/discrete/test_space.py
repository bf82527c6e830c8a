"""The record of the space against what is known of the unit square and cube."""

import numpy as np
import pytest
from random_problems import random_problem

from rbocp.full.problem import operators_of


@pytest.mark.parametrize(("dimension", "n"), [(1, 24), (2, 7), (3, 4)])
def test_the_unknowns_come_first_and_carry_their_share_of_the_volume(dimension, n):
    space = operators_of(random_problem(0, "free", dimension, n=n)).space
    assert space.dimension == dimension
    assert space.dofs == (n + 1) ** dimension
    # The Dirichlet boundary is the face x = 0, whose vertices own half a layer of cells.
    assert np.array_equal(space.padded(np.ones(space.unknowns)), space.points[:, 0] > 1e-12)
    assert space.lumped.sum() == pytest.approx(1 - 0.5 / n)

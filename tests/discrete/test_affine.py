"""Sums of terms against dense NumPy."""

import numpy as np
import pytest
import scipy.sparse

from rbocp.discrete.affine import AffineMatrix


@pytest.mark.parametrize("count", [0, 1, 3])
def test_a_matrix_and_its_products_equal_the_dense_sum(count):
    rng = np.random.default_rng(count)
    dense = rng.normal(size=(count, 9, 9)) * (rng.random((count, 9, 9)) < 0.3)
    thetas = np.arange(count)[::-1]
    family = AffineMatrix.of(thetas, [scipy.sparse.csr_array(term) for term in dense], 9)
    theta, x, z = rng.normal(size=(3, 9))
    matrix = np.tensordot(theta[thetas], dense, 1)
    size = np.tensordot(abs(theta[thetas]), abs(dense), 1)
    np.testing.assert_allclose(family(theta).toarray(), matrix, atol=1e-14)
    expected = [matrix @ x, size @ abs(x), z @ matrix, abs(z) @ size]
    np.testing.assert_allclose(family.products(theta, x, z), expected, atol=1e-14)


def test_a_penalty_hides_no_asymmetry_in_other_rows():
    matrix = np.diag([1e20, 1.0, 1.0])
    assert AffineMatrix.of(np.zeros(1, int), [scipy.sparse.csr_array(matrix)], 3).is_symmetric()
    matrix[1, 2] = 1e-9
    assert not AffineMatrix.of(np.zeros(1, int), [scipy.sparse.csr_array(matrix)], 3).is_symmetric()

"""The promise of the `tight` certificate, checked so that it cannot pass for want of errors to check."""

import numpy as np

# Smaller relative errors may be hidden by the round-off floor.
CLEAR = 1e-9


def assert_sharp(validation, saturated):
    """Each clear error is enclosed within a factor 1.5, and there are such errors.

    A `saturated` control sits on its bounds everywhere, so it has no error. The bound must then prove that.
    """
    if saturated:
        assert not validation.control_error.any()
        assert validation.relative_bound.max() <= CLEAR
        return
    clear = validation.relative_error > CLEAR
    assert clear.any()
    assert np.all(validation.control_upper[clear] <= 1.5 * validation.control_error[clear])
    assert np.all(1.5 * validation.control_lower[clear] >= validation.control_error[clear])

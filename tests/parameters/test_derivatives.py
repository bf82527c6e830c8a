import numpy as np
import pytest

from rbocp.parameters.derivatives import Jacobian
from rbocp.parameters.theta import MAX_DEPTH, OPERATIONS, ThetaTable

A, B = ("parameter", "a"), ("parameter", "b")
ARGUMENTS = (("mul", A, B), ("add", A, ("mul", -0.5, B, B)), ("pow", B, 2.0))


def check(theta, mu):
    table = ThetaTable("ab", [theta])
    differences = [(table(mu + step) - table(mu - step))[0] / 2e-6 for step in 1e-6 * np.eye(2)]
    assert Jacobian(table).chained(mu, np.ones(1)) == pytest.approx(differences, rel=1e-7, abs=1e-9)


@pytest.mark.parametrize("name", OPERATIONS)
@pytest.mark.parametrize("mu", [(0.7, 0.4), (0.2, 0.9)])
def test_every_operation_against_differences(name, mu):
    arguments = ARGUMENTS[: OPERATIONS[name][1]]
    if name == "if":
        arguments = (("lt", A, B), *ARGUMENTS[:2])
    check((name, *arguments), np.array(mu))


def test_negative_arguments_and_the_deepest_coefficient():
    check(("mul", ("abs", A), ("pow", A, 3.0), ("pow", 2.0, A)), np.array([-0.7, 0.4]))
    theta = A
    for _ in range(MAX_DEPTH - 1):
        theta = ("tanh", theta)
    check(theta, np.array([0.7, 0.4]))


def test_no_derivative_is_nan_only_where_it_matters():
    jacobian = Jacobian(ThetaTable("ab", [("sqrt", A), B, ("if", ("gt", A, 0.0), ("log", A), B)]))
    np.testing.assert_equal(jacobian.chained(np.zeros(2), np.ones(3)), [np.nan, 2])
    assert jacobian.chained(np.zeros(2), np.array([0.0, 1, 1])) == [0, 2]

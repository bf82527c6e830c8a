import json
import math
import pickle

import numpy as np
import pytest

from rbocp import RbocpError
from rbocp.parameters import theta
from rbocp.parameters.box import Box, Range

BOX = Box([Range.checked("k", 0.5, 8, "log", None), Range.checked("s", -1, 1, "linear", 0.25)])
K, S = ("parameter", "k"), ("parameter", "s")


def test_grids_follow_each_scale():
    np.testing.assert_allclose(BOX.grid(3, 2), [[k, s] for k in (0.5, 2, 8) for s in (-1, 1)])
    assert BOX.grid(1).tolist() == [[2, 0.25]] and BOX.grid(4).shape == (16, 2)


def test_random_samples_are_seeded_and_even_on_the_scale():
    samples = BOX.random(4000, seed=3)
    assert np.array_equal(samples, BOX.random(4000, seed=3))
    np.testing.assert_allclose(np.median(samples, axis=0), [2, 0], atol=0.15)


def test_a_value_by_name_or_position():
    mu = BOX.value({"s": 0.5, "k": 2})
    assert mu.tolist() == BOX.value([2, 0.5]).tolist() == [2, 0.5]
    assert mu["s"] == mu[1] == 0.5 and dict(mu) == {"k": 2, "s": 0.5}
    assert str(pickle.loads(pickle.dumps(mu))) == "k=2, s=0.5"
    assert BOX.value([100, 0], extrapolate=True)[0] == 100


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: BOX.value({"k": 1}), "missing .* 's'"),
        (lambda: BOX.value({"k": 1, "s": 0, "t": 0}), "unknown parameter 't'"),
        (lambda: BOX.value([9, 0]), r"k = 9 is outside its range \[0.5, 8\]"),
        (lambda: BOX.value([np.inf, 0], extrapolate=True), "infinity"),
        (lambda: BOX.value(["1", "0"]), "real numbers"),
        (lambda: BOX.value(1), "has 2"),
        (lambda: BOX.grid(10**6, 10**6), "limit"),
        (lambda: BOX.grid(0), "empty"),
        (lambda: BOX.random(2.5), "whole number"),
        (lambda: Range.checked("k", 0, 1, "log", None), "positive range"),
        (lambda: Range.checked("k", 2, 1, "linear", None), "low <= high"),
        (lambda: theta.from_json(["__import__", "os"]), "malformed"),
        (
            lambda: theta.ThetaTable(["k"], [theta.apply("log", K)])(np.array([-1.0])),
            r"log\(k\) is NaN .* k=-1",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(RbocpError, match=message):
        call()


def test_equal_products_have_one_form():
    assert theta.multiply(K, S, theta.power(K, -1.0)) == S
    assert theta.multiply(2.0, S, K) == theta.add(theta.multiply(K, S), theta.multiply(S, K))


def test_trees_survive_json_and_evaluate():
    tree = theta.add(theta.apply("sin", theta.multiply(K, S)), theta.power(theta.add(K, 1.0), -2.0))
    table = theta.ThetaTable(BOX.names, [theta.from_json(json.loads(json.dumps(tree)))])
    assert table(np.array([3, 0.5]))[0] == pytest.approx(math.sin(1.5) + 1 / 16)

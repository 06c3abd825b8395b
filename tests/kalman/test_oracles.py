"""The two oracles against each other, and against answers known in closed form."""

import numpy as np
import pytest
from harness import assert_close
from oracles.dense import Dense
from oracles.precise import precise
from oracles.problem import Problem
from problems import BASE, random_problem


@pytest.mark.parametrize("diffuse", [False, [True, False, False], True])
def test_dense_and_precise_oracles_agree(diffuse):
    problem = random_problem(0, nx=3).with_model(diffuse=diffuse)
    problem.y[0] = np.nan
    dense = Dense(problem)
    pairs = zip((dense.filtered(), dense.smoothed()), precise(problem), strict=True)
    for found, fields in pairs:
        for name, want in fields.items():
            assert_close(found[name], want, 1e-10, name)


def test_dense_oracle_on_one_reading():
    # The mean of two steps has variance 2.25, and covariances 2 and 2.5 with them.
    fields = Dense(BASE.with_data(np.array([1.0]))).filtered()
    assert_close(fields["fast"].mean[:, 0], [2 / 3.25, 2.5 / 3.25], 1e-14)
    assert_close(fields["innovations"], [[1 / np.sqrt(3.25)]], 1e-14)


def test_dense_oracle_on_the_integral_of_brownian_motion():
    # Over a time of 3 it has variance 3^3 / 3, and covariance 3^2 / 2 with the end.
    model = {"A": 0, "C": 1, "Q": 1, "R": 0, "P0": 0, "dt": 1.5, "l": 2}
    problem = Problem(model | {"aggregation": "sum"}, np.array([1.0]))
    end = Dense(problem).states([1])
    assert_close(end.mean, [4.5 / 9], 1e-13)
    assert_close(end.var, [3 - 4.5**2 / 9], 1e-13)

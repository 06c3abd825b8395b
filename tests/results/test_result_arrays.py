"""With x64 on, results are JAX's arrays whatever the route, and they agree."""

import jax
import numpy as np
from harness import arguments, assert_close, every_strategy, run
from problems import random_problem, single
from routing import ROUTES, call

import srtm


def assert_alike(results, dtype, tolerance):
    """One structure, one kind of array, and the same numbers."""
    first, *others = results
    for result in results:
        for leaf in jax.tree.leaves(result):
            assert isinstance(leaf, jax.Array)
            assert leaf.dtype in (dtype, bool)
            assert not leaf.weak_type
    for other in others:
        jax.tree.map(lambda a, b: assert_close(a, b, tolerance), other, first)


@every_strategy
def test_in_double_precision(strategy):
    results = [run(strategy, random_problem(0), route=route, joint=True) for route in ROUTES]
    assert_alike(results, np.float64, 1e-13)


def test_the_likelihood_in_double_precision():
    data = arguments(random_problem(0))
    results = [call(route, srtm.SequentialIMKF(), "log_likelihood", *data) for route in ROUTES]
    assert_alike(results, np.float64, 1e-13)


def test_in_single_precision():
    problem = single(random_problem(0))
    results = [run(srtm.SequentialIMS(), problem, route=route) for route in ROUTES]
    assert_alike(results, np.float32, 1e-5)


@every_strategy
def test_float32_arguments_give_float32_results(strategy):
    result = run(strategy, single(random_problem(0)), joint=True)
    assert_alike([result], np.float32, 0)


@every_strategy
def test_a_result_does_not_change_with_the_users_arrays(strategy):
    problem = random_problem(0)
    result = run(strategy, problem)
    before = jax.tree.map(np.array, result)
    for array in (problem.y, problem.u, *(a for a in problem.model.values() if np.ndim(a))):
        array[...] = 0
    jax.tree.map(np.testing.assert_array_equal, result, before)

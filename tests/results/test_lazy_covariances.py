"""Large covariances are computed when they are read, and are then like any others."""

import copy
import dataclasses
import pickle
import tracemalloc

import equinox as eqx
import jax
import numpy as np
import pytest
from harness import ALL_FORMS, arguments, assert_close, assert_fields, expected_of, on_routes, over
from oracles.dense import Moments
from problems import random_problem, random_windows
from routing import call

import srtm

NX, NAMES = 12, [f"x{i}" for i in range(12)]
SMOOTHERS = {name: s for name, s in ALL_FORMS.items() if isinstance(s, srtm.Smoother)}
ARRAY = random_problem(0, l=3, N=17, nx=NX)
TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(NX, NX)))[0]
PROBLEMS = {
    "array": ARRAY,
    "diffuse": ARRAY.with_model(A=TURN, diffuse=True),
    "windows": ARRAY.with_data([random_windows(np.random.default_rng(0), 14, 51)], steps=51),
}


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr("srtm._runtime.deferral._LARGE", 0)


def smoothed(problem=ARRAY):
    named = problem.with_model(states=NAMES)
    return srtm.smooth(*arguments(named), steps=problem.steps)


@on_routes(SMOOTHERS, compiled="SequentialIMS")
@over("problem", PROBLEMS)
def test_whatever_is_read_meets_the_oracle(route, strategy, problem, as_if_large):
    model, y, u = arguments(problem.with_model(states=NAMES))
    result = call(route, strategy, "smooth", model, y, u, steps=problem.steps)
    expected, C = expected_of(strategy, problem), problem.matrix("C")
    fast, (mean, cov) = result.fast, (expected["fast"].mean, expected["fast"].cov)

    assert_close(fast.std, np.sqrt(expected["fast"].var), 1e-9)
    for found in (result.signal, fast.project(C)):
        assert_close(found, Moments(mean @ C.T, C @ cov @ C.T), 1e-9)
    weights = np.random.default_rng(0).normal(size=(len(mean), 1, NX))
    varying = Moments((weights @ mean[..., None])[..., 0], weights @ cov @ weights.mT)
    assert_close(fast.project(weights), varying, 1e-9)
    assert_close(fast["x3"], Moments(mean[:, 3:4], cov[:, 3:4, 3:4]), 1e-9)
    for rows in (7, -1, slice(5, 40), slice(None, None, -7), slice(0), [9, 2, 9], mean[:, 0] > 0):
        assert_close(fast[rows].var, expected["fast"].var[rows], 1e-9)
        assert_close(fast[rows], Moments(mean[rows], cov[rows]), 1e-9)
    del expected["joint"]
    assert_fields(result, expected, 1e-9)


@over(
    "rebuild",
    {
        "pickle": lambda result: pickle.loads(pickle.dumps(result)),
        "deepcopy": copy.deepcopy,
        "jit": jax.jit(lambda result: result),
        "closure": lambda result: (jax.jit(lambda: result.fast.cov)(), result)[1],
        "partition": lambda result: eqx.combine(*eqx.partition(result, eqx.is_inexact_array)),
        "untouched": lambda result: result,
    },
)
def test_a_result_is_the_same_pytree_as_one_that_was_computed_at_once(rebuild, request):
    eager = smoothed()
    request.getfixturevalue("as_if_large")
    found = rebuild(smoothed())
    assert jax.tree.structure(found) == jax.tree.structure(eager)
    jax.tree.map(lambda a, b: assert_close(a, b, 1e-12), found, eager)


def test_the_covariances_can_be_replaced(as_if_large):
    zeros = np.zeros((51, NX, NX))
    assert not eqx.tree_at(lambda g: g.cov, smoothed().fast, zeros).std.any()
    assert not dataclasses.replace(smoothed().fast, cov=zeros).std.any()


def test_the_users_arrays_may_change_before_they_are_read(as_if_large):
    problem = random_problem(0, l=3, N=17, nx=NX)
    result = smoothed(problem)
    for array in (problem.y, problem.u, *(a for a in problem.model.values() if np.ndim(a))):
        array[...] = 0
    assert_close(result.signal, smoothed().signal, 0)
    assert_close(result.fast, smoothed().fast, 0)


@pytest.mark.parametrize("x64", [pytest.param(True, marks=pytest.mark.thorough), False])
def test_a_band_of_many_states_takes_less_memory_than_their_covariances(x64):
    steps, y = 4000, np.random.default_rng(0).normal(size=4000)
    with jax.enable_x64(x64):
        model = srtm.compose(srtm.parts.Level(0.1) + srtm.parts.Seasonal(100, 1e-3), R=1)
        tracemalloc.start()
        result = srtm.smooth(model, y)
        found = result.signal.std, result.fast[::50].std, repr(result)
        result.fast.interval(), result.fast["level"], result.decompose()
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert peak < 0.6 * steps * 100**2 * 8
        assert found[0].dtype == result.fast[:2].cov.dtype == np.float64

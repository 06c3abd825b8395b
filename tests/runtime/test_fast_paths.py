"""Each fast path is taken when it should be, and gives what the plain one gives."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from finite_differences import assert_job_gradient
from harness import (
    FILTERS,
    LOOP,
    SEQUENTIAL,
    SMOOTHERS,
    arguments,
    assert_close,
    assert_drawn_from,
    assert_matches_oracle,
    on_routes,
    over,
)
from listening import listening, passes
from oracles.dense import Dense
from problems import random_problem, with_gaps
from routing import COMPILED, NUMPY, call

import srtm
from srtm._backend.primitives import kernel
from srtm._backend.primitives.product import product
from srtm._scans.series import each

N = 130
STEADY = slice(45, 85)  # Far enough from both ends for either recursion.


def assert_same(got, want, tolerance=1e-12):
    for pair in zip(jax.tree.leaves(got), jax.tree.leaves(want), strict=True):
        assert_close(*pair, tolerance)


def long_problem(intervals=N, **changes):
    """Complete, but for a gap near each end. Its intervals are too long to be joined."""
    problem = random_problem(0, l=6, N=intervals).with_model(**changes)
    y = np.random.default_rng(1).normal(size=(intervals, 2))
    y[1, 0] = y[-2] = np.nan
    return problem.with_data(y)


@on_routes(SEQUENTIAL, compiled=SEQUENTIAL)
@over("problem", {"ordinary": long_problem(), "diffuse": long_problem(diffuse=True)})
def test_the_steady_state(route, strategy, problem):
    assert_matches_oracle(listening(strategy), problem, route=route)
    heard = passes()
    assert len(heard) == 1 + isinstance(strategy, srtm.Smoother)
    for one in heard:
        assert one.is_steady[STEADY].all()
        assert not one.is_steady[[0, 1, 2, N - 2, N - 1]].any()


@on_routes(LOOP, compiled=LOOP)
def test_covariances_that_never_converge(route, strategy):
    problem = long_problem(A=np.eye(2), Q=np.zeros((2, 2)))
    assert_matches_oracle(listening(strategy), problem, route=route)
    assert [one.is_steady[:N].any() for one in passes()] == [False, False]


@on_routes(LOOP, compiled=LOOP)
def test_the_steady_state_resumes_after_a_gap(route, strategy):
    problem = long_problem()
    problem.y[72, 1] = np.nan  # Where one of a compiled loop's blocks begins.
    assert_matches_oracle(listening(strategy), problem, route=route)
    steady = {one.direction: one.is_steady for one in passes()}
    assert steady["forward"][71] and steady["forward"][N - 3]
    for is_steady in steady.values():
        assert is_steady[:72].any() and is_steady[72:N].any()
        assert not is_steady[72:75].any()
    assert not steady["backward"][71]  # The smoother feels the gap before it comes.


def test_a_batch_whose_series_differ_in_their_gaps():
    problem = long_problem()
    model, y, u = arguments(problem)
    smooth = jax.jit(jax.vmap(lambda y: srtm.SequentialIMS().smooth(model, y, u).fast))
    for row in (-2, 3, 70):
        other = 2 * y
        other[row] = np.nan
        found = smooth(np.stack([y, other]))
        for index, values in enumerate([y, other]):
            assert_close(found[index], Dense(problem.with_data(values)).smoothed()["fast"], 1e-9)


def test_the_gradient_in_the_steady_state():
    model, y, u = arguments(long_problem(1024))

    def gradient(strategy):
        return jax.jit(jax.value_and_grad(strategy.log_likelihood))(model, y, u)

    class PlainLoop(srtm.Filter):
        def recur(self, problem):
            return srtm.SequentialIMKF().recur(problem)

    assert_same(gradient(listening(srtm.SequentialIMKF())), gradient(PlainLoop()), 1e-9)
    (backward,) = passes("backward")
    assert backward.is_steady.mean() > 0.9


@on_routes({"SequentialIMKF": srtm.SequentialIMKF()}, compiled="SequentialIMKF")
def test_the_gradient_of_a_concrete_job_in_the_steady_state(route, strategy):
    problem = long_problem()

    def build(p):
        return problem.with_model(A=p["A"], Q=p["root"] @ p["root"].T)

    at = {"A": problem.model["A"], "root": np.linalg.cholesky(problem.model["Q"])}
    assert_job_gradient(route, listening(strategy), build, at)
    (backward,) = passes("backward")
    assert backward.is_steady[STEADY].all()


def sparse_windows(**changes):
    """Few enough for intervals of many steps: overlapping, fractional, long, and at points."""
    rng = np.random.default_rng(0)
    means = {"start": [0, 7, 20.5, 30, 95], "stop": [7, 24, 41.25, 41.25, 118]}
    sums = {"start": [3, 44], "stop": [90, 50], "channels": [1], "aggregation": "sum"}
    points = {"start": [10, 60], "stop": [15, 90], "aggregation": {0: "first", 1: "last"}}
    sources = [
        source | {"values": with_gaps(rng, (len(source["start"]), width), 0.1)}
        for source, width in [(means, 2), (sums, 1), (points, 2)]
    ]
    problem = random_problem(0).with_model(**changes)
    return problem.with_data(sources, u=rng.normal(size=(125, 2)), steps=125)


def assert_cut_at_the_edges():
    """The model's own grid would have 42 intervals. These are 16 once they are padded."""
    assert max(one.intervals for one in passes()) <= 16


@on_routes(SMOOTHERS, compiled="ParallelIMS")
def test_intervals_cut_at_the_windows_edges(route, strategy):
    assert_matches_oracle(listening(strategy), sparse_windows(), route=route)
    assert_cut_at_the_edges()


@on_routes(LOOP, compiled=LOOP)
@over(
    "changes",
    {"diffuse": {"diffuse": True}, "continuous": {"A": np.array([[-0.3, 1], [0, -1]]), "dt": 0.2}},
)
def test_other_models_on_such_intervals(route, strategy, changes):
    problem = sparse_windows(**changes)
    assert_matches_oracle(
        listening(strategy), problem.with_data(problem.y, u=np.ones(2)), route=route
    )
    assert_cut_at_the_edges()


@on_routes(LOOP, padded=(), compiled=LOOP)
def test_draws_on_such_intervals(route, strategy):
    problem, key = sparse_windows(), jax.random.key(0)
    draws = call(
        route, listening(strategy), "sample", key, *arguments(problem), steps=125, draws=10_000
    )
    assert_drawn_from(np.asarray(draws)[:, ::6], *Dense(problem).states(range(0, 125, 6)))
    assert_cut_at_the_edges()


def with_gain(gain):
    return sparse_windows(A=gain * random_problem(0).model["A"])


@over("strategy", FILTERS)
def test_the_likelihood_and_its_gradient_on_such_intervals(strategy):
    def log_likelihood(gain):
        return listening(strategy).log_likelihood(*arguments(with_gain(gain)), steps=125)

    value, slope = jax.jit(jax.value_and_grad(log_likelihood))(1.0)
    down, here, up = (Dense(with_gain(1 + h)).log_likelihood for h in (-1e-6, 0, 1e-6))
    assert_close(value, here, 1e-9)
    assert_close(slope, (up - down) / 2e-6, 1e-6)
    assert_cut_at_the_edges()


@on_routes(FILTERS, compiled="SequentialIMKF")
def test_the_gradient_of_a_concrete_job_on_such_intervals(route, strategy):
    assert_job_gradient(
        route, listening(strategy), lambda p: with_gain(1 + p["gain"] / 10), {"gain": 0.0}
    )
    assert_cut_at_the_edges()


def test_the_likelihood_recurs_over_windows_and_not_steps():
    model, y, u = arguments(sparse_windows())
    program = jax.make_jaxpr(lambda u: srtm.SequentialIMKF().log_likelihood(model, y, u, steps=125))
    longest_loop = max(map(int, re.findall(r"length=(\d+)", str(program(u)))))
    assert longest_loop < 42


@on_routes(LOOP, compiled=LOOP)
def test_a_long_interval_with_varying_inputs(route, strategy):
    """Its inputs are too many for one matrix product."""
    assert_matches_oracle(strategy, random_problem(0, l=48, N=3), route=route)


def complete(problem, **model):
    return problem.with_data(np.nan_to_num(problem.y, nan=1.0)).with_model(**model)


@pytest.mark.parametrize(
    "problem",
    [
        complete(random_problem(0, N=70)),
        complete(random_problem(0, N=70), A=np.eye(2), Q=1e-6 * np.eye(2)),
        complete(random_problem(0, l=1, N=70, ny=12)),
    ],
    ids=["converging", "never converging", "many channels"],
)
def test_large_covariances_are_deferred_to_numpy(problem, monkeypatch):
    monkeypatch.setattr("srtm._runtime.deferral._LARGE", 0)  # As if they were large.
    monkeypatch.setattr("srtm._backend.arrays._LARGE", 1)
    assert_matches_oracle(srtm.SequentialIMS(), problem, route=COMPILED)


def test_covariances_converge_beside_many_precise_values():
    problem = complete(random_problem(0, l=1, N=70, ny=12), R=1e-2 * np.eye(12))
    assert_matches_oracle(listening(srtm.SequentialIMS()), problem, route=NUMPY)
    assert passes("forward")[0].is_steady[20:].all()


def test_one_kernel_changes_nothing(monkeypatch):
    data = arguments(random_problem(0))

    def smooth():
        lowered = jax.jit(lambda *data: srtm.SequentialIMS().smooth(*data)).lower(*data)
        return lowered.compile()(*data), "xla_cpu_small_call" in lowered.as_text()

    fused, is_marked = smooth()
    monkeypatch.setattr(kernel, "xla_metadata_call", None)
    plain, is_still_marked = smooth()
    assert (is_marked, is_still_marked) == (jax.default_backend() == "cpu", False)
    assert_same(fused, plain)


@pytest.mark.parametrize(("i", "k", "j"), [(2, 3, 1), (10, 40, 10), (30, 12, 30), (20, 20, 20)])
def test_every_form_of_product_with_its_derivatives(i, k, j):
    rng = np.random.default_rng(0)
    stack, b = rng.normal(size=(3, i, k)), rng.normal(size=(k, j))

    def value_and_gradients(multiply):
        def total(stack, b):
            return jnp.sin(each(lambda a: multiply(a, b), stack).stack()).sum()

        return jax.jit(total)(stack, b), jax.jit(jax.grad(total, (0, 1)))(stack, b)

    assert_same(value_and_gradients(product), value_and_gradients(jnp.matmul), 1e-11)

"""Each fast path is taken when it should be, and gives what the plain one gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from harness import (
    arguments,
    assert_close,
    assert_drawn_from,
    assert_matches_oracle,
    every_filter,
    every_smoother,
    over,
    run,
)
from oracles.dense import Dense
from problems import random_problem, with_gaps
from srtm._products import product

import srtm
from srtm._scans import fusion
from srtm._scans.series import each
from srtm._strategies import dispatch

SEQUENTIAL = {"filter": srtm.SequentialIMKF(), "smoother": srtm.SequentialIMS()}
N = 130


def assert_same(got, want, tolerance=1e-12):
    for pair in zip(jax.tree.leaves(got), jax.tree.leaves(want), strict=True):
        assert_close(*pair, tolerance)


def long_problem(intervals=N, **changes):
    """Complete, but for a gap near each end."""
    problem = random_problem(0, l=2, N=intervals).with_model(**changes)
    y = np.random.default_rng(1).normal(size=(intervals, 2))
    y[1, 0] = y[-2] = np.nan
    return problem.with_data(y)


@pytest.fixture
def passes(monkeypatch):
    """The names of the passes that calls run, in order."""
    names, call = [], dispatch._call

    def note(task, options, run_pass, arguments):
        names.append(run_pass.__name__)
        return call(task, options, run_pass, arguments)

    monkeypatch.setattr(dispatch, "_call", note)
    return names


@over("strategy", SEQUENTIAL)
@over("changes", {"ordinary": {}, "diffuse": {"diffuse": True}})
def test_settled_covariances(strategy, changes, passes):
    assert_matches_oracle(strategy, long_problem(**changes))
    assert passes == ["steady_pass"]


def test_covariances_that_never_settle(passes):
    problem = long_problem(A=np.eye(2), Q=np.zeros((2, 2)))
    assert_matches_oracle(srtm.SequentialIMS(), problem)
    assert passes == ["steady_pass", "plain_pass"]


def test_a_gap_in_the_middle_rules_the_shortcut_out(passes):
    problem = long_problem()
    problem.y[70, 1] = np.nan
    assert_matches_oracle(srtm.SequentialIMS(), problem)
    assert passes == ["plain_pass"]


def test_series_share_covariances_only_if_they_share_gaps():
    problem = long_problem()
    model, y, u = arguments(problem)
    smooth = jax.jit(jax.vmap(lambda y: srtm.SequentialIMS().smooth(model, y, u).fast))
    for row in (-2, 3, 70):
        other = 2 * y
        other[row] = np.nan
        found = smooth(np.stack([y, other]))
        for index, values in enumerate([y, other]):
            assert_close(found[index], Dense(problem.with_data(values)).smoothed()["fast"], 1e-9)


def test_the_gradient_with_settled_covariances():
    model, y, u = arguments(long_problem(1024))

    def gradient(strategy):
        return jax.jit(jax.value_and_grad(strategy.log_likelihood))(model, y, u)

    class PlainLoop(srtm.SequentialIMKF):
        def recur(self, problem):
            return super().recur(problem)

    assert_same(gradient(srtm.SequentialIMKF()), gradient(PlainLoop()), 1e-9)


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


@every_smoother
def test_intervals_cut_at_the_windows_edges(strategy):
    assert_matches_oracle(strategy, sparse_windows())


@over(
    "changes",
    {"diffuse": {"diffuse": True}, "continuous": {"A": np.array([[-0.3, 1], [0, -1]]), "dt": 0.2}},
)
def test_other_models_on_such_intervals(changes):
    problem = sparse_windows(**changes)
    assert_matches_oracle(srtm.SequentialIMS(), problem.with_data(problem.y, u=np.ones(2)))


def test_draws_on_such_intervals():
    problem, steps = sparse_windows(), range(0, 125, 6)
    key = jax.random.key(0)
    draws = srtm.SequentialIMS().sample(key, *arguments(problem), steps=125, draws=10_000)
    assert_drawn_from(draws[:, ::6], *Dense(problem).states(steps))


@every_filter
def test_the_likelihood_and_its_gradient_on_such_intervals(strategy):
    def scaled(gain):
        return sparse_windows(A=gain * random_problem(0).model["A"])

    def log_likelihood(gain):
        return strategy.log_likelihood(*arguments(scaled(gain)), steps=125)

    value, slope = jax.jit(jax.value_and_grad(log_likelihood))(1.0)
    down, here, up = (Dense(scaled(1 + h)).log_likelihood for h in (-1e-6, 0, 1e-6))
    assert_close(value, here, 1e-9)
    assert_close(slope, (up - down) / 2e-6, 1e-6)


def test_the_likelihood_recurs_over_windows_and_not_steps():
    model, y, u = arguments(sparse_windows())
    program = jax.make_jaxpr(lambda u: srtm.SequentialIMKF().log_likelihood(model, y, u, steps=125))
    assert "length=125" not in str(program(u))


def test_a_long_interval_with_varying_inputs():
    assert_matches_oracle(srtm.SequentialIMS(), random_problem(0, l=40, N=3))


def test_one_kernel_changes_nothing(monkeypatch):
    problem = random_problem(0)

    def smooth():
        function = jax.jit(lambda: run(srtm.SequentialIMS(), problem))
        return function(), "xla_cpu_small_call" in function.lower().as_text()

    fused, is_marked = smooth()
    monkeypatch.setattr(fusion, "xla_metadata_call", None)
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

"""Small cases with answers to six places, each a kind of fault seen in the field."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from harness import (
    arguments,
    assert_close,
    assert_drawn_from,
    assert_fields,
    estimator,
    every_smoother,
    every_strategy,
    expected_of,
    over,
    run,
)
from oracles.dense import Dense
from oracles.problem import Problem
from problems import BASE

import srtm

NAN = np.nan
FLAT_MEANS = [1.428571, 1.714286, 2.285714, 2.571429]
FLAT_VARIANCES = [1.089286, 0.803571, 0.803571, 1.089286]


def assert_six_places(got, want):
    np.testing.assert_allclose(np.ravel(got), want, rtol=0, atol=5.1e-7)


def smoothed_after_checking(strategy, problem):
    """Hold the strategy to the oracle, and return the smoothed fields to look at.

    The answers are smoothed ones, so for a filter they vouch for its oracle.
    """
    result, expected = run(strategy, problem), expected_of(strategy, problem)
    del expected["joint"]
    assert_fields(result, expected, 1e-9)
    is_smoother = isinstance(strategy, srtm.Smoother)
    return result if is_smoother else SimpleNamespace(**Dense(problem).smoothed())


@every_strategy
def test_base(strategy):
    result = smoothed_after_checking(strategy, BASE)
    assert_six_places(result.fast.mean, [0.924855, 1.491329, 2.161850, 2.497110])
    assert_six_places(result.fast.var, [0.705202, 0.728324, 0.780347, 1.080925])
    assert_six_places(result.log_likelihood, -3.929963)


@every_strategy
def test_the_prior_is_one_step_before_the_first_row(strategy):
    result = smoothed_after_checking(strategy, BASE.with_data(np.array([1.0])))
    assert_six_places(result.fast.mean, [0.615385, 0.769231])


@every_strategy
def test_the_input_is_kept_going_backward(strategy):
    problem = BASE.with_model(B=1).with_data(BASE.y, u=[1, 0, -2, 3])
    result = smoothed_after_checking(strategy, problem)
    assert_six_places(result.fast.mean, [1.346821, 1.809249, 0.560694, 3.936416])


@every_strategy
def test_gaps_and_padding_under_vmap(strategy):
    def log_likelihood(Q, y):
        return run(strategy, BASE.with_model(Q=Q).with_data(y)).log_likelihood

    ys = np.array([[1, 3, NAN], [1, NAN, 3]])
    batched = jax.vmap(jax.value_and_grad(log_likelihood, (0, 1)), (None, 0))
    values, (by_Q, by_y) = jax.jit(batched)(1.0, ys)
    assert_six_places(values, [-3.929963, -3.884530])
    assert np.isfinite(by_Q).all()
    np.testing.assert_array_equal(by_y == 0, np.isnan(ys))
    assert np.isfinite(by_y).all()


@every_strategy
def test_a_masked_value_is_never_used(strategy):
    masked = np.ma.masked_equal([1.0, 999.0], 999.0)
    want = expected_of(strategy, BASE.with_data(np.array([1, NAN])))
    model = srtm.DualRateLinearModel(**BASE.model)
    for y in (masked, srtm.Samples.regular(masked, 2)):
        assert_close(estimator(strategy)(model, y).fast, want["fast"], 1e-9)


@every_strategy
def test_the_layout_is_never_guessed(strategy):
    two_channels = BASE.with_model(C=[[1], [1]], R=np.eye(2))
    with pytest.raises(ValueError, match=r"\by\b.*\(2, 1\)"):
        run(strategy, two_channels.with_data(np.ones((2, 1))))


@every_strategy
@over("prior", {"1e8": {"P0": 1e8}, "1e16": {"P0": 1e16}, "flat": {"diffuse": True}})
def test_a_wide_prior(strategy, prior):
    fast = run(strategy, BASE.with_model(**prior)).fast
    smoothed = slice(None) if isinstance(strategy, srtm.Smoother) else slice(2, None)
    assert_six_places(fast.mean[smoothed], FLAT_MEANS[smoothed])
    assert_six_places(fast.var[smoothed], FLAT_VARIANCES[smoothed])


@every_strategy
def test_an_unidentified_state(strategy):
    model = {"A": np.eye(2), "C": [[1, 0]], "Q": np.eye(2), "R": 1, "l": 2}
    problem = Problem(model | {"diffuse": True}, BASE.y)
    fast = smoothed_after_checking(strategy, problem).fast
    assert_six_places(fast.mean[:, 0], FLAT_MEANS)
    assert_six_places(fast.var[:, 0], FLAT_VARIANCES)
    assert np.isposinf(fast.var[:, 1]).all()


@every_strategy
def test_exact_twins_must_agree(strategy):
    twins = BASE.with_model(C=[[1], [1]], R=np.zeros((2, 2)))
    with pytest.raises(ValueError, match="row 0"):
        run(strategy, twins.with_data(np.array([[1, 2.0]])))
    want = expected_of(strategy, BASE.with_model(R=0.0).with_data(np.ones(1)))
    assert_close(run(strategy, twins.with_data(np.ones((1, 2)))).fast, want["fast"], 1e-12)


@every_smoother
def test_draws_from_a_singular_posterior(strategy):
    def draws(**changes):
        problem = BASE.with_model(**changes)
        return strategy.sample(jax.random.key(0), *arguments(problem), draws=4000)

    means = draws(R=0.0).reshape(-1, 2, 2).mean(axis=2)
    assert_close(means, np.tile([1, 3], (4000, 1)), 1e-12)
    flat = draws(Q=0.0)
    assert np.ptp(flat, axis=1).max() < 1e-12
    assert_drawn_from(flat, np.full(4, 4 / 3), np.full((4, 4), 1 / 3))


@every_strategy
def test_an_unfinished_interval(strategy):
    means = {"values": [1, NAN], "start": [0, 2], "stop": [2, 4]}
    point = {"values": [3], "start": [3], "stop": [4], "variance": 1}
    result = smoothed_after_checking(strategy, BASE.with_data([means, point]))
    assert_six_places(result.aggregate[0].mean[1], 2.179245)
    assert_six_places(result.aggregate[0].var[1], 0.698113)


@every_strategy
def test_a_fast_value_is_not_an_aggregate(strategy):
    problem = BASE.with_model(A=0.5).with_data(np.array([1, 3, NAN]))
    result = smoothed_after_checking(strategy, problem)
    assert_six_places(result.fast.mean[-2:], [0.756932, 0.378466])
    assert_six_places(result.aggregate.mean[-1], 0.567699)
    assert_six_places(result.aggregate.var[-1], 0.929402)


@every_strategy
def test_periods_that_do_not_nest(strategy):
    totals = {"values": [5, 3], "start": [0, 2.5], "stop": [2.5, 4]}
    problem = BASE.with_model(R=0.0, aggregation="sum").with_data([totals])
    result = smoothed_after_checking(strategy, problem)
    assert_six_places(result.fast.mean, [1.761006, 2.176101, 2.125786, 1.937107])


@every_strategy
@over("step", {"just-below": 0.1, "just-above": np.nextafter(0.1, 0) - 2e-17})
def test_rounding_in_time_arithmetic(strategy, step):
    def windows(edges):
        samples = {"values": BASE.y, "start": edges[:-1], "stop": edges[1:]}
        return BASE.with_model(l=3, aggregation="sum").with_data([samples])

    edges = np.array([0, 0.3, 0.6]) / step
    assert edges[1] != 3
    want = expected_of(strategy, windows([0, 3, 6]))["fast"]
    assert_close(run(strategy, windows(edges)).fast, want, 1e-12)


@every_strategy
def test_positive_quantities_are_not_clipped(strategy):
    totals = np.array([30, 0.3, 30])
    problem = BASE.with_model(l=3, R=0.0, aggregation="sum").with_data(totals)
    means = smoothed_after_checking(strategy, problem).fast.mean
    assert_close(means.reshape(3, 3).sum(axis=1), totals, 1e-12)
    assert_six_places(means[4], -1.372389)


def test_a_mode_that_would_overflow_a_tree_but_is_switched_off():
    noise = np.diag([1.0, 0])
    with_mode = srtm.DualRateLinearModel(
        A=np.diag([0.5, 1.5]), C=[[1, 0]], Q=noise, R=1, P0=noise, l=16
    )
    without = srtm.DualRateLinearModel(A=0.5, C=1, Q=1, R=1, P0=1, l=16)
    y = np.random.default_rng(0).normal(size=300)
    assert_close(srtm.log_likelihood(with_mode, y), srtm.log_likelihood(without, y), 1e-12)
    at_rest = srtm.Stream(with_mode, lag=10).advance(5000).current
    assert_close(at_rest.var, [4 / 3, 0], 1e-12)


def test_a_numpy_leaf_that_changes_in_place_is_read_anew():
    def level(Q):
        return srtm.DualRateLinearModel(A=1, C=1, Q=Q, R=1, P0=1, l=1)

    model, y = jax.tree.map(np.array, level(1)), np.arange(5.0)
    for Q in (1, 10):
        model.Q[:] = Q
        assert srtm.log_likelihood(model, y) == srtm.log_likelihood(level(Q), y)

"""Exact values that repeat what is known: accepted if they agree, and named if they do not."""

import jax
import numpy as np
import pytest
from harness import (
    ALL_FORMS,
    FACTORED,
    arguments,
    assert_close,
    expected_of,
    on_routes,
    over,
    run,
)
from oracles.dense import Dense
from oracles.problem import Problem
from routing import JIT

import srtm

pytestmark = pytest.mark.hard_models

YEARS = 5
PARTS = 100 + np.random.default_rng(0).normal(size=(4 * YEARS, 2)).cumsum(0)
MODEL = {"A": np.eye(2), "C": [[1, 0], [0, 1], [1, 1]], "Q": np.diag([1.0, 2]), "l": 4}
MODEL |= {"R": np.zeros((3, 3)), "diffuse": True}

accounts_on_routes = on_routes(compiled="SequentialIMS", jit="SequentialIMS")


def accounts(parts=PARTS, *, change=0.0, **model):
    """A total for each quarter, and each component's sum for each year."""
    quarter, year = np.arange(4 * YEARS), 4 * np.arange(YEARS)
    annual = parts.reshape(YEARS, 4, 2).sum(1)
    annual[3, 1] += change
    totals = {"values": parts.sum(1), "start": quarter, "stop": quarter + 1, "channels": [2]}
    sums = {"values": annual, "start": year, "stop": year + 4, "channels": [0, 1]}
    return Problem(MODEL | model, [totals, sums | {"aggregation": "sum"}])


def without_the_repeats(problem):
    totals, sums = problem.y
    return problem.with_data([totals, sums | {"values": sums["values"] * [[1, np.nan]]}])


@accounts_on_routes
def test_accounts_that_add_up(route, strategy):
    result, want = run(strategy, accounts(), route=route), without_the_repeats(accounts())
    want = expected_of(strategy, want)
    assert result.ok
    assert_close(result.fast, want["fast"], 1e-9)
    assert_close(result.log_likelihood, want["log_likelihood"], 1e-9)


@accounts_on_routes
def test_accounts_that_do_not(route, strategy):
    if route == JIT:
        result = run(strategy, accounts(change=1e-3), route=route)
        assert (result.ok, result.log_likelihood) == (False, -np.inf)
        return
    with pytest.raises(ValueError, match=r"row 3, channel 1 of y\[1\].*contradicts"):
        run(strategy, accounts(change=1e-3), route=route)


@over("strategy", FACTORED)
@pytest.mark.parametrize("unit", [1e-8, 1e8])
@over("start", {"diffuse": {}, "wide": {"diffuse": False, "P0": 1e12 * np.eye(2)}})
def test_agreement_is_judged_in_any_units(strategy, unit, start):
    def in_units(change):
        model = start | {"Q": MODEL["Q"]}
        model |= {name: model[name] * unit**2 for name in model.keys() & {"Q", "P0"}}
        return accounts(PARTS * unit, change=change * unit, **model)

    found, want = run(strategy, in_units(0)).fast, run(strategy, accounts(**start)).fast
    assert_close(found.mean[4:] / unit, want.mean[4:], 1e-9)
    with pytest.raises(ValueError, match="row 3, channel 1"):
        run(strategy, in_units(1e-3))


def test_draws_keep_every_identity():
    draws = np.asarray(
        srtm.SequentialIMS().sample(jax.random.key(0), *arguments(accounts()), draws=5)
    )
    assert np.ptp(draws, axis=0).min() > 0.01
    assert np.abs(draws.sum(2) - PARTS.sum(1)).max() < 1e-10
    assert np.abs((draws - PARTS).reshape(5, YEARS, 4, 2).sum(2)).max() < 1e-10


def test_the_gradient_ignores_the_repeats():
    def at(gain):
        return accounts(Q=gain * MODEL["Q"])

    down, up = (Dense(without_the_repeats(at(1 + h))).log_likelihood for h in (-1e-5, 1e-5))
    slope = jax.grad(lambda gain: srtm.log_likelihood(*arguments(at(gain))))(1.0)
    assert_close(slope, (up - down) / 2e-5, 1e-6)


def test_a_stream_takes_them_too():
    model, samples, _ = arguments(accounts())
    stream = srtm.Stream(model, lag=4 * YEARS).advance(4 * YEARS)
    want = expected_of(srtm.SequentialIMS(), without_the_repeats(accounts()))["fast"]
    assert_close(stream.observe(samples).recent, want, 1e-9)
    with pytest.raises(ValueError, match=r"12 <= t < 16.*contradicts"):
        stream.observe(arguments(accounts(change=1e-3))[1])


@over("strategy", ALL_FORMS)
@pytest.mark.parametrize("l", [1, 4])
def test_a_value_that_the_dynamics_imply_says_nothing(strategy, l):
    """The state flips at every step, so its mean over four is zero whatever it is."""
    flipping = Problem({"A": -1.0, "C": 0.1, "Q": 0.0, "R": 1.0, "P0": 1.0, "l": l}, [], steps=8)
    zeros = {"values": [0.0, 0], "start": [0, 3], "stop": [4, 7], "variance": 0}
    last = {"values": [6.0], "start": [7], "stop": [8]}
    want = expected_of(strategy, flipping.with_data([last]))
    result = run(strategy, flipping.with_data([zeros, last]))
    assert_close(result.fast, want["fast"], 1e-12)
    assert_close(result.log_likelihood, want["log_likelihood"], 1e-12)
    with pytest.raises(ValueError, match=r"row 0.*contradicts"):
        run(strategy, flipping.with_data([zeros | {"values": [1e-6, 0]}, last]))


@over("strategy", FACTORED)
@pytest.mark.parametrize("P0", [1.0, 1e16, 1e30])
def test_a_wide_prior_excuses_no_contradiction(strategy, P0):
    constant = Problem({"A": 1.0, "C": 1.0, "Q": 0.0, "R": 0.0, "P0": P0, "l": 1}, np.full(3, 5.0))
    assert_close(run(strategy, constant).fast.mean, np.full((3, 1), 5), 1e-14)
    with pytest.raises(ValueError, match="row 2"):
        run(strategy, constant.with_data(np.array([5, 5, 5.001])))

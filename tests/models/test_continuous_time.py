"""`ContinuousTimeModel`: exact steps, and exact averages and integrals."""

import jax
import numpy as np
import pytest
from harness import FILTERS, LOOP, arguments, assert_close, assert_matches_oracle, on_routes, over
from oracles.dense import Dense
from problems import random_problem, random_windows
from routing import call

import srtm

OSCILLATOR = np.array([[-0.3, 1.0], [-2.0, -0.5]])


def continuous(A=OSCILLATOR, **changes):
    return random_problem(0).with_model(A=np.asarray(A, float), dt=0.4, **changes)


@on_routes(compiled="SequentialIMKF", jit="ParallelIMS")
@over(
    "A",
    {
        "oscillator": OSCILLATOR,
        "integrator": [[0, 1], [0, 0]],
        "stiff": [[-1e5, 1e5], [0, -0.1]],
        "unstable": [[0.2, 1], [0, -1]],
    },
)
def test_time_averages(route, strategy, A):
    assert_matches_oracle(strategy, continuous(A), route=route, joint=True)


@on_routes(LOOP)
@over(
    "changes",
    {
        "integral-and-point": {"aggregation": {0: "sum", 1: "last"}},
        "stationary": {"m0": "stationary", "P0": "stationary"},
        "diffuse": {"diffuse": True},
    },
)
def test_options(route, strategy, changes):
    assert_matches_oracle(strategy, continuous(**changes), route=route)


@on_routes(compiled="ParallelIMKF", jit="SequentialIMS")
def test_all_options_at_once(route, strategy):
    start = {"m0": "stationary", "P0": "stationary", "diffuse": [True, False]}
    problem = continuous([[0, 1], [0, -0.5]], aggregation={0: "sum", 1: "last"}, **start)
    assert_matches_oracle(strategy, problem, route=route)


@on_routes(compiled="ParallelIMS", jit="SequentialIMKF")
def test_irregular_windows(route, strategy):
    rng = np.random.default_rng(0)
    sources = [
        random_windows(rng, 3, 21, fractional=True) | {"aggregation": rule}
        for rule in ("mean", "sum", "first", "last")
    ]
    assert_matches_oracle(strategy, continuous().with_data(sources, steps=21), route=route)


@on_routes(FILTERS, compiled="SequentialIMKF")
@pytest.mark.parametrize("l", [1, 48])
def test_refining_the_step_leaves_the_likelihood(route, strategy, l):
    coarse = continuous(aggregation={1: "sum"})
    coarse = coarse.with_data(coarse.y, u=np.array([1.0, -0.5]))
    refined = coarse.with_model(l=l, dt=0.4 * 3 / l)
    found = call(route, strategy, "log_likelihood", *arguments(refined))
    assert_close(found, Dense(coarse).log_likelihood, 1e-9)


def test_gradient_through_the_discretisation():
    def changed(rate):
        return continuous().with_model(A=rate * OSCILLATOR)

    def log_likelihood(rate):
        return srtm.SequentialIMKF().log_likelihood(*arguments(changed(rate)))

    up, down = (Dense(changed(1 + h)).log_likelihood for h in (1e-5, -1e-5))
    assert_close(jax.jit(jax.grad(log_likelihood))(1.0), (up - down) / 2e-5, 1e-7)

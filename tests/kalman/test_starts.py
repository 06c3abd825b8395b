"""Stationary and diffuse starts, against the dense oracle and statsmodels."""

import numpy as np
import pytest
from harness import STRATEGIES, assert_close, assert_matches_oracle, on_routes, over, run
from oracles.problem import Problem
from problems import random_problem
from scipy.linalg import block_diag
from statsmodels.datasets import co2
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import srtm

# The tests that have this share their programs.
fully_diffuse = on_routes(compiled="SequentialIMKF", jit="ParallelIMKF")


@on_routes(compiled=STRATEGIES)
@pytest.mark.parametrize("name", ["m0", "P0"])
def test_a_start_that_is_half_stationary(route, strategy, name):
    problem = random_problem(0).with_model(**{name: "stationary"})
    assert_matches_oracle(strategy, problem, route=route, joint=True)


@on_routes(compiled=STRATEGIES, jit="SequentialIMKF")
def test_a_stationary_start(route, strategy):
    problem = random_problem(0).with_model(m0="stationary", P0="stationary")
    assert_matches_oracle(strategy, problem, route=route, joint=True)


@fully_diffuse
def test_a_diffuse_start(route, strategy):
    for seed in range(4):
        problem = random_problem(seed).with_model(diffuse=True)
        problem.y[:seed] = np.nan
        assert_matches_oracle(strategy, problem, route=route, joint=True)


@on_routes(compiled="ParallelIMS", jit="ParallelIMS")
def test_a_diffuse_level_beside_a_stationary_state(route, strategy):
    model = {"A": np.diag([1, 0.7]), "P0": "stationary", "diffuse": [True, False]}
    assert_matches_oracle(strategy, random_problem(0).with_model(**model), route=route)


@on_routes(compiled="ParallelIMS", jit="SequentialIMS")
def test_the_prior_of_a_diffuse_state_is_ignored(route, strategy):
    model = {"P0": [[-5.0, 9], [9, 2]], "m0": [1e3, 1], "diffuse": [True, False]}
    assert_matches_oracle(strategy, random_problem(0).with_model(**model), route=route)


@fully_diffuse
def test_only_a_sum_of_diffuse_states_is_identified(route, strategy):
    model = {"A": np.eye(2), "C": np.array([[1, 1], [2, 2.0]]), "diffuse": True}
    assert_matches_oracle(strategy, random_problem(0).with_model(**model), route=route, joint=True)


def carbon_dioxide():
    """Thirteen-week means of the Mauna Loa record, with a trend and a yearly cycle."""
    weeks = co2.load_pandas().data["co2"].to_numpy()[: 175 * 13]
    c, s = np.cos(2 * np.pi / 52.18), np.sin(2 * np.pi / 52.18)
    model = {
        "A": block_diag([[1, 1], [0, 1]], [[c, s], [-s, c]]),
        "C": [[1, 0, 1, 0]],
        "Q": np.diag([1e-2, 1e-6, 1e-3, 1e-3]),
        "R": 0.01,
    }
    means = weeks.reshape(-1, 13).mean(axis=1)
    return Problem(model | {"l": 13, "diffuse": True}, means)


def contracting():
    """The likelihood of a diffuse start depends on its time when `det A` is not 1."""
    problem = random_problem(0).with_model(diffuse=True, R=np.diag([0.5, 1.5]))
    assert abs(np.linalg.det(problem.model["A"])) < 0.9
    return problem.with_data(problem.y, u=0 * problem.u)


def statsmodels_smoother(problem):
    """The exact diffuse smoother on the state and lags of `C x`."""
    A, C, Q, R = map(problem.matrix, "ACQR")
    nx, ny, l = problem.nx, problem.ny, problem.l
    lags = ny * (l - 1)
    transition = block_diag(A, np.eye(lags, k=-ny))
    transition[nx : nx + ny, :nx] = C

    # The extra first row puts that library's prior where srtm's is.
    y = np.full((problem.T + 1, ny), np.nan)
    y[l::l] = problem.y.reshape(-1, ny)
    smoother = KalmanSmoother(ny, nx + lags, nx, tolerance=0)
    smoother.bind(y)
    smoother["design"] = np.hstack([C, np.tile(np.eye(ny), l - 1)]) / l
    smoother["transition"], smoother["selection"] = transition, np.eye(nx + lags, nx)
    smoother["state_cov"], smoother["obs_cov"] = Q, R
    start = Initialization(nx + lags)
    start.set((0, nx), "diffuse")
    start.set((nx, nx + lags), "known", constant=np.zeros(lags))
    smoother.initialize(start)
    return smoother.smooth()


@on_routes()
@over("build", {"co2": carbon_dioxide, "contracting": contracting})
def test_statsmodels_exact_diffuse_results(route, strategy, build):
    problem = build()
    result, want = run(strategy, problem, route=route, joint=True), statsmodels_smoother(problem)
    if isinstance(strategy, srtm.Smoother):
        found, mean, cov = result.fast, want.smoothed_state, want.smoothed_state_cov
        first = 0
    else:
        found, mean, cov = result.realtime, want.filtered_state, want.filtered_state_cov
        first = want.nobs_diffuse
    own = np.s_[first + 1 :, : problem.nx]
    assert_close(found.mean[first:], mean.T[own], 1e-6)
    assert_close(found.var[first:], np.diagonal(cov)[own], 1e-6)
    assert abs(result.log_likelihood - want.llf_obs.sum()) < 1e-6

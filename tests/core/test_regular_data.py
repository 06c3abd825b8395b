"""Back-to-back means, the paper's case, against the dense oracle."""

import jax
import numpy as np
import pytest
from harness import (
    STRATEGIES,
    arguments,
    assert_close,
    assert_drawn_from,
    assert_matches_oracle,
    every_filter,
    every_strategy,
    over,
    run,
)
from oracles.dense import Dense
from problems import PLANT, random_problem, time_varying
from scipy.linalg import block_diag

import srtm

TREE, BLOCKED = srtm.TreeScan(), srtm.BlockedScan()
VARIANTS = {
    "ParallelIMKF-tree": srtm.ParallelIMKF(scan=TREE),
    "ParallelIMS-tree": srtm.ParallelIMS(scan=TREE),
    "SequentialIMS-paper": srtm.SequentialIMS(form="paper"),
    "ParallelIMKF-blocked-paper": srtm.ParallelIMKF(scan=BLOCKED, form="paper"),
    "ParallelIMS-blocked-paper": srtm.ParallelIMS(scan=BLOCKED, form="paper"),
    "ParallelIMS-tree-paper": srtm.ParallelIMS(scan=TREE, form="paper"),
}
MIXED = {
    "sequential-filter": srtm.ParallelIMS(filter=srtm.SequentialIMKF()),
    "parallel-filter": srtm.SequentialIMS(filter=srtm.ParallelIMKF()),
}


@over("strategy", STRATEGIES | VARIANTS)
@pytest.mark.parametrize(("l", "N"), [(1, 1), (3, 7)])
def test_every_scan_and_form(strategy, l, N):
    for seed in range(5):
        assert_matches_oracle(strategy, random_problem(seed, l, N), joint=True)


@every_strategy
@over(
    "sizes",
    {
        "one-interval": {"l": 5, "N": 1, "nx": 1, "ny": 2},
        "many-blocks": {"l": 1, "N": 139, "nx": 2, "ny": 1},
        "many-states": {"l": 2, "N": 3, "nx": 17, "ny": 9},
    },
)
def test_other_sizes(strategy, sizes):
    for seed in range(2):
        assert_matches_oracle(strategy, random_problem(seed, **sizes))


@over("strategy", MIXED)
def test_any_filter_serves_any_smoother(strategy):
    assert_matches_oracle(strategy, random_problem(0))


def test_a_smoothers_scan_serves_its_default_filter():
    assert isinstance(srtm.ParallelIMS(scan=TREE).filter.scan, srtm.TreeScan)


@every_strategy
@over("missing", {"none": [], "all": slice(None), "first": 0, "last": -1})
def test_whole_rows_missing(strategy, missing):
    y = np.random.default_rng(0).normal(size=(7, 2))
    y[missing] = np.nan
    assert_matches_oracle(strategy, random_problem(0).with_data(y))


@over("strategy", STRATEGIES | {"paper": VARIANTS["SequentialIMS-paper"]})
def test_time_varying_matrices(strategy):
    for seed in range(3):
        problem = time_varying(random_problem(seed), seed)
        assert_matches_oracle(strategy, problem, joint=True)


@pytest.mark.parametrize("name", "ABQCR")
def test_one_time_varying_matrix(name):
    problem = time_varying(random_problem(0), 0, name)
    assert_matches_oracle(srtm.SequentialIMS(), problem)


@every_strategy
def test_a_forecast_that_ends_inside_an_interval(strategy):
    problem = random_problem(0)
    forecast = problem.with_data(problem.y[:5], u=problem.u[:20], steps=20)
    assert_matches_oracle(strategy, forecast, joint=True)


@every_strategy
def test_a_forecast_from_no_data(strategy):
    problem = random_problem(0).with_data(np.empty((0, 2)), steps=21)
    assert_matches_oracle(strategy, problem)


@every_filter
def test_log_likelihood_alone(strategy):
    for seed in range(3):
        problem = random_problem(seed)
        found = strategy.log_likelihood(*arguments(problem))
        assert_close(found, Dense(problem).log_likelihood, 1e-9)


def test_a_constant_input_is_held():
    problem = random_problem(0)
    held = problem.with_data(problem.y, u=np.array([0.5, -2.0]))
    assert_matches_oracle(srtm.SequentialIMS(), held)


def test_the_shipped_reactor_is_the_papers():
    reactor = srtm.CSTR(l=16)
    assert isinstance(reactor, srtm.DualRateLinearModel)
    for name, value in PLANT.items():
        np.testing.assert_array_equal(getattr(reactor, name), value, name)


def test_gaussians_index_by_time_and_give_intervals():
    problem = random_problem(0)
    fast, want = run(srtm.SequentialIMS(), problem).fast, Dense(problem).smoothed()
    mean, std = want["fast"].mean, np.sqrt(want["fast"].var)
    assert_close(fast[::3].cov, want["fast"].cov[::3], 1e-9)
    assert_close(fast[-1].mean, mean[-1], 1e-9)
    assert_close(fast.std, std, 1e-9)
    half = 1.6448536269514722 * std
    assert_close(fast.interval(0.9), (mean - half, mean + half), 1e-9)


def test_simulation_has_the_models_moments():
    problem, runs = time_varying(random_problem(0, N=2), 0), 20_000
    model, y, u = arguments(problem)
    keys = jax.random.split(jax.random.key(0), runs)
    x, simulated = jax.jit(jax.vmap(lambda key: model.simulate(key, 2, u)))(keys)
    assert (x.shape, simulated.shape) == ((runs, 6, 2), (runs, 2, 2))

    prior = Dense(problem.with_data(y * np.nan)).states(range(6))
    read = np.einsum("tij,rtj->rti", problem.model["C"], x).reshape(runs, 2, 3, 2)
    noise = simulated - read.mean(axis=2)
    assert_drawn_from(x, *prior)
    assert_drawn_from(noise, np.zeros(4), block_diag(*problem.model["R"]))

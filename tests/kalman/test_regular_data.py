"""Back-to-back means, the paper's case, against the dense oracle."""

import jax
import numpy as np
import pytest
from harness import (
    FILTERS,
    LOOP,
    STRATEGIES,
    arguments,
    assert_close,
    assert_drawn_from,
    assert_fields,
    assert_matches_oracle,
    every_route_and_strategy,
    on_routes,
    over,
    run,
)
from oracles.dense import Dense
from problems import PLANT, random_problem, time_varying
from routing import PADDED, ROUTES, call
from scipy.linalg import block_diag

import srtm

TREE, BLOCKED = srtm.TreeScan(), srtm.BlockedScan()
VARIANTS = {
    "ParallelIMKF-tree": srtm.ParallelIMKF(scan=TREE),
    "ParallelIMS-tree": srtm.ParallelIMS(scan=TREE),
    "ParallelIMKF-blocked-paper": srtm.ParallelIMKF(scan=BLOCKED, form="paper"),
    "ParallelIMS-blocked-paper": srtm.ParallelIMS(scan=BLOCKED, form="paper"),
    "ParallelIMS-tree-paper": srtm.ParallelIMS(scan=TREE, form="paper"),
}
PAPER = {
    "SequentialIMS": srtm.SequentialIMS(form="paper"),
    "ParallelIMKF": srtm.ParallelIMKF(form="paper"),
    "ParallelIMS": srtm.ParallelIMS(form="paper"),
}
MIXED = {
    "sequential-filter": srtm.ParallelIMS(filter=srtm.SequentialIMKF()),
    "parallel-filter": srtm.SequentialIMS(filter=srtm.ParallelIMKF()),
}


def assert_random_problems(route, strategy, count, joint=False, **sizes):
    for seed in range(count):
        assert_matches_oracle(strategy, random_problem(seed, **sizes), route=route, joint=joint)


@every_route_and_strategy
def test_random_problems(route, strategy):
    assert_random_problems(route, strategy, 5, joint=True)


@on_routes(compiled="ParallelIMKF", jit="SequentialIMS")
def test_a_single_step(route, strategy):
    assert_random_problems(route, strategy, 5, joint=True, l=1, N=1)


@over("strategy", VARIANTS)
@pytest.mark.parametrize(("l", "N"), [(1, 1), (3, 7)])
@pytest.mark.thorough
def test_a_chosen_scan_in_either_form(strategy, l, N):
    assert_random_problems(None, strategy, 5, joint=True, l=l, N=N)


@on_routes(PAPER)
@pytest.mark.parametrize(("l", "N"), [(1, 1), (3, 7)])
def test_the_papers_form(route, strategy, l, N):
    assert_random_problems(route, strategy, 5, joint=True, l=l, N=N)


@on_routes(jit="ParallelIMKF")
def test_one_interval(route, strategy):
    assert_random_problems(route, strategy, 2, l=5, N=1, nx=1, ny=2)


@on_routes(compiled="ParallelIMS")
def test_many_blocks(route, strategy):
    assert_random_problems(route, strategy, 2, l=1, N=139, nx=2, ny=1)


@on_routes(compiled="SequentialIMS")
def test_many_states(route, strategy):
    assert_random_problems(route, strategy, 2, l=2, N=3, nx=17, ny=9)


@on_routes(MIXED, compiled="sequential-filter", jit="parallel-filter")
def test_any_filter_serves_any_smoother(route, strategy):
    assert_matches_oracle(strategy, random_problem(0), route=route)


@pytest.mark.parametrize("route", [*ROUTES, PADDED])
def test_the_calls_that_pick_a_strategy(route):
    problem = random_problem(0)
    forecast = problem.with_data(problem.y[:5], steps=21)
    oracle, data = Dense(forecast), arguments(forecast)
    for name, want in {"smooth": oracle.smoothed(), "filter": oracle.filtered()}.items():
        assert_fields(call(route, srtm, name, *data, steps=21, joint=True), want, 1e-9)
    assert_close(call(route, srtm, "log_likelihood", *data, steps=21), oracle.log_likelihood, 1e-9)


def test_those_calls_take_the_papers_form():
    problem = random_problem(0)
    oracle, data = Dense(problem), arguments(problem)
    assert_fields(srtm.smooth(*data, joint=True, form="paper"), oracle.smoothed(), 1e-9)
    assert_fields(srtm.filter(*data, joint=True, form="paper"), oracle.filtered(), 1e-9)
    assert_close(srtm.log_likelihood(*data, form="paper"), oracle.log_likelihood, 1e-9)
    exact = arguments(problem.with_model(Q=np.zeros((2, 2)), R=np.diag([0, 1.0])))
    for function in (srtm.smooth, srtm.filter, srtm.log_likelihood):
        with pytest.raises(ValueError, match='form="paper"'):
            function(*exact, form="paper")


def test_a_smoothers_scan_serves_its_default_filter():
    assert isinstance(srtm.ParallelIMS(scan=TREE).filter.scan, srtm.TreeScan)


@every_route_and_strategy
@over("missing", {"none": [], "all": slice(None), "first": 0, "last": -1})
def test_whole_rows_missing(route, strategy, missing):
    y = np.random.default_rng(0).normal(size=(7, 2))
    y[missing] = np.nan
    assert_matches_oracle(strategy, random_problem(0).with_data(y), route=route, joint=True)


@on_routes(STRATEGIES | {"paper": PAPER["SequentialIMS"]}, compiled="ParallelIMS", jit="paper")
def test_time_varying_matrices(route, strategy):
    for seed in range(3):
        problem = time_varying(random_problem(seed), seed)
        assert_matches_oracle(strategy, problem, route=route, joint=True)


@on_routes(LOOP)
@pytest.mark.parametrize("name", "ABQCR")
def test_one_time_varying_matrix(route, strategy, name):
    problem = time_varying(random_problem(0), 0, name)
    assert_matches_oracle(strategy, problem, route=route)


@on_routes(compiled=STRATEGIES, jit="SequentialIMKF")
def test_a_forecast_that_ends_inside_an_interval(route, strategy):
    problem = random_problem(0)
    forecast = problem.with_data(problem.y[:5], u=problem.u[:20], steps=20)
    assert_matches_oracle(strategy, forecast, route=route, joint=True)


@on_routes(compiled=STRATEGIES, jit="ParallelIMS")
def test_a_forecast_from_no_data(route, strategy):
    problem = random_problem(0).with_data(np.empty((0, 2)), steps=21)
    assert_matches_oracle(strategy, problem, route=route, joint=True)


@on_routes(FILTERS, compiled=FILTERS, jit=FILTERS)
def test_log_likelihood_alone(route, strategy):
    for seed in range(3):
        problem = random_problem(seed)
        found = call(route, strategy, "log_likelihood", *arguments(problem))
        assert_close(found, Dense(problem).log_likelihood, 1e-9)


@on_routes(LOOP)
def test_a_constant_input_is_held(route, strategy):
    problem = random_problem(0)
    held = problem.with_data(problem.y, u=np.array([0.5, -2.0]))
    assert_matches_oracle(strategy, held, route=route)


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

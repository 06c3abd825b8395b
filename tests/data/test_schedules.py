"""Aggregations and `Samples` against the dense oracle, in every result field."""

from dataclasses import fields

import numpy as np
import pytest
from harness import (
    LOOP,
    SEQUENTIAL,
    STRATEGIES,
    assert_close,
    assert_matches_oracle,
    estimator,
    every_strategy,
    expected_of,
    on_routes,
    over,
    run,
)
from problems import random_problem, random_windows, time_varying, with_gaps

import srtm

T = 21
OPTIONS = {
    "first": {"aggregation": "first"},
    "last": {"aggregation": "last"},
    "flow-weighted-mean": {"flow": np.linspace(0.1, 3, T)},
    "one-variance": {"variance": 0.3},
    "variance-by-row": {"variance": np.linspace(0.1, 1, 6)},
    "variance-by-value": {"variance": np.linspace(0.1, 1, 12).reshape(6, 2)},
    "channels-reversed": {"channels": [1, 0]},
}
AGGREGATIONS = {
    "sum": "sum",
    "first": "first",
    "last": "last",
    "weights": [0.5, -1.0, 2.0],
    "short-weights": [1.0, 2.0],
}
EMPTY = {"values": np.empty((0, 2)), "start": np.empty(0), "stop": np.empty(0)}


def mixed_sources(seed):
    """Lab composites, flow-weighted totals, explicit weights and a fast sensor."""
    rng = np.random.default_rng(seed)
    composites = random_windows(rng, 5, T, fractional=True)
    totals = random_windows(rng, 3, T, width=1, fractional=True)
    totals |= {"channels": [1], "aggregation": "sum", "flow": rng.uniform(0.2, 2, T)}
    weighted = random_windows(rng, 2, T, width=1)
    lengths = (weighted["stop"] - weighted["start"]).astype(int)
    weighted |= {"channels": [0], "weights": [rng.normal(size=n) for n in lengths]}
    sensor = {"start": np.arange(T), "stop": np.arange(1, T + 1), "channels": [0]}
    sensor |= {"values": with_gaps(rng, T), "variance": rng.uniform(0.5, 2, T)}
    return [composites, totals, weighted, sensor]


def lone_source(seed, **keywords):
    windows = random_windows(np.random.default_rng(seed), 6, T, fractional=True)
    return random_problem(seed).with_data([windows | keywords], steps=T)


@on_routes(compiled="ParallelIMKF", jit="ParallelIMS")
def test_mixed_sources(route, strategy):
    assert_matches_oracle(strategy, random_problem(0).with_data(mixed_sources(0)), route=route)


@on_routes(compiled="SequentialIMS", jit="SequentialIMKF")
def test_windows_on_a_time_varying_partly_diffuse_model(route, strategy):
    problem = time_varying(lone_source(1), 1, "ABQC").with_model(diffuse=[True, False])
    assert_matches_oracle(strategy, problem, route=route)


@on_routes(SEQUENTIAL)
@pytest.mark.parametrize("seed", range(2, 5))
def test_more_random_schedules(route, strategy, seed):
    problem = lone_source(seed).with_model(aggregation={seed % 2: "sum"})
    assert_matches_oracle(strategy, problem, route=route)


@on_routes(LOOP)
@over("keywords", OPTIONS)
def test_options_of_samples(route, strategy, keywords):
    assert_matches_oracle(strategy, lone_source(5, **keywords), route=route)


@on_routes(compiled="SequentialIMKF", jit="SequentialIMS")
def test_all_options_of_samples_at_once(route, strategy):
    """Each schedule is a program of its own, so on JAX's routes the options share one."""
    sources = [lone_source(seed, **one).y[0] for seed, one in enumerate(OPTIONS.values())]
    problem = random_problem(0).with_data([*sources, EMPTY], u=np.array([0.5, -2.0]), steps=T)
    assert_matches_oracle(strategy, problem, route=route)


@on_routes(compiled="ParallelIMS", jit="ParallelIMKF")
def test_weights_longer_than_the_interval(route, strategy):
    growth = np.array([1, 2, 3, 2, 1]) / 3
    problem = random_problem(0).with_model(aggregation={0: growth, 1: "first"})
    problem.y[0] = np.nan
    assert_matches_oracle(strategy, problem, route=route, joint=True)


@on_routes(compiled=STRATEGIES)
@over("aggregation", AGGREGATIONS | {"by-channel": {1: "last"}})
def test_aggregations(route, strategy, aggregation):
    problem = random_problem(0).with_model(aggregation=aggregation)
    assert_matches_oracle(strategy, problem, route=route, joint=True)


@on_routes(jit="SequentialIMKF")
def test_a_channel_of_each_aggregation(route, strategy):
    by_channel = dict(enumerate(AGGREGATIONS.values()))
    problem = random_problem(0, ny=len(by_channel) + 1).with_model(aggregation=by_channel)
    assert_matches_oracle(strategy, problem, route=route)


@every_strategy
def test_regular_samples_equal_an_array(strategy):
    problem = random_problem(0)
    model, samples = (srtm.DualRateLinearModel(**problem.model), srtm.Samples.regular(problem.y, 3))
    found, want = estimator(strategy)(model, samples, problem.u), run(strategy, problem)
    for name in {field.name for field in fields(want) if field.name[0] != "_"} - {"joint"}:
        assert_close(getattr(found, name), getattr(want, name), 1e-12, name)


def test_regular_samples_take_an_offset():
    samples = srtm.Samples.regular([1.0, 2.0, 3.0], 4, offset=2)
    np.testing.assert_array_equal(samples.start, [2, 6, 10])
    np.testing.assert_array_equal(samples.stop, [6, 10, 14])


@on_routes(compiled="SequentialIMS", jit="ParallelIMKF")
def test_channels_at_different_rates_on_the_models_grid(route, strategy):
    rng = np.random.default_rng(0)
    sources = [
        {"values": with_gaps(rng, len(start)), "start": start, "stop": start + every}
        | {"channels": [channel]}
        for channel, every in enumerate([3, 6])
        for start in [np.arange(0, 18, every)]
    ]
    assert_matches_oracle(strategy, random_problem(0).with_data(sources, steps=T), route=route)


@on_routes(SEQUENTIAL)
def test_an_empty_source_changes_nothing(route, strategy):
    problem = lone_source(5)
    result = run(strategy, problem.with_data([EMPTY, *problem.y]), route=route)
    assert_close(result.fast, expected_of(strategy, problem)["fast"], 1e-9)

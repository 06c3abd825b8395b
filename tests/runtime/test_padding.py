"""A padded job gives the answers of the job itself, whatever its length and schedule."""

import numpy as np
import pytest
from harness import (
    STRATEGIES,
    assert_fields,
    assert_matches_oracle,
    every_strategy,
    expected_of,
    over,
    run,
)
from problems import random_problem, random_windows, time_varying, with_gaps
from routing import COMPILED, PADDED

from srtm._runtime.padding import padded_length

L = 2
# Below, at and above a padded length.
LENGTHS = [7, 15, 16, 17]


def regular(N):
    problem = random_problem(N, l=L, N=N)
    problem.y[N // 2 : N // 2 + 3] = np.nan
    return problem


def ending_in_a_gap(N):
    problem = regular(N)
    problem.y[-2:] = np.nan
    return problem


def forecast(N):
    problem = regular(N)
    return problem.with_data(problem.y[:-3], u=problem.u[:-1], steps=N * L - 1)


def with_weights_across_intervals(N):
    problem = regular(N).with_model(aggregation={0: [1, 2, 3, 2, 1], 1: "first"})
    problem.y[:2] = np.nan
    return problem


def windows_between(edges, seed, channel=0):
    values = with_gaps(np.random.default_rng(seed), len(edges) - 1)
    return {"values": values, "start": edges[:-1], "stop": edges[1:], "channels": [channel]}


def at_two_rates(N):
    sources = [windows_between(np.arange(0, N * L + 1, L << c), N, c) for c in (0, 1)]
    return regular(N).with_data(sources, steps=N * L)


def of_unequal_lengths(N, beyond=0, **keywords):
    """`N` back-to-back windows of a few kinds, and then a forecast."""
    edges = np.cumsum([0, *np.resize([1, 3, 2], N)])
    sources = [windows_between(edges, N) | keywords]
    return regular(N).with_data(sources, u=np.ones(2), steps=int(edges[-1]) + beyond)


def overlapping(N):
    rng = np.random.default_rng(N)
    windows = random_windows(rng, N, N * L - 3, fractional=True)
    windows |= {"flow": rng.uniform(0.2, 2, N * L), "variance": rng.uniform(0.5, 2, N)}
    return regular(N).with_data([windows], steps=N * L)


SCHEDULES = {
    "regular": regular,
    "ending-in-a-gap": ending_in_a_gap,
    "forecast": forecast,
    "diffuse-forecast": lambda N: forecast(N).with_model(diffuse=True),
    "unstable": lambda N: regular(N).with_model(A=np.array([[1.05, 0.1], [0, 0.9]])),
    "varying": lambda N: time_varying(regular(N), N),
    "varying-forecast": lambda N: time_varying(forecast(N), N, "ABQC"),
    "weights-across-intervals": with_weights_across_intervals,
    "two-rates": at_two_rates,
    "unequal": of_unequal_lengths,
    "unequal-forecast": lambda N: of_unequal_lengths(N, 5, variance=0.3),
    "unequal-continuous": lambda N: of_unequal_lengths(N).with_model(A=-np.eye(2), dt=0.3),
    "overlapping": overlapping,
    "overlapping-varying": lambda N: time_varying(overlapping(N), N, "ABQC"),
}


@over("build", SCHEDULES)
@pytest.mark.parametrize("N", LENGTHS)
def test_every_schedule_at_every_length(build, N):
    problem = build(N)
    for names in (["SequentialIMKF", "ParallelIMKF"], ["SequentialIMS", "ParallelIMS"]):
        expected = expected_of(STRATEGIES[names[0]], problem)
        del expected["joint"]
        for name in names:
            assert_fields(run(STRATEGIES[name], problem, route=PADDED), expected, 1e-9)


@every_strategy
def test_one_program_serves_all_the_lengths_that_pad_alike(strategy, compilations):
    run(strategy, random_problem(0), route=COMPILED, joint=True)
    compilations.clear()
    for N in (2, 11, 15, 16):
        problem = random_problem(N, N=N)
        shorter = problem.with_data(problem.y[:-1], u=problem.u[:-1], steps=problem.T - 1)
        for one in (problem, shorter):
            assert_matches_oracle(strategy, one, route=COMPILED, joint=True)
    assert compilations == []


def test_one_program_serves_schedules_with_other_edges(compilations):
    strategy = STRATEGIES["SequentialIMS"]
    assert_matches_oracle(strategy, of_unequal_lengths(97, 2), route=COMPILED)
    assert compilations
    compilations.clear()
    for N, beyond in [(98, 0), (99, 3), (101, 1)]:
        assert_matches_oracle(strategy, of_unequal_lengths(N, beyond), route=COMPILED)
    assert compilations == []


def test_padding_is_modest_and_leaves_few_lengths():
    lengths = np.arange(1, 100_000)
    padded = np.array([padded_length(int(length)) for length in lengths])
    assert (lengths <= padded).all()
    assert (padded <= np.maximum(1.5 * lengths, lengths + 15)).all()
    assert (padded <= 1.125 * lengths)[128:16_384].all()
    assert len(set(padded)) < 80

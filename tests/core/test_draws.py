"""`Smoother.sample` against the oracle's joint distribution of the whole path."""

import jax
import numpy as np
import pytest
from harness import arguments, assert_close, assert_drawn_from, every_smoother, over
from oracles.dense import Dense
from problems import covariance, random_problem, random_windows, time_varying

import srtm

DRAWS = 20_000
RANK_ONE = covariance(np.random.default_rng(0), 2, rank=1)


def sample(strategy, problem, seed=0):
    key = jax.random.key(seed)
    return strategy.sample(key, *arguments(problem), steps=problem.steps, draws=DRAWS)


def assert_posterior_draws(strategy, problem):
    draws = sample(strategy, problem)
    assert draws.shape == (DRAWS, problem.T, problem.nx)
    assert_drawn_from(draws, *Dense(problem).states(range(problem.T)))
    return np.asarray(draws)


@every_smoother
@over(
    "changes",
    {
        "ordinary": {},
        "singular-Q": {"Q": RANK_ONE},
        "singular-P0": {"P0": RANK_ONE},
        "singular-R": {"R": RANK_ONE},
        "diffuse": {"diffuse": True},
    },
)
def test_draws_have_the_joint_distribution(strategy, changes):
    assert_posterior_draws(strategy, random_problem(0).with_model(**changes))


def test_draws_under_a_wide_prior():
    problem = random_problem(0)
    draws = sample(srtm.SequentialIMS(), problem.with_model(P0=1e16 * np.eye(2)))
    assert_drawn_from(draws, *Dense(problem.with_model(diffuse=True)).states(range(21)))


def test_draws_of_a_continuous_model():
    assert_posterior_draws(srtm.SequentialIMS(), random_problem(0).with_model(dt=0.1))


@every_smoother
def test_draws_meet_exact_overlapping_totals(strategy):
    rng = np.random.default_rng(0)
    totals = {"start": [0, 2, 9], "stop": [5, 7, 16], "values": rng.normal(size=3)}
    totals |= {"channels": [0], "aggregation": "sum", "variance": 0}
    sources = [totals, random_windows(rng, 3, 18, fractional=True)]
    problem = time_varying(random_problem(0).with_data(sources, steps=21), 0, "AQ")

    read = assert_posterior_draws(strategy, problem) @ problem.model["C"][0]
    for row, total in enumerate(totals["values"]):
        window = read[:, totals["start"][row] : totals["stop"][row]]
        assert_close(window.sum(axis=1), np.full(DRAWS, total), 1e-10)


def test_the_key_decides_the_draws():
    first, again, other = (
        sample(srtm.SequentialIMS(), random_problem(0), seed) for seed in (0, 0, 1)
    )
    np.testing.assert_array_equal(first, again)
    assert (first != other).all()


@pytest.mark.parametrize("draws", [0, -1, 2.5])
def test_draws_must_be_a_positive_integer(draws):
    with pytest.raises((TypeError, ValueError), match="draws"):
        srtm.SequentialIMS().sample(jax.random.key(0), *arguments(random_problem(0)), draws=draws)

"""`Smoother.sample` against the oracle's joint distribution of the whole path."""

import jax
import numpy as np
import pytest
from harness import ALL_FORMS, LOOP, arguments, assert_close, assert_drawn_from, on_routes, over
from oracles.dense import Dense
from problems import covariance, random_problem, random_windows, time_varying
from routing import NUMPY, call

import srtm

BOTH_FORMS = {name: strategy for name, strategy in ALL_FORMS.items() if "IMS" in name}
DRAWS = 20_000
RANK_ONE = covariance(np.random.default_rng(0), 2, rank=1)


def sample(route, strategy, problem, draws, seed=0):
    data = jax.random.key(seed), *arguments(problem)
    paths = call(route, strategy, "sample", *data, steps=problem.steps, draws=draws)
    assert isinstance(paths, jax.Array)
    assert paths.shape == (draws, problem.T, problem.nx)
    return np.asarray(paths)


def assert_posterior_draws(route, strategy, problem, limit=None):
    """NumPy's draws have the oracle's moments, and from one key every route gives NumPy's."""
    if route == NUMPY:
        draws = sample(route, strategy, problem, DRAWS)
        assert_drawn_from(draws, *Dense(limit or problem).states(range(problem.T)))
    else:
        draws = sample(route, strategy, problem, 3)
        assert_close(draws, sample(NUMPY, strategy, problem, 3), 1e-9)
    return draws


@on_routes(BOTH_FORMS, compiled="SequentialIMS", jit="ParallelIMS")
@over(
    "changes",
    {
        "ordinary": {},
        "singular-Q": {"Q": RANK_ONE},
        "singular-P0": {"P0": RANK_ONE},
        "singular-R": {"R": RANK_ONE},
    },
)
def test_draws_have_the_joint_distribution(route, strategy, changes):
    assert_posterior_draws(route, strategy, random_problem(0).with_model(**changes))


@on_routes(BOTH_FORMS, compiled="ParallelIMS", jit="SequentialIMS")
def test_draws_after_a_diffuse_start(route, strategy):
    assert_posterior_draws(route, strategy, random_problem(0).with_model(diffuse=True))


@on_routes(LOOP, jit=LOOP)
def test_draws_under_a_wide_prior(route, strategy):
    wide = random_problem(0).with_model(P0=1e16 * np.eye(2))
    assert_posterior_draws(route, strategy, wide, wide.with_model(diffuse=True))


@on_routes(LOOP, compiled=LOOP)
def test_draws_of_a_continuous_model(route, strategy):
    assert_posterior_draws(route, strategy, random_problem(0).with_model(dt=0.1))


@on_routes(BOTH_FORMS, compiled="ParallelIMS", jit="SequentialIMS")
def test_draws_meet_exact_overlapping_totals(route, strategy):
    rng = np.random.default_rng(0)
    totals = {"start": [0, 2, 9], "stop": [5, 7, 16], "values": rng.normal(size=3)}
    totals |= {"channels": [0], "aggregation": "sum", "variance": 0}
    sources = [totals, random_windows(rng, 3, 18, fractional=True)]
    problem = time_varying(random_problem(0).with_data(sources, steps=21), 0, "AQ")

    read = assert_posterior_draws(route, strategy, problem) @ problem.model["C"][0]
    for row, total in enumerate(totals["values"]):
        window = read[:, totals["start"][row] : totals["stop"][row]]
        assert_close(window.sum(axis=1), np.full(len(read), total), 1e-10)


@on_routes(BOTH_FORMS, compiled="SequentialIMS", jit="ParallelIMS")
def test_the_key_decides_the_draws(route, strategy):
    first, again, other = (
        sample(route, strategy, random_problem(0), 3, seed) for seed in (0, 0, 1)
    )
    np.testing.assert_array_equal(first, again)
    assert (first != other).all()


@pytest.mark.parametrize("draws", [0, -1, 2.5])
def test_draws_must_be_a_positive_integer(draws):
    with pytest.raises((TypeError, ValueError), match="draws"):
        srtm.SequentialIMS().sample(jax.random.key(0), *arguments(random_problem(0)), draws=draws)

"""Laws that hold for every model, on examples that Hypothesis picks reproducibly."""

import jax
import jax.numpy as jnp
import numpy as np
from harness import (
    assert_close,
    assert_matches_oracle,
    every_smoother,
    every_strategy,
    run,
    scaled_error,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles.dense import Moments
from problems import covariance, random_problem, rescaled

import srtm
from srtm._kalman.forms import filtering, smoothing

quickly = settings(max_examples=25, deadline=None, derandomize=True, database=None)
seeds = st.integers(0, 2**32 - 1)
units = st.lists(st.sampled_from([1e-8, 1e-3, 1.0, 1e3, 1e8]), min_size=2, max_size=2)


@st.composite
def problems(draw):
    """Any ranks of `Q` and `P0`, any pattern of gaps, and `A` from zero to unstable."""
    seed = draw(seeds)
    problem, rng = random_problem(seed), np.random.default_rng(seed)
    y = rng.normal(size=problem.y.shape)
    y.flat[list(draw(st.sets(st.integers(0, y.size - 1))))] = np.nan
    return problem.with_data(y).with_model(
        A=problem.model["A"] * draw(st.sampled_from([1.0, 0.0, 0.5, 1.2])),
        Q=covariance(rng, 2, rank=draw(st.sampled_from([2, 1, 0]))),
        P0=covariance(rng, 2, rank=draw(st.sampled_from([2, 1, 0]))),
    )


@every_strategy
@quickly
@given(problem=problems())
def test_agreement_with_the_oracle(strategy, problem):
    assert_matches_oracle(strategy, problem, joint=True)


@every_strategy
@quickly
@given(problem=problems())
def test_covariances_are_symmetric_and_semidefinite(strategy, problem):
    result = run(strategy, problem, joint=True)
    for field in (result.fast, result.slow, result.joint):
        cov = np.asarray(field.cov)
        np.testing.assert_array_equal(cov, cov.swapaxes(1, 2))
        assert (field.var >= 0).all()
        assert np.linalg.eigvalsh(cov).min() >= -1e-12 * cov.max()


@every_smoother
@quickly
@given(problem=problems())
def test_more_data_never_adds_variance(strategy, problem):
    filtered = run(srtm.SequentialIMKF(), problem)
    slack = 1e-12 * filtered.realtime.var.max()
    assert (filtered.fast.var <= filtered.realtime.var + slack).all()
    assert (run(strategy, problem).fast.var <= filtered.fast.var + slack).all()


@every_strategy
@quickly
@given(problem=problems(), states=units, channels=units)
def test_units_change_nothing(strategy, problem, states, channels):
    assert_free_of_units(strategy, problem, states, channels)


@every_strategy
@quickly
@given(seed=seeds, states=units, channels=units)
def test_units_change_nothing_after_a_diffuse_start(strategy, seed, states, channels):
    problem = random_problem(seed).with_model(diffuse=True)
    assert_free_of_units(strategy, problem, states, channels)


def assert_free_of_units(strategy, problem, states, channels):
    want = run(strategy, problem, joint=True)
    found = run(strategy, rescaled(problem, states, channels), joint=True)
    mean, cov = np.asarray(found.fast.mean), np.asarray(found.fast.cov)
    restored = Moments(mean / states, cov / np.outer(states, states))
    assert scaled_error(restored, want.fast) < 1e-9

    jacobian = np.sum(~np.isnan(problem.y) * np.log(channels))
    jacobian -= problem.diffuse @ np.log(states)
    assert_close(found.log_likelihood + jacobian, want.log_likelihood, 1e-9)


def assert_associative(combine, a, b, c):
    left, right = combine(combine(a, b), c), combine(a, combine(b, c))
    jax.tree.map(lambda x, y: assert_close(x, y, 1e-9), left, right)


@quickly
@given(seed=seeds, rank=st.integers(0, 3))
def test_the_filters_operator_is_associative(seed, rank):
    rng = np.random.default_rng(seed)

    def element():
        F, (d, eta) = rng.normal(size=(3, 3)), rng.normal(size=(2, 3, 1))
        D, J = covariance(rng, 3, 2, rank=rank)
        return filtering.FilterElement(*map(jnp.asarray, (F, d, D, eta, J)))

    assert_associative(
        jax.jit(lambda i, j: filtering.combine(i, j, np.ones(len(i.F)))),
        element(),
        element(),
        element(),
    )


@quickly
@given(seed=seeds, rank=st.integers(0, 3))
def test_the_smoothers_operator_is_associative(seed, rank):
    rng = np.random.default_rng(seed)

    def element():
        E, g = rng.normal(size=(3, 3)), rng.normal(size=(3, 1))
        return srtm.SmootherElement(*map(jnp.asarray, (E, g, covariance(rng, 3, rank=rank))))

    assert_associative(jax.jit(smoothing.combine), element(), element(), element())

"""Reverse-mode gradients against finite differences of the dense oracle."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from finite_differences import assert_gradient, assert_job_gradient
from harness import (
    ALL_FORMS,
    arguments,
    assert_close,
    every_filter,
    every_strategy,
    expected_of,
    on_routes,
    over,
    run,
)
from oracles.dense import Dense
from problems import random_problem, random_windows, time_varying

import srtm

BOTH_FORMS = {name: strategy for name, strategy in ALL_FORMS.items() if "IMKF" in name}
ORDINARY = random_problem(0, l=2, N=3)
RANK_ONE = np.array([[1.0, 0.0], [-2.0, 0.0]])


def parameters(**changes):
    """Covariances enter by their roots, so that a step either way keeps them valid."""
    values = {name: ORDINARY.model[name] for name in ("A", "B", "C", "m0")}
    values |= {name: np.linalg.cholesky(ORDINARY.model[name]) for name in ("Q", "R", "P0")}
    return values | {"u": ORDINARY.u, "shift": np.zeros((3, 2))} | changes


HARD = {
    "ordinary": parameters(),
    "zero-Q": parameters(Q=np.zeros((2, 2))),
    "zero-R": parameters(R=np.zeros((2, 2))),
    "zero-P0": parameters(P0=np.zeros((2, 2))),
    "rank-one": parameters(Q=RANK_ONE, P0=RANK_ONE),
    "singular-A": parameters(A=RANK_ONE),
    "unstable-A": parameters(A=np.array([[1.2, 1.0], [0.0, 1.0]])),
}


def problem_at(p, **structure):
    model = {name: p[name] for name in ("A", "B", "C", "m0")}
    model |= {name: p[name] @ p[name].T for name in ("Q", "R", "P0")}
    problem = ORDINARY.with_model(**model | structure)
    return problem.with_data(ORDINARY.y + p["shift"], u=p["u"])


def total(fields):
    """One number that depends on every finite output, each with its own weight."""
    arrays = []
    for _, field in sorted(fields.items()):
        arrays += [field.mean, field.cov] if hasattr(field, "cov") else [field]
    xp = jnp if isinstance(arrays[0], jax.Array) else np
    flat = xp.concatenate([xp.ravel(array) for array in arrays])
    return xp.where(xp.isfinite(flat), flat, 0) @ np.cos(np.arange(flat.size))


@functools.cache
def gradient_of_every_output(strategy):
    names = expected_of(strategy, ORDINARY).keys()

    def function(p):
        result = run(strategy, problem_at(p), joint=True)
        return total({name: getattr(result, name) for name in names})

    return jax.jit(jax.grad(function))


@every_strategy
@over("at", HARD)
@pytest.mark.thorough
def test_gradient_of_every_output(strategy, at):
    gradient = gradient_of_every_output(strategy)(at)
    assert_gradient(gradient, lambda p: total(expected_of(strategy, problem_at(p))), at)


@every_filter
def test_gradient_of_a_diffuse_likelihood(strategy):
    def build(p):
        return problem_at(p, diffuse=True)

    gradient = jax.jit(jax.grad(lambda p: strategy.log_likelihood(*arguments(build(p)))))
    for name in ("ordinary", "zero-Q", "zero-R", "unstable-A"):
        at = HARD[name]
        assert_gradient(gradient(at), lambda p: Dense(build(p)).log_likelihood, at)


@over(
    "structure",
    {"diffuse": {"diffuse": [True, False]}, "stationary": {"m0": "stationary", "P0": "stationary"}},
)
def test_gradient_of_smoothed_states(structure):
    def found(p):
        return total({"fast": run(srtm.SequentialIMS(), problem_at(p, **structure)).fast})

    def want(p):
        return total({"fast": Dense(problem_at(p, **structure)).smoothed()["fast"]})

    assert_gradient(jax.jit(jax.grad(found))(parameters()), want, parameters())


def test_second_derivatives_of_the_likelihood():
    def scaled(gain):
        return ORDINARY.with_model(A=gain * ORDINARY.model["A"])

    def log_likelihood(gain):
        return srtm.SequentialIMKF().log_likelihood(*arguments(scaled(gain)))

    down, here, up = (Dense(scaled(1 + h)).log_likelihood for h in (-1e-4, 0, 1e-4))
    assert_close(jax.jit(jax.hessian(log_likelihood))(1.0), (up - 2 * here + down) / 1e-8, 1e-5)


def test_gradient_under_a_wide_prior():
    def log_likelihood(p):
        problem = problem_at(p, P0=1e16 * np.eye(2))
        return srtm.SequentialIMKF().log_likelihood(*arguments(problem))

    def limit(p):
        return Dense(problem_at(p, diffuse=True)).log_likelihood

    assert_gradient(jax.jit(jax.grad(log_likelihood))(parameters()), limit, parameters())


def samples_and_their_numbers():
    rng = np.random.default_rng(0)
    windows = random_windows(rng, 3, 6, fractional=True)
    at = {"values": windows["values"], "variance": np.ones(3), "flow": rng.uniform(1, 2, 6)}
    at["weights"] = rng.normal(size=3)

    def build(p):
        weighted = {"values": [[1.0, 2.0]], "start": [1], "stop": [4]}
        composites = windows | {name: p[name] for name in ("values", "variance", "flow")}
        sources = [composites, weighted | {"weights": [p["weights"]]}]
        return ORDINARY.with_data(sources, steps=6)

    return build, at


def test_gradient_in_the_numbers_of_samples():
    build, at = samples_and_their_numbers()

    def log_likelihood(p):
        return srtm.SequentialIMKF().log_likelihood(*arguments(build(p)), steps=6)

    gradient = jax.jit(jax.grad(log_likelihood))(at)
    assert_gradient(gradient, lambda p: Dense(build(p)).log_likelihood, at)


@on_routes(BOTH_FORMS, padded=(), compiled="SequentialIMKF")
@over("at", HARD)
def test_gradient_of_a_concrete_job(route, strategy, at):
    assert_job_gradient(route, strategy, problem_at, at)


@on_routes(BOTH_FORMS, compiled="SequentialIMKF")
def test_gradient_of_a_concrete_job_with_a_stationary_start(route, strategy):
    build = functools.partial(problem_at, m0="stationary", P0="stationary")
    assert_job_gradient(route, strategy, build, parameters())


@on_routes(BOTH_FORMS, padded=(), compiled="ParallelIMKF")
@pytest.mark.parametrize("name", ["ordinary", "zero-Q", "zero-R", "unstable-A"])
def test_gradient_of_a_concrete_job_with_a_diffuse_start(route, strategy, name):
    assert_job_gradient(route, strategy, functools.partial(problem_at, diffuse=True), HARD[name])


@on_routes(BOTH_FORMS, compiled="SequentialIMKF")
def test_gradient_of_a_concrete_job_with_a_wide_prior(route, strategy):
    wide = functools.partial(problem_at, P0=1e16 * np.eye(2))
    limit = functools.partial(problem_at, diffuse=True)
    assert_job_gradient(route, strategy, wide, parameters(), limit)


@on_routes(BOTH_FORMS, compiled="ParallelIMKF")
def test_gradient_of_a_concrete_job_in_the_numbers_of_samples(route, strategy):
    assert_job_gradient(route, strategy, *samples_and_their_numbers())


@on_routes(BOTH_FORMS)
def test_gradient_of_a_concrete_job_that_varies_in_time(route, strategy):
    varying = time_varying(ORDINARY, 0).model
    at = {name: varying[name] for name in "ABC"}
    at |= {name: np.linalg.cholesky(varying[name]) for name in "QR"}

    def build(p):
        return ORDINARY.with_model(**p | {name: p[name] @ p[name].mT for name in "QR"})

    assert_job_gradient(route, strategy, build, at)


@on_routes(BOTH_FORMS, padded=())
def test_gradient_where_a_mixture_of_diffuse_states_is_never_seen(route, strategy):
    def build(p):
        model = {"A": p["gain"] * np.eye(2), "C": p["C"], "R": 1.0, "diffuse": True}
        return ORDINARY.with_model(**model).with_data(ORDINARY.y[:, :1])

    at = {"gain": 0.95, "C": np.array([[1, 0.7]])}
    assert_job_gradient(route, strategy, build, at)


@over("form", {"fallback": "stable", "square-root": "square-root"})
def test_gradient_of_a_likelihood_that_needs_factors(form):
    """Twin sensors that agree say what one does, and their difference ignores `A`."""
    one = ORDINARY.with_model(C=[[1, 0.5]], R=5e-15).with_data(np.array([1.0, -2, 0.5]))
    twins = one.with_model(C=[[1, 0.5]] * 2, R=1e-14 * np.eye(2)).with_data(np.c_[one.y, one.y])
    smoother, at = srtm.SequentialIMS(form=form), {"A": ORDINARY.model["A"]}
    gradient = jax.grad(lambda p: run(smoother, twins.with_model(**p)).log_likelihood)
    assert_gradient(jax.jit(gradient)(at), lambda p: Dense(one.with_model(**p)).log_likelihood, at)

"""Gradients against finite differences of the dense oracle."""

import jax
import numpy as np
from harness import arguments, assert_close
from oracles.dense import Dense
from routing import NUMPY, taking

from srtm._data.call import checked_call
from srtm._kalman.outputs import Outputs
from srtm._models.base import inspection_of
from srtm._runtime.padding import padded
from srtm._runtime.run import run

STEP = 1e-5


def either_side(at):
    """For each parameter: its name, a random direction, and the points a step each way."""
    rng = np.random.default_rng(0)
    for name, value in at.items():
        direction = rng.normal(size=np.shape(value))
        yield name, direction, [at | {name: value + h * direction} for h in (STEP, -STEP)]


def assert_gradient(gradient, function, at):
    """Compare with a central difference along a random direction in each parameter."""
    for name, direction, (up, down) in either_side(at):
        slope = np.sum(np.asarray(gradient[name]) * direction)
        assert_close(slope, (function(up) - function(down)) / (2 * STEP), 1e-6, name)


def assert_job_gradient(route, strategy, build, at, build_for_oracle=None):
    """Likewise for the likelihood's gradient in a concrete job's numbers, which `fit` uses.

    `jax.grad` always traces, so it reaches neither NumPy nor a padded program.
    """

    def numbers(p):
        job = _job_of(build(p))
        job = job if route == NUMPY else padded(job)
        return jax.tree.leaves((job.system, job.readings._replace(observed=None)))

    def log_likelihood(p):
        return Dense((build_for_oracle or build)(p)).log_likelihood

    with taking(route):
        found = run(_job_of(build(at)), strategy, Outputs.of("gradient"))
    for name, _, (up, down) in either_side(at):
        terms = zip(
            jax.tree.leaves(found.outputs["gradient"]), numbers(up), numbers(down), strict=True
        )
        change = sum(np.sum(np.asarray(slope) * np.nan_to_num(a - b)) for slope, a, b in terms)
        want = log_likelihood(up) - log_likelihood(down)
        assert_close(change / (2 * STEP), want / (2 * STEP), 1e-6, name)


def _job_of(problem):
    """The job that `log_likelihood` would run."""
    model, y, u = arguments(problem)
    return checked_call(inspection_of(model), y, u, problem.steps).job

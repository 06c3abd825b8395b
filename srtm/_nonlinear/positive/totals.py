"""Making a positive model's draws meet its totals.

The linear job's paths meet them only to first order. Whatever a path's true aggregate exceeds its
linear one by is taken off the measured value, and the same job is solved again.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from srtm._backend.arrays import AnyArray, Scalar, namespace, stop_gradient, to_host
from srtm._backend.fixed_points import fixed_point, while_loop
from srtm._backend.linalg import dot, epsilon
from srtm._kalman.estimate import Strategy
from srtm._kalman.job import Job
from srtm._kalman.outputs import Outputs
from srtm._nonlinear.positive.logarithms import LogLinearisation, log_totals
from srtm._nonlinear.problem import Problem
from srtm._runtime.run import run_one_pass

_MOST_PASSES, _PASSES_FOR_A_DERIVATIVE = 300, 30


class Task(NamedTuple):
    """A `job` with a column of data for each draw."""

    problem: Problem
    linear: LogLinearisation
    job: Job
    strategy: Strategy


class Balance(NamedTuple):
    """The paths, and for each value and column what is taken off its logarithm, its last miss,
    and its step.
    """

    paths: Float[AnyArray, "T n c"]
    gap: Float[AnyArray, "values c"]
    miss: Float[AnyArray, "values c"]
    step: Float[AnyArray, "values c"]
    passes: Scalar

    @property
    def holds(self) -> Scalar:
        return abs(self.miss).max(initial=0) <= epsilon(self.miss) ** 0.7


def match_totals(task: Task) -> Balance:
    """The paths of the job's columns, once their true aggregates are what the job measures."""
    return fixed_point(_solve, _pass, task, _PASSES_FOR_A_DERIVATIVE)


def _solve(task: Task) -> Balance:
    problem, y = task.problem, task.job.readings.y
    zeros = np.zeros((len(problem.values.y), y.shape[-1]), y.dtype)
    paths = np.zeros((problem.steps, problem.job.system.n, y.shape[-1]), y.dtype)
    start = Balance(paths, zeros, zeros, zeros + 1, np.int32(0))

    def goes_on(found: Balance) -> Scalar:
        is_finite = namespace(found.gap).isfinite(found.gap).all()
        return (found.passes == 0) | (~found.holds & is_finite & (found.passes < _MOST_PASSES))

    return while_loop(goes_on, lambda found: _pass(task, found), start, task)


def _pass(task: Task, last: Balance) -> Balance:
    (problem, linear, job, _), entries = task, task.problem.entries
    y = job.readings.y - problem.layout.to_grid(linear.scale[:, None] * last.gap)
    job = job._replace(readings=job.readings._replace(y=y))
    found = run_one_pass(job, task.strategy, Outputs.of("means"), last.passes)
    paths = to_host(found.outputs["means"])[: problem.steps]

    logs, is_geometric = entries.at(dot(problem.C, paths)), problem.jensen.is_geometric
    xp = namespace(logs, problem.values.observed, is_geometric, *linear)
    first_order = linear.intercept[:, None] + entries.sums(linear.shares[:, None] * logs)
    miss = log_totals(entries, logs, is_geometric)[0] - first_order - last.gap
    miss = xp.where((problem.values.observed & ~is_geometric)[:, None], miss, 0)
    swings = (miss * last.miss < 0) & (abs(miss) > abs(last.miss) / 2)
    step = stop_gradient(xp.where(swings, last.step / 2, xp.minimum(1.2 * last.step, 1)))
    return Balance(paths, last.gap + step * miss, miss, step, last.passes + 1)

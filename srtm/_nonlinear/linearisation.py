"""A problem, and the linear Gaussian job that matches it near a path."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from srtm._backend.arrays import AnyArray, largest_by, namespace, pick, stop_gradient, sums_by
from srtm._backend.linalg import dot, eye
from srtm._kalman.diffuse.prior import prior_of
from srtm._kalman.job import Job
from srtm._models.functions import Functions, along, require_finite, values_along
from srtm._models.scales import Sensor
from srtm._nonlinear.values import Entries, Layout, Values, Vector

Path = Float[AnyArray, "T n"]
ByChannel = Float[AnyArray, "T ny"]


class Problem(NamedTuple):
    """A job whose model is not linear, or whose noise is not normal.

    Attributes:
        job: With the model's own matrices, which are zeros where it has `functions`.
        entries: `None` if the model is linear. With no functions either, it is `Positive`.
        u: The inputs of each step.
    """

    job: Job
    layout: Layout
    values: Values
    sensors: list[Sensor]
    steps: int
    entries: Entries | None = None
    functions: Functions | None = None
    u: Float[AnyArray, "T nu"] | None = None

    @property
    def is_positive(self) -> bool:
        return self.entries is not None and self.functions is None

    def totals(self, readings: Float[AnyArray, "T ny ..."]) -> AnyArray:
        assert self.entries is not None
        return self.entries.totals(readings, len(self.values.y))


class Linearisation(NamedTuple):
    """`x = A x + b` and the channels `C x + d`, near some states.

    Attributes:
        readings: The channels there.
        totals: Each value's aggregate of them.
    """

    A: Float[AnyArray, "*time n n"]
    b: Path
    C: Float[AnyArray, "T ny n"]
    d: ByChannel
    readings: ByChannel
    totals: Vector


def apply(matrix: Float[AnyArray, "*time m n"], rows: Float[AnyArray, "T n"]) -> AnyArray:
    """One matrix, or one for each row, times each row."""
    return dot(rows, matrix.T) if matrix.ndim == 2 else (matrix * rows[:, None]).sum(-1)


def next_states(problem: Problem, states: Path) -> Path:
    """`f` at each step."""
    if problem.functions is not None:
        return values_along(problem.functions.f, states, problem.u)
    return apply(problem.job.system.A, states) + drive_of(problem)


def readings_at(problem: Problem, states: Path) -> ByChannel:
    """`h` at each step."""
    if problem.functions is not None:
        return values_along(problem.functions.h, states)
    return namespace(states, problem.job.system.C).exp(apply(problem.job.system.C, states))


def drive_of(problem: Problem) -> Path:
    """What a linear model's inputs add at each step."""
    system = problem.job.system
    if system.B is None or problem.u is None:
        return np.zeros((problem.steps, system.n), system.A.dtype)
    return apply(system.B, problem.u)


def linearise_at(problem: Problem, before: Path, at: Path) -> Linearisation:
    """With `f` taken at the states `before` each step, and `h` at the step's own."""
    if problem.functions is None:
        return linearise_at_logs(problem, apply(problem.job.system.C, at))
    after, A = along(problem.functions.f, before, problem.u)
    readings, C = along(problem.functions.h, at)
    for name, value, jacobian, states in [("f", after, A, before), ("h", readings, C, at)]:
        require_finite(name, value, states)
        require_finite(f"The Jacobian of {name}", jacobian, states)
    b, d = after - apply(A, before), readings - apply(C, at)
    return Linearisation(A, b, C, d, readings, problem.totals(readings))


def linearise_at_logs(problem: Problem, logs: ByChannel) -> Linearisation:
    """That of a positive model, where `C x` has these values."""
    system, readings = problem.job.system, namespace(logs).exp(logs)
    C = readings[..., None] * (system.C if system.C.ndim == 3 else system.C[None])
    d = readings * (1 - logs)
    return Linearisation(system.A, drive_of(problem), C, d, readings, problem.totals(readings))


def logs_of_data(problem: Problem, stop: Vector) -> ByChannel:
    """For a positive model: at each step, the level of the first window over it to `stop`."""
    values, entries, ny = problem.values, problem.entries, problem.job.system.C.shape[-2]
    assert entries is not None
    xp, count = namespace(values.y, values.noise, entries.weight), problem.steps * ny
    size = xp.maximum(values.y, xp.sqrt(values.noise) / 2)
    if values.side is not None:
        size = xp.where(values.side > 0, size / 2, size)
    if values.counts is not None:
        size = xp.where(values.counts > 0, values.y + 0.5, size)
    width = problem.totals(np.ones((problem.steps, ny), size.dtype))
    level = xp.log(size / xp.where(width > 0, width, 1))

    urgency = pick(xp.where(values.observed & (width > 0), -stop, -np.inf), entries.value)
    is_first = urgency == pick(largest_by(entries.reading, urgency, count), entries.reading)
    share = (is_first & (urgency > -np.inf)).astype(size.dtype)
    terms = xp.where(share > 0, pick(level, entries.value), 0)
    total, shares = (sums_by(entries.reading, a, count).reshape(-1, ny) for a in (terms, share))
    usual = total.sum(0, keepdims=True) / xp.maximum(shares.sum(0, keepdims=True), 1)
    return xp.where(shares > 0, total / xp.maximum(shares, 1), usual)


def job_at(
    problem: Problem,
    layout: Layout,
    linear: Linearisation | None,
    y: Vector,
    variance: Vector | None,
    observed: AnyArray | None = None,
) -> Job:
    """The linear job in which the aggregates are measured as `y`.

    A `layout` may have more values than the problem. Those come last, with their offsets off.
    """
    job, readings = problem.job, layout.readings
    if linear is not None:
        offsets = problem.totals(linear.d)
        y = y - namespace(offsets).concatenate([offsets, np.zeros(len(y) - len(offsets), y.dtype)])
        B = eye(job.system.n, y.dtype)
        system = dataclasses.replace(job.system, A=linear.A, B=B, C=linear.C)
        job = job._replace(system=system, prior=prior_of(system, problem.sensors))
        readings = readings._replace(u=linear.b)
    readings = readings._replace(
        y=layout.to_grid(y),
        observed=readings.observed if observed is None else layout.to_grid(observed),
        variance=readings.variance if variance is None else layout.to_grid(variance, -1),
    )
    return job._replace(plan=layout.plan, readings=readings)


def curvature_of(problem: Problem, linear: Linearisation, gradient: Vector) -> ByChannel:
    """The precision on each `C x` of a positive model that Gauss-Newton lacks, where positive.

    `gradient` are those of the log-likelihood in the values.
    """
    assert problem.entries is not None
    value, reading, weight = problem.entries
    weighted = sums_by(reading, pick(gradient, value) * weight, linear.readings.size)
    precision = weighted.reshape(linear.readings.shape) * linear.readings
    return stop_gradient(namespace(precision).maximum(precision, 0))

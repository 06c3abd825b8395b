"""The linear Gaussian job that matches a problem near a path."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from srtm._backend.arrays import AnyArray, pad
from srtm._backend.linalg import eye
from srtm._kalman.diffuse.prior import prior_of
from srtm._kalman.job import Job
from srtm._models.functions import (
    along,
    require_finite,
    require_integrated,
    steps_from,
    values_along,
)
from srtm._nonlinear.positive.logarithms import (
    LogLinearisation,
    aggregates_at_logs,
    linearise_at_logs,
)
from srtm._nonlinear.problem import ByChannel, Path, Problem, apply
from srtm._nonlinear.sites import Sites, targets_of
from srtm._nonlinear.values import Layout, Vector


class PlantLinearisation(NamedTuple):
    """`x = A x + b` and the channels `C x + d`. The `offsets` are each value's aggregate of `d`.

    Attributes:
        Q: Each step's noise, for a plant in continuous time.
    """

    A: Float[AnyArray, "T n n"]
    b: Path
    C: Float[AnyArray, "T ny n"]
    d: ByChannel
    offsets: Vector
    Q: Float[AnyArray, "T n n"] | None


Linearisation = PlantLinearisation | LogLinearisation


def next_states(problem: Problem, states: Path) -> Path:
    """Where a step with no noise leads from each."""
    functions, system = problem.functions, problem.job.system
    if functions is None:
        return apply(system.A, states) + drive_of(problem)
    if functions.is_continuous:  # The Jacobian and the noise have their say in the substeps.
        return steps_from(functions, states, problem.u, system.Q).after
    return values_along(functions.f, states, problem.u)


def aggregates_at(problem: Problem, states: Path) -> Vector:
    """What each value of a nonlinear model would be measured as, with no noise."""
    if problem.functions is not None:
        return problem.entries.totals(values_along(problem.functions.h, states))
    return aggregates_at_logs(problem, problem.entries.at(apply(problem.job.system.C, states)))


def drive_of(problem: Problem) -> Path:
    """What a linear model's inputs add at each step."""
    system = problem.job.system
    if system.B is None or problem.u is None:
        return np.zeros((problem.steps, system.n), system.A.dtype)
    return apply(system.B, problem.u)


def linearise_at(problem: Problem, before: Path, at: Path) -> Linearisation:
    """With `f` taken at the states `before` each step, and `h` at the step's own."""
    if problem.functions is None:
        return linearise_at_logs(problem, problem.entries.at(apply(problem.job.system.C, at)))
    after, A, Q, _ = steps = steps_from(problem.functions, before, problem.u, problem.job.system.Q)
    require_integrated(steps, before)
    readings, C = along(problem.functions.h, at)
    for name, value, jacobian, states in [("f", after, A, before), ("h", readings, C, at)]:
        require_finite(name, value, states)
        require_finite(f"The Jacobian of {name}", jacobian, states)
    b, d = after - apply(A, before), readings - apply(C, at)
    return PlantLinearisation(A, b, C, d, problem.entries.totals(d), Q)


def linear_job(problem: Problem, linear: Linearisation | None, sites: Sites | None) -> Job:
    """The job that stands for the problem."""
    y, variance = targets_of(problem.values, sites)
    has_own = sites is not None or problem.is_positive
    return job_at(problem, problem.layout, linear, y, variance if has_own else None)


def job_at(
    problem: Problem,
    layout: Layout,
    linear: Linearisation | None,
    y: Vector,
    variance: Vector | None,
    observed: AnyArray | None = None,
) -> Job:
    """The linear job in which the aggregates are measured as `y`.

    A positive model's `layout` may have further values, of `C x` at one step each, which come last.
    """
    job = problem.job
    if linear is not None:
        further = 0, len(y) - len(linear.offsets)
        y = y - pad(linear.offsets, further)
        if isinstance(linear, LogLinearisation):
            layout = layout.with_weights(pad(linear.weights(problem.entries), further, fill=1))
    readings = layout.readings._replace(u=job.readings.u)
    if isinstance(linear, PlantLinearisation):
        B, Q = eye(job.system.n, y.dtype), job.system.Q if linear.Q is None else linear.Q
        system = dataclasses.replace(job.system, A=linear.A, B=B, C=linear.C, Q=Q)
        job = job._replace(system=system, prior=prior_of(system, problem.sensors))
        readings = readings._replace(u=linear.b)
    readings = readings._replace(
        y=layout.to_grid(y),
        observed=readings.observed if observed is None else layout.to_grid(observed),
        variance=readings.variance if variance is None else layout.to_grid(variance, -1),
    )
    return job._replace(plan=layout.plan, readings=readings)


def with_offsets(linear: Linearisation | None, aggregates: Vector) -> Vector:
    """From the linear job's aggregates to what the values measure."""
    return aggregates if linear is None else aggregates + linear.offsets

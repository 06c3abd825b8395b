"""A step of Gauss-Newton: one linear job, and a search along the way to its path."""

import dataclasses
import functools

import numpy as np

from srtm._backend.arrays import namespace
from srtm._backend.compiling import is_concrete
from srtm._backend.linalg import epsilon, eye
from srtm._kalman.estimate import JobResult
from srtm._kalman.job import Job
from srtm._kalman.outputs import Outputs
from srtm._models.functions import require_integrated, steps_from
from srtm._nonlinear import sites as ep
from srtm._nonlinear.line_search import (
    FullStep,
    Point,
    Stacked,
    extrapolate,
    line_search,
    secant_share,
)
from srtm._nonlinear.linearisation import (
    drive_of,
    job_at,
    linear_job,
)
from srtm._nonlinear.positive import logarithms
from srtm._nonlinear.problem import Path, Problem, apply
from srtm._nonlinear.state import Loop, State, linearisation_of, run_pass, select
from srtm._nonlinear.values import Layout, Targets

_NEAR = 1e-2  # A change in a positive model's logarithms.
_REPEATED, _CRAWL = 0.25, 1 / 8  # Shares of a whole step.


def newton_step(loop: Loop, state: State, is_searching: bool) -> State:
    """The state with a better `point`. Unless it `is_searching`, the step is whole."""
    problem, old = loop.problem, state.point
    linear, targets = linearisation_of(problem, state), ep.targets_of(problem.values, state.sites)
    assert old is not None and linear is not None and state.penalties and state.full_step
    if isinstance(linear, logarithms.LogLinearisation):
        layout = loop.with_hessian
        assert layout is not None
        job = _job_with_hessian(problem, layout, linear, targets, old)
    else:
        layout, job = problem.layout, linear_job(problem, linear, state.sites)
    job = job.with_split_prior()  # The scale of a very wide prior would make any step look small.
    outputs = Outputs.of("means", "initial")
    if not is_searching:
        found = run_pass(loop, state.iterations, job, outputs)
        return state._replace(point=old._replace(path=_path_in(problem, found)))
    found = run_pass(loop, state.iterations, job, outputs.plus("gradient_in_means"))
    new, is_ok = point_in(problem, layout, found), found.ok

    search = functools.partial(
        line_search, problem, job.system.Q, targets, old, new, state.penalties
    )
    xp, step = namespace(new.path, old.path), new.path - old.path
    if problem.is_positive:
        change = abs(apply(problem.job.system.C, step[1:])).max()
        point, penalties, share, gains, misfit = search(1.0)
        # So near, rounding would decide the search, and the curvature makes a whole step safe.
        point, gains = select(change < _NEAR, (new, np.True_), (point, gains))
        point, full_step = extrapolate(problem, old, point, state.full_step[0])
    else:
        beyond_rounding = xp.maximum(abs(step) - 16 * epsilon(step) * abs(old.path), 0)
        scale = job.prior.scale
        scaled = beyond_rounding / xp.sqrt(scale + np.finfo(step.dtype).tiny)[None]
        change, full_step = scaled.max(), xp.copysign(scaled, step)
        point, penalties, share, gains, misfit = search(secant_share(state.full_step, full_step))
        if problem.is_continuous and is_concrete(loop, state, new):
            _require_way_ahead(problem, old.path, step, state.full_step, FullStep(full_step, share))
    state = state._replace(point=point, penalties=penalties, full_step=FullStep(full_step, share))
    change = xp.where(is_ok, change, np.inf)
    return state._replace(misfit=misfit, change=change, goes_on=is_ok & gains)


def _require_way_ahead(
    problem: Problem, path: Path, step: Path, last: FullStep, now: FullStep
) -> None:
    """Raise if pass after pass aims at the same path, and stiffness is what cuts each short.

    The optimum then lies beyond the integrator's reach. A wild step is not repeated.
    """
    is_repeated = abs(now.step - last.step).max() < _REPEATED * abs(now.step).max()
    if is_repeated and max(last.share, now.share) <= _CRAWL:
        assert problem.functions is not None
        refused = (path + 2 * now.share * step)[:-1]
        steps = steps_from(problem.functions, refused, problem.u, problem.job.system.Q)
        if np.any(steps.is_stiff):
            require_integrated(steps, refused)


def _job_with_hessian(
    problem: Problem,
    layout: Layout,
    linear: logarithms.LogLinearisation,
    targets: Targets,
    point: Point,
) -> Job:
    """Add pseudo-observations for the Hessian term that Gauss-Newton leaves out."""
    precision = logarithms.curvature_of(problem, linear, point.multipliers.values)
    xp, counts = namespace(precision, point.path, *targets), precision > epsilon(precision) ** 0.5
    own = apply(problem.job.system.C, point.path[1:]), 1 / xp.where(counts, precision, 1), counts
    given = *targets, problem.values.observed
    joined = (xp.concatenate([a, b.ravel()]) for a, b in zip(given, own, strict=True))
    return with_drive(problem, job_at(problem, layout, linear, *joined))


def with_drive(problem: Problem, job: Job) -> Job:
    """The same job with an input for each state, whose gradients are the steps' multipliers."""
    system = dataclasses.replace(job.system, B=eye(job.system.n, job.system.A.dtype))
    return job._replace(system=system, readings=job.readings._replace(u=drive_of(problem)))


def _path_in(problem: Problem, found: JobResult) -> Path:
    """From the state before step 0."""
    rows = [found.outputs["initial"].mean[None], found.outputs["means"][: problem.steps]]
    return namespace(*rows).concatenate(rows)


def point_in(problem: Problem, layout: Layout, found: JobResult) -> Point:
    """The most probable path of a linear job, with its multipliers."""
    system, readings = found.outputs["gradient_in_means"]
    of_values = layout.from_grid(readings.y)[: len(problem.values.y)]
    multipliers = Stacked(system.m0, readings.u[: problem.steps], of_values)
    return Point(_path_in(problem, found), multipliers)

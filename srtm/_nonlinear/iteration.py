"""The iteration: linearise, smooth with the user's strategy, and repeat.

A nonlinear model takes steps of Gauss-Newton with a line search. Values whose noise is not
normal have their sites renewed after each.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from srtm._backend.arrays import Scalar, namespace, to_host
from srtm._backend.compiling import is_concrete
from srtm._backend.fixed_points import fixed_point, implicit_fixed_point, while_loop
from srtm._backend.linalg import diagonal, epsilon
from srtm._kalman.estimate import JobResult, Strategy
from srtm._kalman.job import Job
from srtm._kalman.outputs import Outputs
from srtm._models.functions import NotFiniteError
from srtm._nonlinear import sites as ep
from srtm._nonlinear.extended import extended_filter
from srtm._nonlinear.line_search import (
    FullStep,
    Point,
    Stacked,
    Targets,
    extrapolate,
    line_search,
    objective,
    secant_share,
)
from srtm._nonlinear.linearisation import (
    Linearisation,
    Path,
    Problem,
    apply,
    curvature_of,
    job_at,
    linearise_at,
    linearise_at_logs,
    logs_of_data,
)
from srtm._nonlinear.values import Layout, Vector
from srtm._runtime.run import run_one_pass
from srtm._utilities.progress import Progress

_PASSES_FOR_A_DERIVATIVE = 6
_NEAR = 1e-2  # A change in a positive model's logarithms.
_RARE = 3.09  # Standard deviations: one chance in a thousand.


class Loop(NamedTuple):
    """A problem, and how to iterate on it.

    Attributes:
        stop: Where each value's window ends.
        single: A layout of single steps, for the extended filter.
        with_hessian: For a positive model, one with a further value for each step and channel.
        start: The user's own first path.
    """

    problem: Problem
    strategy: Strategy
    stop: Vector
    single: Layout | None
    with_hessian: Layout | None
    start: Path | None
    tolerance: float
    max_iterations: int


class State(NamedTuple):
    """Where the loop stands. A linear model has no `point`, and normal noise no `sites`.

    Attributes:
        change: How far the last pass was from a fixed point, in the states' or the values' scale.
        goes_on: False once no step can gain, or the smoother has broken down.
    """

    point: Point | None
    penalties: Stacked | None
    full_step: FullStep | None
    sites: ep.Sites | None
    change: Scalar
    iterations: Scalar
    goes_on: Scalar


def iterated(loop: Loop) -> State:
    """The fixed point, or the last pass towards it."""
    refine = functools.partial(_pass, is_searching=False)
    if loop.problem.functions is None or loop.problem.values.has_sites:
        return fixed_point(_solve, refine, loop, _PASSES_FOR_A_DERIVATIVE)
    return implicit_fixed_point(
        lambda state: state.point and state.point.path, _solve, refine, loop
    )


def resumed(loop: Loop, state: State) -> State:
    """The same for a concrete loop, from where one on a nearby problem ended."""
    state = state._replace(change=np.float64(np.inf), iterations=np.int32(0), goes_on=np.True_)
    while _goes_on(loop, state):
        state = _pass(loop, state)
    return state


def refined(loop: Loop, state: State, passes: int) -> State:
    """The state after some whole steps."""
    for _ in range(passes):
        state = _pass(loop, state, is_searching=False)
    return state


def linearisation_of(problem: Problem, point: Point | None) -> Linearisation | None:
    return point and linearise_at(problem, point.path[:-1], point.path[1:])


def linear_job(problem: Problem, linear: Linearisation | None, sites: ep.Sites | None) -> Job:
    """The job that stands for the problem."""
    targets = ep.targets_of(problem.values, sites)
    y, variance = ep.linear_targets(problem.values, targets, linear and linear.totals)
    return job_at(problem, problem.layout, linear, y, None if sites is None else variance)


def misfit_of(problem: Problem, state: State) -> tuple[Scalar, Scalar]:
    """Twice the objective, and the most that chance makes of it at the true optimum."""
    assert state.point is not None
    targets = ep.targets_of(problem.values, state.sites)
    misfit = 2 * objective(problem, targets, state.point.multipliers)
    return misfit, chi_squared_limit(problem.values.observed.sum())


def chi_squared_limit(count: Scalar) -> Scalar:
    """What a sum of `count` squared standard normals exceeds once in a thousand times."""
    count = count + 1e-9  # There may be no values.
    spread = 2 / (9 * count)  # Wilson and Hilferty's quantile of the chi-squared law.
    return abs(count * (1 - spread + _RARE * spread**0.5) ** 3)


def _solve(loop: Loop) -> State:
    """From the best start; and from the prior mean too, if a plant then ends somewhere poor."""
    problem = loop.problem
    with Progress("Iterating:", show=None if is_concrete(loop) else False) as progress:

        def step(state: State) -> State:
            state = _pass(loop, state)
            if is_concrete(state):
                progress.advance(f"passes, change {float(state.change):.0e}")
            return state

        should_continue = functools.partial(_goes_on, loop)
        first = _start(loop)
        if problem.functions is None or loop.start is not None:
            return while_loop(should_continue, step, first, loop)

        def cost(state: State) -> Scalar:
            misfit, limit = misfit_of(problem, state)
            return namespace(misfit).where(state.change <= loop.tolerance, misfit / limit, math.inf)

        def attempt(tried: tuple[State, State, Scalar]) -> tuple[State, State, Scalar]:
            best, start, count = tried
            try:
                found = while_loop(should_continue, step, start, loop)
            except NotFiniteError:
                if best is start:
                    raise
                found = best  # The plant need not be defined at rest.
            best = _select((count == 0) | (cost(found) < 0.999 * cost(best)), found, best)
            return best, _state_at(problem, _prior_mean_path(problem), first.sites), count + 1

        def is_poor(tried: tuple[State, State, Scalar]) -> Scalar:
            return (tried[2] == 0) | ((tried[2] == 1) & ~(cost(tried[0]) <= 1))

        return while_loop(is_poor, attempt, (first, first, np.int32(0)), loop)[0]


def _goes_on(loop: Loop, state: State) -> Scalar:
    has_room = state.goes_on & (state.iterations < loop.max_iterations)
    return has_room & ~(state.change <= loop.tolerance)


def _start(loop: Loop) -> State:
    problem, values = loop.problem, loop.problem.values
    sites = ep.sites_from(ep.first_guess(values)) if values.has_sites else None
    if problem.entries is None:
        return _state_at(problem, None, sites)
    if loop.start is not None:
        return _state_at(problem, loop.start, sites)
    if problem.functions is None:
        linear = linearise_at_logs(problem, logs_of_data(problem, loop.stop))
        found, _ = _solution(loop, 0, problem.layout, linear_job(problem, linear, sites), linear)
        return _state_at(problem, found.path[1:], sites)._replace(point=found)
    assert loop.single is not None
    sweep = extended_filter(problem, loop.single, None)
    held_up = namespace(sweep.filtered).isfinite(sweep.filtered).all()
    own = sweep.filtered, sweep.site and ep.sites_from(sweep.site)
    return _state_at(problem, *_select(held_up, own, (_prior_mean_path(problem), sites)))


def _prior_mean_path(problem: Problem) -> Path:
    m0 = problem.job.system.m0
    return namespace(m0).broadcast_to(m0, (problem.steps, len(m0)))


def _state_at(problem: Problem, states: Path | None, sites: ep.Sites | None) -> State:
    m0, point, zeros, full_step = problem.job.system.m0, None, None, None
    if states is not None:
        shapes = m0.shape, states.shape, problem.values.y.shape
        zeros = Stacked(*(np.zeros(shape, m0.dtype) for shape in shapes))
        point = Point(namespace(m0, states).concatenate([m0[None], states]), zeros)
        channels = len(states), problem.job.system.C.shape[-2]
        shape = channels if problem.is_positive else point.path.shape
        full_step = FullStep(np.zeros(shape, m0.dtype), np.ones((), m0.dtype))
    return State(
        point, zeros, full_step, sites, np.asarray(np.inf, m0.dtype), np.int32(0), np.True_
    )


def _select(condition: Scalar, yes: Any, no: Any) -> Any:
    if namespace(condition) is np:
        return yes if condition else no
    return jax.tree.map(lambda a, b: namespace(condition).where(condition, a, b), yes, no)


def _pass(loop: Loop, state: State, is_searching: bool = True) -> State:
    """One pass. Unless it `is_searching`, its step is whole, and it has a derivative."""
    problem, sites = loop.problem, state.sites and ep.advance(state.sites)
    state = state._replace(sites=sites, change=0.0, iterations=state.iterations + 1)
    if state.point is not None:
        state = _newton(loop, state, is_searching)
    if sites is None:
        return state
    layout, linear = problem.layout, linearisation_of(problem, state.point)
    job = linear_job(problem, linear, sites)
    found = _run(loop, state.iterations, job, Outputs.of("aggregate"))
    aggregate = found.outputs["aggregate"]
    mean, variance = map(layout.of_samples, (aggregate.mean, diagonal(aggregate.cov)))
    mean = mean if linear is None else mean + problem.totals(linear.d)
    moments = ep.on_sites_scale(problem.values, mean, variance, linear and linear.totals)
    sites = ep.review(problem.values, sites, *moments)
    change = namespace(sites.change, state.change).maximum(sites.change, state.change)
    return state._replace(sites=sites, change=change, goes_on=found.ok)


def _newton(loop: Loop, state: State, is_searching: bool) -> State:
    problem, old = loop.problem, state.point
    linear, targets = linearisation_of(problem, old), ep.targets_of(problem.values, state.sites)
    assert old is not None and linear is not None and state.penalties and state.full_step
    if loop.with_hessian is None:
        layout, job = problem.layout, linear_job(problem, linear, state.sites)
    else:
        layout, job = (
            loop.with_hessian,
            _job_with_hessian(problem, loop.with_hessian, linear, targets, old),
        )
    job = job.with_split_prior()  # The scale of a very wide prior would make any step look small.
    new, is_ok = _solution(
        loop, state.iterations, layout, job, linear, None if is_searching else old
    )
    if not is_searching:
        return state._replace(point=new)

    search = functools.partial(line_search, problem, targets, old, new, state.penalties)
    xp, step = namespace(new.path, old.path), new.path - old.path
    if problem.is_positive:
        change = abs(apply(problem.job.system.C, step[1:])).max()
        point, penalties, share, gains = search(1.0)
        # So near, rounding would decide the search, and the curvature makes a whole step safe.
        point, gains = _select(change < _NEAR, (new, np.True_), (point, gains))
        point, full_step = extrapolate(problem, old, point, state.full_step[0])
    else:
        beyond_rounding = xp.maximum(abs(step) - 16 * epsilon(step) * abs(old.path), 0)
        scale = job.prior.scale
        scaled = beyond_rounding / xp.sqrt(scale + np.finfo(step.dtype).tiny)[None]
        change, full_step = scaled.max(), xp.copysign(scaled, step)
        point, penalties, share, gains = search(secant_share(state.full_step, full_step))
    state = state._replace(point=point, penalties=penalties, full_step=FullStep(full_step, share))
    return state._replace(change=xp.where(is_ok, change, np.inf), goes_on=is_ok & gains)


def _job_with_hessian(
    problem: Problem, layout: Layout, linear: Linearisation, targets: Targets, point: Point
) -> Job:
    """Add pseudo-observations for the Hessian term that Gauss-Newton leaves out."""
    values, readings = problem.values, linear.readings
    gradient = point.multipliers.values / ep.scale_of(values, linear.totals)
    precision = curvature_of(problem, linear, gradient)
    xp, counts = namespace(precision, readings, *targets), precision > epsilon(precision) ** 0.5
    own = readings - linear.d, readings**2 / xp.where(counts, precision, 1), counts
    given = *ep.linear_targets(values, targets, linear.totals), values.observed
    joined = (xp.concatenate([a, b.ravel()]) for a, b in zip(given, own, strict=True))
    return job_at(problem, layout, linear, *joined)


def _solution(
    loop: Loop,
    passes: Scalar,
    layout: Layout,
    job: Job,
    linear: Linearisation,
    known: Point | None = None,
) -> tuple[Point, Scalar]:
    """The most probable path of a linear job, with its multipliers unless those are `known`."""
    problem, outputs = loop.problem, Outputs.of("means", "initial")
    found = _run(loop, passes, job, outputs if known else outputs.plus("gradient_in_means"))
    rows = [found.outputs["initial"].mean[None], found.outputs["means"][: problem.steps]]
    path = namespace(*rows).concatenate(rows)
    if known:
        return known._replace(path=path), found.ok
    system, readings = found.outputs["gradient_in_means"]
    of_values = layout.from_grid(readings.y)[: len(problem.values.y)]
    of_values = of_values * ep.scale_of(problem.values, linear.totals)
    return Point(path, Stacked(system.m0, readings.u[: problem.steps], of_values)), found.ok


def _run(loop: Loop, passes: Scalar, job: Job, outputs: Outputs) -> JobResult:
    return to_host(run_one_pass(job, loop.strategy, outputs, passes))

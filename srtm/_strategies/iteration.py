"""The one loop around the path: linearise, smooth with the user's strategy, and repeat.

A nonlinear model takes steps of Gauss-Newton with a line search. Values whose noise is not
normal have their sites renewed after each.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from srtm._approximate import sites as ep
from srtm._approximate.extended import sweep_of
from srtm._approximate.leap import leapt
from srtm._approximate.merit import (
    Point,
    Stacked,
    Stride,
    Targets,
    line_search,
    objective,
    secant_share,
)
from srtm._approximate.tangent import (
    Path,
    Problem,
    Tangent,
    apply,
    curvature_of,
    job_at,
    logs_of_data,
    tangent_at,
    tangent_at_logs,
)
from srtm._approximate.values import Layout, Vector
from srtm._backend.arrays import AnyArray, Scalar, namespace, to_host
from srtm._backend.linalg import diagonal, epsilon
from srtm._backend.settle import is_concrete, settled, settled_in, while_loop
from srtm._core.job import Estimates, Job, Wanted
from srtm._core.path import Strategy
from srtm._models.functions import NotFiniteError
from srtm._progress import Progress
from srtm._strategies import routes

_PASSES_FOR_A_SLOPE = 6
_NEAR = 1e-2  # A change in a positive model's logarithms.
_RARE = 3.09  # Standard deviations: one chance in a thousand.


class Loop(NamedTuple):
    """A problem, and how to iterate on it.

    Attributes:
        stop: Where each value's window ends.
        single: A layout of single steps, for the extended filter.
        curved: For a positive model, one with a further value for each step and channel.
        start: The user's own first path.
    """

    problem: Problem
    strategy: Strategy
    stop: Vector
    single: Layout | None
    curved: Layout | None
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
    stride: Stride | None
    sites: ep.Sites | None
    change: Scalar
    iterations: Scalar
    goes_on: Scalar


def iterated(loop: Loop) -> State:
    """The fixed point, or the last pass towards it."""
    refine = functools.partial(_pass, is_searching=False)
    if loop.problem.functions is None or loop.problem.values.has_sites:
        return settled(_solved, refine, loop, _PASSES_FOR_A_SLOPE)
    return settled_in(lambda state: state.point and state.point.path, _solved, refine, loop)


def tangent_of(problem: Problem, point: Point | None) -> Tangent | None:
    return point and tangent_at(problem, point.path[:-1], point.path[1:])


def linear_job(problem: Problem, tangent: Tangent | None, sites: ep.Sites | None) -> Job:
    """The job that stands for the problem."""
    targets = ep.targets_of(problem.values, sites)
    y, variance = ep.linear_targets(problem.values, targets, tangent and tangent.totals)
    return job_at(problem, problem.layout, tangent, y, None if sites is None else variance)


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


def _solved(loop: Loop) -> State:
    """From the best start; and from the prior mean too, if a plant then ends somewhere poor."""
    problem = loop.problem
    with Progress("Iterating:", show=None if is_concrete(loop) else False) as progress:

        def step(state: State) -> State:
            state = _pass(loop, state)
            if is_concrete(state):
                progress.advance(f"passes, change {float(state.change):.0e}")
            return state

        def is_unsettled(state: State) -> Scalar:
            has_room = state.goes_on & (state.iterations < loop.max_iterations)
            return has_room & ~(state.change <= loop.tolerance)

        first = _start(loop)
        if problem.functions is None or loop.start is not None:
            return while_loop(is_unsettled, step, first, loop)

        def cost(state: State) -> Scalar:
            misfit, limit = misfit_of(problem, state)
            return namespace(misfit).where(state.change <= loop.tolerance, misfit / limit, math.inf)

        def attempt(tried: tuple[State, State, Scalar]) -> tuple[State, State, Scalar]:
            best, start, count = tried
            try:
                found = while_loop(is_unsettled, step, start, loop)
            except NotFiniteError:
                if best is start:
                    raise
                found = best  # The plant need not be defined at rest.
            best = _chosen((count == 0) | (cost(found) < 0.999 * cost(best)), found, best)
            return best, _at(problem, _at_rest(problem), first.sites), count + 1

        def is_poor(tried: tuple[State, State, Scalar]) -> Scalar:
            return (tried[2] == 0) | ((tried[2] == 1) & ~(cost(tried[0]) <= 1))

        return while_loop(is_poor, attempt, (first, first, np.int32(0)), loop)[0]


def _start(loop: Loop) -> State:
    problem, values = loop.problem, loop.problem.values
    sites = ep.sites_from(ep.first_guess(values)) if values.has_sites else None
    if problem.entries is None:
        return _at(problem, None, sites)
    if loop.start is not None:
        return _at(problem, loop.start, sites)
    if problem.functions is None:
        tangent = tangent_at_logs(problem, logs_of_data(problem, loop.stop))
        found, _ = _solution(loop, problem.layout, linear_job(problem, tangent, sites), tangent)
        return _at(problem, found.path[1:], sites)._replace(point=found)
    assert loop.single is not None
    sweep = sweep_of(problem, loop.single, None)
    held_up = namespace(sweep.filtered).isfinite(sweep.filtered).all()
    own = sweep.filtered, sweep.site and ep.sites_from(sweep.site)
    return _at(problem, *_chosen(held_up, own, (_at_rest(problem), sites)))


def _at_rest(problem: Problem) -> Path:
    m0 = problem.job.system.m0
    return namespace(m0).broadcast_to(m0, (problem.steps, len(m0)))


def _at(problem: Problem, states: Path | None, sites: ep.Sites | None) -> State:
    m0, point, zeros, stride = problem.job.system.m0, None, None, None
    if states is not None:
        shapes = m0.shape, states.shape, problem.values.y.shape
        zeros = Stacked(*(np.zeros(shape, m0.dtype) for shape in shapes))
        point = Point(namespace(m0, states).concatenate([m0[None], states]), zeros)
        channels = len(states), problem.job.system.C.shape[-2]
        shape = channels if problem.is_positive else point.path.shape
        stride = Stride(np.zeros(shape, m0.dtype), np.ones((), m0.dtype))
    return State(point, zeros, stride, sites, np.asarray(np.inf, m0.dtype), np.int32(0), np.True_)


def _chosen(condition: Scalar, yes: Any, no: Any) -> Any:
    if namespace(condition) is np:
        return yes if condition else no
    return jax.tree.map(lambda a, b: namespace(condition).where(condition, a, b), yes, no)


def _pass(loop: Loop, state: State, is_searching: bool = True) -> State:
    """One pass. Unless it `is_searching`, its step is whole, and it has a derivative."""
    problem, sites = loop.problem, state.sites and ep.advanced(state.sites)
    state = state._replace(sites=sites, change=0.0, iterations=state.iterations + 1)
    if state.point is not None:
        state = _newton(loop, state, is_searching)
    if sites is None:
        return state
    layout, tangent = problem.layout, tangent_of(problem, state.point)
    found = _run(loop, linear_job(problem, tangent, sites), Wanted.AGGREGATE)
    assert found.aggregate is not None
    mean, variance = map(layout.of_samples, (found.aggregate.mean, diagonal(found.aggregate.cov)))
    mean = mean if tangent is None else mean + problem.totals(tangent.d)
    moments = ep.on_sites_scale(problem.values, mean, variance, tangent and tangent.totals)
    sites = ep.reviewed(problem.values, sites, *moments)
    change = namespace(sites.change, state.change).maximum(sites.change, state.change)
    return state._replace(sites=sites, change=change, goes_on=found.ok)


def _newton(loop: Loop, state: State, is_searching: bool) -> State:
    problem, old = loop.problem, state.point
    tangent, targets = tangent_of(problem, old), ep.targets_of(problem.values, state.sites)
    assert old is not None and tangent is not None and state.penalties and state.stride
    if loop.curved is None:
        layout, job = problem.layout, linear_job(problem, tangent, state.sites)
    else:
        layout, job = loop.curved, _curved_job(problem, loop.curved, tangent, targets, old)
    new, is_ok = _solution(loop, layout, job, tangent, None if is_searching else old)
    if not is_searching:
        return state._replace(point=new)

    search = functools.partial(line_search, problem, targets, old, new, state.penalties)
    xp, step = namespace(new.path, old.path), new.path - old.path
    if problem.is_positive:
        change = abs(apply(problem.job.system.C, step[1:])).max()
        point, penalties, share, gains = search(1.0)
        # So near, rounding would decide the search, and the curvature makes a whole step safe.
        point, gains = _chosen(change < _NEAR, (new, np.True_), (point, gains))
        point, stride = leapt(problem, old, point, state.stride[0])
    else:
        beyond_rounding = xp.maximum(abs(step) - 16 * epsilon(step) * abs(old.path), 0)
        scale = (job.split or job.prior).scale  # A very wide prior would make any step look small.
        scaled = beyond_rounding / xp.sqrt(scale + np.finfo(step.dtype).tiny)[None]
        change, stride = scaled.max(), xp.copysign(scaled, step)
        point, penalties, share, gains = search(secant_share(state.stride, stride))
    state = state._replace(point=point, penalties=penalties, stride=Stride(stride, share))
    return state._replace(change=xp.where(is_ok, change, np.inf), goes_on=is_ok & gains)


def _curved_job(
    problem: Problem, layout: Layout, tangent: Tangent, targets: Targets, point: Point
) -> Job:
    """Gauss-Newton overshoots where exponentials must shrink. So each is also read as it is."""
    values, readings = problem.values, tangent.readings
    slopes = point.multipliers.values / ep.scale_of(values, tangent.totals)
    precision = curvature_of(problem, tangent, slopes)
    xp, counts = namespace(precision, readings, *targets), precision > epsilon(precision) ** 0.5
    own = readings - tangent.d, readings**2 / xp.where(counts, precision, 1), counts
    given = *ep.linear_targets(values, targets, tangent.totals), values.observed
    joined = (xp.concatenate([a, b.ravel()]) for a, b in zip(given, own, strict=True))
    return job_at(problem, layout, tangent, *joined)


def _solution(
    loop: Loop, layout: Layout, job: Job, tangent: Tangent, known: Point | None = None
) -> tuple[Point, Scalar]:
    """The most probable path of a linear job, with its multipliers unless those are `known`."""
    problem, wanted = loop.problem, Wanted.MEANS | Wanted.INITIAL
    found = _run(loop, job, wanted if known else wanted | Wanted.GRADIENT | Wanted.OFFSETS)
    assert found.initial is not None and found.means is not None
    rows: list[Float[AnyArray, "_ n"]] = [found.initial.mean[None], found.means[: problem.steps]]
    path = namespace(*rows).concatenate(rows)
    if known:
        return known._replace(path=path), found.ok
    assert found.gradient is not None
    system, readings = found.gradient
    assert readings.u is not None
    of_values = layout.of_slots(readings.y)[: len(problem.values.y)]
    of_values = of_values * ep.scale_of(problem.values, tangent.totals)
    return Point(path, Stacked(system.m0, readings.u[: problem.steps], of_values)), found.ok


def _run(loop: Loop, job: Job, wanted: Wanted) -> Estimates:
    return to_host(routes.run_plainly(job, loop.strategy, wanted))

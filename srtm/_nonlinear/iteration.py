"""The iteration: linearise, smooth with the user's strategy, and repeat.

A nonlinear model takes steps of Gauss-Newton with a line search. Values whose noise is not
normal have their sites renewed after each, and so has a positive model its `Jensen`.
"""

import functools
import math

import numpy as np

from srtm._backend.arrays import Scalar, namespace
from srtm._backend.compiling import is_concrete
from srtm._backend.fixed_points import fixed_point, implicit_fixed_point, while_loop
from srtm._kalman.estimate import JobResult
from srtm._kalman.outputs import Outputs
from srtm._models.functions import NotFiniteError
from srtm._nonlinear import sites as ep
from srtm._nonlinear.extended import extended_filter
from srtm._nonlinear.linearisation import (
    linear_job,
    with_offsets,
)
from srtm._nonlinear.newton import newton_step, point_in, with_drive
from srtm._nonlinear.outliers import Reweighting
from srtm._nonlinear.positive import logarithms
from srtm._nonlinear.problem import ByEntry, Jensen, Path, Problem
from srtm._nonlinear.state import Loop, State, linearisation_of, run_pass, select, state_at
from srtm._utilities.progress import Progress

_PASSES_FOR_A_DERIVATIVE = 10
_LAST_JENSEN = 30  # Passes. A `Jensen` that still moves is then held, so that the path can settle.
_RARE = 3.09  # Standard deviations: one chance in a thousand.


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


def misfit_of(problem: Problem, state: State) -> tuple[Scalar, Scalar]:
    """Twice the objective, and the most that chance makes of it at the true optimum."""
    return state.misfit, chi_squared_limit(problem.values.observed.sum())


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
            best = select((count == 0) | (cost(found) < 0.999 * cost(best)), found, best)
            return best, state_at(problem, _prior_mean_path(problem), first.sites), count + 1

        def is_poor(tried: tuple[State, State, Scalar]) -> Scalar:
            return (tried[2] == 0) | ((tried[2] == 1) & ~(cost(tried[0]) <= 1))

        return while_loop(is_poor, attempt, (first, first, np.int32(0)), loop)[0]


def _goes_on(loop: Loop, state: State) -> Scalar:
    has_room = state.goes_on & (state.iterations < loop.max_iterations)
    return has_room & ~(state.change <= loop.tolerance)


def _start(loop: Loop) -> State:
    problem, values = loop.problem, loop.problem.values
    sites = ep.sites_from(ep.first_guess(values)) if values.has_sites else None
    if problem.functions is None:
        return _start_from_data(loop, sites)
    if loop.start is not None:
        return state_at(problem, loop.start, sites)
    assert loop.single is not None
    sweep = extended_filter(loop.single, None)
    held_up = namespace(sweep.filtered).isfinite(sweep.filtered).all()
    own = sweep.filtered, sweep.site and ep.sites_from(sweep.site)
    return state_at(problem, *select(held_up, own, (_prior_mean_path(problem), sites)))


def _start_from_data(loop: Loop, sites: ep.Sites | None) -> State:
    """For a linear or a positive model."""
    problem, state = loop.problem, state_at(loop.problem, None, sites)
    linear = linearisation_of(problem, state)
    if sites is not None and problem.values.df is not None:
        sites = Reweighting(problem, linear, loop.strategy).climbed(sites).sites
    if loop.with_hessian is None:
        change = np.zeros_like(state.change) if sites is None else state.change
        return state._replace(sites=sites, change=change)

    assert isinstance(linear, logarithms.LogLinearisation)
    outputs = Outputs.of("means", "initial", "gradient_in_means", "fast", "aggregate")
    found = run_pass(loop, 0, with_drive(problem, linear_job(problem, linear, sites)), outputs)
    variances = _variances_of_logs(problem, found)
    jensen = problem.jensen._replace(is_geometric=logarithms.are_geometric(problem, variances))
    problem = problem._replace(jensen=jensen)
    jensen = logarithms.jensen_of(problem, _spread(problem, linear, sites, found), by_step=True)
    point = point_in(problem, problem.layout, found)
    state = state_at(problem, point.path[1:] if loop.start is None else loop.start, sites)
    return state._replace(jensen=jensen, point=point if loop.start is None else state.point)


def _prior_mean_path(problem: Problem) -> Path:
    m0 = problem.job.system.m0
    return namespace(m0).broadcast_to(m0, (problem.steps, len(m0)))


def _pass(loop: Loop, state: State, is_searching: bool = True) -> State:
    """One pass. Unless it `is_searching`, its step is whole, and it has a derivative."""
    problem, sites = loop.problem.given(state.jensen), state.sites and ep.advance(state.sites)
    state = state._replace(sites=sites, change=0.0, iterations=state.iterations + 1)
    if state.point is not None:
        state = newton_step(loop._replace(problem=problem), state, is_searching)
    has_jensen = state.jensen is not None
    if sites is None and not has_jensen:
        return state

    linear = linearisation_of(problem, state)
    outputs = Outputs.of("aggregate", "fast") if has_jensen else Outputs.of("aggregate")
    found = run_pass(loop, state.iterations, linear_job(problem, linear, sites), outputs)
    xp = namespace(found.ok, state.change)
    if has_jensen:
        assert isinstance(linear, logarithms.LogLinearisation)
        jensen, change = _next_jensen(problem, _spread(problem, linear, sites, found))
        # While it moves, so does the optimum, and a step that gains nothing is no dead end.
        goes_on = found.ok & (state.goes_on | (change > loop.tolerance))
        renewed = state._replace(
            jensen=jensen, change=xp.maximum(change, state.change), goes_on=goes_on
        )
        state = select((state.iterations <= _LAST_JENSEN) | (not is_searching), renewed, state)
    if sites is not None:
        mean, variance = problem.layout.moments_in(found.outputs["aggregate"])
        sites = ep.review(problem.values, sites, with_offsets(linear, mean), variance)
        state = state._replace(
            sites=sites, change=xp.maximum(sites.change, state.change), goes_on=found.ok
        )
    if problem.is_positive:
        # What goes on so long is a drift that the data hardly see, as between steps that are all
        # but tied for a window's peak. The totals miss by only its square.
        change = xp.where(state.iterations > _LAST_JENSEN, state.change**2, state.change)
        state = state._replace(change=change)
    return state


def _next_jensen(problem: Problem, spread: logarithms.Spread) -> tuple[Jensen, Scalar]:
    """And how far the last was from the posterior's, where that steers the estimates."""
    entries, old = problem.entries, problem.jensen
    wanted = logarithms.jensen_of(problem, spread, by_step=True)
    change = entries.largest(abs(wanted.entries - old.entries))
    change = namespace(change).where(problem.values.observed, change, 0).max(initial=0)
    return logarithms.towards(problem, wanted, spread, by_step=True), change


def _variances_of_logs(problem: Problem, found: JobResult) -> ByEntry:
    return logarithms.moments_of_logs(problem, found.outputs["fast"])[1]


def _spread(
    problem: Problem, linear: logarithms.LogLinearisation, sites: ep.Sites | None, found: JobResult
) -> logarithms.Spread:
    _, total = problem.layout.moments_in(found.outputs["aggregate"])
    noise = ep.variances_of(problem.values, sites)
    return logarithms.spread_of(problem, linear, _variances_of_logs(problem, found), total, noise)

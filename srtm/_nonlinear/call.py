"""From any call to a linear Gaussian one: itself, or the one on which the iteration converges."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from srtm._arrays import Integer, Numbers, as_floats
from srtm._backend.arrays import AnyArray, is_traced, namespace
from srtm._backend.compiling import is_concrete
from srtm._backend.devices import devices_off_host, sole
from srtm._backend.linalg import is_correlated
from srtm._checks import ConvergenceWarning, Verdict, callers_level
from srtm._data.call import Call, Data, checked_call, placement_of
from srtm._data.placement import Placement, Source
from srtm._data.samples import Samples
from srtm._data.schedule import Column
from srtm._data.sources import is_impossible_count, is_impossible_total
from srtm._kalman.estimate import Strategy
from srtm._kalman.outputs import Outputs
from srtm._models.base import Model, inspection_of
from srtm._models.functions import functions_of, require_finite
from srtm._nonlinear import sites as ep
from srtm._nonlinear.corrections import Corrections, NoCorrections
from srtm._nonlinear.extended import extended_filter
from srtm._nonlinear.iteration import Loop, State, iterated, linear_job, linearisation_of, misfit_of
from srtm._nonlinear.linearisation import Problem, linearise_at, linearise_at_logs, logs_of_data
from srtm._nonlinear.values import Layout, channels_of, entries_of, flat, layout_of, values_of
from srtm._runtime.router import required_devices
from srtm._windows import single_steps


class Options(NamedTuple):
    """Those of `Iterated`, and one for streams.

    Attributes:
        misfit_margin: A misfit draws a warning above this many times its chi-squared limit.
    """

    start: AnyArray | None = None
    tolerance: float | None = None
    max_iterations: int = 200
    misfit_margin: float = 1.0


_DEFAULTS = Options()


def linear_call(
    model: Model,
    y: Data,
    u: Numbers | None,
    steps: Integer | None,
    outputs: Outputs,
    strategy: Strategy,
    options: Options = _DEFAULTS,
    asked: Samples | None = None,
    draws: int = 0,
) -> tuple[Call, NoCorrections]:
    """A call that the engine can run, and what turns its results into those of the one given."""
    data_devices = devices_off_host(y, u)
    devices = required_devices(strategy, data_devices)
    call = checked_call(
        inspection_of(model), y, u, steps, outputs, asked=asked, draws=draws, devices=devices
    )
    if call.is_exact:  # An iteration works on the host between its passes, and ends there.
        return call._replace(data_device=sole(data_devices)), NoCorrections()
    with np.errstate(all="ignore"):
        problem = problem_of(call, model._functions)
        if outputs.are_filtered:
            found = _in_one_pass(call, problem, strategy)
        else:
            found = _by_iterating(call, problem, strategy, options)
        return call._replace(job=linear_job(problem, found.linear, found.sites)), found


def problem_of(call: Call, functions: Any) -> Problem:
    """That of a call that is not exact, with the `functions` of its model if it has any."""
    job, plant, sources = call.job, call.model.plant, call.placement.sources
    layout = layout_of(call.placement, job.readings)
    values = values_of(plant, job, layout, sources)
    problem, u = Problem(job, layout, values, call.sensors(), call.steps), job.readings.u
    if u is not None:
        problem = problem._replace(u=namespace(u).broadcast_to(u, (call.steps, u.shape[1])))
    if plant.shape != "linear":
        problem = problem._replace(entries=entries_of(sources, plant.ny, job.system.A.dtype))
    if functions is not None:
        problem = problem._replace(functions=functions_of(functions, job.system.m0, u))
    return problem._replace(job=job._replace(valid=job.valid & _validity(call, problem)))


def _validity(call: Call, problem: Problem) -> Any:
    """Refuse the values that their law, or a positive model, cannot have."""
    values, verdict, (_, m) = problem.values, Verdict(), problem.layout.value.shape
    y = values.y
    is_count, is_limit = (np.False_ if a is None else a != 0 for a in (values.counts, values.side))

    def forbid(bad: Any, fault: str) -> None:
        if not is_traced(bad := bad & values.observed) and bad.any():
            where = call.placement.locate(*divmod(int(problem.layout.place[bad.argmax()]), m))
            raise ValueError(f"The value in {call.place_of(*where)} {fault}")
        verdict.forbid(bad, fault)

    forbid(is_count & is_impossible_count(y), "is a count, so it must be whole, from 0 up.")
    forbid(is_count & is_limit, "is a count, which cannot be marked below= or above= a limit.")
    if values.df is not None:
        forbid(~(values.df >= 0), "has a StudentT whose df is not positive.")
        forbid((values.df > 0) & (values.noise == 0), "has a StudentT, so its R must be above 0.")
    shares_noise = is_correlated(problem.job.system.R)[channels_of(call.placement.sources)]
    forbid(
        values.has_site & (values.own < 0) & shares_noise,
        "is a limit or has a noise that is not normal, so R must not correlate it with others.",
    )
    if problem.is_positive:
        assert problem.entries is not None
        forbid(
            is_impossible_total(y, is_limit, values.noise) & ~is_count,
            "is not above zero, which no positive quantity can total. If it was too small to "
            "measure, give the limit as its value, and mark it with Samples(below=).",
        )
        message = "The weights of a Positive model must not be negative."
        verdict.forbid(problem.entries.weight < 0, message)
    return verdict.valid


def _in_one_pass(call: Call, problem: Problem, strategy: Strategy) -> Corrections:
    """The extended filter, with each site set once."""
    linear = sites = None
    if problem.is_positive:
        linear = linearise_at_logs(problem, logs_of_data(problem, _stops(call)))
    if problem.functions is not None or problem.values.has_sites:
        sweep = extended_filter(problem, _single_steps(call), linear)
        if problem.functions is not None:
            m0, xp = problem.job.system.m0, namespace(sweep.filtered, problem.job.system.m0)
            before = xp.concatenate([m0[None], sweep.filtered[:-1]])
            linear = linearise_at(problem, before, sweep.predicted)
        if sweep.site is not None and sweep.log_likelihood is not None:
            sites = ep.sites_from(sweep.site, sweep.trust, sweep.log_likelihood.sum())
    return Corrections(problem, call.placement.sources, strategy, linear, sites, np.True_, 1)


def _by_iterating(
    call: Call, problem: Problem, strategy: Strategy, options: Options
) -> Corrections:
    loop = loop_of(call, problem, strategy, options)
    state = iterated(loop)
    if is_concrete(state) and (concern := _concern(problem, state, loop.tolerance, options)):
        warnings.warn(concern, ConvergenceWarning, stacklevel=callers_level())
    return corrections_of(call, loop, state)


def loop_of(call: Call, problem: Problem, strategy: Strategy, options: Options) -> Loop:
    """How to iterate on a call's problem."""
    is_double = problem.values.y.dtype == np.float64
    tolerance = options.tolerance or (1e-7 if is_double else 1e-3)
    start = None if problem.entries is None else _first_path(options.start, problem)
    single = _single_steps(call) if problem.functions and start is None else None
    with_hessian = _with_every_step(call) if problem.is_positive else None
    limits = tolerance, options.max_iterations
    return Loop(problem, strategy, _stops(call), single, with_hessian, start, *limits)


def corrections_of(call: Call, loop: Loop, state: State) -> Corrections:
    """Those for the linear job at which a loop stands."""
    linear, converged = linearisation_of(loop.problem, state.point), state.change <= loop.tolerance
    found = linear, state.sites, converged, state.iterations
    return Corrections(loop.problem, call.placement.sources, loop.strategy, *found)


def _concern(problem: Problem, state: State, tolerance: float, options: Options) -> str | None:
    restart = "Give a better first path, with srtm.Iterated(smoother, start=)"
    if not state.change <= tolerance:
        cure = f"{restart}, and check that the model is smooth and can meet any exact values."
        if state.iterations >= options.max_iterations:
            cure = "Raise max_iterations= or tolerance=, with srtm.Iterated(smoother, ...)."
        return (
            f"The estimates did not converge: after {state.iterations} passes they still change "
            f"by {state.change:.0e} of their scale. {cure}"
        )
    if problem.functions is None or state.sites is not None:
        return None
    misfit, limit = misfit_of(problem, state)
    if misfit <= options.misfit_margin * limit:
        return None
    return (
        f"The estimates may have settled on a poor optimum: their misfit is {misfit:.4g}, and "
        f"chance explains {limit:.4g} at most. {restart}. If that changes nothing, Q, R or P0 is "
        "too small for these data, or they hold outliers, for which there is noise=StudentT(4)."
    )


def _first_path(start: AnyArray | None, problem: Problem) -> AnyArray | None:
    if start is None:
        return None
    (n,), start = problem.job.system.m0.shape, as_floats("start", start)
    start = start[:, None] if n == 1 and start.ndim == 1 else start
    if start.shape not in ((problem.steps, n), (n,), (1, n)) and (start.shape, n) != ((), 1):
        raise ValueError(
            f"start must have shape {(problem.steps, n)}, a state for each step, or {(n,)}; "
            f"got {start.shape}."
        )
    path = namespace(start).broadcast_to(start, (problem.steps, n)).astype(problem.values.y.dtype)
    require_finite("start", path, path)
    return path


def _stops(call: Call) -> np.ndarray:
    stops = [s.columns[0].arrival.repeat(len(s.columns)) for s in call.placement.sources]
    return flat(stops).astype(call.job.system.A.dtype)


def _single_steps(call: Call) -> Layout:
    return _layout(call, placement_of(call.placement.sources, call.steps, 1, keeps_grid=True))


def _with_every_step(call: Call) -> Layout:
    system, ny = call.job.system, call.model.plant.ny
    windows, ones = single_steps(np.arange(call.steps)), np.ones((call.steps, ny), system.A.dtype)
    columns = tuple(Column(windows, channel, "last", channel) for channel in range(ny))
    sources = *call.placement.sources, Source(columns, ones, (None,) * ny, ones)
    placement = placement_of(
        sources, call.steps, system.l, call.dynamics, keeps_grid=system.R.ndim == 3
    )
    return _layout(call, placement)


def _layout(call: Call, placement: Placement) -> Layout:
    return layout_of(placement, placement.readings(None, call.job.system.A.dtype))

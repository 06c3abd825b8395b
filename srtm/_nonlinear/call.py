"""From any call to a linear Gaussian one: itself, or the one on which the iteration converges."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import numpy as np

from srtm._arrays import Integer, Numbers, as_floats
from srtm._backend.arrays import AnyArray, Scalar, is_traced, namespace, pad
from srtm._backend.compiling import is_concrete
from srtm._backend.devices import devices_off_host, sole
from srtm._checks import ConvergenceWarning, Verdict, callers_level
from srtm._data.call import Call, Data, checked_call
from srtm._data.samples import Samples
from srtm._data.sources import is_impossible_count, is_impossible_total
from srtm._kalman.diffuse.prior import prior_of
from srtm._kalman.estimate import Strategy
from srtm._kalman.outputs import Outputs
from srtm._models.base import Models, inspection_of, sole_model
from srtm._models.functions import functions_of, require_finite
from srtm._models.scales import typical
from srtm._nonlinear import sites as ep
from srtm._nonlinear.bounds import require_two_sided
from srtm._nonlinear.corrections import Corrections, NoCorrections
from srtm._nonlinear.extended import ExtendedFilterPass, extended_filter
from srtm._nonlinear.iteration import iterated, misfit_of
from srtm._nonlinear.linearisation import (
    Linearisation,
    PlantLinearisation,
    linear_job,
    linearise_at,
)
from srtm._nonlinear.outliers import Reweighting, other_peak
from srtm._nonlinear.positive import logarithms
from srtm._nonlinear.positive.corrections import PositiveCorrections
from srtm._nonlinear.positive.filtering import filtered_linearisation
from srtm._nonlinear.problem import (
    Jensen,
    Problem,
    layout_with_every_step,
    on_single_steps,
    place_of,
)
from srtm._nonlinear.state import Loop, State, linearisation_of
from srtm._nonlinear.values import arrivals_of, channels_of, entries_of, layout_of, values_of
from srtm._runtime.router import required_devices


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
    model: Models,
    y: Data,
    u: Numbers | None,
    steps: Integer | None,
    outputs: Outputs,
    strategy: Strategy,
    options: Options = _DEFAULTS,
    asked: Samples | None = None,
    draws: int = 0,
    at: Numbers | None = None,
) -> tuple[Call, NoCorrections]:
    """A call that the engine can run, and what turns its results into those of the one given."""
    model, data_devices = sole_model(model), devices_off_host(y, u)
    devices = required_devices(strategy, data_devices)
    call = checked_call(
        inspection_of(model), y, u, steps, outputs, asked=asked, at=at, draws=draws, devices=devices
    )
    if call.is_exact:  # An iteration works on the host between its passes, and ends there.
        return call._replace(data_device=sole(data_devices)), NoCorrections()
    with np.errstate(all="ignore"):
        problem = problem_of(call, model._functions)
        if is_concrete(problem, strategy):
            require_two_sided(call, problem, strategy)
        if outputs.are_filtered:
            found = _in_one_pass(call, problem, strategy)
        else:
            found = _by_iterating(call, problem, strategy, options)
        return call._replace(job=linear_job(found.problem, found.linear, found.sites)), found


def problem_of(call: Call, functions: Any) -> Problem:
    """That of a call that is not exact, with the `functions` of its model if it has any."""
    job, plant, sources = call.job, call.model.plant, call.placement.sources
    plant.require_laws_to_suit()
    layout = layout_of(call.placement, job.readings)
    values = values_of(plant, job, layout, sources)
    entries, u = entries_of(sources, plant.ny, job.system.A.dtype), job.readings.u
    problem = Problem(
        job, layout, values, call.sensors(), call.steps, entries, Jensen.at_first(entries)
    )
    if u is not None:
        problem = problem._replace(u=namespace(u).broadcast_to(u, (call.steps, u.shape[1])))
    if functions is not None:
        problem = problem._replace(functions=functions_of(functions, job.system.m0, u))
    problem = problem._replace(job=job._replace(valid=job.valid & _validity(call, problem)))
    return _with_prior_for_logs(problem) if problem.is_positive else problem


def _with_prior_for_logs(problem: Problem) -> Problem:
    """Whether a prior is wide depends on the values' noise, which here must be a relative one."""
    values, job = problem.values, problem.job
    noise = ep.variances_of(values, ep.sites_from(ep.first_guess(values)))
    xp = namespace(noise, values.y)
    relative = noise * xp.exp(xp.where(values.is_logged, 0, -2 * logarithms.log_sizes(values)))
    noise = typical(pad(xp.where(values.observed, relative, 0), (0, 1))[:, None])[0]
    sensors = [sensor._replace(noise=noise) for sensor in problem.sensors]
    return problem._replace(job=job._replace(prior=prior_of(job.system, sensors)), sensors=sensors)


def _validity(call: Call, problem: Problem) -> Any:
    """Refuse the values that their law, or a positive model, cannot have."""
    values, verdict = problem.values, Verdict()
    y = problem.layout.from_grid(problem.job.readings.y)
    is_count, is_limit = values.is_count, np.False_ if values.side is None else values.side != 0

    def forbid(bad: Any, fault: str) -> None:
        if not is_traced(bad := bad & values.observed) and bad.any():
            raise ValueError(f"The value in {place_of(call, problem, int(bad.argmax()))} {fault}")
        verdict.forbid(bad, fault)

    forbid(is_count & is_impossible_count(y), "is a count, so it must be whole, from 0 up.")
    forbid(is_count & is_limit, "is a count, which cannot be marked below= or above= a limit.")
    if values.df is not None:
        forbid(~(values.df >= 0), "has a StudentT whose df is not positive.")
        forbid((values.df > 0) & (values.noise == 0), "has a StudentT, so its R must be above 0.")
    forbid(
        values.has_site & values.shares_noise,
        "is a limit or has a noise that is not normal, so R must not correlate it with others.",
    )
    if problem.is_positive:
        forbid(
            is_impossible_total(y, is_limit, ~values.is_lognormal) & ~is_count,
            "is not above zero, which no positive quantity can total. If it was too small to "
            "measure, give the limit as its value, and mark it with Samples(below=).",
        )
        is_above_zero = values.is_lognormal | (is_count & (y > 0))
        is_below = np.False_ if values.side is None else values.side > 0
        is_empty = problem.entries.sums(problem.entries.weight) == 0
        forbid(is_empty & is_above_zero & ~is_below, "is above zero, but it is a sum over no flow.")
        message = "The weights of a Positive model must not be negative."
        verdict.forbid(problem.entries.weight < 0, message)
    return verdict.valid


def _in_one_pass(call: Call, problem: Problem, strategy: Strategy) -> Corrections:
    """The extended filter, with each site set once."""
    single, linear, sites = on_single_steps(call, problem), None, None
    if problem.is_positive:
        linear = logarithms.linearise_at_data(problem)
    if problem.is_positive and not _is_linear_in_logs(problem):
        # The linearisation needs sites that already discount any outliers.
        first, sites, _ = (
            _swept(single, single, linear) if problem.values.has_sites else (single, None, None)
        )
        arrivals = arrivals_of(call.placement.sources)
        linear, values, jensen = filtered_linearisation(first, sites, strategy, arrivals)
        single = single._replace(values=values, jensen=jensen)
        if problem.job.system.R.ndim == 2:  # Otherwise no windows overlap, and `R` has the noise.
            problem = problem._replace(values=values)
        problem = problem._replace(jensen=jensen)
    if problem.functions is None and not problem.values.has_sites:
        return _corrections(call, problem, strategy, linear, None)

    problem, sites, sweep = _swept(problem, single, linear)
    if problem.functions is not None:
        m0 = problem.job.system.m0
        before = namespace(sweep.filtered, m0).concatenate([m0[None], sweep.filtered[:-1]])
        linear = linearise_at(single, before, sweep.predicted)
        assert isinstance(linear, PlantLinearisation)
        if linear.Q is not None and sweep.added_noise is not None:
            # What a restart adds comes at the step's end, and not through the dynamics.
            linear = linear._replace(Q=linear.Q + sweep.added_noise)
    return _corrections(call, problem, strategy, linear, sites)


def _swept(
    problem: Problem, single: Problem, linear: logarithms.LogLinearisation | None
) -> tuple[Problem, ep.Sites | None, ExtendedFilterPass]:
    """The problem with any noise that the extended filter adds, its sites, and its pass."""
    sweep, system, sites = extended_filter(single, linear), problem.job.system, None
    if sweep.site is not None:
        sites = ep.sites_from(sweep.site, sweep.trust, sweep.cavity)
    if (added := sweep.added_noise) is not None and (is_traced(added) or added.any()):
        Q = added + (system.Q if system.Q.ndim == 3 else system.Q[None])
        problem = problem._replace(
            job=problem.job._replace(system=dataclasses.replace(system, Q=Q))
        )
    return problem, sites, sweep


def _is_linear_in_logs(problem: Problem) -> bool:
    """Whether it is a positive model whose every value reads the logarithm of a single step."""
    entries, is_logged = problem.entries, problem.values.is_logged
    if not problem.is_positive or is_traced(entries.weight, is_logged):
        return False
    return bool(is_logged.all() and (entries.sums(1.0 * (entries.weight > 0)) < 2).all())


def _by_iterating(
    call: Call, problem: Problem, strategy: Strategy, options: Options
) -> Corrections:
    loop = loop_of(call, problem, strategy, options)
    state = iterated(loop)
    if is_concrete(state) and (concern := _concern(call, loop, state, options)):
        warnings.warn(concern, ConvergenceWarning, stacklevel=callers_level())
    return corrections_of(call, loop, state)


def loop_of(call: Call, problem: Problem, strategy: Strategy, options: Options) -> Loop:
    """How to iterate on a call's problem."""
    is_double = problem.values.y.dtype == np.float64
    tolerance = options.tolerance or (1e-7 if is_double else 1e-3)
    start = (
        _first_path(options.start, problem) if problem.functions or problem.is_positive else None
    )
    single = on_single_steps(call, problem) if problem.functions and start is None else None
    is_curved = problem.is_positive and not _is_linear_in_logs(problem)
    with_hessian = layout_with_every_step(call) if is_curved else None
    return Loop(problem, strategy, single, with_hessian, start, tolerance, options.max_iterations)


def corrections_of(call: Call, loop: Loop, state: State) -> Corrections:
    """Those for the linear job at which a loop stands."""
    problem, converged = loop.problem.given(state.jensen), state.change <= loop.tolerance
    found = linearisation_of(problem, state), state.sites, converged, state.iterations
    return _corrections(call, problem, loop.strategy, *found)


def _corrections(
    call: Call,
    problem: Problem,
    strategy: Strategy,
    linear: Linearisation | None,
    sites: ep.Sites | None,
    converged: Scalar = np.True_,
    iterations: Scalar = 1,
) -> Corrections:
    if isinstance(linear, logarithms.LogLinearisation):
        return PositiveCorrections(call, problem, strategy, linear, sites, converged, iterations)
    return Corrections(call, problem, strategy, linear, sites, converged, iterations)


def _concern(call: Call, loop: Loop, state: State, options: Options) -> str | None:
    problem = loop.problem
    restart = "Give a better first path, with srtm.Iterated(smoother, start=)"
    if not state.change <= loop.tolerance:
        cure = f"{restart}, and check that the model is smooth and can meet any exact values."
        if state.iterations >= options.max_iterations:
            cure = "Raise max_iterations= or tolerance=, with srtm.Iterated(smoother, ...)."
        if problem.values.df is not None:
            cure = f"Values may conflict, so that the posterior has two peaks. If none do: {cure}"
        return (
            f"The estimates did not converge: after {state.iterations} passes they still change "
            f"by {state.change:.0e} of their scale. {cure}"
        )
    if state.sites is not None and problem.values.df is not None:
        reweighting = Reweighting(problem, linearisation_of(problem, state), loop.strategy)
        value = other_peak(reweighting, state.sites, channels_of(call.placement.sources))
        if value is not None:
            return (
                "Some values conflict, so the posterior has two peaks, and the estimates and their "
                "bands show only one. Discounting other values in place of the one in "
                f"{place_of(call, problem, value)} would fit about as well, or better. Leave out "
                "those that are wrong; or if the state did move, give it more process noise."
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

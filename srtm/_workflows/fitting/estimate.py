"""`fit`: maximum-likelihood estimation of a model's parameters."""

import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jaxtyping import PyTree

from srtm._arrays import Numbers
from srtm._backend.arrays import to_jax
from srtm._backend.precision import double_precision, with_numpy_for_64_bits
from srtm._checks import ConvergenceWarning, callers_level, positive_integer, typechecked
from srtm._data.call import Data, checked_call
from srtm._kalman.outputs import Outputs
from srtm._models import base
from srtm._models.plant import Plant
from srtm._results.assembly import SMOOTHER_OUTPUTS, smoother_result
from srtm._results.results import why_unidentified
from srtm._runtime.run import run
from srtm._strategies.calls import quickest_filter, quickest_smoother
from srtm._strategies.filters import Filter
from srtm._typing import Count
from srtm._utilities.progress import Progress
from srtm._workflows.fitting.building import Builder
from srtm._workflows.fitting.likelihood import Likelihood, Problem, likelihood_of
from srtm._workflows.fitting.maximum import Maximum, examine
from srtm._workflows.fitting.parameters import (
    Bounds,
    Coordinates,
    Layout,
    Vector,
    magnitudes_of,
    move_inside,
    read_bounds,
)
from srtm._workflows.fitting.result import FitResult, Model, Params
from srtm._workflows.fitting.search import find_rival, maximise, starting_points
from srtm._workflows.fitting.surface import Point, Surface
from srtm._workflows.fitting.unbounded import matches_exactly
from srtm._workflows.fitting.units import in_units_of_data

_UNBOUNDED = (
    "The fit did not converge: the likelihood is unbounded. The model can match some of the "
    "data exactly, so it gains without end as its noise shrinks, and these estimates mean "
    "nothing. Look for a constant series, an exact trend or a duplicated channel; or bound "
    "the noise from below."
)


class FitWarning(UserWarning):
    """No convergence, a parameter at its bound, rival peaks or weak identification."""


@typechecked
def fit(
    build: Callable[[Any], Model],  # Not `Params`: it gets arrays where `params` has floats.
    params: Params,
    y: Data,
    u: Numbers | None = None,
    *,
    steps: Count | None = None,
    filter: Filter | None = None,
    bounds: Bounds | None = None,
    starts: Count = 1,
    max_iterations: Count = 2000,
    progress: bool | None = None,
) -> FitResult[Params, Model]:
    """Find the parameters under which the data are most likely.

    The search uses exact gradients and runs in float64, whatever JAX's setting. It
    scales itself, so parameters can stay in their physical units.

    Args:
        build: Makes a model from parameters, using `jax.numpy` on them.
        params: The starting values: any pytree of numbers and arrays.
        y: The data, as for `Filter.filter`.
        u: The inputs, likewise.
        steps: The number of fast steps, likewise.
        filter: What computes the likelihood; by default, as for `srtm.log_likelihood`.
        bounds: Maps keys of a dict `params` to `(low, high)`, with `None` for no bound.
            A parameter that starts positive and makes the model invalid when it is
            negative, as a variance does, is kept positive without being listed.
        starts: How many searches to run. The first starts at `params`, and the others
            at reproducible points within a factor of about 100 of them.
        max_iterations: The limit for each search.
        progress: Whether to show progress. By default, only once a fit proves long.

    Warns:
        FitWarning: If the search does not converge, the likelihood is unbounded, a
            parameter ends at a bound, the starts reach rival peaks, the data hardly
            determine a parameter, or they do not identify the signal.

    Raises:
        TypeError: If `build` does not return a model, or cannot be differentiated.
        ValueError: If the bounds, the data or the starting model are invalid.
    """
    filter = quickest_filter() if filter is None else filter
    starts = positive_integer("starts", starts)
    max_iterations = positive_integer("max_iterations", max_iterations)
    steps = None if steps is None else positive_integer("steps", steps)
    layout = Layout(params)
    start, builder = layout.pack(params), Builder(build, layout)
    low, high = read_bounds(layout, params, bounds)

    def unpack(x: Vector) -> PyTree:
        return to_jax(layout.unpack(x.copy()))

    def checked_model(x: Vector, like: Plant | None = None) -> tuple[Model, float]:
        """The model and its log-likelihood, with the errors and warnings that the search mutes."""
        model = builder.model(x, like)
        return model, float(filter.log_likelihood(model, y, u, steps=steps))

    with double_precision(), Progress("Fitting:", show=progress) as display:
        start = move_inside(start, magnitudes_of(start), low, high)
        with warnings.catch_warnings():  # Starting values may well suit the data poorly.
            warnings.filterwarnings("ignore", ".*poor optimum", ConvergenceWarning)
            model, _ = checked_model(start)
        problem = Problem(builder, start, model, filter, y, u, steps)
        likelihood = likelihood_of(problem, display)
        _check_start(likelihood, start, layout.names)
        low = _with_implied_bounds(likelihood, start, low)
        origin, sizes = in_units_of_data(likelihood, start, low, high)
        surface = Surface(likelihood, Coordinates(origin, sizes, low, high))

        is_unbounded = functools.partial(matches_exactly, likelihood, start)
        searches = [
            maximise(surface, p, max_iterations, is_unbounded)
            for p in starting_points(surface, starts)
        ]
        best, curvature = max(searches, key=lambda outcome: outcome.point.value)
        finished, end = curvature is not None, surface.parameters(best.z)
        maximum = examine(surface, best, curvature or surface.curvature(best.z, np.ones_like(end)))
        converged, like = finished and maximum.is_stationary, likelihood.plant(start)
        if is_unbounded(end, has_stalled=not converged):
            x, stderr, log_likelihood = end, np.full_like(end, np.nan), best.value
            model, converged, concerns = builder.model(x, like), False, [_UNBOUNDED]
        else:
            x, stderr = maximum.x, maximum.stderr
            model, log_likelihood = checked_model(x, like)
            concerns = list(_concerns(layout.names, maximum, finished))
            if cause := _why_unidentified(model, problem):
                concerns.append(cause)
            others = [point for point, done in searches if done and point is not best]
            if (rival := find_rival(surface, best, others)) is not None:
                concerns.append(_describe_rival(layout.names, surface, best, rival))

    for concern in concerns:
        warnings.warn(concern, FitWarning, stacklevel=callers_level())
    return FitResult(
        params=unpack(x),
        model=with_numpy_for_64_bits(model),
        log_likelihood=log_likelihood,
        stderr=unpack(stderr),
        converged=converged,
        observed=likelihood.observed,
        warnings=tuple(concerns),
    )


def _check_start(likelihood: Likelihood, start: Vector, names: tuple[str, ...]) -> None:
    if likelihood.observed == 0:
        raise ValueError("y holds no observed value, so there is nothing to fit to.")
    value, gradient = likelihood(start)
    if value == -np.inf:
        raise ValueError("The log-likelihood is not finite at the starting values.")
    if not np.isfinite(gradient).all():
        raise ValueError(
            f"The gradient in {_listed(names, ~np.isfinite(gradient))} is not finite "
            "at the starting values. Does build take a root or a logarithm of zero?"
        )


def _with_implied_bounds(likelihood: Likelihood, start: Vector, low: Vector) -> Vector:
    """Bound at zero each positive parameter that the model refuses to have negative."""
    low = low.copy()
    for i in np.flatnonzero((start > 0) & (low == -np.inf)):
        is_moved = np.arange(len(start)) == i
        negated = (np.where(is_moved, -share * start, start) for share in (1, 1e-3))
        if not any(map(likelihood.is_valid, negated)):
            low[i] = 0
    return low


def _why_unidentified(model: base.Model, problem: Problem) -> str | None:
    """Why the data fail to identify the signal, or `None`. The likelihood cannot show this."""
    inspection = base.inspection_of(model)
    if inspection.plant.shape != "linear" or not any(inspection.plant.diffuse):
        return None
    call = checked_call(inspection, problem.y, problem.u, problem.steps)
    strategy = quickest_smoother()
    after = run(call.job, strategy, Outputs.of("next_prior")).outputs["next_prior"]
    if (after.information.pivots > 0).all():
        return None  # The data identify every diffuse state, so no smoothing is needed.
    return why_unidentified(smoother_result(call, run(call.job, strategy, SMOOTHER_OUTPUTS)))


def _concerns(names: tuple[str, ...], maximum: Maximum, finished: bool) -> Iterator[str]:
    if not finished:
        yield (
            "The fit did not converge within max_iterations. Raise that, or fit again "
            "from these estimates."
        )
        return  # The rest describes a maximum, and this is none.
    if not maximum.is_stationary:
        yield (
            "The fit did not converge: it stalled short of a maximum, perhaps where "
            "the model stops being valid. Give bounds that prevent it, or more starts."
        )
    for i in np.flatnonzero(maximum.at_bound):
        yield f"{names[i]} is at its bound, {maximum.x[i]:g}, and has no standard error."
    if maximum.is_weak.any():
        yield (
            f"Weakly identified: {_listed(names, maximum.is_weak)}. Quite different "
            "values fit almost as well, so fix a parameter or add data that reveal it."
        )


def _describe_rival(names: tuple[str, ...], surface: Surface, best: Point, rival: Point) -> str:
    x = surface.coordinates.parameters(rival.z)
    furthest = np.sort(np.argsort(-np.abs(rival.z - best.z))[:4])
    where = ", ".join(f"{names[i]} = {x[i]:.4g}" for i in furthest)
    return (
        f"The likelihood has rival peaks: one at {where} is only "
        f"{best.value - rival.value:.2f} lower. Standard errors ignore it."
    )


def _listed(names: tuple[str, ...], mask: np.ndarray) -> str:
    return ", ".join(names[i] for i in np.flatnonzero(mask))

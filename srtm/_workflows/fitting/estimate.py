"""`fit`: maximum-likelihood estimation of a model's parameters."""

import warnings
from collections.abc import Callable, Hashable
from typing import Any, overload

from srtm._arrays import Numbers
from srtm._backend.arrays import to_jax
from srtm._backend.precision import double_precision, with_numpy_for_64_bits
from srtm._checks import callers_level, positive_integer, typechecked
from srtm._data.call import Data
from srtm._data.fleet import FleetLike
from srtm._models.base import Models
from srtm._strategies.calls import quickest_filter
from srtm._strategies.filters import Filter
from srtm._typing import CheckedAs, Count, Names
from srtm._utilities.progress import Progress
from srtm._workflows.fitting.concerns import why_signal_is_unidentified
from srtm._workflows.fitting.each import fit_each, read_each
from srtm._workflows.fitting.parameters import Bounds
from srtm._workflows.fitting.pooled import Options, fit_pooled
from srtm._workflows.fitting.result import FitResult, FitWarning, Model, Params
from srtm._workflows.fitting.start import problem_of


# fmt: off
@overload
def fit(
    build: Callable[[Any], Model], params: Params, y: Data | FleetLike, u: Numbers | None = None,
    *, steps: Count | None = None, filter: Filter | None = None, bounds: Bounds | None = None,
    each: None = None, prior: Callable[[Any], Any] | None = None, starts: Count = 1,
    max_iterations: Count = 2000, progress: bool | None = None,
) -> FitResult[Params, Model]: ...
@overload
def fit(
    build: Callable[[Any], Model], params: Params, y: FleetLike, u: Numbers | None = None,
    *, steps: Count | None = None, filter: Filter | None = None, bounds: Bounds | None = None,
    each: Names[Any], prior: Callable[[Any], Any] | None = None, starts: Count = 1,
    max_iterations: Count = 2000, progress: bool | None = None,
) -> FitResult[dict[Any, Any], dict[Hashable, Model]]: ...
# fmt: on
@typechecked
def fit(
    build: Callable[[Any], Model],  # Not `Params`: it gets arrays where `params` has floats.
    params: Params,
    y: Data | FleetLike,
    u: Numbers | None = None,
    *,
    steps: Count | None = None,
    filter: Filter | None = None,
    bounds: Bounds | None = None,
    each: CheckedAs[Names[Any] | None, object] = None,
    prior: Callable[[Any], Any] | None = None,
    starts: Count = 1,
    max_iterations: Count = 2000,
    progress: bool | None = None,
) -> FitResult[Any, Any]:
    """Find the parameters under which the data are most likely.

    The search uses exact gradients and runs in float64, whatever JAX's setting. It
    scales itself, so parameters can stay in their physical units.

    Args:
        build: Makes a model from parameters, using `jax.numpy` on them.
        params: The starting values: any pytree of numbers and arrays.
        y: The data, as for `Filter.filter`. The units of a `Fleet` share the parameters.
        u: The inputs, likewise.
        steps: The number of fast steps, likewise.
        filter: What computes the likelihood; by default, as for `srtm.log_likelihood`.
        bounds: Maps keys of a dict `params` to `(low, high)`, with `None` for no bound.
            A parameter that starts positive and makes the model invalid when it is
            negative, as a variance does, is kept positive without being listed. Likewise
            a covariance matrix is kept symmetric.
        each: The keys of a dict `params` that take a value for each unit of a `Fleet`.
            `params`, `bounds` and `build` still deal with one unit. In the result these keys
            have a row for each unit, and `model` is a dict by the units' names. `params` may
            have those rows too, to fit again from an estimate.
        prior: Maps parameters, shaped like those of the result, to a log-density, using
            `jax.numpy`. The estimate is then the mode of the posterior. With `each`, the units
            must be independent under it, given the other parameters.
        starts: How many searches to run. The first starts at `params`, and the others
            at reproducible points within a factor of about 100 of them.
        max_iterations: The limit for each search.
        progress: Whether to show progress. By default, only once a fit proves long.

    Warns:
        FitWarning: If the search does not converge, the likelihood is unbounded, a
            parameter ends at a bound, the starts reach rival peaks, the data hardly
            determine a parameter, or they do not identify the signal.

    Raises:
        TypeError: If `build` does not return a model, or it or `prior` cannot be differentiated.
        ValueError: If the bounds, the data, the starting model or its prior are invalid.
    """
    filter = quickest_filter() if filter is None else filter
    starts = positive_integer("starts", starts)
    max_iterations = positive_integer("max_iterations", max_iterations)
    steps = None if steps is None else positive_integer("steps", steps)

    with double_precision(), Progress("Fitting:", show=progress) as display:
        guess = None if each is None else read_each(each, build, params, y, u, steps)
        params = params if guess is None else guess.params
        problem, low, high = problem_of(build, params, bounds, filter, y, u, steps)
        options = Options(low, high, prior, starts, max_iterations)
        if guess is None:
            layout = problem.builder.layout
            found = fit_pooled(problem, layout, options, display)
        else:
            layout = guess.layout
            found = fit_each(problem, guess, options, display)

        concerns, log_likelihood = found.concerns, found.unbounded_at
        if log_likelihood is None:
            # This call gives the errors and warnings that the search mutes.
            log_likelihood = float(filter.log_likelihood(found.model, y, u, steps=steps))
            if cause := why_signal_is_unidentified(found.model, problem):
                concerns.append(cause)

    for concern in concerns:
        warnings.warn(concern, FitWarning, stacklevel=callers_level())
    return FitResult(
        params=to_jax(layout.unpack(found.x.copy())),
        model=_for_user(found.model),
        log_likelihood=log_likelihood,
        stderr=to_jax(layout.unpack(found.stderr.copy())),
        converged=found.converged,
        observed=found.observed,
        warnings=tuple(concerns),
        names=layout.names,
        _symmetric=layout.symmetric,
        _cov=found.cov,
        _posterior=found.posterior,
    )


def _for_user(model: Models) -> Models:
    if isinstance(model, dict):  # As a pytree it would be sorted by name.
        return {name: with_numpy_for_64_bits(own) for name, own in model.items()}
    return with_numpy_for_64_bits(model)

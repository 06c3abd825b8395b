"""`backtest`: refit at each origin, and predict what follows."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from srtm._arrays import Numbers
from srtm._backend.precision import double_precision
from srtm._checks import callers_level, typechecked
from srtm._data.call import Data
from srtm._data.fleet import FleetLike
from srtm._models.base import Model
from srtm._models.noise import Poisson
from srtm._typing import CheckedAs, Count, Real
from srtm._utilities.messages import Gathered, Messages
from srtm._utilities.progress import Progress
from srtm._workflows.backtest.forecasts import Draws, Forecasts, model_forecasts, naive_forecasts
from srtm._workflows.backtest.history import History, first_steps
from srtm._workflows.backtest.origins import Origin, checked_origins, clock_of
from srtm._workflows.backtest.result import Backtest, Predictions
from srtm._workflows.fitting import FitResult, fit
from srtm._workflows.fitting.result import Params
from srtm._workflows.fitting.start import start_of


@typechecked
def backtest(
    build: Callable[[Any], Model],
    guess: Params,
    y: CheckedAs[Data, Data | FleetLike],
    u: Numbers | None = None,
    *,
    origins: Any,
    horizon: Any,
    steps: Count | None = None,
    level: Real = 0.95,
    full: bool = True,
    progress: bool | None = None,
    **options: Any,
) -> Backtest[Params]:
    """Check a model on data that it has not seen.

    At each origin, this fits the values known by then, and predicts those whose windows end within
    the horizon. The predictions allow for the noise and for the parameters' uncertainty. They take
    later windows, inputs, flows and regressors as known.

    Args:
        build: Makes a model of the whole record from parameters, as for `fit`.
        guess: The first fit's starting values. Each later one starts from the last estimate that
            converged and had a finite standard error for every parameter.
        y: The data: an array, `Samples`, a list of them, or a `Record`.
        u: The inputs of the whole record.
        origins: When the forecasts are made, in any order. At the origin 60, the steps up to 59
            are over. For a `Record` they are times, and each counts as the start of its step.
        horizon: How far ahead to predict: a number of steps, or for a `Record` also a duration,
            such as `"8h"`, `"3MS"` or a pandas offset.
        steps: The number of steps in the whole record, if `u` or the model runs past the data.
        level: The probability that each band should hold.
        full: Whether to allow for the parameters' uncertainty, as `FitResult.smooth` does. To take
            each estimate as known is quicker, but gives bands that are too narrow on few data.
        progress: Whether to show progress. By default, only once the backtest proves long.
        options: Passed on to `fit`: `bounds`, `prior`, `starts`, `filter` and `max_iterations`.

    Warns:
        FitWarning: As `fit` does, but once for all the origins that give the same warning.

    Raises:
        ValueError: If an origin is repeated, lies outside the record, or has no value before it
            or within its horizon; or as `fit` does, with the origin at which it failed.
    """
    if isinstance(y, FleetLike):
        raise TypeError("backtest takes one record, not a Fleet. Call it for each unit.")
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, as 0.95; got {level}.")
    with double_precision():
        builder, first, *_ = start_of(build, guess, options.get("bounds"))
        model = builder.model(first)  # It shows how the data are to be read.
        history, clock = History(model, y, u, steps), clock_of(y)
    origins = checked_origins(origins, horizon, history, clock)
    is_count = [isinstance(law, Poisson) for law in model._plant.laws or [None] * model.ny]

    start, params, forecasts, naive, messages = guess, [], [], [], Messages()
    with Progress("Backtesting:", len(origins), show=progress) as display:
        for origin in origins:
            with messages.of(str(origin), f"At the origin {origin}"):
                fitted = _fit_at(origin, build, start, history, options)
                draws = _draws_of(fitted, full=full)
                with double_precision():
                    forecasts.append(model_forecasts(draws, history, origin, float(level)))
            naive.append(naive_forecasts(history, origin, float(level), is_count))
            params.append(fitted.params)
            start = fitted.params if _is_good_start(fitted) else start
            display.advance("origins")

    concerns = {_described(one, len(origins)): one.category for one in messages.gathered()}
    for message, category in concerns.items():
        warnings.warn(message, category, stacklevel=callers_level())
    return Backtest(
        origins=tuple(origin.label for origin in origins),
        params=tuple(params),
        level=float(level),
        warnings=tuple(concerns),
        _predictions=_joined(history, origins, forecasts, naive),
        _channels=history.channels,
        _clock=clock,
    )


def _fit_at(
    origin: Origin, build: Callable[[Any], Model], start: Any, history: History, options: dict
) -> FitResult[Any, Model]:
    y, u, steps = history.as_of(origin.step, origin.step)
    return fit(
        lambda p: first_steps(build(p), steps), start, y, u, steps=steps, progress=False, **options
    )


def _draws_of(fitted: FitResult[Any, Model], *, full: bool) -> Draws:
    if fitted._posterior is None:  # The likelihood is unbounded, so the estimates mean nothing.
        return []
    return fitted._draws() if full else [(1.0, fitted.model)]


def _is_good_start(fitted: FitResult[Any, Model]) -> bool:
    """On a bound or a plateau, an estimate has no scale, and at zero it loses its implied bound.

    To take only the other parameters from it could mix the data's units with those of the guess.
    """
    return fitted.converged and all(np.isfinite(a).all() for a in jax.tree.leaves(fitted.stderr))


def _described(warning: Gathered, origins: int) -> str:
    message, _, (first, *others) = warning
    where = f"{1 + len(others)} of {origins} origins, first" if others else "the origin"
    return f"At {where} {first}: {message}"


def _joined(
    history: History, origins: list[Origin], forecasts: list[Forecasts], naive: list[Forecasts]
) -> Predictions:
    ahead = [np.flatnonzero(history.ahead(origin.step, origin.end)) for origin in origins]
    return Predictions(
        np.repeat([origin.step for origin in origins], list(map(len, ahead))),
        history.values.select(np.concatenate(ahead)),
        Forecasts(*np.concatenate(forecasts, axis=1)),
        Forecasts(*np.concatenate(naive, axis=1)),
    )

"""The forecasts from one origin, the model's and the naive one, and how each fared."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from srtm._backend.arrays import to_host
from srtm._models.base import Model, inspection_of
from srtm._models.noise import Law, LogNormal, Poisson, StudentT
from srtm._results.results import as_tuple
from srtm._results.skewed import Skewed
from srtm._strategies.calls import quickest_smoother
from srtm._workflows.backtest.history import History, Values, first_steps
from srtm._workflows.backtest.origins import Origin
from srtm._workflows.backtest.predictive import Predictive, Vector

Draws = list[tuple[float, Model]]

_BATCH = 4096  # Draws times values. Each takes a few hundred nodes of quadrature.
_NEGLIGIBLE = 1e-6  # Noise of this share of the aggregate's spread stands in for none.


class Forecasts(NamedTuple):
    """Some values' forecasts, noise included. An entry is NaN where there is none.

    Attributes:
        mean: The mean of the predictive distribution.
        low: The low end of its central band.
        high: The high end.
        covered: 1 if the band holds the value, and 0 if not. A count or a limit stands for a range
            of the distribution, and this is the share of that range inside the band.
        log_score: The log-density of the value, or the log-probability of a count or a limit.
    """

    mean: Vector
    low: Vector
    high: Vector
    covered: Vector
    log_score: Vector


class _Moments(NamedTuple):
    """Those of some values' aggregates, under one model or each of several.

    Attributes:
        location: The mean, or under `Positive` that of the logarithm. So is the `variance`.
        noise: The variance of the value's noise, or its squared scale.
    """

    mean: Float[np.ndarray, "*draws values"]
    location: Float[np.ndarray, "*draws values"]
    variance: Float[np.ndarray, "*draws values"]
    noise: Float[np.ndarray, "*draws values"]


def model_forecasts(draws: Draws, history: History, origin: Origin, level: float) -> Forecasts:
    """The forecasts of the values ahead of an origin, by a weighted mixture of models."""
    targets = history.values.select(history.ahead(origin.step, origin.end))
    found = np.full((len(Forecasts._fields), len(targets.y)), np.nan)
    if not draws:
        return Forecasts(*found)
    weights, models = np.array([weight for weight, _ in draws]), [model for _, model in draws]
    moments = _Moments(*np.stack([_moments_of(model, history, origin) for model in models], axis=1))
    plants = [model._plant for model in models]
    is_identified = np.isfinite(moments.mean + moments.variance + moments.noise).all(axis=0)

    for channel in np.unique(targets.channel[is_identified]):
        laws = [plant.laws[channel] if plant.laws else None for plant in plants]
        own = np.flatnonzero(is_identified & (targets.channel == channel))
        for batch in np.array_split(own, min(len(own), -(-len(own) * len(draws) // _BATCH))):
            of_batch = _Moments(*(table[:, batch] for table in moments))
            mean, law = _with_noise(weights, of_batch, laws, plants[0].shape == "positive")
            found[:, batch] = _scored(mean, law, targets.select(batch), level)
    return Forecasts(*found)


def naive_forecasts(
    history: History, origin: Origin, level: float, is_count: list[bool]
) -> Forecasts:
    """Each channel's last known value, as a random walk with the changes known so far.

    A sum counts for each unit of its length or its flow, and a limit as if it were the value.
    """
    targets = history.values.select(history.ahead(origin.step, origin.end))
    known = history.values.select(history.known(origin.step) & (history.values.size != 0))
    known = known.select(np.argsort(known.stop, kind="stable"))

    found = np.full((len(Forecasts._fields), len(targets.y)), np.nan)
    for channel in np.intersect1d(targets.channel, known.channel):
        past, own = known.select(known.channel == channel), targets.channel == channel
        ahead, rates = targets.select(own), past.y / past.size
        mean, span = rates[-1] * ahead.size, past.stop[-1] - past.stop[0]
        found[0, own] = mean
        if span > 0 and (changes := np.diff(rates)).any():
            variance = changes @ changes / span * (ahead.stop - past.stop[-1]) * ahead.size**2
            kind = "rounded" if is_count[channel] else "none"
            law = Predictive(np.ones(1), mean[None], _std(variance, mean)[None], law=kind)
            found[:, own] = _scored(mean, law, ahead, level)
    return Forecasts(*found)


def _moments_of(model: Model, history: History, origin: Origin) -> _Moments:
    """The smoother gives the aggregates of missing rows, and iterates where a filter cannot."""
    y, u, steps = history.as_of(origin.step, origin.end)
    model = first_steps(model, steps)
    aggregates = as_tuple(quickest_smoother().smooth(model, y, u, steps=steps).aggregate)
    ahead = history.ahead(origin.step, origin.end)
    wanted = ahead[history.rows_shown(origin.step, origin.end)]

    def of_targets(tables: Any) -> Vector:
        return np.concatenate([np.asarray(table, float).ravel() for table in tables])[wanted]

    mean = location = of_targets(g.mean for g in aggregates)
    variance = of_targets(g.var for g in aggregates).clip(0)
    if logs := [to_host(g._quantiles) for g in aggregates if isinstance(g, Skewed)]:
        with np.errstate(divide="ignore"):
            location = np.log(of_targets(law.median for law in logs))
        variance = np.where(np.isinf(variance), np.inf, of_targets(law.skew for law in logs) ** 2)

    R, targets = inspection_of(model).plant.R, history.values.select(ahead)
    own = history.own_variances(origin.step)[ahead]
    row = np.where(np.isnan(own), targets.row, 0)  # Only an array's rows have an `R` each.
    noise = (
        R[row, targets.channel, targets.channel] if R.ndim == 3 else R.diagonal()[targets.channel]
    )
    return _Moments(mean, location, variance, np.where(np.isnan(own), noise, own))


@np.errstate(over="ignore")
def _with_noise(
    weights: Float[np.ndarray, " draws"], moments: _Moments, laws: list[Law], is_positive: bool
) -> tuple[Vector, Predictive]:
    """The mean and the law of some values of one channel, whose noise has a law for each draw."""
    from scipy.special import ndtr  # Slow to import.

    (mean, location, variance, noise), law = moments, laws[0]
    std = _std(variance, location)
    if isinstance(law, Poisson):
        if law.link == "log":
            mean = np.exp(location + variance / 2)
        elif not is_positive:  # The rate is cut off at zero.
            z = location / std
            mean = location * ndtr(z) + std * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
        found = Predictive(weights, location, std, is_positive or law.link == "log", "poisson")
    elif isinstance(law, StudentT):
        df = np.array([float(one.df) for one in laws if isinstance(one, StudentT)])
        found = Predictive(weights, location, std, is_positive, "student", np.sqrt(noise), df)
    elif is_positive and law is None and noise.any():
        least = _NEGLIGIBLE * np.exp(location) * std
        found = Predictive(weights, location, std, True, "normal", np.sqrt(noise).clip(least))
    else:
        mean = mean * np.exp(noise / 2) if isinstance(law, LogNormal) else mean
        found = Predictive(weights, location, _std(variance + noise, location), is_positive)
    return weights @ mean, found


def _std(variance: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """No forecast is surer than the rounding of its mean."""
    return np.sqrt(variance).clip(_rounding(mean))


def _rounding(mean: np.ndarray) -> np.ndarray:
    return np.maximum(np.spacing(abs(np.nan_to_num(mean, neginf=0))), np.finfo(float).tiny ** 0.25)


@np.errstate(all="ignore")
def _scored(mean: Vector, law: Predictive, targets: Values, level: float) -> Forecasts:
    """Coverage is by the non-randomised probability integral transform (Czado, Gneiting and Held,
    2009), so that a right model's is `level` for counts and limits too.
    """
    y, side, half, tail = targets.y, targets.side, 0.5 * law.is_count, (1 - level) / 2
    log_below = law.log_tail(y + half, 1)
    first = np.exp(law.log_tail(y - half, 1) if law.is_count else log_below)
    first, last = np.where(side > 0, 0, first), np.where(side < 0, 1, np.exp(log_below))
    inside = last.clip(tail, 1 - tail) - first.clip(tail, 1 - tail)
    covered = np.where(last > first, inside / (last - first), (tail <= last) & (last <= 1 - tail))

    log_score = law.log_density(y)
    if law.law == "none":  # A forecast with no spread has no density.
        is_certain = (law.scale <= _rounding(law.location)).all(axis=0)
        log_score = np.where(is_certain, np.nan, log_score)
    if side.any():
        log_score = np.select([side > 0, side < 0], [log_below, law.log_tail(y, -1)], log_score)
    return Forecasts(mean, law.quantile(tail), law.quantile(1 - tail), covered, log_score)

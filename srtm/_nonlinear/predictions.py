"""A filter's predictions of values that are positive or are counts, in the units of the data."""

from typing import NamedTuple

import numpy as np

from srtm._backend.arrays import AnyArray, namespace
from srtm._backend.linalg import epsilon
from srtm._nonlinear.values import Values, Vector
from srtm._results.gaussian import std_of
from srtm._results.skewed import Quantiles, lognormal_moments


class Prediction(NamedTuple):
    """Each value's law, with its noise."""

    mean: Vector
    variance: Vector
    quantiles: Quantiles


def prediction_of(
    values: Values, mean: Vector, variance: Vector, is_lognormal: AnyArray
) -> Prediction:
    """From the moments of the aggregates, or of their logarithms under `Positive` or a log link.

    `is_lognormal` marks the values of the channels that have such noise, missing ones too.
    """
    xp = namespace(mean, variance, values.noise)
    counts = np.zeros(len(mean), int) if values.counts is None else values.counts
    is_log, is_count = (counts == 2) | values.has_logs, counts > 0
    variance = variance + xp.where(is_lognormal, values.noise, 0)
    logs = xp.where(is_log, mean, 0), xp.where(is_log, variance, 0)
    rate, spread = lognormal_moments(logs[0][:, None], logs[1][:, None, None])
    rate, spread = rate[:, 0], spread[:, 0, 0]
    mean = xp.where(is_log, rate, xp.where(is_count, xp.maximum(mean, 0), mean))
    variance = xp.where(is_log, spread, variance)
    noise = xp.where(is_count, mean, xp.where(is_lognormal, 0, values.noise))
    total = variance + noise

    plain = Quantiles.of_logarithms(*logs)
    plain = plain.where(is_log, Quantiles.of_moments(mean, std_of(variance), 0 * mean))
    has_noise = noise > epsilon(mean) ** 0.5 * plain.scale**2
    noisy = _of_counts(mean, total, logs[1]).where(is_count, _with_noise(plain, noise))
    quantiles = noisy.where(has_noise, plain)._replace(is_count=is_count.astype(mean.dtype))
    return Prediction(mean, total, quantiles)


def _of_counts(mean: Vector, variance: Vector, of_log: Vector) -> Quantiles:
    """The shifted lognormal law with a count's first three moments. `of_log` is the variance of
    the logarithm of its rate.
    """
    xp = namespace(mean, variance, of_log)
    is_regular = (variance > 0) & (variance < np.inf)
    std = std_of(xp.where(is_regular, variance, 1))
    share = xp.where(is_regular, xp.maximum(1 - mean / std**2, 0), 0)  # The rate's.
    variation = std_of(xp.expm1(xp.where(is_regular, of_log, 0)))
    skewness = variation * (3 + variation**2) * std_of(share) ** 3 + (1 + 2 * share) / std
    return Quantiles.of_moments(mean, std, 2 * xp.sinh(xp.arcsinh(skewness / 2) / 3))


def _with_noise(law: Quantiles, noise: Vector) -> Quantiles:
    """Widen a law on each side of its median by normal noise.

    Moments would not do: a long upper tail decides them, and the noise decides the lower one.
    """
    xp = namespace(noise, *law)
    up, down = (std_of((law.at(z) - law.median) ** 2 + z**2 * noise) for z in (2.0, -2.0))
    is_skewed = (up > down) & (down > 0) & (up < np.inf)
    ratio = xp.where(is_skewed, up, 2) / xp.where(is_skewed, down, 1)
    skew = xp.where(is_skewed, xp.log(ratio) / 2, 0)
    return law._replace(scale=up * xp.where(is_skewed, skew / (ratio - 1), 0.5), skew=skew)

"""The data and the parameters of the whole jobs: those that a user sits and waits for."""

from typing import NamedTuple

import numpy as np
from workloads import Job, ar1

# The variances of the measurements, of the level's steps, and of each season's.
VARIANCES = np.array([1.0, 0.05, 1e-3])
GUESS = np.array([0.5, 0.5, 0.5])
FACTOR_SERIES, FACTOR_POLE = 20, 0.7


class Buckets(NamedTuple):
    """Weekly means of a concentration, weighted by each day's rain. Some are upper limits."""

    values: np.ndarray
    is_limit: np.ndarray
    rain: np.ndarray
    truth: np.ndarray  # Each day's concentration.


def seasonal(job: Job) -> np.ndarray:
    """A level and some seasons, each of which wanders, seen through noise."""
    rng, time = np.random.default_rng(0), np.arange(job.intervals)
    noise, level, season = np.sqrt(VARIANCES)
    y = 10 + rng.normal(0, level, len(time)).cumsum() + rng.normal(0, noise, len(time))
    for period, harmonics in job.seasons:
        for j in range(1, harmonics + 1):
            a, b = rng.normal(0, 1 / j, (2, 1)) + rng.normal(0, season, (2, len(time))).cumsum(1)
            angle = 2 * np.pi * j * time / period
            y += a * np.cos(angle) + b * np.sin(angle)
    return _with_gaps(y, job, rng)


def factor_panel(job: Job) -> np.ndarray:
    """Series that load on one AR(1) factor, each with noise of its own."""
    rng = np.random.default_rng(0)
    loadings, noise = rng.uniform(0.5, 1.5, (2, FACTOR_SERIES))
    factor = ar1(FACTOR_POLE, rng.normal(size=job.intervals))
    y = np.outer(factor, loadings) + noise * rng.normal(size=(job.intervals, FACTOR_SERIES))
    return _with_gaps(y, job, rng)


def with_limits(job: Job) -> tuple[np.ndarray, np.ndarray]:
    """A noisy level, and which of its values are only known to lie below the limit given."""
    y = seasonal(job)
    limit = np.nanquantile(y, 0.2)
    return np.maximum(y, limit), y < limit


def counts(job: Job) -> np.ndarray:
    """Counts whose rate's logarithm is a random walk."""
    rng = np.random.default_rng(0)
    logs = 1.5 + rng.normal(0, 0.1, job.intervals).cumsum() * min(1, (130 / job.intervals) ** 0.5)
    return _with_gaps(rng.poisson(np.exp(logs)).astype(float), job, rng)


def buckets(job: Job) -> Buckets:
    """Ammonium in rain, of which about one week in twenty is below the limit."""
    rng, days = np.random.default_rng(0), np.arange(7 * job.intervals)
    logs = -2 + 0.6 * np.sin(2 * np.pi * days / 365.25)
    logs += ar1(0.8, rng.normal(0, 0.5**0.5, len(days)))
    rain = rng.gamma(1, 3, job.intervals).repeat(7)
    values = np.exp(logs).reshape(-1, 7).mean(1) + rng.normal(0, 0.005, job.intervals)
    limit = np.quantile(values, 0.05)
    values = _with_gaps(values, job, rng)
    return Buckets(np.maximum(values, limit), values < limit, rain, np.exp(logs))


def _with_gaps(y: np.ndarray, job: Job, rng: np.random.Generator) -> np.ndarray:
    return np.where(rng.random(y.shape) < job.missing, np.nan, y)

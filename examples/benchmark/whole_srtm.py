"""srtm on the whole jobs, from NumPy arrays or tables to the answer.

Nothing here may use JAX before the timed call, which pays for starting the backend too.
"""

import runpy
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import whole_jobs
from whole_jobs import FACTOR_SERIES, GUESS, VARIANCES
from workloads import Job

import srtm
from srtm import parts


def prepare(job: Job) -> Callable[[], dict[str, Any]]:
    """Make the data, and return the call to be timed."""
    if job.task == "fit-soft-sensor":
        return _soft_sensor(job)
    if job.task == "band-of-rain":
        buckets = whole_jobs.buckets(job)
        return lambda: _rain(buckets)
    build, guess, y = _problem(job)
    if job.task == "band-of-seasons":
        return lambda: _band(srtm.smooth(build(VARIANCES), y()))
    if job.task == "likelihood-of-seasons":
        return lambda: {"log_likelihood": srtm.log_likelihood(build(VARIANCES), y())}

    def fit() -> dict[str, Any]:
        with warnings.catch_warnings(action="ignore", category=srtm.FitWarning):
            return {"parameters": srtm.fit(build, guess, y()).params}

    return fit


def shortfall(job: Job, ours: np.ndarray, theirs: np.ndarray) -> float:
    """By how much another estimate's log-likelihood is the higher, both under srtm's model."""
    build, _, y = _problem(job)
    values = [float(srtm.log_likelihood(build(x), y())) for x in (theirs, ours)]
    return max(values[0] - values[1], 0)


def _problem(job: Job) -> tuple[Callable, np.ndarray, Callable]:
    """The model as a function of its parameters, a guess at those, and what gives the data."""
    if job.task == "fit-factor":
        panel = whole_jobs.factor_panel(job)
        return _factor, np.append(np.ones(2 * FACTOR_SERIES), 0.5), lambda: panel
    if job.task == "fit-limits":
        (y, below), steps = whole_jobs.with_limits(job), np.arange(job.intervals)
        return _seasons(job), GUESS[:2], lambda: srtm.Samples(y, steps, steps + 1, below=below)
    if job.task == "fit-counts":
        y = whole_jobs.counts(job)
        return _log_rate, GUESS[:1], lambda: y
    y = whole_jobs.seasonal(job)
    return _seasons(job), GUESS, lambda: y


def _seasons(job: Job) -> Callable[[Any], srtm.DualRateLinearModel]:
    def build(variances: Any) -> srtm.DualRateLinearModel:
        signal = parts.Level(variances[1])
        for period, harmonics in job.seasons:
            signal += parts.Seasonal(period, variances[2], harmonics=harmonics)
        return srtm.compose(signal, R=variances[0])

    return build


def _factor(x: Any) -> srtm.DualRateLinearModel:
    loadings, noise, pole = x[:FACTOR_SERIES], x[FACTOR_SERIES:-1], x[-1]
    R = noise[None] * np.eye(FACTOR_SERIES)
    return srtm.DualRateLinearModel(A=pole, C=loadings[:, None], Q=1, R=R, P0="stationary", l=1)


def _log_rate(variance: Any) -> srtm.DualRateLinearModel:
    return srtm.compose(parts.Level(variance[0]), R=0, noise=srtm.Poisson("log"))


def _band(result: srtm.SmootherResult) -> dict[str, Any]:
    low, high = result.signal.interval(0.95)
    return {"low": low, "high": high}


def _rain(buckets: whole_jobs.Buckets) -> dict[str, Any]:
    start = 7 * np.arange(len(buckets.values))
    y = srtm.Samples(buckets.values, start, start + 7, flow=buckets.rain, below=buckets.is_limit)
    logs = parts.Level(1e-5) + parts.Seasonal(365.25, harmonics=1) + parts.ARMA([0.8], variance=0.5)
    band = _band(srtm.smooth(srtm.Positive(srtm.compose(logs, R=0.005**2)), y))
    truth = buckets.truth[:, None]
    return {"coverage": np.mean((band["low"] < truth) & (truth < band["high"]))}


def _soft_sensor(job: Job) -> Callable[[], dict[str, Any]]:
    example = runpy.run_path(str(Path(__file__).parents[1] / "soft_sensor.py"))
    lab, sensors, _ = example["simulate"](job.intervals // 24)

    def build(heat: Any, p: Any) -> Any:
        # In the sensor's units, so that a baseline with no marginal likelihood finds the same peak.
        daily = parts.Seasonal(24, p["daily"], harmonics=2) / p["gain"]
        co = parts.Level(p["level"]) + daily + parts.ARMA([p["ar"]], variance=p["traffic"])
        error = parts.Level(p["drift"], name="drift") + parts.ARMA([p["ar"]], variance=p["error"])
        channels = {"co": co, "sensor": p["gain"] * co + heat + error}
        return srtm.compose(channels, R={"co": 0.01, "sensor": 0})

    def fitted() -> dict[str, Any]:
        record = srtm.Record.from_frames(lab, sensors, step="1h", channels=["co", "sensor"])
        heat = parts.Regression(sensors["temperature"].interpolate(limit_direction="both"))
        guess = dict(level=1e-3, daily=1e-3, ar=0.8, traffic=0.3, drift=1e-3, error=0.1, gain=1.7)
        found = srtm.fit(partial(build, heat), guess, record, bounds={"ar": (0, 0.999)})
        return {"log_likelihood": found.log_likelihood}

    return fitted

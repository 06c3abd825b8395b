"""statsmodels on the whole jobs that it can do, through its public interface."""

import math
import warnings
from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import numpy as np
import whole_jobs
from statsmodels.tsa.api import DynamicFactorMQ, UnobservedComponents
from whole_jobs import FACTOR_SERIES, GUESS, VARIANCES
from workloads import Job

_REACH = NormalDist().inv_cdf(0.975)


def prepare(job: Job) -> Callable[[], dict[str, Any]]:
    """Make the data, and return the call to be timed."""
    if job.task == "fit-factor":
        panel = whole_jobs.factor_panel(job)
        return lambda: _factor(panel)
    y = whole_jobs.seasonal(job)
    return lambda: {
        "fit-seasons": _fit,
        "band-of-seasons": _band,
        "likelihood-of-seasons": _likelihood,
    }[job.task](job, y)


def _seasons(job: Job, y: np.ndarray, **options: Any) -> UnobservedComponents:
    waves = [{"period": period, "harmonics": count} for period, count in job.seasons]
    return UnobservedComponents(y, "local level", freq_seasonal=waves, **options)


def _variances(job: Job) -> np.ndarray:
    return VARIANCES.repeat([1, 1, len(job.seasons)])


def _fit(job: Job, y: np.ndarray) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore"):
        return {"parameters": _seasons(job, y).fit(GUESS, disp=False).params}


def _band(job: Job, y: np.ndarray) -> dict[str, Any]:
    """With its default, a wide prior, since its exact diffuse start is wrong for these seasons."""
    model = _seasons(job, y)
    result, row = model.smooth(_variances(job)), model["design"][0]
    mean = row @ result.smoothed_state
    reach = _REACH * np.sqrt(np.einsum("i,ijt,j->t", row, result.smoothed_state_cov, row))
    return {"low": (mean - reach)[:, None], "high": (mean + reach)[:, None]}


def _likelihood(job: Job, y: np.ndarray) -> dict[str, Any]:
    """A wide prior gives the diffuse likelihood, but for the constant that is added here."""
    model = _seasons(job, y, loglikelihood_burn=0)
    constant = model.k_states * math.log(model.ssm.initial_variance) / 2
    return {"log_likelihood": model.loglike(_variances(job)) + constant}


def _factor(panel: np.ndarray) -> dict[str, Any]:
    model = DynamicFactorMQ(panel, idiosyncratic_ar1=False, standardize=False)
    found = np.asarray(model.fit(disp=False).params)
    loadings, (pole, shock), noise = np.split(found, [FACTOR_SERIES, FACTOR_SERIES + 2])
    return {"parameters": np.concatenate([loadings * abs(shock), noise, [pole]])}

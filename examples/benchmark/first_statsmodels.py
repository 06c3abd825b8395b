"""statsmodels on the same first answers, through its public interface."""

from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import numpy as np
import workloads
from accumulator import timetable
from run_statsmodels import smoother_of
from statsmodels.tsa.api import SARIMAX, UnobservedComponents
from workloads import LEVEL_GUESS, LEVEL_VARIANCES, Job

_REACH = NormalDist().inv_cdf(0.975)


def prepare(job: Job) -> Callable[[], dict[str, Any]]:
    """Make the data, and return the call to be timed."""
    if job.task == "band":
        problem = workloads.build(job)
        return lambda: _reactor(problem)
    if job.task == "disaggregate":
        quarters, indicator = workloads.regression(job)
        return lambda: _regression(quarters, indicator)
    y = workloads.local_level(job)
    if job.task == "fit":
        return lambda: {"variances": _level(y).fit(LEVEL_GUESS, disp=False).params}
    return lambda: _band(_level(y).smooth(LEVEL_VARIANCES), nx=1)


def _reactor(problem: workloads.Problem) -> dict[str, Any]:
    model = smoother_of(problem.plant, timetable(problem))
    return _band(model.smooth(), len(problem.plant.A))


def _level(y: np.ndarray) -> UnobservedComponents:
    return UnobservedComponents(y, "local level", use_exact_diffuse=True)


def _band(result: Any, nx: int) -> dict[str, Any]:
    mean = result.smoothed_state[:nx].T
    reach = _REACH * np.sqrt(np.diagonal(result.smoothed_state_cov)[:, :nx])
    return {"low": mean - reach, "high": mean + reach}


def _regression(quarters: np.ndarray, indicator: np.ndarray) -> dict[str, Any]:
    """It cannot disaggregate, so it fits Chow-Lin's model to the quarters themselves."""
    model = SARIMAX(quarters, exog=indicator, order=(1, 0, 0))
    return {"parameters": model.fit(disp=False).params}

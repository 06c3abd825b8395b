"""srtm as a newcomer meets it: from NumPy arrays to an answer, all of it timed.

Nothing here may use JAX before the timed call, which pays for starting the backend too.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import workloads
from workloads import LEVEL_GUESS, LEVEL_VARIANCES, Job

import srtm


def prepare(job: Job) -> Callable[[], dict[str, Any]]:
    """Make the data, and return the call to be timed."""
    if job.task == "band":
        problem = workloads.build(job)
        return lambda: _reactor(problem, job.l)
    if job.task == "disaggregate":
        quarters, indicator = workloads.regression(job)
        years = quarters.reshape(-1, job.l).sum(axis=1)
        return lambda: _chow_lin(years, indicator, job.l)
    y = workloads.local_level(job)
    if job.task == "fit":
        return lambda: _fit(y)
    return lambda: _band(_level(LEVEL_VARIANCES), y)


def _reactor(problem: workloads.Problem, l: int) -> dict[str, Any]:
    plant = problem.plant
    model = srtm.DualRateLinearModel(**plant._asdict(), P0=np.eye(len(plant.A)), l=l)
    return _band(model, problem.windows[0].values[0], problem.u)


def _level(variances: Any) -> srtm.DualRateLinearModel:
    return srtm.DualRateLinearModel(A=1, C=1, R=variances[0], Q=variances[1], diffuse=True, l=1)


def _band(model: srtm.DualRateLinearModel, *data: np.ndarray) -> dict[str, Any]:
    # A baseline may be release 0.1.0, which has only the method.
    smooth = getattr(srtm, "smooth", None) or srtm.SequentialIMS().smooth
    low, high = smooth(model, *data).fast.interval(0.95)
    return {"low": low, "high": high}


def _fit(y: np.ndarray) -> dict[str, Any]:
    return {"variances": srtm.fit(_level, LEVEL_GUESS, y).params}


def _chow_lin(years: np.ndarray, indicator: np.ndarray, ratio: int) -> dict[str, Any]:
    result = srtm.disaggregate(years, indicator, ratio=ratio, method="chow-lin")
    low, high = result.interval(0.95)
    return {"low": low, "high": high}

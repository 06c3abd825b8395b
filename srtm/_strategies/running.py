"""Runs a call's job, and turns the health of its estimates into an error or a warning."""

import warnings

import numpy as np

from srtm._backend.arrays import is_traced
from srtm._checks import AccuracyWarning, callers_level
from srtm._core.health import tolerated_loss
from srtm._core.job import Estimates, Wanted
from srtm._core.path import Strategy
from srtm._strategies import routes
from srtm._strategies.arguments import Call

_GROWTH = (
    "A variance grows far beyond what the data then leave of it: A is unstable over a "
    "long interval, or the data have an enormous gap. Use shorter intervals, split the "
    "record at the gap, or work in float64 if you do not."
)


def checked_run(call: Call, strategy: Strategy, wanted: Wanted) -> Estimates:
    """Run a call's job. Raise if it broke down, and warn if it lost many digits."""
    estimates = routes.run(call.job, strategy, wanted)
    if is_traced(estimates.ok):
        return estimates
    if not np.asarray(estimates.ok):
        raise ValueError(_cause(call, strategy, int(estimates.health.singular_at)))
    if (loss := np.asarray(estimates.health.loss)) > tolerated_loss(loss.dtype):
        warnings.warn(
            f"Rounding may cost the results a relative error of {loss:.0e}. {_GROWTH}",
            AccuracyWarning,
            stacklevel=callers_level(),
        )
    return estimates


def _cause(call: Call, strategy: Strategy, singular_at: int) -> str:
    for half in strategy:
        if half.form.breakdown is not None:
            return half.form.breakdown
    if singular_at < 0:
        return f"The results overflowed, or rounding left them no correct digit. {_GROWTH}"
    slots = call.job.readings.observed.shape[1]
    source, row, channel = call.placement.locate(*divmod(singular_at, slots))
    return (
        f"The innovation covariance is singular at row {row}, channel {channel} of "
        f"{f'y[{source}]' if call.is_list else 'y'}: "
        "the model leaves that value no variance, so it repeats or contradicts exact "
        "measurements or states. Give it noise in R, or mark it as missing."
    )

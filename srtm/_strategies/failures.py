"""The error or warning that a concrete call gives for its report."""

import warnings

from srtm._checks import AccuracyWarning, callers_level
from srtm._kernels.health import tolerated_loss
from srtm._kernels.lower import Job
from srtm._strategies.tasks import Report

_GROWTH = (
    "A variance grows far beyond what the data then leave of it: A is unstable over a "
    "long interval, or the data have an enormous gap. Use shorter intervals, split the "
    "record at the gap, or work in float64 if you do not."
)


def raise_or_warn(report: Report, job: Job, paper_form: bool) -> None:
    """Raise if the call broke down, and warn if it lost many digits."""
    loss = float(report.health.loss)
    if not report.ok:
        raise ValueError(_cause(report, job, paper_form))
    if loss > tolerated_loss(job.plant.A):
        warnings.warn(
            f"Rounding may cost the results a relative error of {loss:.0e}. {_GROWTH}",
            AccuracyWarning,
            stacklevel=callers_level(),
        )


def _cause(report: Report, job: Job, paper_form: bool) -> str:
    health = report.health
    if paper_form:
        return (
            'form="paper" inverts the predicted covariance A P Aᵀ + Q, and in parallel '
            "the noise R_x of an interval's measurements; one of them is singular here. "
            'Use the default, form="stable".'
        )
    if health.singular_at >= 0:
        place = job.data.describe(int(health.singular_at))
        return (
            f"The innovation covariance is singular at {place}: "
            "the model leaves that value no variance, so it repeats or contradicts exact "
            "measurements or states. Give it noise in R, or mark it as missing."
        )
    return f"The results overflowed, or rounding left them no correct digit. {_GROWTH}"

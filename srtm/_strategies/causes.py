"""Why a job lost digits, in words."""

import numpy as np

from srtm._backend.arrays import is_traced
from srtm._core.job import Health, Job
from srtm._labels import NO_LABELS, Labels

_STRONG_GROWTH = 100  # Over the longest stretch with no data.
_LONG_GAP = 100


def cause_of_loss(job: Job, health: Health, labels: Labels = NO_LABELS) -> str:
    """What in the model or the data is to blame, and what to do about it."""
    remedy = "" if health.loss.dtype == np.float64 else " Working in float64 would help too."
    return _cause(job, health, labels) + remedy


def _faint_regressors(job: Job, labels: Labels) -> str:
    if job.faint is None or is_traced(job.faint) or not job.faint.any():
        return ""
    states = np.flatnonzero(job.faint).tolist()
    names = [labels.states[i] for i in states] if labels.states else states
    return f" The regressors of the states {names} barely move beside their offsets."


def _cause(job: Job, health: Health, labels: Labels) -> str:
    if health.of_float32 >= health.rounding:
        return (
            "The data lie too far from zero beside their noise, a pole is too near 1, or some "
            "variances are at the ends of float32's range. Subtract a constant from the data, take "
            "a longer step, or change the units."
        )
    if health.rounding > health.loss:
        return (
            "The data barely tell some diffuse or wide states apart: they are read almost alike, "
            "as by collinear regressors, or they decay before any value reaches them. Centre "
            "the regressors, give those states a narrower prior, or start the record later."
        ) + _faint_regressors(job, labels)
    if 0 < health.loss <= 2 * health.of_repeats < np.inf:
        return (
            "Some values nearly repeat others, and have almost no noise to tell them apart. "
            "Leave the repeats out, or give them more noise in R."
        )
    start = "A variance grows far beyond what the data then leave of it"
    if is_traced(job.system.A, job.readings.observed):
        return f"{start}: A is unstable over a long interval, or the data have an enormous gap."
    observed, l = np.asarray(job.readings.observed), job.readings.taps.shape[1]
    N = len(observed) if job.plan.live is None else np.count_nonzero(job.plan.live)
    gap = np.diff(np.flatnonzero(observed.any(1)), prepend=-1, append=N - 1).max()
    radii = np.abs(np.linalg.eigvals(np.nan_to_num(np.asarray(job.system.A)))).max(-1)
    steps, rate = gap * l, np.log(np.maximum(radii, 1)).mean()
    if rate * steps > np.log(_STRONG_GROWTH):
        return (
            f"{start}: A is unstable, over the {steps:,} steps of an interval or a gap. "
            "Use shorter intervals, or split the record at the gap."
        )
    if gap > _LONG_GAP:
        return f"{start}, across a gap of {steps:,} steps. Split the record at the gap."
    # A stream or a chunk holds only the end of a gap.
    if (np.diagonal(job.prior.belief.cov)[: job.system.n] > _LONG_GAP**3 * job.prior.scale).any():
        return f"{start}, across a gap before these steps. Start anew after the gap."
    if rate * N * l > np.log(_STRONG_GROWTH):
        return f"{start}: A is unstable, in some state that the data hardly see."
    return (
        f"{start}: the noise in R is tiny beside the prior, or beside what Q and the couplings "
        "in A build up."
    )

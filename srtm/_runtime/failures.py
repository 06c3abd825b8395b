"""From an error estimate to an exception or a warning that names the cause."""

import warnings
from collections.abc import Callable

import numpy as np

from srtm._backend.arrays import is_traced, stop_gradient, to_numpy
from srtm._checks import AccuracyWarning, callers_level, tolerated_error
from srtm._data.call import Call
from srtm._kalman.error import ErrorEstimate
from srtm._kalman.estimate import JobResult, Strategy
from srtm._kalman.job import Job
from srtm._kalman.outputs import Outputs
from srtm._labels import NO_LABELS, Labels
from srtm._runtime.run import attempt, run

_STRONG_GROWTH = 100  # Of a state, over the longest run of steps with no data.
_LONG_GAP = 100  # Intervals.

_PAPERS_INVERSES = (
    'form="paper" inverts the predicted covariance A P Aᵀ + Q, and in parallel '
    "the noise R_x of an interval's measurements; one of them is singular here. "
    'Use the default, form="stable".'
)
_NO_FALLBACK = (
    ' The square-root form may help: a call with form="paper" or a recur of your own never falls '
    "back on it, and nor does a derivative of its estimates."
)


def checked_run(call: Call, strategy: Strategy, outputs: Outputs) -> JobResult:
    """Run a call's job. Raise if it broke down, and warn if it lost many digits."""
    return checked(call, strategy, outputs, run(call.job, strategy, outputs, call.data_device))


def checked(call: Call, strategy: Strategy, outputs: Outputs, estimates: JobResult) -> JobResult:
    """The estimates of a call, unless they are known to be wrong."""
    if is_traced(estimates.ok, estimates.error):
        return estimates
    ok, error = bool(np.asarray(estimates.ok)), estimates.error
    if ok and is_tolerable(error):
        return estimates
    if not ok and strategy.forms[0] == "paper":
        in_default_form = attempt(stop_gradient(call.job), strategy, outputs, ("stable",))
        if in_default_form.ok:
            raise ValueError(_PAPERS_INVERSES)
        error = in_default_form.error

    def describe_value(interval: int, row: int) -> str:
        return call.place_of(*call.placement.locate(interval, row))

    had_square_root = "square-root" in strategy.forms and not is_traced(call.job)
    raise_or_warn(call.job, ok, error, describe_value, call.labels, had_square_root)
    return estimates


def raise_or_warn(
    job: Job,
    ok: bool,
    error: ErrorEstimate,
    describe_value: Callable[[int, int], str],
    labels: Labels = NO_LABELS,
    had_square_root: bool = True,
) -> None:
    """Raise unless a concrete job is `ok`, and warn if it lost many digits.

    Args:
        describe_value: Says which of the user's values is in a measurement row of an interval.
        had_square_root: Whether the square-root form has had its turn.
    """
    if ok and is_tolerable(error):
        return
    error, advice = to_numpy(error), "" if had_square_root else _NO_FALLBACK
    if error.singular_at >= 0:
        place = describe_value(*divmod(int(error.singular_at), job.readings.observed.shape[1]))
        cause = (
            "exact measurements or states already determine that value, and it contradicts them. "
            "Correct it, give it noise in R, or leave it out."
            if had_square_root
            else "the model leaves that value no variance, so it repeats or contradicts exact "
            "measurements or states. Give it noise in R, or mark it as missing."
        )
        raise ValueError(f"The innovation covariance is singular at {place}: {cause}{advice}")
    cause = _cause(job, error, labels)
    cause += "" if error.total.dtype == np.float64 else " Working in float64 would help too."
    if not ok:
        fault = "The results overflowed, or rounding left them no correct digit."
        raise ValueError(f"{fault} {cause}{advice}")
    fault = f"Rounding may cost the results a relative error of {error.total:.0e}."
    warnings.warn(f"{fault} {cause}{advice}", AccuracyWarning, stacklevel=callers_level())


def is_tolerable(error: ErrorEstimate) -> bool:
    """Whether it draws no warning."""
    return bool(np.asarray(error.total) <= tolerated_error(error.total.dtype))


def _cause(job: Job, error: ErrorEstimate, labels: Labels) -> str:
    """What in the model or the data is to blame, and what to do about it."""
    if error.of_float32 >= error.total:
        return (
            "The data lie too far from zero beside their noise, a pole is too near 1, or some "
            "variances are at the ends of float32's range. Subtract a constant from the data, take "
            "a longer step, or change the units."
        )
    if error.total > error.of_recursions:
        return (
            "The data barely tell some diffuse or wide states apart: they are read almost alike, "
            "as by collinear regressors, or they decay before any value reaches them. Centre "
            "the regressors, give those states a narrower prior, or start the record later."
        ) + _flat_regressors(job, labels)
    if 0 < error.of_recursions <= 2 * error.of_collinearity < np.inf:
        return (
            "Some values nearly repeat others, and have almost no noise to tell them apart. "
            "Leave the repeats out, or give them more noise in R."
        )
    return _cause_of_growth(job)


def _flat_regressors(job: Job, labels: Labels) -> str:
    is_flat = job.flat_regressors
    if is_flat is None or is_traced(is_flat) or not is_flat.any():
        return ""
    states = np.flatnonzero(is_flat).tolist()
    names = [labels.states[i] for i in states] if labels.states else states
    return f" The regressors of the states {names} barely move beside their offsets."


def _cause_of_growth(job: Job) -> str:
    start = "A variance grows far beyond what the data then leave of it"
    if is_traced(job.system.A, job.readings.observed):
        return f"{start}: A is unstable over a long interval, or the data have an enormous gap."
    observed, l = np.asarray(job.readings.observed), job.readings.weights.shape[1]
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
    # A stream or a chunk holds only the end of a gap, over which a trend's variance grew as a cube.
    if (np.diagonal(job.prior.belief.cov)[: job.system.n] > _LONG_GAP**3 * job.prior.scale).any():
        return f"{start}, across a gap before these steps. Start anew after the gap."
    if rate * N * l > np.log(_STRONG_GROWTH):
        return f"{start}: A is unstable, in some state that the data hardly see."
    return (
        f"{start}: the noise in R is tiny beside the prior, or beside what Q and the couplings "
        "in A build up."
    )

"""An estimate of the rounding error, and signs that a recursion broke down.

A variance that is the difference of much larger terms loses as many digits as their ratio has,
and its square root loses half as many. So the passes are checked by bounding the terms of each
subtraction, and comparing them with what is left.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from srtm._backend.arrays import AnyArray, Scalar, namespace, pad, stop_gradient
from srtm._backend.linalg import diagonal, dot, epsilon
from srtm._backend.precision import is_float32_by_default
from srtm._checks import tolerated_error
from srtm._kalman.collapse import Collapsed
from srtm._kalman.diffuse.resolve import integrate_out
from srtm._kalman.diffuse.start import DiffuseStart
from srtm._kalman.forms.types import Factors, ForwardPass, Interval
from srtm._kalman.job import Job
from srtm._kalman.lower import IntervalModel
from srtm._kalman.outputs import Outputs
from srtm._kalman.statistics import Statistics
from srtm._scans.base import take
from srtm._scans.series import Series, constant, each, each_distinct, rows_of

_NO_DIGIT_LEFT = 0.5
_MANY_ACCUMULATORS = 64  # The square-root form then takes many times as long as the default.
# A state that is read exactly has no variance, so its error counts against this share of what the
# process noise gives it.
_EXACT_SHARE = 1e-3

_FLOAT32_ROUNDING = float(np.finfo(np.float32).eps) / 2
# float32 spans 1e-38 to 3e38. Small variances need room for their digits, and large ones to grow.
_LEAST_VARIANCE, _MOST_VARIANCE = 1e-32, 1e36
# A mean that is off by a thirtieth of its std counts as off by 1e-3, however large it is.
_LEAST_SHARE = 0.03


class ErrorEstimate(NamedTuple):
    """Relative errors, by their cause. Only that of the recursions depends on the form.

    Attributes:
        singular_at: The first measurement row, counted through the record, whose innovation has
            no variance, or in square-root form has none and is not zero; -1 if there is none.
        of_recursions: The error in the variances that the two passes give.
        of_collinearity: The part of that which comes from values that nearly repeat others.
        of_float32: What comes from holding the problem in float32 at all.
        total: The largest of those, and of the error in solving for a diffuse start.
    """

    singular_at: Scalar
    of_recursions: Scalar
    of_collinearity: Scalar
    of_float32: Scalar
    total: Scalar


def has_correct_digits(error: ErrorEstimate) -> Scalar:
    """Whether the recursions met no singular value, and kept some digits."""
    return (error.singular_at < 0) & (error.of_recursions < _NO_DIGIT_LEFT)


def good_enough(dtype: np.dtype) -> float:
    """The error that calls for no second attempt: a wide margin below what draws a warning."""
    return 1e-9 if dtype == np.float64 else 1e-4


def is_accurate(error: ErrorEstimate, job: Job, tolerance: float = 0) -> Scalar:
    """Whether the square-root form would add too little for its cost, or the error is within a
    wider `tolerance`.

    With many accumulators that form is very slow, and any error that draws no warning will do.
    """
    dtype, accumulators = error.total.dtype, job.readings.weights.shape[2] - job.readings.y.shape[1]
    level = tolerated_error(dtype) if accumulators > _MANY_ACCUMULATORS else good_enough(dtype)
    level = max(level, tolerance)
    return (error.singular_at < 0) & (error.of_recursions <= level)


def error_estimate(
    statistics: Statistics, start: DiffuseStart, outputs: Outputs, has_fallback: bool
) -> ErrorEstimate:
    """Check both passes, the diffuse start and the precision."""
    forward, backward = statistics.forward, statistics.backward
    measure, collapsed = (
        _measure_for(statistics, outputs, has_fallback),
        statistics.outcomes.collapsed,
    )

    def terms_of(interval: Interval, before: AnyArray, explained: AnyArray | None) -> AnyArray:
        """The size of the terms from which each filtered variance is left."""
        std = namespace(before).sqrt(abs(diagonal(before)))[..., None]
        terms = dot(abs(interval.A), std)[..., 0] ** 2 + diagonal(interval.Q)
        terms = terms if explained is None else terms + explained
        shift = 0 if forward.shift is None else forward.shift[(None,) * (terms.ndim - 1)]
        return measure.roundings * (terms + shift)

    explained = collapsed and collapsed.per_interval((collapsed.end_gain**2).sum(-1))
    before = stop_gradient(forward.before.cov)
    terms = each(terms_of, statistics.problem.intervals, before, explained)
    singular_at, error, of_collinearity = _filter_error(statistics, measure, terms)
    xp = namespace(error)
    if collapsed is not None:
        error = xp.maximum(error, _collapsing_error(statistics, collapsed, measure))
    if backward is not None:
        error = xp.maximum(error, backward.error)
        if outputs.have_states:
            error = xp.maximum(error, statistics.smoothing_error(measure.of_states, terms))
    of_float32 = _float32_error(statistics, start)
    total = xp.maximum(error, xp.maximum(start.error(), of_float32))
    return ErrorEstimate(singular_at, error, of_collinearity, of_float32, total)


def peak_variance(model: IntervalModel, forward: ForwardPass) -> Float[AnyArray, " s"]:
    """The largest variance that each entry of the slow state has had before a measurement."""
    xp, before = namespace(forward.innovation), stop_gradient(diagonal(forward.before.cov))
    counts = xp.any(model.job.readings.observed, 1, keepdims=True) & (before < np.inf)
    earlier = pad(model.job.prior.peak, (0, before.shape[1] - model.n))
    return xp.maximum(xp.where(counts, before, 0).max(0), earlier)


class _Measure(NamedTuple):
    """Turns the size of the terms that cancel into a relative error.

    Attributes:
        roundings: How many roundings a condensed term holds. Those of its steps add at random.
        floor: For each state, the variance below which its digits do not count.
        share: Likewise for a value, as a share of its terms.
        doubts_zeros: Whether a variance of zero, which rounding blurs, counts as lost.
        is_for_likelihood: Whether variances count only as far as later predictions rest on them.
    """

    is_factored: bool
    roundings: float
    floor: Float[AnyArray, " n"]
    share: float = 0.0
    doubts_zeros: bool = False
    is_for_likelihood: bool = False

    def of(
        self, terms: AnyArray, left: AnyArray, floor: Scalar | AnyArray = 0.0
    ) -> Scalar | AnyArray:
        """The worst error along the last axis, where `terms` cancel down to what is `left`."""
        xp, (terms, left, floor) = namespace(terms, left), stop_gradient((terms, left, floor))
        error, left = epsilon(terms) * terms, xp.maximum(left, 0)
        if self.is_factored:
            in_root = epsilon(terms) * xp.sqrt(terms)
            error = in_root * (xp.sqrt(left) + in_root)
        ratio = xp.where(error == 0, 0, error / (left + floor))
        return xp.where(xp.isnan(ratio), np.inf, ratio).max(-1)

    def of_states(self, terms: AnyArray, variance: AnyArray) -> Scalar | AnyArray:
        """The same for the variances of the first states."""
        floor = self.floor[: variance.shape[-1]][(None,) * (variance.ndim - 1)]
        return self.of(terms, variance, floor)


def _measure_for(statistics: Statistics, outputs: Outputs, has_fallback: bool) -> _Measure:
    """With a fallback, every small variance may be doubted. Without one, doubt means refusal."""
    model, prior = statistics.model, statistics.model.job.prior
    is_factored, roundings = statistics.problem.form == "square-root", 4 * math.sqrt(model.l)
    if not has_fallback:
        share = epsilon(prior.scale) if is_factored else 1.0
        return _Measure(is_factored, roundings, share * prior.scale, share)
    if outputs.have_covariances:  # With a blurred zero, they would be indefinite.
        return _Measure(is_factored, roundings, 0 * prior.scale, doubts_zeros=True)
    noise = stop_gradient(each(diagonal, model.R).stack())
    has_exact = (model.job.readings.observed & (noise == 0)).any()
    floor = namespace(has_exact, prior.driven).where(has_exact, _EXACT_SHARE * prior.driven, 0)
    return _Measure(is_factored, roundings, floor, is_for_likelihood=outputs.are_only_likelihood)


def _filter_error(
    statistics: Statistics, measure: _Measure, terms: Series
) -> tuple[Scalar, Scalar, Scalar]:
    """The first singular row, the filter's error up to it, and the part that collinearity makes."""
    model, forward = statistics.model, statistics.forward
    xp, N, m, n = namespace(forward.innovation), model.N, statistics.problem.m, model.n
    # An exact measurement can cancel a variance down to the rounding of its peak.
    peak = peak_variance(model, forward)[:, None]

    def check(interval: Interval, terms: AnyArray, filtered: tuple, *rows: AnyArray) -> tuple:
        (before, after, gain), (noise, natural, is_doubted) = filtered, rows
        std, precision = xp.sqrt(abs(diagonal(before)))[..., None], diagonal(gain.whitener) ** 2
        size = dot(abs(interval.C), std)[..., 0] ** 2 + diagonal(interval.R)
        history = xp.where(noise == 0, dot(interval.C**2, peak)[..., 0] + natural, 0)
        has_variance = 8 * epsilon(size) * (size + history) * precision < 1
        is_singular = interval.observed & ~has_variance & (size < np.inf)

        of_states = measure.of_states(terms[..., :n], diagonal(after)[..., :n])
        # What a value measures is left with no more variance than its noise has.
        counts, rounded = interval.observed & ((noise > 0) | is_doubted), measure.roundings * size
        of_values = measure.of(xp.where(counts, rounded, 0), noise, measure.share * size)
        of_collinearity = measure.of(rounded * precision, xp.ones_like(size))
        exposure = None
        if measure.is_for_likelihood:
            exposure = terms, abs(dot(gain.whitener, interval.C)).max(-2)
        return is_singular, xp.maximum(of_states, of_values), of_collinearity, exposure

    filtered = rows_of(stop_gradient((forward.before.cov, forward.after.cov, forward.gain)))
    if statistics.outcomes.collapsed is None:
        natural = dot(model.reach**2, model.scale[None, :, None])[..., 0]
        is_doubted = _reads_one_inner_step(model) & measure.doubts_zeros
        rows = each(diagonal, model.R), model.per_interval(natural), model.per_interval(is_doubted)
    else:  # Collapsed values have unit noise, so none is exact.
        ones = np.ones(m, peak.dtype)
        rows = tuple(constant(a, N) for a in (ones, ones, np.zeros(m, bool)))
    series = statistics.problem.intervals, terms, filtered, *rows
    found = each_distinct(lambda *s: each(check, *s).stack(), forward.is_steady, *series)
    is_singular, of_growth, of_collinearity, exposure = stop_gradient(found)
    if exposure is not None:  # The most that any variance's rounding moves any prediction's.
        largest, weights = (a.max(0) for a in exposure)
        of_growth = xp.fmin(of_growth, epsilon(largest) * (xp.sqrt(largest) * weights).sum() ** 2)
    if forward.factors is not None:
        is_singular = _contradictions(statistics, forward.factors)
    if forward.drift is not None:
        drift = stop_gradient(forward.drift)
        of_growth = xp.maximum(of_growth, xp.where(xp.isnan(drift), np.inf, drift))
    first = xp.where(is_singular.ravel(), xp.arange(N * m), N * m).min()
    growth, collinearity = (
        xp.where(xp.arange(N) < first // m, a, 0).max() for a in (of_growth, of_collinearity)
    )
    error = xp.maximum(xp.maximum(growth, collinearity), epsilon(growth))
    # Once rounding has taken every digit, a vanished variance is only its symptom.
    return xp.where((first < N * m) & (error < _NO_DIGIT_LEFT), first, -1), error, collinearity


def _collapsing_error(statistics: Statistics, collapsed: Collapsed, measure: _Measure) -> Scalar:
    """Check the values that were collapsed, against the largest variances of the record."""
    model, xp = statistics.model, namespace(collapsed.rotation, statistics.forward.innovation)
    std = xp.sqrt(peak_variance(model, statistics.forward))[None, :, None]
    reads = collapsed.by_pattern(dot(abs(statistics.outcomes.W[:, : model.m]), std)[..., 0] ** 2)
    is_doubted = collapsed.by_pattern(_reads_one_inner_step(model)) & measure.doubts_zeros
    counts = collapsed.observed & ((collapsed.R > 0) | is_doubted)
    terms = xp.where(counts, measure.roundings * (reads + collapsed.variance), 0)
    of_values = 0.0 if measure.is_for_likelihood else measure.of(terms, collapsed.R)
    terms = measure.roundings * collapsed.collinearity[:, None]
    return xp.maximum(of_values, measure.of(terms, xp.ones_like(collapsed.R[:, :1]))).max()


def _contradictions(statistics: Statistics, factors: Factors) -> Bool[AnyArray, "N m"]:
    """The exact values that others determine, and that differ from them by more than rounding."""
    model, (mean, cov) = statistics.model, statistics.forward.before
    xp, mean = namespace(mean), abs(mean[..., :1])
    driven = pad(model.job.prior.driven, (0, mean.shape[1] - model.n))[None]
    # A mean keeps some rounding from its largest value, and from the updates that cancelled in it.
    # A sum that is zero has that of its unknown terms.
    updates = abs(statistics.forward.innovation[..., 0]).max() * xp.sqrt(model.scale)[None]
    spread = updates + xp.sqrt(diagonal(cov) + driven)
    state = mean + 1e-3 * (mean.max(0, keepdims=True) + spread[..., None])
    # A little wider than `negligible`, since users' totals bring rounding of their own.
    tolerance = epsilon(mean) ** 0.7

    def bound(
        k: Interval, y: AnyArray, state: AnyArray, reach: AnyArray, combination: AnyArray
    ) -> AnyArray:
        terms = abs(y[..., :1]) + abs(k.y[..., :1]) + dot(abs(k.C), state) + dot(reach, state)
        return tolerance * dot(abs(combination), terms)[..., 0]

    series = statistics.problem.intervals, model.y, state, model.per_interval(model.reach)
    return abs(factors.discrepancy) > each(bound, *series, factors.combination).stack()


def _reads_one_inner_step(model: IntervalModel) -> Bool[AnyArray, "K m"]:
    """The rows that could fix a state inside an interval, where no variance is checked.

    A sensor that also reads the interval's last step would fix that state there too.
    """
    weights, variance, m = model.job.readings.weights, model.job.readings.variance, model.m
    is_point, is_last = (weights[..., :m] != 0).sum(1) == 1, weights[:, -1, :m] != 0
    is_point = is_point if model.held is None else is_point & (model.held[:, :m] < 0)
    if variance is None and model.l > 1:
        channel = model.job.plan.channel
        is_same = channel[:, :, None] == channel[:, None]
        is_last = (is_same & (is_point & is_last)[:, None]).any(-1)
    return is_point & ~is_last


def _float32_error(statistics: Statistics, start: DiffuseStart) -> Scalar:
    """Numbers that the user gave in float32 by choice count as exact."""
    innovation = statistics.forward.innovation
    if innovation.dtype != np.float32:
        return 0.0
    xp, error = namespace(innovation), _is_beyond_float32(statistics).astype(np.float32)
    if not is_float32_by_default(innovation):
        return error
    of_inputs = xp.maximum(_error_of_data(statistics, start), _error_of_poles(statistics.model))
    return xp.maximum(error, of_inputs)


def _is_beyond_float32(statistics: Statistics) -> Scalar:
    job, whitener = statistics.model.job, stop_gradient(statistics.forward.gain.whitener)
    scale, P0 = stop_gradient((job.prior.scale, job.system.P0))
    is_small = ((scale > 0) & (scale < _LEAST_VARIANCE)).any()
    is_small |= (diagonal(whitener) ** 2 > 1 / _LEAST_VARIANCE).any()
    return is_small | (scale.max() > _MOST_VARIANCE) | (P0.max() > _MOST_VARIANCE)


def _error_of_data(statistics: Statistics, start: DiffuseStart) -> Scalar:
    """The data's rounding shifts the whitened innovations, and each mean by as many of its stds.

    That counts against the size of the mean. In the log-likelihood the shifts average out.
    """
    forward, δ = stop_gradient((start.forward, start.δ_in(np.array(statistics.model.N - 1))))
    xp, nx = namespace(forward.innovation), statistics.nx

    def size(interval: Interval, whitener: AnyArray, mean: AnyArray) -> AnyArray:
        terms = abs(interval.y[..., :1]) + dot(abs(interval.C), abs(mean[..., :1]))
        return dot(abs(whitener), terms).max((-2, -1))

    sizes = each(size, statistics.problem.intervals, forward.gain.whitener, forward.before.mean)
    # The data are rounded once when they are cast, and again in the arithmetic.
    shift = 2 * _FLOAT32_ROUNDING * stop_gradient(sizes.stack()).max()

    mean, cov = integrate_out(take(forward.after, -1), δ)
    mean, std = abs(mean[:nx, 0]), xp.sqrt(abs(diagonal(cov)[:nx]))
    of_means = (std / xp.where(std > 0, mean + std, 1)).max()
    count = xp.maximum(statistics.model.job.readings.observed.sum(), 1).astype(np.float32)
    return shift * xp.maximum(xp.maximum(of_means, count**-0.5), _LEAST_SHARE)


def _error_of_poles(model: IntervalModel) -> Scalar:
    """The rounding of a pole near 1 builds up over its time constant, or over the record."""
    distance = abs(1 - abs(diagonal(stop_gradient(model.job.system.A))))
    xp, steps = namespace(distance), model.N * model.l
    memory = xp.where(distance > 0, 1 / xp.maximum(distance, 1 / steps), 0)
    return _FLOAT32_ROUNDING * memory.max()

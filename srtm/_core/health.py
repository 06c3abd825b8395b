"""Signs that a recursion broke down, or lost digits to rounding."""

import math

import numpy as np
from jaxtyping import Bool, Float

from srtm._backend.arrays import AnyArray, Scalar, namespace, pad, stop_gradient
from srtm._backend.linalg import diagonal, dot, epsilon
from srtm._core.bases import Basis
from srtm._core.gauge import Gauge, gauge_for
from srtm._core.job import Health, Wanted
from srtm._core.lower import Lowered
from srtm._forms.types import Factors, Forward, Interval
from srtm._scans.series import Series, each, each_distinct, rows_of

_NO_DIGIT_LEFT = 0.5


def tolerated_loss(dtype: np.dtype) -> float:
    """The relative error beyond which users are warned."""
    return 1e-6 if dtype == np.float64 else 1e-2


def is_sound(health: Health) -> Scalar:
    """Whether the recursions held up."""
    return (health.singular_at < 0) & (health.loss < _NO_DIGIT_LEFT)


def is_accurate(health: Health) -> Scalar:
    """Whether the square-root form would have little to add."""
    level = 1e-9 if health.loss.dtype == np.float64 else 1e-4
    return (health.singular_at < 0) & (health.loss <= level)


def health_of(basis: Basis, wanted: Wanted, *, may_hand_over: bool) -> Health:
    """Check both passes."""
    gauge, forward = gauge_for(basis, wanted, may_hand_over), basis.forward
    gathered = 4 * math.sqrt(basis.lowered.l)  # Each step of an interval adds its rounding.

    def terms_of(interval: Interval, before: AnyArray) -> AnyArray:
        """The size of what each filtered variance is left of."""
        std = namespace(before).sqrt(abs(diagonal(before)))[..., None]
        terms = dot(abs(interval.A), std)[..., 0] ** 2 + diagonal(interval.Q)
        shift = 0 if forward.shift is None else forward.shift[(None,) * (terms.ndim - 1)]
        return gathered * (terms + shift)

    terms = each(terms_of, basis.condensed.intervals, stop_gradient(forward.before.cov))
    health = _forward_health(basis, gauge, terms, gathered)
    xp, backward = namespace(health.loss), basis.backward
    loss = xp.maximum(health.loss, backward.loss)
    if wanted & Wanted.AT_EACH_STEP and backward.adjoint is not None:
        loss = xp.maximum(loss, basis.smoothing_loss(gauge.of_states, terms))
    return health._replace(loss=loss)


def peak_variance(lowered: Lowered, forward: Forward) -> Float[AnyArray, " s"]:
    """The largest variance that each entry of the slow state has had before a measurement."""
    xp, before = namespace(forward.innovation), stop_gradient(diagonal(forward.before.cov))
    counts = xp.any(lowered.job.readings.observed, 1, keepdims=True) & (before < np.inf)
    earlier = pad(lowered.job.prior.peak, (0, before.shape[1] - lowered.n))
    return xp.maximum(xp.where(counts, before, 0).max(0), earlier)


def _forward_health(basis: Basis, gauge: Gauge, terms: Series, gathered: float) -> Health:
    """Check the filter's covariances."""
    lowered, forward = basis.lowered, basis.forward
    xp, N, m, n = namespace(forward.innovation), lowered.N, lowered.m, lowered.n
    # An exact measurement can cancel a variance down to the rounding of its peak.
    peak = peak_variance(lowered, forward)[:, None]

    def check(
        interval: Interval, R: AnyArray, terms: AnyArray, learned: tuple, *slots: AnyArray
    ) -> tuple:
        (before, after, gain), (natural, is_doubted), noise = learned, slots, diagonal(R)
        std, precision = xp.sqrt(abs(diagonal(before)))[..., None], diagonal(gain.whitener) ** 2
        size = dot(abs(interval.C), std)[..., 0] ** 2 + diagonal(interval.R)
        history = xp.where(noise == 0, dot(interval.C**2, peak)[..., 0] + natural, 0)
        has_variance = 8 * epsilon(size) * (size + history) * precision < 1
        singular = interval.observed & ~has_variance & (size < np.inf)

        of_states = gauge.of_states(terms[..., :n], diagonal(after)[..., :n])
        # What a value measures is left with no more variance than its noise has.
        counts = interval.observed & ((noise > 0) | is_doubted)
        of_values = gauge.of(xp.where(counts, gathered * size, 0), noise, gauge.share * size)
        of_repeats = gauge.of(gathered * size * precision, xp.ones_like(size))
        return singular, xp.maximum(of_states, of_values), of_repeats

    def checks(*series: Series) -> tuple:
        return each(check, *series).stack()

    learned = rows_of(stop_gradient((forward.before.cov, forward.after.cov, forward.gain)))
    natural = dot(lowered.reach**2, lowered.scale[None, :, None])[..., 0]
    is_doubted = _reads_one_inner_step(lowered) & gauge.doubts_zeros
    series = basis.condensed.intervals, lowered.R, terms, learned
    series += lowered.in_turn(natural), lowered.in_turn(is_doubted)
    singular, of_growth, of_repeats = stop_gradient(each_distinct(checks, forward.repeats, *series))
    if forward.factors is not None:
        singular = _contradictions(basis, forward.factors)
    if forward.drift is not None:
        drift = stop_gradient(forward.drift)
        of_growth = xp.maximum(of_growth, xp.where(xp.isnan(drift), np.inf, drift))
    first = xp.where(singular.ravel(), xp.arange(N * m), N * m).min()
    growth, repeats = (
        xp.where(xp.arange(N) < first // m, a, 0).max() for a in (of_growth, of_repeats)
    )
    loss = xp.maximum(xp.maximum(growth, repeats), epsilon(growth))
    # Once rounding has taken every digit, a vanished variance is only its symptom.
    return Health(xp.where((first < N * m) & (loss < _NO_DIGIT_LEFT), first, -1), loss, repeats)


def _contradictions(basis: Basis, factors: Factors) -> Bool[AnyArray, "N m"]:
    """The exact values that others determine, and that differ from them by more than rounding."""
    lowered, (mean, cov) = basis.lowered, basis.forward.before
    xp, eps, mean = namespace(mean), epsilon(mean), abs(mean[..., :1])
    driven = pad(lowered.job.prior.driven, (0, mean.shape[1] - lowered.n))[None]
    # A mean keeps the rounding of what it once was, and of the updates that cancelled in it. A sum
    # of zero has that of its unknown terms.
    pushes = abs(basis.forward.innovation[..., 0]).max() * xp.sqrt(lowered.scale)[None]
    spread = pushes + xp.sqrt(diagonal(cov) + driven)
    state = mean + 1e-3 * (mean.max(0, keepdims=True) + spread[..., None])

    def bound(
        k: Interval, y: AnyArray, state: AnyArray, reach: AnyArray, recipe: AnyArray
    ) -> AnyArray:
        terms = abs(y[..., :1]) + abs(k.y[..., :1]) + dot(abs(k.C), state) + dot(reach, state)
        return eps**0.7 * dot(abs(recipe), terms)[..., 0]

    series = basis.condensed.intervals, lowered.y, state, lowered.in_turn(lowered.reach)
    return abs(factors.excess) > each(bound, *series, factors.recipe).stack()


def _reads_one_inner_step(lowered: Lowered) -> Bool[AnyArray, "K m"]:
    """The slots that could fix a state inside an interval, where no variance is checked."""
    taps, held = lowered.job.readings.taps[..., : lowered.m], lowered.held
    is_point = ((taps != 0).sum(1) == 1) & (taps[:, -1] == 0)
    return is_point if held is None else is_point & (held[:, : lowered.m] < 0)

"""Signs that a recursion broke down, or lost digits to rounding."""

import math

import numpy as np
from jaxtyping import Bool, Float

from srtm._backend.arrays import AnyArray, Scalar, namespace, pad, stop_gradient
from srtm._backend.linalg import diagonal, dot, epsilon
from srtm._checks import tolerated_loss
from srtm._core.bases import Basis
from srtm._core.digest import Digest
from srtm._core.gauge import Gauge, gauge_for
from srtm._core.job import Health, Job, Wanted
from srtm._core.lower import Lowered
from srtm._forms.types import Factors, Forward, Interval
from srtm._scans.series import Series, constant, each, each_distinct, rows_of

_NO_DIGIT_LEFT = 0.5
_MANY_ACCUMULATORS = 64  # The square-root form then takes many times as long as the default.


def is_sound(health: Health) -> Scalar:
    """Whether the recursions held up."""
    return (health.singular_at < 0) & (health.loss < _NO_DIGIT_LEFT)


def is_accurate(health: Health, job: Job, is_costly: bool = False) -> Scalar:
    """Whether the square-root form would have little to add, for what it costs.

    Where it `is_costly`, as with many accumulators, any loss that draws no warning will do.
    """
    level = 1e-9 if health.loss.dtype == np.float64 else 1e-4
    if is_costly or job.readings.taps.shape[2] - job.readings.y.shape[1] > _MANY_ACCUMULATORS:
        level = tolerated_loss(health.loss.dtype)
    return (health.singular_at < 0) & (health.loss <= level)


def health_of(basis: Basis, wanted: Wanted, *, may_hand_over: bool) -> Health:
    """Check both passes."""
    gauge, forward = gauge_for(basis, wanted, may_hand_over), basis.forward
    gathered = 4 * math.sqrt(basis.lowered.l)  # Each step of an interval adds its rounding.

    def terms_of(interval: Interval, before: AnyArray, revealed: AnyArray | None) -> AnyArray:
        """The size of what each filtered variance is left of."""
        std = namespace(before).sqrt(abs(diagonal(before)))[..., None]
        terms = dot(abs(interval.A), std)[..., 0] ** 2 + diagonal(interval.Q)
        terms = terms if revealed is None else terms + revealed
        shift = 0 if forward.shift is None else forward.shift[(None,) * (terms.ndim - 1)]
        return gathered * (terms + shift)

    digest = basis.outcomes.digest
    revealed = digest and digest.in_turn((digest.pushes**2).sum(-1))
    terms = each(terms_of, basis.condensed.intervals, stop_gradient(forward.before.cov), revealed)
    health = _forward_health(basis, gauge, terms, gathered)
    if digest is not None:
        health = _with_digest(health, basis, digest, gauge, gathered)
    xp, backward = namespace(health.loss), basis.backward
    loss = xp.maximum(health.loss, backward.loss)
    if wanted & Wanted.ESTIMATES and backward.adjoint is not None:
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
    xp, N, m, n = namespace(forward.innovation), lowered.N, basis.condensed.slots, lowered.n
    # An exact measurement can cancel a variance down to the rounding of its peak.
    peak = peak_variance(lowered, forward)[:, None]

    def check(interval: Interval, terms: AnyArray, learned: tuple, *slots: AnyArray) -> tuple:
        (before, after, gain), (noise, natural, is_doubted) = learned, slots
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
        exposure = None
        if gauge.is_for_likelihood:
            exposure = terms, abs(dot(gain.whitener, interval.C)).max(-2)
        return singular, xp.maximum(of_states, of_values), of_repeats, exposure

    def checks(*series: Series) -> tuple:
        return each(check, *series).stack()

    learned = rows_of(stop_gradient((forward.before.cov, forward.after.cov, forward.gain)))
    if basis.outcomes.digest is None:
        natural = dot(lowered.reach**2, lowered.scale[None, :, None])[..., 0]
        is_doubted = _reads_one_inner_step(lowered) & gauge.doubts_zeros
        slots = each(diagonal, lowered.R), lowered.in_turn(natural), lowered.in_turn(is_doubted)
    else:  # A digest has unit noise, and so no exact value.
        ones = np.ones(m, peak.dtype)
        slots = tuple(constant(a, N) for a in (ones, ones, np.zeros(m, bool)))
    series = basis.condensed.intervals, terms, learned, *slots
    found = stop_gradient(each_distinct(checks, forward.repeats, *series))
    singular, of_growth, of_repeats, exposure = found
    if exposure is not None:  # The most that any variance's rounding moves any prediction's.
        largest, weights = (a.max(0) for a in exposure)
        of_growth = xp.fmin(of_growth, epsilon(largest) * (xp.sqrt(largest) * weights).sum() ** 2)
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


def _with_digest(
    health: Health, basis: Basis, digest: Digest, gauge: Gauge, gathered: float
) -> Health:
    """Check the values that went into a digest, against the largest variances of the record."""
    lowered, xp = basis.lowered, namespace(digest.turn, health.loss)
    std = xp.sqrt(peak_variance(lowered, basis.forward))[None, :, None]
    reads = digest.by_pattern(dot(abs(basis.outcomes.W[:, : lowered.m]), std)[..., 0] ** 2)
    is_doubted = digest.by_pattern(_reads_one_inner_step(lowered)) & gauge.doubts_zeros
    counts = digest.observed & ((digest.R > 0) | is_doubted)
    of_values = gauge.of(xp.where(counts, gathered * (reads + digest.spread), 0), digest.R)
    of_values = xp.zeros_like(of_values) if gauge.is_for_likelihood else of_values
    of_repeats = gauge.of(gathered * digest.repeats[:, None], xp.ones_like(digest.R[:, :1]))
    loss = xp.maximum(health.loss, xp.maximum(of_values, of_repeats).max())
    return health._replace(loss=loss)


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

"""Signs that a recursion broke down, or lost digits to rounding."""

import math

import numpy as np
from jaxtyping import Float

from srtm._backend.arrays import AnyArray, Scalar, namespace, pad, stop_gradient
from srtm._backend.linalg import diagonal, dot, epsilon
from srtm._core.job import Health
from srtm._core.lower import Lowered
from srtm._forms.types import Condensed, Forward, Interval
from srtm._scans.series import Series, each, each_distinct, rows_of

_NO_DIGIT_LEFT = 0.5


def tolerated_loss(dtype: np.dtype) -> float:
    """The relative error beyond which users are warned."""
    return 1e-6 if dtype == np.float64 else 1e-2


def is_sound(health: Health) -> Scalar:
    """Whether the recursions held up."""
    return (health.singular_at < 0) & (health.loss < _NO_DIGIT_LEFT)


def peak_variance(lowered: Lowered, forward: Forward) -> Float[AnyArray, " s"]:
    """The largest variance that each entry of the slow state has had before a measurement."""
    xp, before = namespace(forward.innovation), stop_gradient(diagonal(forward.before.cov))
    counts = xp.any(lowered.job.readings.observed, 1, keepdims=True) & (before < np.inf)
    earlier = pad(lowered.job.prior.peak, (0, before.shape[1] - lowered.n))
    return xp.maximum(xp.where(counts, before, 0).max(0), earlier)


def forward_health(lowered: Lowered, condensed: Condensed, forward: Forward) -> Health:
    """Check the filter's covariances."""
    xp, N, m, n = namespace(forward.innovation), lowered.N, lowered.m, lowered.n
    gathered = 4 * math.sqrt(lowered.l)  # Each step of an interval adds its rounding.
    # An exact measurement can cancel a variance down to the rounding of its peak.
    peak = peak_variance(lowered, forward)[:, None]

    def check(interval: Interval, R: AnyArray, learned: tuple) -> tuple:
        (before, after, gain), squares = learned, interval.C**2
        history = xp.where(diagonal(R) == 0, dot(squares, peak)[..., 0], 0)
        size = dot(squares, diagonal(before)[..., None])[..., 0] + diagonal(interval.R)
        has_variance = 8 * epsilon(size) * (size + history) * diagonal(gain.whitener) ** 2 < 1
        variance = diagonal(after)[..., :n]
        terms = abs(variance) + (gain.K[..., :n, :] ** 2).sum(-1)
        singular = interval.observed & ~has_variance & (size < np.inf)
        return singular, _loss(gathered * terms, variance, lowered.scale[:n])

    def checks(*series: Series) -> tuple:
        return each(check, *series).stack()

    learned = rows_of(stop_gradient((forward.before.cov, forward.after.cov, forward.gain)))
    singular, losses = stop_gradient(
        each_distinct(checks, forward.repeats, condensed.intervals, lowered.R, learned)
    )
    first = xp.where(singular.ravel(), xp.arange(N * m), N * m).min()
    loss = xp.where(xp.arange(N) < first // m, losses, 0).max()
    # Once rounding has taken every digit, a vanished variance is only its symptom.
    return Health(xp.where((first < N * m) & (loss < _NO_DIGIT_LEFT), first, -1), loss)


def backward_loss(
    X: Float[AnyArray, "*N nx s"],
    Λ: Float[AnyArray, "*N s s"],
    variance: Float[AnyArray, "*N nx"],
    scale: Float[AnyArray, " nx"],
) -> Float[AnyArray, "*N"] | Scalar:
    """The rounding error of `P - X Λ Xᵀ`, from the size of the terms that cancel."""
    X, Λ, variance = stop_gradient((X, Λ, variance))
    terms = dot(abs(X), namespace(Λ).sqrt(abs(diagonal(Λ)))[..., None])[..., 0] ** 2
    return _loss(terms, variance, scale)


def _loss(
    terms: Float[AnyArray, "*N n"], variance: Float[AnyArray, "*N n"], scale: Float[AnyArray, " n"]
) -> Float[AnyArray, "*N"] | Scalar:
    """An exact reading leaves no variance, so errors count against the scale as well."""
    xp = namespace(terms)
    error = xp.maximum(epsilon(terms) * terms, -variance)
    relative = xp.where(error == 0, 0, error / (xp.maximum(variance, 0) + scale))
    return xp.where(xp.isnan(relative), np.inf, relative).max(-1)

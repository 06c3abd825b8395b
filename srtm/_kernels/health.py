"""Signs that a recursion broke down, or lost digits to rounding."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from srtm._kernels.condense import Condensed, Interval
from srtm._kernels.filtering import Forward
from srtm._linalg import diagonal, dot, epsilon
from srtm._results import Gaussian
from srtm._scans.series import along, each, together

NO_DIGIT_LEFT = 0.5


class Health(NamedTuple):
    """What a call must know before it trusts its results.

    Attributes:
        singular_at: The first place on the grid, counted row by row, whose innovation
            has no variance; -1 if there is none.
        loss: An estimate of the relative rounding error in the variances.
        sound: False if the paper's form met a covariance that it cannot invert.
        settled: False if the covariances were taken to be steady, and are not.
    """

    singular_at: Int[Array, ""]
    loss: Float[Array, ""]
    sound: Bool[Array, ""] | bool = True
    settled: Bool[Array, ""] | bool = True

    def is_good(self) -> Bool[Array, ""]:
        return (self.singular_at < 0) & (self.loss < NO_DIGIT_LEFT) & self.sound


def tolerated_loss(array: Array) -> float:
    """The relative error beyond which users are warned."""
    return 1e-6 if array.dtype == jnp.float64 else 1e-2


def forward_health(condensed: Condensed, forward: Forward) -> Health:
    """Check the filter's covariances."""
    forward, lowered = jax.lax.stop_gradient(forward), condensed.lowered
    (N, m), n = lowered.y.shape, lowered.n
    gathered = 4 * math.sqrt(lowered.l)  # Each step of an interval adds its rounding.

    def check(peak: Array, item: tuple[Interval, Forward, Array]) -> tuple[Array, Array]:
        interval, forward, R = item
        history = jnp.where(diagonal(R) == 0, dot(interval.C**2, peak), 0)
        size = dot(interval.C**2, diagonal(forward.before.cov)) + diagonal(interval.R)
        rounding = 8 * epsilon(size) * (size + history)
        has_variance = rounding * diagonal(forward.gain.whitener) ** 2 < 1
        variance = diagonal(forward.after.cov)[:n]
        terms = jnp.abs(variance) + jnp.sum(forward.gain.K[:n] ** 2, axis=1)
        singular = interval.observed & ~has_variance & (size < jnp.inf)
        return singular, _loss(gathered * terms, variance, lowered.scale[:n])

    # An exact measurement can cancel a variance down to the rounding of its peak.
    before = diagonal(forward.before.cov)
    peak = jnp.max(jnp.where(lowered.observed.any(1)[:, None] & (before < jnp.inf), before, 0), 0)
    items = together(condensed.problem.intervals, forward, along(lowered.R, 2, N))
    singular, losses = each(functools.partial(check, peak), items).stack()
    first = jnp.min(jnp.where(singular.ravel(), jnp.arange(N * m), N * m))
    loss = jnp.max(jnp.where(jnp.arange(N) < first // m, losses, 0))
    # Once rounding has taken every digit, a vanished variance is only its symptom.
    return Health(jnp.where((first < N * m) & (loss < NO_DIGIT_LEFT), first, -1), loss)


def backward_loss(
    filtered: Gaussian, adjoint: Gaussian, smoothed: Gaussian, scale: Float[Array, " n"]
) -> Float[Array, ""]:
    """The rounding error of `P - P Λ P`, from the size of the terms that cancel."""
    nx = len(smoothed.mean)
    P, Λ, variance = jax.lax.stop_gradient((filtered.cov, adjoint.cov, diagonal(smoothed.cov)))
    terms = dot(jnp.abs(P[:nx]), jnp.sqrt(jnp.abs(diagonal(Λ)))) ** 2
    return _loss(terms, variance, scale[:nx])


def _loss(
    terms: Float[Array, " n"], variance: Float[Array, " n"], scale: Float[Array, " n"]
) -> Float[Array, ""]:
    """An exact reading leaves no variance, so errors count against the scale as well."""
    error = jnp.maximum(epsilon(terms) * terms, -variance)
    relative = jnp.where(error == 0, 0, error / (jnp.maximum(variance, 0) + scale))
    return jnp.max(jnp.where(jnp.isnan(relative), jnp.inf, relative))

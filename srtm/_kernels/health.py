"""Signs that a recursion broke down, or lost digits to rounding."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from srtm._kernels.condense import Condensed, Interval
from srtm._kernels.filtering import Forward
from srtm._linalg import diagonal, dot, epsilon
from srtm._results import Gaussian
from srtm._scans.series import each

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
    variance = diagonal(forward.after.cov)
    explained = jnp.sum(forward.gain.K**2, axis=-1)
    loss = _loss(jnp.abs(variance) + explained, variance, condensed)

    # An exact measurement can cancel a variance down to the rounding of its peak.
    position = jnp.arange(lowered.N)
    last = jnp.max(jnp.where(lowered.observed.any(1), position, 0))
    counts = (position <= last)[:, None] & jnp.isfinite(forward.before.cov[:, 0, :1])
    peak = jnp.max(jnp.where(counts, diagonal(forward.before.cov), 0), axis=0)
    is_exact = jnp.broadcast_to(diagonal(lowered.R) == 0, lowered.y.shape)

    def is_singular(interval: Interval, forward: Forward, is_exact: Array) -> Array:
        history = jnp.where(is_exact, dot(interval.C**2, peak), 0)
        size = dot(interval.C**2, diagonal(forward.before.cov)) + diagonal(interval.R)
        rounding = 8 * epsilon(size) * (size + history)
        return interval.observed & ~(rounding * diagonal(forward.gain.whitener) ** 2 < 1)

    singular = each(is_singular, condensed.problem.intervals, forward, is_exact)
    singular = singular.stack().ravel()
    first = jnp.min(jnp.where(singular, jnp.arange(singular.size), singular.size))
    return Health(jnp.where(first < singular.size, first, -1), loss)


def backward_loss(
    condensed: Condensed, filtered: Gaussian, adjoint: Gaussian, smoothed: Gaussian
) -> Float[Array, ""]:
    """The rounding error of `P - P Λ P`, from the size of the terms that cancel."""

    def terms(P: Array, Λ: Array) -> Array:
        return dot(jnp.abs(P), jnp.sqrt(jnp.abs(diagonal(Λ)))) ** 2

    sizes = each(terms, filtered.cov, adjoint.cov).stack()
    return _loss(sizes, diagonal(smoothed.cov), condensed)


def _loss(
    terms: Float[Array, "N n"], variance: Float[Array, "N n"], condensed: Condensed
) -> Float[Array, ""]:
    """An exact reading leaves no variance, so errors count against the noise as well."""
    n, scale = condensed.lowered.n, condensed.lowered.scale
    terms, variance = jax.lax.stop_gradient((terms[:, :n], variance[:, :n]))
    error = jnp.maximum(epsilon(terms) * terms, -variance)
    relative = jnp.where(error == 0, 0, error / (jnp.maximum(variance, 0) + scale[None, :n]))
    return jnp.max(jnp.where(jnp.isnan(relative), jnp.inf, relative))

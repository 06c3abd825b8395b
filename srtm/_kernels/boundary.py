"""The few numbers for each interval that determine everything inside it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from srtm._kernels.condense import Interval, Outcome, mix
from srtm._kernels.filtering import Forward
from srtm._kernels.readings import Route
from srtm._linalg import dot, sandwich, symmetrise
from srtm._results import Gaussian


class Boundary(NamedTuple):
    """The state before an interval, stacked on the adjoint of the interval's outcome.

    Take any `z = Φ x + noise`, where `x` is that state and the noise has covariance `Σ`, and
    `G` with the outcome. Then `z` has the mean `[Φ G] mean` and the covariance
    `Σ + [Φ G] V [Φ G]ᵀ`, where `V` is `P` padded with zeros, less `U Uᵀ + X Λ Xᵀ`: what the
    interval's own data explain, and what later data do. Without those, it is a prediction.
    """

    mean: Float[Array, "*N d"]
    P: Float[Array, "*N n n"]
    U: Float[Array, "*N d m"] | None = None
    X: Float[Array, "*N d s"] | None = None
    Λ: Float[Array, "*N s s"] | None = None


def boundary(interval: Interval, forward: Forward, adjoint: Gaussian | None) -> Boundary:
    """An interval's boundary, given its own data and the adjoint of any later data."""
    (W, K), m, P = forward.gain, forward.before.mean, forward.before.cov
    λ = jnp.zeros_like(m) if adjoint is None else adjoint.mean
    λ_y = dot(W.T, forward.innovation - dot(K.T, λ))
    pull = dot(interval.C.T, λ_y) + dot(interval.A.T, λ)
    mean = jnp.concatenate([m + dot(P, pull), λ_y, λ])
    H = dot(W, interval.C)
    U = jnp.concatenate([dot(P, H.T), W.T, jnp.zeros_like(K)])
    if adjoint is None:
        return Boundary(mean, P, U)
    E = (interval.A - dot(K, H)).T
    X = jnp.concatenate([dot(P, E), -dot(K, W).T, jnp.eye(len(m), dtype=m.dtype)])
    return Boundary(mean, P, U, X, adjoint.cov)


def unrouted(boundary: Boundary, route: Route | None, n: int, p: int) -> Boundary:
    """A boundary in terms of the fast states and the readings, with no accumulators."""
    if route is None:
        return boundary
    mixer = mix(jnp.eye(p + n, dtype=route.gain.dtype), route)

    def unmix(rows: Float[Array, "d ..."]) -> Array:
        return jnp.concatenate([rows[:n], dot(mixer.T, rows[len(boundary.P) :])])

    mean, U, X = jax.tree.map(unmix, (boundary.mean, boundary.U, boundary.X))
    return Boundary(mean, boundary.P[:n, :n], U, X, boundary.Λ)


def moments(boundary: Boundary) -> Gaussian:
    """The boundary's mean and `V`, which is indefinite."""
    mean, P, U, X, Λ = boundary
    return Gaussian(mean, _less_explained(jnp.pad(P, (0, len(mean) - len(P))), U, X, Λ))


def mapped_cov(
    maps: Float[Array, "z d"], noise: Float[Array, "z z"], boundary: Boundary
) -> Float[Array, "z z"]:
    """The covariance of `z`. Mapping the factors of `V` cancels far less than mapping `V`."""
    _, P, U, X, Λ = boundary
    U, X = jax.tree.map(lambda factor: dot(maps, factor), (U, X))
    return symmetrise(_less_explained(sandwich(maps[:, : len(P)], P) + noise, U, X, Λ))


def _less_explained(cov: Array, U: Array | None, X: Array | None, Λ: Array | None) -> Array:
    cov = cov if U is None else cov - dot(U, U.T)
    return cov if X is None or Λ is None else cov - sandwich(X, Λ)


def predicted_aggregate(outcome: Outcome, before: Gaussian) -> tuple[Gaussian, Array]:
    """An interval's noise-free measurements, and their covariance with its last state."""
    m = len(outcome.W) - len(before.mean)
    C = outcome.W[:m]
    X = dot(outcome.W, before.cov, C.T) + outcome.noise[:, :m]
    return Gaussian(dot(C, before.mean) + outcome.offset[:m], X[:m]), X[m:]


def aggregate(outcome: Outcome, forward: Forward, adjoint: Gaussian) -> Gaussian:
    """An interval's noise-free measurements given all data, the missing ones too."""
    predicted, cross = predicted_aggregate(outcome, forward.before)
    seen = dot(forward.gain.whitener, predicted.cov)
    X = (cross - dot(forward.gain.K, seen)).T
    return Gaussian(
        predicted.mean + dot(seen.T, forward.innovation) + dot(X, adjoint.mean),
        symmetrise(predicted.cov - dot(seen.T, seen) - sandwich(X, adjoint.cov)),
    )

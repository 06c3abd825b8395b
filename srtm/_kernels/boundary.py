"""The few numbers for each interval that determine everything inside it."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from srtm._kernels.condense import Interval, Outcome, mixer
from srtm._kernels.filtering import Forward
from srtm._kernels.readings import Route
from srtm._linalg import dot, sandwich, symmetrise
from srtm._results import Gaussian


def boundary(interval: Interval, forward: Forward, adjoint: Gaussian) -> Gaussian:
    """The smoothed state before an interval, stacked on the adjoint of its outcome.

    Take any `z = Φ x + noise`, where `x` is the state before the interval and the noise
    has covariance `Σ`, and `G` with the outcome. With this mean `v` and "covariance" `V`,
    which is indefinite, `z` has the mean `[Φ G] v` and covariance `Σ + [Φ G] V [Φ G]ᵀ`.
    """
    (W, K), P, Λ = forward.gain, forward.before.cov, adjoint.cov
    λ_y = dot(W.T, forward.innovation - dot(K.T, adjoint.mean))
    L = dot(K, W)
    ΛL = dot(Λ, L)
    M = jnp.block([[dot(W.T, W) + dot(L.T, ΛL), -ΛL.T], [-ΛL, Λ]])
    μ = jnp.concatenate([λ_y, adjoint.mean])
    X = dot(P, jnp.concatenate([interval.C, interval.A]).T)
    XM = dot(X, M)
    return Gaussian(
        jnp.concatenate([forward.before.mean + dot(X, μ), μ]),
        jnp.block([[symmetrise(P - dot(XM, X.T)), -XM], [-XM.T, -M]]),
    )


def unrouted(boundary: Gaussian, route: Route | None, n: int, p: int) -> Gaussian:
    """A boundary in terms of the fast states and the readings, with no accumulators."""
    if route is None:
        return boundary
    a = len(boundary.mean) - 2 * n - len(route.gain)
    m = len(route.gain) - a

    def unmix(rows: Float[Array, "d ..."]) -> Array:
        before, outcome = rows[:n], rows[n + a :]
        lanes = jnp.concatenate([outcome[:m], outcome[m + n :]])
        readings = dot(mixer(route, p).T, lanes)
        return jnp.concatenate([before, readings, outcome[m : m + n]])

    return Gaussian(unmix(boundary.mean), unmix(unmix(boundary.cov).T))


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

"""The slow-rate smoother as the paper prints it, on each interval's first state."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from srtm._kernels.condense import Condensed, Interval, mix, routes
from srtm._kernels.filtering import Forward
from srtm._kernels.health import tolerated_loss
from srtm._kernels.readings import Route
from srtm._kernels.smoothing import Backward, Recur, SmootherElement, aligned, no_adjoint
from srtm._linalg import diagonal, dot, epsilon, restrict, sandwich, symmetrise, whitener
from srtm._results import Gaussian
from srtm._scans.base import shifted
from srtm._scans.series import along, each


class _FirstState(NamedTuple):
    """`x_{k,1}`, beside the accumulators as the previous interval left them."""

    predicted: Gaussian
    filtered: Gaussian
    cross: Float[Array, "n n"]  # P^f_{k,1,l}
    A: Float[Array, "n n"]
    pull: Float[Array, "n n"]  # Aᵀ (P⁻_{k,1})⁻¹
    sound: Bool[Array, ""]


def backward_from(
    condensed: Condensed, forward: Forward, recur: Recur, terminal: Gaussian | None
) -> Backward:
    """Smooth the first states, and restate the result as adjoints for the expansion."""
    lowered = condensed.lowered
    N, n = lowered.N, lowered.n

    def at_first_step(matrix: Array) -> Array:
        return matrix if matrix.ndim == 2 else matrix[:, 0]

    drive = jnp.zeros(n, lowered.A.dtype)
    if lowered.B is not None and lowered.u is not None:
        B, u = along(at_first_step(lowered.B), 2, N), along(lowered.u[..., 0, :], 1, N)
        drive = each(dot, B, u).stack()
    first = each(
        _first_state,
        condensed.problem.intervals,
        forward,
        routes(lowered),
        along(at_first_step(lowered.A), 2, N),
        along(at_first_step(lowered.Q), 2, N),
        along(drive, 1, N),
        along(condensed.kicks[..., 0, :, :], 2, N),
    ).stack()

    # After the last interval, a zero pull gives the paper's E_N = 0.
    vector, matrix = no_adjoint(len(lowered.m0), lowered.m0.dtype)
    following = shifted((first.pull, first.A, first.predicted.mean), (matrix, matrix, vector), True)
    beyond = terminal or Gaussian(vector, matrix)
    is_last = jnp.arange(N) == N - 1
    elements = each(functools.partial(_element, beyond=beyond), first, following, is_last)
    adjoints = each(_adjoint, first, Gaussian(*recur(elements))).stack()
    return aligned(adjoints, terminal)._replace(sound=first.sound.all())


def _first_state(
    interval: Interval,
    forward: Forward,
    route: Route | None,
    A: Array,
    Q: Array,
    drive: Array,
    kick: Array,
) -> _FirstState:
    (m, size), n = interval.C.shape, len(A)
    carried = (0, size - n)
    A = jnp.pad(A, carried) + jnp.diag(jnp.arange(size) >= n).astype(A.dtype)
    AP = dot(A, forward.before.cov)
    mean = dot(A, forward.before.mean) + jnp.pad(drive, carried)
    cov = symmetrise(dot(AP, A.T) + jnp.pad(Q, carried))

    kick = jnp.pad(mix(kick.T, route).T, (carried, (0, 0)))
    K = dot(dot(AP, interval.C.T) + kick[:, :m], forward.gain.whitener.T)
    filtered = Gaussian(mean + dot(K, forward.innovation), cov - dot(K, K.T))
    cross = dot(AP, interval.A.T) + kick[:, m:] - dot(K, forward.gain.K.T)

    # A state that is known exactly, such as an idle accumulator, needs no gain.
    uncertain = restrict(cov, diagonal(cov) != 0)
    W = whitener(uncertain)
    loss = epsilon(cov) * diagonal(uncertain) * diagonal(W) ** 2
    sound = jnp.all(loss < tolerated_loss(cov) / 100)
    return _FirstState(Gaussian(mean, cov), filtered, cross, A, dot(A.T, W.T, W), sound)


def _element(
    first: _FirstState, following: tuple, is_last: Array, beyond: Gaussian
) -> SmootherElement:
    pull, A, predicted = following
    X = first.cross
    E = dot(X, pull)
    g = first.filtered.mean - dot(E, predicted)
    S = first.filtered.cov - dot(E, A, X.T)
    g += jnp.where(is_last, dot(X, beyond.mean), 0)
    S -= jnp.where(is_last, sandwich(X, beyond.cov), 0)
    return SmootherElement(E, g, symmetrise(S))


def _adjoint(first: _FirstState, smoothed: Gaussian) -> Gaussian:
    return Gaussian(
        dot(first.pull, smoothed.mean - first.predicted.mean),
        symmetrise(sandwich(first.pull, first.predicted.cov - smoothed.cov)),
    )

"""Expand: from the boundaries back to the fast rate, all intervals at once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from srtm._kernels.condense import Condensed, per_interval, steps_of
from srtm._kernels.lower import Lowered
from srtm._linalg import dot, einsum, sandwich, symmetrise
from srtm._results import Gaussian
from srtm._scans.loop import recurrence
from srtm._scans.series import along, together

# Up to these sizes, one large matrix product beats many small ones.
_LARGEST_FLAT_STATE = 8
_MOST_FLAT_INPUTS = 64


class Interior(NamedTuple):
    """Each fast state as `maps @ boundary + response + N(0, noise)`; see `boundary`."""

    maps: Float[Array, "*N l n d"]
    noise: Float[Array, "*N l n n"]
    response: Float[Array, "*N l n"] | None


def interior_of(condensed: Condensed) -> Interior:
    """The inside of each interval; computed once, if the model is time-invariant."""
    lowered, N = condensed.lowered, condensed.lowered.N
    maps, noise = per_interval(
        _walk, along(lowered.A, 2, N), along(lowered.Q, 2, N), along(condensed.kicks, 3, N)
    )
    return Interior(maps, noise, _response(lowered))


def _walk(A: Array, Q: Array, kicks: Float[Array, "l n p+n"]) -> tuple[Array, Array]:
    l, n, outcomes = kicks.shape

    def step(carry: tuple[Array, Array], item: tuple) -> tuple[Array, Array]:
        (maps, noise), (A, Q, kick) = carry, item
        maps = dot(A, maps) + jnp.pad(kick, ((0, 0), (n, 0)))
        return maps, symmetrise(sandwich(A, noise) + Q)

    start = jnp.eye(n, n + outcomes, dtype=A.dtype), jnp.zeros((n, n), A.dtype)
    return recurrence(step, start, together(steps_of(A, l), steps_of(Q, l), kicks))


def _response(lowered: Lowered) -> Float[Array, "*N l n"] | None:
    """What the inputs of an interval add to each of its states."""
    A, B, u, N, l = lowered.A, lowered.B, lowered.u, lowered.N, lowered.l
    if B is None or u is None:
        return None

    def respond(A: Array, B: Array, u: Float[Array, "l nu"]) -> Float[Array, "l n"]:
        return recurrence(
            lambda x, step: dot(step[0], x) + dot(step[1], step[2]),
            jnp.zeros(lowered.n, A.dtype),
            together(steps_of(A, l), steps_of(B, l), u),
        )

    inputs = l * u.shape[-1]
    if A.ndim == B.ndim == 2 and u.ndim == 3 and inputs <= min(_MOST_FLAT_INPUTS, N):
        impulses = jnp.eye(inputs, dtype=A.dtype).reshape(inputs, l, -1)
        responses = jax.vmap(respond, (None, None, 0))(A, B, impulses)
        return einsum("kj,jin->kin", u.reshape(N, inputs), responses)
    return per_interval(respond, along(A, 2, N), along(B, 2, N), along(u, 2, N))


def expand(interior: Interior, boundaries: Gaussian, nx: int) -> Gaussian:
    """The first `nx` states at every step, as `(N, l)` marginals.

    Boundaries that hold only the state before each interval give plain predictions.
    """
    maps = interior.maps[..., :nx, : boundaries.mean.shape[1]]
    noise = interior.noise[..., :nx, :nx]
    if maps.ndim == 3 and nx <= _LARGEST_FLAT_STATE:
        cov = _flat_cov(maps, noise, boundaries.cov)
    else:
        k = "k" * (maps.ndim == 4)
        half = einsum(f"{k}iad,kde->kiae", maps, boundaries.cov)
        cov = einsum(f"kiae,{k}ibe->kiab", half, maps)
        cov = symmetrise(cov + jnp.broadcast_to(noise, cov.shape))
    return Gaussian(_mean(interior, boundaries, nx), cov)


def _mean(interior: Interior, boundaries: Gaussian, nx: int) -> Float[Array, "N l nx"]:
    maps = interior.maps[..., :nx, : boundaries.mean.shape[1]]
    mean = einsum(f"kd,{'k' * (maps.ndim == 4)}iad->kia", boundaries.mean, maps)
    if interior.response is None:
        return mean
    return mean + jnp.broadcast_to(interior.response[..., :nx], mean.shape)


def _flat_cov(
    maps: Float[Array, "l nx d"], noise: Float[Array, "l nx nx"], V: Float[Array, "N d d"]
) -> Float[Array, "N l nx nx"]:
    """Every covariance is linear in the entries of `V`, so all are one matrix product."""
    d = maps.shape[-1]
    row, column = np.triu_indices(d)
    products = maps[:, :, None, row] * maps[:, None, :, column]
    halves = np.where(row == column, 0.5, 1).astype(V.dtype).reshape(1, 1, 1, -1)
    basis = (products + products.swapaxes(1, 2)) * halves
    entries = jnp.concatenate([V[:, i, i:] for i in range(d)], axis=1)
    return einsum("kf,iabf->kiab", entries, basis) + noise[None]


def expand_jointly(lowered: Lowered, interior: Interior, boundaries: Gaussian, nx: int) -> Gaussian:
    """The first `nx` states of all an interval's steps, with their cross-covariances."""
    N, l = lowered.N, lowered.l
    noise = per_interval(
        lambda A, noise: _joint_noise(A, noise, nx),
        along(lowered.A, 2, N),
        along(interior.noise, 3, N),
    )
    maps = interior.maps[..., :nx, :]
    maps = maps.reshape(*maps.shape[:-3], l * nx, -1)
    cov = einsum("...ad,...de,...be->...ab", maps, boundaries.cov, maps)
    cov = symmetrise(cov + jnp.broadcast_to(noise, cov.shape))
    return Gaussian(_mean(interior, boundaries, nx).reshape(N, l * nx), cov)


def _joint_noise(A: Array, noise: Float[Array, "l n n"], nx: int) -> Array:
    """The covariance of the noise that an interval's steps have gathered since its start."""
    l, n, _ = noise.shape
    block = np.arange(l * nx) // nx

    def next_row(row: Float[Array, "n l*nx"], item: tuple) -> Array:
        A, noise, i = item
        return jnp.where(block[None] == i, jnp.tile(noise[:, :nx], (1, l)), dot(A, row))

    steps = together(steps_of(A, l), noise, jnp.arange(l))
    lower = recurrence(next_row, jnp.zeros((n, l * nx), A.dtype), steps)
    lower = lower[:, :nx].reshape(l * nx, l * nx)
    return jnp.tril(lower) + jnp.tril(lower, -1).T

"""Expand: from the boundaries back to the fast rate, all intervals at once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from srtm._kernels.boundary import Boundary, mapped_cov, moments
from srtm._kernels.condense import Condensed, steps_of
from srtm._kernels.grid import Uneven
from srtm._kernels.lower import Lowered
from srtm._linalg import dot, einsum, pick, sandwich, symmetrise
from srtm._results import Gaussian
from srtm._scans.loop import recurrence
from srtm._scans.series import Series, along, at_once, each, together

# Up to this size, one large matrix product beats many small ones.
_MOST_FLAT_INPUTS = 64


class Response(NamedTuple):
    """What the inputs of an interval add to each of its states: `maps @ inputs`."""

    maps: Float[Array, "*N l n j"]
    inputs: Float[Array, "N j"]


class Interior(NamedTuple):
    """Each fast state as `maps @ boundary + response + N(0, noise)`; see `boundary`."""

    maps: Float[Array, "*N l n d"]
    noise: Float[Array, "*N l n n"]
    response: Response | None


def interior_of(condensed: Condensed) -> Interior:
    """The inside of each interval; computed once, if the model is time-invariant."""
    lowered = condensed.lowered
    A, Q = lowered.by_kind(lowered.A, 2), lowered.by_kind(lowered.Q, 2)
    maps, noise = at_once(_walk, A, Q, lowered.by_kind(condensed.kicks, 3))
    return Interior(maps, noise, _response(lowered))


def _walk(A: Array, Q: Array, kicks: Float[Array, "l n p+n"]) -> tuple[Array, Array]:
    l, n, outcomes = kicks.shape

    def step(carry: tuple[Array, Array], item: tuple) -> tuple[Array, Array]:
        (maps, noise), (A, Q, kick) = carry, item
        maps = dot(A, maps) + jnp.pad(kick, ((0, 0), (n, 0)))
        return maps, symmetrise(sandwich(A, noise) + Q)

    start = jnp.eye(n, n + outcomes, dtype=A.dtype), jnp.zeros((n, n), A.dtype)
    return recurrence(step, start, together(steps_of(A, l), steps_of(Q, l), kicks))


def _response(lowered: Lowered) -> Response | None:
    A, B, u, N, l = lowered.as_given(lowered.A), lowered.B, lowered.u, lowered.N, lowered.l
    if B is None or u is None:
        return None

    def respond(A: Array, B: Array, u: Float[Array, "l nu ..."]) -> Float[Array, "l n ..."]:
        return recurrence(
            lambda x, step: dot(step[0], x) + dot(step[1], step[2]),
            jnp.zeros((lowered.n, *u.shape[2:]), A.dtype),
            together(steps_of(A, l), steps_of(B, l), u),
        )

    if A.ndim > 2 or B.ndim > 2 or u.ndim == 2:
        whole = at_once(respond, along(A, 2, N), along(B, 2, N), along(u, 2, N))
    elif (inputs := l * u.shape[-1]) > min(_MOST_FLAT_INPUTS, N):
        whole = respond(A, B, u.transpose(1, 2, 0)).transpose(2, 0, 1)
    else:
        impulses = jnp.asarray(np.eye(inputs, dtype=A.dtype).reshape(l, -1, inputs))
        return Response(respond(A, B, impulses), u.reshape(N, inputs))
    return Response(whole[..., None], jnp.ones((N, 1), A.dtype))


def expand(lowered: Lowered, interior: Interior, boundaries: Series[Boundary], nx: int) -> Gaussian:
    """The first `nx` states at every step, as `(N, l)` marginals, or `(T, 1)` if uneven."""
    stacked = boundaries.stack()
    maps, noise = interior.maps[..., :nx, : stacked.mean.shape[1]], interior.noise[..., :nx, :nx]
    if lowered.uneven is not None:
        return _by_step(maps, noise, interior.response, stacked, lowered.uneven)
    mean = _mean(maps, interior.response, stacked.mean)
    if lowered.is_tame and maps.ndim == 3:
        return Gaussian(mean, _flat_cov(maps, noise, each(moments, boundaries).stack().cov))
    inside = along(maps, 3, lowered.N), along(noise, 3, lowered.N)
    return Gaussian(mean, each(jax.vmap(mapped_cov, (0, 0, None)), *inside, stacked).stack())


def _by_step(
    maps: Float[Array, "K l nx d"],
    noise: Float[Array, "K l nx nx"],
    response: Response | None,
    boundaries: Boundary,
    uneven: Uneven,
) -> Gaussian:
    """Visit the record's own steps, and so none of the idle ones."""
    l, nx = noise.shape[1:3]
    driven = None if response is None else _apply(response.maps[..., :nx, :], response.inputs)

    def at_step(k: Int[Array, ""], position: Int[Array, ""]) -> Gaussian:
        def own(table: Array, row: Array) -> Array:
            return pick(table.reshape(-1, *table.shape[2:]), row * l + position)

        kind, boundary = pick(uneven.kind, k), jax.tree.map(lambda a: pick(a, k), boundaries)
        mean = dot(own(maps, kind), boundary.mean) + (0 if driven is None else own(driven, k))
        return Gaussian(mean, mapped_cov(own(maps, kind), own(noise, kind), boundary))

    return each(at_step, uneven.interval, uneven.position).stack()[:, None]


def _mean(
    maps: Float[Array, "*N l nx d"], response: Response | None, vectors: Float[Array, "N d"]
) -> Float[Array, "N l nx"]:
    if response is None:
        return _apply(maps, vectors)
    effects, inputs = response.maps[..., : maps.shape[-2], :], response.inputs
    if effects.ndim == maps.ndim == 3:  # One product writes the result in one pass.
        return _apply(jnp.concatenate([maps, effects], -1), jnp.concatenate([vectors, inputs], -1))
    return _apply(maps, vectors) + _apply(effects, inputs)


def _apply(maps: Float[Array, "*N l n d"], vectors: Float[Array, "N d"]) -> Float[Array, "N l n"]:
    return einsum(f"kd,{'k' * (maps.ndim == 4)}iad->kia", vectors, maps)


def _flat_cov(
    maps: Float[Array, "l nx d"], noise: Float[Array, "l nx nx"], V: Float[Array, "N d d"]
) -> Float[Array, "N l nx nx"]:
    """Every covariance is linear in the entries of `V`, so all are one matrix product.

    Its rounding grows as the fourth power of the state over an interval, not the second.
    """
    d = maps.shape[-1]
    row, column = np.triu_indices(d)
    # Mirrored entries take their factors in one order, so that fused rounding treats them alike.
    left, right = (maps[:, index] for index in np.sort(np.indices(noise.shape[1:]), axis=0))
    halves = np.where(row == column, 0.5, 1).astype(V.dtype).reshape(1, 1, 1, -1)
    basis = (left[..., row] * right[..., column] + left[..., column] * right[..., row]) * halves
    entries = jnp.concatenate([V[:, i, i:] for i in range(d)], axis=1)
    return einsum("kf,iabf->kiab", entries, basis) + noise[None]


def expand_jointly(
    lowered: Lowered, interior: Interior, boundaries: Series[Boundary], nx: int
) -> Gaussian:
    """The first `nx` states of all an interval's steps, with their cross-covariances."""
    N, l, stacked = lowered.N, lowered.l, boundaries.stack()
    noise = each(
        lambda A, noise: _joint_noise(A, noise, nx),
        along(lowered.A, 2, N),
        along(interior.noise, 3, N),
    )
    maps = interior.maps[..., :nx, :]
    mean = _mean(maps, interior.response, stacked.mean).reshape(N, l * nx)
    maps = along(maps.reshape(*maps.shape[:-3], l * nx, -1), 2, N)
    return Gaussian(mean, each(mapped_cov, maps, noise, stacked).stack())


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

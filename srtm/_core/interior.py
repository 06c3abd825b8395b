"""The states inside an interval, before any data: (13) to (15), with nothing of size `l²`."""

import numpy as np
from jaxtyping import Float

from srtm._backend.arrays import AnyArray, Scalar, concatenate, namespace, pad, stop_gradient
from srtm._backend.linalg import dot, einsum, eye, sandwich, symmetrise
from srtm._core.boundary import Readout
from srtm._core.condense import Outcomes
from srtm._core.lower import Lowered, per_kind, steps_of
from srtm._scans.loop import loop, recurrence
from srtm._scans.series import rows_of

# Up to this size, one large matrix product beats many small ones.
_MOST_FLAT_INPUTS = 64


def interior_of(lowered: Lowered, outcomes: Outcomes) -> Readout:
    """The state at each step of each kind of interval."""
    size, l, n = outcomes.W.shape[2], lowered.l, lowered.n

    def step(state: Readout, A: AnyArray, Q: AnyArray, gain: AnyArray) -> Readout:
        maps = dot(A, state.maps) + pad(dot(Q, gain.mT), (size, 0))
        return Readout(maps, symmetrise(sandwich(A, state.noise) + Q))

    def walk(A: AnyArray, Q: AnyArray, gains: AnyArray) -> Readout:
        start = Readout(np.eye(n, size + gains.shape[-2], dtype=A.dtype), np.zeros((n, n), A.dtype))
        states = recurrence(step, start, steps_of(A, l), steps_of(Q, l), steps_of(gains, l))
        return Readout(*(array.swapaxes(0, -3) for array in states))

    return per_kind(walk, lowered.A, lowered.Q, outcomes.gains)


def terms_of_readings(lowered: Lowered, outcomes: Outcomes) -> Float[AnyArray, "K m s"]:
    """The size of the terms in `C̄`, which cancel in a sum over a whole season."""
    l, m, n = lowered.l, lowered.m, lowered.n
    identity = eye(n, outcomes.W.dtype)

    def step(Φ: AnyArray, A: AnyArray, gain: AnyArray) -> tuple[AnyArray, AnyArray]:
        # The identity stands for the rounding in `A` itself, as of the cosine of a right angle.
        return dot(A, Φ), dot(abs(gain), abs(A), abs(Φ)) + dot(abs(gain), abs(Φ))

    def walk(A: AnyArray, gains: AnyArray) -> AnyArray:
        start = namespace(A, gains).broadcast_to(identity, (*gains.shape[:-3], n, n))
        return loop(step, start, steps_of(A, l), steps_of(gains, l))[1].sum(0)

    A, gains, W = stop_gradient((lowered.A, outcomes.gains[:, :, :m], outcomes.W[:, :m]))
    return concatenate([per_kind(walk, A, gains), abs(W[..., n:])], -1)


def interior_means(
    lowered: Lowered, maps: Float[AnyArray, "K l nx d"], boundary: Float[AnyArray, "N d c"]
) -> Float[AnyArray, "N l nx c"]:
    """`maps @ boundary`, plus the response to each interval's inputs."""
    A, B, u, (N, _, c), (K, l, nx, _) = lowered.A, lowered.B, lowered.u, boundary.shape, maps.shape
    xp = namespace(maps, boundary)

    def apply(maps: AnyArray, vectors: AnyArray) -> AnyArray:
        return lowered.times(maps.reshape(len(maps), l * nx, -1), vectors).reshape(N, l, nx, c)

    if B is None or u is None:
        return apply(maps, boundary)
    if max(len(A), len(B), A.shape[1], B.shape[1]) > 1:
        return apply(maps, boundary) + per_kind(_response, A, B, u)[:, :, :nx]
    if (inputs := l * u.shape[2]) > min(_MOST_FLAT_INPUTS, len(u)):
        return apply(maps, boundary) + _response_in_blocks(A[0], B[0], u, nx)
    effects, u = _impulse_response(A[0], B[0], l)[None, :, :nx], u.reshape(N, inputs, c)
    if K > 1:
        return apply(maps, boundary) + apply(effects, u)
    # One product writes the result in one pass.
    return apply(xp.concatenate([maps, effects], -1), xp.concatenate([boundary, u], 1))


def _response(
    A: Float[AnyArray, "*K #l n n"],
    B: Float[AnyArray, "*K #l n nu"],
    u: Float[AnyArray, "*K l nu c"],
) -> Float[AnyArray, "*K l n c"]:
    l, rest = u.shape[-3], np.zeros((A.shape[-1], u.shape[-1]), A.dtype)
    steps = steps_of(A, l), steps_of(B, l), steps_of(u, l)
    return recurrence(lambda x, A, B, u: dot(A, x) + dot(B, u), rest, *steps).swapaxes(0, -3)


def _impulse_response(
    A: Float[AnyArray, "1 n n"], B: Float[AnyArray, "1 n nu"], steps: int
) -> Float[AnyArray, "steps n inputs"]:
    """The state at each step, as a map of the inputs of all the steps."""
    inputs = steps * B.shape[-1]
    return _response(A, B, namespace(A, B).asarray(eye(inputs, A.dtype)).reshape(steps, -1, inputs))


def _response_in_blocks(
    A: Float[AnyArray, "1 n n"],
    B: Float[AnyArray, "1 n nu"],
    u: Float[AnyArray, "N l nu c"],
    nx: int,
) -> Float[AnyArray, "N l nx c"]:
    """A loop finds the state before each block of steps, and one product the states inside all."""
    (N, l, nu, c), n, xp = u.shape, A.shape[-1], namespace(A, B, u)
    A, B = xp.asarray(A), xp.asarray(B)
    longest = max(min(_MOST_FLAT_INPUTS // 2 // nu, l, (N - 1) * l // nu), 1)
    steps = max(steps for steps in range(1, longest + 1) if l % steps == 0)
    steps = steps if 2 * steps > longest else longest  # Padding costs a copy.
    blocks = -(-l // steps)
    u = pad(u, (0, blocks * steps - l), (0, 0), (0, 0)).reshape(N * blocks, steps * nu, c)
    effects = _impulse_response(A, B, steps)
    powers = recurrence(lambda Φ, A: dot(A, Φ), eye(n, A.dtype), steps_of(A, steps))

    pushes = einsum("zj,kjc->kzc", effects[-1], u).reshape(N, blocks, n, c)
    side_by_side = rows_of(xp.moveaxis(pushes, 0, 2).reshape(blocks, n, N * c))
    rest = np.zeros((n, N * c), A.dtype)
    _, starts = loop(lambda x, push: (dot(powers[-1], x) + push, x), rest, side_by_side)
    starts = xp.moveaxis(starts.reshape(blocks, n, N, c), 2, 0).reshape(N * blocks, n, c)
    maps = xp.concatenate([powers, effects], -1)[:, :nx].reshape(steps * nx, -1)
    inside = einsum("zj,kjc->kzc", maps, xp.concatenate([starts, u], 1))
    return inside.reshape(N, blocks * steps, nx, c)[:, :l]


def joint_noise_before_data(
    lowered: Lowered, noise: Float[AnyArray, "K l n n"], nx: int
) -> Float[AnyArray, "K lnx lnx"]:
    """The covariance of the noise in the first `nx` states of all an interval's steps."""
    l, n = lowered.l, lowered.n
    block = np.arange(l * nx) // nx

    def joint_noise(A: AnyArray, noise: AnyArray) -> AnyArray:
        xp = namespace(noise)

        def next_row(row: AnyArray, A: AnyArray, noise: AnyArray, i: Scalar) -> AnyArray:
            return xp.where(block[None] == i, xp.tile(noise[..., :nx], (1, l)), dot(A, row))

        steps = steps_of(A, l), steps_of(noise, l), rows_of(xp.arange(l))
        rows = recurrence(next_row, np.zeros((n, l * nx), A.dtype), *steps).swapaxes(0, -3)
        lower = rows[..., :nx, :].reshape(*noise.shape[:-3], l * nx, l * nx)
        return xp.tril(lower) + xp.tril(lower, -1).mT

    return per_kind(joint_noise, lowered.A, noise)

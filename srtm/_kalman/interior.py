"""The states inside an interval as readouts: (13) to (15), with nothing of size `l²`.

The square-root form needs them in factors, given the noise `ω` that drives the interval's outcome.
That is a Gaussian bridge. A walk forward carries a factor of the outcome so far and of the state,
and notes how each step's standard noise `ε` depends on the next one's. A walk back then gives `ε`
from `ω`.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from srtm._backend.arrays import AnyArray, Scalar, concatenate, namespace, pad
from srtm._backend.factorisations import orthogonalise, square_root, triangularise
from srtm._backend.linalg import dot, eye, sandwich, symmetrise
from srtm._kalman.condense import OutcomeMaps
from srtm._kalman.forms.types import Readout
from srtm._kalman.lower import IntervalModel, per_kind, steps_of
from srtm._scans.base import Scan
from srtm._scans.linear import linear_recurrence
from srtm._scans.loop import loop, recurrence
from srtm._scans.series import rows_of

# Up to this size, one large matrix product beats many small ones.
_MOST_FLAT_INPUTS = 64


def interior_of(model: IntervalModel, outcomes: OutcomeMaps) -> Readout:
    """The state at each step of each kind of interval."""
    size, l, n = outcomes.W.shape[2], model.l, model.n

    def move(A: AnyArray, state: Readout) -> Readout:
        return Readout(dot(A, state.maps), symmetrise(sandwich(A, state.noise)))

    def drive(Q: AnyArray, gain: AnyArray) -> Readout:
        return Readout(pad(dot(Q, gain.mT), (size, 0)), Q)

    def walk(A: AnyArray, Q: AnyArray, gains: AnyArray) -> Readout:
        start = Readout(np.eye(n, size + gains.shape[-2], dtype=A.dtype), np.zeros((n, n), A.dtype))
        steps = steps_of(A, l), steps_of(Q, l), steps_of(gains, l)
        states = linear_recurrence(move, drive, start, *steps, scan=model.step_scan)
        return Readout(*(array.swapaxes(0, -3) for array in states))

    return per_kind(walk, model.A, model.Q, outcomes.gains)


def interior_means(
    model: IntervalModel, maps: Float[AnyArray, "K l nx d"], statistic: Float[AnyArray, "N d c"]
) -> Float[AnyArray, "N l nx c"]:
    """`maps @ statistic`, plus the response to each interval's inputs."""
    A, B, u, (N, _, c), (K, l, nx, _) = model.A, model.B, model.u, statistic.shape, maps.shape
    xp = namespace(maps, statistic)

    def apply(maps: AnyArray, vectors: AnyArray) -> AnyArray:
        return model.times(maps.reshape(len(maps), l * nx, -1), vectors).reshape(N, l, nx, c)

    if B is None or u is None:
        return apply(maps, statistic)
    response = functools.partial(_response, model.step_scan)
    inputs, is_varying = l * u.shape[2], max(len(A), len(B), A.shape[1], B.shape[1]) > 1
    if is_varying or inputs > min(_MOST_FLAT_INPUTS, len(u)):
        return apply(maps, statistic) + per_kind(response, A, B, u)[:, :, :nx]
    # The response to unit impulses gives each step's state as a map of all the steps' inputs.
    impulses = xp.asarray(eye(inputs, A.dtype)).reshape(l, -1, inputs)
    effects, u = response(A[0], B[0], impulses)[None, :, :nx], u.reshape(N, inputs, c)
    if K > 1:
        return apply(maps, statistic) + apply(effects, u)
    # One product writes the result in one pass.
    return apply(xp.concatenate([maps, effects], -1), xp.concatenate([statistic, u], 1))


def _response(
    scan: Scan | None,
    A: Float[AnyArray, "*K #l n n"],
    B: Float[AnyArray, "*K #l n nu"],
    u: Float[AnyArray, "*K l nu c"],
) -> Float[AnyArray, "*K l n c"]:
    l, rest = u.shape[-3], np.zeros((A.shape[-1], u.shape[-1]), A.dtype)
    steps = steps_of(A, l), steps_of(B, l), steps_of(u, l)
    return linear_recurrence(dot, dot, rest, *steps, scan=scan).swapaxes(0, -3)


def joint_noise_before_data(
    model: IntervalModel, noise: Float[AnyArray, "K l n n"], nx: int
) -> Float[AnyArray, "K lnx lnx"]:
    """The covariance of the noise in the first `nx` states of all an interval's steps."""
    l, n = model.l, model.n
    block = np.arange(l * nx) // nx

    def joint_noise(A: AnyArray, noise: AnyArray) -> AnyArray:
        xp = namespace(noise)

        def own_block(noise: AnyArray, i: Scalar) -> AnyArray:
            return xp.where(block[None] == i, xp.tile(noise[..., :nx], (1, l)), 0)

        steps = steps_of(A, l), steps_of(noise, l), rows_of(xp.arange(l))
        start = np.zeros((n, l * nx), A.dtype)
        rows = linear_recurrence(dot, own_block, start, *steps, scan=model.step_scan)
        rows = rows.swapaxes(0, -3)
        lower = rows[..., :nx, :].reshape(*noise.shape[:-3], l * nx, l * nx)
        return xp.tril(lower) + xp.tril(lower, -1).mT

    return per_kind(joint_noise, model.A, noise)


class Bridge(NamedTuple):
    """For each kind of interval, the outcome's noise `root @ ω` and the state at each step.

    Attributes:
        state: Its maps are on the state before the interval, stacked on `ω`.
        loading: The state's noise is `loading @ ε`.
        link: The `ε` of the step before is `link @ ε`, plus noise that is independent of it.
        cross: The covariance of `ε` with the state, given `ω`.
    """

    root: Float[AnyArray, "*K z z"]
    state: Readout
    loading: Float[AnyArray, "*K l n t"]
    link: Float[AnyArray, "*K l t t"]
    cross: Float[AnyArray, "*K l t n"]


def bridge_of(model: IntervalModel) -> Bridge:
    """(13) to (15), with nothing of size `l²` and no covariance subtracted from another."""
    (l, z, n), size, dtype = model.H.shape[1:], len(model.prior.cov), model.H.dtype
    t = z + n

    def onward(carry: tuple, A: AnyArray, noise_root: AnyArray, H: AnyArray) -> tuple:
        maps, root = dot(A, carry[0]), carry[1]
        state = concatenate([dot(A, root[..., z:, :]), noise_root], -1)
        outcome = pad(root[..., :z, :], (0, n)) + dot(H, state)
        stacked = concatenate([outcome, state, np.eye(t, t + n, dtype=dtype)], -2)
        rest, shares = orthogonalise(stacked, t)
        root = shares[..., :t, :]
        return (maps, root), (maps, root[..., z:, :], shares[..., t:, :], rest[..., t:, :])

    def back(ε: tuple, maps: AnyArray, loading: AnyArray, link: AnyArray, rest: AnyArray) -> tuple:
        on_ω, root = ε
        noise = dot(loading, root)
        state = Readout(
            concatenate([maps, dot(loading, on_ω)], -1), symmetrise(dot(noise, noise.mT))
        )
        earlier = dot(link, on_ω), triangularise(concatenate([dot(link, root), rest], -1))
        return earlier, (state, dot(root, noise.mT))

    def walk(A: AnyArray, noise_root: AnyArray, H: AnyArray) -> Bridge:
        start = np.eye(n, size, dtype=dtype), np.zeros((t, t), dtype)
        (_, root), notes = loop(
            onward, start, steps_of(A, l), steps_of(noise_root, l), steps_of(H, l)
        )
        end = np.eye(t, z, dtype=dtype), pad(eye(n, dtype), (z, 0), (z, 0))
        _, (state, cross) = loop(back, end, *map(rows_of, notes), reverse=True)
        state, others = (tuple(a.swapaxes(0, -3) for a in b) for b in (state, (*notes[1:3], cross)))
        return Bridge(root[..., :z, :z], Readout(*state), *others)

    return per_kind(walk, model.A, square_root(model.Q), model.H)


def states_of_step_noises(model: IntervalModel) -> Readout:
    """The state at each step, where `ω` is the standard noise of all the steps side by side."""
    (l, _, n), size, dtype = model.H.shape[1:], len(model.prior.cov), model.H.dtype
    step_of_column = pad(np.arange(l * n) // n, (size, 0), fill=-1)[None]

    def walk(A: AnyArray, noise_root: AnyArray) -> Readout:
        xp = namespace(A, noise_root)

        def step(maps: AnyArray, A: AnyArray, noise_root: AnyArray, i: Scalar) -> AnyArray:
            return xp.where(
                step_of_column == i, pad(xp.tile(noise_root, (1, l)), (size, 0)), dot(A, maps)
            )

        steps = steps_of(A, l), steps_of(noise_root, l), rows_of(xp.arange(l))
        maps = recurrence(step, np.eye(n, size + l * n, dtype=dtype), *steps).swapaxes(0, -3)
        return Readout(maps, xp.zeros((*maps.shape[:-1], n), dtype))

    return per_kind(walk, model.A, square_root(model.Q))


def joint_noise(bridge: Bridge, nx: int) -> Float[AnyArray, "K lnx lnx"]:
    """The covariance, given `ω`, of the first `nx` states of all an interval's steps."""
    _, l, t, _ = bridge.link.shape
    xp, block = namespace(bridge.link), np.arange(l * nx) // nx

    def row_of(later: AnyArray, i: Scalar, *step: AnyArray) -> tuple:
        loading, link, cross, noise = step
        with_ε = xp.where(block[None] == i, xp.tile(cross[..., :nx], (1, l)), later)
        own = xp.tile(noise[..., :nx, :nx], (1, l))
        return dot(link, with_ε), xp.where(block[None] == i, own, dot(loading[..., :nx, :], with_ε))

    def whole(*tables: AnyArray) -> AnyArray:
        steps = rows_of(xp.arange(l)), *(steps_of(table, l) for table in tables)
        _, rows = loop(row_of, np.zeros((t, l * nx), bridge.link.dtype), *steps, reverse=True)
        upper = rows.swapaxes(0, -3).reshape(*tables[0].shape[:-3], l * nx, l * nx)
        return xp.triu(upper) + xp.triu(upper, 1).mT

    return per_kind(whole, bridge.loading, bridge.link, bridge.cross, bridge.state.noise)

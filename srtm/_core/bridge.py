"""The inside of an interval in factors, given the noise `ω` that drives its outcome.

A walk forward carries a factor of the outcome so far and of the state, and notes how each
step's standard noise `ε` depends on the next one's. A walk back then gives `ε` from `ω`.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from srtm._backend.arrays import AnyArray, Scalar, concatenate, namespace, pad
from srtm._backend.linalg import dot, eye, symmetrise
from srtm._backend.orthogonal import compressed, orthogonalise
from srtm._backend.roots import square_root
from srtm._core.boundary import Readout
from srtm._core.lower import Lowered, per_kind, steps_of
from srtm._scans.loop import loop, recurrence
from srtm._scans.series import rows_of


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


def bridge_of(lowered: Lowered) -> Bridge:
    """(13) to (15), with nothing of size `l²` and no covariance subtracted from another."""
    (l, z, n), size, dtype = lowered.H.shape[1:], len(lowered.prior.cov), lowered.H.dtype
    t = z + n

    def onward(carry: tuple, A: AnyArray, push: AnyArray, H: AnyArray) -> tuple:
        maps, root = dot(A, carry[0]), carry[1]
        state = concatenate([dot(A, root[..., z:, :]), push], -1)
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
        earlier = dot(link, on_ω), compressed(concatenate([dot(link, root), rest], -1))
        return earlier, (state, dot(root, noise.mT))

    def walk(A: AnyArray, push: AnyArray, H: AnyArray) -> Bridge:
        start = np.eye(n, size, dtype=dtype), np.zeros((t, t), dtype)
        (_, root), notes = loop(onward, start, steps_of(A, l), steps_of(push, l), steps_of(H, l))
        end = np.eye(t, z, dtype=dtype), pad(eye(n, dtype), (z, 0), (z, 0))
        _, (state, cross) = loop(back, end, *map(rows_of, notes), reverse=True)
        state, others = (tuple(a.swapaxes(0, -3) for a in b) for b in (state, (*notes[1:3], cross)))
        return Bridge(root[..., :z, :z], Readout(*state), *others)

    return per_kind(walk, lowered.A, square_root(lowered.Q), lowered.H)


def pushed_states(lowered: Lowered) -> Readout:
    """The state at each step, where `ω` is the standard noise of all the steps side by side."""
    (l, _, n), size, dtype = lowered.H.shape[1:], len(lowered.prior.cov), lowered.H.dtype
    step_of_column = pad(np.arange(l * n) // n, (size, 0), fill=-1)[None]

    def walk(A: AnyArray, push: AnyArray) -> Readout:
        xp = namespace(A, push)

        def step(maps: AnyArray, A: AnyArray, push: AnyArray, i: Scalar) -> AnyArray:
            return xp.where(
                step_of_column == i, pad(xp.tile(push, (1, l)), (size, 0)), dot(A, maps)
            )

        steps = steps_of(A, l), steps_of(push, l), rows_of(xp.arange(l))
        maps = recurrence(step, np.eye(n, size + l * n, dtype=dtype), *steps).swapaxes(0, -3)
        return Readout(maps, xp.zeros((*maps.shape[:-1], n), dtype))

    return per_kind(walk, lowered.A, square_root(lowered.Q))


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

"""Condense: integrate out the inside of each interval, which leaves a slow-rate problem."""

import enum
import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from srtm._backend.arrays import AnyArray, concatenate, namespace, pad
from srtm._backend.linalg import diagonal, dot, eye, restrict, symmetrise
from srtm._backend.orthogonal import compressed, lengths, negligible
from srtm._backend.roots import square_root
from srtm._core.digest import Digest, digest_of
from srtm._core.lower import Lowered, per_kind, steps_of, times
from srtm._core.plan import is_worth_digesting
from srtm._forms.types import Condensed, FirstStep, FormName, Interval, Noise
from srtm._scans.loop import loop
from srtm._scans.series import Series, as_table, constant, each, table_rows

_FEW_OUTCOMES, _MANY_OUTCOMES = 16, 64


class Shortcut(enum.Enum):
    """How much of the values a call can do without. A pooled digest drops their own noise."""

    NONE = enum.auto()
    DIGEST = enum.auto()
    POOL = enum.auto()


class Outcomes(NamedTuple):
    """An interval's outcome, as `W x + offset + N(0, noise)` of the slow state `x` before it.

    In the paper's letters `W` is `[C̄; Ā]` and `offset` is `[D̄ū; B̄ū]`. `gains` is the outcome's
    response to a push at each step: the blocks of `[M̄; Ḡ]`. `root` is a factor of `noise`.
    With a `digest`, the slow problem measures that in place of the values.
    """

    W: Float[AnyArray, "#K m+s s"]
    noise: Float[AnyArray, "#K m+s m+s"]
    offset: Float[AnyArray, "#N m+s c"]
    gains: Float[AnyArray, "#K l m+s n"]
    root: Float[AnyArray, "#K m+s w"] | None = None
    digest: Digest | None = None


def condense(lowered: Lowered, form: FormName, shortcut: Shortcut) -> tuple[Condensed, Outcomes]:
    """The slow problem, and what the way back to the fast rate needs of it.

    Each kind of interval is condensed once, with nothing of size `l²`.
    """
    job, N, (size, columns) = lowered.job, lowered.N, lowered.prior.mean.shape
    W, noise, gains = per_kind(_integrate, lowered.A, lowered.Q, lowered.H)
    if lowered.held is not None:
        adds = lowered.held[..., None] == np.arange(size - lowered.n)[None, None]
        W = concatenate([W, adds.astype(W.dtype)], -1)
    offset = namespace(W).zeros((1, W.shape[1], columns), W.dtype)
    if lowered.B is not None and lowered.u is not None:
        effects = dot(gains, lowered.B).swapaxes(1, 2)
        inputs = lowered.u.reshape(len(lowered.u), -1, columns)
        offset = lowered.times(effects.reshape(*effects.shape[:2], -1), inputs)

    digest = None
    if shortcut is not Shortcut.NONE and is_worth_digesting(lowered.m, size):
        digest = digest_of(lowered, W, noise, offset, gains, shortcut is Shortcut.POOL)
        intervals = _digested(lowered, digest, offset)
    else:
        maps = lowered.in_turn(W), lowered.in_turn(noise), table_rows(offset, N)
        intervals = each(
            _interval, *maps, lowered.R, lowered.y, job.readings.observed, job.plan.live
        )
    closing = job.plan.closing
    condensed = Condensed(
        lowered.prior,
        lowered.scale,
        intervals,
        lowered.m if digest is None else size,
        form,
        lowered.alike,
        terminal=None if job.sequel is None else job.sequel.adjoint,
        restarts=None if closing is None else pad(closing[1:] != closing[:-1], (1, 0), fill=True),
        first_steps=functools.partial(_first_steps, lowered, gains),
    )
    if form != "square-root":
        return condensed, Outcomes(W, noise, offset, gains, digest=digest)
    root = dot(gains, square_root(lowered.Q)).swapaxes(1, 2).reshape(*W.shape[:2], -1)
    if root.shape[2] > root.shape[1] and not keeps_each_steps_noise(lowered):
        root = compressed(root)
    start = square_root(job.prior.belief.cov) if job.prior.root is None else job.prior.root
    start = pad(start, *[(0, size - len(start))] * 2)
    condensed = condensed._replace(roots=(start, noises_of(lowered, W, root)))
    return condensed, Outcomes(W, noise, offset, gains, root)


def keeps_each_steps_noise(lowered: Lowered) -> bool:
    """Whether the square-root form keeps a column for each push, and so needs no bridge."""
    l, z, n = lowered.H.shape[1:]
    return l == 1 or (z > _MANY_OUTCOMES and l * n**2 <= z**2)


def _digested(
    lowered: Lowered, digest: Digest, offset: Float[AnyArray, "_ z c"]
) -> Series[Interval]:
    """The intervals, with the digest as their measurements."""
    N, s, live = lowered.N, digest.size, lowered.job.plan.live
    pushed = offset[:, lowered.m :] + times(digest.pushes, digest.pattern, digest.turned)
    observed = np.ones((1, s), bool) if live is None else live[:, None] & np.ones((1, s), bool)
    maps = digest.in_turn(digest.W), digest.in_turn(digest.noise), pad(pushed, (s, 0), (0, 0))
    data = constant(eye(s, pushed.dtype), N), digest.turned[:, :s], table_rows(observed, N), live
    return each(_interval, *maps, *data)


def noises_of(
    lowered: Lowered, W: Float[AnyArray, "K z s"], root: Float[AnyArray, "K z w"]
) -> Series[Noise]:
    """Each interval's noise, from a factor of the process's part in each kind's outcome."""
    R, (N, m, _), size = as_table(lowered.R), lowered.y.shape, len(lowered.prior.cov)
    xp, std = namespace(R, W), lowered.scale[None, :, None] ** 0.5
    left = dot(abs(W[:, :m]), std)[..., 0] + lengths(root[:, :m])
    cancels = left < negligible(left) * dot(lowered.reach, std)[..., 0]
    is_exact = diagonal(R) == 0
    is_own = ~is_exact & ((R != 0).sum(-1) == 1)
    sensors = table_rows((pad(square_root(R), (0, size), (0, 0)), is_own, is_exact), N)

    def noise(process: tuple, sensor: tuple, observed: AnyArray, live: AnyArray | None) -> Noise:
        is_void = process[1] & sensor[2]
        counts = pad(observed & ~is_void, (0, size), fill=True)
        counts = counts if live is None else counts & live[..., None]
        whole = concatenate([process[0], sensor[0]], -1)
        return Noise(xp.where(counts[..., None], whole, 0), sensor[1], is_void)

    job, process = lowered.job, lowered.in_turn((root, cancels))
    return each(noise, process, sensors, job.readings.observed, job.plan.live)


def _integrate(
    A: Float[AnyArray, "*K #l n n"], Q: Float[AnyArray, "*K #l n n"], H: Float[AnyArray, "*K l z n"]
) -> tuple[Float[AnyArray, "*K z n"], Float[AnyArray, "*K z z"], Float[AnyArray, "*K l z n"]]:
    """One walk back through an interval gives all the matrices of (7) to (11)."""

    def step_back(later: AnyArray, A: AnyArray, H: AnyArray) -> tuple[AnyArray, AnyArray]:
        gain = later + H
        return dot(gain, A), gain

    l, end = H.shape[-3], namespace(H).zeros_like(H[..., 0, :, :])
    W, gains = loop(step_back, end, steps_of(A, l), steps_of(H, l), reverse=True)
    gains = gains.swapaxes(0, -3)
    if gains.shape[-2] <= _FEW_OUTCOMES:
        return W, symmetrise(dot(gains, Q, gains.mT).sum(-3)), gains
    # With the steps side by side, their terms are never stored.
    left, right = (a.swapaxes(-3, -2).reshape(*W.shape[:-1], -1) for a in (dot(gains, Q), gains))
    return W, symmetrise(dot(left, right.mT)), gains


def _interval(
    W: Float[AnyArray, "*N z s"],
    noise: Float[AnyArray, "*N z z"],
    offset: Float[AnyArray, "*N z c"],
    R: Float[AnyArray, "*N m m"],
    y: Float[AnyArray, "*N m c"],
    observed: Bool[AnyArray, "*N m"],
    live: Bool[AnyArray, "*N"] | None,
) -> Interval:
    where, m, seen = namespace(W, y).where, y.shape[-2], observed[..., None]
    A, b, Q = W[..., m:, :], offset[..., m:, :], noise[..., m:, m:]
    if live is not None:  # Padding leaves the state as it is.
        live = live[..., None, None]
        A, b, Q = where(live, A, eye(A.shape[-1], A.dtype)), where(live, b, 0), where(live, Q, 0)
    return Interval(
        A=A,
        b=b,
        Q=Q,
        C=where(seen, W[..., :m, :], 0),
        y=where(seen, y - offset[..., :m, :], 0),
        R=restrict(noise[..., :m, :m] + R, observed),
        cross=where(seen.mT, noise[..., m:, :m], 0),
        observed=observed,
    )


def _first_steps(lowered: Lowered, gains: Float[AnyArray, "K l z n"]) -> Series[FirstStep]:
    """Each interval's first step, which leaves the accumulators as they are."""
    (size, columns), n, dtype = lowered.prior.mean.shape, lowered.n, gains.dtype
    carried = (0, size - n)
    A = pad(lowered.A[:, 0], carried, carried) + pad(eye(size - n, dtype), (n, 0), (n, 0))[None]
    b = namespace(gains).zeros((1, size, columns), dtype)
    if lowered.B is not None and lowered.u is not None:
        b = pad(dot(lowered.B[:, 0], lowered.u[:, 0]), carried, (0, 0))
    A, Q, gain = map(
        lowered.in_turn, (A, pad(lowered.Q[:, 0], carried, carried), pad(gains[:, 0], carried))
    )
    return each(FirstStep, A, table_rows(b, lowered.N), Q, gain)

"""Condense: integrate out the inside of each interval, which leaves a slow-rate problem."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from srtm._backend.arrays import AnyArray, concatenate, namespace, pad
from srtm._backend.factorisations import lengths, negligible, square_root, triangularise
from srtm._backend.linalg import diagonal, dot, eye, restrict, symmetrise
from srtm._kalman.collapse import Collapsed, collapse, is_worth_collapsing
from srtm._kalman.forms.types import CondensedProblem, FirstStep, FormName, Interval, Noise
from srtm._kalman.lower import IntervalModel, per_kind, steps_of, times
from srtm._kalman.units import with_prior_root, with_restarts
from srtm._scans.base import Scan
from srtm._scans.linear import linear_recurrence
from srtm._scans.series import Series, as_table, constant, each, table_rows

_FEW_OUTCOMES, _MANY_OUTCOMES = 16, 64


class OutcomeMaps(NamedTuple):
    """An interval's outcome, as `W x + offset + N(0, noise)` of the slow state `x` before it.

    In the paper's letters `W` is `[C̄; Ā]` and `offset` is `[D̄ū; B̄ū]`. `gains` is the outcome's
    response to process noise at each step: the blocks of `[M̄; Ḡ]`. `root` is a factor of `noise`.
    If the values are `collapsed`, the slow-rate problem measures those in their place.
    """

    W: Float[AnyArray, "#K m+s s"]
    noise: Float[AnyArray, "#K m+s m+s"]
    offset: Float[AnyArray, "#N m+s c"]
    gains: Float[AnyArray, "#K l m+s n"]
    root: Float[AnyArray, "#K m+s w"] | None = None
    collapsed: Collapsed | None = None


def condense(
    model: IntervalModel, form: FormName, may_collapse: bool, *, may_project: bool
) -> tuple[CondensedProblem, OutcomeMaps]:
    """The slow problem, and what the way back to the fast rate needs of it.

    Each kind of interval is condensed once, with nothing of size `l²`.

    Args:
        may_collapse: Whether many values may be replaced by a few; see `collapse.py`.
        may_project: Whether independent values may first be projected on the span of their
            loadings. That drops the noise of each, which the gradient needs.
    """
    job, N, (size, columns) = model.job, model.N, model.prior.mean.shape
    W, noise, gains = per_kind(
        functools.partial(_integrate, model.step_scan), model.A, model.Q, model.H
    )
    if model.held is not None:
        adds = model.held[..., None] == np.arange(size - model.n)[None, None]
        W = concatenate([W, adds.astype(W.dtype)], -1)
    offset = namespace(W).zeros((1, W.shape[1], columns), W.dtype)
    if model.B is not None and model.u is not None:
        effects = dot(gains, model.B).swapaxes(1, 2)
        inputs = model.u.reshape(len(model.u), -1, columns)
        offset = model.times(effects.reshape(*effects.shape[:2], -1), inputs)
    if model.regression is not None:
        offset, may_collapse = offset + model.regression, False
    if job.plan.restarts is not None:
        W, noise, offset, gains = with_restarts(job, W, noise, offset, gains)

    collapsed = None
    if may_collapse and is_worth_collapsing(model.m, size):
        collapsed = collapse(model, W, noise, offset, gains, may_project)
        intervals = _collapsed_intervals(model, collapsed, offset)
    else:
        maps = model.per_interval(W), model.per_interval(noise), table_rows(offset, N)
        intervals = each(interval_of, *maps, model.R, model.y, job.readings.observed, job.plan.live)
    closing = job.plan.closing
    problem = CondensedProblem(
        model.prior,
        model.scale,
        intervals,
        model.m if collapsed is None else size,
        form,
        model.is_unchanged,
        terminal=None if job.terminal is None else job.terminal.adjoint,
        restarts=None if closing is None else pad(closing[1:] != closing[:-1], (1, 0), fill=True),
        first_steps=functools.partial(_first_steps, model, gains),
    )
    if form != "square-root":
        return problem, OutcomeMaps(W, noise, offset, gains, collapsed=collapsed)
    root = dot(gains, square_root(model.Q)).swapaxes(1, 2).reshape(*W.shape[:2], -1)
    if root.shape[2] > root.shape[1] and not keeps_each_steps_noise(model):
        root = triangularise(root)
    root = with_prior_root(job, root)
    start = square_root(job.prior.belief.cov) if job.prior.root is None else job.prior.root
    start = pad(start, *[(0, size - len(start))] * 2)
    problem = problem._replace(roots=(start, noises_of(model, W, root)))
    return problem, OutcomeMaps(W, noise, offset, gains, root)


def keeps_each_steps_noise(model: IntervalModel) -> bool:
    """Whether the square-root form keeps a column for each step's noise, and needs no bridge."""
    l, z, n = model.H.shape[1:]
    return l == 1 or (z > _MANY_OUTCOMES and l * n**2 <= z**2)


def _collapsed_intervals(
    model: IntervalModel, collapsed: Collapsed, offset: Float[AnyArray, "_ z c"]
) -> Series[Interval]:
    """The intervals, with the collapsed values as their measurements."""
    N, s, live = model.N, collapsed.size, model.job.plan.live
    shift = offset[:, model.m :] + times(collapsed.end_gain, collapsed.pattern, collapsed.rotated)
    observed = np.ones((1, s), bool) if live is None else live[:, None] & np.ones((1, s), bool)
    maps = (
        collapsed.per_interval(collapsed.W),
        collapsed.per_interval(collapsed.noise),
        pad(shift, (s, 0), (0, 0)),
    )
    data = (
        constant(eye(s, shift.dtype), N),
        collapsed.rotated[:, :s],
        table_rows(observed, N),
        live,
    )
    return each(interval_of, *maps, *data)


def noises_of(
    model: IntervalModel, W: Float[AnyArray, "K z s"], root: Float[AnyArray, "K z w"]
) -> Series[Noise]:
    """Each interval's noise, from a factor of the process's part in each kind's outcome."""
    R, (N, m, _), size = as_table(model.R), model.y.shape, len(model.prior.cov)
    xp, std = namespace(R, W), model.scale[None, :, None] ** 0.5
    left = dot(abs(W[:, :m]), std)[..., 0] + lengths(root[:, :m])
    cancels = left < negligible(left) * dot(model.reach, std)[..., 0]
    is_exact = diagonal(R) == 0
    is_own = ~is_exact & ((R != 0).sum(-1) == 1)
    sensors = table_rows((pad(square_root(R), (0, size), (0, 0)), is_own, is_exact), N)

    def noise(process: tuple, sensor: tuple, observed: AnyArray, live: AnyArray | None) -> Noise:
        is_void = process[1] & sensor[2]
        counts = pad(observed & ~is_void, (0, size), fill=True)
        counts = counts if live is None else counts & live[..., None]
        whole = concatenate([process[0], sensor[0]], -1)
        return Noise(xp.where(counts[..., None], whole, 0), sensor[1], is_void)

    job, process = model.job, model.per_interval((root, cancels))
    return each(noise, process, sensors, job.readings.observed, job.plan.live)


def _integrate(
    scan: Scan | None,
    A: Float[AnyArray, "*K #l n n"],
    Q: Float[AnyArray, "*K #l n n"],
    H: Float[AnyArray, "*K l z n"],
) -> tuple[Float[AnyArray, "*K z n"], Float[AnyArray, "*K z z"], Float[AnyArray, "*K l z n"]]:
    """One walk back through an interval gives all the matrices of (7) to (11)."""
    l, end = H.shape[-3], namespace(H).zeros_like(H[..., 0, :, :])
    # A step's noise reaches later steps through the next step's transition.
    onward = A if A.shape[-3] == 1 else namespace(A).roll(A, -1, axis=-3)
    steps = steps_of(onward, l), steps_of(H, l)
    gains = linear_recurrence(
        lambda A, gain: dot(gain, A), lambda H: H, end, *steps, scan=scan, reverse=True
    )
    W, gains = dot(gains[0], A[..., 0, :, :]), gains.swapaxes(0, -3)
    if gains.shape[-2] <= _FEW_OUTCOMES:
        return W, symmetrise(dot(gains, Q, gains.mT).sum(-3)), gains
    # With the steps side by side, their terms are never stored.
    left, right = (a.swapaxes(-3, -2).reshape(*W.shape[:-1], -1) for a in (dot(gains, Q), gains))
    return W, symmetrise(dot(left, right.mT)), gains


def interval_of(
    W: Float[AnyArray, "*N z s"],
    noise: Float[AnyArray, "*N z z"],
    offset: Float[AnyArray, "*N z c"],
    R: Float[AnyArray, "*N m m"],
    y: Float[AnyArray, "*N m c"],
    observed: Bool[AnyArray, "*N m"],
    live: Bool[AnyArray, "*N"] | None = None,
) -> Interval:
    """An interval of the slow-rate model, from the maps of its outcome and from its data."""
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


def _first_steps(model: IntervalModel, gains: Float[AnyArray, "K l z n"]) -> Series[FirstStep]:
    """Each interval's first step, which leaves the accumulators as they are."""
    (size, columns), n, dtype = model.prior.mean.shape, model.n, gains.dtype
    carried = (0, size - n)
    A = pad(model.A[:, 0], carried, carried) + pad(eye(size - n, dtype), (n, 0), (n, 0))[None]
    b = namespace(gains).zeros((1, size, columns), dtype)
    if model.B is not None and model.u is not None:
        b = pad(dot(model.B[:, 0], model.u[:, 0]), carried, (0, 0))
    A, Q, gain = map(
        model.per_interval, (A, pad(model.Q[:, 0], carried, carried), pad(gains[:, 0], carried))
    )
    return each(FirstStep, A, table_rows(b, model.N), Q, gain)

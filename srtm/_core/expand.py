"""Expand: from the boundaries back to the fast rate, all intervals at once (Remarks 1 and 3)."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from srtm._backend.arrays import AnyArray, Scalar, concatenate, namespace, pad, pick
from srtm._backend.linalg import diagonal, dot, einsum, on_diagonal, sandwich, symmetrise
from srtm._core.boundary import Readout, Spread, boundaries, boundary_cov, raised, readout_cov
from srtm._core.condense import Outcomes
from srtm._core.health import backward_loss
from srtm._core.interior import interior_means, interior_of, joined
from srtm._core.job import Wanted
from srtm._core.lower import Lowered
from srtm._core.plan import by_step, positions
from srtm._forms.types import Adjoint, Backward, Belief, Forward
from srtm._scans.series import Series, at, each, each_distinct, rows_of

_AT_EACH_STEP = Wanted.MEANS | Wanted.VARIANCES | Wanted.COVARIANCES


class States(NamedTuple):
    """Beliefs that still have their diffuse columns; `None` unless they are wanted.

    Those at the fast rate come in blocks: `(N, l)` on an even grid, and otherwise `(T, 1)`.

    Attributes:
        ends: The user's states at the end of each interval.
        predicted: The variance of each `aggregate` before its interval's data.
        loss: The rounding error that the backward pass adds.
    """

    ends: Belief | None = None
    fast: Belief | None = None
    realtime: Belief | None = None
    joint: Belief | None = None
    aggregate: Belief | None = None
    predicted: Float[AnyArray, "N m"] | None = None
    initial: Belief | None = None
    loss: Scalar = 0.0


def expand(
    lowered: Lowered, outcomes: Outcomes, forward: Forward, backward: Backward, wanted: Wanted
) -> States:
    """The states and measurements that are wanted, given the data that `backward` has seen."""
    if not wanted & _AT_EACH_STEP:
        return States()
    nx, repeats = lowered.job.system.nx, backward.repeats
    boundary, spreads = boundaries(lowered, outcomes, forward, backward)
    ends, loss = _ends(lowered, forward.after, backward.adjoint, repeats)
    fast = realtime = jax.tree.map(lambda a: a[:, None], ends)
    joint = ends
    if Wanted.REALTIME in wanted and backward.adjoint is not None:
        realtime = Belief(
            forward.after.mean[:, None, :nx], raised(forward.after.cov[:, None, :nx, :nx])
        )

    if lowered.l > 1:  # Intervals of one step have no inside.
        interior = interior_of(lowered, outcomes)
        inside = Readout(interior.maps[:, :, :nx], interior.noise[:, :, :nx, :nx])
        is_whole = Wanted.COVARIANCES in wanted
        fast = _inside(lowered, inside, boundary, spreads, repeats, is_whole)
        if Wanted.REALTIME in wanted:
            realtime = _realtime(lowered, inside, forward, realtime)
        if Wanted.JOINT in wanted:
            cov = _covs(lowered.in_turn(joined(lowered, interior, nx)), spreads, repeats)
            joint = Belief(fast.mean.reshape(lowered.N, lowered.l * nx, -1), cov)

    states = States(ends, fast, loss=loss)
    if Wanted.REALTIME in wanted:
        states = states._replace(realtime=realtime)
    if Wanted.JOINT in wanted:
        states = states._replace(joint=joint)
    if Wanted.AGGREGATE in wanted:
        aggregate, predicted = _aggregate(lowered, outcomes, boundary, spreads, repeats)
        states = states._replace(aggregate=aggregate, predicted=predicted)
    if Wanted.INITIAL in wanted and backward.initial is not None:
        (λ, Λ), (m, P) = backward.initial, lowered.prior
        cov, initial_loss = _smoothed_cov(P, Λ, lowered.scale[:nx])
        initial = Belief(m[:nx] + dot(P[:nx], λ), cov)
        states = states._replace(initial=initial, loss=namespace(cov).maximum(loss, initial_loss))
    return states


def _ends(
    lowered: Lowered,
    filtered: Belief,
    adjoint: Adjoint | None,
    repeats: Bool[AnyArray, " N"] | None,
) -> tuple[Belief, Scalar]:
    """The user's states at the end of each interval, and their loss of accuracy."""
    nx = lowered.job.system.nx
    if adjoint is None:
        return Belief(filtered.mean[:, :nx], raised(filtered.cov[:, :nx, :nx])), 0.0

    def covs(P: Series, Λ: Series) -> tuple:
        return each(lambda P, Λ: _smoothed_cov(P, Λ, lowered.scale[:nx]), P, Λ).stack()

    mean = each(lambda x, λ: x.mean[..., :nx, :] + dot(x.cov[..., :nx, :], λ), filtered, adjoint.λ)
    cov, losses = each_distinct(covs, repeats, rows_of(filtered.cov), rows_of(adjoint.Λ))
    return Belief(mean.stack(), cov), losses.max()


def _smoothed_cov(
    P: Float[AnyArray, "*N s s"], Λ: Float[AnyArray, "*N s s"], scale: Float[AnyArray, " nx"]
) -> tuple[Float[AnyArray, "*N nx nx"], Float[AnyArray, "*N"] | Scalar]:
    X = P[..., : len(scale), :]
    cov = symmetrise(X[..., : len(scale)] - sandwich(X, Λ))
    return raised(cov), backward_loss(X, Λ, diagonal(cov), scale)


def _inside(
    lowered: Lowered,
    inside: Readout,
    boundary: Float[AnyArray, "N d c"],
    spreads: Series[Spread],
    repeats: Bool[AnyArray, " N"] | None,
    is_whole: bool = True,
) -> Belief:
    """The states at every step, in blocks. Unless `is_whole`, only their variances count."""
    plan, mean = lowered.job.plan, interior_means(lowered, inside.maps, boundary)
    in_blocks = each(lambda spread: jax.tree.map(lambda a: a[..., None, :, :], spread), spreads)
    if plan.interval is not None:  # Visit the record's own steps, and none past an interval's end.
        kind = plan.interval if plan.kind is None else pick(plan.kind, plan.interval)
        by_place = jax.tree.map(lambda a: a.reshape(-1, 1, *a.shape[2:]), inside)
        readouts = at(rows_of(by_place), kind * lowered.l + positions(plan, lowered.l))
        return Belief(by_step(plan, mean)[:, None], _covs(readouts, at(in_blocks, plan.interval)))
    if lowered.job.system.is_tame and len(inside.maps) == 1 and lowered.l <= lowered.job.system.l:
        cov = each_distinct(lambda s: _flat_covs(inside, s, is_whole), repeats, spreads)
        return Belief(mean, cov if is_whole else on_diagonal(cov))
    return Belief(mean, _covs(lowered.in_turn(inside), in_blocks, repeats))


def _covs(
    readouts: Series[Readout], spreads: Series[Spread], repeats: Bool[AnyArray, " N"] | None = None
) -> Float[AnyArray, "N ... z z"]:
    def covs(*series: Series) -> AnyArray:
        return each(lambda *item: raised(readout_cov(*item)), *series).stack()

    return each_distinct(covs, repeats, readouts, spreads, is_costly=True)


def _flat_covs(
    inside: Readout, spreads: Series[Spread], is_whole: bool
) -> Float[AnyArray, "N l nx ..."]:
    """Every covariance is linear in the entries of `boundary_cov`, so all are one matrix product.

    Its rounding grows as the fourth power of the state over an interval, not the second.
    """
    maps, noise, V = inside.maps[0], inside.noise, each(boundary_cov, spreads).stack()
    xp, d = namespace(V), V.shape[-1]
    row, column = np.triu_indices(d)
    # Mirrored entries take their factors in one order, so that fused rounding treats them alike.
    left, right = (maps[:, index] for index in np.sort(np.indices(noise.shape[2:]), axis=0))
    halves = np.where(row == column, 0.5, 1).astype(V.dtype).reshape(1, 1, 1, -1)
    basis = (left[..., row] * right[..., column] + left[..., column] * right[..., row]) * halves
    entries = xp.concatenate([V[:, i, i:] for i in range(d)], axis=1)
    if is_whole:
        return raised(einsum("kf,iabf->kiab", entries, basis) + noise)
    variances = einsum("kf,iaaf->kia", entries, basis) + diagonal(noise)
    return raised(variances[..., None, None])[..., 0, 0]


def _realtime(lowered: Lowered, inside: Readout, forward: Forward, ends: Belief) -> Belief:
    """Predictions (15), until an interval's last step brings its data."""
    (m, P), plan = forward.before, lowered.job.plan
    inside = inside._replace(maps=inside.maps[..., : P.shape[-1]])
    ahead = _inside(lowered, inside, m, each(Spread, P), forward.repeats)
    if (interval := plan.interval) is not None:
        ends = jax.tree.map(lambda a: pick(a, interval), ends)
    where, is_last = namespace(P).where, ends_interval(lowered)[..., None, None]
    return jax.tree.map(lambda end, other: where(is_last, end, other), ends, ahead)


def ends_interval(lowered: Lowered) -> Bool[AnyArray, "_ _"]:
    """In blocks, whether each step is the last of its interval."""
    interval = lowered.job.plan.interval
    if interval is None:
        return np.arange(lowered.l)[None] == lowered.l - 1
    return pad(interval[1:] != interval[:-1], (0, 1), fill=True)[:, None]


def _aggregate(
    lowered: Lowered,
    outcomes: Outcomes,
    boundary: Float[AnyArray, "N d c"],
    spreads: Series[Spread],
    repeats: Bool[AnyArray, " N"] | None,
) -> tuple[Belief, Float[AnyArray, "N m"] | None]:
    """The noise-free value of each slot, the missing ones too."""
    W, noise, offset = (array[:, : lowered.m] for array in outcomes[:3])
    readout = Readout(concatenate([W, noise], -1), noise[..., : lowered.m])
    readouts, predicted = lowered.in_turn(readout), None
    if any(lowered.job.system.diffuse):
        predicted = diagonal(_covs(readouts, each(lambda spread: Spread(spread.P), spreads)))
    mean = lowered.times(readout.maps, boundary) + offset
    return Belief(mean, _covs(readouts, spreads, repeats)), predicted

"""Expand: from the boundaries back to the fast rate, all intervals at once (Remarks 1 and 3)."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from srtm._backend.arrays import AnyArray, namespace, pad, pick
from srtm._backend.linalg import diagonal, einsum, on_diagonal
from srtm._core.bases import Basis
from srtm._core.boundary import Readout, Spread, boundary_cov, raised
from srtm._core.interior import interior_means
from srtm._core.job import Wanted
from srtm._core.lower import Lowered
from srtm._core.plan import by_step, positions
from srtm._forms.types import Belief
from srtm._scans.series import Series, at, each, each_distinct, rows_of, table_rows


class States(NamedTuple):
    """Beliefs that still have their diffuse columns; `None` unless they are wanted.

    Those at the fast rate come in blocks: `(N, l)` on an even grid, and otherwise `(T, 1)`.

    Attributes:
        ends: The user's states at the end of each interval.
        predicted: The variance of each `aggregate` before its interval's data.
    """

    ends: Belief | None = None
    fast: Belief | None = None
    realtime: Belief | None = None
    joint: Belief | None = None
    aggregate: Belief | None = None
    predicted: Float[AnyArray, "N m"] | None = None
    initial: Belief | None = None


def expand(basis: Basis, wanted: Wanted) -> States:
    """The states and measurements that are wanted, given the data that the passes have seen."""
    if not wanted & Wanted.AT_EACH_STEP:
        return States()
    lowered, nx, ends = basis.lowered, basis.nx, basis.ends
    fast, realtime = jax.tree.map(lambda a: a[:, None], (ends, basis.filtered))
    joint = ends

    if lowered.l > 1:  # Intervals of one step have no inside.
        inside = Readout(basis.interior.maps[:, :, :nx], basis.interior.noise[:, :, :nx, :nx])
        is_whole = Wanted.COVARIANCES in wanted
        fast = _inside(basis, inside, *basis.boundaries, basis.repeats, is_whole)
        if Wanted.REALTIME in wanted:
            realtime = _realtime(basis, inside, realtime)
        if Wanted.JOINT in wanted:
            maps = inside.maps.reshape(len(inside.maps), lowered.l * nx, -1)
            cov = _given_data(basis, Readout(maps, basis.joint_noise))
            joint = Belief(fast.mean.reshape(lowered.N, lowered.l * nx, -1), cov)

    aggregate, predicted = _aggregate(basis) if Wanted.AGGREGATE in wanted else (None, None)
    return States(
        ends=ends,
        fast=fast,
        realtime=realtime if Wanted.REALTIME in wanted else None,
        joint=joint if Wanted.JOINT in wanted else None,
        aggregate=aggregate,
        predicted=predicted,
        initial=basis.initial if Wanted.INITIAL in wanted else None,
    )


def _inside(
    basis: Basis,
    inside: Readout,
    boundary: Float[AnyArray, "N d c"],
    spreads: Series,
    repeats: Bool[AnyArray, " N"] | None,
    is_whole: bool = True,
) -> Belief:
    """The states at every step, in blocks. Unless `is_whole`, only their variances count."""
    lowered, (system, plan, *_) = basis.lowered, basis.lowered.job
    mean = interior_means(lowered, inside.maps, boundary)
    in_blocks = each(lambda spread: jax.tree.map(lambda a: a[..., None, :, :], spread), spreads)
    inside, kinds = basis.on_spreads(inside)
    if plan.interval is not None:  # Visit the record's own steps, and none past an interval's end.
        kind = plan.interval if kinds is None else pick(kinds, plan.interval)
        kind = kind if len(inside.maps) > 1 else 0 * kind
        by_place = jax.tree.map(lambda a: a.reshape(-1, 1, *a.shape[2:]), inside)
        readouts = at(rows_of(by_place), kind * lowered.l + positions(plan, lowered.l))
        return Belief(by_step(plan, mean)[:, None], _covs(readouts, at(in_blocks, plan.interval)))
    is_flat = system.is_tame and len(inside.maps) == 1 and lowered.l <= system.l
    if is_flat and not basis.is_factored:
        cov = each_distinct(lambda s: _flat_covs(inside, s, is_whole), repeats, spreads)
        return Belief(mean, cov if is_whole else on_diagonal(cov))
    return Belief(mean, _covs(table_rows(inside, lowered.N, kinds), in_blocks, repeats))


def _given_data(basis: Basis, readout: Readout) -> Float[AnyArray, "N ... z z"]:
    """The covariance of a kind's readout in each interval."""
    table, kinds = basis.on_spreads(readout)
    return _covs(table_rows(table, basis.lowered.N, kinds), basis.boundaries[1], basis.repeats)


def _covs(
    readouts: Series[Readout], spreads: Series, repeats: Bool[AnyArray, " N"] | None = None
) -> Float[AnyArray, "N ... z z"]:
    def covs(*series: Series) -> AnyArray:
        return each(lambda readout, spread: spread.cov_of(readout), *series).stack()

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


def _realtime(basis: Basis, inside: Readout, ends: Belief) -> Belief:
    """Predictions (15), until an interval's last step brings its data."""
    lowered, plan = basis.lowered, basis.lowered.job.plan
    ahead = _inside(basis, *basis.before_data(inside), basis.forward.repeats)
    if (interval := plan.interval) is not None:
        ends = jax.tree.map(lambda a: pick(a, interval), ends)
    where, is_last = namespace(ahead.cov).where, ends_interval(lowered)[..., None, None]
    return jax.tree.map(lambda end, other: where(is_last, end, other), ends, ahead)


def ends_interval(lowered: Lowered) -> Bool[AnyArray, "_ _"]:
    """In blocks, whether each step is the last of its interval."""
    interval = lowered.job.plan.interval
    if interval is None:
        return np.arange(lowered.l)[None] == lowered.l - 1
    return pad(interval[1:] != interval[:-1], (0, 1), fill=True)[:, None]


def _aggregate(basis: Basis) -> tuple[Belief, Float[AnyArray, "N m"] | None]:
    """The noise-free value of each slot, the missing ones too."""
    lowered, readout, (boundary, _) = basis.lowered, basis.measurements, basis.boundaries
    predicted = None
    if any(lowered.job.system.diffuse):
        ahead, _, before = basis.before_data(readout)
        predicted = diagonal(_covs(lowered.in_turn(ahead), before))
    mean = lowered.times(readout.maps, boundary) + basis.outcomes.offset[:, : lowered.m]
    return Belief(mean, _given_data(basis, readout)), predicted

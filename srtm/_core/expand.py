"""Expand: from the boundaries back to the fast rate, all intervals at once (Remarks 1 and 3)."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from srtm._backend.arrays import AnyArray, namespace, pad, pick
from srtm._backend.linalg import diagonal
from srtm._core.bases import Basis
from srtm._core.boundary import Readout
from srtm._core.covariances import Pending, covariances, for_each_step, of_each
from srtm._core.interior import interior_means
from srtm._core.job import Job, Wanted
from srtm._core.lower import Lowered
from srtm._core.plan import by_step, positions
from srtm._forms.types import Belief
from srtm._scans.series import Series, at, each, rows_of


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
    predicted: Float[AnyArray, "N S w"] | None = None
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
        fast = _inside(basis, inside, *basis.boundaries, basis.repeats, wanted)
        if Wanted.REALTIME in wanted:
            realtime = _realtime(basis, inside, realtime)
        if Wanted.JOINT in wanted:
            maps = inside.maps.reshape(len(inside.maps), lowered.l * nx, -1)
            cov = _given_data(basis, Readout(maps, basis.joint_noise))
            joint = Belief(fast.mean.reshape(lowered.N, lowered.l * nx, -1), cov)

    aggregate, predicted = _aggregate(basis, wanted) if Wanted.AGGREGATE in wanted else (None, None)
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
    wanted: Wanted = Wanted.COVARIANCES,
) -> Belief:
    """The states at every step, in blocks. Unless covariances are wanted, only variances count."""
    lowered, plan = basis.lowered, basis.lowered.job.plan
    mean = interior_means(lowered, inside.maps, boundary)
    if Wanted.PENDING in wanted:
        return Belief(mean, _pending(basis, inside))
    inside, kinds = basis.on_spreads(inside)
    if plan.interval is not None:  # Visit the record's own steps, and none past an interval's end.
        kind = plan.interval if kinds is None else pick(kinds, plan.interval)
        kind = kind if len(inside.maps) > 1 else 0 * kind
        by_place = jax.tree.map(lambda a: a.reshape(-1, 1, *a.shape[2:]), inside)
        readouts = at(rows_of(by_place), kind * lowered.l + positions(plan, lowered.l))
        cov = of_each(readouts, at(for_each_step(spreads), plan.interval))
        return Belief(by_step(plan, mean)[:, None], cov)
    is_flat = may_flatten(lowered.job) and not basis.is_factored
    options = {"is_flat": is_flat, "is_whole": Wanted.COVARIANCES in wanted}
    return Belief(mean, covariances(inside, kinds, spreads, repeats, **options))


def may_flatten(job: Job) -> bool:
    """Whether the state grows so little over an interval that one product may expand it."""
    return job.system.is_tame and job.readings.taps.shape[1] <= job.system.l


def _given_data(basis: Basis, readout: Readout) -> Float[AnyArray, "N ... z z"]:
    """The covariance of a kind's readout in each interval."""
    return covariances(*basis.on_spreads(readout), basis.boundaries[1], basis.repeats)


def _pending(basis: Basis, readout: Readout) -> Any:
    """Likewise, but left for `Pending.computed`."""
    digest, spreads = basis.outcomes.digest, each(lambda k: k._replace(W=None), basis.boundaries[1])
    W = (digest or basis.outcomes).W
    return Pending(*basis.on_spreads(readout), basis.repeats, spreads.stack(), W)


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


def _aggregate(basis: Basis, wanted: Wanted) -> tuple[Belief, Float[AnyArray, "N S w"] | None]:
    """The noise-free values of each sample, the missing ones too."""
    lowered, plan, slots = basis.lowered, basis.lowered.job.plan, basis.measurements
    mean = lowered.times(slots.maps, basis.boundaries[0]) + basis.outcomes.offset[:, : lowered.m]
    if plan.slots is None:
        mean, readout = jax.tree.map(lambda a: a[:, None], (mean, slots))
    else:
        xp, own = namespace(mean, plan.slots), plan.slots
        kind, interval = (np.arange(len(a))[:, None, None] for a in (slots.maps, mean))
        mean = xp.asarray(mean)[interval, own if plan.kind is None else pick(own, plan.kind)]
        maps, noise = map(xp.asarray, slots)
        readout = Readout(
            maps[kind, own], noise[kind[..., None], own[..., None], own[..., None, :]]
        )
    predicted = None
    if any(lowered.job.system.diffuse):
        ahead, _, before = basis.before_data(readout)
        predicted = diagonal(covariances(ahead, plan.kind, before))
    cov_of = _pending if Wanted.PENDING in wanted else _given_data
    return Belief(mean, cov_of(basis, readout)), predicted

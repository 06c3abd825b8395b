"""Expand: from the boundaries back to the fast rate, all intervals at once (Remarks 1 and 3)."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from srtm._backend.arrays import AnyArray, namespace, pad, pick
from srtm._backend.linalg import diagonal, dot, symmetrise, with_infinite
from srtm._core.bases import Arrival, Basis
from srtm._core.boundary import Readout
from srtm._core.covariances import Pending, covariances, for_each_step, of_each
from srtm._core.interior import interior_means
from srtm._core.job import Wanted
from srtm._core.lower import Lowered
from srtm._core.plan import Plan, by_step, positions
from srtm._forms.types import Belief
from srtm._scans.series import Series, as_table, at, each, each_distinct, rows_of


class Resolved(NamedTuple):
    """A belief with the unknowns of the start integrated out.

    Attributes:
        cov: Finite, with no regard to `unseen`.
        unseen: How far each entry moves along the directions that the data have not seen; zero
            for the entries that they identify. `None` if that is known to be all of them.
    """

    mean: Float[AnyArray, "*N n c"]
    cov: Float[AnyArray, "*N n n"]
    unseen: Float[AnyArray, "*N n q"] | None = None

    def marked(self) -> Belief:
        """With an infinite variance for each entry that is not identified."""
        if self.unseen is None:
            return Belief(self.mean, self.cov)
        return Belief(self.mean, with_infinite(self.cov, (self.unseen != 0).any(-1)))


Estimate = Belief | Resolved | None


def as_resolved(found: Belief | Resolved) -> Resolved:
    """A belief that had no unknowns is resolved already."""
    return found if isinstance(found, Resolved) else Resolved(*found)


class States(NamedTuple):
    """Beliefs that still have their diffuse columns, until they are `Resolved`; `None` unless
    they are wanted.

    Those at the fast rate come in blocks: `(N, l)` on an even grid, and otherwise `(T, 1)`.

    Attributes:
        ends: The user's states at the end of each interval.
        natural: The variance of each `aggregate` before its interval's data.
    """

    ends: Estimate = None
    fast: Estimate = None
    realtime: Estimate = None
    joint: Estimate = None
    aggregate: Estimate = None
    natural: Float[AnyArray, "N S w"] | None = None
    predicted: Estimate = None
    initial: Estimate = None


def expand(basis: Basis, wanted: Wanted) -> States:
    """The states and measurements that are wanted, given the data that the passes have seen."""
    states = _aggregate(basis, wanted) if Wanted.AGGREGATE in wanted else States()
    if not wanted & Wanted.AT_EACH_STEP:
        return states
    lowered, nx, ends = basis.lowered, basis.nx, basis.ends
    fast, realtime = jax.tree.map(lambda a: a[:, None], (ends, basis.filtered))
    joint = ends

    if lowered.l > 1:  # Intervals of one step have no inside.
        inside = Readout(basis.interior.maps[:, :, :nx], basis.interior.noise[:, :, :nx, :nx])
        if Wanted.REALTIME in wanted:
            fast, realtime = _filtered(basis, inside, realtime)
        else:
            fast = _inside(basis, inside, *basis.boundaries, basis.repeats, wanted)
        if Wanted.JOINT in wanted:
            maps = inside.maps.reshape(len(inside.maps), lowered.l * nx, -1)
            cov = _given_data(basis, Readout(maps, basis.joint_noise))
            joint = Belief(fast.mean.reshape(lowered.N, lowered.l * nx, -1), cov)

    return states._replace(
        ends=ends,
        fast=fast,
        realtime=realtime if Wanted.REALTIME in wanted else None,
        joint=joint if Wanted.JOINT in wanted else None,
        predicted=_predicted(basis) if Wanted.PREDICTED in wanted else None,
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
    """The states at every step, in blocks."""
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
    return Belief(mean, covariances(inside, kinds, spreads, repeats))


def _given_data(basis: Basis, readout: Readout) -> Float[AnyArray, "N ... z z"]:
    """The covariance of a kind's readout in each interval."""
    return covariances(*basis.on_spreads(readout), basis.boundaries[1], basis.repeats)


def _pending(basis: Basis, readout: Readout) -> Any:
    """Likewise, but left for `Pending.computed`."""
    digest, spreads = basis.outcomes.digest, each(lambda k: k._replace(W=None), basis.boundaries[1])
    W = (digest or basis.outcomes).W
    return Pending(*basis.on_spreads(readout), basis.repeats, spreads.stack(), W)


def _filtered(basis: Basis, inside: Readout, ends: Belief) -> tuple[Belief, Belief]:
    """The states given the data up to the end of the model's interval, and up to their own step."""
    lowered, plan, l = basis.lowered, basis.lowered.job.plan, basis.lowered.job.system.l
    if plan.arrived is not None:
        realtime = _so_far(basis, inside, plan.arrived)
    else:  # Predictions (15), until an interval's last step brings its data.
        ahead = _inside(basis, *basis.before_data(inside), basis.forward.repeats)
        if (interval := plan.interval) is not None:
            ends = jax.tree.map(lambda a: pick(a, interval), ends)
        where, is_last = namespace(ahead.cov).where, ends_interval(lowered)[..., None, None]
        realtime = jax.tree.map(lambda end, other: where(is_last, end, other), ends, ahead)
    if plan.arrived is None or lowered.l <= l:
        return _inside(basis, inside, *basis.boundaries, basis.repeats), realtime
    if l == 1:
        return realtime, realtime
    return _so_far(basis, inside, plan.arrived[:, ends_of_models_intervals(lowered.l, l)]), realtime


def _so_far(basis: Basis, inside: Readout, counts: Int[AnyArray, "K l"]) -> Belief:
    """The states at every step, in blocks, given the first `counts` of their interval's slots."""
    lowered, plan = basis.lowered, basis.lowered.job.plan
    learned, cov = given_first(basis, inside, counts)
    found = Belief(interior_means(lowered, inside.maps, basis.arrivals[0].start) + learned, cov)
    return (
        found if plan.interval is None else jax.tree.map(lambda a: by_step(plan, a)[:, None], found)
    )


def given_first(basis: Basis, readout: Readout, counts: Int[AnyArray, "K S"]) -> Belief:
    """What an interval's first slots add to the means of `S` readouts, and their covariances."""
    (arrival, spreads), in_turn = basis.arrivals, basis.lowered.in_turn
    xp, (_, S, z, d) = namespace(arrival.loadings, counts), readout.maps.shape
    is_in = in_turn(np.arange(basis.lowered.m)[None, None, None] < counts[..., None, None])

    def shares(readout: Readout, loadings: AnyArray) -> AnyArray:
        rows = dot(readout.maps.reshape(*readout.maps.shape[:-3], S * z, d), loadings)
        return rows.reshape(*rows.shape[:-2], S, z, -1)

    def learned(readout: Readout, k: Arrival, is_in: AnyArray) -> AnyArray:
        rows = xp.where(is_in, shares(readout, k.loadings), 0)
        rows = dot(rows.reshape(*rows.shape[:-3], S * z, -1), k.innovation)
        return rows.reshape(*rows.shape[:-2], S, z, -1)

    def cov(readout: Readout, loadings: AnyArray, is_in: AnyArray, spread: Any) -> AnyArray:
        later = xp.where(is_in, 0, shares(readout, loadings))  # Given back, so nothing cancels.
        return spread.cov_of(readout) + symmetrise(dot(later, later.mT))

    readouts = in_turn(readout)
    series = readouts, rows_of(arrival.loadings), is_in, for_each_step(spreads)
    return Belief(
        each(learned, readouts, arrival, is_in).stack(),
        each_distinct(
            lambda *s: each(cov, *s).stack(), basis.forward.repeats, *series, is_costly=True
        ),
    )


def ends_of_models_intervals(steps: int, l: int) -> Int[np.ndarray, " steps"]:
    """For each step of a run of the model's intervals, the last of its own."""
    return np.arange(steps) // l * l + l - 1


def ends_interval(lowered: Lowered) -> Bool[AnyArray, "_ _"]:
    """In blocks, whether each step is the last of its interval."""
    interval = lowered.job.plan.interval
    if interval is None:
        return np.arange(lowered.l)[None] == lowered.l - 1
    return pad(interval[1:] != interval[:-1], (0, 1), fill=True)[:, None]


def _aggregate(basis: Basis, wanted: Wanted) -> States:
    """The noise-free values of each sample, the missing ones too."""
    lowered, plan, slots = basis.lowered, basis.lowered.job.plan, basis.measurements
    mean, readout = _sample_means(basis, slots, basis.boundaries[0]), _of_samples(plan, slots)
    natural = None
    if any(lowered.job.system.diffuse):
        ahead, _, before = basis.before_data(readout)
        natural = diagonal(covariances(ahead, plan.kind, before))
    cov_of = _pending if Wanted.PENDING in wanted else _given_data
    return States(aggregate=Belief(mean, cov_of(basis, readout)), natural=natural)


def _predicted(basis: Basis) -> Belief:
    """The values of each sample with their noise, given only the samples before it."""
    lowered, plan = basis.lowered, basis.lowered.job.plan
    ahead, start, spreads = basis.before_data(basis.measurements)
    mean = _sample_means(basis, ahead, start)
    if plan.slots is None or plan.slots.shape[1] == 1:
        cov = covariances(_of_samples(plan, ahead), plan.kind, spreads, basis.forward.repeats)
    else:
        learned, cov = given_first(basis, _of_samples(plan, basis.measurements), plan.slots[..., 0])
        mean = mean + learned
    return Belief(mean, cov + _blocks(as_table(lowered.R), _slots_in_turn(basis)))


def _slots_in_turn(basis: Basis) -> Int[AnyArray, "_ S w"] | None:
    return as_table(basis.lowered.in_turn(basis.lowered.job.plan.slots))


def _sample_means(
    basis: Basis, slots: Readout, boundary: Float[AnyArray, "N d c"]
) -> Float[AnyArray, "N S w c"]:
    mean = basis.lowered.times(slots.maps, boundary) + basis.outcomes.offset[:, : basis.lowered.m]
    return _rows(mean, _slots_in_turn(basis))


def _of_samples(plan: Plan, slots: Readout) -> Readout:
    """From a readout of each kind's slots to one of each of its samples."""
    return Readout(_rows(slots.maps, plan.slots), _blocks(slots.noise, plan.slots))


def _rows(
    table: Float[AnyArray, "_ m j"], slots: Int[AnyArray, "_ S w"] | None
) -> Float[AnyArray, "_ S w j"]:
    if slots is None:
        return table[:, None]
    return namespace(table, slots).asarray(table)[np.arange(len(table))[:, None, None], slots]


def _blocks(
    table: Float[AnyArray, "_ m m"], slots: Int[AnyArray, "_ S w"] | None
) -> Float[AnyArray, "_ S w w"]:
    if slots is None:
        return table[:, None]
    row = np.arange(len(table))[:, None, None, None]
    return namespace(table, slots).asarray(table)[row, slots[..., None], slots[..., None, :]]

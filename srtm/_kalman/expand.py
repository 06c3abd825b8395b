"""Expand: from the smoother's statistics back to the fast rate, all intervals at once.

This is the paper's Remarks 1 and 3. Every `Belief` here is conditional on a diffuse start.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from srtm._backend.arrays import AnyArray, namespace, pick
from srtm._backend.linalg import diagonal, dot, symmetrise
from srtm._kalman.forms.types import Belief, Readout
from srtm._kalman.interior import interior_means
from srtm._kalman.job import Plan, by_step, positions
from srtm._kalman.lower import IntervalModel
from srtm._kalman.statistics import Statistics, Update
from srtm._scans.series import Series, as_table, at, each, each_distinct, rows_of, table_rows


def state_means(statistics: Statistics) -> Float[AnyArray, "T nx c"]:
    """The means of the user's states at each step."""
    if statistics.model.l == 1:
        return statistics.end_means
    return step_means(statistics, statistics.means)


def states(statistics: Statistics) -> Belief:
    """The user's states at each step, (17) and (21), if intervals have more than one."""
    readouts, kinds = statistics.on_covs(statistics.user_states)
    cov = _step_covs(statistics.model, readouts, kinds, statistics.covs, statistics.is_steady)
    return Belief(state_means(statistics), cov)


def joint_states(statistics: Statistics) -> Belief:
    """The user's states at all the steps of each interval, with their cross-covariances."""
    model, maps = statistics.model, statistics.user_states.maps
    size = model.l * statistics.nx
    readout = Readout(maps.reshape(len(maps), size, -1), statistics.joint_noise)
    return Belief(state_means(statistics).reshape(model.N, size, -1), _covs(statistics, readout))


def realtime_states(statistics: Statistics) -> Belief:
    """The predictions (15) inside each interval, and the filtered state at its last step."""
    model = statistics.model
    if model.l == 1:
        return statistics.filtered
    readouts, means, covs = statistics.before_data(statistics.user_states)
    predicted = Belief(
        by_step(model.job.plan, interior_means(model, readouts.maps, means)),
        _step_covs(model, readouts, model.job.plan.kind, covs, statistics.forward.is_steady),
    )
    where, is_last = namespace(predicted.cov).where, model.is_last_step[:, None, None]
    filtered = (pick(a, model.interval_of_step) for a in statistics.filtered)
    return Belief(*(where(is_last, a, b) for a, b in zip(filtered, predicted, strict=True)))


def states_given_rows(statistics: Statistics, counts: Int[AnyArray, "K l"]) -> Belief:
    """The user's states at each step, given the first `counts` of their interval's values."""
    plan = statistics.model.job.plan
    update, cov = _update_by_first_rows(statistics, statistics.user_states, counts)
    mean = step_means(statistics, statistics.own_update[0].before) + by_step(plan, update)
    return Belief(mean, by_step(plan, cov))


def aggregates(statistics: Statistics) -> Belief:
    """The noise-free values of each of an interval's samples."""
    return Belief(aggregate_means(statistics), _covs(statistics, sample_readouts(statistics)))


def aggregate_means(statistics: Statistics) -> Float[AnyArray, "N S w c"]:
    """The means of the `aggregates`."""
    return _sample_means(statistics, statistics.measurements, statistics.means)


def sample_readouts(statistics: Statistics) -> Readout:
    """The readout of each of the samples in each kind of interval."""
    return _by_sample(statistics.model.job.plan, statistics.measurements)


def aggregate_variances_before_data(statistics: Statistics) -> Float[AnyArray, "N S w"]:
    """The variances of those values before their interval's data, which give their scale."""
    model, plan = statistics.model, statistics.model.job.plan
    readouts, _, covs = statistics.before_data(sample_readouts(statistics))
    variances = diagonal(covariances(readouts, plan.kind, covs))
    if model.regression_terms is None:
        return variances
    # Fixed coefficients have no variance given `δ`, so their natural one stands in.
    prior, q = model.job.prior, len(model.job.prior.information.precision)
    natural = dot(prior.belief.mean[:, -q:].T ** 2, prior.scale[:, None])
    terms = dot(model.regression_terms[..., -q:] ** 2, natural[None])
    return variances + _grouped_rows(terms, _sample_rows(model))[..., 0]


def predicted_values(statistics: Statistics) -> Belief:
    """The values of each sample with their noise, given only the samples before it."""
    model, plan = statistics.model, statistics.model.job.plan
    rows, means, covs = statistics.before_data(statistics.measurements)
    mean = _sample_means(statistics, rows, means)
    if plan.sample_rows is None or plan.sample_rows.shape[1] == 1:
        cov = covariances(_by_sample(plan, rows), plan.kind, covs, statistics.forward.is_steady)
    else:
        readout = sample_readouts(statistics)
        update, cov = _update_by_first_rows(statistics, readout, plan.sample_rows[..., 0])
        mean = mean + update
    return Belief(mean, cov + _diagonal_blocks(as_table(model.R), _sample_rows(model)))


def covariances(
    readouts: Readout,
    kinds: Int[AnyArray, " N"] | None,
    covs: Series,
    is_steady: Bool[AnyArray, " N"] | None = None,
) -> Float[AnyArray, "N ... z z"]:
    """In each interval, the covariance of its kind's readout, which may have an axis of steps."""
    covs = _for_each_step(covs) if readouts.maps.ndim == 4 else covs
    per_interval = table_rows(readouts, len(covs), kinds)
    return each_distinct(_read_out, is_steady, per_interval, covs, is_costly=True)


def _read_out(readouts: Series[Readout], covs: Series) -> Float[AnyArray, "N ... z z"]:
    return each(lambda readout, cov: cov.of(readout), readouts, covs).stack()


def _for_each_step(covs: Series) -> Series:
    """Add an axis along which a statistic's covariance serves all the steps of its interval."""
    return each(lambda cov: jax.tree.map(lambda a: a[..., None, :, :], cov), covs)


def _covs(statistics: Statistics, readout: Readout) -> Float[AnyArray, "N ... z z"]:
    return covariances(*statistics.on_covs(readout), statistics.covs, statistics.is_steady)


def step_means(
    statistics: Statistics, means: Float[AnyArray, "N d c"]
) -> Float[AnyArray, "T nx c"]:
    """The means of the user's states, from the first columns of those of the statistics."""
    model = statistics.model
    model = model if model.u is None else model._replace(u=model.u[..., : means.shape[-1]])
    return by_step(model.job.plan, interior_means(model, statistics.user_states.maps, means))


def _step_covs(
    model: IntervalModel,
    readouts: Readout,
    kinds: Int[AnyArray, " N"] | None,
    covs: Series,
    is_steady: Bool[AnyArray, " N"] | None,
) -> Float[AnyArray, "T nx nx"]:
    plan = model.job.plan
    if plan.interval is None:
        return by_step(plan, covariances(readouts, kinds, covs, is_steady))
    # The intervals' lengths differ, so visit the record's steps and none past an interval's end.
    kind = plan.interval if kinds is None else pick(kinds, plan.interval)
    kind = kind if len(readouts.maps) > 1 else 0 * kind
    table = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), readouts)
    per_step = at(rows_of(table), kind * model.l + positions(plan, model.l))
    return _read_out(per_step, at(covs, plan.interval))


def _update_by_first_rows(
    statistics: Statistics, readout: Readout, counts: Int[AnyArray, "K S"]
) -> tuple[Float[AnyArray, "N S z c"], Float[AnyArray, "N S z z"]]:
    """What an interval's first values add to the means of `S` readouts, and their covariances."""
    (update, covs), model = statistics.own_update, statistics.model
    xp, (_, S, z, d) = namespace(update.gain, counts), readout.maps.shape
    is_used = model.per_interval(np.arange(model.m)[None, None, None] < counts[..., None, None])

    def gains(readout: Readout, gain: AnyArray) -> AnyArray:
        rows = dot(readout.maps.reshape(*readout.maps.shape[:-3], S * z, d), gain)
        return rows.reshape(*rows.shape[:-2], S, z, -1)

    def change_in_mean(readout: Readout, update: Update, is_used: AnyArray) -> AnyArray:
        rows = xp.where(is_used, gains(readout, update.gain), 0)
        rows = dot(rows.reshape(*rows.shape[:-3], S * z, -1), update.innovation)
        return rows.reshape(*rows.shape[:-2], S, z, -1)

    def cov(readout: Readout, gain: AnyArray, is_used: AnyArray, given_all: Any) -> AnyArray:
        # Add back what the later values took away. Subtracting from the prediction would cancel.
        later = xp.where(is_used, 0, gains(readout, gain))
        return given_all.of(readout) + symmetrise(dot(later, later.mT))

    readouts, is_steady = model.per_interval(readout), statistics.forward.is_steady
    series = readouts, rows_of(update.gain), is_used, _for_each_step(covs)
    return (
        each(change_in_mean, readouts, update, is_used).stack(),
        each_distinct(lambda *s: each(cov, *s).stack(), is_steady, *series, is_costly=True),
    )


def _sample_means(
    statistics: Statistics, rows: Readout, means: Float[AnyArray, "N d c"]
) -> Float[AnyArray, "N S w c"]:
    model = statistics.model
    mean = model.times(rows.maps, means) + statistics.outcomes.offset[:, : model.m]
    return _grouped_rows(mean, _sample_rows(model))


def _sample_rows(model: IntervalModel) -> Int[AnyArray, "_ S w"] | None:
    return as_table(model.per_interval(model.job.plan.sample_rows))


def _by_sample(plan: Plan, rows: Readout) -> Readout:
    """From a readout of each kind's measurement rows to one of each of its samples."""
    groups = plan.sample_rows
    return Readout(_grouped_rows(rows.maps, groups), _diagonal_blocks(rows.noise, groups))


def _grouped_rows(
    table: Float[AnyArray, "_ m j"], groups: Int[AnyArray, "_ S w"] | None
) -> Float[AnyArray, "_ S w j"]:
    if groups is None:
        return table[:, None]
    return namespace(table, groups).asarray(table)[np.arange(len(table))[:, None, None], groups]


def _diagonal_blocks(
    table: Float[AnyArray, "_ m m"], groups: Int[AnyArray, "_ S w"] | None
) -> Float[AnyArray, "_ S w w"]:
    if groups is None:
        return table[:, None]
    entry = np.arange(len(table))[:, None, None, None]
    return namespace(table, groups).asarray(table)[entry, groups[..., None], groups[..., None, :]]

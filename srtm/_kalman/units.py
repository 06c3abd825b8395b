"""Independent units that lie end to end in one job.

Before each unit comes an interval with no values, in which the state restarts: its outcome is the
prior, whatever came before. So one recursion serves them all. They share the columns of `δ`, but
each has a posterior of `δ`, and a likelihood, of its own.
"""

from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from srtm._backend.arrays import AnyArray, namespace, pad, pick
from srtm._backend.factorisations import square_root
from srtm._kalman.job import Job, Plan

Stacked = TypeVar("Stacked")


def with_restarts(
    job: Job,
    W: Float[AnyArray, "K z s"],
    noise: Float[AnyArray, "K z z"],
    offset: Float[AnyArray, "_ z c"],
    gains: Float[AnyArray, "K l z n"],
) -> tuple[AnyArray, AnyArray, AnyArray, AnyArray]:
    """Some `OutcomeMaps`, in which a restart reads nothing and has the prior as its outcome."""
    plan, mean, m0, rows = job.plan, job.prior.belief.mean, job.readings.m0, _state_rows(job)
    assert m0 is not None and plan.unit is not None and plan.restarts is not None
    means = pad(mean[None] + pad(m0[..., None], (0, mean.shape[1] - 1)), rows, (0, 0))
    by_interval = plan.restarts if plan.kind is None else pick(plan.restarts, plan.kind)
    return (
        _at_restarts(plan.restarts, 0, W),
        _at_restarts(plan.restarts, pad(_per_kind(job, _covs(job)), rows, rows), noise),
        _at_restarts(by_interval, pick(means, plan.unit), offset),
        _at_restarts(plan.restarts, 0, gains),
    )


def with_prior_root(job: Job, root: Float[AnyArray, "K z w"]) -> Float[AnyArray, "K z w"]:
    """Likewise for a factor of the outcome's noise."""
    if job.plan.restarts is None:
        return root
    own, columns = _per_kind(job, square_root(_covs(job))), (0, root.shape[-1] - job.system.n)
    return _at_restarts(job.plan.restarts, pad(own, _state_rows(job), columns), root)


def by_unit(unit_intervals: Int[AnyArray, "U J"], terms: Stacked) -> Stacked:
    """From a row for each interval to `(U, J)` rows, which end in zeros."""

    def gathered(rows: AnyArray) -> AnyArray:
        return pick(pad(rows, (1, 0), *[(0, 0)] * (rows.ndim - 1)), unit_intervals + 1)

    return jax.tree.map(gathered, terms)


def in_intervals(plan: Plan, of_units: Stacked, intervals: Int[AnyArray, "..."]) -> Stacked:
    """From a row for each unit to one for each of some intervals. One record's serves them all."""
    if plan.unit is None:
        return of_units
    units = pick(plan.unit, intervals)
    return jax.tree.map(lambda rows: pick(rows, units), of_units)


def since_restart(plan: Plan, flags: Bool[AnyArray, "N q"]) -> Bool[AnyArray, "N q"]:
    """Whether each flag has been set in any interval of the unit so far."""
    counts = namespace(flags).cumsum(flags, 0)
    if plan.unit_intervals is None:
        return counts > 0
    earlier = pick(counts, plan.unit_intervals[:, 0])
    return counts > in_intervals(plan, earlier, np.arange(len(flags)))


def _at_restarts(restarts: Bool[AnyArray, " K"], own: AnyArray | int, others: AnyArray) -> AnyArray:
    where = namespace(restarts, own, others).where
    return where(restarts[(..., *[None] * (others.ndim - 1))], own, others)


def _covs(job: Job) -> Float[AnyArray, "#U n n"]:
    cov, own = job.prior.belief.cov[None], job.readings.P0
    return cov if own is None else cov + own


def _per_kind(job: Job, rows: Float[AnyArray, "#U n n"]) -> Float[AnyArray, "#K n n"]:
    """If the units have priors of their own, each interval is a kind."""
    unit = job.plan.unit
    return rows if len(rows) == 1 or unit is None else pick(rows, unit)


def _state_rows(job: Job) -> tuple[int, int]:
    """How many entries of an outcome come before the state, and after it."""
    m = job.readings.y.shape[1]
    return m, job.readings.weights.shape[2] - m

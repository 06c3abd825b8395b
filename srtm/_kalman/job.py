"""What `estimate` takes: a system, its prior, and data that are laid out in intervals."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from srtm._backend.arrays import AnyArray, Scalar, lengthened, namespace, pick
from srtm._kalman.diffuse.information import StartInformation
from srtm._kalman.diffuse.prior import Prior, split_prior_of
from srtm._kalman.forms.equations import Equations
from srtm._kalman.forms.types import Adjoint
from srtm._models.system import System

# The fields of a `Plan` that have an entry for each kind.
BY_KIND = ("length", "row", "held", "channel", "sample", "sample_rows", "arrived", "restarts")


class Plan(NamedTuple):
    """Where each value falls among `N` intervals of up to `l` steps.

    An interval has a measurement row for each value that ends in it, and then an accumulator row
    for each unfinished sum that goes on into the next. Intervals of one kind have the same rows,
    so a table has an entry for each of `K` kinds. Without `kind`, a table has one entry for all
    the intervals, or one for each.

    Attributes:
        length: How many of the `l` steps an interval has.
        row: The row of `System.C` that each row reads.
        held: The accumulator of the interval before that each row adds to, or -1. It is `None` if
            there are no accumulators.
        channel: The row of `System.R` for each measurement row.
        sample: Equal for the measurement rows whose noises are correlated as in `R`.
        first_step: That of each interval, if their lengths differ.
        interval: That of each step of the record, likewise.
        closing: The last interval whose data each may use, for a filter whose intervals are
            shorter than the model's.
        live: False for the intervals that only pad the record.
        sample_rows: The measurement rows of each of an interval's `S` samples; `None` if they all
            belong to one.
        example: An interval of each pattern. Those of a pattern have one kind, and the same
            missing values and variances.
        pattern: That of each interval, if there are several.
        arrived: How many measurement rows are complete by each step, for a filter whose values
            end inside its intervals.
        restarts: True for the intervals after which a unit begins, if there are `U` of those;
            see `units.py`.
        unit: That of each interval.
        unit_intervals: Those of each unit, from its restart on; then -1.
    """

    length: Int[AnyArray, " #K"]
    row: Int[AnyArray, "#K rows"]
    held: Int[AnyArray, "#K rows"] | None
    channel: Int[AnyArray, "#K m"]
    sample: Int[AnyArray, "#K m"]
    kind: Int[AnyArray, " N"] | None = None
    first_step: Int[AnyArray, " N"] | None = None
    interval: Int[AnyArray, " T"] | None = None
    closing: Int[AnyArray, " N"] | None = None
    live: Bool[AnyArray, " N"] | None = None
    sample_rows: Int[AnyArray, "#K S w"] | None = None
    example: Int[AnyArray, " P"] | None = None
    pattern: Int[AnyArray, " N"] | None = None
    arrived: Int[AnyArray, "#K l"] | None = None
    restarts: Bool[AnyArray, " K"] | None = None
    unit: Int[AnyArray, " N"] | None = None
    unit_intervals: Int[AnyArray, "U J"] | None = None


class Readings(NamedTuple):
    """The numbers that go with a `Plan`. `y` and `u` may have a last axis of data columns.

    Attributes:
        weights: Each row's weight on each step of an interval.
        y: The value in each measurement row; anything, where it is not `observed`.
        variance: The value's own noise variance, in place of `System.R`'s, unless it is negative.
        u: The inputs of each step, or of all.
        regressors: Each channel's loadings on the job's `coefficients`, at each step.
        m0: What each unit adds to the mean of the job's prior, if there are units.
        P0: Any that each adds to its covariance.
    """

    weights: Float[AnyArray, "#K l rows"]
    y: Float[AnyArray, "N m ..."]
    observed: Bool[AnyArray, "N m"]
    variance: Float[AnyArray, "N m"] | None = None
    u: Float[AnyArray, "#T nu ..."] | None = None
    regressors: Float[AnyArray, "T ny k"] | None = None
    m0: Float[AnyArray, "U n"] | None = None
    P0: Float[AnyArray, "U n n"] | None = None


class Terminal(NamedTuple):
    """What a chunk needs of the data after it: the backward pass's terminal condition, and what
    the whole record says about a diffuse start.
    """

    adjoint: Adjoint | Equations | None
    information: StartInformation


class Job(NamedTuple):
    """One record, or several units end to end, checked and in one precision.

    Attributes:
        valid: False if a traced value was bad.
        flat_regressors: Marks the states that `flat_regressors_of` finds in the user's own `C`.
        coefficients: The states that `regressors.py` has taken out of it.
    """

    system: System
    plan: Plan
    readings: Readings
    prior: Prior
    terminal: Terminal | None = None
    valid: Scalar = True
    flat_regressors: Bool[AnyArray, " n"] | None = None
    coefficients: Int[AnyArray, " k"] | None = None

    def with_split_prior(self) -> "Job":
        """The job in the form in which a wide prior costs no digits.

        This builds the prior anew from the `system`, so call it before you change the prior.
        """
        if self.prior.sensors is None:
            return self
        return self._replace(prior=split_prior_of(self.system, self.prior.sensors))


def part_of(job: Job, intervals: slice) -> Job:
    """Some of a job's intervals, if all have one length, with the prior of the whole."""
    system, plan, readings, l = job.system, job.plan, job.readings, job.readings.weights.shape[1]
    start, stop, _ = intervals.indices(len(readings.y))
    steps, has_own_kinds = slice(start * l, stop * l), plan.kind is None and len(plan.length) > 1
    varying = {
        name: matrix[intervals if name == "R" else steps]
        for name in "ABCQR"
        if (matrix := getattr(system, name)) is not None and matrix.ndim == 3
    }
    tables = ("kind", *(BY_KIND if has_own_kinds else ()))
    own = {name: table[intervals] for name in tables if (table := getattr(plan, name)) is not None}
    readings = readings._replace(
        weights=readings.weights[intervals] if has_own_kinds else readings.weights,
        y=readings.y[intervals],
        observed=readings.observed[intervals],
        variance=None if readings.variance is None else readings.variance[intervals],
        u=readings.u if readings.u is None or len(readings.u) == 1 else readings.u[steps],
    )
    plan = plan._replace(**own | {"example": None, "pattern": None})
    return job._replace(system=dataclasses.replace(system, **varying), plan=plan, readings=readings)


def by_interval(plan: Plan, rows: Shaped[AnyArray, "T ..."], N: int, l: int) -> AnyArray:
    """From an entry for each step to `(N, l)` entries. Those past an interval's end are unused."""
    if plan.first_step is None:
        return lengthened(rows, N * l).reshape(N, l, *rows.shape[1:])
    steps = plan.first_step[:, None] + np.arange(l)[None]
    return pick(rows, namespace(steps).minimum(steps, len(rows) - 1))


def by_step(plan: Plan, blocks: Shaped[AnyArray, "N l ..."]) -> AnyArray:
    """From `(N, l)` entries to one for each step."""
    rows = blocks.reshape(-1, *blocks.shape[2:])
    if plan.interval is None:
        return rows
    return pick(rows, plan.interval * blocks.shape[1] + positions(plan, blocks.shape[1]))


def positions(plan: Plan, l: int) -> Int[AnyArray, " T"]:
    """Where each step is in its interval, if the intervals' lengths differ."""
    assert plan.first_step is not None and plan.interval is not None
    xp = namespace(plan.interval)
    position = xp.arange(len(plan.interval)) - pick(plan.first_step, plan.interval)
    return xp.minimum(position, l - 1)  # Only padding can be further in.

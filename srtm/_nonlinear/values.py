"""A call's values as flat vectors, with the law of each, and where they lie on a grid."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from srtm._backend.arrays import AnyArray, is_traced, largest_by, namespace, pad, pick, sums_by
from srtm._backend.linalg import diagonal, is_correlated
from srtm._data.placement import Placement, Source
from srtm._data.schedule import Column
from srtm._kalman.diffuse.resolve import Estimate
from srtm._kalman.job import Job, Plan, Readings
from srtm._kalman.lower import noise_of
from srtm._models.noise import Poisson, StudentT
from srtm._models.plant import Plant

Vector = Float[AnyArray, " values"]
Mask = Bool[AnyArray, " values"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Values:
    """All the sources' values, row by row. A law that no value has is `None`.

    Attributes:
        y: The value or its limit; 1 where it is not `observed`.
        noise: Its noise's variance, or squared scale.
        own: As `Readings.variance`.
        has_site: Whether it is observed, with a noise that is not normal on what the job reads.
        is_logged: Whether the linear job reads the logarithm of its aggregate. In a positive model
            it does unless the value has added noise that it shares, and so cannot have a site.
        side: 1 if the truth is below the limit, -1 if above, and otherwise 0.
        df: Of a Student's t; 0 for any other.
        counts: 1 for a count whose mean is the aggregate, 2 if that is its exponential, else 0.
        has_logs: Whether the model is positive.
        is_lognormal: Whether `y` and `noise` are those of a logarithm. An exact value's are too.
        shares_noise: Whether `R` correlates it with other values.
        has_added_noise: Whether any value may be one that `is_noisy_total`.
    """

    y: Vector
    observed: Mask
    noise: Vector
    own: Vector
    has_site: Mask
    is_logged: Mask
    side: Vector | None
    df: Vector | None
    counts: Int[AnyArray, " values"] | None
    has_logs: bool = field(metadata={"static": True})
    is_lognormal: Mask | np.bool_ = np.False_
    shares_noise: Mask | np.bool_ = np.False_
    has_added_noise: bool = field(default=False, metadata={"static": True})

    @property
    def has_sites(self) -> bool:
        return self.has_added_noise or any(a is not None for a in (self.side, self.df, self.counts))

    @property
    def is_count(self) -> Mask | np.bool_:
        """Whether each has Poisson noise."""
        return np.False_ if self.counts is None else self.counts > 0

    @property
    def is_noisy_total(self) -> Mask:
        """Whether each has a site on its logarithm, though it is an aggregate with noise added."""
        is_plain = self.has_site & self.is_logged & ~self.is_lognormal
        return is_plain & (sum(abs(a) for a in (self.side, self.counts) if a is not None) == 0)

    @property
    def is_exact(self) -> Mask:
        """Whether each is a positive model's total with no noise."""
        return self.is_lognormal & ~self.has_site & (self.noise == 0)


class Targets(NamedTuple):
    """What each value's aggregate, or its logarithm, is measured as; and its `own` variance."""

    y: Vector
    variance: Vector


class Entries(NamedTuple):
    """Each step of each value's window, in order, with its weight.

    Attributes:
        value: The value that it belongs to.
        reading: Its step and channel, as an index into a flat `(T, ny)`.
        first: For each value, the first step of its window. So is `last` the last.
    """

    value: Int[AnyArray, " entries"]
    reading: Int[AnyArray, " entries"]
    weight: Float[AnyArray, " entries"]
    first: Int[AnyArray, " values"]
    last: Int[AnyArray, " values"]

    @property
    def spans_steps(self) -> Bool[AnyArray, " values"]:
        """Whether each value's window has more than one step."""
        return self.last > self.first

    def at(self, readings: Shaped[AnyArray, "T ny ..."]) -> Shaped[AnyArray, "entries ..."]:
        """Each entry's own among the channels."""
        return pick(readings.reshape(-1, *readings.shape[2:]), self.reading)

    def totals(self, readings: Float[AnyArray, "T ny"]) -> Vector:
        """Each value's aggregate of the channels."""
        return self.sums(self.weight * self.at(readings))

    def sums(self, terms: Float[AnyArray, "entries ..."]) -> Float[AnyArray, "values ..."]:
        return sums_by(self.value, terms, len(self.first))

    def largest(self, terms: Float[AnyArray, "entries ..."]) -> Float[AnyArray, "values ..."]:
        return largest_by(self.value, terms, len(self.first))

    def sums_by_step(self, terms: Float[AnyArray, " entries"], shape: tuple[int, int]) -> AnyArray:
        return sums_by(self.reading, terms, math.prod(shape)).reshape(shape)

    def largest_by_step(
        self, terms: Float[AnyArray, " entries"], shape: tuple[int, int]
    ) -> AnyArray:
        return largest_by(self.reading, terms, math.prod(shape)).reshape(shape)


class Layout(NamedTuple):
    """One placement of the values, with its tables as in `Schedule`.

    Attributes:
        entry: Which of the `Entries` each row reads at each step.
        cell: Each value's place among the entries of a job's `aggregate`.
    """

    plan: Plan
    readings: Readings
    value: Int[AnyArray, "N m"]
    place: Int[AnyArray, " values"]
    entry: Int[AnyArray, "#K l rows"]
    cell: Int[AnyArray, " values"]

    def with_weights(self, weights: Float[AnyArray, " entries"]) -> "Layout":
        """With other weights for the entries, if the placement is weighted."""
        on_grid = pick(pad(weights, (1, 0)), self.entry + 1)
        return self._replace(readings=self.readings._replace(weights=on_grid))

    def to_grid(self, values: AnyArray, empty: float = 0) -> AnyArray:
        rows = pad(values, (1, 0), *[(0, 0)] * (values.ndim - 1), fill=empty)
        return pick(rows, self.value + 1)

    def from_grid(self, on_grid: AnyArray) -> AnyArray:
        return pick(on_grid.reshape(-1, *on_grid.shape[2:]), self.place)

    def of_samples(
        self, samples: Float[AnyArray, "samples w ..."]
    ) -> Float[AnyArray, "values ..."]:
        return pick(samples.reshape(-1, *samples.shape[2:]), self.cell)

    def moments_in(self, samples: Estimate) -> tuple[Vector, Vector]:
        """Each value's mean and variance, from a job's `aggregate` or `predicted`."""
        return self.of_samples(samples.mean), self.of_samples(diagonal(samples.cov))


def layout_of(placement: Placement, readings: Readings) -> Layout:
    """Intervals share no pattern, since the values' variances will change."""
    schedule = placement.schedule
    assert schedule.sample is not None and schedule.plan.sample_rows is not None
    column = flat([np.indices(source.values.shape)[1] for source in placement.sources])
    cell = schedule.sample * schedule.plan.sample_rows.shape[-1] + column
    return Layout(schedule.plan, readings, schedule.value, schedule.place, schedule.entry, cell)


def flat(tables: Sequence[AnyArray]) -> Any:
    """From a table for each source to a vector."""
    return namespace(*tables).concatenate([table.reshape(-1) for table in tables])


def by_value(sources: tuple[Source, ...], of: Callable[[Column], np.ndarray]) -> np.ndarray:
    """From a number for each row of each column to a vector."""
    return flat([np.stack([of(column) for column in s.columns], axis=1) for s in sources])


def arrivals_of(sources: tuple[Source, ...]) -> Int[np.ndarray, " values"]:
    """How many steps are over when each value is known."""
    return by_value(sources, lambda column: np.ceil(column.arrival).astype(int))


def channels_of(sources: tuple[Source, ...]) -> Int[np.ndarray, " values"]:
    return flat([np.tile([c.channel for c in s.columns], len(s.values)) for s in sources])


def values_of(plant: Plant, job: Job, layout: Layout, sources: tuple[Source, ...]) -> Values:
    """The values of a job, which its `sources` have placed."""
    readings, laws, dtype = job.readings, plant.laws or (), job.system.A.dtype
    observed, channel = layout.from_grid(readings.observed), channels_of(sources)
    xp = namespace(*jax.tree.leaves((readings, job.system.R, laws, [s.side for s in sources])))
    side = df = counts = None
    if any(source.side is not None for source in sources):
        sides = [np.zeros(s.values.shape, dtype) if s.side is None else s.side for s in sources]
        side = flat(sides)
    if any(isinstance(law, StudentT) for law in laws):
        df = pick(xp.asarray([getattr(law, "df", 0) for law in laws], dtype), channel)
    if any(isinstance(law, Poisson) for law in laws):
        links = [{"identity": 1, "log": 2}.get(getattr(law, "link", ""), 0) for law in laws]
        counts = np.array(links)[channel]

    def where_any(*tables: AnyArray | None) -> Mask:
        return observed & (sum(abs(table) for table in tables if table is not None) != 0)

    y, own = xp.where(observed, layout.from_grid(readings.y), 1), readings.variance
    own = np.full(len(channel), -1, dtype) if own is None else layout.from_grid(own)
    noise = layout.from_grid(diagonal(noise_of(job).stack()))
    has_site, shares_noise = (
        where_any(side, df, counts),
        (own < 0) & is_correlated(job.system.R)[channel],
    )
    values = Values(y, observed, noise, own, has_site, observed & False, side, df, counts, False)
    values = replace(values, shares_noise=shares_noise)
    return _in_logs(values, plant.are_lognormal[channel]) if plant.shape == "positive" else values


def _in_logs(values: Values, by_law: Bool[np.ndarray, " values"]) -> Values:
    """Those of a positive model, where some channels have lognormal noise."""
    xp, observed = namespace(*jax.tree.leaves(values)), values.observed
    is_lognormal = observed & (by_law | (values.noise == 0)) & ~values.is_count
    may_be_added = ~by_law & ~values.is_count
    is_added = observed & may_be_added & (values.noise != 0)
    has_site = values.has_site | (is_added & ~values.shares_noise)
    return replace(
        values,
        y=xp.where(is_lognormal, xp.log(xp.where(is_lognormal, values.y, 1)), values.y),
        own=xp.where(observed | by_law, values.own, 0),  # Added noise has no place in logarithms.
        has_site=has_site,
        is_logged=has_site | ~is_added,
        has_logs=True,
        is_lognormal=is_lognormal,
        has_added_noise=bool((may_be_added if is_traced(is_added) else is_added).any()),
    )


def entries_of(sources: tuple[Source, ...], ny: int, dtype: np.dtype) -> Entries:
    found, earlier = [], 0
    for source in sources:
        width = len(source.columns)
        for i, (column, weight) in enumerate(
            zip(source.columns, source.entry_weights(), strict=True)
        ):
            row, step = column.windows.entries()
            found.append(
                (earlier + row * width + i, step * ny + column.channel, weight.astype(dtype))
            )
        earlier += source.values.size
    first = by_value(sources, lambda column: column.windows.first_step)
    last = first + by_value(sources, lambda column: column.windows.lengths) - 1
    value, reading, weight = map(flat, zip(*found, strict=True))
    return Entries(value, reading, weight, first, last)

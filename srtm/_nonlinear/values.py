"""A call's values as flat vectors, with the law of each, and where they lie on a grid."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from srtm._backend.arrays import AnyArray, namespace, pad, pick, sums_by
from srtm._backend.linalg import diagonal
from srtm._data.placement import Placement, Source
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
        has_site: Whether it is observed, with a noise that is not normal.
        is_logged: Whether that site is on the logarithm of its aggregate.
        side: 1 if the truth is below the limit, -1 if above, and otherwise 0.
        df: Of a Student's t; 0 for any other.
        counts: 1 for a count whose mean is the aggregate, 2 if that is its exponential, else 0.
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

    @property
    def has_sites(self) -> bool:
        return not (self.side is None and self.df is None and self.counts is None)


class Entries(NamedTuple):
    """Each step of each value's window: the value, the step's channel among all, and its weight."""

    value: Int[AnyArray, " entries"]
    reading: Int[AnyArray, " entries"]
    weight: Float[AnyArray, " entries"]

    def totals(self, readings: Float[AnyArray, "T ny ..."], count: int) -> AnyArray:
        """Each value's aggregate of the channels."""
        terms = pick(readings.reshape(-1, *readings.shape[2:]), self.reading)
        return sums_by(self.value, self.weight.reshape(-1, *[1] * (terms.ndim - 1)) * terms, count)


class Layout(NamedTuple):
    """One placement of the values, with its tables as in `Schedule`.

    Attributes:
        cell: Each value's place among the entries of a job's `aggregate`.
    """

    plan: Plan
    readings: Readings
    value: Int[AnyArray, "N m"]
    place: Int[AnyArray, " values"]
    cell: Int[AnyArray, " values"]

    def to_grid(self, values: AnyArray, empty: float = 0) -> AnyArray:
        rows = pad(values, (1, 0), *[(0, 0)] * (values.ndim - 1), fill=empty)
        return pick(rows, self.value + 1)

    def from_grid(self, on_grid: AnyArray) -> AnyArray:
        return pick(on_grid.reshape(-1, *on_grid.shape[2:]), self.place)

    def of_samples(self, samples: Float[AnyArray, "samples w"]) -> Vector:
        return pick(samples.reshape(-1), self.cell)


def layout_of(placement: Placement, readings: Readings) -> Layout:
    """Intervals share no pattern, since the values' variances will change."""
    schedule = placement.schedule
    assert schedule.sample is not None and schedule.plan.sample_rows is not None
    column = flat([np.indices(source.values.shape)[1] for source in placement.sources])
    cell = schedule.sample * schedule.plan.sample_rows.shape[-1] + column
    return Layout(schedule.plan, readings, schedule.value, schedule.place, cell)


def flat(tables: Sequence[AnyArray]) -> Any:
    """From a table for each source to a vector."""
    return namespace(*tables).concatenate([table.reshape(-1) for table in tables])


def channels_of(sources: tuple[Source, ...]) -> Int[np.ndarray, " values"]:
    return flat([np.tile([c.channel for c in s.columns], len(s.values)) for s in sources])


def values_of(plant: Plant, job: Job, layout: Layout, sources: tuple[Source, ...]) -> Values:
    """The values of a job, which its `sources` have placed."""
    readings, laws, dtype = job.readings, plant.laws or (), job.system.A.dtype
    observed, channel = layout.from_grid(readings.observed), channels_of(sources)
    xp = namespace(observed, readings.y, *jax.tree.leaves((laws, [s.side for s in sources])))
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

    has_logs = plant.shape == "positive" and not (side is None and counts is None)
    own = readings.variance
    return Values(
        y=xp.where(observed, layout.from_grid(readings.y), 1),
        observed=observed,
        noise=layout.from_grid(diagonal(noise_of(job).stack())),
        own=np.full(len(channel), -1, dtype) if own is None else layout.from_grid(own),
        has_site=where_any(side, df, counts),
        is_logged=where_any(side, counts) & has_logs,
        side=side,
        df=df,
        counts=counts,
        has_logs=has_logs,
    )


def entries_of(sources: tuple[Source, ...], ny: int, dtype: np.dtype) -> Entries:
    found, first = [], 0
    for source in sources:
        width = len(source.columns)
        for i, (column, weight) in enumerate(
            zip(source.columns, source.entry_weights(), strict=True)
        ):
            row, step = column.windows.entries()
            found.append(
                (first + row * width + i, step * ny + column.channel, weight.astype(dtype))
            )
        first += source.values.size
    return Entries(*map(flat, map(list, zip(*found, strict=True))))

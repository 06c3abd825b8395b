"""One vintage of the data beside a target, and the three things that the path is asked of it."""

import dataclasses
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from srtm._backend.linalg import is_correlated
from srtm._core.job import Estimates, Job, Wanted
from srtm._core.lower import noise_of
from srtm._core.path import Strategy
from srtm._core.readings import Source
from srtm._strategies.arguments import Call
from srtm._strategies.running import checked_run

_SLOPES = Wanted.GRADIENT | Wanted.OFFSETS


class Cell(NamedTuple):
    """What a value measures, and how many before it measure the same."""

    channel: int
    aggregation: str
    start: float
    stop: float
    twins: int = 0


class Vintage:
    """A call whose last value is the target, and missing.

    Attributes:
        values: All the others, through the sources row by row.
        cells: What each of them measures.
        traits: What else must agree for two values to differ only in their numbers.
    """

    def __init__(self, call: Call, strategy: Strategy) -> None:
        self.call, self._strategy = call, strategy
        self._place: Int[np.ndarray, " values"] = call.placement.schedule.place
        self.values = self._of_values(call.job.readings.y)[:-1]
        self.cells: list[Cell] = []
        self.traits: list[Hashable] = []
        counts: dict[Cell, int] = {}
        for source in call.placement.sources[:-1]:
            for cell, traits in _described(source):
                counts[cell] = counts.get(cell, -1) + 1
                self.cells.append(cell._replace(twins=counts[cell]))
                self.traits.append(traits)

    def rows(self) -> Int[np.ndarray, " values"]:
        """The sample of each value."""
        sample = self.call.placement.schedule.sample
        assert sample is not None
        return sample[:-1]

    def shares_noise(self) -> Bool[np.ndarray, " values"]:
        """Whether `R` correlates each value with another channel."""
        job, channels = self.call.job, [cell.channel for cell in self.cells]
        is_linked = np.asarray(is_correlated(job.system.R))[channels]
        return is_linked & (self._of_values(job.readings.variance)[:-1] < 0)

    def target(self) -> tuple[float, float]:
        """Its mean and variance."""
        found = self._run(self.call.job, Wanted.AGGREGATE).aggregate
        assert found is not None
        mean, variance = self.call.placement.beliefs_of(found)[-1]
        return float(mean[0, 0]), float(variance[0, 0, 0])

    def weights(self) -> Float[np.ndarray, " values"]:
        """The slope of the target's mean in each value.

        Let all else be zero, and the target be measured. The likelihood's slopes in the values
        are then these weights, times minus its slope in that measurement.
        """
        job = self._with(np.append(0 * self.values, 1))
        system, readings, prior = job.system, job.readings, job.prior
        assert readings.variance is not None
        # Any noise will do. One of the target's own size costs no digits.
        reach = abs(system.C).max() * abs(readings.taps).sum(1).max()
        variance = np.array(readings.variance)
        variance.flat[self._place[-1]] = reach**2 * prior.scale.max() or 1
        mean = np.array(prior.belief.mean)
        mean[:, 0] = 0
        job = job._replace(
            system=dataclasses.replace(system, m0=0 * system.m0),
            readings=readings._replace(variance=variance, u=_zeros_like(readings.u)),
            prior=prior._replace(belief=prior.belief._replace(mean=mean)),
        )
        gradient = self._run(job, _SLOPES).gradient
        assert gradient is not None
        slopes = self._of_values(gradient[1].y)
        return np.where(np.isnan(self.values), 0, -slopes[:-1] / slopes[-1])

    def expected(self, known: Float[np.ndarray, " values"]) -> Float[np.ndarray, " values"]:
        """Each value given only those that are `known`, whose noise may reveal some of its own."""
        job = self._with(np.append(known, np.nan))
        found = self._run(job, Wanted.AGGREGATE | _SLOPES)
        assert found.aggregate is not None and found.gradient is not None
        beliefs = self.call.placement.beliefs_of(found.aggregate)
        slopes = np.where(job.readings.observed, found.gradient[1].y[: len(job.readings.y)], 0)
        noise = -np.asarray(noise_of(job).stack()) @ slopes[..., None]
        signal = np.concatenate([np.ravel(belief.mean) for belief in beliefs])
        return (signal + self._of_values(noise))[:-1]

    def _of_values(self, slots: object) -> Float[np.ndarray, " _"]:
        return np.asarray(slots).ravel()[self._place]

    def _with(self, values: Float[np.ndarray, " _"]) -> Job:
        job = self.call.job
        y = np.full(job.readings.y.shape, np.nan, job.readings.y.dtype)
        y.flat[self._place] = values
        plan = job.plan._replace(example=None, pattern=None)  # They were those of other gaps.
        return job._replace(plan=plan, readings=job.readings._replace(y=y, observed=~np.isnan(y)))

    def _run(self, job: Job, wanted: Wanted) -> Estimates:
        return checked_run(self.call._replace(job=job), self._strategy, wanted)


def counterparts(
    old: Vintage, new: Vintage
) -> tuple[Int[np.ndarray, " old"], Bool[np.ndarray, " old"]]:
    """The cell of `new` for each of `old`, or -1; and whether both hold values that are alike."""
    place = {cell: i for i, cell in enumerate(new.cells)}
    found = np.array([place.get(cell, -1) for cell in old.cells], int)
    is_alike = [i >= 0 and new.traits[i] == own for i, own in zip(found, old.traits, strict=True)]
    is_missing = np.isnan(old.values) | np.isnan(np.append(new.values, np.nan)[found])
    is_kept = np.array(is_alike, bool) & ~is_missing
    is_linked = is_kept & old.shares_noise()
    rows = np.column_stack([old.rows()[is_linked], new.rows()[found[is_linked]]])
    if not len(np.unique(rows, axis=0)) == len(set(rows[:, 0])) == len(set(rows[:, 1])):
        raise ValueError(
            "Values whose noises R correlates must share a row in both vintages or in neither."
        )
    return found, is_kept


def _described(source: Source) -> list[tuple[Cell, Hashable]]:
    """Row by row. A value's traits are its own variance and weights, if it has any."""
    by_column, rows = [], len(source.values)
    weights = source.entry_weights() if source.is_weighted else None
    for j, (windows, channel, aggregation, *_) in enumerate(source.columns):
        edges = zip(windows.start.tolist(), windows.stop.tolist(), strict=True)
        variances = [None] * rows if source.variance is None else source.variance[:, j].tolist()
        own: list = [None] * rows
        if weights is not None:
            parts = np.split(np.asarray(weights[j]), windows.lengths.cumsum())
            own = [part.tobytes() for part in parts[:-1]]
        cells = [Cell(channel, aggregation, *edge) for edge in edges]
        by_column.append(zip(cells, zip(variances, own, strict=True), strict=True))
    return [pair for row in zip(*by_column, strict=True) for pair in row]


def _zeros_like(u: object) -> np.ndarray | None:
    return None if u is None else np.zeros_like(u)

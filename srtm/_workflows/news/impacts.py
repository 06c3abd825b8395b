"""The impact on the target of each value that differs between two vintages of the data."""

import dataclasses
import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from srtm._backend.linalg import is_correlated
from srtm._data.call import Call
from srtm._data.placement import Source
from srtm._kalman.estimate import Strategy
from srtm._kalman.job import Job
from srtm._kalman.lower import noise_of
from srtm._kalman.outputs import Outputs
from srtm._labels import in_order
from srtm._runtime.failures import checked_run
from srtm._tables.record import Record
from srtm._utilities.extras import require
from srtm._workflows.news.result import Change


class Cell(NamedTuple):
    """What a value measures. `repeat` counts the earlier values that measure the same."""

    channel: int
    aggregation: str
    start: float
    stop: float
    repeat: int = 0


class Vintage:
    """One vintage of the data, in a call whose last value is the target, which is missing.

    Attributes:
        values: All the other values, source by source and row by row.
        cells: What each of them measures.
        traits: Their own variances and weights, which a mere revision must leave as they were.
    """

    def __init__(self, call: Call, strategy: Strategy) -> None:
        self.call, self._strategy = call, strategy
        self._place: Int[np.ndarray, " values"] = call.placement.schedule.place
        self.values = self._by_value(call.job.readings.y)[:-1]
        self.cells: list[Cell] = []
        self.traits: list[Hashable] = []
        counts: dict[Cell, int] = {}
        for source in call.sources[:-1]:
            for cell, traits in _cells_and_traits(source):
                counts[cell] = counts.get(cell, -1) + 1
                self.cells.append(cell._replace(repeat=counts[cell]))
                self.traits.append(traits)

    def rows(self) -> Int[np.ndarray, " values"]:
        """The number of the sample that each value belongs to."""
        sample = self.call.placement.schedule.sample
        assert sample is not None
        return sample[:-1]

    def shares_noise(self) -> Bool[np.ndarray, " values"]:
        """Whether `R` correlates each value with another channel."""
        job, channels = self.call.job, [cell.channel for cell in self.cells]
        is_linked = np.asarray(is_correlated(job.system.R))[channels]
        return is_linked & (self._by_value(job.readings.variance)[:-1] < 0)

    def target(self) -> tuple[float, float]:
        """The target's mean and variance."""
        found = self._run(self.call.job, "aggregate")["aggregate"]
        mean, variance, *_ = self.call.placement.estimates_of(found)[-1]
        return float(mean[0, 0]), float(variance[0, 0, 0])

    def weights(self) -> Float[np.ndarray, " values"]:
        """The derivative of the target's mean with respect to each value.

        Set the data, the inputs and the prior mean to zero, and measure the target as 1. The
        likelihood's gradient in the values is then these weights, times minus its derivative in
        that measurement. So one pass gives them all.
        """
        job = self._job_with(np.append(0 * self.values, 1))
        system, readings, prior = job.system, job.readings, job.prior
        assert readings.variance is not None
        # Any noise will do. One of the target's own size costs no digits.
        gain = abs(system.C).max() * abs(readings.weights).sum(1).max()
        variance = np.array(readings.variance)
        variance.flat[self._place[-1]] = gain**2 * prior.scale.max() or 1
        mean = np.array(prior.belief.mean)
        mean[:, 0] = 0
        job = job._replace(
            system=dataclasses.replace(system, m0=0 * system.m0),
            readings=readings._replace(variance=variance, u=_zeros_like(readings.u)),
            prior=prior._replace(belief=prior.belief._replace(mean=mean)),
        )
        gradient = self._run(job, "gradient_in_means")["gradient_in_means"]
        score = self._by_value(gradient[1].y)
        return np.where(np.isnan(self.values), 0, -score[:-1] / score[-1])

    def expected(self, known: Float[np.ndarray, " values"]) -> Float[np.ndarray, " values"]:
        """Each value's mean given only the `known` ones, including any noise that they share."""
        job = self._job_with(np.append(known, np.nan))
        found = self._run(job, "aggregate", "gradient_in_means")
        _, gradient = found["gradient_in_means"]
        beliefs = self.call.placement.estimates_of(found["aggregate"])
        score = np.where(job.readings.observed, gradient.y[: len(job.readings.y)], 0)
        noise = -np.asarray(noise_of(job).stack()) @ score[..., None]
        signal = np.concatenate([np.ravel(belief.mean) for belief in beliefs])
        return (signal + self._by_value(noise))[:-1]

    def _by_value(self, measurement_rows: object) -> Float[np.ndarray, " _"]:
        return np.asarray(measurement_rows).ravel()[self._place]

    def _job_with(self, values: Float[np.ndarray, " _"]) -> Job:
        job = self.call.job
        y = np.full(job.readings.y.shape, np.nan, job.readings.y.dtype)
        y.flat[self._place] = values
        plan = job.plan._replace(example=None, pattern=None)  # These depend on what is missing.
        return job._replace(plan=plan, readings=job.readings._replace(y=y, observed=~np.isnan(y)))

    def _run(self, job: Job, *names: str) -> dict[str, Any]:
        return checked_run(self.call._replace(job=job), self._strategy, Outputs.of(*names)).outputs


def _match_values(
    old: Vintage, new: Vintage
) -> tuple[Int[np.ndarray, " old"], Bool[np.ndarray, " old"]]:
    """Match the values of two vintages.

    Returns:
        The position in `new` of each cell of `old`, or -1; and whether both hold a value there,
        with the same traits.
    """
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


def _cells_and_traits(source: Source) -> list[tuple[Cell, Hashable]]:
    """The cell and the traits of each of a source's values, row by row."""
    by_column, rows = [], len(source.values)
    weights = source.entry_weights() if source.is_weighted else None
    for j, (windows, channel, aggregation, *_) in enumerate(source.columns):
        periods = source.periods or windows
        edges = zip(periods.start.tolist(), periods.stop.tolist(), strict=True)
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


def changes_between(old: Vintage, new: Vintage) -> tuple[list[Change], list[int]]:
    """The revised, the withdrawn and the new values; and each one's position in `new`, or -1."""
    place, is_kept = _match_values(old, new)
    kept = [np.full(len(vintage.values), np.nan) for vintage in (old, new)]
    kept[0][is_kept] = kept[1][place[is_kept]] = new.values[place[is_kept]]
    is_revised = is_kept & (kept[0] != old.values)
    is_withdrawn = ~is_kept & ~np.isnan(old.values)
    is_new = np.isnan(kept[1]) & ~np.isnan(new.values)

    def changes_of(kind: str, vintage: Vintage, chosen: np.ndarray, *numbers: np.ndarray) -> list:
        changes = []
        for i in np.flatnonzero(chosen):
            cell, (value, expected, weight) = vintage.cells[i], (float(a[i]) for a in numbers)
            figures = value, expected, weight, weight * (value - expected)
            changes.append(Change(cell.start, cell.stop, cell.channel, kind, *figures))
        return changes

    changes = []
    if (is_revised | is_withdrawn).any():
        weights = old.weights()
        changes += changes_of("revised", old, is_revised, kept[0], old.values, weights)
        if is_withdrawn.any():
            expected = old.expected(kept[0])
            changes += changes_of("withdrawn", old, is_withdrawn, old.values, expected, -weights)
    if is_new.any():
        changes += changes_of("new", new, is_new, new.values, new.expected(kept[1]), new.weights())
    places = place[is_revised], place[is_withdrawn], np.flatnonzero(is_new)
    return changes, np.concatenate(places).tolist()


def impacts_like_data(vintage: Vintage, new: Any, changes: list[Change], places: list[int]) -> Any:
    """The impacts, in the container and the shape of the new data."""
    flat: Float[np.ndarray, " values"] = np.zeros(len(vintage.values))
    for change, place in zip(changes, places, strict=True):
        if place < 0:
            raise ValueError(
                f"old has a value of channel {change.channel!r} for the steps from "
                f"{change.start:g} to {change.stop:g}, and new has no place for its impact. To "
                "withdraw a value, keep its row and make it NaN."
            )
        flat[place] += change.impact
    call = vintage.call
    shapes = [source.values.shape for source in call.placement.sources[:-1]]
    parts = np.split(flat, np.cumsum([math.prod(shape) for shape in shapes]))
    tables = tuple(map(np.reshape, parts, shapes))
    if not call.is_array:
        return tables if call.is_list else tables[0]
    table = tables[0].reshape(np.shape([] if new is None else in_order(new, call.labels.channels)))
    return _label_like(table, new, call.labels.channels) if hasattr(new, "iloc") else table


def _label_like(impacts: np.ndarray, like: Any, channels: tuple[str, ...] | None) -> Any:
    pandas = require("pandas")
    if impacts.ndim == 1:
        return pandas.Series(impacts, like.index, name=like.name)
    table = pandas.DataFrame(impacts, like.index, in_order(like, channels).columns)
    return (
        table
        if table.columns.equals(like.columns)
        else table.reindex(columns=like.columns, fill_value=0.0)
    )


def impacts_by_time(
    record: Record, vintage: Vintage, changes: list[Change], channels: Sequence[Any]
) -> tuple[list[Change], Any]:
    """The changes with times for their edges, and a table of the impacts by time and channel."""
    from srtm._tables.record_periods import times_at

    held = [vintage.cells[i].start for i in np.flatnonzero(~np.isnan(vintage.values))]
    starts = np.unique([*held, *(change.start for change in changes)])
    table = np.zeros((len(starts), len(channels)))
    for change in changes:
        table[starts.searchsorted(change.start), channels.index(change.channel)] += change.impact
    edges = [one.start for one in changes], [one.stop for one in changes]
    edges = (times_at(record.step, record.origin, edge) for edge in edges)
    changes = [one._replace(start=a, stop=b) for one, a, b in zip(changes, *edges, strict=True)]
    time = times_at(record.step, record.origin, starts.tolist())
    return changes, require("pandas").DataFrame(table, time, list(channels))

"""Moving numbers between the layout of the data and the rows of intervals.

An array of data is treated as one more kind of `Samples`.
"""

import copy
import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from srtm._backend.arrays import AnyArray, cpu_views, lengthened, namespace, pad, pick, sums_by
from srtm._data.schedule import Column, Schedule, Structure, repeating_schedule
from srtm._kalman.diffuse.resolve import Estimate
from srtm._kalman.job import Readings
from srtm._models.plant import Plant
from srtm._windows import Windows


class Source(NamedTuple):
    """The numbers of one `Samples`, or of an array, beside their structure.

    `weights` holds each column's explicit weights, if it has any, for all its rows in turn.
    `exists` is false for a window that has been cut at step 0. `side` is 1 for a value that
    is an upper limit, and -1 for a lower one. `weight_in_sums` is the `Plant`'s.
    If the weights are the model's, `periods` holds the rows' own windows, which they may outreach.
    """

    columns: tuple[Column, ...]
    values: Float[AnyArray, "rows columns ..."]
    weights: tuple[Float[AnyArray, " _"] | None, ...]
    variance: Float[AnyArray, "rows columns"] | None = None
    flow: Float[AnyArray, " T"] | None = None
    exists: Bool[AnyArray, "rows columns"] | None = None
    side: Float[AnyArray, "rows columns"] | None = None
    weight_in_sums: Float[AnyArray, ""] | None = None
    periods: Windows | None = None

    @property
    def is_weighted(self) -> bool:
        return self.flow is not None or any(w is not None for w in self.weights)

    @property
    def has_own_weights(self) -> bool:
        """Whether its rows may differ in their weights. The model's are the same for all."""
        return self.is_weighted and (self.periods is None or self.flow is not None)

    def defined(self) -> Bool[AnyArray, "rows columns"] | None:
        """False for the values that have no meaning, such as a mean over no flow."""
        if self.flow is None:
            return self.exists
        windows = self.columns[0].windows
        totals = sums_by(windows.entries()[0], windows.weights("sum", self.flow), len(windows))
        return (totals > 0)[:, None] | np.array([[c.aggregation != "mean" for c in self.columns]])

    def entry_weights(self) -> list[Float[AnyArray, " _"]]:
        """For each column, the weight of each of its `Windows.entries`."""
        by_rule, weights = {}, []
        for (windows, _, aggregation, *_), given in zip(self.columns, self.weights, strict=True):
            rule = id(windows), aggregation
            if given is None and rule not in by_rule:
                by_rule[rule] = windows.weights(aggregation, self.flow)
                if aggregation == "sum" and self.weight_in_sums is not None:
                    by_rule[rule] = self.weight_in_sums * by_rule[rule]
            weights.append(by_rule[rule] if given is None else given)
        return weights


def source_of_array(plant: Plant, y: Float[AnyArray, "rows ny"], run: int = 1) -> Source:
    """Back-to-back aggregates. They repeat, so their columns hold only the windows that touch
    one interval of `run` rows: the first in which no window would start before step 0.
    """
    depth = max(plant.intervals_before)
    columns = tuple(
        Column(
            _repeating_windows(steps, plant.l, depth, run),
            channel,
            name,
            plant.row_read(channel, name),
        )
        for channel, (name, steps) in enumerate(
            zip(plant.aggregation, plant.window_lengths, strict=True)
        )
    )
    weights = tuple(w if w is None else namespace(w).tile(w, depth + run) for w in plant.weights)
    return Source(columns, y, weights)


def source_in_full(plant: Plant, y: Float[AnyArray, "rows ny"]) -> Source:
    """Likewise, with a window for every row."""
    stop = plant.l * np.arange(1.0, len(y) + 1)
    intervals = Windows(stop - plant.l, stop)
    columns = tuple(c._replace(windows=intervals) for c in source_of_array(plant, y).columns)
    source = Source(columns, y, (None,) * plant.ny, weight_in_sums=plant.weight_in_sums)
    return with_model_weights(plant, source, intervals)


def with_model_weights(plant: Plant, source: Source, periods: Windows) -> Source:
    """Lay the model's explicit weights so that they end with each of the rows' `periods`.

    Windows that would start before step 0 are cut.
    """
    if all(column.aggregation != "weights" for column in source.columns):
        return source
    columns, weights, stop = list(source.columns), list(source.weights), periods.stop
    exists = np.ones(source.values.shape, bool)
    for j, column in enumerate(columns):
        if column.aggregation == "weights" and (own := plant.weights[column.channel]) is not None:
            start = stop.astype(np.int64) - len(own)
            windows = Windows(np.maximum(start, 0.0), stop)
            row, step = windows.entries()
            columns[j], weights[j] = column._replace(windows=windows), pick(own, step - start[row])
            exists[:, j] = start >= 0
    return source._replace(
        columns=tuple(columns),
        weights=tuple(weights),
        exists=None if exists.all() else exists,
        periods=periods,
    )


def rows_defined(plant: Plant, rows: int, first_row: int = 0) -> Bool[np.ndarray, "rows ny"]:
    """False for the values of an array whose weights reach before step 0."""
    return np.arange(rows)[:, None] + first_row >= np.array([plant.intervals_before])


@functools.lru_cache(maxsize=64)
def _repeating_windows(steps: int, l: int, depth: int, run: int) -> Windows:
    stop = l * np.arange(depth + 1.0, 2 * depth + run + 1)
    return Windows(stop - steps, stop)


class Placement:
    """Some sources on their schedule.

    Attributes:
        N: The number of intervals.
        defined: False for the rows whose value has no meaning, such as a mean over no flow.
    """

    def __init__(self, sources: tuple[Source, ...], schedule: Schedule) -> None:
        self.sources, self.schedule, self.N = sources, schedule, len(schedule.value)
        self.defined: Bool[AnyArray, "N m"] | None = None
        masks = [source.defined() for source in sources]
        if any(mask is not None for mask in masks):
            tables: list[AnyArray] = [
                np.ones(source.values.shape, bool) if mask is None else mask
                for source, mask in zip(sources, masks, strict=True)
            ]
            self.defined = self._to_grid(tables, True)

    def readings(self, u: Float[AnyArray, "... nu"] | None, dtype: np.dtype) -> Readings:
        """The numbers on the grid."""
        y = self._to_grid([source.values for source in self.sources], np.nan)
        xp, variance = namespace(y, self.defined), None
        observed = ~xp.isnan(y if y.ndim == 2 else y[..., 0])
        if self.defined is not None:  # A traced call cannot refuse such a value, so it must fail.
            y = xp.where(observed & ~self.defined, np.inf, y)
        if any(source.variance is not None for source in self.sources):
            variance = self._to_grid([_own_variance(source) for source in self.sources], -1)
        u = u if u is None or u.ndim > 1 else u[None]
        return Readings(self.weights().astype(dtype), y, observed, variance, u)

    def weights(self) -> Float[AnyArray, "K l rows"]:
        """Each row's weight on each step of each kind of interval."""
        if self.schedule.weights is not None:
            return self.schedule.weights
        weights = [column for source in self.sources for column in source.entry_weights()]
        return _look_up(weights, self.schedule.entry, 0)

    def values_of(self, on_grid: Shaped[AnyArray, "N m ..."]) -> list[AnyArray]:
        """Numbers on the grid, laid out like each source."""
        rows = cpu_views(on_grid).reshape(-1, *on_grid.shape[2:])
        return [pick(rows, place) for place in self._by_source(self.schedule.place)]

    def estimates_of(self, samples: Estimate) -> list[Estimate]:
        """Distributions of each interval's samples, laid out like each source."""
        mean, cov, *_ = cpu_views(samples.moments)
        assert self.schedule.sample is not None
        tables = ((rows[:, 0], rows.shape[1]) for rows in self._by_source(self.schedule.sample))
        return [Estimate(pick(mean[:, :w], at), pick(cov[:, :w, :w], at)) for at, w in tables]

    def locate(self, interval: int, measurement_row: int) -> tuple[int, int, int]:
        """The source, row and channel of the value in a measurement row."""
        value = int(self.schedule.value[interval, measurement_row])
        for position, source in enumerate(self.sources):
            row, column = divmod(value, len(source.columns))
            if row < len(source.values):
                return position, row, source.columns[column].channel
            value -= len(source.values) * len(source.columns)
        raise AssertionError("An empty row was observed.")

    def part(
        self, sources: tuple[Source, ...], values: Int[np.ndarray, " values"], intervals: slice
    ) -> "Placement":
        """For reading the results of other `sources`, whose `values` lie in some `intervals`."""
        part, (plan, _, place, _, _, sample) = copy.copy(self), self.schedule
        assert sample is not None and plan.sample_rows is not None
        part.sources, part.N = sources, intervals.stop - intervals.start
        part.defined = None if self.defined is None else self.defined[intervals]
        part.schedule = self.schedule._replace(
            place=place[values] - intervals.start * plan.channel.shape[1],
            sample=sample[values] - intervals.start * plan.sample_rows.shape[1],
        )
        return part

    def _to_grid(self, tables: list[AnyArray], empty: float) -> AnyArray:
        return _look_up([t.reshape(-1, *t.shape[2:]) for t in tables], self.schedule.value, empty)

    def _by_source(
        self, numbers: Int[np.ndarray, " values"]
    ) -> list[Int[np.ndarray, "rows columns"]]:
        shapes = [source.values.shape[:2] for source in self.sources]
        ends = np.cumsum([rows * columns for rows, columns in shapes])
        return list(map(np.reshape, np.split(numbers, ends[:-1]), shapes))


class RepeatingPlacement(Placement):
    """An array on its schedule. Each `run` of its rows, end to end, is an interval's measurement
    rows, so nothing need be looked up. `first_row` is where a chunk begins in its record.
    """

    def __init__(
        self,
        plant: Plant,
        y: Float[AnyArray, "rows ny"],
        steps: int,
        run: int = 1,
        first_row: int = 0,
        *,
        is_for_filter: bool = False,
    ) -> None:
        source = source_of_array(plant, y, run)
        before, length = plant.intervals_before, run * plant.l
        start = max(before) * plant.l
        structure: Structure = (source.columns,)
        schedule = repeating_schedule(
            structure,
            start,
            start + length,
            is_weighted=source.is_weighted,
            notes_arrivals=is_for_filter and run > 1,
        )
        super().__init__((source,), schedule)
        self.N, self.run, self._first_row = -(-steps // length), run, first_row
        if any(before):
            self.defined = rows_defined(plant, self.N * run, first_row).reshape(self.N, -1)

    def values_of(self, on_grid: Shaped[AnyArray, "N m ..."]) -> list[AnyArray]:
        if self.run > 1:
            on_grid = cpu_views(on_grid).reshape(len(on_grid) * self.run, -1, *on_grid.shape[2:])
        return [first_rows(on_grid, len(self.sources[0].values))]

    def estimates_of(self, samples: Estimate) -> list[Estimate]:
        rows = len(self.sources[0].values)
        return [Estimate(*(first_rows(array, rows) for array in samples.moments[:2]))]

    def locate(self, interval: int, measurement_row: int) -> tuple[int, int, int]:
        row, channel = divmod(measurement_row, len(self.sources[0].columns))
        return 0, self._first_row + interval * self.run + row, channel

    def _to_grid(self, tables: list[AnyArray], empty: float) -> AnyArray:
        return lengthened(tables[0], self.N * self.run, empty).reshape(self.N, -1)


def first_rows(rows: AnyArray, count: int) -> AnyArray:
    """`rows[:count]`, with no copy and no compilation on a CPU."""
    return rows if len(rows) == count else cpu_views(rows)[:count]


def _look_up(parts: list[AnyArray], index: Int[np.ndarray, "..."], empty: float) -> AnyArray:
    rows = namespace(*parts).concatenate(parts)
    return pick(pad(rows, (1, 0), *[(0, 0)] * (rows.ndim - 1), fill=empty), index + 1)


def _own_variance(source: Source) -> Float[AnyArray, "rows columns"]:
    xp = namespace(source.values, source.variance)
    values = source.values if source.values.ndim == 2 else source.values[..., 0]
    if source.variance is None:
        return np.full(values.shape, -1, values.dtype)
    return xp.where(xp.isnan(values) & ~xp.isfinite(source.variance), 0, source.variance)

"""`Record`: time-stamped tables as the arguments of a filter or smoother."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta
from typing import TYPE_CHECKING, Any, Literal, Protocol, Self, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from srtm._arrays import Numbers, as_rows
from srtm._checks import callers_level, require_memory
from srtm._data.samples import Channels, NamedAggregation, RecordLike, Samples
from srtm._data.sources import labels_with
from srtm._labels import Span, by_number, span_of
from srtm._models.base import Model, inspection_of
from srtm._models.validation import time_axes
from srtm._results import Gaussian
from srtm._strategies.calls import aggregate, chosen_channels
from srtm._tables import Stamp
from srtm._typing import Count, Names, Real
from srtm._utilities.extras import require
from srtm._windows import Windows

if TYPE_CHECKING:
    import pandas as pd
    from pandas.api.typing import NaTType

    # pandas declares that `Timestamp(...)` and `Timedelta(...)` may give NaT.
    Instant: TypeAlias = str | date | np.datetime64 | pd.Period | NaTType
    Duration: TypeAlias = str | timedelta | np.timedelta64 | NaTType
    Hold: TypeAlias = Duration | Literal["forever"]
    Frame: TypeAlias = "pd.DataFrame | pd.Series | SupportsPandas"


class SupportsPandas(Protocol):
    """A table of polars, Arrow or the like."""

    def to_pandas(self) -> Any: ...


@dataclass(frozen=True, eq=False, repr=False)
class Record(RecordLike):
    """Time-stamped measurements and inputs, laid on a grid of steps.

    Step `t` starts at `time[t]`, which is `t` times `step` after `origin`. Build a
    record with `from_frames`; it needs pandas.

    ```python
    record = srtm.Record.from_frames(lab, sensors, step="1min", channels=["purity"])
    table = record.to_frame(srtm.smooth(model, record).signal)
    ```

    As the `y` of a call it brings its `u` and its `steps`. If the model's channels or inputs
    have names, the record's are matched to them, and otherwise they count by position. A linear
    model in continuous time is estimated at the instants `time`.

    Attributes:
        samples: The `Samples` of each table of `lab` and then of `sensors`, each in time order. A
            table whose columns have several frequencies gives one for each, the finest first.
        rows: For each of `samples`, the labels of the table's rows that it came from.
        u: The mean of each input over each step, or None if there are no inputs.
        steps: The number of steps.
        origin: The start of step 0.
        step: The length of a step, or for steps of the calendar a pandas offset.
        channels: The names of the channels that `samples` count.
        input_names: The labels of the columns of `u`.
        flow: The flow in each step, or None if there is none.
    """

    samples: list[Samples]
    rows: "list[pd.Index]"
    u: Float[np.ndarray, "T nu"] | None
    steps: int
    origin: "pd.Timestamp"
    step: "pd.Timedelta | Any"
    channels: tuple[str | None, ...]
    input_names: tuple[Hashable, ...] = field(default=(), kw_only=True)
    flow: Float[np.ndarray, " T"] | None = field(default=None, kw_only=True)
    # As `rows`, for each column: the values of one sample come from several rows of a long table.
    _value_rows: "list[list[pd.Index]] | None" = field(default=None, kw_only=True)
    _instants: Windows | None = field(default=None, kw_only=True)

    @classmethod
    def from_frames(
        cls,
        lab: "Frame | Sequence[Frame] | Mapping[str, Frame] | None",
        sensors: "Frame | None" = None,
        inputs: "Frame | None" = None,
        *,
        step: "Duration | pd.offsets.BaseOffset | None" = None,
        channels: Names[str | None] | None = None,
        start: str = "start",
        end: str = "end",
        duration: "Duration | None" = None,
        time: str = "time",
        channel: str = "channel",
        value: str = "value",
        variance: str | Mapping[str, str] | None = None,
        flow: "Frame | None" = None,
        input_names: Names[str] | None = None,
        origin: "Instant | None" = None,
        until: "Instant | None" = None,
        hold: "Hold | Mapping[str, Hold] | None" = None,
        below: str | Mapping[str, str] | None = None,
        above: str | Mapping[str, str] | None = None,
        censored: bool = False,
        reported: "str | Duration | None" = None,
        stamp: Stamp | None = None,
    ) -> Self:
        """Read a lab table, a sensor export and a table of inputs.

        Names match whatever their letter case and stray spaces. Rows may come in any
        order, and empty rows and other columns are passed over. A table is a pandas
        DataFrame or Series, or whatever has `to_pandas()`.

        Args:
            lab: One window a row, from `start` up to `end`, or the period that its
                index labels. The model's `aggregation` says what a value means. Or a list or
                a dict of such tables, such as one of months and one of quarters. In those, or
                without `step`, a column that is filled only in each quarter's first or last month
                is quarterly.
            sensors: Point readings. Each belongs to the step that contains its time, or for a
                model in continuous time, to that very instant.
            inputs: The columns of `u`, each held from one value to the next.
            step: One step of the model: a length of elapsed time, such as `"1min"`, or a
                step of the local calendar, such as `"daily"`, `"B"` or `"monthly"`. By
                default that of the finest table, which must be regular; a lone `lab` shows none.
            channels: The channels to read; by default every column of values. For a model whose
                channels have no names: one for each row of `C`, with None for a row with no data.
            start: The column of `lab` where windows start.
            end: The column of `lab` where they end.
            duration: A column of `lab`, or one length such as `"8h"`, to stand in for
                either `start` or `end`.
            time: The column of times in a `sensors` or `inputs` with no time index.
            channel: The column of channel names in a long `lab` or `sensors`, which is
                one that has no column named after a channel.
            value: The column of values in a long table.
            variance: The column of `lab` whose noise variances replace `R`, or a dict
                from each of its channels to such a column.
            flow: A flow rate on a time index, held like an input, that weights the
                time within each window of `lab`, and within the periods of `aggregate`.
            input_names: The columns of `inputs` to read; by default all. For a model whose inputs
                have no names: in the order of the columns of `B`.
            origin: The start of step 0. By default the earliest time in the three
                tables, rounded down to a whole step, or to its day for several days.
            until: The time that the steps must reach. By default the latest one in
                the three tables; a later one forecasts.
            hold: The longest that a value of `inputs` or `flow` may hold, or `"forever"`;
                or a dict of these by input's name and `"flow"`. A longer one is an error.
                By default, one held far longer than its neighbours draws a warning.
            below: The column of flags that marks a value as a limit which the measurement lay
                below, or a dict from channels to such columns.
            above: Likewise, above.
            censored: Whether to read cells such as `"<0.01"` and `">200"` as limits.
            reported: The column of `lab` that says when each result became known, or one delay
                such as `"2h"`. A filter then uses no result sooner. An empty cell is no delay.
            stamp: Where a date lies in the week or month that it stands for: at its `"start"`,
                at its `"end"`, which includes that day, or `"inside"` the calendar month or the
                week from Monday. Or a dict of these for `"lab"`, `"inputs"` and `"flow"`. By
                default the column's name decides, as `week_start` does, and then `lab`'s `freq`.

        Raises:
            ValueError: If a cell is wrong or ambiguous. The message names its table,
                column and row, and the cure.
        """
        require("pandas")
        from srtm._tables import frequencies
        from srtm._tables.grid import lay_grid, read_step
        from srtm._tables.measurements import channels_in, lab_tables, read_tables, require_channels
        from srtm._tables.signals import check_holds, input_matrix
        from srtm._tables.table import Table
        from srtm._tables.times import common_zone

        labs, kind = lab_tables(lab, channels), None if step is None else read_step(step)
        if not labs and any(x is not None for x in (duration, variance, reported)):
            raise ValueError("duration, variance and reported describe lab, which is None.")
        if not labs and sensors is None:
            raise ValueError("A record needs measurements: give lab, sensors or both.")
        if channels is None:
            measured = labs if sensors is None else [*labs, Table("sensors", sensors)]
            named = start, end, duration, time, variance, below, above, reported
            channels = channels_in(measured, channel, value, named)
        reader, tables, signals, rate = read_tables(
            labs, sensors, inputs, channels, start=start, end=end, duration=duration, time=time,
            channel=channel, value=value, variance=variance, flow=flow, input_names=input_names,
            below=below, above=above, censored=censored, stamp=stamp,
        )  # fmt: skip
        require_channels(tables, reader)
        windows, points = tables[: len(labs)], tables[len(labs) :]
        if duration is None:
            is_mixed = step is None or any(table.name != "lab" for table in labs)
            windows = [
                part
                for table in windows
                for part in frequencies.by_frequency(table, reader.names, is_mixed=is_mixed)
            ]
        if reported is not None:
            windows = [table.with_reports(reported) for table in windows]

        tables, changes = [*windows, *points], [signal.times for signal in signals]
        kind = kind or read_step(frequencies.finest_step(tables, changes))
        grid = lay_grid(
            starts=[table.starts for table in tables],
            ends=[table.ends for table in tables if table.ends],
            changes=changes,
            step=kind,
            origin=origin,
            until=until,
        )
        if step is None:
            frequencies.require_whole_steps(windows, grid)
        if rate is not None and not labs:
            common_zone([tables[0].starts, rate.times])
            rate.require_from(0, grid, "Add an earlier flow, or start later with origin=.")
        placed = [table.on_grid(grid, rate) for table in tables]
        u = input_matrix(signals, grid) if signals else None
        uses = [(str(signal.column.cells.name), signal, grid.span()) for signal in signals]
        if rate is not None:
            spans = [table.measured_spans() for table in windows] or [grid.span()]
            uses.append(("flow", rate, tuple(np.concatenate(spans, axis=1))))
        check_holds(hold, grid.calendar, uses)
        labels = [
            (table.table.frame.index, sources)
            for table, (_, sources) in zip(tables, placed, strict=True)
        ]
        return cls(
            samples=[samples for samples, _ in placed],
            rows=[index[sources.max(axis=1, initial=-1)] for index, sources in labels],
            u=u,
            steps=grid.steps,
            origin=grid.time_of(0),
            step=kind.offset,
            channels=tuple(channels),
            input_names=tuple(signal.column.cells.name for signal in signals),
            flow=rate and rate.step_totals(grid),
            _value_rows=[[index[rows] for rows in sources.T] for index, sources in labels],
            _instants=None if sensors is None else tables[-1].instants(placed[-1][1], grid),
        )

    @property
    def time(self) -> "pd.DatetimeIndex":
        """The start of each step."""
        return self._step_starts(0, self.steps)

    def to_frame(
        self,
        states: Gaussian | Mapping[str, Gaussian],
        names: Names[str] | None = None,
        *,
        level: Real = 0.95,
        first: Count | None = None,
    ) -> "pd.DataFrame":
        """Tabulate an estimate against the start of each step.

        Args:
            states: A row for each step, such as `result.fast`, `result.signal` or
                `result.decompose(...)`. Rows past the end of the record are forecasts, and
                carry on its grid.
            names: A name for each state; by default their own, or `x0`, `x1` and so on.
            level: The probability that the band holds.
            first: The step of the first row, if `states` is a slice: 4 for `result.fast[4:]`.

        Returns:
            The columns `name` (the mean), `name_low` and `name_high` for each state.
        """
        if isinstance(states, Mapping) and states and names is None:
            options = {"level": level, "first": first}
            tables = [self.to_frame(part, [name], **options) for name, part in states.items()]
            return require("pandas").concat(tables, axis=1)
        if not isinstance(states, Gaussian):
            raise TypeError(
                f"states must be a Gaussian, such as result.fast; got {type(states).__name__}."
            )
        if first is not None and (not isinstance(first, Count) or first < 0):
            raise ValueError(f"first must be a step, counted from 0; got {first!r}.")
        if states.mean.ndim != 2 or (first is None and len(states.mean) < self.steps):
            raise ValueError(
                f"states must have a row for each of the record's {self.steps} steps; "
                f"got means of shape {states.mean.shape}. Pass result.fast, from a "
                "call with steps=record.steps, or date a slice with first=."
            )
        return table_of(states, names, level, self._step_starts(int(first or 0), len(states)))

    def aggregate(
        self,
        model: Model,
        by: "Duration | pd.offsets.BaseOffset",
        *,
        aggregation: NamedAggregation | None = None,
        channels: Channels | None = None,
        flow: bool | Numbers = True,
        level: Real = 0.95,
    ) -> "pd.DataFrame":
        """Estimate the channels over periods of the calendar, with their bands.

        Args:
            model: The plant.
            by: The periods, such as `"YS"`, `"monthly"`, `"W"`, `"D"` or `"8h"`.
            aggregation: `"mean"`, `"sum"`, `"first"` or `"last"`, or a dict of these for some
                channels. By default it is the mean, or the model's explicit weights if a channel
                has some. Those apply to whole periods, so the last may be a forecast.
            channels: Those to aggregate, by name or number; by default all.
            flow: Whether to weight means and sums by the record's flow, if it has one; or a
                weight for each step. A mean over no flow is left empty, with a warning.
            level: The probability that the band holds.

        Returns:
            A row for the start of each period, with columns as from `to_frame`. The last,
            `covered`, is the share of the period that lies in the record and is aggregated.
        """
        require("pandas")
        from srtm._tables.record_periods import calendar_of, periods_of

        periods = periods_of(calendar_of(self.step, self.origin), self.steps, self.origin.tz, by)
        plant = inspection_of(model).plant
        labels = labels_with(self, plant)
        chosen = chosen_channels(channels, labels, model.ny)
        given: dict[int, Any] = {} if aggregation is None else dict.fromkeys(chosen, aggregation)
        if isinstance(aggregation, Mapping):
            given = by_number("aggregation", aggregation, labels, model.ny)
        weighted = [c for c in chosen if c not in given and plant.weights[c] is not None]
        aggregations = {c: given.get(c, "mean") for c in chosen if c not in weighted}
        weights, whole = self._flow(flow), np.ones(len(periods.time), bool)
        has_flow = (
            whole
            if weights is None or "mean" not in aggregations.values()
            else _periods_with_flow(periods, weights)
        )

        # A point takes no flow, and a mean needs some. Channels that are alike share a call.
        calls: dict[tuple[bool, bool], dict[int, Any]] = {}
        for channel, own_aggregation in aggregations.items():
            is_weighted = weights is not None and own_aggregation in ("mean", "sum")
            calls.setdefault((is_weighted, own_aggregation == "mean" and not has_flow.all()), {})[
                channel
            ] = own_aggregation
        numbers = np.full((len(periods.time), len(chosen), 3), np.nan)
        for (is_weighted, needs_flow), own in calls.items():
            rows = has_flow if needs_flow else whole
            found = aggregate(
                model,
                self,
                start=periods.start[rows],
                stop=periods.stop[rows],
                channels=list(own),
                aggregation=own,
                flow=weights if is_weighted else None,
                steps=self.steps,
            )
            cells = np.ix_(rows, np.array([chosen.index(channel) for channel in own]))
            numbers[cells] = _with_band(found, level)
        # A period past the record can be forecast only as far as any inputs and regressors go.
        end = min([np.inf if plant.B is None else self.steps, *time_axes(plant).values()])
        start, stop = periods.whole
        if weighted and (rows := (start >= 0) & (stop <= end)).any():
            found = aggregate(model, self, start=start[rows], stop=stop[rows], channels=weighted)
            cells = np.ix_(rows, np.array([chosen.index(channel) for channel in weighted]))
            numbers[cells] = _with_band(found, level)

        names = labels.of_channels(chosen) or [f"y{channel}" for channel in chosen]
        table = _tabulated(numbers, names, periods.time)
        table.insert(len(table.columns), "covered", periods.covered, allow_duplicates=True)
        return table

    def _flow(self, flow: bool | Numbers) -> Float[np.ndarray, " T"] | None:
        if isinstance(flow, bool | np.bool_ | None):
            return self.flow if flow else None
        weights = np.asarray(as_rows("flow", flow))
        if weights.shape != (self.steps,):
            raise ValueError(
                f"flow must have a weight for each of the record's {self.steps:,} steps; got "
                f"shape {weights.shape}."
            )
        self._check_dates(span_of("", flow, self.steps), "flow")
        return weights

    def _place_of(self, source: int, row: int) -> str:
        time = self._step_starts(int(self.samples[source].start[row]), 1)[0]
        return f"the record's row {self.rows[source][row]} (in the step from {time})"

    def _origin_for(self, step: int) -> str:
        time = str(self._step_starts(step, 1)[0]).removesuffix(" 00:00:00")
        return f"the record earlier, with origin={time!r}"

    def _check_dates(self, span: Span, subject: str | None = None) -> None:
        from srtm._tables.record_periods import calendar_of, check_dates

        subject = subject or f"the part {span.part!r}"
        check_dates(span, subject, calendar_of(self.step, self.origin), self.origin.tz)

    def _step_starts(self, first: int, count: int) -> "pd.DatetimeIndex":
        require("pandas")
        from srtm._tables.grid import read_step

        require_memory(f"The times of {count:,} steps", 32 * count, "Take a longer step.")
        return read_step(self.step).starts(self.origin, first, count).rename("time")

    def __repr__(self) -> str:
        lines = [f"Record of {self.steps} steps of {self.step} from {self.origin}"]
        for samples in self.samples:
            counts = np.sum(~np.isnan(samples.values), axis=0)
            lines += [
                f"  {self.channels[int(channel)]}: {count} values"
                for channel, count in zip(samples.channels or (), counts, strict=True)
            ]
        if self.u is not None:
            lines.append(f"  inputs: {self.u.shape[1]}")
        return "\n".join(lines)


def _periods_with_flow(periods: Any, flow: Float[np.ndarray, " T"]) -> Bool[np.ndarray, " periods"]:
    """Say in which periods anything flowed, and warn of the others."""
    has_flow = Windows(periods.start, periods.stop).totals(flow[:, None])[:, 0] != 0
    if not has_flow.all():
        warnings.warn(
            f"Nothing flowed in {np.sum(~has_flow)} of the periods, the first from "
            f"{periods.time[~has_flow][0]}. They have no weighted mean, so it is left empty.",
            stacklevel=callers_level(),
        )
    return has_flow


def table_of(states: Gaussian, names: Names[str] | None, level: Real, time: Any) -> "pd.DataFrame":
    """Tabulate each state's mean and band against `time`."""
    if names is None:
        names = states.names or [f"x{i}" for i in range(states.mean.shape[1])]
    return _tabulated(_with_band(states, level), names, time)


def _with_band(states: Gaussian, level: Real) -> Float[np.ndarray, "rows n 3"]:
    return np.stack([states.mean, *states.interval(level)], axis=-1)


def _tabulated(
    numbers: Float[np.ndarray, "rows n 3"], names: Names[str], time: Any
) -> "pd.DataFrame":
    rows, n, _ = numbers.shape
    columns = [f"{name}{part}" for name in names for part in ("", "_low", "_high")]
    if isinstance(names, str) or not len(set(columns)) == len(columns) == 3 * n:
        raise ValueError(f"names must list {n} different names, one a state; got {names!r}.")
    return require("pandas").DataFrame(numbers.reshape(rows, 3 * n), time, columns)


def labelled_columns(record: Record) -> "list[tuple[str, pd.Index, pd.DatetimeIndex]]":
    """List each column of the samples: its channel, and each value's row label and time."""
    columns, time = [], record.time
    for table, samples in enumerate(record.samples):
        times = time[samples.start.astype(int)]
        for place, channel in enumerate(samples.channels or range(len(record.channels))):
            rows = record._value_rows[table][place] if record._value_rows else record.rows[table]
            columns.append((str(record.channels[int(channel)]), rows, times))
    return columns

"""Reading the tables of a record or an update, and turning their measurements into `Samples`."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import tzinfo
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from srtm._data.samples import Samples
from srtm._labels import find
from srtm._tables import Side, Stamp
from srtm._tables.cells import matches, read_duration
from srtm._tables.channels import ChannelReader, Limits, Values
from srtm._tables.clock import Ticks, parse_duration
from srtm._tables.grid import Grid
from srtm._tables.labels import (
    check_shared_stamp,
    date_columns,
    is_named_for_periods,
    stamps_by_table,
)
from srtm._tables.row_times import read_windows, time_column
from srtm._tables.signals import Signal, read_flow, read_inputs
from srtm._tables.table import Blame, Column, Table, TableRows
from srtm._tables.times import Times, common_zone, read_times
from srtm._typing import Names
from srtm._windows import Windows, checked_windows

_OFF_THE_CALENDAR = "lies on days that no step covers. Drop the row, or take step='daily'."


@dataclass(frozen=True, eq=False)
class Measurements:
    """The values of a lab's or sensors' table, with their times. Point readings have no `ends`."""

    table: Table
    values: Values
    starts: Times
    ends: Times | None = None
    variances: Float[np.ndarray, "rows channels"] | None = None
    reported: Ticks | None = None

    def with_reports(self, reported: Any) -> "Measurements":
        """Add the time at which each row became known, from a column or from one delay."""
        assert self.ends is not None
        is_text = isinstance(reported, str)
        if not is_text or (self.table.find(reported) is None and parse_duration(reported)):
            return replace(self, reported=self.ends.ticks + read_duration("reported", reported))
        times = read_times(self.table.get(reported, "reported= is a column, or a delay like '2h'."))
        common_zone([self.ends, times])
        times.column.refuse(
            times.known & self.ends.known & (times.ticks < self.ends.ticks),
            "is before the end of its window, when the result cannot have been known. Correct it.",
        )
        return replace(self, reported=np.where(times.known, times.ticks, self.ends.ticks))

    def on_grid(
        self, grid: Grid, flow: Signal | None
    ) -> tuple[Samples, Int[np.ndarray, "samples channels"]]:
        """Build the samples in time order, and give each value's row in the table, or -1."""
        table_rows = self._drop_rows_between_steps(self._rows_of_samples(), grid)
        rows = table_rows.max(axis=1, initial=-1)
        options = {}
        if self.ends is None:
            self._refuse_long_periods(grid)
            start = grid.calendar.step_of(self.starts.ticks[rows])
            stop, options["aggregation"] = start + 1, "last"
        elif flow is None:
            start = grid.calendar.position(self.starts.ticks[rows])
            stop = grid.calendar.position(self.ends.ticks[rows])
        else:
            has_flow = self._have_flow(rows, self.ends, flow, grid)
            table_rows, rows = table_rows[has_flow], rows[has_flow]
            start = flow.position(self.starts.ticks[rows], grid)
            stop = flow.position(self.ends.ticks[rows], grid)
            options["flow"] = flow.step_totals(grid)
            # If nothing flowed in its last step, a window stops a step before it can be known.
            ended = grid.calendar.position(self.ends.ticks[rows])
            if (is_early := np.ceil(stop) < np.ceil(ended)).any():
                options["reported"] = np.where(is_early, ended, stop)
        if self.variances is not None:
            options["variance"] = np.nan_to_num(_gather(self.variances, table_rows))
        if self.reported is not None:  # A sample is known once all its rows are.
            ticks = self.reported[np.where(table_rows < 0, rows[:, None], table_rows)].max(axis=1)
            options["reported"] = np.maximum(grid.calendar.position(ticks), stop)
        if self.values.sides.any():
            sides = _gather(self.values.sides, table_rows)
            options |= {"below": sides > 0, "above": sides < 0}
        values = _gather(self.values.numbers, table_rows)
        return Samples(values, start, stop, channels=self.values.channels, **options), table_rows

    def instants(self, table_rows: Int[np.ndarray, "samples channels"], grid: Grid) -> Windows:
        """When the samples of point readings that `on_grid` gave were taken, in steps."""
        position = grid.calendar.position(self.starts.ticks[table_rows.max(axis=1, initial=-1)])
        return checked_windows(position, position)

    def measured_spans(self) -> tuple[Ticks, Ticks]:
        """The edges of the rows that hold a value."""
        filled = self.values.filled()
        return self.starts.ticks[filled], (self.ends or self.starts).ticks[filled]

    def _drop_rows_between_steps(
        self, table_rows: Int[np.ndarray, "samples channels"], grid: Grid
    ) -> Int[np.ndarray, "kept channels"]:
        """Drop the empty rows that lie between business days, and refuse any that are not."""
        starts = self.starts.ticks
        ends = starts + 1 if self.ends is None else self.ends.ticks
        step = grid.calendar.step_of(starts)
        is_off = (starts >= grid.calendar.end(step)) & (ends <= grid.calendar.start(step + 1))
        self.starts.column.refuse(is_off & self.values.filled(), _OFF_THE_CALENDAR)
        return table_rows[~is_off[table_rows.max(axis=1, initial=-1)]]

    def _rows_of_samples(self) -> Int[np.ndarray, "samples channels"]:
        """Find the table's row for each value of each sample, or -1 for none.

        A long table's rows for one window join in one sample, as in a wide table, so
        that their noise has the correlation in `R`. A repeat opens another sample.
        """
        starts, ends = self.starts.ticks, (self.ends or self.starts).ticks
        width, places = len(self.values.channels), self.values.column_of_row
        rows = np.flatnonzero(self.starts.known)
        if places is None:
            rows = rows[np.lexsort((ends[rows], starts[rows]))]
            return np.repeat(rows[:, None], width, axis=1)
        rows = rows[places[rows] >= 0]
        keys = pd.DataFrame({"start": starts, "end": ends, "place": places}).iloc[rows]
        keys = keys.assign(repeat=keys.groupby(["start", "end", "place"]).cumcount())
        sample = keys.groupby(["start", "end", "repeat"]).ngroup().to_numpy()
        table_rows = np.full((sample.max(initial=-1) + 1, width), -1)
        table_rows[sample, places[rows]] = rows
        return table_rows

    def _have_flow(
        self, rows: Int[np.ndarray, " samples"], ends: Times, flow: Signal, grid: Grid
    ) -> Bool[np.ndarray, " samples"]:
        """Say which windows had any flow, and refuse a value for one that had none."""
        common_zone([self.starts, flow.times])
        first, last = self.starts.ticks[rows], ends.ticks[rows]
        needed = max(int(grid.calendar.step_of(first).min(initial=grid.steps)), 0)
        flow.require_from(needed, grid, "Add an earlier flow, or drop the lab's row.")
        has_flow = flow.is_ever_positive(first, last)
        for row in rows[~has_flow & self.values.filled()[rows]]:
            self.starts.column.fail(
                row,
                "starts a window with a value but no flow. Correct the flow, or empty the value.",
                Blame.ROWS,
            )
        return has_flow

    def _refuse_long_periods(self, grid: Grid) -> None:
        column = self.starts.column
        if isinstance(column.cells.dtype, pd.PeriodDtype):
            lengths = read_times(column, period_end=True).ticks - self.starts.ticks
            step = grid.calendar.step_of(self.starts.ticks)
            column.refuse(
                lengths > grid.calendar.end(step) - grid.calendar.start(step),
                "is a period longer than a step, so it is no point reading. Pass the "
                "table as lab, or choose the points with .to_timestamp().",
                Blame.DATE_FORMAT,
            )


def lab_tables(lab: Any, channels: Names[str | None] | None) -> list[Table]:
    """The tables of `lab`: none, one, a list or a dict. A key may name the channel of a Series."""
    if isinstance(lab, TableRows) or not isinstance(lab, Mapping | list | tuple):
        return [] if lab is None else [Table("lab", lab)]
    tables = []
    for key, frame in lab.items() if isinstance(lab, Mapping) else enumerate(lab):
        is_named = isinstance(frame, pd.Series) and isinstance(key, str)
        if is_named and (frame.name is None or find(key, list(channels or ())) is not None):
            frame = frame.rename(key)
        tables.append(Table(f"lab[{key!r}]", frame))
    return tables


def channels_in(
    tables: Sequence[Table], channel: str, value: str, arguments: Sequence[Any]
) -> list[str]:
    """Name a channel for every column of numbers that no `arguments` name."""
    used = [n for a in arguments for n in (a.values() if isinstance(a, Mapping) else [a])]
    names = []
    for table in tables:
        if (long := table.find(channel)) and table.find(value):
            labels = long.text().dropna().unique()
        else:
            taken = [c for name in used if isinstance(name, str) and (c := table.find(name))]
            taken += [c for _, c in table.columns() if is_named_for_periods(c)]
            columns = table.value_columns(taken + date_columns(table, years_count=False))
            labels = [column.cells.name for column in columns if _is_channel(column)]
        names += [str(label).strip() for label in labels]
    return list(dict.fromkeys(names))


def _is_channel(column: Column) -> bool:
    """Whether it has a name and is not mostly words. Bad numbers get their error when read."""
    is_words = 2 * matches(column.text(), r"\D*$").sum() > column.filled().sum()
    return not (is_words or str(column.cells.name).startswith("Unnamed: "))


def read_lab(
    table: Table,
    channels: ChannelReader,
    start: str,
    end: str,
    duration: Any,
    variance: str | Mapping[str, str] | None,
    zone: tzinfo | None,
    stamp: Side | None,
) -> Measurements:
    """Read a table with one window a row. `zone` is that of the record's other tables."""
    values = channels.read(table)
    starts, ends = read_windows(table, start, end, duration, values.filled(), zone, stamp)
    if variance is None:
        return Measurements(table, values, starts, ends)
    variances = channels.read_variances(table, variance, values)
    return Measurements(table, values, starts, ends, variances)


def read_sensors(sensors: Any, channels: ChannelReader, time: str) -> Measurements:
    """Read a table with one point in time a row."""
    table = Table("sensors", sensors)
    values = channels.read(table)
    times = read_times(time_column(table, time))
    times.require(values.filled())
    return Measurements(table, values, times)


def require_channels(tables: Sequence[Measurements], channels: ChannelReader) -> None:
    """Insist that each name is in some table: a misspelt one would lose its data."""
    channels.require_flags([measurements.table for measurements in tables])
    found = {channel for measurements in tables for channel in measurements.values.channels}
    for channel, name in enumerate(channels.names):
        if name is not None and channel not in found:
            raise ValueError(
                f"No table holds the channel {name!r}. Correct the name, or put None "
                "in channels= for a row of C that has no data. "
                + " ".join(measurements.table.contents() for measurements in tables)
            )


def _gather(
    numbers: Float[np.ndarray, "rows channels"], table_rows: Int[np.ndarray, "samples channels"]
) -> Float[np.ndarray, "samples channels"]:
    return np.where(table_rows >= 0, np.take_along_axis(numbers, table_rows, axis=0), np.nan)


class Tables(NamedTuple):
    """All the tables of a call, read but not yet on a grid. `measured` has the labs' first."""

    channels: ChannelReader
    measured: list[Measurements]
    inputs: list[Signal]
    flow: Signal | None


def read_tables(
    labs: Sequence[Table],
    sensors: Any,
    inputs: Any,
    channels: Names[str | None],
    zone: tzinfo | None = None,
    *,
    start: str = "start",
    end: str = "end",
    duration: Any = None,
    time: str = "time",
    channel: str = "channel",
    value: str = "value",
    variance: str | Mapping[str, str] | None = None,
    flow: Any = None,
    input_names: Names[str] | None = None,
    below: Hashable | Mapping[str, Hashable] | None = None,
    above: Hashable | Mapping[str, Hashable] | None = None,
    censored: bool = False,
    stamp: Stamp | None = None,
) -> Tables:
    """Read all the tables of a call. The keywords are those of `Record.from_frames`.

    A lab's periods have no zone of their own, so they take `zone`, or else the other tables'.
    """
    for name, names in {"channels": channels, "input_names": input_names}.items():
        if isinstance(names, str | set):
            raise TypeError(f"{name} must be a list of names; got {names!r}.")
    known = ChannelReader(tuple(channels), channel, value, Limits(below, above, censored))
    measured = [] if sensors is None else [read_sensors(sensors, known, time)]
    stamped = dict.fromkeys(["lab", *(lab.name for lab in labs), "inputs", "flow"])
    sides, is_shared = stamps_by_table(stamp, list(stamped)), isinstance(stamp, str)
    held, rate, fits = [], None, {}
    if inputs is not None:
        held = read_inputs(inputs, time, input_names, sides.get("inputs"), is_shared)
        fits["inputs"] = held[0].times.fit
    if flow is not None:
        rate = read_flow(flow, time, sides.get("flow"), is_shared)
        fits["flow"] = rate.times.fit
    others = [table.starts for table in measured] + [s.times for s in (*held, rate) if s]
    zones = [times.zone for times in others] + [getattr(t.frame.index, "tz", None) for t in labs]
    zone = zone or next(filter(None, zones), None)
    for place, lab in enumerate(labs):
        side: Side | None = sides.get(lab.name) or sides.get("lab")
        measured.insert(place, read_lab(lab, known, start, end, duration, variance, zone, side))
        fits[lab.name] = measured[place].starts.fit
    check_shared_stamp(stamp, fits)
    return Tables(known, measured, held, rate)

"""The period that each row of a table stands for, as a pair of edges."""

import warnings
from dataclasses import dataclass, replace
from datetime import tzinfo
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int
from pandas.api.types import is_string_dtype

from srtm._checks import callers_level
from srtm._tables import Side
from srtm._tables.calendars import Calendar, Listed, Months, month_starts, months_at
from srtm._tables.cells import nearest_ticks
from srtm._tables.clock import (
    DAY,
    Ticks,
    edges_of,
    farthest_time,
    format_time,
    readings_at,
    spoken_span,
    stamps_at,
    ticks_at,
    ticks_of,
)
from srtm._tables.labels import read_labels, side_in_frequency, side_in_name
from srtm._tables.recognition import (
    CalendarFit,
    CalendarMismatch,
    calendar_around,
    on_side,
    recognise,
)
from srtm._tables.steps import custom_business_days
from srtm._tables.table import Column
from srtm._tables.times import Times, are_hour_24, common_zone, read_times

STATE_THE_EDGES = (
    "State the periods with a PeriodIndex (.to_period), or with an IntervalIndex of their "
    "edges (pandas.IntervalIndex.from_breaks)."
)
INCLUSIVE_ENDS = (
    "and the other ends seem to name each period's last day or month. A date alone means "
    "midnight, which leaves that day out, so give the next date as each end."
)
_DUPLICATE_CURE = "Keep one; or if another column completes the date, join them in a PeriodIndex."
_WHICH_SIDE = (
    "and the other dates could each start a period, end one or lie inside one. Say which, with "
    "stamp='start', 'end' (which includes that day) or 'inside' (the calendar month, or the week "
    "from Monday), or with a name such as 'start' or 'week_ending'. Or give the periods as a "
    "PeriodIndex or an IntervalIndex."
)
_FEWEST_EMPTY_PERIODS = 20  # A shorter gap may well be missing data.
_ENOUGH_DATES = 8  # No two calendars agree for longer.


@dataclass(frozen=True, eq=False)
class Periods:
    """Periods in time order: the `i`-th is row `rows[i]`, from `start[i]` up to `end[i]`.

    Attributes:
        labels: The cells that they were read from.
        index: The same, as pandas has them.
        fit: The calendar that gave the edges, unless the labels state their own.
    """

    labels: Column
    index: Any
    rows: Int[np.ndarray, " periods"]
    start: Ticks
    end: Ticks
    zone: tzinfo | None
    fit: CalendarFit | None = None

    @property
    def are_intervals(self) -> bool:
        return isinstance(self.index, pd.IntervalIndex)

    @property
    def time_of_day(self) -> int | None:
        """When the periods start, if they are whole days or longer and all agree."""
        if self.fit is not None:
            return self.fit.time_of_day
        times = readings_at(np.append(self.start, self.end), self.zone) % DAY
        return None if np.ptp(times) else int(times[0])

    def calendar(self) -> Calendar:
        """The calendar whose steps are these periods, provided that they have no `holes`."""
        return self.fit.calendar if self.fit else Listed(np.append(self.start, self.end[-1]))

    def intervals(self) -> pd.IntervalIndex:
        left, right = (stamps_at(ticks, self.zone) for ticks in (self.start, self.end))
        return pd.IntervalIndex.from_arrays(left, right)

    def holes(self) -> Int[np.ndarray, " holes"]:
        """The periods that are followed by one with no row."""
        skips = np.diff(self.fit.steps) > 1 if self.fit else self.start[1:] > self.end[:-1]
        return np.flatnonzero(skips)

    def span(self, period: int | np.integer) -> str:
        return spoken_span(self.start[period], self.end[period], self.zone)

    def on_clock(self, zone: tzinfo | None, time_of_day: int | None = None) -> Self:
        """Move the periods to the same wall-clock times in another zone, or to another hour."""
        edges = [readings_at(ticks, self.zone) for ticks in (self.start, self.end)]
        if time_of_day is not None:
            edges = [readings // DAY * DAY + time_of_day for readings in edges]
        return replace(
            self, start=ticks_at(edges[0], zone), end=ticks_at(edges[1], zone), zone=zone
        )

    def refuse_mistyped_year(self) -> None:
        """Refuse a first or last date so far from the others that its year seems wrong."""
        if len(self.start) < 3:  # Either of two dates could be the wrong one.
            return
        far = farthest_time(self.start, self.end)
        shortest_gap = _FEWEST_EMPTY_PERIODS * int(np.median(self.end - self.start))
        if far.is_alone and far.looks_mistyped(shortest_gap, times_the_rest=1):
            self.labels.fail(
                far.row,
                f"lies alone, {far.gap / DAY / 365.25:,.0f} years from the other dates. Is the "
                "year mistyped? If not, confirm it with a row of NaN for the period beside it.",
            )

    def check_holes(self) -> None:
        """Warn of a period with no row, or raise if it could be part of a longer neighbour."""
        if self.fit is None or not len(holes := self.holes()):
            return
        when = format_time(self.end[int(holes[0])], self.zone)
        cure = f"If its value is missing, add a row that holds NaN. {STATE_THE_EDGES}"
        if not self.fit.is_named:
            self.labels.fail(
                holes[0] + 1,
                f"follows a gap: the period from {when} has no row, so it could be missing "
                f"or part of a neighbour. {cure}",
            )
        warnings.warn(
            f"{self.labels.place} has no row for the period from {when}, which is taken as "
            f"missing and not as part of a neighbour. {cure}",
            stacklevel=callers_level(),
        )


def read_periods(
    columns: list[Column],
    filled: Bool[np.ndarray, " rows"],
    step: Any = None,
    stamp: Side | None = None,
    requires_side: bool = True,
) -> Periods:
    """Read periods from one column of labels, or two of edges. Empty rows are passed over.

    `step` is the frequency that pandas has noted for the labels, if any. Where a date lies in its
    period is said by `stamp`, or else by the column's name, or by `step`. Weekly or mid-month
    dates with none of these are an error, unless the caller needs only their order.
    """
    column = columns[-1]
    index: Any = (
        read_labels(column) if len(columns) == 1 else _read_intervals(columns[0], column, filled)
    )
    column.refuse(
        filled & index.isna(), "leaves a value with no date. Fill it in, or drop the row."
    )
    if not len(rows := np.flatnonzero(~index.isna())):
        raise ValueError(f"{column.place} has too few values: no row has a date.")
    if isinstance(index, pd.DatetimeIndex):
        start, end, zone = ticks_of(index), None, index.tz
    else:
        start, end, zone = stated_edges(index)
    rows = rows[np.argsort(start[rows], kind="stable")]
    labels, index, start = replace(column, cells=column.cells.iloc[rows]), index[rows], start[rows]
    for repeat in np.flatnonzero(np.diff(start) == 0):
        labels.fail(
            repeat + 1, f"makes two rows for {format_time(start[repeat], zone)}. {_DUPLICATE_CURE}"
        )

    if end is None or getattr(index, "freqstr", None) == "B":
        fit = _fit_calendar(labels, start, zone, step, stamp, requires_side)
        edges = fit.calendar.start(fit.steps), fit.calendar.end(fit.steps)
        return Periods(labels, index, rows, *edges, zone, fit)
    periods = Periods(labels, index, rows, start, end[rows], zone)
    if periods.are_intervals:
        _check_intervals(periods)
    elif is_string_dtype(labels.cells) and labels.text().str.fullmatch(r"\d{4}").all():
        return replace(periods, index=stamps_at(start, None).rename(index.name))  # As ISO dates.
    return periods


def as_intervals(dates: Any) -> Any:
    """Convert sorted dates to the periods that they label, if they fit a calendar."""
    try:
        periods = read_periods(
            [Column("", pd.Series(dates))], np.ones(len(dates), bool), dates.freq
        )
    except ValueError:
        return dates
    return periods.intervals()


def stated_edges(index: Any) -> tuple[Ticks, Ticks, tzinfo | None]:
    """The starts, the ends and the zone of a `PeriodIndex` or an `IntervalIndex`."""
    if isinstance(index, pd.PeriodIndex):
        return *edges_of(index), None
    return nearest_ticks(index.left), nearest_ticks(index.right), index.left.tz


def _fit_calendar(
    labels: Column,
    ticks: Ticks,
    zone: tzinfo | None,
    step: Any,
    stamp: Side | None,
    requires_side: bool,
) -> CalendarFit:
    """Find the calendar of some sorted dates, and where in their periods they lie."""
    if days := custom_business_days(step):
        origin = int(readings_at(ticks[:1], zone)[0])
        return CalendarFit(
            replace(days, origin=origin, clock=zone), np.arange(len(ticks)), origin % DAY
        )
    count, is_24 = len(ticks), are_hour_24(labels)
    if step is not None and step.n > 0 and zone is None and count < _ENOUGH_DATES:
        first = stamps_at(ticks[:1], None)[0]
        ticks = ticks_of(pd.date_range(first, periods=_ENOUGH_DATES, freq=step, unit="us"))
    # Only an end is written as 24:00, and it belongs to the day that is written.
    side = stamp or side_in_name(labels.cells.name) or ("end" if is_24.any() else None)
    if is_24.all() and side != "start":
        ticks = ticks - 1
    try:
        if side != "inside" or not (fit := calendar_around(ticks, zone)):
            fit = recognise(ticks, zone)
            if fit.needs_side and not (side := side or side_in_frequency(step)) and requires_side:
                labels.fail(0, _WHICH_SIDE)
            if side and not stamp:
                _check_name(labels, fit, side, are_dates=not readings_at(ticks, zone)[0] % DAY)
            fit = on_side(fit, ticks, zone, side) if side else fit
    except CalendarMismatch as mismatch:
        row, problem = min(mismatch.row, count - 1), mismatch.problem
    else:
        return fit._replace(steps=fit.steps[:count], has_side=side is not None)
    labels.fail(row, f"{problem} {STATE_THE_EDGES}")


def _check_name(labels: Column, fit: CalendarFit, side: Side, are_dates: bool) -> None:
    """Refuse dates that usually mark one side of a period, under a name that says the other."""
    is_day = fit.calendar.usual_length == DAY and are_dates
    is_edge = is_day or (isinstance(fit.calendar, Months) and not fit.needs_side)
    if is_edge and (usual := "end" if fit.labels_ends else "start") != side:
        labels.fail(
            0,
            f"would {usual} a period, but its column's name says it {side}s one. Say which with "
            f"stamp=, where 'end' includes that day. {STATE_THE_EDGES}",
        )


def check_order(starts: Times, ends: Times, empty_cure: str = "") -> None:
    """Insist that each window ends after it starts."""
    known = starts.known & ends.known
    ends.column.refuse(
        known & (ends.ticks < starts.ticks),
        "ends the window before it starts. Correct the start or the end.",
    )
    ends.column.refuse(
        known & (ends.ticks == starts.ticks),
        "ends the window as it starts. A date alone means midnight, so a whole day "
        f"ends on the next date.{empty_cure}",
    )


def _read_intervals(first: Column, last: Column, filled: Bool[np.ndarray, " rows"]) -> pd.Index:
    starts, ends = read_times(first), read_times(last, period_end=True)
    zone, known = common_zone([starts, ends]), starts.known & ends.known
    starts.require(filled)
    ends.require(filled)
    check_order(starts, ends)
    left, right = (stamps_at(times.ticks, zone).where(known) for times in (starts, ends))
    return pd.IntervalIndex.from_arrays(left, right, closed="left")


def _check_intervals(periods: Periods) -> None:
    labels, start, end = periods.labels, periods.start, periods.end
    labels.refuse(start == end, "is empty. A whole day ends on the next date.")
    labels.refuse(
        np.append(False, start[1:] < end[:-1]), "overlaps the period before it. Correct an edge."
    )
    if ends_look_inclusive(start, end, periods.zone):
        labels.fail(0, f"{INCLUSIVE_ENDS} If they are truly left out, give one a row of NaN.")


def ends_look_inclusive(start: Ticks, end: Ticks, zone: tzinfo | None) -> bool:
    """Whether periods of plain dates seem to name their last day or month, and not their end."""
    start, end = (np.unique(readings_at(ticks, zone)) for ticks in (start, end))
    if not len(start) or (np.append(start, end) % DAY).any() or np.isin(end, start).any():
        return False
    if len(start) != len(end) or (end - start <= DAY).any():
        return False

    def start_months(readings: Ticks) -> bool:
        return np.array_equal(month_starts(months_at(readings)), readings)

    if start_months(start) and start_months(end):
        return bool(np.isin(months_at(end) + 1, months_at(start)).any())
    return bool(np.isin(end + DAY, start).any()) or (
        start_months(start) and start_months(end + DAY)
    )

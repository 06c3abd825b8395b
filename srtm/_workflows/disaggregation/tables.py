"""Reads pandas tables, and lays their slow periods over the fast steps.

It imports pandas, so it is itself imported only when a table is given.
"""

import functools
import re
from dataclasses import dataclass, replace
from datetime import date, timedelta
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from pandas.api.types import is_integer_dtype, is_numeric_dtype, is_string_dtype

from srtm._labels import fold
from srtm._tables import Side
from srtm._tables.calendars import Calendar, Even, Listed, month_starts, months_at
from srtm._tables.cells import matches, read_numbers, single
from srtm._tables.clock import (
    DAY,
    WEEK,
    as_starts,
    parse_duration,
    readings_at,
    stamps_at,
    ticks_at,
    ticks_of,
)
from srtm._tables.labels import (
    find_labels,
    is_named_for_periods,
    read_labels,
    refuse_other_rows,
    side_in_name,
    stamps_by_table,
)
from srtm._tables.periods import STATE_THE_EDGES, Periods, read_periods, stated_edges
from srtm._tables.record_periods import whole_periods
from srtm._tables.steps import ALIAS_OF_WORD, MONTHS, WEEKDAYS, Step, calendar_step
from srtm._tables.table import Column, Table
from srtm._tables.times import HOUR_24, read_stamps, refuse_numeric_dates, require_clock

_NAMES_OF_REMARKS = r"(comment|flag|footnote|note|remark)s?"
# At most a unit or a currency beside it, as in "12 kg" and "EUR 12". Or a spreadsheet's error.
_LIKE_A_NUMBER = r"((?-i:[A-Z]{3}) ?)?\W*\d[\W\d]*(\S+\s*)?$|#"
_LIKE_A_DUMMY = r"(yes|no|y|n|true|false|on|off)$"


@dataclass(frozen=True, eq=False)
class Sheet:
    """A table's columns of values.

    Attributes:
        labels: The index or the columns that hold dates, if any do.
        stamp: Where the user says that a date lies in its period.
        requires_side: Whether weekly or mid-month dates are an error if nothing says that.
    """

    table: Table
    labels: list[Column]
    columns: list[Column]
    stamp: Side | None
    requires_side: bool = True

    @functools.cached_property
    def names(self) -> tuple[Any, ...]:
        return (None,) if self.table.is_nameless else tuple(c.cells.name for c in self.columns)

    def distinct_names(self) -> tuple[Any, ...]:
        seen: dict[Any, Column] = {}
        for name, column in zip(self.names, self.columns, strict=True):
            if seen.setdefault(name, column) is not column:
                self.table.fail_on_duplicates(name, seen[name], column)
        return self.names

    @functools.cached_property
    def cells(self) -> tuple[Float[np.ndarray, "rows columns"], dict[int, str]]:
        """The numbers, and the error for each column that could not be read."""
        numbers, faults = np.full((len(self.table.frame), len(self.columns)), np.nan), {}
        for j, column in enumerate(self.columns):
            try:
                numbers[:, j] = read_numbers(column)
            except ValueError as fault:
                faults[j] = str(fault)
        return numbers, faults

    @property
    def is_by_years(self) -> bool:
        return len(self.labels) == 1 and is_numeric_dtype(self.labels[0].cells)

    @functools.cached_property
    def filled(self) -> Bool[np.ndarray, " rows"]:
        """Which rows hold a value."""
        numbers, faults = self.cells
        has_faults = (self.columns[j].filled() for j in faults)
        return np.asarray(np.any([*~np.isnan(numbers.T), *has_faults], axis=0))

    def by_position(self) -> tuple[Int[np.ndarray, " kept"], pd.Index]:
        """The rows that count by position, and their labels. Among dates, empty rows do not."""
        own = self.table.frame.index
        if not self.labels:
            return np.arange(len(own)), own
        column = self.labels[0]
        rows = np.flatnonzero(self.filled | column.filled())
        if column.place != self.table.index().place:
            own = read_labels(column)
        elif not is_numeric_dtype(own):  # The dates are not used, so any form will do.
            refuse_other_rows(column)
        if not (self.filled & ~column.filled()).any():
            _refuse_missing_rows(column)
        return rows, own[rows]

    @functools.cached_property
    def periods(self) -> Periods:
        """The rows in time order."""
        table = self.table
        if not self.labels and not is_string_dtype(table.frame.index):
            raise ValueError(
                f"The index of {table.name} holds no dates, and nor does a column. Set one "
                f"that does, or give ratio=.{table.hint_on_dates()} {table.contents()}"
            )
        labels, step = self.labels or [table.index()], getattr(table.frame.index, "freq", None)
        return read_periods(labels, self.filled, step, self.stamp, self.requires_side)


def read_sheet(
    name: str, data: Any, *, years_count: bool, are_series: bool, stamp: Any = None
) -> Sheet:
    """Split a table into its labels and its columns of values.

    With `years_count`, a column of years labels the rows. If it is the only column, its name must
    say so too.
    """
    table = Table(name, data)
    may_be_years = table.frame.shape[1] > 1 or any(
        is_named_for_periods(c) for _, c in table.columns()
    )
    labels = find_labels(table, years_count=years_count and may_be_years)
    columns = table.value_columns(labels)
    if labels and labels[0].place != table.index().place:
        columns = [column for column in columns if not _is_saved_index(column)]
    for column in columns if not labels else ():
        # Among regressors that count by position, a year or a time may be a trend.
        is_trend = not years_count and fold(column.cells.name) in ("time", "year")
        if is_named_for_periods(column) and not is_trend:
            refuse_numeric_dates(column, column.filled())
    columns = [column for column in columns if not _is_remarks(column)] or columns
    if not columns:
        cure = "" if are_series else " For no indicator, leave it out and give to= or ratio=."
        raise ValueError(f"{name} has no column of values.{cure} {table.contents()}")
    return Sheet(table, labels, columns, stamps_by_table(stamp, ("low", "indicators")).get(name))


def periods_if_any(sheet: Sheet) -> Periods | None:
    """The rows' periods, or `None` if their labels fit no calendar."""
    try:
        return sheet.periods if sheet.labels else None
    except ValueError:
        return None


def _refuse_missing_rows(column: Column) -> None:
    """Raise for a missing week, month or year, which would shift the later ones.

    Days are exempt, since they may skip holidays.
    """
    try:
        periods = read_periods([column], column.filled(), requires_side=False)
    except ValueError:
        return
    holes = periods.holes()
    is_uneven = len(holes) < max(len(periods.rows) - 1, 2)  # Each December is evenly spaced.
    if len(holes) and is_uneven and (periods.end - periods.start).min() > 6 * DAY:
        periods.labels.fail(
            holes[0] + 1,
            "follows a period with no row, but with ratio= rows count by position. Add the row, "
            "with NaN for a missing value.",
        )


def _is_saved_index(column: Column) -> bool:
    """Whether `to_csv` made this column of a table's row numbers."""
    return column.cells.name == "Unnamed: 0" and is_integer_dtype(column.cells)


def _is_remarks(column: Column) -> bool:
    """Whether a column has only words. One that may be data, with a bad cell, is an error later."""
    is_so_named = re.fullmatch(_NAMES_OF_REMARKS, fold(column.cells.name)) is not None
    if is_numeric_dtype(column.cells):
        return is_so_named and not column.filled().any()
    text = column.text()
    if is_so_named and np.isnan(np.asarray(pd.to_numeric(text, errors="coerce"), float)).all():
        return True
    has_words, has_digits = (matches(text, f"(?s).*{p}") for p in (r"[^\W\d]{3}", r"\d"))
    is_dummy = matches(text, _LIKE_A_DUMMY).sum() == text.count()
    may_be_data = (
        matches(text, _LIKE_A_NUMBER).any() or 2 * has_digits.sum() > len(text) or is_dummy
    )
    return bool(has_words.any() and not may_be_data)


class Dates(NamedTuple):
    """The slow periods, and the calendar and the zone of the fast steps."""

    slow: Periods
    calendar: Calendar
    zone: Any


@dataclass(frozen=True, eq=False)
class Subdivision:
    """The steps that `to` cuts the slow periods into."""

    slow: Periods
    step: Step
    calendar: Calendar

    def __len__(self) -> int:
        return self.calendar.steps_to(int(self.slow.end[-1]))

    def index(self) -> pd.Index:
        """The steps' labels, of the same kind as those of the slow periods."""
        slow, step, calendar = self.slow, self.step, self.calendar
        if isinstance(slow.index, pd.PeriodIndex) and step.alias:
            first = stamps_at(np.array([calendar.origin]), None).to_period(step.alias)[0]
            return pd.period_range(first, periods=len(self))
        labels_ends = step.labels_ends
        if labels_ends is None:
            labels_ends = bool(slow.fit and slow.fit.labels_ends) and step.is_whole_days
        steps = np.arange(len(self))
        readings = (
            calendar.reading_at(steps + 1) - DAY if labels_ends else calendar.reading_at(steps)
        )
        labels = stamps_at(ticks_at(readings, calendar.clock), slow.zone)
        return pd.DatetimeIndex(labels, freq="infer") if labels_ends else as_starts(labels)


def subdivide(slow: Periods, to: str | None) -> Subdivision:
    """The steps of frequency `to` that cover the slow periods."""
    slow.refuse_mistyped_year()
    step, first = _read_frequency(to), int(slow.start[0])
    if step.is_whole_days:
        step = step if step.is_anchored else _nested(step, slow)
        return Subdivision(slow, step, step.holding(first, slow.zone, slow.time_of_day or 0))
    _refuse_timed_weeks(slow)
    calendar = step.starting(first, None)  # Hours run evenly through a change of the clocks.
    if slow.are_intervals and (calendar.position(slow.end) % 1).any():
        midnight = ticks_at(readings_at(slow.start[:1], slow.zone) // DAY * DAY, slow.zone)
        calendar = step.starting(int(midnight[0]), None).holding(first)
    return Subdivision(slow, step, calendar)


def refuse_holes(fast: Periods) -> None:
    for hole in fast.holes():
        raise ValueError(
            f"The indicators have a gap: no row follows the period {fast.span(hole)}, "
            f"and the next is {fast.index[hole + 1]}. Fill it first, for instance with "
            ".asfreq() and .interpolate()."
        )


def on_clock_of_steps(slow: Periods, fast: Periods) -> Periods:
    """Check that the indicators have no gap, and put the slow periods on their clock."""
    refuse_holes(fast)
    if fast.time_of_day is None:
        _refuse_timed_weeks(slow)
    if not slow.zone:
        require_clock(fast.labels)
    if slow.zone and fast.zone and str(slow.zone) != str(fast.zone):
        return slow
    # Whole days go by their dates: a closing price at 16:00 belongs to its day's month.
    by_date = slow.time_of_day is not None and not slow.are_intervals
    if by_date and fast.time_of_day is not None:
        return slow.on_clock(fast.zone, fast.time_of_day)
    return slow if slow.zone and fast.zone else slow.on_clock(fast.zone)


def locate(
    dates: Dates, seen: Bool[np.ndarray, " slow"], index: pd.Index
) -> tuple[Float[np.ndarray, " slow"], Float[np.ndarray, " slow"]]:
    """The steps at which each period starts and stops."""
    slow, calendar, _ = dates
    start, stop = calendar.position(slow.start), calendar.position(slow.end)
    covered = seen & (start >= 0) & (stop <= len(index))
    if covered.any() and np.median((stop - start)[covered]) <= 1:
        raise ValueError(
            f"The fast periods (the first is {index[0]}) must be shorter than "
            f"those of low (the first runs {slow.span(0)}). For totals over other periods, "
            "disaggregate to days and call the result's aggregate()."
        )
    slow.labels.refuse(covered & (start == stop), "has a value, but holds none of the fast steps.")
    return start, stop


def periods_by(
    dates: Dates, steps: int, by: Any
) -> tuple[pd.Index, Float[np.ndarray, " periods"], Float[np.ndarray, " periods"]]:
    """The periods of a calendar that hold any of the steps, or stated ones, with their edges."""
    _, calendar, zone = dates
    if not isinstance(by, pd.Index):
        if not isinstance(by, str | pd.offsets.BaseOffset | timedelta | np.timedelta64):
            raise TypeError(f'by must name periods, such as "monthly"; got {by!r}.')
        index, *ticks = whole_periods(calendar, steps, zone, by)
    elif isinstance(by, pd.PeriodIndex) or by.inferred_type == "interval":
        if by.hasnans:
            raise ValueError("by has a period with no date. Leave it out.")
        *ticks, own = stated_edges(index := by)
        if own is None or zone is None:
            ticks = [ticks_at(readings_at(edge, own), zone) for edge in ticks]
    else:
        raise TypeError(f"by holds dates, which say nothing of lengths. {STATE_THE_EDGES}")
    start, stop = (calendar.position(edge) for edge in ticks)
    if isinstance(calendar, Listed):  # Beyond its edges, a step is taken to be of the usual length.
        start, stop = (
            position.clip(0, steps)
            + (edge - edge.clip(*calendar.edges[[0, -1]])) / calendar.usual_length
            for position, edge in zip((start, stop), ticks, strict=True)
        )
    return index, start, stop


def matching_rows(steps: Periods, other: Periods, subject: str) -> Int[np.ndarray, " steps"]:
    """Which of the other periods each step is, or -1. None may cover a step only in part."""
    if all(one.fit and one.fit.needs_side for one in (steps, other)):
        # The same date means the same week or month, unless a name says otherwise.
        rows = other.index.get_indexer(steps.index)
        is_alike = steps.calendar().usual_length // WEEK == other.calendar().usual_length // WEEK
        if is_alike and (rows >= 0).any() and not side_in_name(other.labels.cells.name):
            return rows
    if not (steps.zone and other.zone):
        other = other.on_clock(steps.zone)
    found = np.minimum(other.end.searchsorted(steps.start, side="right"), len(other.end) - 1)
    start, end = other.start[found], other.end[found]
    is_same = (start == steps.start) & (end == steps.end)
    for step in np.flatnonzero(~is_same & (start < steps.end) & (steps.start < end)):
        raise ValueError(
            f"{subject} must have one row a step, but it has one {other.span(found[step])}, "
            f"and a step runs {steps.span(step)}. Give it the index of indicators."
        )
    return np.where(is_same, found, -1)


def rows_named(key: Any, index: Any) -> Int[np.ndarray, " rows"]:
    """The rows that a label names. Among dates, "2020Q2" names those within that period."""
    is_dated = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.IntervalIndex)
    if not is_dated or isinstance(key, pd.Interval):
        return np.flatnonzero(index.isin([key]))
    if not isinstance(key, str | date | np.datetime64 | pd.Period):
        return np.zeros(0, int)
    if isinstance(index, pd.DatetimeIndex):
        start, zone = ticks_of(index), index.tz
        end = start + 1
    else:
        start, end, zone = stated_edges(index)
    try:
        if isinstance(key, str) and re.search(HOUR_24, key):
            key = read_stamps(single("The time", key))[0]
        named: Any = pd.Period(key) if isinstance(key, str) else key
        span = [named.start_time, named.end_time] if isinstance(named, pd.Period) else [named] * 2
        stamps = pd.DatetimeIndex(span)
    except ValueError:
        return np.zeros(0, int)
    first, last = ticks_of(stamps) if stamps.tz else ticks_at(ticks_of(stamps), zone)
    return np.flatnonzero((start <= last) & (first < end))


def _read_frequency(to: Any) -> Step:
    if not isinstance(to, str):
        raise TypeError(f"to must name a frequency, such as 'monthly'; got {to!r}.")
    if step := calendar_step(to) or (to.lower() in ("d", "w") and calendar_step(to.upper())):
        return step
    text = ALIAS_OF_WORD.get(to.lower(), to)
    length = parse_duration(f"1{text}" if text.isalpha() else text)
    if not length or length < 0 or text == "m":
        raise ValueError(
            f"to={to!r} is no frequency. Use one of {', '.join(ALIAS_OF_WORD)}, "
            "or a pandas alias such as 'MS', 'W-FRI' or 'B'."
        )
    span: Any = pd.Timedelta(length, "us")
    alias = f"{length // DAY}D" if length % DAY == 0 else pd.tseries.frequencies.to_offset(span)
    return Step(Even(length), Even(DAY), span, alias)


def _nested(step: Step, slow: Periods) -> Step:
    """Anchor quarters to the slow periods' fiscal year, or weeks to their first weekday."""
    edges = readings_at(np.append(slow.start, slow.end), slow.zone) // DAY * DAY
    months, name = months_at(edges), str(step.alias).partition("-")[0]
    if name.endswith("Q") and np.array_equal(month_starts(months), edges) and months[0] % 3:
        anchored = calendar_step(f"{name}-{MONTHS[months[0] % 12 - 1]}")
    elif name.endswith("W") and slow.are_intervals and not np.ptp(edges % WEEK):
        anchored = calendar_step(f"{name}-{WEEKDAYS[edges[0] // DAY % 7 - 1]}")
    else:
        return step
    return replace(anchored or step, labels_ends=step.labels_ends)


def _refuse_timed_weeks(slow: Periods) -> None:
    """Raise for end labels with a time of day, whose period is ambiguous."""
    if slow.fit and slow.fit.labels_ends and slow.fit.time_of_day:
        slow.labels.fail(
            0, f"could start a week, end one, or start its last day. {STATE_THE_EDGES}"
        )

"""Lays dated slow periods over the fast steps.

It imports pandas, so it is itself imported only when a table is given.
"""

from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from srtm._tables.calendars import Calendar, Even, Listed, month_starts, months_at
from srtm._tables.clock import (
    DAY,
    WEEK,
    as_starts,
    parse_duration,
    readings_at,
    stamps_at,
    ticks_at,
)
from srtm._tables.labels import side_in_name
from srtm._tables.periods import STATE_THE_EDGES, Periods, stated_edges
from srtm._tables.record_periods import whole_periods
from srtm._tables.steps import ALIAS_OF_WORD, MONTHS, WEEKDAYS, Step, calendar_step
from srtm._tables.times import require_clock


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
    """Put the slow periods on the clock of the indicators."""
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
        index, ticks = by, edges_in_zone(*stated_edges(by), zone)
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


def edges_in_zone(
    start: Int[np.ndarray, " rows"], end: Int[np.ndarray, " rows"], own: Any, zone: Any
) -> list[Int[np.ndarray, " rows"]]:
    """Edges in their `own` zone, as times in another. If either has none, they go by the clock."""
    if own is None or zone is None:
        return [ticks_at(readings_at(edge, own), zone) for edge in (start, end)]
    return [start, end]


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

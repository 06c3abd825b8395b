"""The grid of steps that a record's times are laid on, and the two kinds of step."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import tzinfo
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from srtm._checks import callers_level
from srtm._tables.calendars import BusinessDays, Calendar, Even, Months
from srtm._tables.cells import read_duration, single
from srtm._tables.clock import (
    DAY,
    HOUR,
    Ticks,
    as_starts,
    farthest_time,
    format_time,
    parse_duration,
    readings_at,
    spoken_span,
    stamps_at,
    ticks_at,
    timestamp,
)
from srtm._tables.steps import ALIAS_OF_WORD, Step, calendar_step
from srtm._tables.table import Blame
from srtm._tables.times import Times, common_zone, read_times, require_clock

_CALENDAR_CURE = " For the local calendar, write 'daily', 'B', 'weekly', 'monthly' or 'quarterly'."

# A grid this long, or with a gap this long, more likely comes from a mistyped date than from
# true data. The limit is higher when the user states both ends.
_MOST_STEPS = 10**7
_MOST_STATED_STEPS = 10**9
_MOST_EMPTY_STEPS = 10**5


@dataclass(frozen=True)
class ElapsedStep:
    """A step of one length of elapsed time. With `is_in_days`, local days may have been meant."""

    length: int
    is_in_days: bool

    @property
    def offset(self) -> Any:
        return pd.Timedelta(self.length, "us")

    def calendar(self, tick: int, zone: tzinfo | None, *, is_stated: bool) -> Calendar:
        """Make the calendar from a tick, rounded down on the local clock unless it `is_stated`."""
        if is_stated:
            return self.starting(tick, zone)
        unit = min(self.length, DAY)
        reading = readings_at(np.array([tick]), zone)
        excess = int(reading[0] % unit)
        # An hour that the clocks show twice starts twice, and a day may be of 23 or 25.
        origin = tick - excess if unit <= HOUR else int(ticks_at(reading - excess, zone)[0])
        return Even(self.length, origin=origin)

    def starting(self, tick: int, zone: tzinfo | None) -> Calendar:
        return Even(self.length, origin=tick)

    def starts(self, origin: Any, first: int, count: int) -> pd.DatetimeIndex:
        """List the starts of some steps. It adds in UTC, as pandas 2 adds days on the clock."""
        start = (origin.tz_convert("UTC") if origin.tz else origin) + first * self.offset
        is_days = origin.tz and self.length % DAY == 0
        step = pd.offsets.Hour(self.length // HOUR) if is_days else self.offset
        times = pd.date_range(start, periods=count, freq=step, unit="us")
        return times.tz_convert(origin.tz) if origin.tz else times

    def check_clock(
        self, calendar: Calendar, steps: int, measured: Sequence[Times], held: Sequence[Times]
    ) -> None:
        """Warn if a change of the clocks moves the steps off the times that the user meant."""
        zone = next((times.zone for times in measured if times.known.any()), None)
        if zone is None or self.length <= HOUR or (DAY % self.length and self.length % DAY):
            return
        ticks = np.concatenate([times.ticks[times.known] for times in measured])
        local = Step(Even(self.length), Even(DAY), None).starting(calendar.origin, zone)
        if self.length % DAY == 0:
            suspects = calendar.start(np.arange(steps + 1 if self.is_in_days else 0))
            moved = suspects[local.position(suspects) % 1 > 0]
            days = self.length // DAY
            cure = "'daily'" if days == 1 else f"pandas.DateOffset({days=})"
        else:
            keeps_to_clock = not (local.position(ticks) % 1).any()
            moved = ticks[(calendar.position(ticks) % 1 > 0) & keeps_to_clock]
            cure = f"pandas.DateOffset(minutes={self.length * 60 // HOUR})"
        if len(moved):
            hours = f"{self.length / HOUR:g}"
            silence = f"; step='{hours}h' confirms elapsed time" if self.length % DAY == 0 else ""
            warnings.warn(
                f"The steps are {hours} hours of elapsed time, so a change of the clocks has "
                f"moved them off their local times by {format_time(moved.min(), zone)}. To keep to "
                f"the local clock, pass step={cure}{silence}.",
                stacklevel=callers_level(),
            )


@dataclass(frozen=True)
class LocalStep:
    """A step of the local calendar, whose length may vary."""

    step: Step

    @property
    def offset(self) -> Any:
        return self.step.offset

    def calendar(self, tick: int, zone: tzinfo | None, *, is_stated: bool) -> Calendar:
        """Make the calendar from the step that holds a tick, or starts there if it `is_stated`."""
        if not is_stated:
            return self.step.holding(tick, zone)
        calendar = self.step.starting(tick, zone)
        unit = replace(self.step.unit, origin=self.step.unit.origin + calendar.origin % DAY)
        is_free = not (self.step.is_anchored or isinstance(unit, BusinessDays))
        if not is_free and unit.holding(calendar.origin).origin != calendar.origin:
            raise ValueError(f"No such step starts at origin={format_time(tick, zone)}. Move it.")
        if isinstance(calendar, Months) and timestamp(tick, zone).day > 28:
            raise ValueError(f"origin={format_time(tick, zone)} is a day that some months lack.")
        return calendar

    def starting(self, tick: int, zone: tzinfo | None) -> Calendar:
        return self.step.starting(tick, zone)

    def starts(self, origin: Any, first: int, count: int) -> pd.DatetimeIndex:
        tick = int(origin.as_unit("us").to_datetime64().astype(np.int64))
        ticks = self.step.starting(tick, origin.tz).start(first + np.arange(count))
        return as_starts(stamps_at(ticks, origin.tz))

    def check_clock(
        self, calendar: Calendar, steps: int, measured: Sequence[Times], held: Sequence[Times]
    ) -> None:
        """Insist that all the times are on one clock, since it says when days begin."""
        filled = [times for times in (*measured, *held) if times.known.any() and times.zone]
        for times in filled:
            require_clock(times.column)
            times.column.refuse(
                times.known
                & (
                    readings_at(times.ticks, times.zone) != readings_at(times.ticks, calendar.clock)
                ),
                f"is in another zone than {calendar.clock}, so it is unclear whose days are "
                "meant. Give every table that zone, with .tz_convert(...).",
                Blame.TABLE,
            )


def read_step(step: Any, argument: str = "step") -> ElapsedStep | LocalStep:
    """Read a step, as a duration if it can be one: "1D" is 24 hours, and "daily" a local day."""
    name = step
    if isinstance(step, pd.offsets.BaseOffset) and type(step) is not pd.DateOffset:
        name = step.freqstr
    if isinstance(name, str):
        name = "h" if ALIAS_OF_WORD.get(name.lower()) == "h" else name
        name = f"1{name}" if name.isalpha() and parse_duration(f"1{name}") else name
    is_duration = isinstance(name, str) and parse_duration(name) is not None
    is_minutes_or_months = isinstance(name, str) and name[:-1].isdigit() and name.endswith("M")
    if not (is_duration or is_minutes_or_months) and (local := calendar_step(step)):
        # An hour that the clocks skip would be a step of no length.
        length = local.whole.usual_length
        return LocalStep(local) if length > HOUR else ElapsedStep(length, is_in_days=False)
    is_in_hours = isinstance(name, str) and not {*"dw"} & {*name.lower()}
    return ElapsedStep(read_duration(argument, name, _CALENDAR_CURE), not is_in_hours)


@dataclass(frozen=True)
class Grid:
    """The first `steps` steps of a calendar, shown in a time zone."""

    calendar: Calendar
    steps: int
    zone: tzinfo | None

    def span(self) -> tuple[Ticks, Ticks]:
        """The grid's start and end, as one window."""
        return self.calendar.start(np.array([0])), self.calendar.end(np.array([self.steps - 1]))

    def time_of(self, step: int) -> Any:
        """The start of a step, as a `pandas.Timestamp`."""
        return timestamp(self.calendar.start(np.array([step]))[0], self.zone)


def lay_grid(
    *,
    starts: Sequence[Times],
    ends: Sequence[Times],
    changes: Sequence[Times],
    step: ElapsedStep | LocalStep,
    origin: Any,
    until: Any,
) -> Grid:
    """Make the shortest grid that holds every time, or the one from `origin` to `until`.

    Args:
        starts: Times that need the step which contains them.
        ends: Times that the grid need only reach.
        changes: As `starts`, but free to lie outside a stated `origin` or `until`.
        step: The kind of step.
        origin: The user's start of the grid, or None.
        until: The user's end of the grid, or None.
    """
    first, last = read_time_argument("origin", origin), read_time_argument("until", until)
    if not any(times.known.any() for times in (*starts, *ends, *changes)):
        raise ValueError("The tables hold no rows with a time, so there is no record.")
    zone = common_zone([*starts, *ends, *changes, *first, *last])
    earliest, latest = _span(first or [*starts, *changes])[0], _span(last or ends)[1]
    calendar = step.calendar(earliest, zone, is_stated=bool(first))
    if not last:
        latest = max(latest, _span([*starts, *changes])[1] + 1)
    grid = Grid(calendar, calendar.steps_to(latest), zone)

    for times in starts:
        _refuse_outside(times, times.ticks < earliest, "before origin")
        _refuse_outside(times, times.ticks >= latest, "not before until")
    for times in ends:
        _refuse_outside(times, times.ticks > latest, "after until")
    if grid.steps < 1:
        span = spoken_span(earliest, latest, zone)
        raise ValueError(f"The record has no steps {span}. Check step=, origin= and until=.")
    if not (first and last):
        _refuse_mistyped_year([*starts, *ends, *changes, *first, *last], grid, earliest, latest)
    elif grid.steps > _MOST_STATED_STEPS:
        raise ValueError(
            f"{origin=} to {until=} makes {grid.steps:,} steps. Check the years, or "
            "take a longer step."
        )
    step.check_clock(calendar, grid.steps, [*starts, *ends], changes)
    return grid


def read_time_argument(name: str, value: Any) -> list[Times]:
    """Read an argument that is one time, as a list that is empty if it is `None`."""
    if value is None or isinstance(value, Times):
        return [value] if value else []
    times = read_times(single(name, value), period_end=name == "until")
    times.column.refuse(~times.known, "is not a time.")
    return [times]


def _span(columns: Sequence[Times]) -> tuple[int, int]:
    """The earliest and the latest time. With no times, they are neutral for `min` and `max`."""
    ticks = [times.ticks[times.known] for times in columns if times.known.any()]
    return (
        min((int(part.min()) for part in ticks), default=2**62),
        max((int(part.max()) for part in ticks), default=-(2**62)),
    )


def _refuse_outside(times: Times, outside: np.ndarray, where: str) -> None:
    times.column.refuse(times.known & outside, f"is {where}. Drop the row, or move that limit.")


def _refuse_mistyped_year(columns: Sequence[Times], grid: Grid, earliest: int, latest: int) -> None:
    ticks = np.concatenate([times.ticks[times.known] for times in columns])
    ticks = np.sort(ticks.clip(earliest, latest))
    far = farthest_time(ticks, ticks)
    shortest_gap = _MOST_EMPTY_STEPS * grid.calendar.usual_length
    # A plant may stand still for long, so the gap must be nine tenths of the record.
    if far.looks_mistyped(shortest_gap, times_the_rest=9) or grid.steps > _MOST_STEPS:
        _fail_on_time(columns, ticks[far.row], grid)


def _fail_on_time(columns: Sequence[Times], stray: int, grid: Grid) -> NoReturn:
    """Raise the error for a mistyped year, about the first cell that holds this time."""
    for times in columns:
        for row in np.flatnonzero(times.known & (times.ticks == stray)).tolist():
            times.column.fail(
                row,
                f"stretches the record to {grid.steps:,} steps. Is the year mistyped? "
                "If not, take a longer step, or confirm the span by giving both "
                "origin= and until=.",
            )
    raise AssertionError("The stray time comes from one of the columns.")

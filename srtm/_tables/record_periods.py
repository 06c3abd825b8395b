"""Conversions between a record's steps and the times and periods of the calendar."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from srtm._checks import require_memory
from srtm._labels import Span
from srtm._tables.calendars import Calendar
from srtm._tables.cells import single
from srtm._tables.clock import HOUR, Ticks, format_time, readings_at, stamps_at, ticks_at, ticks_of
from srtm._tables.grid import ElapsedStep, LocalStep, read_step
from srtm._tables.steps import calendar_step
from srtm._tables.times import read_times


class RecordPeriods(NamedTuple):
    """Periods of a record: when each starts, its edges in steps, and the share that is covered.

    `whole` has the edges before they were cut to the record.
    """

    time: pd.DatetimeIndex
    start: Float[np.ndarray, " periods"]
    stop: Float[np.ndarray, " periods"]
    covered: Float[np.ndarray, " periods"]
    whole: Float[np.ndarray, "2 periods"]


def calendar_of(step: Any, origin: pd.Timestamp) -> Calendar:
    """The calendar of a record with this step and origin."""
    return read_step(step).starting(int(ticks_of(pd.DatetimeIndex([origin]))[0]), origin.tz)


def position_at(step: Any, origin: pd.Timestamp, name: str, time: Any) -> float:
    """Convert a time to a position in a record's steps.

    A time with no zone is on the record's clock. A period stands for its start, or for its end if
    the argument's `name` is `"stop"`.
    """
    times = read_times(single(name, time), period_end=name == "stop")
    times.require(np.ones(1, bool))
    if times.zone is not None and origin.tz is None:
        raise ValueError(f"{name} has a zone, and the record's times have none. Leave it out.")
    ticks = times.ticks if times.zone else ticks_at(times.ticks, origin.tz)
    return float(calendar_of(step, origin).position(ticks)[0])


def positions_after(
    step: Any, origin: pd.Timestamp, steps: Int[np.ndarray, " n"], name: str, duration: Any
) -> Float[np.ndarray, " n"]:
    """Where a duration that begins with each of some steps ends.

    It counts on the local clock if it or the steps follow the calendar.
    """
    calendar, length = calendar_of(step, origin), read_step(duration, name)
    starts, zone = calendar.start(steps), origin.tz
    if isinstance(length, ElapsedStep) and isinstance(read_step(step), ElapsedStep):
        return calendar.position(starts + length.length)
    readings = stamps_at(readings_at(starts, zone), None)
    ends = pd.DatetimeIndex([reading + length.offset for reading in readings])
    return calendar.position(ticks_at(ticks_of(ends), zone))


def times_at(step: Any, origin: pd.Timestamp, positions: list[float]) -> pd.DatetimeIndex:
    """Convert positions in a record's steps to times."""
    calendar, (steps, shares) = calendar_of(step, origin), np.divmod(positions, 1)
    start, end = calendar.start(steps.astype(np.int64)), calendar.end(steps.astype(np.int64))
    ticks = start + np.rint(shares * (end - start)).astype(np.int64)
    return stamps_at(ticks, origin.tz).rename("time")


def whole_periods(
    calendar: Calendar, steps: int, zone: Any, by: Any
) -> tuple[pd.DatetimeIndex, Ticks, Ticks]:
    """List the periods that span the steps, with their edges. Here `"D"` is a local day."""
    local = calendar_step(by)
    kind = LocalStep(local) if local and local.whole.usual_length > HOUR else read_step(by, "by")
    first, last = calendar.start(np.array([0]))[0], calendar.end(np.array([steps - 1]))[0]
    periods = kind.calendar(int(first), zone, is_stated=False)
    count = periods.steps_to(int(last))
    require_memory(f"{by=}, which makes {count:,} periods,", 1000 * count, "Take longer ones.")
    begins, ends = periods.start(np.arange(count)), periods.end(np.arange(count))
    return stamps_at(begins, zone).rename("time"), begins, ends


def periods_of(calendar: Calendar, steps: int, zone: Any, by: Any) -> RecordPeriods:
    """List the periods that hold any of the steps, each cut to the record."""
    time, begins, ends = whole_periods(calendar, steps, zone, by)
    whole = calendar.position(begins), calendar.position(ends)
    start, stop = (edge.clip(0, steps) for edge in whole)
    kept = start < stop
    covered = (stop - start)[kept] / (whole[1] - whole[0])[kept]
    return RecordPeriods(time[kept], start[kept], stop[kept], covered, np.stack(whole)[:, kept])


def check_dates(span: Span, subject: str, calendar: Calendar, zone: Any) -> None:
    """Insist that each dated row lies in the step that it counts for."""
    if span.dates is None:
        return
    ticks = np.frombuffer(span.dates, np.int64)
    if span.is_zoned and zone is None:
        raise ValueError(
            f"The times of {subject} have a zone, and the record's have none. Give both a zone, "
            "or neither."
        )
    steps = np.arange(len(ticks))
    starts = calendar.start(steps)
    if not span.is_zoned:  # An hour that the clocks show twice may stand for either.
        is_start = ticks == readings_at(starts, zone)
        ticks = np.where(is_start, starts, ticks_at(ticks, zone))
    for row in np.flatnonzero(calendar.step_of(ticks) != steps)[:1].tolist():
        raise ValueError(
            f"Row {row:,} of {subject} is dated {format_time(int(ticks[row]), zone)}, but "
            f"that step of the record starts at {format_time(int(starts[row]), zone)}. Give "
            "it a row for each step, as with .reindex(record.time)."
        )

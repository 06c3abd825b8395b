"""Finding the calendar that some dates fit exactly, and the periods that they label in it."""

from dataclasses import replace
from datetime import tzinfo
from typing import NamedTuple

import numpy as np
from pandas.tseries import holiday

from srtm._tables import Side
from srtm._tables.calendars import (
    BusinessDays,
    Calendar,
    Even,
    Listed,
    Months,
    month_starts,
    months_at,
)
from srtm._tables.clock import (
    DAY,
    HOUR,
    MINUTE,
    SECOND,
    WEEK,
    Ticks,
    readings_at,
    ticks_at,
    ticks_of,
    timestamp,
)

# With these lengths a date identifies its period, even if the next row is missing. With others,
# such as weeks, a gap could be either a missing period or a long one.
_NAMED_MONTHS = (1, 3, 12)
_NAMED_LENGTHS = (SECOND, MINUTE, HOUR, DAY)
_NEAR_AN_EDGE = 5  # Days, within which a month's first or last working day lies.
# Calendars whose periods look even until the month ends.
_PARTS_OF_MONTHS = ({1, 15}, {1, 16}, {1, 11, 21}, {1, 6, 11, 16, 21, 26})
_HOLIDAYS = (
    holiday.Holiday("New Year", month=1, day=1, observance=holiday.next_monday),
    holiday.GoodFriday,
    holiday.EasterMonday,
    holiday.Holiday("May Day", month=5, day=1),
    holiday.USMemorialDay,
    holiday.USLaborDay,
    holiday.Holiday("New Year's Eve", month=12, day=31),
)
_ZONE_HINT = "If these are local midnights held in another zone, use .tz_convert(...) first."

_FIRST_MONDAY = 4 * DAY
_LONG_WEEKEND = 4 * DAY
_OVER_HALF_A_MONTH = 20 * DAY


class CalendarMismatch(Exception):
    """The dates fit no calendar. `problem` continues a sentence about the date in `row`."""

    def __init__(self, row: int | np.integer, problem: str) -> None:
        self.row, self.problem = int(row), problem


class CalendarFit(NamedTuple):
    """A calendar, and the step that each date labels.

    Attributes:
        time_of_day: When its steps start, if they are whole days or longer.
        labels_ends: Whether the dates are the steps' last days.
        is_named: Whether a date means its step even if the next has no row.
        needs_side: Whether the dates alone could start, end or lie inside their steps.
        has_side: Whether a side was given, by an argument, a name or a frequency.
        overrules_dates: Whether the side that was given is not what such dates usually mean.
    """

    calendar: Calendar
    steps: Ticks
    time_of_day: int | None = None
    labels_ends: bool = False
    is_named: bool = True
    needs_side: bool = False
    has_side: bool = False
    overrules_dates: bool = False


def recognise(ticks: Ticks, zone: tzinfo | None) -> CalendarFit:
    """Find the one calendar that sorted, distinct dates fit. At least half must be neighbours."""
    if len(ticks) < 2:
        raise CalendarMismatch(0, "is the only date, and too few to tell the length of a period.")
    readings = readings_at(ticks, zone)
    days, times = np.divmod(readings, DAY)
    values, counts = np.unique(times, return_counts=True)
    usual = int(values[counts.argmax()])
    if np.array_equal(ticks_at(days * DAY + usual, zone), ticks):
        time_of_day = usual if usual < DAY - MINUTE else 0  # A day's last moment dates it.
        fit = _fit_months(days, time_of_day, zone) or _fit_days(days, time_of_day, zone)
    else:
        fit = _fit_within_days(ticks, readings, zone)
    if fit is None:
        raise _describe_mismatch(np.diff(ticks), times != usual)
    return fit


def _spacing(places: Ticks) -> int:
    """The usual distance between neighbours, or 0 if the places have no regular one."""
    gaps = np.diff(places)
    unit = int(np.gcd.reduce(gaps))
    return unit if gaps.min() > 0 and np.mean(gaps == unit) >= 0.5 else 0


def _fit_months(days: Ticks, time_of_day: int, zone: tzinfo | None) -> CalendarFit | None:
    """Fit months, quarters or years to dates at their edges, or on one day of the month."""
    months = months_at(days * DAY)
    if not (count := _spacing(months)):
        return None
    firsts, lasts = month_starts(months) // DAY, month_starts(months + 1) // DAY - 1
    into, labels_ends = days - firsts, bool((lasts - days < _NEAR_AN_EDGE).all())
    if np.array_equal(days, lasts):
        if time_of_day:
            raise CalendarMismatch(0, f"could end its month or start the next. {_ZONE_HINT}")
    elif _are_nearest_working_days(days, lasts if labels_ends else firsts, labels_ends):
        if np.ptp(into) and not np.ptp(np.diff(days)) and (days[1] - days[0]) % 7 == 0:
            raise CalendarMismatch(
                0, "and the later dates fit both whole weeks and working days of months."
            )
    elif not np.array_equal(into, np.minimum(into.max(), lasts - firsts)):
        return None
    elif into.any():
        calendar = Months(count, origin=int(firsts[0]) * DAY, clock=zone)
        return CalendarFit(calendar, (months - months[0]) // count, time_of_day, needs_side=True)
    lag = 0 if into.any() else time_of_day  # A working day only names its month.
    origin = int(month_starts(months[:1] - labels_ends * (count - 1))[0]) + lag
    calendar = Months(count, origin=origin, clock=zone)
    return CalendarFit(
        calendar, (months - months[0]) // count, lag, labels_ends, count in _NAMED_MONTHS
    )


def _are_nearest_working_days(days: Ticks, edges: Ticks, is_end: bool) -> bool:
    """Whether nothing but weekends and common holidays lie between each day and its edge."""
    dates = days.astype("datetime64[D]")
    if (abs(days - edges) >= _NEAR_AN_EDGE).any() or not np.is_busday(dates).all():
        return False
    after = (edges + 1 if is_end else days).astype("datetime64[D]")
    before = (days + 1 if is_end else edges).astype("datetime64[D]")
    if not (skips := np.busday_count(before, after) > 0).any():
        return True
    span = [timestamp(day * DAY, None) for day in (days[skips][0] - 7, days[skips][-1] + 7)]
    closed = np.concatenate([ticks_of(rule.dates(*span)) for rule in _HOLIDAYS]) // DAY
    return not np.busday_count(before, after, holidays=closed.astype("datetime64[D]")).any()


def _fit_days(days: Ticks, time_of_day: int, zone: tzinfo | None) -> CalendarFit | None:
    """Fit business days, or periods of a whole number of days."""
    count, origin = _spacing(days), int(days[0]) * DAY + time_of_day
    if count <= 1 and np.is_busday(days.astype("datetime64[D]")).all():
        calendar = BusinessDays(origin=origin, clock=zone)
        steps = calendar.step_at(days * DAY + time_of_day)
        if _spacing(steps) == 1 and (np.diff(days)[np.diff(steps) == 1] > 1).any():
            return CalendarFit(calendar, steps, time_of_day)
    if not count:
        return None
    edges = np.append(days, days[-1] + count)
    of_month = (edges - month_starts(months_at(edges * DAY)) // DAY + 1).tolist()
    if count > 1 and any(
        {*of_month[:-1]} <= parts and of_month[-1] not in parts for parts in _PARTS_OF_MONTHS
    ):
        raise CalendarMismatch(
            len(days) - 1, f"could start {count} days, or a set part of its month."
        )
    calendar, steps = Even(count * DAY, origin=origin, clock=zone), (days - days[0]) // count
    are_weeks = count * DAY % WEEK == 0
    return CalendarFit(calendar, steps, time_of_day, is_named=count == 1, needs_side=are_weeks)


def _fit_within_days(ticks: Ticks, readings: Ticks, zone: tzinfo | None) -> CalendarFit | None:
    """Fit periods of a day or less: in elapsed time, as hours are, or on the clock, as shifts."""
    fits = []
    for places, clock, shortest in ((ticks, None, 0), (readings, zone, HOUR)):
        if shortest < (length := _spacing(places)) <= DAY:
            calendar = Even(length, origin=int(places[0]), clock=clock)
            steps = (places - places[0]) // length
            if np.array_equal(calendar.start(steps), ticks):
                fits.append(CalendarFit(calendar, steps, is_named=length in _NAMED_LENGTHS))
    fits = [fit for fit in fits if fit.steps[-1] == len(ticks) - 1] or fits[:1]
    if len({int(fit.calendar.end(fit.steps[-1:])[0]) for fit in fits}) > 1:
        raise CalendarMismatch(
            len(ticks) - 1, "starts a period of unknown length, as the clocks change."
        )
    return fits[0] if fits else None


def _describe_mismatch(gaps: Ticks, is_off_time: np.ndarray) -> CalendarMismatch:
    """Make the error for dates that fit no calendar, about the one that is most out of step."""
    usual = int(np.sort(gaps)[(len(gaps) - 1) // 2])
    row = int(abs(gaps - usual).argmax())
    if usual >= DAY - HOUR and is_off_time.any():
        return CalendarMismatch(
            is_off_time.argmax(), f"is at another time of day than the rest. {_ZONE_HINT}"
        )
    unit, word = (DAY, "days") if usual >= DAY else (MINUTE, "minutes")
    return CalendarMismatch(
        row + 1,
        f"fits no calendar with the other dates: it is {gaps[row] / unit:,.6g} {word} after the "
        f"one before, where {usual / unit:,.6g} is usual.",
    )


def on_side(fit: CalendarFit, ticks: Ticks, zone: tzinfo | None, side: Side) -> CalendarFit:
    """Shift the calendar that dates fit alone, so that they start or end their periods."""
    calendar = fit.calendar
    is_usual = not fit.needs_side and fit.labels_ends == (side == "end")
    if side == "inside" or is_usual:
        return fit
    if isinstance(calendar, Months):
        fit = _month_to_month(fit, calendar.count, readings_at(ticks, zone) // DAY, zone, side)
    elif isinstance(calendar, Even) and side == "end":
        # A date includes its day, and a time of day is the edge of a day or of a shorter period.
        includes_day = calendar.length > DAY or fit.time_of_day == 0
        if not (shift := calendar.length - includes_day * DAY):
            return fit
        calendar = replace(calendar, origin=calendar.origin - shift)
        fit = fit._replace(calendar=calendar, labels_ends=includes_day)
    else:
        return fit
    return fit._replace(overrules_dates=not fit.needs_side)


def calendar_around(ticks: Ticks, zone: tzinfo | None) -> CalendarFit | None:
    """Fit the weeks from Monday or the months that hold the dates; `None` for days and hours."""
    readings, gaps = readings_at(ticks, zone), np.diff(ticks)
    if not len(gaps) or (usual := np.median(gaps)) <= _LONG_WEEKEND:
        return None
    if usual < _OVER_HALF_A_MONTH:
        weeks = (readings - _FIRST_MONDAY) // WEEK
        _count_in_period(weeks, "week", (1,))
        calendar = Even(WEEK, origin=int(weeks[0]) * WEEK + _FIRST_MONDAY, clock=zone)
        return CalendarFit(calendar, weeks - weeks[0], 0, is_named=False, needs_side=True)
    months = months_at(readings)
    count = _count_in_period(months, "month", _NAMED_MONTHS)
    periods, margin = months // count, _NEAR_AN_EDGE * DAY
    calendar = Months(count, origin=int(month_starts(periods[:1] * count)[0]), clock=zone)
    before, after = months_at(readings - margin), months_at(readings + margin)
    are_edges = bool((before < after).all())
    are_fiscal = are_edges and bool((after % count).any())
    steps = periods - periods[0]
    return CalendarFit(calendar, steps, 0, needs_side=not are_fiscal, overrules_dates=are_fiscal)


def _count_in_period(places: Ticks, unit: str, counts: tuple[int, ...]) -> int:
    """How many weeks or months lie between neighbours, which must be one of `counts`."""
    for repeat in np.flatnonzero(np.diff(places) == 0):
        raise CalendarMismatch(repeat + 1, f"lies inside the same {unit} as the date before it.")
    if (count := _spacing(places)) not in counts:
        raise CalendarMismatch(
            0, "and the later dates are not one to a week, month, quarter or year."
        )
    return count


def _month_to_month(
    fit: CalendarFit, count: int, days: Ticks, zone: tzinfo | None, side: Side
) -> CalendarFit:
    """Fit periods from a day of one month to that day of a later one, or to a shorter one's end."""
    is_end, own_months = side == "end", months_at(days * DAY)
    into = (days - month_starts(own_months) // DAY).max()
    months = own_months[0] + count * (np.arange(fit.steps[-1] + 2) - is_end)
    dates = np.minimum(month_starts(months) // DAY + into, month_starts(months + 1) // DAY - 1)
    for row in np.flatnonzero(dates[fit.steps + is_end] != days):
        raise CalendarMismatch(
            row, f"and the other dates do not {side} periods on one day of the month."
        )
    edges = ticks_at((dates + is_end) * DAY + (fit.time_of_day or 0), zone)
    return fit._replace(calendar=Listed(edges), labels_ends=is_end, is_named=False)

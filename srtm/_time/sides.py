"""Calendars for dates that are known to start their periods, to end them, or to lie inside."""

from dataclasses import replace
from datetime import tzinfo

import numpy as np

from srtm._time import Side
from srtm._time.calendars import Even, Listed, Months, month_starts, months_at
from srtm._time.clock import DAY, WEEK, Ticks, readings_at, ticks_at
from srtm._time.recognition import NAMED_MONTHS, NEAR_AN_EDGE, Fit, Misfit, spacing

_FIRST_MONDAY = 4 * DAY
_LONG_WEEKEND = 4 * DAY
_OVER_HALF_A_MONTH = 20 * DAY


def on_side(fit: Fit, ticks: Ticks, zone: tzinfo | None, side: Side) -> Fit:
    """The periods that the dates start or end, given the calendar that they fit alone."""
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


def calendar_around(ticks: Ticks, zone: tzinfo | None) -> Fit | None:
    """The weeks from Monday or the months that hold the dates; None for days and hours."""
    readings, gaps = readings_at(ticks, zone), np.diff(ticks)
    if not len(gaps) or (usual := np.median(gaps)) <= _LONG_WEEKEND:
        return None
    if usual < _OVER_HALF_A_MONTH:
        weeks = (readings - _FIRST_MONDAY) // WEEK
        _count_in_period(weeks, "week", (1,))
        calendar = Even(WEEK, origin=int(weeks[0]) * WEEK + _FIRST_MONDAY, clock=zone)
        return Fit(calendar, weeks - weeks[0], 0, is_named=False, needs_side=True)
    months = months_at(readings)
    count = _count_in_period(months, "month", NAMED_MONTHS)
    periods, margin = months // count, NEAR_AN_EDGE * DAY
    calendar = Months(count, origin=int(month_starts(periods[:1] * count)[0]), clock=zone)
    before, after = months_at(readings - margin), months_at(readings + margin)
    are_edges = bool((before < after).all())
    are_fiscal = are_edges and bool((after % count).any())
    steps = periods - periods[0]
    return Fit(calendar, steps, 0, needs_side=not are_fiscal, overrules_dates=are_fiscal)


def _count_in_period(places: Ticks, unit: str, counts: tuple[int, ...]) -> int:
    """How many weeks or months lie between neighbours, which must be one of `counts`."""
    for twin in np.flatnonzero(np.diff(places) == 0):
        raise Misfit(twin + 1, f"lies inside the same {unit} as the date before it.")
    if (count := spacing(places)) not in counts:
        raise Misfit(0, "and the later dates are not one to a week, month, quarter or year.")
    return count


def _month_to_month(fit: Fit, count: int, days: Ticks, zone: tzinfo | None, side: Side) -> Fit:
    """Periods from a day of one month to that day of a later one, or its last if it is shorter."""
    is_end, own_months = side == "end", months_at(days * DAY)
    into = (days - month_starts(own_months) // DAY).max()
    months = own_months[0] + count * (np.arange(fit.steps[-1] + 2) - is_end)
    dates = np.minimum(month_starts(months) // DAY + into, month_starts(months + 1) // DAY - 1)
    for row in np.flatnonzero(dates[fit.steps + is_end] != days):
        raise Misfit(row, f"and the other dates do not {side} periods on one day of the month.")
    edges = ticks_at((dates + is_end) * DAY + (fit.time_of_day or 0), zone)
    return fit._replace(calendar=Listed(edges), labels_ends=is_end, is_named=False)

"""Reads pandas indices as periods of time, and lays one calendar over another."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from srtm._extras import require

_FREQUENCY_OF_WORD = {
    "annual": "Y",
    "yearly": "Y",
    "quarterly": "Q",
    "monthly": "M",
    "weekly": "W",
    "daily": "D",
    "hourly": "h",
}
_MONTHS = "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC".split()  # noqa: SIM905


@dataclass(frozen=True, eq=False)
class Calendar:
    """A sorted pandas index whose row `i` lasts from `begin[i]` up to `end[i]`."""

    index: Any
    begin: Any
    end: Any
    labels_ends: bool = False

    def span(self, row: int | np.integer) -> str:
        begin, end = (str(edge[row]).removesuffix(" 00:00:00") for edge in (self.begin, self.end))
        return f"from {begin} up to {end}"


def read_calendar(index: Any, name: str) -> Calendar:
    """Find the period that each label of a sorted index stands for."""
    pd = require("pandas")
    if isinstance(index, pd.PeriodIndex):
        return Calendar(index, index.start_time, (index + 1).start_time)
    if len(index) < 2:
        raise ValueError(f"{name} has too few dates to tell the length of its periods.")

    clock = index.tz_localize(None)  # Days and months follow the clock on the wall.
    step = (clock[1:] - clock[:-1]).min()
    day, week = pd.Timedelta(days=1), pd.Timedelta(weeks=1)
    if step < day:
        return Calendar(index, index, index + (index[1:] - index[:-1]).min())
    clock = clock.normalize()
    months = np.diff(12 * clock.year + clock.month).min()
    is_even = (clock[1:] - clock[:-1] == step).all()
    keeps_day_of_month = clock.day.nunique() == 1 or clock.is_month_end.all()
    if months > 0 and step > week and (keeps_day_of_month or not is_even):
        begin, end, labels_ends = _months(clock, int(months), name)
    else:
        labels_ends = step % week == pd.Timedelta(0)  # As pandas labels weeks.
        begin = clock + day - step if labels_ends else clock
        end = begin + step
    zoned = (_in_zone(edge, index.tz) for edge in (begin, end))
    return Calendar(index, *zoned, labels_ends=labels_ends)


def _months(dates: Any, months: int, name: str) -> tuple[Any, Any, bool]:
    """The edges of periods of whole months, and whether the dates label their ends."""
    # A few days of slack admit the first or last working day.
    labels_ends = bool((dates.days_in_month - dates.day < 5).all())
    if months > 1 and not labels_ends and (dates.day > 5).any():
        raise ValueError(
            f"The dates of {name} lie {months} months apart, but mark neither the "
            "start nor the end of a month. Give it a PeriodIndex, with .to_period()."
        )
    first = dates.to_period("M") - (months - 1 if labels_ends else 0)
    return first.start_time, (first + months).start_time, labels_ends


def _in_zone(times: Any, zone: Any) -> Any:
    if zone is None or times.tz is not None:
        return times
    summer = np.ones(len(times), bool)  # Of a repeated midnight, take the first.
    return times.tz_localize(zone, ambiguous=summer, nonexistent="shift_forward")


def subdivide(slow: Calendar, to: str) -> Calendar:
    """The periods of frequency `to` that cover `slow`, labelled in the same way."""
    pd = require("pandas")
    if not isinstance(to, str):
        raise TypeError(f"to must name a frequency, such as 'monthly'; got {to!r}.")
    frequency, dash, anchor = _FREQUENCY_OF_WORD.get(to.lower(), to).partition("-")
    labels_ends = slow.labels_ends or frequency == "W"
    if frequency in ("YS", "QS", "MS", "YE", "QE", "ME"):
        frequency, labels_ends = frequency[0], frequency[1] == "E"
        if anchor in _MONTHS and not labels_ends:  # Periods are named by their end.
            anchor = _MONTHS[_MONTHS.index(anchor) - 1]
    begin, end = slow.begin[0].tz_localize(None), slow.end[-1].tz_localize(None)
    if frequency == "Q" and not anchor and begin.month % 3 != 1:  # A fiscal year.
        dash, anchor = "-", _MONTHS[begin.month - 2]
    try:
        last = end - pd.Timedelta(microseconds=1)
        periods = pd.period_range(begin, last, freq=frequency + dash + anchor)
    except ValueError as error:
        raise ValueError(
            f"to={to!r} is no frequency. Use one of {', '.join(_FREQUENCY_OF_WORD)}, "
            "or a pandas alias such as 'MS' or 'W-FRI'."
        ) from error

    fast = read_calendar(periods, "to")
    if isinstance(slow.index, pd.PeriodIndex):
        return fast
    step = fast.end[0] - fast.begin[0]
    if step < pd.Timedelta(days=1):  # Hours run evenly through a change of clocks.
        labels = pd.date_range(slow.begin[0], slow.end[-1], freq=step, inclusive="left")
        return Calendar(labels, labels, labels + step)
    labels = periods.end_time.normalize() if labels_ends else fast.begin
    zoned = (_in_zone(times, slow.index.tz) for times in (labels, fast.begin, fast.end))
    return Calendar(*zoned)


def require_no_gaps(fast: Calendar) -> None:
    """Refuse indicators whose periods are not back to back."""
    if (broken := np.flatnonzero(fast.begin[1:] != fast.end[:-1])).size:
        row = broken[0]
        raise ValueError(
            f"The indicators have a gap: no row follows the period {fast.span(row)}, "
            f"and the next is {fast.index[row + 1]}. Fill it first, for instance with "
            ".asfreq() and .interpolate()."
        )


def locate(slow: Calendar, fast: Calendar) -> tuple[np.ndarray, np.ndarray]:
    """Where each slow period starts and stops on the fast steps; ±inf marks an edge beyond them."""
    zone = slow.begin.tz or fast.begin.tz

    def ticks(times: Any) -> np.ndarray:
        return _in_zone(times, zone).as_unit("us").asi8

    edges = np.append(ticks(fast.begin), ticks(fast.end[-1:]))
    positions = np.arange(len(edges))
    start, stop = (
        np.interp(ticks(times), edges, positions, left=-np.inf, right=np.inf)
        for times in (slow.begin, slow.end)
    )
    if (slow.end - slow.begin).min() <= (fast.end - fast.begin).max():
        raise ValueError(
            f"The fast periods (the first runs {fast.span(0)}) must be shorter than "
            f"those of low (the first runs {slow.span(0)})."
        )
    return start, stop

"""The names of calendar steps: words, pandas' aliases and its offsets."""

import re
from dataclasses import dataclass, replace
from datetime import tzinfo
from typing import Any

import numpy as np
import pandas as pd

from srtm._tables.calendars import BusinessDays, Calendar, Even, Months, month_starts
from srtm._tables.clock import DAY, HOUR, MINUTE, WEEK, readings_at, ticks_at

ALIAS_OF_WORD = {
    "annual": "Y",
    "yearly": "Y",
    "quarterly": "Q",
    "monthly": "M",
    "weekly": "W",
    "daily": "D",
    "hourly": "h",
}
MONTHS = ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"]
WEEKDAYS = ["THU", "FRI", "SAT", "SUN", "MON", "TUE", "WED"]  # From 1 January 1970.

_ALIAS = re.compile(r"([1-9]\d*)?(?:([DB])|(W)|([MQYA])([SE]?))(?:-([A-Z]{3}))?")
_MONTHS_IN = {"M": 1, "Q": 3, "Y": 12, "A": 12, "months": 1, "years": 12}
_LENGTH_OF = {"weeks": WEEK, "days": DAY, "hours": HOUR, "minutes": MINUTE}


@dataclass(frozen=True)
class Step:
    """A kind of step, before it is known where the steps start.

    Attributes:
        whole: Its calendar, at any origin.
        unit: The calendar on whose edges the first step starts: months, for two of them.
        offset: What pandas adds to a step's start to get the next.
        alias: The frequency of its `PeriodIndex`, if it can have one.
        is_anchored: Whether the user named the weekday or the month.
        labels_ends: Whether pandas dates it by its last day; None if that is open.
    """

    whole: Calendar
    unit: Calendar
    offset: Any
    alias: str | None = None
    is_anchored: bool = False
    labels_ends: bool | None = None

    @property
    def is_whole_days(self) -> bool:
        return isinstance(self.whole, Months) or self.whole.usual_length % DAY == 0

    def holding(self, tick: int, clock: tzinfo | None, time_of_day: int = 0) -> Calendar:
        """Make its calendar, counted from the step that holds an instant."""
        unit = replace(self.unit, origin=self.unit.origin + time_of_day, clock=clock)
        return replace(self.whole, origin=unit.holding(tick).origin, clock=clock).holding(tick)

    def starting(self, tick: int, clock: tzinfo | None) -> Calendar:
        """Make its calendar, with step 0 starting at an instant."""
        reading = readings_at(np.array([tick]), clock)
        if ticks_at(midnight := reading // DAY * DAY, clock) == tick:  # Clocks may skip it.
            reading = midnight
        return replace(self.whole, origin=int(reading[0]), clock=clock)


def calendar_step(name: Any) -> Step | None:
    """Read a word, an alias or an offset as a step on the local clock, or return `None`."""
    if days := custom_business_days(name):
        return Step(days, days, name)
    if type(name) is pd.DateOffset:
        return _step_of_date_offset(name)
    if isinstance(name, pd.offsets.BaseOffset):
        name = name.freqstr
    if not isinstance(name, str):
        return None
    if not (parts := _ALIAS.fullmatch(ALIAS_OF_WORD.get(name.strip().lower(), name.strip()))):
        return None
    digits, day, week, months, edge, anchor = parts.groups()
    count = int(digits or 1)
    if day == "D" and not anchor:
        return Step(Even(count * DAY), Even(DAY), pd.DateOffset(days=count), f"{count}D")
    if day == "B" and count == 1 and not anchor:
        return Step(BusinessDays(), BusinessDays(), pd.offsets.BusinessDay(), labels_ends=False)
    if week and anchor in (None, *WEEKDAYS):
        return _step_of_weeks(count, anchor)
    if months and anchor in (None, *(MONTHS if months != "M" else ())):
        return _step_of_months(count, months.replace("A", "Y"), edge, anchor)
    return None


def custom_business_days(offset: Any) -> BusinessDays | None:
    """The calendar of a `CustomBusinessDay`, which knows the user's holidays."""
    is_custom = getattr(offset, "freqstr", None) == "C"
    return BusinessDays(offset.calendar) if is_custom else None


def _step_of_weeks(count: int, last_day: str | None) -> Step:
    unit = Even(WEEK, origin=(WEEKDAYS.index(last_day or "SUN") + 1) * DAY)
    offset, alias = pd.DateOffset(weeks=count), f"{count}W-{last_day or 'SUN'}"
    labels_ends = True if count == 1 else None
    return Step(Even(count * WEEK), unit, offset, alias, bool(last_day), labels_ends)


def _step_of_months(count: int, letter: str, edge: str, anchor: str | None) -> Step:
    # pandas names the first month in "QS-FEB", and the last in "QE-JAN" and "Q-JAN".
    first = MONTHS.index(anchor) + (edge != "S") if anchor else 0
    unit = Months(_MONTHS_IN[letter], origin=int(month_starts(np.array([first]))[0]))
    alias = f"{count}{letter}" + ("" if letter == "M" else f"-{MONTHS[first - 1]}")
    months, labels_ends = count * unit.count, edge == "E" if edge else None
    return Step(
        Months(months), unit, pd.DateOffset(months=months), alias, bool(anchor), labels_ends
    )


def _step_of_date_offset(offset: pd.DateOffset) -> Step | None:
    if len(offset.kwds) != 1:
        return None
    ((word, count),) = offset.kwds.items()
    if word not in _MONTHS_IN | _LENGTH_OF or (count := count * offset.n) < 1 or count % 1:
        return None
    if word in _MONTHS_IN:
        return Step(Months(int(count) * _MONTHS_IN[word]), Months(_MONTHS_IN[word]), offset)
    length = int(count) * _LENGTH_OF[word]
    return Step(Even(length), Even(DAY), offset)

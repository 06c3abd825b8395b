"""Instants, and what a local clock reads at them.

A tick is an instant, in microseconds since 1970 in UTC, which unlike nanoseconds can hold any
mistyped year. A reading is the same count on a zone's wall clock. With no zone they are equal.
"""

import re
from datetime import tzinfo
from fractions import Fraction
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Int

SECOND = 10**6
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
WEEK = 7 * DAY
_NEARLY_A_YEAR = 360 * DAY  # A wrong year leaves a gap of a year, less what the data span.

Ticks: TypeAlias = Int[np.ndarray, " _"]


def stamps_at(ticks: Ticks, zone: tzinfo | None) -> pd.DatetimeIndex:
    """Convert ticks to a `DatetimeIndex` in a zone."""
    stamps = pd.DatetimeIndex(ticks.astype("datetime64[us]"))
    return stamps if zone is None else stamps.tz_localize("UTC").tz_convert(zone)


def as_starts(stamps: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Give the starts of steps their frequency. For weeks that is "7D", since "W" labels ends."""
    inferred = pd.DatetimeIndex(stamps, freq="infer")
    if not isinstance(week := inferred.freq, pd.offsets.Week):
        return inferred
    # In a zone, pandas 2 takes "7D" for elapsed time.
    return stamps if stamps.tz else pd.DatetimeIndex(stamps, freq=f"{7 * week.n}D")


def timestamp(tick: int | np.integer, zone: tzinfo | None) -> Any:
    """One tick as a `pandas.Timestamp`."""
    return stamps_at(np.array([tick]), zone)[0]


def ticks_of(values: Any) -> Ticks:
    """Convert an index of times or durations to whole microseconds, with 0 for NaT."""
    return np.where(values.isna(), 0, values.as_unit("us").asi8)


def edges_of(periods: Any) -> tuple[Ticks, Ticks]:
    """The readings at which a `PeriodIndex` starts and ends, with 0 for NaT."""
    first, last = (periods.asfreq("us", how).asi8 for how in ("start", "end"))
    return np.where(periods.isna(), 0, first), np.where(periods.isna(), 0, last + 1)


def readings_at(ticks: Ticks, zone: tzinfo | None) -> Ticks:
    """What the zone's clock shows at each instant."""
    return ticks if zone is None else ticks_of(stamps_at(ticks, zone).tz_localize(None))


def ticks_at(readings: Ticks, zone: tzinfo | None) -> Ticks:
    """When the zone's clock first shows each reading, or jumps past it."""
    if zone is None:
        return readings
    naive, is_summer = stamps_at(readings, None), np.ones(len(readings), bool)
    # Ireland counts its winter as the exception, so the flag alone does not say which is first.
    either = (
        ticks_of(naive.tz_localize(zone, ambiguous=flag, nonexistent="shift_forward"))
        for flag in (is_summer, ~is_summer)
    )
    return np.minimum(*either)


def format_time(tick: int | np.integer, zone: tzinfo | None) -> str:
    """Write an instant for a message: as a date alone, if it is a midnight with no zone."""
    return str(timestamp(tick, zone)).removesuffix(" 00:00:00")


def spoken_span(start: int | np.integer, end: int | np.integer, zone: tzinfo | None) -> str:
    """Write a period for a message."""
    return f"from {format_time(start, zone)} up to {format_time(end, zone)}"


class FarthestTime(NamedTuple):
    """The first or the last of some sorted times, whichever lies further from their median.

    Attributes:
        row: Its position among them.
        gap: The longest time between two neighbours.
        rest: The time that they all span, less that gap and this row's own length.
        is_alone: Whether that gap lies between this row and all the others.
    """

    row: int
    gap: int
    rest: int
    is_alone: bool

    def looks_mistyped(self, shortest_gap: int, times_the_rest: int) -> bool:
        """Whether the gap suggests a wrong year: it is a year or more, and dwarfs the rest."""
        return self.gap > max(_NEARLY_A_YEAR, shortest_gap, times_the_rest * self.rest)


def farthest_time(starts: Ticks, ends: Ticks) -> FarthestTime:
    """Find the likeliest wrong year among sorted periods. An instant ends as it starts."""
    last, median = len(starts) - 1, starts[(len(starts) - 1) // 2]
    row = 0 if median - starts[0] > starts[last] - median else last
    gaps = starts[1:] - ends[:-1]
    gap = int(gaps.max(initial=0))
    rest = int(ends[last] - starts[0] - gap - (ends[row] - starts[row]))
    is_alone = bool(last > 0 and gaps[0 if row == 0 else -1] == gap)
    return FarthestTime(row, gap, rest, is_alone)


_SPELLINGS = {
    WEEK: "w week weeks",
    DAY: "d day days",
    HOUR: "h hr hrs hour hours",
    MINUTE: "m t min mins minute minutes",
    SECOND: "s sec secs second seconds",
    1000: "ms l milli millis millisecond milliseconds",
    1: "us µs μs u micro micros microsecond microseconds",
    Fraction(1, 1000): "ns n nano nanos nanosecond nanoseconds",
}
_UNITS = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}
_MONTHS_TO_PANDAS = {"M", "MS"}

_NUMBER = r"(\d+\.?\d*|\.\d+)"
_TERM = re.compile(rf"{_NUMBER}\s*([^\W\d_]+)(?:,\s)?\s*")
_ISO = re.compile("P{}{}(?:T{}{}{})?".format(*(f"(?:{_NUMBER}{unit})?" for unit in "WDHMS")))
_CLOCK = re.compile(r"\+?(\d+):([0-5]?\d):([0-5]?\d(?:\.\d+)?)")


def parse_duration(text: str) -> int | None:
    """Parse a duration as microseconds, or return `None` if it is none or could mean two."""
    if text.startswith("-"):
        length = parse_duration(text[1:])
        return length and -length
    text, terms = text.removeprefix("+"), []
    if iso := _ISO.fullmatch(text):
        terms, text = [*zip(iso.groups(), (WEEK, DAY, HOUR, MINUTE, SECOND), strict=True)], ""
    while term := _TERM.match(text):
        number, word = term.groups()
        if word in _MONTHS_TO_PANDAS or word.lower() not in _UNITS:
            return None
        terms.append((number, _UNITS[word.lower()]))
        text = text[term.end() :]
    if clock := _CLOCK.fullmatch(text):
        terms += zip(clock.groups(), (HOUR, MINUTE, SECOND), strict=True)
    elif text:
        return None
    parts = [Fraction(number) * unit for number, unit in terms if number]
    return round(sum(parts)) if parts and sum(parts) < 2**62 else None

"""Tables of several frequencies: the periods of each column, and the step of the finest."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from srtm._checks import callers_level
from srtm._tables.calendars import BusinessDays, Calendar, Months, month_starts, months_at
from srtm._tables.clock import DAY, readings_at, ticks_at
from srtm._tables.grid import Grid
from srtm._tables.measurements import Measurements
from srtm._tables.recognition import CalendarMismatch, recognise
from srtm._tables.times import Times

SAME_LENGTH = 1.15  # Months differ by 31 / 28, and days by 25 / 23.

_PERIOD_OF = {1: "month", 3: "quarter", 12: "year"}
_FEWEST_VALUES = 3  # Fewer show no pattern.
_NO_STEP = "Say how long a step of the model is, as with step='monthly' or step='10min'."


def by_frequency(
    lab: Measurements, names: Sequence[str | None], *, is_mixed: bool
) -> list[Measurements]:
    """Split a table of months or quarters, if some of its columns are of longer periods.

    Such a column is filled only in the first, or only in the last row of each quarter or year.
    Unless the call `is_mixed`, and so expects such columns, each keeps its rows, with a warning.
    """
    assert lab.ends is not None
    if lab.starts.column.place != lab.ends.column.place:  # It states its edges.
        return [lab]
    _check_last_months(lab, is_mixed)
    if (found := _months_of(lab)) is None:
        return [lab]
    months, length = found
    groups: dict[tuple[int, int], list[int]] = {}
    for place, column in enumerate(lab.values.numbers.T):
        count, phase = _spacing(months[~np.isnan(column)], length)
        if count > length and not (is_mixed and phase in (0, count - length)):
            row, period = _PERIOD_OF[length], _PERIOD_OF[count]
            message = (
                f"In {lab.table.name}, {names[lab.values.channels[place]]!r} has one value a "
                f"{period}, which could be the {period}'s or the {row}'s own. Give it a table of "
                f"its own, with a PeriodIndex of {period}s, or with each {row}'s edges in the "
                "columns 'start' and 'end'."
            )
            if is_mixed:
                raise ValueError(message)
            warnings.warn(f"{message} It is taken as the {row}'s.", stacklevel=callers_level())
            count, phase = length, 0
        groups.setdefault((count, phase), []).append(place)
    parts = []
    for (count, phase), places in sorted(groups.items()):
        part = _of_columns(lab, places)
        parts.append(_over_periods(part, months, count, phase) if count > length else part)
    return parts


def _check_last_months(lab: Measurements, is_mixed: bool) -> None:
    """Question dates such as 1 March and 1 June, which may name each quarter by its last month."""
    fit = lab.starts.fit
    if fit is None or fit.labels_ends or fit.has_side or not isinstance(fit.calendar, Months):
        return
    count, first = fit.calendar.count, int(months_at(np.array([fit.calendar.origin]))[0])
    is_stated = getattr(lab.table.frame.index, "freqstr", None) in ("QS-MAR", "QS-DEC", "YS-DEC")
    if count in (3, 12) and first % count == count - 1 and not is_stated:
        message = (
            f"{lab.starts.column.describe(lab.starts.known.argmax())} and the other dates could "
            f"each start a {_PERIOD_OF[count]}, or be the last month of the calendar's. Say which, "
            f"with stamp={ {lab.table.name: 'start'} } or 'inside', or with a PeriodIndex."
        )
        if is_mixed:
            raise ValueError(message)
        warnings.warn(f"{message} They are taken as starts.", stacklevel=callers_level())


def _months_of(lab: Measurements) -> tuple[Int[np.ndarray, " rows"], int] | None:
    """Each row's first month and their length, if the rows are calendar months or quarters."""
    assert lab.ends is not None
    known, edges = lab.starts.known, (lab.starts, lab.ends)
    readings = np.stack([readings_at(times.ticks, times.zone) for times in edges])
    months = months_at(readings)
    lengths = np.unique(np.diff(months, axis=0)[0, known]).tolist()
    if lengths not in ([1], [3]) or (months[0, known] % lengths[0]).any():
        return None
    return (months[0], lengths[0]) if (month_starts(months) == readings)[:, known].all() else None


def _spacing(months: Int[np.ndarray, " values"], length: int) -> tuple[int, int]:
    """How many months apart some values keep, and how far into such a period they lie."""
    months = np.unique(months)
    for count in (12, 3) if len(months) >= _FEWEST_VALUES else ():
        if count > length and not np.ptp(months % count) and np.diff(months).min() == count:
            return count, int(months[0] % count)
    return length, 0


def _of_columns(lab: Measurements, places: list[int]) -> Measurements:
    values, of_row = lab.values, lab.values.column_of_row
    if of_row is not None:
        of_row = np.where(np.isin(of_row, places), np.searchsorted(places, of_row), -1)
    own = replace(
        values,
        channels=tuple(values.channels[place] for place in places),
        numbers=values.numbers[:, places],
        sides=values.sides[:, places],
        column_of_row=of_row,
    )
    variances = None if lab.variances is None else lab.variances[:, places]
    return replace(lab, values=own, variances=variances)


def _over_periods(
    lab: Measurements, months: Int[np.ndarray, " rows"], count: int, phase: int
) -> Measurements:
    """Keep the rows that lie `phase` months into a period of `count`, and widen them to it."""
    assert lab.ends is not None
    first, own = months - phase, months[lab.starts.known]
    is_inside = (own.min() <= first) & (first + count <= own.max() + 1)
    # An empty row must not lengthen the record.
    kept: Bool[np.ndarray, " rows"] = (first % count == 0) & (is_inside | lab.values.filled())
    starts, ends = (
        replace(times, ticks=ticks_at(month_starts(edge), times.zone), known=times.known & kept)
        for times, edge in ((lab.starts, first), (lab.ends, first + count))
    )
    return replace(lab, starts=starts, ends=ends)


def finest_step(tables: Sequence[Measurements], changes: Sequence[Times]) -> Any:
    """The step that the finest of some tables shows. `changes` are the times of any inputs.

    Windows of one length show none, since a model's steps are usually shorter than they are.
    """
    windows = [
        (np.median((table.ends.ticks - table.starts.ticks)[table.starts.known]), table.starts)
        for table in tables
        if table.ends and table.starts.known.any()
    ]
    sensors = [table.starts for table in tables if table.ends is None]
    points = [(_usual_gap(times), times) for times in (*sensors, *changes)]
    if not points and not any(long > SAME_LENGTH * a for long, _ in windows for a, _ in windows):
        raise ValueError(f"No table is finer than another, so none shows the step. {_NO_STEP}")
    shortest, times = min([*windows, *points], key=lambda pair: pair[0])
    if sensors and points[0][0] > SAME_LENGTH * shortest:
        raise ValueError(
            f"sensors is not the finest table. If its rows are periods, such as quarters, pass it "
            f"in a list with lab. If they are point readings: {_NO_STEP}"
        )
    try:
        calendar = recognise(np.unique(times.ticks[times.known]), times.zone).calendar
    except CalendarMismatch:
        calendar = None
    if calendar is None or not 1 / SAME_LENGTH < calendar.usual_length / shortest < SAME_LENGTH:
        raise ValueError(f"{times.column.place} keeps to no calendar. {_NO_STEP}")
    return _step_of(calendar)


def require_whole_steps(tables: Sequence[Measurements], grid: Grid) -> None:
    """Insist that a step that was inferred divides every window: weeks do not divide months."""
    for table in tables:
        for times in (table.starts, table.ends) if table.ends else ():
            is_cut = grid.calendar.position(times.ticks[times.known]) % 1 > 0
            for row in np.flatnonzero(times.known)[is_cut][:1]:
                times.column.fail(row, f"cuts a step of the finest table. {_NO_STEP}")


def _usual_gap(times: Times) -> float:
    gaps = np.diff(np.unique(times.ticks[times.known]))
    return float(np.median(gaps)) if len(gaps) else np.inf


def _step_of(calendar: Calendar) -> Any:
    if isinstance(calendar, Months):
        return pd.DateOffset(months=calendar.count)
    if isinstance(calendar, BusinessDays):
        return "B"
    days, rest = divmod(calendar.usual_length, DAY)
    return pd.Timedelta(calendar.usual_length, "us") if rest else pd.DateOffset(days=days)

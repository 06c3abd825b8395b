"""When each row of a table was measured: at a point, or over a window."""

import warnings
from collections.abc import Hashable
from dataclasses import replace
from datetime import tzinfo
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool
from pandas.api.types import is_numeric_dtype

from srtm._checks import callers_level
from srtm._tables import Side
from srtm._tables.cells import read_durations, single
from srtm._tables.clock import DAY, parse_duration, ticks_at
from srtm._tables.labels import (
    date_columns,
    holds_dates,
    is_named_for_periods,
    read_labels,
    side_in_name,
)
from srtm._tables.periods import (
    INCLUSIVE_ENDS,
    check_order,
    ends_look_inclusive,
    read_periods,
    stated_edges,
)
from srtm._tables.table import Column, Table
from srtm._tables.times import Times, common_zone, read_times

_NAME_THE_EDGES = (
    "Name the window's columns with start= and end=, or one and duration=. If evenly spaced times "
    "start or end the windows, say which with stamp=."
)
_HOLDS_FROM_ITS_TIME = "If each value holds from its time on, pass stamp={{{!r}: 'start'}}."
_SHORTEST_WEEK = 5 * DAY  # With its date moved by a holiday.


def time_column(table: Table, name: Hashable) -> Column:
    """Find the times of a table of points: its index, or else the named column."""
    index = table.frame.index
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return table.index()
    if is_numeric_dtype(index) or index.nlevels > 1 or table.find(name) is not None:
        cure = "Put the times in the index, or name them with time=."
        return table.find(name) or table.get(name, cure + table.hint_on_dates())
    return table.index()


def read_change_times(table: Table, column: Column, stamp: Side | None, is_shared: bool) -> Times:
    """Read when each row's values start to hold: at its time, or at the start of its period.

    A `stamp` that `is_shared` by all the tables applies only to weeks and longer periods.
    """
    times = read_times(column)
    if is_shared:
        gaps = np.diff(np.unique(times.ticks[times.known]))
        stamp = stamp if len(gaps) and np.median(gaps) >= _SHORTEST_WEEK else None
    if (stamp or side_in_name(column.cells.name)) in (None, "start"):
        return times
    try:
        return _edges_by_labels(table, column, times.zone, stamp)[0]
    except ValueError as error:
        raise ValueError(f"{error} {_HOLDS_FROM_ITS_TIME.format(table.name)}") from None


def read_windows(
    table: Table,
    start: Hashable,
    end: Hashable,
    duration: Any,
    filled: Bool[np.ndarray, " rows"],
    zone: tzinfo | None,
    stamp: Side | None,
) -> tuple[Times, Times]:
    """Read the start and end of each row. Both are known, unless the row is empty.

    A `PeriodIndex` can have no zone, so it takes `zone`.
    """
    if duration is not None:
        if stamp not in (None, "start"):
            raise ValueError(
                f"With duration=, {table.name} states its own edges, and a date alone means "
                "midnight. Leave out stamp=, or give it as a dict for the other tables."
            )
        starts, ends = _edges_by_duration(table, start, end, duration, filled)
    elif not (labels := period_labels(table, start, end, stamp)):
        first = table.find(start) or table.get(start, _NAME_THE_EDGES + table.hint_on_dates())
        starts = read_times(first)
        ends = read_times(table.get(end, _NAME_THE_EDGES), period_end=True)
    else:
        starts, ends = _edges_by_labels(table, labels, zone, stamp)
    common_zone([starts, ends])
    starts.require(filled)
    ends.require(filled)
    check_order(starts, ends, " A point reading belongs in sensors=.")
    known = starts.known & ends.known
    is_stated = duration is None and starts.column.place != ends.column.place
    if is_stated and ends_look_inclusive(starts.ticks[known], ends.ticks[known], starts.zone):
        first = ends.column.describe(known.argmax())
        warnings.warn(f"{first} {INCLUSIVE_ENDS}", stacklevel=callers_level())
    return replace(starts, known=known), replace(ends, known=known)


def period_labels(
    table: Table, start: Hashable, end: Hashable, stamp: Side | None
) -> Column | None:
    """Find the column that labels a table's periods, unless its windows are given otherwise."""
    edges = [edge.place for edge in map(table.find, (start, end)) if edge]
    if len(edges) == 2:
        return None
    index = table.index()
    is_stated = isinstance(table.frame.index, pd.PeriodIndex | pd.IntervalIndex)
    if is_stated and not edges and holds_dates(index):
        return index
    found = date_columns(table, years_count=True)
    if table.frame.index.nlevels == 1 and holds_dates(index):
        # Sample numbers may look like years.
        found += [index] if not is_numeric_dtype(index.cells) or is_named_for_periods(index) else []
    if (start, end) != ("start", "end") or len(found) != 1 or edges not in ([], [found[0].place]):
        return None
    (column,) = found
    if stamp is not None:
        return column
    if not (column is index or is_named_for_periods(column) or side_in_name(column.cells.name)):
        return None
    labels = read_labels(column).dropna()
    is_timed = isinstance(labels, pd.DatetimeIndex) and not labels.is_normalized
    return None if is_timed else column  # A sample may be shorter than the time to the next.


def _edges_by_labels(
    table: Table, labels: Column, zone: tzinfo | None, stamp: Side | None
) -> tuple[Times, Times]:
    index, fit = read_labels(labels), None
    if isinstance(labels.cells.dtype, pd.PeriodDtype | pd.IntervalDtype):  # They may overlap.
        *edges, own_zone = stated_edges(index)
    else:  # Replicates share a label.
        codes, _ = pd.factorize(index)
        firsts = replace(labels, cells=labels.cells[~index.duplicated() & (codes >= 0)])
        step = getattr(table.frame.index, "freq", None)
        periods = read_periods([firsts], firsts.filled(), step, stamp)
        periods.refuse_mistyped_year()
        periods.check_holes()
        place = np.argsort(periods.rows)[codes]
        edges, own_zone, fit = [periods.start[place], periods.end[place]], periods.zone, periods.fit
    if isinstance(index, pd.PeriodIndex):
        edges, own_zone = [ticks_at(readings, zone) for readings in edges], zone
    starts, ends = (Times(labels, ticks, ~index.isna(), own_zone, fit) for ticks in edges)
    return starts, ends


def _edges_by_duration(
    table: Table, start: Hashable, end: Hashable, duration: Any, filled: Bool[np.ndarray, " rows"]
) -> tuple[Times, Times]:
    is_length = not isinstance(duration, str) or duration[:1].isdigit() or parse_duration(duration)
    if isinstance(duration, str) and (table.find(duration) or not is_length):
        column = table.get(duration, "duration= is a column, or a length like '8h'.")
    else:
        column = single("duration", duration)
    spans = read_durations(column)
    column.refuse(
        filled & (spans == 0), "leaves a value with no duration. Fill it in, or drop the row."
    )

    def shift(times: Times, sign: int) -> Times:
        known = times.known & (spans > 0)
        return replace(times, ticks=times.ticks + sign * spans, known=known)

    first = table.find(start)
    if first is not None and table.find(end) is None:
        starts = read_times(first)
        return starts, shift(starts, +1)
    last = table.get(end, _NAME_THE_EDGES)
    ends = read_times(last, period_end=True)
    starts = shift(ends, -1)
    if first is not None:
        stated = read_times(first)
        common_zone([stated, ends])
        first.refuse(
            stated.known & starts.known & (stated.ticks != starts.ticks),
            "is not the end less the duration. Correct it, or leave duration= out.",
        )
    return starts, ends

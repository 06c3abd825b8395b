"""When each row of a table was measured: at a point, or over a window."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool
from pandas.api.types import is_numeric_dtype

from srtm._frames.cells import Times, read_durations, read_times, single
from srtm._frames.grid import common_zone
from srtm._frames.table import Column, Table


def time_column(table: Table, name: Hashable) -> Column:
    """The times of a table of points: its index, or else the named column."""
    index = table.frame.index
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return table.index()
    if is_numeric_dtype(index) or index.nlevels > 1 or table.find(name) is not None:
        return table.get(name, "Put the times in the index, or name them with time=.")
    return table.index()


def require_times(times: Times, filled: Bool[np.ndarray, " rows"]) -> None:
    """Insist on a time for every row that holds a value."""
    times.column.refuse(
        filled & ~times.known, "leaves a value with no time. Fill it in, or drop the row."
    )


def read_windows(
    table: Table, start: Hashable, end: Hashable, duration: Any, filled: Bool[np.ndarray, " rows"]
) -> tuple[Times, Times]:
    """The start and end of each row; both are known, or the row is empty."""
    if duration is None:
        first, last = _edge_columns(table, start, end)
        starts, ends = read_times(first), read_times(last, period_end=True)
    else:
        starts, ends = _edges_by_duration(table, start, end, duration, filled)
    common_zone([starts, ends])
    require_times(starts, filled)
    require_times(ends, filled)
    known = starts.known & ends.known
    ends.column.refuse(
        known & (ends.ticks < starts.ticks),
        "ends the window before it starts. Correct the start or the end.",
    )
    ends.column.refuse(
        known & (ends.ticks == starts.ticks),
        "ends the window as it starts. A date alone means midnight, so a whole day "
        "ends on the next date; a point reading belongs in sensors=.",
    )
    return replace(starts, known=known), replace(ends, known=known)


def _edge_columns(table: Table, start: Hashable, end: Hashable) -> tuple[Column, Column]:
    has_periods = isinstance(table.frame.index, pd.PeriodIndex)
    if has_periods and table.find(start) is None and table.find(end) is None:
        return table.index(), table.index()
    cure = "Name the window's columns with start= and end=, or one and duration=."
    return table.get(start, cure), table.get(end, cure)


def _edges_by_duration(
    table: Table, start: Hashable, end: Hashable, duration: Any, filled: Bool[np.ndarray, " rows"]
) -> tuple[Times, Times]:
    if isinstance(duration, str) and (table.find(duration) or not duration[:1].isdigit()):
        column = table.get(duration, "duration= is a column, or a length like '8h'.")
    else:
        column = single("duration", duration)
    spans = read_durations(column)
    column.refuse(filled & (spans == 0), "leaves a value with no duration. Fill it in.")

    def shift(times: Times, sign: int) -> Times:
        known = times.known & (spans > 0)
        return replace(times, ticks=times.ticks + sign * spans, known=known)

    first = table.find(start)
    if first is not None and table.find(end) is None:
        starts = read_times(first)
        return starts, shift(starts, +1)
    last = table.get(end, "Name the column of end times with end=.")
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

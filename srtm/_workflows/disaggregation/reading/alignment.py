"""Finds the steps or periods that a user's labels name, whatever the kind of their dates.

It imports pandas, so it is itself imported only when labels are given.
"""

import re
from datetime import date
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from srtm._tables.cells import single
from srtm._tables.clock import ticks_of
from srtm._tables.labels import read_labels
from srtm._tables.periods import stated_edges
from srtm._tables.times import HOUR_24, read_stamps
from srtm._workflows.disaggregation.reading.dates import edges_in_zone
from srtm._workflows.disaggregation.reading.panel import Columns
from srtm._workflows.disaggregation.reading.sheets import periods_if_any, read_sheet

_DATED = pd.DatetimeIndex | pd.PeriodIndex | pd.IntervalIndex


class Labelled(NamedTuple):
    """The filled cells of a column, with their labels as given, and as dates if they are any."""

    numbers: Float[np.ndarray, " cells"]
    labels: pd.Index
    dates: pd.Index | None


def read_columns(argument: str, table: Any) -> dict[Any, Labelled]:
    """The columns of values of a table or a Series, by name."""
    if isinstance(table, pd.Series | pd.DataFrame) and table.empty:
        return {}
    sheet = read_sheet(argument, table, years_count=True, are_series=True)
    numbers, faults = sheet.cells
    for fault in faults.values():
        raise ValueError(fault)
    labels, dates = sheet.table.frame.index, None
    if len(sheet.labels) == 1:
        labels, dates = pd.Index(sheet.labels[0].cells), read_labels(sheet.labels[0])
        sheet.labels[0].refuse(sheet.filled & dates.isna(), "leaves a value with no date.")
    elif sheet.labels:
        numbers, labels = numbers[sheet.periods.rows], sheet.periods.index
        dates = labels
    return {
        name: Labelled(own[filled], labels[filled], None if dates is None else dates[filled])
        for name, own, filled in zip(
            sheet.distinct_names(), numbers.T, ~np.isnan(numbers.T), strict=True
        )
    }


def rows_of(argument: str, given: Labelled, rows: Columns) -> Int[np.ndarray, " cells"]:
    """The row that each label names, or -1."""
    if given.dates is None or not isinstance(rows.index, _DATED):
        index = pd.Index(rows.labels())
        if not index.is_unique:
            raise ValueError(f"{argument} has labels, but those of the rows repeat. Give an array.")
        return index.astype(object).get_indexer(given.labels.astype(object))
    first, count = _overlaps(given.dates, *_edges(rows.index))
    is_between = (count == 0) & (first > 0) & (first < len(rows.index))
    if isinstance(rows.index, pd.DatetimeIndex) and (is_between.any() or not count.any()):
        # One may be stamped at the starts of its periods, and the other at their ends.
        first, count = _overlaps(given.dates, *_edges_of_periods(rows))
    for cell in np.flatnonzero(count > 1):
        raise ValueError(
            f"{argument} has one value for {given.labels[cell]}, which spans {count[cell]} rows "
            f"such as {rows.row(first[cell])}. Give it a value for each."
        )
    return np.where(count == 1, first, -1)


def rows_named(key: Any, index: pd.Index) -> Int[np.ndarray, " rows"]:
    """The rows that a label names. Among dates, "2020Q2" names those within that period."""
    if not isinstance(index, _DATED) or isinstance(key, pd.Interval):
        return np.flatnonzero(index.isin([key]))
    if not isinstance(key, str | date | np.datetime64 | pd.Period):
        return np.zeros(0, int)
    try:
        if isinstance(key, str) and re.search(HOUR_24, key):
            key = read_stamps(single("The time", key))[0]
        named: Any = pd.Period(key) if isinstance(key, str) else key
        dates = pd.PeriodIndex([named]) if isinstance(named, pd.Period) else pd.to_datetime([named])
    except ValueError:
        return np.zeros(0, int)
    (first,), (count,) = _overlaps(dates, *_edges(index))
    return first + np.arange(count)


def _overlaps(
    dates: pd.Index, start: Int[np.ndarray, " rows"], end: Int[np.ndarray, " rows"], zone: Any
) -> tuple[Int[np.ndarray, " dates"], Int[np.ndarray, " dates"]]:
    """For each date, the first of the sorted rows that it overlaps, and how many it does."""
    edges = edges_in_zone(*_edges(dates), zone)
    first = end.searchsorted(edges[0], side="right")
    return first, start.searchsorted(edges[1]) - first


def _edges(index: pd.Index) -> tuple[Int[np.ndarray, " rows"], Int[np.ndarray, " rows"], Any]:
    """The starts, the ends and the zone of some labels. A time stamp lasts for one tick."""
    if isinstance(index, pd.DatetimeIndex):
        return ticks_of(index), ticks_of(index) + 1, index.tz
    return stated_edges(index)


def _edges_of_periods(
    rows: Columns,
) -> tuple[Int[np.ndarray, " rows"], Int[np.ndarray, " rows"], Any]:
    """Likewise for the periods that time stamps stand for. Whole days run from midnight."""
    periods = rows.periods or periods_if_any(
        read_sheet("rows", pd.Series(0.0, rows.index), years_count=False, are_series=False)
    )
    if periods is None:
        return _edges(rows.index)
    if periods.time_of_day is not None:
        periods = periods.on_clock(periods.zone, 0)
    return periods.start, periods.end, periods.zone

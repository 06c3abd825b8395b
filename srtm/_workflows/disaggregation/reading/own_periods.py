"""Splits slow values whose series have their own periods into sheets that each have one set.

It imports pandas, so it is itself imported only when a table is given.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from srtm._tables.clock import DAY
from srtm._tables.labels import refuse_other_rows, stamps_by_table
from srtm._tables.periods import STATE_THE_EDGES, Periods
from srtm._workflows.disaggregation.reading.sheets import Sheet, periods_if_any, read_sheet

_YEAR = 366 * DAY  # Values that lie further apart are of benchmark years, not of longer periods.


def sheets_of_dict(low: Mapping[Any, Any], stamp: Any) -> list[Sheet]:
    """Read a dict whose entries are each a Series, or a table of dates and one column of values."""
    if not low:
        raise ValueError("low holds no series.")
    sheets, side = [], stamps_by_table(stamp, ("low", "indicators")).get("low")
    for name, data in low.items():
        sheet = read_sheet(f"low[{name!r}]", data, years_count=True, are_series=True)
        if len(sheet.names) > 1:
            raise ValueError(
                f"{sheet.table.name} must be one series, but has values in {list(sheet.names)}. "
                "Keep one of them, and the dates."
            )
        sheets.append(replace(sheet, names=(name,), stamp=side))
    return sheets


def split_by_periods(sheet: Sheet) -> list[Sheet]:
    """The sheet, if its rows are one sequence of periods; or else its series' own rows.

    Series that fill the same rows stay together, so that their dates are read once.
    """
    if not sheet.labels or _shares_periods(sheet):
        return [sheet]
    _refuse_long_table(sheet)
    groups: dict[bytes, list[int]] = {}
    for column, filled in enumerate(sheet.filled_cells.T):
        groups.setdefault(np.flatnonzero(filled).tobytes(), []).append(column)
    return [sheet.part(columns) for columns in groups.values()]


def refuse_longer_periods(sheet: Sheet, column: int) -> None:
    """Raise if a series' dates could also be those of longer periods than the table's.

    A yearly total among quarters is dated as one quarter's would be.
    """
    if len(sheet.names) > 1 and _has_longer_calendar(sheet, column):
        first = sheet.periods.span(sheet.filled_cells[sheet.periods.rows, column].argmax())
        raise ValueError(
            f"Its values skip rows evenly, so the first could be for the period {first}, or for a "
            f"longer one. Give low as a dict of Series, each with its own rows. {STATE_THE_EDGES}"
        )


def merged(parts: Sequence[Periods]) -> Periods:
    """The periods of all the parts, to lay steps over. Their labels are of the first's kind."""
    if len(zones := {str(part.zone) for part in parts}) > 1:
        raise ValueError(
            f"The series of a table share their steps, but the time zones of low are "
            f"{' and '.join(sorted(zones))}. Give them one."
        )
    start, end = zip(*((part.start, part.end) for part in parts), strict=True)
    return replace(parts[0], start=np.sort(np.concatenate(start)), end=np.sort(np.concatenate(end)))


def _refuse_long_table(sheet: Sheet) -> None:
    """Raise for one column of values whose dates repeat, beside one that may name its series."""
    if np.sum(~np.isnan(sheet.cells[0]).all(0)) != 1:
        return
    starts = sheet.labels[0].cells.to_numpy()[sheet.filled]
    for column in sheet.table.value_columns(sheet.labels):
        words = column.text().loc[sheet.filled]
        are_names = words.count() == len(words) and np.all(pd.isna(pd.to_numeric(words, "coerce")))
        if are_names and len(set(starts)) < len(set(zip(starts, words, strict=True))):
            raise ValueError(
                f"{sheet.table.name} repeats its dates, with different words in "
                f"{column.cells.name!r}. If those name series, give each a column, with "
                f".pivot(index=..., columns={column.cells.name!r}, values=...). Otherwise keep one "
                "row for each period."
            )


def _shares_periods(sheet: Sheet) -> bool:
    # As text, a fiscal year is written like a calendar year.
    cells = sheet.labels[0].cells
    if cells.dtype == object and len({getattr(cell, "freq", None) for cell in cells.dropna()}) > 1:
        return False
    if periods_if_any(sheet) is None:
        try:
            for column in sheet.labels:
                refuse_other_rows(column)
        except ValueError:
            return True  # A row such as "Total" is the table's fault, which reading it will name.
        return False
    # Fiscal and calendar years together may pass for half-years, which no series has.
    columns = range(len(sheet.names))
    return not (sheet.filled.all() and all(_has_longer_calendar(sheet, j) for j in columns))


def _has_longer_calendar(sheet: Sheet, column: int) -> bool:
    """Whether the rows that a series fills are dated as longer periods than the sheet's are."""
    if (fit := sheet.periods.fit) is None:
        return False
    gaps = np.diff(fit.steps[sheet.filled_cells[sheet.periods.rows, column]])
    if not len(gaps) or gaps.min() == 1:
        return False
    own = periods_if_any(replace(sheet.part([column]), requires_side=False))
    lengths = (fit.calendar.usual_length, _YEAR)
    return own is not None and lengths[0] < own.calendar().usual_length <= lengths[1]

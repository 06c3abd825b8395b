"""Splits a table into its labels and its columns of values.

It imports pandas, so it is itself imported only when a table is given.
"""

import functools
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from pandas.api.types import is_integer_dtype, is_numeric_dtype, is_string_dtype

from srtm._labels import fold
from srtm._tables import Side
from srtm._tables.cells import matches, read_numbers
from srtm._tables.clock import DAY
from srtm._tables.labels import (
    find_labels,
    is_named_for_periods,
    read_labels,
    refuse_other_rows,
    side_in_name,
    stamps_by_table,
)
from srtm._tables.periods import Periods, read_periods
from srtm._tables.table import Column, Table
from srtm._tables.times import refuse_numeric_dates

_NAMES_OF_REMARKS = r"(comment|flag|footnote|note|remark)s?"
# At most a unit or a currency beside it, as in "12 kg" and "EUR 12". Or a spreadsheet's error.
_LIKE_A_NUMBER = r"((?-i:[A-Z]{3}) ?)?\W*\d[\W\d]*(\S+\s*)?$|#"
_LIKE_A_DUMMY = r"(yes|no|y|n|true|false|on|off)$"


@dataclass(frozen=True, eq=False)
class Sheet:
    """A table's columns of values.

    Attributes:
        labels: The index or the columns that hold dates, if any do.
        stamp: Where the user says that a date lies in its period.
        rows: The table's rows that belong to it, if not all do.
        requires_side: Whether weekly or mid-month dates are an error if nothing says that.
    """

    table: Table
    labels: list[Column]
    columns: list[Column]
    names: tuple[Any, ...]
    stamp: Side | None
    rows: Int[np.ndarray, " own"] | None = None
    requires_side: bool = True

    def part(self, columns: list[int]) -> "Sheet":
        """Some of the columns, with only the rows that they fill."""
        return replace(
            self,
            columns=[self.columns[j] for j in columns],
            names=tuple(self.names[j] for j in columns),
            rows=np.flatnonzero(self.filled_cells[:, columns].any(1)),
        )

    def distinct_names(self) -> tuple[Any, ...]:
        seen: dict[Any, Column] = {}
        for name, column in zip(self.names, self.columns, strict=True):
            if seen.setdefault(name, column) is not column:
                self.table.fail_on_duplicates(name, seen[name], column)
        return self.names

    @functools.cached_property
    def cells(self) -> tuple[Float[np.ndarray, "rows columns"], dict[int, str]]:
        """The numbers, and the error for each column that could not be read."""
        numbers, faults = np.full((len(self.table.frame), len(self.columns)), np.nan), {}
        for j, column in enumerate(self.columns):
            try:
                numbers[:, j] = read_numbers(column)
            except ValueError as fault:
                faults[j] = str(fault)
        return numbers, faults

    @property
    def is_by_years(self) -> bool:
        return len(self.labels) == 1 and is_numeric_dtype(self.labels[0].cells)

    @functools.cached_property
    def filled_cells(self) -> Bool[np.ndarray, "rows columns"]:
        """Which cells hold a value, whether or not it can be read."""
        numbers, faults = self.cells
        filled = ~np.isnan(numbers)
        for j in faults:
            filled[:, j] = self.columns[j].filled()
        return filled

    @functools.cached_property
    def filled(self) -> Bool[np.ndarray, " rows"]:
        """Which rows hold a value."""
        return np.any(self.filled_cells, axis=1)

    def by_position(self) -> tuple[Int[np.ndarray, " kept"], pd.Index]:
        """The rows that count by position, and their labels. Among dates, empty rows do not."""
        own = self.table.frame.index
        if not self.labels:
            return np.arange(len(own)), own
        column = self.labels[0]
        rows = np.flatnonzero(self.filled | column.filled())
        if column.place != self.table.index().place:
            own = read_labels(column)
        elif not is_numeric_dtype(own):  # The dates are not used, so any form will do.
            refuse_other_rows(column)
        if not (self.filled & ~column.filled()).any():
            _refuse_missing_rows(column)
        return rows, own[rows]

    @functools.cached_property
    def periods(self) -> Periods:
        """The rows in time order."""
        table = self.table
        if not self.labels and not is_string_dtype(table.frame.index):
            raise ValueError(
                f"The index of {table.name} holds no dates, and nor does a column. Set one "
                f"that does, or give ratio=.{table.hint_on_dates()} {table.contents()}"
            )
        labels, step = self.labels or [table.index()], getattr(table.frame.index, "freq", None)
        if (rows := self.rows) is None:
            return read_periods(labels, self.filled, step, self.stamp, self.requires_side)
        labels = [replace(column, cells=column.cells.iloc[rows]) for column in labels]
        periods = read_periods(labels, self.filled[rows], None, self.stamp, self.requires_side)
        return replace(periods, rows=rows[periods.rows])


def read_sheet(
    name: str, data: Any, *, years_count: bool, are_series: bool, stamp: Any = None
) -> Sheet:
    """Split a table into its labels and its columns of values.

    With `years_count`, a column of years labels the rows. If it is the only column, its name must
    say so too.
    """
    table = Table(name, data)
    if list(map(side_in_name, table.frame.index.names)) == ["start", "end"]:  # As `pivot` leaves.
        table = Table(name, table.frame.reset_index())
    may_be_years = table.frame.shape[1] > 1 or any(
        is_named_for_periods(c) for _, c in table.columns()
    )
    labels = find_labels(table, years_count=years_count and may_be_years)
    columns = table.value_columns(labels)
    if labels and labels[0].place != table.index().place:
        columns = [column for column in columns if not _is_saved_index(column)]
    for column in columns if not labels else ():
        # Among regressors that count by position, a year or a time may be a trend.
        is_trend = not years_count and fold(column.cells.name) in ("time", "year")
        if is_named_for_periods(column) and not is_trend:
            refuse_numeric_dates(column, column.filled())
    columns = [column for column in columns if not _is_remarks(column)] or columns
    if not columns:
        cure = "" if are_series else " For no indicator, leave it out and give to= or ratio=."
        raise ValueError(f"{name} has no column of values.{cure} {table.contents()}")
    names = (None,) if table.is_nameless else tuple(column.cells.name for column in columns)
    side = stamps_by_table(stamp, ("low", "indicators")).get(name)
    return Sheet(table, labels, columns, names, side)


def periods_if_any(sheet: Sheet) -> Periods | None:
    """The rows' periods, or `None` if their labels fit no calendar."""
    try:
        return sheet.periods if sheet.labels else None
    except ValueError:
        return None


def _refuse_missing_rows(column: Column) -> None:
    """Raise for a missing week, month or year, which would shift the later ones.

    Days are exempt, since they may skip holidays.
    """
    try:
        periods = read_periods([column], column.filled(), requires_side=False)
    except ValueError:
        return
    holes = periods.holes()
    is_uneven = len(holes) < max(len(periods.rows) - 1, 2)  # Each December is evenly spaced.
    if len(holes) and is_uneven and (periods.end - periods.start).min() > 6 * DAY:
        periods.labels.fail(
            holes[0] + 1,
            "follows a period with no row, but with ratio= rows count by position. Add the row, "
            "with NaN for a missing value.",
        )


def _is_saved_index(column: Column) -> bool:
    """Whether `to_csv` made this column of a table's row numbers."""
    return column.cells.name == "Unnamed: 0" and is_integer_dtype(column.cells)


def _is_remarks(column: Column) -> bool:
    """Whether a column has only words. One that may be data, with a bad cell, is an error later."""
    is_so_named = re.fullmatch(_NAMES_OF_REMARKS, fold(column.cells.name)) is not None
    if is_numeric_dtype(column.cells):
        return is_so_named and not column.filled().any()
    text = column.text()
    if is_so_named and np.isnan(np.asarray(pd.to_numeric(text, errors="coerce"), float)).all():
        return True
    has_words, has_digits = (matches(text, f"(?s).*{p}") for p in (r"[^\W\d]{3}", r"\d"))
    is_dummy = matches(text, _LIKE_A_DUMMY).sum() == text.count()
    may_be_data = (
        matches(text, _LIKE_A_NUMBER).any() or 2 * has_digits.sum() > len(text) or is_dummy
    )
    return bool(has_words.any() and not may_be_data)

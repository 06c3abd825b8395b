"""A table of series, parted into its labels and its numbers. Imported only with pandas data."""

import functools
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from pandas.api.types import is_integer_dtype, is_numeric_dtype, is_string_dtype

from srtm._tabular.cells import matches, read_numbers
from srtm._tabular.labels import find_labels, is_named_for_periods, read_labels, refuse_other_rows
from srtm._tabular.periods import Periods, read_periods
from srtm._tabular.stamps import stamps_by_table
from srtm._tabular.table import Column, Table, fold
from srtm._tabular.times import refuse_numeric_dates
from srtm._time import Side
from srtm._time.clock import DAY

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
        requires_side: Whether weekly or mid-month dates are an error if nothing says that.
    """

    table: Table
    labels: list[Column]
    columns: list[Column]
    stamp: Side | None
    requires_side: bool = True

    @functools.cached_property
    def names(self) -> tuple[Any, ...]:
        return (None,) if self.table.is_nameless else tuple(c.cells.name for c in self.columns)

    def distinct_names(self) -> tuple[Any, ...]:
        seen: dict[Any, Column] = {}
        for name, column in zip(self.names, self.columns, strict=True):
            if seen.setdefault(name, column) is not column:
                self.table.fail_on_twins(name, seen[name], column)
        return self.names

    @functools.cached_property
    def cells(self) -> tuple[Float[np.ndarray, "rows columns"], dict[int, str]]:
        """The numbers, and the fault of each column that could not be read."""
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
    def filled(self) -> Bool[np.ndarray, " rows"]:
        """Which rows hold a value."""
        numbers, faults = self.cells
        has_faults = (self.columns[j].filled() for j in faults)
        return np.asarray(np.any([*~np.isnan(numbers.T), *has_faults], axis=0))

    def by_position(self) -> tuple[Int[np.ndarray, " kept"], pd.Index]:
        """The rows that count by position, and their labels. Among dates, empty rows do not."""
        own = self.table.frame.index
        if not self.labels:
            return np.arange(len(own)), own
        column = self.labels[0]
        rows = np.flatnonzero(self.filled | column.filled())
        if column.place != self.table.index().place:
            own = read_labels(column)
        elif not is_numeric_dtype(own):  # Its dates may be in any form: nothing rests on them.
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
        return read_periods(labels, self.filled, step, self.stamp, self.requires_side)


def read_sheet(
    name: str, data: Any, *, years_count: bool, are_series: bool, stamp: Any = None
) -> Sheet:
    """With `years_count`, a column of years labels the rows; a lone one, only if so named."""
    table = Table(name, data)
    may_be_years = table.frame.shape[1] > 1 or any(
        is_named_for_periods(c) for _, c in table.columns()
    )
    labels = find_labels(table, years_count=years_count and may_be_years)
    columns = table.values_beside(labels)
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
    return Sheet(table, labels, columns, stamps_by_table(stamp, ("low", "indicators")).get(name))


def periods_if_any(sheet: Sheet) -> Periods | None:
    """For rows that may instead count by their labels alone."""
    try:
        return sheet.periods if sheet.labels else None
    except ValueError:
        return None


def _refuse_missing_rows(column: Column) -> None:
    """A missing week, month or year would move all the later ones. Days may skip holidays."""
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

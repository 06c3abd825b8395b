"""A table of series, parted into its labels and its numbers. Imported only with pandas data."""

import contextlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from pandas.api.types import is_numeric_dtype

from srtm._tabular.cells import matches, read_numbers
from srtm._tabular.labels import find_labels, read_labels
from srtm._tabular.periods import Periods, read_periods
from srtm._tabular.table import Column, Table


@dataclass(frozen=True, eq=False)
class Sheet:
    """`labels` is the index or the columns that hold dates, if any do."""

    table: Table
    labels: list[Column]
    columns: list[Column]

    @property
    def names(self) -> tuple[Any, ...]:
        return (None,) if self.table.is_nameless else tuple(c.cells.name for c in self.columns)

    @property
    def numbers(self) -> Float[np.ndarray, "rows columns"]:
        shape = len(self.columns), len(self.table.frame)
        return np.reshape([read_numbers(column) for column in self.columns], shape).T

    def index(self) -> pd.Index:
        """What labels the rows, where they count by their position."""
        if not self.labels or self.labels[0].place == self.table.index().place:
            return self.table.frame.index
        with contextlib.suppress(ValueError):  # Labels need no meaning here.
            return read_labels(self.labels[0])
        return pd.Index(self.labels[0].cells)

    def by_period(self) -> tuple[Periods, Float[np.ndarray, "periods columns"]]:
        """The rows in time order."""
        table = self.table
        if not self.labels:
            raise ValueError(
                f"The index of {table.name} holds no dates, and nor does a column. Set one "
                f"that does, or give ratio=. {table.contents()}"
            )
        filled = np.any([column.filled() for column in self.columns], axis=0)
        periods = read_periods(self.labels, filled, getattr(table.frame.index, "freq", None))
        return periods, self.numbers[periods.rows]


def read_sheet(name: str, data: Any, years_count: bool) -> Sheet:
    """With `years_count`, a column of years labels the rows, unless it is the only one."""
    table = Table(name, data)
    labels = find_labels(table, numbers_count=years_count and table.frame.shape[1] > 1)
    columns = table.values_beside(labels)
    if name == "low":  # It is one series, so a column of words is none. An indicator could be.
        columns = [column for column in columns if not _is_remarks(column)] or columns
        if not columns:
            raise ValueError(f"low has no column of values. {table.contents()}")
    return Sheet(table, labels, columns)


def _is_remarks(column: Column) -> bool:
    """Whether a column has words, and no digit that could be a misread number."""
    if is_numeric_dtype(column.cells):
        return False
    return not matches(column.text(), r"(?s).*\d").any()

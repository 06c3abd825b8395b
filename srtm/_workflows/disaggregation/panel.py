"""Turns arrays or tables into slow and fast columns of numbers, on one grid of fast steps."""

import contextlib
import functools
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, Int

from srtm._arrays import as_doubles, has_date_column, require_time_order
from srtm._checks import require_memory
from srtm._labels import columns_of, nearest_hint
from srtm._typing import Count
from srtm._utilities.extras import require
from srtm._windows import Windows

if TYPE_CHECKING:
    from srtm._workflows.disaggregation.tables import Dates, Sheet

# Peak memory, as measured on 200,000 steps in long periods.
_BYTES_PER_STEP = 1500
_BYTES_PER_CELL = 70


@dataclass(frozen=True, eq=False)
class Columns:
    """Numbers with a row for each period, and their labels if they came from a table.

    Attributes:
        faults: Why some columns could not be read. Only a series that uses such a column fails.
        own_index: The table's labels for these rows, if its dates are in a column.
        periods: The rows' periods, if they were put in time order.
    """

    numbers: Float[np.ndarray, "rows columns"]
    names: tuple[Any, ...]
    index: Any = None
    faults: Mapping[int, str] = field(default_factory=dict)
    own_index: Any = None
    periods: Any = None

    def row(self, row: int | np.integer) -> str:
        return f"row {row}" if self.index is None else str(self.index[row])

    def labels(self) -> Any:
        return range(len(self.numbers)) if self.index is None else self.index

    def name(self, column: int) -> str:
        return f"indicator {column}" if self.names[column] is None else str(self.names[column])

    def find(self, name: Any, table: str) -> int:
        """The column with a name. Case and spaces count only where they tell two apart."""
        found = self._columns_by_name.get(name) or [
            j for j, own in enumerate(self.names) if _spelling(own) == _spelling(name)
        ]
        if len(found) > 1:
            raise ValueError(f"{table} has two columns for {name!r}. Drop or rename one.")
        if not found:
            hint = nearest_hint(str(name), list(map(str, self.names)))
            raise ValueError(f"{table} has no column {name!r}.{hint}")
        return found[0]

    @functools.cached_property
    def _columns_by_name(self) -> dict[Any, list[int]]:
        places: dict[Any, list[int]] = {}
        for column, name in enumerate(self.names):
            places.setdefault(name, []).append(column)
        return places

    def columns(self, chosen: list[int]) -> Float[np.ndarray, "rows chosen"]:
        for column in chosen:
            if column in self.faults:
                raise ValueError(self.faults[column])
        return self.numbers[:, chosen]

    def filled_span(self, chosen: list[int]) -> range:
        """The rows from the first to the last in which all the chosen columns have a value."""
        if not len(rows := np.flatnonzero(~np.isnan(self.columns(chosen)).any(1))):
            names = " and ".join(repr(self.name(column)) for column in chosen)
            raise ValueError(f"No row has a value of {names}.")
        return range(rows[0], rows[-1] + 1)

    def require_finite(self, chosen: list[int], span: range) -> None:
        table = self.columns(chosen)[span.start : span.stop]
        if not np.isfinite(table).all():
            row, j = np.argwhere(~np.isfinite(table))[0]
            raise ValueError(
                f"{self.name(chosen[j])!r} has a gap: it is {table[row, j]} at "
                f"{self.row(span[row])}. An indicator needs a finite value at "
                "every step, so fill or trim it first."
            )


@dataclass(frozen=True, eq=False)
class Panel:
    """Row `k` of `slow` covers the rows `start[k] <= t < stop[k]` of `fast`."""

    slow: Columns
    fast: Columns
    start: Float[np.ndarray, " periods"]
    stop: Float[np.ndarray, " periods"]
    dates: "Dates | None" = None

    def windows(self, rows: Int[np.ndarray, " slow"], span: range) -> Windows:
        """The windows of some slow values, counted from the start of a span that covers them."""
        start, stop = self.start[rows], self.stop[rows]
        for row in rows[(start < span.start) | (stop > span.stop)]:
            if self.dates is None and len(span) == len(self.fast.numbers):
                raise ValueError(
                    f"With ratio={stop[0] - start[0]:.0f} and offset={self.start[0]:.0f}, low "
                    f"covers {stop[-1]:.0f} fast steps, but the indicators have only {len(span)} "
                    "rows."
                )
            where = f"at {self.slow.row(row)}" if self.dates is None else self.dates.slow.span(row)
            raise ValueError(
                f"The indicators ({self.fast.row(span[0])} to {self.fast.row(span[-1])}) do not "
                f"cover the value of low {where}. Trim low to them."
            )
        return Windows(start - span.start, stop - span.start)


def read_panel(
    low: Any,
    slow: "Sheet | None",
    indicators: Any,
    ratio: Count | None,
    offset: Count,
    to: str | None,
    stamp: Any,
    are_series: bool = False,
) -> Panel:
    """Check the data, and place the slow values by the calendar or by `ratio`."""
    if to is not None and indicators is not None:
        raise ValueError("Leave out to=: the indicators set the fast frequency.")
    _check_count("offset", offset, least=0)
    if ratio is not None:
        _check_count("ratio", ratio, least=1)
    needs_dates = ratio is None or to is not None
    fast = sheet_of("indicators", indicators, needs_dates, are_series, stamp)
    are_dated = slow and fast and slow.labels and fast.labels and not fast.is_by_years
    if slow and (to is not None or (fast and needs_dates) or are_dated):
        return _by_calendar(slow, fast, ratio, offset, to, stamp)
    if to is not None:
        raise ValueError("to= needs low as a pandas Series. For arrays, use ratio=.")
    if ratio is None:
        raise ValueError(
            "Give ratio=, the number of fast steps in each slow value; or give low as "
            "a pandas Series with dates, with dated indicators or to=."
        )
    if stamp is not None:
        raise ValueError("Leave out stamp=: with ratio=, these rows count by their position.")
    totals = _in_given_order("low", low, slow)
    steps = int(offset) + int(ratio) * len(totals.numbers)
    given = (
        _no_indicator(steps)
        if indicators is None
        else _in_given_order("indicators", indicators, fast)
    )
    _check_memory(*given.numbers.shape)
    start = int(offset) + int(ratio) * np.arange(len(totals.numbers), dtype=float)
    return Panel(totals, given, start, start + int(ratio))


def read_steps_only(indicators: Any, stamp: Any) -> Panel:
    """Read a table of fast steps that has no slow values."""
    from srtm._workflows.disaggregation.tables import periods_if_any, refuse_holes

    sheet = sheet_of("indicators", indicators, needs_dates=True, are_series=True, stamp=stamp)
    assert sheet is not None
    sheet = replace(sheet, requires_side=False)
    if sheet.is_by_years or (periods := periods_if_any(sheet)) is None:
        fast = _in_given_order("indicators", indicators, sheet)
    else:
        refuse_holes(periods)
        fast = _in_time_order(sheet)
    return Panel(_no_indicator(0), fast, np.zeros(0), np.zeros(0))


def _by_calendar(
    low: "Sheet",
    indicators: "Sheet | None",
    ratio: Count | None,
    offset: Count,
    to: str | None,
    stamp: Any,
) -> Panel:
    from srtm._tables.labels import check_shared_stamp
    from srtm._workflows.disaggregation import tables

    slow = low.periods
    totals = _in_time_order(low)
    if not (seen := np.any(~np.isnan(totals.numbers), axis=1)).any():
        totals.columns(list(totals.faults))  # If a column was unreadable, raise for that instead.
        raise ValueError("low has too few values: none is observed.")
    if indicators is None:
        steps = tables.subdivide(slow, to)
        _check_memory(len(steps), 0)
        given = _no_indicator(len(steps), steps.index())
        found = tables.Dates(slow, steps.calendar, slow.zone)
    else:
        fast, given = indicators.periods, _in_time_order(indicators)
        check_shared_stamp(stamp, {"low": slow.fit, "indicators": fast.fit})
        _check_memory(*given.numbers.shape)
        found = tables.Dates(tables.on_clock_of_steps(slow, fast), fast.calendar(), fast.zone)

    start, stop = tables.locate(found, seen, given.index)
    found.slow.check_holes()
    wrong_ratio = ratio is not None and np.any((stop - start)[seen] != ratio)
    if wrong_ratio or offset not in (0, start[0]):
        raise ValueError("ratio or offset contradicts the dates. Leave both out.")
    return Panel(totals, given, start, stop, found)


def sheet_of(
    name: str, data: Any, needs_dates: bool, are_series: bool, stamp: Any
) -> "Sheet | None":
    """Read a table, or return `None` for an array.

    Another library's table counts as an array, unless its dates or its names are needed.

    If its columns `are_series`, and not regressors, none of them may be years.
    """
    pandas = sys.modules.get("pandas")  # If it is not imported, `data` cannot be its object.
    is_pandas = pandas is not None and isinstance(data, pandas.Series | pandas.DataFrame)
    if (
        not is_pandas
        and hasattr(data, "to_pandas")
        and not needs_dates
        and not has_date_column(data)
        and not (are_series and len(getattr(data, "columns", ())) > 1)
    ):
        with contextlib.suppress(TypeError):
            as_doubles(name, data)
            return None
    if not (is_pandas or hasattr(data, "to_pandas")):
        return None
    require("pandas")
    from srtm._workflows.disaggregation.tables import read_sheet

    years_count = are_series or needs_dates
    return read_sheet(name, data, years_count=years_count, are_series=are_series, stamp=stamp)


def _in_given_order(name: str, data: Any, sheet: "Sheet | None") -> Columns:
    """Read an array or a table whose rows count by their position."""
    if sheet is not None:
        (rows, index), (numbers, faults) = sheet.by_position(), sheet.cells
        require_time_order(name, index)
        return Columns(numbers[rows], sheet.names, index, faults, sheet.table.frame.index[rows])
    table = as_doubles(name, data)
    if table.ndim not in (1, 2):
        raise ValueError(f"{name} must have one row a period; got shape {table.shape}.")
    table = table if table.ndim == 2 else table[:, None]
    return Columns(table, columns_of(data) or (None,) * table.shape[1])


def _in_time_order(sheet: "Sheet") -> Columns:
    periods, (numbers, faults) = sheet.periods, sheet.cells
    own_index = sheet.table.frame.index[periods.rows]
    return Columns(numbers[periods.rows], sheet.names, periods.index, faults, own_index, periods)


def _spelling(name: Any) -> str:
    from srtm._labels import fold

    return fold(name)


def _no_indicator(steps: int, index: Any = None) -> Columns:
    _check_memory(steps, 0)
    return Columns(np.empty((steps, 0)), (), index)


def _check_memory(steps: int, count: int) -> None:
    require_memory(
        f"A series of {steps:,} fast steps",
        steps * (_BYTES_PER_STEP + _BYTES_PER_CELL * count),
        "Check the dates and ratio=, or take longer fast steps.",
    )


def _check_count(name: str, value: Any, least: int) -> None:
    if not isinstance(value, Count) or isinstance(value, bool):
        raise TypeError(f"{name} must be an integer; got {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}; got {value}.")

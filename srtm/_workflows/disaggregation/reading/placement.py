"""Reads the slow values and the indicators, and places the first by the calendar or by `ratio`."""

import contextlib
import functools
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from srtm._arrays import as_doubles, has_date_column, require_time_order
from srtm._checks import require_memory
from srtm._labels import columns_of
from srtm._typing import Count
from srtm._utilities.extras import require
from srtm._workflows.disaggregation.reading.panel import Columns, Panel

if TYPE_CHECKING:
    from srtm._workflows.disaggregation.reading.sheets import Sheet

# Peak memory, as measured on 200,000 steps in long periods.
_BYTES_PER_STEP = 1500
_BYTES_PER_CELL = 70


@dataclass(frozen=True, eq=False)
class Low:
    """The slow values as they were given, and their sheets, of which an array has none."""

    data: Any
    sheets: "list[Sheet]"

    @functools.cached_property
    def names(self) -> tuple[Any, ...]:
        return tuple(name for sheet in self.sheets for name in sheet.distinct_names()) or (None,)

    @functools.cached_property
    def parts(self) -> "dict[Any, Sheet]":
        """By series, the sheet whose rows are its periods."""
        from srtm._workflows.disaggregation.reading.own_periods import split_by_periods

        parts = (part for sheet in self.sheets for part in split_by_periods(sheet))
        return {name: part for part in parts for name in part.names}


def read_low(low: Any, needs_dates: bool, stamp: Any) -> Low:
    """Find the series in an array, a table or a dict."""
    if isinstance(low, Mapping):
        require("pandas")
        from srtm._workflows.disaggregation.reading.own_periods import sheets_of_dict

        return Low(low, sheets_of_dict(low, stamp))
    if (sheet := _sheet_of("low", low, needs_dates, are_series=True, stamp=stamp)) is None:
        return Low(low, [])
    return Low(low, [sheet])


def read_panels(
    low: Low,
    indicators: Any,
    ratio: Count | None,
    offset: Count,
    to: str | None,
    stamp: Any,
    are_series: bool = False,
) -> Callable[[Any], Panel]:
    """Check the data, and place the slow values by the calendar or by `ratio`.

    Returns:
        A function from a series' name to its panel, which raises for that series' own faults.
        The panels share their fast steps, and series with the same periods share a panel.
    """
    if to is not None and indicators is not None:
        raise ValueError("Leave out to=: the indicators set the fast frequency.")
    _check_count("offset", offset, least=0)
    if ratio is not None:
        _check_count("ratio", ratio, least=1)
    needs_dates = ratio is None or to is not None
    fast = _sheet_of("indicators", indicators, needs_dates, are_series, stamp)
    slow = low.sheets[0] if low.sheets else None
    are_dated = slow and fast and slow.labels and fast.labels and not fast.is_by_years
    if slow and (to is not None or (fast and needs_dates) or are_dated):
        return _by_calendar(low, fast, ratio, offset, to, stamp)
    if isinstance(low.data, Mapping):
        raise ValueError(
            "The series in a dict are placed by their dates, so give dated indicators or to=. To "
            "count rows with ratio=, give low as one DataFrame."
        )
    if to is not None:
        raise ValueError("to= needs low as a pandas Series. For arrays, use ratio=.")
    if ratio is None:
        raise ValueError(
            "Give ratio=, the number of fast steps in each slow value; or give low as "
            "a pandas Series with dates, with dated indicators or to=."
        )
    if stamp is not None:
        raise ValueError("Leave out stamp=: with ratio=, these rows count by their position.")
    totals = _in_given_order("low", low.data, slow)
    if slow is None and totals.numbers.shape[1] != 1:
        raise ValueError(
            f"low must be one series; got shape {totals.numbers.shape}. Give several as a "
            "DataFrame."
        )
    steps = int(offset) + int(ratio) * len(totals.numbers)
    given = (
        _no_indicator(steps)
        if indicators is None
        else _in_given_order("indicators", indicators, fast)
    )
    _check_memory(*given.numbers.shape)
    start = int(offset) + int(ratio) * np.arange(len(totals.numbers), dtype=float)
    panel = Panel(totals, given, start, start + int(ratio))
    return lambda name: panel


def read_steps_only(indicators: Any, stamp: Any) -> Panel:
    """Read a table of fast steps that has no slow values."""
    from srtm._workflows.disaggregation.reading.dates import refuse_holes
    from srtm._workflows.disaggregation.reading.sheets import periods_if_any

    sheet = _sheet_of("indicators", indicators, needs_dates=True, are_series=True, stamp=stamp)
    assert sheet is not None
    sheet = replace(sheet, requires_side=False)
    if sheet.is_by_years or (periods := periods_if_any(sheet)) is None:
        fast = _in_given_order("indicators", indicators, sheet)
    else:
        refuse_holes(periods)
        fast = _in_time_order(sheet)
    return Panel(_no_indicator(0), fast, np.zeros(0), np.zeros(0))


def _by_calendar(
    low: Low,
    indicators: "Sheet | None",
    ratio: Count | None,
    offset: Count,
    to: str | None,
    stamp: Any,
) -> Callable[[Any], Panel]:
    from srtm._tables.labels import check_shared_stamp
    from srtm._workflows.disaggregation.reading import dates, own_periods

    @functools.cache
    def totals_in(sheet: "Sheet") -> Columns:
        if sheet.filled.any() or sheet.rows is None:
            totals = _in_time_order(sheet)
            if not np.isnan(totals.numbers).all():
                if indicators is None:
                    sheet.periods.refuse_mistyped_year()
                return totals
            totals.columns(list(totals.faults))  # If a column was unreadable, raise for that.
        raise ValueError("low has too few values: none is observed.")

    if indicators is None:
        parts = [sheet.periods for sheet in _readable(low, totals_in)]
        steps = dates.subdivide(own_periods.merged(parts), to)
        _check_memory(len(steps), 0)
        given, calendar, zone = (
            _no_indicator(len(steps), steps.index()),
            steps.calendar,
            parts[0].zone,
        )
    else:
        given, fast = _in_time_order(indicators), indicators.periods
        _check_memory(*given.numbers.shape)
        dates.refuse_holes(fast)
        calendar, zone = fast.calendar(), fast.zone

    @functools.cache
    def place(sheet: "Sheet") -> Panel:
        totals, slow = totals_in(sheet), sheet.periods
        if indicators is not None:
            check_shared_stamp(stamp, {"low": slow.fit, "indicators": indicators.periods.fit})
            slow = dates.on_clock_of_steps(slow, indicators.periods)
        found, seen = dates.Dates(slow, calendar, zone), np.any(~np.isnan(totals.numbers), axis=1)
        start, stop = dates.locate(found, seen, given.index)
        slow.check_holes()
        wrong_ratio = ratio is not None and np.any((stop - start)[seen] != ratio)
        if wrong_ratio or offset not in (0, start[0]):
            raise ValueError("ratio or offset contradicts the dates. Leave both out.")
        return Panel(totals, given, start, stop, found)

    def panel_of(name: Any) -> Panel:
        panel = place(sheet := low.parts[name])
        own_periods.refuse_longer_periods(sheet, panel.slow.find(name, "low"))
        return panel

    if len(first := low.parts[low.names[0]].names) == len(low.names):
        place(low.parts[first[0]])  # A fault in periods that all share is the table's.
    return panel_of


def _readable(low: Low, read: Callable[["Sheet"], Columns]) -> "list[Sheet]":
    """The parts that can be read. If none can, raise for the first."""
    parts, readable = list(dict.fromkeys(low.parts.values())), []
    for sheet in parts:
        with contextlib.suppress(ValueError):
            read(sheet)
            readable.append(sheet)
    if not readable:
        read(parts[0])
    return readable


def _sheet_of(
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
    from srtm._workflows.disaggregation.reading.sheets import read_sheet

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

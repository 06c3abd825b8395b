"""Turns arrays or tables into numbers on one grid of fast steps."""

import contextlib
import sys
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from srtm._arrays import as_floats, has_date_column, require_time_order
from srtm._checks import require_memory
from srtm._extras import require
from srtm._typing import Count
from srtm._windows import Windows

if TYPE_CHECKING:
    from srtm._disaggregation.tables import Sheet

# Peak memory, as measured on 200,000 steps in long periods.
_BYTES_PER_STEP = 1500
_BYTES_PER_CELL = 70


@dataclass(frozen=True, eq=False)
class Inputs:
    """The observed slow values, their windows, and the indicators at every step."""

    low: Float[np.ndarray, " slow"]
    windows: Windows
    indicators: Float[np.ndarray, "fast k"]
    names: tuple[str, ...]
    # Only if tables came in:
    slow_index: Any = None
    fast_index: Any = None
    name: Any = None

    def labelled(self, values: np.ndarray, index: Any) -> Any:
        """Give results back in the kind of container that the data came in."""
        if self.fast_index is None:
            return values
        return require("pandas").Series(values, index=index, name=self.name)


@dataclass(frozen=True, eq=False)
class _Columns:
    """Numbers with a row for each period, and their labels if they came from a table."""

    numbers: Float[np.ndarray, "rows columns"]
    names: tuple[Any, ...]
    index: Any = None

    def row(self, row: int | np.integer) -> str:
        return f"row {row}" if self.index is None else str(self.index[row])


def read_inputs(
    low: Any, indicators: Any, ratio: Count | None, offset: Count, to: str | None
) -> Inputs:
    """Check the data, and place the slow values by the calendar or by `ratio`."""
    if to is not None and indicators is not None:
        raise ValueError("Leave out to=: the indicators set the fast frequency.")
    _check_count("offset", offset, least=0)
    if ratio is not None:
        _check_count("ratio", ratio, least=1)
    needs_dates = ratio is None or to is not None
    slow = _sheet("low", low, needs_dates, is_low=True)
    fast = _sheet("indicators", indicators, needs_dates, is_low=False)
    are_dated = slow and fast and slow.labels and fast.labels and not fast.is_by_years
    if slow and (to is not None or (fast and needs_dates) or are_dated):
        return _by_calendar(slow, fast, ratio, offset, to)
    if to is not None:
        raise ValueError("to= needs low as a pandas Series. For arrays, use ratio=.")
    if ratio is None:
        raise ValueError(
            "Give ratio=, the number of fast steps in each slow value; or give low as "
            "a pandas Series with dates, with dated indicators or to=."
        )
    given = None if indicators is None else _in_order("indicators", indicators, fast)
    return _by_position(_in_order("low", low, slow), given, int(ratio), int(offset))


def _by_position(low: _Columns, given: _Columns | None, ratio: int, offset: int) -> Inputs:
    values = _slow_values(low)
    X, names = _fast_values(given, steps=offset + ratio * len(values))
    seen = np.flatnonzero(~np.isnan(values))
    if (needed := offset + ratio * (int(seen[-1]) + 1)) > len(X):
        raise ValueError(
            f"With ratio={ratio} and offset={offset}, low covers {needed} fast steps, "
            f"but the indicators have only {len(X)} rows."
        )
    start = offset + ratio * seen.astype(float)
    windows, fast_index = Windows(start, start + ratio), given and given.index
    if low.index is None and fast_index is None:
        return Inputs(values[seen], windows, X, names)
    slow_index = seen if low.index is None else low.index[seen]
    fast_index = range(len(X)) if fast_index is None else fast_index
    name = None if low.index is None else low.names[0]
    return Inputs(values[seen], windows, X, names, slow_index, fast_index, name)


def _by_calendar(
    low: "Sheet", indicators: "Sheet | None", ratio: Count | None, offset: Count, to: str | None
) -> Inputs:
    from srtm._disaggregation import dates

    slow, numbers = low.by_period()
    values = _slow_values(_Columns(numbers, low.names, slow.index))
    if indicators is None:
        steps = dates.subdivide(slow, to)
        X, names = _fast_values(None, len(steps))
        calendar, index = steps.calendar, steps.index()
    else:
        fast, numbers = indicators.by_period()
        slow, calendar, index = dates.beside(slow, fast), fast.calendar(), fast.index
        X, names = _fast_values(_Columns(numbers, indicators.names, index), len(index))

    seen = ~np.isnan(values)
    windows = dates.locate(slow, seen, calendar, index)
    slow.check_holes()
    wrong_ratio = ratio is not None and np.any(windows.widths != ratio)
    if wrong_ratio or offset not in (0, calendar.position(slow.start[:1])[0]):
        raise ValueError("ratio or offset contradicts the dates. Leave both out.")
    return Inputs(values[seen], windows, X, names, slow.index[seen], index, low.names[0])


def _sheet(name: str, data: Any, needs_dates: bool, is_low: bool) -> "Sheet | None":
    """A table, read. Another library's stays an array unless it has dates to give."""
    pandas = sys.modules.get("pandas")  # Whoever holds its objects has imported it.
    is_pandas = pandas is not None and isinstance(data, pandas.Series | pandas.DataFrame)
    if (
        not is_pandas
        and hasattr(data, "to_pandas")
        and not needs_dates
        and not has_date_column(data)
    ):
        with contextlib.suppress(TypeError):
            as_floats(name, data)
            return None
    if not (is_pandas or hasattr(data, "to_pandas")):
        return None
    require("pandas")
    from srtm._disaggregation.tables import read_sheet

    return read_sheet(name, data, years_count=is_low or needs_dates, is_one_series=is_low)


def _in_order(name: str, data: Any, sheet: "Sheet | None") -> _Columns:
    """Rows that count by their position."""
    if sheet is not None:
        index = sheet.index()
        require_time_order(name, index)
        return _Columns(sheet.numbers, sheet.names, index)
    table = np.asarray(as_floats(name, data), np.float64)
    if table.ndim not in (1, 2):
        raise ValueError(f"{name} must have one row a period; got shape {table.shape}.")
    table = table if table.ndim == 2 else table[:, None]
    return _Columns(table, tuple(getattr(data, "columns", [None] * table.shape[1])))


def _slow_values(low: _Columns) -> Float[np.ndarray, " rows"]:
    table = low.numbers
    if table.shape[1] != 1:
        listed = "" if low.index is None else f" Keep one of the columns {list(low.names)}."
        raise ValueError(f"low must be one series; got shape {table.shape}.{listed}")
    if np.isinf(table).any():
        raise ValueError(f"low is infinite at {low.row(np.isinf(table).argmax())}.")
    if np.isnan(table).all():
        raise ValueError("low has too few values: none is observed.")
    return table[:, 0]


def _fast_values(
    indicators: _Columns | None, steps: int
) -> tuple[Float[np.ndarray, "fast k"], tuple[str, ...]]:
    steps, count = (steps, 0) if indicators is None else indicators.numbers.shape
    require_memory(
        f"A series of {steps:,} fast steps",
        steps * (_BYTES_PER_STEP + _BYTES_PER_CELL * count),
        "Check the dates and ratio=, or take longer fast steps.",
    )
    if indicators is None:
        return np.empty((steps, 0)), ()
    table = indicators.numbers
    names = tuple(
        f"indicator {j}" if name is None else str(name) for j, name in enumerate(indicators.names)
    )
    if not np.isfinite(table).all():
        row, column = np.argwhere(~np.isfinite(table))[0]
        raise ValueError(
            f"{names[column]!r} has a gap: it is {table[row, column]} at "
            f"{indicators.row(row)}. An indicator needs a finite value at "
            "every step, so fill or trim it first."
        )
    return table, names


def _check_count(name: str, value: Any, least: int) -> None:
    if not isinstance(value, Count) or isinstance(value, bool):
        raise TypeError(f"{name} must be an integer; got {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}; got {value}.")

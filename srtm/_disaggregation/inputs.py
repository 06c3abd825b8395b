"""Turns arrays or pandas objects into numbers on one grid of fast steps."""

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from srtm._arrays import as_floats
from srtm._disaggregation import dates
from srtm._extras import require
from srtm._typing import Count
from srtm._windows import Windows


@dataclass(frozen=True, eq=False)
class Inputs:
    """The observed slow values, their windows, and the indicators at every step."""

    low: Float[np.ndarray, " slow"]
    windows: Windows
    indicators: Float[np.ndarray, "fast k"]
    names: tuple[str, ...]
    # Only if pandas objects came in:
    slow_index: Any = None
    fast_index: Any = None
    name: Any = None

    def labelled(self, values: np.ndarray, index: Any) -> Any:
        """Give results back in the kind of container that the data came in."""
        if self.fast_index is None:
            return values
        return require("pandas").Series(values, index=index, name=self.name)


def read_inputs(
    low: Any, indicators: Any, ratio: Count | None, offset: Count, to: str | None
) -> Inputs:
    """Check the data, and place the slow values by the calendar or by `ratio`."""
    if to is not None and indicators is not None:
        raise ValueError("Leave out to=: the indicators set the fast frequency.")
    _check_count("offset", offset, least=0)
    if ratio is not None:
        _check_count("ratio", ratio, least=1)
    if _is_pandas(low) and (to is not None or _is_pandas(indicators)):
        is_dated = to is not None or (_has_dates(low) and _has_dates(indicators))
        if is_dated or ratio is None:
            return _by_calendar(low, indicators, ratio, offset, to)
    if to is not None:
        raise ValueError("to= needs low as a pandas Series. For arrays, use ratio=.")
    if ratio is None:
        raise ValueError(
            "Give ratio=, the number of fast steps in each slow value; or give low as "
            "a pandas Series with dates, with dated indicators or to=."
        )
    return _by_position(low, indicators, ratio, offset)


def _by_position(low: Any, indicators: Any, ratio: Count, offset: Count) -> Inputs:
    values = _slow_values(low)
    start = offset + ratio * np.arange(len(values), dtype=float)
    X, names = _fast_values(indicators, steps=offset + ratio * len(values))
    seen = ~np.isnan(values)
    windows = Windows(start[seen], start[seen] + ratio)
    if windows.stop[-1] > len(X):
        raise ValueError(
            f"With ratio={ratio} and offset={offset}, low covers "
            f"{windows.stop[-1]:.0f} fast steps, but the indicators have only "
            f"{len(X)} rows."
        )
    if not (_is_pandas(low) or _is_pandas(indicators)):
        return Inputs(values[seen], windows, X, names)
    slow_index = low.index[seen] if _is_pandas(low) else np.flatnonzero(seen)
    fast_index = indicators.index if _is_pandas(indicators) else range(len(X))
    return Inputs(values[seen], windows, X, names, slow_index, fast_index, _name(low))


def _by_calendar(
    low: Any, indicators: Any, ratio: Count | None, offset: Count, to: str | None
) -> Inputs:
    low = _sorted_by_date(low, "low")
    values, slow = _slow_values(low), dates.read_calendar(low.index, "low")
    if to is not None:
        fast = dates.subdivide(slow, to)
    else:
        indicators = _sorted_by_date(indicators, "indicators")
        fast = dates.read_calendar(indicators.index, "indicators")
        dates.require_no_gaps(fast)
    X, names = _fast_values(indicators, steps=len(fast.index))

    (start, stop), seen = dates.locate(slow, fast), ~np.isnan(values)
    outside = seen & ~(np.isfinite(start) & np.isfinite(stop))
    if outside.any():
        raise ValueError(
            f"The indicators ({fast.index[0]} to {fast.index[-1]}) do not cover the "
            f"value of low {slow.span(int(outside.argmax()))}. Trim low to them."
        )
    windows = Windows(start[seen], stop[seen])
    wrong_ratio = ratio is not None and np.any(windows.widths != ratio)
    if wrong_ratio or offset not in (0, start[0]):
        raise ValueError("ratio or offset contradicts the dates. Leave both out.")
    return Inputs(values[seen], windows, X, names, low.index[seen], fast.index, _name(low))


def _sorted_by_date(data: Any, name: str) -> Any:
    pd = require("pandas")
    index = data.index
    if pd.api.types.is_integer_dtype(index) and all(1000 < i < 3000 for i in index):
        index = pd.PeriodIndex(index.astype(str), freq="Y")
    elif index.inferred_type in ("string", "date", "datetime"):
        try:
            index = pd.to_datetime(index, format="ISO8601")
        except ValueError as error:
            raise ValueError(
                f"The index of {name} holds text such as {index[0]!r}, not ISO dates. "
                "Convert it with pandas.to_datetime or pandas.PeriodIndex."
            ) from error
    if not isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        raise ValueError(f"The index of {name} holds no dates. Set one that does, or give ratio=.")
    if index.hasnans:
        raise ValueError(f"{name} has no date in row {index.isna().argmax()}.")
    if index.has_duplicates:
        raise ValueError(f"{name} has two rows for {index[index.duplicated()][0]}.")
    return data.set_axis(index).sort_index()


def _slow_values(low: Any) -> Float[np.ndarray, " rows"]:
    table = _table(low, "low")
    if table.shape[1] != 1:
        raise ValueError(f"low must be one series; got shape {table.shape}.")
    if np.isinf(table).any():
        raise ValueError(f"low is infinite at {_row_label(low, np.isinf(table).argmax())}.")
    if np.isnan(table).all():
        raise ValueError("low has too few values: none is observed.")
    return table[:, 0]


def _fast_values(
    indicators: Any, steps: Count
) -> tuple[Float[np.ndarray, "fast k"], tuple[str, ...]]:
    if indicators is None:
        return np.empty((steps, 0)), ()
    table = _table(indicators, "indicators")
    if hasattr(indicators, "columns"):
        names = tuple(map(str, indicators.columns))
    elif _name(indicators) is not None:
        names = (str(indicators.name),)
    else:
        names = tuple(f"indicator {j}" for j in range(table.shape[1]))
    if not np.isfinite(table).all():
        row, column = np.argwhere(~np.isfinite(table))[0]
        raise ValueError(
            f"{names[column]!r} has a gap: it is {table[row, column]} at "
            f"{_row_label(indicators, row)}. An indicator needs a finite value at "
            "every step, so fill or trim it first."
        )
    return table, names


def _table(data: Any, name: str) -> Float[np.ndarray, "rows columns"]:
    table = np.asarray(as_floats(name, data), np.float64)
    if table.ndim not in (1, 2):
        raise ValueError(f"{name} must have one row a period; got shape {table.shape}.")
    return table if table.ndim == 2 else table[:, None]


def _check_count(name: str, value: Any, least: int) -> None:
    if not isinstance(value, Count) or isinstance(value, bool):
        raise TypeError(f"{name} must be an integer; got {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}; got {value}.")


def _is_pandas(data: Any) -> bool:
    pandas = sys.modules.get("pandas")  # Whoever holds its objects has imported it.
    return pandas is not None and isinstance(data, pandas.Series | pandas.DataFrame)


def _has_dates(data: Any) -> bool:
    try:
        _sorted_by_date(data.iloc[:1], "")
    except ValueError:
        return False
    return True


def _name(data: Any) -> Any:
    if not _is_pandas(data):
        return None
    return data.name if data.ndim == 1 else data.columns[0]


def _row_label(data: Any, row: Any) -> str:
    return str(data.index[row]) if _is_pandas(data) else f"row {row}"

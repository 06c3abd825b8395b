"""Columns read as numbers, durations and times, with no guess about any cell.

Times and durations are whole microseconds, which hold any year that can be mistyped.
"""

import re
from dataclasses import dataclass
from datetime import UTC, tzinfo
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from pandas.api.types import is_datetime64_any_dtype, is_numeric_dtype

from srtm._frames.table import Column

_YEAR_FIRST = r"\d{4}(?:[-/.]\d|\d{4})"
_DAY_OR_MONTH_FIRST = r"\d{1,2}[-/. ]+\d{1,2}[-/. ]+\d{2}"
_MONTH_BY_NAME = (
    r"(?:\d{1,2}[- ][a-z]{3,9}[- ]|[a-z]{3,9} \d{1,2},? )\d{4}"
    r"(?:,? \d{1,2}:\d\d[\d:.]*(?: ?[ap]m)?)?"
)
_ENDS_IN_ZONE = r"[T ]\d[\d:.]*\s*(?:Z|[+-]\d\d(?::?\d\d)?)$"

ZONE_CURE = "Give every time a zone, with .tz_localize(...), or give none a zone."


@dataclass(frozen=True, eq=False)
class Times:
    """Microseconds since 1970 (in UTC, if there is a zone), and where they stood."""

    column: Column
    ticks: Int[np.ndarray, " rows"]
    known: Bool[np.ndarray, " rows"]
    zone: tzinfo | None


def read_numbers(column: Column) -> Float[np.ndarray, " rows"]:
    """Finite numbers, with NaN for empty cells."""
    cells = column.cells
    if not is_numeric_dtype(cells) or cells.dtype.kind == "c":
        cells = column.text().str.replace("\N{MINUS SIGN}", "-")
        unread = cells.notna() & pd.isna(pd.to_numeric(cells, errors="coerce"))
        column.refuse(
            unread & _matches(cells, r"[<>≤≥]"),
            "is a limit, not a number. Put a value in its place (half a detection "
            "limit is usual), or empty the cell.",
        )
        column.refuse(
            unread & _matches(cells, r"[-+]?\d[\d.]*[,'\s][\d.,'\s]*\d$"),
            "has a decimal comma or a thousands mark. Say which, with decimal= and "
            "thousands= in pandas.read_csv.",
        )
        column.refuse(unread, "is not a number. Correct the cell, empty it or drop the row.")
        cells = cells.fillna("nan")
    numbers = cells.astype(float).to_numpy()
    column.refuse(np.isinf(numbers), "is not finite. Correct the cell or empty it.")
    return numbers


def read_durations(column: Column) -> Int[np.ndarray, " rows"]:
    """Positive durations, with 0 for empty cells."""
    text = column.text()
    column.refuse(
        _matches(text, r"[-+]?[\d.]+$"),
        "has no unit. Write it like '8h', or convert the column with "
        "pandas.to_timedelta(..., unit=...).",
    )
    # pandas would read "1MS", its own name for a month, as a millisecond.
    fixed = text.mask(text.str.endswith("MS", na=False))
    spans = pd.TimedeltaIndex(pd.to_timedelta(fixed, errors="coerce"))
    column.refuse(
        text.notna() & spans.isna(),
        "is not a fixed duration. Write it like '90min', '7D' or '01:30:00'.",
    )
    ticks = _microseconds(spans)
    column.refuse(text.notna() & (ticks <= 0), "is not positive. Correct the duration.")
    return ticks


def read_times(column: Column, *, period_end: bool = False) -> Times:
    """Times. A period stands for its start, or if asked for the next one's."""
    cells = column.cells.infer_objects()
    if isinstance(cells.dtype, pd.PeriodDtype):
        stamps = (pd.PeriodIndex(cells) + int(period_end)).to_timestamp(how="start")
    elif is_datetime64_any_dtype(cells):
        stamps = pd.DatetimeIndex(cells)
    else:
        stamps = _parse_times(column)
    return Times(column, _microseconds(stamps), ~stamps.isna(), stamps.tz)


def single(name: str, value: Any) -> Column:
    """An argument as a column of one cell, so that it is read by the same rules."""
    return Column(name, pd.Series([value]), is_argument=True)


def _parse_times(column: Column) -> pd.DatetimeIndex:
    text = column.text().str.replace(r"\s*UTC$", "Z", regex=True)
    if is_numeric_dtype(column.cells):
        column.refuse(
            text.notna(),
            "is a number, not a time. Convert it with pandas.to_datetime; for a "
            "spreadsheet's day numbers, add unit='D', origin='1899-12-30'.",
        )
    column.refuse(
        _matches(text, _DAY_OR_MONTH_FIRST),
        "has its day or its month first, and srtm does not guess which. Convert it "
        "with pandas.to_datetime and a format, such as '%d/%m/%Y %H:%M'.",
    )
    stamps = _to_utc(text, _YEAR_FIRST, "ISO8601")
    if stamps.hasnans:
        named = _to_utc(text, f"{_MONTH_BY_NAME}$", "mixed")
        stamps = pd.DatetimeIndex(stamps.where(stamps.notna(), named))
    column.refuse(
        text.notna() & stamps.isna(),
        "is not a time. Write it like '2024-03-14 06:00', or drop the row.",
    )
    zoned = _matches(text, f".*{_ENDS_IN_ZONE}")
    if not zoned.any():
        return stamps.tz_localize(None)
    column.refuse(text.notna() & ~zoned, f"has no time zone, but other rows do. {ZONE_CURE}")
    # Text gives offsets, not a zone. Where they differ, as they do across a change of
    # the clocks, no one of them suits the whole record.
    offsets = text[zoned].str.extract(r"(Z|[+-][\d:]+)$")[0]
    if offsets.nunique() > 1:
        return stamps.tz_convert(UTC)
    return stamps.tz_convert(pd.Timestamp(text[zoned].iloc[0]).tz)


def _to_utc(text: pd.Series, pattern: str, form: str) -> pd.DatetimeIndex:
    """Parse the cells that fit a pattern: left alone, pandas would also read "now"."""
    fitting = text.where(_matches(text, pattern))
    stamps = pd.to_datetime(fitting, format=form, utc=True, errors="coerce")
    return pd.DatetimeIndex(stamps).as_unit("us")


def _matches(text: pd.Series, pattern: str) -> Bool[np.ndarray, " rows"]:
    return text.str.match(pattern, flags=re.IGNORECASE, na=False).to_numpy(bool)


def _microseconds(values: Any) -> Int[np.ndarray, " rows"]:
    if values.unit == "ns":
        # Round: a time that went through a float may fall just short of its step.
        values = values + pd.Timedelta(500, "ns")
    return np.where(values.isna(), 0, values.as_unit("us").asi8)

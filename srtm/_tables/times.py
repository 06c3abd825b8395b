"""Columns read as instants."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, tzinfo

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int
from pandas.api.types import is_datetime64_any_dtype, is_numeric_dtype

from srtm._tables.cells import matches, nearest_ticks
from srtm._tables.clock import DAY, edges_of
from srtm._tables.recognition import CalendarFit
from srtm._tables.table import Blame, Column, numeric_dates

_YEAR_FIRST = r"(?!\d{4}\.\d$)\d{4}(?:[-/.]\d|\d{4})"  # 2015.1 may be a quarter.
_DAY_OR_MONTH_FIRST = r"\d{1,2}[-/. ]+\d{1,2}[-/. ]+\d{2}"
_MONTH_BY_NAME = (
    r"(?:\d{1,2}[- ][a-z]{3,9}[- ]|[a-z]{3,9} \d{1,2},? )\d{4}"
    r"(?:,? \d{1,2}:\d\d[\d:.]*(?: ?[ap]m)?)?"
)
_ENDS_IN_ZONE = r"[T ]\d[\d:.]*\s*(?:Z|[+-]\d\d(?::?\d\d)?)$"
_TWO_YEARS = r"(?:FY ?)?(\d{4}) ?[-/–] ?(\d\d|\d{4})$"
_ZONE_CURE = "Give every time a zone, with .tz_localize(...), or give none a zone."

HOUR_24 = r"(\d(?:T|,? +))24((?::?00){0,2}(?:\.0+)?\s*(?:Z|UTC|[+-][\d:]+)?)$"
LIKE_A_TIME = f"{_YEAR_FIRST}|{_DAY_OR_MONTH_FIRST}|{_MONTH_BY_NAME}|{_TWO_YEARS}"


@dataclass(frozen=True, eq=False)
class Times:
    """The times in a column, as ticks.

    Attributes:
        known: Which cells hold a time.
        fit: The calendar of the cells, if they date periods.
    """

    column: Column
    ticks: Int[np.ndarray, " rows"]
    known: Bool[np.ndarray, " rows"]
    zone: tzinfo | None
    fit: CalendarFit | None = None

    def require(self, filled: Bool[np.ndarray, " rows"]) -> None:
        """Insist on a time for every row that holds a value."""
        self.column.refuse(
            filled & ~self.known, "leaves a value with no time. Fill it in, or drop the row."
        )


def read_times(column: Column, *, period_end: bool = False) -> Times:
    """Read a column of times. A period stands for its start, or with `period_end` for its end."""
    cells = column.cells.infer_objects()
    if isinstance(cells.dtype, pd.PeriodDtype):
        periods = pd.PeriodIndex(cells)
        return Times(column, edges_of(periods)[period_end], ~periods.isna(), None)
    stamps = read_stamps(column)
    return Times(column, nearest_ticks(stamps), ~stamps.isna(), stamps.tz)


def read_stamps(column: Column) -> pd.DatetimeIndex:
    """Read a column as a `DatetimeIndex`, with NaT for empty cells."""
    cells = column.cells.infer_objects()
    return pd.DatetimeIndex(cells) if is_datetime64_any_dtype(cells) else _parse(column)


def refuse_numeric_dates(column: Column, rows: Bool[np.ndarray, " rows"] | pd.Series) -> None:
    """Refuse numbers that seem to be dates of a known kind, and say how to convert them."""
    if found := numeric_dates(column.cells.iloc[np.flatnonzero(rows)]):
        column.refuse(
            rows, f"is a number, not a time. These may be {found[0]}. {found[1]}", Blame.DATE_FORMAT
        )


def are_hour_24(column: Column) -> Bool[np.ndarray, " rows"]:
    """Which cells write the end of a day as 24:00."""
    if column.cells.dtype.kind == "M":
        return np.zeros(len(column.cells), bool)
    return matches(column.text(), f".*{HOUR_24}")


def common_zone(columns: Sequence[Times]) -> tzinfo | None:
    """Check that all the columns have a time zone or none has, and return the first."""
    filled = [times for times in columns if times.known.any()]
    zoned = [times for times in filled if times.zone is not None]
    if not zoned:
        return None
    for times in filled:
        if times.zone is None:
            times.column.refuse(
                times.known,
                f"has no time zone, but {zoned[0].column.place} has one. {_ZONE_CURE}",
                Blame.TABLE,
            )
    return zoned[0].zone


def require_clock(column: Column) -> None:
    """Insist that times have a local clock, which text with changing offsets does not give."""
    if not is_datetime64_any_dtype(column.cells.infer_objects()):
        column.refuse(
            pd.factorize(_offsets(column.text()))[0] > 0,
            "has another offset than the first row, and so no zone in which days begin. Give "
            "it one: pandas.to_datetime(..., utc=True), then .tz_convert(zone).",
            Blame.TABLE,
        )


def _offsets(text: pd.Series) -> pd.Series:
    zoned = text.where(matches(text, f".*{_ENDS_IN_ZONE}"))
    return pd.Series(zoned.str.extract(r"(Z|[+-][\d:]+)$", expand=False))


def _parse(column: Column) -> pd.DatetimeIndex:
    """Parse times written as text, refusing any form that could mean two dates."""
    written = column.text().str.replace(r"\s*UTC$", "Z", regex=True)
    text = written.str.replace(HOUR_24, r"\g<1>00\2", regex=True)
    if is_numeric_dtype(column.cells):
        refuse_numeric_dates(column, text.notna())
        column.refuse(
            text.notna(),
            "is a number, not a time. Convert it with pandas.to_datetime.",
            Blame.DATE_FORMAT,
        )
    column.refuse(
        matches(text, _DAY_OR_MONTH_FIRST),
        "is not ISO: it has its day or its month first, and srtm does not guess which. "
        "Convert it with pandas.to_datetime and a format, such as '%d/%m/%Y %H:%M'.",
        Blame.DATE_FORMAT,
    )
    _refuse_fiscal_years(column, text)
    stamps = _to_utc(text, _YEAR_FIRST, "ISO8601")
    if stamps.hasnans:
        named = _to_utc(text, f"{_MONTH_BY_NAME}$", "mixed")
        stamps = pd.DatetimeIndex(stamps.where(stamps.notna(), named))
    if (unread := text.notna() & stamps.isna()).any():
        refuse_numeric_dates(column, unread & matches(text, r"[\d.]+$"))
        column.refuse(unread, "is not a time. Write it like '2024-03-14 06:00', or drop the row.")
    stamps += (DAY * (text != written).to_numpy(bool, na_value=False)).astype("timedelta64[us]")
    zoned = matches(text, f".*{_ENDS_IN_ZONE}")
    if not zoned.any():
        return stamps.tz_localize(None)
    column.refuse(text.notna() & ~zoned, f"has no time zone, but other rows do. {_ZONE_CURE}")
    # Text gives offsets, not a zone. Where they differ, as they do across a change of
    # the clocks, no one of them suits the whole record.
    if _offsets(text).nunique() > 1:
        return stamps.tz_convert(UTC)
    return stamps.tz_convert(pd.Timestamp(text[zoned].iloc[0]).tz)


def _refuse_fiscal_years(column: Column, text: pd.Series) -> None:
    """Refuse a column of years like "2008-09". One such cell alone is a September."""
    if (fitting := matches(text, _TWO_YEARS)).sum() < 2:
        return
    first, second = text.str.upper().str.extract(_TWO_YEARS).dropna().astype(int).to_numpy().T
    if np.mean(second % 100 == (first + 1) % 100) > 0.5:
        column.refuse(
            fitting,
            "is a fiscal year, which does not say in which month it ends. Give the years "
            f"as periods: pandas.period_range('{first.min() + 1}', periods={len(first)}, "
            "freq='Y-MAR') if they end in March.",
            Blame.DATE_FORMAT,
        )


def _to_utc(text: pd.Series, pattern: str, form: str) -> pd.DatetimeIndex:
    """Parse the cells that fit a pattern: left alone, pandas would also read "now"."""
    fitting = text.where(matches(text, pattern))
    stamps = pd.to_datetime(fitting, format=form, utc=True, errors="coerce")
    return pd.DatetimeIndex(stamps).as_unit("us")

"""Finding the labels of a table's periods, and reading them as a pandas index."""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, get_args

import numpy as np
import pandas as pd
from jaxtyping import Bool
from pandas.api.types import is_datetime64_any_dtype, is_numeric_dtype

from srtm._labels import fold
from srtm._tables import Side
from srtm._tables.cells import matches
from srtm._tables.recognition import CalendarFit
from srtm._tables.steps import MONTHS
from srtm._tables.table import Column, Table
from srtm._tables.times import LIKE_A_TIME, read_stamps

_YEAR = r"(?P<year>[12]\d{3})"
_BREAK = r"[-/:. ]*"
_MONTH = f"(?P<part>{'|'.join(MONTHS).lower()})[a-z]*"
_FORMS = {
    "Y": [rf"{_YEAR}(?:\.0*)?$"],
    "Q": [rf"{_YEAR}{_BREAK}q(?P<part>[1-4])$", rf"q(?P<part>[1-4]){_BREAK}{_YEAR}$"],
    "M": [
        rf"{_YEAR}{_BREAK}m(?P<part>0?[1-9]|1[0-2])$",
        rf"{_YEAR}{_BREAK}{_MONTH}$",
        rf"{_MONTH}{_BREAK}{_YEAR}$",
    ],
}
_PER_YEAR = {"Y": 1, "Q": 4, "M": 12}
_EXAMPLE = {"Y": "year, like '2015'", "Q": "quarter, like '2015Q1'", "M": "month, like 'Jan 2015'"}
_PERIOD_NAMES = "date", "day", "month", "period", "quarter", "time", "week", "year"
_SAMPLE = 200  # Cells. They are enough to tell what a column holds.


def find_labels(table: Table, *, years_count: bool = True) -> list[Column]:
    """Find the dates of a table: its index, one column, a start and an end column, or none.

    Without `years_count`, a column of years is data: it may be a trend.
    """
    index = table.index()
    is_dated = table.frame.index.nlevels == 1 and holds_dates(index)
    if is_dated and not is_numeric_dtype(index.cells):
        return [index]
    found = date_columns(table, years_count and not is_dated)
    if is_dated and not found:  # Row numbers, too, may look like years.
        return [index]
    by_side = {side_in_name(column.cells.name): column for column in found}
    if len(found) == 2 and by_side.keys() == {"start", "end"}:
        return [by_side["start"], by_side["end"]]
    if len(found) > 1:
        raise ValueError(
            f"{table.name} has dates in both {found[0].cells.name!r} and "
            f"{found[1].cells.name!r}. Choose one with .set_index(...), or name them "
            "'start' and 'end' if they are the edges of each period."
        )
    return found


def date_columns(table: Table, years_count: bool) -> list[Column]:
    """The columns that hold dates."""
    return [
        column
        for _, column in table.columns()
        if not _is_plainly_data(column)
        and holds_dates(column, years_count and _may_be_years(column))
    ]


def _is_plainly_data(column: Column) -> bool:
    """Rule out a numeric column quickly, since reading hundreds of them as text is slow."""
    if not isinstance(column.cells.dtype, np.dtype) or column.cells.dtype.kind not in "fiu":
        return False
    numbers = column.cells.to_numpy()
    numbers = numbers[np.isfinite(numbers)][:_SAMPLE]
    years = (numbers >= 1000) & (numbers < 3000) & (numbers % 1 == 0)
    return 2 * int(years.sum()) < max(len(numbers), 1)


def is_named_for_periods(column: Column) -> bool:
    return fold(column.cells.name) in _PERIOD_NAMES


def refuse_other_rows(column: Column) -> None:
    """Refuse a row such as "Total" in a column of dates."""
    column.refuse(column.filled() & ~_are_like_dates(column), "is not a date. Drop the row.")


def read_labels(column: Column) -> pd.Index:
    """Read times, periods or intervals, with NaT or NaN for empty cells."""
    cells = column.cells.infer_objects()
    if isinstance(cells.dtype, pd.IntervalDtype | pd.PeriodDtype):
        return pd.Index(cells)
    if not is_datetime64_any_dtype(cells):
        text = column.text().str.lower()
        for frequency, patterns in _FORMS.items():
            if sum(matches(text, pattern).sum() for pattern in patterns) > text.count() / 2:
                return _named_periods(column, text, frequency)
    return read_stamps(column)


def _named_periods(column: Column, text: pd.Series, frequency: str) -> pd.PeriodIndex:
    """Read years, quarters or months that are written like 2015, 2015Q1 or Jan 2015."""
    ordinals = np.full(len(text), np.nan)
    for pattern in _FORMS[frequency]:
        parts = text.str.extract(f"^{pattern}").to_numpy(object, na_value=None)
        if pattern.find("<part>") < pattern.find("<year>"):
            parts = parts[:, ::-1]
        for row, (year, *part) in enumerate(parts):
            if year is not None:
                ordinals[row] = (int(year) - 1970) * _PER_YEAR[frequency] + sum(
                    map(_place_in_year, part)
                )
    missing = np.isnan(ordinals)
    column.refuse(
        text.notna() & missing, f"is not a {_EXAMPLE[frequency]}. Correct it, or drop the row."
    )
    gaps = np.diff(np.unique(ordinals[~missing]))
    if frequency == "M" and len(gaps) and gaps.min() > 1:
        column.fail(
            int(missing.argmin()),
            "and the other months are not neighbours, so each could start or end a longer "
            "period. Give a PeriodIndex, such as pandas.PeriodIndex(..., freq='Q').",
        )
    known = np.where(missing, 0, ordinals).astype(np.int64)
    periods: Any = pd.PeriodIndex.from_ordinals(known, freq=frequency)
    return periods.where(~missing)


def _place_in_year(part: str) -> int:
    """The number of a quarter or a month, counted from 0."""
    return int(part) - 1 if part.isdigit() else MONTHS.index(part.upper())


def holds_dates(column: Column, years_count: bool = True) -> bool:
    """Whether half the cells look like dates. The rest get an error when they are read."""
    sample = Column(column.place, column.cells.dropna().iloc[:_SAMPLE])
    return bool(2 * _are_like_dates(sample, years_count).sum() >= max(sample.filled().sum(), 1))


def _are_like_dates(column: Column, years_count: bool = True) -> Bool[np.ndarray, " rows"]:
    cells = column.cells.infer_objects()
    kind = cells.dtype.subtype if isinstance(cells.dtype, pd.IntervalDtype) else cells.dtype
    if is_datetime64_any_dtype(kind) or isinstance(kind, pd.PeriodDtype):
        return np.ones(len(cells), bool)
    text = column.text()
    # In text, 20150101 and 2015.01 are dates; but only where years count, since values look alike.
    numbers_count = years_count and not is_numeric_dtype(cells)
    is_date = matches(text, LIKE_A_TIME) & (numbers_count | ~matches(text, r"[\d.]+$"))
    is_date |= matches(text, r"\d+\.\d+\.\d+$")
    for frequency, patterns in _FORMS.items():
        for pattern in patterns if years_count or frequency != "Y" else ():
            is_date |= matches(text, pattern)
    return is_date


def _may_be_years(column: Column) -> bool:
    """Whether a column is named for periods or counts by ones, since totals may look like years."""
    numbers = np.asarray(pd.to_numeric(column.text()[:_SAMPLE], errors="coerce"), float)
    gaps = np.diff(np.sort(numbers[~np.isnan(numbers)]))
    return is_named_for_periods(column) or bool(2 * np.sum(gaps == 1) >= max(len(gaps), 1))


_WORDS: dict[Side, str] = {
    "start": r"start(s|ed|ing)?|begin(s|ning)?|commenc(es?|ing)|w [bc]",
    "end": r"end(s|ed|ing)?(?! user)|stop|w e",
}
# Inside a name, as in "Mon to Sun" or "sent_to_customer", these say nothing of its dates.
_FIRST_OR_LAST: dict[Side, str] = {"start": "from|since", "end": "to|until|till|through|thru"}
# What such a word is joined to in names like "weekending" and "STARTDATE".
_NOUN = "(?:date|day|hour|month|period|quarter|time|week|year)?"


def side_in_name(name: Hashable) -> Side | None:
    """The side that a name such as "week_start" or "PeriodEnding" gives, if it gives just one."""
    words = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", str(name))
    text = " ".join(words).lower().replace("weekend ", "").removesuffix("weekend")

    def is_named(side: Side) -> bool:
        anywhere, at_an_end = (f"{_NOUN}({own[side]}){_NOUN}" for own in (_WORDS, _FIRST_OR_LAST))
        return bool(re.search(rf"\b{anywhere}\b|^{at_an_end}\b|\b{at_an_end}$", text))

    sides: list[Side] = [side for side in _WORDS if is_named(side)]
    return sides[0] if len(sides) == 1 else None


def side_in_frequency(frequency: Any) -> Side | None:
    """The side that `resample` labels: the end for "W", and the start for "7D"."""
    if isinstance(frequency, pd.offsets.Week):
        return "end"
    return "start" if isinstance(frequency, pd.offsets.Day | pd.offsets.Tick) else None


def stamps_by_table(stamp: Any, tables: Sequence[str]) -> dict[str, Side]:
    """Check the argument `stamp`, and return the side that it gives each table."""
    given = stamp if isinstance(stamp, Mapping) else dict.fromkeys(tables, stamp)
    for table, side in given.items():
        if table not in tables:
            raise ValueError(f"stamp names {table!r}, which is none of {list(tables)}.")
        if side is not None and not (isinstance(side, str) and side in get_args(Side)):
            raise ValueError(
                f"stamp must be 'start', 'end' or 'inside', or a dict of these by table; got "
                f"{side!r}."
            )
    return {table: side for table, side in given.items() if side is not None}


def check_shared_stamp(stamp: Any, fits: Mapping[str, CalendarFit | None]) -> None:
    """Refuse one `stamp` that is needed for one table's weeks, but would move another's months."""
    moved = [table for table, fit in fits.items() if fit and fit.overrules_dates]
    meant = [table for table, fit in fits.items() if fit and fit.needs_side]
    if isinstance(stamp, str) and moved and meant:
        raise ValueError(
            f"stamp={stamp!r} would also move the periods of {moved[0]}, whose dates usually mean "
            f"otherwise. Name the tables that it is for, as in stamp={ {meant[0]: stamp} }."
        )

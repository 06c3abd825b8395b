"""Columns read as numbers and durations."""

import re
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from pandas.api.types import is_numeric_dtype

from srtm._arrays import refuse_units
from srtm._tables.clock import parse_duration, ticks_of
from srtm._tables.table import Blame, Column


def read_numbers(column: Column) -> Float[np.ndarray, " rows"]:
    """Read finite numbers, with NaN for empty cells."""
    if column.cells.dtype == np.float64 and not np.isinf(numbers := column.cells.to_numpy()).any():
        return numbers.copy()
    cells = column.cells.infer_objects()
    refuse_units(column.place, cells)
    if not is_numeric_dtype(cells) or cells.dtype.kind == "c":
        cells = column.text().str.replace("\N{MINUS SIGN}", "-")
        unread = cells.notna() & pd.isna(pd.to_numeric(cells, errors="coerce"))
        column.refuse(
            unread & matches(cells, r"[<>≤≥]"),
            "is a limit, not a number. Record.from_frames reads a measured one with "
            "censored=True. Otherwise put a value in its place, or empty the cell.",
        )
        column.refuse(
            unread & matches(cells, r"[-+]?\d[\d.]*[,'\s][\d.,'\s]*\d$"),
            "has a decimal comma or a thousands mark. Say which, with decimal= and "
            "thousands= in pandas.read_csv.",
            Blame.NUMBER_FORMAT,
        )
        column.refuse(unread, "is not a number. Correct the cell, empty it or drop the row.")
        cells = cells.fillna("nan")
    numbers = cells.astype(float).to_numpy()
    column.refuse(np.isinf(numbers), "is not finite. Correct the cell or empty it.")
    return numbers


def read_durations(column: Column, other_cure: str = "") -> Int[np.ndarray, " rows"]:
    """Read positive durations in microseconds, with 0 for empty cells."""
    if column.cells.dtype.kind == "m":
        ticks, known = nearest_ticks(pd.TimedeltaIndex(column.cells)), column.cells.notna()
    else:
        text = column.text()
        column.refuse(
            matches(text, r"[-+]?[\d.]+$"),
            "has no unit. Write it like '8h', or convert the column with "
            "pandas.to_timedelta(..., unit=...).",
            Blame.NUMBER_FORMAT,
        )
        column.refuse(
            matches(text, r".*\d,\d"),
            "has a decimal comma or a thousands mark. Write it like '7.5h' or '1500min'.",
            Blame.NUMBER_FORMAT,
        )
        codes, spellings = pd.factorize(text)
        # `factorize` gives an empty cell the code -1, which picks the last entry.
        lengths, known = [*map(parse_duration, spellings), 0], text.notna()
        column.refuse(
            np.array([length is None for length in lengths])[codes],
            f"is not a fixed duration. Write it like '90min', '7D' or '01:30:00'.{other_cure}",
        )
        ticks = np.array(lengths)[codes]
    column.refuse(known & (ticks <= 0), "is not positive. Correct the duration.")
    return ticks


def read_duration(name: str, value: Any, other_cure: str = "") -> int:
    """Read an argument that is one positive duration."""
    if not (length := int(read_durations(single(name, value), other_cure)[0])):
        raise ValueError(f"{name} must be a duration, such as '1min'; got {value!r}.")
    return length


def single(name: str, value: Any) -> Column:
    """Wrap an argument as a column of one cell, so that it is read by the same rules."""
    return Column(name, pd.Series([value], dtype=object), is_argument=True)


def matches(text: pd.Series, pattern: str) -> Bool[np.ndarray, " rows"]:
    """Which cells start with a pattern, in any letter case."""
    return text.str.match(pattern, flags=re.IGNORECASE, na=False).to_numpy(bool)


def nearest_ticks(values: Any) -> Int[np.ndarray, " rows"]:
    """Round times to ticks, since one that went through a float may fall just short of its step."""
    return ticks_of(values + pd.Timedelta(500, "ns") if values.unit == "ns" else values)

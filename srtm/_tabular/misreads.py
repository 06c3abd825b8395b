"""Signs that a file was read into a table in the wrong way, each with its cure."""

import re
from typing import Any

import numpy as np
import pandas as pd

_TOP_ROWS = 20
_WORD = re.compile(r"(?s)(?!.*\d{4})\W*[^\W\d]")  # It starts with a letter, and names no year.
# From, up to, what such numbers may be, and the cure.
_NUMERIC_DATES = (
    (
        1800,
        2200,
        "quarters or months written like 2018.1",
        "Write them like '2018Q1' or '2018M01', as .astype(str).str.replace('.', 'Q') does for "
        "quarters.",
    ),
    (
        10_000,
        80_000,
        "a spreadsheet's day numbers",
        "Convert them with pandas.to_datetime(..., unit='D', origin='1899-12-30').",
    ),
    (
        180_001,
        220_000,
        "years and months run together",
        "Convert them with pandas.to_datetime(..., format='%Y%m').",
    ),
    (
        18_000_101,
        22_000_000,
        "dates with no dashes",
        "Convert them with pandas.to_datetime(..., format='%Y%m%d').",
    ),
)


def refuse_unsplit_lines(name: str, frame: pd.DataFrame) -> None:
    """Lines such as "2018;1410,5" split at the comma, and leave the decimals as the values."""
    heads = [head for head in (*frame.index.names, *frame.columns[:1]) if isinstance(head, str)]
    for separator in ";\t|":
        for head in (head for head in heads if separator in head):
            lines = [" ".join(row) for row in _top_rows(frame)]
            if 2 * sum(separator in line for line in lines) >= len(lines):
                raise ValueError(
                    f"{name} has the header {head!r}, so its lines were not split into columns. "
                    f"Read the file with sep={separator!r}, and with decimal=',' if its numbers "
                    "are like 1410,5."
                )


def refuse_title(name: str, frame: pd.DataFrame) -> None:
    """A title takes the header's place, and leaves the header as a full row of words."""
    texts = frame.index.nlevels * (frame.index.dtype.kind == "O")
    if texts + sum(dtype.kind == "O" for dtype in frame.dtypes) < 2:
        return
    rows = _top_rows(frame)
    are_words = [all(map(_WORD.match, row)) for row in rows]
    # The header of a saved index is empty.
    least = max(max(map(len, rows), default=0) - 1, 2)
    for row in reversed(range(len(rows))):
        if are_words[row] and len(rows[row]) >= least and not all(are_words[row:]):
            raise ValueError(
                f"{name} has a row of words, {rows[row][:5]}, that looks like its header. If a "
                "title lies above it, read the file with skiprows=. Otherwise drop the row."
            )


def numeric_dates(cells: pd.Series) -> tuple[str, str] | None:
    """The kind of dates that a column's numbers may be, and how to convert them."""
    if cells.dtype.kind not in "fiuO":
        return None
    numbers = np.asarray(pd.to_numeric(cells.iloc[:_TOP_ROWS], errors="coerce"), float)
    numbers = numbers[np.isfinite(numbers)]
    for least, most, kind, cure in _NUMERIC_DATES if len(numbers) else ():
        if least <= numbers.min() and numbers.max() < most:
            are_years = most < 10_000 and not (numbers % 1).any()
            return None if are_years else (kind, cure)
    return None


def _top_rows(frame: pd.DataFrame) -> list[list[str]]:
    """The filled cells of the first rows, with their labels unless those are row numbers."""
    top = frame.iloc[:_TOP_ROWS]
    levels: list[Any] = [top.index.get_level_values(i) for i in range(top.index.nlevels)]
    labels = [level.to_numpy(object) for level in levels if level.dtype.kind != "i"]
    cells = np.column_stack([*labels, top.to_numpy(object)])
    return [[text for cell in row[pd.notna(row)] if (text := str(cell).strip())] for row in cells]

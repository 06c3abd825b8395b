"""A user's table: finding its columns, errors that point at cells, and signs of a misread file."""

import enum
import functools
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int
from pandas.api.types import is_numeric_dtype

from srtm._labels import fold

# What `pandas.read_csv` takes for an empty cell, and leaves as text when it is padded.
_BLANKS = ["", "nan", "nat", "na", "n/a", "#n/a", "<na>", "null", "none"]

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


class Blame(enum.Enum):
    """What is at fault when some cells are refused. A stream can go on without faulty rows.

    Attributes:
        ROWS: Those rows alone.
        TABLE: The whole table, of which the rows are only examples.
        DATE_FORMAT: The table if most of the column is written so, and otherwise the rows.
        NUMBER_FORMAT: Likewise, except that a single such cell is always a typing error.
    """

    ROWS = enum.auto()
    TABLE = enum.auto()
    DATE_FORMAT = enum.auto()
    NUMBER_FORMAT = enum.auto()


class CellError(ValueError):
    """An error about some cells of a column, for a caller that can go on without them.

    Attributes:
        rows: Their positions in the column.
        problem: What is wrong with each, to follow `column.describe(row)`.
    """

    def __init__(self, column: "Column", rows: Sequence[int], problem: str, blame: Blame) -> None:
        count = f" ({len(rows)} rows are like this.)" if len(rows) > 1 else ""
        super().__init__(f"{column.describe(rows[0])} {problem}{count}")
        self.column, self.rows, self.problem, self.blame = column, rows, problem, blame

    def __reduce__(self) -> tuple:
        return ValueError, self.args  # Another process needs only the message.


@dataclass(frozen=True, eq=False)
class Column:
    """Some cells, and their `place` for error messages, such as "lab, column 'end'".

    Attributes:
        table: The name of the `Table` that it came from, if any.
    """

    place: str
    cells: pd.Series
    is_argument: bool = False
    table: str | None = None

    def text(self) -> pd.Series:
        """The cells as trimmed text, with blank ones missing."""
        text = self.cells.astype("string").str.strip()
        return text.mask(text.str.lower().isin(_BLANKS))

    def filled(self) -> Bool[np.ndarray, " rows"]:
        """Which cells are not blank."""
        return (self.cells if is_numeric_dtype(self.cells) else self.text()).notna().to_numpy()

    def describe(self, row: int | np.integer) -> str:
        """Where a cell is, by its row's label, and what it holds."""
        row = int(row)
        cell = self.cells.iloc[row]
        shown = repr(cell) if isinstance(cell, str) else str(cell)
        if pd.isna(cell):
            shown = "the empty cell"
        if self.is_argument:
            return f"{self.place}={shown}"
        return f"{self.place}, row {self.cells.index[row]}: {shown}"

    def fail(self, row: int | np.integer, problem: str, blame: Blame = Blame.TABLE) -> NoReturn:
        """Raise an error that shows one cell; `problem` continues the sentence."""
        raise CellError(self, [int(row)], problem, blame)

    def refuse(
        self, bad: Bool[np.ndarray, " rows"] | pd.Series, problem: str, blame: Blame = Blame.ROWS
    ) -> None:
        """Raise an error about the `bad` cells, if there are any. It shows the first."""
        if rows := np.flatnonzero(bad).tolist():
            raise CellError(self, rows, problem, blame)


class TableRows(NamedTuple):
    """Some rows of a user's table, and their positions in it."""

    frame: pd.DataFrame
    positions: Int[np.ndarray, " rows"]

    def to_pandas(self) -> pd.DataFrame:
        return self.frame


class Table:
    """A DataFrame, or a Series as its one column, and the argument that it came in."""

    def __init__(self, name: str, frame: Any) -> None:
        self._positions = frame.positions if isinstance(frame, TableRows) else None
        if not isinstance(frame, pd.DataFrame | pd.Series) and hasattr(frame, "to_pandas"):
            frame = frame.to_pandas()
        self.is_nameless = isinstance(frame, pd.Series) and frame.name is None
        if isinstance(frame, pd.Series):
            frame = frame.to_frame(name if frame.name is None else frame.name)
        if not isinstance(frame, pd.DataFrame):
            raise TypeError(
                f"{name} must be a pandas DataFrame or Series, or have to_pandas(); got "
                f"{type(frame).__name__}. Read a file with pandas.read_csv first."
            )
        refuse_unsplit_lines(name, frame)
        refuse_title(name, frame)
        self.name, self.frame = name, frame

    def columns(self) -> list[tuple[Hashable, Column]]:
        """Every column with its label."""
        return list(self._columns)

    @functools.cached_property
    def _columns(self) -> list[tuple[Hashable, Column]]:
        return [
            (label, Column(f"{self.name}, column {label!r}", cells, table=self.name))
            for label, cells in self.frame.items()
        ]

    def value_columns(self, labels: list[Column]) -> list[Column]:
        """The columns other than `labels`, less empty ones made by a trailing separator."""
        taken = {column.place for column in labels}
        return [
            column
            for label, column in self.columns()
            if column.place not in taken
            and (not str(label).startswith("Unnamed: ") or column.filled().any())
        ]

    def index(self, level: int = 0) -> Column:
        """A level of the index, as a column whose rows are counted from 0 in the user's table."""
        cells = pd.Series(self.frame.index.get_level_values(level), self._positions)
        return Column(f"{self.name}, index", cells, table=self.name)

    def find(self, name: Hashable | None) -> Column | None:
        """Find the column, or else the level of the index, with this name in any letter case."""
        if name is None:
            return None
        found = [c for label, c in self.columns() if fold(label) == fold(name)]
        if len(found) > 1:
            self.fail_on_duplicates(name, *found[:2])
        found += [
            self.index(level)
            for level, label in enumerate(self.frame.index.names)
            if label is not None and fold(label) == fold(name)
        ]
        return found[0] if found else None

    def get(self, name: Hashable | None, cure: str) -> Column:
        """Find a column that must be there, or raise an error that ends with the `cure`."""
        if (column := self.find(name)) is None:
            raise ValueError(f"{self.name} has no column {name!r}. {cure} {self.contents()}")
        return column

    def fail_on_duplicates(self, name: Hashable, first: Column, second: Column) -> NoReturn:
        """Raise the error for two columns that match one name."""
        raise ValueError(
            f"{self.name} has two columns for {name!r}: {first.cells.name!r} and "
            f"{second.cells.name!r}. Drop or rename one."
        )

    def contents(self) -> str:
        """List the columns, for an error message."""
        labels = [str(label) for label in self.frame.columns]
        listing = f"The columns of {self.name} are {labels}."
        if any(label.startswith("Unnamed") for label in labels):
            return f"{listing} If lines lie above the header, read with skiprows=."
        return listing

    def hint_on_dates(self) -> str:
        """Point out numbers that may be dates, for an error that no dates were found."""
        for column in (self.index(), *(column for _, column in self.columns())):
            cells = column.cells.dropna()
            is_sorted = cells.is_monotonic_increasing or cells.is_monotonic_decreasing
            if is_sorted and (found := numeric_dates(cells)):
                return f" {column.place} may hold {found[0]}. {found[1]}"
        return ""


def refuse_unsplit_lines(name: str, frame: pd.DataFrame) -> None:
    """Refuse a file that was read with the wrong separator, as "2018;1410,5" is with a comma."""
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
    """Refuse a file whose title was read as its header, which leaves the header as a row."""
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
    """Say what kind of dates a column's numbers may be, and how to convert them."""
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

"""The column of a long table that names each row's unit."""

import re
import unicodedata
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int
from pandas.api.types import is_numeric_dtype

from srtm._data.fleet import naming
from srtm._labels import fold
from srtm._tables.table import CellError, Column, Table, TableRows

_NUMBER = re.compile(r"[-+]?\d+(\.\d*)?")
_INVISIBLE = re.compile("[\0\N{ZERO WIDTH SPACE}\N{ZERO WIDTH NO-BREAK SPACE}]")
_EXACT_FLOATS = 2**53  # Beyond this, two serial numbers may round to one float.


class UnitTable:
    """A table whose rows belong to several units.

    Attributes:
        table: The table without its column of units.
        names: Each unit's name, by its `key_of`.
        rows: The positions of each unit's rows, by key. Rows that hold only a name are left out.
    """

    def __init__(self, table: Table, column: Column) -> None:
        self.table = Table(table.name, _without(table, column))
        self._codes, names = _read_names(column)
        self.names = {key_of(name): name for name in names}
        has_content = _has_content(self.table)
        column.refuse(
            has_content & (self._codes < 0),
            "names no unit. Fill it in, with .ffill() if the name above applies, or drop the row. "
            "A unit cannot be called 'NA' or 'None', which stand for an empty cell.",
        )
        kept = np.flatnonzero(has_content)
        kept = kept[np.argsort(self._codes[kept], kind="stable")]
        edges = np.searchsorted(self._codes[kept], np.arange(1, len(names)))
        self.rows = dict(zip(self.names, np.split(kept, edges), strict=False))

    def of(self, key: Any) -> TableRows | None:
        """One unit's rows, if it has any."""
        rows = self.rows.get(key, [])
        return TableRows(self.table.frame.iloc[rows], np.asarray(rows)) if len(rows) else None

    @contextmanager
    def naming_units(self) -> Iterator[None]:
        """Put the unit's name before an error about a cell of the whole table."""
        try:
            yield
        except CellError as error:
            if (code := self._codes[error.rows[0]]) < 0:
                raise
            with naming(list(self.names.values())[code]):
                raise


def key_of(name: Hashable) -> Decimal | str:
    """What all the spellings of a name share: the number, or the text in lower case."""
    text = fold(name)
    return Decimal(text) if _NUMBER.fullmatch(text) else text


def in_order(names: Mapping[Any, Hashable]) -> dict[Any, Hashable]:
    """Sort names by their keys, numbers first, so that the order of the rows does not matter."""
    return {key: names[key] for key in sorted(names, key=lambda key: (isinstance(key, str), key))}


def _read_names(column: Column) -> tuple[Int[np.ndarray, " rows"], list[Hashable]]:
    """Number each row's unit, or -1 for none, and list the names. Two spellings are an error."""
    codes, cells = pd.factorize(column.cells.astype(object).where(column.filled()))
    has_numbers = any(isinstance(cell, Real) for cell in cells)
    names: list[Hashable] = []
    places: dict[Hashable, int] = {}
    numbers = []
    for code, cell in enumerate(cells):
        if isinstance(cell, float) and not abs(cell) < _EXACT_FLOATS:
            column.refuse(codes == code, "has lost digits. Read the column with dtype=str.")
        name = _tidy(cell, has_numbers)
        numbers.append(place := places.setdefault(key_of(name), len(names)))
        if place == len(names):
            names.append(name)
        elif _spelling(name) != _spelling(names[place]):
            column.refuse(
                codes == code,
                f"could be the unit {names[place]!r} or another. Spell them alike, or give them "
                "clearly different names.",
            )
    # `factorize` gives an empty cell the code -1, which picks the last entry.
    return np.array([*numbers, -1])[codes], names


def _tidy(cell: Any, has_numbers: bool) -> Hashable:
    """Drop stray spaces, and undo what a spreadsheet does to whole numbers: 1.0, or "1" among 2."""
    if isinstance(cell, str):
        text = " ".join(unicodedata.normalize("NFC", _INVISIBLE.sub("", cell)).split())
        is_whole = re.fullmatch(r"-?(0|[1-9]\d*)", _spelling(text))
        return int(_spelling(text)) if has_numbers and is_whole else text
    cell = cell.item() if isinstance(cell, np.number) else cell
    return int(cell) if isinstance(cell, float | Decimal) and cell % 1 == 0 else cell


def _spelling(name: Hashable) -> str:
    return re.sub(r"^(-?\d+)\.0*$", r"\1", str(name))


def _without(table: Table, column: Column) -> pd.DataFrame:
    """Drop a column, and any level of the index that has its name."""
    frame, name = table.frame, fold(column.cells.name)
    frame = frame.loc[:, [fold(label) != name for label in frame.columns]]
    levels = [i for i, label in enumerate(frame.index.names) if label and fold(label) == name]
    return frame.reset_index(levels, drop=True) if levels else frame


def _has_content(table: Table) -> Bool[np.ndarray, " rows"]:
    """Which rows have a filled cell, or a label that is more than a row's number."""
    levels = [table.index(level) for level in range(table.frame.index.nlevels)]
    columns = [level for level in levels if not is_numeric_dtype(level.cells)]
    columns += [column for _, column in table.columns()]
    return np.any([np.zeros(len(table.frame), bool), *(c.filled() for c in columns)], axis=0)

"""The measured values of a table, wide or long, sorted into the model's channels."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from pandas.api.types import is_numeric_dtype

from srtm._labels import find
from srtm._tables.cells import read_numbers
from srtm._tables.table import Column, Table

Cells = Float[np.ndarray, " rows"]

_SIGNS = {"below": ("<", "≤", "<="), "above": (">", "≥", ">=")}
_YES, _NO = ("1", "1.0", "true", "yes", "y", "x"), ("0", "0.0", "false", "no", "n", "=")


@dataclass(frozen=True)
class Limits:
    """The arguments of `Record.from_frames` that mark limits, by flags or as in "<0.01"."""

    below: Hashable | Mapping[str, Hashable] | None = None
    above: Hashable | Mapping[str, Hashable] | None = None
    censored: bool = False

    def flags(self) -> dict[str, Any]:
        """The arguments `below` and `above`, by name, if they are given."""
        return {name: given for name in _SIGNS if (given := getattr(self, name)) is not None}

    def read(self, column: Column) -> tuple[Cells, Cells]:
        """Read a column's numbers, and each one's side: 1 below a limit, -1 above, or else 0."""
        if not self.censored or is_numeric_dtype(column.cells):
            return read_numbers(column), np.zeros(len(column.cells))
        text = column.text()
        sign = text.str.extract(r"^([<>]=?|[≤≥])", expand=False)
        bare = text.str.replace(r"^([<>]=?|[≤≥])\s*", "", regex=True)
        numbers = read_numbers(replace(column, cells=bare))
        column.refuse(sign.notna().to_numpy() & np.isnan(numbers), "needs its limit, as in <0.01.")
        below, above = (sign.isin(signs).to_numpy(float) for signs in _SIGNS.values())
        return numbers, below - above

    def read_flags(self, argument: str, column: Column) -> Cells:
        """Read the sides from a column of flags. One column of < and > may serve both ways."""
        text, other = column.text().str.lower(), "above" if argument == "below" else "below"
        is_set = text.isin([*_YES, *_SIGNS[argument]])
        is_clear = text.isna() | text.isin(
            [*_NO, *(_SIGNS[other] if other in self.flags() else ())]
        )
        column.refuse(
            ~(is_set | is_clear),
            f"is no flag for {argument}=. Write 1, True or {_SIGNS[argument][0]} for a limit, and "
            "0, False or nothing for a value.",
        )
        return is_set.to_numpy(float) * (1 if argument == "below" else -1)


@dataclass(frozen=True, eq=False)
class Values:
    """A table's values, with a row for each of its rows and a column for each channel it holds.

    Attributes:
        sides: 1 for a measurement below its limit, -1 above, and otherwise 0.
        column_of_row: For a long table, the column that each row fills, or -1 for none.
    """

    channels: tuple[int, ...]
    numbers: Float[np.ndarray, "rows channels"]
    sides: Float[np.ndarray, "rows channels"]
    column_of_row: Int[np.ndarray, " rows"] | None = None

    def filled(self) -> Bool[np.ndarray, " rows"]:
        """Which rows hold a value."""
        return np.any(~np.isnan(self.numbers), axis=1)


@dataclass(frozen=True)
class ChannelReader:
    """Finds the channels in a table, by their `names` or in the two columns of a long one."""

    names: Sequence[str | None]
    channel_column: Hashable
    value_column: Hashable
    limits: Limits

    def __post_init__(self) -> None:
        named = [name for name in self.names if name is not None]
        if not named or len(set(named)) < len(named):
            raise ValueError(f"channels must name each row of C once; got {list(self.names)}.")

    def read(self, table: Table) -> Values:
        """Read the values of a table, wide or long, with any flags that it has."""
        values = self._read(table)
        sides = values.sides.copy()
        for argument, names in self.limits.flags().items():
            for place, column in self._flag_columns(argument, names, table, values).items():
                marked, has_value = (
                    self.limits.read_flags(argument, column),
                    ~np.isnan(values.numbers),
                )
                is_own = True if values.column_of_row is None else values.column_of_row == place
                column.refuse(
                    (marked != 0) & is_own & ~has_value[:, place],
                    "marks a value that is missing. Give the limit as its value.",
                )
                marked = marked * has_value[:, place]
                column.refuse(marked * sides[:, place] < 0, "marks a value both below and above.")
                sides[:, place] = np.sign(sides[:, place] + marked)
        return replace(values, sides=sides)

    def require_flags(self, tables: Sequence[Table]) -> None:
        """Insist that each column of flags is in some table: a misspelt one would be ignored."""
        for argument, names in self.limits.flags().items():
            for name in names.values() if isinstance(names, Mapping) else [names]:
                if not any(table.find(name) for table in tables):
                    tables[0].get(name, f"Check {argument}=.")

    def _flag_columns(
        self, argument: str, names: Hashable | Mapping[str, Hashable], table: Table, values: Values
    ) -> dict[int, Column]:
        """Find a table's columns of flags, by the column of `values` that each marks."""
        if isinstance(names, Mapping):
            name_of = {find(label, self.names): name for label, name in names.items()}
            if None in name_of:
                raise ValueError(
                    f"{argument} must name channels among {list(self.names)}; got {list(names)}."
                )
        else:
            name_of = dict.fromkeys(values.channels, names)
            if table.find(names) and values.column_of_row is None and len(values.channels) > 1:
                raise ValueError(
                    f"{table.name} has several channels in a row, so {argument}= must be a dict "
                    "from each channel to its own column of flags."
                )
        found = {place: table.find(name_of.get(c)) for place, c in enumerate(values.channels)}
        return {place: column for place, column in found.items() if column is not None}

    def _read(self, table: Table) -> Values:
        columns: dict[int, Column] = {}
        for label, column in table.columns():
            if (channel := find(label, self.names)) is None:
                continue
            if channel in columns:
                table.fail_on_duplicates(self.names[channel], columns[channel], column)
            columns[channel] = column
        if columns:
            channels = tuple(sorted(columns))
            numbers, sides = np.stack([self.limits.read(columns[c]) for c in channels], axis=-1)
            return Values(channels, numbers, sides)
        labels, values = table.find(self.channel_column), table.find(self.value_column)
        if labels is None or values is None:
            raise ValueError(
                f"{table.name} has no column for any of the channels "
                f"{list(self.names)}, nor the columns {self.channel_column!r} and "
                f"{self.value_column!r} of a long table (channel= and value= name "
                f"them). {table.contents()}"
            )
        return self._read_long(labels, *self.limits.read(values))

    def read_variances(
        self, table: Table, names: Hashable | Mapping[str, Hashable], values: Values
    ) -> Float[np.ndarray, "rows channels"]:
        """Read a variance for each value, from one column or from one for each channel."""
        if isinstance(names, Mapping):
            name_of = {find(label, self.names): name for label, name in names.items()}
            if None in name_of or not set(values.channels) <= set(name_of):
                raise ValueError(
                    f"variance must name a column for each channel of {table.name}, "
                    f"{[self.names[c] for c in values.channels]}; got {dict(names)}."
                )
        else:
            name_of = dict.fromkeys(values.channels, names)
        variances = np.full_like(values.numbers, np.nan)
        for place, channel in enumerate(values.channels):
            column = table.get(name_of[channel], "Check variance=.")
            numbers, needed = read_numbers(column), ~np.isnan(values.numbers[:, place])
            column.refuse(
                needed & ~(numbers >= 0),
                "cannot be the variance of this row's value. Give zero or more.",
            )
            variances[needed, place] = numbers[needed]
        return variances

    def _read_long(
        self, labels: Column, numbers: Float[np.ndarray, " rows"], sides: Float[np.ndarray, " rows"]
    ) -> Values:
        codes, spellings = pd.factorize(labels.cells)
        matches = [find(spelling, self.names) for spelling in spellings]
        # `factorize` gives an empty cell the code -1, which picks the last entry.
        channel = np.array([-1 if c is None else c for c in (*matches, None)])[codes]
        labels.refuse(
            (channel < 0) & ~np.isnan(numbers),
            f"is none of the channels {list(self.names)}. Correct it, or keep only "
            "their rows, with .isin(...).",
        )
        channels = np.unique(channel[channel >= 0])
        if not len(channels):
            raise ValueError(f"{labels.place} names no channel. Pass None for no data.")
        spread = np.where(channel[:, None] == channels, numbers[:, None], np.nan)
        places = np.where(channel < 0, -1, np.searchsorted(channels, channel))
        return Values(tuple(channels.tolist()), spread, sides[:, None] * ~np.isnan(spread), places)

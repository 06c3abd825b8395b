"""The measured values of a table, wide or long, sorted into the model's channels."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from srtm._tabular.cells import read_numbers
from srtm._tabular.table import Column, Table, fold


@dataclass(frozen=True, eq=False)
class Values:
    """A row for each of the table's, and a column for each channel that it holds.

    For a long table, `place_of_row` is the column that each row fills, or -1 for none.
    """

    channels: tuple[int, ...]
    numbers: Float[np.ndarray, "rows channels"]
    place_of_row: Int[np.ndarray, " rows"] | None = None

    def filled(self) -> Bool[np.ndarray, " rows"]:
        """Which rows hold a value."""
        return np.any(~np.isnan(self.numbers), axis=1)


@dataclass(frozen=True)
class Channels:
    """The names of the rows of `C`, and of a long table's two columns."""

    names: Sequence[str | None]
    channel_column: Hashable
    value_column: Hashable

    def __post_init__(self) -> None:
        named = [name for name in self.names if name is not None]
        if not named or len(set(named)) < len(named):
            raise ValueError(f"channels must name each row of C once; got {list(self.names)}.")

    def match(self, label: Hashable) -> int | None:
        """The channel that a label means. Case counts only to tell CO from Co."""
        for spell in (lambda name: str(name).strip(), fold):
            found = [
                channel
                for channel, name in enumerate(self.names)
                if name is not None and spell(name) == spell(label)
            ]
            if len(found) == 1:
                return found[0]
        return None

    def read(self, table: Table) -> Values:
        """The values of a table, whichever its layout."""
        columns: dict[int, Column] = {}
        for label, column in table.columns():
            if (channel := self.match(label)) is None:
                continue
            if channel in columns:
                table.fail_on_twins(self.names[channel], columns[channel], column)
            columns[channel] = column
        if columns:
            channels = tuple(sorted(columns))
            numbers = np.column_stack([read_numbers(columns[c]) for c in channels])
            return Values(channels, numbers)
        labels, values = table.find(self.channel_column), table.find(self.value_column)
        if labels is None or values is None:
            raise ValueError(
                f"{table.name} has no column for any of the channels "
                f"{list(self.names)}, nor the columns {self.channel_column!r} and "
                f"{self.value_column!r} of a long table (channel= and value= name "
                f"them). {table.contents()}"
            )
        return self._read_long(labels, read_numbers(values))

    def read_variances(
        self, table: Table, names: Hashable | Mapping[str, Hashable], values: Values
    ) -> Float[np.ndarray, "rows channels"]:
        """A variance for each value, from one column or from one for each channel."""
        if isinstance(names, Mapping):
            name_of = {self.match(label): name for label, name in names.items()}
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

    def _read_long(self, labels: Column, numbers: Float[np.ndarray, " rows"]) -> Values:
        codes, spellings = pd.factorize(labels.cells)
        matches = [self.match(spelling) for spelling in spellings]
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
        return Values(tuple(channels.tolist()), spread, places)

"""Slow and fast columns of numbers, on one grid of fast steps."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, Int

from srtm._labels import fold, nearest_hint
from srtm._windows import Windows

if TYPE_CHECKING:
    from srtm._workflows.disaggregation.reading.dates import Dates


@dataclass(frozen=True, eq=False)
class Columns:
    """Numbers with a row for each period, and their labels if they came from a table.

    Attributes:
        faults: Why some columns could not be read. Only a series that uses such a column fails.
        own_index: The table's labels for these rows, if its dates are in a column.
        periods: The rows' periods, if they were put in time order.
    """

    numbers: Float[np.ndarray, "rows columns"]
    names: tuple[Any, ...]
    index: Any = None
    faults: Mapping[int, str] = field(default_factory=dict)
    own_index: Any = None
    periods: Any = None

    def row(self, row: int | np.integer) -> str:
        return f"row {row}" if self.index is None else str(self.index[row])

    def labels(self) -> Any:
        return range(len(self.numbers)) if self.index is None else self.index

    def name(self, column: int) -> str:
        return f"indicator {column}" if self.names[column] is None else str(self.names[column])

    def find(self, name: Any, table: str) -> int:
        """The column with a name. Case and spaces count only where they tell two apart."""
        found = self._columns_by_name.get(name) or [
            j for j, own in enumerate(self.names) if fold(own) == fold(name)
        ]
        if len(found) > 1:
            raise ValueError(f"{table} has two columns for {name!r}. Drop or rename one.")
        if not found:
            hint = nearest_hint(str(name), list(map(str, self.names)))
            raise ValueError(f"{table} has no column {name!r}.{hint}")
        return found[0]

    @functools.cached_property
    def _columns_by_name(self) -> dict[Any, list[int]]:
        places: dict[Any, list[int]] = {}
        for column, name in enumerate(self.names):
            places.setdefault(name, []).append(column)
        return places

    def columns(self, chosen: list[int]) -> Float[np.ndarray, "rows chosen"]:
        for column in chosen:
            if column in self.faults:
                raise ValueError(self.faults[column])
        return self.numbers[:, chosen]

    def filled_span(self, chosen: list[int]) -> range:
        """The rows from the first to the last in which all the chosen columns have a value."""
        if not len(rows := np.flatnonzero(~np.isnan(self.columns(chosen)).any(1))):
            names = " and ".join(repr(self.name(column)) for column in chosen)
            raise ValueError(f"No row has a value of {names}.")
        return range(rows[0], rows[-1] + 1)

    def require_finite(self, chosen: list[int], span: range) -> None:
        table = self.columns(chosen)[span.start : span.stop]
        if not np.isfinite(table).all():
            row, j = np.argwhere(~np.isfinite(table))[0]
            raise ValueError(
                f"{self.name(chosen[j])!r} has a gap: it is {table[row, j]} at "
                f"{self.row(span[row])}. An indicator needs a finite value at "
                "every step, so fill or trim it first."
            )


@dataclass(frozen=True, eq=False)
class Panel:
    """Row `k` of `slow` covers the rows `start[k] <= t < stop[k]` of `fast`."""

    slow: Columns
    fast: Columns
    start: Float[np.ndarray, " periods"]
    stop: Float[np.ndarray, " periods"]
    dates: "Dates | None" = None

    def windows(self, rows: Int[np.ndarray, " slow"], span: range) -> Windows:
        """The windows of some slow values, counted from the start of a span that covers them."""
        start, stop = self.start[rows], self.stop[rows]
        for row in rows[(start < span.start) | (stop > span.stop)]:
            if self.dates is None and len(span) == len(self.fast.numbers):
                raise ValueError(
                    f"With ratio={stop[0] - start[0]:.0f} and offset={self.start[0]:.0f}, low "
                    f"covers {stop[-1]:.0f} fast steps, but the indicators have only {len(span)} "
                    "rows."
                )
            where = f"at {self.slow.row(row)}" if self.dates is None else self.dates.slow.span(row)
            raise ValueError(
                f"The indicators ({self.fast.row(span[0])} to {self.fast.row(span[-1])}) do not "
                f"cover the value of low {where}. Trim low to them."
            )
        return Windows(start - span.start, stop - span.start)

"""The rows that cannot be read, taken out of an update's tables and listed. It needs pandas."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from srtm._columns import find, fold
from srtm._frames.row_times import time_column
from srtm._streaming.clock import Clock
from srtm._streaming.fixed_lag import Memory
from srtm._streaming.rows import NO_NUMBER, UNREAD, Cell, Row, key_of, shown_id, stamp_of
from srtm._streaming.tables import FLOW, Update, signal_columns
from srtm._tabular.table import Blame, CellError, Column, Table
from srtm._tabular.times import read_times


class Source(NamedTuple):
    """A column of values, and for each row its channel's number, or else the name of its log."""

    column: Column
    owners: list[int | str]


class Sieve(NamedTuple):
    """A stream, and the arguments of `update` that say how its tables are laid out."""

    memory: Memory
    clock: Clock
    channels: Any
    id: Any
    options: dict[str, Any]

    def sifted(self, read: Callable[[dict[str, Any]], Update], frames: Mapping[str, Any]) -> Update:
        """What `read` makes of the tables, once they lack each row that it has an error for."""
        frames, listed, places = dict(frames), [], {}
        while True:
            try:
                update = read(frames)
                break
            except ValueError as error:
                if not (isinstance(error, CellError) and (name := error.column.table)):
                    _note(error, listed)
                    raise
                table = Table(name, frames[name])
                count, kept = places.get(name, (len(table.frame), np.arange(len(table.frame))))
                if not _is_of_rows(error, table, count - len(kept)):
                    _note(error, listed)
                    raise
                frames[name], stays, rows = self._without(table, error, kept)
                places[name] = count, kept[stays]
                listed += rows
        return update._replace(register=update.register.listing_once(listed)) if listed else update

    def _without(
        self, table: Table, error: CellError, kept: np.ndarray
    ) -> tuple[pd.DataFrame, np.ndarray, list[Row]]:
        """The table less an error's values; which of its rows stay; and a row to list for each.

        `kept` is where its rows stood in the user's table.
        """
        frame, rows, faulty = table.frame.copy(), list(error.rows), error.column
        if faulty.place == table.index().place:
            faulty = replace(faulty, cells=faulty.cells.set_axis(kept))
        sources, is_bad = self._sources(table), np.isin(np.arange(len(frame)), rows)
        stays = ~is_bad
        # A lab's row is one sample, but each reading or input stands alone.
        if table.name != "lab" and (own := [s for s in sources if s.column.place == faulty.place]):
            for other in (s.column for s in sources if s.column.place != faulty.place):
                stays |= other.filled()
            sources, frame[faulty.cells.name] = own, faulty.cells.mask(is_bad).array

        labels = [] if is_numeric_dtype(frame.index) else [table.index()]
        texts = [_contents(column, rows) for column in (*labels, *(c for _, c in table.columns()))]
        values = [(_contents(source.column, rows), source.owners) for source in sources]
        ids = table.find(self.id) if table.name == "lab" else None
        ids, listed = ids and ids.cells.astype(object).where(ids.filled(), None).tolist(), []
        for i, (row, when) in enumerate(zip(rows, self._times(table, rows), strict=True)):
            found = [(owners[row], own[i]) for own, owners in values if own[i] is not None]
            # Its label may change from one export to the next, so a row is known by what it says.
            rest = sorted(repr(own[i]) for own in texts) if None in when else None
            id, reason = ids and ids[row], f"{faulty.describe(row)} {error.problem}"
            for owner, value in found or [(table.name, None)]:
                listed.append(self._row(table.name, id, when, owner, value, rest, reason))
        return frame.iloc[stays], stays, listed

    def _sources(self, table: Table) -> list[Source]:
        setup, count, option = self.memory.setup, len(table.frame), self.options.get
        names = setup.plant.labels.channels or self.channels
        if table.name in ("inputs", "flow"):
            return [
                Source(column, [FLOW if table.name == "flow" else fold(column.cells.name)] * count)
                for column in signal_columns(setup, table, names, self.options)
            ]
        wide = [(column, find(label, names)) for label, column in table.columns()]
        if found := [Source(column, [c] * count) for column, c in wide if c is not None]:
            return found
        labels = table.get(option("channel", "channel"), "").cells
        owners = {label: find(label, names) for label in labels.unique()}
        own = [str(label) if (c := owners.get(label)) is None else c for label in labels]
        return [Source(table.get(option("value", "value"), ""), own)]

    def _times(self, table: Table, rows: list[int]) -> list[tuple[int | None, int | None]]:
        """The ticks at which some rows start and end, as far as they can be read."""
        if table.name != "lab":
            ticks = self._ticks(time_column(table, self.options.get("time", "time")), rows)
            return list(zip(ticks, ticks, strict=True))
        edges = (table.find(self.options.get(edge, edge)) for edge in ("start", "end"))
        return list(zip(*(self._ticks(edge, rows) for edge in edges), strict=True))

    def _ticks(self, column: Column | None, rows: list[int]) -> list[int | None]:
        ticks, left = np.full(len(rows), None), np.arange(len(rows))
        while column and len(left):
            try:
                times = read_times(replace(column, cells=column.cells.iloc[rows].iloc[left]))
            except CellError as error:
                left = np.delete(left, list(error.rows))
                continue
            if (times.zone is None) == (self.clock.zone is None):
                ticks[left[times.known]] = times.ticks[times.known].tolist()
            break
        return ticks.tolist()

    def _row(
        self, table: str, id: Any, when: tuple, owner: int | str, value: Any, rest: Any, reason: str
    ) -> Row:
        """One value, under the key that its row would have had."""
        if isinstance(owner, str):
            key, id = ("input", when[0], owner), owner
        elif id is not None:
            key, id = key_of(id), shown_id(id)
        else:
            key = ("over", *when, 1) if table == "lab" else ("at", when[0])
        way, number = (UNREAD, value) if isinstance(value, float) else (NO_NUMBER, 0.0)
        stamp = stamp_of(UNREAD, key, when, owner, value, rest)
        cell = Cell(0 if isinstance(owner, str) else owner, way, number, stamp=stamp, fault=reason)
        if None in when:
            return Row(key, id, self.memory.steps, self.memory.steps, (cell,))
        start, stop = self.clock.calendar.position(np.array(when)).tolist()
        start, stop = (start, stop) if table == "lab" else (start // 1, start // 1 + 1)
        return Row(key, id, start, stop, (cell,), times=when)


def _is_of_rows(error: CellError, table: Table, dropped: int) -> bool:
    """Whether an error is its rows' own, in a table that has `dropped` some rows already."""
    column, count = error.column, len(error.rows)
    if error.blame is Blame.TABLE or len(column.cells) != len(table.frame):
        return False
    if error.blame is Blame.ROWS or (error.blame is Blame.NUMBER_FORMAT and count == 1):
        return True
    is_most_of_column = 2 * count > column.filled().sum() + dropped
    return not is_most_of_column


def _note(error: ValueError, listed: list[Row]) -> None:
    """Name a row that was left out: it may be the cause, if it held an input's first value."""
    if listed:
        error.add_note(f"Rows were left out before this, first: {listed[0].cells[0].fault}")


def _contents(column: Column, rows: list[int]) -> list[float | str | None]:
    """Each cell as a finite number or else as text, whatever its column's type; `None` if blank."""

    def content(text: str) -> float | str:
        try:
            return number if math.isfinite(number := float(text)) else text
        except ValueError:
            return text

    texts = replace(column, cells=column.cells.iloc[rows].astype(object)).text()
    return [content(text) if isinstance(text, str) else None for text in texts]

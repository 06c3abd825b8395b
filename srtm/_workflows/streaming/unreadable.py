"""Taking the rows that cannot be read out of an update's tables, to list them. It needs pandas."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from srtm._labels import find, fold
from srtm._tables.row_times import time_column
from srtm._tables.table import Blame, CellError, Column, Table
from srtm._tables.times import read_times
from srtm._workflows.streaming.clock import Clock
from srtm._workflows.streaming.fixed_lag import FixedLagSmoother
from srtm._workflows.streaming.rows import (
    NO_NUMBER,
    UNREADABLE,
    Cell,
    Row,
    fingerprint_of,
    key_of,
    shown_id,
)
from srtm._workflows.streaming.tables import FLOW, Update, signal_columns


class ValueColumn(NamedTuple):
    """A column of values. Each row's owner is the number of its channel, or an input's name."""

    column: Column
    owners: list[int | str]


class TableLayout(NamedTuple):
    """A stream, and the arguments of `update` that say how its tables are laid out."""

    smoother: FixedLagSmoother
    clock: Clock
    channels: Any
    id: Any
    options: dict[str, Any]

    def read_rejecting_faults(
        self, read: Callable[[dict[str, Any]], Update], frames: Mapping[str, Any]
    ) -> Update:
        """Call `read` until it succeeds, each time without the rows that its error blames."""
        frames, listed, places = dict(frames), [], {}
        while True:
            try:
                update = read(frames)
                break
            except ValueError as error:
                if not (isinstance(error, CellError) and (name := error.column.table)):
                    _add_note_on_rejected(error, listed)
                    raise
                table = Table(name, frames[name])
                count, kept = places.get(name, (len(table.frame), np.arange(len(table.frame))))
                if not _is_fault_of_rows(error, table, count - len(kept)):
                    _add_note_on_rejected(error, listed)
                    raise
                frames[name], stays, rows = self._remove_faulty(table, error, kept)
                places[name] = count, kept[stays]
                listed += rows
        return update._replace(store=update.store.reject_once(listed)) if listed else update

    def _remove_faulty(
        self, table: Table, error: CellError, kept: np.ndarray
    ) -> tuple[pd.DataFrame, np.ndarray, list[Row]]:
        """Remove the values that an error blames. `kept` is where the user had the table's rows.

        Returns:
            The table without them, which of its rows stay, and a rejected row for each value.
        """
        frame, rows, faulty = table.frame.copy(), list(error.rows), error.column
        if faulty.place == table.index().place:
            faulty = replace(faulty, cells=faulty.cells.set_axis(kept))
        columns, is_bad = self._value_columns(table), np.isin(np.arange(len(frame)), rows)
        stays = ~is_bad
        # A lab's row is one sample, but each reading or input stands alone.
        if table.name != "lab" and (own := [s for s in columns if s.column.place == faulty.place]):
            for other in (s.column for s in columns if s.column.place != faulty.place):
                stays |= other.filled()
            columns, frame[faulty.cells.name] = own, faulty.cells.mask(is_bad).array

        labels = [] if is_numeric_dtype(frame.index) else [table.index()]
        texts = [
            _cell_contents(column, rows) for column in (*labels, *(c for _, c in table.columns()))
        ]
        values = [(_cell_contents(one.column, rows), one.owners) for one in columns]
        ids = table.find(self.id) if table.name == "lab" else None
        ids, listed = ids and ids.cells.astype(object).where(ids.filled(), None).tolist(), []
        for i, (row, when) in enumerate(zip(rows, self._read_edges(table, rows), strict=True)):
            found = [(owners[row], own[i]) for own, owners in values if own[i] is not None]
            # Its label may change from one export to the next, so a row is known by what it says.
            rest = sorted(repr(own[i]) for own in texts) if None in when else None
            id, reason = ids and ids[row], f"{faulty.describe(row)} {error.problem}"
            for owner, value in found or [(table.name, None)]:
                listed.append(self._rejected_row(table.name, id, when, owner, value, rest, reason))
        return frame.iloc[stays], stays, listed

    def _value_columns(self, table: Table) -> list[ValueColumn]:
        setup, count, option = self.smoother.setup, len(table.frame), self.options.get
        names = setup.plant.labels.channels or self.channels
        if table.name in ("inputs", "flow"):
            return [
                ValueColumn(
                    column, [FLOW if table.name == "flow" else fold(column.cells.name)] * count
                )
                for column in signal_columns(setup, table, names, self.options)
            ]
        wide = [(column, find(label, names)) for label, column in table.columns()]
        if found := [ValueColumn(column, [c] * count) for column, c in wide if c is not None]:
            return found
        labels = table.get(option("channel", "channel"), "").cells
        owners = {label: find(label, names) for label in labels.unique()}
        own = [str(label) if (c := owners.get(label)) is None else c for label in labels]
        return [ValueColumn(table.get(option("value", "value"), ""), own)]

    def _read_edges(self, table: Table, rows: list[int]) -> list[tuple[int | None, int | None]]:
        """Read the ticks at which some rows start and end, with `None` for any that cannot be."""
        if table.name != "lab":
            ticks = self._readable_ticks(time_column(table, self.options.get("time", "time")), rows)
            return list(zip(ticks, ticks, strict=True))
        edges = (table.find(self.options.get(edge, edge)) for edge in ("start", "end"))
        return list(zip(*(self._readable_ticks(edge, rows) for edge in edges), strict=True))

    def _readable_ticks(self, column: Column | None, rows: list[int]) -> list[int | None]:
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

    def _rejected_row(
        self, table: str, id: Any, when: tuple, owner: int | str, value: Any, rest: Any, reason: str
    ) -> Row:
        """Make a rejected row of one value, under the key that its row would have had."""
        if isinstance(owner, str):
            key, id = ("input", when[0], owner), owner
        elif id is not None:
            key, id = key_of(id), shown_id(id)
        else:
            key = ("over", *when, 1) if table == "lab" else ("at", when[0])
        aggregation, number = (UNREADABLE, value) if isinstance(value, float) else (NO_NUMBER, 0.0)
        fingerprint = fingerprint_of(UNREADABLE, key, when, owner, value, rest)
        cell = Cell(
            0 if isinstance(owner, str) else owner,
            aggregation,
            number,
            fingerprint=fingerprint,
            fault=reason,
        )
        if None in when:
            return Row(key, id, self.smoother.steps, self.smoother.steps, (cell,))
        start, stop = self.clock.calendar.position(np.array(when)).tolist()
        start, stop = (start, stop) if table == "lab" else (start // 1, start // 1 + 1)
        return Row(key, id, start, stop, (cell,), times=when)


def _is_fault_of_rows(error: CellError, table: Table, dropped: int) -> bool:
    """Whether an error is the fault of its rows, in a table that has `dropped` some already."""
    column, count = error.column, len(error.rows)
    if error.blame is Blame.TABLE or len(column.cells) != len(table.frame):
        return False
    if error.blame is Blame.ROWS or (error.blame is Blame.NUMBER_FORMAT and count == 1):
        return True
    is_most_of_column = 2 * count > column.filled().sum() + dropped
    return not is_most_of_column


def _add_note_on_rejected(error: ValueError, listed: list[Row]) -> None:
    """Name a row that was left out: it may be the cause, if it held an input's first value."""
    if listed:
        error.add_note(f"Rows were left out before this, first: {listed[0].cells[0].fault}")


def _cell_contents(column: Column, rows: list[int]) -> list[float | str | None]:
    """Read each cell as a finite number or else as text, whatever its type; `None` if blank."""

    def content(text: str) -> float | str:
        try:
            return number if math.isfinite(number := float(text)) else text
        except ValueError:
            return text

    texts = replace(column, cells=column.cells.iloc[rows].astype(object)).text()
    return [content(text) if isinstance(text, str) else None for text in texts]

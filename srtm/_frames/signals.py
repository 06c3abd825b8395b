"""Inputs and flows: signals that hold their value from one time stamp to the next."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from srtm._checks import require_memory
from srtm._frames.grid import Grid
from srtm._frames.windows import read_changes, time_column
from srtm._ranges import distinct
from srtm._tabular.cells import read_numbers
from srtm._tabular.table import Blame, Column, Table
from srtm._tabular.times import Times
from srtm._time import Side
from srtm._time.clock import Ticks, timestamp
from srtm._typing import Names

_BYTES_PER_STEP = 100


@dataclass(frozen=True, eq=False)
class Signal:
    """Values at sorted, distinct ticks, and the table's times that they came from.

    `due` also holds the ticks of the rows in which its cell is empty.
    """

    column: Column
    times: Times
    ticks: Ticks
    values: Float[np.ndarray, " changes"]
    due: Ticks

    def row_at(self, change: int | np.integer) -> int:
        """The table's row for one of the values."""
        return int(np.argmax(self.times.known & (self.times.ticks == self.ticks[change])))

    def require_from(self, step: int, grid: Grid, cure: str) -> None:
        """Insist on a first value that comes no later than this step."""
        if grid.calendar.step_of(self.ticks[:1])[0] > step:
            needed = grid.time_of(step)
            self.column.fail(
                self.row_at(0), f"is the first value, but one is needed from {needed}. {cure}"
            )

    def step_totals(self, grid: Grid) -> Float[np.ndarray, " steps"]:
        """The integral over each step, with a step of the usual length as the unit of time."""
        cuts, amounts = self._pieces(grid)
        return np.bincount(grid.calendar.step_of(cuts[:-1]), amounts, grid.steps)

    def is_ever_positive(self, starts: Ticks, ends: Ticks) -> Bool[np.ndarray, " rows"]:
        """Whether the signal is above zero at some time in each window."""
        positives = np.append(0, np.cumsum(self.values > 0))
        first = (np.searchsorted(self.ticks, starts, side="right") - 1).clip(0)
        return positives[np.searchsorted(self.ticks, ends).clip(1)] > positives[first]

    def position(self, ticks: Ticks, grid: Grid) -> Float[np.ndarray, " rows"]:
        """Times in steps, with a step's fraction measured by volume and not by time.

        A window then gets exactly its own part of a step's flow, even where the flow
        changes inside the step that the window's edge cuts.
        """
        calendar, (cuts, amounts) = grid.calendar, self._pieces(grid, ticks)
        volume, step = np.append(0, np.cumsum(amounts)), calendar.step_of(ticks)
        before, at, after = (
            np.interp(time - cuts[0], cuts - cuts[0], volume)
            for time in (calendar.start(step), ticks, calendar.end(step))
        )
        flows = after > before
        share = (at - before) / np.where(flows, after - before, 1)
        return np.where(flows, step + share, calendar.position(ticks))

    def _pieces(self, grid: Grid, *more_cuts: Ticks) -> tuple[Ticks, Float[np.ndarray, " pieces"]]:
        """Cut the grid into pieces that lie in one step and hold one value; give their amounts."""
        require_memory(
            f"{self.column.place} on {grid.steps:,} steps",
            grid.steps * _BYTES_PER_STEP,
            "Take a longer step, or a shorter span.",
        )
        calendar = grid.calendar
        edges = calendar.start(np.arange(grid.steps + 1))
        cuts = distinct(np.concatenate([edges, self.ticks, *more_cuts]).clip(edges[0], edges[-1]))
        starts = cuts[:-1]
        lengths = np.minimum(cuts[1:], calendar.end(calendar.step_of(starts))) - starts
        levels = self.values[(np.searchsorted(self.ticks, starts, side="right") - 1).clip(0)]
        return cuts, levels * (lengths.clip(0) / calendar.usual_length)


def read_inputs(
    inputs: Any, time: str, names: Names[str] | None, stamp: Side | None, is_shared: bool
) -> list[Signal]:
    """The named columns, or all but the time. An empty cell changes nothing."""
    return _read_signals(Table("inputs", inputs), time, names, stamp, is_shared)


def input_matrix(inputs: Sequence[Signal], grid: Grid) -> Float[np.ndarray, "T nu"]:
    """The `u` of a record."""
    for signal in inputs:
        signal.require_from(0, grid, "Add a row for that time, or drop earlier data.")
    return np.column_stack([means_on(signal, grid) for signal in inputs])


def means_on(signal: Signal, grid: Grid) -> Float[np.ndarray, " steps"]:
    """A signal's mean over each step."""
    totals, calendar, steps = signal.step_totals(grid), grid.calendar, np.arange(grid.steps)
    lengths = np.maximum(calendar.end(steps) - calendar.start(steps), 1)  # Samoa skipped a day.
    return totals * (calendar.usual_length / lengths)


def read_flow(rates: Any, time: str, stamp: Side | None, is_shared: bool) -> Signal:
    """The one column of a table of flow rates."""
    table = Table("flow", rates)
    flow, *others = _read_signals(table, time, None, stamp, is_shared)
    if others:
        raise ValueError(f"flow must be a single series. {table.contents()}")
    flow.column.refuse(
        read_numbers(flow.column) < 0,
        "is a negative flow. Correct it, or clip the series with .clip(lower=0).",
    )
    return flow


def _read_signals(
    table: Table, time: str, names: Names[str] | None, stamp: Side | None, is_shared: bool
) -> list[Signal]:
    times = read_changes(table, time_column(table, time), stamp, is_shared)
    if names is not None:
        columns = [table.get(name, "Check input_names=.") for name in names]
    else:
        columns = table.values_beside([times.column])
    if not columns:
        raise ValueError(f"{table.name} has no column of values. {table.contents()}")
    return [_read_signal(column, times) for column in columns]


def _read_signal(column: Column, times: Times) -> Signal:
    values = read_numbers(column)
    filled = ~np.isnan(values)
    if not filled.any():
        raise ValueError(f"{column.place} holds no value. Fill it in, or leave it out.")
    times.require(filled)
    rows = np.flatnonzero(filled)
    rows = rows[np.argsort(times.ticks[rows], kind="stable")]
    ticks, values = times.ticks[rows], values[rows]
    repeats = np.diff(ticks) == 0
    for clash in np.flatnonzero(repeats & (np.diff(values) != 0)):
        column.fail(
            rows[clash + 1],
            f"disagrees with {values[clash]}, given for the same time, "
            f"{timestamp(ticks[clash], times.zone)}. Keep one of the rows; if the "
            "clocks went back, give the times their zone with .tz_localize(...).",
            Blame.ROWS,
        )
    is_new = np.append(True, ~repeats)
    due = times.ticks[times.known]
    return Signal(column, replace(times, known=filled), ticks[is_new], values[is_new], due)

"""Inputs and flows: signals that hold their value from one time stamp to the next."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from srtm._frames.cells import Times, read_numbers, read_times
from srtm._frames.grid import Grid, timestamp
from srtm._frames.table import Column, Table
from srtm._frames.windows import require_times, time_column
from srtm._typing import Names


@dataclass(frozen=True, eq=False)
class Signal:
    """Values at sorted, distinct ticks, and the table's times that they came from."""

    column: Column
    times: Times
    ticks: Int[np.ndarray, " changes"]
    values: Float[np.ndarray, " changes"]

    def require_from(self, step: int, grid: Grid, cure: str) -> None:
        """Insist on a first value that comes no later than this step."""
        if grid.step_of(self.ticks[:1])[0] > step:
            needed = timestamp(grid.origin + step * grid.step, grid.zone)
            self.column.fail(
                np.flatnonzero(self.times.known & (self.times.ticks == self.ticks[0]))[0],
                f"is the first value, but one is needed from {needed}. {cure}",
            )

    def step_means(self, grid: Grid) -> Float[np.ndarray, " steps"]:
        """The time average over each step."""
        cuts, levels = self._pieces(grid)
        shares = np.diff(cuts) / grid.step
        return np.bincount(grid.step_of(cuts[:-1]), levels * shares, grid.steps)

    def is_ever_positive(
        self, starts: Int[np.ndarray, " rows"], ends: Int[np.ndarray, " rows"]
    ) -> Bool[np.ndarray, " rows"]:
        """Whether the signal is above zero at some time in each window."""
        positives = np.append(0, np.cumsum(self.values > 0))
        first = (np.searchsorted(self.ticks, starts, side="right") - 1).clip(0)
        return positives[np.searchsorted(self.ticks, ends).clip(1)] > positives[first]

    def position(self, ticks: Int[np.ndarray, " rows"], grid: Grid) -> Float[np.ndarray, " rows"]:
        """Times in steps, with a step's fraction measured by volume and not by time.

        A window then gets exactly its own part of a step's flow, even where the flow
        changes inside the step that the window's edge cuts.
        """
        cuts, levels = self._pieces(grid, ticks)
        volume = np.append(0, np.cumsum(levels * np.diff(cuts)))
        step = grid.step_of(ticks)
        begin = grid.origin + step * grid.step
        before, at, after = (
            np.interp(time - grid.origin, cuts - grid.origin, volume)
            for time in (begin, ticks, begin + grid.step)
        )
        flows = after > before
        share = (at - before) / np.where(flows, after - before, 1)
        return np.where(flows, step + share, grid.position(ticks))

    def _pieces(
        self, grid: Grid, *more_cuts: Int[np.ndarray, " rows"]
    ) -> tuple[Int[np.ndarray, " pieces+1"], Float[np.ndarray, " pieces"]]:
        """Cut the grid into pieces that lie in one step and hold one value."""
        edges = grid.edges()
        changes = self.ticks.clip(edges[0], edges[-1])
        cuts = np.unique(np.concatenate([edges, changes, *more_cuts]))
        latest = np.searchsorted(self.ticks, cuts[:-1], side="right") - 1
        return cuts, self.values[latest.clip(0)]


def read_inputs(
    inputs: pd.DataFrame | pd.Series, time: str, names: Names[str] | None
) -> list[Signal]:
    """The named columns, or all but the time. An empty cell changes nothing."""
    return _read_signals(Table("inputs", inputs), time, names)


def input_matrix(inputs: Sequence[Signal], grid: Grid) -> Float[np.ndarray, "T nu"]:
    """The `u` of a record."""
    for signal in inputs:
        signal.require_from(0, grid, "Add a row for that time, or drop earlier data.")
    return np.column_stack([signal.step_means(grid) for signal in inputs])


def read_flow(rates: pd.DataFrame | pd.Series, time: str) -> Signal:
    """The one column of a table of flow rates."""
    table = Table("flow", rates)
    flow, *others = _read_signals(table, time, None)
    if others:
        raise ValueError(f"flow must be a single series. {table.contents()}")
    flow.column.refuse(
        read_numbers(flow.column) < 0,
        "is a negative flow. Correct it, or clip the series with .clip(lower=0).",
    )
    return flow


def _read_signals(table: Table, time: str, names: Names[str] | None) -> list[Signal]:
    times = read_times(time_column(table, time))
    if names is not None:
        columns = [table.get(name, "Check input_names=.") for name in names]
    else:
        columns = [
            column
            for label, column in table.columns()
            if column.place != times.column.place and not _is_padding(label, column)
        ]
    if not columns:
        raise ValueError(f"{table.name} has no column of values. {table.contents()}")
    return [_read_signal(column, times) for column in columns]


def _is_padding(label: Hashable, column: Column) -> bool:
    """Whether a separator at the end of each line of a file made this column."""
    return str(label).startswith("Unnamed: ") and bool(column.cells.isna().all())


def _read_signal(column: Column, times: Times) -> Signal:
    values = read_numbers(column)
    filled = ~np.isnan(values)
    if not filled.any():
        raise ValueError(f"{column.place} holds no value. Fill it in, or leave it out.")
    require_times(times, filled)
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
        )
    distinct = np.append(True, ~repeats)
    return Signal(column, replace(times, known=filled), ticks[distinct], values[distinct])

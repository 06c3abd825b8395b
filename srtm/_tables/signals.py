"""Inputs and flows: signals that hold each value until the next, and checks on how long."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from srtm._checks import callers_level, require_memory
from srtm._labels import fold
from srtm._tables import Side
from srtm._tables.calendars import Calendar
from srtm._tables.cells import read_duration, read_numbers
from srtm._tables.clock import DAY, HOUR, Ticks, spoken_span, timestamp
from srtm._tables.grid import Grid
from srtm._tables.row_times import read_change_times, time_column
from srtm._tables.table import Blame, Column, Table
from srtm._tables.times import Times
from srtm._typing import Names
from srtm._utilities.ranges import distinct

_BYTES_PER_STEP = 100  # About a dozen working arrays.

_FOREVER = 2**61  # Ticks. A time can still be added to it in int64.
_USUAL_SPACINGS = 2.5  # One missing reading passes, and two do not.
_MOST_UNEVEN = 4  # Changes at random times give about 3.4.
_FEWEST_GAPS = 3


@dataclass(frozen=True, eq=False)
class Signal:
    """A step function of time, with `values` at sorted, distinct `ticks`.

    Attributes:
        column: The cells that the values came from.
        times: The times of those cells, in the table's order.
        row_ticks: The times of all the table's rows, even where this column is empty.
    """

    column: Column
    times: Times
    ticks: Ticks
    values: Float[np.ndarray, " changes"]
    row_ticks: Ticks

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
        """Convert times to steps, with a step's fraction measured by volume and not by time.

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
    """Read the named columns, or all but the time. An empty cell changes nothing."""
    return _read_signals(Table("inputs", inputs), time, names, stamp, is_shared)


def input_matrix(inputs: Sequence[Signal], grid: Grid) -> Float[np.ndarray, "T nu"]:
    """Build the `u` of a record: each input's mean over each step."""
    for signal in inputs:
        signal.require_from(0, grid, "Add a row for that time, or drop earlier data.")
    return np.column_stack([means_on(signal, grid) for signal in inputs])


def means_on(signal: Signal, grid: Grid) -> Float[np.ndarray, " steps"]:
    """A signal's mean over each step."""
    totals, calendar, steps = signal.step_totals(grid), grid.calendar, np.arange(grid.steps)
    lengths = np.maximum(calendar.end(steps) - calendar.start(steps), 1)  # Samoa skipped a day.
    return totals * (calendar.usual_length / lengths)


def read_flow(rates: Any, time: str, stamp: Side | None, is_shared: bool) -> Signal:
    """Read a table of flow rates, which must have one column."""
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
    times = read_change_times(table, time_column(table, time), stamp, is_shared)
    if names is not None:
        columns = [table.get(name, "Check input_names=.") for name in names]
    else:
        columns = table.value_columns([times.column])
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
    row_ticks = times.ticks[times.known]
    return Signal(column, replace(times, known=filled), ticks[is_new], values[is_new], row_ticks)


def check_holds(
    hold: Any, calendar: Calendar, uses: Sequence[tuple[str, Signal, tuple[Ticks, Ticks]]]
) -> None:
    """Check that no signal holds a value too long within the windows where it is used."""
    limits = read_holds(hold, [name for name, _, _ in uses])
    for (_, signal, windows), limit in zip(uses, limits, strict=True):
        _check_hold(signal, limit, calendar, *windows)
        _warn_of_end_dates(signal, calendar)


def read_holds(hold: Any, names: Sequence[str]) -> list[int | None]:
    """Read the argument `hold` as a limit for each named signal, or `None` where it sets none."""
    if hold is not None and not names:
        raise ValueError("hold describes inputs and flow, which are None.")
    if not isinstance(hold, Mapping):
        return [_read_hold(hold)] * len(names)
    limits = {fold(name): _read_hold(limit) for name, limit in hold.items()}
    for name in limits.keys() - set(map(fold, names)):
        raise ValueError(f"hold names {name!r}, which is none of {list(names)}.")
    return [limits.get(fold(name)) for name in names]


def _check_hold(
    signal: Signal, limit: int | None, calendar: Calendar, starts: Ticks, ends: Ticks
) -> None:
    """Raise if a value is held past the stated `limit`; with none, warn past the usual one."""
    if not len(starts):
        return
    until = np.append(signal.ticks[1:], ends.max()).clip(max=ends.max())
    set_at, replaced_at = calendar.working_time(signal.ticks), calendar.working_time(until)
    stale_from = set_at + (_usual_hold(set_at, signal, calendar) if limit is None else limit)
    begun = np.searchsorted(np.sort(calendar.working_time(starts)), replaced_at, side="left")
    over = np.searchsorted(np.sort(calendar.working_time(ends)), stale_from, side="right")
    if not len(stale := np.flatnonzero((stale_from < replaced_at) & (begun > over))):
        return
    worst = int(stale[np.argmax((until - signal.ticks)[stale])])
    span = spoken_span(signal.ticks[worst], until[worst], signal.times.zone)
    found = f"{signal.column.describe(signal.row_at(worst))} is held {span}"
    others = f" ({len(stale)} values are like this.)" if len(stale) > 1 else ""
    cure = "Fill in that span or drop the data in it"
    if limit is not None:
        raise ValueError(f"{found}, which is longer than hold= allows. {cure}.{others}")
    warnings.warn(
        f"{found}, far longer than its neighbours. {cure}; or say how long a value holds, "
        f"with hold='3D' or hold='forever'.{others}",
        stacklevel=callers_level(),
    )


def _warn_of_end_dates(signal: Signal, calendar: Calendar) -> None:
    """Warn of values dated on each step's last day, as `resample` dates weeks and months."""
    if calendar.usual_length < 7 * DAY or len(signal.ticks) < 2:
        return
    left = calendar.end(calendar.step_of(signal.ticks)) - signal.ticks
    if (abs(left - DAY) <= HOUR).all():
        warnings.warn(
            f"{signal.column.place} is dated on the last day of each step, and each value holds "
            "from then on. If it belongs to the step that it ends, use .to_period(...) or "
            "stamp='end'.",
            stacklevel=callers_level(),
        )


def _read_hold(limit: Any) -> int | None:
    if limit is None:
        return None
    if isinstance(limit, str) and limit == "forever":
        return _FOREVER
    return read_duration("hold", limit, " For no limit, write 'forever'.")


def _usual_hold(set_at: Ticks, signal: Signal, calendar: Calendar) -> int:
    """Guess how long a value may hold: a few of the usual gaps, and more if they are uneven."""
    gaps = np.diff(set_at)
    if len(gaps) < _FEWEST_GAPS:  # Then its empty cells show how often a value was due.
        gaps = np.diff(calendar.working_time(np.sort(signal.row_ticks)))
    if not len(gaps := gaps[gaps > 0]):
        return _FOREVER
    short, long = np.quantile(gaps, [0.3, 0.7], method="nearest").tolist()
    return min(int(_USUAL_SPACINGS * short * min(long / short, _MOST_UNEVEN) ** 2), _FOREVER)

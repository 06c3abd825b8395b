"""The inputs, regressors and flow of a stream, kept as logs of their changes. It needs pandas."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from srtm._labels import fold, nearest_hint
from srtm._tables.calendars import Calendar
from srtm._tables.clock import format_time, spoken_span
from srtm._tables.grid import Grid
from srtm._tables.signals import Signal, means_on, read_holds
from srtm._workflows.streaming.changes import Contents
from srtm._workflows.streaming.clock import Clock, Log, signal_of
from srtm._workflows.streaming.model import Setup, Steps, checked_steps
from srtm._workflows.streaming.row_store import REPLACED, RowStore
from srtm._workflows.streaming.rows import IncomingRow, Row, input_row

_LATE = "too late for the lag, so it counts only from the oldest open step"

_NO_FLOW = "no flow in its window"
_KEPT_WEIGHTS = "too late to change the weights of a lab's row"


def with_input_names(clock: Clock, setup: Setup, signals: Sequence[Signal]) -> Clock:
    """Check a table's names of inputs. The first table sets them, if the model has none."""
    regressors = {fold(regressor.name) for regressor in setup.regressors}
    names = [name for s in signals if (name := fold(s.column.cells.name)) not in regressors]
    if clock.inputs is None and names:
        if setup.plant.B is None or setup.nu not in (0, len(names)):
            also = f", beside the regressors {sorted(regressors)}" if regressors else ""
            raise ValueError(
                f"inputs has the columns {names}, but the model takes {setup.nu} inputs{also}. The "
                "first table must hold them all, in the order of B; input_names= picks them."
            )
        return replace(clock, inputs=tuple(names))
    for name in names:
        if name not in (known := list(clock.inputs or ())):
            raise ValueError(
                f"inputs has the column {name!r}, but the stream's inputs are {known}."
                f"{nearest_hint(name, known)} Rename it, or leave it out with input_names=."
            )
    return clock


def changes_in(signal: Signal, name: str, calendar: Calendar, oldest: int) -> list[IncomingRow]:
    """Turn a signal's values into rows for the log of this name, in the order of its table."""
    rows = np.flatnonzero(signal.times.known)
    ticks = signal.times.ticks[rows]
    values, steps = signal.values[signal.ticks.searchsorted(ticks)], calendar.position(ticks) // 1
    labels, place = signal.column.cells.index, signal.column.place
    return [
        IncomingRow(input_row(name, tick, value, oldest + step), f"{place}, row {labels[i]},")
        for i, tick, value, step in zip(
            *(a.tolist() for a in (rows, ticks, values, steps)), strict=True
        )
    ]


def log_changes(
    contents: Contents, clock: Clock, changes: Sequence[IncomingRow], may_reject: bool
) -> tuple[dict[str, Log], RowStore, list[Row]]:
    """Enter changes in the logs, each in place of any at its time.

    Returns:
        The logs, the store with any late or replaced values listed, and the changes that were new.
    """
    smoother, store = contents
    oldest, new, rejected, seen = smoother.open_steps.start, [], [], None
    known = {
        name: dict(zip(ticks.tolist(), values.tolist(), strict=True))
        for name, (ticks, values) in clock.logs.items()
    }
    for incoming in changes:
        row = incoming.row
        (cell,), name, tick = row.cells, row.id, row.last_tick
        log = known.setdefault(name, {})
        if (old := log.get(tick)) == cell.value:
            continue
        if row.start < oldest and name in clock.logs and oldest:
            seen = seen or set(store.fingerprints.tolist())
            if cell.fingerprint in seen:
                continue
            if not (may_reject or incoming.has_waited):
                raise ValueError(
                    f"{incoming.place} is too late: the oldest open step starts at "
                    f"{clock.time_of(oldest)}. To let it count only from then on, and list it in "
                    '`rejected`, pass late="reject".'
                )
            rejected.append(row.with_fault(_LATE))
        if old is not None:
            rejected.append(input_row(name, tick, old, row.start).with_fault(REPLACED))
        log[tick] = cell.value
        new.append(row)

    begins, logs = clock.calendar.start(np.array([oldest]))[0], {}
    for name, log in known.items():
        ticks = np.array(sorted(log), np.int64)
        ticks = ticks[max(int(ticks.searchsorted(begins, side="right")) - 1, 0) :]
        logs[name] = ticks, np.array([log[tick] for tick in ticks.tolist()])
    if new:
        store = store.with_fingerprints(row.cells[0].fingerprint for row in new)
        store = store.clear_rejections(new).reject(rejected)
    return logs, store, new


def check_holds(hold: Any, logs: Mapping[str, Log], grid: Grid) -> None:
    """Refuse a value that is carried further than `hold=` allows."""
    if hold is None or not logs:
        return
    names, end = [name.strip("\0") for name in logs], grid.span()[1]
    for name, (ticks, _), limit in zip(names, logs.values(), read_holds(hold, names), strict=True):
        held_for = np.diff(grid.calendar.working_time(np.append(ticks[ticks < end], end)))
        for change in np.flatnonzero(held_for > limit)[-1:].tolist() if limit else ():
            raise ValueError(
                f"The value of {name!r} from {format_time(int(ticks[change]), grid.zone)} is held "
                "longer than hold= allows. Send a newer one."
            )


def steps_on(setup: Setup, clock: Clock, grid: Grid, held: Float[np.ndarray, "steps nu"]) -> Steps:
    """Compute the steps of a grid from the logs.

    Steps that came by `advance` keep their `held` inputs, up to where a log starts.
    """

    def means(name: str, earlier: np.ndarray) -> np.ndarray:
        log = clock.logs.get(fold(name))
        first = grid.steps if log is None else max(int(grid.calendar.step_of(log[0][:1])[0]), 0)
        if first > len(earlier):
            raise ValueError(
                f"The input {name!r} has no value for the step from {grid.time_of(len(earlier))}. "
                "Give inputs= a row for that time."
            )
        found = means_on(signal_of(name, log, clock.zone), grid)[first:] if log else np.zeros(0)
        return np.concatenate([earlier[:first], found])

    u = None
    if clock.inputs is not None:
        earlier = held.T if held.shape[1] else np.zeros((len(clock.inputs), 0))
        u = np.column_stack(list(map(means, clock.inputs, earlier)))
    elif setup.nu or held.shape[1]:
        raise ValueError("The model has inputs, and the stream knows of none. Pass inputs=.")
    X = {regressor.name: means(regressor.name, np.zeros(0)) for regressor in setup.regressors}
    return checked_steps(setup, grid.steps, u, X or None, {})


def weight_by_flow(
    incoming_rows: Sequence[IncomingRow], flow: Signal, grid: Grid, oldest: int
) -> list[IncomingRow]:
    """Weight each row's window by the flow, if it lies on the grid and its flow is known.

    Step 0 of the `grid` is the stream's step `oldest`.
    """
    first = oldest + max(int(grid.calendar.step_of(flow.ticks[:1])[0]), 0)
    found = list(incoming_rows)
    chosen = [
        i
        for i, (row, *_) in enumerate(found)
        if row.is_window and row.start >= first and row.stop <= oldest + grid.steps
    ]
    if not chosen:
        return found
    starts, ends = np.array([found[i].row.times for i in chosen], np.int64).T
    edges = np.column_stack([flow.position(starts, grid), flow.position(ends, grid)]).tolist()
    totals, have_flow = flow.step_totals(grid), flow.is_ever_positive(starts, ends)
    for i, (start, stop), has_flow in zip(chosen, edges, have_flow, strict=True):
        row = found[i].row
        if has_flow:
            weights = tuple(totals[int(start) : math.ceil(stop)].tolist())
            row = row._replace(start=oldest + start, stop=oldest + stop, flow=weights)
        found[i] = found[i]._replace(row=row if has_flow else row.with_fault(_NO_FLOW))
    return found


def reweight_held_rows(
    contents: Contents,
    old: Log | None,
    new: Signal,
    changes: Sequence[Row],
    incoming_rows: Sequence[IncomingRow],
    grid: Grid,
    may_reject: bool,
) -> tuple[list[IncomingRow], list[Row]]:
    """Weight anew the held rows whose flow has changed. Incoming rows are weighted already.

    Returns:
        Those rows, and the `changes` of flow that came too late to be applied.
    """
    oldest, calendar = contents.smoother.open_steps.start, grid.calendar
    again, differs = (
        {incoming.row.key for incoming in incoming_rows},
        _absolute_difference(old, new),
    )
    renewed, late = [], {}
    for row in contents.store.rows.values():
        is_open = row.start >= oldest
        is_renewable = is_open and row.is_window
        if row.stop <= oldest or (is_open and row.key in again) or not (row.flow or is_renewable):
            continue
        # A row that does not know its times may cover any part of its steps.
        steps = np.array([int(row.start), math.ceil(row.stop)]) - oldest
        edges = np.array(row.times) if row.times else calendar.start(steps)
        start, end = np.maximum(edges, grid.span()[0])[:, None]
        if row.flow and not differs.is_ever_positive(start, end)[0]:
            continue
        name = "the lab's row" + ("" if row.id is None else f" {row.id!r}")
        name += f" {spoken_span(edges[0], edges[1], grid.zone)}"
        if is_renewable and new.is_ever_positive(start, end)[0]:
            renewed.append(IncomingRow(row, name))
        elif may_reject:
            late |= {c.key: c.with_fault(_KEPT_WEIGHTS) for c in changes if c.last_tick < end[0]}
        else:
            raise ValueError(
                f"flow changes the weights of {name}. "
                + (
                    "It leaves that row no flow. Correct the flow, or withdraw the row."
                    if is_renewable
                    else "Send that row again in the same update."
                    if is_open
                    else 'That is before the lag. To let it keep its weights, pass late="reject".'
                )
            )
    return weight_by_flow(renewed, new, grid, oldest), list(late.values())


def _absolute_difference(old: Log | None, new: Signal) -> Signal:
    """Make a signal that is positive wherever two flows differ."""
    if old is None:
        return signal_of("flow", (new.ticks[:1], np.zeros(1)), new.times.zone)
    ticks = np.union1d(old[0], new.ticks)
    before, after = (
        values[(own.searchsorted(ticks, side="right") - 1).clip(0)]
        for own, values in [old, (new.ticks, new.values)]
    )
    return signal_of("flow", (ticks, abs(after - before)), new.times.zone)
